"""Mean, variance, skewness and flatness from sample means of powers, with errors by the delta method."""

import numpy as np

from .._core.arrays import Array

MOMENTS = ("mean", "variance", "skewness", "flatness")
# The moments as they are compared between levels, and how much more than the mean each may change.
MOMENT_STATISTICS = (
    "the mean, in standard deviations,",
    "the logarithm of the variance",
    "the skewness, over the root of the flatness,",
    "the logarithm of the flatness",
)
MOMENT_SCALES = (1.0, 2.0, 2.0, 3.0)
# The powers from 0 to 4.
POWERS = 5
# Values beyond so many standard deviations are cut off, lest their eighth power overflow.
_FURTHEST = 1e30
# A step along the imaginary axis gives a derivative without cancellation, however short it is.
_COMPLEX_STEP = 1e-100


def _from_powers(means: Array) -> Array:
    first, second, third, fourth = means[1:] / means[0]
    variance = second - first**2
    skewness = (third - 3 * first * second + 2 * first**3) / (variance * np.sqrt(variance))
    flatness = (fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4) / (variance * variance)
    return np.array([first, variance, skewness, flatness])


def standard_moments(means: Array) -> tuple[Array, Array]:
    """From the means of w·x⁰ … w·x⁴ for weights w: the four moments, and their derivatives by these means."""
    with np.errstate(all="ignore"):
        stepped = _from_powers(means[:, None] + 1j * _COMPLEX_STEP * np.eye(POWERS))
        return _from_powers(means), stepped.imag / _COMPLEX_STEP


def moment_units(moments: Array, spread: float = 1.0) -> Array:
    """What a unit of each of the `MOMENT_STATISTICS` is in terms of the moments themselves."""
    with np.errstate(invalid="ignore"):
        return np.array([spread, moments[1], np.sqrt(moments[3]), moments[3]])


def mean_powers(x: Array) -> Array:
    """From (paths, readings) to the mean of each power over a path's readings, as (paths, POWERS)."""
    x = np.clip(x, -_FURTHEST, _FURTHEST)
    squares = x * x
    powers = (x, squares, squares * x, squares * squares)
    return np.column_stack([np.ones(len(x)), *(power.mean(axis=1) for power in powers)])
