"""A pointwise function g and its derivatives, as C functions that the time loops call.

All four have the arguments (source, target, base, weight, parameters, rows, points) and write
g(source), g′(base)·source, g′(base)ᵀ·source and (g″(base)·weight)·source.
"""

import contextlib
import ctypes
import hashlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.files import cache_directory, scratch_directory, write_bytes
from .._core.jit import address, c_function
from .tracing import Trace, trace

KERNELS = ("value", "tangent", "adjoint", "hessian")
KERNEL_ARGUMENTS = 7
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * KERNEL_ARGUMENTS)
_compiled: dict[str, dict[str, Any]] = {}


def _load(name: str, path: Path) -> list[Any]:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    # numba looks the module up by name when it reads its cache.
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return [getattr(module, kernel) for kernel in KERNELS]


def _generated_functions(name: str, traced: Trace, on_grid: bool) -> list[Any]:
    path = cache_directory() / "kernels" / f"{name}.py"
    with contextlib.suppress(OSError, SyntaxError, AttributeError, ValueError):
        return _load(name, path)
    from .codegen import source_code  # SymPy is slow to import, and a warm cache does without it

    source = source_code(traced, on_grid).encode()
    try:
        write_bytes(path, source)
    except OSError:
        path = scratch_directory() / path.name
        write_bytes(path, source)
    return _load(name, path)


class Pointwise:
    """A user's function of `inputs` values, differentiated and compiled on first use."""

    def __init__(self, name: str, function: Callable[[Any], Any], inputs: int, scalar: bool, on_grid: bool):
        self._trace = trace(name, function, inputs, scalar)
        self._on_grid = on_grid
        self.inputs, self.outputs = inputs, len(self._trace.outputs)
        self.parameters = np.array([*self._trace.parameters, 0.0])
        content = repr((inputs, self._trace.operations, self._trace.outputs, on_grid)).encode()
        generator = Path(__file__).with_name("codegen.py").read_bytes()
        self._name = "spectral_instanton_" + hashlib.sha256(content + generator).hexdigest()[:24]

    def addresses(self) -> dict[str, int]:
        if self._name not in _compiled:
            functions = _generated_functions(self._name, self._trace, self._on_grid)
            compiled = [c_function(function, KERNEL_ARGUMENTS) for function in functions]
            _compiled[self._name] = dict(zip(KERNELS, compiled, strict=True))
        return {kernel: function.address for kernel, function in _compiled[self._name].items()}

    def apply(self, kernel: str, source: Array, base: Array | None = None, weight: Array | None = None) -> Array:
        """One of the four functions on `source` of shape (rows, values, points)."""
        rows, _, points = source.shape
        target = np.empty((rows, self.outputs if kernel in ("value", "tangent") else self.inputs, points))
        given = (source, target, base, weight, self.parameters)
        arrays = [None if array is None else np.ascontiguousarray(array) for array in given]
        _SIGNATURE(self.addresses()[kernel])(*map(address, arrays), rows, points)
        return target
