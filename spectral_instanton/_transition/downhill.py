"""The free motion from the end of a way, down the other side of the edge; and both parts together as a route."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.codec import storable
from .attractor import Attractor, Unsettled
from .basin import UNDECIDED, Basin, Fate
from .score import BEYOND, Route
from .stepping import strides
from .tracking import Way
from .window import spent_along

# How far the end is nudged across the edge, in turn, until its two sides part.
_NUDGES = {"saddle": (1e-3, 0.03), "moving": (0.01, 0.05, 0.2), "flat": (0.03, 0.2)}
_MOST_STRIDES = 300
# A path that goes to no attractor is shown until it is this far from the edge, and has left for good at a third of
# that.
_FAR = 3.0
# A path has arrived when this share of the distance from the edge to its destination is left.
_LEFT = 0.3
# The nodes of a route lie this far apart, unless they would be more than so many, in 0 to 3 dimensions.
_SPACING = 0.025
_MOST_NODES = (400, 100, 30, 16)


@storable
class Downhill(NamedTuple):
    """The `states` at the `times` after the end of a way, and a state of the attractor that they lead to, if any."""

    times: Array
    states: Array
    landing: Array | None


def _node_at_the_end(basin: Basin, way: Way) -> int:
    return round(way.course.level.clock / basin.motion.step)


def _outside(basin: Basin, way: Way) -> Array | None:
    """A state next to the end that leaves the basin, if one on the other side returns."""
    across = way.direction * way.scale**2
    across /= norm(across / way.scale)
    for nudge in _NUDGES[way.edge]:
        sides = way.end + nudge * np.array([across, -across])
        fates = basin.fates(sides, _node_at_the_end(basin, way))
        if UNDECIDED not in fates and fates.count(basin.home) == 1:
            return sides[1 - fates.index(basin.home)]
    return None


def _followed(basin: Basin, way: Way, state: Array, fate: Fate) -> tuple[Array, Array]:
    motion = basin.motion
    node = _node_at_the_end(basin, way)
    parts = [motion.trajectory(state, -node % motion.period_steps, node)]
    times = [motion.step * np.arange(len(parts[0]))]
    for _, stride in zip(range(_MOST_STRIDES), strides(motion, parts[0][-1]), strict=False):
        parts.append(stride.states[1:])
        times.append(times[0][-1] + stride.time + stride.motion.step * np.arange(2 - len(stride.states), 1))
        if isinstance(fate, Unsettled):
            if norm((stride.states[-1] - way.end) / way.scale) > _FAR:
                break
        elif stride.phase_zero and fate.distances(stride.states[-1:])[0] < fate.radius / (1 if fate.moves else 10):
            break
    states = np.vstack(parts)
    near = np.linalg.norm((states - way.end) / way.scale, axis=1) < (_FAR if isinstance(fate, Unsettled) else np.inf)
    count = max(len(near) if near.all() else int(near.argmin()), 2)
    return np.concatenate(times)[:count], states[:count]


def downhill(basin: Basin, way: Way) -> Downhill | None:
    """None if the end is not on the edge of this basin, or if both of its sides return."""
    state = _outside(basin, way)
    if state is None:
        if way.edge != "flat" or way.landing is None:
            return None
        # Too slow to follow, but the pulse has shown where it leads.
        return Downhill(np.array([0, 1 / way.rate]), np.array([way.end, way.landing]), way.landing)
    fate = basin.destination(state, _node_at_the_end(basin, way))
    if fate is basin.home:
        # So near to the edge, steps that adapt may put it elsewhere.
        fate = basin.fate(state, _node_at_the_end(basin, way))
    if isinstance(fate, Unsettled) and fate.saddle is not None:
        # A symmetry has kept the path on the way to another saddle. Any noise breaks it.
        state = state + 1e-4 * way.scale * basin.motion.model.generic_rows(1)[0]
        fate = basin.destination(state, _node_at_the_end(basin, way))
    return Downhill(*_followed(basin, way, state, fate), fate.state if isinstance(fate, Attractor) else None)


def _thinned(basin: Basin, times: Array, states: Array, scale: Array, most: int) -> Array:
    """The nodes that lie evenly along a path. A periodic forcing counts as a motion of its own."""
    moves = np.linalg.norm(np.diff(basin.home.invariance.invariants(states / scale), axis=0), axis=1)
    if basin.motion.period:
        moves = np.hypot(moves, np.diff(times) / basin.motion.period)
    way = np.r_[0, np.cumsum(moves)]
    count = int(np.clip(way[-1] / _SPACING, min(most, 24), most))
    return np.unique(np.searchsorted(way, np.linspace(0, way[-1], count) * (1 - 1e-9)))


def route_of(basin: Basin, way: Way, momenta: Array, down: Downhill) -> Route:
    """Its source and destination are left to the network."""
    course = way.course
    scale = way.scale
    most = _MOST_NODES[basin.motion.space.dimension]
    times = course.level.mesh.times + course.level.clock
    spent = spent_along(course)
    # Of the long rest on a moving state, one lap is enough.
    begin = times[np.searchsorted(spent, 1e-4 * spent[-1])] - basin.home.lap
    first = int(np.searchsorted(times, begin)) if basin.home.moves else 0
    up = first + _thinned(basin, times[first:], course.states[first:], scale, most)
    falling = _thinned(basin, down.times, down.states, scale, most // 4 if way.edge == "moving" else most // 8 + 8)
    places = basin.home.invariance.invariants(down.states[falling] / scale)
    fate = None if down.landing is None else basin.fate(down.landing)
    if isinstance(fate, Attractor) and basin.motion.period is None:
        distances = fate.distances(down.states[falling])
        progress = (1 - distances / distances[0]) / (1 - _LEFT)
    else:
        distances = np.linalg.norm(places - places[0], axis=1)
        progress = distances / min(_FAR / 3, (1 - _LEFT) * distances.max() + 1e-300)
    progress = np.maximum.accumulate(progress)
    progress[-1] = 1
    return Route(
        source=0,
        destination=0,
        times=np.r_[times[up], times[-1] + down.times[falling]],
        states=np.vstack([course.states[up], down.states[falling]]),
        momenta=np.vstack([momenta[up], 0 * down.states[falling]]),
        spent=np.r_[spent[up], np.where(progress < 1, spent[-1] * (1 + progress / 2), BEYOND)],
    )
