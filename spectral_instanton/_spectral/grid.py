"""The periodic box and the Fourier modes that dealiasing keeps."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.errors import InputError

MAX_POINTS = {1: 2**20, 2: 8192, 3: 512}
# In lengths of the box. Beyond that, round-off would blur the coordinates of neighbouring points.
_FARTHEST_ORIGIN = 1e6


def _per_axis(name: str, value: Any, dimension: int) -> list[Any]:
    if not isinstance(value, list | tuple | np.ndarray):
        return [value] * dimension
    if np.ndim(value) != 1 or len(value) != dimension:
        raise InputError(f"{name} must be one number, or one for each of the {dimension} axes, not {value!r:.60}")
    return list(value)


def _lengths(length: Any, dimension: int) -> tuple[float, ...]:
    if np.shape(length) == (2,) and all(isinstance(end, numbers.Real) for end in length):
        lower, upper = length
        if lower <= 0 and lower < upper:
            raise InputError(
                f"length lists the sides of the box, not its ends: for the interval from {lower:g} to {upper:g}, "
                f"write length = {upper - lower:g} and origin = {lower:g}"
            )
    lengths = tuple(checks.positive("length", side) for side in _per_axis("length", length, dimension))
    if not 1e-30 < min(lengths) <= max(lengths) < 1e30:
        raise InputError(f"length must lie between 1e-30 and 1e30, not {length!r}")
    return lengths


def _as_given(values: tuple[Any, ...]) -> Any:
    """One number where the axes are alike."""
    return values if len(set(values)) > 1 else values[0]


class Grid(checks.Fixed):
    """The periodic box [origin, origin + length)^dimension.

    Fields are real and keep the mode numbers j with 3|j_i| < points on every axis.

    Args:
        points: The number of grid points, or a list with one for each axis. With "auto", each computation chooses them
            to the problem's tolerance; until then the longest axis has 16.
        dimension: The number of axes, from 1 to 3.
        length: The side of the box, or a list with one for each axis.
        origin: The lower end of the box, or a list with one for each axis.
    """

    def __init__(
        self,
        points: int | Sequence[int] | str,
        *,
        dimension: int = 1,
        length: float | Sequence[float] = 2 * math.pi,
        origin: float | Sequence[float] = 0.0,
    ) -> None:
        listed = [len(size) for size in (points, length, origin) if isinstance(size, list | tuple | np.ndarray)]
        self.dimension = checks.count("dimension", listed[0] if listed and dimension == 1 else dimension, 1, 3)
        self.lengths = _lengths(length, self.dimension)
        self.origins = tuple(checks.real("origin", end) for end in _per_axis("origin", origin, self.dimension))
        if any(abs(end) > _FARTHEST_ORIGIN * side for end, side in zip(self.origins, self.lengths, strict=True)):
            raise InputError(f"origin must lie within {_FARTHEST_ORIGIN:g} lengths of the box from 0, not {origin!r}")
        most = MAX_POINTS[self.dimension]
        if automatic := isinstance(points, str) and checks.count_or_auto("points", points, 4, most):
            points = in_proportion(self._automatic_proportions(), 16)
        self.shape = tuple(checks.count("points", n, 4, most) for n in _per_axis("points", points, self.dimension))
        self.points: Any = automatic or _as_given(self.shape)
        self.length: Any = _as_given(self.lengths)
        self.origin: Any = _as_given(self.origins)
        self._proportions = self._automatic_proportions() if automatic else self.shape

    def _automatic_proportions(self) -> tuple[float, ...]:
        return self.lengths

    def __repr__(self) -> str:
        origin = f", origin={self.origin!r}" if any(self.origins) else ""
        return f"Grid({self.points!r}, dimension={self.dimension}, length={self.length!r}{origin})"

    @property
    def axes(self) -> list[Array]:
        """The coordinates along each axis."""
        return self.axes_with(self.shape)

    def axes_with(self, shape: Sequence[int]) -> list[Array]:
        """The coordinates of another grid in the same box."""
        return Modes(tuple(shape), self.lengths, self.origins).axes()

    def resampled(self, values: Array, shape: Sequence[int]) -> Array:
        """Values along the last axes, from one grid in this box to another."""
        return resampled(values, shape)

    def multiplied(self, values: Array, multiplier: Callable[[Array], Array]) -> Array:
        """A function of wavevectors, given as (dimension, modes), applied to a field on any grid in this box."""
        waves = [2 * np.pi * np.fft.fftfreq(n, side / n) for n, side in zip(values.shape, self.lengths, strict=True)]
        factors = multiplier(np.reshape(np.meshgrid(*waves, indexing="ij"), (self.dimension, -1)))
        return np.fft.ifftn(factors.reshape(values.shape) * np.fft.fftn(values)).real

    def _delta_along(self, axis: int, place: float, points: int) -> Array:
        """On the modes that so many points have with both signs."""
        turns = (self.origins[axis] - place) / self.lengths[axis]
        return np.fft.irfft(np.exp(2j * np.pi * turns * np.arange((points + 1) // 2)), points, norm="forward")

    def delta(self, position: Sequence[float], shape: Sequence[int]) -> Array:
        """The field on a grid in this box whose mean with another is the value of that at a position."""
        return functools.reduce(np.multiply.outer, map(self._delta_along, range(self.dimension), position, shape))

    @property
    def periodic(self) -> list[int]:
        """The axes that are."""
        return list(range(self.dimension))

    @property
    def x(self) -> Array:
        """The coordinates along the first axis."""
        return self.axes[0]

    def _remade(self, points: Any) -> Self:
        return type(self)(points, dimension=self.dimension, length=self.lengths, origin=self.origins)

    def _shape_for(self, points: int) -> list[int]:
        return in_proportion(self._proportions, points)

    def replace(self, *, points: Any) -> Self:
        """The same box. One number is for the axis that has the most points, and the others follow in proportion."""
        if isinstance(points, numbers.Real):
            points = self._shape_for(checks.count("points", points))
        other = self._remade(points)
        uneven = len(set(other.shape)) > 1
        if uneven and list(other.shape) == self._shape_for(max(other.shape)):
            vars(other)["_proportions"] = self._proportions  # lest the rounding add up
        return other


def in_proportion(sizes: Sequence[float], points: int) -> list[int]:
    """`points` for the largest of these sizes, and even numbers to match for the others."""
    return [
        points if size == max(sizes) else min(points, max(8, 2 * math.ceil(points * size / max(sizes) / 2 - 1e-9)))
        for size in sizes
    ]


def resampled(values: Array, shape: Sequence[int]) -> Array:
    """Periodic values along the last axes on other points, by Fourier interpolation."""
    for axis, new in enumerate(shape, -len(shape)):
        if (old := values.shape[axis]) != new:
            spectrum = np.fft.rfft(values, axis=axis, norm="forward")
            values = np.fft.irfft(spectrum.take(range((min(old, new) + 1) // 2), axis), new, axis, "forward")
    return values


def next_points(least: float) -> int:
    """The first of 16, 24, 32, 48, 64, … that is at least this."""
    power = 2 ** math.ceil(math.log2(max(least, 16)))
    return 3 * power // 4 if 3 * power // 4 >= max(least, 16) else power


class Modes:
    """The kept modes of a box with its own points and length on each axis. Nothing large is made until it is used.

    Phases are counted from the `origins`, the lower ends of the box. Without any axis there is only the mean.

    A rank that holds only some has the `own` numbers on the second axis. If the mean is not among them, an empty
    place with the weight zero stands for it.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        lengths: tuple[float, ...],
        origins: tuple[float, ...],
        own: Callable[[Array], Array] | None = None,
    ) -> None:
        self.shape = shape
        self.lengths = lengths
        self.origins = origins
        self.dimension = len(shape)
        self.highest = (np.array(shape, int) - 1) // 3
        self._own = own
        self.whole_count = (math.prod(2 * int(highest) + 1 for highest in self.highest) + 1) // 2
        self.has_mean = own is None or bool(own(np.zeros(1, int))[0])

    @property
    def count(self) -> int:
        return self.whole_count if self._own is None else self.numbers.shape[1]

    def _axes(self) -> list[Array]:
        return [np.r_[0 : highest + 1, -highest:0] for highest in self.highest[:-1]] + [np.arange(self.highest[-1] + 1)]

    @functools.cached_property
    def numbers(self) -> Array:
        """One of each pair ±j, as (dimension, modes): the one whose last non-zero entry is positive.

        The mean mode comes first, and the last axis runs fastest, as it does in memory.
        """
        if not self.dimension:
            return np.zeros((0, 1), int)
        axes = self._axes()
        if self._own is not None:
            axes[1] = axes[1][self._own(axes[1])]
        numbers = np.array(np.meshgrid(*axes, indexing="ij")).reshape(self.dimension, -1)
        return np.ascontiguousarray(
            np.pad(numbers[:, self._order(numbers) >= 0], [(0, 0), (int(not self.has_mean), 0)])
        )

    def whole_places(self, numbers: Array) -> Array:
        """Where kept mode numbers lie among all modes."""
        axes = self._axes()
        plane = np.array(np.meshgrid(*axes[:-1], [0], indexing="ij")).reshape(self.dimension, -1)
        flat = np.ravel_multi_index(tuple(numbers), [len(axis) for axis in axes], mode="wrap")
        return flat - np.cumsum(self._order(plane) < 0)[flat // len(axes[-1])]

    def _order(self, numbers: Array) -> Array:
        """An integer that is odd in j and tells all kept modes apart."""
        return np.cumprod(np.r_[1, 2 * self.highest + 1])[:-1] @ numbers

    @functools.cached_property
    def _places(self) -> Array:
        return np.argsort(self._order(self.numbers))

    def locate(self, numbers: Array) -> tuple[Array, Array]:
        """Where these mode numbers are kept, and whether as the complex conjugate."""
        order = self._order(numbers)
        if self._own is None:
            return self._places[np.abs(order)], order < 0
        return self._places[np.searchsorted(self._order(self.numbers)[self._places], np.abs(order))], order < 0

    @property
    def wavevectors(self) -> Array:
        return self.numbers * (2 * math.pi / np.array(self.lengths))[:, None]

    @functools.cached_property
    def weights(self) -> Array:
        """Factors on the Fourier coefficients that make their Euclidean norm the field's r.m.s."""
        return np.r_[float(self.has_mean), np.full(self.count - 1, math.sqrt(2))]

    def axes(self, shape: tuple[int, ...] | None = None) -> list[Array]:
        """The coordinates along each axis, of the grid or of another one in the same box."""
        sizes = zip(shape or self.shape, self.lengths, self.origins, strict=True)
        return [origin + np.arange(n) * (length / n) for n, length, origin in sizes]
