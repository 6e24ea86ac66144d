"""Sampling the linearised fluctuation equation with its weight.

    Z ∝ ⟨δ(∇O δu(0)) exp(−½ ∫ δu·H δu − ½ δu(0)·(∇∇O, 𝓕) δu(0))⟩.

δu is linear in Gaussian noise, so the δ function needs no width: the noise is projected onto the
constraint, and the constraint's own Gaussian density is known. The Dirichlet part Z⁽⁰⁾ is the same with
the constraint δu(0) = 0.
"""

import functools
import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.errors import InputError
from .._core.lanczos import without
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.path import Expansion
from .._dynamics.random import normals, streams
from .._dynamics.whole import workers_for
from .._instanton.instanton import Instanton, expansion_of
from .._instanton.orbit import Orbit
from .._instanton.second_variation import constraint_gradients, unit_rows
from .._instanton.share import share_instanton
from .._prefactor.calculus import calculus_correction
from .._prefactor.common import require_plain
from .accuracy import BLOWN_SCALE, Gauge, pilot_count
from .estimate import STATISTICS, Branches, Estimate, description, usable_branches, weight_sums
from .pilots import Statistics, blown_share, joined, log_means, white_noises
from .tally import Sampler, Tally, draw, scaled, stream_key

_MAX_DIRICHLET_SIZE = 64


class _Constrained:
    """Fluctuations around one instanton that are annihilated by the rows of `gradients`."""

    def __init__(self, expansion: Expansion, gradients: Array, log_factor: float = 0.0) -> None:
        self.expansion = expansion
        self._normals = unit_rows(gradients)
        self._log_factor = log_factor - np.linalg.slogdet(gradients @ gradients.T)[1] / 2

    def log_weights(self, noise: Array) -> Array:
        return self._log_factor + self.expansion.curvature(without(noise, self._normals)) / 2


def _dirichlet_gradients(expansion: Expansion) -> Array:
    size = expansion.discrete.size
    if size <= _MAX_DIRICHLET_SIZE:
        gradients = expansion.path.pull_back(np.eye(size))
        gradients = gradients[gradients.any(axis=1)]
        if np.linalg.cond(gradients @ gradients.T) < 1e11:
            return gradients
    raise InputError(
        f"the Dirichlet part needs a system of at most {_MAX_DIRICHLET_SIZE} unknowns, all well reached by the forcing"
    )


def _gaussian_part(discrete: Discretisation, branch: Instanton) -> _Constrained:
    expansion = expansion_of(branch, discrete)
    orbit = Orbit(expansion.path)
    log_factor = orbit.log_volume + math.log(branch.copies) + calculus_correction(expansion, from_ito=False)
    return _Constrained(expansion, constraint_gradients(expansion, orbit.gauges), log_factor)


def _pilot_statistics(branches: Branches, base: Level, level: Level, factor: int) -> Statistics:
    """Of the lowest branch's prefactor."""
    part = _gaussian_part(Discretisation(level), branches.on(level)[0])
    pilots = white_noises(base, level, factor * pilot_count(base))
    with np.errstate(all="ignore"):
        log_weights = np.concatenate([part.log_weights(noises.reshape(len(noises), -1)) for _, noises in pilots])
    finite = np.isfinite(log_weights)
    shift, weights = scaled(np.where(finite, log_weights, -np.inf))
    prefactor = log_means(weights[:, None])
    return joined([prefactor._replace(values=prefactor.values + shift), blown_share(finite)])


class LinearSampler(Sampler):
    passes = 3.0

    def __init__(self, instanton: Instanton, seed: int, dirichlet: bool) -> None:
        branches = Branches(usable_branches(instanton))
        count = len(branches.given)
        self.key = stream_key(seed, "linear", instanton.target, count, checks.flag("dirichlet", dirichlet))
        base = branches.common_level()
        gauge = Gauge(functools.partial(_pilot_statistics, branches, base), STATISTICS, np.array([1.0, BLOWN_SCALE]))
        level, findings = gauge.choose(base, ("steps",))
        self._description = description("linear", self.key, branches.given, 1.0)
        self._description |= gauge.measure(level, None, findings, ("steps",))
        self.discrete = Discretisation(level)
        self._parts = [_gaussian_part(self.discrete, branch) for branch in branches.on(level)]
        if dirichlet:
            require_plain(instanton.level, "the Dirichlet part")
            expansion = self._parts[0].expansion
            self._parts.append(_Constrained(expansion, _dirichlet_gradients(expansion)))

    def batch_size(self) -> int:
        return max(1, min(super().batch_size(), 2**18 // self.discrete.noise_size // 8 * 8 or 8))

    def tally_batch(self, samples: Array) -> Tally:
        sources = streams(self.key, samples)
        size = self.discrete.noise_size
        log_weights = np.array([part.log_weights(normals(sources, size)) for part in self._parts])
        finite = np.isfinite(log_weights)
        sums = weight_sums(list(np.where(finite, log_weights, -np.inf)), [1.0] * len(self._parts))
        return self._description | sums | {"sum_samples": len(samples), "sum_blown_up": int((~finite).sum())}


def sample_linear(
    instanton: Instanton,
    samples: int,
    *,
    noise: float = 1.0,
    seed: int = 0,
    dirichlet: bool = False,
    extend: Estimate | None = None,
    comm: Any = None,
) -> Estimate:
    """A Monte Carlo estimate of the Gaussian prefactor, from the linear equation of the fluctuations.

    Args:
        instanton: The instanton whose prefactor is wanted.
        noise: The noise strength ε. It only enters the conversion to `log_pdf`.
        dirichlet: Whether to estimate the Dirichlet part as well, which is for small systems.

    The other arguments are those of `sample_direct`.
    """
    team = workers_for(instanton.level, comm)
    noise = checks.positive("noise", noise)
    sampler = LinearSampler(share_instanton(instanton.level, instanton, team), seed, dirichlet)
    return Estimate(draw(sampler, samples, team, None if extend is None else extend.tally), noise)
