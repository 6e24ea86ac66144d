"""The search through unstable regions: descents under feedback, each about the path that the one before left."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, interpolated
from .._dynamics.discretisation import Discretisation
from .._dynamics.feedback import Feedback, HeldPath, Pins, active_time
from .._dynamics.level import Level
from .history import NoiseHistory
from .lbfgs import descend
from .search import Goal, Iterate, Search

_FIRST_ITERATIONS = 15
_MOST_ITERATIONS = 120
# The action is off by about the residual, even along a flat direction.
_ENOUGH = 5e-5


class Course(NamedTuple):
    """A noise of shape (steps, rank) with the states at the nodes, which it need drive only roughly."""

    level: Level
    noise: Array
    states: Array

    def penalty(self) -> float:
        """The action for each unit of the time in which the noise acts."""
        return float(np.vdot(self.noise, self.noise)) / active_time(self.level.mesh.lengths, self.noise)

    def at(self, times: Array) -> Array:
        """The states. Beyond its ends the course stands still."""
        return interpolated(self.level.mesh.times, self.states, times)

    def on(self, level: Level, shift: float = 0.0) -> "Course":
        """On another mesh or grid, later by `shift`."""
        old = self.level
        new = level.mesh
        noise = self.noise
        if shift or not np.array_equal(old.mesh.lengths, new.lengths):
            noise = old.mesh.resample(noise, new, old.model.start.rank, shift)
        history = NoiseHistory(noise, old.model.labels, new).for_level(level)
        assert history is not None
        return Course(level, history, level.model.space.adopted(self.at(new.times - shift), old.model.space))


def driven_by(discrete: Discretisation, noise: Array) -> Course:
    return Course(discrete.level, discrete.by_step(noise), discrete.states(noise, range(discrete.steps + 1)))


def course_of(iterate: Iterate) -> Course:
    path = iterate.path
    discrete = iterate.path.discrete
    if isinstance(path, HeldPath):
        return Course(iterate.level, discrete.by_step(path.noise), path.states)
    return driven_by(discrete, path.noise)


def hold(
    search: Search,
    course: Course,
    target: Array,
    tolerance: float,
    budget: int,
    pins: Pins | None = None,
    penalty: float | None = None,
) -> Iterate:
    """The best point after about `budget` iterations, unless the tolerance is met before, from a first `penalty`."""
    level = course.level
    iterations = _FIRST_ITERATIONS
    main = search.on_main_branch
    search.on_main_branch = False  # the variables mean nothing without their feedback
    last = None
    closest = None
    share = 1.0
    least = 1e-6
    try:
        while True:
            feedback = Feedback(search.discrete(level), course.states, course.noise, penalty or course.penalty(), pins)
            goal = Goal(level, target, course.noise.ravel(), tolerance, stride=0.3, feedback=feedback)
            at, stalled = descend(search, goal, min(iterations, budget))
            if last is not None and share < 1 and at.error > last.error:
                at = last
                least = min(30 * share, 1.0)
            last = at
            budget = budget - iterations
            closest = at if closest is None or at.error < closest.error or at.error > 1e-2 else closest
            if at.error <= tolerance or budget <= 0 or (stalled and iterations == _MOST_ITERATIONS):
                return closest if closest.action < at.action * (1 + closest.error) else at
            # Near the end, a low penalty spares the slow stable directions a feedback that would only stiffen them.
            course = course_of(at)
            share = max(share / 30, least) if at.error < 1e-2 else 1.0
            penalty = share * course.penalty()
            iterations = min(2 * iterations, _MOST_ITERATIONS)
    finally:
        search.on_main_branch = main


def converged(search: Search, course: Course, target: Array, tolerance: float, pins: Pins | None = None) -> Iterate:
    found = hold(search, course, target, max(tolerance, 1e-8), 2 * search.options.max_iterations, pins)
    if max(_ENOUGH, tolerance) < found.error < 1e-2:
        found = hold(search, course_of(found), target, _ENOUGH / 5, 6 * search.options.max_iterations, pins)
    if found.error > max(_ENOUGH, tolerance):
        raise search.not_converged(found)
    return found
