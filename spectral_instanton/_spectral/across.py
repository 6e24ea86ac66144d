"""The compiled half of a transform that goes across a channel: dense matrix products.

An amplitude of the state is a matrix (eigenfunctions, modes along the walls). One product takes it to its profiles:
the values, at the nodes, of each of its derivatives that some field needs. The profiles at one node are then the modes
of a periodic transform. A stream function has other eigenfunctions at each wavenumber, and is first taken to Legendre
coefficients by one small matrix for each.
"""

from typing import NamedTuple

import numpy as np

from .._core.blas import PLAIN, TRANSPOSED, Blas
from .._core.jit import call, holds, inner, leaf
from .._core.jit_types import Array3, IndexRows, Vector

# The columns of `Profiles.products`.
SOURCE, MATRIX, HEIGHT, DEPTH, TARGET, STREAM = range(6)
_NO_BLAS = Blas(0, 0, np.zeros(0, np.uint8), np.zeros(0), np.zeros(0, np.uint64), np.zeros(0, np.int32), 1)


class Across(NamedTuple):
    """There are no `nodes` in a periodic box, and the `width` of a row of modes is 0 in one dimension.

    Mode m of the stream function s has the matrix `streams[choices[s, m]]`. `coefficients` and `profiles` are scratch.
    """

    nodes: int = 0
    width: int = 0
    blas: Blas = _NO_BLAS
    streams: Array3 = np.zeros((0, 0, 0))
    choices: IndexRows = np.zeros((0, 0), np.uint32)
    coefficients: Vector = np.zeros(0)
    profiles: Vector = np.zeros(0)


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
    one, kept = blas.numbers, blas.numbers[0 if add else 1 :]
    forms = blas.letters[right_form:], blas.letters[left_form:]
    call(blas.dgemm, (forms[0], forms[1], s, s[1:], s[2:], one, right, s[3:], left, s[4:], kept, out, s))


@inner
def _by_wavenumber(across: Across, stream: int, state: Vector, back: bool) -> None:
    """From a stream function in the state to its Legendre coefficients, or `back` by the transpose, which adds."""
    blas, width = across.blas, across.width
    height, depth = across.streams.shape[1:]
    holds(state, depth * width)
    holds(across.coefficients, height * width)
    source, target = (across.coefficients, state) if back else (state, across.coefficients)
    s = blas.sizes
    s[0], s[3], s[4] = 2, width, depth
    s[1], s[2] = (depth, height) if back else (height, depth)
    one, kept = blas.numbers, blas.numbers[0 if back else 1 :]
    plain, form = blas.letters[PLAIN:], blas.letters[TRANSPOSED if back else PLAIN :]
    for mode in range(width // 2):
        matrix, x, y = across.streams[across.choices[stream, mode]], source[2 * mode :], target[2 * mode :]
        call(blas.dgemm, (plain, form, s, s[1:], s[2:], one, x, s[3:], matrix, s[4:], kept, y, s[3:]))


@leaf
def to_profiles(across: Across, plan: Profiles, state: Vector) -> None:
    for row in plan.products:
        source = state[row[SOURCE] :]
        if row[STREAM]:
            _by_wavenumber(across, row[STREAM] - 1, source, False)
            source = across.coefficients
        matrix, target = plan.matrices[row[MATRIX] :], across.profiles[row[TARGET] :]
        product(across.blas, row[HEIGHT], row[DEPTH], across.width, matrix, PLAIN, source, PLAIN, target, False)


@leaf
def from_profiles(across: Across, plan: Profiles, state: Vector) -> None:
    """The transpose, added to the state."""
    # A mean along the walls is real. Round-off in its imaginary part would grow unchecked in an unstable mode.
    for place in range(1, plan.size, across.width):
        across.profiles[place] = 0.0
    for row in plan.products:
        own, stream = state[row[SOURCE] :], row[STREAM] > 0
        matrix, source = plan.matrices[row[MATRIX] :], across.profiles[row[TARGET] :]
        out = across.coefficients if stream else own
        product(across.blas, row[DEPTH], row[HEIGHT], across.width, matrix, TRANSPOSED, source, PLAIN, out, not stream)
        if stream:
            _by_wavenumber(across, row[STREAM] - 1, own, True)
