"""Fields on a periodic grid, and their Euclidean coordinates.

The state holds the kept Fourier coefficients as pairs of real numbers, weighted so that its squared
length is the box mean of |u|². A solenoidal vector is held by its dimension − 1 polarisations, so the
Leray projection is part of the change of coordinates.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, final

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.errors import InputError
from .._core.parallel import ALONE, Team
from .._spectral.grid import Grid, Modes
from .._spectral.synthesis import split_values, whole_values
from .._spectral.transform import Collocation, Transform
from .grid_space import GridSpace, NoiseModes, Sigma
from .measurement import Measurement
from .noise_factor import NoiseFactor
from .space import Unknown, real_form


def _polarisations(wavevectors: Array) -> Array:
    """Unit vectors across each wavevector, as (dimension, dimension − 1, modes).

    The mean flow has one real component more, and no imaginary parts. It uses their places instead.
    """
    k = wavevectors.copy()
    k[0, 0] = 1
    k /= np.linalg.norm(k, axis=0)
    if len(k) == 2:
        basis = np.array([[-k[1]], [k[0]]], dtype=complex)
        basis[:, :, 0] = [[1], [-1j]]
        return basis
    across = np.array([-k[1], k[0], 0 * k[0]])
    across[0, ~across.any(axis=0)] = 1
    across /= np.linalg.norm(across, axis=0)
    basis = np.stack([across, np.cross(k, across, axis=0)], axis=1).astype(complex)
    basis[:, :, 0] = [[1, 0], [-1j, 0], [0, 1]]
    return basis


@final
class FieldSpace(GridSpace):
    """The fields of a box that is periodic along every axis."""

    parts = 2

    def __init__(
        self, grid: Grid, unknowns: list[Unknown], rotations: list[Array], degree: int = 2, team: Team = ALONE
    ) -> None:
        super().__init__(grid, unknowns, rotations, degree)
        self.team = team
        self.collocation = Collocation(Modes(grid.shape, grid.lengths, grid.origins), degree, team)
        self.modes = self.collocation.modes
        self.product_shape = self.collocation.shape
        self.points = self.collocation.points
        self.size = 2 * self.amplitudes * self.modes.count

    def with_resolution(self, points: Any) -> "FieldSpace":
        return FieldSpace(self.grid.replace(points=points), self.unknowns, self._rotations, self._degree, self.team)

    def shared_by(self, team: Team) -> "FieldSpace":
        return FieldSpace(self.grid, self.unknowns, self._rotations, self._degree, team)

    def scalars(self, count: int) -> "FieldSpace":
        return FieldSpace(self.grid, [Unknown("u", count, spatial=False)], [])

    @property
    def whole_size(self) -> int:
        return 2 * self.amplitudes * self.modes.whole_count

    @functools.cached_property
    def whole_coordinates(self) -> Array:
        modes = self.modes
        places = np.arange(self.amplitudes)[:, None] * modes.whole_count + modes.whole_places(modes.numbers)
        return np.where(modes.weights[:, None] > 0, 2 * places[:, :, None] + np.arange(2), -1).ravel()

    def gathered(self, states: Array, whole: "FieldSpace") -> Array:
        """The modes of split states that a coarse space keeps, on every rank."""
        shared = np.flatnonzero((whole.modes.highest >= np.abs(self.modes.numbers).T).all(axis=1))
        blocks = np.zeros((len(states), self.amplitudes, whole.modes.count), complex)
        blocks[..., whole.modes.locate(self.modes.numbers[:, shared])[0]] = self.blocks(states)[..., shared]
        return self.total(whole.from_blocks(blocks))

    @property
    def mode_numbers(self) -> Array:
        return self.modes.numbers

    @functools.cached_property
    def _basis(self) -> Array:
        """(components, amplitudes, modes), or a last axis of 1 where it is the same for all modes."""
        if self.components == self.fields:
            return np.eye(self.fields)[:, :, None]
        basis = np.zeros((self.components, self.amplitudes, self.modes.count), complex)
        across = _polarisations(self.modes.wavevectors)
        for field, (stop, width) in enumerate(zip(np.cumsum(self.widths), self.widths, strict=True)):
            basis[stop - width : stop, self.owners == field] = across if width > 1 else 1
        return basis

    def real_matrices(self, matrix: Array, modes: Array) -> Array:
        """The map to the state from complex numbers that a multiplier (components, columns, modes) takes to fields.

        It is (modes, 2 amplitudes, 2 columns), for these ascending modes. A number on the mean is real.
        """
        basis = np.broadcast_to(self._basis, (self.components, self.amplitudes, self.modes.count))[..., modes]
        product = np.einsum("cam,cxm->max", basis.conj(), matrix)
        real = real_form(product)
        real[modes == 0, :, 1::2] = 0
        return real

    def on_amplitudes(self, matrix: Array) -> Array:
        """A multiplier on the components, rewritten for the amplitudes that the state holds."""
        return np.einsum("fc...,ca...->fa...", matrix, self._basis)

    def _to_coefficients(self, states: Array) -> Array:
        """Weighted Fourier coefficients, as (..., components, modes)."""
        amplitudes = states.view(complex).reshape(*states.shape[:-1], self.amplitudes, -1)
        coefficients = (
            np.einsum("cam,...am->...cm", self._basis, amplitudes)
            if self.components > self.fields
            else amplitudes.copy()
        )
        coefficients[..., 0] = coefficients[..., 0].real
        return coefficients

    def _from_coefficients(self, coefficients: Array) -> Array:
        if self.components > self.fields:
            coefficients = np.einsum("cam,...cm->...am", self._basis.conj(), coefficients)
        return np.ascontiguousarray(coefficients).reshape(*coefficients.shape[:-2], -1).view(float)

    def _coefficients_of(self, fields: Array) -> Array:
        return self._fourier_coefficients(fields)

    @property
    def wavevectors(self) -> Array:
        return self.modes.wavevectors

    def for_kernels(self, fields: Array) -> Array:
        return fields[:, self.collocation.planes]

    def everywhere(self, multiplier: Array) -> Measurement:
        source = self.collocation.multiplier(self.on_amplitudes(multiplier))
        return Measurement(self.size, source, team=self.team, points=self.points)

    def at(self, multiplier: Array, positions: Array) -> Measurement:
        offsets = positions - self.grid.origins
        waves = np.exp(1j * offsets @ self.modes.wavevectors) * self.modes.weights
        rows = np.ascontiguousarray((waves[:, None, None] * self.on_amplitudes(multiplier)).conj())
        return Measurement(self.size, rows.reshape(-1, self.size // 2).view(float), positions=offsets, team=self.team)

    def noise_modes(self) -> NoiseModes:
        return NoiseModes(self.modes.wavevectors, self.modes.weights > 0)

    def noise_factor(self, modes: Array, variances: Array, fields: list[int], drops_mean: bool) -> NoiseFactor:
        coordinates, which = self.real_coordinates(modes, fields)
        scales = np.sqrt(variances[which])
        return NoiseFactor(self.size, coordinates, scales, self.labels(coordinates), None, drops_mean)

    def sigma_by_mode(self, names: list[str], multiplier: Callable[[Array], Array], variances: Array) -> Sigma:
        modes = np.flatnonzero(variances.any(axis=0))
        with np.errstate(all="ignore"):
            matrix = multiplier(self.modes.wavevectors[:, modes]) * np.sqrt(variances[:, modes])
        if not self.all_finite(matrix.ravel()[None])[0]:
            raise InputError("an operator on a noise is not finite at a forced wavevector")
        at_zero = np.abs(multiplier(np.zeros((self.dimension, 1)))).sum(axis=(0, 2)) > 0
        return Sigma(modes, self.real_matrices(matrix, modes), at_zero)

    def to_state(self, values: Any, time: float = 0.0) -> Array:
        coefficients = self._coefficients_of(self.sampled(values))
        state = self._from_coefficients(coefficients)
        rest = coefficients - self._to_coefficients(state)
        starts = self.first_components
        squares = np.array([np.add.reduceat((np.abs(c) ** 2).sum(axis=1), starts) for c in (rest, coefficients)])
        lost, whole = np.sqrt(self.total(squares))
        if (lost > 1e-5 * whole).any():
            raise InputError("the field must be free of divergence")
        return state

    def variations(self, states: ArrayLike) -> Array:
        """Of split states, only the first rank gets the values. The others get an empty array."""
        array = self.checked(states)
        modes = self.modes
        if self.team.size == 1:
            fields = whole_values(self.grid.shape, modes.numbers, self._to_coefficients(array) / modes.weights)
        else:
            own = modes.weights > 0
            coefficients = self._to_coefficients(array)[..., own] / modes.weights[own]
            fields = split_values(self.team, self.grid.shape, modes.numbers[:, own], coefficients)
        return fields.reshape(*array.shape[:-1], *(self.physical_shape if self.team.leads else [0]))

    def real_coordinates(self, modes: Array, fields: list[int]) -> tuple[Array, Array]:
        """The coordinates of these modes in these fields, and for each which of the modes it has."""
        amplitudes = np.flatnonzero(np.isin(self.owners, fields))
        amplitude, which, part = (
            a.ravel() for a in np.meshgrid(amplitudes, np.arange(len(modes)), [0, 1], indexing="ij")
        )
        # A mean has no imaginary part, but a mean flow keeps a component there.
        real = (modes[which] > 0) | (part == 0) | ((self.widths[self.owners] > 1) & (self.places == 0))[amplitude]
        real &= (modes[which] > 0) | self.modes.has_mean
        return (2 * (amplitude * self.modes.count + modes[which]) + part)[real], which[real]

    def labels(self, coordinates: Array) -> Array:
        amplitude, mode, part = np.unravel_index(coordinates, (self.amplitudes, self.modes.count, 2))
        return np.column_stack([amplitude, part, self.modes.numbers[:, mode].T])

    def used_coordinates(self) -> Array:
        return self.real_coordinates(np.arange(self.modes.count), list(range(self.fields)))[0]

    def adopted(self, states: Array, other: Any) -> Array:
        if other.grid.shape == self.grid.shape:
            return states
        shared = (other.modes.highest >= np.abs(self.modes.numbers).T).all(axis=1)
        blocks = np.zeros((len(states), self.amplitudes, self.modes.count), complex)
        blocks[..., shared] = other.blocks(states)[..., other.modes.locate(self.modes.numbers[:, shared])[0]]
        return self.from_blocks(blocks)

    def transform(self, threads: int) -> Transform:
        return self.collocation.transform(threads)

    @property
    def probing_resolution(self) -> int:
        return (2048, 192, 48)[self.dimension - 1]

    @property
    def wider_resolution(self) -> int:
        return min(4 * self.resolution + 2, (2**20, 2046, 198)[self.dimension - 1])

    @functools.cached_property
    def _reach(self) -> Array:
        return self._fourier_reach

    def _beyond(self, coarser: Any) -> Array:
        return (coarser.modes.highest < np.abs(self.modes.numbers).T).any(axis=1)

    @functools.cached_property
    def outer_modes(self) -> Array:
        return (0.8 * self.modes.highest < np.abs(self.modes.numbers).T).any(axis=1)

    @property
    def large_scales(self) -> Array:
        return np.linalg.norm(self.modes.wavevectors, axis=0) < 1.01 * 2 * np.pi / max(self.grid.lengths)

    def spectral_tail(self, states: Array, momenta: Array) -> float:
        """The share of Σ |p_k| |u_k| in the outer fifth of the kept wavenumbers, each at its largest in time.

        The product has the same unit for every component. The mean is left out, since a background needs no points.
        """
        products = (np.abs(self.blocks(states)) * np.abs(self.blocks(momenta))).sum(axis=1)
        return self._share_in_tail(products, products[:, 0])

    def turns(self, states: Array, positions: Array | None) -> Iterator[tuple[str, Array]]:
        centre = np.zeros(self.dimension) if positions is None else self.grid.origins + positions.mean(axis=0)
        offsets = [
            (x - c + side / 2) % side - side / 2
            for x, c, side in zip(self.grid.axes, centre, self.grid.lengths, strict=True)
        ]
        places = np.meshgrid(*offsets, indexing="ij", sparse=True)
        coefficients = self._to_coefficients(states)
        slopes = [self.variations(self._from_coefficients(1j * k * coefficients)) for k in self.modes.wavevectors]
        for i, j in itertools.combinations(range(self.dimension), 2):
            spin = np.zeros((self.dimension,) * 2)
            spin[j, i], spin[i, j] = 1, -1
            signs = np.ones(self._signed)
            vectors = self._on_components(spin, signs) - self._on_components(0 * spin, signs)
            moved = self.project(places[j] * slopes[i] - places[i] * slopes[j])
            yield "xyz"[3 - i - j], moved + self._from_coefficients(vectors @ coefficients)
