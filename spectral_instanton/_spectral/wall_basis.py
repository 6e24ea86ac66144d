"""Orthonormal polynomials that meet conditions at both walls, and in which diffusion is diagonal.

Each basis starts from short sums of neighbouring Legendre polynomials that meet the conditions (Shen, "Efficient
spectral-Galerkin method I"), in which the Galerkin matrices are well conditioned. Its functions are the eigenvectors
of those matrices. Everything here is on −1 ≤ ξ ≤ 1.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from . import legendre

# A condition has a weight for the value and for each of the first three derivatives.
ORDERS = 4
Weights = tuple[float, ...]
VALUE: Weights = (1.0, 0.0, 0.0, 0.0)
# Weights and eigenvalues are of order 1 on this interval, so what lies below this is the round-off of a zero.
_ROUND_OFF = 1e-11


def reduced(conditions: Iterable[Weights]) -> tuple[Weights, ...]:
    """The same conditions in a unique form: each is solved for its highest derivative. Dependent ones are dropped."""
    rest = [np.array(weights) / np.abs(weights).max() for weights in conditions]
    solved: list[Array] = []
    for order in reversed(range(ORDERS)):
        rest.sort(key=lambda weights: abs(weights[order]))
        if rest and abs(rest[-1][order]) > _ROUND_OFF:
            pivot = rest.pop()
            pivot = pivot / pivot[order]
            rest = [weights - weights[order] * pivot for weights in rest]
            solved = [pivot, *(weights - weights[order] * pivot for weights in solved)]
    return tuple(tuple(float(f"{w:.14g}") if abs(w) > _ROUND_OFF else 0.0 for w in weights) for weights in solved)


def _differentiated(weights: Weights, times: int) -> Weights:
    """The same condition on a derivative."""
    return (0.0,) * times + weights[: ORDERS - times]


class Ends(NamedTuple):
    """The `reduced` conditions at the lower and the upper wall, with zero values."""

    lower: tuple[Weights, ...] = ()
    upper: tuple[Weights, ...] = ()

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.lower) + len(self.upper)

    @property
    def of_laplacian(self) -> "Ends":
        """Those that eigenfunctions of −Δ can keep: the lowest at each wall, unless it has a second derivative."""
        return Ends(*(tuple(weights for weights in wall[:1] if not any(weights[2:])) for wall in self))

    @property
    def suit_laplacian(self) -> bool:
        """Whether the eigenfunctions of −Δ meet them all, as they meet u = u″ = 0 but not u = u′ = 0."""
        return all(
            len(wall) < 2 or (low and wall == reduced([low[0], _differentiated(low[0], 2)]))
            for wall, low in zip(self, self.of_laplacian, strict=True)
        )

    def is_symmetric(self) -> bool:
        """Whether ∂⁴ is, under these four conditions. Otherwise it has no orthonormal eigenfunctions."""
        by_parts = np.fliplr(np.diag([1.0, -1.0, 1.0, -1.0]))
        free = [scipy.linalg.null_space(np.array(wall)) for wall in self]
        return all(np.abs(jets.T @ by_parts @ jets).max() < _ROUND_OFF for jets in free)

    def rows(self, count: int) -> Array:
        """Each condition on each of so many Legendre polynomials."""
        walls = zip(self, (-1, 1), strict=True)
        return np.vstack([np.reshape(wall, (-1, ORDERS)) @ legendre.at_end(end, count, ORDERS) for wall, end in walls])


class Basis(NamedTuple):
    """Columns of Legendre coefficients, and their ascending eigenvalues of −∂², or of ∂⁴ if the `order` is 4."""

    polynomials: Array
    eigenvalues: Array
    order: int = 2


def _null_space(rows: Array, size: int) -> Array:
    scaled = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
    return np.linalg.svd(scaled)[2][rows.shape[1] - size :].T


@functools.lru_cache(64)
def _compact(ends: Ends, count: int) -> Array:
    """Columns that span the polynomials that meet the conditions."""
    if not ends.count:
        return np.hstack([np.eye(count, 2), _compact(Ends((VALUE,), (VALUE,)), count)])
    rows = ends.rows(count)
    width = ends.count + 1
    columns = np.zeros((count, count - ends.count))
    # Derivatives vanish on the lowest polynomials, so short sums of those need not be independent.
    low = min(count, 2 * width)
    columns[:low, : low - ends.count] = _null_space(rows[:, :low], low - ends.count)
    for first in range(low - ends.count, count - ends.count):
        columns[first : first + width, first] = _null_space(rows[:, first : first + width], 1)[:, 0]
    return columns


def _at_walls(columns: Array, first: int, second: int) -> Array:
    """What integration by parts leaves of a mean: the jump between the walls of a product of these two derivatives."""
    lower, upper = (legendre.at_end(end, len(columns), ORDERS) @ columns for end in (-1, 1))
    return (np.outer(upper[first], upper[second]) - np.outer(lower[first], lower[second])) / 2


def _squares(columns: Array, order: int) -> Array:
    derivatives = legendre.derivative(len(columns), order) @ columns
    return derivatives.T @ derivatives


def _diagonalised(columns: Array, stiffness: Array, root: Array) -> tuple[Array, Array]:
    """The solutions of stiffness·v = λ rootᵀroot·v, as combinations of the columns, and their λ.

    The λ span N⁴ or N⁸. The singular values of the inverse problem span only the root of that, and the largest are the
    lowest modes, which so keep all their digits.
    """
    mass = root.T @ root
    stiffness = (stiffness + stiffness.T) / 2
    shift = 1.0
    # A Robin condition that feeds the field gives a negative eigenvalue.
    while scipy.linalg.lapack.dpotrf(stiffness + shift / 2 * mass)[1]:
        shift *= 4
    upper = scipy.linalg.cholesky(stiffness + shift * mass)
    vectors, sizes, _ = np.linalg.svd(scipy.linalg.solve_triangular(upper, root.T, "T"), full_matrices=False)
    eigenvalues = sizes**-2.0 - shift
    eigenvalues[np.abs(eigenvalues) < _ROUND_OFF] = 0
    return columns @ scipy.linalg.solve_triangular(upper, vectors / sizes), eigenvalues


def _signed(polynomials: Array, order: int, lower: tuple[Weights, ...]) -> Array:
    """Each with the sign that it has at any resolution: this derivative is positive next to the lower wall."""
    leading = order + (lower == (VALUE,))
    return polynomials * np.where(legendre.at_end(-1, len(polynomials), ORDERS)[leading] @ polynomials < 0, -1, 1)


@functools.lru_cache(256)
def laplace_basis(ends: Ends, count: int) -> Basis:
    """Eigenfunctions of −∂². At a wall without a condition, they come to have no slope as `count` grows."""
    columns = _compact(ends, count)
    stiffness = _squares(columns, 1)
    for wall, end in zip(ends, (-1, 1), strict=True):
        if wall and wall != (VALUE,):
            value = legendre.at_end(end, count, 1)[0] @ columns
            stiffness += end * wall[0][0] / 2 * np.outer(value, value)
    polynomials, eigenvalues = _diagonalised(columns, stiffness, columns)
    return Basis(_signed(polynomials, 0, ends.lower), eigenvalues)


@functools.lru_cache(64)
def beam_basis(ends: Ends, count: int) -> Basis:
    """Eigenfunctions of ∂⁴ under four conditions."""
    columns = _compact(ends, count)
    stiffness = _squares(columns, 2) + _at_walls(columns, 0, 3) - _at_walls(columns, 1, 2)
    return Basis(*_diagonalised(columns, stiffness, columns), order=4)


def stokes_basis(tangential: Ends, count: int, wavenumber: float) -> Basis:
    """Stream functions φ of the Stokes operator's eigenfunctions at one wavenumber κ along the walls.

    The velocity is iφ′ along the wavevector, where it meets the `tangential` conditions, and κφ across the channel.
    The eigenvalues leave out κ².
    """
    columns = _compact(Ends(*((VALUE, _differentiated(wall[0], 1)) for wall in tangential)), count)
    stiffness = _squares(columns, 2) + wavenumber**2 * _squares(columns, 1) - _at_walls(columns, 1, 2)
    velocity = np.vstack([legendre.derivative(count) @ columns, wavenumber * columns])
    polynomials, eigenvalues = _diagonalised(columns, stiffness, velocity)
    return Basis(_signed(polynomials, 1, tangential.lower), eigenvalues)


def polynomials_for(index: Array) -> Array:
    """How many it takes to resolve the eigenfunction with this index, to about 1e-3 in its eigenvalue.

    A polynomial needs π coefficients for each wavelength, and a few more for the conditions.
    """
    return math.pi / 2 * (index + 1) + 4


@functools.lru_cache(4096)
def true_eigenvalues(ends: Ends, count: int, wavenumber: float = 0.0) -> Array:
    """The first `count` of −∂², or with a wavenumber of the Stokes operator, with the resolved ones exact.

    A band of forcing may end exactly on one of them, and must then hold the same modes at every resolution.
    """
    # So many more polynomials take those that `count` resolves to round-off.
    finer = math.ceil(count + 6 * count ** (1 / 3) + 8)
    basis = stokes_basis(ends, finer, wavenumber) if wavenumber else laplace_basis(ends, finer)
    return basis.eigenvalues[:count].copy()
