"""A box with walls at both ends of one axis, and the points at which its products are formed."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from . import legendre
from .grid import Grid, Modes, resampled

# The fewest leave two functions that meet four conditions. Beyond the most, dense matrices are too slow to be of use.
LEAST_POLYNOMIALS = 6
MOST_POLYNOMIALS = 512
# The highest derivative across the walls. Operators have a place for each order, and a last one for the mean.
HIGHEST_ORDER = 6
MEAN_PLACE = HIGHEST_ORDER + 1
# Relative to the gap, what lies this close to a wall lies on it. So a wall at 2π may be written as 6.28319.
WALL_TOLERANCE = 1e-6
# Zero, and then more Chebyshev points than a polynomial of the highest order needs, so that no other function fits.
_SAMPLES = np.r_[0.0, 2 * np.cos(np.pi * (np.arange(12) + 0.5) / 12)]
_FIT_TOLERANCE = 1e-12


class BoundedGrid(Grid):
    """The axis `normal` ends in walls. Its points count Legendre polynomials, and lie at the Gauss–Lobatto nodes."""

    def __init__(self, normal: int, points: Any, **box: Any) -> None:
        self.normal = normal
        super().__init__(points, **box)
        self.polynomials = self.shape[normal]
        self.half_width = self.lengths[normal] / 2
        if not LEAST_POLYNOMIALS <= self.polynomials <= MOST_POLYNOMIALS:
            raise InputError(
                f"between the walls, points must be from {LEAST_POLYNOMIALS} to {MOST_POLYNOMIALS}, "
                f"not {self.polynomials}"
            )

    def _automatic_proportions(self) -> tuple[float, ...]:
        """Boundary layers are thin however narrow the gap is, so it gets as many points as the longest axis."""
        return tuple(max(self.lengths) if axis == self.normal else side for axis, side in enumerate(self.lengths))

    def _shape_for(self, points: int) -> list[int]:
        """Given points may differ much between the axes. Each must gain or lose a mode, lest grids agree in vain."""
        if self._proportions == self._automatic_proportions():
            return super()._shape_for(points)
        ratio = points / max(self._proportions)
        rounded = math.floor if ratio < 1 else math.ceil
        shape = []
        for axis, given in enumerate(map(int, self._proportions)):
            if ratio == 1 or given == max(self._proportions):
                shape.append(round(given * ratio))
            elif axis == self.normal:
                shape.append(max(rounded(given * ratio), LEAST_POLYNOMIALS))
            else:
                highest = max(rounded((given - 1) // 3 * ratio), 1)
                shape.append(2 * math.ceil((3 * highest + 1) / 2))
        return [min(count, points) for count in shape]

    def _remade(self, points: Any) -> Self:
        return type(self)(self.normal, points, dimension=self.dimension, length=self.lengths, origin=self.origins)

    def __repr__(self) -> str:
        return f"{super().__repr__()} with walls in {'xyz'[self.normal]}"

    def axes_with(self, shape: Sequence[int]) -> list[Array]:
        axes = super().axes_with(shape)
        axes[self.normal] = self.origins[self.normal] + self.half_width * (1 + legendre.lobatto(shape[self.normal])[0])
        return axes

    @property
    def periodic(self) -> list[int]:
        return [axis for axis in range(self.dimension) if axis != self.normal]

    def between_walls(self, places: Array) -> Array:
        """Coordinates across the gap as ξ, which runs from −1 to 1."""
        lower = self.origins[self.normal]
        upper = self.origins[self.normal] + self.lengths[self.normal]
        xi = (places - lower) / self.half_width - 1
        if (outside := np.abs(xi) > 1 + 2 * WALL_TOLERANCE).any():
            raise InputError(
                f"the observable is taken at {'xyz'[self.normal]} = {places[outside][0]:g}, which is not between the "
                f"walls at {lower:g} and {upper:g}: move it with `at`"
            )
        return np.clip(xi, -1, 1)

    def _delta_along(self, axis: int, place: float, points: int) -> Array:
        if axis != self.normal:
            return super()._delta_along(axis, place, points)
        interpolation = legendre.values(self.between_walls(np.array([place])), points) @ legendre.from_nodes(points)
        return interpolation[0] / legendre.lobatto(points)[1]

    def along_walls(self) -> Modes:
        """The Fourier modes of the periodic axes."""
        return Modes(
            tuple(self.shape[axis] for axis in self.periodic),
            tuple(self.lengths[axis] for axis in self.periodic),
            tuple(self.origins[axis] for axis in self.periodic),
        )

    def resampled(self, values: Array, shape: Sequence[int]) -> Array:
        axis = self.normal - self.dimension
        values = legendre.resampled(values, shape[self.normal], axis)
        return resampled(values, shape)

    def multiplied(self, values: Array, multiplier: Callable[[Array], Array]) -> Array:
        count = values.shape[self.normal]
        waves = [2 * np.pi * np.fft.fftfreq(values.shape[i], self.lengths[i] / values.shape[i]) for i in self.periodic]
        along = np.reshape(np.meshgrid(*waves, indexing="ij"), (len(waves), values.size // count))
        factors = self.by_order("an operator on a field", multiplier(self.samples(along)))
        spectrum = np.fft.fftn(np.moveaxis(values, self.normal, 0), axes=range(1, self.dimension))
        coefficients = legendre.from_nodes(count) @ spectrum.reshape(count, -1)
        result = sum(factor * (self.across(place, count) @ coefficients) for place, factor in enumerate(factors))
        profiles = (legendre.values(legendre.lobatto(count)[0], count) @ result).reshape(spectrum.shape)
        return np.moveaxis(np.fft.ifftn(profiles, axes=range(1, self.dimension)).real, 0, self.normal)

    def across(self, place: int, count: int) -> Array:
        """The derivative of this order, or the mean, on so many Legendre coefficients."""
        if place == MEAN_PLACE:
            return np.diag(np.eye(count)[0])
        return legendre.derivative(count, place) / self.half_width**place

    def samples(self, along: Array) -> Array:
        """Wavevectors at which a multiplier shows which differential operator it is, for those along the walls."""
        across = np.repeat(_SAMPLES / self.half_width, along.shape[1])
        return np.insert(np.tile(along, len(_SAMPLES)), self.normal, across, axis=0)

    def by_order(self, name: str, multiplier: Array) -> Array:
        """From a multiplier at the `samples` to its factor on each derivative and on the mean, as (..., places, modes).

        It must be a polynomial in the wavenumber across the walls, but for a jump at k = 0, which is the mean.
        """
        values = multiplier.reshape(*multiplier.shape[:-1], len(_SAMPLES), -1)
        powers = (1j * _SAMPLES[1:, None]) ** np.arange(MEAN_PLACE)
        factors = np.linalg.pinv(powers) @ values[..., 1:, :]
        mean = values[..., :1, :] - factors[..., :1, :]
        noise = _FIT_TOLERANCE * np.abs(values).max(axis=-2, keepdims=True)
        misfit = np.abs(powers @ factors - values[..., 1:, :]) > noise
        if misfit.any() or (np.abs(mean) > noise)[..., 1:].any():
            raise InputError(
                f"{name} is not local across the walls: in {'xyz'[self.normal]} there are only derivatives, up to "
                f"the order {HIGHEST_ORDER}, and the mean over the box"
            )
        factors = np.concatenate([factors, mean], axis=-2)
        factors.real[np.abs(factors.real) <= noise] = 0
        factors.imag[np.abs(factors.imag) <= noise] = 0
        return factors * np.r_[self.half_width ** np.arange(MEAN_PLACE), 1][:, None]

    def nodes_for(self, degree: int) -> int:
        """So many integrate a product of this degree, or else of the fifth, against a polynomial without error."""
        return math.ceil(((min(degree, 5) + 1) * (self.polynomials - 1) + 3) / 2)
