"""A bar on a terminal or in a notebook, and plain lines in a log that asks for them."""

import contextlib
import functools
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_log = logging.getLogger("spectral_instanton")

# Seconds for which work goes on without a word.
_PATIENCE = 1.0


def _screen() -> Any:
    """The stream that someone is watching, if any. Notebooks paint standard error red."""
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules and "IPython" in sys.modules else None
    return sys.stdout if hasattr(shell, "kernel") else sys.stderr if sys.stderr and sys.stderr.isatty() else None


def _write(line: str, stream: Any) -> None:
    """Above the bar, if there is one."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, stream)
    else:
        stream.write(line + "\n")
    stream.flush()


@functools.cache
def _say_once(message: str) -> None:
    if _log.isEnabledFor(logging.INFO):
        _log.info(message)
    elif screen := _screen():
        _write(message, screen)


def announce_compilation() -> None:
    _say_once("compiling, which takes about ten seconds the first time")


@contextlib.contextmanager
def waiting_for(activity: str) -> Iterator[None]:
    """Say what is going on inside this block, if it takes long enough for someone to wonder."""
    if not (_screen() or _log.isEnabledFor(logging.INFO)):
        yield
        return
    timer = threading.Timer(_PATIENCE, _say_once, [activity])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


class Progress:
    """`count` tells how much all ranks together have done. It is asked only when there is something to show.

    Without `lines`, nothing goes to the log, and work that is over within a second shows no bar.
    """

    def __init__(self, unit: str, total: int, count: Callable[[], int], shown: bool, lines: bool = True) -> None:
        screen = _screen() if shown else None
        self._unit = unit
        self._total = total
        self._count = count
        self._shown = bool(screen) or (shown and lines)
        self._next = 0.0
        self._last = count() if self._shown else 0
        self._bar: Any = None
        if screen:
            from tqdm import tqdm

            style: Any = {"unit": "", "unit_scale": total > 9999, "leave": False, "delay": 0 if lines else _PATIENCE}
            self._bar = tqdm(total=total, initial=self._last, desc=unit, file=screen, **style)

    def update(self, final: bool = False) -> None:
        if not self._shown or (time.monotonic() < self._next and not final):
            return
        self._next = time.monotonic() + (10.0 if self._bar is None else 0.2)
        done = self._count()
        if self._bar is not None:
            self._bar.update(done - self._last)
        elif done != self._last:
            _log.info("%s: %d of %d", self._unit, done, self._total)
        self._last = done

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: Any) -> None:
        self.update(final=True)
        if self._bar is not None:
            self._bar.close()


class LogHandler(logging.Handler):
    """Writes lines to standard error, above the bar if there is one."""

    def __init__(self) -> None:
        super().__init__()
        self._readings: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        # The runs of a study read the same files again and again.
        if record.module == "readings":
            if record.getMessage() in self._readings:
                return
            self._readings.add(record.getMessage())
        _write(("warning: " if record.levelno == logging.WARNING else "") + record.getMessage(), sys.stderr)
