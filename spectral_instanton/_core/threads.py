"""Threads inside a rank: one by default, so that BLAS and FFTW do not fight the ranks."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []


def free_across_forks(lock: Any) -> None:
    """Let a fork wait for this lock. If another thread held it, nobody in the child could ever release it.

    Locks are taken in the reverse of the order in which they were named here.
    """
    os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


free_across_forks(_lock)


@functools.cache
def controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def limited_to(threads: int) -> Iterator[None]:
    """Hold BLAS to this many threads inside a `with` block.

    The setting belongs to the process. So of blocks that overlap in time, the first makes it, and the last restores
    the caller's choice.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else controller().limit(limits=threads, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
