"""From the limit of a branch to its instanton and prefactor, with their best values and their findings."""

import dataclasses
import math
from typing import NamedTuple

from .._core.controller import Limit
from .._core.errors import ComputationError
from .._core.findings import Finding, Findings, failure_from, not_checked, passed, updated, warning
from .._dynamics.doubts import doubts_about
from .._dynamics.last_step import fast_fluctuations
from .._dynamics.level import Level
from .._instanton.instanton import Instanton
from .._instanton.kinks import staying
from .._prefactor.common import Prefactor
from .limits import Request, limit_of, prefactor_of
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
    limit: Limit | None = None


def _polished(reader: Reader, instanton: Instanton, level: Level, index: int) -> Instanton:
    """On the level that is kept. Points that are refined are found only roughly on the way there."""
    search = reader.search
    if level is instanton.level and search.tolerance <= search.options.tolerance:
        return instanton
    return reader.moved(instanton, level, index, search.options.tolerance)


def _step_error(reader: Reader, request: Request, path: Instanton, action: float) -> float:
    """The action of the path that is kept, less the limit of short steps."""
    if request.refinement or path.level.accuracy.auto_steps:
        return path.action - action
    errors = reader.local_errors(Weighed(path)) if path.track is None else None
    return errors.signed if errors else math.nan


def _of_the_truncation(prefactor: Prefactor, level: Level) -> Finding:
    limit = level.accuracy.log_tolerance if level.accuracy.automatic else _TRUNCATION_LIMIT
    if prefactor.error > limit:
        message = f"truncation may leave {prefactor.error:.1e} in log_prefactor"
        return warning("prefactor", message, "lower prefactor.tolerance", prefactor.error)
    return passed("prefactor", prefactor.error)


def refined_to(reader: Reader, request: Request, limit: Limit, level: Level | None = None) -> Refined:
    """The path is kept on a `level`, by default the finest of the limit."""
    nearest = limit.finest.result.instanton
    path = _polished(reader, nearest, level or nearest.level, request.index)
    widest = limit.reached["points"].result.instanton if "points" in limit.reached else path
    action = max(float(limit.values[0]), 0.0)
    findings = updated(path.findings, limit.findings)
    if path.track is None:
        noise = 2 * limit.finest.scales[0] or 1.0
        findings = updated(findings, [fast_fluctuations(reader.search.discrete(path.level), path.noise, noise)])
    if "points" in limit.reached:
        findings = updated(findings, doubts_about(reader.search.discrete(widest.level)))
    # The values on a level that is given in full are those that were asked for. Its findings have their errors.
    is_refined = request.refinement or path.level.accuracy.automatic
    errors = limit.errors.tolist() if is_refined else [math.nan, math.nan]
    instanton = dataclasses.replace(
        path,
        action=action,
        slope=limit.values[2:],
        action_error=errors[0],
        step_error=_step_error(reader, request, path, action),
        findings=findings,
        alternatives=[],
    )
    if not request.with_prefactor:
        return Refined(instanton, None, (not_checked("prefactor"),), widest, limit=limit)
    prefactor = prefactor_of(limit)
    return Refined(instanton, prefactor, (_of_the_truncation(prefactor, path.level),), widest, errors[1], limit)


def _require_crossings(reader: Reader, request: Request) -> None:
    """A path that only passes near a kink seems to stay on it until the widths are narrow."""

    def on_a_kink(path: Instanton) -> Finding | None:
        return staying(reader.search.discrete(path.level), reader.passages(path))

    if any(request.branch.level.model.widths) and on_a_kink(request.branch):
        narrow = limit_of(reader, dataclasses.replace(request, with_prefactor=False)).finest.result.instanton
        if finding := on_a_kink(narrow):
            raise ComputationError(str(finding), finding.status)


def refined(reader: Reader, request: Request) -> Refined:
    """If only the prefactor cannot be had, the action is refined without it."""
    branch = request.branch
    findings: Findings = ()
    if request.with_prefactor and branch.status == "ok":
        try:
            _require_crossings(reader, request)
            return refined_to(reader, request, limit_of(reader, request))
        except ComputationError as error:
            findings = (failure_from("prefactor", error),)
    request = dataclasses.replace(request, with_prefactor=False)
    try:
        result = refined_to(reader, request, limit_of(reader, request))
    except ComputationError as error:
        # Now the action does not hold either, and that comes first.
        own = updated(branch.findings, [failure_from("refinement", error)])
        unrefined = dataclasses.replace(branch, findings=own, alternatives=[])
        return Refined(unrefined, None, findings, unrefined)
    return result._replace(findings=updated(result.findings, findings))
