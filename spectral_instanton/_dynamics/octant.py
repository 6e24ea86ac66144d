"""The nonlinearity of a flow with three mirror planes, from one octant of the box.

If every field is even or odd along each axis, it is a sum of products of cosines and sines. Its values in the octant
then follow from an eighth as many real coefficients, by three small dense products, in a fraction of the time of an
FFT. This is exact for states with that symmetry and wrong for all others. So it serves the optimisers alone, and what
they find is always evaluated once more on the whole box.
"""

import itertools
import math
import weakref
from typing import Any

import numpy as np

from .._core.arrays import Array, norm
from .._physics.field_space import FieldSpace
from .._physics.pointwise import HandWritten, Pointwise
from . import sweeps
from .discretisation import Discretisation
from .model import Model

# On smaller grids the calls from Python cost what the octant saves.
LEAST_POINTS = 48**3
# A field has a parity if the rest of it is below this share.
_IMPURITY = 1e-7
# For each axis, whether a field is odd along it.
Parity = tuple[int, ...]
_PARITIES = list(itertools.product((0, 1), repeat=3))
# For each model its multiplier B, and the operators for each symmetry that has been tried.
_known: "weakref.WeakKeyDictionary[Model, tuple[Array, dict[Any, HandWritten | None]]]" = weakref.WeakKeyDictionary()


def _cube_places(modes: Any) -> Array:
    return np.ravel_multi_index(tuple(np.abs(modes.numbers)), modes.highest + 1)


def _factors(modes: Any, parity: Parity) -> Array:
    """exp(ikx) holds cos|k|x along an even axis, and i sign(k) sin|k|x along an odd one."""
    return modes.weights * np.prod(np.where(np.array(parity)[:, None], 1j * np.sign(modes.numbers), 1), axis=0)


def _parities(modes: Any, state: Array, matrix: Array) -> tuple[Parity, ...] | None:
    """Of the fields that a multiplier makes of a state. None unless each has one."""
    spectra = (matrix * state.view(complex).reshape(-1, modes.count)).sum(axis=1)
    places = _cube_places(modes)
    factors = [_factors(modes, parity) for parity in _PARITIES]
    found = []
    for spectrum in spectra:
        sizes = np.array([norm(np.bincount(places, (spectrum * factor).real)) for factor in factors])
        if not np.sort(sizes)[-2] < _IMPURITY * sizes.max():
            return None
        found.append(_PARITIES[int(sizes.argmax())])
    return tuple(found)


class _Synthesis:
    """From a state to a multiplier's fields in the octant, as (fields, points), and back by the transpose."""

    def __init__(self, space: Any, matrix: Array, parities: tuple[Parity, ...]) -> None:
        from scipy.sparse import csr_array, vstack  # slow to import

        modes = space.modes
        self._cube = tuple(modes.highest + 1)
        rows = np.tile(_cube_places(modes).repeat(2), matrix.shape[1])
        parts = []
        for terms, parity in zip(matrix, parities, strict=True):
            entries = np.conj(terms * _factors(modes, parity)).ravel().view(float)
            used = np.flatnonzero(entries)
            parts.append(csr_array((entries[used], (rows[used], used)), (np.prod(self._cube), len(entries))))
        self._coefficients = vstack(parts, format="csr")
        self._transpose = self._coefficients.T
        self._sides = tuple(points // 2 + 1 for points in space.collocation.shape)
        angles = [
            2 * np.pi / points * np.outer(np.arange(side), np.arange(modes))
            for points, side, modes in zip(space.collocation.shape, self._sides, self._cube, strict=True)
        ]
        self._waves = [
            [np.sin(a) if odd else np.cos(a) for a, odd in zip(angles, one, strict=True)] for one in parities
        ]

    @staticmethod
    def _along_all_axes(cube: Array, matrices: list[Array], out: Array) -> None:
        """Each product takes the first axis, and leaves the result as the last. So all three are plain and large."""
        first, second, third = matrices
        cube = cube.reshape(first.shape[1], -1).T @ first.T
        cube = cube.reshape(second.shape[1], -1).T @ second.T
        np.matmul(cube.reshape(third.shape[1], -1).T, third.T, out=out.reshape(-1, len(third)))

    def __call__(self, state: Array) -> Array:
        cubes = (self._coefficients @ state).reshape(len(self._waves), -1)
        values = np.empty((len(cubes), math.prod(self._sides)))
        for cube, waves, out in zip(cubes, self._waves, values, strict=True):
            self._along_all_axes(cube, waves, out)
        return values

    def transposed(self, values: Array) -> Array:
        cubes = np.empty((len(values), math.prod(self._cube)))
        for field, waves, out in zip(values, self._waves, cubes, strict=True):
            self._along_all_axes(field, [matrix.T for matrix in waves], out)
        return self._transpose @ cubes.ravel()


def _shares(shape: tuple[int, ...]) -> Array:
    """The part of the box that each point of the octant stands for. Those on a mirror plane have no image."""
    first, second, third = (np.r_[1, np.full(points // 2 - 1, 2), 1] / points for points in shape)
    return (first[:, None, None] * second[:, None] * third).ravel()


def _operators(model: Model, matrices: tuple[Array, Array], parities: list[tuple[Parity, ...]]) -> HandWritten:
    """n(u) = C g(B u) and its transposed Jacobian, on whole states."""
    space: Any = model.space
    inner, outer = (_Synthesis(space, *pair) for pair in zip(matrices, parities, strict=True))
    shares = _shares(space.collocation.shape)
    function = model.pointwise

    def value(u: Array) -> Array:
        return outer.transposed(shares * function.apply("value", inner(u)[None])[0])

    def adjoint(u: Array, p: Array) -> Array:
        return inner.transposed(shares * function.apply("adjoint", outer(p)[None], inner(u))[0])

    def refused(*_: Array) -> Array:
        raise NotImplementedError("fluctuations need the whole box")

    return HandWritten(space.size, {"drift": value, "tangent": refused, "adjoint": adjoint, "hessian": refused})


def _agrees(discrete: Discretisation, octant: Discretisation, state: Array) -> bool:
    """Whether the equation has the symmetry of this state."""
    whole_adjoint = discrete.operator(sweeps.ADJOINT, state, discrete.base_at(state))
    pairs = [
        (discrete.operator(sweeps.VALUE, state), octant.operator(sweeps.VALUE, state)),
        (whole_adjoint, octant.operator(sweeps.ADJOINT, state, state.copy())),
    ]
    return all(norm(whole - part) < 10 * _IMPURITY * norm(whole) for whole, part in pairs)


def _checked_operators(discrete: Discretisation, state: Array, matrices: tuple[Array, Array]) -> HandWritten | None:
    """For the symmetry of this state. None if the equation or the observable leads out of it."""
    model = discrete.model
    space: Any = model.space
    modes = space.modes
    for image in (discrete.observable.gradient(state).sum(axis=0), model.linear.apply(state)):
        if _parities(modes, state / norm(state) + image / max(norm(image), 1e-300), matrices[0]) is None:
            return None
    inner, outer = (_parities(modes, state, matrix) for matrix in matrices)
    if inner is None or outer is None:
        return None
    operators = _operators(model, matrices, [inner, outer])
    return operators if _agrees(discrete, Discretisation(discrete.level, operators), state) else None


def _is_eligible(discrete: Discretisation) -> bool:
    model = discrete.model
    return (
        type(model.space) is FieldSpace
        and model.space.dimension == 3
        and discrete.planner.slabs == 1
        and discrete.planner.points >= LEAST_POINTS
        and type(model.pointwise) is Pointwise
        and not (model.pointwise.uses_time or len(model.given) or model.multiplicative or model.start.rank)
    )


def on_an_octant(discrete: Discretisation, noise: Array) -> Discretisation | None:
    """For paths and gradients near this noise, if it has three mirror planes and the problem has them too."""
    if not _is_eligible(discrete):
        return None
    model = discrete.model
    form: Any = model.setting.whole
    # Any weights would do that do not cancel a part of the forcing.
    weights = 1.5 + np.sin(np.arange(discrete.steps) ** 1.5)
    state = model.initial + model.noise.force((weights @ discrete.by_step(noise))[None])[0] / discrete.steps
    if model not in _known:
        _known[model] = form.matrices()[0], {}
    inner, known = _known[model]
    if (own := _parities(form.space.modes, state, inner)) is None:
        return None
    if own not in known:
        known[own] = _checked_operators(discrete, state, form.matrices())
    return None if known[own] is None else Discretisation(discrete.level, known[own])
