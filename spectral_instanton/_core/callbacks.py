"""Python functions that compiled loops call. An exception cannot pass through the loop, so it is kept until its end."""

import ctypes
import functools
import math
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array


class _Failure(threading.local):
    error: BaseException | None = None


_failure = _Failure()


def raise_failure() -> None:
    """Raise what a callback has raised in this thread since the last time, if anything."""
    if (error := _failure.error) is not None:
        _failure.error = None
        raise error


def _call_guarded(function: Callable[..., None], *values: int) -> None:
    if _failure.error is None:
        try:
            function(*values)
        except BaseException as error:
            _failure.error = error


def _keep_interrupt(other_hook: Callable[[Any], Any], unraisable: Any) -> None:
    """Python acts on a Ctrl-C during compiled code as it enters the next callback, before any `try` can catch it.

    ctypes hands such an exception to `sys.unraisablehook` and carries on, as if the callback had done its work.
    """
    traceback = unraisable.exc_traceback
    if traceback is not None and traceback.tb_frame.f_code is _call_guarded.__code__:
        _failure.error = unraisable.exc_value
    else:
        other_hook(unraisable)


class Callback:
    """A Python function that compiled loops can call. What it raises is raised again after the loop."""

    def __init__(self, function: Callable[..., None], arguments: int) -> None:
        if getattr(sys.unraisablehook, "func", None) is not _keep_interrupt:
            sys.unraisablehook = functools.partial(_keep_interrupt, sys.unraisablehook)
        prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)
        self._pointer = prototype(functools.partial(_call_guarded, function))
        self.address = int(ctypes.cast(self._pointer, ctypes.c_void_p).value or 0)


def view(start: int, *shape: int) -> Array:
    """The float64 array at an address, for use inside a callback."""
    return np.frombuffer(memoryview((ctypes.c_double * math.prod(shape)).from_address(start))).reshape(shape)
