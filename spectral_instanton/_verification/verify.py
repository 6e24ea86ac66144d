"""The check that anyone can run."""

from typing import Any

from .._analysis.results import Results
from .._core import checks
from .._core.errors import InputError
from .._core.parallel import team_for
from .._core.progress import Progress
from .._dynamics.level import Level
from .._dynamics.problem import Problem, level_of
from .._sampling.tally import MAX_SAMPLES
from .._transition.result import Transition
from .._transition.sampling import sample_transition
from .._transition.times import PassageTimes
from .check import KIND, Check, Checks, undecided
from .densities import DEFAULT_SAMPLES, action_scale, check_point, record, require_whole_fields
from .rates import check_rate, record_rate


def _level_of(results: Results, problem: Problem | None) -> Level | None:
    """None if no point has anything to check."""
    if problem is not None:
        return level_of(problem)
    for point in results:
        if point.instanton is not None:
            return point.instanton.level
    if "ok" in results.status:
        raise InputError(
            "results that were loaded from files do not hold their problem: pass problem=read_problem(directory), or "
            "use the command `spectral-instanton verify`"
        )
    return None


def stored_checks(results: Results | Transition) -> Checks:
    """Those of the points that have been verified, or that of a transition."""
    if isinstance(results, Transition):
        return Checks(filter(None, [Check.stored(results.action, results.arrays)]))
    verified = (point for point in results if any(f.kind == KIND and (f.measured or f.message) for f in point.findings))
    return Checks(filter(None, (Check.stored(point.target, point.arrays) for point in verified)))


def _verify_rate(found: Transition, samples: int, seed: int, comm: Any) -> Checks:
    if found.level is None:
        raise InputError(
            "a transition that was loaded from files does not hold its equation: use the command "
            "`spectral-instanton verify`"
        )

    def measure(noise: float, replicas: int) -> PassageTimes:
        return sample_transition(found, noise, replicas, method="splitting", seed=seed, comm=comm)

    check = check_rate(found, samples, measure)
    record_rate(found, check, samples, seed)
    return Checks([check])


def verify(
    results: Results | Transition,
    *,
    samples: int = DEFAULT_SAMPLES,
    seed: int = 0,
    problem: Problem | None = None,
    comm: Any = None,
) -> Checks:
    """Compare results with Monte Carlo samples, in the limit of weak noise.

    This catches a missed minimum, a wrong count of copies and a wrong determinant. The outcome becomes a finding of
    each point, and a warning of those that disagree.

    Args:
        results: What `solve` or `transition` returned. Each target gets a check, and a transition gets one by
            splitting.
        samples: The number of paths about each branch, at each of a few noise strengths. A transition takes some
            multiple of it as replicas.
        problem: That of results which were loaded from files.

    The other arguments are those of `sample_direct`.
    """
    samples = checks.count("samples", samples, 2, MAX_SAMPLES)
    seed = checks.seed("seed", seed)
    if isinstance(results, Transition):
        return _verify_rate(results, samples, seed, comm)
    if not isinstance(results, Results):
        raise InputError(f"verify takes the Results of solve or load, or a Transition, not {results!r}")
    level = _level_of(results, problem)
    found = list[Check]()
    if level is None:
        return Checks(undecided(point.target, f"its status is {point.status}") for point in results)
    require_whole_fields(level)
    team = team_for(comm)
    scale = action_scale(results.points, results.noise)
    with Progress("checks", len(results), lambda: len(found), team.leads, False) as progress:
        for point in results:
            found.append(check_point(point, level, scale, samples, seed, team))
            record(point, found[-1], samples, seed)
            progress.update()
    return Checks(found)
