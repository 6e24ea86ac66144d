"""The dense Riccati equation: Q as a full matrix, with A and H applied column by column."""

import numpy as np

from .._core.arrays import Array
from .._core.jit import REAL, add, entry, inner, reals
from .._dynamics.engine import engine_at
from .._dynamics.heun import advance, hessian, lift
from .blas import solve_shifted, workspace
from .common import Covariance, Determinant, Prefactor, Task, close, half_noise

# Matrices of the size of Q that are alive at once.
DENSE_COPIES = 9


@inner
def _transport_rows(engine: int, matrix: int, tape: int) -> None:
    e = engine_at(engine)
    for row in range(0, e.size, e.lanes):
        advance(engine, matrix + REAL * row * e.size, min(e.lanes, e.size - row), 0, 0, 0, tape, e.first, e.second)


@inner
def _transpose(matrix: int, size: int) -> None:
    q = reals(matrix)
    for i in range(size):
        for j in range(i):
            q[i * size + j], q[j * size + i] = q[j * size + i], q[i * size + j]


@entry
def _sweep(
    engine: int, space: int, q: int, noise: int, first: int, steps: int, tape: int, momenta: int, work: int, total: int
) -> None:
    """`total` holds the running logarithm and sign of the determinants."""
    e = engine_at(engine)
    size = e.size
    for n in range(first, first + steps):
        lift(engine, e.outer, momenta + REAL * n * size, 1, e.second)
        for row in range(0, size, e.lanes):
            shift = REAL * row * size
            hessian(engine, q + shift, min(e.lanes, size - row), tape, e.second, work + shift)
        # Q (1 + dt H Q)⁻¹, and the rows just computed are those of Q H.
        _transpose(work, size)
        solve_shifted(space, work, e.dt, q, size, total)
        add(q, 1.0, noise, size * size)
        _transport_rows(engine, q, tape)
        _transpose(q, size)
        _transport_rows(engine, q, tape)
        add(q, 1.0, noise, size * size)
        tape += 2 * REAL * e.inputs * e.points


def dense_covariance(task: Task, node: int, q: Array, tape: Array | None) -> Covariance:
    """Q at a node, from the split step's Q, which still lacks half of the quadratic part there."""
    curved = task.hessian(node, q, tape)
    return Covariance(task.time(node), None, np.linalg.solve(np.eye(len(q)) + task.expansion.engine.dt / 2 * curved, q))


def finish_dense(task: Task, q: Array, determinant: Determinant, covariances: list[Covariance]) -> Prefactor:
    steps = task.expansion.problem.steps
    if steps in task.nodes:
        covariances.append(dense_covariance(task, steps, q, None))
    curvature = task.final_curvature(np.eye(len(q)))
    return Prefactor(close(determinant, q, curvature, task.constraints), covariances=covariances)


def integrate(task: Task) -> tuple[Array, Determinant, list[Covariance]]:
    """Q and the determinant before the last half of the quadratic part, and Q at the earlier nodes."""
    expansion, covariances = task.expansion, []
    size, rows = expansion.engine.size, half_noise(task)
    noise, work = rows.T @ rows, np.empty((size, size))
    record, space = expansion.engine.record, workspace(size)
    saved = task.saved() or {"node": 0, "q": np.zeros((size, size)), "total": np.array([0.0, 1.0])}
    q, total, momenta = saved["q"], saved["total"], expansion.momenta
    for steps, tape in expansion.stretches(int(saved["node"]), 1 + 10**9 // (size + 60) ** 3, task.nodes):
        task.monitor.checkpoint(task.name, lambda: {"node": steps.start, "q": q, "total": total}, task.team)  # noqa: B023
        if steps.start in task.nodes:
            covariances.append(dense_covariance(task, steps.start, q, tape))
        _sweep(record, space, q, noise, steps.start, len(steps), tape, momenta, work, total)
    return q, Determinant(*total), covariances


def riccati(task: Task) -> Prefactor:
    return finish_dense(task, *integrate(task))
