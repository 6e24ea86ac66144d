"""Records the arithmetic that a user's function does.

Floating-point numbers become parameters, so a parameter study compiles its equation once.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core import checks
from .._core.errors import InputError
from .graph import FUNCTIONS, Graph, Node

_KINKED = ("sign", "heaviside", "maximum", "minimum")


@dataclass
class Trace:
    """A function of the leaves ("source", i) of a graph, for i below `inputs`."""

    inputs: int
    graph: Graph = field(default_factory=Graph)
    parameters: list[float] = field(default_factory=list)
    outputs: list[Node] = field(default_factory=list)

    def node(self, value: Any) -> Node:
        if isinstance(value, Value):
            return value.node
        number = checks.real("a constant in the function", int(value) if isinstance(value, bool) else value)
        if isinstance(value, numbers.Integral) or number == 0:
            return self.graph.literal(number)
        self.parameters.append(number)
        return self.graph.leaf("parameter", len(self.parameters) - 1)


def _binary(name: str, reflected: bool = False) -> Callable[["Value", Any], Any]:
    def apply(self: "Value", other: Any) -> Any:
        if not isinstance(other, Value | numbers.Real):
            return NotImplemented
        graph = self.trace.graph
        is_exponent = name == "pow" and not reflected and not isinstance(other, Value)
        operands = [
            self.node,
            graph.literal(checks.real("an exponent", other)) if is_exponent else self.trace.node(other),
        ]
        return Value(self.trace, graph.apply(name, *(operands[::-1] if reflected else operands)))

    return apply


def _unary(name: str) -> Callable[["Value"], "Value"]:
    return lambda self: Value(self.trace, self.trace.graph.apply(name, self.node))


class Value:
    """Stands for a real number while a function is traced. NumPy's ufuncs look up their names on it."""

    def __init__(self, trace: Trace, node: Node) -> None:
        self.trace = trace
        self.node = node

    __add__ = _binary("add")
    __radd__ = _binary("add", True)
    __sub__ = _binary("sub")
    __rsub__ = _binary("sub", True)
    __mul__ = _binary("mul")
    __rmul__ = _binary("mul", True)
    __truediv__ = _binary("truediv")
    __rtruediv__ = _binary("truediv", True)
    __pow__ = _binary("pow")
    __rpow__ = _binary("pow", True)
    __neg__ = _unary("neg")
    __abs__ = _unary("abs")

    def conjugate(self) -> "Value":
        return self

    __pos__ = conjugate

    def __array_ufunc__(self, function: np.ufunc, method: str, *arguments: Any, **options: Any) -> Any:
        """NumPy would make its functions with a kink from comparisons."""
        name = function.__name__
        if name in _KINKED and method == "__call__" and not any(map(np.ndim, arguments)):
            # The value at the step itself is always one half.
            operands = arguments[:1] if name == "heaviside" else arguments
            return Value(self.trace, self.trace.graph.apply(name, *map(self.trace.node, operands)))
        return getattr(function, method)(*(np.asarray(a).astype(object) for a in arguments), **options)

    def _refuse(self, *_: Any) -> Any:
        raise TypeError("it needs the numerical value of its argument")

    # A branch would be taken once and for all, and give a wrong equation in silence.
    __bool__ = __float__ = __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = _refuse
    __hash__ = None  # type: ignore[assignment]


for _name in FUNCTIONS:
    setattr(Value, _name, _unary(_name))


def trace(name: str, function: Callable[[Any], Any], inputs: int, scalar: bool) -> Trace:
    """Trace `function`, which takes an array of `inputs` values, or the value itself if `scalar`."""
    if not callable(function):
        raise InputError(f"{name} must be a function, not {function!r}")
    result = Trace(inputs)
    arguments = np.array([Value(result, result.graph.leaf("source", i)) for i in range(inputs)], dtype=object)
    try:
        returned = np.array(function(arguments[0] if scalar else arguments), dtype=object)
        result.outputs = [result.node(value) for value in returned.flat]
    except Exception as error:
        given = "a single value" if scalar else f"an array of {inputs} values"
        raise InputError(
            f"{name} cannot be differentiated: {type(error).__name__}: {error}. It is given {given}, and may "
            f"use real arithmetic, abs and NumPy's {', '.join(FUNCTIONS)}, and on single values "
            f"{', '.join(_KINKED)}; not `math`, `if` or comparisons"
        ) from error
    if not result.outputs:
        raise InputError(f"{name} returns no value")
    return result
