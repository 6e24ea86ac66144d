"""The compiled half of a transform that goes across a channel: dense matrix products.

An amplitude of the state is a matrix (eigenfunctions, modes along the walls). One product takes it to its profiles:
the values, at the nodes, of each of its derivatives that some field needs. The profiles at one node are then the modes
of a periodic transform. A stream function has other eigenfunctions at each wavenumber, and is first taken to Legendre
coefficients by one small matrix for each.
"""

from typing import NamedTuple

import numpy as np

from .._core.blas import PLAIN, TRANSPOSED, Blas
from .._core.jit import assign, call, clear, holds, inner, leaf
from .._core.jit_types import Array3, IndexRows, Rows, Vector

# The columns of `Profiles.products`.
SOURCE, MATRIX, HEIGHT, DEPTH, TARGET, STREAM = range(6)
_NO_BLAS = Blas(0, 0, np.zeros(0, np.uint8), np.zeros(0), np.zeros(0, np.uint64), np.zeros(0, np.int32), 1)


class Across(NamedTuple):
    """There are no `nodes` in a periodic box, and the `width` of a row of modes is 0 in one dimension.

    Mode m of the stream function s has the matrix `streams[choices[s, m]]`. The rest is scratch.
    """

    nodes: int = 0
    width: int = 0
    blas: Blas = _NO_BLAS
    streams: Array3 = np.zeros((0, 0, 0))
    choices: IndexRows = np.zeros((0, 0), np.uint32)
    coefficients: Vector = np.zeros(0)
    profiles: Vector = np.zeros(0)
    parts: Rows = np.zeros((0, 0))


class Profiles(NamedTuple):
    """Each product says where it reads in a state, where its matrix starts, that matrix's height and depth, where it
    writes among the profiles, and which stream function it is, counted from 1. They fill `size` numbers."""

    products: IndexRows = np.zeros((0, 6), np.uint32)
    matrices: Vector = np.zeros(0)
    size: int = 0


@inner
def product(
    blas: Blas,
    rows: int,
    depth: int,
    columns: int,
    left: Vector,
    left_form: int,
    right: Vector,
    right_form: int,
    out: Vector,
    add: bool,
) -> None:
    """out = left · right, or added to out. The matrices are flat, and each is PLAIN or TRANSPOSED."""
    holds(left, rows * depth)
    holds(right, depth * columns)
    holds(out, rows * columns)
    s = blas.sizes
    s[0], s[1], s[2] = columns, rows, depth
    s[3] = depth if right_form == TRANSPOSED else columns
    s[4] = rows if left_form == TRANSPOSED else depth
    one = blas.numbers
    kept = blas.numbers[0 if add else 1 :]
    forms = blas.letters[right_form:], blas.letters[left_form:]
    call(blas.dgemm, (forms[0], forms[1], s, s[1:], s[2:], one, right, s[3:], left, s[4:], kept, out, s))


@inner
def _to_coefficients(across: Across, stream: int, state: Vector) -> None:
    """Of a stream function. BLAS is slow on two columns. Four rows at a time keep the arithmetic units busy."""
    width = across.width
    out = across.coefficients
    height, depth = across.streams.shape[1:]
    x = across.parts[0]
    y = across.parts[1]
    for mode in range(width // 2):
        matrix = across.streams[across.choices[stream, mode]]
        real = out[2 * mode :]
        imaginary = out[2 * mode + 1 :]
        for j in range(depth):
            x[j] = state[j * width + 2 * mode]
            y[j] = state[j * width + 2 * mode + 1]
        for first in range(0, height, 4):
            i = min(first, height - 4)
            a = matrix[i]
            b = matrix[i + 1]
            c = matrix[i + 2]
            d = matrix[i + 3]
            ax = ay = bx = by = cx = cy = dx = dy = 0.0
            for j in range(depth):
                ax = ax + a[j] * x[j]
                ay = ay + a[j] * y[j]
                bx = bx + b[j] * x[j]
                by = by + b[j] * y[j]
                cx = cx + c[j] * x[j]
                cy = cy + c[j] * y[j]
                dx = dx + d[j] * x[j]
                dy = dy + d[j] * y[j]
            real[i * width] = ax
            imaginary[i * width] = ay
            real[(i + 1) * width] = bx
            imaginary[(i + 1) * width] = by
            real[(i + 2) * width] = cx
            imaginary[(i + 2) * width] = cy
            real[(i + 3) * width] = dx
            imaginary[(i + 3) * width] = dy


@leaf
def _add_rows(total: Vector, rows: Rows, weights: Vector, stride: int) -> None:
    """Four of them, with weights that lie `stride` apart."""
    a = weights[0]
    b = weights[stride]
    c = weights[2 * stride]
    d = weights[3 * stride]
    assign(total, (total, (a, rows[0]), (b, rows[1]), (c, rows[2]), (d, rows[3])))


@inner
def _from_coefficients(across: Across, stream: int, state: Vector) -> None:
    """The transpose, added to the state."""
    width = across.width
    height = across.streams.shape[1]
    depth = across.streams.shape[2]
    x = across.parts[0]
    y = across.parts[1]
    for mode in range(width // 2):
        matrix = across.streams[across.choices[stream, mode]]
        weights = across.coefficients[2 * mode :]
        clear(across.parts)
        for i in range(0, height - 3, 4):
            _add_rows(x, matrix[i:], weights[i * width :], width)
            _add_rows(y, matrix[i:], weights[i * width + 1 :], width)
        for i in range(height - height % 4, height):
            assign(x, (x, (weights[i * width], matrix[i])))
            assign(y, (y, (weights[i * width + 1], matrix[i])))
        for j in range(depth):
            state[j * width + 2 * mode] += x[j]
            state[j * width + 2 * mode + 1] += y[j]


@leaf
def to_profiles(across: Across, plan: Profiles, state: Vector) -> None:
    for row in plan.products:
        source = state[row[SOURCE] :]
        if row[STREAM]:
            _to_coefficients(across, row[STREAM] - 1, source)
            source = across.coefficients
        matrix = plan.matrices[row[MATRIX] :]
        target = across.profiles[row[TARGET] :]
        product(across.blas, row[HEIGHT], row[DEPTH], across.width, matrix, PLAIN, source, PLAIN, target, False)


@leaf
def from_profiles(across: Across, plan: Profiles, state: Vector) -> None:
    """The transpose, added to the state."""
    # A mean along the walls is real. Round-off in its imaginary part would grow unchecked in an unstable mode.
    for place in range(1, plan.size, across.width):
        across.profiles[place] = 0.0
    for row in plan.products:
        own = state[row[SOURCE] :]
        stream = row[STREAM] > 0
        matrix = plan.matrices[row[MATRIX] :]
        source = across.profiles[row[TARGET] :]
        out = across.coefficients if stream else own
        product(across.blas, row[DEPTH], row[HEIGHT], across.width, matrix, TRANSPOSED, source, PLAIN, out, not stream)
        if stream:
            _from_coefficients(across, row[STREAM] - 1, own)
