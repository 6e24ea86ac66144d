"""From points to densities, tail probabilities and moments."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.display import Shown
from .._core.errors import InputError
from .._core.splines import Hermite, akima
from .._sampling.estimate import log_gaussian_factor
from .point import SLOPE, Point

# A moment is doubted if more than this part of it lies beyond the targets.
_MISSING_LIMIT = 1e-3
# Or if interpolating between them may change it by more than this part.
_INTERPOLATION_LIMIT = 3e-3


def _branch_terms(point: Point, noise: float) -> Array:
    action, log_prefactor, zero_modes = point.branches[:, :3].T
    return log_gaussian_factor(noise, np.size(point.target) + zero_modes) + log_prefactor - action / noise


def log_density(point: Point, noise: float) -> float:
    """log ρ, summed over the branches. NaN for a point that is not ok or has no prefactor."""
    if point.status != "ok" or math.isnan(point.log_prefactor):
        return math.nan
    return float(np.logaddexp.reduce(_branch_terms(point, noise)))


def log_tail(point: Point, noise: float) -> float:
    """log P(O beyond the target) ≈ log(ε ρ / |slope|). NaN so near the typical value that this exceeds 1/2."""
    if math.isnan(log_density(point, noise)) or np.size(point.target) > 1 or not point.branches[:, SLOPE].all():
        return math.nan
    value = float(np.logaddexp.reduce(_branch_terms(point, noise) + np.log(noise / np.abs(point.branches[:, SLOPE]))))
    return value if value < math.log(0.5) else math.nan


@dataclass
class Moments:
    """Of the smooth density divided by its integral `normalisation`, which tends to 1 as ε → 0."""

    noise: float
    normalisation: float
    mean: float
    variance: float
    skewness: float
    flatness: float
    warnings: list[str] = field(default_factory=list)


class Density(Shown):
    """The density of a scalar observable between the targets, at one noise strength.

    The action is a cubic Hermite spline through its values and slopes; the rest of log ρ varies slowly and
    is a spline of its own. Outside the targets, and next to one that failed, the density is NaN.
    """

    def __init__(self, points: list[Point], noise: float) -> None:
        self.noise = checks.positive("noise", noise)
        if np.size(points[0].target) > 1:
            raise InputError("a smooth density needs a scalar observable")
        distinct = sorted({point.target: point for point in points}.values(), key=lambda point: point.target)
        values = np.array([log_density(point, noise) for point in distinct])
        good = np.isfinite(values)
        if good.sum() < 3:
            raise InputError("a smooth density needs at least three targets with a prefactor")
        targets, action, slope = np.array([[p.target, p.action, p.slope] for p in distinct]).T
        self._knots, self._slopes = targets[good], slope[good]
        self._failed = targets[~good & (targets > self._knots[0]) & (targets < self._knots[-1])]
        self._action = Hermite(self._knots, action[good], slope[good])
        self._rest = akima(self._knots, (values + action / noise)[good])

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last target at which it is known."""
        return float(self._knots[0]), float(self._knots[-1])

    def __repr__(self) -> str:
        return f"Density(noise={self.noise:g}, from {self.span[0]:g} to {self.span[1]:g})"

    def _bridged(self, a: ArrayLike) -> Array:
        return self._rest(a) - self._action(a) / self.noise

    def _next_order(self, a: Array) -> Array:
        """The term of fourth order in the action that the spline leaves out, as the neighbouring targets suggest it."""
        x, count = self._knots, len(self._knots) - 1
        own, quartic = np.arange(count), np.zeros(count)
        cubics = self._action.coefficients
        for neighbour in (own - 1, own + 2):
            place = x[neighbour % (count + 1)]
            miss = self._action(place) - np.polynomial.polynomial.polyval(place - x[:-1], cubics, tensor=False)
            with np.errstate(all="ignore"):
                term = np.where(
                    (neighbour >= 0) & (neighbour <= count), miss / ((place - x[:-1]) * (place - x[1:])) ** 2, 0
                )
            quartic = np.where(np.abs(term) > np.abs(quartic), term, quartic)
        interval = np.clip(np.searchsorted(x, a) - 1, 0, count - 1)
        return quartic[interval] * ((a - x[interval]) * (a - x[interval + 1])) ** 2

    def log_pdf(self, a: ArrayLike) -> Array:
        in_gap = np.isin(np.searchsorted(self._knots, a), np.searchsorted(self._knots, self._failed))
        return np.where(in_gap & ~np.isin(a, self._knots), np.nan, self._bridged(a))

    def log_bin_average(self, centres: ArrayLike, width: float) -> Array:
        """log of the mean density over bins, which is what a histogram estimates."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        values = self.log_pdf(np.add.outer(centres, nodes * width / 2)) + np.log(weights / 2)
        with np.errstate(invalid="ignore"):
            return np.logaddexp.reduce(values, axis=-1)

    @functools.cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        """Nodes and probabilities over the part of the range that holds any weight."""
        a = np.unique(np.linspace(self._knots[:-1], self._knots[1:], 200))
        values = self._bridged(a)
        matter = np.flatnonzero(values > values.max() - 100)
        edges = np.linspace(a[max(matter[0] - 1, 0)], a[min(matter[-1] + 1, len(a) - 1)], 20001)
        middles = (edges[1:] + edges[:-1]) / 2
        return middles, np.exp(self._bridged(middles)) * (edges[1] - edges[0])

    @functools.cached_property
    def _interpolation_errors(self) -> Array:
        """How much the next order of the action would change each probability of the quadrature."""
        a, weights = self._quadrature
        with np.errstate(all="ignore"):
            return weights * np.abs(np.expm1(np.minimum(-self._next_order(a) / self.noise, 50)))

    def moment(self, order: int, about: float = 0.0) -> tuple[float, list[str]]:
        """⟨(O − about)ⁿ⟩ of the normalised density, and warnings if the targets do not reach far enough."""
        order = checks.count("order", order, 0, 64)
        a, weights = self._quadrature
        ends, outward = self._knots[[0, -1]], self._slopes[[0, -1]] * [-1, 1]
        # Beyond an end, the integrand falls about exponentially at its rate there.
        rates = outward / self.noise - order / np.maximum(np.abs(ends - about), 1e-300)
        beyond = np.abs(ends - about) ** order * np.exp(self._bridged(ends)) / np.maximum(rates, 1e-200)
        short = (rates <= 0) & (self._bridged(ends) > -600) | (outward <= 0)
        powers = np.abs(a - about) ** order
        # Sums, not dot products: BLAS would wake its threads, which takes far longer on a busy machine.
        size = np.sum(weights * powers)
        short |= beyond > _MISSING_LIMIT * size
        warnings = [
            f"the targets end too early for the moment of order {order}: add targets {side} {end:g}"
            for side, end, lacking in zip(("below", "above"), ends, short, strict=True)
            if lacking
        ]
        changes = self._interpolation_errors
        if np.sum(changes * powers) > _INTERPOLATION_LIMIT * size:
            where = a[(changes * powers).argmax()]
            warnings.append(
                f"the targets are too few for the moment of order {order} at this noise: add targets near {where:.3g}"
            )
        if len(self._failed):
            warnings.append(f"the density is interpolated across {len(self._failed)} failed targets")
        with np.errstate(invalid="ignore"):
            return float(np.sum(weights * (a - about) ** order) / weights.sum()), warnings

    def cumulant(self, order: int) -> tuple[float, list[str]]:
        """The cumulant of this order, and the warnings of the moments that it is made of."""
        order, (mean, warnings) = checks.count("order", order, 1, 16), self.moment(1)
        moments, cumulants = [1.0, 0.0], [0.0, 0.0]
        for n in range(2, order + 1):
            value, warnings = self.moment(n, mean)
            moments.append(value)
            cumulants.append(value - sum(math.comb(n - 1, j - 1) * cumulants[j] * moments[n - j] for j in range(2, n)))
        return mean if order == 1 else cumulants[order], warnings

    def log_generating_function(self, s: ArrayLike) -> Array:
        """log ⟨exp(sO)⟩ of the normalised density. It is NaN where the targets do not hold the tilted density.

        That lies about the target with the slope εs, and needs a convex action to lie anywhere.
        """
        rates, edges = finite_array("s", s), np.unique(np.linspace(self._knots[:-1], self._knots[1:], 400))
        a = (edges[1:] + edges[:-1]) / 2
        log_weights = self._bridged(a) + np.log(np.diff(edges))

        def integral(rate: float) -> float:
            total, ends = np.logaddexp.reduce(log_weights + rate * a), self._knots[[0, -1]]
            decay = (self._slopes[[0, -1]] / self.noise - rate) * [-1, 1]
            beyond = self._bridged(ends) + rate * ends - np.log(np.maximum(decay, 1e-300))
            held = decay.min() > 0 and beyond.max() < total + math.log(_MISSING_LIMIT) and not len(self._failed)
            return float(total) if held else math.nan

        return np.reshape([integral(rate) for rate in rates.ravel()], rates.shape) - integral(0.0)

    def moments(self) -> Moments:
        mean, warnings = self.moment(1)[0], self.moment(0)[1]
        central: list[Any] = []
        for order in (2, 3, 4):
            value, doubts = self.moment(order, mean)
            central.append(np.float64(value))
            warnings = warnings or doubts
        normalisation = float(self._quadrature[1].sum())
        if abs(normalisation - 1) > 0.05:
            warnings.append(
                f"the density integrates to {normalisation:.3g}: the noise is too strong, or the targets too few"
            )
        with np.errstate(all="ignore"):
            skewness, flatness = float(central[1] / central[0] ** 1.5), float(central[2] / central[0] ** 2)
        return Moments(self.noise, normalisation, mean, float(central[0]), skewness, flatness, warnings)
