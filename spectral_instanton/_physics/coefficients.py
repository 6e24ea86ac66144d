"""The parts of a traced function that are given in advance, as functions of the position and the time."""

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .graph import Node
from .tracing import Trace

_PERIODIC = ("sin", "cos", "tan")
# Times at which a coefficient is looked at, and how often the stretch about its largest value is then looked at again.
_TIMES = 1025
_ZOOMS = 3
# A zoom narrows the stretch 500-fold. A pole grows by more than this with each, and a resolved pulse does not.
_GROWTH_OF_A_POLE = 3


def _coefficients(trace: Trace, kind: str) -> list[Node]:
    """The largest functions of the leaves of this kind that are no sums or products, and do not depend on the state.

    A wave such as sin(x + u) counts too, since x alone would not be periodic.
    """
    graph = trace.graph
    nodes = graph.ancestors(trace.outputs)
    of_the_state = graph.dependents(nodes, ("source",))
    of_the_kind = graph.dependents(nodes, (kind,))
    found = []
    seen = set()
    pending = list(trace.outputs)
    while pending:
        if (node := pending.pop()) in of_the_kind and node not in seen:
            seen.add(node)
            name = graph.operations[node][0]
            is_wave = kind == "given" and name in _PERIODIC
            if name in ("add", "mul") or (node in of_the_state and not is_wave):
                pending += graph.operands(node)
            else:
                found.append(node)
    return sorted(found)


def _evaluated(trace: Trace, nodes: list[Node], given: Array, time: Array | float) -> list[Array]:
    leaves: dict[tuple[str, int], Array | float] = {("time", 0): time}
    leaves |= {("parameter", i): value for i, value in enumerate(trace.parameters)}
    leaves |= {("source", i): 0.0 for i in range(trace.inputs)}
    leaves |= {("given", i): field for i, field in enumerate(given)}
    return trace.graph.evaluate(nodes, leaves)


def coefficient_fields(trace: Trace, given: Array) -> Array:
    """The fields that a grid must resolve, at t = 0. For sin(x − t) the function is given x, but this is sin x."""
    fields = _evaluated(trace, _coefficients(trace, "given"), given, 0.0) if len(given) else []
    return np.nan_to_num(np.reshape(fields, (len(fields), *given.shape[1:])), posinf=0, neginf=0)


def _undefined_time(trace: Trace, node: Node, at_a_point: Array, duration: float) -> float | None:
    start = -duration
    stop = 0.0
    peaks = []
    for _ in range(1 + _ZOOMS):
        times = np.linspace(start, stop, _TIMES)
        sizes = np.abs(_evaluated(trace, [node], at_a_point, times)[0])
        if not np.isfinite(sizes).all():
            return float(times[np.isfinite(sizes).argmin()])
        highest = int(sizes.argmax())
        peaks.append(sizes[highest])
        start = times[max(highest - 1, 0)]
        stop = times[min(highest + 1, _TIMES - 1)]
    return float(start) if peaks[-1] > _GROWTH_OF_A_POLE * peaks[-3] else None


def require_defined(trace: Trace, given: Array, duration: float) -> None:
    """A coefficient that was written for a time that starts at zero may have a pole, or no value, before that."""
    at_a_point = np.array([field.flat[field.size // 3] for field in given])
    for node in _coefficients(trace, "time"):
        if (time := _undefined_time(trace, node, at_a_point, duration)) is not None:
            raise InputError(
                f"a function of the time has a pole or no value at t = {time:.6g}. The time runs from −T = "
                f"{-duration:g} to 0, so write (t + {duration:g}) for a time that starts at zero"
            )
