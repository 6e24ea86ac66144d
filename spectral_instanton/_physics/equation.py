"""What the algorithms need to know of an equation du/dt + N(u) = η, and equations without a grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._core.portable import Portable
from .._spectral.transform import NO_MULTIPLIER, Multiplier
from .coefficients import coefficient_fields, require_defined
from .noises import Noises
from .pointwise import HandWritten, Pointwise
from .space import Space, checked_generators, coupled_groups
from .tracing import trace

MAX_SDE_SIZE = 10_000


# The amplitudes that Λ couples, and its real matrix on their parts for each mode.
Block = tuple[list[int], Array]
MAX_BLOCK = 64


@dataclass(frozen=True)
class Form(Portable):
    """An equation as the package sees it: N(u) = Λu + C g(B u), with g = `pointwise`.

    Here B = C = 1, and `linear` holds the entries of Λ by row and column. An equation that was `text` says where its
    `noises` enter, and has a `summary` of how it was sorted.
    """

    space: Space
    pointwise: Any
    linear: Any
    observables: dict[str, Any]
    noises: Noises | None = None
    text: Any = None
    summary: Sequence[str] = ()

    def rates(self) -> tuple[Array, list[Block]]:
        """The diagonal of Λ as (amplitudes, modes), and the blocks that have more than that."""
        size = self.space.size
        groups = [group for group in coupled_groups(size, self.linear) if len(group) > 1]
        if max(map(len, groups), default=0) > MAX_BLOCK:
            raise InputError(
                f"linear couples more than {MAX_BLOCK} unknowns: leave what is off its diagonal in the drift"
            )
        blocks = [
            (group, np.array([[[self.linear.get((i, j), 0.0) for j in group] for i in group]])) for group in groups
        ]
        return np.array([[self.linear.get((i, i), 0.0)] for i in range(size)]), blocks

    def given(self) -> Array:
        """The fields that g depends on beside those of the state."""
        return np.zeros((0, *(1,) * self.space.dimension))

    @property
    def needs_exponential_steps(self) -> bool:
        """An integrating factor does not keep a state at rest, but moves it by a share (ΛΔt)²/12 of its offset."""
        return bool(self.space.needs_exponential_steps or (self.text and self.text.rests_at_an_offset))

    def coefficient_fields(self) -> Array:
        """The functions of the position in g, which a grid has to resolve."""
        given = self.given()
        return coefficient_fields(self.pointwise.trace, given) if len(given) else given

    def require_defined(self, duration: float) -> None:
        """At all times from −duration to 0."""
        if self.pointwise.uses_time:
            require_defined(self.pointwise.trace, self.given(), duration)

    def multipliers(self) -> tuple[Multiplier, Multiplier]:
        """B and Cᵀ."""
        return NO_MULTIPLIER, NO_MULTIPLIER

    def with_resolution(self, points: Any) -> "Form":
        raise InputError("an equation without a grid has no points")


class Equation(checks.Fixed):
    """Base of all equations du/dt + N(u) = η, on a Euclidean state of `size` numbers."""

    form: Form

    def __repr__(self) -> str:
        text = self.form.text
        grid = getattr(self.form.space, "grid", None)
        lines = [*text.equations[:4], *["…"] * (len(text.equations) > 4)] if text else []
        numbers = [
            f"{name}={value:g}" for name, value in (text.parameters if text else {}).items() if isinstance(value, float)
        ]
        parts = [*map(repr, lines), *numbers, repr(grid) if grid else f"{self.size} unknowns"]
        return f"{type(self).__name__}({', '.join(parts)})"

    def _repr_latex_(self) -> str | None:
        return self.form.text.latex() if self.form.text else None

    @property
    def size(self) -> int:
        return self.form.space.size

    def to_state(self, values: Any, time: float = 0.0) -> Array:
        """The state vector of physical values.

        A field may be given on a grid of any resolution, or as a function of the coordinates. Modes beyond the
        dealiasing limit are dropped. A divergence in a solenoidal field is refused, and so is a field that breaks
        a condition at a wall. The `time` matters only where the values at the walls change.
        """
        return self.form.space.to_state(values, checks.real("time", time))

    def to_physical(self, states: ArrayLike, time: float = 0.0) -> Array:
        """The physical values of state vectors, which lie along the last axis.

        Fields come as (..., *points), or as (..., components, *points) if there are several.
        """
        return self.form.space.to_physical(states, checks.real("time", time))

    @property
    def names(self) -> list[str]:
        """Of the real components, in the order of the physical values."""
        return [name for unknown in self.form.space.unknowns for name in unknown.component_names]

    def replace(self, *, points: Any) -> Self:
        """The same equation on another grid. One number is for the axis that has the most points."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), form=self.form.with_resolution(points))
        return other


def equation_of(kind: type[Equation], form: Form) -> Any:
    equation = object.__new__(kind)
    equation.form = form
    return equation


def _gridless(
    pointwise: Any, linear: ArrayLike, observables: dict[str, Any] | None, symmetries: Sequence[ArrayLike]
) -> Form:
    size = pointwise.inputs
    rates = finite_array("linear", linear)
    if rates.shape not in ((), (size,), (size, size)):
        raise InputError(f"linear must be one number, {size} or a matrix, not of shape {rates.shape}")
    if pointwise.outputs != size:
        raise InputError(f"drift must return {size} values, not {pointwise.outputs}")
    places = np.nonzero(rates) if rates.ndim == 2 else (np.arange(size),) * 2
    values = rates[places] if rates.ndim == 2 else np.broadcast_to(rates, size)
    entries = {(int(i), int(j)): float(value) for i, j, value in zip(*places, values, strict=True)}
    return Form(Space(size, checked_generators(symmetries, size)), pointwise, entries, dict(observables or {}))


class SDE(Equation):
    """du/dt + linear·u + drift(u) = η for u in R^size. Note the sign: a positive drift slows u down.

    Args:
        size: The number of unknowns.
        drift: A function that takes an array of `size` values and returns as many. Its derivatives are derived and
            compiled.
        linear: One rate, a rate for each unknown, or a matrix. This term is integrated exactly.
        observables: Functions of u by name, which a `Problem` can then ask for.
        symmetries: Antisymmetric matrices that generate rotations which leave the equation unchanged.
    """

    def __init__(
        self,
        size: int,
        drift: Callable[[Any], Any],
        *,
        linear: ArrayLike = 0.0,
        observables: dict[str, Any] | None = None,
        symmetries: Sequence[ArrayLike] = (),
    ) -> None:
        traced = trace("drift", drift, checks.count("size", size, 1, MAX_SDE_SIZE), scalar=False)
        self.form = _gridless(Pointwise(traced, on_grid=False), linear, observables, symmetries)


class CustomEquation(Equation):
    """An SDE from hand-written Python operators on vectors, for a drift that cannot be traced.

    Test the operators with `check_derivatives`.

    Args:
        drift: The function n(u), in du/dt + linear·u + n(u) = η.
        tangent: The function of (u, v) that gives ∇n v.
        adjoint: The function of (u, p) that gives ∇nᵀp.
        hessian: The function of (u, p, v) that gives (∇∇n, p) v.

    The other arguments are those of `SDE`.
    """

    def __init__(
        self,
        size: int,
        drift: Callable[[Array], ArrayLike],
        tangent: Callable[[Array, Array], ArrayLike],
        adjoint: Callable[[Array, Array], ArrayLike],
        hessian: Callable[[Array, Array, Array], ArrayLike],
        *,
        linear: ArrayLike = 0.0,
        observables: dict[str, Any] | None = None,
        symmetries: Sequence[ArrayLike] = (),
    ) -> None:
        operators: dict[str, Any] = {"drift": drift, "tangent": tangent, "adjoint": adjoint, "hessian": hessian}
        pointwise = HandWritten(checks.count("size", size, 1, MAX_SDE_SIZE), operators)
        self.form = _gridless(pointwise, linear, observables, symmetries)
