"""Instanton-based importance sampling: the full density at one target and a finite ε, for any drift and observable.

Paths are drawn about every branch, and about each of its copies in turn. All of these form one mixture (see
`proposal`), so that each region of noise space is counted once, and a copy counts only as far as its paths arrive.

The δ function becomes a kernel of fourth order, whose width is `width` standard deviations of the
observable. The factor exp(slope·(O − a)/ε), which is 1 under the δ function, removes the steep trend
of the density across the kernel.
"""

import functools
import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array, norm
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.path import Path
from .._dynamics.stochastic import Ensemble
from .._dynamics.whole import workers_for
from .._instanton.instanton import Instanton
from .._instanton.share import share_instanton
from .accuracy import BLOWN_SCALE, FEWEST_STEPS, Gauge, pilot_count
from .components import Builder, Seed, copies_per_angle, homogeneous_translations, seed_of, shifts_for
from .estimate import STATISTICS, Branches, Estimate, description, usable_branches, weight_sums
from .pilots import Outcomes, Pilots, Statistics, blown_share, joined, log_means
from .proposal import Proposal
from .tally import Sampler, Tally, draw, scaled, stream_key
from .translations import Translations

DEFAULT_WIDTH = 0.2
# Branches whose action exceeds the lowest by more than this many ε are left out.
_NEGLIGIBLE_ACTION = 30
# Beyond an action of so many ε the density is no number, and samples serve only to measure the prefactor. The step
# error of the action, which the instanton reports, is then not counted as theirs. Nor do the pilots go
# further, since on another level they would miss the target.
_UNDERFLOW = 700
# The pilots' kernel is wider than usual, so that a small change of their paths changes their weights only a little.
_PILOT_WIDTH = 0.4


def proposal_about(discrete: Discretisation, noise: float, seeds: list[Seed], translated: bool = True) -> Proposal:
    """With equal shares for instantons that lie on this level. Each is a stratum.

    Translations serve only as zero modes. Otherwise the observable is read where the user put it.
    """
    noises = [seed.instanton.noise.ravel() for seed in seeds]
    translations = Translations(discrete)
    radius = max(map(norm, noises)) / math.sqrt(noise)
    zero_modes = max(seed.instanton.zero_modes for seed in seeds)
    if zero_modes and translated and discrete.planner.slabs == 1:
        translations = homogeneous_translations(discrete, noise, noises[0], shifts_for(discrete, noises[0], radius))
    copies = sum(seed.instanton.copies for seed in seeds)
    if translations.count == 1:
        copies *= copies_per_angle(radius, zero_modes) ** zero_modes
    discrete.planner.require(copies * discrete.planner.noise_bytes, "ibis on this orbit", "take fewer steps")
    builder = Builder(discrete, noise, seeds, noises, translations)
    for index in range(len(seeds)):
        builder.add(index, 1 / len(seeds), index)
    return builder.proposal()


class _Kernel:
    """The δ function for the paths about one branch."""

    def __init__(self, discrete: Discretisation, branch: Instanton, noise: float, width: float) -> None:
        gradient = Path(discrete, branch.noise).gradient
        self._whitener = np.linalg.inv(width * np.linalg.cholesky(noise * gradient @ gradient.T))
        self._target = np.atleast_1d(branch.target)
        self._tilt = np.atleast_1d(branch.slope) / noise

    def __call__(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """The logarithms of the weights under the Gaussian kernel, and the factors that raise its order."""
        size = len(self._target)
        miss = np.where(outcomes.finite[:, None, None], outcomes.readings.transpose(0, 2, 1) - self._target, 0)
        squared = np.sum((miss @ self._whitener.T) ** 2, axis=2)
        logarithms = miss @ self._tilt - squared / 2
        largest = logarithms.max(axis=1)
        kernels = np.exp(logarithms - largest[:, None])
        factors = (kernels * (1 + (size - squared) / 2)).sum(axis=1) / kernels.sum(axis=1)
        constant = np.linalg.slogdet(self._whitener)[1] - size * math.log(2 * math.pi) / 2
        log_weights = outcomes.log_weights + largest + np.log(kernels.mean(axis=1)) + constant
        return np.where(outcomes.finite, log_weights, -np.inf), np.nan_to_num(factors, posinf=0, neginf=0)


class IbisSampler(Sampler):
    """With `extrapolated`, the instanton's action is that of a limit even though its steps and grid are given."""

    def __init__(
        self,
        instanton: Instanton,
        noise: float,
        seed: int,
        width: float,
        *,
        translated: bool = True,
        extrapolated: bool = False,
    ) -> None:
        self.noise = checks.positive("noise", noise)
        width = checks.positive("width", width)
        given = [
            branch
            for branch in usable_branches(instanton)
            if branch.action - instanton.action < _NEGLIGIBLE_ACTION * self.noise
        ]
        self._branches = Branches(given)
        self._translated = translated
        self._extrapolated = extrapolated or instanton.level.accuracy.automatic
        self._proposal_on = functools.cache(self._new_proposal)
        base = self._branches.common_level()
        if base.accuracy.auto_steps:
            base = base.with_mesh(base.mesh.limited(base.duration / FEWEST_STEPS))
        self._pilot_noise = max(self.noise, given[0].action / _UNDERFLOW)
        self._pilots = Pilots(base, self._pilot_noise, pilot_count(base), self._proposal_on(base, self._pilot_noise))
        gauge = Gauge(functools.partial(self._statistics, base), STATISTICS, np.array([1.0, BLOWN_SCALE]))
        level, findings = gauge.choose(base, ("steps", "points"))
        self.discrete = Discretisation(level)
        self._proposal = self._proposal_on(level, self.noise)
        self._translations = self._proposal.translations(self.discrete)
        self._kernels = [_Kernel(self.discrete, branch, self.noise, width) for branch in self._branches.on(level)]
        self._offsets = self._extrapolated * self._action_errors(level) / self.noise - math.log(len(given))
        self.key = stream_key(seed, "ibis", instanton.target, self.noise, width, len(given))
        self._description = description("ibis", self.key, given, self.noise) | {"widened": True}
        self._description |= gauge.measure(level, self.noise, findings, ("steps", "points"))

    def _new_proposal(self, level: Level, noise: float) -> Proposal:
        seeds = [seed_of(branch) for branch in self._branches.on(level)]
        return proposal_about(Discretisation(level), noise, seeds, self._translated)

    def _action_errors(self, level: Level) -> Array:
        """The weights carry exp(−action/ε) of their level, whose error is known, and would grow as ε falls."""
        pairs = zip(self._branches.on(level), self._branches.given, strict=True)
        return np.array([own.action - true.action for own, true in pairs])

    def _statistics(self, base: Level, level: Level, factor: int) -> Statistics:
        outcomes = self._pilots.run(level, factor)
        discrete = Discretisation(base)
        strata = self._proposal_on(base, self._pilot_noise).strata[self._pilots.chosen(np.arange(len(outcomes.finite)))]
        log_weights = np.zeros(len(strata))
        if self._extrapolated or self._pilot_noise > self.noise:
            log_weights += self._action_errors(level)[strata] / self._pilot_noise
        for index, branch in enumerate(self._branches.on(base)):
            log_weights += np.where(
                strata == index, _Kernel(discrete, branch, self._pilot_noise, _PILOT_WIDTH)(outcomes)[0], 0
            )
        shift, weights = scaled(log_weights)
        density = log_means(weights[:, None])
        return joined([density._replace(values=density.values + shift), blown_share(outcomes.finite)])

    def ensemble(self, branch: int, samples: Array, copies: bool = True) -> Ensemble:
        """Without `copies`, all paths are about the branch itself."""
        key = (*self.key, branch)
        chosen = self._proposal.choose(key, samples, branch)
        if not copies:
            chosen[:] = np.argmax(self._proposal.strata == branch)
        return self._proposal.ensemble(self.discrete, self.noise, key, samples, chosen)

    def weigh(self, branch: int, samples: Array, copies: bool = True) -> tuple[Array, Array, int]:
        """Log weights under the Gaussian kernel, the factors that raise its order, and the count of blow-ups."""
        ensemble = self.ensemble(branch, samples, copies)
        readings, finite = self._translations.finite_readings(ensemble.advance_to(self.discrete.steps))
        log_weights = self._proposal.log_weights(self._translations, ensemble.window_noise() / math.sqrt(self.noise))
        log_weights, factors = self._kernels[branch](Outcomes(readings, finite, log_weights))
        return log_weights + self._offsets[branch], factors, int((~finite).sum())

    def batch_size(self) -> int:
        return min(super().batch_size(), self._proposal.batch_size)

    def tally_batch(self, samples: Array) -> Tally:
        log_weights, factors, blown = zip(*(self.weigh(i, samples) for i in range(len(self._kernels))), strict=True)
        sums = weight_sums(list(log_weights), list(factors))
        return self._description | sums | {"sum_samples": len(samples), "sum_blown_up": sum(blown)}


def sample_ibis(
    instanton: Instanton,
    noise: float,
    samples: int,
    *,
    seed: int = 0,
    width: float = DEFAULT_WIDTH,
    extend: Estimate | None = None,
    comm: Any = None,
) -> Estimate:
    """The true density at one target, by instanton-based importance sampling.

    Args:
        instanton: The instanton of the target. Its copies and its `alternatives` are sampled too.
        samples: The number of paths about each branch.
        width: That of the kernel which stands for the δ function, in standard deviations of the observable. The bias
            falls as its fourth power, and is reported.

    The other arguments are those of `sample_direct`.
    """
    team = workers_for(instanton.level, comm)
    sampler = IbisSampler(share_instanton(instanton.level, instanton, team), noise, seed, width)
    return Estimate(draw(sampler, samples, team, None if extend is None else extend.tally))
