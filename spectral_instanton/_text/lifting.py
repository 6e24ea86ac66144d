"""The values at the walls, lifted off the unknowns.

An unknown is u = w + ℓ. The lift ℓ is a sum of the values, each times a low polynomial across the gap, and meets the
conditions. So w meets them with zero values, and obeys the equation with w + ℓ for u.
"""

import numpy as np
from numpy.polynomial import legendre as series

from .._core.arrays import Array
from .._core.errors import InputError
from .._physics.graph import Node
from .._physics.space import Condition, Unknown
from .._spectral import legendre
from .._spectral.bounded import BoundedGrid
from .._spectral.wall_basis import ORDERS
from .algebra import DERIVATIVES, LAPLACIAN, Operator, Sum
from .conditions import Stated
from .syntax import FormError
from .wall_algebra import WallAlgebra, has_mean, local_part

# A degree at which the conditions are closer than this to being dependent would make the lift needlessly large.
_INDEPENDENT = 1e-2
_ROUND_OFF = 1e-14
# Two formulas that agree this well at all samples are the same.
_AGREEMENT = 1e-9
# Values, each with the Legendre coefficients of its polynomial.
_Terms = list[tuple[Node, Array]]


def _unit_polynomials(conditions: list[Condition], first: int) -> Array:
    """Columns of Legendre coefficients from `first` on, each of which gives 1 in one condition and 0 in the others."""
    for count in range(first + len(conditions), 4 * ORDERS):
        rows = np.array([np.array(c.weights) @ legendre.at_end(c.wall, count, ORDERS)[:, first:] for c in conditions])
        sizes = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
        if np.linalg.svd(rows / sizes[:, None], compute_uv=False)[-1] > _INDEPENDENT:
            break
    return np.pad(np.linalg.pinv(rows / sizes[:, None]) / sizes, [(first, 0), (0, 0)])


class Lift:
    """`nodes` has ℓ for each component, as a function of the position and the time."""

    def __init__(self, algebra: WallAlgebra, grid: BoundedGrid, unknowns: list[Unknown], stated: list[Stated]) -> None:
        self._algebra = algebra
        self._grid = grid
        self.nodes: list[Node] = []
        self._means: list[Node] = []
        for unknown in unknowns:
            first = len(self.nodes)
            own = [[s for s in stated if s.component == first + i] for i in range(unknown.components)]
            parts = self._of_a_flow(own) if unknown.solenoidal else [self._terms(part, 0) for part in own]
            self.nodes += [self._sum(terms) for terms in parts]
            self._means += [self._sum([(value, polynomial[:1]) for value, polynomial in terms]) for terms in parts]
        self._leaves = algebra.leaves_of(self.nodes)

    @property
    def is_zero(self) -> bool:
        return set(self.nodes) == {self._algebra.graph.zero}

    def _varies_along_the_walls(self, node: Node) -> bool:
        leaves = self._algebra.leaves_of([node]).values()
        return any(kind == "axis" and axis != self._grid.normal for kind, axis in leaves)

    def _terms(self, stated: list[Stated], first: int) -> _Terms:
        """Each value that is not zero, with its polynomial."""
        if not stated:
            return []
        polynomials = _unit_polynomials([s.condition for s in stated], first).T
        terms = zip((s.value for s in stated), polynomials, strict=True)
        return [(value, polynomial) for value, polynomial in terms if value != self._algebra.graph.zero]

    def _of_a_flow(self, stated: list[list[Stated]]) -> list[_Terms]:
        """A wall that stretches drives a flow with no net flux, whose divergence the normal component takes up."""
        grid = self._grid
        parts = self._through_the_walls(stated)
        for axis in grid.periodic:
            varies = any(self._varies_along_the_walls(s.value) for s in stated[axis])
            for value, polynomial in self._terms(stated[axis], int(varies)):
                flux = grid.half_width * legendre.antiderivative(len(polynomial)) @ polynomial
                parts[axis].append((value, polynomial))
                parts[grid.normal].append((self._derived(DERIVATIVES[axis], value), -flux))
        return parts

    def _through_the_walls(self, stated: list[list[Stated]]) -> list[_Terms]:
        """A wave V of blowing and suction, with ΔV = −k²V, gives the flow V q across the gap and ∇V q′/k² along it."""
        algebra = self._algebra
        grid = self._grid
        through = stated[self._grid.normal]
        on_slope = [s.condition._replace(weights=(0.0, *s.condition.weights[:-1])) for s in stated[grid.periodic[0]]]
        profiles = _unit_polynomials([s.condition for s in through] + on_slope, 0).T
        parts: list[_Terms] = [[] for _ in stated]
        uniform = []
        for s, profile in zip(through, profiles, strict=False):
            terms = algebra.summands(s.value)
            waves = [term for term in terms if self._varies_along_the_walls(term)]
            uniform.append(algebra.combined((1 / s.condition.weights[0], t) for t in terms if t not in waves))
            for wave in waves:
                slope = grid.across(1, len(profile)) @ profile / self._squared_wavenumber(wave, s.condition)
                parts[grid.normal].append((wave, profile))
                for axis in grid.periodic:
                    parts[axis].append((self._derived(DERIVATIVES[axis], wave), slope))
        lower, upper = self._samples(uniform)
        if not np.allclose(lower, upper, rtol=_AGREEMENT, atol=0, equal_nan=True):
            raise InputError(
                "as much must flow in through the walls as out, but it does not with "
                + " and ".join(s.condition.text for s in through)
            )
        parts[grid.normal].append((uniform[0], np.ones(1)))
        return parts

    def _samples(self, nodes: list[Node]) -> Array:
        """At points of no symmetry, and at times that span any choice of units."""
        grid = self._grid
        shares = np.arange(1.0, 62) ** 1.5
        places = [
            origin + side * (shares * np.sqrt(2 + i) % 1)
            for i, (origin, side) in enumerate(zip(grid.origins, grid.lengths, strict=True))
        ]
        times = -np.geomspace(1e-12, 1e3, len(shares))
        leaves = {
            n: times if kind == "time" else places[axis] for n, (kind, axis) in self._algebra.leaves_of(nodes).items()
        }
        return np.array([np.broadcast_to(value, shares.shape) for value in self._algebra.values(nodes, leaves)])

    def _squared_wavenumber(self, wave: Node, condition: Condition) -> float:
        samples = self._samples([wave, self._derived(LAPLACIAN, wave)])
        values, curvatures = samples[:, np.isfinite(samples).all(axis=0)]
        squared = -float(values @ curvatures) / max(float(values @ values), 1e-300)
        misfit = np.abs(curvatures + squared * values).max(initial=0)
        if not (squared > 0 and misfit <= _AGREEMENT * np.abs(curvatures).max()):
            raise InputError(
                f"a flow through the walls must be a sum of sines and cosines along them, unlike {condition.text}"
            )
        return squared

    def _sum(self, terms: _Terms) -> Node:
        algebra = self._algebra
        grid = self._grid
        graph = self._algebra.graph
        middle = grid.origins[grid.normal] + grid.half_width
        xi = algebra.combined(
            [(1 / grid.half_width, algebra.leaf("axis", grid.normal)), (-middle / grid.half_width, graph.one)]
        )
        total = graph.zero
        for value, polynomial in terms:
            powers = series.leg2poly(polynomial * legendre.scales(len(polynomial)))
            kept = np.flatnonzero(np.abs(powers) > _ROUND_OFF * np.abs(powers).max()).tolist()
            shape = algebra.combined((float(powers[n]), graph.pow(xi, graph.literal(n))) for n in kept)
            total = graph.add(total, graph.mul(value, shape))
        return total

    def _derived(self, operator: Operator, node: Node) -> Node:
        return self._algebra.node(self._algebra.apply(operator, self._algebra.of_node(node)))

    def of_terms(self, terms: Sum) -> Node:
        """A linear combination of operators on components, with their lifts for those."""
        algebra = self._algebra
        parts = []
        for (operator, component), coefficient in terms.items():
            node = self.nodes[component]
            if operator.others and self._varies_along_the_walls(node):
                raise FormError("mean and multiplier cannot act on an unknown whose wall values vary along the wall")
            at_zero = algebra.symbol(Operator(others=operator.others), np.zeros((algebra.dimension, 1)))[0].real
            node = self._means[component] if has_mean(operator) else node
            parts.append((coefficient * float(at_zero), self._derived(local_part(operator), node)))
        return algebra.combined(parts)

    def rate(self, node: Node) -> Node:
        graph = self._algebra.graph
        return graph.tangent([node], {self._algebra.leaf("time"): graph.one})[0]

    def put_into(self, nodes: list[Node]) -> list[Node]:
        """The same functions of u, as functions of w."""
        algebra = self._algebra
        graph = self._algebra.graph
        lifted = {}
        for node, (kind, detail) in algebra.leaves_of(nodes).items():
            if kind == "field":
                lifted[node] = graph.add(node, self.of_terms(dict(detail)))
            elif kind == "nested":
                lifted[node] = algebra.leaf(kind, (detail[0], *self.put_into([detail[1]])))
        return graph.copy_from(graph, nodes, lifted)

    def __call__(self, axes: list[Array], time: float) -> Array:
        """On the grid that these axes span, as (components, *points)."""
        places = np.meshgrid(*axes, indexing="ij", sparse=True)
        shape = tuple(map(len, axes))
        leaves = {node: time if kind == "time" else places[axis] for node, (kind, axis) in self._leaves.items()}
        values = np.array([np.broadcast_to(value, shape) for value in self._algebra.values(self.nodes, leaves)], float)
        if not np.isfinite(values).all():
            raise InputError(f"a value at a wall is not finite at t = {time:g}; the time runs from −duration to 0")
        return values
