"""The density at one target against importance samples, at ever weaker noise.

The samples know the instantons' noises and nothing else of the result: no determinant, no count of copies and no
volume of an orbit. Minima that plain paths find are sampled with them.
"""

import dataclasses
import math

import numpy as np

from .._analysis.density import log_density
from .._analysis.point import Point, rebuilt
from .._core.codec import shared
from .._core.errors import ComputationError, InputError
from .._core.findings import updated
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import Team
from .._core.threads import limited_to
from .._dynamics.level import Level
from .._instanton.instanton import Instanton
from .._sampling.estimate import Estimate
from .._sampling.ibis import IbisSampler
from .._sampling.tally import draw
from .check import DISAGREES, FITTED, KIND, LARGEST_ERROR, Check, extrapolated, undecided
from .scouts import missed_minima

DEFAULT_SAMPLES = 4000
# The first noise is the action over this, and each further one is weaker by this factor.
_FIRST_DEPTH = 16.0
_WEAKER = 4.0
_MOST_NOISES = 7
# Of the δ function, in standard deviations. Its bias is 0.003 for each value of the observable.
_WIDTH = 0.3
# Actions on one level that differ by less than this part are those of copies.
_TIED = 1e-4
# The action of a result may differ by this part from that on a level, and is then taken to be its limit.
_PLAUSIBLE = 0.02
# Relative to the action of the drift or the results' noise, an action below this is that of the typical value.
_TYPICAL = 1e-6


def _with_limit_actions(point: Point, present: list[Instanton], missed: list[Instanton]) -> Instanton:
    """All minima as one instanton, each with its action in the limit that the result stands for."""
    reported = point.branches[:, 0]
    branches = []
    for branch in present:
        # Refinement can change the order of the branches.
        action = reported[np.abs(reported - branch.action).argmin()]
        plausible = abs(branch.action - action) <= _PLAUSIBLE * action + 3 * np.nan_to_num(point.action_error)
        branches.append(dataclasses.replace(branch, action=action) if plausible else branch)
    for minimum in missed:
        nearest = min(range(len(present)), key=lambda index: abs(present[index].action - minimum.action))
        excess = minimum.action - present[nearest].action
        action = branches[nearest].action + (0 if abs(excess) < _TIED * minimum.action else excess)
        branches.append(dataclasses.replace(minimum, action=action))
    # Paths are drawn about each, whatever is doubtful about its prefactor.
    first, *others = (dataclasses.replace(branch, findings=()) for branch in branches)
    return dataclasses.replace(first, alternatives=others)


def _scouted(point: Point, level: Level, seed: int, monitor: Monitor) -> Instanton:
    """The result's branches come first."""
    instanton = rebuilt(point, level)
    branches = [instanton, *instanton.alternatives]
    if not np.any(point.slope) or not instanton.noise.any():
        return instanton
    return _with_limit_actions(point, *missed_minima(branches, seed, monitor))


def _has_settled(gaps: list[float], errors: list[float]) -> bool:
    if len(gaps) < FITTED:
        return False
    return abs(gaps[-1] - gaps[-2]) < LARGEST_ERROR / 2 + 2 * math.hypot(*errors[-2:]) and abs(gaps[-1] - gaps[-3]) < 1


def _sampled(
    point: Point, instanton: Instanton, first: float, samples: int, seed: int, team: Team, monitor: Monitor
) -> Check:
    noises = list[float]()
    gaps = list[float]()
    errors = list[float]()
    while len(noises) < _MOST_NOISES and not _has_settled(gaps, errors):
        team.each(lambda: monitor.checkpoint("verification", dict))
        noises.append(first / _WEAKER ** len(noises))
        try:
            sampler = team.each(lambda: IbisSampler(instanton, noises[-1], seed, _WIDTH, extrapolated=True))
            estimate = Estimate(draw(sampler, samples, team))
        except ComputationError:
            gaps.append(math.nan)
            errors.append(math.nan)
            continue
        doubted = any(f.kind in ("weights", "blow-ups") and f.severity == "warning" for f in estimate.findings)
        # The result may stand for the limit of short steps, so the error of given ones counts here.
        of_the_level = np.nansum(estimate.tally["given_errors"][:, 0])
        gaps.append(estimate.log_pdf - log_density(point, noises[-1]))
        errors.append(math.nan if doubted else math.hypot(estimate.log_pdf_error, of_the_level))
    missed = instanton.alternatives[len(point.arrays["xi"]) - 1 :]
    cause = f"it lacks a minimum with the action {min(one.action for one in missed):.6g}" if missed else ""
    check = extrapolated(point.target, noises, gaps, errors, cause)
    if check.agrees and not _has_settled(gaps, errors):
        return dataclasses.replace(
            undecided(point.target, "their gap does not settle as ε falls"),
            noise=check.noise,
            gaps=check.gaps,
            gap_errors=check.gap_errors,
        )
    return check


def check_point(
    point: Point, level: Level, scale: float, samples: int, seed: int, team: Team, monitor: Monitor = UNWATCHED
) -> Check:
    """`scale` is an action or a noise strength that is of interest. It serves where the point's own action vanishes."""
    if point.status != "ok":
        return undecided(point.target, f"its status is {point.status}")
    if math.isnan(point.log_prefactor):
        return undecided(point.target, "it has no prefactor")
    try:
        with limited_to(level.resources.threads):
            found = team.each(lambda: _scouted(point, level, seed, monitor) if team.leads else None)
            instanton = shared(team, found, level)
            lowest = min(one.action for one in (instanton, *instanton.alternatives))
            if lowest < instanton.action * (1 - _TIED):
                message = (
                    f"samples disagree with this result: they reach the target by a path of the action {lowest:.6g}, "
                    f"which is below its {point.action:.6g}, so it lacks a minimum. Set instanton.starts"
                )
                return Check(point.target, math.inf, 0.0, DISAGREES, message)
            first = max(point.action, _TYPICAL * scale) / _FIRST_DEPTH
            return _sampled(point, instanton, first, samples, seed, team, monitor)
    except (ComputationError, InputError) as error:
        return undecided(point.target, str(error))


def record(point: Point, check: Check, samples: int, seed: int) -> None:
    """The check becomes a finding of the point, and is stored with it."""
    # An undecided check is a newer word than an earlier one, even though it measured nothing.
    point.findings = updated((f for f in point.findings if f.kind != KIND or f.severity == "warning"), [check.finding])
    if point.arrays:
        point.source = point.arrays | check.arrays() | {"verify_settings": np.array([samples, seed], np.uint64)}


def is_recorded(point: Point, samples: int, seed: int) -> bool:
    return np.array_equal(point.arrays.get("verify_settings", ()), np.array([samples, seed], np.uint64))


def require_whole_fields(level: Level) -> None:
    if level.planner.slabs > 1:
        raise InputError("verify shares its samples among ranks, so it cannot take fields that are split")


def action_scale(points: list[Point], noises: list[float]) -> float:
    return max([*(point.action for point in points if point.status == "ok"), *noises], default=0.0) or 1.0
