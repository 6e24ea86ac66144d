"""Real scalar expressions, held as sums of Fourier multipliers on unknowns and on pointwise products.

A term is (operator, atom) with a coefficient. An atom is the index of an unknown component, or a product of powers of
nodes in a graph. So the linear part can be read off, and what is left is C g(B u).
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._physics.graph import Graph, Node
from .._physics.tracing import Trace
from .syntax import FormError

MAX_TERMS = 10**6
# Products with more terms than this are not multiplied out.
_EXPANDED = 64


class Operator(NamedTuple):
    """∂ₓ^a ∂_y^b ∂_z^c Δ^laplacians (Δ⁻¹)^inverses, times the algebra's `others` multipliers."""

    derivatives: tuple[int, ...] = (0, 0, 0)
    laplacians: int = 0
    inverses: int = 0
    others: tuple[int, ...] = ()

    def then(self, other: "Operator") -> "Operator":
        derivatives = tuple(a + b for a, b in zip(self.derivatives, other.derivatives, strict=True))
        if sum(derivatives) + self.laplacians + other.laplacians + self.inverses + len(self.others) > 64:
            raise FormError("this is beyond the limit of 64 for the order of an operator")
        return Operator(
            derivatives,
            self.laplacians + other.laplacians,
            self.inverses + other.inverses,
            tuple(sorted(self.others + other.others)),
        )

    @property
    def order(self) -> int:
        return sum(self.derivatives) + 2 * (self.laplacians - self.inverses)


IDENTITY, LAPLACIAN, INVERSE_LAPLACIAN, MEAN = (
    Operator(),
    Operator(laplacians=1),
    Operator(inverses=1),
    Operator(others=(0,)),
)
DERIVATIVES = [Operator(tuple(int(i == axis) for i in range(3))) for axis in range(3)]
Product = tuple[tuple[Node, int], ...]
Sum = dict[tuple[Operator, Any], float]
# A linear combination of operators on components, with 1 as its first coefficient.
Combination = tuple[tuple[tuple[Operator, int], float], ...]


class Leaf(NamedTuple):
    """What a leaf of the graph stands for: a "field" (a Combination), an "axis", the "time", a given "array" (its name
    and an operator), or the "mean" of a node."""

    kind: str
    detail: Any = 0


def constant(number: float) -> Sum:
    return {(IDENTITY, ()): float(number)} if number else {}


def number_of(value: Sum) -> float | None:
    return value.get((IDENTITY, ())) if len(value) == 1 else None if value else 0.0


def scaled(value: Sum, factor: float) -> Sum:
    return {key: factor * coefficient for key, coefficient in value.items()} if factor else {}


class Algebra:
    """`nonlinear_means` lets the mean of a product be a factor, as it may be in an observable."""

    def __init__(self, dimension: int, nonlinear_means: bool = False) -> None:
        self.dimension, self._nonlinear_means = dimension, nonlinear_means
        self.trace = Trace(0)
        self.graph = self.trace.graph
        self.leaves: list[Leaf] = []
        # The real and the imaginary part of each general multiplier. The first is the mean.
        self.multipliers: list[tuple[Node, Node] | None] = [None]
        self._indices: dict[Leaf, int] = {}
        self._numbers: dict[float, Node] = {}
        self._work = 0

    def spend(self, terms: int) -> None:
        self._work += terms + 1
        if self._work > MAX_TERMS:
            raise FormError(f"written out, the text exceeds the limit of {MAX_TERMS} terms")

    def leaf(self, kind: str, detail: Any = 0) -> Node:
        if (leaf := Leaf(kind, detail)) not in self._indices:
            self._indices[leaf] = len(self.leaves)
            self.leaves.append(leaf)
        return self.graph.leaf("source", self._indices[leaf])

    def leaf_at(self, node: Node) -> Leaf | None:
        name, index, *_ = self.graph.operations[node]
        return self.leaves[index] if name == "source" else None

    def leaves_of(self, nodes: Iterable[Node]) -> dict[Node, Leaf]:
        ancestors = self.graph.ancestors(nodes)
        self.spend(len(ancestors) // 4)
        return {node: leaf for node in ancestors if (leaf := self.leaf_at(node)) is not None}

    def of_node(self, node: Node) -> Sum:
        number = self.graph.number(node)
        return {(IDENTITY, ((node, 1),)): 1.0} if number is None else constant(number)

    def add(self, values: Iterable[Sum]) -> Sum:
        total: Sum = {}
        for value in values:
            self.spend(len(value))
            for key, coefficient in value.items():
                total[key] = new = total.get(key, 0.0) + coefficient
                if not abs(new) < 1e300:
                    raise FormError("a coefficient overflows")
                if abs(new) <= 1e-15 * abs(coefficient):
                    del total[key]
        return total

    def apply(self, operator: Operator, value: Sum) -> Sum:
        self.spend(len(value))
        kills_constants = any(operator.derivatives) or operator.laplacians or operator.inverses
        return self.add(
            {(own if operator == MEAN and atom == () else operator.then(own), atom): coefficient}
            for (own, atom), coefficient in value.items()
            if atom != () or not kills_constants
        )

    def number_node(self, number: float) -> Node:
        if number not in self._numbers:
            self._numbers[number] = self.trace.node(int(number) if abs(number) == 1 else number)
        return self._numbers[number]

    def product_node(self, product: Product) -> Node:
        node = self.graph.one
        for factor, power in product:
            node = self.graph.mul(node, self.graph.pow(factor, self.graph.literal(power)))
        return node

    def combined(self, terms: Iterable[tuple[float, Node]]) -> Node:
        total = self.graph.zero
        for coefficient, node in terms:
            total = self.graph.add(total, self.graph.mul(self.number_node(coefficient), node))
        return total

    def field(self, terms: Sum) -> tuple[float, Node]:
        """A linear combination as a coefficient times a leaf."""
        if any(atom < 0 for _, atom in terms):
            raise FormError("dt(…) may only have a constant factor: divide the equation by the other one")
        first, *_ = ordered = sorted(terms.items())
        return first[1], self.leaf("field", tuple((key, coefficient / first[1]) for key, coefficient in ordered))

    def _derivative(self, node: Node, axis: int) -> Node:
        """By the chain rule."""
        operator, changes = DERIVATIVES[axis], {}
        for leaf_node, (kind, detail) in self.leaves_of([node]).items():
            if kind == "field":
                changes[leaf_node] = self.combined([self.field(self.apply(operator, dict(detail)))])
            elif kind == "array":
                changes[leaf_node] = self.leaf(kind, (detail[0], operator.then(detail[1])))
            elif kind == "axis" and detail == axis:
                changes[leaf_node] = self.graph.one
        before = len(self.graph.operations)
        (derivative,) = self.graph.tangent([node], changes)
        self.spend(4 * (len(self.graph.operations) - before))
        return derivative

    def _carried_out(self, operator: Operator, product: Product) -> Node:
        node = self.product_node(product)
        if self._nonlinear_means and 0 in operator.others:
            return (
                self.leaf("mean", node)
                if operator
                == operator._replace(
                    derivatives=(0, 0, 0), laplacians=0, inverses=0, others=(0,) * len(operator.others)
                )
                else self.graph.zero
            )
        if operator.inverses or operator.others:
            raise FormError(
                "invlap, mean or a multiplier of a product cannot be a factor of another one. Make the product an "
                "unknown of its own, or write the term so that these act on the unknowns, or last"
            )
        for axis, order in enumerate(operator.derivatives):
            for _ in range(order):
                node = self._derivative(node, axis)
        for _ in range(operator.laplacians):
            node = self.combined(
                [(1, self._derivative(self._derivative(node, axis), axis)) for axis in range(self.dimension)]
            )
        return node

    def pointwise(self, value: Sum) -> list[tuple[float, Product]]:
        """As products without operators. On a grid the linear terms become one field, which takes one transform."""
        linear = {key: coefficient for key, coefficient in value.items() if isinstance(key[1], int)}
        groups = [linear] * bool(linear) if self.dimension else [{key: c} for key, c in linear.items()]
        terms: list[tuple[float, Product]] = [(c, ((node, 1),)) for c, node in map(self.field, groups)]
        for (operator, atom), coefficient in value.items():
            if not isinstance(atom, int):
                terms.append((coefficient, atom if operator == IDENTITY else ((self._carried_out(operator, atom), 1),)))
        return terms

    def node(self, value: Sum) -> Node:
        self.spend(4 * len(value))
        return self.combined(
            (coefficient, self.product_node(product)) for coefficient, product in self.pointwise(value)
        )

    def _term(self, coefficient: float, powers: dict[Node, int]) -> Sum:
        product = tuple(sorted((node, power) for node, power in powers.items() if power))
        if any(abs(power) > 10**4 for _, power in product):
            raise FormError("this is beyond the limit of 10000 for a power")
        leaf = self.leaf_at(product[0][0]) if len(product) == 1 and product[0][1] == 1 else None
        return (
            scaled(dict(leaf.detail), coefficient)
            if leaf and leaf.kind == "field"
            else {(IDENTITY, product): coefficient}
        )

    def multiply(self, left: Sum, right: Sum) -> Sum:
        for one, other in ((left, right), (right, left)):
            if (number := number_of(one)) is not None:
                return self.add([scaled(other, number)])
        factors = [self.pointwise(left), self.pointwise(right)]
        if len(factors[0]) * len(factors[1]) > _EXPANDED:
            factors = [
                terms if len(terms) == 1 else [(1.0, ((self.node(v), 1),))]
                for terms, v in zip(factors, (left, right), strict=True)
            ]
        return self.add(
            self._term(
                a * b, {node: dict(first).get(node, 0) + dict(second).get(node, 0) for node, _ in first + second}
            )
            for a, first in factors[0]
            for b, second in factors[1]
        )

    def function(self, name: str, *arguments: Sum) -> Sum:
        numbers = [number_of(argument) for argument in arguments]
        if None in numbers:
            # An exponent is part of the code, so that whole ones become products.
            nodes = [
                self.node(value) if n is None or not i or name != "pow" else self.graph.literal(n)
                for i, (value, n) in enumerate(zip(arguments, numbers, strict=True))
            ]
            return self.of_node(self.graph.apply(name, *nodes))
        with np.errstate(all="ignore"):
            graph = Graph()
            result = float(graph.evaluate([graph.apply(name, *map(graph.literal, numbers))], {})[0])  # type: ignore[arg-type]
        if not math.isfinite(result):
            raise FormError("this is not a finite real number")
        return constant(result)

    def power(self, base: Sum, exponent: Sum) -> Sum:
        """Powers of sums are not multiplied out: (u − a)³ would get a linear part that the rest has to cancel."""
        whole = number_of(exponent)
        if whole is None or whole % 1 or number_of(base) is not None:
            return self.function("pow", base, exponent)
        if whole == 1:
            return base
        terms = self.pointwise(base)
        coefficient, product = terms[0] if len(terms) == 1 else (1.0, ((self.node(base), 1),))
        factor = number_of(self.function("pow", constant(coefficient), exponent)) or 0.0
        return self.add([self._term(factor, {node: power * int(whole) for node, power in product})])

    def values(self, nodes: list[Node], leaves: dict[Node, Any]) -> list[Any]:
        given = {self.graph.operations[node]: value for node, value in leaves.items()}
        return self.graph.evaluate(
            nodes, given | {("parameter", i): value for i, value in enumerate(self.trace.parameters)}
        )

    def symbol(self, operator: Operator, k: Array) -> Array:
        """The multiplier at wavevectors of shape (dimension, modes). What is infinite on the mean is 0 there."""
        squared = np.sum(k**2, axis=0)
        with np.errstate(all="ignore"):
            result = np.ones(k.shape[1], complex) * (-squared) ** operator.laplacians
            for component, order in zip(k, operator.derivatives, strict=False):
                result = result * (1j**order * component**order) if order else result
            if operator.inverses:
                result = np.where(squared > 0, result / (-squared) ** operator.inverses, 0)
            for other in operator.others:
                if (parts := self.multipliers[other]) is None:
                    result = result * (squared == 0)
                else:
                    real, imaginary = self.values(
                        list(parts), {n: k[leaf.detail] for n, leaf in self.leaves_of(parts).items()}
                    )
                    factor = real + 1j * imaginary + 0 * squared
                    result = result * np.where((squared == 0) & ~np.isfinite(factor), 0, factor)
        return result

    def matrix(self, rows: Sequence[Iterable[tuple[tuple[Operator, int], float]]], columns: range, k: Array) -> Array:
        """The multiplier (rows, columns, modes) of linear combinations. Terms on other columns are left out."""
        result, symbols = np.zeros((len(rows), len(columns), k.shape[1]), complex), dict[Operator, Array]()
        for row, terms in zip(result, rows, strict=True):
            for (operator, column), coefficient in terms:
                if column in columns:
                    if operator not in symbols:
                        symbols[operator] = self.symbol(operator, k)
                    row[column - columns.start] += coefficient * symbols[operator]
        return result
