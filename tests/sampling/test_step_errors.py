"""Samplers measure their step error, and keep random paths in the domain of a root."""

import math

import numpy as np
import pytest
from scipy import stats

import spectral_instanton as si

pytestmark = pytest.mark.slow


def sde(lines, observable, calculus=None, **options):
    return si.Problem(si.equations(lines, calculus=calculus), None, observable, **{"steps": "auto"} | options)


def about_steps(result):
    return [text for text in result.warnings if "time.steps" in text or "faster than the step" in text]


def test_direct_with_a_memory_shorter_than_the_step():
    problem = sde("dt(u) = u*eta", "log(u)", "stratonovich", steps=1000, initial=1.0, correlation_time=1e-4)
    histogram = si.sample_direct(problem, 0.1, 4000)
    variance, error = histogram.moments["variance"]
    assert abs(variance - 0.1) < 4 * error or about_steps(histogram)


def test_direct_with_an_offset_that_given_steps_do_not_keep():
    equation = si.SDE(1, lambda u: 0 * u - 2650.0, linear=1)
    problem = si.Problem(equation, si.covariance([1]), "value", initial=[2650.0], duration=math.inf, steps=300)
    histogram = si.sample_direct(problem, 1.0, 2000)
    mean, error = histogram.moments["mean"]
    assert abs(mean - 2650) < 4 * error or about_steps(histogram)


def test_direct_steps_over_a_pulse():
    line = "dt(v) = -0.05*v + exp(-((t + 20.3)/0.003)**2)/(0.003*sqrt(pi)) + 0.1*eta"
    assert about_steps(si.sample_direct(sde(line, "v", steps=1000, duration=30), 0.1, 500))


@pytest.mark.parametrize("sample", [lambda i: si.sample_linear(i, 20_000), lambda i: si.sample_ibis(i, 0.02, 20_000)])
def test_steps_of_first_order(sample):
    """Itô: log u is Gaussian with the mean −ε/2, so the prefactor is a^(−3/2) up to exp(−ε/8)."""
    estimate = sample(si.find_instanton(sde("dt(u) = u*eta", "u", "ito", initial=1.0), 100))
    assert abs(estimate.log_prefactor + 1.5 * math.log(100)) < 4 * estimate.log_pdf_error + 0.003 < 0.1
    assert not about_steps(estimate)
    assert about_steps(sample(si.find_instanton(sde("dt(u) = u*eta", "u", "ito", initial=1.0, steps=30), 100)))


def test_ibis_counts_only_copies_that_exist():
    """a and b are alike, and c is not. For each of the four minima the density is that of a fourth power."""
    problem = sde(["dt(a) = -a + eta1", "dt(b) = -b + eta2", "dt(c) = -5*c + eta3"], "a**4 + b**4 + c**4")
    estimate = si.sample_ibis(si.find_instanton(problem, 16), 0.05, 20_000)
    exact = math.log(4 / 32) + stats.norm.logpdf(2, scale=math.sqrt(0.05 * -math.expm1(-2) / 2))
    assert abs(estimate.log_pdf - exact) < 4 * estimate.log_pdf_error + 0.02


@pytest.mark.parametrize(("noise", "unit"), [(1.0, 1.0), (3.0, 1e-6)])
def test_a_square_root_diffusion_stays_in_its_domain(noise, unit):
    """The process of Cox, Ingersoll and Ross ends as a non-central χ². At the stronger noise it touches zero."""
    problem = sde(f"dt(u) = {unit} - u + sqrt({unit}*u)*eta", "u", "ito", initial=unit)
    scale = noise * -math.expm1(-1) / 4
    exact = stats.ncx2(4 / noise, math.exp(-1) / scale, scale=scale * unit)
    histogram = si.sample_direct(problem, noise, 20_000)
    truth = si.sample_density(problem, noise, 10_000, 1e-6)
    assert histogram.blown_up == 0 and not histogram.warnings
    for found in (histogram, truth):
        for name, right in (("mean", exact.mean()), ("variance", exact.var())):
            assert abs(found.moments[name][0] - right) < 4 * found.moments[name][1]
    value, error = truth.tail_probability(exact.isf(1e-6))
    assert abs(value - 1e-6) < 4 * error < 1e-6


def test_paths_that_truly_leave_the_domain_of_a_root_are_counted():
    problem = sde(["dt(v) = -v + eta1", "dt(u) = sqrt(v)*eta2"], "u", "ito", initial={"v": 1.0}, steps=200)
    histogram = si.sample_direct(problem, 1.0, 2000)
    assert histogram.blown_up > 100 and np.any(["left the domain" in text for text in histogram.warnings])
