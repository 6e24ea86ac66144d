"""A ladder of instantons from the typical value out into both tails, with evenly spaced rungs.

The place of an instanton is its radius r = √(2·action/ε), the length of its noise in standard deviations. The paths
drawn about one spread over about ±1 in r, so rungs about that far apart leave no gaps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._core.findings import Finding
from .._core.monitor import UNWATCHED, Monitor, State
from .._core.parallel import ALONE, Team
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.path import Path
from .._dynamics.problem import Problem
from .._instanton.continuation import random_start
from .._instanton.finder import Finder
from .._instanton.instanton import Instanton
from .._instanton.search import SearchOptions
from .components import Seed, seed_of

_SPACING = 1.2
# The instantons only steer the paths, so they may be rough.
_ROUGH_TOLERANCE = 2e-3
_SEARCH_TOLERANCE = 1e-4
# A rival whose action exceeds the lowest by this many ε adds nothing, whatever its prefactor.
_NEGLIGIBLE_ACTION = 12.0
_MOST_RUNGS = 40
_MOST_SURVEYS = 3
# A side ends after so many rungs in a row that add less than this to the radius.
_MOST_STALLS = 2
_STALLED = _SPACING / 12
# By dimension: given grids are replaced by one of at most so many points, if the forcing allows.
_MOST_POINTS = (0, 1024, 48, 16)
# An ordinary rung takes a tenth of this, and one that breaks a symmetry half.
_GRADIENTS_A_BRANCH = 1000
# A ladder that has grown by this factor since the last survey is surveyed again.
_NEW_GROUND = 1.5
# Where the next rung cannot be had, it is tried nearer, by these factors.
_RETREATS = (1, 1 / 2, 1 / 4)
SIDES = (-1, 1)


class _OverBudget(Exception):
    """No ComputationError, which the search would answer by trying another way."""


class _Budget(Monitor):
    """Ends a search after so many gradients. One for a target beyond a bound of the observable can take very long."""

    def __init__(self, monitor: Monitor, gradients: int) -> None:
        self._monitor = monitor
        self._left = gradients

    def checkpoint(self, name: str, snapshot: Callable[[], State], team: Team = ALONE) -> None:
        self._left -= 1
        if self._left < 0:
            raise _OverBudget
        self._monitor.checkpoint(name, snapshot, team)


class Rung(NamedTuple):
    """The `radius` is that of the lowest branch, which comes first."""

    target: float
    radius: float
    branches: list[Seed]


def _rough_points(level: Level) -> int | None:
    """None keeps the grid as it is."""
    model = level.model
    most = _MOST_POINTS[level.model.space.dimension]
    if level.accuracy.auto_points or level.points <= most or model.setting.tied_to_grid or len(model.given):
        return None
    powers = [*model.powers(), model.initial**2]
    needed = max(most, *(model.space.resolution_for(power, _ROUGH_TOLERANCE) for power in powers))
    return needed if needed < level.points else None


class Ladder:
    """`rungs` lead outwards on each side. Where a side ends before its radius, `ends` says why."""

    def __init__(self, problem: Problem, noise: float, monitor: Monitor = UNWATCHED, starts: int = 0) -> None:
        tolerance = max(problem.tolerance, _ROUGH_TOLERANCE)
        rough = problem.replace(points=_rough_points(problem.level), steps="auto", tolerance=tolerance)
        self._finder = Finder(rough.level, SearchOptions(tolerance=_SEARCH_TOLERANCE, starts=starts))
        self._noise = noise
        self._monitor = monitor
        self.typical = float(self._finder.outward.anchor.target[0])
        self.rungs: dict[int, list[Rung]] = {side: [] for side in SIDES}
        # The most rivals that the survey has at any target.
        self._rivals = 0
        self.ends: dict[int, str] = {}

    def all_rungs(self) -> list[Rung]:
        """By ascending target."""
        return [*reversed(self.rungs[-1]), *self.rungs[1]]

    @property
    def survey_finding(self) -> Finding:
        """What was done to find rival minima."""
        return self._finder.survey.finding

    def length_of_a_radius(self, rung: Rung) -> float:
        """How far the target moves for one unit of the radius, just inside a rung."""
        rungs = self.rungs[1 if rung.target > self.typical else -1]
        inner = [(self.typical, 0.0), *((one.target, one.radius) for one in rungs)]
        target, radius = inner[[one.target for one in rungs].index(rung.target)]
        return abs(rung.target - target) / max(rung.radius - radius, _SPACING / 2)

    def _first_directions(self, discrete: Discretisation) -> list[Array]:
        """Unit noises that move the observable from its typical value."""
        if self._finder.outward.degenerate:
            starts = [random_start(discrete, (seed,)) for seed in range(4)]
        else:
            starts = [Path(discrete, np.zeros(discrete.noise_size)).gradient[0]]
        return [sign * start / norm(start) for start in starts for sign in SIDES]

    def _next_target(self, side: int, step: float) -> float | None:
        """Where the last instanton's forcing leads if it is made stronger. Unlike a guess, that can be reached."""
        if self.rungs[side]:
            last = self.rungs[side][-1]
            instanton = last.branches[0].instanton
            discrete = self._finder.search.discrete(instanton.level)
            here = last.target
            radius = last.radius
            directions = [instanton.noise.ravel() / norm(instanton.noise)]
        else:
            discrete = self._finder.search.discrete(self._finder.outward.anchor.level)
            here = self.typical
            radius = 0.0
            directions = self._first_directions(discrete)
        with np.errstate(all="ignore"):
            values = discrete.values(np.array(directions) * math.sqrt(self._noise) * (radius + step))[:, 0]
        gain = np.nan_to_num(side * (values - here), nan=0, posinf=0, neginf=0).max()
        if self.rungs[side]:
            # The stronger forcing may overshoot, or blow up on the mesh of the weaker one.
            linear = step * self._noise * radius / max(abs(instanton.slope), 1e-300)
            gain = min(gain, 4 * linear) if gain > linear / 4 else linear / 2
        return here + side * gain if here + side * gain != here and gain > 0 else None

    def _radius(self, instanton: Instanton) -> float:
        return math.sqrt(2 * max(instanton.action, 0) / self._noise)

    def _allowed_gradients(self) -> int:
        branches = max((len(rung.branches) for rung in self.all_rungs()), default=1)
        return _GRADIENTS_A_BRANCH * (branches + self._rivals + self._finder.search.options.starts)

    def _next_rung(self, side: int) -> Rung | None:
        reached = self.rungs[side][-1].radius if self.rungs[side] else 0.0
        found = None
        self.ends[side] = "no forcing moves the observable further that way"
        for retreat in _RETREATS:
            if (target := self._next_target(side, retreat * _SPACING)) is None:
                continue
            try:
                found = self._finder.find(np.array([target]), _Budget(self._monitor, self._allowed_gradients()))
            except _OverBudget:
                self.ends[side] = f"the search for {target:.4g}, which may be out of reach, was given up"
                break
            except ComputationError as error:
                self.ends[side] = f"at {target:.4g} {error}"
                continue
            if self._radius(found) < reached + 1.5 * _SPACING:
                break
        if found is None or not found.noise.any():
            return None
        del self.ends[side]
        rivals = [one for one in found.alternatives if one.action - found.action < _NEGLIGIBLE_ACTION * self._noise]
        return Rung(found.target, self._radius(found), [seed_of(branch) for branch in (found, *rivals)])

    def climb(self, side: int, radius: float) -> None:
        """Add rungs until one is about this far out."""
        rungs = self.rungs[side]
        stalls = 0
        while side not in self.ends and (not rungs or rungs[-1].radius < radius - _SPACING / 3):
            if len(rungs) >= _MOST_RUNGS or stalls == _MOST_STALLS:
                self.ends[side] = f"the action hardly grows beyond {rungs[-1].target:.4g}, as behind a barrier"
                return
            if (rung := self._next_rung(side)) is None:
                return
            last, before = (rungs[index].radius if len(rungs) >= -index else 0.0 for index in (-1, -2))
            stalls = stalls + 1 if rung.radius < last + _STALLED else 0
            # A rung that lies between two near ones has only served to find the next.
            if rungs and not stalls and rung.radius < before + 1.2 * _SPACING:
                rungs.pop()
            rungs.append(rung)
            if stalls and rung.branches[0].instanton.status != "ok":
                stalls = _MOST_STALLS

    def build(self, radius: float) -> None:
        """Both sides. Rival minima can make the tail longer, so the ladder is built anew when the survey finds any."""
        for side in SIDES:
            self.climb(side, radius)
        for _ in range(_MOST_SURVEYS if self.all_rungs() else 0):
            targets = np.array([[rung.target] for rung in self.all_rungs()])
            self._finder.look_around(targets)
            self._rivals = max(len(self._finder.survey.at(target)) for target in targets)
            if not self._rivals:
                return
            self.ends = {}
            for side in SIDES:
                self.rungs[side] = []
                self.climb(side, radius)
            reaches = (
                np.abs([rung.target - self.typical for rung in self.all_rungs()]),
                np.abs(targets - self.typical),
            )
            if reaches[0].max(initial=0) < _NEW_GROUND * reaches[1].max():
                return
