"""The optimisers by name, and the way from a good guess to a stationary point."""

import dataclasses

from .._core.arrays import norm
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


def optimise(search: Search, goal: Goal) -> Iterate:
    """By the chosen optimiser: first on an octant of the box if the start has that symmetry, and then on the whole."""
    optimiser = OPTIMISERS[search.options.method]
    if octant := on_an_octant(search.discrete(goal.level), goal.start):
        found = optimiser(search, dataclasses.replace(goal, shortcut=octant))
        goal = dataclasses.replace(goal, start=found.noise)
    return optimiser(search, goal)


def settle(search: Search, guess: Waypoint, level: Level | None = None, tolerance: float | None = None) -> Iterate:
    """The stationary point near a guess, by the chosen optimiser, or by descent if that strays."""
    level = level or guess.level
    tolerance = tolerance or search.tolerance
    noise = guess.on(level)
    if search.amplifies and noise is not guess.noise:
        # On another mesh the same noise would miss by far.
        course = driven_by(search.discrete(guess.level), guess.noise).on(level)
        noise = converged(search, course, guess.target, tolerance).noise
    try:
        return optimise(search, Goal(level, guess.target, noise, tolerance, TRUST * norm(noise)))
    except ComputationError:
        return lbfgs(search, Goal(level, guess.target, noise, tolerance))
