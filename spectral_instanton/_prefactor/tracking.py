"""Low-rank steps at a fixed rank, compiled: for small problems, where eigenvalues cost more than the FFTs.

While Q = LᵀL is positive, one step of subspace iteration can stand for the recompression. The new Q is the
Nyström approximation Q Lᵀ (L Q Lᵀ)⁻¹ L Q on the rows that L already has. What it drops is positive, so its
trace measures it. The loop stops before a step that would drop too much, and the caller adapts the rank.

A noise that the step holds lies outside those rows until A has carried it into the state, so there A comes first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.blas import PLAIN, TRANSPOSED, Blas, multiply, solve_shifted, workspace
from .._core.jit import assign, clear, dot, entry, flat, inner
from .._core.jit_types import Array3, Indices, Rows, Vector, by_reference
from .._dynamics.nonlinear_part import hessian
from .._dynamics.step import Step, set_time, transport
from .common import Task


def is_small(size: int, columns: int) -> bool:
    """Whether this pays for a state of this size, with this many rows in L and S together."""
    return columns <= 128 and size <= 2**13


@by_reference
class _Stretch(NamedTuple):
    """Steps from `start` on. SSᵀ in terms of the noise's rows is `added[kinds[i]]` in the step before number i."""

    start: int
    tape: Array3
    momenta: Rows
    responses: Rows
    metric: Vector
    spans: Vector
    kinds: Indices
    added: Array3
    cuts: Vector


@inner
def _orthonormalise(rows: Rows, images: Rows) -> bool:
    """Gram–Schmidt on `rows` in the metric C, where `images` holds rows·C. False unless C is positive there."""
    for i in range(len(images)):
        row = rows[i]
        image = images[i]
        for j in range(i):
            overlap = dot(row, images[j])
            assign(row, (row, (-overlap, rows[j])))
            assign(image, (image, (-overlap, images[j])))
        square = dot(row, image)
        if not square > 0:
            return False
        assign(row, ((1 / math.sqrt(square), row),))
        assign(image, ((1 / math.sqrt(square), image),))
    return True


@inner
def _add_to_corner(core: Rows, corner: Rows) -> None:
    first = len(core) - len(corner)
    for i in range(len(corner)):
        assign(core[first + i][first:], (core[first + i][first:], corner[i]))


@entry
def _track(
    step: Step, blas: Blas, along: _Stretch, factor: Rows, rank: int, wide: Array3, work: Array3, totals: Vector
) -> int:
    """`factor` holds the `rank` rows of L and then those of the noise. Returns the number of steps taken."""
    gram = work[0]
    core = work[1]
    spare = work[2]
    product = work[3]
    seen = work[4][:1]
    pending = work[4, 1]
    rows = wide[0]
    spanning = wide[1] if step.multiplicative else factor
    for i in range(len(along.tape)):
        n = along.start + i
        before = along.kinds[i]
        after = along.kinds[i + 1]

        # C ← (1 + τ C Kᵀ H K)⁻¹ C between two halves of the noise
        set_time(step, n)
        hessian(step.nonlinear, factor, along.tape[i, 0], along.momenta[i : i + 1], step.fields, rows)
        multiply(blas, product, rows, PLAIN, factor, TRANSPOSED)
        clear(core)
        for j in range(rank):
            core[j, j] = 1.0
        _add_to_corner(core, along.added[after if step.multiplicative else before])
        multiply(blas, spare, product, PLAIN, core, PLAIN)
        pending[0], pending[1] = totals[0], totals[1]
        solve_shifted(blas, spare, along.spans[n], core, 0, pending)
        if step.multiplicative:
            assign(spanning, (factor,))
            transport(step, n, spanning, along.tape[i])
        else:
            _add_to_corner(core, along.added[after])

        for j in range(len(factor) if len(along.metric) else 0):
            assign(rows[j], ((along.metric, spanning[j]),))
        multiply(blas, gram, rows if len(along.metric) else spanning, PLAIN, spanning, TRANSPOSED)
        trace = dot(flat(core), flat(gram))
        multiply(blas, spare[:rank], gram[:rank], PLAIN, core, PLAIN)
        if not _orthonormalise(gram, spare[:rank]):
            return i
        multiply(blas, rows[:rank], spare[:rank], PLAIN, spanning, PLAIN)
        for j in range(rank):
            if len(along.metric):
                assign(rows[rank], ((along.metric, rows[j]),))
            trace -= dot(rows[rank if len(along.metric) else j], rows[j])
        dropped = abs(trace)
        if not dropped <= along.cuts[after]:
            return i

        multiply(blas, seen, along.responses[i : i + 1], PLAIN, spanning, TRANSPOSED)
        felt = 0.0
        for j in range(len(core)):
            felt += seen[0, j] * dot(core[j], seen[0]) - (dot(spare[j], seen[0]) ** 2 if j < rank else 0.0)
        totals[0], totals[1], totals[2], totals[3] = pending[0], pending[1], totals[2] + dropped, totals[3] + abs(felt)
        assign(factor[:rank], (rows,))
        if not step.multiplicative:
            transport(step, n, factor[:rank], along.tape[i])
    return len(along.tape)


def track(
    task: Task,
    factor: Array,
    rank: int,
    steps: range,
    tape: Array,
    responses: Array,
    metric: Array,
    noise: Callable[[int], tuple[Array, float]],
    totals: Array,
) -> int:
    """Advance the first `rank` rows of `factor` and the running `totals` in place, for as long as is accurate.

    For a step, `noise` gives SSᵀ in terms of the other rows, and the trace that may be dropped, in the `metric`
    unless that is empty.
    """
    kinds = task.mesh.kinds[1][steps.start - 1 : steps.stop]
    added, cuts = map(
        np.array, zip(*(noise(steps.start - 1 + i) for i in np.unique(kinds, return_index=True)[1]), strict=True)
    )
    along = _Stretch(
        steps.start,
        tape,
        task.expansion.momenta.since(steps.start),
        responses,
        metric,
        task.spans,
        kinds - kinds[0],
        added,
        cuts,
    )
    scratch = np.empty((2, *factor.shape)), np.empty((5, len(factor), len(factor)))
    return int(_track(task.discrete.step, workspace(len(factor)), along, factor, rank, *scratch, totals))
