"""A branch on any level: its instanton, and its prefactor. Each is a stage that a checkpoint keeps."""

import dataclasses
import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.codec import cached, shared
from .._core.controller import Reading
from .._core.errors import ComputationError, InputError, numerical_failures
from .._core.monitor import UNWATCHED
from .._core.parallel import Team
from .._dynamics.level import Level
from .._dynamics.path import Path
from .._dynamics.planner import SEARCH_STAGES
from .._instanton.adaptation import adapted
from .._instanton.instanton import Instanton, as_waypoint, states_at
from .._instanton.kinks import Passage, passages
from .._instanton.optimisers import settle
from .._instanton.resolution import LocalErrors, action_scale, local_errors
from .._instanton.search import Iterate, Search
from .._instanton.share import share_instanton
from .._instanton.transfer import moved
from .._prefactor.common import Prefactor, require_plain
from .._prefactor.methods import METHODS, PrefactorOptions, choose, compute, expected_sizes

# The optimiser leaves about this part of the action in doubt.
_ACTION_SCATTER = 1e-12


class Weighed(NamedTuple):
    """A branch on one level, with the Gaussian weight of its fluctuations if that was wanted."""

    instanton: Instanton
    prefactor: Prefactor | None = None


def _stage(level: Level, index: int) -> str:
    widths = [width for width in level.model.widths if width]
    mesh = hashlib.sha256(np.append(level.mesh.lengths, widths).tobytes()).hexdigest()[:8]
    return f"{index}, {level.equation.size} unknowns, {level.steps} steps ({mesh})"


class Reader:
    """The leader of `team` finds instantons, and all share the prefactors. `monitor` is that of the present target."""

    def __init__(self, search: Search, options: PrefactorOptions | None, team: Team) -> None:
        self.search = search
        self.options = options
        self.team = team
        self.monitor = UNWATCHED
        self._methods: dict[int, str] = {}
        if options is not None:
            if options.method == "bvp":
                require_plain(search.level, "the bvp method")
            self._method(search.level)

    def _method(self, level: Level) -> str:
        """The same for all meshes of a grid, since methods differ in their step error."""
        assert self.options is not None
        wanted = self.options.method
        sizes = expected_sizes(level, self.options)
        if level.points not in self._methods:
            is_first = not self._methods
            self._methods[level.points] = self.team.leader(lambda: choose(sizes, wanted, self.team.size, log=is_first))
        return choose(sizes, self._methods[level.points], self.team.size)

    def cost(self, level: Level) -> float:
        """Estimated microseconds for a prefactor, or else for an instanton."""
        if self.options is None:
            return level.steps * SEARCH_STAGES * level.planner.stage_time / 4
        method = self._methods.get(level.points) or next(iter(self._methods.values()))
        return level.steps * METHODS[method].cost(level.planner, 1).time

    def prefactor(self, branch: Instanton, index: int, times: Sequence[float]) -> Prefactor:
        """On the instanton's own level. `index` tells the branch from the others of its target."""
        assert self.options is not None
        level = branch.level
        nodes = sorted(set(level.mesh.nearest(times))) if times else []

        def work() -> Prefactor:
            result = compute(branch, self.search.discrete(level), options, self.team, nodes, self.monitor, stage)
            # Ranks must take the same decisions from these, whatever their round-off.
            log_prefactor, error = self.team.broadcast((result.log_prefactor, result.error))
            return dataclasses.replace(result, log_prefactor=log_prefactor, error=error)

        try:
            options = dataclasses.replace(self.options, method=self._method(level))
            stage = f"{options.method}-{index if level is self.search.level else _stage(level, index)}"
            return work() if nodes else cached(self.monitor, stage, work)
        except InputError as error:
            raise ComputationError(str(error), "out-of-memory") from None

    def moved(self, branch: Instanton, level: Level, index: int, tolerance: float | None = None) -> Instanton:
        """The same branch on another level, or to another tolerance, on every rank."""
        stage = f"instanton-{_stage(level, index)}" + (", polished" if tolerance else "")

        def find() -> Instanton | None:
            if not self.team.leads:
                return None
            self.search.monitor = self.monitor
            return cached(self.monitor, stage, lambda: moved(branch, level, self.search, tolerance), level)

        return share_instanton(level, self.team.each(find), self.team)

    def fitted(self, level: Level, near: Weighed) -> Level:
        """The level with steps that suit the branch on it."""

        def fit() -> Level | None:
            if not self.team.leads:
                return None
            with numerical_failures("not-converged"):
                found = settle(self.search, as_waypoint(near.instanton), level)
                return adapted(self.search, found, refining=True).level

        return shared(self.team, self.team.each(fit), level)

    def passages(self, branch: Instanton) -> list[Passage]:
        states = None if branch.track is None else branch.track[0]
        return passages(self.search.discrete(branch.level), branch.noise, states)

    def read(self, level: Level, near: Instanton, index: int, with_prefactor: bool, times: Sequence[float]) -> Reading:
        """The action, log_prefactor and the slope."""
        branch = near if level is near.level else self.moved(near, level, index)
        prefactor = self.prefactor(branch, index, times) if with_prefactor else None
        log_prefactor = prefactor.log_prefactor if prefactor else math.nan
        return Reading(
            branch.level,
            values=np.array([branch.action, log_prefactor, *np.atleast_1d(branch.slope)]),
            scales=np.array([action_scale(level, branch.action, branch.drift_action), 1.0]),
            scatter=np.array([_ACTION_SCATTER * branch.action, prefactor.error if prefactor else 0.0]),
            result=Weighed(branch, prefactor),
        )

    def final_state(self, weighed: Weighed) -> Array:
        branch = weighed.instanton
        return states_at(branch, self.search.discrete(branch.level), [-1])[0]

    def local_errors(self, weighed: Weighed) -> LocalErrors | None:
        branch = weighed.instanton
        if branch.local_errors is not None:
            return branch.local_errors
        path = Path(self.search.discrete(branch.level), branch.noise)
        return self.team.broadcast(local_errors(Iterate(path, np.atleast_1d(branch.target))))
