"""Piecewise cubics. SciPy has them too, but scipy.interpolate takes a tenth of a small run to import."""

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array


class Hermite:
    """The cubics with these values and slopes at ascending knots. Outside the knots it is NaN.

    `coefficients[n, i]` belongs to (x − knots[i])ⁿ.
    """

    def __init__(self, knots: Array, values: Array, slopes: Array) -> None:
        widths = np.diff(knots)
        secants = np.diff(values) / widths
        quadratic = (3 * secants - 2 * slopes[:-1] - slopes[1:]) / widths
        cubic = (slopes[:-1] + slopes[1:] - 2 * secants) / widths**2
        self.knots = knots
        self.coefficients = np.array([values[:-1], slopes[:-1], quadratic, cubic])

    def __call__(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        x = np.where((self.knots[0] <= x) & (x <= self.knots[-1]), x, np.nan)
        interval = np.searchsorted(self.knots[1:-1], x, side="right")
        return np.polynomial.polynomial.polyval(x - self.knots[interval], self.coefficients[:, interval], tensor=False)


def akima(knots: Array, values: Array) -> Hermite:
    """A smooth curve through three or more points that does not ring after a kink.

    The slope at a knot is a mean of the secants on its two sides, each weighted by how much the secants change on
    the other side (Akima, "A new method of interpolation and smooth curve fitting based on local procedures"). The
    weights also grow with the secants themselves, as in MATLAB's `makima`, so that a flat stretch stays flat.
    """
    secants = np.diff(values) / np.diff(knots)
    for _ in range(2):
        secants = np.r_[2 * secants[0] - secants[1], secants, 2 * secants[-1] - secants[-2]]
    weights = np.abs(np.diff(secants)) + np.abs(secants[1:] + secants[:-1]) / 2
    on_left = weights[2:]
    on_right = weights[:-2]
    total = on_left + on_right
    slopes = (on_left * secants[1:-2] + on_right * secants[2:-1]) / np.where(total > 0, total, 1)
    return Hermite(knots, values, slopes)
