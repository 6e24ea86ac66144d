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
    """The most likely path to one target: the noise ξ of least action |ξ|²/2 that brings the observable there.

    Raises ComputationError if no stationary point is found. One that is found but is no isolated minimum, or misses the
    tolerance, says so in its `status`. Under MPI this does not communicate: each caller does the whole work.

    Args:
        problem: The equation, its forcing and the observable.
        target: The value of the observable; a list if that has several values.
        method: The optimiser, "chernykh-stepanov" or "lbfgs".
        tolerance: The relative residual at which the optimiser stops. The accuracy of the steps and the grid is set by
            the problem's own tolerance, and not by this one.
        max_iterations: The most iterations in one call of the optimiser.
        start: An Instanton, Point or Results of any resolution, or a noise, from which to search. By default the search
            goes outwards from the typical value.
        starts: The number of random starts from which to look for competing minima.
        seed: The seed of the random starts and of the survey.
        check_minimum: Whether to test that the path is a minimum, and to follow a saddle down.
        survey: Whether to look for competing minima on a coarse mesh. By default that is done, unless `check_minimum`
            is off or the `start` is an Instanton or a noise.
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

    Args:
        instanton: A minimum whose status is "ok".
        method: "auto", "riccati", "radon", "low-rank", "fredholm" or "bvp"; see docs/prefactor.md.
        tolerance: Where "low-rank" and "fredholm" truncate. With automatic steps or points it follows the problem's
            tolerance by default, and is otherwise 1e-7 and 3e-5.
        times: The times in [−T, 0] at which the covariance Q is kept. Given steps round each to the nearest.
        seed: The seed of the random vectors of "fredholm".
        comm: The MPI communicator, by default all ranks that the launcher started. They must all call this for the same
            target, and share the columns.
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
