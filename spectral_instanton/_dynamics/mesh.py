"""The time steps from −T to 0."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._core.portable import Portable

MAX_STEPS = 10**7
# A step is at most about this much longer than its neighbour.
_GRADING = 0.6
# The steps that begin in this part of the duration are taken to suit a path that has not yet left its start.
_FIRST_PART = 1 / 8


@dataclass(frozen=True, eq=False)
class Mesh(Portable):
    """Step n takes `lengths[n]` from node n to node n + 1, by the exponential scheme or with an integrating factor."""

    duration: float
    lengths: Array
    exponential: bool = False

    @staticmethod
    def even(duration: float, steps: int, exponential: bool = False) -> "Mesh":
        return Mesh(duration, np.full(steps, duration / steps), exponential)

    @property
    def steps(self) -> int:
        return len(self.lengths)

    @functools.cached_property
    def kinds(self) -> tuple[Array, Array]:
        """The length of each run of equal steps, and for every step its run."""
        starts = np.concatenate([[True], self.lengths[1:] != self.lengths[:-1]])
        return self.lengths[starts], (np.cumsum(starts) - 1).astype(np.uint32)

    @functools.cached_property
    def times(self) -> Array:
        if len(self.kinds[0]) == 1:
            return np.linspace(-self.duration, 0, self.steps + 1)
        # Summed from the end, where the steps are shortest.
        return np.concatenate([[-self.duration], -np.cumsum(self.lengths[:0:-1])[::-1], [0.0]])

    @functools.cached_property
    def middles(self) -> Array:
        return self.times[1:] - self.lengths / 2

    @functools.cached_property
    def spans(self) -> Array:
        """The time that each node stands for in the trapezoidal rule."""
        return np.convolve(self.lengths, [0.5, 0.5])

    @functools.cached_property
    def halved(self) -> "Mesh":
        return Mesh(self.duration, np.repeat(self.lengths / 2, 2), self.exponential)

    def coarsened(self, factor: int) -> "Mesh":
        return Mesh(self.duration, np.add.reduceat(self.lengths, np.arange(0, self.steps, factor)), self.exponential)

    def limited(self, longest: float) -> "Mesh":
        """With every step that is longer than this cut into equal ones."""
        parts = np.ceil(self.lengths / longest * (1 - 1e-9)).astype(int)
        return Mesh(self.duration, np.repeat(self.lengths / parts, parts), self.exponential)

    def including(self, times: ArrayLike) -> "Mesh":
        """With a node at each of these times."""
        nearest = self.times[self.nearest(times)]
        given = np.ravel(times)
        missing = given[np.abs(nearest - given) > 1e-9 * self.lengths.min()]
        return Mesh(self.duration, np.diff(np.union1d(self.times, missing)), self.exponential) if len(missing) else self

    def lengthened(self, duration: float) -> "Mesh":
        """Started earlier, with the same first steps. The steps added after them are as long as the longest of those.

        Later steps may be longer than is stable where the path starts.
        """
        added = duration - self.duration
        if len(self.kinds[0]) == 1:
            count = math.ceil(added / self.lengths[0] * (1 - 1e-9))
            length = self.lengths[0] if duration == 2 * self.duration else added / count
            return Mesh(duration, np.concatenate([np.full(count, length), self.lengths]), self.exponential)
        first = self.lengths[self.times[:-1] < -(1 - _FIRST_PART) * self.duration]
        layer = first[np.cumsum(first) < added / 2]
        rest = added - layer.sum()
        count = math.ceil(rest / first.max())
        return Mesh(duration, np.concatenate([layer, np.full(count, rest / count), self.lengths]), self.exponential)

    def graded(self, longest: Array) -> "Mesh":
        """A mesh whose steps are about as long as allowed within each of ours, and change their length gradually."""
        middles = self.halved.halved.middles
        allowed = np.repeat(longest, 4)
        allowed = np.minimum.accumulate(allowed - _GRADING * middles) + _GRADING * middles
        allowed = np.minimum.accumulate((allowed + _GRADING * middles)[::-1])[::-1] - _GRADING * middles
        # Counted from the end, where times are most precise.
        counts = np.r_[0, np.cumsum((self.halved.halved.lengths / allowed)[::-1])]
        times = np.interp(np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1), counts, self.halved.halved.times[::-1])
        return Mesh(self.duration, np.diff(times[::-1]), self.exponential)

    def nearest(self, times: ArrayLike) -> list[int]:
        """The nodes nearest to these times."""
        given = np.ravel(finite_array("times", times))
        if ((given > 0) | (given < -self.duration * (1 + 1e-12))).any():
            raise InputError(f"times must lie between {-self.duration} and 0")
        return np.rint(np.interp(given, self.times, np.arange(self.steps + 1))).astype(int).tolist()

    def spread(self, count: int) -> Array:
        """At most `count` evenly spread nodes, the last among them."""
        return np.unique(np.rint(np.linspace(self.steps, 0, min(count, self.steps + 1))).astype(int))

    def resample(self, noise: Array, other: "Mesh", initial: int, shift: float = 0.0) -> Array:
        """A noise of shape (steps, rank) on another mesh, whose times are ours plus `shift`.

        The forcing ξ/√Δt is interpolated linearly between the middles of the steps. There is none beyond our ends.
        The last `initial` directions are those of the initial state, and stay in the first row.
        """
        if not shift and np.array_equal(self.lengths, other.lengths):
            return noise
        forcing = noise / np.sqrt(self.lengths)[:, None]
        middles = other.middles - shift
        if self.steps > 1:
            left = np.searchsorted(self.middles[1:-1], middles)
            weight = (middles - self.middles[left]) / (self.middles[left + 1] - self.middles[left])
            forcing = forcing[left] + weight[:, None] * (forcing[left + 1] - forcing[left])
        result = forcing * (np.sqrt(other.lengths) * (middles >= -self.duration) * (middles <= 0))[:, None]
        if initial:
            result[0, -initial:], result[1:, -initial:] = noise[0, -initial:], 0
        return result
