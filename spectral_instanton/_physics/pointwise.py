"""A pointwise function g and its derivatives, as C functions that the time loops call.

All four have the arguments (source, target, base, weight, parameters, rows, points) and write
g(source), g′(base)·source, g′(base)ᵀ·source and (g″(base)·weight)·source. The first parameter is the time.
"""

import copy
import ctypes
import hashlib
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.code_cache import machine_code
from .._core.errors import InputError
from .._core.jit import Callback, view
from .codegen import KERNELS, add_kernels
from .kinks import Kink, Kinks
from .tracing import Trace

ARGUMENTS = 7
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * ARGUMENTS)
_function_at = cache(_SIGNATURE)


def _address(array: Array) -> int:
    """NumPy's own way takes longer than a small kernel does."""
    if array.flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return int(array.ctypes.data)


class Pointwise:
    """A traced function, differentiated and compiled on first use. `name` stands for its content."""

    hand_written = False

    def __init__(self, trace: Trace, on_grid: bool, smoothed_from: Kinks | None = None) -> None:
        self.trace = trace
        self._on_grid = on_grid
        self._smoothed_from = smoothed_from
        self.inputs = trace.inputs
        self.outputs = len(trace.outputs)
        self.parameters = np.array([0.0, *trace.parameters])
        self.uses_time = ("time", 0) in trace.graph.operations
        content = repr((trace.inputs, trace.graph.operations, trace.outputs, len(trace.parameters), on_grid)).encode()
        self.name = "g" + hashlib.sha256(content).hexdigest()[:24]

    def given(self, fields: Array) -> "Pointwise":
        """With the values of the given fields at the points."""
        other = copy.copy(self)
        other.parameters = np.concatenate([self.parameters[: 1 + len(self.trace.parameters)], fields.ravel()])
        return other

    def sibling(self, trace: Trace) -> "Pointwise":
        """Another function of the same inputs and given fields."""
        return Pointwise(trace, self._on_grid).given(self._given_values)

    def at_time(self, time: float) -> "Pointwise":
        """A copy for `apply`, which otherwise takes the time 0."""
        other = self.given(self._given_values)
        other.parameters[0] = time
        return other

    @property
    def _given_values(self) -> Array:
        return self.parameters[1 + len(self.trace.parameters) :]

    @cached_property
    def _exact_kinks(self) -> Kinks:
        return self._smoothed_from or Kinks(self.trace)

    @cached_property
    def _kink_arguments(self) -> "Pointwise":
        return Pointwise(self._exact_kinks.arguments(), self._on_grid)

    @property
    def kinks(self) -> tuple[Kink, ...]:
        """Those of the exact function, also after it has been smoothed."""
        return self._exact_kinks.found

    def smoothed(self, widths: Sequence[float]) -> "Pointwise":
        """The exact function with a width for each of its kinks."""
        kinks = self._exact_kinks
        return Pointwise(kinks.smoothed(widths), self._on_grid, kinks).given(self._given_values)

    def kink_arguments(self, fields: Array, time: float) -> Array:
        """From (inputs, points) to (kinks, points)."""
        return self._kink_arguments.given(self._given_values).at_time(time).apply("value", fields[None])[0]

    def clocks(self, times: Array) -> Array:
        """The largest parts of the function that depend on the time alone, as (parts, times).

        A wave such as sin(x − 9t) has only 9t for that, so functions of the time and the position count at one point.
        """
        if not self.uses_time:
            return np.zeros((0, len(times)))
        graph = self.trace.graph
        nodes = graph.ancestors(self.trace.outputs)
        timed = graph.dependents(nodes, ("time",)) - graph.dependents(nodes, ("source",))
        parts = sorted(node for node in timed if graph.operations[node][0] not in ("add", "mul"))
        constants = self.trace.parameters
        leaves = {("parameter", i): value for i, value in enumerate(constants)} | {("time", 0): times}
        count = sum(operation[0] == "given" for operation in graph.operations)
        for i, field in enumerate(self._given_values.reshape(count, -1) if count else ()):
            leaves["given", i] = field[len(field) // 3]
        return np.array(graph.evaluate(parts, leaves)).reshape(len(parts), len(times))

    def addresses(self) -> dict[str, int]:
        return machine_code(self.name, partial(add_kernels, trace=self.trace, on_grid=self._on_grid), KERNELS)

    def kernels(self) -> tuple[dict[str, int], Any]:
        """The addresses, and what must stay alive while they are in use."""
        return self.addresses(), None

    def apply(self, kernel: str, source: Array, base: Array | None = None, weight: Array | None = None) -> Array:
        """One of the four functions on `source` of shape (rows, values, points)."""
        rows, _, points = source.shape
        target = np.empty((rows, self.outputs if kernel in ("value", "tangent") else self.inputs, points))
        arrays = [np.ascontiguousarray(source if a is None else a) for a in (source, target, base, weight)]
        _function_at(self.addresses()[kernel])(*map(_address, arrays), _address(self.parameters), rows, points)
        return target


class HandWritten:
    """Python operators on vectors, in the order of the kernels, behind the interface of `Pointwise`."""

    hand_written = True
    uses_time = False
    kinks: tuple[Kink, ...] = ()

    def __init__(self, size: int, operators: dict[str, Callable[..., ArrayLike]]) -> None:
        for name, function in operators.items():
            if not callable(function):
                raise InputError(f"{name} must be a function, not {function!r}")
        self.inputs = self.outputs = size
        self.parameters = np.zeros(1)
        self._operators = operators

    def clocks(self, times: Array) -> Array:
        return np.zeros((0, len(times)))

    def _callback(self, name: str) -> Callback:
        size = self.inputs
        function = self._operators[name]
        shared = {"drift": 0, "hessian": 2}.get(name, 1)

        def kernel(source: int, target: int, base: int, weight: int, _: int, rows: int, _points: int) -> None:
            fixed = [view(start, size) for start in (base, weight)[:shared]]
            for column, out in zip(view(source, rows, size), view(target, rows, size), strict=True):
                with np.errstate(all="ignore"):
                    result = np.asarray(function(*(vector.copy() for vector in (*fixed, column))))
                if result.shape != (size,) or result.dtype.kind not in "iuf":
                    raise InputError(f"{name} must return {size} real numbers, not {result!r:.80}")
                out[:] = result

        return Callback(kernel, ARGUMENTS)

    def kernels(self) -> tuple[dict[str, int], Any]:
        callbacks = [self._callback(name) for name in self._operators]
        return {kernel: callback.address for kernel, callback in zip(KERNELS, callbacks, strict=True)}, callbacks
