"""Instantons and prefactors for many targets, shared among ranks."""

import contextlib
import functools
import hashlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._core.monitor import UNWATCHED, Monitor, State, Together
from .._core.parallel import ALONE, Team
from .._core.progress import Progress, waiting_for
from .._core.threads import limited_to
from .._core.version import FORMAT_VERSION
from .._dynamics.level import Level
from .._dynamics.problem import split_over
from .._instanton.finder import require_memory
from .._prefactor.methods import METHODS, ON_SLABS, choose, expected_sizes
from .plan import Plan
from .point import Point
from .solver import Solver
from .stretches import FEWEST_TARGETS

MAX_TARGETS = 10**5
_log = logging.getLogger("spectral_instanton")


class Ledger:
    """Where a sweep keeps its points. This one is memory; a run directory is another."""

    def __init__(self) -> None:
        self.points: dict[bytes, Point] = {}
        self.progress: Progress | None = None

    def finished(self, target: Array) -> Point | None:
        """A point that is known from before the sweep."""
        return None

    def monitor(self, target: Array) -> Monitor:
        return UNWATCHED

    def noted(self, name: str, key: Any, work: Callable[[], State]) -> State:
        """The result of work for the whole sweep, which is done unless it is known under the same key."""
        return work()

    def record(self, target: Array, point: Point) -> None:
        self.points[target.tobytes()] = point
        if self.progress:
            self.progress.update()


def target_rows(level: Level, targets: Any) -> Array:
    """Targets as (count, d′)."""
    rows = finite_array("targets", targets) + 0.0
    size = level.model.observable.size
    if rows.ndim < 2 and (size == 1 or rows.size == size):
        rows = rows.reshape(-1, size)
    if rows.ndim != 2 or rows.shape[1] != size:
        raise InputError(
            f"the observable has {size} values, so each target needs as many; targets has the shape {rows.shape}"
        )
    checks.count("the number of targets", len(rows), 1, MAX_TARGETS)
    return rows


def check_fit(level: Level, plan: Plan, ranks: int) -> tuple[str, float]:
    """The prefactor method and the bytes that a rank needs. Refuses a plan that cannot fit."""
    planner = level.planner
    ranks = ranks if level.planner.slabs == 1 else 1
    method = ""
    needed = float(require_memory(planner, plan.search))
    if plan.prefactor is not None:
        planner = expected_sizes(level, plan.prefactor)
        method = choose(planner, plan.prefactor.method, ranks)
        needed = max(needed, METHODS[method].cost(planner, ranks).memory)
    return method, planner.search_bytes + needed


def _shares_columns(level: Level, plan: Plan, targets: int, ranks: int) -> bool:
    if ranks == 1 or plan.split != "auto" or plan.prefactor is None:
        return plan.split == "columns"
    method = "low-rank" if plan.prefactor.method == "auto" else plan.prefactor.method
    return expected_sizes(level, plan.prefactor).shares_columns(METHODS[method].cost, targets, ranks)


def _with_slabs(level: Level, plan: Plan, targets: int, team: Team) -> Level:
    """Split, if that is asked for, or is the quickest or the only way."""
    if plan.split == "fields" or team.size == 1 or level.planner.slabs > 1:
        return split_over(level, team) if team.size > 1 and level.planner.slabs == 1 else level
    if plan.split != "auto" or plan.times or (plan.prefactor and plan.prefactor.method not in ("auto", *ON_SLABS)):
        return level
    try:
        team.each(lambda: check_fit(level, plan, team.size))
        sizes = expected_sizes(level, plan.prefactor) if plan.prefactor else level.planner
        wanted = team.broadcast(
            sizes.prefers_slabs(METHODS[ON_SLABS[0]].cost if plan.prefactor else None, targets, team.size)
        )
    except InputError:
        wanted = True
    with contextlib.suppress(InputError):
        return split_over(level, team) if wanted else level
    return level


def sweep(level: Level, targets: Array, plan: Plan, team: Team, ledger: Ledger) -> None:
    """Solve the targets that the ledger lacks. Each is recorded by one rank."""
    distinct = np.unique(targets, axis=0)
    pending = team.leader(lambda: [ledger.finished(target) is None for target in distinct])
    if not any(pending):
        return
    level = _with_slabs(level, plan, sum(pending), team)
    slabs = level.planner.slabs > 1
    together = slabs or _shares_columns(level, plan, sum(pending), team.size)
    # With slabs every rank does all that a lone one would.
    crew = team if together and not slabs else ALONE
    recorders = team if together else ALONE
    if team.size > 1:
        shared = "fields" if slabs else "columns of each target" if together else "targets"
        _log.info("%d ranks share the %s", team.size, shared)

    def own_targets() -> Iterator[tuple[Array, Monitor]]:
        """Ranks take every n-th: neighbours cost alike, so this balances the load."""
        turn = -1
        known: list[Array] = []
        for index in order:
            target = distinct[index]
            if not pending[index]:
                known.append(target)
                continue
            turn += 1
            if together or turn % team.size == team.rank:
                for earlier in filter(None, map(ledger.finished, known[-3:] if crew.leads else [])):
                    solver.finder.continue_from(earlier.target, earlier.arrays, earlier.points)
                known = []
                monitor = ledger.monitor(target)
                yield target, Together(monitor, team) if slabs else monitor

    def work() -> None:
        share = not together and not plan.times and sum(pending) >= FEWEST_TARGETS * team.size
        for target, point in solver.points(own_targets(), share):
            recorders.leader(functools.partial(ledger.record, target, point))

    def survey() -> State:
        with waiting_for("looking for other minima"):
            solver.finder.look_around(distinct)
        return solver.finder.survey.state()

    with limited_to(level.resources.threads):
        solver = Solver(level, plan, crew)
        if solver.finder.wants_survey:
            key = f"format {FORMAT_VERSION}, {hashlib.sha256(distinct.tobytes()).hexdigest()}"
            solver.finder.survey.restore(team.leader(lambda: ledger.noted("survey", key, survey)))
        order = team.leader(lambda: solver.finder.order(distinct)) if not slabs else solver.finder.order(distinct)
        team.each(work)
