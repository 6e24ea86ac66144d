"""The most likely path from a stable state to the edge of its basin, and the rate at which it is taken.

The noises that cross the edge fill a half-space with a curved boundary, whose nearest point is the instanton. Its
probability is the tail ε ρ/slope of any function F of the final state that grows across the edge. The instanton can
be shifted in time at no cost, and perhaps along m continuous symmetries. These zero modes tᵢ are fixed by pins gᵢ on
the state halfway, and the probability for each unit of time is

    rate = (2πε)^(−m/2) · (2π)^(m − 1) det(gᵢ·tⱼ) / slope · exp(joint log_prefactor of F and the pins − action/ε).

For a gradient drift this is the Eyring–Kramers formula. In general it is that of Bouchet and Reygner, in a form that
needs no inverse of χ, and in which no error grows as the path lingers at the saddle.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError
from .._dynamics.feedback import Pins
from .._dynamics.path import Expansion, Path
from .._instanton.holding import Course, converged, course_of, hold
from .._instanton.orbit import Orbit
from .._instanton.search import Iterate, Search
from .._instanton.second_variation import largest_eigenvalue
from .._prefactor.calculus import calculus_correction
from .._prefactor.common import Prefactor, Task
from .._prefactor.methods import METHODS
from .tracking import Way
from .window import halfway

# The relative change of the action, and the residual, at which a path is near enough to a minimum to be judged.
_NEAR = 1e-4
_MOST_PINS = 12
# That of a path which is only tested, and refined later.
ROUGH_RESIDUAL = 2e-5
# On a flat edge the action hardly depends on the path, which would take very long to settle. Its end costs as much.
FLAT_TOLERANCE = 3e-3
# Without feedback, a path must still be stationary to this residual, or its derivatives mean nothing.
_FOLLOWED = 0.05
# What their windows and pins leave between two versions of one path, relative to its action and its noise.
_SAME_ACTION = 0.03
_SAME_NOISE = 0.05


class Crossing(NamedTuple):
    """A stationary path, as it is without feedback. `tangents` are its zero modes at the node of the `pins`."""

    course: Course
    found: Iterate
    pins: Pins
    tangents: Array
    symmetries: Orbit


def _pinned(course: Course, scale: Array, turns: Array | None = None) -> tuple[Pins, Array]:
    """Pins halfway against a shift in time and against these turns, and the tangents of those motions."""
    mesh = course.level.mesh
    node = int(np.clip(mesh.nearest([max(halfway(course), -mesh.duration)])[0], 1, mesh.steps - 1))
    near = slice(node - 1, node + 2)
    tangents = np.gradient(course.states[near], mesh.times[near], axis=0)[1:2]
    if turns is not None:
        tangents = np.vstack([tangents, turns])
    return Pins(node, tangents / scale**2), tangents


def _goal(way: Way, timed: bool) -> tuple[Array, Pins | None]:
    """The observable has its value at the end. The course keeps its place in time, unless it is `timed` by a phase."""
    value = np.array([way.direction @ way.end])
    if timed:
        return value, None
    pins = _pinned(way.course, way.scale)[0]
    return np.r_[value, pins.rows @ way.course.states[pins.node]], pins


def improved(search: Search, way: Way, timed: bool, ceiling: float = math.inf) -> Way:
    """From far off to near a stationary path. The pin on its time is set anew as it changes.

    Gives up early on a path whose action stays above the `ceiling`.
    """
    before = math.inf
    near = FLAT_TOLERANCE if way.edge == "flat" else _NEAR
    for _ in range(_MOST_PINS):
        target, pins = _goal(way, timed)
        held = hold(search, way.towards_the_edge(), target, near, search.options.max_iterations // 2, pins)
        way = way._replace(course=course_of(held))
        if abs(held.action - before) < near * held.action or held.action > ceiling:
            break
        before = held.action
    return way


def crossing_of(search: Search, way: Way) -> Crossing:
    """Of a way whose course is stationary."""
    course = way.towards_the_edge()
    path = Path(search.discrete(course.level), course.noise)
    found = Iterate(path, path.value)
    if found.residual > _FOLLOWED:
        raise ComputationError("the path to the edge amplifies errors too much to be followed", "sensitive")
    symmetries = Orbit(path, _pinned(course, way.scale)[0].node)
    return Crossing(course, found, *_pinned(course, way.scale, symmetries.gauges), symmetries)


def alongside(crossing: Crossing, way: Way) -> Way:
    """A way on the steps of a known one, and halfway at the same time."""
    known = crossing.course
    return way._replace(course=way.course.on(known.level, halfway(known) - halfway(way.course)))


def is_copy(crossing: Crossing, way: Way) -> bool:
    """Whether a way is a known one, later or earlier or moved by a symmetry. Long steps must be of one length."""
    if abs(crossing.found.action / way.action - 1) > _SAME_ACTION:
        return False
    return crossing.symmetries.distance(alongside(crossing, way).course.noise.ravel()) < _SAME_NOISE


def stationary(search: Search, way: Way, timed: bool, residual: float = ROUGH_RESIDUAL) -> Way:
    """The stationary path near a way."""
    target, pins = _goal(way, timed)
    if way.edge == "flat":
        residual = max(residual, FLAT_TOLERANCE)
    return way._replace(course=course_of(converged(search, way.towards_the_edge(), target, residual, pins)))


def softest(search: Search, crossing: Crossing, turn: int) -> tuple[float, Array]:
    """The largest eigenvalue of the second variation beside the known zero modes, and its direction in the noise."""
    path = crossing.found.path
    pins = crossing.pins
    constraints = np.vstack([path.gradient, path.pull_back_from(pins.node, pins.rows)])
    expansion = Expansion(path, crossing.found.slope)
    return largest_eigenvalue(expansion, constraints, (search.options.seed, 2**28 + turn), search.monitor)


def rate_prefactor(search: Search, crossing: Crossing, method: str, tolerance: float, name: str) -> Prefactor:
    """Of one copy of the path."""
    expansion = Expansion(crossing.found.path, crossing.found.slope)
    turns = len(crossing.tangents) - 1
    gauges = np.zeros((0, expansion.discrete.size))
    task = Task(expansion, gauges, tolerance, monitor=search.monitor, name=name, pins=crossing.pins)
    result = METHODS[method].compute(task)
    result.log_prefactor += (
        calculus_correction(expansion, from_ito=True)
        + np.linalg.slogdet(crossing.pins.rows @ crossing.tangents.T)[1]
        + (turns - 1) * math.log(2 * math.pi)
        - math.log(abs(crossing.found.slope[0]))
    )
    result.method = method
    result.zero_modes = turns
    return result
