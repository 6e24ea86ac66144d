"""The dense Riccati equation: Q as a full matrix in each sector, with A and H applied column by column."""

from typing import Any

import numpy as np

from .._core.arrays import REAL, Array
from .._core.blas import Blas, solve_shifted, workspace
from .._core.jit import assign, clear, entry, inner
from .._core.jit_types import Array3, Rows, Vector
from .._dynamics.nonlinear_part import hessian
from .._dynamics.planner import Cost, Planner
from .._dynamics.step import Step, set_time, transport
from .._dynamics.weights import Injection, extract, inject
from .._physics.sectors import Orbits
from .blocks import Blocks, join, separate, transpose
from .common import Covariance, Determinant, Prefactor, Task, conditioned, log_prefactor_of, take_in_end


def dense_bytes(size: int, rows: float) -> float:
    """Nine packed matrices are alive at once."""
    return 9 * REAL * size * rows


def cost(sizes: Planner, ranks: int) -> Cost:
    rows = sizes.size / sizes.sectors
    time = 5 * rows * sizes.stage_time + 1.4 * sizes.flop_time * sizes.size * rows**2
    return Cost(sizes.momenta_bytes + dense_bytes(sizes.size, rows), time)


@inner
def add_noise(s: Injection, kind: int, total: Rows, rows: Rows, scratch: Rows) -> None:
    """total += S Sᵀ rows."""
    clear(scratch[: len(rows)])
    extract(s, kind, scratch, 0, rows)
    inject(s, kind, scratch, 0, total)


@entry
def _sweep(
    step: Step,
    half_noise: Injection,
    orbits: Orbits,
    blas: Blas,
    q: Rows,
    start: int,
    tape: Array3,
    momenta: Rows,
    spans: Vector,
    work: Array3,
    kicks: Rows,
    total: Vector,
) -> None:
    """`work` starts with the identity. `total` holds the running logarithm and sign of the determinants."""
    curved = work[1]
    s_squared = work[2]
    kinds = step.weights.kinds
    for n in range(start, start + len(tape)):
        base = tape[n - start]
        if n == start or kinds[n] != kinds[n - 1]:
            clear(s_squared)
            add_noise(half_noise, kinds[n], s_squared, work[0], kicks)
        if step.multiplicative:
            assign(q, (q, s_squared))

        # Q ← Q (1 + τ H Q)⁻¹
        set_time(step, n)
        hessian(step.nonlinear, q, base[0], momenta[n - start : n - start + 1], step.fields, curved)
        products = separate(orbits, curved, work[3])
        blocks = separate(orbits, q, work[4])
        transpose(orbits, products)
        for sector in range(len(orbits.bounds) - 1):
            first = orbits.bounds[sector]
            stop = orbits.bounds[sector + 1]
            solve_shifted(blas, products[: stop - first], spans[n], blocks, first, total)
        join(orbits, blocks, q)

        # Q ← A (Q + SSᵀ) Aᵀ + SSᵀ
        share = 0.0 if step.multiplicative else 1.0
        assign(q, (q, (share, s_squared)))
        transport(step, n, q, base)
        transpose(orbits, separate(orbits, q, blocks))
        join(orbits, blocks, q)
        transport(step, n, q, base)
        assign(q, (q, (share, s_squared)))


def first_state(task: Task, blocks: Blocks) -> dict[str, Any]:
    """The node, this rank's rows of Q and the determinant, from a checkpoint or else at the start."""
    planner = task.discrete.planner
    start = task.discrete.model.start
    planner.require(dense_bytes(planner.size, blocks.count), "a dense Q in these sectors", "use the low-rank method")
    if (saved := task.saved()) and len(saved["q"]) == blocks.count:
        return saved | {"q": np.ascontiguousarray(saved["q"][blocks.mine])}
    q = blocks.identity()
    q = q @ start.matrix @ start.matrix.T if start.matrix is not None else q * start.power()
    return {"node": 0, "q": np.ascontiguousarray(q), "total": np.array([0.0, 1.0])}


def dense_covariance(task: Task, node: int, q: Array, tape: Array | None) -> Covariance:
    """Q at a node, from the split step's Q, which still lacks half of the quadratic part there."""
    shifted = np.eye(len(q)) + task.time_before(node) * task.hessian(node, q, tape)
    return Covariance(float(task.mesh.times[node]), None, np.linalg.solve(shifted, q))


def finish_dense(task: Task, q: Array, determinant: Determinant, covariances: list[Covariance]) -> Prefactor:
    if task.mesh.steps in task.nodes:
        covariances.append(dense_covariance(task, task.mesh.steps, q, None))
    blocks = Blocks(task.parities.states)
    curvatures = blocks.of(task.final_curvature(blocks.identity()))
    constraints = blocks.sectors.separated(task.constraints)
    for i, (core, part) in enumerate(zip(blocks.of(q), blocks.sectors.parts, strict=True)):
        take_in_end(determinant, core, curvatures[i], constraints[task.homes == i, part])
    return Prefactor(log_prefactor_of(determinant), covariances=covariances, details={"sectors": len(curvatures)})


def integrate(task: Task, blocks: Blocks) -> tuple[Array, Determinant, list[Covariance]]:
    """Q and the determinant before the last half of the quadratic part, and Q at the earlier nodes."""
    discrete = task.discrete
    saved = first_state(task, blocks)
    covariances = []
    q = saved["q"]
    total = saved["total"]
    momenta = task.expansion.momenta
    tools = discrete.step, discrete.half_noise, blocks.sectors.orbits, workspace(len(q))
    work = np.zeros((5, *q.shape)), np.empty((len(q), discrete.half_noise.rank))
    work[0][0] = blocks.identity()
    longest = 1 + 10**9 // ((discrete.size + 60) * (len(q) + 60) ** 2)
    for steps, tape in task.expansion.stretches(int(saved["node"]), longest, task.breaks):
        task.monitor.checkpoint(task.name, lambda: {"node": steps.start, "q": q, "total": total}, task.team)  # noqa: B023
        if steps.start in task.nodes:
            covariances.append(dense_covariance(task, steps.start, q, tape))
        if task.pins and steps.start == task.pins.node:
            determinant = Determinant(*total)
            q[:] = conditioned(determinant, q, task.pins.rows)
            total[:] = determinant.log, determinant.sign
        _sweep(*tools, q, steps.start, tape, momenta.since(steps.start), task.spans, *work, total)
    return q, Determinant(*total), covariances


def riccati(task: Task) -> Prefactor:
    return finish_dense(task, *integrate(task, Blocks(task.parities.states)))
