"""The optimisers by name, and the way from a good guess to a stationary point."""

from .._core.arrays import norm
from .._core.errors import ComputationError
from .._dynamics.level import Level
from .chernykh_stepanov import chernykh_stepanov
from .holding import converged, driven_by
from .lbfgs import lbfgs
from .search import Goal, Iterate, Search, Waypoint

OPTIMISERS = {"chernykh-stepanov": chernykh_stepanov, "lbfgs": lbfgs}
# A corrector that moves further than this, relative to |ξ|, may be changing branch.
TRUST = 0.35


def settle(search: Search, guess: Waypoint, level: Level | None = None, tolerance: float | None = None) -> Iterate:
    """The stationary point near a guess, by the chosen optimiser, or by descent if that strays."""
    level, tolerance = level or guess.level, tolerance or search.tolerance
    noise = guess.on(level)
    if search.amplifies and noise is not guess.noise:
        # On another mesh the same noise would miss by far.
        course = driven_by(search.discrete(guess.level), guess.noise).on(level)
        noise = converged(search, course, guess.target, tolerance).noise
    try:
        return OPTIMISERS[search.options.method](
            search, Goal(level, guess.target, noise, tolerance, TRUST * norm(noise))
        )
    except ComputationError:
        return lbfgs(search, Goal(level, guess.target, noise, tolerance))
