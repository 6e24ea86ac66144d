"""The branches of a sweep as smooth curves in the target.

Where two branches cross, the lowest action has a corner, and a spline through it would be wrong by a factor that grows
as ε falls. So each branch is interpolated on its own, and the density is their sum.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.splines import Hermite, akima

# Two knots lie on one curve if the trapezoidal rule for their slopes misses their change of action by less than these
# shares of the bend and of the change. A corner inside the interval misses by up to half of the bend.
_SHARE_OF_THE_BEND = 0.2
_SHARE_OF_THE_CHANGE = 0.02
# A slope that falls this many times faster than anywhere nearby has passed a corner.
_CORNER = 6.0


class Knot(NamedTuple):
    """A branch at one target. `rest` is log ρ + action/ε."""

    target: float
    action: float
    slope: float
    rest: float


def _bend(left: Knot, right: Knot) -> float:
    return (right.slope - left.slope) / (right.target - left.target)


def _miss(left: Knot, right: Knot) -> float:
    return abs(right.action - left.action - (right.target - left.target) * (left.slope + right.slope) / 2)


def _gaussian_bend(knot: Knot) -> float:
    return knot.slope**2 / (2 * knot.action) if knot.action > 0 else 0.0


def _continues(left: Knot, right: Knot, usual_bend: float, alone: bool) -> bool:
    """`alone` says that neither target has another branch, so that only a clear corner parts them."""
    if _bend(left, right) < -_CORNER * max(usual_bend, _gaussian_bend(left), _gaussian_bend(right)):
        return False
    bend = abs(_bend(left, right)) * (right.target - left.target) ** 2
    change = abs(right.action - left.action)
    return alone or _miss(left, right) <= _SHARE_OF_THE_BEND * bend + _SHARE_OF_THE_CHANGE * change


def chains(targets: list[list[Knot]], noise: float) -> list[list[Knot]]:
    """From the branches at ascending targets, each the lowest first, to the knots of each curve."""
    bends = [0.0, *(abs(_bend(left[0], right[0])) for left, right in pairwise(targets)), 0.0]
    found = [[knot] for knot in targets[0]]
    open_chains = list(found)
    for index, knots in enumerate(targets[1:]):

        def unlikeness(pair: tuple[list[Knot], Knot]) -> float:
            left = pair[0][-1]
            right = pair[1]
            turn = abs(right.slope - left.slope) * (right.target - left.target)
            return 4 * _miss(left, right) + turn + 1e-3 * noise * abs(right.rest - left.rest)

        usual_bend = max(bends[index], bends[index + 2])
        alone = len(open_chains) == len(knots) == 1
        pairs = sorted(((chain, knot) for chain in open_chains for knot in knots), key=unlikeness)
        continued: list[list[Knot]] = []
        waiting = list(knots)
        for chain, knot in pairs:
            is_free = chain[-1].target < knot.target and any(knot is other for other in waiting)
            if is_free and _continues(chain[-1], knot, usual_bend, alone):
                chain.append(knot)
                continued.append(chain)
                waiting = [other for other in waiting if other is not knot]
        begun = [[knot] for knot in waiting]
        found += begun
        open_chains = continued + begun
    return found


class Curve:
    """One branch between its knots, and beyond them up to the next of all the `targets`, where it was not found.

    The action is a cubic Hermite spline through its values and slopes, and goes on as a parabola. The rest of log ρ
    varies slowly, and is a spline of its own.
    """

    def __init__(self, knots: list[Knot], targets: Array, noise: float) -> None:
        self._knots = knots
        self._noise = noise
        self._places, action, slope, rest = np.array(knots).T
        self._below = targets[targets < self._places[0]].max(initial=-np.inf)
        self._above = targets[targets > self._places[-1]].min(initial=np.inf)
        if len(knots) > 1:
            self._action = Hermite(self._places, action, slope)
            self._rest = akima(self._places, rest) if len(knots) > 2 else None

    def _end_bends(self) -> tuple[float, float]:
        if len(self._knots) == 1:
            return _gaussian_bend(self._knots[0]), _gaussian_bend(self._knots[0])
        return _bend(*self._knots[:2]), _bend(*self._knots[-2:])

    def _parabola(self, a: Array) -> tuple[Array, Array]:
        """Beyond the knots: the change of the action from the nearest, and its term of second order."""
        offsets = a - np.clip(a, self._places[0], self._places[-1])
        second = np.where(offsets < 0, *self._end_bends()) * offsets**2 / 2
        return np.where(offsets < 0, self._knots[0].slope, self._knots[-1].slope) * offsets + second, second

    def log_pdf(self, a: Array) -> Array:
        """−∞ where the branch does not exist."""
        inside = np.clip(a, self._places[0], self._places[-1])
        if len(self._knots) == 1:
            action = np.array(self._knots[0].action)
            rest = np.array(self._knots[0].rest)
        else:
            action = self._action(inside)
            rests = [knot.rest for knot in self._knots]
            rest = np.interp(inside, self._places, rests) if self._rest is None else self._rest(inside)
        values = rest - (action + self._parabola(a)[0]) / self._noise
        return np.where((a > self._below) & (a < self._above), values, -np.inf)

    def extrapolation_error(self, a: Array) -> Array:
        """In log ρ."""
        return np.abs(self._parabola(a)[1]) / self._noise

    def interpolation_error(self, a: Array) -> Array:
        """In log ρ: the term of fourth order that the spline leaves out, as the neighbouring knots suggest it."""
        x = self._places
        count = len(x) - 1
        if count < 2:
            return np.zeros(np.shape(a))
        own = np.arange(count)
        quartic = np.zeros(count)
        for neighbour in (own - 1, own + 2):
            place = x[neighbour % (count + 1)]
            continued = np.polynomial.polynomial.polyval(place - x[:-1], self._action.coefficients, tensor=False)
            with np.errstate(all="ignore"):
                term = np.abs(self._action(place) - continued) / ((place - x[:-1]) * (place - x[1:])) ** 2
            quartic = np.maximum(quartic, np.where((neighbour >= 0) & (neighbour <= count), term, 0))
        inside = np.clip(a, x[0], x[-1])
        interval = np.clip(np.searchsorted(x, inside) - 1, 0, count - 1)
        return quartic[interval] * ((inside - x[interval]) * (inside - x[interval + 1])) ** 2 / self._noise
