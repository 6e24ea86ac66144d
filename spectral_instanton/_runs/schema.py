"""The keys of a run file: their checks, defaults and meaning. `init` and the reference are made from this."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._analysis.plan import SPLITS, Refinement
from .._analysis.sweep import MAX_TARGETS
from .._core import checks
from .._core.arrays import finite_array
from .._core.errors import InputError
from .._dynamics.mesh import MAX_STEPS
from .._dynamics.problem import checked_duration, checked_tolerance
from .._instanton import search
from .._prefactor import methods
from .._sampling.ibis import DEFAULT_WIDTH
from .._sampling.mixture import checked_probability
from .._sampling.tally import MAX_SAMPLES
from .._transition.solver import DEFAULT_STARTS
from .._verification.densities import DEFAULT_SAMPLES

REQUIRED = ...


@dataclass(frozen=True)
class Key:
    """`alters` tells whether a change makes finished work stale. `file` allows a path as the value."""

    check: Callable[[str, Any], Any]
    default: Any
    meaning: str
    alters: bool = True
    file: bool = False


def _count(least: int, most: float) -> Callable[[str, Any], int]:
    return partial(checks.count, least=least, most=most)


def _choice(*options: str) -> Callable[[str, Any], str]:
    return partial(checks.choice, options=options)


def _numbers(name: str, value: Any) -> Any:
    return finite_array(name, value).tolist()


def _numbers_or_text(name: str, value: Any) -> Any:
    return value if isinstance(value, str) else _numbers(name, value)


def _by_unknown(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _by_unknown(f"{name}.{key}", part) for key, part in value.items()}
    if isinstance(value, list) and any(isinstance(part, str) for part in value):
        return [_numbers_or_text(name, part) for part in value]
    return _numbers_or_text(name, value)


def _list_of(check: Callable[[str, Any], Any]) -> Callable[[str, Any], list[Any]]:
    return lambda name, value: list(
        dict.fromkeys(check(name, item) for item in (value if isinstance(value, list) else [value]))
    )


def _duration(name: str, value: Any) -> float | str:
    """Settings are stored as JSON, which has no infinity."""
    return "inf" if (duration := checked_duration(name, value)) == np.inf else duration


def _noise(name: str, value: Any) -> list[float]:
    values = _list_of(checks.positive)(name, value)
    checks.count(f"the length of {name}", len(values), 1, 1000)
    return values


def _targets(name: str, value: Any) -> Any:
    if checks.is_auto(value):
        return "auto"
    if not isinstance(value, dict):
        return np.atleast_1d(finite_array(name, value)).tolist()
    parts = {checks.choice(f"key in {name}", key, ("from", "to", "count")): part for key, part in value.items()}
    if list(parts) == ["count"]:
        return {"count": checks.count(f"{name}.count", parts["count"], 2, MAX_TARGETS)}
    if len(parts) < 3:
        raise InputError(f"{name} must be a list, or a table with from, to and count")
    first = finite_array(f"{name}.from", parts["from"])
    last = finite_array(f"{name}.to", parts["to"])
    if first.shape != last.shape or first.ndim > 1:
        raise InputError(f"{name}.from and {name}.to must be two numbers, or two lists of equal length")
    values = np.linspace(first, last, checks.count(f"{name}.count", parts["count"], 1, MAX_TARGETS))
    # Rounded, so that 0.3 is the same target in every range that holds it.
    digits = 13 - int(np.floor(np.log10(max(np.abs(values).max(), 1e-200))))
    return np.vectorize(lambda value: round(float(value), digits) + 0.0)(values).tolist()


_SEARCH = search.SearchOptions
SCHEMA: dict[str, dict[str, Key]] = {
    "model": {
        "name": Key(checks.text, None, "a built-in equation, or file.py:function; or give `equations`", file=True),
        "initial": Key(
            _by_unknown,
            None,
            "u(−T): a list, an expression, a file, file.py:function of x, or a table by unknown; zero if absent",
            file=True,
        ),
    },
    "forcing": {
        "spectrum": Key(
            _numbers_or_text,
            None,
            "mexican-hat, flat, an expression of k, rows [k, χ̂], a file of them, or file.py:function of k",
            file=True,
        ),
        "length": Key(checks.positive, None, "ℓ of the Mexican hat; 1 if absent"),
        "k_min": Key(checks.non_negative, None, "force only modes with at least this wavenumber"),
        "k_max": Key(checks.positive, None, "force only modes with at most this wavenumber"),
        "fields": Key(_list_of(_count(0, 63)), None, "the components (vectors, if solenoidal) to force; all if absent"),
        "mean": Key(checks.flag, None, "whether k = 0 is forced; false if absent"),
        "variances": Key(
            _numbers_or_text, None, "the diagonal of χ, in place of a spectrum: a list or a file", file=True
        ),
        "covariance": Key(_numbers_or_text, None, "the matrix χ, in place of a spectrum: rows or a file", file=True),
        "amplitude": Key(checks.positive, 1.0, "a factor on χ"),
    },
    "observable": {
        "name": Key(checks.text, None, "a built-in observable, or file.py:name; or give `expression`", file=True)
    },
    "time": {
        "duration": Key(_duration, 1.0, "T; inf for the stationary density"),
        "steps": Key(partial(checks.count_or_auto, least=1, most=MAX_STEPS), 1000, 'a number of even steps, or "auto"'),
        "tolerance": Key(
            checked_tolerance, None, "of automatic steps and points, or [action, log_prefactor]; 1e-4 if absent"
        ),
    },
    "instanton": {
        "targets": Key(
            _targets, REQUIRED, 'values of the observable: a list, {from, to, count}, or "auto"', alters=False
        ),
        "probability": Key(
            checks.fraction,
            None,
            "down to which automatic targets reach at the largest ε; 1e-12 if absent",
            alters=False,
        ),
        "method": Key(_choice(*search.METHODS), _SEARCH.method, "chernykh-stepanov or lbfgs"),
        "tolerance": Key(checks.fraction, _SEARCH.tolerance, "relative residual at which a search ends"),
        "max_iterations": Key(_count(1, 10**7), _SEARCH.max_iterations, "of one call of the optimiser", alters=False),
        "starts": Key(_count(0, 10**4), _SEARCH.starts, "random starts that look for competing minima"),
        "seed": Key(checks.seed, _SEARCH.seed, "of the random starts"),
        "check_minimum": Key(checks.flag, _SEARCH.check_minimum, "test for saddles and zero modes"),
        "survey": Key(checks.flag, None, "look for competing minima on a coarse mesh; true if absent"),
        "start": Key(checks.text, None, "earlier results to start from, of any resolution", file=True),
    },
    "transition": {
        "start": Key(_by_unknown, REQUIRED, "a state near the first stable one, as model.initial is given", file=True),
        "end": Key(_by_unknown, None, "a state near the second stable one; wherever it leads if absent", file=True),
        "period": Key(checks.positive, None, "of an equation that is periodic in t"),
        "starts": Key(_count(1, 10**4), DEFAULT_STARTS, "pulses of forcing that search for each channel"),
        "seed": Key(checks.seed, 0, "of the pulses"),
    },
    "prefactor": {
        "method": Key(
            _choice("auto", *methods.METHODS, "none"), "auto", "auto, riccati, radon, low-rank, fredholm, bvp or none"
        ),
        "tolerance": Key(checks.fraction, None, "where low-rank and fredholm truncate; chosen if absent"),
        "seed": Key(checks.seed, 0, "of fredholm"),
        "times": Key(_list_of(checks.real), [], "times in [−T, 0] at which to store Q"),
    },
    "pdf": {"noise": Key(_noise, [1.0], "values of ε", alters=False)},
    "refine": {
        "tolerance": Key(checks.fraction, Refinement.tolerance, "relative for the action, absolute for log_prefactor"),
        "points": Key(checks.flag, Refinement.points, "refine the grid as well as the step"),
        "duration": Key(checks.flag, Refinement.duration, "double T too, for the long-time limit"),
        "max_doublings": Key(_count(2, 12), Refinement.max_doublings, "of each", alters=False),
    },
    "sampling": {
        "method": Key(
            _choice("direct", "mixture", "linear", "ibis", "splitting"),
            "direct",
            "direct, mixture, linear or ibis; for a transition direct or splitting",
        ),
        "samples": Key(_count(2, MAX_SAMPLES), 10_000, "for each ε, and for linear and ibis each target", alters=False),
        "seed": Key(checks.seed, 0, "of the random paths"),
        "probability": Key(
            checked_probability, None, "down to which the mixture reaches; instanton.probability if absent"
        ),
        "bin_width": Key(_numbers, None, "of direct and mixture; chosen from pilot paths if absent"),
        "width": Key(checks.positive, DEFAULT_WIDTH, "of the δ function of ibis, in standard deviations"),
        "step": Key(checks.positive, None, "of the random paths of a transition; chosen if absent"),
        "dirichlet": Key(checks.flag, False, "linear also estimates the Dirichlet part"),
    },
    "verify": {
        "samples": Key(
            _count(2, MAX_SAMPLES), DEFAULT_SAMPLES, "for each target, branch and noise strength", alters=False
        ),
        "seed": Key(checks.seed, 0, "of the random paths", alters=False),
    },
    "output": {
        "snapshots": Key(
            _count(0, MAX_STEPS + 1), None, "times at which u and p are stored; 201, 51, 5 or 2 in 0 to 3 dimensions"
        ),
        "figures": Key(checks.flag, True, "draw the figures", alters=False),
    },
    "resources": {
        "memory": Key(checks.positive, None, "GiB a rank; 80 % of the node, shared, if absent", alters=False),
        "threads": Key(_count(1, 1024), 1, "FFTW and BLAS threads a rank", alters=False),
        "split": Key(_choice(*SPLITS), "auto", "what MPI ranks share: auto, targets, columns or fields", alters=False),
        "sectors": Key(checks.flag, None, "split fluctuations by symmetry; in large problems if absent", alters=False),
        "checkpoint_interval": Key(
            checks.non_negative, 60.0, "seconds between checkpoints inside a point", alters=False
        ),
    },
}
SCHEMA["random_initial"] = dict(SCHEMA["forcing"])
SCHEMA["forcing"]["correlation_time"] = Key(checks.positive, None, "τ of an exponential correlation; white if absent")
# These sections switch something on by being there.
OPTIONAL_SECTIONS = ("random_initial", "transition", "refine", "sampling", "verify")
# These also take the arguments of the function that `name` names. Without `name`, they need this key of text.
OPEN_SECTIONS = {"model": "equations", "observable": "expression"}
# What a run with [transition] has no use for: whole sections, and keys.
NOT_FOR_TRANSITIONS = (
    *("observable", "instanton", "refine", "random_initial", "model.initial", "time.duration", "time.steps"),
    *("prefactor.times", "prefactor.seed", "output.snapshots", "resources.split", "resources.sectors"),
    *("sampling.bin_width", "sampling.width", "sampling.dirichlet", "sampling.probability"),
)
