"""The one controller of accuracy: for the values at a target, for a rate, and for the statistics of samples.

A `Quantity` is read on levels, of which the controller knows nothing. An `Axis` is one way in which a level can be too
coarse. An axis that is automatic is refined until the tolerance is met, and one that is given is measured against its
limits, whatever the others are. Each leaves a finding of its kind.

The errors of the axes are taken to add. So each is judged while the others are coarse, and its change is added to the
limit. The steps come last, and are halved and extrapolated. Where errors do not add, because each value of an axis
needs steps of its own, that axis is `outer`: the limit over all the others is taken anew at each of its values.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .errors import ComputationError
from .extrapolation import error_of_the_last, limit_of_a_power_law, limit_of_halvings
from .findings import Finding, Findings, not_checked, passed, updated, warning

# Failures that shorter steps may mend, and how often they are halved for that.
_STEP_FAILURES = ("blow-up", "not-converged", "prefactor-failed")
_RESCUES = 3
# The share of the tolerance for each axis but the steps, which get the rest.
_SHARE = 1 / 3
# Stiffness leaves small terms of lower order in the step, which a few halvings cannot show. They get this share, and
# twice as much where the scheme is of first order.
_HIDDEN_SHARE = 1 / 8
# Extrapolation along an outer axis magnifies the errors of the inner limits, so those get only this share.
_INNER_SHARE = 1 / 6
# An axis that may have no limit is given up if, after so many levels, two more have not cut its error by this factor.
_PATIENCE = 5
_LEAST_GAIN = 2.5
# One estimate of the error of a given axis knows its leading term only, so it is counted with this margin.
_MEASUREMENT_MARGIN = 2.0
# A reading whose relative error is larger than this is not yet a likeness of the limit.
_FAR_OFF = 0.1


@dataclass(frozen=True)
class Reading:
    """The `values` of a quantity on a level; NaN for those that were not wanted. `result` is what they came from.

    The first values have a tolerance, and further ones are only carried along. For each of the first, errors are
    relative to its `scale`, and `scatter` is what no refinement takes out of it.
    """

    level: Any
    values: Array
    scales: Array
    scatter: Array
    result: Any = None


@dataclass(frozen=True)
class Quantity:
    """`read(level, near, wanted)` gives a reading, from the result on a level nearby. It may skip unwanted values.

    `orders` are those of the values' errors in the step.
    """

    names: tuple[str, ...]
    tolerances: Array
    orders: tuple[int, ...]
    read: Callable[[Any, Any, Array], Reading]


@dataclass(frozen=True)
class Comparison:
    """The error of a reading is `factors` times the difference between `level` and `base`, by default its own.

    A value whose factor is NaN is left out. A comparison with a coarser level may overstate the error.
    After a `decisive` one, no more are made.
    """

    level: Any
    factors: Array | float
    base: Any = None
    decisive: bool = False


@dataclass(frozen=True)
class Axis:
    """`noun` is how messages call it, and `remedy` what they advise.

    An axis is automatic if it has `finer(level, result)`, which is called at most `rounds` times. If its error can go
    as a power of `spacing(level)`, that is extrapolated away. `limitless` is the message if there seems to be no limit.

    Otherwise its relative errors must stay within `limits`. `inspect(reading)` estimates them from the reading alone,
    with NaN where it cannot, or gives a finding that settles the matter. If that is not enough, `comparisons(reading)`
    are made, the cheapest first, until one passes.
    """

    kind: str
    noun: str
    remedy: str
    finer: Callable[[Any, Any], Any] | None = None
    rounds: int = 14
    spacing: Callable[[Any], float] | None = None
    limitless: str = ""
    outer: bool = False
    # Whether the other axes go on from the finer of the two levels that agreed, which costs more.
    keeps_finer: bool = False
    # Whether long steps can hide its error, so that it is judged once more on short ones.
    hidden_by_steps: bool = False
    # Whether the error of the steps can add up along it, as it does along the duration if nothing damps it.
    gathers_step_errors: bool = False
    limits: Sequence[float] = ()
    inspect: Callable[[Reading], Array | Finding] | None = None
    comparisons: Callable[[Reading], Iterable[Comparison]] | None = None
    # Whether a given axis is part of the question, so that its error is reported but is not one of the answer.
    defines_the_problem: bool = False


@dataclass(frozen=True)
class Limit:
    """The best `values` and the `errors` of the first ones.

    `halvings` are the readings from which the steps were extrapolated, the finest last; with given steps there is
    one. `reached` has, for every automatic axis, the reading that lies furthest along it. `start` is the first
    reading, if the limit was taken in one go.
    """

    values: Array
    errors: Array
    findings: Findings
    halvings: tuple[Reading, ...]
    reached: dict[str, Reading]
    start: Reading | None = None

    @property
    def finest(self) -> Reading:
        return self.halvings[-1]


@dataclass(frozen=True)
class _Converged:
    """The last two readings along an axis, the best values, and their errors."""

    lower: Reading
    upper: Reading
    values: Array
    errors: Array


class _Drift(Exception):
    """The values move ever faster along an axis, so the errors of that axis and of the steps do not add."""

    def __init__(self, axis: Axis) -> None:
        self.axis = axis


class _Controller:
    def __init__(self, quantity: Quantity, steps: Axis | None) -> None:
        self._quantity = quantity
        self._steps = steps
        self._count = len(quantity.names)
        self._all = np.ones(self._count, bool)

    def _excess(self, errors: Array, reading: Reading, share: float | Array) -> Array:
        """The errors in units of their share of the tolerance. A value that is missing has none."""
        allowed = share * self._quantity.tolerances * reading.scales + 3 * reading.scatter
        with np.errstate(invalid="ignore"):  # a value without a tolerance may have an infinite error
            return np.nan_to_num(errors / np.maximum(allowed, 1e-300))

    def _unresolved(self, axis: Axis, excess: Array) -> ComputationError:
        name = self._quantity.names[int(np.argmax(excess > 1))]
        return ComputationError(
            f"refining the {axis.noun} did not bring {name} to the tolerance: {axis.remedy}", "unresolved"
        )

    def passed(self, axis: Axis, errors: Array, reading: Reading) -> Finding:
        return passed(axis.kind, np.nan_to_num(errors / np.maximum(reading.scales, 1e-300)).max())

    def _halved(self, level: Any, result: Any) -> Any:
        assert self._steps is not None and self._steps.finer is not None
        return self._steps.finer(level, result)

    def read(self, level: Any, near: Any, wanted: Array | None = None) -> tuple[Reading, int]:
        """On a level, or on the first with shorter steps on which nothing fails; and how often they were halved."""
        may_halve = self._steps is not None and self._steps.finer is not None
        halvings = 0
        while True:
            try:
                return self._quantity.read(level, near, self._all if wanted is None else wanted), halvings
            except ComputationError as error:
                if not may_halve or halvings == _RESCUES or error.status not in _STEP_FAILURES:
                    raise
            level = self._halved(level, near)
            halvings += 1

    def _best_of(self, axis: Axis, readings: list[Reading]) -> tuple[Array, Array]:
        """The last values, or their limit as a power law where that is the more certain; and the errors."""
        history = np.array([reading.values for reading in readings])
        values = history[-1].copy()
        errors = error_of_the_last(history)
        if axis.spacing is not None and len(readings) > 3:
            spacings = np.array([axis.spacing(reading.level) for reading in readings])
            for column in np.flatnonzero(np.isfinite(history[-4:]).all(axis=0)):
                limit, error = limit_of_a_power_law(spacings, history[:, column])
                if error < errors[column]:
                    values[column] = limit
                    errors[column] = error
        return values, errors[: self._count]

    def converge(self, axis: Axis, first: Reading) -> _Converged:
        """Go along an axis until the values settle."""
        assert axis.finer is not None
        readings = [first]
        excesses: list[Array] = []
        for _ in range(axis.rounds):
            lower = readings[-1]
            upper, halvings = self.read(axis.finer(lower.level, lower.result), lower.result)
            # Readings can be compared only if their steps are of the same length.
            for _ in range(halvings):
                lower = self._quantity.read(self._halved(lower.level, lower.result), lower.result, self._all)
                readings = [lower]
            readings.append(upper)
            values, errors = self._best_of(axis, readings)
            excesses.append(self._excess(errors, upper, _SHARE))
            if excesses[-1].max() <= 1:
                return _Converged(lower, upper, values, errors)
            if axis.gathers_step_errors and self._drifts(readings):
                raise _Drift(axis)
            if axis.limitless and len(excesses) >= _PATIENCE and excesses[-1].max() > excesses[-3].max() / _LEAST_GAIN:
                name = self._quantity.names[int(np.argmax(excesses[-1]))]
                raise ComputationError(f"{name} {axis.limitless}", "unresolved")
        raise self._unresolved(axis, excesses[-1])

    def _drifts(self, readings: list[Reading]) -> bool:
        """Whether all values that have not settled change more with each level."""
        if len(readings) < 3:
            return False
        before, last = np.abs(np.diff([reading.values[: self._count] for reading in readings[-3:]], axis=0))
        unsettled = self._excess(last, readings[-1], _SHARE) > 1
        return bool((last > before)[unsettled].all())

    def _extrapolated(self, readings: list[Reading]) -> tuple[Array, Array]:
        """Each value from those of the readings that have it. The error is infinite while they are too few."""
        history = np.array([reading.values for reading in readings])
        values = np.full(history.shape[1], math.nan)
        errors = np.full(history.shape[1], math.nan)
        orders = [*self._quantity.orders, *[2] * (history.shape[1] - self._count)]
        first_change = np.abs(history[1] - history[0])[: self._count] / np.maximum(readings[1].scales, 1e-300)
        for column, order in enumerate(orders):
            sequence = history[np.isfinite(history[:, column]), column]
            if len(sequence) == 1:
                errors[column] = math.inf
            elif len(sequence):
                values[column], errors[column] = limit_of_halvings(sequence, order)
            if len(sequence) == 2 and column < self._count:
                # One difference can vanish by chance, but hardly that of every value.
                errors[column] = max(errors[column], np.nanmax(first_change) * readings[1].scales[column])
        if len(readings) < 3:
            errors[0] = math.inf
        return values, errors[: self._count]

    def extrapolate(self, first: Reading, share: Array, each_its_own: bool) -> tuple[Array, Array, list[Reading]]:
        """The limit of short steps, its errors and the readings. With `each_its_own`, a value that is done is left."""
        assert self._steps is not None
        readings = [first]
        excess = np.full(self._count, math.inf)
        for _ in range(self._steps.rounds):
            last = readings[-1]
            wanted = excess > 1 if each_its_own else self._all
            reading, halvings = self.read(self._halved(last.level, last.result), last.result, wanted)
            if halvings:
                # The sequence is broken, and starts again with all values.
                readings = [reading if wanted.all() else self.read(reading.level, reading.result)[0]]
                excess = np.full(self._count, math.inf)
                continue
            readings.append(reading)
            values, errors = self._extrapolated(readings)
            scatter = np.max([one.scatter for one in readings[-2:]], axis=0)
            now = self._excess(errors, dataclasses.replace(reading, scatter=scatter), share)
            excess = np.where(np.isfinite(reading.values[: self._count]), now, np.minimum(now, excess))
            if excess.max() <= 1:
                return values, errors, readings
        raise self._unresolved(self._steps, excess)

    def _compared(self, comparison: Comparison, reading: Reading, wanted: Array) -> Array:
        base = reading
        if comparison.base is not None:
            base = self._quantity.read(comparison.base, reading.result, wanted)
        other = self._quantity.read(comparison.level, base.result, wanted)
        return comparison.factors * np.abs(other.values - base.values)[: self._count]

    def measure(self, axis: Axis, reading: Reading) -> tuple[Finding, Array]:
        """The finding on an axis that is given, and its errors; NaN where they are not known."""
        present = np.isfinite(reading.values[: self._count])
        allowed = np.array(axis.limits) * reading.scales + 3 * reading.scatter
        estimate = np.full(self._count, math.nan) if axis.inspect is None else axis.inspect(reading)
        if isinstance(estimate, Finding):
            return estimate, np.full(self._count, math.nan)
        errors = np.where(estimate <= allowed, estimate, math.nan)
        doubted = present & np.isnan(errors)
        comparisons = iter(axis.comparisons(reading) if axis.comparisons else ())
        while doubted.any() and (comparison := next(comparisons, None)):
            compared = doubted & np.isfinite(comparison.factors)
            if not compared.any():
                continue
            try:
                errors = np.where(compared, self._compared(comparison, reading, compared), errors)
            except ComputationError:
                continue  # a coarser level may fail, and says nothing about this one then
            doubted = present & ~(errors <= allowed)
            if comparison.decisive:
                break
        if not doubted.any():
            return self.passed(axis, errors, reading), errors
        worst = int(np.argmax(doubted))
        name = self._quantity.names[worst]
        if math.isnan(errors[worst]):
            message = f"the {axis.noun} may be too coarse for {name}, which could not be measured"
            return not_checked(axis.kind, message, axis.remedy, "warning"), errors
        message = f"the {axis.noun} changes {name} by about {errors[worst]:.1e}"
        return warning(axis.kind, message, axis.remedy, errors[worst] / max(reading.scales[worst], 1e-300)), errors


def _limit_of_limits(quantity: Quantity, level: Any, near: Any, outer: Axis, steps: Axis, others: list[Axis]) -> Limit:
    inner = dataclasses.replace(quantity, tolerances=_INNER_SHARE * quantity.tolerances)
    limits: dict[int, Limit] = {}

    def read(level: Any, near: Any, _wanted: Array) -> Reading:
        limit = control(inner, level, steps, others, near)
        reading = Reading(level, limit.values, limit.finest.scales, limit.finest.scatter, limit.halvings[0].result)
        limits[id(reading)] = limit
        return reading

    controller = _Controller(dataclasses.replace(quantity, read=read), None)
    first = controller.read(level, near)[0]
    if outer.finer is None:
        limit = limits[id(first)]
        finding, errors = controller.measure(outer, first)
        findings = updated(limit.findings, [finding])
        return dataclasses.replace(limit, errors=limit.errors + np.nan_to_num(errors), findings=findings)
    found = controller.converge(outer, first)
    limit = limits[id(found.upper)]
    return Limit(
        found.values,
        found.errors + 3 * limit.errors,
        updated(limit.findings, [controller.passed(outer, found.errors, found.upper)]),
        limit.halvings,
        limit.reached | {outer.kind: limit.finest},
    )


def _is_far_off(reading: Reading, limit: Array, scales: Array) -> bool:
    errors = np.abs(reading.values - limit)[: len(scales)]
    return bool((errors > _FAR_OFF * scales).any())


class _Tally:
    """What the axes have added to the values and to their errors so far, by their kinds."""

    def __init__(self, controller: _Controller) -> None:
        self._controller = controller
        self.changes: dict[str, Array] = {}
        self.errors: dict[str, Array] = {}
        self.reached: dict[str, Reading] = {}

    def settle(self, axis: Axis, start: Reading) -> Reading:
        """Go along an automatic axis. Returns the reading from which the next axis goes on."""
        found = self._controller.converge(axis, start)
        kept = found.upper if axis.keeps_finer else found.lower
        self.changes[axis.kind] = found.values - kept.values
        self.errors[axis.kind] = found.errors
        self.reached[axis.kind] = found.upper
        return kept

    def settle_again(self, axis: Axis, start: Reading, steps: Axis) -> None:
        """On shorter steps. The change found there takes the place of that on long ones."""
        assert steps.spacing is not None
        on_long_steps = self.changes[axis.kind]
        kept = self.settle(axis, start)
        if steps.spacing(kept.level) == steps.spacing(start.level):
            self.changes[axis.kind] = self.changes[axis.kind] + kept.values - start.values
        else:
            self.changes[axis.kind] = on_long_steps
        # What is still hidden grows with the change itself.
        still_hidden = np.abs(self.changes[axis.kind][: len(start.scales)]) / 2
        self.errors[axis.kind] = self.errors[axis.kind] + still_hidden

    def measure(self, axis: Axis, reading: Reading) -> Finding:
        finding, errors = self._controller.measure(axis, reading)
        if not axis.defines_the_problem:
            self.errors[axis.kind] = _MEASUREMENT_MARGIN * np.nan_to_num(errors)
        return finding


def control(
    quantity: Quantity, level: Any, steps: Axis, others: Sequence[Axis] = (), near: Any = None, lazy: bool = True
) -> Limit:
    """Start on the coarsest `level`, from a result `near` by. Raises ComputationError if the tolerance is not met.

    If `lazy`, a value that has met its tolerance is not read on shorter steps.
    """
    for outer in others:
        if outer.outer:
            return _limit_of_limits(quantity, level, near, outer, steps, [axis for axis in others if axis is not outer])
    try:
        return _sum_of_limits(quantity, level, near, steps, others, lazy)
    except _Drift as drift:
        axis = drift.axis
    rest = [other for other in others if other is not axis]
    if steps.finer is not None:
        return _limit_of_limits(
            quantity, level, near, dataclasses.replace(axis, gathers_step_errors=False), steps, rest
        )
    limit = control(quantity, level, steps, rest, near, lazy)
    doubt = warning(
        axis.kind, f"the error of the {steps.noun} grows with the {axis.noun}, and hides its own", steps.remedy
    )
    return dataclasses.replace(limit, findings=(*limit.findings, doubt))


def _sum_of_limits(quantity: Quantity, level: Any, near: Any, steps: Axis, others: Sequence[Axis], lazy: bool) -> Limit:
    controller = _Controller(quantity, steps)
    tally = _Tally(controller)
    automatic = [axis for axis in others if axis.finer is not None]
    reading = start = controller.read(level, near)[0]
    for axis in automatic:
        reading = tally.settle(axis, reading)

    values = reading.values
    halvings = [reading]
    if steps.finer is not None:
        hidden = [axis for axis in automatic if axis.hidden_by_steps]
        hidden_shares = _HIDDEN_SHARE * np.where(np.array(quantity.orders) < 2, 2, 1)
        share = 1 - _SHARE * len(automatic) - hidden_shares
        values, errors, halvings = controller.extrapolate(reading, share, each_its_own=lazy and not hidden)
        scales = halvings[-1].scales
        tally.errors[steps.kind] = errors + hidden_shares * quantity.tolerances * scales
        if _is_far_off(reading, values, scales):
            # Such long steps cannot tell how far the other axes must go. To measure one, half steps are near enough.
            if automatic:
                near = next((one for one in halvings if not _is_far_off(one, values, scales)), halvings[-1])
                return control(quantity, near.level, steps, others, near.result, lazy)
            reading = halvings[1]
        for axis in hidden:
            tally.settle_again(axis, halvings[-2], steps)
        automatic.append(steps)
    elif automatic:
        tally.errors["hidden"] = _HIDDEN_SHARE * quantity.tolerances * reading.scales

    findings = [tally.measure(axis, reading) for axis in [steps, *others] if axis.finer is None]
    findings += [controller.passed(axis, tally.errors[axis.kind], reading) for axis in automatic]
    scatter = np.max([one.scatter for one in halvings[-3:]], axis=0)
    errors = sum(tally.errors.values(), 2 * scatter)
    return Limit(sum(tally.changes.values(), values), errors, tuple(findings), tuple(halvings), tally.reached, start)


def coarsest_level(quantity: Quantity, level: Any, axes: Sequence[Axis]) -> tuple[Reading, Findings]:
    """For what is computed on one level and not extrapolated, as samples are. The steps are the first of the `axes`.

    Each axis is measured as a given one is, and made `finer` until it passes or its `rounds` are used up. A change of
    one can spoil another, so they take turns until none has moved.
    """
    controller = _Controller(quantity, None)
    steps = axes[0] if axes[0].kind == "steps" else None
    rounds_left = {axis.kind: axis.rounds for axis in axes}

    def read(level: Any, near: Any) -> Reading:
        while True:
            try:
                return controller.read(level, near)[0]
            except ComputationError as error:
                if steps is None or not rounds_left["steps"] or error.status not in _STEP_FAILURES:
                    raise
            level = _refined(steps, level, near, rounds_left)

    reading = read(level, None)
    while True:
        findings = []
        for axis in axes:
            findings.append(controller.measure(axis, reading)[0])
            if findings[-1].severity == "warning" and rounds_left[axis.kind]:
                try:
                    finer = _refined(axis, reading.level, reading.result, rounds_left)
                except ComputationError:
                    continue  # it does not fit, and the finding stands
                reading = read(finer, reading.result)
                break
        else:
            return reading, tuple(findings)


def _refined(axis: Axis, level: Any, near: Any, rounds_left: dict[str, int]) -> Any:
    assert axis.finer is not None
    rounds_left[axis.kind] -= 1
    return axis.finer(level, near)
