"""The dense Riccati equation: Q as a full matrix, with A and H applied column by column."""

import ctypes
import functools
import math

import numpy as np
from numba.extending import get_cython_function_address

from .._core.arrays import Array
from .._core.jit import REAL, add, call, entry, indices, inner, reals
from .._dynamics.engine import engine_at
from .._dynamics.heun import advance, hessian, lift
from .common import Covariance, Determinant, Prefactor, Task, close, half_noise

# Matrices of the size of Q that are alive at once.
DENSE_COPIES = 9


@functools.cache
def _lapack_solver() -> int:
    return int(get_cython_function_address("scipy.linalg.cython_lapack", "dgesv"))


@inner
def _transport_rows(engine: int, matrix: int, tape: int) -> None:
    e = engine_at(engine)
    for row in range(0, e.size, e.lanes):
        advance(
            engine, matrix + REAL * row * e.size, min(e.lanes, e.size - row), 0, 0, 0, tape, e.first, e.second
        )


@inner
def _transpose(matrix: int, size: int) -> None:
    q = reals(matrix)
    for i in range(size):
        for j in range(i):
            q[i * size + j], q[j * size + i] = q[j * size + i], q[i * size + j]


@inner
def _quadratic_part(
    engine: int, q: int, tape: int, momentum: int, work: int, solver: int, integers: int, total: int
) -> None:
    """Q ← (1 + dt Q H)⁻¹ Q. `total` holds the running logarithm and sign of the determinants."""
    e = engine_at(engine)
    size, m, pivots, running = e.size, reals(work), indices(integers + 8), reals(total)
    lift(engine, e.outer, momentum, 1, e.second)
    for row in range(0, size, e.lanes):
        shift = REAL * row * size
        hessian(engine, q + shift, min(e.lanes, size - row), tape, e.second, work + shift)
    # LAPACK reads these rows as columns, so it needs the transpose to see 1 + dt Q H.
    _transpose(work, size)
    for i in range(size * size):
        m[i] *= e.dt
    for i in range(size):
        m[i * size + i] += 1.0
    call(solver, (integers, integers, work, integers, integers + 8, q, integers, integers + 4))
    for i in range(size):
        running[0] += math.log(abs(m[i * size + i]))
        if (m[i * size + i] < 0) != (pivots[i] != i + 1):
            running[1] = -running[1]


@entry
def _sweep(
    engine: int,
    q: int,
    noise: int,
    first: int,
    steps: int,
    tape: int,
    momenta: int,
    work: int,
    solver: int,
    integers: int,
    total: int,
) -> None:
    e = engine_at(engine)
    size = e.size
    for n in range(first, first + steps):
        if n > 0:
            _quadratic_part(engine, q, tape, momenta + REAL * n * size, work, solver, integers, total)
        add(q, 1.0, noise, size * size)
        _transport_rows(engine, q, tape)
        _transpose(q, size)
        _transport_rows(engine, q, tape)
        add(q, 1.0, noise, size * size)
        tape += 2 * REAL * e.inputs * e.points


def dense_covariance(task: Task, node: int, q: Array, tape: Array | None) -> Covariance:
    """Q at a node, from the split step's Q, which still lacks half of the quadratic part there."""
    curved = task.hessian(node, q, tape)
    return Covariance(
        task.time(node), None, np.linalg.solve(np.eye(len(q)) + task.expansion.engine.dt / 2 * curved, q)
    )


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
    integers = np.full(size + 2, size, ctypes.c_int)  # the size, LAPACK's status, and the pivots
    saved = task.saved() or {"node": 0, "q": np.zeros((size, size)), "total": np.array([0.0, 1.0])}
    q, total, momenta = saved["q"], saved["total"], expansion.momenta
    for steps, tape in expansion.stretches(int(saved["node"]), 1 + 10**9 // (size + 60) ** 3, task.nodes):
        task.monitor.checkpoint(task.name, lambda: {"node": steps.start, "q": q, "total": total}, task.team)  # noqa: B023
        if steps.start in task.nodes:
            covariances.append(dense_covariance(task, steps.start, q, tape))
        record, solver = expansion.engine.record, _lapack_solver()
        _sweep(record, q, noise, steps.start, len(steps), tape, momenta, work, solver, integers, total)
    return q, Determinant(*total), covariances


def riccati(task: Task) -> Prefactor:
    return finish_dense(task, *integrate(task))
