"""Textbook problems with exact weak-noise densities. Each gives a problem, a target and (action, log_prefactor)s."""

import numpy as np
import pytest
import scipy.linalg
from helpers import ou_variance
from scipy.special import logsumexp

import spectral_instanton as si

CASES = {}
TURN = [[0, -1], [1, 0]]


def case(function):
    CASES[function.__name__] = function
    return function


def gaussian(distance, variance, jacobian=1.0):
    return distance**2 / (2 * variance), -np.log(variance) / 2 - np.log(abs(jacobian))


def brownian(variances, observable, initial=None, **options):
    equation = si.SDE(len(variances), lambda u: 0 * u, **options)
    return si.Problem(equation, si.covariance(variances), observable, initial=initial)


def linear(matrix, variances, duration, target):
    """The first unknown of du/dt = matrix·u + η."""
    size, matrix = len(matrix), np.array(matrix, float)
    generator = np.block(
        [
            [np.kron(matrix, np.eye(size)) + np.kron(np.eye(size), matrix), np.diag(variances).reshape(-1, 1)],
            [np.zeros((1, size**2 + 1))],
        ]
    )
    problem = si.Problem(si.SDE(size, lambda u: -matrix @ u), si.covariance(variances), "value", duration=duration)
    return problem, target, [gaussian(target, scipy.linalg.expm(duration * generator)[0, -1])]


def gibbs(size, drift, variances, observable, duration=25, **options):
    return si.Problem(
        si.SDE(size, drift, **options), si.covariance(variances), observable, duration=duration, steps=5000
    )


@case
def brownian_motion_with_drift():
    return si.Problem(si.SDE(1, lambda u: 0 * u - 3), si.covariance([2]), "value"), 1.0, [gaussian(2, 2)]


@case
def cosine_of_a_phase():
    angles = np.array([2.8, -2.8, 2 * np.pi - 2.8, 2.8 - 2 * np.pi])
    return brownian([1], lambda u: np.cos(u[0]), [0.1]), np.cos(2.8), [gaussian(x - 0.1, 1, np.sin(x)) for x in angles]


@case
def cube_of_a_modulus():
    return brownian([1], lambda u: abs(u[0]) ** 3, [0.05]), 8.0, [gaussian(x - 0.05, 1, 12) for x in (2, -2)]


@case
def cubic_with_a_fold():
    """The branch from the typical value ends at a fold."""
    return brownian([1], lambda u: u[0] ** 3 - 3 * u[0]), 18.0, [gaussian(3, 1, 24)]


@case
def saturating_sensor():
    return brownian([1], lambda u: np.tanh(u[0])), np.tanh(4), [gaussian(4, 1, np.cosh(4) ** -2)]


@case
def underdamped_oscillator():
    return linear([[0, 1], [-100, -0.3]], [0, 1], 2.0, 0.3)


@case
def triple_integrator():
    return linear([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0, 1], 2.0, 1.0)


@case
def unstable_node():
    return linear([[3]], [1], 2.0, 100.0)


@case
def transient_growth():
    return linear([[-0.1, 50], [0, -0.2]], [0, 1], 10.0, 30.0)


@case
def fast_and_slow():
    return linear([[-1, 200], [0, -200]], [0, 1], 1.0, 2.0)


@case
def johnson_noise_in_si_units():
    resistance, capacity = 1e6, 1e-12
    return linear([[-1 / (resistance * capacity)]], [2 / (resistance * capacity**2)], 5e-6, 3e-4)


@case
def anisotropic_chi_squared():
    action, log_prefactor = gaussian(2, 1, 4)
    return brownian([1, 0.5], lambda u: u @ u), 4.0, [(action, log_prefactor - np.log(0.5) / 2)] * 2


@case
def product_of_two_normals():
    """The density is K₀(a/ε)/(πε)."""
    return brownian([1, 1], lambda u: u[0] * u[1]), 3.0, [(3.0, -np.log(3) / 2)]


@case
def threefold_symmetry():
    """Re z³ is r³ cos 3θ, so the action along the constraint is r²/2 · (1 + 3θ²)."""
    action, log_prefactor = gaussian(2, 1, 12)
    return (
        brownian([1, 1], lambda u: u[0] ** 3 - 3 * u[0] * u[1] ** 2),
        8.0,
        [(action, log_prefactor - np.log(3) / 2)] * 3,
    )


@case
def one_big_jump_among_six():
    return brownian([1] * 6, lambda u: np.sum(u**4)), 16.0, [gaussian(2, 1, 32)] * 12


@case
def integral_of_a_squared_brownian_motion():
    equation = si.SDE(2, lambda u: [-(u[1] ** 2), 0])
    return si.Problem(equation, si.covariance([0, 1]), "value"), 1.0, [(np.pi**2 / 8, 0.572365)]


@case
def gibbs_state_with_a_circulation():
    """For V = x²/2 + y² + x²y², whose Gibbs state a drift across its gradient keeps."""

    def drift(u):
        vx, vy = u[0] + 2 * u[0] * u[1] ** 2, 2 * u[1] + 2 * u[0] ** 2 * u[1]
        return [vx + 1.5 * vy, vy - 1.5 * vx]

    return gibbs(2, drift, [2, 2], "value", 10), 1.2, [(0.72, -np.log(1 + 1.2**2) / 2)]


@case
def duffing_particle_in_a_heat_bath():
    return (
        gibbs(2, lambda u: [-u[1], u[0] + u[0] ** 3 + u[1]], [0, 2], "value", 15),
        1.5,
        [(1.5**2 / 2 + 1.5**4 / 4, 0)],
    )


@case
def pendulum_in_a_heat_bath():
    return gibbs(2, lambda u: [-u[1], np.sin(u[0]) + u[1]], [0, 2], "value"), 2.0, [(1 - np.cos(2), 0)]


@case
def hopf_normal_form():
    """The density of r² is exp(−V/ε)/(2ε): one zero mode."""

    def drift(u):
        return (1 + u @ u) * u + (2 + u @ u) * (np.array(TURN) @ u)

    return gibbs(2, drift, [2, 2], lambda u: u @ u, 8, symmetries=[TURN]), 2.0, [(2.0, np.log(np.pi))]


@case
def heat_equation_in_two_dimensions():
    squared = np.array([i * i + j * j for i in range(-3, 4) for j in range(-3, 4) if 0 < i * i + j * j <= 9])
    problem = si.Problem(si.heat(16, dimension=2), si.flat_band(3), "value", steps=50)
    return problem, 1.0, [gaussian(1, ou_variance(squared).sum() / (2 * np.pi) ** 2)]


@case
def edwards_wilkinson_with_its_mean():
    problem = si.Problem(si.heat(32), si.flat_band(4, mean=True), "value", steps=50)
    return problem, 1.0, [gaussian(1, (1 + 2 * ou_variance(np.arange(1, 5) ** 2).sum()) / (2 * np.pi))]


@case
def advected_increment():
    """The advection is left in the nonlinear part."""
    equation, k = (
        si.SPDE(si.Grid(32), linear=lambda k: 0.2 * k**2, pointwise=lambda u: 3 * u, outer=lambda k: 1j * k),
        np.arange(1, 5),
    )
    problem = si.Problem(equation, si.flat_band(4), si.observable(equation, "increment", separation=1.0))
    return problem, 1.0, [gaussian(1, (4 * np.sin(k / 2) ** 2 * ou_variance(0.2 * k**2)).sum() / np.pi)]


@case
def mean_of_a_ginzburg_landau_field():
    """The Gibbs state on the modes up to 5. The others are slaved, and a uniform instanton does not feel them."""
    k, problem = (
        np.arange(1, 6),
        si.Problem(
            si.allen_cahn(16, growth=-1),
            si.flat_band(5, amplitude=2, mean=True),
            si.Observable(mean=True),
            duration=8,
            steps=4000,
        ),
    )
    return problem, 1.0, [(2 * np.pi * 0.75, np.log(2 * np.pi) / 2 + np.log((k**2 + 1) / (k**2 + 4)).sum())]


@pytest.mark.parametrize("steps", [None, "auto"])
@pytest.mark.parametrize("name", CASES)
def test_textbook_problem(name, steps):
    problem, target, branches = CASES[name]()
    results, (actions, log_prefactors) = si.solve(problem.replace(steps=steps), [target]), np.transpose(branches)
    point, noise = results[0], actions.min() / 8
    assert point.status == "ok", point.advice
    exact = logsumexp(log_prefactors - actions / noise) - (1 + point.zero_modes) * np.log(2 * np.pi * noise) / 2
    # Even steps may miss, but then they must say so.
    if steps == "auto" or not point.warnings:
        assert results.log_pdf(noise)[0] == pytest.approx(exact, abs=1e-3 if steps else 1.5e-2)
    assert all("time.steps" in warning and not steps for warning in point.warnings)
