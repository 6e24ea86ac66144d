"""The Radon form Q = δU δP⁻¹, whose columns are independent between restarts.

δP obeys a backward heat equation and grows at the largest damping rate, so the form is restarted: Q is
formed, δU ← Q and δP ← 1. det δP / det δP₀ replaces exp ∫ tr(HQ), where δP₀ is the same propagation with
H = 0, whose step error cancels that of δP. The last transport before a restart acts on Q, not on δP; so
restarting at every step is the dense method, and is stable however stiff the equation is.

Each rank holds its share of the columns, stored as rows and packed by sector. At a restart every rank holds δP and δP₀
whole.
"""

import math
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.jit import assign, clear, entry, inner, keep_loops_rolled
from .._core.jit_types import Array3, Rows, Vector
from .._dynamics.nonlinear_part import add_transposed_jacobian, hessian
from .._dynamics.planner import Cost, Planner
from .._dynamics.step import Step, set_time, transport
from .._dynamics.weights import A, B, C, E, Injection, Weights, couple, load
from .blocks import Blocks
from .common import Covariance, Determinant, Prefactor, Task, not_finite
from .riccati import add_noise, dense_bytes, dense_covariance, finish_dense, first_state

# The logarithm of the growth of δP that is allowed between restarts. Equilibration takes this growth out
# again, so it costs no digits; what the coupling of modes adds is left to the check of the condition number.
GROWTH = 28.0
# The condition number, after equilibration, at which a stretch is done again in shorter ones.
_WORST_CONDITION = 1e5
_LONGEST_STRETCH = 256


def cost(sizes: Planner, ranks: int) -> Cost:
    rows = sizes.size / sizes.sectors
    restart = 150 + sizes.flop_time * sizes.size * rows**2 * (0.7 + 2 / ranks)
    interval = min(sizes.steps, _LONGEST_STRETCH, 1 + int(GROWTH / max(sizes.stiffness, 1e-9)))
    interval = 1 if sizes.multiplicative else interval
    time = 7.5 * rows * sizes.stage_time / ranks + restart / interval
    return Cost(sizes.momenta_bytes + dense_bytes(sizes.size, rows) * (1 + 1 / ranks), time)


@inner
def _advance_momenta(step: Step, w: Weights, n: int, p: Rows, base: Rows) -> None:
    """A step of dδp/dt = ∇Nᵀδp, which is the inverse of Aᵀ to second order. `w` has the weights for −Δt."""
    keep_loops_rolled()
    star = step.states[0][: len(p)]
    slope = step.states[1][: len(p)]
    slope_star = step.states[2][: len(p)]
    load(w, n, p.size)
    clear(slope)
    set_time(step, n)
    add_transposed_jacobian(step.nonlinear, p, base[0], step.fields[0], slope)
    assign(star, ((w.now[E], p), (w.now[A], slope)))
    couple(w, E, True, p, star)
    couple(w, A, True, slope, star)
    clear(slope_star)
    set_time(step, n + 1)
    add_transposed_jacobian(step.nonlinear, star, base[1], step.fields[0], slope_star)
    assign(p, (star, (w.now[B], slope), (w.now[C], slope_star)))
    couple(w, B, True, slope, p)
    couple(w, C, True, slope_star, p)


@entry
def _sweep(
    step: Step,
    s: Injection,
    backwards: Weights,
    columns: Array3,
    start: int,
    tape: Array3,
    momenta: Rows,
    spans: Vector,
    work: Rows,
    kicks: Rows,
) -> None:
    """From one node to just before the transport of the last step. `columns` holds δU, δP and δP₀."""
    for n in range(start, start + len(tape)):
        base = tape[n - start]
        kind = step.weights.kinds[n]
        row = 0
        set_time(step, n)
        if step.multiplicative:
            add_noise(s, kind, columns[0], columns[1], kicks)
        hessian(step.nonlinear, columns[0], base[0], momenta[n - start : n - start + 1], step.fields, work)
        while row < len(work):
            stop = row + step.lanes
            du = columns[0][row:stop]
            dp = columns[1][row:stop]
            free = columns[2][row:stop]
            assign(dp, (dp, (spans[n], work[row:stop])))
            if not step.multiplicative:
                add_noise(s, kind, du, dp, kicks)
            if n < start + len(tape) - 1:
                transport(step, n, du, base)
                _advance_momenta(step, backwards, n, dp, base)
                _advance_momenta(step, backwards, n, free, base)
                add_noise(s, kind, du, dp, kicks)
            row = stop


@entry
def _add_noise(s: Injection, kind: int, du: Rows, dp: Rows, scratch: Rows) -> None:
    add_noise(s, kind, du, dp, scratch)


def _longest_stretch(task: Task, node: int) -> int:
    """Steps to the next restart, from the stiffness of the linear part. A step that forgets has no inverse.

    Where the drift couples the most damped coordinates to all others, their growth would spread its step error.
    """
    if task.discrete.space.needs_exponential_steps:
        return 1
    if task.multiplicative or (task.mesh.exponential and task.discrete.model.linear.is_bounded):
        return 1
    growth = task.discrete.model.linear.fastest * np.cumsum(task.mesh.lengths[node : node + _LONGEST_STRETCH - 1])
    return 1 + int(np.searchsorted(growth, GROWTH, "right"))


def _restart(
    task: Task, blocks: Blocks, columns: Array, steps: range, determinant: Determinant
) -> tuple[Array | None, float]:
    """This rank's columns of Q, or None if δP is too ill-conditioned; and the condition number."""
    team = task.team
    ratio = Determinant()
    reference = Determinant()
    condition = 1.0
    solves = []
    # Take out the growth that the linear part alone would give, which is harmless.
    balance = np.exp(-task.discrete.model.linear.damping * task.mesh.lengths[steps.start : steps.stop - 1].sum())
    wholes = (blocks.of(team.gather_rows(part * balance, blocks.count)) for part in columns[1:])
    for dp, free in zip(*wholes, strict=True):
        solves.append(ratio.multiply(dp))
        # The first rank judges the conditioning while the last takes the free determinant.
        if team.leads and len(dp):
            probe = np.sin(np.outer(np.arange(1, len(dp) + 1), (1.0, 2.3)))
            condition = float(np.max([condition, np.abs(dp).sum(axis=0).max() * np.abs(solves[-1](probe)).max()]))
        if team.rank == team.size - 1:
            reference.multiply(free.T)
    reports = team.collect((condition, reference))
    condition = reports[0][0]
    reference = reports[-1][1]
    if len(steps) > 1 and not condition < _WORST_CONDITION:
        return None, condition
    if not math.isfinite(condition):
        raise not_finite()
    determinant.log += ratio.log - reference.log
    determinant.sign *= ratio.sign * reference.sign
    solved = [solve(du).T for solve, du in zip(solves, blocks.columns(columns[0]), strict=True)]
    return blocks.packed(solved) * balance, condition


def radon(task: Task) -> Prefactor:
    expansion = task.expansion
    team = task.team
    discrete = task.discrete
    blocks = Blocks(task.parities.states, team)
    lanes = discrete.step.lanes
    saved = first_state(task, blocks)
    identity = blocks.identity()
    size = blocks.count
    node = int(saved["node"])
    q = saved["q"]
    determinant = Determinant(*saved["total"])
    tools = discrete.step, discrete.half_noise, discrete.model.linear.weights(task.mesh, lanes, backwards=True)
    scratch = np.empty_like(identity), np.empty((max(lanes, len(identity)), discrete.rank))
    interval = _LONGEST_STRETCH
    restarts = 0
    worst = 1.0
    covariances: list[Covariance] = []

    def snapshot() -> dict[str, Any]:
        return {"node": node, "q": team.gather_rows(q, size), "total": np.array([determinant.log, determinant.sign])}

    while node < discrete.steps:
        task.monitor.checkpoint(task.name, snapshot, team)
        steps, tape = next(expansion.stretches(node, min(interval, _longest_stretch(task, node)), task.nodes))
        columns = np.stack([q, identity, identity])
        _sweep(*tools, columns, node, tape, expansion.momenta.since(node), task.spans, *scratch)
        restarted, condition = _restart(task, blocks, columns, steps, determinant)
        if restarted is None:
            interval = len(steps) // 2
            continue
        if node in task.nodes:
            covariances.append(dense_covariance(task, node, team.gather_rows(q, size), tape))
        task.transport(steps[-1], restarted, tape[-1:])
        q = blocks.transposed(restarted)
        task.transport(steps[-1], q, tape[-1:])
        if not task.multiplicative:
            _add_noise(discrete.half_noise, int(task.mesh.kinds[1][steps[-1]]), q, identity, scratch[1])
        node = steps.stop
        restarts = restarts + 1
        worst = max(worst, condition)
    result = finish_dense(task, team.gather_rows(q, size), determinant, covariances)
    result.details |= {"restarts": restarts, "condition": worst}
    return result
