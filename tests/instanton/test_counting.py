"""Each minimum enters the density once, with its own prefactor, however many there are and however alike."""

import math

import numpy as np
import pytest
from helpers import ou_variance, pitchfork

import spectral_instanton as si
from spectral_instanton._instanton import branches, survey
from spectral_instanton._instanton.search import SearchOptions


def quartic_sum(variances, noise):
    """log ρ of Σuᵢ⁴ at 16 for independent Gaussians: each has the minima uᵢ = ±2, where |∇O| = 32."""
    variances = noise * np.asarray(variances, float)
    return np.logaddexp.reduce(np.log(2 / 32 / np.sqrt(2 * np.pi * variances)) - 2 / variances)


def linear(size, observable, rates=1.0, **options):
    equation = si.SDE(size, lambda u: 0 * u, linear=np.ones(size) * rates, symmetries=options.pop("symmetries", ()))
    return si.Problem(equation, si.covariance(np.ones(size)), observable, steps=8, **options)


def family(size, spread):
    rates = 1 + spread * np.arange(size)
    return linear(size, lambda u: np.sum(u**4), rates), ou_variance(rates)


def quiet_log_pdf(problem, target, noise, **options):
    results = si.solve(problem, [target], **options)
    assert (results[0].status, results[0].warnings) == ("ok", [])
    return results.log_pdf(noise)[0]


@pytest.mark.parametrize("surveyed", [True, False])
def test_like_units_under_coloured_noise(surveyed):
    equation = si.equations("dt(q) = -q + eta", vectors={"q": 3})
    problem = si.Problem(equation, None, "sum(q**4)", correlation_time=0.5, duration=math.inf, steps="auto")
    assert quiet_log_pdf(problem, 16, 0.2, survey=surveyed) == pytest.approx(quartic_sum([1 / 3] * 3, 0.2), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("last", [1, 1.02])
def test_like_units_under_multiplicative_noise(last):
    """The logarithms are Brownian motions."""
    lines = ["dt(a) = a*eta1", "dt(b) = b*eta2", f"dt(c) = {last}*c*eta3"]
    equation = si.equations(lines, calculus="stratonovich")
    problem = si.Problem(equation, None, "log(a)**4 + log(b)**4 + log(c)**4", initial=[1, 1, 1], steps="auto")
    assert quiet_log_pdf(problem, 16, 0.2) == pytest.approx(quartic_sum([1, 1, last**2], 0.2), abs=0.01)


def test_a_symmetry_of_the_path_that_its_fluctuations_lack():
    """O = x² + c x y²/2 has its minima at x = ±1, y = 0, where y has the eigenvalue ±c/2."""
    problem, variance = linear(2, lambda u: u[0] ** 2 + 0.6 * u[0] * u[1] ** 2), ou_variance(1)
    point = si.solve(problem, [1.0])[0]
    exact = [-math.log(4 * variance * (1 - eigenvalue)) / 2 for eigenvalue in (-0.6, 0.6)]
    assert point.copies == 1 and sorted(point.branches[:, 1]) == pytest.approx(exact, abs=1e-2)


def test_a_turn_of_the_path_that_its_fluctuations_lack_is_refused():
    """The circle x² + y² = 1 has one action, but z is softer on one side of it."""
    turn = [[0, -1, 0], [1, 0, 0], [0, 0, 0]]
    problem = linear(3, lambda u: u[0] ** 2 + u[1] ** 2 + 0.6 * u[0] * u[2] ** 2, symmetries=[turn])
    assert si.solve(problem, [1.0])[0].status == "zero-mode"


def test_a_defect_that_only_one_image_feels():
    """Beyond 1.5, the observable of the last unit grows faster."""

    def observable(u):
        return np.sum(u**4) + 5 * (1 + np.tanh(40 * (u[3] - 1.5)))

    point = si.solve(linear(4, observable), [16.0])[0]
    actions, _, _, copies = point.branches[:, :4].T
    assert actions[0] == pytest.approx(math.sqrt(6) / 2 / ou_variance(1), rel=1e-2) and copies[0] == 1
    assert copies[np.isclose(actions, 2 / ou_variance(1), rtol=1e-2)].sum() == 7


@pytest.mark.parametrize(("size", "spread"), [(6, 0.01), (6, 0.3), pytest.param(40, 0.002, marks=pytest.mark.slow)])
def test_a_family_of_like_minima_is_found_whole(size, spread):
    problem, variances = family(size, spread)
    assert quiet_log_pdf(problem, 16, 2.0) == pytest.approx(quartic_sum(variances, 2.0), abs=0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_family_that_no_image_leads_to(seed):
    """In turned coordinates, only samples find its members."""
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]
    problem = linear(6, lambda u: np.sum((frame @ u) ** 4))
    assert quiet_log_pdf(problem, 16, 1, seed=seed) == pytest.approx(quartic_sum([ou_variance(1)] * 6, 1), abs=0.01)


@pytest.mark.parametrize(("limit", "value"), [("_MOST_BUDGET", 0.12), ("_MOST_BRANCHES", 3)])
def test_a_survey_that_ends_among_its_finds_warns(monkeypatch, limit, value):
    monkeypatch.setattr(survey, limit, value)
    point = si.solve(family(6, 0.01)[0], [16.0])[0]
    assert "still found new ones" in " ".join(point.warnings) and "competitors" not in point.checked


def test_the_survey_never_passes_its_limit(monkeypatch):
    monkeypatch.setattr(survey, "_MOST_BUDGET", 0.3)
    looked = survey.Survey(family(6, 0.01)[0].level, SearchOptions())
    looked.look(np.linspace(1, 16, 8)[:, None], 1e6, keep_main=False)
    assert 0.15 < looked.seconds <= 0.3 and "cut short" in str(looked.finding)


def fails(*_arguments):
    raise si.ComputationError("the path blew up: raise time.steps", "blow-up")


def test_a_rival_that_cannot_be_solved_for_is_told(monkeypatch):
    monkeypatch.setattr(branches, "settle", fails)
    point = si.solve(linear(1, lambda u: (u[0] - 0.1) ** 2), [1.0])[0]
    assert len(point.branches) == 1 and "was lost" in " ".join(point.warnings)


def test_a_failed_descent_from_a_saddle_is_told(monkeypatch):
    descents = iter([fails, branches.lbfgs])
    monkeypatch.setattr(branches, "lbfgs", lambda *arguments: next(descents)(*arguments))
    assert "was lost" in " ".join(si.find_instanton(pitchfork(), 4, survey=False).warnings)


@pytest.mark.parametrize("friction", [0.3, pytest.param(1.0, marks=pytest.mark.slow)])
def test_the_energy_of_an_oscillator_is_no_crossing(friction):
    """Boltzmann: the action is the energy, at whatever phase it is reached."""
    oscillator = si.SDE(2, lambda u: [-u[1], u[0]], linear=[0, friction])
    forcing = si.covariance([0, 2 * friction])
    problem = si.Problem(oscillator, forcing, lambda u: (u[0] ** 2 + u[1] ** 2) / 2, duration=math.inf, steps="auto")
    point = si.solve(problem, [1.5])[0]
    assert point.status == "zero-mode" and "any phase" in point.advice and "barrier" not in point.advice
    assert point.action == pytest.approx(1.5, rel=2e-3)


def test_no_part_of_a_zero_mode_passes_for_a_soft_mode():
    """The field of a coloured noise dominates the gauge. The next eigenvalue is that of the second wavenumber."""
    equation = si.equations("dt(u) = lap(u) - 7*dx(u) + eta", points=8)
    problem = si.Problem(equation, si.flat_band(2), "mean(u**2)", correlation_time=0.03, steps="auto")
    found = si.find_instanton(problem, 0.1, survey=False)
    assert (found.zero_modes, found.warnings) == (1, []) and found.eigenvalue < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_chaos_is_suspected_before_any_sample_shows_it(seed):
    """The first samples of these seeds all respond alike. The branch from the typical value has the action 10.7."""
    lorenz = si.SDE(3, lambda u: [10 * (u[0] - u[1]), u[1] + u[0] * u[2] - 28 * u[0], 8 / 3 * u[2] - u[0] * u[1]])
    problem = si.Problem(lorenz, si.covariance([1, 1, 1]), "value", duration=2, steps="auto", initial=[-5, -7, 20])
    assert si.find_instanton(problem, -11, seed=seed).action < 4
