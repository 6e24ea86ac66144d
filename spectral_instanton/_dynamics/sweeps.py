"""Compiled time loops over a stretch of steps from `start` on. A row of noise holds `rank` numbers for every step.

A tape holds the fields of both stages for each step of the stretch: those of the path (`tape`), or those of the
adjoint's weights (`weights`). `sources` has the axes (step, stage, row, size), for at most `lanes` rows.
An empty array stands for "none".
"""

import numpy as np

from .._core.jit import assign, dot, entry, inner, keep_loops_rolled
from .._core.jit_types import (
    Array3,
    Array4,
    Rows,
    Vector,
)
from .nonlinear_part import add_transposed_jacobian, evaluate, finish, hessian, pointwise
from .step import Step, advance, retreat, set_time

VALUE, TANGENT, ADJOINT = range(3)
NO_VECTOR, NO_ROWS, NO_TAPE, NO_SOURCES = (np.zeros((0,) * axes) for axes in (1, 2, 3, 4))


@entry
def forward(step: Step, u: Rows, noise: Rows, start: int, stop: int, tape: Array3) -> None:
    """Advance rows, each with its row of noise. A single one may record its fields on a tape."""
    row = 0
    while row < len(u):
        rows = u[row : row + step.lanes]
        own = noise[row:]
        for n in range(start, stop):
            advance(step, n, rows, own, n * step.noise.rank, u[:0], tape[n - start] if len(tape) else step.fields)
        row += step.lanes


@entry
def backward(
    step: Step,
    p: Rows,
    gradient: Rows,
    start: int,
    tape: Array3,
    sources: Array4,
    weights: Array3,
    momenta: Rows,
    loads: Rows,
) -> None:
    """Take momenta back through the steps of the tape.

    A single row may record its `weights` and itself, and subtract the weights on n at each node from `loads`.
    """
    lanes = step.lanes
    for i in range(len(tape) - 1, -1, -1):
        n = start + i
        row = 0
        while row < len(p):
            fields = weights[i] if len(weights) else step.fields
            source = sources[i] if len(sources) else step.states[:0]
            retreat(step, n, p[row : row + lanes], gradient[row:], n * step.noise.rank, tape[i], fields, source)
            row += lanes
        if len(momenta):
            assign(momenta[i], (p,))
        for stage in range(2 if len(loads) else 0):
            assign(loads[i + stage], (loads[i + stage], (-1.0, step.states[1 + stage])))


@inner
def _add_products(left: Vector, right: Vector, width: int, totals: Vector) -> None:
    for row in range(len(totals)):
        totals[row] += dot(left[row * width : (row + 1) * width], right[row * width :])


@entry
def tangent(
    step: Step, v: Rows, noise: Rows, start: int, tape: Array3, weights: Array3, sources: Array4, curvatures: Vector
) -> None:
    """Advance perturbations through the steps of the tape. With `weights`, apply the weighted second derivative of n
    at every stage, and store the results (`sources`) or add their products with the perturbations to `curvatures`."""
    keep_loops_rolled()
    g = step.nonlinear
    lanes = step.lanes
    for i in range(len(tape)):
        n = start + i
        row = 0
        while row < len(v):
            rows = v[row : row + lanes]
            advance(step, n, rows, noise[row:], n * step.noise.rank, tape[i], step.fields)
            for stage in range(2 if len(weights) else 0):
                set_time(step, n + stage)
                fields = step.fields[stage]
                base = tape[i, stage]
                weight = weights[i, stage]
                if len(sources):
                    finish(g, g.hessian, fields, base, weight, g.inner, sources[i, stage])
                else:
                    pointwise(g, g.hessian, fields, base, weight, len(rows), g.products)
                    _add_products(fields, g.products, g.inputs, curvatures[row : row + lanes])
            row += lanes


@entry
def apply_hessian(step: Step, momentum: Rows, columns: Rows, base: Vector, out: Rows) -> None:
    hessian(step.nonlinear, columns, base, momentum, step.fields, out)


@entry
def apply_operator(step: Step, kind: int, columns: Rows, base: Vector, out: Rows) -> None:
    """n, ∇n or ∇nᵀ on rows, added to the zeros in `out`."""
    keep_loops_rolled()
    g = step.nonlinear
    fields = step.fields[0]
    lanes = step.lanes
    row = 0
    while row < len(columns):
        if kind == ADJOINT:
            add_transposed_jacobian(g, columns[row : row + lanes], base, fields, out[row : row + lanes])
        else:
            kernel = g.value if kind == VALUE else g.tangent
            evaluate(g, kernel, columns[row : row + lanes], base, fields, out[row : row + lanes])
        row += lanes
