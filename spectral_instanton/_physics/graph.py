"""Real arithmetic as a graph, and its derivatives by the chain rule.

Equal operations are one node, so subexpressions are shared among a function and its derivatives. SymPy
would do the same, but its import alone takes as long as a small run, and a thousand unknowns take minutes.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

Node = int
# A name, and then the nodes that it acts on, or the number of a leaf.
Operation = tuple[Any, ...]
LEAVES = ("literal", "parameter", "time", "given", "source", "base", "weight")
# By NumPy's names.
_INVERSES = ("arcsin", "arccos", "arctan", "arcsinh", "arctanh")
FUNCTIONS = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", *_INVERSES)
# The operations that NumPy does not have under their names.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "mul": np.multiply,
    "truediv": np.divide,
    "pow": np.power,
    # 1/x, but 0 at 0. A root has no slope at zero, where |v|v has one, and where √u η may start.
    "inverse": lambda x: np.where(x == 0, 0.0, 1 / x),
    # log(2 cosh x) − |x|, which rounds off the corner of |x|.
    "rounding": lambda x: np.log1p(np.exp(-2 * np.abs(x))),
    # Chooses between two formulas of one smooth function, so it is no kink.
    "within": lambda x: (np.abs(x) < 1) * 1.0,
}


class Graph:
    """Operations in an order in which they can be computed."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self._nodes: dict[Operation, Node] = {}
        self.zero, self.one = self.literal(0), self.literal(1)

    def copy(self) -> "Graph":
        """With the same numbers for the nodes."""
        other = Graph()
        for operation in self.operations:
            other.leaf(*operation)
        return other

    def leaf(self, *operation: Any) -> Node:
        """Record an operation as it is."""
        if operation not in self._nodes:
            self._nodes[operation] = len(self.operations)
            self.operations.append(operation)
        return self._nodes[operation]

    def literal(self, number: float) -> Node:
        return self.leaf("literal", float(number) + 0.0)

    def number(self, node: Node) -> float | None:
        name, value, *_ = self.operations[node]
        return value if name == "literal" else None

    def is_even(self, node: Node) -> bool:
        """Whether the node is one of the numbers 2, 4, 6, …"""
        number = self.number(node)
        return number is not None and number > 0 and number % 2 == 0

    def operands(self, node: Node) -> Sequence[Node]:
        return () if self.operations[node][0] in LEAVES else self.operations[node][1:]

    def add(self, a: Node, b: Node) -> Node:
        return b if a == self.zero else a if b == self.zero else self.leaf("add", *sorted((a, b)))

    def sub(self, a: Node, b: Node) -> Node:
        return self.zero if a == b else self.add(a, self.neg(b))

    def neg(self, a: Node) -> Node:
        return self.mul(self.literal(-1), a)

    def mul(self, a: Node, b: Node) -> Node:
        x = self.number(a)
        y = self.number(b)
        if self.zero in (a, b):
            return self.zero
        if x is not None and y is not None:
            return self.literal(x * y)
        if a == b:
            return self.pow(a, self.literal(2))
        return b if a == self.one else a if b == self.one else self.leaf("mul", *sorted((a, b)))

    def truediv(self, a: Node, b: Node) -> Node:
        for value, modulus in ((a, b), (b, a)):
            if self.operations[modulus] == ("abs", value):
                return self.leaf("sign", value)
        return a if a == self.zero or b == self.one else self.leaf("truediv", a, b)

    def pow(self, a: Node, b: Node) -> Node:
        exponent = self.number(b)
        name, inside, *_ = self.operations[a]
        if exponent is None:
            return self.leaf("pow", a, b)
        if exponent in (0, 1):
            return a if exponent else self.one
        # |x|² and (√x)² are smooth at zero, but the chain rule would not see it.
        if exponent % 2 == 0 and name in ("abs", "sqrt"):
            return self.pow(inside, self.literal(exponent if name == "abs" else exponent / 2))
        return self._root(a, exponent) if exponent % 1 else self.leaf("pow", a, b)

    def _is_square(self, node: Node) -> bool:
        return self.operations[node][0] == "pow" and self.is_even(self.operations[node][2])

    def _root(self, a: Node, exponent: float) -> Node:
        """A fractional power. √(x²) is |x|, so that a kink has one spelling."""
        name, *operands = self.operations[a]
        if self._is_square(a):
            return self.pow(self.leaf("abs", operands[0]), self.literal(exponent * self.operations[operands[1]][1]))
        if name == "mul" and any(map(self._is_square, operands)):
            return self.mul(*(self._root(factor, exponent) for factor in operands))
        # A sum may be one of squares, whose root is a kink.
        if name == "add" or (exponent % 1 == 0.5 and exponent < 2):
            return self.pow(self.leaf("sqrt", a), self.literal(2 * exponent))
        return self.leaf("pow", a, self.literal(exponent))

    def sqrt(self, a: Node) -> Node:
        return self._root(a, 0.5)

    def heaviside(self, a: Node) -> Node:
        return self.mul(self.literal(0.5), self.add(self.one, self.leaf("sign", a)))

    def minimum(self, a: Node, b: Node) -> Node:
        return self.neg(self.leaf("maximum", self.neg(a), self.neg(b)))

    def apply(self, name: str, *operands: Node) -> Node:
        """Any operation by its name, simplified where that is exact."""
        simplifying = name in ("add", "sub", "neg", "mul", "truediv", "pow", "sqrt", "heaviside", "minimum")
        return getattr(self, name)(*operands) if simplifying else self.leaf(name, *operands)

    def ancestors(self, nodes: Iterable[Node], ends: Container[Node] = ()) -> list[Node]:
        """These nodes and all that they are computed from, back to the `ends`, in order."""
        found = set()
        pending = list(nodes)
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                pending += () if node in ends else self.operands(node)
        return sorted(found)

    def dependents(self, nodes: Sequence[Node], leaves: Container[str]) -> set[Node]:
        """Those of the nodes, which are in order, that depend on a leaf of these kinds."""
        found: set[Node] = set()
        for node in nodes:
            if self.operations[node][0] in leaves or not found.isdisjoint(self.operands(node)):
                found.add(node)
        return found

    def evaluate(self, nodes: Sequence[Node], leaves: dict[Operation, Any]) -> list[Any]:
        """With NumPy, from numbers or arrays for the leaves."""
        values: dict[Node, Any] = {}
        with np.errstate(all="ignore"):
            for node in self.ancestors(nodes):
                name, *operands = operation = self.operations[node]
                if name in LEAVES:
                    values[node] = np.float64(operands[0]) if name == "literal" else leaves[operation]
                else:
                    function = _IN_NUMPY.get(name) or getattr(np, name)
                    values[node] = function(*(values[operand] for operand in operands))
        return [values[node] for node in nodes]

    def degree(self, nodes: Sequence[Node]) -> int:
        """The highest in the sources. What is no polynomial counts as cubic."""
        degrees: dict[Node, float] = {}
        for node in self.ancestors(nodes):
            name = self.operations[node][0]
            of = [degrees[operand] for operand in self.operands(node)]
            exponent = self.number(self.operations[node][2]) if name == "pow" else None
            if name in ("add", "mul") or not any(of):
                degrees[node] = min(sum(of), 99) if name == "mul" else max(of, default=name == "source")
            else:
                degrees[node] = of[0] * exponent if exponent and exponent > 0 and exponent % 1 == 0 else 3
        return int(min(max((degrees[node] for node in nodes), default=0), 99))

    def _slope(self, node: Node) -> Node:
        """The derivative of a function of one argument."""
        name, x = self.operations[node]
        if name in ("tan", "tanh"):
            return (self.add if name == "tan" else self.sub)(self.one, self.mul(node, node))
        if name in _INVERSES:
            base = (self.add if name in ("arctan", "arcsinh") else self.sub)(self.one, self.mul(x, x))
            return self.truediv(
                self.literal(-1 if name == "arccos" else 1), base if "tan" in name else self.leaf("sqrt", base)
            )
        if name == "log":
            return self.truediv(self.one, x)
        if name == "sqrt":
            return self.mul(self.literal(0.5), self.leaf("inverse", node))
        if name == "inverse":
            return self.neg(self.mul(node, node))
        if name == "exp":
            return node
        if name in ("sign", "within"):
            return self.zero  # kinks.py restores the δ function of sign
        if name == "rounding":
            return self.sub(self.leaf("tanh", x), self.leaf("sign", x))
        partner = self.leaf({"sin": "cos", "cos": "sin", "sinh": "cosh", "cosh": "sinh", "abs": "sign"}[name], x)
        return self.neg(partner) if name == "cos" else partner

    def _partials(self, node: Node) -> Iterator[tuple[Node, Node]]:
        """Each operand with the derivative by it."""
        name, a, b = (*self.operations[node], 0)[:3]
        if name == "add":
            yield from ((a, self.one), (b, self.one))
        elif name == "mul":
            yield from ((a, b), (b, a))
        elif name == "truediv":
            yield from ((a, self.truediv(self.one, b)), (b, self.neg(self.truediv(node, b))))
        elif name == "maximum":
            yield a, self.heaviside(self.sub(a, b))
            yield b, self.heaviside(self.sub(b, a))
        elif name == "pow":
            exponent = self.number(b)
            if exponent is None:
                yield a, self.mul(b, self.pow(a, self.sub(b, self.one)))
                yield b, self.mul(node, self.leaf("log", a))
            elif exponent % 1 and exponent < 1:
                yield a, self.mul(b, self.mul(node, self.leaf("inverse", a)))
            else:
                yield a, self.mul(b, self.pow(a, self.literal(exponent - 1)))
        elif name not in LEAVES:
            yield a, self._slope(node)

    def tangent(self, outputs: Sequence[Node], directions: dict[Node, Node]) -> list[Node]:
        """The change of the outputs when some leaves change by these directions."""
        changes = dict(directions)
        for node in self.ancestors(outputs):
            if any(operand in changes for operand in self.operands(node)):
                changes[node] = self.zero
                for operand, partial in self._partials(node):
                    changes[node] = self.add(changes[node], self.mul(partial, changes.get(operand, self.zero)))
        return [changes.get(node, self.zero) for node in outputs]

    def adjoint(self, outputs: Sequence[Node], weights: Sequence[Node], inputs: Sequence[Node]) -> list[Node]:
        """The gradient of Σ weights · outputs by the inputs, at fixed weights."""
        pulls: dict[Node, Node] = {}
        for node, weight in zip(outputs, weights, strict=True):
            pulls[node] = self.add(pulls.get(node, self.zero), weight)
        for node in reversed(self.ancestors(outputs)):
            for operand, partial in self._partials(node):
                term = self.mul(partial, pulls.get(node, self.zero))
                pulls[operand] = self.add(pulls.get(operand, self.zero), term)
        return [pulls.get(node, self.zero) for node in inputs]

    def copy_from(self, other: "Graph", outputs: Sequence[Node], known: dict[Node, Node]) -> list[Node]:
        """The outputs of another graph as nodes of this one, where some of its nodes are `known` as ours."""
        copies = dict(known)
        for node in other.ancestors(outputs, known):
            name, *operands = other.operations[node]
            if node not in known:
                copies[node] = (
                    self.leaf(name, *operands)
                    if name in LEAVES
                    else self.apply(name, *map(copies.__getitem__, operands))
                )
        return [copies[node] for node in outputs]
