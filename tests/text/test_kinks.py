"""Corners and steps: their values, how they are found in any spelling, and the smooth functions that tend to them."""

import numpy as np
import pytest
from scipy.integrate import quad

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._physics.smoothing import kink_arguments, kinks_of, with_widths


def function_of(term):
    """g(u, v) has the term as its first output."""
    return si.equations([f"dt(u) + {term} = eta", "dt(v) = 0"]).form.pointwise


def first_output(function, kernel, u, v=0.0):
    point = np.array([[u], [v]])
    along_u = np.array([[1.0], [0.0]])
    source = point if kernel == "value" else along_u
    return function.apply(kernel, source[None], point, along_u)[0, 0, 0]


def test_the_values_are_those_of_numpy():
    function = function_of("heaviside(u - 1) + 2*sign(v) + 4*maximum(u, v) + 8*minimum(u*v, 0.5) + maximum(1, 2)")
    for u, v in [(1.0, 0.0), *np.random.default_rng(0).normal(size=(20, 2))]:
        expected = np.heaviside(u - 1, 0.5) + 2 * np.sign(v) + 4 * max(u, v) + 8 * min(u * v, 0.5) + 2
        assert first_output(function, "value", u, v) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("term", "smoothness"),
    [
        ("abs(u)", [1]),
        ("sqrt(u**2)", [1]),
        ("sqrt(3*u*u)", [1]),
        ("((u - 1)**2)**0.5", [1]),
        ("sqrt(u**2 + 2*v**2)", [1]),
        ("maximum(u, v)", [1]),
        ("u*abs(1 - u)", [1]),
        ("u*heaviside(u)", [1]),
        ("abs(u)**0.5", [0.5]),
        ("(u**2 + v**2)**0.25", [0.5]),
        ("abs(u + 1j*v)", [1]),
        ("u*abs(u + 1j*v)", []),
        ("(u - v + 1)*abs(2*v - 2*u - 2)", []),
        ("sign(u) + abs(u)", [0]),
        ("heaviside(t + 0.5)*u", [0]),
        ("heaviside(v - 100)*abs(u)", [1, 0]),
        ("abs(t + 0.5)*u", []),
        ("u*abs(u)", []),
        ("abs(2*u)**3", []),
        ("maximum(u, 0)**2", []),
        ("minimum(u, 0)**2", []),
        ("u*sqrt(u**2 + v**2)", []),
        ("sqrt(1 + u**2)", []),
        ("sqrt(u**2 - v**2)", []),
    ],
)
def test_kinks_are_found_in_any_spelling(term, smoothness):
    assert sorted(kink.smoothness for kink in function_of(term).kinks) == sorted(smoothness)


@pytest.mark.parametrize(
    ("term", "kernel", "weight"),
    [("abs(u)", "hessian", 2), ("minimum(3*u, u)", "hessian", -2), ("heaviside(u)", "tangent", 1)],
)
def test_a_width_restores_the_delta_function_and_stays_near_the_kink(term, kernel, weight):
    exact = function_of(term)
    smooth = exact.smoothed([0.01])
    assert quad(lambda u: first_output(smooth, kernel, u), -1, 1, points=[0])[0] == pytest.approx(weight)
    assert first_output(smooth, "value", 0.3) == pytest.approx(first_output(exact, "value", 0.3), rel=1e-14)
    assert exact.smoothed([0.02]).name == smooth.name
    assert first_output(smooth.smoothed([0]), "value", 0.001) == first_output(exact, "value", 0.001)


def test_the_arguments_of_the_kinks_of_a_field_and_its_observable():
    equation = si.equations("dt(u) = lap(u) - abs(u - cos(x) - t) + eta", points=16)
    problem = si.Problem(equation, si.flat_band(2), "maximum(u, 0.25) + mean(abs(u))", steps=2)
    discrete = Discretisation(problem.level)
    states = np.array([equation.to_state(np.full(16, value)) for value in (1.0, 2.0)])
    both = problem.level.model.pointwise, discrete.observable
    drift, at_a_point, in_the_mean = kink_arguments(
        *both, zip([-1.0, 0.0], map(discrete.base_at, states), strict=True), states[-1]
    )
    x = np.linspace(0, 2 * np.pi, drift.shape[1], endpoint=False)
    np.testing.assert_allclose(np.abs(drift), [2 - np.cos(x)] * 2, atol=1e-12)
    np.testing.assert_allclose(at_a_point, [[1.75]])
    np.testing.assert_allclose(in_the_mean, 2.0)
    smooth = with_widths(*both, [0.1, 0.0, 1.0])[1]
    assert len(kinks_of(*both)) == 3
    assert smooth.values(states[1:])[0, 0] == pytest.approx(2 + np.log(2 * np.cosh(2)))
    assert discrete.observable.values(states[1:])[0, 0] == pytest.approx(4)


def test_quadratic_drag_has_derivatives_at_rest():
    function = function_of("u*sqrt(u**2 + v**2)")
    assert [first_output(function, kernel, 0.0) for kernel in ("tangent", "adjoint", "hessian")] == [0, 0, 0]


def test_a_python_function_has_the_same_kinks():
    def drift(u):
        return np.ones(2) * u[1] * [np.maximum(u[0], 0.5) + np.sign(u[1]), np.heaviside(u[0] - 3, 0.5) * np.sin(u[0])]

    equation = si.SDE(2, drift)
    np.testing.assert_allclose(si.Problem(equation, si.covariance([1, 1]), "value").drift([4, -2]), drift([4, -2]))
    assert sorted(kink.smoothness for kink in equation.form.pointwise.kinks) == [0, 1, 1]
