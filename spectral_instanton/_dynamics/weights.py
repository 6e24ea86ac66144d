"""The weights of a step and the injection of its noise, in compiled code. `linear_part` says what they are."""

from typing import NamedTuple

import numpy as np

from .._core.jit import assign, inner, keep_loops_rolled, leaf
from .._core.jit_types import (
    Array3,
    IndexRows,
    Indices,
    Integers,
    Rows,
    Vector,
    by_reference,
)
from .._spectral.sparse import add_crossed

E, A, B, C = range(4)


@by_reference
class Weights(NamedTuple):
    """E, A, B and C. `table` has their distinct entries for each kind of step, and `now` all entries for one kind.

    A row of `now` has the diagonal once for each lane, and then the entries off the diagonal. Entry i is
    in column `places[i]` of the table. `loaded` says which kind `now` holds, and how many entries of it.

    The entries off the diagonal come in `runs` of (target, source, place in `now`, length, crossed), which add
    weight[i] · x[source + i] to x′[target + i]. Crossed ones are imaginary: they swap real and imaginary parts.
    Only the first `coupled` weights have any.

    Where the weights are those of Λ + Λ₀, n(u) gains −Λ₀u. `rebate` is −Λ₀ once for each lane, and otherwise empty.
    """

    kinds: Indices
    table: Array3
    places: Indices
    runs: IndexRows
    coupled: int
    now: Rows
    loaded: Indices
    rebate: Vector


@by_reference
class Injection(NamedTuple):
    """W or S. An entry is its value times one from the `table` of each kind of step; `now` has the kind `loaded`."""

    rank: int
    rows: Indices
    columns: Indices
    places: Indices
    values: Vector
    table: Rows
    now: Vector
    loaded: Integers


@inner
def _spread(table: Rows, places: Indices, now: Rows) -> None:
    for i in range(len(places)):
        for which in range(4):
            now[which, i] = table[which, places[i]]


@leaf
def load(weights: Weights, step: int, numbers: int) -> None:
    """Make `now` hold the weights of this step, for this many numbers."""
    kind = weights.kinds[step]
    if weights.loaded[0] != kind or weights.loaded[1] < numbers:
        _spread(
            weights.table[kind], weights.places[: len(weights.places) if len(weights.runs) else numbers], weights.now
        )
        weights.loaded[0], weights.loaded[1] = kind, numbers


@leaf
def add_rebate(weights: Weights, states: Rows, total: Rows) -> None:
    """Add −Λ₀ times each row of `states` to `total`."""
    if len(weights.rebate):
        assign(total, (total, (weights.rebate, states)))


@leaf
def couple(weights: Weights, which: int, transposed: bool, states: Rows, total: Rows) -> None:
    """Add what a weight has off its diagonal, times each row of `states`, to `total`."""
    if which < weights.coupled:
        _couple(weights, which, transposed, states, total)


@inner
def _couple(weights: Weights, which: int, transposed: bool, states: Rows, total: Rows) -> None:
    keep_loops_rolled()
    runs = weights.runs
    entries = weights.now[which]
    for run in range(len(runs)):
        target, source = (runs[run, 1], runs[run, 0]) if transposed else (runs[run, 0], runs[run, 1])
        place = runs[run, 2]
        length = runs[run, 3]
        crossed = runs[run, 4]
        for row in range(len(states)):
            x = states[row][source:]
            out = total[row][target:]
            if crossed:
                # The entries of the transpose follow in `now`.
                add_crossed(out, entries[place + length * transposed :], x, length)
            else:
                assign(out[:length], (out, (entries[place:], x)))


@leaf
def _load_values(matrix: Injection, kind: int) -> None:
    if matrix.loaded[0] != kind:
        for entry in range(len(matrix.now)):
            matrix.now[entry] = matrix.values[entry] * matrix.table[kind, matrix.places[entry]]
        matrix.loaded[0] = kind


@leaf
def inject(matrix: Injection, kind: int, noise: Rows, first: int, states: Rows) -> None:
    """Add the matrix times the numbers from `first` on in each row of `noise` to the rows of `states`."""
    _load_values(matrix, kind)
    rows = matrix.rows
    columns = matrix.columns
    values = matrix.now
    if len(states) <= len(values):
        for row in range(len(states)):
            x = states[row]
            xi = noise[row][first:]
            for entry in range(len(values)):
                x[rows[entry]] += values[entry] * xi[columns[entry]]
    else:
        for entry in range(len(values)):
            i = rows[entry]
            j = np.uint64(first + columns[entry])
            value = values[entry]
            for row in range(len(states)):
                states[row, i] += value * noise[row, j]


@leaf
def extract(matrix: Injection, kind: int, noise: Rows, first: int, states: Rows) -> None:
    """The transpose of `inject`: adds to `noise`."""
    _load_values(matrix, kind)
    rows = matrix.rows
    columns = matrix.columns
    values = matrix.now
    for row in range(len(states)):
        x = states[row]
        xi = noise[row][first:]
        for entry in range(len(values)):
            xi[columns[entry]] += values[entry] * x[rows[entry]]
