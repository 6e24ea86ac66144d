"""The paper's cross-checks of the Dirichlet determinant, for small systems.

Each gives log[(2π)^(d/2) J_α I^α] for the discretisation α, where J_α = exp(α ∫ tr ∇N) is the Jacobian.
In the limit of small steps that is the `log_dirichlet` of the bvp method, whatever α.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline

from .._core import checks
from .._core.arrays import Array
from .._core.errors import ComputationError, InputError
from .._dynamics.mesh import Mesh
from .._instanton.instanton import Instanton, expansion_of
from .._instanton.transfer import moved
from .common import Determinant, require_plain

MAX_SIZE = 32


@dataclass(frozen=True)
class DirichletFactor:
    """−½ log det Y(0) and α ∫ tr ∇N. Both depend on α; their sum `log_dirichlet` does not."""

    log_determinant: float
    log_jacobian: float

    @property
    def log_dirichlet(self) -> float:
        return self.log_determinant + self.log_jacobian


def _on_even_steps(instanton: Instanton) -> Instanton:
    """These routes are not extrapolated, so automatic steps give way to many even ones."""
    level = instanton.level
    if not level.accuracy.auto_steps or level.equation.size > MAX_SIZE:
        return instanton
    steps = int(np.clip(level.duration / level.mesh.lengths.min(), 2000, 20_000))
    return moved(instanton, level.with_mesh(Mesh.even(level.duration, steps, exponential=True)))


def _matrices(instanton: Instanton) -> tuple[Array, Array, Array]:
    """χ, and ∇N and H at every node."""
    level = instanton.level
    problem = instanton.problem
    size = level.equation.size
    require_plain(level, "this cross-check")
    if size > MAX_SIZE:
        raise InputError(f"this cross-check is for at most {MAX_SIZE} unknowns, not {size}")
    expansion = expansion_of(instanton)
    identity = np.eye(size)
    nodes = range(len(instanton.times))
    states = expansion.discrete.states(instanton.noise, nodes)
    momenta = expansion.path.momenta(expansion.slope, nodes)
    rows = level.model.noise.force(np.eye(level.rank))
    jacobians = [problem.linearisation(u, t) @ identity for u, t in zip(states, instanton.times, strict=True)]
    hessians = [problem.hessian(u, p, t) @ identity for u, p, t in zip(states, momenta, instanton.times, strict=True)]
    return rows.T @ rows, np.array(jacobians), np.array(hessians)


def _inverse(chi: Array, alpha: float) -> Array:
    if not 0 <= checks.real("alpha", alpha) <= 1:
        raise InputError(f"alpha must lie in [0, 1], not {alpha!r}")
    if not np.linalg.cond(chi) < 1e10:
        raise InputError("this route needs an invertible χ, and the forcing is degenerate: use `prefactor`")
    return np.linalg.inv(chi)


def _factor(determinant: Determinant, instanton: Instanton, jacobians: Array, alpha: float) -> DirichletFactor:
    if determinant.sign < 0 or not np.isfinite(determinant.log):
        raise ComputationError("the Dirichlet determinant is not positive: raise the number of steps")
    traces = np.trace(jacobians, axis1=1, axis2=2)
    return DirichletFactor(-determinant.log / 2, alpha * float(simpson(traces, x=instanton.times)))


def block_tridiagonal(instanton: Instanton, alpha: float = 1.0) -> DirichletFactor:
    """The Dirichlet part of the prefactor, by block elimination of the discrete second variation.

    Its step error is of first order. The arguments are those of `gelfand_yaglom`.
    """
    instanton = _on_even_steps(instanton)
    chi, jacobians, hessians = _matrices(instanton)
    inverse = _inverse(chi, alpha)
    dt = instanton.level.mesh.lengths[0]
    identity = np.eye(len(chi))
    ahead = identity + alpha * dt * jacobians
    behind = identity - (1 - alpha) * dt * jacobians
    determinant = Determinant()
    eliminated = np.zeros_like(chi)
    determinant.multiply(dt * chi)
    for i in range(1, len(jacobians) - 1):
        diagonal = ahead[i].T @ inverse @ ahead[i] + behind[i].T @ inverse @ behind[i] + dt**2 * hessians[i]
        solve = determinant.multiply(chi @ (diagonal - eliminated))
        coupling = -behind[i].T @ inverse @ ahead[i + 1]
        eliminated = coupling.T @ solve(chi @ coupling)
    return _factor(determinant, instanton, jacobians, alpha)


def gelfand_yaglom(instanton: Instanton, alpha: float = 1.0) -> DirichletFactor:
    """The Dirichlet part of the prefactor, by the second-order equation for Y with Y(−T) = 0 and Y′(−T) = χ.

    Args:
        instanton: That of a system with at most 32 unknowns and additive white noise of an invertible χ.
        alpha: Where in a step the drift of the path integral is taken, from 0 (Itô) to 1. The sum `log_dirichlet` does
            not depend on it.
    """
    instanton = _on_even_steps(instanton)
    chi, jacobians, hessians = _matrices(instanton)
    inverse = _inverse(chi, alpha)
    beta = 1 - alpha
    times = instanton.times
    jacobian = CubicSpline(times, jacobians)
    hessian = CubicSpline(times, hessians)

    def derivative(time: float, flat: Array) -> Array:
        y, rate = flat.reshape(2, *chi.shape)
        j = jacobian(time)
        dj = jacobian(time, 1)
        mirrored = chi @ j.T @ inverse
        acceleration = (
            (alpha * mirrored - beta * j) @ rate
            + rate @ np.linalg.solve(y, (alpha * j - beta * mirrored) @ y)
            + (chi @ hessian(time) - beta * (dj + chi @ dj.T @ inverse)) @ y
            + ((1 - alpha**2) * mirrored @ j - beta**2 * j @ mirrored) @ y
            + alpha * beta * (j @ j + mirrored @ mirrored) @ y
        )
        return np.concatenate([rate, acceleration], axis=None)

    # Y⁻¹ does not exist at the start itself.
    lead = 1e-9 * instanton.level.duration
    start = np.concatenate([lead * chi, chi], axis=None)
    solution = solve_ivp(derivative, (times[0] + lead, 0), start, "DOP853", rtol=1e-9, atol=1e-12 * np.abs(chi).max())
    y = solution.y[: chi.size, -1].reshape(chi.shape)
    if not solution.success or not np.linalg.cond(inverse @ y) < 1e7:
        raise ComputationError("Y is ill-conditioned for this stiffness and duration: use `prefactor`")
    determinant = Determinant()
    determinant.multiply(y)
    return _factor(determinant, instanton, jacobians, alpha)


def radon_matrices(instanton: Instanton) -> tuple[Array, Array]:
    """δU and δP of the Radon form Q = δU δP⁻¹ without restarts, at `instanton.times`: each is (steps + 1, d, d).

    Args:
        instanton: That of a system with at most 32 unknowns and additive white noise.
    """
    wanted = instanton.times
    instanton = _on_even_steps(instanton)
    chi, jacobians, hessians = _matrices(instanton)
    times = instanton.times
    size = len(chi)
    blocks = [np.block([[-j, chi], [h, j.T]]) for j, h in zip(jacobians, hessians, strict=True)]
    generator = CubicSpline(times, blocks)
    solution = solve_ivp(
        lambda time, flat: (generator(time) @ flat.reshape(-1, size)).ravel(),
        (times[0], 0),
        np.eye(2 * size, size, -size).ravel(),
        "DOP853",
        wanted,
        rtol=1e-9,
        atol=1e-12,
    )
    du, dp = solution.y.T.reshape(-1, 2, size, size).transpose(1, 0, 2, 3)
    if not solution.success or not np.linalg.cond(dp[-1]) < 1e8:
        raise ComputationError("δP is ill-conditioned without restarts: use the radon method of `prefactor`")
    return du, dp
