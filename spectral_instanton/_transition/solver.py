"""A transition from its description to its result."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import padded
from .._core.errors import ComputationError, InputError, numerical_failures
from .._core.monitor import UNWATCHED, Monitor, Scoped
from .._core.parallel import team_for
from .._core.threads import limited_to
from .._dynamics.problem import DEFAULT_TOLERANCE, Problem
from .._instanton.adaptation import finer_grid
from .._instanton.search import SearchOptions
from .._physics.equation import Equation
from .._physics.forcing import Forcing
from .._physics.measurement import Measurement
from .._physics.observables import Observable
from .._physics.space import Space
from .._prefactor.methods import PrefactorOptions
from .._text.expressions import as_initial
from .flow import TooCoarse
from .network import Network
from .result import Transition

DEFAULT_STARTS = 6
METHODS = ("auto", "riccati", "low-rank")
_log = logging.getLogger("spectral_instanton")


class _Unaimed(Observable):
    """Stands in until a saddle gives the direction that is observed."""

    def bind(self, space: Space) -> Measurement:
        return Measurement(space.size, np.eye(1, space.size))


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
        **options: Any,
    ) -> None:
        self.search, self.prefactor, ends = search, prefactor, []
        if prefactor and prefactor.method not in METHODS:
            raise InputError(
                f"the rate needs a pin halfway along the path, which only {' and '.join(METHODS[1:])} take"
            )
        checks.count("starts", search.starts, 1)
        for name, state in (("start", start), ("end", end)):
            if isinstance(equation, Equation):
                try:
                    equation.to_state(as_initial(equation, state, 0.0))
                except InputError as error:
                    raise InputError(f"`{name}`: {error}") from None
            ends.append(Problem(equation, forcing, _Unaimed(), steps="auto", initial=state, **options).level)
        points = max(level.points for level in ends)
        self.level = ends[0].with_points(points)
        self.end = padded(self.level.model.shown.to_state(ends[1].models.initial), self.level.model.space.size)
        if self.level.model.pointwise.uses_time:
            raise InputError("a transition needs an equation that does not depend on the time")

    def _explored(self, monitor: Monitor) -> Network:
        level, first = self.level, self.level.model.space
        while True:
            end, scope = level.model.space.adopted(self.end[None], first)[0], f"{level.equation.size} unknowns: "
            try:
                network = Network(level, level.model.initial, end, self.search, Scoped(monitor, scope))
                network.explore()
                return network
            except TooCoarse:
                level = finer_grid(level, level.model.probe, 1.3)

    def solve(self, monitor: Monitor = UNWATCHED) -> Transition:
        try:
            with limited_to(self.level.resources.threads), numerical_failures("not-converged"):
                return self._explored(monitor).result(self.prefactor)
        except ComputationError as error:
            return Transition(error.status, advice=str(error))


def transition(
    equation: Equation,
    forcing: Forcing | Mapping[str, Forcing] | None,
    start: Any,
    end: Any,
    *,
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
    """The rate from the stable state near `start` to that near `end`, which are given as initial states are.

    Paths out of each stable state on the way are searched from `starts` pulses of forcing, with this `seed`. The
    `tolerance` is relative for the action and absolute for log_prefactor. `prefactor` is "auto", "riccati", "low-rank"
    or None. The other arguments are those of `Problem`. A failure is marked and logged, or raises if `strict`. Under
    MPI the first rank does the work, and all get the result.
    """
    passage = Passage(
        equation,
        forcing,
        start,
        end,
        SearchOptions(starts=starts, seed=seed),
        None if prefactor is None else PrefactorOptions(prefactor),
        tolerance=tolerance,
        correlation_time=correlation_time,
        memory=memory,
        threads=threads,
    )
    team = team_for(comm)
    result = team.leader(passage.solve)
    result.level = passage.level
    if result.status != "ok":
        if strict:
            raise ComputationError(f"{result.status}: {result.advice}", result.status)
        if team.leads:
            _log.warning("transition: %s: %s", result.status, result.advice)
    return result
