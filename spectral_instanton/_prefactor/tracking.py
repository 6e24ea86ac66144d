"""Low-rank steps at a fixed rank, compiled: for small problems, where eigenvalues cost more than the FFTs.

While Q = LᵀL is positive, one step of subspace iteration can stand for the recompression. The new Q is the
Nyström approximation Q Lᵀ (L Q Lᵀ)⁻¹ L Q on the rows that L already has. What it drops is positive, so its
trace measures it. The loop stops before a step that would drop too much, and the caller adapts the rank.
"""

import math

import numpy as np

from .._core.arrays import Array
from .._core.jit import REAL, add, clear, copy, dot, entry, inner, reals
from .._dynamics.engine import engine_at
from .._dynamics.heun import advance, hessian, lift
from .blas import multiply, solve_shifted, workspace
from .common import Task


def is_small(size: int, columns: int) -> bool:
    """Whether this pays for a state of this size, with this many rows in L and S together."""
    return columns <= 128 and size <= 2**13


@inner
def _orthonormalise(rows: int, images: int, count: int, width: int) -> bool:
    """Gram–Schmidt on `rows` in the metric C, where `images` holds rows·C. False unless C is positive there."""
    for i in range(count):
        row, image = rows + REAL * i * width, images + REAL * i * width
        for j in range(i):
            overlap = dot(row, images + REAL * j * width, width)
            add(row, -overlap, rows + REAL * j * width, width)
            add(image, -overlap, images + REAL * j * width, width)
        square = dot(row, image, width)
        if not square > 0:
            return False
        scale, a, b = 1 / math.sqrt(square), reals(row), reals(image)
        for j in range(width):
            a[j] *= scale
            b[j] *= scale
    return True


@entry
def _track(
    engine: int,
    space: int,
    factor: int,
    rank: int,
    count: int,
    steps: int,
    tape: int,
    momenta: int,
    responses: int,
    cut: float,
    work: int,
    totals: int,
) -> int:
    """`factor` holds the `rank` rows of L and then S, `count` in all. Returns the number of steps taken."""
    e = engine_at(engine)
    size, square = e.size, REAL * count * count
    gram, core, spare, pending = work, work + square, work + 2 * square, work + 3 * square
    seen, rows = pending + 2 * REAL, pending + REAL * (2 + count)
    for n in range(steps):
        lift(engine, e.outer, momenta + REAL * n * size, 1, e.second)
        for row in range(0, count, e.lanes):
            shift = REAL * row * size
            hessian(engine, factor + shift, min(e.lanes, count - row), tape, e.second, rows + shift)
        multiply(space, spare, rows, factor, count, size, count, 1)
        clear(core, count * count)
        for i in range(count):
            reals(core)[i * count + i] = 1.0
        copy(pending, totals, 2)
        solve_shifted(space, spare, e.dt, core, count, pending)
        for i in range(rank, count):
            reals(core)[i * count + i] += 1.0

        multiply(space, gram, factor, factor, count, size, count, 1)
        trace = dot(core, gram, count * count)
        multiply(space, spare, gram, core, rank, count, count, 0)
        if not _orthonormalise(gram, spare, rank, count):
            return n
        multiply(space, rows, spare, factor, rank, count, size, 0)
        dropped = abs(trace - dot(rows, rows, rank * size))
        if not dropped <= cut:
            return n

        multiply(space, seen, responses + REAL * n * size, factor, 1, size, count, 1)
        felt = 0.0
        for i in range(count):
            felt += reals(seen)[i] * dot(core + REAL * i * count, seen, count)
        for i in range(rank):
            felt -= dot(spare + REAL * i * count, seen, count) ** 2
        copy(totals, pending, 2)
        reals(totals)[2] += dropped
        reals(totals)[3] += abs(felt)
        copy(factor, rows, rank * size)
        for row in range(0, rank, e.lanes):
            advance(engine, factor + REAL * row * size, min(e.lanes, rank - row), 0, 0, 0, tape, e.first, e.second)
        tape += 2 * REAL * e.inputs * e.points
    return steps


def track(
    task: Task, factor: Array, rank: int, steps: range, tape: Array, responses: Array, cut: float, totals: Array
) -> int:
    """Advance the first `rank` rows of `factor` and the running `totals` in place, for as long as is accurate."""
    count, expansion = len(factor), task.expansion
    work = np.empty(3 * count**2 + 2 + count + factor.size)
    along = (tape, expansion.momenta[steps.start :], responses[steps.start :])
    return int(
        _track(expansion.engine.record, workspace(count), factor, rank, count, len(steps), *along, cut, work, totals)
    )
