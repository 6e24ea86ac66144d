"""Sparse maps between the modes of a state and a spectrum, compiled as runs of consecutive entries.

A mode x adds a·x to one slot of the spectrum and b·conj x to another. The products are written in vector
instructions: numba's scalar code for complex numbers would cost more than the FFT that follows it. Complex numbers
are held as pairs of reals.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._core.arrays import Array
from .._core.jit import VECTOR_FLAGS, leaf, vector_pointer
from .._core.jit_types import IndexRows, Indices, Vector

# Complex numbers in one vector instruction.
_WIDE = 2


class SparseMaps(NamedTuple):
    """Map m consists of the runs from `first_runs[m]` to `first_runs[m + 1]`.

    A run is where it starts in the state, in the first slots, in the second slots and in `a` and `b`, and its length,
    all in reals. The second slots descend, and the rest ascends.
    """

    first_runs: Indices
    runs: IndexRows
    a: Vector
    b: Vector


def compile_maps(first: Array, second: Array, maps: list[list[tuple[int, Array, Array]]]) -> SparseMaps:
    """Each map is a sum of terms (where in the state the modes start, a, b). The slots are those of each mode."""
    starts = np.flatnonzero(np.r_[True, (np.diff(first) != 1) | (np.diff(second) != -1)])[: len(first)]
    pattern = np.column_stack([starts, first[starts], second[starts], starts, np.diff(np.r_[starts, len(first)])])
    runs = [pattern[:0]]
    first_runs = [0]
    terms = [term for part in maps for term in part]
    for part in maps:
        for offset, a, b in part:
            used = np.logical_or.reduceat((a != 0) | (b != 0), starts)
            runs.append(pattern[used] + [offset, 0, 0, (len(runs) - 1) * len(first), 0])
        first_runs.append(sum(map(len, runs)))
    # The last product reads one number ahead.
    a, b = (np.concatenate([*(term[i] for term in terms), [0j]]).view(float) for i in (1, 2))
    return SparseMaps(np.array(first_runs, np.uint32), 2 * np.concatenate(runs).astype(np.uint32), a, b)


class _Lanes:
    """Emits instructions on a few complex numbers at a time. Argument 2n is an array, and 2n + 1 a place in it."""

    def __init__(self, count: int, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self._count = count
        self._context = context
        self._builder = builder
        self._kinds = signature.args
        self._values = values
        self._vector = ir.VectorType(ir.DoubleType(), 2 * count)

    def _pointer(self, n: int, shift: int) -> Any:
        array, index = self._values[2 * n : 2 * n + 2]
        start = self._builder.add(index, index.type(shift))
        return vector_pointer(self._context, self._builder, self._kinds[2 * n], array, start, self._vector)

    def load(self, n: int, shift: int = 0) -> Any:
        return self._builder.load(self._pointer(n, shift), align=8)

    def add_to(self, n: int, value: Any) -> None:
        self._builder.store(self.sum(self.load(n), value), self._pointer(n, 0), align=8)

    def sum(self, left: Any, right: Any) -> Any:
        return self._builder.fadd(left, right, flags=VECTOR_FLAGS)

    def product(self, left: Any, right: Any) -> Any:
        return self._builder.fmul(left, right, flags=VECTOR_FLAGS)

    def pick(self, value: Any, parts: tuple[int, int], reverse: bool = False) -> Any:
        lanes = [2 * number + part for number in range(self._count)[:: -1 if reverse else 1] for part in parts]
        return self._builder.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

    def times(self, n: int, x: Any, conjugated: str = "") -> Any:
        """The complex product with the numbers of argument n. One of "factor" and "x" may be conjugated."""
        signs = {"": ([1, 1], [-1, 1]), "factor": ([1, 1], [1, -1]), "x": ([1, -1], [1, 1])}[conjugated]
        terms = [
            self.product(
                self.pick(self.load(n, part), (0, 0)),
                self.product(value, self._vector([float(s) for s in sign] * self._count)),
            )
            for part, (value, sign) in enumerate(zip((x, self.pick(x, (1, 0))), signs, strict=True))
        ]
        return self.sum(*terms)


def _vectorised(body: Callable[[_Lanes], None]) -> tuple[Any, Any]:
    """Intrinsics for one complex number and for `_WIDE`, which take one tuple of arrays and places."""

    def make(count: int) -> Any:
        @intrinsic
        def instruction(_context: Any, arguments: Any) -> Any:
            def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
                items = [builder.extract_value(values[0], i) for i in range(len(arguments))]
                body(_Lanes(count, context, builder, types.void(*arguments), items))

            return types.void(arguments), emit

        return instruction

    return make(1), make(_WIDE)


def _scatter(lanes: _Lanes) -> None:
    """Of (state, first slots, second slots, a, b)."""
    x = lanes.load(0)
    lanes.add_to(1, lanes.times(3, x))
    lanes.add_to(2, lanes.pick(lanes.times(4, x, "x"), (0, 1), reverse=True))


def _gather(lanes: _Lanes) -> None:
    second = lanes.pick(lanes.load(2), (0, 1), reverse=True)
    lanes.add_to(0, lanes.sum(lanes.times(3, lanes.load(1), "factor"), lanes.times(4, second, "x")))


def _cross(lanes: _Lanes) -> None:
    lanes.add_to(0, lanes.product(lanes.load(1), lanes.pick(lanes.load(2), (1, 0))))


_scatter_one, _scatter_wide = _vectorised(_scatter)
_gather_one, _gather_wide = _vectorised(_gather)
_cross_one, _cross_wide = _vectorised(_cross)


@leaf
def connect(maps: SparseMaps, which: int, state: Vector, spectrum: Vector, transposed: bool) -> None:
    """Add the image of `state` under one of the maps to `spectrum`, or the other way round by its transpose."""
    runs = maps.runs
    a = maps.a
    b = maps.b
    for run in range(maps.first_runs[which], maps.first_runs[which + 1]):
        mode = runs[run, 0]
        first = runs[run, 1]
        second = runs[run, 2]
        factor = runs[run, 3]
        length = runs[run, 4]
        i = 0
        while i + 2 * _WIDE <= length:
            wide = (
                state,
                mode + i,
                spectrum,
                first + i,
                spectrum,
                second - i + 2 - 2 * _WIDE,
                a,
                factor + i,
                b,
                factor + i,
            )
            _gather_wide(wide) if transposed else _scatter_wide(wide)
            i += 2 * _WIDE
        while i < length:
            one = (state, mode + i, spectrum, first + i, spectrum, second - i, a, factor + i, b, factor + i)
            _gather_one(one) if transposed else _scatter_one(one)
            i += 2


@leaf
def add_crossed(target: Vector, coefficients: Vector, source: Vector, length: int) -> None:
    """target[i] += coefficients[i] · source[i ^ 1]: the product with imaginary numbers, if the signs alternate."""
    i = 0
    while i + 2 * _WIDE <= length:
        _cross_wide((target, i, coefficients, i, source, i))
        i += 2 * _WIDE
    while i < length:
        _cross_one((target, i, coefficients, i, source, i))
        i += 2
