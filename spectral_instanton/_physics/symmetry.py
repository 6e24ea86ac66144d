"""Transformations of the state that may be symmetries of a problem. Whether they are is tested elsewhere."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._core.arrays import Array
from .equation import Equation
from .spde import SPDE

Transformation = Callable[[Array], Array]


class Torus:
    """The declared rotations and the translations, which all commute.

    In their common eigenbasis the angles θ multiply each complex amplitude by exp(i charges·θ), with
    whole charges.
    """

    def __init__(self, equation: Equation) -> None:
        self._on_grid = isinstance(equation, SPDE)
        self._width = equation._amplitudes if isinstance(equation, SPDE) else equation.size
        modes = equation.grid._modes.T if isinstance(equation, SPDE) else np.zeros((1, 0), int)
        self._vectors: Array | None = None
        declared = np.zeros((self._width, 0), int)
        if equation._generators:
            generic = sum(np.sqrt(i + np.pi) * generator for i, generator in enumerate(equation._generators))
            self._vectors = vectors = np.linalg.eigh(1j * generic)[1]
            speeds = [np.diag(vectors.conj().T @ generator @ vectors).imag for generator in equation._generators]
            declared = np.rint(speeds).astype(int).T
        self.charges = np.hstack([declared.repeat(len(modes), axis=0), np.tile(modes, (self._width, 1))])
        self.dimension = self.charges.shape[1]

    def amplitudes(self, states: Array) -> Array:
        blocks = (states.view(complex) if self._on_grid else states).reshape(len(states), self._width, -1)
        return (blocks if self._vectors is None else self._vectors.conj().T @ blocks).reshape(len(states), -1)

    def multiply(self, factors: Array, states: Array) -> Array:
        """The states whose amplitudes are those of `states` times `factors`."""
        product = factors * self.amplitudes(states)
        blocks = product.reshape(len(product), self._width, -1)
        flat = (blocks if self._vectors is None else self._vectors @ blocks).reshape(len(product), -1)
        return flat.view(float) if self._on_grid else flat.real.copy()

    def rotation(self, angles: Array) -> Transformation:
        return partial(self.multiply, np.exp(1j * self.charges @ angles))


def lattice_basis(vectors: Array) -> Array:
    """A basis of the whole-number combinations of these rows, by Euclid's algorithm on each column."""
    rest, basis = np.unique(vectors, axis=0), []
    for column in range(vectors.shape[1]):
        while (present := np.flatnonzero(rest[:, column])).size:
            pivot = rest[present[np.abs(rest[present, column]).argmin()]].copy()
            rest = rest - np.outer(rest[:, column] // pivot[column], pivot)
            if not rest[:, column].any():
                basis.append(pivot)
                break
            rest = np.vstack([rest, pivot])
    return np.array(basis, int).reshape(len(basis), vectors.shape[1])


def _sign_patterns(count: int) -> Iterator[Array]:
    """All of them for a few entries; otherwise none, all, and one at a time."""
    if count <= 6:
        yield from map(np.array, itertools.product((1, -1), repeat=count))
    else:
        yield from (np.ones(count), -np.ones(count))
        yield from (np.where(np.arange(count) == i, -1, 1) for i in range(min(count, 256)))


def _reflect(equation: SPDE, matrix: Array, signs: Array, states: Array) -> Array:
    """u(x) → signs · u(Rᵀx), where R also turns solenoidal vectors."""
    places, conjugated = equation.grid._locate(matrix.T @ equation.grid._modes)
    moved = equation._to_coefficients(states)[..., places]
    moved.imag *= np.where(conjugated, -1, 1)
    return equation._from_coefficients(np.kron(np.diag(signs), matrix if equation.solenoidal else 1) @ moved)


def mirrors(equation: Equation) -> Iterator[Transformation]:
    """Changes of sign and, on a grid, the reflections and quarter turns of the box about the origin."""
    if not isinstance(equation, SPDE):
        yield from (partial(np.multiply, signs) for signs in _sign_patterns(equation.size) if signs.min() < 0)
        return
    identity = np.eye(equation.grid.dimension, dtype=int)
    for axes in itertools.permutations(identity):
        for flips, signs in itertools.product(_sign_patterns(len(axes)), _sign_patterns(equation._vectors)):
            matrix = np.array(axes) * flips
            if signs.min() < 0 or (matrix != identity).any():
                yield partial(_reflect, equation, matrix, signs)
