"""Looking for competing minima, once a sweep and on a rough level, and following those that are found.

A `Scout` searches at a few of the targets. Each minimum that it finds becomes a branch, which is continued to every
other target and offered there as a guess. All work is counted against a limit in estimated seconds; see `meter.py`.
"""

import dataclasses
import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.codec import decode, encode
from .._core.errors import ComputationError, InputError, numerical_failures
from .._core.findings import Finding, not_checked, passed, warning
from .._core.monitor import State
from .._dynamics.level import FIRST_STEPS, Level
from .._dynamics.mesh import Mesh
from .._dynamics.path import Path
from .._dynamics.whole import unsplit
from .adaptation import adapted
from .continuation import Continuation
from .distance import NEAR
from .known import Known
from .meter import MeteredSearch, OutOfTime, seconds_for
from .optimisers import settle
from .orbit import Orbit
from .scout import GUESSES, PATIENCE_AMONG_RIVALS, RELEVANT, SAMPLES, Scout
from .search import Search, SearchOptions, Waypoint, waypoint_of

UNSEARCHED = not_checked("competitors", "no survey")

# The targets at which minima are sought.
_PROBES = 8
# Every branch is solved at every target. Beyond the smaller number, only those are added that matter where they are.
_MOST_SPARE_BRANCHES = 24
_MOST_BRANCHES = 128
# A survey aims at this share of the estimated time of its sweep, but may always take the least budget, in seconds.
_SHARE_OF_THE_SWEEP = 1 / 3
_LEAST_BUDGET = 4.0
# While it finds new minima it may take this multiple of its budget, and in no case more than the most.
_OVERTIME = 2.0
_MOST_BUDGET = 30.0
# Descents in a row that may find nothing while no rival is known: at the first few targets, and at the others.
_FIRST_PATIENCE = 3
_LATER_PATIENCE = 1
_FIRST_PROBES = 3
# Gradients in a probe that finds nothing: on the way out, and in its descents.
_GRADIENTS_IN_A_PROBE = 100

# The rough level has the steps for this relative error of the action. Its grid holds the forcing but for this share
# of the power, and beyond that has no more than so many points along an axis, by the dimension.
_ROUGH_TOLERANCE = 2e-3
_LOST_FORCING = 1e-3
_MOST_POINTS = (0, 2**20, 48, 16)
# A given mesh is coarsened to about so many steps before it is fitted to a minimum.
_ADOPTED_STEPS = 64
# The rough search stops at this residual or after so many iterations. It leaves a minimum with the eigenvalue 0.97
# uncertain by the distance within which two count as one.
_RESIDUAL = 1e-3
_MOST_ITERATIONS = 150
_ROUGHLY_SAME = 0.03


def _rough(level: Level) -> Level:
    """With few automatic steps, and on a small grid if the forcing allows."""
    if level.planner.slabs > 1:
        level = unsplit(level)
    first = level.models.first
    space = first.space
    points = space.resolution
    if points > _MOST_POINTS[space.dimension] and not first.setting.tied_to_grid:
        for_the_forcing = [space.resolution_for(power, _LOST_FORCING) for power in first.powers()]
        points = min(points, max(_MOST_POINTS[space.dimension], *for_the_forcing))
    accuracy = dataclasses.replace(
        level.accuracy,
        auto_steps=True,
        auto_points=level.accuracy.auto_points and space.dimension == 1,
        tolerance=_ROUGH_TOLERANCE,
    )
    mesh = Mesh.even(level.duration, FIRST_STEPS, exponential=True)
    return dataclasses.replace(level, accuracy=accuracy, mesh=mesh).with_points(points)


def _lies_between(point: Array, start: Array, end: Array) -> bool:
    return norm(point - start) + norm(end - point) < 1.001 * norm(end - start)


class _Branch:
    """Points of one branch, and targets before which it ends."""

    def __init__(self, *points: Waypoint) -> None:
        self.points = list(points)
        self._ends: list[Array] = []

    def follow(self, search: Search, target: Array) -> Waypoint | None:
        """None if the branch ends on the way, as it does where its minimum meets a saddle."""
        near = min(self.points, key=lambda point: norm(point.target - target))
        if np.array_equal(near.target, target):
            return near
        if any(_lies_between(end, near.target, target) for end in self._ends):
            return None
        try:
            found = waypoint_of(Continuation(search, near).reach(target, may_jump=False))
        except ComputationError:
            self._ends.append(target)
            return None
        # Those at the probed targets, and the last two.
        self.points = [*self.points[:_PROBES], *self.points[_PROBES:][-1:], found]
        return found


class Survey:
    """`finding` says what was searched."""

    def __init__(self, level: Level, options: SearchOptions) -> None:
        self.level = _rough(level)
        rough = dataclasses.replace(
            options, tolerance=_RESIDUAL, max_iterations=_MOST_ITERATIONS, method="chernykh-stepanov"
        )
        self._search = MeteredSearch(self.level, rough)
        self._branches: list[_Branch] = []
        # The minima at the present target.
        self._known = Known(self._search, _ROUGHLY_SAME)
        # The branch from the typical value, at the probed targets.
        self._mains: list[Waypoint] = []
        self._scouts: list[Scout] = []
        self._probed = 0
        # Minima that matter, but found no place among the branches.
        self._left_out = 0
        self.finding = UNSEARCHED

    @property
    def seconds(self) -> float:
        """The estimate of its work so far."""
        return self._search.spent

    def state(self) -> State:
        return encode(([branch.points for branch in self._branches], self.finding))

    def restore(self, state: State) -> None:
        branches, self.finding = decode(state, self.level)
        self._branches = [_Branch(*points) for points in branches]

    def _is_new(self, point: Waypoint) -> bool:
        """At the present target. If so, it is known from now on."""
        if self._known.includes(point):
            return False
        orbit = Orbit(Path(self._search.discrete(point.level), point.noise))
        self._known.add(orbit)
        self._search.spend_on_images(orbit)
        return True

    def _follow(self, target: Array) -> list[Waypoint]:
        points = (branch.follow(self._search, target) for branch in self._branches)
        return [point for point in points if point is not None and self._is_new(point)]

    def at(self, target: Array) -> list[Waypoint]:
        """Every branch that reaches this target with an action that matters, the lowest first."""
        self._known = Known(self._search, _ROUGHLY_SAME)
        found = sorted(self._follow(target), key=lambda point: norm(point.noise))
        return [point for point in found if norm(point.noise) ** 2 <= RELEVANT * norm(found[0].noise) ** 2]

    def adopt(self, minima: list[Waypoint]) -> None:
        """Follow these minima of the present target from now on, too."""
        for point in minima:
            if len(self._branches) >= _MOST_BRANCHES or self._known.has_near(point, NEAR / 3):
                continue
            mesh = point.level.mesh
            mesh = dataclasses.replace(mesh.coarsened(max(1, mesh.steps // _ADOPTED_STEPS)), exponential=True)
            try:
                rough = waypoint_of(adapted(self._search, settle(self._search, point, self.level.with_mesh(mesh))))
            except ComputationError:
                message = (
                    "a competing minimum does not exist on the survey's rough level, and is not followed from there"
                )
                if self.finding.severity != "warning":
                    self.finding = not_checked("competitors", message, "set instanton.starts", "note")
                continue
            if self._is_new(rough):
                self._branches.append(_Branch(rough))

    def _keep_the_finds(self, scout: Scout) -> None:
        for point in sorted(scout.finds, key=lambda point: norm(point.noise)):
            matters = scout.matters(point.noise)
            if len(self._branches) < (_MOST_BRANCHES if matters else _MOST_SPARE_BRANCHES):
                self._branches.append(_Branch(point))
            elif matters:
                self._left_out += 1

    def _probe(self, outward: Continuation, target: Array, random: np.random.Generator, deadline: float) -> None:
        self._known = Known(self._search, _ROUGHLY_SAME)
        try:
            main = waypoint_of(outward.reach(target))
        except ComputationError:
            pass  # the scout can do without a known minimum
        else:
            self._mains.append(main)
            self._is_new(main)
        self._follow(target)
        patience = _FIRST_PATIENCE if len(self._scouts) < _FIRST_PROBES else _LATER_PATIENCE
        scout = Scout(self._search, self._known, outward.anchor, target, random)
        self._scouts.append(scout)
        try:
            scout.run(PATIENCE_AMONG_RIVALS if self._branches else patience, deadline)
        finally:
            self._keep_the_finds(scout)

    def _probe_all(self, targets: Array, budget: float) -> None:
        """The outermost first, for as long as the budget lasts."""
        search = self._search
        least_cost = seconds_for(self.level.with_half_steps(), SAMPLES, GUESSES + _GRADIENTS_IN_A_PROBE)
        if least_cost > search.limit:
            return
        random = np.random.default_rng((search.options.seed, 2**29))
        outward = Continuation(search)
        for target in sorted(targets, key=lambda target: -norm(target - outward.anchor.target)):
            if self._probed and search.spent + least_cost > budget:
                return
            if (target != outward.anchor.target).any():
                share = (budget - search.spent) / min(_FIRST_PROBES, len(targets) - self._probed)
                self._probe(outward, target, random, search.spent + max(share, least_cost))
            self._probed += 1

    def _verdict(self, wanted: int, obstacle: str) -> Finding:
        samples = sum(scout.samples for scout in self._scouts)
        descents = sum(scout.descents for scout in self._scouts)
        work = f"{samples} samples and {descents} descents at {max(self._probed, len(self._scouts))} targets"
        message = f"the search for competing minima was cut short after {work}{obstacle}"
        if self._left_out or any(scout.is_finding for scout in self._scouts):
            remedy = "the density may lack some, or the lowest. Set instanton.starts, or check it by sampling"
            return warning("competitors", f"{message}, while it still found new ones", remedy, len(self._branches))
        if self._probed < wanted:
            remedy = "set instanton.starts, or survey a coarser grid and start from that"
            return not_checked("competitors", message, remedy, "note")
        return passed("competitors", message=work)

    def look(self, targets: Array, sweep_seconds: float, keep_main: bool) -> None:
        """Probe some of these sorted rows of targets, evenly spread."""
        budget = min(max(_LEAST_BUDGET, _SHARE_OF_THE_SWEEP * sweep_seconds), _MOST_BUDGET)
        self._search.spent = 0.0
        self._search.limit = min(_OVERTIME * budget, _MOST_BUDGET)
        chosen = targets[np.linspace(0, len(targets) - 1, min(len(targets), _PROBES)).round().astype(int)]
        self._probed = 0
        obstacle = ""
        try:
            with numerical_failures("not-converged"):
                self._probe_all(chosen, budget)
        except OutOfTime:
            pass
        except (ComputationError, InputError) as error:
            obstacle = f" ({str(error).partition(':')[0]})"
        finally:
            self._search.limit = math.inf  # following the branches is part of the sweep
        if self._mains and (self._branches or keep_main):
            # The sweep follows whichever is lowest, so it may leave this one, and need it again later.
            self._branches.append(_Branch(*self._mains))
        self.finding = self._verdict(len(chosen), obstacle)
        self._scouts = []  # they hold paths
