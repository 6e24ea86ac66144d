"""Compiled time loops over a stretch of steps. Noise is laid out as (rows, steps, rank).

A tape holds, for each step, the fields of both stages: those of the path (`tape`) or those of the
adjoint weights (`weights`).
"""

from .._core.jit import REAL, call, clear, copy, dot, entry, reals
from .engine import engine_at, sparse_at
from .heun import add_transposed_jacobian, advance, finish, hessian, lift, retreat

VALUE, TANGENT, ADJOINT, HESSIAN = range(4)


@entry
def forward(engine: int, matrix: int, state: int, noise: int, steps: int, tape: int) -> None:
    """Advance one state, recording its fields if there is a tape."""
    e, rank = engine_at(engine), sparse_at(matrix).rank
    fields = REAL * e.inputs * e.points
    for n in range(steps):
        first = tape + 2 * n * fields if tape else e.first
        second = first + fields if tape else e.first
        advance(engine, state, 1, matrix, noise + REAL * n * rank, 0, 0, first, second)


@entry
def backward(
    engine: int,
    matrix: int,
    states: int,
    rows: int,
    gradient: int,
    stride: int,
    steps: int,
    tape: int,
    sources: int,
    weights: int,
    momenta: int,
) -> None:
    """Take adjoint states back through the steps. One row may record `weights` and itself (`momenta`)."""
    e, rank = engine_at(engine), sparse_at(matrix).rank
    state_bytes, weight_bytes = REAL * e.size, REAL * e.outputs * e.points
    for n in range(steps - 1, -1, -1):
        first = weights + 2 * n * weight_bytes if weights else e.first
        second = first + weight_bytes if weights else e.first
        row = 0
        while row < rows:
            source = sources + (2 * n * rows + row) * state_bytes if sources else 0
            retreat(
                engine,
                states + row * state_bytes,
                min(e.lanes, rows - row),
                matrix,
                gradient + REAL * (row * stride + n * rank) if gradient else 0,
                stride,
                tape + 2 * n * REAL * e.inputs * e.points,
                first,
                second,
                source,
                source + rows * state_bytes if sources else 0,
            )
            row += e.lanes
        if momenta:
            copy(momenta + n * state_bytes, states, e.size)


@entry
def tangent(
    engine: int,
    matrix: int,
    states: int,
    rows: int,
    noise: int,
    stride: int,
    steps: int,
    tape: int,
    weights: int,
    sources: int,
    curvatures: int,
) -> None:
    """Advance perturbations. Optionally apply the weighted second derivative of n at every stage, and
    store the results (`sources`) or add their products with the perturbations to `curvatures`."""
    e, rank = engine_at(engine), sparse_at(matrix).rank
    fields = e.inputs * e.points
    for n in range(steps):
        row = 0
        while row < rows:
            lanes = min(e.lanes, rows - row)
            forcing = noise + REAL * (row * stride + n * rank) if noise else 0
            bases = tape + 2 * n * REAL * fields
            advance(engine, states + REAL * row * e.size, lanes, matrix, forcing, stride, bases, e.first, e.second)
            for stage in range(2 if weights else 0):
                lifted, base = e.second if stage else e.first, bases + stage * REAL * fields
                weight = weights + (2 * n + stage) * REAL * e.outputs * e.points
                if sources:
                    out = sources + ((2 * n + stage) * rows + row) * REAL * e.size
                    finish(engine, e.hessian, lifted, base, weight, lanes, e.inner, out)
                else:
                    call(e.hessian, (lifted, e.products, base, weight, e.parameters, lanes, e.points))
                    for lane in range(lanes):
                        shift = REAL * lane * fields
                        reals(curvatures)[row + lane] += dot(lifted + shift, e.products + shift, fields) / e.points
            row += e.lanes


@entry
def apply_operator(
    engine: int, kind: int, state: int, momentum: int, columns: int, rows: int, base: int, out: int
) -> None:
    """n, ∇n, ∇nᵀ or (∇∇n, p) on columns. `base` holds the fields of the state, or receives them."""
    e = engine_at(engine)
    if state:
        lift(engine, e.inner, state, 1, base)
    if momentum:
        lift(engine, e.outer, momentum, 1, e.second)
    row = 0
    while row < rows:
        lanes, shift = min(e.lanes, rows - row), REAL * row * e.size
        if kind == ADJOINT:
            clear(out + shift, lanes * e.size)
            add_transposed_jacobian(engine, columns + shift, lanes, base, e.first, out + shift)
        elif kind == HESSIAN:
            hessian(engine, columns + shift, lanes, base, e.second, out + shift)
        else:
            lift(engine, e.inner, columns + shift, lanes, e.first)
            finish(engine, e.value if kind == VALUE else e.tangent, e.first, base, 0, lanes, e.outer, out + shift)
        row += e.lanes
