"""Equations for one field."""

from math import tau
from typing import Any

import numpy as np

from .. import SPDE, Grid, equations
from .._core.checks import non_negative, positive, real

Points = Any  # a number, one for each axis, or "auto"


def burgers(points: Points = 64, viscosity: float = 1.0, length: float = tau) -> SPDE:
    """u_t + u u_x − ν u_xx = η.

    With ν = 1, `mexican_hat()` and T = 1, 64 points and 1000 steps resolve gradients down to about −20.

    Args:
        viscosity: The viscosity ν.

    The other arguments are those of `Grid`.
    """
    return kdv(points, viscosity, 0.0, length)


def kdv(points: Points = 256, viscosity: float = 0.04, dispersion: float = 0.04, length: float = tau) -> SPDE:
    """u_t + u u_x − ν u_xx + κ u_xxx = η, with κ = `dispersion`.

    The defaults, with `flat_band(1)`, T = 1 and 4000 steps, resolve wave heights up to about 8.

    Args:
        viscosity: The viscosity ν.
        dispersion: The coefficient κ.

    The other arguments are those of `Grid`.
    """
    parameters = {"nu": non_negative("viscosity", viscosity), "kappa": real("dispersion", dispersion)}
    text = "dt(u) + u*dx(u) + kappa*dx(u, 3) = nu*lap(u) + eta"
    return equations(text, points=points, dimension=1, length=length, parameters=parameters)


def heat(points: Points = 64, viscosity: float = 1.0, dimension: int = 1, length: float = tau) -> SPDE:
    """u_t − ν Δu = η, whose densities are known exactly.

    Args:
        viscosity: The diffusivity ν.

    The other arguments are those of `Grid`.
    """
    parameters = {"nu": non_negative("viscosity", viscosity)}
    return equations(
        "dt(u) = nu*lap(u) + eta", points=points, dimension=dimension, length=length, parameters=parameters
    )


def kuramoto_sivashinsky(points: Points = 64, hyperviscosity: float = 1.0, length: float = 22.0) -> SPDE:
    """u_t + u u_x + u_xx + μ u_xxxx = η, with μ = `hyperviscosity`. Modes with μk² < 1 grow, so keep T short.

    Args:
        hyperviscosity: The coefficient μ.

    The other arguments are those of `Grid`.
    """
    text = "dt(u) + u*dx(u) + dx(u, 2) + mu*dx(u, 4) = eta"
    parameters = {"mu": positive("hyperviscosity", hyperviscosity)}
    return equations(text, points=points, dimension=1, length=length, parameters=parameters)


def kpz(
    points: Points = 64, viscosity: float = 1.0, coupling: float = 1.0, dimension: int = 1, length: float = tau
) -> SPDE:
    """h_t − ν Δh − (λ/2) |∇h|² = η, with λ = `coupling`. It needs a smooth forcing, such as `mexican_hat()`.

    Args:
        viscosity: The surface tension ν.
        coupling: The coefficient λ.

    The other arguments are those of `Grid`.
    """
    parameters = {"nu": non_negative("viscosity", viscosity), "coupling": real("coupling", coupling)}
    text = "dt(u) = nu*lap(u) + coupling/2*dot(grad(u), grad(u)) + eta"
    return equations(text, points=points, dimension=dimension, length=length, parameters=parameters)


def allen_cahn(
    points: Points = 64, diffusivity: float = 1.0, growth: float = 1.0, dimension: int = 1, length: float = tau
) -> SPDE:
    """u_t − ν Δu − r u + u³ = η, with ν = `diffusivity` and r = `growth`. For r > 0, start at u = ±√r.

    The cube is formed on the grid itself. As text it would be formed on a finer one, and give slightly other numbers.

    Args:
        diffusivity: The coefficient ν.
        growth: The growth rate r of the uniform state u = 0.

    The other arguments are those of `Grid`.
    """
    nu = non_negative("diffusivity", diffusivity)
    rate = real("growth", growth)
    grid = Grid(points, dimension=dimension, length=length)
    return SPDE(grid, linear=lambda k: nu * np.sum(np.atleast_2d(k) ** 2, axis=0) - rate, pointwise=lambda u: u**3)


def cahn_hilliard(
    points: Points = 64, stiffness: float = 1.0, growth: float = -1.0, dimension: int = 1, length: float = tau
) -> SPDE:
    """u_t = Δ(u³ − r u − κ Δu) + ∇·η, with r = `growth` and κ = `stiffness`. The mean is conserved.

    The uniform state is stable while r < κ (2π/L)². With `flat_band(amplitude=2)` the noise is thermal.

    Args:
        stiffness: The coefficient κ, which sets the width of an interface.
        growth: The coefficient r, which drives the separation of phases.

    The other arguments are those of `Grid`.
    """
    parameters = {"kappa": positive("stiffness", stiffness), "r": real("growth", growth)}
    noise = " + ".join(
        f"d{axis}(eta_{axis})" for axis in "xyz"[: Grid(points, dimension=dimension, length=length).dimension]
    )
    text = f"dt(u) = lap(u**3 - r*u - kappa*lap(u)) + {noise}"
    return equations(text, points=points, dimension=dimension, length=length, parameters=parameters)


def ginzburg_landau(
    points: Points = 64,
    growth: float = -1.0,
    dispersion: float = 0.5,
    frequency_shift: float = -0.5,
    dimension: int = 1,
    length: float = tau,
) -> SPDE:
    """u_t = r u + (1 + ib) Δu − (1 + ic) |u|² u + η₁ + iη₂.

    Args:
        growth: The growth rate r.
        dispersion: The linear dispersion b.
        frequency_shift: The nonlinear shift c.

    The other arguments are those of `Grid`.
    """
    parameters = {
        "r": real("growth", growth),
        "b": real("dispersion", dispersion),
        "c": real("frequency_shift", frequency_shift),
    }
    text = "dt(u) = r*u + (1 + 1j*b)*lap(u) - (1 + 1j*c)*abs(u)**2*u + eta1 + 1j*eta2"
    return equations(text, points=points, dimension=dimension, length=length, parameters=parameters, complex=["u"])


def nonlinear_schrodinger(
    points: Points = 64, focusing: float = 1.0, damping: float = 0.1, dimension: int = 1, length: float = tau
) -> SPDE:
    """i u_t + Δu/2 + g |u|² u + iγ u = i (η₁ + iη₂), with g = `focusing` and γ = `damping`.

    Args:
        focusing: The coefficient g. A negative one defocuses.
        damping: The rate γ.

    The other arguments are those of `Grid`.
    """
    parameters = {"g": real("focusing", focusing), "gamma": non_negative("damping", damping)}
    text = "1j*dt(u) + lap(u)/2 + g*abs(u)**2*u + 1j*gamma*u = 1j*(eta1 + 1j*eta2)"
    return equations(text, points=points, dimension=dimension, length=length, parameters=parameters, complex=["u"])
