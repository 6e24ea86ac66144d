"""The way of the targets, from the search to the verdict."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator

from .._core.arrays import Array
from .._core.errors import ComputationError, InputError, Stopped
from .._core.findings import failure_from, updated
from .._core.monitor import UNWATCHED, Monitor, Scoped
from .._core.parallel import Team
from .._dynamics.level import Level
from .._instanton.finder import Finder
from .._instanton.instanton import Instanton
from .._instanton.share import share_instanton
from .judgement import judge
from .limits import Request
from .plan import Plan, Refinement
from .point import Point, with_fields
from .reader import Reader
from .refinement import Refined, refined
from .stretches import FEWEST_TARGETS, Searched, refined_along, stretches


class Solver:
    """Solves the targets of one problem, from its first `level`. All ranks of `team` work on each."""

    def __init__(self, level: Level, plan: Plan, team: Team) -> None:
        if plan.times and level.planner.slabs > 1:
            raise InputError("Q(t) at chosen `times` is stored whole, so it cannot be had with split fields")
        self.level = level
        self.plan = plan
        self.team = team
        self.finder = Finder(level, plan.search, plan.start)
        self.reader = Reader(self.finder.search, plan.prefactor, team)
        # The monitors of targets that have been searched and are not finished, by their identities.
        self._waiting: dict[int, Monitor] = {}

    def points(self, targets: Iterable[tuple[Array, Monitor]], share: bool) -> Iterator[tuple[Array, Point]]:
        """The way of every target: search, weigh the fluctuations and refine, judge. Neighbours may `share` work."""
        searched = (self._search(target, monitor) for target, monitor in targets)
        try:
            for stretch in stretches(searched) if share else ([one] for one in searched):
                for one, branches in zip(stretch, self._refine(stretch), strict=True):
                    point = Point.failed(one.target, one.failure) if one.failure else judge(branches)
                    if self.plan.refinement:
                        point = self._refined_beyond_the_given(point, one)
                    del self._waiting[id(one.monitor)]
                    yield one.target, self._completed(point)
        except Stopped:
            self._save_the_waiting()
            raise

    def instanton(self, target: Array) -> Instanton:
        if self.finder.wants_survey:
            self.finder.look_around(target[None])
        searched = Searched(target, UNWATCHED, self._branches(target, UNWATCHED))
        instanton = judge(self._refine([searched])[0]).instanton
        assert instanton is not None
        return instanton

    def _save_the_waiting(self) -> None:
        """A monitor saves only when it is asked, and only that of the present target is asked by the work itself."""
        for monitor in self._waiting.values():
            if monitor.keeps_state and monitor is not self.reader.monitor:
                with contextlib.suppress(Stopped):
                    monitor.checkpoint("search", dict)

    def _branches(self, target: Array, monitor: Monitor) -> list[Instanton]:
        """The distinct minima, each tested, on the level that the search leaves them on. Every rank gets them."""
        self.reader.monitor = monitor
        found = self.team.each(lambda: self.finder.find(target, monitor) if self.team.leads else None)
        instanton = share_instanton(self.level, found, self.team)
        return [instanton, *instanton.alternatives]

    def _search(self, target: Array, monitor: Monitor) -> Searched:
        monitor = Scoped(monitor, "")  # one of its own, even where all targets are given the same
        self._waiting[id(monitor)] = self.reader.monitor = monitor
        self._save_the_waiting()
        try:
            return Searched(target, monitor, self._branches(target, monitor))
        except ComputationError as error:
            return Searched(target, monitor, [], failure_from("convergence", error))

    def _requests(self, one: Searched, refinement: Refinement | None = None) -> list[Request]:
        """Q is kept for the lowest branch."""
        with_prefactor = self.plan.prefactor is not None
        return [
            Request(branch, index, with_prefactor, refinement, () if index or refinement else self.plan.times)
            for index, branch in enumerate(one.branches)
        ]

    def _work_on(self, one: Searched, work: Callable[[], Refined]) -> Refined:
        """Under the target's monitor, and counted with its search. The checks of a given level do not count."""
        search = self.finder.search
        lowest = one.branches[0]
        self.reader.monitor = one.monitor
        self._save_the_waiting()
        search.gradients = search.iterations = 0
        result = work()
        gradients, iterations = self.team.broadcast((search.gradients, search.iterations))
        counts = self.level.accuracy.automatic
        instanton = dataclasses.replace(
            result.instanton,
            gradients=lowest.gradients + counts * gradients,
            iterations=lowest.iterations + counts * iterations,
            searched=lowest.searched,
        )
        return result._replace(instanton=instanton)

    def _refine(self, stretch: list[Searched]) -> list[list[Refined]]:
        """The branches of each target with their prefactors, and with their errors refined away or measured."""
        if len(stretch) >= FEWEST_TARGETS:
            requests = [self._requests(one)[0] for one in stretch]
            along = refined_along(self.reader, requests, lambda index, work: self._work_on(stretch[index], work))
            results = [[one] for one in along]
        else:
            results = [
                [self._work_on(one, functools.partial(refined, self.reader, each)) for each in self._requests(one)]
                for one in stretch
            ]
        if self.level.accuracy.auto_points and self.team.leads and results[-1]:
            self.finder.keep_grid(results[-1][0].instanton)
        return results

    def _completed(self, point: Point) -> Point:
        """With the typical value, and with the fields that are recorded."""
        if not self.team.leads or point.instanton is None:
            return point
        typical = self.finder.outward.anchor.target
        discrete = self.finder.search.discrete(point.instanton.level)
        point = dataclasses.replace(point, typical=float(typical[0]) if len(typical) == 1 else math.nan)
        return with_fields(point, discrete, self.plan.snapshots, self.level.duration)

    def _on_shorter_steps(self, one: Searched, most_halvings: int) -> list[Instanton]:
        """For refinement to start from, where the steps as given blow up."""
        level = self.level
        for halvings in range(1, most_halvings + 1):
            level = level.with_half_steps()
            try:
                monitor = Scoped(one.monitor, f"{level.steps} steps: ")
                return Solver(level, self.plan, self.team)._branches(one.target, monitor)  # noqa: SLF001
            except ComputationError as error:
                if error.status != "blow-up" or halvings == most_halvings:
                    raise
        raise AssertionError

    def _refined_beyond_the_given(self, point: Point, one: Searched) -> Point:
        """The point with the values that `refine` asks for. Its paths stay those of the problem as given."""
        refinement = self.plan.refinement
        assert refinement is not None
        self.reader.monitor = one.monitor
        if point.status == "blow-up" and not self.level.accuracy.auto_steps:
            try:
                one = one._replace(branches=self._on_shorter_steps(one, refinement.max_doublings))
            except ComputationError as error:
                return Point.failed(one.target, failure_from("convergence", error))
        if not one.branches or one.branches[0].status != "ok":
            return point
        branches = [refined(self.reader, request) for request in self._requests(one, refinement)]
        lowest = min(branches, key=lambda branch: branch.instanton.action)
        if lowest.instanton.status != "ok":
            return dataclasses.replace(point, findings=updated(point.findings, lowest.instanton.findings))
        return dataclasses.replace(
            judge(branches),
            points=lowest.widest.level.points,
            spectral_tail=lowest.widest.spectral_tail,
            instanton=point.instanton,
            source=point.source,
        )
