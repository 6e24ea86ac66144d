"""Equations on a periodic grid."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array
from .._core.errors import InputError
from .._core.parallel import Team
from .._core.portable import owned
from .._spectral.bounded import BoundedGrid
from .._spectral.grid import Grid
from .._spectral.transform import Multiplier
from .equation import Block, Equation, Form
from .field_space import FieldSpace
from .grid_space import GridSpace
from .multipliers import evaluate_multiplier, multiplier_matrix
from .pointwise import Pointwise
from .space import Unknown, checked_generators, coupled_groups
from .tracing import trace


@dataclasses.dataclass(frozen=True)
class GridForm(Form):
    """`linear`, `inner` and `outer` are operators. `coefficients` takes axes and their grid to the given fields."""

    space: GridSpace
    inner: Any = 1.0
    outer: Any = 1.0
    coefficients: Callable[[list[Array], Grid], Array] | None = None

    def __post_init__(self) -> None:
        # A function with operators inside it knows the grid, and so has to follow it.
        if hasattr(self.pointwise, "on"):
            object.__setattr__(self, "pointwise", self.pointwise.on(self.space))

    def with_resolution(self, points: Any) -> Self:
        return dataclasses.replace(self, space=self.space.with_resolution(points))

    def shared_by(self, team: Team) -> Self:
        return self if team is self.space.team else dataclasses.replace(self, space=self.space.shared_by(team))

    def tiny(self) -> Self:
        """A tiny grid shows shapes and mistakes before anything large is allocated."""
        return self.with_resolution([min(n, 8) for n in self.space.grid.shape])

    def tried(self) -> Self:
        tiny = self.tiny()
        tiny.multipliers()
        tiny.rates()
        tiny.given()
        return self

    def matrices(self) -> tuple[Array, Array]:
        """The symbols of B and of the conjugate transpose of C, as (fields, amplitudes, modes)."""
        raise NotImplementedError

    def given(self) -> Array:
        if self.coefficients is None:
            return super().given()
        return self.coefficients(self.space.product_axes(), self.space.grid)


@dataclasses.dataclass(frozen=True)
class FieldForm(GridForm):
    """In a periodic box, where the operators are Fourier multipliers."""

    space: FieldSpace

    def matrices(self) -> tuple[Array, Array]:
        space = self.space
        inner = multiplier_matrix("inner", self.inner, space, 1)
        outer = multiplier_matrix("outer", self.outer, space, 0)
        return space.on_amplitudes(inner), space.on_amplitudes(outer.conj().transpose(1, 0, 2))

    def multipliers(self) -> tuple[Multiplier, Multiplier]:
        inner, outer = self.matrices()
        collocation = self.space.collocation
        return collocation.multiplier(inner), collocation.multiplier(outer, 1 / collocation.points)

    def rates(self) -> tuple[Array, list[Block]]:
        space = self.space
        count = self.space.modes.count
        matrix = evaluate_multiplier("linear", self.linear, space)
        owners = np.arange(space.fields).repeat(space.widths)
        if matrix.shape[:-1] not in ((), (space.components,), (space.components,) * 2):
            raise InputError(
                f"linear must have one entry, {space.components} or a matrix, not the shape {matrix.shape[:-1]}"
            )
        diagonal = matrix.diagonal().T if matrix.ndim == 3 else np.broadcast_to(matrix, (space.components, count))
        rates = diagonal[space.first_components]
        # The blocks are those of the whole, even if a coupling vanishes on the modes of this rank.
        entries: Any = np.argwhere(space.largest(np.count_nonzero(matrix, axis=2))) if matrix.ndim == 3 else []
        pairs = [(i, j) for i, j in entries if i != j]
        uneven = space.largest((diagonal != rates[owners]).any(axis=1))
        coupled = {*owners[np.ravel(pairs).astype(int)], *owners[uneven]}
        if not coupled:
            return rates[space.owners], []
        every = np.arange(count)
        identity = np.eye(space.components)[:, :, None]
        whole = space.real_matrices(matrix if matrix.ndim == 3 else identity * diagonal, every)
        whole = whole @ space.real_matrices(identity.repeat(count, axis=2), every).transpose(0, 2, 1)
        blocks = []
        for group in coupled_groups(space.fields, [(owners[i], owners[j]) for i, j in pairs]):
            if group[0] in coupled:
                inside = np.isin(space.owners, group)
                blocks.append((np.flatnonzero(inside).tolist(), whole[:, inside.repeat(2)][:, :, inside.repeat(2)]))
        return rates[space.owners], blocks


class SPDE(Equation):
    """∂u/∂t + N(u) = η on a periodic grid, with N(u) = Λu + C·FFT[g(IFFT[B·u])].

    Λ, B and C are Fourier multipliers: numbers, nested lists, or functions of k that return those. k is an array of
    wavenumbers, with a first axis for the direction if there are several.

    Args:
        grid: The box and its points.
        linear: Λ, which has one entry, one for each component, or is a matrix. It is integrated exactly.
        pointwise: g, which takes a single value, or an array if there are several.
        inner: B, which has a row for each argument of g.
        outer: C, which has a column for each result of g.
        components: The number of real fields in u.
        solenoidal: Whether each `grid.dimension` consecutive components form a divergence-free vector. N is then
            projected accordingly.
        observables: Observables by name, which a `Problem` can then ask for.
        symmetries: Antisymmetric generators of rotations among the components (among the vectors, if solenoidal).
            Translations need not be listed.
        degree: Products up to this degree are free of aliasing.
    """

    form: GridForm

    def __init__(
        self,
        grid: Grid,
        *,
        linear: Any,
        pointwise: Callable[[Any], Any],
        inner: Any = 1.0,
        outer: Any = 1.0,
        components: int = 1,
        solenoidal: bool = False,
        observables: dict[str, Any] | None = None,
        symmetries: Sequence[ArrayLike] = (),
        degree: int = 2,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid, not {grid!r}")
        if isinstance(grid, BoundedGrid):
            raise InputError("an equation between walls must be given as text, with its conditions: see `equations`")
        components = checks.count("components", components, 1, 64)
        checks.flag("solenoidal", solenoidal)
        if solenoidal and (grid.dimension == 1 or components % grid.dimension):
            raise InputError("solenoidal fields need 2 or 3 dimensions, and as many components for each vector")
        rotations = checked_generators(symmetries, components // grid.dimension if solenoidal else components)
        unknowns = [Unknown("u", components * (components > 1), spatial=False)]
        if solenoidal:
            unknowns = [
                Unknown(f"u{i or ''}", grid.dimension, solenoidal=True) for i in range(components // grid.dimension)
            ]
        space = FieldSpace(grid, unknowns, rotations, checks.count("degree", degree, 2, 5))
        form = FieldForm(space, None, owned(linear), dict(observables or {}), inner=owned(inner), outer=owned(outer))
        tiny = form.tiny()
        arguments, results = map(len, tiny.matrices())
        function = Pointwise(trace("pointwise", pointwise, arguments, scalar=arguments == 1), on_grid=True)
        if function.outputs != results:
            raise InputError(f"pointwise returns {function.outputs} values, but outer takes {results}")
        tiny.rates()
        self.form = dataclasses.replace(form, pointwise=function)

    @property
    def grid(self) -> Grid:
        return self.form.space.grid

    @property
    def components(self) -> int:
        return self.form.space.components

    @property
    def solenoidal(self) -> bool:
        return self.form.space.solenoidal
