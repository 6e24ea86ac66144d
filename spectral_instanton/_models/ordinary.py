"""Systems of a few unknowns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import SDE, InputError, equations
from .._core.arrays import finite_array
from .._core.checks import count, non_negative


def two_mode() -> SDE:
    """The two-mode truncation of Burgers' equation by Schorlepp, Grafke and Grauer.

    du₁/dt + u₁ + u₁u₂ = η₁ and du₂/dt + 4u₂ − u₁² = η₂. Its observable `gradient` is −(u₁ + 2u₂).
    They use χ = diag(1, 1/4), T = 1 and 2000 steps.
    """
    return SDE(
        2, lambda u: [u[0] * u[1], -(u[0] ** 2)], linear=[1, 4], observables={"gradient": lambda u: -(u[0] + 2 * u[1])}
    )


def gradient_system(coefficients: Sequence[float] = (0, 0, 0.5, 0, 0.25)) -> SDE:
    """du/dt + V′(u) = η with the polynomial V(u) = Σ coefficients[n] uⁿ.

    With χ = 2, a start at the minimum ū and a long T, the action is V(a) − V(ū) and the logarithm of the prefactor is ½
    log V″(ū).

    Args:
        coefficients: Those of 1, u, u², … in V; at least three.
    """
    potential = finite_array("coefficients", coefficients)
    if potential.ndim != 1 or len(potential) < 3:
        raise InputError("coefficients must list at least three numbers: those of 1, u, u², …")

    def rest(u: Any) -> Any:
        return sum(n * c * u[0] ** (n - 1) for n, c in enumerate(potential) if n not in (0, 2))

    return SDE(1, rest, linear=2 * potential[2])


def ornstein_uhlenbeck(rates: Sequence[float] = (1.0,)) -> SDE:
    """du/dt + rates·u = η, whose densities are Gaussian and known exactly.

    Args:
        rates: The rate of decay of each unknown.
    """
    linear = np.ravel(finite_array("rates", rates))
    return SDE(len(linear), lambda u: 0 * u, linear=linear)


def shell_model(shells: int = 8, viscosity: float = 0.05, forced: int = 2) -> SDE:
    """The Sabra model of L'vov and others, with k_n = 2ⁿ and unit complex noise on the first `forced` shells:

    du_n/dt = i k_n (2 u_(n+2) u*_(n+1) − u_(n+1) u*_(n−1)/2 + u_(n−1) u_(n−2)/4) − ν k_n² u_n + η_n. It takes no
    forcing.

    Args:
        shells: The number of shells, from 3 to 40.
        viscosity: The viscosity ν.
        forced: The number of shells that have a noise.
    """
    shells = count("shells", shells, 3, 40)
    text = (
        "dt(u) = 1j*k*(2*shift(u, -2)*conj(shift(u, -1)) - shift(u, -1)*conj(shift(u, 1))/2"
        " + shift(u, 1)*shift(u, 2)/4) - nu*k**2*u + f*(eta1 + 1j*eta2)"
    )
    forcing = 1.0 * (np.arange(shells) < count("forced", forced, 1, shells))
    parameters = {"k": 2.0 ** np.arange(shells), "nu": non_negative("viscosity", viscosity), "f": forcing}
    return equations(text, parameters=parameters, vectors={"u": shells}, complex=["u"])
