"""Machine code on disk. A damaged entry or a full disk costs a compilation, never the run.

An entry is one file, named by a hash of all that its code depends on, and it begins with a checksum. It is written
under another name and then renamed, so any number of processes, versions and kinds of processor can share a cache.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from .files import cache_directory, write_bytes
from .fingerprint import fingerprint
from .progress import announce_compilation
from .threads import free_across_forks

# Raise this when the content of an entry is laid out differently.
_LAYOUT = 1
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Those of numba's settings that change the code that it makes.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "USING_SVML", "DEBUGINFO_DEFAULT")

_generated: dict[str, tuple[Any, dict[str, int]]] = {}

free_across_forks(global_compiler_lock)


def _toolchain() -> str:
    """The compiler, its settings, and the processor with its instruction sets."""
    versions = (_LAYOUT, sys.implementation.cache_tag, np.__version__, numba.__version__, llvmlite.__version__)
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    return repr((versions, settings, cpu_target.target_context.codegen().magic_tuple()))


class _Entry:
    """The file for the code of `name`. `key` stands for the source of that code."""

    def __init__(self, name: str, key: str) -> None:
        digest = hashlib.sha256((key + _toolchain()).encode()).hexdigest()[:32]
        self.path: Path = cache_directory() / "code" / f"{name}-{digest}.nbc"

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self.path.name.encode() + content).digest()

    def read(self) -> Any:
        """What was written, or None if it is not there as it was written."""
        try:
            stored = self.path.read_bytes()
        except OSError:
            return None
        checksum = stored[:_CHECKSUM_BYTES]
        content = stored[_CHECKSUM_BYTES:]
        # numba has no other form for what it has compiled than a pickle.
        return pickle.loads(content) if checksum == self._checksum(content) else None

    def write(self, code: Any) -> None:
        content = serialize.dumps(code)
        with contextlib.suppress(OSError):
            write_bytes(self.path, self._checksum(content) + content)


class _FunctionCache(NullCache):
    """In place of numba's own cache, which has no checksum and goes by the path and time of a single file."""

    def __init__(self, entry: _Entry) -> None:
        self._entry = entry

    def load_overload(self, _signature: Any, context: Any) -> Any:
        stored = self._entry.read()
        if stored is None:
            announce_compilation()
            return None
        return CompileResult._rebuild(context, *stored)  # noqa: SLF001 (numba has no public way)

    def save_overload(self, _signature: Any, result: Any) -> None:
        # Addresses in the code would mean nothing to another process.
        if not result.library.has_dynamic_globals:
            self._entry.write(result._reduce())  # noqa: SLF001 (numba has no public way)


def attach_cache(dispatcher: Any, name: str, key: str) -> None:
    """Let a function with a single signature keep its code. `key` must stand for all that goes into the code."""
    dispatcher._cache = _FunctionCache(_Entry(name, key))  # noqa: SLF001 (numba has no public way)


@functools.cache
def _generator_key(generator: Callable[..., None]) -> str:
    return fingerprint(generator, stand_ins={})


def _library(name: str, define: Callable[[Any], None]) -> Any:
    codegen = cpu_target.target_context.codegen()
    generator = define.func if isinstance(define, functools.partial) else define
    entry = _Entry(name, _generator_key(generator))
    if (stored := entry.read()) is not None:
        return codegen.unserialize_library(stored)
    library = codegen.create_library(name)
    library.enable_object_caching()
    module = library.create_ir_module(name)
    define(module)
    library.add_ir_module(module)
    entry.write(library.serialize_using_object_code())
    return library


def machine_code(name: str, define: Callable[[Any], None], functions: Sequence[str]) -> dict[str, int]:
    """The addresses of the functions <name>_<function> that `define` adds to an LLVM module.

    If `define` is a function with some of its arguments filled in, `name` must stand for those.
    """
    if name not in _generated:
        with global_compiler_lock:
            if name not in _generated:
                library = _library(name, define)
                addresses = {function: library.get_pointer_to_function(f"{name}_{function}") for function in functions}
                _generated[name] = library, addresses
    return _generated[name][1]
