"""The way of one target, from the search to the verdict."""

import dataclasses
import math
from typing import Any

from .._core.arrays import Array
from .._core.errors import ComputationError, InputError
from .._core.findings import failure_from, updated
from .._core.monitor import UNWATCHED, Monitor, Scoped
from .._core.parallel import Team
from .._dynamics.level import Level
from .._instanton.finder import Finder
from .._instanton.instanton import Instanton
from .._instanton.share import share_instanton
from .judgement import judge
from .plan import Plan
from .point import Point, with_fields
from .reader import Reader
from .refinement import Refined, Refiner


class Solver:
    """Solves the targets of one problem, from its first `level`. All ranks of `team` work on each."""

    def __init__(self, level: Level, plan: Plan, team: Team) -> None:
        if plan.times and level.planner.slabs > 1:
            raise InputError("Q(t) at chosen `times` is stored whole, so it cannot be had with split fields")
        self.level = level
        self.plan = plan
        self.team = team
        self.finder = Finder(level, plan.search, plan.start)
        self._reader = Reader(self.finder.search, plan.prefactor, team)
        self.refiner = Refiner(self._reader, None, plan.times)

    def point(self, target: Array, monitor: Monitor) -> Point:
        """All that is known of one target."""
        try:
            branches = self.search(target, monitor)
            point = judge(self.refine(branches))
        except ComputationError as error:
            branches = []
            point = Point.failed(target, failure_from("convergence", error))
        if self.plan.refinement:
            point = self._refined_beyond_the_given(point, branches, target, monitor)
        return self.completed(point)

    def instanton(self, target: Array) -> Instanton:
        if self.finder.wants_survey:
            self.finder.look_around(target[None])
        instanton = judge(self.refine(self.search(target, UNWATCHED))).instanton
        assert instanton is not None
        return instanton

    def search(self, target: Array, monitor: Monitor) -> list[Instanton]:
        """The distinct minima, each tested, on the level that the search leaves them on. Every rank gets them."""
        self._reader.monitor = monitor
        found = self.team.each(lambda: self.finder.find(target, monitor) if self.team.leads else None)
        instanton = share_instanton(self.level, found, self.team)
        return [instanton, *instanton.alternatives]

    def refine(self, branches: list[Instanton]) -> list[Refined]:
        """Each with its prefactor, and with its errors refined away or measured."""
        refined = [self.refiner.refined(branch, index) for index, branch in enumerate(branches)]
        if self.level.accuracy.auto_points and self.team.leads:
            self.finder.keep_grid(refined[0].instanton)
        work: dict[str, Any] = {name: getattr(branches[0], name) for name in ("gradients", "iterations", "searched")}
        if self.level.accuracy.automatic:
            # Refinement is part of finding the path, which the checks of a given level are not.
            search = self.finder.search
            work["gradients"], work["iterations"] = self.team.broadcast((search.gradients, search.iterations))
        return [one._replace(instanton=dataclasses.replace(one.instanton, **work)) for one in refined]

    def completed(self, point: Point) -> Point:
        """With the typical value, and with the fields that are recorded."""
        if not self.team.leads or point.instanton is None:
            return point
        typical = self.finder.outward.anchor.target
        discrete = self.finder.search.discrete(point.instanton.level)
        point = dataclasses.replace(point, typical=float(typical[0]) if len(typical) == 1 else math.nan)
        return with_fields(point, discrete, self.plan.snapshots, self.level.duration)

    def _on_shorter_steps(self, target: Array, monitor: Monitor, most_halvings: int) -> list[Instanton]:
        """For refinement to start from, where the steps as given blow up."""
        level = self.level
        for halvings in range(1, most_halvings + 1):
            level = level.with_half_steps()
            try:
                return Solver(level, self.plan, self.team).search(target, Scoped(monitor, f"{level.steps} steps: "))
            except ComputationError as error:
                if error.status != "blow-up" or halvings == most_halvings:
                    raise
        raise AssertionError

    def _refined_beyond_the_given(
        self, point: Point, branches: list[Instanton], target: Array, monitor: Monitor
    ) -> Point:
        """The point with the values that `refine` asks for. Its paths stay those of the problem as given."""
        refinement = self.plan.refinement
        assert refinement is not None
        if point.status == "blow-up" and not self.level.accuracy.auto_steps:
            try:
                branches = self._on_shorter_steps(target, monitor, refinement.max_doublings)
            except ComputationError as error:
                return Point.failed(target, failure_from("convergence", error))
        if not branches or branches[0].status != "ok":
            return point
        refiner = Refiner(self._reader, refinement, [])
        refined = [refiner.refined(branch, index) for index, branch in enumerate(branches)]
        lowest = min(refined, key=lambda one: one.instanton.action)
        if lowest.instanton.status != "ok":
            return dataclasses.replace(point, findings=updated(point.findings, lowest.instanton.findings))
        return dataclasses.replace(
            judge(refined),
            points=lowest.widest.level.points,
            spectral_tail=lowest.widest.spectral_tail,
            instanton=point.instanton,
            source=point.source,
        )
