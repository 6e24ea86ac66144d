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

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._dynamics.feedback import Pins
from .._dynamics.mesh import Mesh
from .._dynamics.path import Expansion, Path
from .._instanton.holding import Course, converged, course_of, hold
from .._instanton.orbit import Orbit, transformed
from .._instanton.search import Iterate, Search
from .._instanton.second_variation import largest_eigenvalue
from .._physics.space import Transformation
from .._prefactor.calculus import calculus_correction
from .._prefactor.common import Prefactor, Task
from .._prefactor.methods import METHODS
from .flow import aimed

# Of the forcing, relative to its peak: where its exponential rise and decay are taken to hold.
_FAINT = 1e-2


def halfway(course: Course) -> float:
    """The time by which half of the action is spent."""
    spent = np.r_[0, np.cumsum((course.noise**2).sum(axis=1))]
    return float(np.interp(spent[-1] / 2, spent, course.level.mesh.times))


def strengths_of(course: Course) -> Array:
    """Of the forcing in each step, relative to its peak."""
    strengths = np.linalg.norm(course.noise, axis=1) / np.sqrt(course.level.mesh.lengths)
    return strengths / strengths.max()


def windowed(course: Course, step: float, decay: float, rate: float, share: float) -> Course:
    """On even steps, from where the forcing has risen to this `share` of its peak until it has fallen as far.

    It rises at least at the `decay` rate of the stable state, and falls at the saddle's `rate`.
    """
    level, mesh, active = course.level, course.level.mesh, np.flatnonzero(strengths_of(course) > _FAINT)
    first = mesh.times[active[0]] - math.log(_FAINT / share) / decay
    # A flat saddle feels the nonlinearity from nearer by.
    last = mesh.times[active[-1] + 1] + math.log(_FAINT / share * min(max(decay / rate, 1), 30)) / rate
    steps = math.ceil((last - first) / step)
    return course.on(aimed(level, Mesh.even(steps * step, steps, True), level.model.initial), -last)


class Symmetries(Orbit):
    """Those of the equation, its forcing and the start. They may take the saddle to another."""

    def __init__(self, path: Path, node: int, scale: Array) -> None:
        # Aliasing breaks translations a little, but not the mirrors, which are tested later.
        self._units, self._tolerance = scale, 1e-3
        super().__init__(path, node)
        self._tolerance = 1e-6

    def _is_symmetry(self, transformation: Transformation) -> bool:
        discrete, noise = self.discrete, self.path.noise
        moved = transformed(discrete, noise, transformation)
        if abs(norm(moved) / norm(noise) - 1) > 1e-6:
            return False
        own, other = (discrete.states(one, [0, self.node]) for one in (noise, moved))
        return norm((transformation(own) - other) / self._units) < self._tolerance


class Crossing(NamedTuple):
    """A stationary path, as it is without feedback. `tangents` are its zero modes at the node of the `pins`."""

    course: Course
    found: Iterate
    pins: Pins
    tangents: Array
    symmetries: Symmetries


def _pinned(course: Course, node: int, scale: Array, turns: Array) -> tuple[Pins, Array]:
    near = slice(node - 1, node + 2)
    tangents = np.vstack([np.gradient(course.states[near], course.level.mesh.times[near], axis=0)[1], turns])
    return Pins(node, tangents / scale**2), tangents


def _goal(search: Search, course: Course, end: Array, scale: Array) -> tuple[Array, Pins]:
    """The observable has its value at `end`, and the course keeps its place in time."""
    discrete, mesh = search.discrete(course.level), course.level.mesh
    node = min(max(mesh.nearest([max(halfway(course), -mesh.duration)])[0], 1), mesh.steps - 1)
    pins = _pinned(course, node, scale, np.zeros((0, discrete.size)))[0]
    return np.r_[discrete.observable.values(end[None])[0], pins.rows @ course.states[node]], pins


def improved(search: Search, course: Course, end: Array, scale: Array) -> Course:
    """From far off to near a stationary path. The pin on its time is set anew as it changes."""
    before = math.inf
    for _ in range(12):
        target, pins = _goal(search, course, end, scale)
        held = hold(search, course, target, 1e-4, search.options.max_iterations // 2, pins)
        course, change, before = course_of(held), abs(held.action - before), held.action
        if change < 1e-4 * held.action:
            break
    return course


def settled(search: Search, course: Course, end: Array, scale: Array) -> Crossing:
    """The stationary path near a course."""
    discrete, (target, pins) = search.discrete(course.level), _goal(search, course, end, scale)
    node, held = pins.node, converged(search, course, target, 1e-8, pins)
    course, path = course_of(held), Path(discrete, held.noise)
    found = Iterate(path, path.value)
    if found.residual > 0.05:
        raise ComputationError("the path to the saddle amplifies errors too much to be followed", "sensitive")
    symmetries = Symmetries(path, node, scale)
    return Crossing(course, found, *_pinned(course, node, scale, symmetries.gauges), symmetries)


def lingers(course: Course) -> bool:
    """A path that is forced to its end has met the observable's value away from the edge."""
    return bool(strengths_of(course)[-3:].max() < 5 * _FAINT)


def softest(search: Search, crossing: Crossing, turn: int) -> tuple[float, Array]:
    """The largest eigenvalue of the second variation beside the known zero modes, and its direction in the noise."""
    path, pins = crossing.found.path, crossing.pins
    constraints = np.vstack([path.gradient, path.pull_back_from(pins.node, pins.rows)])
    expansion = Expansion(path, crossing.found.slope)
    return largest_eigenvalue(expansion, constraints, (search.options.seed, 2**28 + turn), search.monitor)


def rate_prefactor(search: Search, crossing: Crossing, method: str, tolerance: float, name: str) -> Prefactor:
    """Of one copy of the path."""
    expansion, turns = Expansion(crossing.found.path, crossing.found.slope), len(crossing.tangents) - 1
    gauges = np.zeros((0, expansion.discrete.size))
    task = Task(expansion, gauges, tolerance, monitor=search.monitor, name=name, pins=crossing.pins)
    result = METHODS[method].compute(task)
    result.log_prefactor += (
        calculus_correction(expansion, from_ito=True)
        + np.linalg.slogdet(crossing.pins.rows @ crossing.tangents.T)[1]
        + (turns - 1) * math.log(2 * math.pi)
        - math.log(abs(crossing.found.slope[0]))
    )
    result.method, result.zero_modes = method, turns
    return result
