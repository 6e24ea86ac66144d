"""Sparse maps between complex arrays, compiled as runs of consecutive entries.

The innermost product is written in vector instructions: numba's scalar code for complex numbers would
cost more than the FFT that follows it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .._core.arrays import Array
from .._core.jit import REAL, VECTOR_FLAGS, Layout, Record, indices, inner

_MAP = Layout("first_runs runs coefficients")
_map_at = _MAP.at
_COMPLEX = 2 * REAL
# Target indices, source indices, coefficients, and whether the source is conjugated.
Term = tuple[Array, Array, Array, bool]


def compile_maps(maps: list[list[Term]]) -> Record:
    """Several maps, each a sum of terms target[i] += coefficient · source[j] (or its conjugate).

    A run ascends in the target. In the source it ascends too, or descends if conjugated.
    """
    runs, coefficients, first_runs, used = [np.empty((0, 4))], [], [0], 0
    for terms in maps:
        for targets, sources, values, conjugated in terms:
            order = np.argsort(targets)
            targets, sources, step = targets[order], sources[order], -1 if conjugated else 1
            starts = np.flatnonzero(np.r_[True, (np.diff(targets) != 1) | (np.diff(sources) != step)])
            counts = np.diff(np.r_[starts, len(targets)])
            runs.append(np.column_stack([targets[starts], sources[starts], used + starts, step * counts]))
            coefficients.append(values[order])
            used += len(values)
        first_runs.append(sum(map(len, runs)))
    return Record(
        _MAP,
        first_runs=np.array(first_runs, np.int32),
        runs=np.concatenate(runs).astype(np.int32),
        coefficients=np.concatenate([*coefficients, [0j]]),  # the last product reads one number ahead
    )


def _product(numbers: int, mirrored: bool) -> Any:
    """target += coefficient · source on 1 or 2 complex numbers; mirrored: conjugated and in reverse."""
    vector = ir.VectorType(ir.DoubleType(), 2 * numbers)
    pairs = list(range(0, 2 * numbers, 2))

    @intrinsic
    def product(_context: Any, target: Any, coefficient: Any, source: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, addresses: Any) -> None:
            def load(address: Any, offset: int = 0) -> Any:
                shifted = builder.add(address, ir.Constant(address.type, offset))
                return builder.load(builder.inttoptr(shifted, vector.as_pointer()), align=8)

            def pick(value: Any, starts: list[int], within: tuple[int, int]) -> Any:
                lanes = [start + lane for start in starts for lane in within]
                return builder.shuffle_vector(
                    value, value, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
                )

            x, order = load(addresses[2]), pairs[::-1] if mirrored else pairs
            total = load(addresses[0])
            signs = ([1.0, -1.0], [1.0, 1.0]) if mirrored else ([1.0, 1.0], [-1.0, 1.0])
            for part, within in enumerate(((0, 1), (1, 0))):
                factor = pick(load(addresses[1], REAL * part), pairs, (0, 0))
                signed = builder.fmul(pick(x, order, within), ir.Constant(vector, signs[part] * numbers))
                total = builder.fadd(total, builder.fmul(factor, signed, flags=VECTOR_FLAGS), flags=VECTOR_FLAGS)
            builder.store(total, builder.inttoptr(addresses[0], vector.as_pointer()), align=8)

        return types.void(types.int64, types.int64, types.int64), emit

    return product


_one, _two, _one_mirrored, _two_mirrored = (_product(n, mirrored) for mirrored in (False, True) for n in (1, 2))


@inner
def accumulate(maps: int, which: int, target: int, source: int) -> None:
    """Add the image of `source` under one of the compiled maps to `target`."""
    m = _map_at(maps)
    runs, first_runs, coefficients = indices(m.runs), indices(m.first_runs), m.coefficients
    for run in range(first_runs[which], first_runs[which + 1]):
        out, origin = target + _COMPLEX * runs[4 * run], source + _COMPLEX * runs[4 * run + 1]
        factor, length = coefficients + _COMPLEX * runs[4 * run + 2], _COMPLEX * runs[4 * run + 3]
        done = 0
        if length > 0:
            while done + _COMPLEX < length:
                _two(out + done, factor + done, origin + done)
                done += 2 * _COMPLEX
            if done < length:
                _one(out + done, factor + done, origin + done)
        else:
            while done + _COMPLEX < -length:
                _two_mirrored(out + done, factor + done, origin - done - _COMPLEX)
                done += 2 * _COMPLEX
            if done < -length:
                _one_mirrored(out + done, factor + done, origin - done)
