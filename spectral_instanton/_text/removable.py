"""Quotients such as (V + 40)/(1 − exp(−(V + 40)/10)), which have a limit where they read 0/0.

Near that point the formula loses its digits, and its derivatives lose them sooner. There it is replaced by its Taylor
polynomial. The quotient may be spread over the factors of a term, and over terms, as in coth u − 1/u.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from .._physics.graph import FUNCTIONS, Graph, Node
from .limits import Series, taylor_series

Product = tuple[tuple[Node, int], ...]
Terms = list[tuple[float, Product]]
_ANALYTIC = {*FUNCTIONS, "add", "mul", "truediv", "pow", "literal", "parameter"}
# A denominator that is smaller than this share of its neighbouring values is zero but for round-off.
_ZERO = 1e-6


class Removable:
    """Works on the graph of an algebra. A variable is a leaf of it, or a linear combination of the unknowns."""

    def __init__(self, algebra: Any) -> None:
        self._algebra = algebra
        self._graph: Graph = algebra.graph
        self._variables: dict[Node, Node | None] = {}
        self._mended: dict[Node, Node | None] = {}

    def _is_variable(self, node: Node) -> bool:
        return self._graph.operations[node][0] == "source" or node in self._algebra.combinations

    def _variable_of(self, node: Node) -> Node | None:
        """The one variable of which the node is an analytic function."""
        if node not in self._variables:
            self._variables[node] = self._find_variable(node)
        return self._variables[node]

    def _find_variable(self, node: Node) -> Node | None:
        ancestors = self._graph.ancestors([node], self._algebra.combinations)
        self._algebra.spend(len(ancestors) // 16)
        others = [n for n in ancestors if self._is_variable(n) or self._graph.operations[n][0] not in _ANALYTIC]
        return others[0] if len(others) == 1 and self._is_variable(others[0]) else None

    def _values(self, node: Node, variable: Node, values: Any) -> Any:
        graph = Graph()
        (copy,) = graph.copy_from(self._graph, [node], {variable: graph.leaf("source", 0)})
        leaves = {("parameter", i): value for i, value in enumerate(self._algebra.trace.parameters)}
        return graph.evaluate([copy], leaves | {("source", 0): values})[0] + 0 * values

    def _zeros(self, variable: Node, whole: Node, denominators: set[Node]) -> list[float]:
        """Where a denominator vanishes, among the points that the formula names."""
        shifts = (self._algebra.shifts.get(node) for node in self._graph.ancestors([whole], [variable]))
        zeros = []
        for point in sorted({0.0, *(-shift for shift in shifts if shift)}):
            around = point + abs(point) * np.array([0, 1e-6])
            sizes = (np.abs(self._values(node, variable, around)) for node in denominators)
            zeros += [point] * any(at <= _ZERO * beside for at, beside in sizes)
        return zeros

    def _patched(self, node: Node, variable: Node, point: float, series: Series) -> Node:
        graph = self._graph
        number = self._algebra.number_node
        distance = graph.mul(graph.add(variable, number(-point)), number(1 / series.radius))
        near = graph.leaf("within", graph.mul(graph.literal(2), distance))
        # Each branch gets a harmless argument where the other one counts.
        polynomial = graph.zero
        for coefficient in reversed(series.coefficients):
            polynomial = graph.add(graph.mul(polynomial, graph.mul(near, distance)), number(coefficient))
        moved = graph.add(variable, graph.mul(near, number(series.radius)))
        (formula,) = graph.copy_from(graph, [node], {variable: moved})
        return graph.add(graph.mul(near, polynomial), graph.mul(graph.sub(graph.one, near), formula))

    def _mend(self, variable: Node, terms: Terms) -> Node | None:
        """The sum of these functions of one variable, if it has a removable singularity."""
        whole = self._algebra.combined((c, self._algebra.product_node(product)) for c, product in terms)
        if whole not in self._mended:
            denominators = {node for _, product in terms for node, power in product if power < 0}
            mended = whole
            for point in self._zeros(variable, whole, denominators):
                if series := taylor_series(lambda z, point=point: self._values(whole, variable, point + z)):  # type: ignore[misc]
                    mended = self._patched(mended, variable, point, series)
            self._mended[whole] = None if mended == whole else mended
        return self._mended[whole]

    def _mended_group(self, variable: Node, group: Terms) -> Terms:
        """The poles of several terms may cancel. If they do not, each term may still have a limit of its own."""
        if len(group) > 1 and (together := self._mend(variable, group)) is not None:
            return [(1.0, ((together, 1),))]
        terms = []
        for coefficient, product in group:
            alone = self._mend(variable, [(1.0, product)])
            terms.append((coefficient, product if alone is None else ((alone, 1),)))
        return terms

    def mended(self, terms: Terms) -> Terms:
        """The same sum of products, with values and derivatives at its removable singularities."""
        groups: dict[tuple[Node, Product], Terms] = defaultdict(list)
        kept = []
        for coefficient, product in terms:
            variables = (self._variable_of(node) for node, power in product if power < 0)
            if (variable := next((node for node in variables if node is not None), None)) is None:
                kept.append((coefficient, product))
                continue
            own = tuple(factor for factor in product if self._variable_of(factor[0]) == variable)
            groups[variable, tuple(factor for factor in product if factor not in own)].append((coefficient, own))
        if not groups:
            return terms
        for (variable, others), group in groups.items():
            for coefficient, own in self._mended_group(variable, group):
                kept.append((coefficient, tuple(sorted(others + own))))
        return kept
