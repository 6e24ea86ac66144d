"""Observables O(u(0)) as users describe them, and the built-in ones."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._core.portable import Portable, owned
from .equation import Equation, Form
from .grid_space import GridSpace
from .measurement import Measurement
from .multipliers import multiplier_matrix
from .pointwise import Pointwise
from .space import Space
from .spde import SPDE
from .tracing import trace


class Observable(Portable):
    """The quantity whose density is wanted: a function of some values of the final state.

    Args:
        function: It takes those values, and returns one number or several. Without it, the values themselves are the
            observable.
        inner: What makes the values from u; by default they are u itself. For an SDE it is a matrix. On a grid it is a
            Fourier multiplier as in `SPDE`, and the values are the fields IFFT[inner·u].
        at: The position at which the fields are taken, by default x = 0. With several positions, the values are all
            fields at the first, then all at the next.
        mean: Whether the result of `function` is averaged over the box instead.
    """

    doubts: tuple[str, ...] = ()
    label = ""

    def __init__(
        self,
        function: Callable[[Any], Any] | None = None,
        *,
        inner: Any = None,
        at: ArrayLike | None = None,
        mean: bool = False,
    ) -> None:
        if checks.flag("mean", mean) and at is not None:
            raise InputError("an observable is either a mean over the box or taken `at` a position, not both")
        self._function = function
        self._inner = owned(inner)
        self._at = owned(at)
        self._mean = mean
        self.label = getattr(function, "__name__", "linear") + ", mean" * bool(mean) + f", at={at!r}" * (at is not None)

    def __repr__(self) -> str:
        return f"Observable({self.label})"

    def bind(self, space: Space) -> Any:
        on_grid = isinstance(space, GridSpace)
        fields = self._on_grid(space) if isinstance(space, GridSpace) else Measurement(space.size, self._rows(space))
        if self._function is None:
            return fields
        traced = trace("the observable", self._function, fields.fields, scalar=on_grid and fields.fields == 1)
        return dataclasses.replace(fields, function=Pointwise(traced, self._mean))

    def _rows(self, space: Space) -> Array | None:
        if self._at is not None or self._mean:
            raise InputError("an observable's at and mean need an equation on a grid")
        rows = None if self._inner is None else np.atleast_2d(finite_array("the observable's inner", self._inner))
        if rows is not None and rows.shape[1:] != (space.size,):
            raise InputError(f"the observable's inner must have {space.size} columns, not the shape {rows.shape}")
        return rows

    def _on_grid(self, space: GridSpace) -> Measurement:
        inner = 1.0 if self._inner is None else self._inner
        matrix = multiplier_matrix("the observable's inner", inner, space, 1)
        if self._mean:
            return space.everywhere(matrix)
        positions = np.zeros(space.dimension) if self._at is None else finite_array("at", self._at)
        if not positions.size or (space.dimension > 1 and positions.shape[-1:] != (space.dimension,)):
            raise InputError(f"at must be a position with {space.dimension} coordinates, or a list of positions")
        return space.at(matrix, positions.reshape(-1, space.dimension))


def labelled(observable: Observable, label: str) -> Observable:
    """The same observable under another label. The one that is given may be the user's, and stays as it is."""
    other = object.__new__(type(observable))
    vars(other).update(vars(observable), label=label)
    return other


def _index(name: str, value: Any, size: int) -> int:
    return checks.count(name, value, 0, size - 1)


def _directions(equation: SPDE, k: Array) -> Array:
    return k[None] if equation.grid.dimension == 1 else k


def _probe(
    equation: SPDE, entries: Callable[[Array], dict[int, Any]], at: Any, doubts: tuple[str, ...] = ()
) -> Observable:
    """The linear observable Σ_c entries(k)[c] u_c."""

    def inner(k: Array) -> list[list[Any]]:
        row = entries(_directions(equation, k))
        return [[row.get(component, 0) for component in range(equation.components)]]

    probe = Observable(inner=inner, at=at)
    probe.doubts = doubts
    return probe


def _velocity(equation: SPDE, name: str, first: int | None, dimensions: int = 1) -> tuple[int, tuple[str, ...]]:
    """The first component of the vector, and a doubt if nothing says that it is one."""
    dimension = equation.grid.dimension
    if not equation.components >= dimension >= dimensions:
        raise InputError(f"{name} needs a vector field in at least {dimensions} dimensions")
    if first is not None:
        return _index("component", first, equation.components - dimension + 1), ()
    start = 0
    for unknown in equation.form.space.unknowns:
        if unknown.entries and unknown.spatial and not unknown.is_complex:
            return start, ()
        start += unknown.components
    doubt = (
        f"{name} takes the first {dimension} components for a velocity, but the equation does not say that they form "
        "a vector: give the observable's `component`, which is the first of the velocity"
    )
    return 0, () if equation.components == 1 else (doubt,)


def _value(equation: SPDE, component: int = 0, at: Any = None) -> Observable:
    return _probe(equation, lambda k: {_index("component", component, equation.components): 1}, at)


def _gradient(equation: SPDE, component: int = 0, axis: int = 0, at: Any = None) -> Observable:
    component = _index("component", component, equation.components)
    axis = _index("axis", axis, equation.grid.dimension)
    return _probe(equation, lambda k: {component: 1j * k[axis]}, at)


def _strain(equation: SPDE, at: Any = None, component: int | None = None) -> Observable:
    first, doubts = _velocity(equation, "strain", component)
    last = equation.grid.dimension - 1
    return _probe(equation, lambda k: {first + last: 1j * k[last]}, at, doubts)


def _vorticity(equation: SPDE, at: Any = None, component: int | None = None) -> Observable:
    first, doubts = _velocity(equation, "vorticity", component, 2)
    return _probe(equation, lambda k: {first: -1j * k[1], first + 1: 1j * k[0]}, at, doubts)


def _increment(equation: SPDE, separation: float, component: int = 0, axis: int = 0, at: Any = None) -> Observable:
    half = checks.positive("separation", separation) / 2
    component = _index("component", component, equation.components)
    axis = _index("axis", axis, equation.grid.dimension)
    return _probe(equation, lambda k: {component: 2j * np.sin(k[axis] * half)}, at)


def _energy(equation: Equation) -> Observable:
    return Observable(lambda u: np.sum(u * u) / 2, mean=isinstance(equation, SPDE))


def _coordinate(equation: Equation, component: int = 0) -> Observable:
    component = _index("component", component, equation.size)
    return Observable(inner=np.eye(1, equation.size, component))


_ON_A_GRID = {
    "value": _value,
    "velocity": _value,
    "gradient": _gradient,
    "strain": _strain,
    "vorticity": _vorticity,
    "increment": _increment,
    "energy": _energy,
}
_WITHOUT_A_GRID = {"value": _coordinate, "state": lambda equation: Observable(), "energy": _energy}


def own_names(form: Form) -> set[str]:
    """Those of the unknowns and the definitions."""
    return {*(unknown.name for unknown in form.space.unknowns), *(form.text.definitions if form.text else ())}


def named_observables(equation: Equation) -> dict[str, Callable[..., Observable]]:
    """Functions from the equation and options to the observable, by name."""
    general: dict[str, Any] = _ON_A_GRID if isinstance(equation, SPDE) else _WITHOUT_A_GRID

    def fixed(given: Any) -> Callable[[Equation], Any]:
        return lambda equation: given

    # A name of the user's own that is spelled like one of ours stands for the expression.
    own = {name: name for name in own_names(equation.form) if name.lower() in general}
    return general | {name: fixed(given) for name, given in (own | equation.form.observables).items()}


def by_name(equation: Equation, name: str, options: dict[str, Any]) -> Any:
    """An Observable, or what the equation gives under this name."""
    makers = named_observables(equation)
    name = checks.choice("observable", name, makers)
    try:
        inspect.signature(makers[name]).bind(equation, **options)
    except TypeError as error:
        raise InputError(f"observable {name}: {error}") from None
    return makers[name](equation, **options)
