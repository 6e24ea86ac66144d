"""A search that counts its work in seconds. They are estimated from sizes, so that no result depends on a clock."""

import math

from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .orbit import Orbit
from .search import Search, SearchOptions

# In microseconds, as measured on one core: what Python adds to each gradient in a descent, and to each new mesh.
_CALL = 500.0
_NEW_MESH = 2500.0
# And to transform a signature and compare it with others.
_TRANSFORMATION = 150.0
# A gradient, and the weights and error estimates of a new mesh, take as long as so many paths.
_PATHS_IN_A_GRADIENT = 2.3
_PATHS_IN_A_NEW_MESH = 8.0
# Microseconds that an optimiser spends on each number of the noise.
_ALGEBRA = 0.03


class OutOfTime(Exception):
    """Not a ComputationError, which would only end one descent."""


def seconds_for(level: Level, paths: float = 0.0, gradients: float = 0.0) -> float:
    path = level.planner.sample_time
    gradient = _PATHS_IN_A_GRADIENT * path + _ALGEBRA * level.steps * level.rank + _CALL
    return 1e-6 * (paths * path + gradients * gradient)


class MeteredSearch(Search):
    """Each request for a discretisation counts as a gradient. Other work is for callers to `spend`."""

    def __init__(self, level: Level, options: SearchOptions) -> None:
        super().__init__(level, options)
        self.spent = 0.0
        self.limit = math.inf

    def spend(self, seconds: float) -> None:
        """Refuses work that would pass the limit."""
        if self.spent + seconds > self.limit:
            raise OutOfTime
        self.spent += seconds

    def spend_on_images(self, orbit: Orbit) -> None:
        """Each image takes about a gradient to try, and each transformation a little to rule out."""
        ruled_out = 1e-6 * _TRANSFORMATION * len(orbit.candidates.everything)
        self.spend(ruled_out + seconds_for(orbit.discrete.level, gradients=len(orbit.images)))

    def discrete(self, level: Level) -> Discretisation:
        if (level.mesh, level.model) not in self._recent:
            self.spend(1e-6 * _NEW_MESH + seconds_for(level, paths=_PATHS_IN_A_NEW_MESH))
        self.spend(seconds_for(level, gradients=1))
        return super().discrete(level)
