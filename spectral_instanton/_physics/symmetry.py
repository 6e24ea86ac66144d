"""Transformations of the state that may be symmetries of a problem: continuous ones, and exchanges of like units."""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .._core.arrays import Array
from .space import Space, Transformation

# Longer rings are turned only by the divisors of their length, and among more units only the first two are exchanged.
# Products of these give the rest wherever all units are alike.
_ALL_TURNS_UP_TO = 32
_ALL_PAIRS_UP_TO = 8
# The most unknowns in one unit, unless vectors show how they belong together.
_LARGEST_UNIT = 4


class Torus:
    """The declared rotations and the translations, which all commute.

    In their common eigenbasis the angles θ multiply each complex amplitude by exp(i charges·θ), with
    whole charges.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        modes = space.mode_numbers.T
        self._vectors: Array | None = None
        declared = np.zeros((space.amplitudes, 0), int)
        if space.generators:
            generic = sum(np.sqrt(i + np.pi) * generator for i, generator in enumerate(space.generators))
            self._vectors = vectors = np.linalg.eigh(1j * generic)[1]
            speeds = [np.diag(vectors.conj().T @ generator @ vectors).imag for generator in space.generators]
            declared = np.rint(speeds).astype(int).T
        self.charges = np.hstack([declared.repeat(len(modes), axis=0), np.tile(modes, (space.amplitudes, 1))])
        self.dimension = self.charges.shape[1]

    def amplitudes(self, states: Array) -> Array:
        blocks = self._space.blocks(states)
        return (blocks if self._vectors is None else self._vectors.conj().T @ blocks).reshape(len(states), -1)

    def multiply(self, factors: Array, states: Array) -> Array:
        """The states whose amplitudes are those of `states` times `factors`."""
        product = factors * self.amplitudes(states)
        blocks = product.reshape(len(product), self._space.amplitudes, -1)
        return self._space.from_blocks(blocks if self._vectors is None else self._vectors @ blocks)

    def rotation(self, angles: Array) -> Transformation:
        return partial(self.multiply, np.exp(1j * self.charges @ angles))


def lattice_basis(vectors: Array) -> Array:
    """A basis of the whole-number combinations of these rows, by Euclid's algorithm on each column."""
    rest = np.unique(vectors, axis=0)
    basis = []
    for column in range(vectors.shape[1]):
        while (present := np.flatnonzero(rest[:, column])).size:
            pivot = rest[present[np.abs(rest[present, column]).argmin()]].copy()
            rest = rest - np.outer(rest[:, column] // pivot[column], pivot)
            if not rest[:, column].any():
                basis.append(pivot)
                break
            rest = np.vstack([rest, pivot])
    return np.array(basis, int).reshape(len(basis), vectors.shape[1])


def _permutations(count: int) -> Iterator[Array]:
    """Of like units: the turns and reflections of a ring, and exchanges of two."""
    order = np.arange(count)
    for shift in range(1, count):
        if count <= _ALL_TURNS_UP_TO or count % shift == 0:
            yield np.roll(order, shift)
    yield order[::-1]
    yield -order % count
    for first, second in itertools.combinations(range(count if count <= _ALL_PAIRS_UP_TO else 2), 2):
        swapped = order.copy()
        swapped[[first, second]] = second, first
        yield swapped


def _arrangements(space: Space, ends: Sequence[int]) -> Iterator[list[Array]]:
    """Ways to see like units in the unknowns. Each is a list of tables of amplitudes, with a row for each unit."""
    starts = np.cumsum([0, *(unknown.components for unknown in space.unknowns)])
    for count in sorted({unknown.entries for unknown in space.unknowns} - {0, 1}):
        vectors = [index for index, unknown in enumerate(space.unknowns) if unknown.entries == count]
        yield [np.arange(starts[index], starts[index + 1]).reshape(count, -1) for index in vectors]
    parts = [np.arange(start, stop) for start, stop in itertools.pairwise([0, *ends]) if stop > start]
    for count in range(2, ends[0] + 1):
        if ends[0] % count == 0 and ends[0] <= _LARGEST_UNIT * count:
            divided = [part for part in parts if len(part) % count == 0]
            yield [part.reshape(count, -1) for part in divided]  # x₁, v₁, x₂, v₂
            yield [part.reshape(-1, count).T for part in divided]  # x₁, x₂, v₁, v₂


def _exchanged(order: Array, factors: Array, states: Array) -> Array:
    by_amplitude = states.reshape(len(states), len(order), -1)
    return (by_amplitude[:, order] * factors[:, None]).reshape(states.shape)


def exchanges(space: Space, ends: Sequence[int], units: Array) -> Iterator[Transformation]:
    """Permutations of what may be like units, such as the sites of a ring, each measured in its own of the `units`.

    The amplitudes come in parts with these `ends`: the user's unknowns, and those that we add for integrals and noises.
    """
    if space.amplitudes != sum(unknown.components for unknown in space.unknowns):
        return  # a solenoidal field is held by its polarisations
    same = np.arange(space.amplitudes)
    seen = {same.tobytes()}
    for tables in _arrangements(space, ends):
        for permutation in _permutations(len(tables[0])):
            order = same.copy()
            for table in tables:
                order[table] = table[permutation]
            if order.tobytes() not in seen:
                seen.add(order.tobytes())
                yield partial(_exchanged, order, units / units[order])
