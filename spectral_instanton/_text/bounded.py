"""The form of a system between walls: its conditions, the part of Λ that its bases make diagonal, and the rest."""

import contextlib
import functools
import itertools
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._physics.graph import Node
from .._physics.space import Condition, Unknown
from .._physics.wall_bases import diagonal_orders, ends_of, ends_of_basis
from .._physics.wall_form import WallForm
from .._physics.wall_space import WallSpace
from .._spectral.bounded import BoundedGrid
from .._spectral.grid import Grid
from .algebra import DERIVATIVES, IDENTITY, MEAN, Operator, Sum, scaled
from .conditions import Stated, read_conditions, require_fitting, require_smooth
from .kernel import on_points
from .lifting import Lift
from .split import Split, products_of, rotations_of
from .wall_algebra import WallAlgebra, has_mean

# Of a sum, relative to its largest term.
_ROUND_OFF = 1e-13


class _Sorting:
    """A system's unknowns with their conditions, and its terms as they must be between walls."""

    def __init__(self, split: Split, grid: BoundedGrid) -> None:
        system = split.system
        assert isinstance(system.algebra, WallAlgebra)
        self._split = split
        self._grid = grid
        self.algebra = system.algebra
        self.unknowns = list(system.unknowns)
        starts = np.cumsum([0, *(unknown.components for unknown in self.unknowns)]).tolist()
        self._components = [range(*ends) for ends in itertools.pairwise(starts)]
        self._owners = [index for index, own in enumerate(self._components) for _ in own]
        self._stated = read_conditions(system.text.equations, system.reader, self.algebra, grid)
        self._taken = [self._orders_in(row) for row in range(system.size)]
        self._pass_on_to_rates()
        for stated in self._stated:
            require_smooth(self.algebra, stated)
        for index, unknown in enumerate(system.unknowns):
            self.unknowns[index] = self._with_conditions(index, unknown)
        self.lift = Lift(self.algebra, grid, self._lifted_unknowns(), self._stated)

    def _lifted_unknowns(self) -> list[Unknown]:
        """Fields of noise are solenoidal where they drive a flow, but have no values at the walls."""
        stated = {self._owners[s.component] for s in self._stated}
        return [u._replace(solenoidal=u.solenoidal and i in stated) for i, u in enumerate(self.unknowns)]

    def _orders_in(self, row: int) -> dict[int, int]:
        """For each component in this equation, the highest derivative across the walls that is taken of it."""
        algebra = self.algebra
        orders = dict[int, int]()
        found = [(algebra.order_across(operator), component) for operator, component in self._split.linear[row]]
        for outer, product in self._split.nonlinear[row]:
            factors = [node for node, _ in product]
            # What stands inside a mean takes part, but makes no demand on the conditions.
            for operator, nodes in ((outer, factors), (MEAN, algebra.flattened(factors))):
                fields = [leaf.detail for leaf in algebra.leaves_of(nodes).values() if leaf.kind == "field"]
                found += [
                    (algebra.order_across(operator.then(inner)), c) for terms in fields for (inner, c), _ in terms
                ]
        for order, component in found:
            orders[component] = max(order, orders.get(component, 0))
        return orders

    def _order(self, index: int) -> int:
        """That of its own equation. If that has no derivative, that of the equation for its rate, as in a wave."""
        own = self._components[index]
        highest = [max(orders.get(component, 0) for component in own) for orders in self._taken]
        return max(highest[row] for row in own) or max(order if order > 1 else 0 for order in highest)

    def _pass_on_to_rates(self) -> None:
        """Where dt(u) = v, the conditions on u hold for v too, with the rates of their values."""
        algebra = self.algebra
        split = self._split
        time = {algebra.leaf("time"): algebra.graph.one}
        self._rates: set[int] = set()
        for stated in list(self._stated):
            terms = split.linear[stated.component]
            if len(terms) == 1 and not split.nonlinear[stated.component]:
                (((operator, rate), factor),) = terms.items()
                has_own = any(s.component == rate for s in self._stated) and rate not in self._rates
                if operator == IDENTITY and not has_own and not self._order(self._owners[rate]):
                    value = algebra.combined([(-1 / factor, algebra.graph.tangent([stated.value], time)[0])])
                    text = f"{stated.condition.text}, differentiated in time"
                    self._stated.append(Stated(rate, stated.condition._replace(text=text), value))
                    self._rates.add(rate)

    def _with_conditions(self, index: int, unknown: Unknown) -> Unknown:
        """An unknown that has been through here before, or is a copy of one that has, keeps its conditions."""
        if unknown.conditions:
            return unknown
        if unknown.name.startswith("eta"):
            return self._as_what_it_drives(index, unknown)
        own = self._components[index]
        conditions = tuple(tuple(s.condition for s in self._stated if s.component == c) for c in own)
        unknown = unknown._replace(conditions=conditions)
        if not self._rates.issuperset(own):
            require_fitting(self._grid, unknown, self._order(index))
        return unknown

    def _conditions(self, component: int) -> tuple[Condition, ...]:
        owner = self._owners[component]
        return self.unknowns[owner].conditions[component - self._components[owner].start]

    def _as_what_it_drives(self, index: int, noise: Unknown) -> Unknown:
        """A field of noise is made of the eigenfunctions of −Δ for the unknown in whose equation it stands."""
        own = self._components[index]
        driven = [[row for row in range(own.start) if component in self._taken[row]] for component in own]
        if any(self._taken[row][component] for component, rows in zip(own, driven, strict=True) for row in rows):
            raise InputError(f"between walls, no derivative across them can act on the noise {noise.name}")
        owners = [self.unknowns[self._owners[row]] for rows in driven for row in rows]
        if any(owner.solenoidal for owner in owners):
            if len(set(owners)) > 1 or noise.entries != self._grid.dimension:
                raise InputError(
                    f"between walls, the noise {noise.name} of a flow must be a vector that drives it alone"
                )
            return noise._replace(solenoidal=True, conditions=owners[0].conditions)
        conditions = []
        for rows in driven:
            kinds = {ends_of(self._conditions(row)).of_laplacian for row in rows}
            if len(kinds) > 1:
                raise InputError(
                    f"{noise.name} drives unknowns with different wall conditions: give each its own noise"
                )
            walls = zip((-1, 1), kinds.pop() if kinds else ((), ()), strict=True)
            conditions.append(tuple(Condition(wall, w, noise.name) for wall, weights in walls for w in weights))
        return noise._replace(conditions=tuple(conditions))

    def _diagonal_share(self, rows: list[Sum], row: int, operator: Operator, column: int) -> float:
        """How much of the coefficient of a linear term Λ can take. The flow of Λ must stay within the bases."""
        target, source = (self.unknowns[self._owners[component]] for component in (row, column))
        if has_mean(operator) or target.solenoidal != source.solenoidal:
            return 0.0
        targets = [row]
        sources = [column]
        if target.solenoidal:
            targets, sources = (list(self._components[self._owners[component]]) for component in (row, column))
            if row - targets[0] != column - sources[0]:
                return 0.0
        shares = []
        for i, j in zip(targets, sources, strict=True):
            same_basis = ends_of_basis(self._conditions(i)) == ends_of_basis(self._conditions(j))
            if not same_basis or self.algebra.order_across(operator) not in diagonal_orders(self._conditions(j)):
                return 0.0
            shares.append(rows[i].get((operator, j), 0.0))
        return min(shares, key=abs) if min(shares) * max(shares) > 0 else 0.0

    def with_forces_as_stresses(self, sides: list[Sum]) -> list[Sum]:
        """A uniform force along a channel is the divergence of a shear stress, so it can share the transform of uv."""
        algebra = self.algebra
        normal = self._grid.normal
        sides = [dict(side) for side in sides]
        stress = ((algebra.leaf("axis", normal), 1),)
        for unknown, rows in zip(self.unknowns, self._components, strict=True):
            for axis in self._grid.periodic if unknown.solenoidal else ():
                if force := sides[rows[axis]].pop((IDENTITY, ()), 0.0):
                    for row, direction in ((rows[axis], normal), (rows[normal], axis)):
                        sides[row] = algebra.add([sides[row], {(DERIVATIVES[direction], stress): force}])
        return sides

    def terms(self) -> tuple[list[Sum], list[Sum], list[Sum]]:
        """For each component: the terms of Λ, those of n, and what the lift adds through Λ and dt."""
        algebra = self.algebra
        rows = [self.algebra.written_out(terms) for terms in self._split.linear]
        linear = []
        nonlinear = []
        sources = []
        for row, terms in enumerate(rows):
            exact = {key: share for key in terms if (share := self._diagonal_share(rows, row, *key))}
            rest = algebra.add([terms, scaled(exact, -1)])
            means = {key: c for key, c in rest.items() if key[0].others}
            local = {key: c for key, c in rest.items() if key not in means}
            products = [{(op, ((algebra.field({(IDENTITY, j): 1.0})[1], 1),)): c} for (op, j), c in means.items()]
            if local:
                coefficient, field = algebra.field(local)
                products.append({(IDENTITY, ((field, 1),)): coefficient})
            linear.append(exact)
            nonlinear.append(algebra.add([self._split.nonlinear[row], *products]))
            source = algebra.graph.add(self.lift.of_terms(exact), self.lift.rate(self.lift.nodes[row]))
            sources.append(algebra.of_node(source))
        return linear, nonlinear, sources


def _given_fields(
    algebra: WallAlgebra, arrays: dict[str, Any], given: list[Node], axes: list[Array], grid: Grid
) -> Array:
    """A source may balance what the lift adds, as it does in a laminar flow. Only round-off is then left of both."""
    fields = on_points(algebra, given, arrays, axes, grid)
    for field, node in zip(fields, given, strict=True):
        if len(terms := algebra.summands(node)) > 1:
            with contextlib.suppress(InputError):  # a term may have a pole that the sum has not
                if np.abs(field).max() < _ROUND_OFF * np.abs(on_points(algebra, terms, arrays, axes, grid)).max():
                    field[...] = 0
    return fields


def between_walls(split: Split, grid: BoundedGrid) -> WallForm:
    system = split.system
    sorting = _Sorting(split, grid)
    algebra = sorting.algebra
    lift = sorting.lift
    linear, nonlinear, sources = sorting.terms()
    sides = [algebra.add(pair) for pair in zip(nonlinear, sources, strict=True)]
    products = products_of(system, sorting.with_forces_as_stresses(sides), lift.put_into)
    rotations = rotations_of(sorting.unknowns)
    space = WallSpace(grid, sorting.unknowns, rotations, products.kernel.degree, None if lift.is_zero else lift)
    given_fields = functools.partial(_given_fields, algebra, system.text.parameters, products.kernel.given)
    return WallForm(
        space,
        products.function_on(space),
        functools.partial(algebra.by_order, [list(terms.items()) for terms in linear], system.size),
        {},
        split.noises(),
        system.text,
        split.summary(products.work, linear, sides),
        inner=functools.partial(algebra.by_order, products.inner, system.size),
        outer=functools.partial(algebra.by_order, products.outer, system.size),
        coefficients=given_fields if products.kernel.given else None,
    )
