"""The steps, the grid and the stationary window of any sampler: chosen if they are automatic, and measured always.

A sampler names some statistics of pilot paths, and the controller compares them between levels. The pilots have the
same forcing on all levels, so a difference is known far better than the statistics themselves.

What is left of the error of an automatic axis is added to the error bars. That of a given axis is not, since the user
asked for that discrete problem, but it is a warning once it exceeds them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.controller import Axis, Comparison, Quantity, Reading, coarsest_level
from .._core.errors import ComputationError, InputError
from .._core.findings import Finding, Findings, findings_as_json, not_checked, passed, stored_findings, updated, warning
from .._dynamics.discretisation import Discretisation
from .._dynamics.last_step import fast_fluctuations, with_graded_end
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.step_errors import clock_limits
from .._instanton.adaptation import finer_grid
from .pilots import Statistics
from .tally import Tally

KINDS = ("steps", "points", "duration")
_NOUNS = {"steps": "step", "points": "grid", "duration": "stationary window"}
_IF_GIVEN = {"steps": "raise time.steps", "points": "raise model.points"}
FEWEST_STEPS = 16
# In unknowns: below the first, pilots cost less than making them ready; beyond the second, each takes seconds.
_SMALL_SYSTEM = 256
_HUGE_SYSTEM = 10**5
_MOST_PILOTS_FACTOR = 16
# By dimension. In chaos no number of steps makes paths agree, and the search for one must end.
_MOST_STEPS = (2**14, 2**16, 2**12, 2**11)
_MOST_GRIDS = 10
_MOST_WINDOWS = 5
# Grids converge faster than any power, so one that is this much finer shows nearly all of the error.
_GRID_FACTOR = 1.3
# A difference counts as far as it exceeds so many standard errors, and only if it rests on so many pilots.
_SIGNIFICANT = 3.0
_FEWEST_EFFECTIVE = 6.0
# A difference that is too large, but may be chance, is measured again with so many times the pilots. The last factor
# is for statistics that only a few of the pilots bear on, and only where paths are cheap.
_MORE_PILOTS = (1, 4, 16)
# By dimension. Up to so many steps it is cheaper to take such a difference as it stands, and halve them.
_CHEAP_STEPS = (512, 256, 64, 32)
# The final measurement takes more pilots only for errors beyond this multiple of the allowed one.
_WORTH_KNOWING = 2.0
# Samples are allowed this multiple of the problem's tolerance, in standard deviations of the observable. With the
# default it is a third of the statistical error of ten thousand paths.
_TOLERANCE_FACTOR = 30
# On a grid, steps of first order would take too long for that, and get this much more.
_FIRST_ORDER_FACTOR = 3
# The share of pilots that blow up may change by this part of the allowed error only, which is less than one pilot.
BLOWN_STATISTIC = "the share of paths that blow up"
BLOWN_SCALE = 1e-3
# What `Gauge.measure` adds to a tally.
LEVEL_ENTRIES = ("level_errors", "given_errors", "allowed_errors", "level_findings")


def allowed_error(level: Level) -> float:
    costly = level.model.multiplicative and level.model.space.dimension
    return _TOLERANCE_FACTOR * level.accuracy.tolerance * (_FIRST_ORDER_FACTOR if costly else 1)


def pilot_count(level: Level, usual: int = 32) -> int:
    """A small system costs so little that it can afford many times the `usual` number. A huge one gets half."""
    space = level.model.space
    if not space.dimension:
        return usual * int(np.clip(_SMALL_SYSTEM // space.size, 1, _MOST_PILOTS_FACTOR))
    return usual if level.planner.whole_size < _HUGE_SYSTEM else usual // 2


def even_steps(level: Level, least: int = FEWEST_STEPS) -> Level:
    """Where automatic steps start. Random paths are rough at all times, so their steps are all alike.

    Only the last is graded, if a fast unknown needs that. The scheme is the exponential one, which keeps steady states.
    """
    if not level.accuracy.auto_steps:
        return level
    level = level.with_mesh(Mesh.even(level.duration, least, exponential=True))
    while level.steps < _MOST_STEPS[0] and level.mesh.lengths[0] > clock_limits(Discretisation(level)).min():
        level = level.with_half_steps()
    return level.with_mesh(with_graded_end(level.mesh, level.model.linear.gap))


class _Seen(NamedTuple):
    """A level, and the values that the controller has of it."""

    level: Level
    values: Array


class _Difference(NamedTuple):
    """The `change` of the statistics from one level to another, with its standard error."""

    change: Array
    scatter: Array
    effective: Array

    @staticmethod
    def between(lower: Statistics, upper: Statistics) -> "_Difference":
        with np.errstate(all="ignore"):
            change = np.nan_to_num(upper.values - lower.values, posinf=0, neginf=0)
            scatter = np.nan_to_num((upper.influences - lower.influences).std(axis=0) / len(lower.influences) ** 0.5)
        return _Difference(change, scatter, np.maximum(lower.effective, upper.effective))

    @property
    def certain(self) -> Array:
        """The size that chance cannot explain."""
        return np.maximum(np.abs(self.change) - _SIGNIFICANT * self.scatter, 0) * (self.effective >= _FEWEST_EFFECTIVE)

    @property
    def likely(self) -> Array:
        """The size whose square has no bias."""
        return np.sqrt(np.maximum(self.change**2 - self.scatter**2, 0))

    @property
    def credible(self) -> Array:
        """What is certain, and where too few pilots leave that open, what is likely."""
        return np.where(self.effective >= _FEWEST_EFFECTIVE, self.certain, self.likely)


def level_key(level: Level) -> tuple[int, int, float]:
    """Tells the levels of one gauge apart."""
    return level.steps, level.points, level.duration


class Gauge:
    """Measures the error of a level, from `statistics(level, factor)` of so many times the usual number of pilots.

    That function raises a ComputationError where paths blow up. The error of each statistic may be its entry of
    `scales` times the allowed error. A `thorough` gauge may take more pilots.
    """

    def __init__(
        self,
        statistics: Callable[[Level, int], Statistics],
        names: Sequence[str],
        scales: Array,
        thorough: bool = False,
    ) -> None:
        self._thorough = thorough
        self._compute = statistics
        self._names = tuple(names)
        self._scales = scales
        self._known: dict[tuple[Any, ...], Statistics] = {}

    def _statistics(self, level: Level, factor: int) -> Statistics:
        key = (*level_key(level), factor)
        if key not in self._known:
            with np.errstate(all="ignore"):
                self._known[key] = self._compute(level, factor)
        return self._known[key]

    def _difference(self, lower: Level, upper: Level, matters: Array) -> _Difference:
        """From as many pilots as it takes to tell whether any statistic changes by more than what `matters`."""
        cheap = lower.model.space.dimension < 2
        for factor in _MORE_PILOTS if self._thorough and cheap else _MORE_PILOTS[:-1]:
            if factor > 1 and factor * upper.steps > 2 * _MOST_STEPS[lower.model.space.dimension]:
                break
            found = _Difference.between(self._statistics(lower, factor), self._statistics(upper, factor))
            if (np.abs(found.change) <= matters).all() or (found.certain > matters).any():
                break
        return found

    def _read(self, level: Level, near: _Seen | None, _wanted: Array) -> Reading:
        """The controller sees only that part of a change which is more than the pilots' own scatter."""
        own = self._statistics(level, 1)
        values = np.zeros(len(self._names))
        if near is not None:
            halved = level.mesh.lengths[-1] < near.level.mesh.lengths[-1]
            if halved and level.steps <= _CHEAP_STEPS[level.model.space.dimension]:
                change = _Difference.between(self._statistics(near.level, 1), own).change
            else:
                matters = allowed_error(level) * self._scales / _error_factor("steps" if halved else "points", level)
                change = self._difference(near.level, level, matters).credible
            values = near.values + change
        return Reading(level, values, self._scales, 0 * values, _Seen(level, values))

    def _axes(self, level: Level, kinds: Sequence[str]) -> list[Axis]:
        limits = [allowed_error(level)] * len(self._names)

        def axis(kind: str, rounds: int) -> Axis:
            def finer(level: Level, _near: Any) -> Level:
                return _FINER[kind](level)

            def comparisons(reading: Reading) -> list[Comparison]:
                try:
                    return [Comparison(_FINER[kind](reading.level), _error_factor(kind, level))]
                except (ComputationError, InputError):
                    return []

            remedy = "raise time.tolerance, or give it and compare two values"
            return Axis(kind, _NOUNS[kind], remedy, finer, rounds, limits=limits, comparisons=comparisons)

        halvings = max(0, round(math.log2(_MOST_STEPS[level.model.space.dimension] / level.steps)))
        rounds = {"steps": halvings, "points": _MOST_GRIDS, "duration": _MOST_WINDOWS}
        return [axis(kind, rounds[kind]) for kind in KINDS if kind in kinds]

    def _quantity(self, level: Level) -> Quantity:
        count = len(self._names)
        return Quantity(self._names, np.full(count, allowed_error(level)), (2,) * count, self._read)

    def choose(self, level: Level, kinds: Sequence[str] = KINDS) -> tuple[Level, Findings]:
        """The coarsest level from this one on that is fine enough along these axes, as far as they are automatic."""
        refined = [kind for kind in kinds if _is_automatic(kind, level)]
        if not refined:
            return level, ()
        reading, findings = coarsest_level(self._quantity(level), level, self._axes(level, refined))
        return reading.level, findings

    def measure(self, level: Level, noise: float | None, findings: Findings, kinds: Sequence[str] = KINDS) -> Tally:
        """The entries of a tally that say how fine its level is. `findings` are those of the choice.

        `noise` is that of the paths, if they are not linear.
        """
        likely, certain = np.zeros((2, len(KINDS), len(self._names)))
        allowed = allowed_error(level) * self._scales
        doubts = [finding for finding in findings if finding.severity == "warning"]
        for row, kind in enumerate(KINDS):
            if kind not in kinds or not _applies(kind, level):
                continue
            if kind == "points" and level.model.setting.tied_to_grid:
                doubts.append(not_checked(kind))
                continue
            try:
                found = self._difference(
                    level, _FINER[kind](level), _WORTH_KNOWING * allowed / _error_factor(kind, level)
                )
            except (ComputationError, InputError) as error:
                doubts.append(not_checked(kind, f"the {_NOUNS[kind]} could not be tested", str(error), "note"))
                continue
            likely[row] = _error_factor(kind, level) * found.likely
            certain[row] = _error_factor(kind, level) * found.certain
        doubts += _hidden_from_halving(level, noise)
        automatic = np.array([_is_automatic(kind, level) for kind in KINDS])
        given = np.array([kind in kinds and _applies(kind, level) for kind in KINDS]) & ~automatic
        return {
            "level_errors": likely[automatic].sum(axis=0),
            "given_errors": np.where(given[:, None], certain, math.nan),
            "allowed_errors": allowed,
            "level_findings": findings_as_json(updated(findings, doubts)),
        }


def _hidden_from_halving(level: Level, noise: float | None) -> list[Finding]:
    """What steps and half steps can miss alike."""
    discrete = Discretisation(level)
    found = []
    if not level.accuracy.auto_steps and (level.mesh.lengths > 2 * clock_limits(discrete)).any():
        message = "the steps pass over a pulse or an oscillation in the equation"
        found.append(warning("steps", message, _IF_GIVEN["steps"]))
    if noise is not None:
        xi = math.sqrt(noise) * np.random.default_rng(0).standard_normal(discrete.noise_size)
        found.append(fast_fluctuations(discrete, xi, noise))
    return found


def _finer_grid(level: Level) -> Level:
    model = level.model
    return finer_grid(level, np.sqrt(sum(model.powers()) + model.initial**2), _GRID_FACTOR)


def _longer_window(level: Level) -> Level:
    return level.with_mesh(level.mesh.lengthened(2 * level.duration))


_FINER: dict[str, Callable[[Level], Level]] = {
    "steps": Level.with_half_steps,
    "points": _finer_grid,
    "duration": _longer_window,
}


def _error_factor(kind: str, level: Level) -> float:
    """The error of a level over its difference from the next. Random paths converge with an order between 1 and 2."""
    if kind == "steps":
        return 2.0 if level.model.multiplicative else 1.5
    return 1.3


def _applies(kind: str, level: Level) -> bool:
    return {"steps": True, "points": level.model.space.dimension > 0, "duration": level.accuracy.stationary}[kind]


def _is_automatic(kind: str, level: Level) -> bool:
    accuracy = level.accuracy
    return {"steps": accuracy.auto_steps, "points": accuracy.auto_points, "duration": accuracy.stationary}[kind]


def level_errors(tally: Tally, count: int) -> Array:
    """What the automatic axes leave in each of the sampler's statistics. Earlier releases did not measure it."""
    return np.asarray(tally.get("level_errors", np.zeros(count)))


def level_findings(tally: Tally, names: Sequence[str], error_bars: Array) -> Findings:
    """On every axis. A given one fails if it changes a statistic by more than is allowed, and than its error bar."""
    if "given_errors" not in tally:
        return (not_checked("steps", "an earlier release did not measure the step error of samples"),)
    found: list[Finding] = []
    for kind, errors in zip(KINDS, tally["given_errors"], strict=True):
        excess = errors / np.fmax(error_bars, tally["allowed_errors"])
        if np.isnan(errors).all():
            continue
        worst = int(np.argmax(excess))
        if excess[worst] > 1:
            message = (
                f"the {_NOUNS[kind]} changes {names[worst]} by about {errors[worst]:.1e}, "
                "which the error bars do not include"
            )
            found.append(warning(kind, message, _IF_GIVEN[kind], errors[worst]))
        else:
            found.append(passed(kind, errors.max()))
    stored = stored_findings({"findings": str(tally["level_findings"])})
    settled = {finding.kind for finding in stored}
    return (*stored, *(finding for finding in found if finding.kind not in settled))
