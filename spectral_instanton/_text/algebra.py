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
from .._physics.kinks import Kinks
from .._physics.tracing import Trace
from .limits import with_limits
from .removable import Product, Removable, Terms
from .syntax import FormError

MAX_TERMS = 1_200_000
# Products with more terms than this are not multiplied out.
_EXPANDED = 64
# Up to this power, the coefficient is taken out of a sum. That of (1 + u/n)ⁿ would underflow.
_LOW_POWER = 4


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


IDENTITY = Operator()
LAPLACIAN = Operator(laplacians=1)
INVERSE_LAPLACIAN = Operator(inverses=1)
MEAN = Operator(others=(0,))
DERIVATIVES = [Operator(tuple(int(i == axis) for i in range(3))) for axis in range(3)]
Sum = dict[tuple[Operator, Any], float]
# A linear combination of operators on components, with 1 as its first coefficient.
Combination = tuple[tuple[tuple[Operator, int], float], ...]


class Leaf(NamedTuple):
    """What a leaf of the graph stands for: a "field" (a Combination), an "axis", the "time", a given "array" (its name
    and an operator), or a "nested" operator that is no derivative (the operator, and the node that it acts on).
    A "probe" is the field whose mean with another is the value of that at a position."""

    kind: str
    detail: Any = 0


class _JumpError(Exception):
    """The chain rule met a step."""


def constant(number: float) -> Sum:
    return {(IDENTITY, ()): float(number)} if number else {}


def number_of(value: Sum) -> float | None:
    return value.get((IDENTITY, ())) if len(value) == 1 else None if value else 0.0


def scaled(value: Sum, factor: float) -> Sum:
    return {key: factor * coefficient for key, coefficient in value.items()} if factor else {}


class Algebra:
    """The arithmetic of sums, on one graph whose "source" leaves stand for the entries of `leaves`."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.trace = Trace(0)
        self.graph = self.trace.graph
        self.leaves: list[Leaf] = []
        # The real and the imaginary part of each general multiplier. The first is the mean.
        self.multipliers: list[tuple[Node, Node] | None] = [None]
        self._indices: dict[Leaf, int] = {}
        self._numbers: dict[float, Node] = {}
        # Sums that are kept whole as factors: linear combinations, and those with a constant, which is the shift.
        self.combinations: set[Node] = set()
        self.shifts: dict[Node, float] = {}
        self._sums: dict[Node, Sum] = {}
        self._ratios: dict[str, float] = {}
        self._removable = Removable(self)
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

    def linear_terms(self, node: Node) -> Sum | None:
        """What a node stands for, if that is linear in the unknowns, up to a constant."""
        leaf = self.leaf_at(node)
        return dict(leaf.detail) if leaf and leaf.kind == "field" else self._sums.get(node)

    def component_at(self, node: Node) -> int | None:
        (operator, component), *more = self.linear_terms(node) or [(MEAN, 0)]
        return component if operator == IDENTITY and not more else None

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
        if self._jumps(node):
            raise _JumpError
        operator = DERIVATIVES[axis]
        changes = {}
        for leaf_node, (kind, detail) in self.leaves_of([node]).items():
            if kind == "field":
                changes[leaf_node] = self.combined([self.field(self.apply(operator, dict(detail)))])
            elif kind == "array":
                changes[leaf_node] = self.leaf(kind, (detail[0], operator.then(detail[1])))
            elif kind == "nested":
                changes[leaf_node] = self._nested(operator.then(detail[0]), detail[1])
            elif kind == "axis" and detail == axis:
                changes[leaf_node] = self.graph.one
        before = len(self.graph.operations)
        (derivative,) = self.graph.tangent([node], changes)
        self.spend(4 * (len(self.graph.operations) - before))
        return derivative

    def _nested(self, operator: Operator, node: Node) -> Node:
        if MEAN.others[0] not in operator.others:
            return self.leaf("nested", (operator, node))
        # A mean has only the wavevector zero.
        factor = float(self.symbol(operator, np.zeros((self.dimension, 1)))[0].real)
        return self.combined([(factor, self.leaf("nested", (MEAN, node)))])

    def nested_in(self, nodes: Iterable[Node]) -> dict[Node, Leaf]:
        """The nested operators in these nodes, and in one another. Each comes after those inside it."""
        found: dict[Node, Leaf] = {}
        while new := {n: leaf for n, leaf in self.leaves_of(nodes).items() if leaf.kind == "nested" and n not in found}:
            found |= new
            nodes = [leaf.detail[1] for leaf in new.values()]
        return dict(sorted(found.items()))

    def flattened(self, nodes: list[Node]) -> list[Node]:
        """With some factor in place of each nested operator. That keeps the degree, and what depends on what."""
        known: dict[Node, Node] = {}
        for node, leaf in self.nested_in(nodes).items():
            (inside,) = self.graph.copy_from(self.graph, [leaf.detail[1]], known)
            known[node] = self.graph.mul(self.graph.literal(2 + node), inside)
        return self.graph.copy_from(self.graph, nodes, known) if known else nodes

    def _jumps(self, node: Node) -> bool:
        """Whether there is a step in space, whose derivative the chain rule would drop."""
        if not any(self.graph.operations[n][0] == "sign" for n in self.graph.ancestors([node])):
            return False
        kinks = Kinks(Trace(len(self.leaves), self.graph, self.trace.parameters, [node]))
        steps = [kink.argument for kink in kinks.found if kink.smoothness <= 0]
        return any(leaf.kind != "time" for leaf in self.leaves_of(steps).values())

    def _carried_out(self, operator: Operator, product: Product) -> Node:
        """Derivatives by the chain rule, which takes no transform."""
        whole = self.product_node(product)
        if operator.inverses or operator.others:
            return self._nested(operator, whole)
        try:
            return self._differentiated(operator, whole)
        except _JumpError:
            return self._nested(operator, whole)

    def _differentiated(self, operator: Operator, node: Node) -> Node:
        for axis, order in enumerate(operator.derivatives):
            for _ in range(order):
                node = self._derivative(node, axis)
        for _ in range(operator.laplacians):
            node = self.combined(
                [(1, self._derivative(self._derivative(node, axis), axis)) for axis in range(self.dimension)]
            )
        return node

    def _ratio(self, coefficient: float, unit: float) -> float:
        """Ratios that differ by round-off alone are made equal, so that 0.1*(V + 40) and (V + 40)/7 share a factor."""
        ratio = coefficient / unit
        if not abs(ratio) < 1e300:
            raise FormError("a coefficient overflows")
        return self._ratios.setdefault(f"{ratio:.14e}", ratio)

    def _linear_factor(self, linear: Sum, offset: float) -> tuple[float, Node]:
        """Linear terms and a constant, as a coefficient times a node. On a grid they take one transform."""
        if self.dimension or len(linear) == 1:
            unit, node = self.field(linear)
        else:
            keys = sorted(linear)
            unit = linear[keys[0]]
            ratios = {key: self._ratio(linear[key], unit) for key in keys}
            node = self.combined((ratio, self.field({key: 1.0})[1]) for key, ratio in ratios.items())
            self._sums[node] = ratios
            self.combinations.add(node)
        if not offset:
            return unit, node
        shift = self._ratio(offset, unit)
        shifted = self.graph.add(node, self.number_node(shift))
        self._sums[shifted] = (self.linear_terms(node) or {}) | constant(shift)
        self.shifts[shifted] = shift
        return unit, shifted

    def pointwise(self, value: Sum, keep_offsets: bool = True) -> Terms:
        """As products without operators. The linear terms become one factor, with the constant if offsets are kept."""
        linear = {key: coefficient for key, coefficient in value.items() if isinstance(key[1], int)}
        offset = value.get((IDENTITY, ()), 0.0) if linear and keep_offsets else 0.0
        terms: Terms = []
        if linear:
            coefficient, node = self._linear_factor(linear, offset)
            terms.append((coefficient, ((node, 1),)))
        for (operator, atom), coefficient in value.items():
            if not isinstance(atom, int) and not (offset and (operator, atom) == (IDENTITY, ())):
                terms.append((coefficient, atom if operator == IDENTITY else ((self._carried_out(operator, atom), 1),)))
        return terms

    def mended(self, value: Sum) -> Sum:
        """The same sum, with its limits where it reads 0/0."""
        by_operator: dict[Operator, Terms] = {}
        others: Sum = {}
        for (operator, atom), coefficient in value.items():
            if isinstance(atom, int) or all(power > 0 for _, power in atom):
                others[operator, atom] = coefficient
            else:
                by_operator.setdefault(operator, []).append((coefficient, atom))
        mended = {operator: self._removable.mended(terms) for operator, terms in by_operator.items()}
        if all(sorted(mended[operator]) == sorted(terms) for operator, terms in by_operator.items()):
            return value
        quotients = [{(operator, product): c} for operator, terms in mended.items() for c, product in terms]
        return self.add([others, *quotients])

    def node(self, value: Sum) -> Node:
        self.spend(4 * len(value))
        terms = self.pointwise(self.mended(value))
        return self.combined((coefficient, self.product_node(product)) for coefficient, product in terms)

    def _as_one_term(self, value: Sum) -> tuple[float, Product]:
        """Multiples of one sum get the same factor."""
        terms = self.pointwise(value)
        if len(terms) == 1:
            return terms[0]
        terms = sorted(self.pointwise(self.mended(value)), key=lambda term: term[1])
        unit = max((coefficient for coefficient, _ in terms), key=abs, default=1.0)
        return unit, ((self.combined((self._ratio(c, unit), self.product_node(p)) for c, p in terms), 1),)

    def _with_signs(self, powers: dict[Node, int]) -> dict[Node, int]:
        """u/|u| and |u|/u are sign u, which has a value at zero and can be smoothed."""
        powers = dict(powers)
        for modulus in [node for node in powers if self.graph.operations[node][0] == "abs"]:
            (inside,) = self.graph.operands(modulus)
            if powers[modulus] * powers.get(inside, 0) < 0:
                shared = min(powers[modulus], -powers[inside], key=abs)
                powers[modulus] -= shared
                powers[inside] += shared
                sign = self.graph.leaf("sign", inside)
                powers[sign] = powers.get(sign, 0) + shared % 2
        return powers

    def _term(self, coefficient: float, powers: dict[Node, int]) -> Sum:
        product = tuple(sorted((node, power) for node, power in self._with_signs(powers).items() if power))
        if any(abs(power) > 10**4 for _, power in product):
            raise FormError("this is beyond the limit of 10000 for a power")
        linear = self.linear_terms(product[0][0]) if len(product) == 1 and product[0][1] == 1 else None
        return scaled(linear, coefficient) if linear else {(IDENTITY, product): coefficient}

    def _is_divided_by(self, terms: Terms, value: Sum) -> bool:
        """Whether one term has this whole sum, or its modulus, as a factor. Then the two belong together."""
        if len(terms) != 1 or len(value) == 1:
            return False
        factors = {self.graph.operations[node] for node, _ in terms[0][1]}
        if not any(name == "abs" for name, *_ in factors) and all(power > 0 for _, power in terms[0][1]):
            return False
        whole = self.product_node(self._as_one_term(value)[1])
        return ("abs", whole) in factors or self.graph.operations[whole] in factors

    def multiply(self, left: Sum, right: Sum, keep_offsets: bool = True) -> Sum:
        """A factor such as u − a is kept whole; `offsets` decides later whether to multiply it out."""
        for one, other in ((left, right), (right, left)):
            if (number := number_of(one)) is not None:
                return self.add([scaled(other, number)])
        firsts = self.pointwise(left, keep_offsets)
        seconds = self.pointwise(right, keep_offsets)
        too_many = len(firsts) * len(seconds) > _EXPANDED
        if too_many or self._is_divided_by(seconds, left):
            firsts = [self._as_one_term(left)]
        if too_many or self._is_divided_by(firsts, right):
            seconds = [self._as_one_term(right)]
        return self.add(
            self._term(
                a * b, {node: dict(first).get(node, 0) + dict(second).get(node, 0) for node, _ in first + second}
            )
            for a, first in firsts
            for b, second in seconds
        )

    def function(self, name: str, *arguments: Sum) -> Sum:
        numbers = [number_of(argument) for argument in arguments]
        if None in numbers and name in ("abs", "sign", "heaviside"):
            coefficient, product = self._as_one_term(self.mended(arguments[0]))
            argument = self.product_node(product)
            if name == "heaviside":
                return self.of_node(self.graph.heaviside(argument if coefficient > 0 else self.graph.neg(argument)))
            factor = abs(coefficient) if name == "abs" else math.copysign(1, coefficient)
            return scaled(self.of_node(self.graph.leaf(name, argument)), factor)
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
        # As an exponential, a power such as 10**u is guarded against overflow.
        if whole is None and (number := number_of(base) or 0) > 0:
            return self.function("exp", self.add([scaled(exponent, math.log(number))]))
        if whole is None or whole % 1 or number_of(base) is not None:
            return self.function("pow", base, exponent)
        if whole == 1:
            return base
        if len(base) > 1 and abs(whole) > _LOW_POWER:
            coefficient = 1.0
            product = ((self.node(base), 1),)
        else:
            coefficient, product = self._as_one_term(base)  # type: ignore[assignment]
        factor = number_of(self.function("pow", constant(coefficient), exponent)) or 0.0
        return self.add([self._term(factor, {node: power * int(whole) for node, power in product})])

    def values(self, nodes: list[Node], leaves: dict[Node, Any]) -> list[Any]:
        given = {self.graph.operations[node]: value for node, value in leaves.items()}
        return self.graph.evaluate(
            nodes, given | {("parameter", i): value for i, value in enumerate(self.trace.parameters)}
        )

    def of_wavevectors(self, node: Node, k: Array) -> Array:
        """A function of kx, ky and kz, at wavevectors of shape (dimension, modes)."""
        axes = {leaf_node: leaf.detail for leaf_node, leaf in self.leaves_of([node]).items()}
        return with_limits(lambda at: self.values([node], {n: at[axis] for n, axis in axes.items()})[0], k)

    def symbol(self, operator: Operator, k: Array) -> Array:
        """The multiplier at wavevectors of shape (dimension, modes). What has no limit on the mean is 0 there."""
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
                    factor = self.of_wavevectors(parts[0], k) + 1j * self.of_wavevectors(parts[1], k)
                    result = result * np.where((squared == 0) & ~np.isfinite(factor), 0, factor)
        return result

    def matrix(self, rows: Sequence[Iterable[tuple[tuple[Operator, int], float]]], columns: range, k: Array) -> Array:
        """The multiplier (rows, columns, modes) of linear combinations. Terms on other columns are left out."""
        result = np.zeros((len(rows), len(columns), k.shape[1]), complex)
        symbols = dict[Operator, Array]()
        for row, terms in zip(result, rows, strict=True):
            for (operator, column), coefficient in terms:
                if column in columns:
                    if operator not in symbols:
                        symbols[operator] = self.symbol(operator, k)
                    row[column - columns.start] += coefficient * symbols[operator]
        return result
