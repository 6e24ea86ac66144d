"""One instanton, and one prefactor."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.findings import require_ok
from .._core.parallel import ALONE
from .._core.threads import limited_to
from .._dynamics.problem import Problem, checked_target, level_of
from .._dynamics.whole import workers_for
from .._instanton.instanton import Instanton
from .._instanton.search import SearchOptions
from .._instanton.share import share_instanton
from .._prefactor.common import Prefactor
from .._prefactor.methods import PrefactorOptions
from .limits import Request, limit_of, prefactor_of
from .plan import Plan
from .solver import Solver


def find_instanton(
    problem: Problem,
    target: ArrayLike,
    *,
    method: str = SearchOptions.method,
    tolerance: float = SearchOptions.tolerance,
    max_iterations: int = SearchOptions.max_iterations,
    start: Any = None,
    starts: int = SearchOptions.starts,
    seed: int = SearchOptions.seed,
    check_minimum: bool = SearchOptions.check_minimum,
    survey: bool | None = None,
) -> Instanton:
    """Minimise the action |ξ|²/2 over the noises that bring the observable to `target`.

    `method` is "chernykh-stepanov" or "lbfgs". The search continues from the typical value, or from `start`:
    an Instanton, Point or Results of any resolution, or a noise. Unless `check_minimum` is off, saddles
    are detected and followed down. A `survey` on a rough mesh looks for competing minima, by default unless the start
    is an Instanton or a noise, or `check_minimum` is off. So do `starts` random starts. `seed` seeds both.

    Raises ComputationError if no stationary point is found. One that is found but is no isolated minimum,
    or misses the tolerance, says so in its `status`.
    Under MPI this does not communicate: each caller does the whole work.
    """
    level = level_of(problem)
    options = SearchOptions(method, tolerance, max_iterations, starts, seed, check_minimum, survey)
    with limited_to(level.resources.threads):
        return Solver(level, Plan(options, None, start=start), ALONE).instanton(checked_target(level, target))


def prefactor(
    instanton: Instanton,
    method: str = "auto",
    *,
    tolerance: float | None = None,
    times: ArrayLike = (),
    seed: int = 0,
    comm: Any = None,
) -> Prefactor:
    """The Gaussian factor of one instanton, with its mirror images and the volume of its zero modes.

    `method` is "auto", "riccati", "radon", "low-rank", "fredholm" or "bvp"; `tolerance` and `seed` steer the
    two that truncate. Q(t) is kept at the steps nearest to `times`. All ranks of `comm` (by default, all that
    the launcher started) must call this for the same target; they share the columns.
    """
    level = instanton.level
    team = workers_for(level, comm)
    level.mesh.nearest(times)
    plan = Plan(
        SearchOptions(check_minimum=False), PrefactorOptions(method, tolerance, seed), times=np.ravel(times).tolist()
    )
    with limited_to(level.resources.threads):
        instanton = share_instanton(level, instanton, team)
        reader = Solver(instanton.level, plan, team).reader
        require_ok(instanton)
        start = instanton.level
        if level.accuracy.auto_steps:
            # The instanton's mesh is a coarse one, halved at least twice.
            start = start.with_mesh(start.mesh.coarsened(4))
        limit = limit_of(reader, Request(instanton, 0, with_prefactor=True, times=plan.times, start=start))
    result = dataclasses.replace(prefactor_of(limit), findings=limit.findings)
    if level.accuracy.automatic:
        return dataclasses.replace(result, error=float(limit.errors[1]))
    return result
