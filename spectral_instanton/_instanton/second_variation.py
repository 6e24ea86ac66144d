"""Minimum, zero mode or saddle: the largest eigenvalue μ of Π (slope·∇²F) Π is below, at or above 1.

Π projects off the constraints. A determinant cannot tell: its sign misses two negative directions.
"""

import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._core.lanczos import Lanczos, orthonormal
from .._core.monitor import Monitor
from .._dynamics.path import Expansion
from .parity import Parities

# Eigenvalues within this distance of 1 are zero modes.
ZERO_MODE_MARGIN = 1e-3
NEAR_BIFURCATION = 0.9
# The chance that an eigenvalue of 1 or more goes unnoticed.
_RISK = 1e-4
_MAX_PRODUCTS = 300
# The residual to which the largest eigenvalue is found: if 1 is ruled out, and if it is near or above 1.
_ROUGH_RESIDUAL = 0.02
_FINE_RESIDUAL = 1e-4


def constraint_gradients(expansion: Expansion, gauges: Array) -> Array:
    """The gradients by the noise of the observable and of the gauges that fix the zero modes."""
    path = expansion.path
    return np.vstack([path.gradient, path.pull_back(gauges)]) if len(gauges) else path.gradient


def unit_rows(rows: Array) -> Array:
    return orthonormal(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300))


class _Sector:
    """The Lanczos iteration in one sector of a noise with `size` numbers, and whether it must go on."""

    def __init__(self, basis: Lanczos, size: int) -> None:
        self.basis = basis
        self.eigenvalue = -math.inf
        self.weights = np.zeros(0)
        self._log_couplings = 0.0
        self._log_unlikely_overlap = math.log(_RISK / math.sqrt(size))

    def is_settled(self) -> bool:
        """Call this once after each product."""
        values, vectors = np.linalg.eigh(self.basis.matrix)
        self.eigenvalue = float(values[-1])
        self.weights = vectors[:, -1]
        coupling = norm(self.basis.remainder)
        self._log_couplings += math.log(max(coupling, 1e-300))
        residual = coupling * abs(self.weights[-1])
        if self.eigenvalue < 1 and self._log_couplings - np.log(1 - values).sum() < self._log_unlikely_overlap:
            return residual < _ROUGH_RESIDUAL
        return self.eigenvalue > NEAR_BIFURCATION and residual < _FINE_RESIDUAL


def largest_eigenvalue(
    expansion: Expansion, constraints: Array, key: tuple[int, ...], monitor: Monitor, parities: Parities | None = None
) -> tuple[float, Array]:
    """μ and its eigenvector across the gradients of the `constraints`, from the random start that `key` seeds.

    A small residual alone proves nothing, as a random vector hardly touches the few large eigenvalues.
    But the start's overlap with any eigenvector at 1 or above is at most 1/p(1), with p the Lanczos
    polynomial. So we go on until that is far below the overlap that a random start would have. That is done in every
    sector, since symmetries break in those that the instanton has no part in.
    """
    size = expansion.path.noise.size
    start = np.random.default_rng(key).standard_normal((1, size))
    parities = parities or Parities(expansion, constraints[:0], wanted=False)
    bases = list(map(Lanczos, parities.by_sector(unit_rows(constraints)), parities.noise.split(start)))
    sectors = [_Sector(basis, size) for basis in bases]
    wanted = [bool(expansion.slope.any())] * len(bases)
    while any(wanted):
        extended = parities.extend(expansion.hessian, bases, wanted)
        monitor.checkpoint("search", dict)
        wanted = [grew and not sector.is_settled() for grew, sector in zip(extended, sectors, strict=True)]
        if any(wants and len(basis.matrix) >= _MAX_PRODUCTS for wants, basis in zip(wanted, bases, strict=True)):
            raise ComputationError(
                "the test of the second variation did not converge: raise time.steps, or set "
                "instanton.check_minimum = false",
                "not-converged",
            )
    index = int(np.argmax([sector.eigenvalue for sector in sectors]))
    softest = sectors[index]
    if not len(softest.weights):
        return 0.0, start[0]
    return softest.eigenvalue, parities.whole(index, softest.weights[None] @ softest.basis.basis)[0]
