"""What the search does where it stalls because the path amplifies: near a saddle of the drift, or in chaos."""

import contextlib

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._core.findings import failure, not_checked, passed
from .._dynamics.feedback import Feedback, field_sizes
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .adaptation import with_steps
from .continuation import random_start
from .holding import Course, converged, course_of, driven_by, hold
from .instanton import Instanton
from .search import Iterate, Search, Waypoint

_SENSITIVE = failure(
    "amplification",
    "sensitive",
    "the path amplifies errors too much for its second variation to be found, so there is an action and a path but no "
    "test of the minimum and no prefactor. If it crosses a barrier, `transition` gives the rate; else shorten "
    "time.duration",
)


def _even(start: Waypoint) -> Level:
    """With automatic steps, even ones like those in which the noise acts. The path may move to any other time."""
    level = start.level
    mesh = start.level.mesh
    if not level.accuracy.auto_steps:
        return level
    power = (start.noise.reshape(mesh.steps, -1) ** 2).sum(axis=1)
    steps = max(64, round(mesh.duration * power.sum() / (power @ mesh.lengths)))
    return with_steps(level, Mesh.even(mesh.duration, steps, exponential=True))


def _stretched(search: Search, course: Course) -> Course:
    """The same way, taken over the whole time. A descent would take long to move a crossing that far."""
    mesh = course.level.mesh
    discrete = search.discrete(course.level)
    free = discrete.states(np.zeros(discrete.noise_size), range(mesh.steps + 1))
    away = np.linalg.norm((course.states - free) / field_sizes(discrete, course.states, 0), axis=1)
    factor = -mesh.times[np.argmax(away > 0.02 * away.max()) - 1] / mesh.duration
    rows = np.minimum(np.searchsorted(mesh.times[1:], factor * mesh.middles), mesh.steps - 1)
    return Course(course.level, 0.3 * course.noise[rows], course.at(factor * mesh.times))


def _growth(search: Search, course: Course) -> float:
    return Feedback(search.discrete(course.level), course.states, course.noise, course.penalty()).growth


def _descent(search: Search, course: Course, target: Array) -> Iterate | None:
    discrete = search.discrete(course.level)
    budget = search.options.max_iterations
    # A start that has a symmetry would keep it.
    kick = 0.01 * norm(course.noise) * random_start(discrete, (search.options.seed, 2**29))
    start = course._replace(noise=course.noise + discrete.by_step(kick))
    best = hold(search, start, target, 1e-3, budget)
    if best.constraint_residual > 0.1 and _growth(search, course) > 1:
        # A target far beyond the barrier is approached in stages.
        reached = discrete.observable.values(course.states[-1:])[0]
        for share in (0.15, 0.3, 0.5, 0.65, 0.8, 1.0):
            start = course_of(best := hold(search, start, reached + share * (target - reached), 1e-3, budget // 4))
    if _growth(search, course := course_of(best)) < 3:
        return None
    if best.constraint_residual > 0.1:
        raise search.not_converged(best)
    with contextlib.suppress(ComputationError):
        other = hold(search, _stretched(search, course), target, 1e-3, budget, penalty=10 * course.penalty())
        best = other if other.error < max(best.error, 1e-2) and other.action < best.action else best
    return converged(search, course_of(best), target, search.tolerance)


def descent_under_feedback(search: Search, start: Waypoint, target: Array) -> Iterate | None:
    """A stationary point from a start that is short of the target. None if there is none, or nothing amplifies."""
    if not start.noise.any() or not start.level.model.noise.rank or start.level.planner.slabs > 1:
        return None
    with contextlib.suppress(ComputationError):
        course = driven_by(search.discrete(start.level), start.noise)
        level = _even(start)
        for _ in range(3 if level.accuracy.auto_steps and np.isfinite(course.states).all() else 1):
            with contextlib.suppress(ComputationError):
                return _descent(search, course.on(level), target)
            level = level.with_half_steps()
    return None


def held_fields(found: Iterate) -> dict[str, Array]:
    """What an Instanton keeps of a path under feedback."""
    course = course_of(found)
    momenta = found.path.momenta(found.slope, range(len(course.states)))
    return {"noise": course.noise, "track": np.array([course.states, momenta])}


def sensitive(found: Iterate) -> Instanton:
    own = held_fields(found)
    numbers = found.action, found.slope, own["noise"], found.residual, found.constraint_residual
    findings = passed("convergence", found.error), _SENSITIVE, not_checked("minimum")
    return Instanton(found.level, found.target, *numbers, findings, track=own["track"])
