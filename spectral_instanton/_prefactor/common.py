"""What the methods share: options, the result, and the paper's final formula.

The three Riccati methods take the same split step for dQ/dt = χ − ∇N Q − Q ∇Nᵀ − Q H Q, H = (∇∇N, p):

    Q ← Q + SSᵀ;    Q ← (1 + dt Q H)⁻¹ Q;    Q ← Q + SSᵀ;    Q ← A Q Aᵀ,

with SSᵀ ≈ χ dt/2 and A the tangent step. The first step has only the last two parts, and the end has
the first two, with dt/2. The sum of log|det(1 + dt Q H)| stands for ∫ tr(HQ) and stays finite when Q
passes through a pole.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .._core.errors import ComputationError
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import ALONE, Team
from .._dynamics import sweeps
from .._dynamics.path import Expansion


@dataclass(eq=False)
class Covariance:
    """Q = L C Lᵀ at one time, in the coordinates of the state. L is None for the identity."""

    time: float
    L: Array | None
    C: Array

    @property
    def matrix(self) -> Array:
        return self.C if self.L is None else self.L @ self.C @ self.L.T


@dataclass(eq=False)
class Prefactor:
    """The Gaussian factor of one instanton: ρ = (2πε)^(−(d′ + zero_modes)/2) exp(log_prefactor − action/ε).

    `error` estimates what the method's truncation leaves in `log_prefactor`; the step error is not in it.
    `details` holds what is particular to a method; see docs/prefactor.md.
    """

    log_prefactor: float
    method: str = ""
    error: float = 0.0
    zero_modes: int = 0
    covariances: list[Covariance] = field(default_factory=list, repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass
class Task:
    """One prefactor to compute. `nodes` are the ascending steps at which Q is wanted."""

    expansion: Expansion
    gauges: Array
    tolerance: float = math.nan
    nodes: list[int] = field(default_factory=list)
    seed: int = 0
    team: Team = ALONE
    monitor: Monitor = UNWATCHED
    name: str = "prefactor"

    @property
    def constraints(self) -> Array:
        """The rows that annihilate δu(0): ∇O and the gauges of the zero modes."""
        return np.vstack([self.expansion.path.observable_gradient, self.gauges])

    def time(self, node: int) -> float:
        problem = self.expansion.problem
        return problem.duration * (node / problem.steps - 1)

    def saved(self) -> dict[str, Any] | None:
        """A checkpoint to resume from. There is none to use if Q is wanted on the way."""
        return None if self.nodes else self.monitor.recall(self.name)

    def hessian(self, node: int, columns: Array, base: Array | None = None) -> Array:
        """H at a node on rows. `base` holds the fields of the path there; the last node needs none."""
        expansion, out = self.expansion, np.empty_like(columns)
        if base is None:
            return expansion.problem._nonlinear(sweeps.HESSIAN, columns, expansion.path.final, expansion.momenta[node])
        record = expansion.engine.record
        sweeps.apply_operator(record, sweeps.HESSIAN, None, expansion.momenta[node], columns, len(columns), base, out)
        return out

    def final_curvature(self, columns: Array) -> Array:
        """(dt/2) H + (∇∇O, 𝓕) on rows: the last half step, and the paper's matrix U."""
        last = self.hessian(self.expansion.problem.steps, columns)
        return self.expansion.engine.dt / 2 * last - self.expansion.observable_hessian(columns)


@dataclass
class Determinant:
    """A running product, as its logarithm and sign."""

    log: float = 0.0
    sign: float = 1.0

    def multiply(self, matrix: Array, power: int = 1) -> Callable[[Array], Array]:
        """Take in det(matrix)^power, and return a function that applies the inverse of the matrix."""
        if not len(matrix):
            return lambda columns: columns
        factors, pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
        diagonal = factors.diagonal()
        self.log += power * float(np.log(np.abs(diagonal)).sum())
        self.sign *= (-1) ** int((diagonal < 0).sum() + (pivots != np.arange(len(pivots))).sum())
        return lambda columns: scipy.linalg.lapack.dgetrs(factors, pivots, columns)[0] if columns.size else columns


def not_finite() -> ComputationError:
    return ComputationError("the fluctuations overflowed: raise time.steps", "prefactor-failed")


def not_a_minimum() -> ComputationError:
    return ComputationError(
        "the fluctuation determinant is not positive: the point is a saddle, or time.steps is too small",
        "prefactor-failed",
    )


def close(determinant: Determinant, core: Array, curvature: Array, constraints: Array) -> float:
    """log_prefactor from Q = L C Lᵀ at the end, given C, Lᵀ(final curvature)L and ∇O L.

    det U · det(∇O Q U⁻¹ ∇Oᵀ) is taken as one bordered determinant. That stays regular where U is
    singular, as it is for a quadratic observable of a linear equation.
    """
    size, count = len(core), len(constraints)
    lengths = np.maximum(np.linalg.norm(constraints, axis=1), 1e-300)
    rows = constraints / lengths[:, None]
    scale = np.abs(core).max(initial=1e-300)
    bordered = np.block([[np.eye(size) + core @ curvature, core @ rows.T / scale], [-rows, np.zeros((count, count))]])
    total = Determinant(determinant.log + 2 * np.log(lengths).sum() + count * np.log(scale), determinant.sign)
    total.multiply(bordered)
    if not np.isfinite(total.log):
        raise not_finite()
    if total.sign < 0:
        raise not_a_minimum()
    return -total.log / 2


def half_noise(task: Task, columns: slice = slice(None)) -> Array:
    """Some columns of S, as rows."""
    problem = task.expansion.problem
    place, column, value = problem._engine.half_noise_entries
    first, last, _ = columns.indices(problem.rank)
    rows, inside = np.zeros((last - first, problem.equation.size)), (column >= first) & (column < last)
    rows[column[inside] - first, place[inside]] = value[inside]
    return rows


def transport(task: Task, columns: Array, tape: Array) -> None:
    """Apply the tangent step A to rows, in place."""
    engine = task.expansion.engine
    sweeps.tangent(engine.record, engine.noise, columns, len(columns), None, 0, 1, tape, None, None, None)
