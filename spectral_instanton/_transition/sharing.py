"""Independent pieces of work, dealt out to the ranks, kept for a resumed run, and counted for whoever is watching."""

import functools
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .._core.codec import decode, encode, shared
from .._core.monitor import Monitor
from .._core.parallel import Team
from .._core.progress import Progress
from .._dynamics.level import Level

T = TypeVar("T")
_log = logging.getLogger("spectral_instanton")
# Seconds after which the log is told how far a stage has come.
_SILENCE = 10.0


class Sharing:
    """Every rank makes the same calls and gets the same results, however many ranks there are.

    Only the first rank's `monitor` need keep state. `level` is any level of the problem.
    """

    def __init__(self, team: Team, monitor: Monitor, level: Level, shown: bool) -> None:
        self._team = team
        self._monitor = monitor
        self._level = level
        self._shown = shown and team.leads
        self._calls = 0
        self._told = time.monotonic()

    def tell(self, message: str) -> None:
        self._told = time.monotonic()
        if self._shown:
            _log.info("transition: %s", message)

    def _recalled(self, key: str) -> list[Any] | None:
        saved = self._monitor.recall(key) if self._team.leads else None
        if not self._team.broadcast(saved is not None):
            return None
        return shared(self._team, decode(saved, self._level) if saved else None, self._level)

    def _round(self, works: Sequence[Callable[[], T]]) -> list[T]:
        """One piece for each rank."""
        team = self._team
        mine = team.each(lambda: [works[team.rank]()] if team.rank < len(works) else None)
        results = [shared(team, mine if rank == team.rank else None, self._level, rank) for rank in range(len(works))]
        return [result[0] for result in results]

    def map(self, what: str, works: Sequence[Callable[[], T]]) -> list[T]:
        """The results of the works, in their order. `what` names them in the plural."""
        self._calls += 1
        keys = [f"{self._calls} {what} {index}" for index in range(len(works))]
        done: dict[int, T] = {}
        for index, key in enumerate(keys):
            if (saved := self._recalled(key)) is not None:
                done[index] = saved[0]
        missing = [index for index in range(len(works)) if index not in done]
        with Progress(what, len(works), functools.partial(len, done), self._shown, lines=False) as progress:
            for first in range(0, len(missing), self._team.size):
                indices = missing[first : first + self._team.size]
                for index, result in zip(indices, self._round([works[index] for index in indices]), strict=True):
                    done[index] = result
                    if self._monitor.keeps_state:
                        self._monitor.hold(keys[index], encode([result]))
                progress.update()
                if time.monotonic() > self._told + _SILENCE:
                    self.tell(f"{what}: {len(done)} of {len(works)}")
        return [done[index] for index in range(len(works))]
