"""Exponentials that overflow inside a function that does not, as in 1/(1 + exp(−400u)) or log cosh 400u.

The value may survive that, but the chain rule multiplies infinity by zero. Where it changes no digit, the argument of
such an exponential is therefore capped.
"""

from dataclasses import replace

from .graph import LEAVES, Graph, Node
from .tracing import Trace

# exp(200) is so large that nothing counts beside it, and its cube, which second derivatives may hold, is still finite.
_CAP = 200
_EXPONENTIALS = ("exp", "cosh", "sinh")
_BOUNDED = ("tanh", "arctan", "sign")
# For each exponential that a node depends on, the power of it with which the node grows.
Growth = dict[Node, float]


def _growth(graph: Graph, node: Node, operands: list[Growth]) -> tuple[Growth, set[Node]]:
    """With the exponentials whose size this node needs to know."""
    name = graph.operations[node][0]
    involved = {exponential for growth in operands for exponential in growth}
    growing = {exponential for growth in operands for exponential, power in growth.items() if power > 0}
    exponent = 0.5 if name == "sqrt" else graph.number(graph.operations[node][2]) if name == "pow" else None
    if name == "add":
        return {e: max(growth.get(e, 0) for growth in operands) for e in involved}, set()
    if name in ("mul", "truediv"):
        left, right = operands
        right = right if name == "mul" else {e: -power for e, power in right.items()}
        # In exp(a)/(1 + exp(b)), what counts is a − b.
        compete = any(p > 0 and b.keys() - {e} for a, b in ((left, right), (right, left)) for e, p in a.items())
        return {e: left.get(e, 0) + right.get(e, 0) for e in involved}, involved if compete else set()
    if exponent is not None:
        # A root would bring the cap down to where it is no longer negligible.
        return {e: power * exponent for e, power in operands[0].items()}, involved if abs(exponent) < 0.5 else set()
    if name in _BOUNDED:
        return dict.fromkeys(involved, 0), set()
    if name == "log":
        return dict.fromkeys(involved, 0), involved if len(involved) > 1 else set()
    # Any other function may grow or decay in any way, and so does one that is next to a zero of its argument.
    return dict.fromkeys(involved, 0) | ({node: 1} if name in _EXPONENTIALS else {}), growing


def without_overflow(trace: Trace) -> Trace:
    """The same function."""
    old = trace.graph
    nodes = old.ancestors(trace.outputs)
    if not any(old.operations[node][0] in _EXPONENTIALS for node in nodes):
        return trace
    growths: dict[Node, Growth] = {}
    needed: set[Node] = set()
    for node in nodes:
        growths[node], own = _growth(old, node, [growths[operand] for operand in old.operands(node)])
        needed |= own
    needed |= {exponential for node in trace.outputs for exponential, power in growths[node].items() if power > 0}
    graph = Graph()
    copies: dict[Node, Node] = {}
    # By how much the logarithm of a capped exponential falls short.
    excess: dict[Node, Node] = {}
    for node in nodes:
        name, *operands = old.operations[node]
        if name not in LEAVES:
            operands = [copies[operand] for operand in operands]
        if name in _EXPONENTIALS and node not in needed:
            capped = graph.minimum(operands[0], graph.literal(_CAP))
            if name == "exp":
                excess[node] = graph.sub(operands[0], capped)
            else:
                capped = graph.leaf("maximum", capped, graph.literal(-_CAP))
                excess[node] = graph.leaf("abs", graph.sub(operands[0], capped))
            operands = [capped]
        copies[node] = graph.leaf(name, *operands)
        for exponential, power in growths[old.operands(node)[0]].items() if name == "log" else ():
            copies[node] = graph.add(copies[node], graph.mul(graph.literal(power), excess.get(exponential, graph.zero)))
    return replace(trace, graph=graph, outputs=[copies[node] for node in trace.outputs])
