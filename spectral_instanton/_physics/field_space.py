"""Fields on a periodic grid, and their Euclidean coordinates.

The state holds the kept Fourier coefficients as pairs of real numbers, weighted so that its squared
length is the box mean of |u|². A solenoidal vector is held by its dimension − 1 polarisations, so the
Leray projection is part of the change of coordinates.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._core.parallel import ALONE, Team
from .._spectral.grid import Grid, next_points
from .._spectral.synthesis import split_values, whole_values
from .._spectral.transform import Collocation, Transform
from .space import Space, Transformation, Unknown, sign_patterns
from .symmetry import lattice_basis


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


class FieldSpace(Space):
    """A field is a solenoidal vector, or any other real component. `rotations` turn fields into each other.

    `degree` is that of the products that must be free of aliasing.
    """

    parts = 2

    def __init__(
        self, grid: Grid, unknowns: list[Unknown], rotations: list[Array], degree: int = 2, team: Team = ALONE
    ) -> None:
        self.grid, self.unknowns, self._rotations, self._degree = grid, unknowns, rotations, degree
        self.team, self.collocation = team, Collocation(grid, degree, team)
        self.modes = self.collocation.modes
        self.dimension, self.volume = grid.dimension, math.prod(grid.lengths)
        self.resolution, self.points, self.automatic = max(grid.shape), self.collocation.points, grid.points == "auto"
        # Components of each field.
        self.widths = np.array([n for u in unknowns for n in ([u.components] if u.solenoidal else [1] * u.components)])
        self.fields, self.components, self.solenoidal = (
            len(self.widths),
            int(self.widths.sum()),
            bool(self.widths.min() > 1),
        )
        self.owners = np.repeat(np.arange(self.fields), np.maximum(self.widths - 1, 1))
        self.amplitudes = len(self.owners)
        self.size = 2 * self.amplitudes * self.modes.count
        self.physical_shape = grid.shape if self.components == 1 else (self.components, *grid.shape)
        self._places = np.arange(self.amplitudes) - np.searchsorted(self.owners, self.owners)
        self.generators = [
            turn[np.ix_(self.owners, self.owners)] * np.equal.outer(self._places, self._places) for turn in rotations
        ]

    def with_resolution(self, points: Any) -> "FieldSpace":
        """A number is for the axis that has the most, and the others follow in proportion."""
        return FieldSpace(self.grid.replace(points=points), self.unknowns, self._rotations, self._degree, self.team)

    def shared_by(self, team: Team) -> "FieldSpace":
        return FieldSpace(self.grid, self.unknowns, self._rotations, self._degree, team)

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
        basis, across = (
            np.zeros((self.components, self.amplitudes, self.modes.count), complex),
            _polarisations(self.modes.wavevectors),
        )
        for field, (stop, width) in enumerate(zip(np.cumsum(self.widths), self.widths, strict=True)):
            basis[stop - width : stop, self.owners == field] = across if width > 1 else 1
        return basis

    def real_matrices(self, matrix: Array, modes: Array) -> Array:
        """The map to the state from complex numbers that a multiplier (components, columns, modes) takes to fields.

        It is (modes, 2 amplitudes, 2 columns), for these ascending modes. A number on the mean is real.
        """
        basis = np.broadcast_to(self._basis, (self.components, self.amplitudes, self.modes.count))[..., modes]
        product = np.einsum("cam,cxm->max", basis.conj(), matrix)
        real = np.einsum("max,ij->maixj", product.real, np.eye(2)) + np.einsum(
            "max,ij->maixj", product.imag, [[0, -1], [1, 0]]
        )
        real[modes == 0, ..., 1] = 0
        return real.reshape(len(modes), 2 * self.amplitudes, 2 * matrix.shape[1])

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
        """From (..., components, *points) of any resolution."""
        shape, numbers = np.array(fields.shape[-self.dimension :])[:, None], self.modes.numbers
        spectrum = np.fft.rfftn(fields, axes=range(-self.dimension, 0), norm="forward")
        present = (2 * np.abs(numbers) < shape).all(axis=0)
        return spectrum[(..., *(numbers * present % shape))] * (present * self.modes.weights)

    def project(self, values: Array) -> Array:
        return self._from_coefficients(self._coefficients_of(values.reshape(-1, self.components, *self.grid.shape)))

    def sampled(self, values: Any) -> Array:
        """A function's values at the points, or an array of any resolution, as (components, *points)."""
        if callable(values):
            values = values(*np.meshgrid(*self.modes.axes(), indexing="ij"))
        field = finite_array("a field", values)
        if field.ndim == self.dimension and self.components == 1:
            field = field[None]
        # Any resolution will do, but axes in another proportion are most likely in the wrong order.
        ratios = np.divide(field.shape[1:], self.grid.shape) if field.ndim == 1 + self.dimension else np.zeros(1)
        alike = len(set(self.grid.shape)) == 1
        if (
            not field.size
            or not ratios.min() > 0
            or len(field) != self.components
            or ratios.max() > (1 if alike else 1.4) * ratios.min()
        ):
            raise InputError(f"a field must have the shape {self.physical_shape}, not {np.shape(values)}")
        return field

    def to_state(self, values: Any) -> Array:
        coefficients = self._coefficients_of(self.sampled(values))
        state = self._from_coefficients(coefficients)
        rest, starts = coefficients - self._to_coefficients(state), np.cumsum(self.widths) - self.widths
        squares = np.array([np.add.reduceat((np.abs(c) ** 2).sum(axis=1), starts) for c in (rest, coefficients)])
        lost, whole = np.sqrt(self.total(squares))
        if (lost > 1e-5 * whole).any():
            raise InputError("the field must be free of divergence")
        return state

    def to_physical(self, states: ArrayLike) -> Array:
        """Of split states, only the first rank gets the values. The others get an empty array."""
        array, modes = self.checked(states), self.modes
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
        real = (modes[which] > 0) | (part == 0) | ((self.widths[self.owners] > 1) & (self._places == 0))[amplitude]
        real &= (modes[which] > 0) | self.modes.has_mean
        return (2 * (amplitude * self.modes.count + modes[which]) + part)[real], which[real]

    def units(self, sizes: Array) -> Array:
        largest = sizes.reshape(self.components, -1).max(axis=1)
        return self.by_coordinate(np.maximum.reduceat(largest, np.cumsum(self.widths) - self.widths))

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

    def coordinates(self) -> dict[str, Array]:
        """The other axes are given only where they differ from x."""
        axes = {
            name: axis
            for name, axis in zip("xyz", self.grid.axes, strict=False)
            if not np.array_equal(axis, self.grid.x)
        }
        return super().coordinates() | {"x": self.grid.x, "dimension": np.array(self.dimension)} | axes

    def transform(self, threads: int) -> Transform:
        return self.collocation.transform(threads)

    @functools.cached_property
    def _reach(self) -> Array:
        """For each mode, the least resolution that keeps it."""
        return ((3 * np.abs(self.modes.numbers).T + 1) * (self.resolution / np.array(self.grid.shape))).max(axis=1)

    @functools.cached_property
    def outer_modes(self) -> Array:
        """Which modes lie in the outer fifth of the kept wavenumbers."""
        return (0.8 * self.modes.highest < np.abs(self.modes.numbers).T).any(axis=1)

    def spectral_tail(self, states: Array, momenta: Array) -> float:
        """The share of Σ |p_k| |u_k| in the outer fifth of the kept wavenumbers, each at its largest in time.

        The product has the same unit for every component. The mean is left out, since a background needs no points.
        """
        products = (np.abs(self.blocks(states)) * np.abs(self.blocks(momenta))).sum(axis=1)
        sums = [products[:, modes].sum(axis=1) for modes in (self.outer_modes, slice(1, None), slice(1))]
        outer, whole, mean = self.total(np.array(sums)).max(axis=1)
        # What is below this has been lost in the round-off of the mean.
        return float(outer / max(whole, 1e-9 * mean, 1e-300))

    def scalars(self, count: int) -> "FieldSpace":
        """The space of as many scalar fields on the same grid."""
        return FieldSpace(self.grid, [Unknown("u", count, spatial=False)], [])

    def resolution_for(self, power: Array, share: float) -> int:
        reaches, by_mode = np.ceil(self._reach - 1e-9).astype(int), power.reshape(self.amplitudes, -1, 2).sum(axis=2)
        reaches[0] = 0
        shells = self.total(np.array([np.bincount(reaches, row, self.resolution + 2) for row in by_mode]))
        beyond = np.cumsum(shells[:, :0:-1], axis=1)[:, ::-1]
        needed = (beyond > share * beyond[:, :1] + 1e-26 * shells.sum()).any(axis=0)
        return next_points(1 + np.flatnonzero(needed).max(initial=0))

    def share_beyond(self, power: Array, coarser: "FieldSpace") -> float:
        """The most that a coarser grid loses of any field's power, which is given by coordinate. Means do not count."""
        by_mode = self.by_field(power)
        beyond = (coarser.modes.highest < np.abs(self.modes.numbers).T).any(axis=1)
        sums = [by_mode[:, modes].sum(axis=1) for modes in (beyond, slice(1, None), slice(1))]
        lost, whole, mean = self.total(np.array(sums))
        return float((lost / (whole + 1e-20 * mean + 1e-300)).max())

    def finer_resolution(self, state: Array, factor: float) -> int:
        sizes = np.abs(self.blocks(state[None])[0])
        present = (sizes > 1e-9 * self.largest(sizes.max(axis=1, keepdims=True)))[:, 1:].any(axis=0)
        excited = np.unique(np.concatenate(self.team.collect(np.unique(self._reach[1:][present] - 1))))
        # A pattern that repeats in the box leaves gaps, and two grids that end in the same gap would agree.
        gap = np.diff(np.r_[-excited[:1], excited]).max(initial=0)
        least = max(factor * self.resolution, self.resolution + gap)
        return int(least) if least == 2 * self.resolution else next_points(least)

    def _on_components(self, matrix: Array, signs: Array) -> Array:
        """Turns the vectors, and gives each of them and every other component its sign."""
        blocks: list[Any] = []
        for unknown in self.unknowns:
            turns = unknown.entries and unknown.spatial
            blocks += (
                [np.kron(matrix, np.eye(1 + unknown.is_complex))] if turns else [np.ones((1, 1))] * unknown.components
            )
        return scipy.linalg.block_diag(*(sign * block for sign, block in zip(signs, blocks, strict=True)))

    def _move(self, matrix: Array, signs: Array, centre: Array, shift: Array, states: Array) -> Array:
        """u(x) → signs · u(Rᵀ(x + shift − centre) + centre), in angles. R also turns vectors."""
        numbers = self.modes.numbers
        places, conjugated = self.modes.locate(matrix.T @ numbers)
        moved = self._to_coefficients(states)[..., places]
        moved.imag *= np.where(conjugated, -1, 1)
        if (angles := shift - centre + matrix @ centre).any():
            moved *= np.exp(1j * angles @ numbers)
        return self._from_coefficients(self._on_components(matrix, signs) @ moved)

    def _repeats(self, pattern: Array, given: Array) -> tuple[list[Array], list[Array]]:
        """The centres about which a pattern may be even, and shifts by halves of its periods."""
        coefficients = np.vstack([self._coefficients_of(given), self._to_coefficients(pattern)])
        units = np.r_[
            np.abs(coefficients[: len(given)]).max(axis=1),
            np.sqrt(self.by_field(pattern**2).max(axis=1)).repeat(self.widths),
        ]
        coefficients = coefficients[:, 1:]
        sizes = np.abs(coefficients) / np.maximum(units, 1e-300)[:, None]
        excited = np.flatnonzero(sizes.max(axis=0) > 1e-8)
        halves = np.pi * np.linalg.pinv(lattice_basis(self.modes.numbers[:, 1:][:, excited].T))
        # The lowest independent modes, each of which must become real.
        rows: list[Array] = []
        phases = []
        for mode in excited[np.argsort(self._reach[1:][excited], kind="stable")][:64]:
            if np.linalg.matrix_rank([*rows, self.modes.numbers[:, 1 + mode]]) > len(rows):
                rows.append(self.modes.numbers[:, 1 + mode])
                phases.append(np.angle(coefficients[sizes[:, mode].argmax(), mode]))
        centres = [-np.linalg.pinv(rows) @ phases] if rows else []
        shifts = [halves @ counts for counts in itertools.product((0, 1), repeat=halves.shape[1])]
        return centres, [*shifts, *(2 * halves.T)]

    def turns(self, states: Array, positions: Array | None) -> Iterator[tuple[str, Array]]:
        centre = np.zeros(self.dimension) if positions is None else self.grid.origins + positions.mean(axis=0)
        offsets = [
            (x - c + side / 2) % side - side / 2
            for x, c, side in zip(self.grid.axes, centre, self.grid.lengths, strict=True)
        ]
        places, coefficients = np.meshgrid(*offsets, indexing="ij", sparse=True), self._to_coefficients(states)
        signed = sum(1 if unknown.entries and unknown.spatial else unknown.components for unknown in self.unknowns)
        slopes = [self.to_physical(self._from_coefficients(1j * k * coefficients)) for k in self.modes.wavevectors]
        for i, j in itertools.combinations(range(self.dimension), 2):
            spin = np.zeros((self.dimension,) * 2)
            spin[j, i], spin[i, j] = 1, -1
            vectors = self._on_components(spin, np.ones(signed)) - self._on_components(0 * spin, np.ones(signed))
            moved = self.project(places[j] * slopes[i] - places[i] * slopes[j])
            yield "xyz"[3 - i - j], moved + self._from_coefficients(vectors @ coefficients)

    def mirrors(
        self, pattern: Array, given: Array, positions: Array | None, turns: bool = True
    ) -> Iterator[Transformation]:
        """Changes of sign, reflections and quarter turns of the box, and the translations that keep the pattern."""
        identity, origin, lengths = (
            np.eye(self.dimension, dtype=int),
            np.zeros(self.dimension),
            np.array(self.modes.lengths),
        )
        centres, shifts = (
            self._repeats(pattern, given)
            if positions is None and turns
            else ([] if positions is None else [2 * np.pi * positions.mean(axis=0) / lengths], [origin])
        )
        signed = sum(1 if unknown.entries and unknown.spatial else unknown.components for unknown in self.unknowns)
        for axes in itertools.permutations(identity) if turns else [tuple(identity)]:
            if (axes @ lengths != lengths).any() or (axes @ self.modes.highest != self.modes.highest).any():
                continue
            for flips, signs, shift in itertools.product(sign_patterns(len(axes)), sign_patterns(signed), shifts):
                matrix = np.array(axes) * flips
                if signs.min() < 0 or (matrix != identity).any() or shift.any():
                    yield functools.partial(self._move, matrix, signs, centres[0] if centres else origin, shift)
