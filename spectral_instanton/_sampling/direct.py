"""Direct sampling into a histogram whose memory does not grow with the number of samples.

Bins lie on a lattice with an edge at zero, and only those that are hit are kept, so no range has to be
known in advance.

A stationary density is sampled along long paths, four times a window. The errors grow by the measured correlation.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.display import Shown
from .._core.errors import ComputationError, InputError
from .._core.findings import Finding, Findings, Judged, passed, warning
from .._core.parallel import Team
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.problem import Problem, level_of
from .._dynamics.random import streams
from .._dynamics.stochastic import Ensemble
from .._dynamics.whole import workers_for
from .accuracy import (
    BLOWN_SCALE,
    BLOWN_STATISTIC,
    LEVEL_ENTRIES,
    Gauge,
    even_steps,
    level_errors,
    level_findings,
    pilot_count,
)
from .moments import MOMENT_SCALES, MOMENT_STATISTICS, MOMENTS, POWERS, moment_units, standard_moments
from .pilots import Pilots, Statistics, blown_share, joined, moment_statistics
from .tally import Sampler, Tally, blow_up_finding, draw, stream_key

_PILOT_SAMPLES = 48
_MAX_CELLS = 10**6
# The factor on the noise of the pilots that choose a level, and the standard deviations at which pilots are cut off.
_BOOST = 3.0
_FURTHEST_PILOT = 10.0
# A stationary density is sampled along long paths, so the window is no axis of its error.
_AXES = ("steps", "points")
# Along a path: the samples that are passed over, those that count, and the lags at which they are compared.
_PASSED = 8
_ALONG = 64
_LAGS = 4


def checked_bin_width(level: Level, bin_width: ArrayLike | None) -> Array | None:
    given = None if bin_width is None else finite_array("bin_width", bin_width)
    if given is not None and (given.shape not in ((), (level.model.observable.size,)) or given.min() <= 0):
        raise InputError("bin_width must be positive: one number, or one for each value of the observable")
    return given


def _blow_up(noise: float) -> ComputationError:
    return ComputationError(f"nearly all paths blow up at the noise {noise:g}: raise time.steps", "blow-up")


def _pilot(discrete: Discretisation, noise: float, seed: int, bin_width: ArrayLike | None) -> tuple[Array, Array]:
    """The bin width, by default a round number near σ/4, and a lattice point near the median."""
    given = checked_bin_width(discrete.level, bin_width)
    pilots = streams(stream_key(seed, "pilot", noise), np.arange(_PILOT_SAMPLES))
    values, finite = Ensemble(discrete, noise, pilots).observe()
    if finite.sum() < 4:
        raise _blow_up(noise)
    low, median, high = np.quantile(values[finite], [0.16, 0.5, 0.84], axis=0)
    if given is None and not (high > low).all():
        raise ComputationError("the observable does not vary: the forcing does not reach it", "unreachable")
    if given is None:
        decade = 10.0 ** np.floor(np.log10((high - low) / 8))
        given = decade * np.array([1, 2, 5, 10])[np.searchsorted([1.4, 3.2, 7.1], (high - low) / 8 / decade)]
    width = np.broadcast_to(given, median.shape).copy()
    return width, np.round(median / width) * width


def _gauge(base: Level, noise: float) -> Gauge:
    """By the moments of each value of the observable."""
    pilots = Pilots(base, noise, pilot_count(base))
    size = base.model.observable.size
    units: list[Array] = []

    def statistics(level: Level, factor: int) -> Statistics:
        readings, finite, _ = pilots.run(level, factor)
        if finite.sum() < 4:
            raise _blow_up(noise)
        if not units:
            units.extend(np.quantile(readings[finite, :, 0], [0.16, 0.5, 0.84], axis=0))
        low, median, high = units
        with np.errstate(all="ignore"):
            # A path that is just escaping to infinity must not decide.
            x = np.clip((readings - median[:, None]) / ((high - low) / 2)[:, None], -_FURTHEST_PILOT, _FURTHEST_PILOT)
        return joined([*(moment_statistics(x[:, value], 1.0 * finite) for value in range(size)), blown_share(finite)])

    return Gauge(statistics, _statistic_names(size), np.r_[np.tile(MOMENT_SCALES, size), BLOWN_SCALE])


def _statistic_names(size: int) -> list[str]:
    return [*MOMENT_STATISTICS * size, BLOWN_STATISTIC]


def level_for_plain_paths(level: Level, noise: float) -> tuple[Level, Findings]:
    """What is automatic is chosen on pilots whose noise is stronger, so that they stand for the tails."""
    if not (level.accuracy.auto_steps or level.accuracy.auto_points):
        return level, ()
    base = even_steps(level)
    return _gauge(base, _BOOST * noise).choose(base, _AXES)


def _layout(level: Level, noise: float, earlier: Tally | None) -> Tally:
    """The level and its errors. Further samples keep those of the earlier ones."""
    if earlier is not None and ("steps" in earlier or not level.accuracy.automatic):
        return {
            name: earlier[name]
            for name in ("steps", "points", "step_lengths", "step_counts", *LEVEL_ENTRIES)
            if name in earlier
        }
    chosen, findings = level_for_plain_paths(level, noise)
    lengths, kinds = chosen.mesh.kinds
    layout: Tally = {"steps": chosen.steps, "points": chosen.points}
    if level.accuracy.auto_steps:
        layout |= {"step_lengths": lengths, "step_counts": np.bincount(kinds)}
    return layout | _gauge(chosen, noise).measure(chosen, noise, findings, _AXES)


def _mesh_of(layout: Tally, duration: float) -> Mesh:
    """Automatic steps of earlier releases were all alike, and had an integrating factor."""
    if "step_lengths" not in layout:
        return Mesh.even(duration, int(layout["steps"]))
    return Mesh(duration, np.repeat(layout["step_lengths"], layout["step_counts"]), exponential=True)


class DirectSampler(Sampler):
    def __init__(
        self, level: Level, noise: float, seed: int, bin_width: Any, earlier: Tally | None, team: Team
    ) -> None:
        self.noise = checks.positive("noise", noise)
        checked_bin_width(level, bin_width)
        self.layout = team.leader(lambda: _layout(level, self.noise, earlier))
        if level.accuracy.auto_steps:
            level = level.with_mesh(_mesh_of(self.layout, level.duration))
        if level.accuracy.auto_points:
            level = level.with_points(int(self.layout["points"]))
        self.discrete = Discretisation(level)
        self.key = stream_key(seed, "direct", self.noise)
        if earlier is None:
            self.width, self.centre = team.leader(lambda: _pilot(self.discrete, self.noise, seed, bin_width))
        elif bin_width is None or np.allclose(bin_width, earlier["width"], rtol=1e-12, atol=0):
            self.width = earlier["width"]
            self.centre = earlier["centre"]
        else:
            raise InputError(f"bin_width differs from that of the samples to extend, {earlier['width']}")

    def batch_size(self) -> int:
        return super().batch_size() * (_ALONG if self.discrete.level.accuracy.stationary else 1)

    def _along_paths(self, samples: Array) -> tuple[Array, Array, Tally]:
        """The samples, which are finite, and sums of the products of x and x² with their earlier values."""
        paths, places = np.unique(samples // _ALONG, return_inverse=True)
        ensemble = Ensemble(self.discrete, self.noise, streams(self.key, paths))
        mesh = self.discrete.mesh
        # The steps that make up the last quarter of the window, with an allowance for round-off.
        quarter = int((mesh.times[1:] > -mesh.duration / 4 * (1 - 1e-9)).sum())
        records = [ensemble.observe(quarter) for _ in range(_PASSED + _ALONG)]
        values, finite = map(np.array, zip(*records, strict=True))
        times = _PASSED + samples % _ALONG
        kept = finite[times, places]
        x = (values[times[kept] - np.arange(_LAGS + 1)[:, None], places[kept]] - self.centre) / self.width
        lagged = np.array([(x[0] * x[1:]).sum(axis=1), (x[0] ** 2 * x[1:] ** 2).sum(axis=1)])
        return values[times, places], kept, {"sum_lagged": lagged}

    def tally_batch(self, samples: Array) -> Tally:
        if self.discrete.level.accuracy.stationary:
            values, finite, more = self._along_paths(samples)
        else:
            values, finite = Ensemble(self.discrete, self.noise, streams(self.key, samples)).observe()
            more = {}
        offsets = (values[finite] - self.centre) / self.width
        # Samples beyond the outermost cells are kept in them; they count for tails, but are no bins.
        reach = int(_MAX_CELLS ** (1 / len(self.width)) / 2)
        indices = np.floor(np.clip(offsets, -reach, reach)).astype(np.int64)
        if len(self.width) == 1:
            cells, counts = np.unique(indices, return_counts=True)
        else:
            cells, counts = np.unique(indices, axis=0, return_counts=True)
        return (
            self.layout
            | more
            | {
                "method": "direct",
                "key": np.array(self.key, np.uint64),
                "noise": self.noise,
                "width": self.width,
                "centre": self.centre,
                "reach": reach,
                "sum_samples": len(samples),
                "sum_blown_up": int((~finite).sum()),
                "sum_powers": np.array([np.vander(column, 9, increasing=True).sum(axis=0) for column in offsets.T]),
                "cells": cells.reshape(-1, len(self.width)),
                "counts": counts,
            }
        )


class Histogram(Shown, Judged):
    """What direct sampling gives. Errors are one standard error; the fields are listed in docs/api.md."""

    method = "direct"

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.noise = float(tally["noise"])
        self.samples = int(tally["sum_samples"])
        self.blown_up = int(tally["sum_blown_up"])
        self._scalar = len(tally["width"]) == 1
        self.bin_width = self._plain(tally["width"])
        inside = (np.abs(tally["cells"]) < tally["reach"]).all(axis=1)
        self.target = self._plain(tally["centre"] + (tally["cells"][inside] + 0.5) * tally["width"])
        self.counts = tally["counts"][inside]
        self.log_pdf = np.log(self.counts / (self.samples * np.prod(tally["width"])))
        self._widening, correlation = self._correlation()
        self._level_errors = level_errors(tally, len(MOMENTS) * len(tally["width"]) + 1)[:-1].reshape(-1, len(MOMENTS))
        depths = self.log_pdf.max(initial=-math.inf) - self.log_pdf
        counting = self._widening * np.sqrt(1 / self.counts - 1 / self.samples)
        self.log_pdf_error = np.hypot(counting, self._level_error_at(depths))
        outside = int(tally["counts"][~inside].sum())
        bins = warning("bins", f"{outside} samples lie beyond the last bin", "raise bin_width", outside)
        self.findings = (blow_up_finding(tally), *correlation, bins if outside else passed("bins"), *self._of_level())

    def _correlation(self) -> tuple[float, list[Finding]]:
        """Of samples along a path: the factor by which it widens the errors, and whether it ends within a window."""
        tally = self.tally
        if "sum_lagged" not in tally:
            return 1.0, []
        raw = (tally["sum_powers"] / tally["sum_powers"][:, :1]).T
        means = raw[[1, 2], None]
        squares = raw[[2, 4], None]
        correlations = np.abs((tally["sum_lagged"] / tally["sum_powers"][:, 0] - means**2) / (squares - means**2))
        widening = math.sqrt(1 + 2 * correlations.max(axis=(0, 2)).sum())
        last = correlations[:, -1].max()
        if not last > 0.1 + 5 / math.sqrt(self.samples):
            return widening, [passed("duration", last)]
        message = "samples a whole window apart are still correlated, as when paths hop between stable states"
        remedy = "the density is not yet stationary, and the errors are too small"
        return widening, [warning("duration", message, remedy, last)]

    def _level_error_at(self, depths: Array | float) -> Array:
        """What automatic steps and points leave in a logarithm so far below its peak, for a Gaussian."""
        of_mean, of_variance = self._level_errors[:, :2].max(axis=0)
        return np.hypot(of_mean * np.sqrt(2 * depths), of_variance * (depths - 0.5))

    def _of_level(self) -> Findings:
        values, errors = self._moments()
        with np.errstate(all="ignore"):
            bars = [error / moment_units(value, np.sqrt(value[1])) for value, error in zip(values, errors, strict=True)]
        return level_findings(self.tally, _statistic_names(len(bars)), np.r_[np.ravel(bars), math.inf])

    def __repr__(self) -> str:
        return f"Histogram(noise={self.noise:g}, samples={self.samples}, bins={len(self.counts)})"

    def _plain(self, values: Array) -> Any:
        return values[..., 0][()] if self._scalar else values

    def tail_probability(self, threshold: float, upper: bool = True) -> tuple[float, float]:
        """P(O ≥ threshold), or P(O < threshold), and its error. The threshold must be the edge of a bin."""
        if not self._scalar:
            raise InputError("tail probabilities need a scalar observable")
        edge = float((checks.real("threshold", threshold) - self.tally["centre"][0]) / self.bin_width)
        if abs(edge - round(edge)) > 1e-6 or abs(edge) >= self.tally["reach"]:
            raise InputError(f"the threshold must be a multiple of the bin width {self.bin_width:g}, within the bins")
        beyond = (self.tally["cells"][:, 0] >= round(edge)) == upper
        hits = int(self.tally["counts"][beyond].sum())
        # No hit at all does not mean certainty.
        error = self._widening * math.sqrt(max(hits * (1 - hits / self.samples), 1)) / self.samples
        smaller = max(min(hits, self.samples - hits), 1) / self.samples
        return hits / self.samples, math.hypot(error, smaller * float(self._level_error_at(-math.log(smaller))))

    def _moments(self) -> tuple[Array, Array]:
        """For each value of the observable, in bin widths about the centre, with statistical errors."""
        values = []
        errors = []
        orders = np.arange(POWERS)
        with np.errstate(all="ignore"):
            for sums in self.tally["sum_powers"]:
                means = sums / sums[0]
                moments, slopes = standard_moments(means[:POWERS])
                covariance = means[orders[:, None] + orders] - np.outer(means[:POWERS], means[:POWERS])
                values.append(moments)
                errors.append(self._widening * np.sqrt(np.diag(slopes @ covariance @ slopes.T) / sums[0]))
        return np.array(values), np.array(errors)

    @property
    def moments(self) -> dict[str, tuple[Any, Any]]:
        """`mean`, `variance`, `skewness` and `flatness` of the finite paths, each with its error."""
        values, errors = self._moments()
        with np.errstate(all="ignore"):
            sizes = np.array([moment_units(value, np.sqrt(value[1])) for value in values])
        units = self.tally["width"][:, None] ** np.array([1, 2, 0, 0])
        values = (values * units).T
        errors = (np.hypot(errors, self._level_errors * sizes) * units).T
        values[0] += self.tally["centre"]
        return {name: (self._plain(v), self._plain(e)) for name, v, e in zip(MOMENTS, values, errors, strict=True)}


def sample_direct(
    problem: Problem,
    noise: float,
    samples: int,
    *,
    seed: int = 0,
    bin_width: ArrayLike | None = None,
    extend: Histogram | None = None,
    comm: Any = None,
) -> Histogram:
    """A histogram of the observable, from plain simulations of the equation.

    Args:
        problem: The equation, its forcing and the observable.
        noise: The noise strength ε.
        samples: The number of paths.
        seed: The seed of the random paths. The result does not depend on the number of ranks.
        bin_width: The width of the bins. By default it is chosen from pilot paths.
        extend: An earlier result of the same call with fewer samples. Only the missing ones are then drawn.
        comm: The MPI communicator, by default all ranks that the launcher started. They share the paths.
    """
    level = level_of(problem)
    team = workers_for(level, comm)
    earlier = None if extend is None else extend.tally
    if earlier is not None and earlier["method"] != "direct":
        raise InputError("`extend` must be a result of direct sampling")
    return Histogram(draw(DirectSampler(level, noise, seed, bin_width, earlier, team), samples, team, earlier))
