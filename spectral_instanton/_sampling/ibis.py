"""Instanton-based importance sampling: the full density at a finite ε, for any drift and observable.

The nonlinear equation is driven by ξ = ξ_I + √ε ζ, and each path has the exact ratio of the Gaussian
densities as its weight. Mirror images, orbits of zero modes and competing minima enter that ratio as a
mixture, so that each region of noise space is counted once.

The δ function becomes a kernel of fourth order, whose width is `width` standard deviations of the
observable. The factor exp(slope·(O − a)/ε), which is 1 under the δ function, removes the steep trend
of the density across the kernel.
"""

import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._dynamics.discretisation import Discretisation
from .._dynamics.path import Path
from .._dynamics.random import streams
from .._dynamics.stochastic import Ensemble
from .._dynamics.whole import workers_for
from .._instanton.instanton import Instanton
from .._instanton.orbit import Orbit
from .._instanton.share import share_instanton
from .estimate import Estimate, description, usable_branches, weight_sums
from .resolution import on_one_mesh
from .tally import Sampler, Tally, draw, stream_key

DEFAULT_WIDTH = 0.2
_MAX_COPIES = 512
# Branches whose action exceeds the lowest by more than this many ε are left out.
_NEGLIGIBLE_ACTION = 30


class IbisSampler(Sampler):
    def __init__(self, instanton: Instanton, noise: float, seed: int, width: float) -> None:
        self.noise, width = checks.positive("noise", noise), checks.positive("width", width)
        given = [
            branch
            for branch in usable_branches(instanton)
            if branch.action - instanton.action < _NEGLIGIBLE_ACTION * self.noise
        ]
        self.branches = on_one_mesh(given, self.noise)
        self.discrete = discrete = Discretisation(self.branches[0].level)
        # The weights carry exp(−action/ε) of their mesh, whose error is known, and would grow as ε falls.
        self._corrections = [
            (own.action - true.action) / self.noise for own, true in zip(self.branches, given, strict=True)
        ]
        self.key = stream_key(seed, "ibis", instanton.target, self.noise, width, len(self.branches))
        self._description = description("ibis", self.key, given, self.noise)
        self._whiteners, families = [], []
        for branch in self.branches:
            path = Path(discrete, branch.noise)
            spread = np.linalg.cholesky(self.noise * path.gradient @ path.gradient.T)
            self._whiteners.append(np.linalg.inv(width * spread))
            # Copies along a zero mode must overlap, or the weights grow between them.
            per_angle = min(
                8 + 10 * math.sqrt(2 * branch.action / self.noise), _MAX_COPIES ** (1 / max(branch.zero_modes, 1))
            )
            copies = branch.copies * int(per_angle) ** branch.zero_modes
            discrete.planner.require(
                3 * copies * discrete.planner.noise_bytes, "ibis on this orbit", "take fewer steps"
            )
            families.append(Orbit(path).copies(int(per_angle)))
        self._family_sizes = [len(family) for family in families]
        # Each branch sees the same centres, its own first.
        self._centres = [
            np.stack([discrete.by_step(c) for family in families[i:] + families[:i] for c in family], axis=1)
            for i in range(len(families))
        ]

    def ensemble(self, branch: int, samples: Array) -> Ensemble:
        return Ensemble(self.discrete, self.noise, streams((*self.key, branch), samples), self._centres[branch])

    def weigh(self, branch: int, samples: Array) -> tuple[Array, Array, int]:
        """Log weights under the Gaussian kernel, the factors that raise its order, and the count of blow-ups."""
        ensemble, instanton, whitener = (self.ensemble(branch, samples), self.branches[branch], self._whiteners[branch])
        values, finite = ensemble.observe()
        actions = np.einsum("scr,scr->c", self._centres[branch], self._centres[branch]) / 2
        log_ratio = -np.logaddexp.reduce((ensemble.overlaps - actions) / self.noise, axis=1)
        miss = np.where(finite[:, None], values - instanton.target, 0)
        squared, size = np.sum((miss @ whitener.T) ** 2, axis=1), miss.shape[1]
        log_kernel = np.linalg.slogdet(whitener)[1] - (squared + size * math.log(2 * math.pi)) / 2
        tilt = miss @ np.atleast_1d(instanton.slope) / self.noise
        log_weights = log_ratio + tilt + log_kernel + math.log(self._family_sizes[branch]) + self._corrections[branch]
        return np.where(finite, log_weights, -np.inf), 1 + (size - squared) / 2, int((~finite).sum())

    def tally_batch(self, samples: Array) -> Tally:
        log_weights, factors, blown = zip(*(self.weigh(i, samples) for i in range(len(self.branches))), strict=True)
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
    """The density at the instanton's target for ε = `noise`, from `samples` paths around each branch.

    The bias from `width` falls as its fourth power and is reported. See `sample_direct` for the rest.
    """
    team = workers_for(instanton.level, comm)
    sampler = IbisSampler(share_instanton(instanton.level, instanton, team), noise, seed, width)
    return Estimate(draw(sampler, samples, team, None if extend is None else extend.tally))
