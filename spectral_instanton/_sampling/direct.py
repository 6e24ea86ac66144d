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
from .._core.parallel import Team
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.problem import Problem, level_of
from .._dynamics.random import streams
from .._dynamics.stochastic import Ensemble
from .._dynamics.whole import workers_for
from .resolution import for_direct_sampling
from .tally import Sampler, Tally, blow_up_warnings, draw, stream_key

_PILOT_SAMPLES = 48
_MAX_CELLS = 10**6
# Along a path: the samples that are passed over, those that count, and the lags at which they are compared.
_PASSED, _ALONG, _LAGS = 8, 64, 4


def checked_bin_width(level: Level, bin_width: ArrayLike | None) -> Array | None:
    given = None if bin_width is None else finite_array("bin_width", bin_width)
    if given is not None and (given.shape not in ((), (level.model.observable.size,)) or given.min() <= 0):
        raise InputError("bin_width must be positive: one number, or one for each value of the observable")
    return given


def _pilot(discrete: Discretisation, noise: float, seed: int, bin_width: ArrayLike | None) -> tuple[Array, Array]:
    """The bin width, by default a round number near σ/4, and a lattice point near the median."""
    given = checked_bin_width(discrete.level, bin_width)
    pilots = streams(stream_key(seed, "pilot", noise), np.arange(_PILOT_SAMPLES))
    values, finite = Ensemble(discrete, noise, pilots).observe()
    if finite.sum() < 4:
        raise ComputationError(f"nearly all paths blow up at the noise {noise:g}: raise time.steps", "blow-up")
    low, median, high = np.quantile(values[finite], [0.16, 0.5, 0.84], axis=0)
    if given is None and not (high > low).all():
        raise ComputationError("the observable does not vary: the forcing does not reach it", "unreachable")
    if given is None:
        decade = 10.0 ** np.floor(np.log10((high - low) / 8))
        given = decade * np.array([1, 2, 5, 10])[np.searchsorted([1.4, 3.2, 7.1], (high - low) / 8 / decade)]
    width = np.broadcast_to(given, median.shape).copy()
    return width, np.round(median / width) * width


def _layout(level: Level, noise: float, earlier: Tally | None) -> Tally:
    """Further samples keep the steps and points of the earlier ones."""
    if earlier is not None and "steps" in earlier:
        return {name: int(earlier[name]) for name in ("steps", "points")}
    chosen = for_direct_sampling(level, noise)
    return {"steps": chosen.mesh.steps, "points": chosen.model.space.resolution}


class DirectSampler(Sampler):
    def __init__(
        self, level: Level, noise: float, seed: int, bin_width: Any, earlier: Tally | None, team: Team
    ) -> None:
        self.noise = checks.positive("noise", noise)
        self.layout: Tally = {}
        if level.accuracy.automatic:
            self.layout = team.leader(lambda: _layout(level, self.noise, earlier))
            mesh = Mesh.even(level.duration, self.layout["steps"])
            level = level.with_mesh(mesh).with_points(self.layout["points"])
        self.discrete = Discretisation(level)
        self.key = stream_key(seed, "direct", self.noise)
        if earlier is None:
            self.width, self.centre = team.leader(lambda: _pilot(self.discrete, self.noise, seed, bin_width))
        elif bin_width is None or np.allclose(bin_width, earlier["width"], rtol=1e-12, atol=0):
            self.width, self.centre = earlier["width"], earlier["centre"]
        else:
            raise InputError(f"bin_width differs from that of the samples to extend, {earlier['width']}")

    def batch_size(self) -> int:
        return super().batch_size() * (_ALONG if self.discrete.level.accuracy.stationary else 1)

    def _along_paths(self, samples: Array) -> tuple[Array, Array, Tally]:
        """The samples, which are finite, and sums of the products of x and x² with their earlier values."""
        paths, places = np.unique(samples // _ALONG, return_inverse=True)
        ensemble = Ensemble(self.discrete, self.noise, streams(self.key, paths))
        records = [ensemble.observe(-(-self.discrete.steps // 4)) for _ in range(_PASSED + _ALONG)]
        (values, finite), times = map(np.array, zip(*records, strict=True)), _PASSED + samples % _ALONG
        kept = finite[times, places]
        x = (values[times[kept] - np.arange(_LAGS + 1)[:, None], places[kept]] - self.centre) / self.width
        lagged = np.array([(x[0] * x[1:]).sum(axis=1), (x[0] ** 2 * x[1:] ** 2).sum(axis=1)])
        return values[times, places], kept, {"sum_lagged": lagged}

    def tally_batch(self, samples: Array) -> Tally:
        if self.discrete.level.accuracy.stationary:
            values, finite, more = self._along_paths(samples)
        else:
            (values, finite), more = Ensemble(self.discrete, self.noise, streams(self.key, samples)).observe(), {}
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


class Histogram(Shown):
    """What direct sampling gives. Errors are one standard error; the fields are listed in docs/api.md."""

    method = "direct"

    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self.noise, self.samples = float(tally["noise"]), int(tally["sum_samples"])
        self.blown_up = int(tally["sum_blown_up"])
        self._scalar = len(tally["width"]) == 1
        self.bin_width = self._plain(tally["width"])
        inside = (np.abs(tally["cells"]) < tally["reach"]).all(axis=1)
        self.target = self._plain(tally["centre"] + (tally["cells"][inside] + 0.5) * tally["width"])
        self.counts = tally["counts"][inside]
        self.log_pdf = np.log(self.counts / (self.samples * np.prod(tally["width"])))
        self.log_pdf_error = np.sqrt(1 / self.counts - 1 / self.samples)
        self.warnings, self._widening = blow_up_warnings(tally), 1.0
        if "sum_lagged" in tally:
            raw = (tally["sum_powers"] / tally["sum_powers"][:, :1]).T
            means, squares = raw[[1, 2], None], raw[[2, 4], None]
            correlations = np.abs((tally["sum_lagged"] / tally["sum_powers"][:, 0] - means**2) / (squares - means**2))
            self._widening = math.sqrt(1 + 2 * correlations.max(axis=(0, 2)).sum())
            self.log_pdf_error *= self._widening
            if correlations[:, -1].max() > 0.1 + 5 / math.sqrt(self.samples):
                self.warnings.append(
                    "samples a whole window apart are still correlated, as when paths hop between stable states: "
                    "the density is not yet stationary, and the errors are too small"
                )
        if not inside.all():
            self.warnings.append(f"{tally['counts'][~inside].sum()} samples lie beyond the last bin: raise bin_width")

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
        return hits / self.samples, self._widening * math.sqrt(max(hits * (1 - hits / self.samples), 1)) / self.samples

    @property
    def moments(self) -> dict[str, tuple[Any, Any]]:
        """`mean`, `variance`, `skewness` and `flatness` of the finite paths, each with its error."""
        tally = self.tally
        with np.errstate(all="ignore"):
            values, errors = np.array([_standard_moments(sums) for sums in tally["sum_powers"]]).transpose(1, 2, 0)
        units = np.array([tally["width"] ** power for power in (1, 2, 0, 0)])
        values, errors = values * units, errors * units * self._widening
        values[0] += tally["centre"]
        names = ("mean", "variance", "skewness", "flatness")
        return {name: (self._plain(v), self._plain(e)) for name, v, e in zip(names, values, errors, strict=True)}


def _standard_moments(sums: Array) -> tuple[Array, Array]:
    """Mean, variance, skewness and flatness from the sums of powers 0 to 8, with errors by the delta method."""
    raw = sums / sums[0]
    m = np.array([sum(math.comb(n, j) * raw[j] * (-raw[1]) ** (n - j) for j in range(n + 1)) for n in range(9)])
    skewness, flatness = m[3] / m[2] ** 1.5, m[4] / m[2] ** 2
    # How each statistic responds to the sample means of (x − mean)¹ … (x − mean)⁴.
    jacobian = np.array(
        [
            [1, 0, 0, 0],
            [0, 1, 0, 0],
            [-3 / m[2] ** 0.5, -1.5 * skewness / m[2], m[2] ** -1.5, 0],
            [-4 * m[3] / m[2] ** 2, -2 * flatness / m[2], 0, m[2] ** -2],
        ]
    )
    orders = np.arange(1, 5)
    covariance = m[orders[:, None] + orders] - np.outer(m[orders], m[orders])
    return np.array([raw[1], m[2], skewness, flatness]), np.sqrt(np.diag(jacobian @ covariance @ jacobian.T) / sums[0])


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
    """Simulate `samples` paths at the noise strength ε = `noise`, shared among the ranks of `comm`.

    `extend` is an earlier result for the same problem, noise and seed; only the missing samples are drawn.
    """
    level = level_of(problem)
    team, earlier = workers_for(level, comm), None if extend is None else extend.tally
    if earlier is not None and earlier["method"] != "direct":
        raise InputError("`extend` must be a result of direct sampling")
    return Histogram(draw(DirectSampler(level, noise, seed, bin_width, earlier, team), samples, team, earlier))
