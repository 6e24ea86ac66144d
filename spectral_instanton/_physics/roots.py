"""Roots that forgive a random path for stepping a little over the edge of their domain.

The true paths of du = (1 − u) dt + √u dW never become negative, but a step of any length can. With √max(u, 0) the drift
brings them back, and the error vanishes with the step: this is the full truncation of Lord, Koekkoek and van Dijk,
"A comparison of biased simulation schemes for stochastic volatility models". A path that goes far outside is no
such accident, so beyond a margin the root is still not a number.
"""

from collections.abc import Sequence

from .graph import Graph, Node
from .tracing import Trace


def _is_root(trace: Trace, node: Node) -> bool:
    name, *operands = trace.graph.operations[node]
    if name != "pow":
        return name == "sqrt"
    kind, value, *_ = trace.graph.operations[operands[1]]
    exponent = trace.parameters[value] if kind == "parameter" else value
    return kind in ("parameter", "literal") and exponent > 0 and exponent % 1 != 0


def _roots(trace: Trace) -> list[Node]:
    return [node for node in trace.graph.ancestors(trace.outputs) if _is_root(trace, node)]


def radicands(trace: Trace) -> Trace:
    """The function that gives the argument of each root."""
    graph = Graph()
    arguments = [trace.graph.operands(root)[0] for root in _roots(trace)]
    return Trace(trace.inputs, graph, trace.parameters, graph.copy_from(trace.graph, arguments, {}))


def truncated(trace: Trace, margins: Sequence[float]) -> Trace:
    """With each root zero for arguments that are negative by less than its margin."""
    graph = Graph()
    known = dict[Node, Node]()
    for index, root in enumerate(_roots(trace)):
        argument, *exponent = graph.copy_from(trace.graph, trace.graph.operands(root), known)
        value = graph.leaf(trace.graph.operations[root][0], graph.leaf("maximum", argument, graph.zero), *exponent)
        margin = graph.leaf("parameter", len(trace.parameters) + index)
        inside = graph.leaf("sqrt", graph.add(argument, margin))
        known[root] = graph.mul(value, graph.leaf("truediv", inside, inside))
    return Trace(trace.inputs, graph, [*trace.parameters, *margins], graph.copy_from(trace.graph, trace.outputs, known))
