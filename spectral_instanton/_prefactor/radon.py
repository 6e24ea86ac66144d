"""The Radon form Q = δU δP⁻¹, whose columns are independent between restarts.

δP obeys a backward heat equation and grows at the largest damping rate, so the form is restarted: Q is
formed, δU ← Q and δP ← 1. det δP / det δP₀ replaces exp ∫ tr(HQ), where δP₀ is the same propagation with
H = 0, whose step error cancels that of δP. The last transport before a restart acts on Q, not on δP; so
restarting at every step is the dense method, and is stable however stiff the equation is.

Each rank holds its share of the columns (stored as rows). At a restart every rank holds δP and δP₀ whole.
"""

import math
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.jit import REAL, add, clear, entry, inner, reals
from .._dynamics.engine import engine_at, sparse_at
from .._dynamics.heun import add_transposed_jacobian, advance, extract, hessian, inject, lift, turn
from .common import Covariance, Determinant, Prefactor, Task, half_noise, not_finite, transport
from .riccati import dense_covariance, finish_dense

# The logarithm of the growth of δP that is allowed between restarts. Equilibration takes this growth out
# again, so it costs no digits; what the coupling of modes adds is left to the check of the condition number.
GROWTH = 28.0
# The condition number, after equilibration, at which a stretch is done again in shorter ones.
_WORST_CONDITION = 1e5


@inner
def _advance_momenta(engine: int, columns: int, rows: int, tape: int) -> None:
    """A Heun step of dδp/dt = ∇Nᵀδp, which is the inverse of Aᵀ to second order."""
    e = engine_at(engine)
    size, dt = rows * e.size, e.dt
    p, stage, slope, decay = reals(columns), reals(e.stage), reals(e.slope), reals(e.decay)
    clear(e.slope, size)
    add_transposed_jacobian(engine, columns, rows, tape, e.first, e.slope)
    for i in range(size):
        growth = 1.0 / decay[i]
        stage[i] = 0.5 * dt * growth * (p[i] + dt * slope[i])
        p[i] = growth * (p[i] + 0.5 * dt * slope[i])
    turn(engine, e.stage, rows, 1.0)
    turn(engine, columns, rows, 1.0)
    add_transposed_jacobian(engine, e.stage, rows, tape + REAL * e.inputs * e.points, e.first, columns)


@inner
def _add_noise(engine: int, matrix: int, du: int, dp: int, rows: int) -> None:
    """δU += S Sᵀ δP."""
    e, rank = engine_at(engine), sparse_at(matrix).rank
    clear(e.spare, rows * rank)
    extract(matrix, e.spare, rank, dp, e.size, rows)
    inject(matrix, e.spare, rank, du, e.size, rows)


@entry
def _sweep(engine: int, matrix: int, columns: int, rows: int, steps: int, tape: int, momenta: int) -> None:
    """From one node to just before the transport of the last step. `columns` holds δU, δP and δP₀."""
    e = engine_at(engine)
    for n in range(steps):
        lift(engine, e.outer, momenta + REAL * n * e.size, 1, e.weight)
        for row in range(0, rows, e.lanes):
            lanes = min(e.lanes, rows - row)
            du = columns + REAL * row * e.size
            dp = du + REAL * rows * e.size
            hessian(engine, du, lanes, tape, e.weight, e.spare)
            add(dp, e.dt, e.spare, lanes * e.size)
            _add_noise(engine, matrix, du, dp, lanes)
            if n < steps - 1:
                advance(engine, du, lanes, 0, 0, 0, tape, e.first, e.second)
                _advance_momenta(engine, dp, lanes, tape)
                _advance_momenta(engine, dp + REAL * rows * e.size, lanes, tape)
                _add_noise(engine, matrix, du, dp, lanes)
        tape += 2 * REAL * e.inputs * e.points


def restart_interval(engine: Any, steps: int) -> int:
    """Steps between restarts, from the stiffness of the linear part."""
    stiffness = np.abs(engine.rates.real).max() * engine.dt
    return min(steps, 256, 1 + int(GROWTH / max(stiffness, 1e-9)))


def _sweep_columns(task: Task, du: Array, dp: Array, steps: range, tape: Array) -> Array:
    engine, columns = task.expansion.engine, np.stack([du, dp, dp])
    momenta = task.expansion.momenta[steps.start :]
    _sweep(engine.record, engine.half_noise, columns, len(du), len(steps), tape, momenta)
    return columns


def _restart(task: Task, columns: Array, steps: int, determinant: Determinant) -> tuple[Array | None, float]:
    """This rank's columns of Q, or None if δP is too ill-conditioned; and the condition number."""
    team, engine = task.team, task.expansion.engine
    # Take out the growth that the linear part alone would give, which is harmless.
    balance = np.exp(-engine.rates.real * engine.dt * (steps - 1))
    dp, free = (team.gather_rows(part * balance, engine.size) for part in columns[1:])
    du = team.to_slices(columns[0], engine.size)
    ratio, condition = Determinant(), 1.0
    solve = ratio.multiply(dp)
    # The first rank judges the conditioning while the last takes the free determinant.
    if team.leads:
        probe = np.sin(np.outer(np.arange(1, engine.size + 1), (1.0, 2.3)))
        condition = float(np.abs(dp).sum(axis=0).max() * np.abs(solve(probe)).max())
    reference = Determinant()
    if team.rank == team.size - 1:
        reference.multiply(free.T)
    reports = team.collect((condition, reference))
    condition, reference = reports[0][0], reports[-1][1]
    if steps > 1 and not condition < _WORST_CONDITION:
        return None, condition
    if not math.isfinite(condition):
        raise not_finite()
    determinant.log += ratio.log - reference.log
    determinant.sign *= ratio.sign * reference.sign
    return solve(du).T * balance, condition


def radon(task: Task) -> Prefactor:
    expansion, team = task.expansion, task.team
    size, last = expansion.engine.size, expansion.problem.steps
    mine, rows = team.share(size), half_noise(task)
    noise, identity = rows[:, mine].T @ rows, np.eye(mine.stop - mine.start, size, mine.start)
    saved = task.saved() or {"node": 0, "q": None, "total": (0.0, 1.0)}
    node, determinant = int(saved["node"]), Determinant(*saved["total"])
    q = np.zeros_like(identity) if saved["q"] is None else saved["q"][mine]
    interval, restarts, worst = restart_interval(expansion.engine, last), 0, 1.0
    covariances: list[Covariance] = []

    def snapshot() -> dict[str, Any]:
        return {"node": node, "q": team.gather_rows(q, size), "total": np.array([determinant.log, determinant.sign])}

    while node < last:
        task.monitor.checkpoint(task.name, snapshot, team)
        steps, tape = next(expansion.stretches(node, interval, task.nodes))
        restarted, condition = _restart(task, _sweep_columns(task, q, identity, steps, tape), len(steps), determinant)
        if restarted is None:
            interval = len(steps) // 2
            continue
        if node in task.nodes:
            covariances.append(dense_covariance(task, node, team.gather_rows(q, size), tape))
        tape = tape[2 * (len(steps) - 1) * expansion.engine.input_size :]
        transport(task, restarted, tape)
        q = np.ascontiguousarray(team.to_slices(restarted, size).T)
        transport(task, q, tape)
        q += noise
        node, restarts, worst = steps.stop, restarts + 1, max(worst, condition)
    result = finish_dense(task, team.gather_rows(q, size), determinant, covariances)
    result.details = {"restarts": restarts, "condition": worst}
    return result
