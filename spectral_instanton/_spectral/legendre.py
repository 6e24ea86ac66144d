"""Legendre polynomials on −1 ≤ ξ ≤ 1, scaled to a mean square of 1, and the Gauss–Lobatto nodes.

A polynomial is a column of coefficients, so the mean of a product of two is their Euclidean inner product.
"""

import functools

import numpy as np
from numpy.polynomial import legendre

from .._core.arrays import Array

# A polynomial may magnify the errors of a table this much. At Chebyshev's points it needs about √count.
_TAME_CONDITION = 100
_MOST_NODES = 1024


def _frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


def scales(count: int) -> Array:
    return np.sqrt(2 * np.arange(count) + 1.0)


@functools.lru_cache(64)
def lobatto(count: int) -> tuple[Array, Array]:
    """Ascending nodes, both ends among them, and weights that give the exact mean up to the degree 2·count − 3."""
    from scipy.special import eval_legendre, roots_jacobi  # slow to import

    nodes = np.r_[-1.0, roots_jacobi(count - 2, 1, 1)[0] if count > 2 else [], 1.0]
    weights = eval_legendre(count - 1, nodes) ** -2.0
    weights = weights + weights[::-1]
    return _frozen(nodes), _frozen(weights / weights.sum())


def values(places: Array, count: int) -> Array:
    """Of the first polynomials, as (places, count)."""
    return legendre.legvander(places, count - 1) * scales(count)


@functools.lru_cache(64)
def derivative(count: int, order: int = 1) -> Array:
    """The matrix that takes coefficients to those of this derivative."""
    row, column = np.ogrid[:count, :count]
    first = np.outer(scales(count), scales(count)) * ((column > row) & ((column - row) % 2 == 1))
    return _frozen(np.linalg.matrix_power(first, order))


def antiderivative(count: int) -> Array:
    """The matrix (count + 1, count) of the integral from −1."""
    return legendre.legint(np.diag(scales(count)), lbnd=-1) / scales(count + 1)[:, None]


def at_end(end: int, count: int, orders: int) -> Array:
    """The value and the first derivatives of each polynomial at ξ = `end`, which is ±1, as (orders, count)."""
    n = np.arange(count)
    rows = [scales(count) * float(end) ** n]
    for order in range(orders - 1):
        rows.append(rows[-1] * end * (n * (n + 1) - order * (order + 1)) / (2 * order + 2))
    return np.array(rows)


@functools.lru_cache(64)
def from_nodes(count: int) -> Array:
    """The matrix that takes values at the nodes to the coefficients of the polynomial through them."""
    nodes, weights = lobatto(count)
    polynomials = values(nodes, count)
    # The rule is exact for all products but the square of the last polynomial.
    return _frozen(polynomials.T * weights / (weights @ polynomials**2)[:, None])


def along(matrix: Array, array: Array, axis: int) -> Array:
    """A matrix applied to one axis of an array."""
    return np.moveaxis(np.tensordot(matrix, array, (1, axis)), 0, axis)


def interpolation(places: Array) -> Array:
    """The matrix from values at any ascending places to those at the nodes.

    Places that crowd towards the ends, as those of a spectral code do, get the polynomial through them. Between others
    that would oscillate, so they get a spline.
    """
    from scipy.interpolate import make_interp_spline  # slow to import

    count = len(places)
    if count <= _MOST_NODES:
        polynomials = values(places, count)
        if np.linalg.cond(polynomials) < _TAME_CONDITION:
            return np.linalg.solve(polynomials.T, values(lobatto(count)[0], count).T).T
    return make_interp_spline(places, np.eye(count), k=min(5, count - 1))(lobatto(min(count, _MOST_NODES))[0])


def resampled(array: Array, count: int, axis: int) -> Array:
    """From values at the nodes of one count to those at another. Polynomials that the new nodes lack are dropped."""
    old = array.shape[axis]
    if old == count:
        return array
    kept = min(old, count)
    return along(values(lobatto(count)[0], kept) @ from_nodes(old)[:kept], array, axis)
