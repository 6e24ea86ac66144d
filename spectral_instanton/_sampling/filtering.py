"""Instanton filtering: the mean of the paths whose observable ends near a target.

Every sample has its own random stream, so only the few that matter are run again to record their paths.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array
from .._core.errors import ComputationError, InputError
from .._core.parallel import Team, team_for
from .._dynamics.discretisation import Discretisation
from .._dynamics.problem import Problem, checked_target, level_of
from .._dynamics.random import streams
from .._dynamics.stochastic import Ensemble
from .._instanton.instanton import Instanton
from .._instanton.share import share_instanton
from .direct import level_for_plain_paths
from .ibis import DEFAULT_WIDTH, IbisSampler
from .tally import Sampler, Tally, draw, scaled, stream_key


@dataclass(eq=False)
class FilteredPath:
    """The conditional mean in physical space at `times`, with one standard error.

    `paths` and `weights` are the samples themselves, if they were kept.
    """

    times: Array = field(repr=False)
    mean: Array = field(repr=False)
    error: Array = field(repr=False)
    effective_samples: float
    blown_up: int
    paths: Array | None = field(default=None, repr=False)
    weights: Array | None = field(default=None, repr=False)


class _Filter(Sampler):
    """Needs `weigh`, from indices to log weights and a count of blow-ups, and `ensemble`, to run them again."""

    def __init__(self, discrete: Discretisation, weigh: Any, ensemble: Any, snapshots: int, keep: bool) -> None:
        if discrete.planner.slabs > 1:
            raise InputError("filtering averages whole paths, so it cannot take a problem whose fields are split")
        self.discrete = discrete
        self._weigh = weigh
        self._ensemble = ensemble
        self.nodes = discrete.mesh.spread(checks.count("snapshots", snapshots))
        self.kept: list[tuple[Array, Array, Array]] | None = [] if checks.flag("keep", keep) else None

    def batch_size(self) -> int:
        return max(1, min(super().batch_size(), 2**22 // (len(self.nodes) * self.discrete.step.nonlinear.inputs)))

    def tally_batch(self, samples: Array) -> Tally:
        log_weights, blown = self._weigh(samples)
        shift, weights = scaled(log_weights)
        chosen = weights > 1e-8
        physical = self.discrete.model.to_physical
        paths = np.zeros((0, len(self.nodes), *physical(self.discrete.model.initial).shape))
        if chosen.any():
            ensemble = self._ensemble(samples[chosen])
            paths = np.stack(
                [physical(ensemble.advance_to(node), self.discrete.mesh.times[node]) for node in self.nodes], axis=1
            )
        if self.kept is not None:
            self.kept.append((samples[chosen], log_weights[chosen], paths))
        weights = weights[chosen]
        return {
            "sum_blown_up": blown,
            "shift": np.array(shift),
            "first_weights": weights.sum(),
            "second_weights": (weights**2).sum(),
            "first_paths": np.tensordot(weights, paths, 1),
            "second_paths": np.tensordot(weights**2, paths, 1),
            "second_squares": np.tensordot(weights**2, paths**2, 1),
        }

    def result(self, samples: int, team: Team) -> FilteredPath:
        tally = draw(self, samples, team)
        total = tally["first_weights"]
        squares = tally["second_weights"]
        if not total > 0:
            raise ComputationError("no sample came near the target: take more, widen the window, or use filter_ibis")
        mean = tally["first_paths"] / total
        effective = float(total**2 / squares)
        spread = np.maximum(tally["second_squares"] - 2 * mean * tally["second_paths"] + mean**2 * squares, 0)
        error = np.sqrt(spread) / total * (math.sqrt(effective / (effective - 1)) if effective > 1 else math.nan)
        result = FilteredPath(self.discrete.mesh.times[self.nodes], mean, error, effective, int(tally["sum_blown_up"]))
        if self.kept is not None:
            indices, log_weights, paths = (self._gathered(part, mean.shape, team) for part in range(3))
            order = np.argsort(indices)
            result.paths = paths[order]
            result.weights = np.exp(log_weights[order] - tally["shift"]) / total
        return result

    def _gathered(self, part: int, shape: tuple[int, ...], team: Team) -> Array:
        empty = np.zeros((0, *shape) if part == 2 else 0)
        mine = np.concatenate([empty, *(entry[part] for entry in self.kept or [])])
        return np.concatenate([team.broadcast_array(mine, rank) for rank in range(team.size)])


def filter_direct(
    problem: Problem,
    target: ArrayLike,
    noise: float,
    samples: int,
    *,
    window: float,
    seed: int = 0,
    snapshots: int = 101,
    keep: bool = False,
    comm: Any = None,
) -> FilteredPath:
    """The mean of those plain paths that end near a target. They are the paths of `sample_direct` with the same seed.

    Args:
        target: The value of the observable.
        window: A path counts if it ends within half of this from the target.
        snapshots: The number of times at which the paths are recorded.
        keep: Whether the paths themselves are returned too.

    The other arguments are those of `sample_direct`.
    """
    level = level_of(problem)
    goal = checked_target(level, target)
    half = checks.positive("window", window) / 2
    noise = checks.positive("noise", noise)
    key = stream_key(seed, "direct", noise)
    discrete = Discretisation(level_for_plain_paths(level, noise)[0])

    def ensemble(indices: Array) -> Ensemble:
        return Ensemble(discrete, noise, streams(key, indices))

    def weigh(indices: Array) -> tuple[Array, int]:
        values, finite = ensemble(indices).observe()
        return np.where(finite & (np.abs(values - goal) < half).all(axis=1), 0.0, -np.inf), int((~finite).sum())

    return _Filter(discrete, weigh, ensemble, snapshots, keep).result(samples, team_for(comm))


def filter_ibis(
    instanton: Instanton,
    noise: float,
    samples: int,
    *,
    width: float = DEFAULT_WIDTH,
    seed: int = 0,
    snapshots: int = 101,
    keep: bool = False,
    comm: Any = None,
) -> FilteredPath:
    """The mean of the paths that reach a target, from weighted samples, where plain paths never get.

    Args:
        instanton: The instanton of the target. If it has copies or rivals, the mean is that of the paths which belong
            to this one.

    The other arguments are those of `sample_ibis` and `filter_direct`.
    """
    team = team_for(comm)
    sampler = IbisSampler(share_instanton(instanton.level, instanton, team), noise, seed, width, translated=False)
    parts = (
        (lambda indices: sampler.weigh(0, indices, False)[::2]),
        (lambda indices: sampler.ensemble(0, indices, False)),
    )
    return _Filter(sampler.discrete, *parts, snapshots, keep).result(samples, team)
