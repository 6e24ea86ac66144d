"""Records the arithmetic that a user's function does, without importing SymPy.

The record is the cache key of the compiled derivatives. Floating-point numbers in it become parameters,
so a parameter study compiles its equation once.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core import checks
from .._core.errors import InputError

# NumPy's name, which its ufuncs look up as a method on our values, and SymPy's.
FUNCTIONS = {
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "tanh")},
}


@dataclass
class Trace:
    """Operations in order, each a name followed by indices of earlier operations or by a literal."""

    inputs: int
    operations: list[tuple[Any, ...]] = field(default_factory=list)
    parameters: list[float] = field(default_factory=list)
    outputs: list[int] = field(default_factory=list)

    def record(self, *operation: Any) -> "Value":
        self.operations.append(operation)
        return Value(self, len(self.operations) - 1)

    def lift(self, value: Any) -> "Value":
        if isinstance(value, Value):
            return value
        number = checks.real("a constant in the function", int(value) if isinstance(value, bool) else value)
        if isinstance(value, numbers.Integral) or number == 0:
            return self.record("literal", number)
        self.parameters.append(number)
        return self.record("parameter", len(self.parameters) - 1)


def _binary(name: str, reflected: bool = False) -> Callable[["Value", Any], Any]:
    def apply(self: "Value", other: Any) -> Any:
        if not isinstance(other, Value | numbers.Real):
            return NotImplemented
        if name == "pow" and not reflected and not isinstance(other, Value):
            other = self.trace.record("literal", checks.real("an exponent", other))
        operands = [self.index, self.trace.lift(other).index]
        return self.trace.record(name, *(operands[::-1] if reflected else operands))

    return apply


def _unary(name: str) -> Callable[["Value"], "Value"]:
    return lambda self: self.trace.record(name, self.index)


class Value:
    """Stands for a real number while a function is traced."""

    def __init__(self, trace: Trace, index: int) -> None:
        self.trace, self.index = trace, index

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("sub"), _binary("sub", True)
    __mul__, __rmul__ = _binary("mul"), _binary("mul", True)
    __truediv__, __rtruediv__ = _binary("truediv"), _binary("truediv", True)
    __pow__, __rpow__ = _binary("pow"), _binary("pow", True)
    __neg__, __pos__, __abs__, conjugate = _unary("neg"), _unary("pos"), _unary("abs"), _unary("pos")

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
    arguments = np.array([result.record("input", i) for i in range(inputs)], dtype=object)
    try:
        returned = np.array(function(arguments[0] if scalar else arguments), dtype=object)
        result.outputs = [result.lift(value).index for value in returned.flat]
    except Exception as error:
        given = "a single value" if scalar else f"an array of {inputs} values"
        raise InputError(
            f"{name} cannot be differentiated: {type(error).__name__}: {error}. It is given {given}, and may "
            f"use real arithmetic, abs and NumPy's {', '.join(FUNCTIONS)}; not `math`, `if` or comparisons"
        ) from error
    if not result.outputs:
        raise InputError(f"{name} returns no value")
    return result
