"""From the refined branches of a target to its point: which count, and what is doubtful about the whole."""

import dataclasses
import math

import numpy as np

from .._core.arrays import Array
from .._core.findings import Finding, not_checked, updated, warning
from .._instanton.history import history_arrays
from .._instanton.instanton import Instanton, as_waypoint
from .._prefactor.common import Prefactor
from .point import SUMMARY_NUMBERS, Point
from .refinement import Refined

# Relative to the lowest action: up to where the loss of a branch is told, and up to where its doubts are the point's.
_WORTH_TELLING = 2.0
_RIVAL = 1.2


def _failures(branch: Refined) -> list[Finding]:
    return [finding for finding in (*branch.instanton.findings, *branch.findings) if finding.severity == "failure"]


def _of_the_rivals(lowest: Refined, others: list[Refined]) -> list[Finding]:
    findings = []
    own = {(finding.kind, finding.severity) for finding in (*lowest.instanton.findings, *lowest.findings)}
    for other in others:
        action = other.instanton.action
        if failures := _failures(other):
            if action < _WORTH_TELLING * lowest.instanton.action and not _failures(lowest):
                message = f"a branch with the action {action:.6g} is left out of the density"
                findings.append(warning("branches", message, str(failures[0]), action))
        elif action < _RIVAL * lowest.instanton.action:
            doubts = [one for one in (*other.instanton.findings, *other.findings) if one.severity == "warning"]
            findings += [doubt for doubt in doubts if (doubt.kind, doubt.severity) not in own]
    return findings


def _row(branch: Refined) -> list[float]:
    one = branch.instanton
    log_prefactor = branch.prefactor.log_prefactor if branch.prefactor else math.nan
    return [one.action, log_prefactor, one.zero_modes, one.copies, one.eigenvalue, *np.atleast_1d(one.slope)]


def _prefactor_arrays(prefactor: Prefactor) -> dict[str, Array]:
    arrays = {}
    if "eigenvalues" in prefactor.details:
        arrays["eigenvalues"] = prefactor.details["eigenvalues"]
    if covariances := prefactor.covariances:
        rank = max(len(covariance.C) for covariance in covariances)
        arrays["q_time"] = np.array([covariance.time for covariance in covariances])
        arrays["q_core"] = np.array([np.pad(c.C, (0, rank - len(c.C))) for c in covariances])
        if factors := [c.L for c in covariances if c.L is not None]:
            arrays["q_factor"] = np.array([np.pad(factor, ((0, 0), (0, rank - factor.shape[1]))) for factor in factors])
    return arrays


def _noise_arrays(lowest: Instanton, counted: list[Refined]) -> dict[str, Array]:
    noises = [as_waypoint(one.instanton).on(lowest.level).reshape(lowest.noise.shape) for one in counted]
    arrays = history_arrays(lowest.level, noises)
    if lowest.track is not None:
        arrays["xi_track"] = lowest.track
    return arrays


def judge(branches: list[Refined]) -> Point:
    lowest, *others = sorted(branches, key=lambda branch: branch.instanton.action)
    # The survey is one for the whole target, and the branch that the search found lowest has its finding.
    of_the_search = [finding for finding in branches[0].instanton.findings if finding.kind == "competitors"]
    instanton = dataclasses.replace(
        lowest.instanton,
        findings=updated(lowest.instanton.findings, of_the_search),
        alternatives=[other.instanton for other in others],
    )
    counted = [lowest, *(other for other in others if not _failures(other))]
    rows = np.array([_row(branch) for branch in counted])
    arrays = _noise_arrays(instanton, counted) | {"xi_branches": rows.copy()}
    numbers = {name: getattr(instanton, name) for name in SUMMARY_NUMBERS if name in vars(instanton)}
    if prefactor := lowest.prefactor:
        arrays |= _prefactor_arrays(prefactor)
        numbers |= {
            "log_prefactor": prefactor.log_prefactor,
            "log_prefactor_error": lowest.error,
            "prefactor_method": prefactor.method,
            "prefactor_error": prefactor.error,
            "log_dirichlet": float(prefactor.details.get("log_dirichlet", math.nan)),
            "log_boundary": float(prefactor.details.get("log_boundary", math.nan)),
        }
    return Point(
        **numbers,
        findings=(*instanton.findings, *lowest.findings, *_of_the_rivals(lowest, others), not_checked("sampling")),
        points=instanton.level.points,
        steps=instanton.level.steps,
        duration=instanton.level.duration,
        branches=rows,
        instanton=instanton,
        source=arrays,
    )
