"""What all spaces of fields share, whether their box is periodic or has walls."""

import abc
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg

from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._core.parallel import Team
from .._spectral.grid import Grid, Modes, next_points
from .measurement import Measurement
from .noise_factor import NoiseFactor
from .space import Space, Transformation, Unknown, sign_patterns
from .symmetry import lattice_basis


class NoiseModes(NamedTuple):
    """The functions that a spectrum can force: their wavevectors, as (dimension, modes), and which of them exist."""

    wavevectors: Array
    present: Array


class Sigma(NamedTuple):
    """The forced `modes` of an amplitude, and σ for each, as (modes, coordinates, real noises)."""

    modes: Array
    matrices: Array
    # For each noise, whether a constant part of it would drive anything.
    can_be_constant: Array


class GridSpace(Space, abc.ABC):
    """A field is a solenoidal vector, or any other real component. `rotations` turn fields into each other.

    The squared length of a state is the mean of |u|² over the box. `degree` is that of the products that must be free
    of aliasing. `modes` are the Fourier modes of the `periodic` axes.
    """

    modes: Modes
    # The grid on which products are formed, and the weight of each of its points in a mean, relative to an even one.
    product_shape: tuple[int, ...]
    point_weights: Array | float = 1.0
    # The modes of an amplitude that count as its variation. The others are a background, which needs no points.
    _varying = slice(1, None)

    def __init__(self, grid: Grid, unknowns: list[Unknown], rotations: list[Array], degree: int) -> None:
        self.grid = grid
        self.unknowns = unknowns
        self._rotations = rotations
        self._degree = degree
        self.dimension = grid.dimension
        self.periodic = grid.periodic
        self.volume = math.prod(grid.lengths)
        self.resolution = max(grid.shape)
        self.automatic = grid.points == "auto"
        # Components of each field.
        self.widths = np.array([n for u in unknowns for n in ([u.components] if u.solenoidal else [1] * u.components)])
        self.fields = len(self.widths)
        self.components = int(self.widths.sum())
        self.solenoidal = bool(self.widths.min() > 1)
        self.first_components = np.cumsum(self.widths) - self.widths
        self.owners = np.repeat(np.arange(self.fields), np.maximum(self.widths - 1, 1))
        self.amplitudes = len(self.owners)
        self.physical_shape = grid.shape if self.components == 1 else (self.components, *grid.shape)
        # Which of its field's amplitudes each is.
        self.places = np.arange(self.amplitudes) - np.searchsorted(self.owners, self.owners)
        self.generators = [
            turn[np.ix_(self.owners, self.owners)] * np.equal.outer(self.places, self.places) for turn in rotations
        ]

    @abc.abstractmethod
    def with_resolution(self, points: Any) -> Self:
        """A number is for the axis that has the most, and the others follow in proportion."""

    @abc.abstractmethod
    def shared_by(self, team: Team) -> Self:
        """With every field split over these ranks."""

    @abc.abstractmethod
    def scalars(self, count: int) -> "GridSpace":
        """The space of as many scalar fields on the same grid, free of any condition."""

    # Multipliers, products and noise

    @property
    @abc.abstractmethod
    def wavevectors(self) -> Array:
        """Those at which a multiplier must be known, as (dimension, count)."""

    def product_axes(self) -> list[Array]:
        """The coordinates of the grid on which products are formed."""
        return self.grid.axes_with(self.product_shape)

    @abc.abstractmethod
    def everywhere(self, multiplier: Array) -> Measurement:
        """The fields of a multiplier (fields, components, wavevectors), to be averaged over the box."""

    @abc.abstractmethod
    def at(self, multiplier: Array, positions: Array) -> Measurement:
        """The same at rows of positions: all fields at the first, then at the next."""

    @abc.abstractmethod
    def noise_modes(self) -> NoiseModes: ...

    @abc.abstractmethod
    def noise_factor(self, modes: Array, variances: Array, fields: list[int], drops_mean: bool) -> NoiseFactor:
        """σ of independent noises in these fields, with a variance for each of these `noise_modes`."""

    @abc.abstractmethod
    def sigma_by_mode(self, names: list[str], multiplier: Callable[[Array], Array], variances: Array) -> Sigma:
        """Of named noises that a multiplier takes to the components. The `variances` are (noises, noise modes)."""

    def in_bases(self, factor: NoiseFactor) -> NoiseFactor:
        """From a factor whose rows stand for the `noise_modes` to one whose rows are our coordinates."""
        return factor

    # Values on the grid

    @abc.abstractmethod
    def _to_coefficients(self, states: Array) -> Array:
        """Euclidean coefficients of the components, with the Fourier modes on the last axis."""

    @abc.abstractmethod
    def _from_coefficients(self, coefficients: Array) -> Array:
        """The nearest states."""

    @abc.abstractmethod
    def _coefficients_of(self, fields: Array) -> Array:
        """From (..., components, *points) of any resolution."""

    def _fourier_coefficients(self, fields: Array) -> Array:
        """From values of any resolution, with the periodic axes last."""
        axes = range(-len(self.periodic), 0)
        numbers = self.modes.numbers
        shape = np.array([fields.shape[axis] for axis in axes])[:, None]
        spectrum = np.fft.rfftn(fields, axes=axes, norm="forward")
        present = (2 * np.abs(numbers) < shape).all(axis=0)
        return spectrum[(..., *(numbers * present % shape))] * (present * self.modes.weights)

    def project(self, values: Array) -> Array:
        return self._from_coefficients(self._coefficients_of(values.reshape(-1, self.components, *self.grid.shape)))

    def _is_askew(self, field: Array) -> bool:
        """Any resolution will do, but axes in another proportion are most likely in the wrong order."""
        ratios = np.divide(field.shape[1:], self.grid.shape)
        return bool(ratios.max() > (1 if len(set(self.grid.shape)) == 1 else 1.4) * ratios.min())

    def sampled(self, values: Any) -> Array:
        """A function's values at the points, or an array of any resolution, as (components, *points)."""
        if callable(values):
            values = values(*np.meshgrid(*self.grid.axes, indexing="ij"))
        field = finite_array("a field", values)
        if field.ndim == self.dimension and self.components == 1:
            field = field[None]
        if not field.size or field.ndim != 1 + self.dimension or len(field) != self.components or self._is_askew(field):
            raise InputError(f"a field must have the shape {self.physical_shape}, not {np.shape(values)}")
        return field

    def units(self, sizes: Array) -> Array:
        largest = sizes.reshape(self.components, -1).max(axis=1)
        return self.by_coordinate(np.maximum.reduceat(largest, self.first_components))

    def coordinates(self) -> dict[str, Array]:
        """The other axes are given only where they differ from x."""
        axes = {
            name: axis
            for name, axis in zip("xyz", self.grid.axes, strict=False)
            if not np.array_equal(axis, self.grid.x)
        }
        return super().coordinates() | {"x": self.grid.x, "dimension": np.array(self.dimension)} | axes

    # Resolution

    @property
    @abc.abstractmethod
    def probing_resolution(self) -> int:
        """A fine one that still costs little, on which to look at what the user has given."""

    @property
    @abc.abstractmethod
    def wider_resolution(self) -> int:
        """One that shows what ours leaves out. It is no exact multiple, which would alias as ours does."""

    @property
    @abc.abstractmethod
    def _reach(self) -> Array:
        """For each mode, the least resolution that keeps it."""

    @abc.abstractmethod
    def _beyond(self, coarser: Any) -> Array:
        """Which modes a coarser space does not keep."""

    @property
    @abc.abstractmethod
    def outer_modes(self) -> Array:
        """Which modes lie in the outer fifth of the resolution."""

    @property
    @abc.abstractmethod
    def large_scales(self) -> Array:
        """Which modes are no shorter than the box."""

    def power_of(self, values: Any) -> tuple["GridSpace", Array]:
        """A space in which the decay of a field's power shows how well it is resolved, and that power."""
        return self, self.to_state(values) ** 2

    def _share_in_tail(self, products: Array, background: Array) -> float:
        """Of products |p||u|, which are given as (times, modes). Each sum is taken at its largest in time.

        The `background` has the products for each time with a part of u that needs no points.
        """
        sums = [products[:, modes].sum(axis=1) for modes in (self.outer_modes, self._varying)]
        tail, whole, rest = self.total(np.array([*sums, background])).max(axis=1)
        # What is below this has been lost in the round-off of the background.
        return float(tail / max(whole, 1e-9 * rest, 1e-300))

    def resolution_for(self, power: Array, share: float) -> int:
        reaches = np.ceil(self._reach - 1e-9).astype(int)
        reaches[: self._varying.start] = 0
        by_mode = power.reshape(self.amplitudes, -1, self.parts).sum(axis=2)
        shells = self.total(np.array([np.bincount(reaches, row, self.resolution + 2) for row in by_mode]))
        beyond = np.cumsum(shells[:, :0:-1], axis=1)[:, ::-1]
        needed = (beyond > share * beyond[:, :1] + 1e-26 * shells.sum()).any(axis=0)
        return next_points(1 + np.flatnonzero(needed).max(initial=0))

    def share_beyond(self, power: Array, coarser: "GridSpace") -> float:
        """The most that a coarser grid loses of any field's power, which is given by coordinate. Means do not count."""
        by_mode = self.by_field(power)
        sums = [by_mode[:, modes].sum(axis=1) for modes in (self._beyond(coarser), self._varying, slice(1))]
        lost, whole, mean = self.total(np.array(sums))
        return float((lost / (whole + 1e-20 * mean + 1e-300)).max())

    @property
    def _fourier_reach(self) -> Array:
        """For each Fourier mode, the least resolution that keeps it."""
        points = 3 * np.abs(self.modes.numbers).T + 1
        return (points * (self.resolution / np.array(self.modes.shape))).max(axis=1, initial=0)

    def finer_resolution(self, state: Array, factor: float) -> int:
        sizes = np.abs(self.blocks(state[None])[0]).reshape(self.amplitudes, -1, self.modes.count).max(axis=1)
        present = (sizes > 1e-9 * self.largest(sizes.max(axis=1, keepdims=True)))[:, 1:].any(axis=0)
        excited = np.unique(np.concatenate(self.team.collect(np.unique(self._fourier_reach[1:][present] - 1))))
        # A pattern that repeats in the box leaves gaps, and two grids that end in the same gap would agree.
        gap = np.diff(np.r_[-excited[:1], excited]).max(initial=0)
        least = max(factor * self.resolution, self.resolution + gap)
        return int(least) if least == 2 * self.resolution else next_points(least)

    # Symmetries

    @property
    def _signed(self) -> int:
        """How many signs can be chosen: one for each vector of space, and for every other component."""
        return sum(1 if unknown.entries and unknown.spatial else unknown.components for unknown in self.unknowns)

    def _on_components(self, matrix: Array, signs: Array) -> Array:
        """Turns the vectors, and gives each of them and every other component its sign."""
        blocks: list[Any] = []
        for unknown in self.unknowns:
            turns = unknown.entries and unknown.spatial
            blocks += (
                [np.kron(matrix, np.eye(1 + unknown.is_complex))] if turns else [np.ones((1, 1))] * unknown.components
            )
        return scipy.linalg.block_diag(*(sign * block for sign, block in zip(signs, blocks, strict=True)))

    def _turned(self, matrix: Array, signs: Array, coefficients: Array) -> Array:
        """All that `_move` does to coefficients, apart from moving the Fourier modes."""
        return self._on_components(matrix, signs) @ coefficients

    def _move(self, matrix: Array, signs: Array, centre: Array, shift: Array, states: Array) -> Array:
        """u(x) → signs · u(Rᵀ(x + shift − centre) + centre), in angles of the periodic axes. R also turns vectors."""
        numbers = self.modes.numbers
        along = matrix[np.ix_(self.periodic, self.periodic)]
        places, conjugated = self.modes.locate(along.T @ numbers)
        moved = self._to_coefficients(states)[..., places]
        moved.imag *= np.where(conjugated, -1, 1)
        if (angles := shift - centre + along @ centre).any():
            moved *= np.exp(1j * angles @ numbers)
        return self._from_coefficients(self._turned(matrix, signs, moved))

    def _repeats(self, pattern: Array, given: Array) -> tuple[list[Array], list[Array]]:
        """The centres about which a pattern may be even, and shifts by halves of its periods."""
        fields = self._to_coefficients(pattern)
        if len(given):
            fields = np.concatenate([self._coefficients_of(given), fields])
        fields = fields.reshape(len(fields), -1, self.modes.count)
        units = np.r_[
            np.abs(fields[: len(given)]).max(axis=(1, 2)),
            np.sqrt(self.by_field(pattern**2).max(axis=1)).repeat(self.widths),
        ]
        coefficients = (fields / np.maximum(units, 1e-300)[:, None, None]).reshape(-1, self.modes.count)[:, 1:]
        sizes = np.abs(coefficients)
        numbers = self.modes.numbers[:, 1:]
        excited = np.flatnonzero(sizes.max(axis=0) > 1e-8)
        halves = np.pi * np.linalg.pinv(lattice_basis(numbers[:, excited].T))
        # The lowest independent modes, each of which must become real.
        rows: list[Array] = []
        phases = []
        for mode in excited[np.argsort(self._fourier_reach[1:][excited], kind="stable")][:64]:
            if np.linalg.matrix_rank([*rows, numbers[:, mode]]) > len(rows):
                rows.append(numbers[:, mode])
                phases.append(np.angle(coefficients[sizes[:, mode].argmax(), mode]))
        centres = [-np.linalg.pinv(rows) @ phases] if rows else []
        shifts = [halves @ counts for counts in itertools.product((0, 1), repeat=halves.shape[1])]
        return centres, [*shifts, *(2 * halves.T)]

    def _permutations(self) -> Iterator[Array]:
        """Of periodic axes that are alike, as matrices. The identity comes first."""
        lengths = np.array(self.modes.lengths)
        highest = self.modes.highest
        for order in map(list, itertools.permutations(range(len(self.periodic)))):
            if (lengths[order] == lengths).all() and (highest[order] == highest).all():
                matrix = np.eye(self.dimension, dtype=int)
                matrix[self.periodic] = matrix[self.periodic][order]
                yield matrix

    def mirrors(
        self, pattern: Array, given: Array, positions: Array | None, turns: bool = True
    ) -> Iterator[Transformation]:
        """Changes of sign, reflections and quarter turns of the box, and the translations that keep the pattern."""
        corner = np.zeros(len(self.periodic))
        centres = [corner]
        shifts = [corner]
        if positions is not None:
            centres = [2 * np.pi * positions.mean(axis=0)[self.periodic] / self.modes.lengths]
        elif turns and self.periodic:
            centres, shifts = self._repeats(pattern, given)
        for axes in itertools.islice(self._permutations(), None if turns else 1):
            choices = itertools.product(sign_patterns(self.dimension), sign_patterns(self._signed), shifts)
            for flips, signs, shift in choices:
                matrix = axes * flips
                if signs.min() < 0 or (matrix != np.eye(self.dimension)).any() or shift.any():
                    yield functools.partial(self._move, matrix, signs, centres[0] if centres else corner, shift)
