"""The true distribution at a finite ε, from a mixture of plain paths and paths about a ladder of instantons.

A path has one weight w, and the observable is read on all its translates. What it adds to the probability of a set is
w times the share of its readings that lie in the set. Sums of that, and of its square, are kept for the tails beyond
every edge of a fine partition, for the bins, and for the powers up to the fourth. So memory does not grow.
"""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from .._core import checks
from .._core.arrays import Array
from .._core.codec import shared
from .._core.errors import ComputationError, InputError
from .._core.findings import Finding, Findings, findings_as_json, passed, warning
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import team_for
from .._core.threads import limited_to
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.problem import Problem, level_of
from .accuracy import BLOWN_SCALE, FEWEST_STEPS, Gauge, even_steps, level_key, pilot_count
from .components import Builder, homogeneous_translations, noise_on
from .distribution import Distribution, statistic_names
from .ladder import SIDES, Ladder
from .moments import MOMENT_SCALES, mean_powers
from .partition import partition
from .pilots import Outcomes, Pilots, Statistics, blown_share, joined, log_means, moment_statistics, weighted_quantiles
from .proposal import Proposal
from .tally import MAX_SAMPLES, Sampler, Tally, draw, stream_key

DEFAULT_PROBABILITY = 1e-12
# The squares of the weights must not underflow.
_LEAST_PROBABILITY = 1e-100
# The share of paths that are not pushed. No weight exceeds its inverse.
_PLAIN_SHARE = 0.25
_PILOTS_A_RUNG = 4
# The pilots' tails are smoothed over this much of the radius, so that they change smoothly with the level.
_SMOOTHING = 0.5
# The ladder is lengthened, at most so often, while the tail beyond it is this many times likelier than was asked for.
_MOST_EXTENSIONS, _TOO_LIKELY = 3, 30.0


def checked_probability(name: str, value: Any) -> float:
    if (probability := checks.fraction(name, value)) < _LEAST_PROBABILITY:
        raise InputError(f"{name} must be at least {_LEAST_PROBABILITY:g} for samples, not {value!r}")
    return probability


def require_mixable(level: Level) -> None:
    if level.model.observable.size > 1:
        raise InputError("the mixture's ladder of targets needs a scalar observable: use direct or ibis sampling")
    if level.planner.slabs > 1:
        raise InputError("the mixture shares its samples among ranks, so it cannot take fields that are split")


def _proposal(level: Level, noise: float, ladder: Ladder) -> Proposal:
    """Every rung has the same share, and is a stratum. Prefactors are unknown, so rivals get more than exp(−ΔS/ε)."""
    discrete, rungs = Discretisation(level), ladder.all_rungs()
    seeds = [seed for rung in rungs for seed in rung.branches]
    noises = [noise_on(discrete, seed.instanton) for seed in seeds]
    strongest = max(noises, key=np.linalg.norm, default=np.zeros(discrete.noise_size))
    builder = Builder(discrete, noise, seeds, noises, homogeneous_translations(discrete, noise, strongest))
    builder.add_plain(_PLAIN_SHARE, 0)
    index = 0
    for stratum, rung in enumerate(rungs, 1):
        actions = np.array([seed.instanton.action for seed in rung.branches])
        shares = np.exp((actions.min() - actions) / (3 * noise))
        for share in shares / shares.sum() * (1 - _PLAIN_SHARE) / len(rungs):
            builder.add(index, share, stratum)
            index += 1
    return builder.proposal()


class _Trial:
    """Pilots from the mixture of a ladder, and the statistics by which a level is judged: see `statistic_names`."""

    def __init__(self, base: Level, noise: float, ladder: Ladder, monitor: Monitor) -> None:
        rungs = ladder.all_rungs()
        self.targets = np.array([rung.target for rung in rungs])
        self._sides = np.sign(self.targets - ladder.typical)
        self._radii = np.array([rung.radius for rung in rungs])
        # In the core the radius is the distance in standard deviations. Further out it is the same on each side.
        self._widths = _SMOOTHING * np.array([ladder.length_of_a_radius(rung) for rung in rungs])
        count = pilot_count(base, max(32, _PILOTS_A_RUNG * len(rungs)))
        self.base, self.proposal = base, _proposal(base, noise, ladder)
        self._pilots = Pilots(base, noise, count, self.proposal, monitor)
        self._outcomes: dict[tuple[int, int, float], Outcomes] = {}
        self._units: Array | None = None
        # A shift of the radius by δ changes log P by r·δ. The tail has fewer paths than the core, so it gets more.
        scales = np.r_[MOMENT_SCALES, BLOWN_SCALE, np.maximum(self._radii, 1) * (1 + self._radii / 3)]
        self.gauge = Gauge(self._statistics, statistic_names(self.targets), scales)

    def outcomes(self, level: Level, factor: int = 1) -> Outcomes:
        """Those of the usual pilots are kept."""
        if factor > 1:
            return self._pilots.run(level, factor)
        if level_key(level) not in self._outcomes:
            self._outcomes[level_key(level)] = self._pilots.run(level)
        outcomes = self._outcomes[level_key(level)]
        if outcomes.finite.sum() < 4:
            raise ComputationError("nearly all paths blow up: raise time.steps, or lower the noise", "blow-up")
        return outcomes

    def units(self, level: Level) -> Array:
        """A centre and a standard deviation, roughly. They are those of the first level that is asked for."""
        if self._units is None:
            low, centre, high = weighted_quantiles(self.outcomes(level), ndtr(np.array([-1.0, 0.0, 1.0])))
            spread = (high - low) / 2 or np.abs(self.targets - centre).min(initial=math.inf)
            if not 0 < spread < math.inf:
                raise ComputationError("the observable does not vary: the forcing does not reach it", "unreachable")
            self._units = np.array([centre, spread])
        return self._units

    def _statistics(self, level: Level, factor: int) -> Statistics:
        readings, finite, log_weights = self.outcomes(level, factor)
        weights, (centre, spread) = np.exp(log_weights) * finite, self.units(level)
        tails = np.zeros((len(weights), len(self.targets)))
        for rung, (target, side, width) in enumerate(zip(self.targets, self._sides, self._widths, strict=True)):
            # Paths from far inside must not count, however heavy they are, so the step is cut off at both ends.
            ramp = np.clip((side * (readings[:, 0] - target) / width + 2) / 4, 0, 1)
            tails[:, rung] = weights * (ramp**3 * (10 - 15 * ramp + 6 * ramp**2)).mean(axis=1)
        moments = moment_statistics((readings[:, 0] - centre) / spread, weights)
        return joined([moments, blown_share(finite), log_means(tails)])

    def log_tail_beyond(self, level: Level, target: float, side: int) -> float:
        readings, finite, log_weights = self.outcomes(level)
        beyond = finite * (side * (readings[:, 0] - target) > 0).mean(axis=1)
        return math.log(max(np.mean(np.exp(log_weights) * beyond), 1e-300))


def _ladder_findings(ladder: Ladder) -> Findings:
    """What may make the mixture miss a part of the tail without its weights showing it."""
    findings: list[Finding] = []
    for rung in ladder.all_rungs():
        if not all(seed.is_covered for seed in rung.branches):
            message = (
                f"the instanton at {rung.target:.4g} lies in a long valley of like paths, of which the mixture holds "
                "only a part, so the tail from there on may be too low by more than its error"
            )
            findings.append(warning("valley", message, "declare the symmetry, or compare with direct sampling"))
            break
    return (*(findings or [passed("valley")]), ladder.survey_finding)


def _first_level(level: Level, ladder: Ladder) -> Level:
    """The instantons' own meshes and grids are the least that their paths need."""
    levels = [seed.instanton.level for rung in ladder.all_rungs() for seed in rung.branches]
    if level.accuracy.auto_points:
        level = level.with_points(max([level.points, *(one.points for one in levels)]))
    most = max([FEWEST_STEPS, *(one.steps for one in levels)])
    return even_steps(level, 2 ** math.ceil(math.log2(most)))


def plan_mixture(
    problem: Problem, noise: float, probability: float, bin_width: float | None, monitor: Monitor = UNWATCHED
) -> dict[str, Any]:
    """The level, the proposal, and the description that starts a tally. None depends on the seed or the samples."""
    ladder = Ladder(problem, noise, monitor)
    ladder.build(math.sqrt(-2 * math.log(probability)))
    level = _first_level(problem.level, ladder)
    for extensions_left in reversed(range(_MOST_EXTENSIONS + 1)):
        trial = _Trial(level, noise, ladder, monitor)
        level, findings = trial.gauge.choose(level)
        rungs = len(ladder.all_rungs())
        # A large prefactor makes the tail longer than the action alone would.
        for side in (side for side in SIDES if ladder.rungs[side] and extensions_left):
            last = ladder.rungs[side][-1]
            excess = trial.log_tail_beyond(level, last.target, side) - math.log(probability)
            if excess > math.log(_TOO_LIKELY):
                ladder.climb(side, math.sqrt(last.radius**2 + 2 * excess) + 0.5)
        if len(ladder.all_rungs()) == rungs and np.array_equal(trial.targets, [r.target for r in ladder.all_rungs()]):
            break
    centre, spread = trial.units(level)
    description = trial.gauge.measure(level, noise, findings) | partition(
        trial.outcomes(level), trial.targets, bin_width
    )
    description |= {
        "method": "mixture",
        "noise": noise,
        "probability": probability,
        "centre": centre,
        "spread": spread,
        "rungs": trial.targets,
        "steps": level.steps,
        "points": level.points,
        "duration": level.duration,
        "ladder_findings": findings_as_json(_ladder_findings(ladder)),
        "lower_end": ladder.ends.get(-1, ""),
        "upper_end": ladder.ends.get(1, ""),
    }
    proposal = trial.proposal if level is trial.base else _proposal(level, noise, ladder)
    return {"level": level, "proposal": proposal, "description": description}


class MixtureSampler(Sampler):
    def __init__(self, plan: dict[str, Any], seed: int, earlier: Tally | None = None) -> None:
        self.discrete, self._proposal = Discretisation(plan["level"]), plan["proposal"]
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
        about, count = self._description, int(self._proposal.strata.max()) + 1
        weights = np.exp(log_weights)
        lost, weights = weights * ~finite, weights * finite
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
    cells, size, shifts = np.searchsorted(edges, ordered, side="right"), len(edges) + 1, ordered.shape[1]
    each = np.broadcast_to(weights[:, None] / shifts, cells.shape)
    raises = 2 * np.arange(shifts) + 1
    masses = np.bincount((cells + size * strata[:, None]).ravel(), each.ravel(), count * size)
    squares = [np.bincount(cells.ravel(), (each**2 * order).ravel(), size) for order in (raises, raises[::-1])]
    return {"sum_cells": masses.reshape(count, size), "sum_cell_squares": np.array(squares)}


def _bin_sums(ordered: Array, weights: Array, strata: Array, count: int, edges: Array) -> Tally:
    """The first and the last entry are for what lies outside the edges."""
    bins, size, shifts = np.searchsorted(edges, ordered, side="right"), len(edges) + 1, ordered.shape[1]
    # The readings are in order, so those of one path in one bin are a run.
    starts = np.flatnonzero(np.diff(bins, axis=1, prepend=-1))
    paths, places = starts // shifts, bins.ravel()[starts]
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
    extend: Distribution | None = None,
    comm: Any = None,
) -> Distribution:
    """The true distribution of a scalar observable at ε = `noise`, out to where each tail has this `probability`.

    The `samples` paths are drawn about instantons that are found here, and weighted, so the result has no bias. The
    bins are wider where the density changes slowly, unless a `bin_width` is given. See `sample_direct` for the rest.
    """
    noise, probability = checks.positive("noise", noise), checked_probability("probability", probability)
    bin_width = None if bin_width is None else checks.positive("bin_width", bin_width)
    checks.count("samples", samples, 2, MAX_SAMPLES)
    checks.seed("seed", seed)
    require_mixable(level_of(problem))
    if extend is not None and not isinstance(extend, Distribution):
        raise InputError("`extend` must be a result of sample_density")
    team, earlier = team_for(comm), None if extend is None else extend.tally
    if earlier is not None:
        if bin_width not in (None, earlier["bin_width"]):
            raise InputError("bin_width differs from that of the samples to extend")
        bin_width = float(earlier["bin_width"]) or None
    with limited_to(problem.level.resources.threads):
        plan = team.each(lambda: plan_mixture(problem, noise, probability, bin_width) if team.leads else None)
    plan = shared(team, plan, problem.level)
    return Distribution(draw(MixtureSampler(plan, seed, earlier), samples, team, earlier))


def _same_partition(description: Tally, earlier: Tally) -> Tally:
    """A plan that is made anew may differ in its round-off, and then the sums must still be over the same sets."""
    if len(description["rungs"]) != len(earlier["rungs"]):
        raise InputError("the samples to extend must have the same problem, noise, probability and seed")
    return {name: earlier[name] for name in ("cell_edges", "bin_edges", "centre", "spread")}
