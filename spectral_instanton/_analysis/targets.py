"""Choosing targets that resolve the density of a scalar observable, by a coarse search outwards."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError, InputError
from .._core.monitor import UNWATCHED, Monitor
from .._dynamics.level import Level
from .._instanton.finder import Finder
from .._instanton.search import SearchOptions

DEFAULT_PROBABILITY = 1e-12
_MOST_ON_A_SIDE = 300
_FEWEST_ON_A_SIDE = 8
_log = logging.getLogger("spectral_instanton")


def require_scalar(level: Level) -> None:
    if level.planner.slabs > 1:
        raise InputError("automatic targets are chosen on one rank: with split fields, list the targets")
    if level.model.observable.size > 1:
        raise InputError("automatic targets need a scalar observable: list the targets")


def _round(step: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that does not exceed it."""
    decade = 10.0 ** math.floor(math.log10(step) + 1e-9)
    return decade * max(factor for factor in (1, 2, 5) if factor * decade <= step * (1 + 1e-6))


def _multiple(count: int, step: float) -> float:
    """Free of round-off, so that the same target is met again at another ε."""
    return round(count * step, 1 - math.floor(math.log10(step))) + 0.0


def _side(finder: Finder, start: float, step: float, sign: int, needed: float, monitor: Monitor) -> list[float]:
    """Targets from `start` on, until the action has reached the `needed` one.

    The variance 2·action/slope² is constant for a Gaussian, so its change tells how far the splines can reach.
    """
    targets = [start]
    shortest = step / 1000
    last = None
    while len(targets) <= _MOST_ON_A_SIDE:
        target = _multiple(sign * math.floor(sign * targets[-1] / step + 1.3), step)
        try:
            found = finder.find(np.array([target]), monitor)
        except ComputationError as error:
            # The observable may be bounded: go near the bound, but not for ever.
            shortest = max(shortest, step / 10)
            if step > shortest and len(targets) > 1:
                step = _round(step / 2)
                continue
            if len(targets) > 1 or error.status != "unreachable":
                _log.warning("the automatic targets end at %g, since at %g %s", targets[-1], target, error)
            return targets[1:]
        now = np.array([math.sqrt(found.action), math.log(max(2 * found.action, 1e-300) / max(found.slope**2, 1e-300))])
        change = (
            0.4 if last is None else float((np.abs(now - last) / [math.sqrt(needed) / _FEWEST_ON_A_SIDE, 0.25]).max())
        )
        if change > 1.5 and step > max(shortest, abs(target - start) / 100):
            step = _round(step / 2)
            continue
        targets.append(target)
        if found.action >= needed:
            return targets[1:]
        step = max(step, _round(abs(target - targets[-2]) * min(2.5, 1.2 / max(change, 1e-9))))
        last = now
    _log.warning("the automatic targets end at %g, where the action is only %g", targets[-1], found.action)
    return targets[1:]


def automatic_targets(
    level: Level, options: SearchOptions, noise: Sequence[float], probability: float, monitor: Monitor = UNWATCHED
) -> Array:
    """As rows. They reach to where exp(−action/ε) is `probability` for the largest ε, and resolve the smallest too."""
    require_scalar(level)
    finder = Finder(level, options)
    needed = 1.02 * max(noise) * -math.log(probability)
    typical = float(finder.outward.anchor.target[0])
    spread = finder.outward.spread(min(noise))
    step = _round(spread)
    middle = typical if finder.outward.degenerate else _multiple(round(typical / step), step)
    sides = [_side(finder, middle, step, sign, needed, monitor) for sign in (-1, 1)]
    targets = sorted([*sides[0], *[middle] * (not finder.outward.degenerate), *sides[1]])
    if not targets:
        raise ComputationError("no target could be reached on either side of the typical value", "unreachable")
    return np.array(targets)[:, None]
