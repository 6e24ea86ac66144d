"""Complex transforms that compiled loops can call. The only file that imports pyFFTW.

The fast path calls the FFTW library that pyFFTW links, through ctypes. That is not pyFFTW's public
interface, so it is probed first. The fallback reaches the public interface through a Python callback.
Only the fallback imports the package itself, which would add a fifth to the time of starting up.
"""

import atexit
import contextlib
import ctypes
import functools
import importlib.machinery
import importlib.util
import os
import platform
import sys
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

from .._core.arrays import Array, aligned_zeros
from .._core.files import cache_directory, write_bytes
from .._core.jit import Callback, view
from .._core.threads import free_across_forks

FORWARD = -1
BACKWARD = 1
_MEASURE = 0
_DESTROY_INPUT = 1
_ESTIMATE = 1 << 6
_WISDOM_ONLY = 1 << 21
# Length, input stride and output stride of one axis, in complex numbers.
Axis = tuple[int, int, int]
_OMP_PAUSE_SOFT = 1
# The library is set up once, and the fallback's plans own their buffers.
_lock = threading.RLock()
# FFTW has one planner in a process, which is not thread-safe. The user's own pyFFTW takes this lock too.
_planner_lock = threading.RLock()
_Hook = ctypes.CFUNCTYPE(None)
_take_planner = _Hook(_planner_lock.acquire)
_leave_planner = _Hook(_planner_lock.release)


class Plans(NamedTuple):
    """FFTW's plans for one direction; 0 where there is none.

    The later axes are done for a `single` field or a whole `group`, and the first axis in up to two bands.
    """

    single: int = 0
    group: int = 0
    first_band: int = 0
    second_band: int = 0


class _Workers:
    """The state of FFTW's worker threads. A forked child has none of them, and would wait for them for ever."""

    started = False
    lost = False


def _plan(library: Any, axes: Sequence[Axis], loops: Sequence[Axis], *rest: Any) -> int | None:
    sizes = np.array(axes, np.intp)
    repeats = np.array(loops, np.intp)
    return library.fftw_plan_guru64_dft(len(axes), sizes.ctypes.data, len(loops), repeats.ctypes.data, *rest)


def _extension_file() -> str:
    """pyFFTW's compiled module, through which FFTW's symbols can be found."""
    package = importlib.util.find_spec("pyfftw")
    module = package and importlib.machinery.PathFinder.find_spec("pyfftw", package.submodule_search_locations)
    if module is None or module.origin is None:
        raise OSError("pyFFTW's compiled module was not found")
    return module.origin


@_Hook
def _leave_planner_if_taken() -> None:
    with contextlib.suppress(RuntimeError):
        _planner_lock.release()


def _guard_planner(found: Any) -> None:
    """Make everyone who plans take `_planner_lock`.

    pyFFTW has a lock of its own, but keeps it to itself, and `fftw_make_planner_thread_safe` does nothing if FFTW was
    built with OpenMP. So we set the hooks that the latter would set.
    """
    if "pyfftw" in sys.modules:
        # Another thread may be planning right now, without our lock. A plan through pyFFTW waits for it.
        import pyfftw

        found.fftw_set_planner_hooks(_take_planner, _leave_planner_if_taken)
        pyfftw.FFTW(*(pyfftw.empty_aligned(2, complex) for _ in range(2)), flags=["FFTW_ESTIMATE"])
    found.fftw_set_planner_hooks(_take_planner, _leave_planner)
    atexit.register(found.fftw_set_planner_hooks, None, None)


@functools.cache
def library() -> Any:
    """FFTW's C functions, or None if they cannot be reached or fail a trial transform."""
    if os.environ.get("SPECTRAL_INSTANTON_FFT") == "fallback":
        return None
    pointer = ctypes.c_void_p
    integer = ctypes.c_int
    try:
        # Calls keep Python's lock, which is all that guards pyFFTW's own use of the wisdom.
        found: Any = ctypes.PyDLL(_extension_file())
        found.fftw_plan_guru64_dft.restype = pointer
        found.fftw_plan_guru64_dft.argtypes = [integer, pointer, integer, pointer, pointer, pointer, integer, integer]
        found.fftw_execute_dft.argtypes = [pointer] * 3
        found.fftw_destroy_plan.argtypes = found.free.argtypes = [pointer]
        found.fftw_export_wisdom_to_string.restype = pointer
        found.fftw_import_wisdom_from_string.argtypes = [ctypes.c_char_p]
        found.version = ctypes.string_at(ctypes.addressof(ctypes.c_char.in_dll(found, "fftw_version"))).decode()
        _guard_planner(found)
        with _planner_lock:
            found.fftw_init_threads()
            found.fftw_plan_with_nthreads(1)
    except (OSError, AttributeError, ValueError):
        return None
    signal, spectrum = aligned_zeros(2, 16).view(complex)
    plan = _plan(found, [(8, 1, 1)], [], signal.ctypes.data, spectrum.ctypes.data, FORWARD, _ESTIMATE)
    if not plan:
        return None
    signal[1] = 1
    found.fftw_execute_dft(plan, signal.ctypes.data, spectrum.ctypes.data)
    found.fftw_destroy_plan(plan)
    return found if np.allclose(spectrum, np.exp(-2j * np.pi * np.arange(8) / 8)) else None


@functools.cache
def _wisdom_file() -> Any:
    """The cache file of measured plans, read on first use."""
    # The fastest plan on one kind of processor need not be that on another.
    path = cache_directory() / f"{library().version}-{platform.machine()}-{binding.get_host_cpu_name()}.wisdom"
    with contextlib.suppress(OSError):
        library().fftw_import_wisdom_from_string(path.read_bytes())
    return path


def _wisdom() -> bytes:
    address = library().fftw_export_wisdom_to_string()
    text = ctypes.string_at(address)
    library().free(address)
    return text


class DirectPlanner:
    """Plans for `execute(plan, source, target)`, where `execute` is the address of FFTW's own function."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self.execute = ctypes.cast(library().fftw_execute_dft, ctypes.c_void_p).value

    def plan(self, axes: Sequence[Axis], loops: Sequence[Axis], source: Array, target: Array, sign: int) -> int:
        with _planner_lock:
            wisdom = _wisdom_file()
            library().fftw_plan_with_nthreads(self._threads)
            arguments = (library(), axes, loops, source.ctypes.data, target.ctypes.data, sign)
            plan = _plan(*arguments, _MEASURE | _DESTROY_INPUT | _WISDOM_ONLY)
            if not plan:
                plan = _plan(*arguments, _MEASURE | _DESTROY_INPUT)
                with contextlib.suppress(OSError):
                    write_bytes(wisdom, _wisdom())
        if not plan:
            raise RuntimeError(f"FFTW has no plan for the axes {axes}")
        return plan


class _SerialPlanner(DirectPlanner):
    def __init__(self, _threads: int) -> None:
        super().__init__(1)


class FallbackPlanner:
    """The same service from `pyfftw.FFTW` objects."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._plans: list[tuple[Any, Array]] = []
        self._callback = Callback(self._execute, 3)
        self.execute = self._callback.address

    def plan(self, axes: Sequence[Axis], loops: Sequence[Axis], source: Array, target: Array, sign: int) -> int:
        import pyfftw

        layout = np.array([*loops, *axes])
        transform = pyfftw.FFTW(
            *(pyfftw.empty_aligned(tuple(layout[:, 0]), complex) for _ in range(2)),
            axes=tuple(range(len(loops), len(layout))),
            direction="FFTW_FORWARD" if sign == FORWARD else "FFTW_BACKWARD",
            threads=self._threads,
        )
        self._plans.append((transform, layout))
        return len(self._plans)

    def _execute(self, plan: int, source: int, target: int) -> None:
        transform, layout = self._plans[plan - 1]

        def strided(start: int, strides: Array) -> Array:
            flat = view(start, 2 * int((layout[:, 0] - 1) @ strides + 1)).view(complex)
            return np.lib.stride_tricks.as_strided(flat, tuple(layout[:, 0]), tuple(16 * strides))

        with _lock:
            transform.input_array[:] = strided(source, layout[:, 1])
            transform.execute()
            strided(target, layout[:, 2])[:] = transform.output_array


def use_threads(threads: int) -> None:
    """An FFTW that was built with OpenMP takes as many threads as that gives it, whatever its plans say."""
    if threads > 1:
        _Workers.started = True
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(_extension_file()).omp_set_num_threads(threads)


def planner_kind() -> Any:
    """`DirectPlanner` or `FallbackPlanner`."""
    with _lock:
        if not library():
            return FallbackPlanner
    return _SerialPlanner if _Workers.lost else DirectPlanner


def _dismiss_workers() -> None:
    """Before a fork. OpenMP can end its threads, and starts new ones when they are needed. FFTW's own pool cannot."""
    if _Workers.started or "pyfftw" in sys.modules:
        with contextlib.suppress(OSError, AttributeError):
            _Workers.started = bool(ctypes.CDLL(_extension_file()).omp_pause_resource_all(_OMP_PAUSE_SOFT))


def _note_lost_workers() -> None:
    _Workers.lost = _Workers.started


os.register_at_fork(before=_dismiss_workers, after_in_child=_note_lost_workers)
free_across_forks(_planner_lock)
free_across_forks(_lock)
