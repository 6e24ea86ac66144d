"""SciPy's BLAS and LAPACK for compiled loops, on contiguous row-major matrices given by address.

Fortran takes every argument by reference, so a workspace record holds them.
"""

import math

import numpy as np
from numba.extending import get_cython_function_address

from .._core.jit import Layout, Record, call, indices, inner, reals

_WORKSPACE = Layout("dgemm dgesv letters numbers integers pivots")
_workspace_at = _WORKSPACE.at
_INTEGER = 4  # bytes


def workspace(size: int) -> Record:
    """For matrices of at most `size` rows."""
    return Record(
        _WORKSPACE,
        dgemm=get_cython_function_address("scipy.linalg.cython_blas", "dgemm"),
        dgesv=get_cython_function_address("scipy.linalg.cython_lapack", "dgesv"),
        letters=np.frombuffer(b"NT", np.uint8),
        numbers=np.array([1.0, 0.0]),
        integers=np.zeros(4, np.int32),
        pivots=np.zeros(size, np.int32),
    )


@inner
def multiply(space: int, out: int, left: int, right: int, rows: int, width: int, columns: int, transposed: int) -> None:
    """out = left · right, or left · rightᵀ if `transposed` is 1, where `left` is rows × width."""
    w = _workspace_at(space)
    sizes = indices(w.integers)
    sizes[0], sizes[1], sizes[2] = columns, rows, width
    m, n, k = w.integers, w.integers + _INTEGER, w.integers + 2 * _INTEGER
    one, zero = w.numbers, w.numbers + 8
    call(
        w.dgemm, (w.letters + transposed, w.letters, m, n, k, one, right, k if transposed else m, left, k, zero, out, m)
    )


@inner
def solve_shifted(space: int, matrix: int, factor: float, right: int, size: int, determinant: int) -> None:
    """right ← right · M⁻¹ for M = 1 + factor · matrix, which is overwritten.

    `determinant` holds a logarithm and a sign, and is multiplied by det M.
    """
    w = _workspace_at(space)
    m, pivots, running = reals(matrix), indices(w.pivots), reals(determinant)
    for i in range(size * size):
        m[i] *= factor
    for i in range(size):
        m[i * size + i] += 1.0
    indices(w.integers)[0] = size
    call(w.dgesv, (w.integers, w.integers, matrix, w.integers, w.pivots, right, w.integers, w.integers + _INTEGER))
    for i in range(size):
        running[0] += math.log(abs(m[i * size + i]))
        if (m[i * size + i] < 0) != (pivots[i] != i + 1):
            running[1] = -running[1]
