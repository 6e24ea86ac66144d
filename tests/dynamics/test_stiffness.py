"""Rates that are far apart, and stiffness that depends on the state."""

import math

import numpy as np
import pytest
from generator.gaussian import propagators

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.matrix_functions import Matrices
from spectral_instanton._dynamics.path import Path


def linear_problem(drift, chi, **options):
    equation = si.SDE(len(drift), lambda u: 0 * u, linear=-np.array(drift, float))
    weights = options.pop("weights")
    observable = si.Observable(lambda u: sum(float(w) * x for w, x in zip(weights, u, strict=True)))
    return si.Problem(equation, si.covariance(chi), observable, **options)


def chain(fast):
    return [[-1, 0, 0], [1, -fast, 0], [0, fast, -2]], np.diag([1.0, 0, 0])


def bead(fast):
    return [[0, 1], [-fast, -fast]], np.diag([0, fast**2])


def twins(fast):
    """A defective pair of fast unknowns beside a slow one."""
    return [[-1, 0, 1], [0, -fast, 0], [0, fast, -fast]], np.diag([1, fast, 0])


def ringing(fast):
    return [[-1, 1, 0], [0, 0, fast], [0, -fast, -fast / 2]], np.diag([1, 0, fast])


def one_noise(fast):
    """Nothing couples the two but their noise."""
    return [[-1, 0], [0, -fast]], np.outer([1, fast**0.5], [1, fast**0.5])


@pytest.mark.parametrize("seed", range(12))
def test_the_exponential_keeps_slow_rates_in_any_units(seed):
    random = np.random.default_rng(seed)
    system = [chain, bead, twins, ringing][seed % 4]
    drift = np.array(system(10 ** random.uniform(3, 20))[0], float)
    units = 10 ** random.uniform(-8, 8, len(drift))
    in_units = units[:, None] / units
    table = Matrices(-(drift * in_units)[None]).table(np.array([0.3]), 1.0, noise=False)
    flow = table[0, 0].reshape(drift.shape) / in_units
    assert flow == pytest.approx(propagators(drift, 0 * drift, 0.3)[0], abs=1e-10)


@pytest.mark.parametrize("fast", [1e4, pytest.param(1e9, marks=pytest.mark.slow), 1e15])
@pytest.mark.parametrize(
    ("system", "weights"),
    [(chain, [0, 0, 1]), (bead, [1, 0]), (twins, [1, 0, 1]), (ringing, [1, 1, 0]), (one_noise, [1, 1])],
)
def test_action_and_prefactor_beside_a_fast_unknown(system, weights, fast):
    drift, chi = system(fast)
    variance = weights @ propagators(drift, chi, 1.0)[1] @ weights
    point = si.solve(linear_problem(drift, chi, weights=weights, steps="auto"), [1.0])[0]
    assert (point.status, list(point.warnings)) == ("ok", [])
    assert point.action == pytest.approx(0.5 / variance, rel=1e-4)
    assert point.log_prefactor == pytest.approx(-math.log(variance) / 2, abs=1e-4)


@pytest.mark.parametrize("fast", [1e4, 1e8, 1e15])
@pytest.mark.parametrize(("system", "weights"), [(chain, [1, 0, 0]), (chain, [0, 0, 1]), (bead, [1, 0])])
def test_samples_of_a_slow_unknown_on_long_steps(system, weights, fast):
    drift, chi = system(fast)
    variance = weights @ propagators(drift, chi, 1.0)[1] @ weights
    histogram = si.sample_direct(linear_problem(drift, chi, weights=weights, steps=100), 1.0, 4000)
    value, error = histogram.moments["variance"]
    assert abs(value - variance) < 4 * error


def test_round_off_is_measured_where_a_slow_rate_is_a_small_difference():
    def exchange(fast):
        return Matrices(np.array([[[fast + 1, -fast], [-fast, fast]]])).round_off(1.0)

    assert exchange(1e8) < 1e-7
    assert 1e-3 < exchange(1e14) < 1e-1
    assert Matrices(-np.array([bead(1e20)[0]])).round_off(1.0) < 1e-14


FILM = "dt(h) = dx(-h**3*dx(h, 3) - dx(h)/h + sqrt(2*h**3)*eta)"


def film(points, **options):
    equation = si.equations(FILM, points=points, length=5.5, calculus="ito")
    return si.Problem(equation, si.flat_band(2.5, mean=False), "h", initial=1, **options)


def test_the_steps_of_a_film_do_not_depend_on_its_grid():
    """Explicit steps would number 10⁶ on the finer grid. The saddle's free energy is 0.01757."""
    coarse, fine = (
        si.find_instanton(film(points, duration=30, steps="auto", tolerance=1e-2), 0.694) for points in (16, 48)
    )
    assert fine.action == pytest.approx(0.0176, abs=2e-4)
    assert len(fine.times) < 1.2 * len(coarse.times) < 2000


@pytest.mark.slow
def test_bounded_steps_have_exact_derivatives_and_agree_with_explicit_ones():
    bounded = film(16, duration=0.5, steps="auto", tolerance=1e-3)
    assert bounded.level.model.linear.is_bounded
    discrete = Discretisation(bounded.level)
    noise, direction = 0.01 * np.random.default_rng(0).standard_normal((2, discrete.noise_size))
    ahead, behind = (Path(discrete, noise + sign * 1e-4 * direction).value for sign in (1, -1))
    assert Path(discrete, noise).gradient @ direction == pytest.approx((ahead - behind) / 2e-4, rel=1e-7)
    explicit = si.solve(film(16, duration=0.5, steps=2000), [0.8])[0]
    for method in ("riccati", "radon"):
        point = si.solve(bounded, [0.8], prefactor=method)[0]
        assert point.action == pytest.approx(explicit.action, rel=1e-3)
        assert point.log_prefactor == pytest.approx(explicit.log_prefactor, abs=3e-3)


def test_advection_gets_no_bound():
    assert not si.Problem(si.burgers(16), si.mexican_hat(), "value", initial="sin(x)").level.model.linear.is_bounded


def lost(point):
    return next(finding.value for finding in point.findings if finding.kind == "fast-unknowns")


def test_given_steps_measure_the_variance_that_a_fast_unknown_lacks():
    drift, chi = twins(1e10)
    seen, unseen = (si.solve(linear_problem(drift, chi, weights=w), [1.0])[0] for w in ([1, 0, 1], [1, 0, 0]))
    assert "faster than the step" in seen.warnings[0]
    assert lost(seen) == pytest.approx(0.25 / (0.5 / seen.action), rel=0.02)
    assert not unseen.warnings


@pytest.mark.slow
def test_the_kinetic_energy_of_a_light_particle_is_missed_with_a_warning():
    """Its mean ε/2 belongs in the prefactor, and no step that is long beside the mass gives any of it."""
    particle = si.equations(["dt(q) = v", "m*dt(v) = -q - v + eta"], parameters={"m": 1e-9})
    point = si.solve(si.Problem(particle, None, "q + integral(m*v**2)"), [1.0])[0]
    assert "faster than the step" in point.warnings[0]
    assert lost(point) == pytest.approx(point.slope / 2, rel=0.02)


@pytest.mark.parametrize(("fast", "warns"), [(1e8, False), (1e14, True)])
def test_a_fast_exchange_is_right_or_warns(fast, warns):
    drift, chi = [[-fast - 1, fast], [fast, -fast]], np.diag([1.0, 0])
    point = si.solve(linear_problem(drift, chi, weights=[1, 1], steps="auto"), [1.0])[0]
    assert any("rounding" in text for text in point.warnings) == warns
    assert warns or point.action == pytest.approx(0.5 / -math.expm1(-1), rel=1e-4)


def test_low_rank_keeps_coupled_unknowns_in_any_units():
    units = np.array([1e6, 1e-5])
    drift, chi = np.array([[-2.0, 1], [-1, -1]]), np.eye(2)
    variance = propagators(drift, chi, 1.0)[1][0, 0]
    problem = linear_problem(drift * units[:, None] / units, chi * units**2, weights=[1e-6, 0], steps="auto")
    point = si.solve(problem, [1.0], prefactor="low-rank")[0]
    assert point.log_prefactor == pytest.approx(-math.log(variance) / 2, abs=1e-4)


def test_a_noise_whose_factor_has_an_offset_stays_out_of_the_linear_part():
    """log(u − 1) is a Brownian motion."""
    equation = si.equations("dt(u) = (u - 1)*eta", calculus="stratonovich")
    point = si.solve(si.Problem(equation, None, "log(u - 1)", initial=5.0, steps="auto"), [math.log(4) + 1])[0]
    assert (point.action, point.log_prefactor) == pytest.approx((0.5, 0), abs=2e-4)
