"""The hook by which long computations can be checkpointed and stopped."""

from collections.abc import Callable
from typing import Any

from .parallel import ALONE, Team

State = dict[str, Any]


class Monitor:
    """Does nothing. A run directory supplies one that keeps state on disk."""

    keeps_state = False

    def checkpoint(self, name: str, snapshot: Callable[[], State], team: Team = ALONE) -> None:
        """Called by all of `team` where the work could resume from `snapshot()`. May raise Stopped."""

    def hold(self, name: str, state: State) -> None:
        """Note a finished stage, to be saved with any later checkpoint."""

    def recall(self, name: str) -> State | None:
        """The state that an interrupted run saved under this name."""
        return None


class Scoped(Monitor):
    """The same monitor, with the names kept apart from those of other stages."""

    def __init__(self, monitor: Monitor, scope: str) -> None:
        self._monitor = monitor
        self._scope = scope
        self.keeps_state = monitor.keeps_state

    def checkpoint(self, name: str, snapshot: Callable[[], State], team: Team = ALONE) -> None:
        self._monitor.checkpoint(self._scope + name, snapshot, team)

    def hold(self, name: str, state: State) -> None:
        self._monitor.hold(self._scope + name, state)

    def recall(self, name: str) -> State | None:
        return self._monitor.recall(self._scope + name)


class Together(Scoped):
    """The same monitor, for ranks that all do the same work on their parts of the fields."""

    def __init__(self, monitor: Monitor, team: Team) -> None:
        super().__init__(monitor, "")
        self._team = team

    def checkpoint(self, name: str, snapshot: Callable[[], State], team: Team = ALONE) -> None:
        self._monitor.checkpoint(name, snapshot, self._team)


UNWATCHED = Monitor()
