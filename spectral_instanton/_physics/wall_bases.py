"""The functions across the walls that the amplitudes of a state stand for.

A scalar has one amplitude. A solenoidal vector has a stream function, whose flow lies in the plane of the wavevector
and the normal, and in three dimensions a second amplitude for the flow across that plane. These are the modes of Orr
and Sommerfeld, and of Squire. Where the wavevector is zero, the two hold the mean flow along the periodic axes.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._spectral import legendre
from .._spectral.bounded import BoundedGrid
from .._spectral.wall_basis import Basis, Ends, beam_basis, laplace_basis, reduced, stokes_basis, true_eigenvalues
from .space import Condition, Unknown


def ends_of(conditions: Iterable[Condition]) -> Ends:
    conditions = list(conditions)
    return Ends(*(reduced(c.weights for c in conditions if c.wall == wall) for wall in (-1, 1)))


def ends_of_basis(conditions: Iterable[Condition]) -> Ends:
    """Those that a basis is made to meet. Eigenfunctions of −∂² that meet two more of themselves need not be told."""
    ends = ends_of(conditions)
    return ends.of_laplacian if ends.suit_laplacian else ends


def diagonal_orders(conditions: Iterable[Condition]) -> tuple[int, ...]:
    """The derivatives across the walls that are diagonal in the basis of a component with these conditions."""
    ends = ends_of(conditions)
    return tuple(range(0, ends.count + 1, 2)) if ends.suit_laplacian else (0, 4)


class Part(NamedTuple):
    """What an amplitude adds to a component: a derivative of its polynomial, times a factor for each Fourier mode."""

    component: int
    order: int
    factors: Array


class Amplitude:
    """Its place j holds the j-th eigenfunction under the conditions `ends`. Places beyond the last are always zero.

    All polynomials have room for one more coefficient than the grid, which the stream function of a mean flow needs.
    """

    is_stream = False

    def __init__(self, grid: BoundedGrid, ends: Ends, parts: list[Part], twice: bool = False) -> None:
        """With `twice`, the second derivative obeys the conditions too, which the polynomials do not know."""
        self.ends = ends
        self.parts = parts
        self._twice = twice
        self._count = grid.polynomials
        self._half_width = grid.half_width
        self._modes = len(parts[0].factors)
        # Which of the distinct bases each Fourier mode has.
        self.choices = np.zeros(self._modes, int)

    def _bases(self) -> list[Basis]:
        return [(beam_basis if self.ends.count == 4 else laplace_basis)(self.ends, self._count)]

    def _functions(self) -> Array:
        """How many each of the distinct bases has."""
        return np.array([self._count - self.ends.count])

    def _true_eigenvalues(self) -> list[Array]:
        return [true_eigenvalues(self.ends.of_laplacian, self._count)]

    @property
    def used(self) -> Array:
        """As (places, modes)."""
        return np.arange(self._count)[:, None] < self._functions()[self.choices]

    @functools.cached_property
    def _tables(self) -> tuple[Array, Array]:
        bases = self._bases()
        count = self._count
        polynomials = np.zeros((len(bases), count + 1, count))
        eigenvalues = np.zeros((len(bases), count))
        for table, row, basis in zip(polynomials, eigenvalues, bases, strict=True):
            height, width = basis.polynomials.shape
            table[:height, :width] = basis.polynomials
            # The empty places are as damped as the last, lest they look like neutral modes.
            row[:] = np.pad(basis.eigenvalues, (0, count - width), "edge")
        return polynomials, eigenvalues

    @property
    def polynomials(self) -> Array:
        """As (distinct bases, coefficients, places)."""
        return self._tables[0]

    def derivative(self, order: int) -> Array:
        """The eigenvalues of one of the `diagonal_orders`, as (places, modes)."""
        eigenvalues = self._tables[1][self.choices].T
        if self.ends.count == 4:
            return (eigenvalues / self._half_width**4) ** (order // 4)
        return (-eigenvalues / self._half_width**2) ** (order // 2)

    def differentiated(self, order: int) -> Array:
        """The Legendre coefficients of a derivative by ξ of each function, if all modes share them.

        Taking ∂² by its eigenvalues is what imposes the conditions on the second derivative.
        """
        polynomials, eigenvalues = (table[0] for table in self._tables)
        if self._twice:
            polynomials = polynomials * (-eigenvalues) ** (order // 2)
            order = order % 2
        return legendre.derivative(len(polynomials), order) @ polynomials

    def as_waves(self) -> tuple[Array, list[Array]]:
        """The wavenumber across the walls of each mode, and the factor on each part that makes it a plane wave of
        unit size. Both are (places, modes)."""
        wavenumbers = np.abs(self.derivative(4)) ** 0.25
        factors = [(1j * wavenumbers * self._half_width) ** part.order * part.factors for part in self.parts]
        sizes = np.maximum(np.linalg.norm(factors, axis=0), 1e-300)
        return wavenumbers, [factor / sizes for factor in factors]

    def noise_eigenvalues(self) -> Array:
        """Of −∂² on the functions that a noise is made of, as (places, modes)."""
        return np.array(self._true_eigenvalues())[self.choices].T / self._half_width**2

    def noise_functions(self) -> Array | None:
        """Those functions as columns of coordinates, unless they are the basis itself."""
        if self.ends.count < 4:
            return None
        own = beam_basis(self.ends, self._count).polynomials
        return own.T @ laplace_basis(self.ends.of_laplacian, self._count).polynomials[:, : own.shape[1]]

    def to_legendre(self, values: Array, back: bool = False) -> Array:
        """From (rows, places, modes) to (rows, coefficients, modes), or `back` by the transpose."""
        tables = self.polynomials.transpose(0, 2, 1) if back else self.polynomials
        result = np.empty((len(values), tables.shape[1], self._modes), complex)
        for choice, table in enumerate(tables):
            modes = self.choices == choice
            result[..., modes] = legendre.along(table, values[..., modes], 1)
        return result


class StreamFunction(Amplitude):
    """`ends` are the conditions of the flow along the walls. There is a basis for each length of the wavevector."""

    is_stream = True

    def __init__(self, grid: BoundedGrid, ends: Ends, parts: list[Part], wavenumbers: Array) -> None:
        super().__init__(grid, ends, parts)
        # Wavevectors of one length must share a basis even if round-off tells them apart.
        rounded = np.round(wavenumbers / wavenumbers.max(), 12)
        _, first, self.choices = np.unique(rounded, return_index=True, return_inverse=True)
        self._wavenumbers = wavenumbers[first].tolist()

    def _bases(self) -> list[Basis]:
        flow = laplace_basis(self.ends, self._count)
        mean = flow._replace(polynomials=legendre.antiderivative(self._count) @ flow.polynomials)
        return [mean, *(stokes_basis(self.ends, self._count, k) for k in self._wavenumbers[1:])]

    def _functions(self) -> Array:
        return self._count - np.where(self._wavenumbers, 4, 2)

    def _true_eigenvalues(self) -> list[Array]:
        return [true_eigenvalues(self.ends, self._count, k) for k in self._wavenumbers]


class Polynomials(Amplitude):
    """The Legendre polynomials themselves, whose coefficients show how smooth a field is."""

    def _bases(self) -> list[Basis]:
        return [Basis(np.eye(self._count), np.zeros(self._count))]


def _of_a_flow(grid: BoundedGrid, first: int, unknown: Unknown, wavevectors: Array) -> list[Amplitude]:
    """The components of the flow start at `first`."""
    ends = ends_of(unknown.conditions[grid.periodic[0]])
    lengths = np.linalg.norm(wavevectors, axis=0)
    along = np.where(lengths > 0, wavevectors, np.eye(len(wavevectors), 1)) / np.where(lengths > 0, lengths, 1)
    phases = np.where(lengths > 0, 1j, 1)
    wavenumbers = lengths * grid.half_width
    parts = [Part(first + axis, 1, phases * factors) for axis, factors in zip(grid.periodic, along, strict=True)]
    stream = StreamFunction(grid, ends, [*parts, Part(first + grid.normal, 0, wavenumbers)], wavenumbers)
    if grid.dimension == 2:
        return [stream]
    sideways = [Part(first + grid.periodic[0], 0, -along[1]), Part(first + grid.periodic[1], 0, along[0])]
    return [stream, Amplitude(grid, ends, sideways)]


def amplitudes_of(grid: BoundedGrid, unknowns: list[Unknown], wavevectors: Array) -> list[Amplitude]:
    """Unknowns that have not even an empty list of conditions get plain polynomials."""
    amplitudes: list[Amplitude] = []
    first = 0
    ones = np.ones(wavevectors.shape[1])
    for unknown in unknowns:
        if unknown.solenoidal:
            amplitudes += _of_a_flow(grid, first, unknown, wavevectors)
        elif unknown.conditions:
            for component, conditions in enumerate(unknown.conditions, first):
                ends = ends_of_basis(conditions)
                amplitudes.append(Amplitude(grid, ends, [Part(component, 0, ones)], ends != ends_of(conditions)))
        else:
            amplitudes += [Polynomials(grid, Ends(), [Part(first + i, 0, ones)]) for i in range(unknown.components)]
        first += unknown.components
    return amplitudes
