"""Sampling the linearised fluctuation equation with its weight.

    Z ∝ ⟨δ(∇O δu(0)) exp(−½ ∫ δu·H δu − ½ δu(0)·(∇∇O, 𝓕) δu(0))⟩.

δu is linear in Gaussian noise, so the δ function needs no width: the noise is projected onto the
constraint, and the constraint's own Gaussian density is known. The Dirichlet part Z⁽⁰⁾ is the same with
the constraint δu(0) = 0.
"""

import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.errors import InputError
from .._core.lanczos import without
from .._dynamics.discretisation import Discretisation
from .._dynamics.path import Expansion
from .._dynamics.random import normals, streams
from .._dynamics.whole import workers_for
from .._instanton.instanton import Instanton, expansion_of
from .._instanton.orbit import Orbit
from .._instanton.second_variation import constraint_gradients, unit_rows
from .._instanton.share import share_instanton
from .._prefactor.calculus import calculus_correction
from .._prefactor.common import require_plain
from .estimate import Estimate, description, usable_branches, weight_sums
from .resolution import on_one_mesh
from .tally import Sampler, Tally, draw, stream_key

_MAX_DIRICHLET_SIZE = 64


class _Constrained:
    """Fluctuations around one instanton that are annihilated by the rows of `gradients`."""

    def __init__(self, expansion: Expansion, gradients: Array, log_factor: float = 0.0) -> None:
        self.expansion, self._normals = expansion, unit_rows(gradients)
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


class LinearSampler(Sampler):
    passes = 3.0

    def __init__(self, instanton: Instanton, seed: int, dirichlet: bool) -> None:
        branches = usable_branches(instanton)
        self.key = stream_key(seed, "linear", instanton.target, len(branches), checks.flag("dirichlet", dirichlet))
        self._description = description("linear", self.key, branches, 1.0)
        self._parts, branches = [], on_one_mesh(branches, None)
        self.discrete = Discretisation(branches[0].level)
        for branch in branches:
            expansion = expansion_of(branch, self.discrete)
            orbit = Orbit(expansion.path)
            log_factor = orbit.log_volume + math.log(branch.copies) + calculus_correction(expansion, from_ito=False)
            self._parts.append(_Constrained(expansion, constraint_gradients(expansion, orbit.gauges), log_factor))
        if dirichlet:
            require_plain(instanton.level, "the Dirichlet part")
            expansion = self._parts[0].expansion
            self._parts.append(_Constrained(expansion, _dirichlet_gradients(expansion)))

    def batch_size(self) -> int:
        return max(1, min(super().batch_size(), 2**18 // self.discrete.noise_size // 8 * 8 or 8))

    def tally_batch(self, samples: Array) -> Tally:
        sources, size = streams(self.key, samples), self.discrete.noise_size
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
    """A Monte Carlo estimate of the Gaussian prefactor. `noise` only enters the conversion to `log_pdf`.

    With `dirichlet`, also of the Dirichlet part, for small systems. See `sample_direct` for the rest.
    """
    team, noise = workers_for(instanton.level, comm), checks.positive("noise", noise)
    sampler = LinearSampler(share_instanton(instanton.level, instanton, team), seed, dirichlet)
    return Estimate(draw(sampler, samples, team, None if extend is None else extend.tally), noise)
