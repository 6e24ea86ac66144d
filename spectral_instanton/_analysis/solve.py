"""The whole job as one call."""

import dataclasses
import logging
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array
from .._core.codec import shared
from .._core.errors import ComputationError
from .._core.parallel import Team, team_for
from .._core.progress import Progress, waiting_for
from .._core.threads import limited_to
from .._dynamics.level import Level
from .._dynamics.problem import Problem, level_of
from .._instanton.search import SearchOptions
from .._prefactor.methods import PrefactorOptions
from .plan import Plan, Refinement
from .point import Point, rebuilt, record_of, recorded_point
from .results import Results
from .sweep import Ledger, sweep, target_rows
from .targets import DEFAULT_PROBABILITY, automatic_targets

_log = logging.getLogger("spectral_instanton")


def _shared_point(level: Level, point: Point | None, owner: int, team: Team) -> Point:
    """One rank's point on every rank."""
    mine = point if team.rank == owner else None
    record, branches, arrays = shared(team, mine and (record_of(mine), mine.branches, mine.arrays), root=owner)  # type: ignore[misc]
    if mine is not None and (mine.instanton is None or mine.instanton.level.planner.slabs == 1):
        return mine
    received = recorded_point(record, branches, arrays)
    return dataclasses.replace(received, instanton=rebuilt(received, level) if "xi" in arrays else None)


def _points_at(level: Level, rows: Array, plan: Plan, team: Team) -> list[Point]:
    """On every rank, whichever of them solved each."""
    ledger = Ledger()
    total = len(np.unique(rows, axis=0))

    def done() -> int:
        """The first rank's share stands for that of all."""
        return min(len(ledger.points) * team.size, total)

    with Progress("targets", total, done, team.leads, False) as ledger.progress:
        sweep(level, rows, plan, team, ledger)
    for owner, keys in enumerate(team.collect(list(ledger.points)) if team.size > 1 else []):
        for key in keys:
            ledger.points[key] = _shared_point(level, ledger.points.get(key), owner, team)
    return [ledger.points[row.tobytes()] for row in rows]


def _report_failures(points: list[Point], strict: bool, team: Team) -> None:
    for point in points:
        if point.status != "ok":
            message = f"target {point.target}: {point.status}: {point.advice}"
            if strict:
                raise ComputationError(message, point.status)
            if team.leads:
                _log.warning(message)


def solve(
    problem: Problem,
    targets: ArrayLike | str,
    *,
    noise: ArrayLike | None = None,
    probability: float = DEFAULT_PROBABILITY,
    method: str = SearchOptions.method,
    prefactor: str | None = "auto",
    tolerance: float = SearchOptions.tolerance,
    prefactor_tolerance: float | None = None,
    max_iterations: int = SearchOptions.max_iterations,
    start: Any = None,
    starts: int = SearchOptions.starts,
    seed: int = SearchOptions.seed,
    check_minimum: bool = SearchOptions.check_minimum,
    survey: bool | None = None,
    refine: float | Refinement | None = None,
    split: str = "auto",
    strict: bool = False,
    comm: Any = None,
) -> Results:
    """Instantons and prefactors for all targets, by continuation outwards from the typical value.

    Args:
        targets: The values of the observable, or "auto". Automatic targets lie close enough for the smooth density and
            the moments at every ε in `noise`.
        noise: The noise strengths ε that automatic targets must serve, by default 1. Figures and files take them too.
        probability: Automatic targets reach to where exp(−action/ε) has this value, for the largest ε.
        prefactor: A `method` of the function `prefactor`, or None for instantons alone.
        prefactor_tolerance: The `tolerance` of the function `prefactor`.
        seed: The seed of the random starts, of the survey and of the "fredholm" method.
        refine: A tolerance or a `Refinement`, to which given steps and points are refined.
        split: What the ranks share: the "targets", the "columns" of each prefactor, or the "fields". "auto" chooses.
        strict: Whether a target that fails raises ComputationError. Otherwise it is marked and logged.
        comm: The MPI communicator, by default all ranks that the launcher started. All of them get the results.

    The other arguments are those of `find_instanton`.
    """
    level = level_of(problem)
    team = level.model.space.team if level.planner.slabs > 1 else team_for(comm)
    probability = checks.fraction("probability", probability)
    strengths = [] if noise is None else [checks.positive("noise", value) for value in np.ravel(noise).tolist()]
    plan = Plan(
        SearchOptions(method, tolerance, max_iterations, starts, seed, check_minimum, survey),
        None if prefactor is None else PrefactorOptions(prefactor, prefactor_tolerance, seed),
        refine if refine is None or isinstance(refine, Refinement) else Refinement(refine),
        start,
        split,
    )
    if checks.is_auto(targets):
        with limited_to(level.resources.threads), waiting_for("choosing the targets"):
            targets = team.leader(lambda: automatic_targets(level, plan.search, strengths or [1.0], probability))
    points = _points_at(level, target_rows(level, targets), plan, team)
    _report_failures(points, strict, team)
    return Results(points, strengths)
