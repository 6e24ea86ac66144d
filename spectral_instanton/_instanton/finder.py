"""Instantons for a sequence of targets."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from .._core.arrays import Array, norm
from .._core.codec import cached, shared
from .._core.errors import ComputationError, numerical_failures
from .._core.findings import failure_from
from .._core.monitor import UNWATCHED, Monitor
from .._dynamics.level import Level
from .._dynamics.path import Path
from .._dynamics.planner import Planner
from .._dynamics.verify import check_if_hand_written
from .adaptation import adapted
from .basin import require_basin
from .branches import explore
from .continuation import Continuation
from .history import stored_histories
from .instanton import Instanton, as_waypoint
from .optimisers import settle
from .resolution import MORE_STEPS, coarseness
from .search import Iterate, Search, SearchOptions, Waypoint, waypoint_of
from .starts import as_starts, start_from
from .survey import UNSEARCHED, Survey
from .unstable import descent_under_feedback, sensitive

# A path under feedback is found on rough even steps. The same path on fitted ones may have this multiple of its action,
# and another path is taken to be as low if it has no more than the second.
_MESH_MARGIN = 1.1
_OTHER_MARGIN = 1.02
# A target with its tests and its prefactor costs about as much as so many paths.
_PATHS_A_TARGET = 150


def require_memory(planner: Planner, options: SearchOptions) -> int:
    """What the test of the second variation adds to the memory. Refuses if that does not fit."""
    needed = (planner.momenta_bytes + planner.product_bytes) * options.check_minimum
    planner.require(needed, "the test of the second variation", "set instanton.check_minimum = false")
    return needed


class Finder:
    """Finds instantons one target after another. It is quickest if they lead away from the typical value."""

    def __init__(self, level: Level, options: SearchOptions, start: Any = None) -> None:
        require_memory(level.planner, options)
        check_if_hand_written(level)
        self.search = Search(level, options)
        self._team = level.model.space.team
        self._starts = as_starts(level, start)
        self._outward: Continuation | None = None
        self._survey: Survey | None = None
        # Whoever picks one path to start from, or will not have it tested, wants that branch.
        picked = isinstance(start, Instanton) or any(waypoint.target is None for waypoint in self._starts)
        by_default = options.check_minimum and not picked
        self.wants_survey = by_default if options.survey is None else options.survey

    @property
    def survey(self) -> Survey:
        if self._survey is None:
            self._survey = Survey(self.search.level, self.search.options)
        return self._survey

    def look_around(self, targets: Array) -> None:
        """For competing minima, at these sorted rows of targets."""
        planner = self.search.level.planner
        if self._team.leads:
            sweep_seconds = 1e-6 * len(targets) * _PATHS_A_TARGET * planner.sample_time
            self.survey.look(targets, sweep_seconds, keep_main=bool(self._starts))

    def _rivals(self, target: Array) -> list[Waypoint]:
        """Of ranks that share the fields, the first does the survey alone."""
        rivals = self._survey.at(target) if self._survey and self._team.leads else []
        return shared(self._team, rivals, self.survey.level) if self._team.size > 1 else rivals

    @property
    def outward(self) -> Continuation:
        if self._outward is None:
            with numerical_failures("not-converged"):
                self._outward = Continuation(self.search)
        return self._outward

    def order(self, targets: Array) -> list[int]:
        """The indices of these rows, ray by ray and outwards."""
        try:
            offsets = targets - self.outward.anchor.target
        except ComputationError:
            return list(range(len(targets)))
        distances = np.hypot.reduce(np.abs(offsets), axis=1)
        rays = np.round(offsets / np.maximum(distances, 1e-300)[:, None], 9)
        return np.lexsort((distances, *rays.T)).tolist()

    def continue_from(self, target: Any, arrays: dict[str, Array], points: int) -> None:
        """Let the continuation go on from a point that an earlier run finished."""
        for history in stored_histories(arrays)[:1]:
            if waypoint := start_from(self.search.level, np.atleast_1d(target), history, points):
                with contextlib.suppress(ComputationError):
                    self.outward.remember(waypoint)

    def keep_grid(self, instanton: Instanton) -> None:
        """Go on with the grid that this instanton turned out to need."""
        if self._outward is not None:
            self._outward.keep_grid(np.atleast_1d(instanton.target), instanton.level.points)

    def _resumed(self) -> Iterate | None:
        """The point that an interrupted search had come to. The continuation goes on from it."""
        search = self.search
        if not (saved := search.monitor.recall("search")):
            return None
        guess = Waypoint(saved["target"], saved["noise"], search.level.with_layout(saved))
        try:
            resumed = adapted(search, settle(search, guess))
        except ComputationError:
            return None  # it was too early an iterate to be of use
        self.outward.remember(waypoint_of(resumed))
        return resumed

    def _nearest_start(self, target: Array) -> Waypoint | None:
        """A bare noise is meant for any target."""
        starts = [start._replace(target=target) if start.target is None else start for start in self._starts]
        return min(starts, key=lambda start: norm(start.target - target), default=None)

    def _stationary_point(self, target: Array) -> Iterate:
        resumed = self._resumed()
        if resumed is not None and (resumed.target == target).all():
            return resumed
        start = self._nearest_start(target)
        if start is None or not start.noise.any():
            return self.outward.reach(target)
        near = adapted(self.search, settle(self.search, start))
        if (near.target == target).all():
            return near
        return Continuation(self.search, waypoint_of(near)).reach(target)

    def _signs_of_coarseness(self, near: Waypoint) -> list[str]:
        try:
            iterate = Iterate(Path(self.search.discrete(near.level), near.noise), near.target)
            return [str(sign) for sign in coarseness(iterate)]
        except ComputationError:
            return []

    def _explained(self, failure: ComputationError, near: Waypoint | None, reached: bool) -> ComputationError:
        """A search fails on steps or a grid that are too coarse, and more iterations do not help then.

        `reached` says that the survey got to this target.
        """
        causes = []
        if reached and not self.search.level.accuracy.auto_steps:
            causes = [f"shorter steps reach this target: {MORE_STEPS}"]
        elif near is not None and failure.status == "not-converged" and near.level.planner.slabs == self._team.size:
            causes = self._signs_of_coarseness(near)
        if not causes:
            return failure
        what_happened = failure_from("convergence", failure).message
        return ComputationError(f"{what_happened}, and {'; '.join(causes)}", failure.status)

    def _explored(self, found: Iterate | None, rivals: list[Waypoint]) -> Instanton | ComputationError | None:
        try:
            return explore(self.search, self.outward, found, rivals)
        except ComputationError as error:
            return error

    def _taken_over(
        self, guided: Iterate, known: Instanton | ComputationError | None, rivals: list[Waypoint]
    ) -> Instanton:
        """The usual search, and with it the prefactor, may be able to go on from a path that feedback has found."""
        search = self.search
        search.amplifies = True
        try:
            tame = self._explored(adapted(search, settle(search, waypoint_of(guided))), rivals)
        except ComputationError:
            tame = None
        margins = (_MESH_MARGIN, _OTHER_MARGIN) if search.level.accuracy.auto_steps else (1 + 1e-6, 1 + 1e-6)
        as_low = [
            other
            for other, margin in zip((tame, known), margins, strict=True)
            if isinstance(other, Instanton) and other.action < margin * guided.action
        ]
        return min(as_low, key=lambda other: other.action) if as_low else sensitive(guided)

    def _lowest(self, target: Array) -> Instanton:
        """The branch from the typical value and the survey's rivals; and if those fail, a descent under feedback."""
        search = self.search
        search.stalled = search.branch_end = None
        search.amplifies = False
        found = failure = None
        try:
            found = self._stationary_point(target)
            search.monitor.hold("search", {"target": target, "noise": found.noise} | found.level.layout())
        except ComputationError as error:
            failure = error
        search.on_main_branch = False
        stalled = search.stalled
        start = waypoint_of(found) if found else search.branch_end or stalled
        if search.level.accuracy.stationary and start:
            require_basin(search, start)
        rivals = self._rivals(target)
        best = self._explored(found, rivals)
        stuck = failure or (best if isinstance(best, ComputationError) else None)
        may_be_unstable = stuck is not None and stuck.status != "unresolved"
        if may_be_unstable and start and (guided := descent_under_feedback(search, start, target)):
            return self._taken_over(guided, best, rivals)
        if isinstance(best, Instanton):
            return best
        if failure is None:
            assert best is not None
            raise best
        raise self._explained(failure, rivals[0] if rivals else stalled, reached=bool(rivals))

    def _found(self, target: Array) -> Instanton:
        search = self.search
        with numerical_failures("not-converged"):
            best = self._lowest(target)
            if best.alternatives and self._team.leads:
                self.survey.adopt([as_waypoint(branch) for branch in (best, *best.alternatives)])
        of_the_survey = self._team.broadcast(self._survey.finding if self._survey else UNSEARCHED)
        random_starts = f"; {search.options.starts} random starts" if search.options.starts else ""
        return dataclasses.replace(
            best,
            findings=(*best.findings, of_the_survey),
            searched=f"{of_the_survey}{random_starts}",
            gradients=search.gradients,
            iterations=search.iterations,
        )

    def find(self, target: Array, monitor: Monitor = UNWATCHED) -> Instanton:
        """With automatic settings, this is on the coarse mesh from which refinement starts."""
        search = self.search
        search.monitor = monitor
        search.gradients = search.iterations = 0
        search.on_main_branch = True
        # A checkpoint of the prefactor fits only this very instanton, not a mirror image found anew.
        best = cached(monitor, "instanton", lambda: self._found(target), search.level)
        if search.on_main_branch:  # nothing was searched: an interrupted run had found it
            search.on_main_branch = False
            search.gradients = best.gradients
            search.iterations = best.iterations
            self.outward.remember(as_waypoint(best), alone=True)
        return best
