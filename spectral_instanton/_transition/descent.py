"""From a path that reaches the edge of a basin to a minimum of the action among such paths."""

from collections.abc import Sequence

import numpy as np

from .._core.arrays import norm
from .._core.errors import ComputationError
from .._instanton.search import Search
from .basin import UNDECIDED, Basin
from .crossing import Crossing, crossing_of, improved, is_copy, stationary
from .pulses import resampled, threshold
from .tracking import NEAR_SADDLE, Way, simple_saddle, way_of
from .window import comes_to_rest, halfway, spent_along, windowed

# The share of its peak at which the forcing is cut off, until a path is refined.
ROUGH_FAINT = 3e-4
_MOST_TURNS = 8
# After these shares of its action, a path must still be in its basin.
_INSIDE = (0.4, 0.7, 0.9, 0.97)


def faint_for(basin: Basin) -> float:
    """The action is off by less than the share of its peak at which the forcing is cut off."""
    return min(basin.motion.level.accuracy.tolerance / 30, ROUGH_FAINT)


def from_noise(basin: Basin, way: Way, until: float = 0.0, descend: bool = False) -> Way | None:
    """The way that the forcing of another, up to a time, takes as a pulse. It is on the true edge, wherever that is."""
    mesh = way.course.level.mesh
    noise = way.course.noise[: int(np.searchsorted(mesh.times[1:], until)) + 1]
    noise = resampled(noise, float(mesh.lengths[0]), basin.motion.step)
    if basin.home.moves:
        basin = basin.started_at(way.start)
    found = threshold(basin, noise / norm(noise), 3 * norm(noise), norm(noise))
    return found and way_of(found, faint_for(basin), descend)


def _reaimed(basin: Basin, way: Way) -> Way:
    """At the saddle that the course has come to, which may have moved along a symmetry."""
    last = way.course.states[-1]
    saddle = None if way.edge == "moving" else simple_saddle(basin, way.scale, last)
    if saddle and (way.edge == "saddle" or norm((saddle[0] - last) / way.scale) < NEAR_SADDLE):
        return way._replace(end=saddle[0], direction=saddle[1], rate=saddle[2], edge="saddle")
    return way


def _early_exit(basin: Basin, way: Way) -> float | None:
    """The time by which a course has left its basin, if much of its action is still to be spent then.

    Such a course is a chain of transitions, by way of another stable state.
    """
    course = way.course
    spent = spent_along(course)
    # A flat edge is far from the saddle, and a moving one has been followed all along.
    for node in np.searchsorted(spent, spent[-1] * np.array(_INSIDE)) if way.edge == "saddle" else ():
        if basin.fate(course.states[node]) not in (basin.home, UNDECIDED):
            return float(course.level.mesh.times[node])
    return None


def _is_astray(way: Way) -> bool:
    """The end is held on a plane, which stands for the edge only near the point where it touches."""
    return not comes_to_rest(way.course) or norm((way.course.states[-1] - way.end) / way.scale) > 0.3


def minimum_from(search: Search, basin: Basin, way: Way, ceiling: float, known: Sequence[Crossing]) -> Way | None:
    """The stationary path that a way descends to, in a window that suits it.

    None if it stays above the `ceiling`, or comes to a `known` minimum.
    """
    timed = basin.home.moves
    for turn in range(_MOST_TURNS):
        basin = basin.with_step(way.step)
        way = improved(search, _reaimed(basin, way), timed, ceiling)
        left = _early_exit(basin, way) if comes_to_rest(way.course) else None
        if way.edge == "moving" and _is_astray(way):
            left = 0.0
        if left is not None and (first := from_noise(basin, way, left)):
            way = first
            continue
        if way.action > ceiling or any(is_copy(minimum, way) for minimum in known):
            return None
        way = _reaimed(basin, way)
        fitted = windowed(basin, way, ROUGH_FAINT)
        # Each unit of time too many at the saddle multiplies the amplification.
        brief = halfway(fitted.course) < halfway(way.course) + 2 / way.rate
        steady = brief and fitted.course.level.duration < 1.1 * way.course.level.duration
        # Towards a degenerate saddle the forcing falls like a power, and the window would grow for ever.
        if turn and comes_to_rest(way.course) and (steady or (turn > 2 and way.edge != "saddle")):
            way = stationary(search, way, timed)
            crossing_of(search, way)  # raises if the path cannot be followed without its feedback
            return way
        way = fitted
    raise ComputationError("the path does not come to rest on the edge of the basin", "not-converged")
