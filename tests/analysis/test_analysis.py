import numpy as np
import pytest
from helpers import burgers, ou_variance, two_mode
from scipy import stats

import spectral_instanton as si


def ou(observable="value", **options):
    return si.Problem(si.ornstein_uhlenbeck(), si.covariance([1]), observable, **{"steps": 10} | options)


def test_smooth_density_tails_and_bin_averages_of_a_gaussian():
    results, normal = si.solve(ou(), [-4, -1, 0, 2, 4]), stats.norm(0, np.sqrt(0.1 * ou_variance(1)))
    density, a = results.density(0.1), np.array([-3.3, 0.4, 1.7])
    np.testing.assert_allclose(density.log_pdf(a), normal.logpdf(a))
    assert np.isnan(density.log_pdf(4.1))
    assert density.log_bin_average(1.0, 0.5) == pytest.approx(np.log((normal.sf(0.75) - normal.sf(1.25)) / 0.5))
    tails = results.log_tail_probability(0.1)
    assert tails[[0, 4]] == pytest.approx(normal.logsf(4), abs=0.005) and np.isnan(tails[2])


def test_moments_of_a_lognormal():
    results = si.solve(ou(lambda u: np.exp(u[0])), np.exp(np.linspace(-1.5, 2.2, 60)))
    moments, exact = results.moments(0.1), stats.lognorm(np.sqrt(0.1 * ou_variance(1))).stats("mvsk")
    found = (moments.normalisation, moments.mean, moments.variance, moments.skewness, moments.flatness - 3)
    assert found == pytest.approx((1, *exact), rel=1e-3) and not moments.warnings


def test_a_short_range_warns_for_the_moment_that_it_spoils():
    density = si.solve(ou(), np.linspace(-2.4, 5, 9)).density(1.0)
    assert not density.moment(0)[1]
    assert density.moment(4)[1] == ["the targets end too early for the moment of order 4: add targets below -2.4"]
    assert density.moments().warnings


def test_a_failed_target_leaves_a_gap():
    results = si.solve(ou(), np.arange(-3.0, 4))
    results[4].status = "saddle"
    assert np.isnan(results.density(1).log_pdf([-0.5, 0.5, 1.5, 2.5])).tolist() == [False, True, True, False]
    assert "failed" in results.moments(0.1).warnings[-1]


@pytest.mark.parametrize(
    ("make", "target", "action", "log_prefactor", "tolerance"),
    [
        (lambda: two_mode(steps=50), -20, 213.8198, -0.8672533, 1e-3),
        (lambda: two_mode(steps=50), 10, 237.3712, -2.387549, 1e-3),
        (lambda: burgers(steps=150), -30, 147.0692, -2.895487, 1e-3),
        (lambda: burgers(steps=20), 3, 14.10644, 0.8836693, 1e-3),
        (lambda: si.Problem(si.kdv(128), si.flat_band(1), "value", steps=100), 5, 15.91861, -1.955196, 1e-3),
    ],
)
def test_error_estimates_of_refinement_hold(make, target, action, log_prefactor, tolerance):
    point = si.solve(make(), [target], refine=si.Refinement(tolerance, points=False), strict=True)[0]
    assert abs(point.action - action) <= point.action_error <= tolerance * action
    assert abs(point.log_prefactor - log_prefactor) <= point.log_prefactor_error <= tolerance


def test_a_coarse_grid_warns_and_refinement_ends_resolved():
    problem = burgers(32, 500)
    coarse = si.solve(problem, [-100])[0]
    assert any("model.points" in warning for warning in coarse.warnings) and abs(coarse.action - 664.9041) > 10
    point = si.solve(problem, [-100], refine=3e-3, strict=True)[0]
    assert not point.warnings and point.points >= 128
    assert abs(point.action - 664.9041) <= point.action_error < 2
    assert abs(point.log_prefactor + 4.605578) <= point.log_prefactor_error < 3e-3


def test_a_coarse_step_warns():
    assert "time.steps" in si.solve(two_mode(steps=20), [-20])[0].warnings[0]


def test_the_long_time_limit():
    problem = si.Problem(si.gradient_system(), si.covariance([2]), "value", duration=1, steps=100)
    point = si.solve(problem, [1.0], refine=si.Refinement(1e-3, duration=True), strict=True)[0]
    assert point.duration >= 8 and abs(point.action - 0.75) <= point.action_error < 1e-3
    assert abs(point.log_prefactor) <= point.log_prefactor_error < 1e-3


def test_a_limit_that_does_not_exist_is_not_reported_as_good():
    brownian = si.Problem(si.ornstein_uhlenbeck([0]), si.covariance([1]), "value", steps=10)
    point = si.solve(brownian, [1.0], refine=si.Refinement(duration=True))[0]
    assert point.status == "unresolved" and "duration" in point.advice
