import numpy as np
import pytest
from helpers import burgers, mexican_hat_modes, ou_variance, two_mode
from scipy import stats

import spectral_instanton as si
from spectral_instanton._dynamics import random
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path


def ou(observable="value", steps=5):
    return si.Problem(si.ornstein_uhlenbeck(), si.covariance([1]), observable, steps=steps)


def test_deviates_are_normal_and_independent():
    values = random.normals(random.streams((1,), np.arange(2000)), 4000)
    edges = np.r_[-np.inf, np.linspace(-4.4, 4.4, 300), np.inf]
    expected = values.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(values, edges)[0], expected).pvalue > 1e-3
    for pairs in (values[1:] * values[:-1], values[:, 1:] * values[:, :-1], values[1:, 0] * values[:-1, 0]):
        assert abs(pairs.mean()) < 4 / np.sqrt(pairs.size)


def test_the_generator_is_numpys_sfc64():
    states, reference = random.streams((5,), np.arange(1)), np.random.SFC64()
    reference.state = reference.state | {"state": {"state": states[0].copy()}}
    first = states[0, 3]
    random.normals(states, 1000)
    reference.random_raw(int(states[0, 3] - first))
    np.testing.assert_array_equal(states[0], reference.state["state"]["state"])


@pytest.mark.parametrize(("points", "steps", "length"), [(16, 1, 6.0), (16, 30, 6.0), (50, 7, 3.0), (64, 7, 11.0)])
def test_exact_variance_across_steps_points_and_box_length(points, steps, length):
    k, spectrum = mexican_hat_modes(points, length)
    problem = si.Problem(si.heat(points, length=length), si.mexican_hat(), "gradient", steps=steps)
    variance, error = si.sample_direct(problem, 0.3, 50_000).moments["variance"]
    assert abs(variance - 0.3 * 2 * spectrum * k**2 @ ou_variance(k**2)) < 4 * error < 0.03 * variance


def test_weak_order_two():
    """With only u₁ forced and no feedback, u₂ is quadratic in the noise, so its mean is a finite sum."""
    equation = si.SDE(2, lambda u: [u[0], 2 * u[1] - u[0] ** 2])
    exact, errors = (1 - np.exp(-2)) / 4 - np.exp(-2) / 2, []
    for steps in (4, 40, 80):
        problem = si.Problem(equation, si.covariance([1, 0]), lambda u: u[1], steps=steps)
        mean = sum(Path(Discretisation(problem.level), impulse).value[0] for impulse in np.eye(steps))
        sampled, error = si.sample_direct(problem, 1, 200_000).moments["mean"]
        assert abs(sampled - mean) < 4 * error
        errors.append(mean - exact)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.1)


def test_error_bars_cover_at_their_nominal_rate():
    problem, sigma = ou(), np.sqrt(ou_variance(1))
    instanton, curved = si.find_instanton(problem, 2), si.find_instanton(two_mode(steps=20), -3)
    prefactor = si.prefactor(curved, "fredholm", tolerance=1e-6).log_prefactor
    scores = []
    for seed in range(300):
        histogram = si.sample_direct(problem, 1, 3000, seed=seed, bin_width=0.25)
        row, tail = np.flatnonzero(histogram.target == 0.625)[0], histogram.tail_probability(1.0)
        weighted, linear = (si.sample_ibis(instanton, 0.1, 1000, seed=seed), si.sample_linear(curved, 1000, seed=seed))
        pairs = [
            (
                histogram.log_pdf[row] - np.log(np.diff(stats.norm.cdf([0.5, 0.75], 0, sigma))[0] / 0.25),
                histogram.log_pdf_error[row],
            ),
            (tail[0] - stats.norm.sf(1, 0, sigma), tail[1]),
            (weighted.log_pdf - stats.norm.logpdf(2, 0, sigma * np.sqrt(0.1)), weighted.log_pdf_error),
            (linear.log_prefactor - prefactor, linear.log_pdf_error),
        ]
        exact = (0, sigma**2, 0, 3)
        pairs += [
            (value - right, error) for (value, error), right in zip(histogram.moments.values(), exact, strict=True)
        ]
        scores.append([miss / error for miss, error in pairs])
    np.testing.assert_allclose(np.mean(np.abs(scores) < 1, axis=0), 0.683, atol=0.085)
    np.testing.assert_allclose(np.mean(np.abs(scores) < 2, axis=0), 0.954, atol=0.045)


SYSTEMS = [
    pytest.param(lambda: two_mode(steps=100), id="two-mode"),
    pytest.param(lambda: burgers(32, 100), id="burgers"),
]


@pytest.mark.parametrize("make", SYSTEMS)
def test_linear_meets_riccati(make):
    instanton = si.find_instanton(make(), -4)
    estimate = si.sample_linear(instanton, 20_000)
    assert abs(estimate.log_prefactor - si.prefactor(instanton).log_prefactor) < 3 * estimate.log_pdf_error < 0.02


def test_linear_meets_the_dirichlet_part():
    instanton = si.find_instanton(two_mode(steps=200), -11)
    estimate = si.sample_linear(instanton, 20_000, dirichlet=True)
    exact = si.prefactor(instanton, "bvp").details["log_dirichlet"]
    assert abs(estimate.log_dirichlet - exact) < 3 * estimate.log_dirichlet_error < 0.02


@pytest.mark.parametrize("make", SYSTEMS)
def test_ibis_meets_direct_where_the_theory_does_not(make):
    problem, noise = make(), 40.0
    histogram = si.sample_direct(problem, noise, 150_000, bin_width=0.5)
    row, instanton = np.flatnonzero(histogram.target == -2.25)[0], si.find_instanton(problem, -2.25)
    estimate = si.sample_ibis(instanton, noise, 100_000, width=0.15)
    error = np.hypot(estimate.log_pdf_error, histogram.log_pdf_error[row])
    assert abs(estimate.log_pdf - histogram.log_pdf[row]) < 3 * error < 0.06
    assert abs(estimate.log_prefactor - si.prefactor(instanton).log_prefactor) > 5 * estimate.log_pdf_error


@pytest.mark.parametrize("make", SYSTEMS)
def test_ibis_tends_to_riccati(make):
    instanton = si.find_instanton(make(), -4)
    estimate = si.sample_ibis(instanton, 1e-4, 80_000)
    assert estimate.log_pdf < -1e4 and not estimate.warnings
    assert abs(estimate.log_prefactor - si.prefactor(instanton).log_prefactor) < 3 * estimate.log_pdf_error < 0.03


def test_ibis_is_exact_for_a_nonlinear_observable_and_reports_its_bias():
    instanton = si.find_instanton(ou(lambda u: np.sinh(u[0])), 3)
    exact = stats.norm.logpdf(np.arcsinh(3), 0, np.sqrt(0.5 * ou_variance(1))) - np.log(10) / 2
    narrow, wide = (si.sample_ibis(instanton, 0.5, 1_000_000, width=width) for width in (0.1, 0.8))
    assert abs(narrow.log_pdf - exact) < 3 * narrow.log_pdf_error < 0.01 and not narrow.warnings
    assert any("width" in warning for warning in wide.warnings)


def test_vector_observables():
    problem = two_mode("state", 50)
    histogram = si.sample_direct(problem, 1.0, 400_000, bin_width=[0.1, 0.05])
    row = np.flatnonzero(np.isclose(histogram.target, [0.55, 0.125]).all(axis=1))[0]
    estimate = si.sample_ibis(si.find_instanton(problem, [0.55, 0.125]), 1.0, 200_000)
    assert (
        abs(estimate.log_pdf - histogram.log_pdf[row])
        < 3.5 * np.hypot(estimate.log_pdf_error, histogram.log_pdf_error[row])
        < 0.11
    )


def test_collapsed_weights_warn():
    estimate = si.sample_ibis(si.find_instanton(two_mode(steps=200), 25), 0.5, 2000)
    assert estimate.effective_samples < 30 and "collapsed" in estimate.warnings[0]


def test_blow_ups_are_counted():
    problem = si.Problem(si.SDE(1, lambda u: -(u**3), linear=1), si.covariance([1]), "value", steps=100)
    histogram = si.sample_direct(problem, 1.0, 5000)
    assert histogram.blown_up > 100 and "blew up" in histogram.warnings[0]
    assert histogram.tail_probability(0)[0] + histogram.tail_probability(0, upper=False)[0] == pytest.approx(
        1 - histogram.blown_up / 5000
    )


def test_extending_equals_drawing_at_once():
    problem = burgers(16, 20)
    at_once, extended = (
        si.sample_direct(problem, 1, 1001),
        si.sample_direct(problem, 1, 1001, extend=si.sample_direct(problem, 1, 333)),
    )
    np.testing.assert_array_equal(extended.counts, at_once.counts)
    instanton = si.find_instanton(problem, -2)
    first = si.sample_ibis(instanton, 1, 333)
    assert si.sample_ibis(instanton, 1, 1001, extend=first).log_pdf == pytest.approx(
        si.sample_ibis(instanton, 1, 1001).log_pdf
    )
    with pytest.raises(si.InputError, match="same"):
        si.sample_ibis(instanton, 2, 1001, extend=first)
    with pytest.raises(si.InputError, match="same problem"):
        si.sample_direct(burgers(16, 20, "value"), 1, 2000, extend=at_once)


def test_filtering_gives_the_conditional_mean():
    problem = ou(steps=20)
    direct = si.filter_direct(problem, 1.0, 1.0, 200_000, window=0.05, snapshots=5)
    weighted = si.filter_ibis(si.find_instanton(problem, 1.0), 0.01, 20_000, snapshots=5)
    for filtered in (direct, weighted):
        exact = np.sinh(filtered.times + 1) / np.sinh(1)
        assert (
            np.abs(filtered.mean[:, 0] - exact) <= 4 * filtered.error[:, 0] + 1e-3
        ).all() and filtered.error.max() < 0.02
    with pytest.raises(si.ComputationError, match="no sample"):
        si.filter_direct(problem, 50.0, 1.0, 100, window=0.1)


def test_both_filters_agree_on_a_field_at_finite_noise():
    problem = burgers(16, 40)
    direct = si.filter_direct(problem, -3, 10, 60_000, window=0.3, snapshots=3)
    weighted = si.filter_ibis(si.find_instanton(problem, -3), 10, 30_000, width=0.04, snapshots=3)
    assert (np.abs(direct.mean - weighted.mean) <= 4.5 * np.hypot(direct.error, weighted.error)).all()
    assert direct.mean.shape == (3, 16) and np.abs(direct.mean).max() > 20 * direct.error.max()
