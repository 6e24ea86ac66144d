"""A transition from its description to its result."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import padded
from .._core.errors import ComputationError, InputError, numerical_failures
from .._core.findings import failure_from
from .._core.monitor import UNWATCHED, Monitor, Scoped
from .._core.parallel import ALONE, Team, team_for
from .._core.threads import limited_to
from .._dynamics.level import Level
from .._dynamics.problem import DEFAULT_TOLERANCE, Problem
from .._instanton.adaptation import GRID_GROWTH, finer_grid
from .._instanton.search import Search, SearchOptions
from .._physics.equation import Equation
from .._physics.forcing import Forcing
from .._physics.measurement import Measurement
from .._physics.observables import Observable
from .._physics.space import Space
from .._prefactor.methods import PrefactorOptions
from .._text.expressions import as_initial
from .exits import TOO_COARSE
from .motion import Motion
from .network import Network
from .result import Transition
from .sharing import Sharing
from .summary import result_of

DEFAULT_STARTS = 6
METHODS = ("auto", "riccati", "low-rank")
# The equation is compared at so many times with itself a period later, and may differ by this share of its variation.
_TESTED_TIMES = 64
_PERIODIC = 1e-4
_log = logging.getLogger("spectral_instanton")


class _Unaimed(Observable):
    """Stands in until a saddle gives the direction that is observed."""

    def bind(self, space: Space) -> Measurement:
        return Measurement(space.size, np.eye(1, space.size))


def _require_period(level: Level, period: float | None) -> None:
    """The equation must repeat after the period, and with none it must not depend on the time."""
    model = level.model
    if period is None:
        if model.pointwise.uses_time:
            raise InputError(
                "a transition needs an equation that does not depend on the time, or one that is periodic in it: "
                "give its `period`"
            )
        return
    if not model.pointwise.uses_time:
        raise InputError("`period` is given, but the equation does not depend on the time: leave it out")
    motion = Motion(level, period, period)
    # A ripple in every coordinate shows all terms, also those with a noise as a factor.
    sizes = motion.sizes(model.initial)
    ripple = np.cos(np.arange(model.space.size) ** 1.5) * model.space.by_coordinate(np.where(sizes > 0, sizes, 1.0))
    state = model.initial + ripple / (100 * math.sqrt(model.space.size))
    times = period * np.arange(1, _TESTED_TIMES + 1) / (_TESTED_TIMES + 0.618)
    with np.errstate(all="ignore"):
        now, earlier, later = (np.array([motion.velocity(state, t + n * period) for t in times]) for n in (0, -1, 1))
    change = motion.sizes(now - now.mean(axis=0)).max(axis=0)
    mismatch = np.maximum(motion.sizes(later - now), motion.sizes(earlier - now)).max(axis=0)
    if (mismatch > _PERIODIC * change + 1e-12 * motion.sizes(now).max(axis=0)).any():
        share = (mismatch / np.maximum(change, 1e-300))[change > 0].max(initial=0.0)
        raise InputError(
            f"the equation does not have the period {period:.10g}: after that time it differs by {share:.1e} of what "
            "it varies by. Give the period to all its digits"
        )


class Passage:
    """A checked description of a transition. `level` starts at the given start."""

    def __init__(
        self,
        equation: Equation,
        forcing: Any,
        start: Any,
        end: Any,
        search: SearchOptions,
        prefactor: PrefactorOptions | None,
        period: float | None = None,
        **options: Any,
    ) -> None:
        self.search = search
        self.prefactor = prefactor
        self.period = None if period is None else checks.positive("period", period)
        if prefactor and prefactor.method not in METHODS:
            raise InputError(
                f"the rate needs a pin halfway along the path, which only {' and '.join(METHODS[1:])} take"
            )
        checks.count("starts", search.starts, 1)
        # A state is given at t = 0, which is a whole period after the start of such a problem.
        options["duration"] = self.period or 1.0
        levels = []
        for name, state in ({"start": start} if end is None else {"start": start, "end": end}).items():
            if isinstance(equation, Equation):
                try:
                    equation.to_state(as_initial(equation, state, 0.0))
                except InputError as error:
                    raise InputError(f"`{name}`: {error}") from None
            levels.append(Problem(equation, forcing, _Unaimed(), steps="auto", initial=state, **options).level)
        self.level = levels[0].with_points(max(level.points for level in levels))
        model = self.level.model
        self._end = None if end is None else padded(model.shown.to_state(levels[1].models.initial), model.space.size)
        _require_period(self.level, self.period)

    def _network(self, level: Level, monitor: Monitor, team: Team, shown: bool) -> Network:
        monitor = Scoped(monitor, f"{level.equation.size} unknowns: ")
        end = None if self._end is None else level.model.space.adopted(self._end[None], self.level.model.space)[0]
        search = Search(level, self.search, monitor)
        motion = Motion(level, self.period or 1.0, self.period, monitor)
        network = Network(search, motion, end, Sharing(team, monitor, level, shown))
        network.explore()
        return network

    def _solve(self, monitor: Monitor, team: Team, shown: bool) -> Transition:
        level = self.level
        while True:
            try:
                network = self._network(level, monitor, team, shown)
                break
            except ComputationError as error:
                if error.status != TOO_COARSE:
                    raise
            level = finer_grid(level, level.model.probe, GRID_GROWTH)
        network.refine(self.prefactor)
        return result_of(network, self.prefactor is not None)

    def solve(self, monitor: Monitor = UNWATCHED, team: Team = ALONE, shown: bool = True) -> Transition:
        """All of the team call this together. Progress is logged if it is `shown`."""
        try:
            with limited_to(self.level.resources.threads), numerical_failures("not-converged"):
                return self._solve(monitor, team, shown)
        except ComputationError as error:
            period = self.period or math.nan
            return Transition(findings=(failure_from("search", error),), has_end=self._end is not None, period=period)


def transition(
    equation: Equation,
    forcing: Forcing | Mapping[str, Forcing] | None,
    start: Any,
    end: Any = None,
    *,
    period: float | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    prefactor: str | None = "auto",
    starts: int = DEFAULT_STARTS,
    seed: int = 0,
    correlation_time: float | None = None,
    memory: float | None = None,
    threads: int = 1,
    strict: bool = False,
    comm: Any = None,
) -> Transition:
    """The rate at which weak noise takes a system from one stable state to another, or out of a basin.

    A stable state may be a fixed point, a cycle or a travelling wave.

    Args:
        start: A state near the stable one that is left, given as an initial state is.
        end: A state near the stable one that is reached. Without it, the rate is that of leaving the basin of `start`,
            to wherever.
        period: That of an equation which is periodic in t. The states are then those at t = 0, and the rate is the mean
            over a period.
        tolerance: The error to reach: relative for the action, and absolute for log_prefactor.
        prefactor: "auto", "riccati" or "low-rank", or None for the action alone.
        starts: The number of pulses of forcing from which the paths out of each stable state are searched.
        seed: The seed of those pulses.
        strict: Whether a failure raises ComputationError. Otherwise it is marked and logged.
        comm: The MPI communicator, by default all ranks that the launcher started. They share the pulses and the
            channels, and all get the result.

    The other arguments are those of `Problem`.
    """
    passage = Passage(
        equation,
        forcing,
        start,
        end,
        SearchOptions(starts=starts, seed=seed),
        None if prefactor is None else PrefactorOptions(prefactor),
        period,
        tolerance=tolerance,
        correlation_time=correlation_time,
        memory=memory,
        threads=threads,
    )
    team = team_for(comm)
    result = passage.solve(team=team)
    result.level = passage.level
    if result.status != "ok":
        if strict:
            raise ComputationError(f"{result.status}: {result.advice}", result.status)
        if team.leads:
            _log.warning("transition: %s: %s", result.status, result.advice)
    return result
