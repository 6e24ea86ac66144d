"""The paper's homogenised route: a Dirichlet determinant, and det B from boundary value problems.

    exp(log_prefactor) = [det Q(0) exp ∫ tr(HQ)]^(−1/2) · [det B det(∇O ∇Oᵀ)]^(−1/2).

The boundary value problems are solved for all times at once as one banded system. Shooting would lose
all digits for a stiff equation.
"""

import dataclasses

import numpy as np
import scipy.linalg

from .._core.arrays import REAL, Array
from .._core.errors import ComputationError
from .._dynamics.planner import Cost, Planner
from .._physics.sectors import Sectors
from . import riccati
from .blocks import Blocks
from .common import Prefactor, Task, not_a_minimum
from .riccati import dense_covariance, integrate

_WORST_CONDITION = 1e11


def cost(sizes: Planner, ranks: int) -> Cost:
    dense = riccati.cost(dataclasses.replace(sizes, sectors=1), ranks)
    return Cost(dense.memory + 60 * REAL * sizes.steps * sizes.size**2, dense.time)


def step_matrices(task: Task) -> tuple[Array, Array, Array]:
    """The tangent step A and SSᵀ of every step, and H at every node, as dense matrices."""
    identity = np.eye(task.discrete.size)
    tangents = []
    noises = []
    hessians = []
    for steps, tape in task.expansion.stretches(0, 1):
        hessians.append(task.hessian(steps.start, identity, tape))
        tangents.append(identity.copy())
        task.transport(steps.start, tangents[-1], tape)
        rows = task.half_noise(steps.start)
        noises.append(rows.T @ rows)
    hessians.append(task.hessian(task.mesh.steps, identity))
    return np.array(tangents).transpose(0, 2, 1), np.array(noises), np.array(hessians)


def _final_momenta(task: Task, reached: Array, ends: Array) -> Array:
    """δp(0) of the solutions with δu(−T) = 0 and δu(0) = each column of `ends`.

    With y_n the momentum between the nodes n and n + 1, the unknowns are (y_0, δu_1, y_1, …, δu_N), and

        δu_(n+1) = A_n δu_n + (A_n SSᵀ A_nᵀ + SSᵀ) y_n,    A_nᵀ y_n = y_(n−1) + τ_n H_n δu_n.
    """
    a, noise, h = (matrices[:, reached][:, :, reached] for matrices in step_matrices(task))
    h *= task.mesh.spans[:, None, None]
    steps = len(a)
    size = len(reached)
    transposed = a.transpose(0, 2, 1)
    width = 2 * size - 1
    band = np.zeros((2 * width + 1, 2 * steps * size))

    def place(block_rows: Array, offset: int, blocks: Array) -> None:
        i = block_rows[:, None, None] * size + np.arange(size)[:, None]
        j = (block_rows[:, None, None] + offset) * size + np.arange(size)
        band[width + i - j, j] = blocks

    even = 2 * np.arange(steps)
    identity = np.eye(size)
    place(even, 0, -(a @ noise @ transposed + noise))
    place(even, 1, identity)
    place(even[1:], -1, -a[1:])
    place(even[:-1] + 1, -1, identity)
    place(even[:-1] + 1, 0, h[1:-1])
    place(even[:-1] + 1, 1, -transposed[1:])
    place(even[-1:] + 1, 0, identity)
    right = np.zeros((2 * steps * size, ends.shape[1]))
    right[-size:] = ends
    solution = scipy.linalg.solve_banded((width, width), band, right, overwrite_ab=True, overwrite_b=True)
    return solution[-2 * size : -size] + h[-1] @ ends


def reached_coordinates(q: Array) -> Array:
    """The coordinates that fluctuate at all. Refuses a Q(0) that is singular on them."""
    reached = np.flatnonzero(q.diagonal())
    scales = np.sqrt(np.abs(q.diagonal()[reached]))
    block = q[np.ix_(reached, reached)]
    condition = max(np.linalg.cond(block), np.linalg.cond(block / np.outer(scales, scales)))
    if not condition < _WORST_CONDITION:
        raise ComputationError(
            f"Q(0) has the condition number {condition:.1e}: the forcing hardly reaches some directions, so the "
            "Dirichlet problem is ill-posed. Use the riccati, radon, low-rank or fredholm method",
            "prefactor-failed",
        )
    return reached


def bvp(task: Task) -> Prefactor:
    steps = task.mesh.steps
    q, determinant, covariances = integrate(task, Blocks(Sectors([], task.discrete.size)))
    final = dense_covariance(task, steps, q, None)
    if steps in task.nodes:
        covariances.append(final)
    reached = reached_coordinates(final.C)
    determinant.multiply(np.eye(len(q)) + task.time_before(steps) * task.hessian(steps, q))
    determinant.multiply(final.C[np.ix_(reached, reached)])
    log_dirichlet = -determinant.log / 2
    constraints = task.constraints[:, reached]

    kernel = scipy.linalg.null_space(constraints)
    ends = np.zeros((kernel.shape[1], len(q)))
    ends[:, reached] = kernel.T
    if kernel.size:
        curved = task.expansion.observable_hessian(ends)[:, reached].T
        determinant.multiply(kernel.T @ (_final_momenta(task, reached, kernel) - curved))
    determinant.multiply(constraints @ constraints.T)
    if determinant.sign < 0:
        raise not_a_minimum()
    total = -determinant.log / 2
    details = {"log_dirichlet": log_dirichlet, "log_boundary": total - log_dirichlet}
    return Prefactor(total, covariances=covariances, details=details)
