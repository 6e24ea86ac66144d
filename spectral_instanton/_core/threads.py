"""Threads inside a rank: one by default, so that BLAS and FFTW do not fight the ranks."""

import contextlib
import functools
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@functools.cache
def controller() -> ThreadpoolController:
    return ThreadpoolController()


def limited_to(threads: int) -> contextlib.AbstractContextManager[Any]:
    """Hold BLAS to this many threads inside a `with` block, and restore the caller's choice after it."""
    return controller().limit(limits=threads, user_api="blas")
