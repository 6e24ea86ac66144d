"""One entry to all methods, the choice among them, and what each needs."""

import dataclasses
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core import checks
from .._core.errors import InputError, numerical_failures
from .._core.findings import require_ok
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import Team
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.planner import Estimator, Planner
from .._instanton.instanton import Instanton, expansion_of
from .._instanton.orbit import Orbit
from .._instanton.parity import expected_sectors
from . import bvp, fredholm, low_rank, radon, riccati
from .calculus import calculus_correction
from .common import Prefactor, Task, not_finite
from .sources import strong_directions


class Method(NamedTuple):
    compute: Callable[[Task], Prefactor]
    cost: Estimator
    # The default tolerance of its truncation; with automatic settings, as a share of the problem's.
    tolerance: float = 0.0
    share: float = 0.0
    loosest: float = 0.0


METHODS = {
    "riccati": Method(riccati.riccati, riccati.cost),
    "radon": Method(radon.radon, radon.cost),
    "low-rank": Method(low_rank.low_rank, low_rank.cost, 1e-7, 2e-3, 5e-6),
    "fredholm": Method(fredholm.fredholm, fredholm.cost, 3e-5, 0.1, 4e-3),
    "bvp": Method(bvp.bvp, bvp.cost),
}
ON_SLABS = ("low-rank", "fredholm")
_log = logging.getLogger("spectral_instanton")


@dataclass
class PrefactorOptions:
    method: str = "auto"
    tolerance: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self.method = checks.choice("prefactor method", self.method, ("auto", *METHODS))
        self.tolerance = None if self.tolerance is None else checks.fraction("tolerance", self.tolerance)
        self.seed = checks.seed("seed", self.seed)


def truncation(level: Level, options: PrefactorOptions) -> float:
    method = METHODS["low-rank" if options.method == "auto" else options.method]
    if options.tolerance or not level.accuracy.automatic:
        return options.tolerance or method.tolerance
    return min(method.share * level.accuracy.log_tolerance, method.loosest)


def expected_sizes(level: Level, options: PrefactorOptions) -> Planner:
    """With the sectors that the instantons will probably have, and only the directions that will matter."""
    planner = level.planner
    if planner.rank <= 16 or not planner.dimension:
        return planner
    strong = len(strong_directions(level.model, truncation(level, options))) + level.model.start.rank
    return dataclasses.replace(planner, sectors=expected_sectors(level), strong=strong)


def choose(planner: Planner, method: str, ranks: int, log: bool = False) -> str:
    """The method itself, or for `auto` the quickest Riccati method that fits. Refuses one that does not fit."""
    if planner.slabs > 1 and method not in ("auto", *ON_SLABS):
        raise InputError(f"the {method} prefactor holds whole matrices: with split fields use {' or '.join(ON_SLABS)}")
    method = ON_SLABS[0] if planner.slabs > 1 and method == "auto" else method
    if method == "auto":
        # Radon's step error differs a little from that of the other two. So that the number of ranks does not
        # change small results, it competes only where a step is expensive.
        candidates = {name: METHODS[name].cost for name in ("riccati", "low-rank")}
        large = min(cost(planner, 1).time for cost in candidates.values()) > 5000
        method = planner.quickest(candidates | ({"radon": radon.cost} if large else {}), ranks, ranks if large else 1)
        if log:
            _log.info("prefactor: auto chose %s for %d unknowns, %d of them forced", method, planner.size, planner.rank)
    remedy = "use more ranks, or force fewer modes (k_max)" if method == "low-rank" else "use the low-rank method"
    planner.require(METHODS[method].cost(planner, ranks).memory, f"the {method} prefactor", remedy)
    return method


def compute(
    instanton: Instanton,
    discrete: Discretisation,
    options: PrefactorOptions,
    team: Team,
    nodes: list[int],
    monitor: Monitor = UNWATCHED,
    name: str = "prefactor",
) -> Prefactor:
    """The prefactor by a method that is already chosen. All ranks of `team` hold the same instanton."""
    require_ok(instanton)
    expansion = expansion_of(instanton, discrete)
    gauges = np.zeros((0, discrete.size))
    log_volume = 0.0
    if instanton.zero_modes:
        orbit = Orbit(expansion.path)
        gauges = orbit.gauges
        log_volume = orbit.log_volume
    tolerance = truncation(discrete.level, options)
    with numerical_failures("prefactor-failed"):
        result = METHODS[options.method].compute(
            Task(expansion, gauges, tolerance, nodes, options.seed, team, monitor, name)
        )
    # The Hessian of Heun's steps is Stratonovich's.
    result.log_prefactor += calculus_correction(expansion, from_ito=options.method != "fredholm")
    result.log_prefactor = float(result.log_prefactor + log_volume + math.log(instanton.copies))
    if not math.isfinite(result.log_prefactor):
        raise not_finite()
    result.method = options.method
    result.zero_modes = len(gauges)
    return result
