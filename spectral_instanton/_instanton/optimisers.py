"""The optimisers by name, and the way from a good guess to a stationary point."""

import dataclasses

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._dynamics.level import Level
from .._dynamics.octant import on_an_octant
from .chernykh_stepanov import chernykh_stepanov
from .holding import converged, driven_by
from .lbfgs import lbfgs
from .search import Goal, Iterate, Search, Waypoint

OPTIMISERS = {"chernykh-stepanov": chernykh_stepanov, "lbfgs": lbfgs}
# A corrector that moves further than this, relative to |ξ|, may be changing branch.
TRUST = 0.35
# The residual that a point may have once the feedback under which it converged is taken away.
_WITHOUT_FEEDBACK = 2e-3


def optimise(search: Search, goal: Goal) -> Iterate:
    """By the chosen optimiser: first on an octant of the box if the start has that symmetry, and then on the whole."""
    optimiser = OPTIMISERS[search.options.method]
    if octant := on_an_octant(search.discrete(goal.level), goal.start):
        found = optimiser(search, dataclasses.replace(goal, shortcut=octant))
        goal = dataclasses.replace(goal, start=found.noise)
    return optimiser(search, goal)


def _optimised(search: Search, level: Level, target: Array, noise: Array, tolerance: float) -> Iterate:
    try:
        return optimise(search, Goal(level, target, noise, tolerance, TRUST * norm(noise)))
    except ComputationError:
        return lbfgs(search, Goal(level, target, noise, tolerance))


def settle(search: Search, guess: Waypoint, level: Level | None = None, tolerance: float | None = None) -> Iterate:
    """The stationary point near a guess, by the chosen optimiser, or by descent if that strays."""
    level = level or guess.level
    tolerance = tolerance or search.tolerance
    noise = guess.on(level)
    if not search.amplifies:
        return _optimised(search, level, guess.target, noise, tolerance)
    if noise is not guess.noise:
        # On another mesh the same noise would miss by far.
        course = driven_by(search.discrete(guess.level), guess.noise).on(level)
        noise = converged(search, course, guess.target, tolerance).noise
    try:
        return _optimised(search, level, guess.target, noise, tolerance)
    except ComputationError:
        # Along a very soft mode the optimisers stray, where the descent under feedback had come near enough.
        held = search.evaluate(Goal(level, guess.target, noise, tolerance), noise)
        if held.error > _WITHOUT_FEEDBACK:
            raise
        return held
