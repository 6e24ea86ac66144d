"""The stationary points that are known at one target, and whether another is one of them."""

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .distance import NEAR, SAME, Bounds
from .optimisers import settle
from .orbit import Orbit
from .search import Search, Waypoint

# Of the noise that would undo the drift. Below this, two noises differ by round-off.
_ROUND_OFF = 1e-9


class Known:
    """Points closer than `same` are one. That must be above what the tolerance of the search leaves."""

    def __init__(self, search: Search, same: float = SAME) -> None:
        self._search = search
        self._same = same
        self.orbits: list[Orbit] = []
        self._drifts = np.zeros(0)
        self._bounds = Bounds()

    def __len__(self) -> int:
        return len(self.orbits)

    def add(self, orbit: Orbit, drift: float = 0.0) -> None:
        """`drift` is the length of a noise that moves the observable as far as it moves on its own.

        Near the typical value the whole noise may be step error, so differences are measured against this too.
        """
        self.orbits.append(orbit)
        self._drifts = np.r_[self._drifts, drift]
        self._bounds.add(orbit.length, [] if len(orbit.gauges) else orbit.images)

    @property
    def lengths(self) -> Array:
        return self._bounds.lengths

    def _within_reach(self, point: Waypoint, reach: float) -> list[int]:
        """Those that a cheap bound does not put further away, the nearest first."""
        bounds = self._bounds.to(point.noise.reshape(point.level.steps, -1))
        within_the_drift = np.abs(self.lengths - norm(point.noise)) < reach * self._drifts
        close = np.flatnonzero((bounds <= reach) | within_the_drift)
        return close[np.argsort(bounds[close])].tolist()

    def has_near(self, point: Waypoint, reach: float) -> bool:
        """Whether any lies within this distance. The point need not be stationary."""
        orbits = (self.orbits[index] for index in self._within_reach(point, reach))
        return any(orbit.distance(point.on(orbit.discrete.level)) <= reach for orbit in orbits)

    def _is(self, point: Waypoint, orbit: Orbit, drift: float) -> bool:
        level = orbit.discrete.level
        noise = point.on(level)
        apart = orbit.distance(noise)
        is_near = apart < NEAR or norm(noise - orbit.path.noise) < NEAR * drift
        if apart > self._same and is_near and noise is not point.noise:
            try:
                noise = settle(self._search, point, level).noise
            except ComputationError:
                return False  # had it been that point, it would have been found there
            apart = orbit.distance(noise)
        return apart <= self._same or norm(noise - orbit.path.noise) < _ROUND_OFF * drift

    def includes(self, point: Waypoint) -> bool:
        """On another mesh or grid a known point looks a little different, so one that is near is solved for there."""
        return any(
            self._is(point, self.orbits[index], self._drifts[index]) for index in self._within_reach(point, NEAR)
        )
