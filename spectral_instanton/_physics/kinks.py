"""Where a traced function is not smooth, and a smooth function that tends to it.

If a path crosses a corner of the drift, the second derivative holds a δ function of finite weight, and at a step the
first derivative does. The chain rule drops both. So each kink, at the argument x = 0, can be given a width w:

    sign x → tanh(x/w),    |x| → w log(2 cosh(x/w)),    max(a, b) → (a + b + |a − b|)/2 with that modulus.

These differ from the exact functions by exp(−2|x|/w), so a kink that the path stays away from changes nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .graph import LEAVES, Graph, Node
from .tracing import Trace

# These are zero, and have a slope, where their argument is zero.
_ODD_FUNCTIONS = ("sin", "tan", "sinh", "tanh", "arcsin", "arctan", "arcsinh", "arctanh")
# The fluctuations need a bounded second derivative and no more, so u|u| needs no width.
_SMOOTH_ENOUGH = 2
# This is added under the root of a complex modulus, so that z/|z| has a value at zero. It leaves the kink a kink.
UNDER_A_MODULUS = 1e-200


@dataclass(frozen=True)
class Kink:
    """The function is smooth but for a term like |x|^smoothness, where x is the node `argument`.

    So a step has the smoothness 0 and a corner 1. The argument of a `cone`, such as √(u² + v²), is the root itself: it
    touches zero, and does not change its sign. A kink that is not `of_the_state` depends on the time alone.
    """

    argument: Node
    smoothness: float
    cone: bool
    of_the_state: bool


class _Orders(NamedTuple):
    """Near a kink at x = 0, a value is of the size |x|^vanishing, and is smooth up to |x|^smoothness."""

    vanishing: float
    smoothness: float


class _Finder:
    """Finds the kinks of a trace, and follows each through the graph to see what is left of it in the outputs."""

    def __init__(self, trace: Trace) -> None:
        # The arguments of maxima are new nodes, and the trace may be shared.
        self.graph = graph = trace.graph.copy()
        self._trace = trace
        self.nodes = graph.ancestors(trace.outputs)
        self._of_the_state = graph.dependents(self.nodes, ("source",))
        self._varying = graph.dependents(self.nodes, ("source", "time", "given"))
        moving = graph.dependents(self.nodes, ("source", "time"))
        self._users: dict[Node, list[Node]] = {}
        for node in self.nodes:
            for operand in graph.operands(node):
                self._users.setdefault(operand, []).append(node)
        # For each argument, the nodes that have their kink there.
        self.kinked: dict[Node, list[Node]] = {}
        for node in self.nodes:
            if node in moving and (argument := self._argument(node)) is not None:
                self.kinked.setdefault(argument, []).append(node)

    def _argument(self, node: Node) -> Node | None:
        name, *operands = self.graph.operations[node]
        if name in ("abs", "sign"):
            return operands[0]
        if name == "maximum":
            return self.graph.sub(*operands)
        return node if name == "sqrt" and self._squared(operands[0]) else None

    def _value(self, constant: Node) -> float:
        parameters = {("parameter", i): value for i, value in enumerate(self._trace.parameters)}
        return float(self.graph.evaluate([constant], parameters)[0])

    def _squared(self, node: Node) -> list[Node]:
        """What is squared in a sum of squares; nothing if the node is something else."""
        bases = []
        pending = [node]
        while pending:
            name, *operands = self.graph.operations[term := pending.pop()]
            constants = [operand for operand in operands if operand not in self._varying] if name == "mul" else []
            if name == "add":
                pending += operands
            elif len(constants) == 1 and self._value(constants[0]) > 0:
                pending += [operand for operand in operands if operand in self._varying]
            elif name == "pow" and self.graph.is_even(operands[1]):
                bases.append(operands[0])
            elif term in self._varying or self._value(term) > UNDER_A_MODULUS:
                return []
        return bases

    def _without_constant_factors(self, node: Node) -> Node:
        while self.graph.operations[node][0] == "mul":
            varying = [operand for operand in self.graph.operands(node) if operand in self._varying]
            if len(varying) != 1:
                break
            node = varying[0]
        return node

    def _propagated(self, node: Node, known: dict[Node, _Orders]) -> _Orders:
        graph = self.graph
        name = graph.operations[node][0]
        plain = _Orders(0, math.inf)
        orders = [known.get(operand, plain) for operand in graph.operands(node) if operand != graph.zero]
        if name in LEAVES or not orders:
            return plain
        first = orders[0]
        last = orders[-1]
        roughest = min(order.smoothness for order in orders)
        if name in ("add", "maximum"):
            return _Orders(min(first.vanishing, last.vanishing), roughest)
        if name == "mul":
            smoothness = min(first.smoothness + last.vanishing, last.smoothness + first.vanishing)
            return _Orders(first.vanishing + last.vanishing, smoothness)
        if name == "truediv":
            return _Orders(first.vanishing - last.vanishing, roughest - last.vanishing)
        exponent = 0.5 if name == "sqrt" else graph.number(graph.operations[node][2]) if name == "pow" else None
        if exponent is not None:
            return _Orders(first.vanishing * exponent, first.smoothness + first.vanishing * (exponent - 1))
        if name == "log":
            return _Orders(0, roughest - first.vanishing)
        return _Orders(first.vanishing if name in (*_ODD_FUNCTIONS, "abs") else 0, roughest)

    def kink(self, argument: Node) -> Kink:
        graph = self.graph
        kinked = self.kinked[argument]
        cone = argument in kinked
        vanishing = self._squared(graph.operands(argument)[0]) if cone else [argument]
        known = {self._without_constant_factors(node): _Orders(1, math.inf) for node in vanishing}
        affected = set()
        pending = [*known, *kinked]
        while pending:
            if (node := pending.pop()) not in affected:
                affected.add(node)
                pending += self._users.get(node, ())
        for node in sorted(affected - known.keys()):
            known[node] = self._propagated(node, known)
            if node in kinked:
                name = graph.operations[node][0]
                own = _Orders(0, 0) if name == "sign" else _Orders(1, 1)
                known[node] = own._replace(vanishing=known[node].vanishing) if name == "maximum" else own
        smoothness = min(known[node].smoothness for node in self._trace.outputs if node in known)
        return Kink(argument, smoothness, cone, not self._of_the_state.isdisjoint(kinked))


class Kinks:
    """The kinks of a trace that change its second variation, in `found`."""

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._finder = _Finder(trace)
        every = map(self._finder.kink, self._finder.kinked)
        # No derivative is taken by the time, so only a jump in it matters.
        self.found = tuple(kink for kink in every if kink.smoothness < (_SMOOTH_ENOUGH if kink.of_the_state else 1))

    def arguments(self) -> Trace:
        """The function that has the argument of each kink as an output."""
        outputs = [kink.argument for kink in self.found]
        return Trace(self._trace.inputs, self._finder.graph, self._trace.parameters, outputs)

    def smoothed(self, widths: Sequence[float]) -> Trace:
        """With a width for each kink, where 0 keeps it. They are parameters, so other widths need no other code."""
        exact = self._finder.graph
        smooth = Trace(self._trace.inputs, parameters=list(self._trace.parameters))
        width_at: dict[Node, Node] = {}
        for kink, width in zip(self.found, widths, strict=True):
            if width:
                width_at |= dict.fromkeys(self._finder.kinked[kink.argument], smooth.node(float(width)))
        copies: dict[Node, Node] = {}
        for node in self._finder.nodes:
            name, *operands = exact.operations[node]
            if name not in LEAVES:
                operands = [copies[operand] for operand in operands]
            copies[node] = smooth.graph.leaf(name, *operands)
            if node in width_at:
                copies[node] = _rounded(smooth.graph, copies[node], width_at[node])
        smooth.outputs = [copies[node] for node in self._trace.outputs]
        return smooth


def _rounded(graph: Graph, node: Node, width: Node) -> Node:
    name, *operands = graph.operations[node]
    if name == "sign":
        return graph.leaf("tanh", graph.truediv(operands[0], width))
    argument = {"abs": operands[0], "sqrt": node}.get(name) or graph.sub(*operands)
    correction = graph.mul(width, graph.leaf("rounding", graph.truediv(argument, width)))
    return graph.add(node, graph.mul(graph.literal(0.5), correction) if name == "maximum" else correction)
