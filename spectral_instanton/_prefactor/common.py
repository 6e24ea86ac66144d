"""What the methods share: options, the result, and the paper's final formula.

The three Riccati methods take the same split step for dQ/dt = χ − ∇N Q − Q ∇Nᵀ − Q H Q, H = (∇∇N, p):

    Q ← (1 + τ Q H)⁻¹ Q;    Q ← Q + SSᵀ;    Q ← A Q Aᵀ;    Q ← Q + SSᵀ,

with SSᵀ ≈ χ Δt/2, A the tangent step, and τ the mean of this step and the one before. The end has the first part
once more, with τ = Δt/2. The sum of log|det(1 + τ Q H)| stands for ∫ tr(HQ) and stays finite when Q
passes through a pole. Q starts as the covariance of the initial state.

A noise that the step holds is part of the state, and H has its cross terms. The split step is then

    Q ← Q + SSᵀ;    Q ← (1 + Δt Q H)⁻¹ Q;    Q ← A Q Aᵀ,

where S = σ/√Δt makes the step's noise, and A forgets it. That gives Itô's prefactor, to first order in the step.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .._core.codec import storable
from .._core.errors import ComputationError, InputError
from .._core.findings import Findings, Judged
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import ALONE, Team
from .._dynamics import sweeps
from .._dynamics.feedback import Pins
from .._dynamics.level import Level
from .._dynamics.path import Expansion
from .._instanton.parity import Parities


@dataclass(eq=False)
class Covariance:
    """Q = L C Lᵀ at one time, in the coordinates of the state. L is None for the identity."""

    time: float
    L: Array | None
    C: Array

    @property
    def matrix(self) -> Array:
        return self.C if self.L is None else self.L @ self.C @ self.L.T


@storable
@dataclass(eq=False)
class Prefactor(Judged):
    """The Gaussian factor of one instanton: ρ = (2πε)^(−(d′ + zero_modes)/2) exp(log_prefactor − action/ε).

    `error` estimates what the method's truncation leaves in `log_prefactor`; with automatic steps or
    points also their error.
    `details` holds what is particular to a method; see docs/prefactor.md.
    """

    log_prefactor: float
    method: str = ""
    error: float = 0.0
    zero_modes: int = 0
    covariances: list[Covariance] = field(default_factory=list, repr=False)
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    findings: Findings = field(default=(), repr=False)


def with_value(prefactor: Prefactor, log_prefactor: float) -> Prefactor:
    """With an extrapolated value. Factors of it that are listed still multiply to it."""
    details = dict(prefactor.details)
    if "log_boundary" in details:
        details["log_boundary"] += log_prefactor - prefactor.log_prefactor
    return dataclasses.replace(prefactor, log_prefactor=log_prefactor, details=details)


@dataclass
class Task:
    """One prefactor to compute. `nodes` are the ascending steps at which Q is wanted."""

    expansion: Expansion
    gauges: Array
    tolerance: float
    nodes: list[int] = field(default_factory=list)
    seed: int = 0
    team: Team = ALONE
    monitor: Monitor = UNWATCHED
    name: str = "prefactor"
    # Functions of the state on the way that must not fluctuate. Only `riccati` and `low-rank` take them.
    pins: Pins | None = None

    def __post_init__(self) -> None:
        self.breaks = [*self.nodes, *([self.pins.node] if self.pins else [])]
        self.discrete = self.expansion.discrete
        self.mesh = self.expansion.discrete.mesh
        self.multiplicative = bool(self.discrete.model.multiplicative)
        # τ at each node.
        self.spans = np.append(self.mesh.lengths, 0.0) if self.multiplicative else self.mesh.spans

    @functools.cached_property
    def parities(self) -> Parities:
        """Q is wanted whole where it is wanted at all, and pins may lie across sectors."""
        return Parities(
            self.expansion, self.constraints, False if self.breaks else self.discrete.level.resources.sectors
        )

    @property
    def constraints(self) -> Array:
        """The rows that annihilate δu(0): ∇O and the gauges of the zero modes."""
        return np.vstack([self.expansion.path.observable_gradient, self.gauges])

    @functools.cached_property
    def homes(self) -> Array:
        """The sector that each constraint lies in."""
        sectors = self.parities.states
        squares = sectors.separated(self.constraints) ** 2
        return self.discrete.space.total(np.array([squares[:, part].sum(axis=1) for part in sectors.parts])).argmax(0)

    def time_before(self, node: int) -> float:
        """The part of τ that lies before a node."""
        return float(self.mesh.lengths[node - 1]) / 2 if node and not self.multiplicative else 0.0

    def first_columns(self) -> Array:
        """The columns of the initial state's σ, as rows."""
        start = self.discrete.model.start
        return start.force(np.eye(start.rank))

    def saved(self) -> dict[str, Any] | None:
        """A checkpoint to resume from. There is none to use if Q is wanted on the way."""
        return None if self.nodes else self.monitor.recall(self.name)

    def hessian(self, node: int, columns: Array, tape: Array | None = None) -> Array:
        """H at a node on rows. `tape` starts there; the last node needs none."""
        base = self.discrete.base_at(self.expansion.path.final) if tape is None else tape[0, 0]
        return self.discrete.hessian(columns, base, self.expansion.momenta.since(node)[0], self.mesh.times[node])

    def final_curvature(self, columns: Array) -> Array:
        """(Δt/2) H + (∇∇O, 𝓕) on rows: the last half step, and the paper's matrix U."""
        last = self.mesh.steps
        return self.time_before(last) * self.hessian(last, columns) - self.expansion.observable_hessian(columns)

    def half_noise_values(self, step: int) -> Array:
        """The entries of S in a step."""
        matrix = self.discrete.half_noise
        return matrix.values * matrix.table[self.mesh.kinds[1][step], matrix.places]

    def half_noise(self, step: int) -> Array:
        """The columns of S in a step, as rows."""
        matrix = self.discrete.half_noise
        rows = np.zeros((self.discrete.half_noise.rank, self.discrete.size))
        np.add.at(rows, (matrix.columns, matrix.rows), self.half_noise_values(step))
        return rows

    def transport(self, step: int, columns: Array, tape: Array) -> None:
        """Apply the tangent step A to rows, in place. `tape` starts at this step."""
        nothing = sweeps.NO_TAPE, sweeps.NO_SOURCES, sweeps.NO_VECTOR
        sweeps.tangent(self.discrete.step, columns, sweeps.NO_ROWS, step, tape[:1], *nothing)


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


def conditioned(determinant: Determinant, core: Array, rows: Array) -> Array:
    """The covariance given that these rows vanish. Their own goes into the determinant."""
    spread = core @ rows.T
    return core - spread @ determinant.multiply(rows @ spread)(spread.T)


def require_plain(level: Level, what: str) -> None:
    if level.model.start.rank or level.model.space is not level.model.shown:
        raise InputError(
            f"{what} pins both ends of a path with additive white noise. It cannot take a random initial state, a "
            "noise that is a factor or has a correlation time, or a time integral"
        )


def not_finite() -> ComputationError:
    return ComputationError("the fluctuations overflowed: raise time.steps", "prefactor-failed")


def not_a_minimum() -> ComputationError:
    return ComputationError(
        "the fluctuation determinant is not positive: the point is a saddle, or time.steps is too small",
        "prefactor-failed",
    )


def take_in_end(determinant: Determinant, core: Array, curvature: Array, constraints: Array) -> None:
    """The end's factor for Q = L C Lᵀ, given C, Lᵀ(final curvature)L and ∇O L.

    det U · det(∇O Q U⁻¹ ∇Oᵀ) is taken as one bordered determinant. That stays regular where U is
    singular, as it is for a quadratic observable of a linear equation.
    """
    size = len(core)
    count = len(constraints)
    lengths = np.maximum(np.linalg.norm(constraints, axis=1), 1e-300)
    rows = constraints / lengths[:, None]
    scale = np.abs(core).max(initial=1e-300)
    determinant.log += 2 * np.log(lengths).sum() + count * np.log(scale)
    determinant.multiply(
        np.block([[np.eye(size) + core @ curvature, core @ rows.T / scale], [-rows, np.zeros((count, count))]])
    )


def log_prefactor_of(determinant: Determinant) -> float:
    if not np.isfinite(determinant.log):
        raise not_finite()
    if determinant.sign < 0:
        raise not_a_minimum()
    return -determinant.log / 2
