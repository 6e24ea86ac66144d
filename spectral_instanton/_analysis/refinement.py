"""A branch through the controller of accuracy: refined where its level is automatic, and measured where it is given."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.controller import Axis, Limit, Quantity, Reading, control
from .._core.errors import ComputationError
from .._core.findings import Finding, Findings, failure_from, not_checked, passed, updated, warning
from .._dynamics.doubts import doubts_about, forcing_is_white
from .._dynamics.last_step import fast_fluctuations
from .._dynamics.level import Level
from .._instanton import axes
from .._instanton.adaptation import GRID_GROWTH
from .._instanton.instanton import Instanton
from .._instanton.kinks import staying
from .._instanton.resolution import MORE_POINTS, MORE_STEPS
from .._instanton.second_variation import NEAR_BIFURCATION
from .._prefactor.common import Prefactor, with_value
from .plan import Refinement
from .reader import Reader, Weighed

# What a method's truncation may leave in log_prefactor, if the problem has no tolerance.
_TRUNCATION_LIMIT = 1e-3


class Refined(NamedTuple):
    """A branch with its best values. `findings` are those on its prefactor, and `error` is that of log_prefactor.

    `widest` is the branch on the finest grid that was used.
    """

    instanton: Instanton
    prefactor: Prefactor | None
    findings: Findings
    widest: Instanton
    error: float = math.nan


def _given_axes(reader: Reader, branch: Instanton) -> tuple[Axis, Axis]:
    level = branch.level
    # A soft mode magnifies the error of the steps.
    steps = axes.given_steps(reader.local_errors, reader.cost, trusted=not branch.eigenvalue > NEAR_BIFURCATION)
    comparable = not level.model.setting.tied_to_grid and not forcing_is_white(level.model)
    points = axes.given_points(lambda one: one.instanton, reader.final_state, reader.cost, comparable)
    if branch.track is not None:
        # Without its feedback such a path cannot be run again, so only other steps can tell its error.
        steps = dataclasses.replace(steps, inspect=None)
    return steps, points


def _widths_axis(reader: Reader, branch: Instanton, remedy: str) -> Axis:
    accuracy = branch.level.accuracy
    if not accuracy.auto_steps:
        return axes.given_widths(MORE_STEPS)
    if not accuracy.auto_points and any(passage.of_the_grid for passage in reader.passages(branch)):
        return axes.given_widths(MORE_POINTS)
    return axes.automatic_widths(remedy, reader.fitted)


def _axes_of(reader: Reader, branch: Instanton, refinement: Refinement | None) -> tuple[Axis, list[Axis]]:
    """The steps, and the other axes. A `refinement` makes automatic what is given."""
    level = branch.level
    accuracy = level.accuracy
    steps, points = _given_axes(reader, branch)
    remedy = "raise refine.max_doublings or refine.tolerance" if refinement else "raise time.tolerance"
    rounds = refinement.max_doublings if refinement else Axis.rounds
    if accuracy.auto_steps or refinement:
        steps = axes.automatic_steps(remedy, rounds)
    others = []
    if accuracy.stationary or (refinement and refinement.duration):
        others.append(axes.automatic_duration(remedy, accuracy.stationary, rounds))
    doubles_points = refinement is not None and refinement.points
    if level.points and (accuracy.auto_points or doubles_points):
        growth = 2.0 if doubles_points else GRID_GROWTH
        white = forcing_is_white(level.model)
        points = axes.automatic_points(reader.final_state, remedy, white, growth, rounds)
        if white and accuracy.auto_steps:
            points = axes.with_steps_of_its_own(points, reader.fitted)
        else:
            points = dataclasses.replace(points, hidden_by_steps=accuracy.auto_steps)
    if level.points:
        others.append(points)
    if any(level.model.widths):
        others.insert(0, _widths_axis(reader, branch, remedy))
    return steps, others


class Refiner:
    """For the branches of one problem. Q is kept at `times` for the lowest."""

    def __init__(self, reader: Reader, refinement: Refinement | None, times: list[float]) -> None:
        self._reader = reader
        self._refinement = refinement
        self._times = times

    def limit(self, branch: Instanton, index: int, with_prefactor: bool, start: Level | None = None) -> Limit:
        """From the level `start`, by default the branch's own."""
        level = start or branch.level
        accuracy = level.accuracy
        times = self._times if index == 0 else []
        if times and accuracy.auto_steps:
            level = level.with_mesh(level.mesh.including(times))

        def read(level: Level, near: Weighed, wanted: Array) -> Reading:
            return self._reader.read(level, near.instanton, index, with_prefactor and wanted[1], times)

        tolerances = np.array([accuracy.tolerance, accuracy.log_tolerance])
        if self._refinement:
            tolerances[:] = self._refinement.tolerance
        quantity = Quantity(axes.NAMES, tolerances, axes.step_orders(level), read)
        steps, others = _axes_of(self._reader, branch, self._refinement)
        return control(quantity, level, steps, others, Weighed(branch), lazy=not times)

    def _instanton_of(self, limit: Limit, widest: Instanton, index: int) -> Instanton:
        """The path on the finest steps, with the best values."""
        finest = limit.finest.result.instanton
        search = self._reader.search
        is_refined = bool(self._refinement or finest.level.accuracy.automatic)
        if search.tolerance > search.options.tolerance:
            finest = self._reader.moved(finest, finest.level, index, search.options.tolerance)
        action = max(float(limit.values[0]), 0.0)
        step_error = finest.action - action
        if len(limit.halvings) == 1:
            errors = self._reader.local_errors(limit.finest.result) if finest.track is None else None
            step_error = errors.signed if errors else math.nan
        findings = updated(finest.findings, limit.findings)
        if finest.track is None:
            fast = fast_fluctuations(search.discrete(finest.level), finest.noise, 2 * limit.finest.scales[0] or 1.0)
            findings = updated(findings, [fast])
        if "points" in limit.reached:
            findings = updated(findings, doubts_about(search.discrete(widest.level)))
        return dataclasses.replace(
            finest,
            action=action,
            slope=limit.values[2:],
            action_error=float(limit.errors[0]) if is_refined else math.nan,
            step_error=step_error,
            findings=findings,
            alternatives=[],
        )

    def _of_the_truncation(self, prefactor: Prefactor, level: Level) -> Finding:
        limit = level.accuracy.log_tolerance if level.accuracy.automatic else _TRUNCATION_LIMIT
        if prefactor.error > limit:
            message = f"truncation may leave {prefactor.error:.1e} in log_prefactor"
            return warning("prefactor", message, "lower prefactor.tolerance", prefactor.error)
        return passed("prefactor", prefactor.error)

    def _refined(self, branch: Instanton, index: int, with_prefactor: bool) -> Refined:
        limit = self.limit(branch, index, with_prefactor)
        widest = limit.reached.get("points", limit.finest).result.instanton
        instanton = self._instanton_of(limit, widest, index)
        if not with_prefactor:
            return Refined(instanton, None, (not_checked("prefactor"),), widest)
        prefactor = prefactor_of(limit)
        error = math.nan if math.isnan(instanton.action_error) else float(limit.errors[1])
        return Refined(instanton, prefactor, (self._of_the_truncation(prefactor, branch.level),), widest, error)

    def _require_crossings(self, branch: Instanton, index: int) -> None:
        """A path that only passes near a kink seems to stay on it until the widths are narrow."""

        def on_a_kink(one: Instanton) -> Finding | None:
            return staying(self._reader.search.discrete(one.level), self._reader.passages(one))

        if any(branch.level.model.widths) and on_a_kink(branch):
            narrow = self.limit(branch, index, with_prefactor=False).finest.result.instanton
            if finding := on_a_kink(narrow):
                raise ComputationError(str(finding), finding.status)

    def refined(self, branch: Instanton, index: int) -> Refined:
        """If only the prefactor cannot be had, the action is refined without it."""
        findings: Findings = ()
        if self._reader.options is not None and branch.status == "ok":
            try:
                self._require_crossings(branch, index)
                return self._refined(branch, index, with_prefactor=True)
            except ComputationError as error:
                findings = (failure_from("prefactor", error),)
        try:
            result = self._refined(branch, index, with_prefactor=False)
        except ComputationError as error:
            # Now the action does not hold either, and that comes first.
            own = updated(branch.findings, [failure_from("refinement", error)])
            unrefined = dataclasses.replace(branch, findings=own, alternatives=[])
            return Refined(unrefined, None, findings, unrefined)
        return result._replace(findings=updated(result.findings, findings))


def prefactor_of(limit: Limit) -> Prefactor:
    """That on the finest steps that have one, with the best value."""
    prefactors = [reading.result.prefactor for reading in limit.halvings if reading.result.prefactor]
    return with_value(prefactors[-1], float(limit.values[1]))
