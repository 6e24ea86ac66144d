"""The stretch of time in which a path is computed. The true path takes for ever to leave and to arrive."""

import math

import numpy as np

from .._core.arrays import Array
from .._instanton.holding import Course
from .basin import Basin
from .invariance import Aligner
from .motion import even
from .tracking import Way

# Of the forcing, relative to its peak: where its exponential rise and decay are taken to hold.
_FAINT = 1e-2
# A flat saddle feels the nonlinearity from nearer by, so the path must come nearer to it, by at most this factor.
_NEARER = 30


def spent_along(course: Course) -> Array:
    """The action up to each node."""
    return np.r_[0, np.cumsum((course.noise**2).sum(axis=1))] / 2


def halfway(course: Course) -> float:
    """The time by which half of the action is spent."""
    spent = spent_along(course)
    return float(np.interp(spent[-1] / 2, spent, course.level.mesh.times))


def strengths_of(course: Course) -> Array:
    """Of the forcing in each step, relative to its peak."""
    strengths = np.linalg.norm(course.noise, axis=1) / np.sqrt(course.level.mesh.lengths)
    return strengths / strengths.max()


def comes_to_rest(course: Course) -> bool:
    """A path that is forced to its end has met the observable's value away from the edge."""
    return bool(strengths_of(course)[-3:].max() < 5 * _FAINT)


def _with_lead_in(basin: Basin, way: Way, time: float) -> Way:
    """From a moving state, earlier by this time or by up to a lap more, so that the phase stays the same."""
    motion = basin.motion
    home = basin.home
    course = way.course
    least = motion.steps_in(time)
    free = motion.trajectory(way.start, least + motion.steps_in(home.lap))
    places = home.invariance.invariants(free / home.scale)
    nodes = np.arange(motion.whole_periods(least), len(free), motion.period_steps)
    steps = int(nodes[np.linalg.norm(places[nodes] - places[0], axis=1).argmin()])
    # A wave has travelled meanwhile, and so must start further back.
    back = Aligner(home.invariance, way.start / home.scale).towards(free[steps] / home.scale)
    states = np.vstack([back(free[:steps]), course.states])
    noise = np.pad(course.noise, [(steps, 0), (0, 0)])
    level = motion.level_of(len(noise)).with_widths(course.level.model.widths)
    return way._replace(course=Course(level, noise, states), start=states[0])


def windowed(basin: Basin, way: Way, faint: float) -> Way:
    """On even steps, from where the forcing has risen to the share `faint` of its peak until it has fallen as far.

    It rises at least at the rate of decay at home, and falls at that of the edge. A moving edge was cut when it was
    found. A moving home is never cut, and needs less time: the action, which is all it has, errs by the square.
    """
    home = basin.home
    mesh = way.course.level.mesh
    active = np.flatnonzero(strengths_of(way.course) > _FAINT)
    first = mesh.times[active[0]] - math.log(_FAINT / faint) / home.decay
    last = mesh.times[active[-1] + 1] + math.log(_FAINT / faint * np.clip(home.decay / way.rate, 1, _NEARER)) / way.rate
    if way.edge == "moving":
        last = 0.0
    if not home.moves:
        level = way.course.level.with_mesh(even(way.step, math.ceil((last - first) / way.step)))
        return way._replace(course=way.course.on(level, -last))
    steps = round((last + mesh.duration) / way.step)
    level = basin.motion.level_of(steps).with_widths(way.course.level.model.widths)
    way = way._replace(course=way.course.on(level, mesh.duration - level.duration))
    missing = math.log(max(strengths_of(way.course)[0], 1e-300) / (math.sqrt(faint) / 3)) / home.decay
    return _with_lead_in(basin, way, missing) if missing > 0 else way
