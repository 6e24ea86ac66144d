"""Signals and the time limit. Handlers only set a flag; the work stops at its next checkpoint."""

import math
import os
import re
import signal
import time
from typing import Any

from .._core.errors import InputError

EXIT_STOPPED = 75


def seconds(text: str) -> float:
    """From 90, 90s, 15m, 2h, 1d, or [D-]HH:MM:SS."""
    if match := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text.strip()):
        return sum(int(part or 0) * unit for part, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True))
    if match := re.fullmatch(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([smhd]?)", text.strip().lower()):
        return float(match[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[match[2]]
    raise InputError(f"--max-time must be seconds, or like 15m, 2h or 01:30:00, not {text!r}")


class StopRequest:
    def __init__(self, max_time: float = math.inf) -> None:
        self.started = time.monotonic()
        self._deadline = self.started + max_time
        self._signal = ""

    def listen(self) -> None:
        # LSF and Grid Engine warn with SIGUSR2, and a soft limit on CPU time with SIGXCPU.
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGINT):
            signal.signal(number, self._handle)

    def _handle(self, number: int, _frame: Any) -> None:
        if number == signal.SIGINT and self._signal == "SIGINT":
            os._exit(EXIT_STOPPED)  # a second Ctrl-C does not wait; every file is whole at all times
        self._signal = signal.Signals(number).name

    @property
    def reason(self) -> str:
        """Why to stop, or nothing."""
        return self._signal or ("the time limit" if time.monotonic() >= self._deadline else "")
