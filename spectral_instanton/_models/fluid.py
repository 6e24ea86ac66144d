"""Incompressible flow."""

from math import tau

from .. import SPDE, equations
from .._core.checks import count, non_negative, real
from .scalar import Points


def navier_stokes(
    points: Points = 32,
    dimension: int = 2,
    viscosity: float = 1.0,
    friction: float = 0.0,
    hyperviscosity: float = 0.0,
    hyperviscosity_order: int = 2,
    length: float = tau,
) -> SPDE:
    """u_t + P[(u·∇)u] − ν Δu + α u + μ (−Δ)ⁿ u = η with ∇·u = 0, in two or three dimensions.

    P removes the pressure. A stage takes 4 transforms in 2D and 8 in 3D. With ν = 1, `mexican_hat(k_max=2)` and T = 1,
    16³ points and 128 steps resolve a strain of −3. The observable `dissipation` is 2ν S_ij S_ij, with S the rate of
    strain.

    Args:
        dimension: The number of axes, 2 or 3.
        viscosity: The viscosity ν.
        friction: The rate α of a linear drag.
        hyperviscosity: The coefficient μ.
        hyperviscosity_order: The power n of the Laplacian.

    The other arguments are those of `Grid`.
    """
    dimension = count("dimension", dimension, 2, 3)
    parameters = {
        "nu": non_negative("viscosity", viscosity),
        "alpha": non_negative("friction", friction),
        "mu": non_negative("hyperviscosity", hyperviscosity),
        "n": count("hyperviscosity_order", hyperviscosity_order, 1, 16),
    }
    text = ["dt(u) + dot(u, grad(u)) = nu*lap(u) - alpha*u - mu*multiplier(k**(2*n), u) + eta", "div(u) = 0"]
    strains = [f"(grad(u)[{i}][{j}] + grad(u)[{j}][{i}])**2" for i in range(dimension) for j in range(dimension)]
    observables = {"dissipation": f"nu/2*({' + '.join(strains)})"}
    return equations(
        text,
        points=points,
        dimension=dimension,
        length=length,
        parameters=parameters,
        vectors=["u"],
        observables=observables,
    )


def mhd(
    points: Points = 32, dimension: int = 2, viscosity: float = 1.0, resistivity: float = 1.0, length: float = tau
) -> SPDE:
    """u_t + P[(u·∇)u − (b·∇)b] − ν Δu = η_u and b_t + (u·∇)b − (b·∇)u − μ Δb = η_b, with μ = `resistivity`.

    The components are those of u, then those of b. Both are forced unless the forcing's `fields` says otherwise. The
    observable `current` is ∂₁b₂ − ∂₂b₁ at the origin.

    Args:
        dimension: The number of axes, 2 or 3.
        viscosity: The viscosity ν.
        resistivity: The magnetic diffusivity μ.

    The other arguments are those of `Grid`.
    """
    text = [
        "dt(u) + dot(u, grad(u)) - dot(b, grad(b)) = nu*lap(u) + eta_u",
        "dt(b) + dot(u, grad(b)) - dot(b, grad(u)) = mu*lap(b) + eta_b",
        "div(u) = 0",
        "div(b) = 0",
    ]
    parameters = {"nu": non_negative("viscosity", viscosity), "mu": non_negative("resistivity", resistivity)}
    return equations(
        text,
        points=points,
        dimension=count("dimension", dimension, 2, 3),
        length=length,
        parameters=parameters,
        vectors=["u", "b"],
        observables={"current": "dx(b[1]) - dy(b[0])"},
    )


def boussinesq(
    points: Points = 32,
    dimension: int = 2,
    viscosity: float = 1.0,
    diffusivity: float = 1.0,
    stratification: float = 4.0,
    length: float = tau,
) -> SPDE:
    """u_t + P[(u·∇)u − b e] − ν Δu = η_u and b_t + u·∇b + N² u·e − κ Δb = η_b, with e along the last axis.

    b is the buoyancy. Internal waves are integrated exactly.

    Args:
        dimension: The number of axes, 2 or 3.
        viscosity: The viscosity ν.
        diffusivity: That of the buoyancy, κ.
        stratification: The square N² of the buoyancy frequency.

    The other arguments are those of `Grid`.
    """
    text = [
        "dt(u) + dot(u, grad(u)) = b*up + nu*lap(u) + eta_u",
        "dt(b) + dot(u, grad(b)) + N2*dot(u, up) = kappa*lap(b) + eta_b",
        "div(u) = 0",
    ]
    dimension = count("dimension", dimension, 2, 3)
    parameters = {
        "nu": non_negative("viscosity", viscosity),
        "kappa": non_negative("diffusivity", diffusivity),
        "N2": real("stratification", stratification),
        "up": [0] * (dimension - 1) + [1],
    }
    return equations(text, points=points, dimension=dimension, length=length, parameters=parameters, vectors=["u"])


def beta_plane(
    points: Points = 32, viscosity: float = 1.0, beta: float = 2.0, friction: float = 0.0, length: float = tau
) -> SPDE:
    """u_t + J(ψ, u) + β ψ_x − ν Δu + α u = η for the vorticity u = Δψ, with α = `friction`.

    Args:
        viscosity: The viscosity ν.
        beta: The gradient β of the Coriolis parameter.
        friction: The rate α of a linear drag.

    The other arguments are those of `Grid`.
    """
    text = ["psi = invlap(u)", "dt(u) + dx(psi)*dy(u) - dy(psi)*dx(u) + beta*dx(psi) = nu*lap(u) - alpha*u + eta"]
    parameters = {
        "nu": non_negative("viscosity", viscosity),
        "beta": real("beta", beta),
        "alpha": non_negative("friction", friction),
    }
    return equations(text, points=points, dimension=2, length=length, parameters=parameters)


def surface_quasi_geostrophy(points: Points = 32, diffusivity: float = 1.0, length: float = tau) -> SPDE:
    """u_t + J(ψ, u) − κ Δu = η for the surface buoyancy u = (−Δ)^(1/2) ψ, with κ = `diffusivity`.

    Args:
        diffusivity: The coefficient κ.

    The other arguments are those of `Grid`.
    """
    text = ["psi = multiplier(1/k, u)", "dt(u) + dx(psi)*dy(u) - dy(psi)*dx(u) = kappa*lap(u) + eta"]
    return equations(
        text, points=points, dimension=2, length=length, parameters={"kappa": non_negative("diffusivity", diffusivity)}
    )
