"""From points to densities, tail probabilities and moments."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.display import Shown
from .._core.errors import InputError
from .._sampling.estimate import log_gaussian_factor
from .curves import Curve, Knot, chains
from .point import SLOPE, Point

# A moment is doubted if more than this part of it lies beyond the targets.
_MISSING_LIMIT = 1e-3
# Or if interpolating between them may change it by more than this part.
_INTERPOLATION_LIMIT = 3e-3
# The density is not given where continuing a branch beyond its last target may change it by more than this part.
_EXTRAPOLATION_LIMIT = 0.1
# Over the way from the typical value, the slope adds twice the action if that is a parabola. Below this share of it
# the action levels off, which spoils the tail formula unless the rise is still this many ε.
_LEVELLING = 0.2
_STEEP_RISE = 5.0
# Actions that differ by less than this share are not told apart.
_SAME_ACTION = 1e-2


def _branch_terms(point: Point, noise: float) -> Array:
    action, log_prefactor, zero_modes = point.branches[:, :3].T
    return log_gaussian_factor(noise, np.size(point.target) + zero_modes) + log_prefactor - action / noise


def log_density(point: Point, noise: float) -> float:
    """log ρ, summed over the branches. NaN for a point that is not ok or has no prefactor."""
    if point.status != "ok" or math.isnan(point.log_prefactor):
        return math.nan
    return float(np.logaddexp.reduce(_branch_terms(point, noise)))


def _has_a_tail(point: Point, noise: float) -> bool:
    """The formula takes the action to go on rising beyond the target, as steeply as it does there.

    Towards a pole of the observable it falls, or levels off.
    """
    slopes = point.branches[:, SLOPE]
    if math.isnan(point.typical):
        return bool(slopes.all())
    rises = slopes * (point.target - point.typical)
    levels_off = rises[0] < min(_STEEP_RISE * noise, _LEVELLING * point.action)
    return bool((rises > 0).all() and not levels_off)


def log_tail(point: Point, noise: float) -> float:
    """log P(O beyond the target) ≈ log(ε ρ / |slope|). NaN where that does not hold, or exceeds 1/2."""
    if math.isnan(log_density(point, noise)) or np.size(point.target) > 1 or not _has_a_tail(point, noise):
        return math.nan
    value = float(np.logaddexp.reduce(_branch_terms(point, noise) + np.log(noise / np.abs(point.branches[:, SLOPE]))))
    return value if value < math.log(0.5) else math.nan


def log_tails(points: list[Point], noise: float) -> Array:
    """Also NaN where a target further out is more likely: the tail is then not dominated by its beginning."""
    values = np.array([log_tail(point, noise) for point in points])
    for side in (-1, 1):
        own = [i for i, point in enumerate(points) if side * (point.target - point.typical) > 0]
        least_beyond = math.inf
        for i in sorted(own, key=lambda i: -side * points[i].target):
            if least_beyond < (1 - _SAME_ACTION) * points[i].action:
                values[i] = math.nan
            least_beyond = min(least_beyond, points[i].action)
    return values


def _knots_of(point: Point, noise: float) -> list[Knot]:
    actions = point.branches[:, 0]
    rests = _branch_terms(point, noise) + actions / noise
    return [Knot(point.target, *row) for row in zip(actions, point.branches[:, SLOPE], rests, strict=True)]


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

    Each branch is interpolated on its own. Outside the targets, next to one that failed, and where a branch that
    matters had to be continued too far, the density is NaN.
    """

    def __init__(self, points: list[Point], noise: float) -> None:
        self.noise = checks.positive("noise", noise)
        if np.size(points[0].target) > 1:
            raise InputError("a smooth density needs a scalar observable")
        distinct = sorted({point.target: point for point in points}.values(), key=lambda point: point.target)
        good = np.isfinite([log_density(point, noise) for point in distinct])
        if good.sum() < 3:
            raise InputError("a smooth density needs at least three targets with a prefactor")
        targets, slopes = np.array([[point.target, point.slope] for point in distinct]).T
        self._knots = targets[good]
        self._slopes = slopes[good]
        self._failed = targets[~good & (targets > self._knots[0]) & (targets < self._knots[-1])]
        knots = [_knots_of(point, noise) for point, is_good in zip(distinct, good, strict=True) if is_good]
        self._curves = [Curve(chain, self._knots, noise) for chain in chains(knots, noise)]

    @property
    def span(self) -> tuple[float, float]:
        """The first and the last target at which it is known."""
        return float(self._knots[0]), float(self._knots[-1])

    def __repr__(self) -> str:
        return f"Density(noise={self.noise:g}, from {self.span[0]:g} to {self.span[1]:g})"

    def _bridged(self, a: ArrayLike) -> Array:
        """log ρ, also across targets that failed."""
        a = np.asarray(a, float)
        with np.errstate(invalid="ignore"):
            values = np.logaddexp.reduce([curve.log_pdf(a) for curve in self._curves])
        return np.where((a >= self._knots[0]) & (a <= self._knots[-1]), values, np.nan)

    def _relative_error(self, a: Array, error_of: Callable[[Curve, Array], Array]) -> Array:
        """Of ρ, from the errors of the branches' logarithms."""
        whole = self._bridged(a)
        with np.errstate(all="ignore"):
            shares = [np.exp(curve.log_pdf(a) - whole) for curve in self._curves]
            errors = [np.expm1(np.minimum(error_of(curve, a), 50)) for curve in self._curves]
        return np.sum(np.multiply(shares, errors), axis=0)

    def log_pdf(self, a: ArrayLike) -> Array:
        a = np.asarray(a, float)
        in_gap = np.isin(np.searchsorted(self._knots, a), np.searchsorted(self._knots, self._failed))
        is_guess = self._relative_error(a, Curve.extrapolation_error) > _EXTRAPOLATION_LIMIT
        return np.where((in_gap & ~np.isin(a, self._knots)) | is_guess, np.nan, self._bridged(a))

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
        """How much each probability of the quadrature may be off."""
        a, weights = self._quadrature
        errors = [self._relative_error(a, kind) for kind in (Curve.interpolation_error, Curve.extrapolation_error)]
        return weights * sum(errors)

    def moment(self, order: int, about: float = 0.0) -> tuple[float, list[str]]:
        """⟨(O − about)ⁿ⟩ of the normalised density, and warnings if the targets do not reach far enough."""
        order = checks.count("order", order, 0, 64)
        a, weights = self._quadrature
        ends = self._knots[[0, -1]]
        outward = self._slopes[[0, -1]] * [-1, 1]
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
        order = checks.count("order", order, 1, 16)
        mean, warnings = self.moment(1)
        moments = [1.0, 0.0]
        cumulants = [0.0, 0.0]
        for n in range(2, order + 1):
            value, warnings = self.moment(n, mean)
            moments.append(value)
            cumulants.append(value - sum(math.comb(n - 1, j - 1) * cumulants[j] * moments[n - j] for j in range(2, n)))
        return mean if order == 1 else cumulants[order], warnings

    def log_generating_function(self, s: ArrayLike) -> Array:
        """log ⟨exp(sO)⟩ of the normalised density. It is NaN where the targets do not hold the tilted density.

        That lies about the target with the slope εs, and needs a convex action to lie anywhere.
        """
        rates = finite_array("s", s)
        edges = np.unique(np.linspace(self._knots[:-1], self._knots[1:], 400))
        a = (edges[1:] + edges[:-1]) / 2
        log_weights = self._bridged(a) + np.log(np.diff(edges))

        def integral(rate: float) -> float:
            total = np.logaddexp.reduce(log_weights + rate * a)
            ends = self._knots[[0, -1]]
            decay = (self._slopes[[0, -1]] / self.noise - rate) * [-1, 1]
            beyond = self._bridged(ends) + rate * ends - np.log(np.maximum(decay, 1e-300))
            held = decay.min() > 0 and beyond.max() < total + math.log(_MISSING_LIMIT) and not len(self._failed)
            return float(total) if held else math.nan

        return np.reshape([integral(rate) for rate in rates.ravel()], rates.shape) - integral(0.0)

    def moments(self) -> Moments:
        mean = self.moment(1)[0]
        warnings = self.moment(0)[1]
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
            skewness = float(central[1] / central[0] ** 1.5)
            flatness = float(central[2] / central[0] ** 2)
        return Moments(self.noise, normalisation, mean, float(central[0]), skewness, flatness, warnings)
