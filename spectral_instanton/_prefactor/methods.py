"""One entry to all methods, the choice among them, and what each needs."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.errors import ComputationError, InputError, numerical_failures
from .._core.jit import REAL
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import Team, team_for
from .._core.threads import limited_to
from .._dynamics.path import momenta_bytes
from .._dynamics.problem import Problem
from .._instanton.instanton import Instanton
from .._instanton.orbit import Orbit
from .._instanton.share import share_instanton
from .bvp import band_bytes, bvp
from .common import Prefactor, Task, not_finite
from .fredholm import basis_bytes, fredholm
from .low_rank import factor_bytes, low_rank
from .radon import radon, restart_interval
from .riccati import DENSE_COPIES, riccati
from .tracking import is_small

_METHODS = {"riccati": riccati, "radon": radon, "low-rank": low_rank, "fredholm": fredholm, "bvp": bvp}
METHODS = ("auto", *_METHODS)
_log = logging.getLogger("spectral_instanton")


@dataclass
class PrefactorOptions:
    method: str = "auto"
    tolerance: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self.method = checks.choice("prefactor method", self.method, METHODS)
        self.tolerance = None if self.tolerance is None else checks.fraction("tolerance", self.tolerance)
        self.seed = checks.seed("seed", self.seed)


def expected_rank(problem: Problem) -> int:
    """A guess at the rank of Q: the nonlinearity spreads the forced directions, more so in more dimensions."""
    dimension = 1 if problem._grid is None else problem._grid.dimension
    return min(problem.equation.size, max(20, problem.rank * {1: 1, 2: 3, 3: 4}[dimension]))


def stage_cost(problem: Problem) -> float:
    """Rough microseconds for one evaluation of n, or of a derivative, on one column."""
    engine = problem._engine
    return 1e-3 * (engine.input_size + engine.output_size) * (1.0 + 0.15 * math.log2(engine.points))


def step_cost(problem: Problem, method: str, ranks: int = 1) -> float:
    """Rough microseconds a step, from counts of transforms and of floating-point operations."""
    engine, size = problem._engine, problem.equation.size
    stage, flop = stage_cost(problem), 7e-5 * (1 + 200 / size)
    if method == "fredholm":
        return (6 * 200 + 30 * problem.rank) * stage / ranks
    if method in ("riccati", "bvp"):
        return 5 * size * stage + 1.4 * flop * size**3
    if method == "radon":
        restart = 150 + flop * size**3 * (0.7 + 2 / ranks)
        return 7.5 * size * stage / ranks + restart / restart_interval(engine, problem.steps)
    rank = expected_rank(problem)
    columns = rank + problem.rank
    shared = (2 * rank + columns) * stage + 2e-4 * size * columns**2
    if ranks == 1 and is_small(size, columns):
        return 3 + shared + 0.015 * columns**2
    return 300 + shared / ranks + 0.08 * columns**2 + 3e-4 * columns**3


def method_bytes(problem: Problem, method: str, ranks: int) -> float:
    """Memory that a rank needs beyond that of finding the instanton."""
    dense = DENSE_COPIES * REAL * problem.equation.size**2
    own = {
        "riccati": dense,
        "radon": dense + dense / ranks,
        "low-rank": factor_bytes(problem, expected_rank(problem) + problem.rank, ranks),
        "fredholm": basis_bytes(problem, 200),
        "bvp": dense + band_bytes(problem),
    }
    return momenta_bytes(problem) + own[method]


def choose(problem: Problem, method: str, ranks: int, log: bool = True) -> str:
    """The method itself, or for `auto` the quickest Riccati method that fits. Refuses one that does not fit."""
    if method == "auto":
        room = problem._budget - problem._base_bytes
        # Radon's step error differs a little from that of the other two. So that the number of ranks does not
        # change small results, it competes only where a step is expensive.
        large = min(step_cost(problem, "riccati"), step_cost(problem, "low-rank")) > 5000
        candidates = ("riccati", "low-rank", "radon") if large else ("riccati", "low-rank")
        fitting = [name for name in candidates if method_bytes(problem, name, ranks) <= room]
        method = min(fitting or ["low-rank"], key=lambda name: step_cost(problem, name, ranks if large else 1))
        if log:
            _log.info(
                "prefactor: auto chose %s for %d unknowns, %d of them forced",
                method,
                problem.equation.size,
                problem.rank,
            )
    remedy = "use more ranks, or force fewer modes (k_max)" if method == "low-rank" else "use the low-rank method"
    problem._require(method_bytes(problem, method, ranks), f"the {method} prefactor", remedy)
    return method


def compute(
    instanton: Instanton,
    options: PrefactorOptions,
    team: Team,
    nodes: list[int],
    monitor: Monitor = UNWATCHED,
    name: str = "prefactor",
) -> Prefactor:
    """The prefactor by a method that is already chosen. All ranks of `team` hold the same instanton."""
    if instanton.status != "ok":
        raise ComputationError(instanton.advice, instanton.status)
    expansion = instanton._expansion()
    gauges, log_volume = np.zeros((0, expansion.engine.size)), 0.0
    if instanton.zero_modes:
        orbit = Orbit(expansion.path)
        gauges, log_volume = orbit.gauges, orbit.log_volume
    tolerance = math.nan if options.tolerance is None else options.tolerance
    with numerical_failures("prefactor-failed"):
        result = _METHODS[options.method](Task(expansion, gauges, tolerance, nodes, options.seed, team, monitor, name))
    result.log_prefactor = float(result.log_prefactor + log_volume + math.log(instanton.copies))
    if not math.isfinite(result.log_prefactor):
        raise not_finite()
    result.method, result.zero_modes = options.method, len(gauges)
    return result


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
    problem, team = instanton.problem, team_for(comm)
    options, nodes = PrefactorOptions(method, tolerance, seed), sorted(set(problem._nodes(times)))
    if nodes and options.method == "fredholm":
        raise InputError("the fredholm method has no Q(t): ask for `times` with a Riccati method")
    options.method = team.leader(lambda: choose(problem, options.method, team.size))
    with limited_to(problem.threads):
        return compute(share_instanton(problem, instanton, team), options, team, nodes)
