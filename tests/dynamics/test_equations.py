import math

import numpy as np
import pytest
from helpers import burgers, two_mode

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Expansion, Path
from spectral_instanton._models import EQUATIONS
from spectral_instanton._physics.graph import FUNCTIONS

VARIANTS = [(name, {}) for name in EQUATIONS] + [(name, {"dimension": 3}) for name in ("navier-stokes", "mhd")]
VARIANTS += [("kpz", {"dimension": 2})]


def small(name, observable="energy", **options):
    make = EQUATIONS[name]
    if name == "shell-model":
        return si.Problem(make(4), None, observable, steps=12, duration=0.3)
    if name in ("two-mode", "gradient-system", "ornstein-uhlenbeck"):
        return si.Problem(make(), si.covariance([1.0] * make().size), observable, steps=12, duration=0.3)
    return si.Problem(make(points=10, **options), si.mexican_hat(), observable, steps=12, duration=0.3)


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_taylor_and_adjoint(name, options):
    problem = small(name, **options)
    assert max(si.check_derivatives(problem).values()) < 1e-8
    noise, v, w = np.random.default_rng(2).standard_normal((3, problem.steps * problem.rank))
    problem = Discretisation(problem.level)
    path, h = Path(problem, noise), 1e-5
    ahead, behind = Path(problem, noise + h * v), Path(problem, noise - h * v)
    np.testing.assert_allclose(path.gradient @ v, (ahead.value - behind.value) / (2 * h), rtol=1e-7)
    expansion = Expansion(path, np.ones(1))
    hv, hw = expansion.hessian(np.array([v, w]))
    np.testing.assert_allclose(hv, (ahead.gradient - behind.gradient)[0] / (2 * h), atol=1e-7 * np.abs(hv).max())
    assert w @ hv == pytest.approx(v @ hw, rel=1e-10)
    assert expansion.curvature(v[None])[0] == pytest.approx(v @ hv, rel=1e-10)


@pytest.mark.parametrize(
    ("equation", "drift"),
    [
        (si.burgers(32, 0.3), lambda u, d: u * d[1] - 0.3 * d[2]),
        (si.kdv(32, 0.3, 0.2), lambda u, d: u * d[1] - 0.3 * d[2] + 0.2 * d[3]),
        (si.heat(32, 0.3), lambda u, d: -0.3 * d[2]),
        (si.kuramoto_sivashinsky(32, 0.5, 2 * np.pi), lambda u, d: u * d[1] + d[2] + 0.5 * d[4]),
        (si.kpz(32, 0.3, 1.4), lambda u, d: -0.3 * d[2] - 0.7 * d[1] ** 2),
        (si.allen_cahn(32, 0.3, 2.0), lambda u, d: -0.3 * d[2] - 2 * u + u**3),
    ],
)
def test_drifts_against_their_formulas(equation, drift):
    x = equation.grid.x
    derivatives = [np.sin(x + n * np.pi / 2) + 0.5 * 2**n * np.cos(2 * x + 1 + n * np.pi / 2) for n in range(5)]
    problem = si.Problem(equation, si.flat_band(1), "value")
    result = equation.to_physical(problem.drift(equation.to_state(derivatives[0])))
    np.testing.assert_allclose(result, drift(derivatives[0], derivatives), atol=1e-11)


def test_linear_operators_act_on_batches_and_transpose():
    problem, random = small("kdv"), np.random.default_rng(0)
    u, p = random.standard_normal((2, problem.equation.size))
    columns, identity = random.standard_normal((problem.equation.size, 11)), np.eye(problem.equation.size)
    jacobian = problem.linearisation(u)
    differences = (problem.drift(u + columns.T) - problem.drift(u - columns.T)).T / 2
    np.testing.assert_allclose(jacobian @ columns, differences, atol=1e-11)
    np.testing.assert_allclose(jacobian.T @ identity, (jacobian @ identity).T, atol=1e-12)
    second = problem.drift(u + columns[:, 0]) + problem.drift(u - columns[:, 0]) - 2 * problem.drift(u)
    assert columns[:, 0] @ (problem.hessian(u, p) @ columns[:, 0]) == pytest.approx(p @ second)


def test_named_observables():
    equation = si.burgers(32, length=4.0)
    k = np.pi / 2
    state = equation.to_state(lambda x: 0.2 + np.sin(k * x + 0.3))
    cases = [
        ("value", 0.2 + np.sin(0.3)),
        ("gradient", k * np.cos(0.3)),
        ("energy", (0.04 + 0.5) / 2),
        (si.observable(equation, "value", at=[0.1, 1.0]), 0.2 + np.sin(k * np.array([0.1, 1.0]) + 0.3)),
        (si.observable(equation, "increment", separation=0.6), np.sin(0.3 * k + 0.3) - np.sin(-0.3 * k + 0.3)),
        (si.Observable(lambda f: f[0] * f[1], inner=lambda k: [1, 1j * k]), (0.2 + np.sin(0.3)) * k * np.cos(0.3)),
        (si.Observable(lambda slope: slope**2, inner=lambda k: 1j * k, mean=True), k**2 / 2),
    ]
    for observable, expected in cases:
        np.testing.assert_allclose(si.Problem(equation, si.mexican_hat(), observable).observe(state), expected)


def test_transcendental_functions_and_matrices_are_traced():
    matrix = np.array([[1.0, 0.0], [0.5, 2.0]])

    def drift(u):
        return matrix @ u + np.tanh(u) * np.exp(-u[0]) + np.sqrt(1 + u**2) + abs(u) ** 3 + np.arctan(u) / 3

    problem = si.Problem(si.SDE(2, drift), si.covariance([1, 1]), "value")
    np.testing.assert_allclose(problem.drift([0.3, -0.8]), drift(np.array([0.3, -0.8])))
    assert max(si.check_derivatives(problem).values()) < 1e-8


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_has_its_derivatives(name):
    def drift(u):
        return [getattr(np, name)(u[0] * u[1]) / u[1] ** 1.5, u[0] ** u[1] + 2.0 ** u[0] - u[1] ** -3]

    problem, state = si.Problem(si.SDE(2, drift), si.covariance([1, 1]), "value"), np.array([0.6, 0.9])
    np.testing.assert_allclose(problem.drift(state), drift(state), rtol=1e-14)
    assert max(si.check_derivatives(problem, state).values()) < 1e-8


def test_a_long_drift_is_compiled_in_parts():
    def lorenz_96(u):
        return (np.roll(u, 2) - np.roll(u, -1)) * np.roll(u, 1) + u - 8 + np.sum(u) ** 2 / 1000

    problem, state = si.Problem(si.SDE(150, lorenz_96), si.covariance([1] * 150), "value"), np.sin(np.arange(150))
    np.testing.assert_allclose(problem.drift([state, -state]), [lorenz_96(state), lorenz_96(-state)], rtol=1e-13)
    assert max(si.check_derivatives(problem, state).values()) < 1e-8


def test_parameters_are_arguments_and_code_is_keyed_by_content():
    def kernel(drift):
        return si.SDE(1, drift).form.pointwise.name

    assert kernel(lambda u: 0.5 * u**3) == kernel(lambda u: 0.7 * u**3) != kernel(lambda u: 0.5 * u**2)
    for factor in (0.5, 0.7):
        problem = si.Problem(si.SDE(1, lambda u, c=factor: c * u**3), si.covariance([1]), "value")
        assert problem.drift([2.0]) == pytest.approx(8 * factor)


def hand_written(adjoint_factor=2.0):
    equation = si.CustomEquation(
        2,
        lambda u: np.array([u[0] * u[1], -(u[0] ** 2)]),
        lambda u, v: np.array([u[1] * v[0] + u[0] * v[1], -2 * u[0] * v[0]]),
        lambda u, p: np.array([u[1] * p[0] - adjoint_factor * u[0] * p[1], u[0] * p[0]]),
        lambda u, p, v: np.array([p[0] * v[1] - 2 * p[1] * v[0], p[0] * v[0]]),
        linear=[1, 4],
    )
    return si.Problem(equation, si.covariance([1, 0.25]), "value", steps=30)


def test_hand_written_operators_agree_with_derived_ones():
    ours, theirs = si.solve(two_mode("value", 30), [1.0]), si.solve(hand_written(), [1.0])
    assert (theirs.action, theirs.log_prefactor) == (pytest.approx(ours.action), pytest.approx(ours.log_prefactor))


def test_a_wrong_adjoint_is_caught():
    with pytest.raises(si.InputError, match="adjoint"):
        si.check_derivatives(hand_written(2.1))
    with pytest.raises(si.InputError, match="adjoint"):
        si.solve(hand_written(2.1), [1.0])


def test_an_exception_in_a_hand_written_operator_comes_through():
    equation = si.CustomEquation(1, lambda u: 1 // 0, *[lambda *_: np.zeros(1)] * 3)
    with pytest.raises(ZeroDivisionError):
        si.Problem(equation, si.covariance([1]), "value").drift([1.0])


def test_three_ways_to_give_one_forcing():
    equation = si.burgers(16)
    k = np.arange(1, 6)
    heights = np.sqrt(2 * np.pi) * k**2 * np.exp(-(k**2) / 2)
    matrix = np.cos(np.subtract.outer(equation.grid.x, equation.grid.x)[..., None] * k) @ heights / np.pi
    expected = si.solve(burgers(16, 100), [-2.0])
    for forcing in (
        si.spectrum(np.c_[k, heights]),
        si.spectrum(lambda q: np.interp(q, k, heights)),
        si.covariance(matrix),
    ):
        results = si.solve(si.Problem(equation, forcing, "gradient", steps=100), [-2.0])
        np.testing.assert_allclose([results.action, results.log_prefactor], [expected.action, expected.log_prefactor])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: si.covariance([[1, 2], [2, 1]]), "not positive semi-definite"),
        (lambda: si.covariance([1, -1]), "not positive semi-definite"),
        (lambda: si.covariance([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: si.covariance([1, math.nan]), "finite"),
        (lambda: si.covariance([0, 0]), "nothing is forced"),
        (lambda: si.Problem(si.two_mode(), si.covariance([1, 1, 1]), "value"), "3 rows"),
        (lambda: si.Problem(si.two_mode(), si.mexican_hat(), "value"), "on a grid"),
        (lambda: si.Problem(si.burgers(), si.flat_band(0.5), "value"), "reaches no mode"),
        (lambda: burgers(observable="vorticity"), "vector field"),
        (lambda: burgers(observable="gradeint"), "Did you mean 'gradient'"),
        (lambda: two_mode(initial=[1, 2, 3]), "2 numbers"),
        (lambda: si.burgers(64.5), "whole number"),
        (lambda: si.burgers(viscosity=-1), "negative"),
        (lambda: si.navier_stokes(4096, 3), "limit"),
        (lambda: si.SDE(1, lambda u: math.sin(u[0])), "cannot be differentiated"),
        (lambda: si.SDE(1, lambda u: u if u[0] > 0 else -u), "cannot be differentiated"),
        (lambda: si.SDE(2, lambda u: u[0]), "2 values"),
        (lambda: si.SDE(2, lambda u: u, symmetries=[np.eye(2)]), "antisymmetric"),
        (lambda: si.SPDE(si.Grid(8), linear=0, pointwise=lambda u: u, outer=lambda k: k), "real field complex"),
        (lambda: si.SPDE(si.Grid(8), linear=lambda k: 1 / k**2, pointwise=lambda u: u), "not finite"),
        (lambda: si.SPDE(si.Grid(8), linear=0, pointwise=lambda u: [u, u]), "outer takes 1"),
        (lambda: si.navier_stokes(8).to_state(lambda x, y: [np.sin(x), 0 * y]), "divergence"),
        (lambda: si.solve(two_mode("state"), [1.0, 2.0, 3.0]), "2 values"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(si.InputError, match=cause):
        make()


def test_a_problem_cannot_be_changed_behind_its_engine():
    problem = two_mode()
    with pytest.raises(AttributeError, match="new Problem"):
        problem.steps = 10
    assert problem.replace(steps=10).steps == 10
