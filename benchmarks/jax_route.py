"""What a researcher would write in JAX: `scan` for the steps, `grad` for the adjoint, SciPy for the rest.

Same scheme, same noise coordinates, float64, jitted. Only the forced directions and the polarisations are
taken from a Problem, so that both sides can be given the same noise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, eigsh

import spectral_instanton as si

jax.config.update("jax_enable_x64", True)


@dataclass
class Model:
    """du/dt + rates·u + nonlinear(u) = force(ξ), where `force` takes one step's unit deviates."""

    problem: si.Problem
    zero: Any
    rates: Any
    nonlinear: Callable[[Any], Any]
    force: Callable[[Any], Any]
    observe: Callable[[Any], Any]

    def __post_init__(self) -> None:
        """`weights` are E, A, B, C and W. They are constants for even steps, and otherwise run along the scan."""
        mesh = self.problem.level.mesh
        dt = mesh.lengths.reshape(-1, *[1] * self.zero.ndim) if mesh.exponential else mesh.lengths[0]
        z = np.maximum(self.rates * dt, 1e-5 if mesh.exponential else 1e-300)
        decay, kick = np.exp(-self.rates * dt), np.sqrt(-dt * np.expm1(-2 * z) / (2 * z))
        self.weights, self.scanned = (decay, -dt * decay, dt / 2 * decay, -dt / 2, kick), None
        if mesh.exponential:
            second = dt * (np.expm1(-z) + z) / z**2
            self.scanned = decay, dt * np.expm1(-z) / z, second, -second, kick

    def step(self, u: Any, xi: Any, weights: Any = None) -> Any:
        e, a, b, c, kick = weights or self.weights
        slope = self.nonlinear(u)
        stage = e * u + a * slope + kick * self.force(xi)
        return stage + b * slope + c * self.nonlinear(stage)

    def observable(self, noise: Any, checkpoint: bool = False) -> Any:
        step, rows = jax.checkpoint(self.step) if checkpoint else self.step, noise.reshape(self.problem.steps, -1)
        return self.observe(jax.lax.scan(lambda u, x: (step(u, *x), None), self.zero, (rows, self.scanned))[0])

    def sampler(self, paths: int) -> Callable[[Any], Any]:
        def sample(key: Any) -> Any:
            def advance(u: Any, key: Any) -> Any:
                return jax.vmap(self.step)(u, jax.random.normal(key, (paths, self.problem.rank))), None

            start = jnp.zeros((paths, *self.zero.shape), self.zero.dtype)
            return jax.vmap(self.observe)(jax.lax.scan(advance, start, jax.random.split(key, self.problem.steps))[0])

        return jax.jit(sample)


def two_mode(problem: si.Problem) -> Model:
    return Model(
        problem,
        jnp.zeros(2),
        np.array([1.0, 4.0]),
        lambda u: jnp.stack([u[0] * u[1], -(u[0] ** 2)]),
        lambda xi: xi * np.array([1.0, 0.5]),
        lambda u: -(u[0] + 2 * u[1]),
    )


def burgers(problem: si.Problem, matrices: bool = False) -> Model:
    """The state is the kept coefficients as real pairs. `matrices` puts dense products in place of the FFTs."""
    n = problem.equation.grid.points
    k = np.arange((n + 2) // 3)
    weights = np.where(k > 0, np.sqrt(2), 1)

    def to_grid(u: Any) -> Any:
        return jnp.fft.irfft(jax.lax.complex(u[0], u[1]) * (n / weights), n)

    def derivative(field: Any) -> Any:
        spectrum = jnp.fft.rfft(field)[: len(k)] * (0.5j * k * weights / n)
        return jnp.stack([spectrum.real, spectrum.imag])

    def nonlinear(u: Any) -> Any:
        if matrices:
            return ((u.reshape(-1) @ forward) ** 2 @ backward).reshape(2, -1)
        return derivative(to_grid(u) ** 2)

    def force(xi: Any) -> Any:
        pairs = (xi * problem.level.model.noise.scales).reshape(-1, 2).T
        return jnp.pad(pairs, ((0, 0), (1, len(k) - 1 - pairs.shape[1])))

    forward = np.array(jax.vmap(to_grid)(np.eye(2 * len(k)).reshape(-1, 2, len(k))))
    backward = np.array(jax.vmap(derivative)(np.eye(n))).reshape(n, -1)
    return Model(problem, jnp.zeros((2, len(k))), k**2.0, nonlinear, force, lambda u: -(k * weights) @ u[1])


def navier_stokes(problem: si.Problem) -> Model:
    """In Basdevant's form, which needs the fewest transforms."""
    equation = problem.equation
    shape, dimension = equation.grid.shape, equation.grid.dimension
    n, axes = shape[0], tuple(range(1, dimension + 1))
    k = np.array(np.meshgrid(*[np.fft.fftfreq(n, 1 / n)] * (dimension - 1), np.arange(n // 2 + 1.0), indexing="ij"))
    squared, mask = (k**2).sum(axis=0), (3 * np.abs(k) < n).all(axis=0)
    pairs = [(i, j) for i in range(dimension) for j in range(i, dimension)][:-1]
    columns = np.array(
        [
            np.fft.rfftn(equation.to_physical(row), axes=axes)
            for row in problem.level.model.noise.force(np.eye(problem.rank))
        ]
    )
    forced = np.nonzero(np.abs(columns).max(axis=0) > 1e-9 * np.abs(columns).max())
    columns = columns[(slice(None), *forced)]

    def nonlinear(spectrum: Any) -> Any:
        u = jnp.fft.irfftn(spectrum, shape, axes)
        stress = jnp.fft.rfftn(
            jnp.stack([u[i] * u[j] - u[-1] ** 2 if i == j else u[i] * u[j] for i, j in pairs]), axes=axes
        )
        flux = jnp.stack(
            [
                sum(k[j if c == i else i] * stress[m] for m, (i, j) in enumerate(pairs) if c in (i, j))
                for c in range(dimension)
            ]
        )
        return 1j * mask * (flux - k * ((k * flux).sum(axis=0) / np.maximum(squared, 1)))

    zero = jnp.zeros(k.shape, complex)
    return Model(
        problem,
        zero,
        squared,
        nonlinear,
        lambda xi: zero.at[forced].set(xi @ columns),
        lambda u: -2 * jnp.sum(k[-1] * u[-1].imag) / n**dimension,
    )


class Solver:
    """L-BFGS on an augmented Lagrangian, then the prefactor by `eigsh` or by a dense Riccati equation."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._value_and_gradient = jax.jit(jax.value_and_grad(model.observable))
        self._linearise = jax.jit(lambda noise: jax.linearize(jax.grad(model.observable), noise))
        self._apply = jax.jit(lambda linear, vector: linear(vector))
        self._riccati = jax.jit(self._dense_riccati)

    def instanton(self, target: float, noise: Any, slope: float) -> tuple[Any, float]:
        penalty = 100 / np.sum(np.square(self._value_and_gradient(noise)[1]))

        def lagrangian(x: Any) -> tuple[float, Any]:
            value, gradient = map(np.asarray, self._value_and_gradient(x))
            miss = target - value
            return x @ x / 2 + slope * miss + penalty * miss**2 / 2, x - (slope + penalty * miss) * gradient

        while True:
            noise = minimize(lagrangian, noise, jac=True, method="L-BFGS-B", options={"ftol": 1e-13}).x
            miss = target - float(self._value_and_gradient(noise)[0])
            slope += penalty * miss
            if abs(miss) < 1e-6 * abs(target):
                return noise, slope

    def by_eigenvalues(self, noise: Any, slope: float, count: int = 200) -> float:
        gradient, linear = self._linearise(noise)
        normal = np.asarray(gradient) / np.linalg.norm(gradient)

        def product(vector: Any) -> Any:
            image = slope * np.asarray(self._apply(linear, vector - normal * (normal @ vector)))
            return image - normal * (normal @ image)

        values = eigsh(
            LinearOperator((noise.size,) * 2, product, dtype=float), count, tol=1e-6, return_eigenvectors=False
        )
        return float(-np.log(np.linalg.norm(gradient)) - np.log1p(-values).sum() / 2)

    def by_riccati(self, noise: Any, slope: float) -> float:
        return float(self._riccati(noise, slope))

    def _dense_riccati(self, noise: Any, slope: Any) -> Any:
        model, shape = self.model, self.model.zero.shape
        noise, size = noise.reshape(model.problem.steps, -1), model.zero.size

        def step(u: Any, xi: Any, weights: Any) -> Any:
            return model.step(u.reshape(shape), xi, weights).ravel()

        def half_noise(weights: Any) -> Any:
            decay, *_, kick = weights
            root = jax.jacfwd(lambda xi: (kick / jnp.sqrt(1 + decay**2) * model.force(xi)).ravel())(noise[0])
            return root @ root.T

        def curvature(u: Any, p: Any) -> Any:
            return jax.hessian(lambda v: p @ model.nonlinear(v.reshape(shape)).ravel())(u)

        final, path = jax.lax.scan(lambda u, x: (step(u, *x), u), jnp.zeros(size), (noise, model.scanned))
        row = jax.grad(lambda u: model.observe(u.reshape(shape)))(final)
        pull = lambda p, x: (jax.vjp(step, *x)[1](p)[0],) * 2  # noqa: E731
        momenta = jax.lax.scan(pull, slope * row, (path, noise, model.scanned), reverse=True)[1]
        spans, constant = model.problem.level.mesh.spans, None if model.scanned else half_noise(model.weights)

        def quadratic(q: Any, h: Any) -> Any:
            factors = jax.scipy.linalg.lu_factor(jnp.eye(size) + q @ h)
            return jax.scipy.linalg.lu_solve(factors, q), jnp.log(jnp.abs(jnp.diag(factors[0]))).sum()

        def advance(q: Any, x: Any) -> Any:
            u, p, xi, span, weights = x
            half = half_noise(weights) if weights else constant
            q, log_determinant = quadratic(q, span * curvature(u, p))
            tangent = jax.jacfwd(step)(u, xi, weights)
            return tangent @ (q + half) @ tangent.T + half, log_determinant

        q, logs = jax.lax.scan(advance, jnp.zeros((size, size)), (path, momenta, noise, spans[:-1], model.scanned))
        q, last = quadratic(q, spans[-1] * curvature(final, slope * row))
        return -(logs.sum() + last + jnp.log(row @ q @ row)) / 2
