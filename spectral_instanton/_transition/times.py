"""Measured times of a transition, from the tallies of plain paths or of splitting."""

import json
import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array
from .._core.controller import Axis, Comparison, Quantity, Reading, control
from .._core.display import Shown
from .._core.findings import Finding, Judged, not_checked, passed, verdict_repr, warning
from .._sampling.tally import Tally
from .chain import Term, influences, total_rate

# What the step may leave in the logarithm of the rate.
STEP_LIMIT = 0.02
# The last replicas of a repeat should descend from at least so many first ones, in effect. One over this number is
# about the variance of the logarithm of its estimate. With fewer the estimates are skewed: most are too low, and so is
# their spread.
_LEAST_ANCESTORS = 2.0
_LEAST_REPEATS = 5


def _estimate(tally: Tally, row: int) -> tuple[float, float]:
    """The logarithm of the rate and its standard error: on the given step in row 0, and on twice that in row 1.

    Each jump has its own repeats, which are weighted by their replicas. The chain of all jumps joins them.
    """
    weight = float(tally["sum_replicas"])
    repeats = int(tally["sum_repeats"])
    total, weighted, squares, shift = (
        np.reshape(tally[name], (2, -1))[row] for name in ("first_rates", "first_weighted", "second_rates", "shift")
    )
    if repeats < 2 or not total.all():
        return math.nan, math.nan
    means = total / weight
    variances = (squares - 2 * means * weighted + means**2 * tally["sum_squared_replicas"]) / weight**2
    errors = np.sqrt(np.maximum(variances, 0) * repeats / (repeats - 1)) / means
    table = np.array(json.loads(tally["jumps"]))
    sampled = np.flatnonzero(np.isnan(table[:, 2]))
    table[sampled, 2] = np.log(means) + shift
    jumps = [(int(source), int(destination), Term(0.0, 0, value)) for source, destination, value in table.tolist()]
    rate = total_rate(jumps)
    if rate is None:
        return math.nan, math.nan
    powers = np.array(list(influences(jumps, range(len(jumps))).values()))[sampled]
    return rate.log_prefactor, float(np.linalg.norm(powers * errors))


def _of_the_step(tally: Tally) -> tuple[Finding, float]:
    """From the same repeats on steps of twice the length. The level of a reading is its row."""
    estimates = [_estimate(tally, row) for row in (0, 1)]
    factor = 1 / (2 ** int(tally["order"]) - 1)
    scatter = factor * math.hypot(estimates[0][1], estimates[1][1])
    if math.isnan(scatter):
        return not_checked("steps", "there is no estimate on longer steps to compare with"), math.nan

    def read(row: int, _near: None, _wanted: Array) -> Reading:
        return Reading(row, np.array(estimates[row][:1]), np.ones(1), np.array([scatter]))

    remedy = "give a shorter `step` (sampling.step)"
    steps = Axis("steps", "step", remedy, limits=[STEP_LIMIT], comparisons=lambda _: [Comparison(1, factor)])
    limit = control(Quantity(("log_rate",), np.array([STEP_LIMIT]), (int(tally["order"]),), read), 0, steps)
    return limit.findings[0], factor * abs(estimates[0][0] - estimates[1][0])


class PassageTimes(Judged, Shown):
    """The measured `mean_time` from the start to the end, with one standard error. `log_rate` is minus its logarithm.

    `method` is "direct" or "splitting". See docs/transitions.md for the other attributes.
    """

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.method = "splitting" if tally["method"] == "splitting" else "direct"
        self.noise = float(tally["noise"])
        self.step = float(tally["step"])
        self.samples = int(tally["sum_samples"])
        self.blown_up = int(tally["sum_blown_up"])
        self.unfinished = int(tally.get("sum_unfinished", 0))
        self.repeats = int(tally.get("sum_repeats", 0))
        self.log_rate = self.log_rate_error = self.step_error = self.ancestors = math.nan
        self.findings = tuple(self._split() if self.method == "splitting" else self._counted())
        with np.errstate(over="ignore"):
            self.mean_time = float(np.exp(-self.log_rate))
        self.mean_time_error = self.mean_time * self.log_rate_error

    def _counted(self) -> Iterator[Finding]:
        """Paths that were unfinished at the time limit add their time, as an exponential law demands."""
        total, squares = self.tally["sum_times"]
        arrived = self.samples - self.blown_up - self.unfinished
        if arrived > 1:
            mean = float(total / arrived)
            variance = mean**2 if self.unfinished else (squares - total**2 / arrived) / (arrived - 1)
            self.log_rate = -math.log(mean)
            self.log_rate_error = math.sqrt(variance / arrived) / mean
        yield not_checked("steps")
        if self.blown_up:
            yield warning("paths", f"{self.blown_up} paths blew up and are left out", "lower the step", self.blown_up)
        if self.unfinished:
            yield warning("paths", f"{self.unfinished} paths had not arrived after 20 times the predicted mean")
        yield passed("paths")

    def _split(self) -> Iterator[Finding]:
        self.log_rate, self.log_rate_error = _estimate(self.tally, 0)
        finding, self.step_error = _of_the_step(self.tally)
        yield finding
        self.ancestors = float(np.min(self.tally["sum_ancestors"]) / max(self.repeats, 1))
        if self.repeats < _LEAST_REPEATS:
            yield warning("repeats", f"the error comes from only {self.repeats} repeats", "raise `samples`")
        else:
            yield passed("repeats", self.repeats)
        if self.ancestors < _LEAST_ANCESTORS:
            message = (
                f"the replicas that arrived descend from only {self.ancestors:.1f} ancestors a repeat, so the rate and "
                "its error are likely to be too low"
            )
            yield warning("ancestors", message, "raise `samples`", self.ancestors)
        else:
            yield passed("ancestors", self.ancestors)
        if self.blown_up:
            message = (
                f"{self.blown_up} paths blew up inside the basin, or left the domain of a function, and count as failed"
            )
            yield warning("paths", message, "lower the step", self.blown_up)
        yield passed("paths")

    def __repr__(self) -> str:
        values = f"noise={self.noise:g}, mean_time={self.mean_time:.5g} ± {self.mean_time_error:.2g}"
        return f"PassageTimes({values}, method={self.method!r}, {verdict_repr(self)})"
