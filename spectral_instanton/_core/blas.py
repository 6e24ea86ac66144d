"""SciPy's BLAS and LAPACK for compiled loops, on contiguous row-major matrices."""

import ctypes
import functools
import math
import sys
from typing import NamedTuple

import numpy as np
from numba.extending import get_cython_function_address

from .errors import InputError
from .jit import assign, call, flat, holds, inner
from .jit_types import Bytes, Integers, Rows, Vector, Words, by_reference

PLAIN = 0
TRANSPOSED = 1


@by_reference
class Blas(NamedTuple):
    """Fortran takes every argument by reference, so they are held in arrays.

    Its integers have 32 or 64 bits, which is `stride` entries. Sizes are written as the long kind: on little-endian
    machines that reads the same as the short one.
    """

    dgemm: int
    dgesv: int
    letters: Bytes
    numbers: Vector
    sizes: Words
    pivots: Integers
    stride: int


def _address(library: str, name: str) -> int:
    return int(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


@functools.cache
def integer_stride(dgesv: int) -> int:
    """From where a trial leaves its second pivot."""
    two = np.array([2], np.int64)
    pivots = np.full(4, -1, np.int32)
    status = np.zeros(1, np.int64)
    matrix = np.array([0.0, 2.0, 4.0, 0.0])
    right = np.array([4.0, 0.0, 0.0, 2.0])
    arguments = (array.ctypes.data for array in (two, two, matrix, two, pivots, right, two, status))
    if sys.byteorder == "little":
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8)(dgesv)(*arguments)
    if pivots.tolist() not in ([2, 2, -1, -1], [2, 0, 2, 0]) or right.tolist() != [0, 1, 1, 0]:
        raise InputError("SciPy's LAPACK does not answer a trial call as expected: install SciPy's own wheel")
    return 1 if pivots[1] else 2


def workspace(size: int) -> Blas:
    """For matrices of at most `size` rows."""
    return Blas(
        _address("blas", "dgemm"),
        _address("lapack", "dgesv"),
        np.array(list(b"NT"), np.uint8),
        np.array([1.0, 0.0]),
        np.zeros(5, np.uint64),
        np.zeros(2 * size, np.int32),
        integer_stride(_address("lapack", "dgesv")),
    )


@inner
def multiply(blas: Blas, out: Rows, left: Rows, left_form: int, right: Rows, right_form: int) -> None:
    """out = left · right, each PLAIN or TRANSPOSED."""
    s = blas.sizes
    depth = left.shape[1 - left_form]
    holds(left, len(out) * depth)
    holds(right, depth * out.shape[1])
    s[0], s[1], s[2], s[3], s[4] = out.shape[1], len(out), depth, right.shape[1], left.shape[1]
    forms = (blas.letters[right_form:], blas.letters[left_form:])
    one = blas.numbers
    zero = blas.numbers[1:]
    call(blas.dgemm, (forms[0], forms[1], s, s[1:], s[2:], one, right, s[3:], left, s[4:], zero, out, s))


@inner
def solve_shifted(blas: Blas, matrix: Rows, factor: float, right: Rows, first: int, determinant: Vector) -> None:
    """right ← right · M⁻¹ for M = 1 + factor · matrix, which is overwritten.

    Of both, only the square from the column `first` on is used. `determinant` holds a logarithm and a sign, and is
    multiplied by det M.
    """
    size, width = matrix.shape
    square = flat(matrix)[first:]
    sides = flat(right)[first:]
    sizes = blas.sizes
    holds(square, (size - 1) * width + size)
    holds(sides, (size - 1) * width + size)
    for i in range(size):
        row = matrix[i][first : first + size]
        assign(row, ((factor, row),))
        row[i] += 1.0
    sizes[0], sizes[1] = size, width
    call(blas.dgesv, (sizes, sizes, square, sizes[1:], blas.pivots, sides, sizes[1:], sizes[2:]))
    for i in range(size):
        determinant[0] += math.log(abs(matrix[i, first + i]))
        if (matrix[i, first + i] < 0) != (blas.pivots[i * blas.stride] != i + 1):
            determinant[1] = -determinant[1]
