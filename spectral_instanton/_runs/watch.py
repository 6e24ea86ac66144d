"""The run directory's side of the algorithms' hooks: checkpoints, stops and finished points."""

import functools
import logging
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .._analysis.point import Point
from .._analysis.sweep import Ledger
from .._core.arrays import Array
from .._core.errors import Stopped
from .._core.monitor import Monitor, State
from .._core.parallel import ALONE, Alarm, Team
from .._core.progress import Progress
from .._core.spread import Spread
from .migrations import upgraded
from .stopping import StopRequest
from .store import Store, parts_of, point_name, read_part, write_part

_log = logging.getLogger("spectral_instanton")


class Stop:
    """This rank's signals and clock, and those that other ranks have told it of."""

    def __init__(self, request: StopRequest, team: Team) -> None:
        self._request = request
        self.alarm = Alarm(team)

    @property
    def reason(self) -> str:
        if reason := self._request.reason:
            self.alarm.ring()
            return reason
        return "another rank's signal or time limit" if self.alarm.rung() else ""

    def check(self) -> None:
        if reason := self.reason:
            raise Stopped(reason)


class StopsOnly(Monitor):
    """For work that starts over if it is stopped."""

    def __init__(self, stop: Stop) -> None:
        self._stop = stop

    def checkpoint(self, name: str, snapshot: Callable[[], State], team: Team = ALONE) -> None:
        self._stop.check()


def _is_in_parts(value: Any) -> bool:
    return isinstance(value, dict) and "parts" in value


def _read_parts(paths: list[Path]) -> Iterator[Spread]:
    return (Spread(**(read_part(path) or {})) for path in paths)


class Checkpoints(Monitor):
    """Keeps the state of one point in one file."""

    keeps_state = True

    def __init__(self, path: Path, interval: float, stop: Stop, label: str) -> None:
        self._path = path
        self._interval = interval
        self._stop = stop
        self._label = label
        self._saved_at = time.monotonic()
        self._recalled: dict[str, State] = {}
        for key, value in (read_part(path) or {}).items():
            stage, name = key.rsplit("|", 1)
            self._recalled.setdefault(stage, {})[name] = value
        self._recalled = {stage: upgraded(stage, state) for stage, state in self._recalled.items()}
        self._held = dict(self._recalled)
        if self._recalled:
            _log.info("%s: resuming from its checkpoint", label)

    def checkpoint(self, name: str, snapshot: Callable[[], State], team: Team = ALONE) -> None:
        # Ranks that work together must decide together, whatever their own clocks and signals say.
        votes = team.collect((self._stop.reason, time.monotonic() - self._saved_at >= self._interval))
        reason = next((reason for reason, _ in votes if reason), "")
        if reason or votes[0][1]:
            current = snapshot()
            for key in [key for key, value in current.items() if isinstance(value, Spread)]:
                current[key] = self._write_parts(current[key], team)
            team.leader(lambda: self._save(self._held | ({name: current} if current else {})))
            self._saved_at = time.monotonic()
            if self._interval >= 10 or reason:
                _log.info(
                    "%s: checkpoint in %s%s",
                    self._label,
                    name,
                    f" at step {current['node']}" if "node" in current else "",
                )
        if reason:
            raise Stopped(reason)

    def _save(self, stages: dict[str, State]) -> None:
        write_part(
            self._path, {f"{stage}|{name}": value for stage, state in stages.items() for name, value in state.items()}
        )
        used = {v["parts"] for state in stages.values() for v in state.values() if _is_in_parts(v)}
        for part in parts_of(self._path):
            if part.name.split("~")[1] not in used:
                part.unlink(missing_ok=True)

    def _part(self, name: str, rank: int) -> Path:
        return self._path.with_name(f"{self._path.stem}~{name}~{rank}.npz")

    def _write_parts(self, array: Spread, team: Team) -> dict[str, Any]:
        """Each rank writes its own, under a new name. They count once the checkpoint refers to them."""
        name = team.broadcast(uuid.uuid4().hex[:12])
        team.each(lambda: write_part(self._part(name, team.rank), array._asdict()))
        return {"parts": name, "ranks": team.size}

    def hold(self, name: str, state: State) -> None:
        self._held[name] = state

    def recall(self, name: str) -> State | None:
        if (state := self._recalled.get(name)) is None:
            return None
        state = dict(state)
        for key, value in state.items():
            if _is_in_parts(value):
                paths = [self._part(value["parts"], rank) for rank in range(value["ranks"])]
                if not all(map(read_part, paths)):
                    return None
                state[key] = functools.partial(_read_parts, paths)
        return state


class StoreLedger(Ledger):
    def __init__(self, store: Store, settings: dict[str, Any], stop: Stop, progress: Progress) -> None:
        self._store = store
        self._stop = stop
        self._progress = progress
        self._interval = settings["resources"]["checkpoint_interval"]
        self._effort = effort_of(settings)
        self._stored = store.point_names()

    def finished(self, target: Array) -> Point | None:
        return self._store.read_point(target, self._effort) if point_name(target) in self._stored else None

    def monitor(self, target: Array) -> Monitor:
        label = "target " + ", ".join(f"{value:g}" for value in target)
        return Checkpoints(self._store.checkpoint_path(target), self._interval, self._stop, label)

    def noted(self, name: str, key: Any, work: Callable[[], State]) -> State:
        self._stop.check()
        return self._store.noted(name, key, work)

    def record(self, target: Array, point: Point) -> None:
        self._store.write_point(point, self._effort)
        self._progress.update()


def effort_of(settings: dict[str, Any]) -> list[Any]:
    """The limits that can turn a failure into a result. A failed point is tried again when they change."""
    return [
        settings.get("instanton", {}).get("max_iterations"),
        settings["resources"].get("memory"),
        settings.get("refine", {}).get("max_doublings"),
    ]
