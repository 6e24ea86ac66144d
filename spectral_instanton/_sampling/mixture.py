"""The true distribution at a finite ε, from a mixture of plain paths and paths about a ladder of instantons.

A path has one weight w, and the observable is read on all its translates. What it adds to the probability of a set is
w times the share of its readings that lie in the set. Sums of that, and of its square, are kept for the tails beyond
every edge of a fine partition, for the bins, and for the powers up to the fourth. So memory does not grow.
"""

import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.codec import decode, encode, shared
from .._core.errors import InputError
from .._core.monitor import State
from .._core.parallel import team_for
from .._core.threads import limited_to
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.problem import Problem, level_of
from .distribution import Distribution
from .mixture_plan import plan_mixture
from .moments import mean_powers
from .pilots import Outcomes
from .tally import MAX_SAMPLES, Sampler, Tally, draw, stream_key

DEFAULT_PROBABILITY = 1e-12
# The squares of the weights must not underflow.
_LEAST_PROBABILITY = 1e-100
_NOT_THE_SAME = "the samples to extend must have the same problem, noise, probability and seed"


def checked_probability(name: str, value: Any) -> float:
    if (probability := checks.fraction(name, value)) < _LEAST_PROBABILITY:
        raise InputError(f"{name} must be at least {_LEAST_PROBABILITY:g} for samples, not {value!r}")
    return probability


def require_mixable(level: Level) -> None:
    if level.model.observable.size > 1:
        raise InputError("the mixture's ladder of targets needs a scalar observable: use direct or ibis sampling")
    if level.planner.slabs > 1:
        raise InputError("the mixture shares its samples among ranks, so it cannot take fields that are split")


class MixtureSampler(Sampler):
    def __init__(self, plan: dict[str, Any], seed: int, earlier: Tally | None = None) -> None:
        self.discrete = Discretisation(plan["level"])
        self._proposal = plan["proposal"]
        self._translations = self._proposal.translations(self.discrete)
        self.noise = float(plan["description"]["noise"])
        self.key = stream_key(seed, "mixture", self.noise, plan["description"]["probability"])
        self._description = plan["description"] | {"key": np.array(self.key, np.uint64)}
        if earlier is not None:
            self._description |= _same_partition(self._description, earlier)

    def batch_size(self) -> int:
        return min(super().batch_size(), self._proposal.batch_size)

    def weigh(self, samples: Array) -> tuple[Outcomes, Array]:
        """The readings and weights of these samples, and their strata."""
        chosen = self._proposal.choose(self.key, samples)
        ensemble = self._proposal.ensemble(self.discrete, self.noise, self.key, samples, chosen)
        readings, finite = self._translations.finite_readings(ensemble.advance_to(self.discrete.steps))
        log_weights = self._proposal.log_weights(self._translations, ensemble.window_noise() / math.sqrt(self.noise))
        return Outcomes(readings, finite, log_weights), self._proposal.strata[chosen]

    def tally_batch(self, samples: Array) -> Tally:
        (readings, finite, log_weights), strata = self.weigh(samples)
        about = self._description
        count = int(self._proposal.strata.max()) + 1
        weights = np.exp(log_weights)
        lost = weights * ~finite
        weights = weights * finite
        ordered = np.sort(readings[:, 0], axis=1)
        powers = weights[:, None] * mean_powers((ordered - about["centre"]) / about["spread"])
        return (
            about
            | _tail_sums(ordered, weights, strata, count, about["cell_edges"])
            | _bin_sums(ordered, weights, strata, count, about["bin_edges"])
            | {
                "sum_samples": len(samples),
                "sum_strata": np.bincount(strata, minlength=count),
                "sum_blown_up": int((~finite).sum()),
                "sum_blown_weight": lost.sum(),
                "sum_powers": np.column_stack([np.bincount(strata, column, count) for column in powers.T]),
                "sum_power_products": powers.T @ powers,
            }
        )


def _tail_sums(ordered: Array, weights: Array, strata: Array, count: int, edges: Array) -> Tally:
    """By cell between the edges. Summed from either end, these give the sums and the squares for each tail.

    The reading that is the j-th from an end raises the square of its path's count from j² to (j + 1)².
    """
    cells = np.searchsorted(edges, ordered, side="right")
    size = len(edges) + 1
    shifts = ordered.shape[1]
    each = np.broadcast_to(weights[:, None] / shifts, cells.shape)
    raises = 2 * np.arange(shifts) + 1
    masses = np.bincount((cells + size * strata[:, None]).ravel(), each.ravel(), count * size)
    squares = [np.bincount(cells.ravel(), (each**2 * order).ravel(), size) for order in (raises, raises[::-1])]
    return {"sum_cells": masses.reshape(count, size), "sum_cell_squares": np.array(squares)}


def _bin_sums(ordered: Array, weights: Array, strata: Array, count: int, edges: Array) -> Tally:
    """The first and the last entry are for what lies outside the edges."""
    bins = np.searchsorted(edges, ordered, side="right")
    size = len(edges) + 1
    shifts = ordered.shape[1]
    # The readings are in order, so those of one path in one bin are a run.
    starts = np.flatnonzero(np.diff(bins, axis=1, prepend=-1))
    paths = starts // shifts
    places = bins.ravel()[starts]
    terms = weights[paths] * np.diff(starts, append=bins.size) / shifts
    return {
        "sum_bins": np.bincount(places + size * strata[paths], terms, count * size).reshape(count, size),
        "sum_bin_squares": np.bincount(places, terms**2, size),
        "sum_bin_paths": np.bincount(places[terms > 0], minlength=size),
    }


def sample_density(
    problem: Problem,
    noise: float,
    samples: int,
    probability: float = DEFAULT_PROBABILITY,
    seed: int = 0,
    *,
    bin_width: float | None = None,
    starts: int = 0,
    extend: Distribution | None = None,
    comm: Any = None,
) -> Distribution:
    """The true distribution of a scalar observable at one noise strength, from its core far into its tails.

    The paths are drawn about instantons that are found here, and are weighted so that the result has no bias.

    Args:
        probability: The result reaches out to where each tail has this probability.
        bin_width: The width of the bins. By default they are wider where the density changes slowly.
        starts: The number of random starts from which to look for competing minima at each rung, as in `solve`.

    The other arguments are those of `sample_direct`.
    """
    noise = checks.positive("noise", noise)
    probability = checked_probability("probability", probability)
    bin_width = None if bin_width is None else checks.positive("bin_width", bin_width)
    checks.count("samples", samples, 2, MAX_SAMPLES)
    checks.seed("seed", seed)
    require_mixable(level_of(problem))
    if extend is not None and not isinstance(extend, Distribution):
        raise InputError("`extend` must be a result of sample_density")
    team = team_for(comm)
    earlier = None if extend is None else extend.tally
    if earlier is not None:
        if bin_width not in (None, earlier["bin_width"]):
            raise InputError("bin_width differs from that of the samples to extend")
        bin_width = float(earlier["bin_width"]) or None

    def planned() -> dict[str, Any]:
        if extend is not None and extend.kept_plan is not None:
            return _plan_to_go_on_with(extend.kept_plan, problem.level, noise, probability)
        with limited_to(problem.level.resources.threads):
            return plan_mixture(problem, noise, probability, bin_width, starts=starts)

    plan = shared(team, team.each(lambda: planned() if team.leads else None), problem.level)
    return Distribution(draw(MixtureSampler(plan, seed, earlier), samples, team, earlier), encode(plan))


def _plan_to_go_on_with(kept: State, level: Level, noise: float, probability: float) -> dict[str, Any]:
    """`draw` goes on to test that the equation, the forcing and the observable are the same."""
    plan = decode(kept, level)
    own = plan["level"]
    accuracy = level.accuracy
    same = (
        (plan["description"]["noise"], plan["description"]["probability"]) == (noise, probability),
        accuracy.stationary or own.duration == level.duration,
        accuracy.auto_steps or math.isclose(own.duration / own.steps, level.duration / level.steps),
        accuracy.auto_points or own.points == level.points,
        own.rank == plan["proposal"].means.shape[2],
    )
    if not all(same):
        raise InputError(_NOT_THE_SAME)
    return plan


def _same_partition(description: Tally, earlier: Tally) -> Tally:
    """A plan that is made anew may differ in its round-off, and then the sums must still be over the same sets."""
    if len(description["rungs"]) != len(earlier["rungs"]):
        raise InputError(_NOT_THE_SAME)
    return {name: earlier[name] for name in ("cell_edges", "bin_edges", "centre", "spread")}
