"""What the mixture gives: the density, tail probabilities and moments, with their errors and what is doubtful."""

import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.display import Shown
from .._core.findings import Finding, Judged, passed, stored_findings, verdict_repr, warning
from .._core.monitor import State
from .accuracy import BLOWN_STATISTIC, level_errors, level_findings
from .moments import MOMENT_STATISTICS, MOMENTS, moment_units, standard_moments
from .tally import Tally, blow_up_finding

# An error bar that rests on fewer effective paths than this is itself too uncertain, and mostly too small.
FEWEST_EFFECTIVE = 20
# Weights are dominated by a few paths if fewer than this part of a rung's paths are effective.
_LEAST_EFFECTIVE_SHARE = 0.01
# A stratum's own mean is taken out of the variance only if it has so many paths.
_FEWEST_IN_A_STRATUM = 16
# A tail has reached the probability that was asked for if it comes within this factor.
_NEAR_ENOUGH = 100.0
# The statistics of a level are the moments, the share of paths that blow up, and then the tails.
_FIRST_TAIL = len(MOMENTS) + 1


def statistic_names(targets: Array) -> list[str]:
    return [*MOMENT_STATISTICS, BLOWN_STATISTIC, *(f"log P of the tail beyond {target:.4g}" for target in targets)]


class Distribution(Shown, Judged):
    """The true distribution at one ε. Errors are one standard error; the fields are listed in docs/api.md."""

    method = "mixture"

    def __init__(self, tally: Tally, kept_plan: State | None = None) -> None:
        """The plan spares an extension the search for instantons. Files do not hold it."""
        self.tally = tally
        self.kept_plan = kept_plan
        self.noise = float(tally["noise"])
        self.probability = float(tally["probability"])
        self.samples = int(tally["sum_samples"])
        self.blown_up = int(tally["sum_blown_up"])
        self.steps = int(tally["steps"])
        self.points = int(tally["points"])
        self.duration = float(tally["duration"])
        self._level_errors = level_errors(tally, 0)
        self._lost = float(tally["sum_blown_weight"]) / self.samples
        self._find_tails()
        ends = [self._end_of(upper) for upper in (False, True)]
        self.span = ends[0][0], ends[1][0]
        self._find_bins([finding.severity == "warning" for _, finding in ends])
        self.findings = (
            self._blow_ups(),
            *(finding for _, finding in ends),
            self._moment_finding(),
            *level_findings(tally, statistic_names(tally["rungs"]), self._error_bars()),
            *stored_findings({"findings": str(tally["ladder_findings"])}),
        )

    def __repr__(self) -> str:
        span = f"from {self.span[0]:.4g} to {self.span[1]:.4g}"
        return f"Distribution(noise={self.noise:g}, samples={self.samples}, {span}, {verdict_repr(self)})"

    def _stratum_factors(self) -> tuple[Array, float]:
        """1/n for each stratum whose mean is taken out, and the factor from a sum of squares to a mean's variance."""
        counts = self.tally["sum_strata"]
        large = counts >= _FEWEST_IN_A_STRATUM
        return large / np.maximum(counts, 1), 1 / (self.samples * (self.samples - large.sum()))

    def _estimates(self, sums: Array, squares: Array) -> tuple[Array, Array, Array]:
        """Means, their statistical errors and the effective paths, from sums by stratum and the sums of squares."""
        inverse_counts, factor = self._stratum_factors()
        total = sums.sum(axis=0)
        variance = factor * np.maximum(squares - inverse_counts @ sums**2, 0)
        return total / self.samples, np.sqrt(variance), total**2 / np.maximum(squares, 1e-300)

    def _find_tails(self) -> None:
        """Row 0 is about P(O < edge), and row 1 about P(O ≥ edge)."""
        cells = self.tally["sum_cells"]
        squares = self.tally["sum_cell_squares"]
        below = self._estimates(np.cumsum(cells, axis=1)[:, :-1], np.cumsum(squares[0])[:-1])
        above = self._estimates(np.cumsum(cells[:, ::-1], axis=1)[:, -2::-1], np.cumsum(squares[1, ::-1])[-2::-1])
        self._edges = self.tally["cell_edges"]
        self._tails, self._tail_errors, self._tail_paths = np.array([below, above]).transpose(1, 0, 2)

    def _level_error_at(self, places: Array | float) -> Array:
        """What automatic steps, grid and window leave in the logarithm of a tail or of the density."""
        if not len(self.tally["rungs"]):
            return np.zeros(np.shape(places))
        return np.asarray(np.interp(places, self.tally["rungs"], self._level_errors[_FIRST_TAIL:]))

    def _find_bins(self, warned: list[bool]) -> None:
        """Beyond the span errors cannot be trusted. Bins are left out there, unless the user is warned of that side."""
        tally = self.tally
        edges = self.tally["bin_edges"]
        masses, errors, effective = (
            part[1:-1] for part in self._estimates(tally["sum_bins"], tally["sum_bin_squares"])
        )
        hit = (masses > 0) & (warned[0] | (edges[:-1] >= self.span[0])) & (warned[1] | (edges[1:] <= self.span[1]))
        widths = np.diff(edges)
        self.target = (edges[:-1] + widths / 2)[hit]
        self.bin_width: Any = float(tally["bin_width"]) or widths[hit]
        self.counts = tally["sum_bin_paths"][1:-1][hit]
        self.effective_samples = effective[hit]
        self.log_pdf = np.log(masses[hit] / widths[hit])
        self.log_pdf_error = np.hypot(errors[hit] / masses[hit], self._level_error_at(self.target))

    def _own_tail(self, threshold: float, upper: bool) -> tuple[float, float]:
        """From the paths in the tail, with the statistical error. Between two edges the logarithm is interpolated."""
        edges = self._edges
        tails = self._tails[int(upper)]
        errors = self._tail_errors[int(upper)]
        last_seen = float(tails[tails > 0].min(initial=1))
        if not edges[0] <= threshold <= edges[-1]:
            outermost = tails[-1 if threshold > edges[-1] else 0]
            return 0.0, float(outermost) or last_seen
        cell = min(int(np.searchsorted(edges, threshold, side="right")) - 1, len(edges) - 2)
        share = (threshold - edges[cell]) / (edges[cell + 1] - edges[cell])
        left, right = tails[cell : cell + 2]
        weights = np.array([1 - share, share])
        linear = float(weights @ tails[cell : cell + 2])
        if not (left > 0 and right > 0):
            # No hit at all does not mean certainty.
            return linear, float(max(left, right)) or last_seen
        value = float(left ** (1 - share) * right**share)
        error = value * float(weights @ (errors[cell : cell + 2] / tails[cell : cell + 2]))
        return value, math.hypot(error, linear - value)

    def tail_probability(self, threshold: float, upper: bool = True) -> tuple[float, float]:
        """P(O ≥ threshold), or P(O < threshold), and its error. Paths that blew up count for neither."""
        threshold = checks.real("threshold", threshold)
        upper = checks.flag("upper", upper)
        # The smaller of the two tails is the better known.
        outwards = threshold >= self.tally["centre"]
        value, error = self._own_tail(threshold, bool(outwards))
        error = math.hypot(error, value * float(self._level_error_at(threshold)), self._lost)
        return (value if upper == outwards else max(1 - value - self._lost, 0.0)), error

    def _moments(self) -> tuple[Array, Array]:
        """In units of the tally's spread, about its centre, with statistical errors."""
        sums = self.tally["sum_powers"]
        inverse_counts, factor = self._stratum_factors()
        values, slopes = standard_moments(sums.sum(axis=0) / self.samples)
        covariance = factor * (self.tally["sum_power_products"] - (sums.T * inverse_counts) @ sums)
        with np.errstate(all="ignore"):
            return values, np.sqrt(np.maximum(np.diag(slopes @ covariance @ slopes.T), 0))

    @property
    def moments(self) -> dict[str, tuple[float, float]]:
        """`mean`, `variance`, `skewness` and `flatness` of the finite paths, each with its error."""
        values, errors = self._moments()
        errors = np.hypot(errors, self._level_errors[: len(MOMENTS)] * moment_units(values))
        units = float(self.tally["spread"]) ** np.array([1, 2, 0, 0])
        values = values * units + [self.tally["centre"], 0, 0, 0]
        errors = errors * units
        return {name: (float(value), float(error)) for name, value, error in zip(MOMENTS, values, errors, strict=True)}

    def _error_bars(self) -> Array:
        """The statistical errors of the statistics by which the level was judged. Blow-ups have their own finding."""
        values, errors = self._moments()
        tails = [self._own_tail(target, target >= self.tally["centre"]) for target in self.tally["rungs"]]
        return np.r_[errors / moment_units(values), math.inf, [error / (value or 1e-300) for value, error in tails]]

    def _end_of(self, upper: bool) -> tuple[float, Finding]:
        """How far out the tail rests on enough paths, and whether that is as far as was asked for."""
        side = "upper" if upper else "lower"
        kind = f"{side} tail"
        outwards = slice(None, None, 1 if upper else -1)
        edges, tails, paths = (
            row[outwards] for row in (self._edges, self._tails[int(upper)], self._tail_paths[int(upper)])
        )
        rung_paths = self.samples / len(self.tally["sum_strata"])
        needed = max(FEWEST_EFFECTIVE, min(_LEAST_EFFECTIVE_SHARE * rung_paths, 10 * FEWEST_EFFECTIVE))
        first_poor = int(np.argmax(np.r_[paths < needed, True]))
        last_good = max(first_poor - 1, 0)
        edge = float(edges[last_good])
        reached = float(min(tails[last_good], 1))
        if first_poor and reached <= _NEAR_ENOUGH * self.probability:
            return edge, passed(kind, reached)
        message = f"the {side} tail is known only as far as {edge:.4g}, where its probability is {reached:.1e}"
        if reason := str(self.tally[f"{side}_end"]):
            remedy = f"no instanton leads further, since {reason}"
        else:
            remedy = (
                "beyond that a few paths hold most of the weight, and errors are too small. Take more samples; if "
                "stray bins lie far outside, shorter steps or a finer grid"
            )
        return edge, warning(kind, message, remedy, reached)

    def _moment_finding(self) -> Finding:
        effective = self.tally["sum_powers"][:, -1].sum() ** 2 / max(self.tally["sum_power_products"][-1, -1], 1e-300)
        if effective >= FEWEST_EFFECTIVE:
            return passed("moments", effective)
        message = f"the fourth moment rests on about {effective:.0f} paths, so the errors of the moments are too small"
        return warning("moments", message, "take more samples; if that does not help, it may be infinite", effective)

    def _blow_ups(self) -> Finding:
        """Paths that are pushed beyond all that was asked for may blow up without harm."""
        if self._lost < self.probability / _NEAR_ENOUGH:
            return passed("blow-ups", self._lost)
        return blow_up_finding(self.tally, f" (their probability is {self._lost:.1e})")
