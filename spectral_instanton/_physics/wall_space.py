"""Fields between two walls, and their Euclidean coordinates.

A field is its lift, which carries the values that the conditions ask for, plus a sum of orthonormal functions that meet
the conditions with zero values. A state holds the coefficients of that sum. The modes of an amplitude are the functions
across the walls times the Fourier modes along them, which run fastest.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.errors import InputError
from .._core.parallel import Team
from .._spectral import legendre
from .._spectral.bounded import MEAN_PLACE, MOST_POLYNOMIALS, BoundedGrid
from .._spectral.synthesis import whole_values
from .._spectral.transform import Transform, fields_of
from .._spectral.wall_basis import polynomials_for
from .grid_space import GridSpace, NoiseModes, Sigma
from .measurement import Measurement
from .noise_factor import NoiseFactor
from .space import Unknown
from .wall_bases import amplitudes_of
from .wall_checks import require_conditions, require_solenoidal
from .wall_noise import WallNoise
from .wall_products import WallProducts

# From the axes of a grid and a time to the lift of each component on that grid.
Lift = Callable[[list[Array], float], Array]
# What is left of a field once an equal one is taken from it, relative to its size.
_ROUND_OFF = 1e-13


@final
class WallSpace(GridSpace):
    """The unknowns carry their conditions. Without a `lift`, all values at the walls are zero."""

    grid: BoundedGrid
    # A drift does not vanish at a wall, so it drives all eigenfunctions that do.
    needs_exponential_steps = True

    def __init__(
        self,
        grid: BoundedGrid,
        unknowns: list[Unknown],
        rotations: list[Array],
        degree: int = 2,
        lift: Lift | None = None,
    ) -> None:
        super().__init__(grid, unknowns, rotations, degree)
        self._lift = lift
        self.has_fixed_part = lift is not None
        self.modes = grid.along_walls()
        self.parts = 2 if grid.periodic else 1
        self.size = self.amplitudes * grid.polynomials * self.modes.count * self.parts
        self.bases = amplitudes_of(grid, unknowns, self.modes.wavevectors)
        self.products = WallProducts(grid, self.bases, max(degree, 2))
        self.points = self.products.points
        self.product_shape = self.products.shape
        self.point_weights = self.products.weights()
        self._plain = not unknowns[0].conditions
        if not self._plain:
            self._varying = slice(0, None)

    def with_resolution(self, points: Any) -> "WallSpace":
        return WallSpace(self.grid.replace(points=points), self.unknowns, self._rotations, self._degree, self._lift)

    def shared_by(self, team: Team) -> "WallSpace":
        if team.size > 1:
            raise InputError("fields between walls cannot be split over ranks: share targets or columns instead")
        return self

    def scalars(self, count: int) -> "WallSpace":
        return WallSpace(self.grid, [Unknown("u", count, spatial=False)], [])

    # Coordinates

    @property
    def _layout(self) -> tuple[int, int, int]:
        return self.amplitudes, self.grid.polynomials, self.modes.count

    @property
    def mode_numbers(self) -> Array:
        """There is a row for each periodic axis only."""
        return np.tile(self.modes.numbers, self.grid.polynomials)

    def labels(self, coordinates: Array) -> Array:
        amplitude, place, mode, part = np.unravel_index(coordinates, (*self._layout, self.parts))
        return np.column_stack([amplitude, part, self.modes.numbers[:, mode].T, place])

    @functools.cached_property
    def _used(self) -> Array:
        """As (amplitudes, places, modes, parts). A mean along the walls has no imaginary part."""
        used = np.array([basis.used for basis in self.bases])[..., None].repeat(self.parts, axis=3)
        used[:, :, 0, 1:] = False
        return used

    def used_coordinates(self) -> Array:
        return np.flatnonzero(self._used)

    def _to_coefficients(self, states: Array) -> Array:
        """As (..., components, Legendre polynomials, Fourier modes)."""
        count = self.grid.polynomials
        rows = np.ascontiguousarray(states).reshape(-1, self.size)
        values = self.blocks(rows).reshape(len(rows), *self._layout)
        result = np.zeros((len(rows), self.components, count, self.modes.count), complex)
        for index, basis in enumerate(self.bases):
            own = basis.to_legendre(values[:, index])
            own[..., 0] = own[..., 0].real
            for component, order, factors in basis.parts:
                result[:, component] += legendre.along(legendre.derivative(count + 1, order)[:count], own, 1) * factors
        return result.reshape(*states.shape[:-1], *result.shape[1:])

    def _from_coefficients(self, coefficients: Array) -> Array:
        count = self.grid.polynomials
        rows = coefficients.reshape(-1, *coefficients.shape[-3:])
        values = np.empty((len(rows), *self._layout), complex)
        for index, basis in enumerate(self.bases):
            own = sum(
                legendre.along(legendre.derivative(count + 1, order)[:count].T, rows[:, component], 1) * factors.conj()
                for component, order, factors in basis.parts
            )
            values[:, index] = basis.to_legendre(np.asarray(own), back=True)
        values[..., 0] = values[..., 0].real
        return self.from_blocks(values).reshape(*coefficients.shape[:-3], self.size)

    def adopted(self, states: Array, other: Any) -> Array:
        if other.grid.shape == self.grid.shape:
            return states
        count = min(self.grid.polynomials, other.grid.polynomials)
        shared = ~self._fourier_beyond(other)
        places = other.modes.locate(self.modes.numbers[:, shared])[0]
        coefficients = np.zeros((len(states), self.components, *self._layout[1:]), complex)
        coefficients[:, :, :count, shared] = other._to_coefficients(states)[:, :, :count, places]  # noqa: SLF001
        return self._from_coefficients(coefficients)

    # Values on the grid

    def _walls_first(self, fields: Array) -> Array:
        """With the axis across the walls before the periodic ones."""
        return np.moveaxis(fields, self.grid.normal - self.dimension, -self.dimension)

    def _is_askew(self, field: Array) -> bool:
        """The points across the walls need not be in proportion to those along them, but must include both walls."""
        shape = field.shape[1:]
        return shape[self.grid.normal] < 2 or (shape != self.grid.shape and shape == self.grid.shape[::-1])

    def _coefficients_of(self, fields: Array) -> Array:
        fields = self._walls_first(fields)
        profiles = self._fourier_coefficients(fields) if self.periodic else fields[..., None] + 0j
        given = profiles.shape[-2]
        matrix = np.eye(self.grid.polynomials, given) @ legendre.from_nodes(given)
        return legendre.along(matrix, profiles, -2)

    def _values_of(self, coefficients: Array) -> Array:
        count = self.grid.polynomials
        modes = self.modes
        profiles = legendre.along(legendre.values(legendre.lobatto(count)[0], count), coefficients, -2)
        if not self.periodic:
            return profiles[..., 0].real
        fields = whole_values(modes.shape, modes.numbers, profiles / modes.weights)
        return np.moveaxis(fields, -self.dimension, self.grid.normal - self.dimension)

    def variations(self, states: ArrayLike) -> Array:
        array = self.checked(states)
        fields = self._values_of(self._to_coefficients(array))
        return np.ascontiguousarray(fields).reshape(*array.shape[:-1], *self.physical_shape)

    def to_physical(self, states: ArrayLike, times: ArrayLike = 0.0) -> Array:
        fields = self.variations(states)
        times = np.asarray(times, float)
        if self._lift is None:
            return fields
        lifts = [self._lift(self.grid.axes, time) for time in times.ravel()]
        return fields + np.reshape(lifts, (*times.shape, *self.physical_shape))

    def to_state(self, values: Any, time: float = 0.0) -> Array:
        fields = self.sampled(values)
        lift = self._lift(self.grid.axes_with(fields.shape[1:]), time) if self._lift else np.zeros_like(fields)
        require_conditions(self.grid, self.unknowns, fields, lift, time)
        require_solenoidal(self.grid, self.unknowns, fields)
        rest = fields - lift
        for own, whole in zip(rest, fields, strict=True):
            if np.abs(own).max() <= _ROUND_OFF * np.abs(whole).max():
                own[...] = 0
        return self._from_coefficients(self._coefficients_of(rest))

    # Multipliers and products

    @property
    def wavevectors(self) -> Array:
        return self.grid.samples(self.modes.wavevectors)

    def for_kernels(self, fields: Array) -> Array:
        return self._walls_first(fields)

    def transform(self, threads: int) -> Transform:
        return self.products.transform()

    def _lift_at(self, time: float) -> Array:
        """Its coefficients. Those at t = 0, when observables are taken, are kept."""
        return self._lift_coefficients(time) if time else self._final_lift

    def _lift_coefficients(self, time: float) -> Array:
        if self._lift is None:
            return np.zeros((self.components, *self._layout[1:]), complex)
        return self._coefficients_of(self._lift(self.product_axes(), time))

    @functools.cached_property
    def _final_lift(self) -> Array:
        return self._lift_coefficients(0.0)

    def everywhere(self, multiplier: Array) -> Measurement:
        operator = self.grid.by_order("the observable", multiplier)
        source = self.products.inner(operator)
        measurement = Measurement(self.size, source, points=self.points, weights=self.point_weights)
        if self._lift is None:
            return measurement
        plain = WallSpace(self.grid, [Unknown("u", self.components, spatial=False)], [], self._degree)
        of_polynomials = plain.products.inner(operator)

        def offset_at(time: float) -> Array:
            return fields_of(plain.transform(1), of_polynomials, plain.from_blocks(self._lift_at(time)[None]))[0]

        return dataclasses.replace(measurement, offset_at=offset_at)

    def at(self, multiplier: Array, positions: Array) -> Measurement:
        grid = self.grid
        count = self.grid.polynomials
        operator = grid.by_order("the observable", multiplier)
        offsets = positions - grid.origins
        # A mean is the same everywhere, so its position does not matter.
        is_local = operator[:, :, :MEAN_PLACE].any()
        across = grid.between_walls(positions[:, grid.normal]) if is_local else np.zeros(len(positions))
        polynomials = legendre.values(across, count)
        places = np.flatnonzero(operator.any(axis=(0, 1, 3))).tolist()
        profiles = np.array([polynomials @ grid.across(place, count) for place in places]).reshape(
            -1, *polynomials.shape
        )
        waves = np.exp(1j * offsets[:, self.periodic] @ self.modes.wavevectors) * self.modes.weights
        rows = np.einsum("fcdm,dpn->pfcnm", operator[:, :, places], profiles) * waves[:, None, None, None]
        rows = rows.reshape(-1, *rows.shape[2:])
        measurement = Measurement(self.size, self._from_coefficients(rows.conj()), positions=offsets)

        def offset_at(time: float) -> Array:
            return np.tensordot(rows, self._lift_at(time), 3).real[:, None]

        return measurement if self._lift is None else dataclasses.replace(measurement, offset_at=offset_at)

    # Noise

    @functools.cached_property
    def _noise(self) -> WallNoise:
        return WallNoise(self, self.bases, self.grid, self._used)

    def noise_modes(self) -> NoiseModes:
        return self._noise.modes

    def noise_factor(self, modes: Array, variances: Array, fields: list[int], drops_mean: bool) -> NoiseFactor:
        return self._noise.factor(modes, variances, fields, drops_mean)

    def sigma_by_mode(self, names: list[str], multiplier: Callable[[Array], Array], variances: Array) -> Sigma:
        return self._noise.sigma(names, multiplier(self.wavevectors), variances)

    def in_bases(self, factor: NoiseFactor) -> NoiseFactor:
        return self._noise.in_bases(factor)

    # Resolution

    @property
    def probing_resolution(self) -> int:
        return (192, 64, 32)[self.dimension - 1]

    @property
    def wider_resolution(self) -> int:
        return min(2 * self.resolution + 2, (MOST_POLYNOMIALS, 162, 66)[self.dimension - 1])

    @functools.cached_property
    def _polynomials_needed(self) -> Array:
        places = np.arange(self.grid.polynomials)
        return places + 1.0 if self._plain else polynomials_for(places)

    @functools.cached_property
    def _reach(self) -> Array:
        across = self._polynomials_needed * self.resolution / self.grid.polynomials
        return np.maximum.outer(across, self._fourier_reach).ravel()

    def _fourier_beyond(self, coarser: Any) -> Array:
        return (coarser.modes.highest < np.abs(self.modes.numbers).T).any(axis=1)

    def _beyond(self, coarser: Any) -> Array:
        """Eigenfunctions that it has, but does not resolve, count as lost."""
        across = self._polynomials_needed > coarser.grid.polynomials
        return np.logical_or.outer(across, self._fourier_beyond(coarser)).ravel()

    @functools.cached_property
    def outer_modes(self) -> Array:
        across = np.arange(self.grid.polynomials) >= 0.8 * self.grid.polynomials
        along = (0.8 * self.modes.highest < np.abs(self.modes.numbers).T).any(axis=1)
        return np.logical_or.outer(across, along).ravel()

    @property
    def large_scales(self) -> Array:
        return np.outer(np.arange(self.grid.polynomials) < 2, ~self.modes.numbers.any(axis=0)).ravel()

    def power_of(self, values: Any) -> tuple[GridSpace, Array]:
        """In Legendre polynomials. In the eigenfunctions, even a parabola has a long tail."""
        fields = self.sampled(values)
        plain = self.scalars(self.components)
        sizes = np.abs(fields).reshape(self.components, -1).max(axis=1)
        units = np.maximum.reduceat(sizes, self.first_components).repeat(self.widths)
        fields[sizes < 1e3 * _ROUND_OFF * units] = 0
        return plain, plain.to_state(fields) ** 2

    def spectral_tail(self, states: Array, momenta: Array) -> float:
        """The share of Σ |p| |u| in the outer fifth of the Legendre polynomials and of the Fourier modes."""
        weights = np.abs(self._to_coefficients(momenta))
        products = (weights * np.abs(self._to_coefficients(states))).sum(axis=1).reshape(len(states), -1)
        return self._share_in_tail(products, (weights * np.abs(self._final_lift)).sum(axis=(1, 2, 3)))

    def _turned(self, matrix: Array, signs: Array, coefficients: Array) -> Array:
        """A reflection in the middle of the gap changes the sign of every second polynomial."""
        parities = float(matrix[self.grid.normal, self.grid.normal]) ** np.arange(self.grid.polynomials)
        return legendre.along(self._on_components(matrix, signs), coefficients, -3) * parities[:, None]
