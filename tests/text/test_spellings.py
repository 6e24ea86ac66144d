"""One equation gives one answer, however it is spelled."""

import math

import numpy as np
import pytest
from scipy.special import expit, exprel

import spectral_instanton as si


def derivatives(term, points):
    """The value of a term in u with its first two derivatives, from the compiled code."""
    function = si.equations([f"dt(u) + {term} = eta"]).form.pointwise
    one = np.ones((1, 1))
    rows = [
        [function.apply(kernel, (u * one if kernel == "value" else one)[None], u * one, one).item() for u in points]
        for kernel in ("value", "tangent", "hessian")
    ]
    return np.array(rows)


def rates(line, **options):
    return si.equations(line, **options).form.linear


def test_factors_with_offsets_give_no_linear_part():
    assert rates("dt(V) = -(V + 65)*(V + 50)*(V - 20)/1000 + eta") == {}
    assert rates("dt(u) = (u - 1e6)*(1 - (u - 1e6)**2) + eta") == {(0, 0): -1.0}
    assert rates("dt(u) = -(u - 3)*(2 + cos(t)) + eta") == {(0, 0): 2.0}
    assert rates("dt(u) = 3*u*(1 - u) + eta") == {(0, 0): -3.0}


def test_factors_with_large_offsets_keep_their_digits():
    values = derivatives("(u - 1e6)*(u - 1e6 - 1)*(u - 1e6 + 1)", [1e6 + 0.5])
    np.testing.assert_allclose(values[:, 0], [-0.375, -0.25, 3], rtol=1e-12)


@pytest.mark.parametrize("term", ["dx((1 + u)*dx(u))", "(1 + u)*(1 - u)*lap(u)", "(1 + 0.5*cos(x))*lap(u)"])
def test_diffusion_in_a_product_is_still_integrated_exactly(term):
    form = si.equations(f"dt(u) = {term} + eta", points=16).form
    np.testing.assert_allclose(form.rates()[0][0], form.space.modes.wavevectors[0] ** 2)


@pytest.mark.parametrize(
    ("term", "at", "expected"),
    [
        ("u/(exp(u) - 1)", 0, [1, -1 / 2, 1 / 6]),
        ("0.1*(u + 40)/(1 - exp(-(u + 40)/10))", -40, [1, 1 / 20, 1 / 600]),
        ("(2.5 - 0.1*u)/(exp(2.5 - 0.1*u) - 1)", 25, [1, 1 / 20, 1 / 600]),
        ("sin(1e9*u)/(1e9*u)", 0, [1, 0, -1e18 / 3]),
        ("(1 - cos(u))/u**2", 0, [1 / 2, 0, -1 / 12]),
        ("1/tanh(u) - 1/u", 0, [0, 1 / 3, 0]),
        ("(u - 1)/log(u)", 1, [1, 1 / 2, -1 / 6]),
        ("1/(1 + (2/u)**2)", 0, [0, 0, 1 / 2]),
        ("exp(u/sinh(u))", 0, [math.e, 0, -math.e / 3]),
    ],
)
def test_zero_over_zero_has_its_limit_and_its_derivatives(term, at, expected):
    np.testing.assert_allclose(derivatives(term, [at])[:, 0], expected, rtol=1e-9, atol=1e-12)


def test_a_mended_quotient_is_right_at_every_distance():
    u = np.outer([-1, 1], np.geomspace(1e-12, 30, 60)).ravel()
    value, slope, _ = derivatives("u/(exp(u) - 1)", u)
    np.testing.assert_allclose(value, 1 / exprel(u), rtol=1e-12)
    np.testing.assert_allclose(slope, (1 / exprel(u + 1e-5) - 1 / exprel(u - 1e-5)) / 2e-5, rtol=1e-7)


@pytest.mark.parametrize("term", ["1/(exp(u) - 1)", "sin(u)/u + 1e-9/u", "exp(u)/u + u**9/sin(u)"])
def test_a_true_pole_stays(term):
    assert abs(derivatives(term, [1e-14])[0, 0]) > 1e4


@pytest.mark.parametrize("term", ["1/(1 + exp(-u))", "exp(u)/(1 + exp(u))", "1 - 1/(1 + 10**(u/log(10)))"])
def test_a_steep_logistic_does_not_overflow(term):
    u = np.array([-1e4, -500, -3, 0, 3, 500, 1e4])
    s = expit(u)
    np.testing.assert_allclose(derivatives(term, u), [s, s * (1 - s), s * (1 - s) * (1 - 2 * s)], atol=1e-14)


def test_logarithms_of_large_exponentials():
    u = np.array([-1e4, -3, 3, 300, 1e4])
    np.testing.assert_allclose(derivatives("log(1 + exp(u))", u)[:2], [np.logaddexp(0, u), expit(u)], atol=1e-14)
    np.testing.assert_allclose(derivatives("log(2*cosh(u))", u)[:2], [np.logaddexp(u, -u), np.tanh(u)], atol=1e-14)


def test_exponentials_whose_size_counts_are_not_capped():
    assert derivatives("exp(u)", [300])[0, 0] == pytest.approx(math.exp(300))
    assert derivatives("exp(u)/(1 + exp(1.01*u))", [300])[0, 0] == pytest.approx(math.exp(-3))


@pytest.mark.parametrize(
    ("symbol", "at_zero", "at_kx_zero"),
    [
        ("sin(k)/k", 1, math.sin(1)),
        ("(1 - exp(-k**2))/k**2", 1, 1 - 1 / math.e),
        ("(1 - cos(1e-3*k))/(1e-3*k)**2", 0.5, 0.5),
        ("sqrt(k*tanh(2*k))/k", math.sqrt(2), math.sqrt(math.tanh(2))),
        ("sin(kx)/kx*sin(ky)/ky", 1, math.sin(1)),
        ("k**2/sinh(k)", 0, 1 / math.sinh(1)),
        ("ky**2/k**2", 0, 1),
        ("1/k", 0, 1),
        ("tanh(k)/k**2", 0, math.tanh(1)),
    ],
)
def test_a_symbol_takes_its_limit_or_else_is_zero_on_the_mean(symbol, at_zero, at_kx_zero):
    form = si.equations(f"dt(u) + multiplier({symbol}, u) = eta", points=[8, 8]).form
    np.testing.assert_allclose(form.linear(np.array([[0.0, 0], [0, 1]]))[0, 0], [at_zero, at_kx_zero], rtol=1e-6)


@pytest.mark.parametrize("step", ["(u - 1)/abs(u - 1)", "-abs(2 - 2*u)/(1 - u)/2", "(u**3 - 1)/sqrt((u**3 - 1)**2)"])
def test_a_quotient_with_its_modulus_is_a_step(step):
    assert derivatives(step, [0.5, 1, 2])[0].tolist() == [-1, 0, 1]
    assert [kink.smoothness for kink in si.equations(f"dt(u) = {step} + eta").form.pointwise.kinks] == [0]


@pytest.mark.parametrize(
    "drift", ["-(V + 65)*(V + 50)*(V - 20)/100", "-(V**3 + 95*V**2 + 950*V - 65000)/100", "-(V + 65)/0.1"]
)
def test_samples_in_millivolts_rest_where_they_should(drift):
    problem = si.Problem(si.equations(f"dt(V) = {drift} + eta"), None, "V", initial=-65.0, steps=50)
    assert si.sample_direct(problem, 1e-6, 20).moments["mean"][0] == pytest.approx(-65, abs=1e-3)


def test_a_large_offset_changes_nothing_with_given_steps():
    line = "dt(u) = -(u - a) - (u - a)**3 + eta"
    problems = {a: si.Problem(si.equations(line, parameters={"a": a}), None, "u", initial=a) for a in (0.0, 1e6)}
    plain, shifted = (si.find_instanton(problem, a + 1).action for a, problem in problems.items())
    assert shifted == pytest.approx(plain, rel=1e-5)


def test_a_species_that_starts_at_zero():
    """A + B = 2, so A is Gaussian with the rate 2 and the noise variance 2."""
    lines = ["flux = B - A + sqrt(B)*eta1 - sqrt(A)*eta2", "dt(A) = flux", "dt(B) = -flux"]
    problem = si.Problem(si.equations(lines, calculus="ito"), None, "A", initial={"A": 2, "B": 0}, steps=400)
    expected = (0.3 - math.exp(-2)) ** 2 / (1 - math.exp(-4))
    assert si.find_instanton(problem, 1.3).action == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("drift", "missing"), [("-log(u)", "value"), ("1 - 1/(1 + (1/u)**2.5)", "derivative")])
def test_a_formula_without_a_meaning_at_the_start_is_named(drift, missing):
    problem = si.Problem(si.equations(f"dt(u) = {drift} + eta"), None, "u", steps="auto")
    assert f"no {missing} in the initial state" in si.solve(problem, [1.0])[0].advice
