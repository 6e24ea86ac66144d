"""The value of a formula where it reads 0/0, as sin(k)/k and u/(exp(u) − 1) do at zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array

# Distances that span any choice of units.
_DISTANCES = 2.0 ** np.arange(-100, 61)
# Limits from different sides count as one if they agree to this share. Round-off leaves each with half the digits.
_AGREEMENT = 1e-5
# So many halvings of the distance must each bring the value closer, which round-off does not do by chance.
_REGULAR_HALVINGS = 6
# Each row is a direction, in up to three dimensions, that lies in no plane of symmetry.
_DIRECTIONS = np.array([[1.0, 0.57, 0.31], [0.43, -1.0, 0.79]])
# Beyond this many points a formula is not removably singular, but wrong.
_MOST_POINTS = 2**17


def _one_sided(values: Array) -> Array:
    """From values at `_DISTANCES` along the last axis: the nearest that round-off has not spoilt. NaN without limit."""
    changes = np.abs(np.diff(values))
    closer = (changes[..., :-1] > 0) & (1.2 * changes[..., :-1] < changes[..., 1:]) & np.isfinite(changes[..., 1:])
    regular = np.lib.stride_tricks.sliding_window_view(closer, _REGULAR_HALVINGS, axis=-1).all(axis=-1)
    nearest = regular.argmax(axis=-1)[..., None]
    value, change = (np.take_along_axis(array, nearest, -1)[..., 0] for array in (values, changes))
    # Nearer still, a function that has a limit stays there, or else is erratic. One with a pole grows steadily.
    shrinks = 1.01 * np.abs(values[..., 1:]) < np.abs(values[..., :-1])
    before = np.arange(shrinks.shape[-1]) < nearest
    pole = (shrinks | ~before | np.isinf(values[..., :-1])).all(axis=-1) & (shrinks & before).any(axis=-1)
    limit = np.where(np.abs(value) < 10 * change, 0, value)
    constant = (changes <= 1e-14 * np.abs(values[..., 1:])).all(axis=-1)
    return np.where(constant, values[..., 0], np.where(regular.any(axis=-1) & ~pole, limit, np.nan))


def with_limits(function: Callable[[Array], Array], points: Array) -> Array:
    """A function of points (dimension, …), with its limit wherever it is not a number but has one."""
    with np.errstate(all="ignore"):
        values = np.array(np.broadcast_to(function(points), points.shape[1:]))
        undefined = np.flatnonzero(np.isnan(values))
        directions = _DIRECTIONS[:, : len(points)].T
        steps = np.hstack([directions, -directions])[:, None, :, None] * _DISTANCES
        for chunk in np.array_split(undefined, len(undefined) // 256 + 1) if 0 < len(undefined) < _MOST_POINTS else ():
            around = points[:, chunk, None, None] + steps
            sides = _one_sided(np.broadcast_to(function(around), around.shape[1:]))
            # Opposite sides are added first, so that mirrored points get mirrored values to the last digit.
            limit = (sides[:, :2] + sides[:, 2:]).sum(axis=1) / 4
            agree = (np.abs(sides - limit[:, None]) <= _AGREEMENT * np.abs(limit[:, None])).all(axis=1)
            values[chunk] = np.where(agree, limit, np.nan)
    return values


# A Taylor polynomial of this degree is exact to round-off at a distance where the formula itself has all its digits.
_DEGREE = 14
_ON_A_CIRCLE = 64
_ROUND_OFF = 1e-13


class Series(NamedTuple):
    """Σ coefficients[n] (z/radius)ⁿ, for |z| up to the radius."""

    radius: float
    coefficients: list[float]


def taylor_series(function: Callable[[Array], Array]) -> Series | None:
    """About z = 0, by Cauchy's integrals, which stay away from that point. None if the singularity is a real one."""
    circle = np.exp(2j * np.pi * np.arange(_ON_A_CIRCLE) / _ON_A_CIRCLE)
    with np.errstate(all="ignore"):
        values = function(_DISTANCES[:, None] * circle)
        coefficients = np.fft.fft(values) / _ON_A_CIRCLE
        shares = np.abs(coefficients) / np.abs(values).max(axis=1, keepdims=True)
    converged = shares[:, _DEGREE + 1 :].max(axis=1) < _ROUND_OFF
    # Far beyond its poles a function may look like a polynomial again, so the first stretch of radii counts.
    ends = np.flatnonzero(converged[:-2] & ~converged[1:-1] & ~converged[2:])
    if not len(ends):
        return None
    widest = ends[0]
    # On some smaller circle even a weak pole stands out from the round-off, which has all powers alike.
    poles = shares[:widest, -8:].max(axis=1)
    noise = shares[:widest, _DEGREE + 1 : -8].max(axis=1)
    if (poles > 1e6 * np.maximum(noise, 1e-16)).any():
        return None
    kept = np.where(shares[widest] > 1e-15, coefficients[widest].real, 0)[: _DEGREE + 1]
    return Series(float(_DISTANCES[widest]), kept.tolist())
