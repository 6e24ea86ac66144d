"""The drift, its derivatives and the observable on the user's own state vectors."""

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, padded
from .._core.portable import PortableFunction
from . import sweeps
from .discretisation import Discretisation
from .level import Level
from .mesh import Mesh

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

OnRows = Callable[[Array], Array]


class Operators:
    """Users call these many times in a row, so every thread keeps a discretisation of its own."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._scratch = threading.local()

    def __reduce__(self) -> Any:
        return Operators, (self._level,)

    @property
    def _discrete(self) -> Discretisation:
        if not hasattr(self._scratch, "discrete"):
            self._scratch.discrete = Discretisation(self._level.with_mesh(Mesh.even(self._level.duration, 1)))
        return self._scratch.discrete

    def _whole(self, states: ArrayLike) -> Array:
        """The user's state vectors, with zeros for the unknowns that we add."""
        model = self._level.model
        return padded(model.shown.checked(states), model.space.size)

    def _one_state(self, state: ArrayLike) -> Array:
        return self._whole(np.ravel(state)).copy()

    def observe(self, states: ArrayLike) -> Array:
        array = self._whole(states)
        values = self._discrete.observable.values(array.reshape(-1, array.shape[-1]))
        return values.reshape(*array.shape[:-1], -1)

    def drift(self, states: ArrayLike, time: float) -> Array:
        array = self._whole(states)
        drift = self._level.model.linear.apply(array) + self._discrete.operator(sweeps.VALUE, array, None, time)
        return drift[..., : self._level.equation.size]

    def linearisation(self, state: ArrayLike, time: float) -> "LinearOperator":
        base = self._discrete.base_at(self._one_state(state))
        linear = self._level.model.linear

        def tangent(rows: Array) -> Array:
            return linear.apply(rows) + self._discrete.operator(sweeps.TANGENT, rows, base, time)

        def adjoint(rows: Array) -> Array:
            return linear.apply(rows, True) + self._discrete.operator(sweeps.ADJOINT, rows, base, time)

        return self._as_scipy_operator(tangent, adjoint)

    def hessian(self, state: ArrayLike, momentum: ArrayLike, time: float) -> "LinearOperator":
        base = self._discrete.base_at(self._one_state(state))
        p = self._one_state(momentum)

        def product(rows: Array) -> Array:
            return self._discrete.hessian(rows, base, p, time)

        return self._as_scipy_operator(product, product)

    def _as_scipy_operator(self, product: OnRows, transpose: OnRows) -> "LinearOperator":
        from scipy.sparse.linalg import LinearOperator  # slow to import, and rarely needed

        size = self._level.equation.size

        def on_columns(on_rows: OnRows) -> Any:
            return PortableFunction(lambda x: on_rows(self._whole(np.reshape(x, (size, -1)).T)).T[:size])

        forward = on_columns(product)
        backward = on_columns(transpose)
        return LinearOperator((size, size), forward, backward, forward, float, backward)
