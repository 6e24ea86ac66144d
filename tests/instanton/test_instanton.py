import numpy as np
import pytest
import scipy.linalg
from helpers import OPTIMISERS, burgers, mexican_hat_modes, ou_variance, two_mode
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import spectral_instanton as si

# Limits for a vanishing step from an independent computation: automatic differentiation of the discrete
# map, the determinant of its full Hessian, and Richardson extrapolation.
REFERENCES = {
    "two-mode": (
        two_mode,
        1e-4,
        [(-20, 213.8198, -25.31962, -0.8672533), (0, 0, 0, 0.2923344), (10, 237.3712, 51.8649, -2.387549)],
    ),
    "joint": (lambda: two_mode("state"), 1e-4, [((2, -0.5), 15.97565, (13.04605, -23.18266), 1.363069)]),
    "nonlinear": (
        lambda: two_mode(lambda u: u[0] + u[0] * u[1] + u[1] ** 2),
        1e-4,
        [
            (0.3, 0.1012671, 0.6566866, 0.3941155),
            (1, 0.9043289, 1.466804, 0.1025817),
            (4, 5.930501, 1.715493, -0.7673793),
        ],
    ),
    "burgers": (
        lambda: burgers(steps=2000),
        1e-3,
        [(-30, 147.0692, -6.005901, -2.895487), (3, 14.10644, 11.06479, 0.8836693)],
    ),
    "kdv": (
        lambda: si.Problem(si.kdv(128), si.flat_band(1), "value", steps=1000),
        1e-3,
        [(2, 5.47084, 3.706003, -0.4963146), (5, 15.91861, 3.877695, -1.955196)],
    ),
}


@pytest.mark.parametrize("method", OPTIMISERS)
@pytest.mark.parametrize("case", REFERENCES)
def test_reference_values(case, method):
    make, tolerance, rows = REFERENCES[case]
    targets, action, slope, log_prefactor = zip(*rows, strict=True)
    results = si.solve(make(), targets, method=method, strict=True)
    np.testing.assert_allclose(results.action, action, rtol=tolerance)
    np.testing.assert_allclose(results.slope, slope, rtol=tolerance)
    np.testing.assert_allclose(results.log_prefactor, log_prefactor, atol=tolerance)
    assert max(max(point.residual, point.constraint_residual) for point in results) <= 1e-9


def test_reference_tail_probability():
    assert np.exp(si.solve(two_mode(), [-3]).log_tail_probability(0.5)) == pytest.approx(9.017e-6, rel=2e-4)


@pytest.mark.parametrize("coefficients", [(0, 0, 0.5, 0, 0.25), (1.5, -2, 1, 0, 0.05)])
def test_gradient_system(coefficients):
    potential = np.polynomial.Polynomial(coefficients)
    minimum = min(potential.deriv().roots(), key=lambda root: abs(root.imag)).real
    problem = si.Problem(
        si.gradient_system(coefficients), si.covariance([2]), "value", duration=10, steps=6000, initial=[minimum]
    )
    results = si.solve(problem, minimum + np.array([-1.0, 0.0, 0.7]))
    np.testing.assert_allclose(results.action, potential(results.target) - potential(minimum), atol=2e-5)
    np.testing.assert_allclose(results.log_prefactor, np.log(potential.deriv(2)(minimum)) / 2, atol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_coupled_ornstein_uhlenbeck_with_degenerate_forcing(seed):
    random = np.random.default_rng(seed)
    matrix, sigma, start, target = (
        random.standard_normal((3, 3)),
        random.standard_normal((3, 2)),
        *random.standard_normal((2, 3)),
    )
    equation = si.SDE(3, lambda u: matrix @ u, linear=[1, 2, 3])
    problem = si.Problem(equation, si.covariance(sigma @ sigma.T), "state", steps=4000, initial=start)
    whole = matrix + np.diag([1, 2, 3])
    decay, stationary = (scipy.linalg.expm(-whole), scipy.linalg.solve_continuous_lyapunov(whole, sigma @ sigma.T))
    covariance, miss = stationary - decay @ stationary @ decay.T, target - decay @ start
    point = si.solve(problem, [target])[0]
    assert problem.rank == 2 and point.action == pytest.approx(miss @ np.linalg.solve(covariance, miss) / 2, rel=1e-4)
    np.testing.assert_allclose(point.slope, np.linalg.solve(covariance, miss), rtol=1e-4)
    assert point.log_prefactor == pytest.approx(-np.log(np.linalg.det(covariance)) / 2, abs=1e-4)


@pytest.mark.parametrize("points", [16, 45, 128])
@pytest.mark.parametrize("length", [3.0, 2 * np.pi, 11.0])
def test_stochastic_heat_equation(points, length):
    k, spectrum = mexican_hat_modes(points, length)
    variances = 2 * spectrum * ou_variance(0.7 * k**2)
    for observable, variance in (("value", variances.sum()), ("gradient", variances @ k**2)):
        point = si.solve(
            si.Problem(si.heat(points, 0.7, length=length), si.mexican_hat(), observable, steps=20), [1.5]
        )[0]
        assert point.action == pytest.approx(1.5**2 / (2 * variance), rel=1e-9)
        assert point.log_prefactor == pytest.approx(-np.log(variance) / 2, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "target"),
    [
        (lambda steps: two_mode(steps=steps), -5),
        (lambda steps: burgers(32, steps), -5),
        # Oscillations give KdV a large term of third order, which has to die down first.
        pytest.param(
            lambda steps: si.Problem(si.kdv(32, 0.3), si.flat_band(1), "value", steps=32 * steps),
            6,
            marks=pytest.mark.slow,
        ),
    ],
)
def test_second_order_in_the_step(make, target):
    points = [si.solve(make(steps), [target])[0] for steps in (400, 800, 1600)]
    for name in ("action", "slope", "log_prefactor"):
        coarse, middle, fine = (getattr(point, name) for point in points)
        assert np.log2((coarse - middle) / (middle - fine)) == pytest.approx(2, abs=0.06)
    assert points[1].step_error == pytest.approx(4 / 3 * (points[1].action - points[2].action), rel=0.02)


def test_paths_solve_the_instanton_equations():
    instanton = si.find_instanton(two_mode(), -3)

    def hamilton(_, state):
        u, v, p, q = state
        return [-u - u * v + p, -4 * v + u**2 + q / 4, (1 + v) * p - 2 * u * q, u * p + 4 * q]

    solution = solve_ivp(hamilton, (-1, 0), [0, 0, *instanton.p[0]], t_eval=instanton.times, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(solution.y.T, np.hstack([instanton.u, instanton.p]), atol=2e-4)
    np.testing.assert_allclose(instanton.p[-1], -instanton.slope * np.array([1, 2]))


def test_the_momentum_field_has_the_papers_normalisation():
    instanton = si.find_instanton(si.Problem(si.burgers(32, length=5.0), si.mexican_hat(), "gradient", steps=2000), -2)
    k, spectrum = mexican_hat_modes(32, 5.0)
    integrals = np.fft.rfft(instanton.p)[:, 1 : len(k) + 1] * 5.0 / 32
    action = CubicSpline(instanton.times, np.abs(integrals) ** 2 @ spectrum).integrate(-1, 0)
    assert action == pytest.approx(instanton.action, rel=1e-4)


def test_a_sweep_is_cheap_and_keeps_the_order_given():
    targets = np.random.default_rng(0).permutation(np.r_[np.linspace(-30, 10, 100), 10])
    results = si.solve(burgers(), targets, prefactor=None)
    np.testing.assert_array_equal(results.target, targets)
    assert np.mean([point.gradients for point in results]) <= 12


@pytest.mark.parametrize("method", OPTIMISERS)
def test_an_unreachable_target_leaves_the_others_intact(method):
    problem = si.Problem(si.ornstein_uhlenbeck(), si.covariance([1]), lambda u: np.tanh(u[0]), steps=20)
    results = si.solve(problem, [0.5, 2.0, -0.5], method=method)
    assert results.status == ["ok", "unreachable", "ok"] and "forcing" in results[1].advice
    assert np.isnan([results[1].action, results[1].log_prefactor, results.log_pdf(1)[1]]).all()
    np.testing.assert_allclose(results.action[::2], np.arctanh(0.5) ** 2 / (2 * ou_variance(1)))
    with pytest.raises(si.ComputationError, match="unreachable"):
        si.solve(problem, [2.0], method=method, strict=True)


def test_other_failures_are_marked():
    assert si.solve(burgers(16, 20, "energy"), [-1, 0]).status == ["unreachable", "degenerate"]
    unforced = si.Problem(si.ornstein_uhlenbeck([1, 1]), si.covariance([0, 1]), "value", steps=10)
    assert si.solve(unforced, [1]).status == ["unreachable"]
    explosive = si.Problem(si.SDE(1, lambda u: -(u**2)), si.covariance([1]), "value", steps=100, initial=[5])
    point = si.solve(explosive, [1])[0]
    assert point.status == "blow-up" and "time.steps" in point.advice
    assert si.solve(two_mode(), [-20], max_iterations=1).status == ["not-converged"]


def test_a_second_variation_that_overflows_is_not_reported_as_good():
    linear = [lambda u, *_: 0 * u] * 3
    equation = si.CustomEquation(1, *linear, lambda u, p, v: v * (np.inf if abs(u[0]) > 5 else 0.0))
    assert si.solve(si.Problem(equation, si.covariance([1]), "value", steps=5), [1, 9]).status == [
        "ok",
        "not-converged",
    ]
