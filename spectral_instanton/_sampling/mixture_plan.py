"""All that a mixture needs before its first sample: the ladder, the level that its paths need, and the bins."""

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError
from .._core.findings import Finding, Findings, findings_as_json, passed, warning
from .._core.monitor import UNWATCHED, Monitor
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.problem import Problem
from .accuracy import BLOWN_SCALE, FEWEST_STEPS, Gauge, even_steps, level_key, pilot_count
from .components import Builder, homogeneous_translations, noise_on
from .distribution import statistic_names
from .ladder import SIDES, Ladder
from .moments import MOMENT_SCALES
from .partition import partition
from .pilots import Outcomes, Pilots, Statistics, blown_share, joined, log_means, moment_statistics, weighted_quantiles
from .proposal import Proposal

# The share of paths that are not pushed. No weight exceeds its inverse.
_PLAIN_SHARE = 0.25
_PILOTS_A_RUNG = 4
# The pilots' tails are smoothed over this much of the radius, so that they change smoothly with the level.
_SMOOTHING = 0.5
# The ladder is lengthened, at most so often, while the tail beyond it is this many times likelier than was asked for.
_MOST_EXTENSIONS = 3
_TOO_LIKELY = 30.0


def _proposal(level: Level, noise: float, ladder: Ladder) -> Proposal:
    """Every rung has the same share, and is a stratum. Prefactors are unknown, so rivals get more than exp(−ΔS/ε)."""
    discrete = Discretisation(level)
    rungs = ladder.all_rungs()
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
        self.base = base
        self.proposal = _proposal(base, noise, ladder)
        self._pilots = Pilots(base, noise, count, self.proposal, monitor)
        self._outcomes: dict[tuple[int, int, float], Outcomes] = {}
        self._units: Array | None = None
        # A shift of the radius by δ changes log P by r·δ. The tail has fewer paths than the core, so it gets more.
        scales = np.r_[MOMENT_SCALES, BLOWN_SCALE, np.maximum(self._radii, 1) * (1 + self._radii / 3)]
        self.gauge = Gauge(self._statistics, statistic_names(self.targets), scales, thorough=True)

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
        """A centre and a standard deviation, roughly."""
        low, centre, high = weighted_quantiles(self.outcomes(level), np.array([-1.0, 0.0, 1.0]))
        spread = (high - low) / 2 or np.abs(self.targets - centre).min(initial=math.inf)
        if not 0 < spread < math.inf:
            raise ComputationError("the observable does not vary: the forcing does not reach it", "unreachable")
        return np.array([centre, spread])

    def _statistics(self, level: Level, factor: int) -> Statistics:
        readings, finite, log_weights = self.outcomes(level, factor)
        if self._units is None:
            self._units = self.units(level)  # once, since levels must be compared in the same units
        centre, spread = self._units
        weights = np.exp(log_weights) * finite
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
    problem: Problem,
    noise: float,
    probability: float,
    bin_width: float | None,
    monitor: Monitor = UNWATCHED,
    starts: int = 0,
) -> dict[str, Any]:
    """The level, the proposal, and the description that starts a tally. None depends on the seed or the samples."""
    ladder = Ladder(problem, noise, monitor, starts)
    # The radius at which a Gaussian tail has this probability.
    ladder.build(-NormalDist().inv_cdf(probability))
    level = _first_level(problem.level, ladder)
    for extensions_left in reversed(range(_MOST_EXTENSIONS + 1)):
        trial = _Trial(level, noise, ladder, monitor)
        level, findings = trial.gauge.choose(level)
        # A large prefactor makes the tail longer than the action alone would.
        for side in (side for side in SIDES if ladder.rungs[side] and extensions_left):
            last = ladder.rungs[side][-1]
            excess = trial.log_tail_beyond(level, last.target, side) - math.log(probability)
            if excess > math.log(_TOO_LIKELY):
                ladder.climb(side, math.sqrt(last.radius**2 + 2 * excess) + 0.5)
        if np.array_equal(trial.targets, [rung.target for rung in ladder.all_rungs()]):
            break
    centre, spread = trial.units(level)
    description = trial.gauge.measure(level, noise, findings)
    description |= partition(trial.outcomes(level), trial.targets, bin_width)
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
