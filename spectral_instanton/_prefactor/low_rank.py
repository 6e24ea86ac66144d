"""The Riccati equation in factors, Q = L C Lᵀ, with an adaptive rank.

The columns of L are stored as rows and shared among the ranks for A and H. For the products that couple
them, the ranks trade shares: each then holds some coordinates of all columns. Only matrices of the size
of C are replicated.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._core.arrays import Array
from .._core.jit import REAL
from .._dynamics.problem import Problem
from .common import Covariance, Determinant, Prefactor, Task, close, half_noise, not_finite, transport

DEFAULT_TOLERANCE = 1e-7
# Arrays of the size of [L, S] that are alive at once.
_COPIES = 4


def factor_bytes(problem: Problem, columns: int, ranks: int) -> float:
    return REAL * (_COPIES * columns * problem.equation.size / ranks + 10 * columns**2)


def _compression(gram: Array, core: Array, cut: float) -> tuple[Array, Array, float]:
    """For Q = Kᵀ C K with K Kᵀ = `gram`: the weights that turn the rows of K into Q's eigenvectors times
    the roots of their eigenvalues, the signs of those, and the sum of the eigenvalues below `cut`."""
    if not np.isfinite(gram).all() or not np.isfinite(core).all():
        raise not_finite()
    # K = Rᵀ V with orthonormal rows V, by a pivoted Cholesky factorisation; V itself is never needed.
    triangle, pivots, rank, _ = lapack.dpstrf(gram)
    factor = np.empty((rank, len(gram)))
    factor[:, pivots - 1] = np.triu(triangle[:rank])
    weighted = factor @ core
    values, vectors, _ = lapack.dsyevd(weighted @ factor.T)
    sizes = np.abs(values)
    kept = sizes > cut
    return (
        (vectors[:, kept] / np.sqrt(sizes[kept])).T @ weighted,
        np.sign(values[kept]),
        float(sizes[~kept].sum()),
    )


class _Factors:
    """Q = Kᵀ C K, where K is the rows of L followed by those of S."""

    def __init__(self, task: Task) -> None:
        self.task, self.team = task, task.team
        problem = task.expansion.problem
        self.size, self.noise_rank = problem.equation.size, problem.rank
        self.noise = half_noise(task, self.team.share(problem.rank))
        self.noise_slices = self.team.to_slices(self.noise, problem.rank)
        self.columns, self.signs = np.zeros((0, self.size)), np.zeros(0)

    def slices(self) -> Array:
        return np.concatenate([self.team.to_slices(self.columns, len(self.signs)), self.noise_slices])

    def core(self, node: int) -> Array:
        return np.diag(np.concatenate([self.signs, np.full(self.noise_rank, float(node > 0))]))

    def project(self, slices: Array, operator: Any) -> Array:
        """K M Kᵀ for a symmetric operator M on rows."""
        parts = ((self.columns, len(self.signs)), (self.noise, self.noise_rank))
        blocks = [self.team.to_slices(operator(rows), total) @ slices.T for rows, total in parts]
        return self.team.sum(np.concatenate(blocks))

    def covariance(self, node: int, slices: Array, curvature: Array) -> Covariance:
        core, dt = self.core(node), self.task.expansion.engine.dt
        rows = self.team.gather_rows(self.team.to_rows(slices, self.size), len(slices))
        return Covariance(
            self.task.time(node), rows.T, np.linalg.solve(np.eye(len(core)) + dt / 2 * core @ curvature, core)
        )


def low_rank(task: Task) -> Prefactor:
    """Eigenvalues of Q below tolerance · dt · tr χ are dropped at every step."""
    expansion, team, factors = task.expansion, task.team, _Factors(task)
    problem, dt = expansion.problem, expansion.engine.dt
    injected = 2 * float(np.sum(expansion.engine.half_noise_entries[2] ** 2))
    cut = injected * (DEFAULT_TOLERANCE if math.isnan(task.tolerance) else task.tolerance)
    determinant, node, dropped, largest, covariances = Determinant(), 0, 0.0, 0, []
    if saved := task.saved():
        factors.signs, factors.columns = (
            saved["signs"],
            saved["columns"][team.share(len(saved["signs"]))].copy(),
        )
        node, largest, dropped = int(saved["node"]), int(saved["largest"]), float(saved["dropped"])
        determinant = Determinant(*saved["total"])

    def snapshot() -> dict[str, Any]:
        columns = team.gather_rows(factors.columns, len(factors.signs))
        total = np.array([determinant.log, determinant.sign])
        return {
            "node": node,
            "columns": columns,
            "signs": factors.signs,
            "total": total,
            "dropped": dropped,
            "largest": largest,
        }

    for steps, tape in expansion.stretches(node, 1):
        node = steps.start
        task.monitor.checkpoint(task.name, snapshot, team)
        slices, core = factors.slices(), factors.core(node)
        curvature = factors.project(slices, lambda rows: task.hessian(node, rows, tape))  # noqa: B023
        if node in task.nodes:
            covariances.append(factors.covariance(node, slices, curvature))
        identity = np.eye(len(core))
        core = determinant.multiply(identity + dt * core.diagonal()[:, None] * curvature)(core)
        core[-problem.rank :] += identity[-problem.rank :]
        gram = team.sum(slices @ slices.T)
        # One rank decides, so that all agree on the rank and on the signs of the eigenvectors.
        weights, factors.signs, lost = team.leader(lambda: _compression(gram, core, cut))  # noqa: B023
        if len(weights) > largest:
            largest = len(weights)
            needed = factor_bytes(problem, largest + problem.rank, team.size)
            problem._require(
                needed, f"a factor of rank {largest}", "raise prefactor.tolerance or use more ranks"
            )
        dropped += lost
        factors.columns = team.to_rows(weights @ slices, factors.size)
        del slices
        transport(task, factors.columns, tape)

    slices = factors.slices()
    if problem.steps in task.nodes:
        curvature = factors.project(slices, lambda rows: task.hessian(problem.steps, rows))
        covariances.append(factors.covariance(problem.steps, slices, curvature))
    constraints = team.sum(task.constraints[:, team.share(factors.size)] @ slices.T)
    value = close(
        determinant, factors.core(problem.steps), factors.project(slices, task.final_curvature), constraints
    )
    return Prefactor(
        value, error=dropped / (injected * problem.steps), covariances=covariances, details={"rank": largest}
    )
