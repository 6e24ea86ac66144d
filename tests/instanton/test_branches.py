"""Saddles, competing minima, mirror images and zero modes."""

import numpy as np
import pytest
from helpers import METHODS, OPTIMISERS, burgers, ou_variance, pitchfork, two_mode
from scipy.special import logsumexp

import spectral_instanton as si
from spectral_instanton._instanton import rough_minimum
from spectral_instanton._instanton.search import SearchOptions
from spectral_instanton._instanton.survey import Survey
from spectral_instanton._physics.symmetry import lattice_basis

TURN = [[0, 0, 0], [0, 0, -1], [0, 1, 0]]


def circle(**options):
    equation = si.SDE(3, lambda u: [-(u[1] ** 2) - u[2] ** 2, 0, 0], linear=1, **options)
    return si.Problem(equation, si.covariance([1, 1, 1]), "value", steps=100)


@pytest.mark.parametrize("method", OPTIMISERS)
def test_a_start_on_a_symmetric_saddle_ends_in_the_minimum(method):
    saddle = si.find_instanton(pitchfork(), 4, method=method, check_minimum=False)
    assert not saddle.u[:, 1].any() and "saddle" in saddle.warnings[0]
    assert saddle.action == pytest.approx(16 / (2 * ou_variance(1)))
    minimum = si.find_instanton(pitchfork(), 4, method=method, start=saddle)
    assert minimum.status == "ok" and minimum.eigenvalue < 1 and minimum.copies == 2
    assert minimum.action < 0.8 * saddle.action and np.abs(minimum.u[:, 1]).max() > 1


def test_two_negative_directions_are_noticed():
    saddle = si.find_instanton(circle(), 3, check_minimum=False)
    assert np.isfinite(si.prefactor(saddle, "riccati").log_prefactor)  # the determinant's sign sees nothing
    assert si.find_instanton(circle(), 3, start=saddle).action < 0.95 * saddle.action


def test_a_double_branch_gets_its_factor_of_two():
    problem = pitchfork(50)
    results = si.solve(problem, np.linspace(3.5, 5.5, 9))
    assert {point.copies for point in results} == {2}
    histogram = si.sample_direct(problem, 1.6, 3_000_000, bin_width=0.5)
    row = np.flatnonzero(histogram.target == 4.75)[0]
    direct_excess = histogram.log_pdf[row] - results.density(1.6).log_bin_average(4.75, 0.5)
    assert abs(direct_excess) < 0.3 and histogram.log_pdf_error[row] < 0.1
    weighted = si.sample_ibis(results[4].instanton, 0.05, 40_000)
    assert abs(weighted.log_prefactor - results[4].log_prefactor) < 4 * weighted.log_pdf_error < 0.08


def test_near_a_bifurcation_there_is_a_warning():
    per_unit = si.find_instanton(pitchfork(), 1).eigenvalue
    results = si.solve(pitchfork(), np.array([0.5, 0.97, 1.0]) / per_unit)
    assert results.status == ["ok", "ok", "zero-mode"] and np.isnan(results[2].log_prefactor)
    assert not results[0].warnings and "bifurcation" in results[1].warnings[0]


def test_multi_start_leaves_the_upper_branch():
    problem = two_mode(steps=500)
    upper = si.find_instanton(problem, -11, start=np.full((500, 2), [-0.8, 0.4]))
    assert upper.action == pytest.approx(209, abs=1)
    results = si.solve(problem, [-11], start=upper, starts=4)
    assert results[0].action == pytest.approx(55.1, abs=0.02)
    actions, log_prefactors = results[0].branches[:, :2].T
    assert actions == pytest.approx([55.1, upper.action], abs=0.02)
    assert results.log_pdf(100)[0] == pytest.approx(logsumexp(log_prefactors - actions / 100) - np.log(200 * np.pi) / 2)


def test_unequal_branches_sum_to_the_exact_density():
    problem = si.Problem(si.ornstein_uhlenbeck(), si.covariance([1]), lambda u: (u[0] - 0.1) ** 2, steps=20)
    results = si.solve(problem, [1.0], starts=6)
    variance = 0.5 * ou_variance(1)
    exact = np.log(np.exp(-(np.array([0.9, 1.1]) ** 2) / (2 * variance)).sum() / (2 * np.sqrt(2 * np.pi * variance)))
    assert len(results[0].branches) == 2 and results.log_pdf(0.5)[0] == pytest.approx(exact)
    estimate = si.sample_ibis(results[0].instanton, 0.5, 40_000, width=0.1)
    assert abs(estimate.log_pdf - exact) < 4 * estimate.log_pdf_error < 0.06


def test_a_squared_gradient_has_both_signs_without_being_asked():
    squared = si.Observable(lambda slope: slope**2, inner=lambda k: 1j * k)
    plain = si.solve(burgers(32, 100), [-1, 1]).log_pdf(1)
    assert si.solve(burgers(32, 100, squared), [1]).log_pdf(1) == pytest.approx(logsumexp(plain) - np.log(2))


def test_an_unexplained_zero_mode_is_refused():
    point = si.solve(circle(), [4])[0]
    assert point.status == "zero-mode" and "symmetries" in point.advice
    assert np.isfinite(point.action) and np.isnan(point.log_prefactor)
    with pytest.raises(si.ComputationError, match="zero mode"):
        si.prefactor(point.instanton)


def test_a_declared_symmetry_by_every_method_and_by_sampling():
    instanton = si.find_instanton(circle(symmetries=[np.multiply(TURN, 0.37)]), 4)
    assert (instanton.status, instanton.zero_modes, instanton.copies) == ("ok", 1, 1)
    values = [si.prefactor(instanton, method).log_prefactor for method in METHODS]
    assert np.ptp(values) < 1e-3
    for estimate in (si.sample_ibis(instanton, 0.1, 30_000), si.sample_linear(instanton, 10_000)):
        assert abs(estimate.log_prefactor - values[0]) < 4 * estimate.log_pdf_error + 2e-3 < 0.08


def test_a_declared_symmetry_that_is_none_is_not_used():
    equation = si.SDE(3, lambda u: [-(u[1] ** 2) - 0.5 * u[2] ** 2, 0, 0], linear=1, symmetries=[TURN])
    instanton = si.find_instanton(si.Problem(equation, si.covariance([1, 1, 1]), "value", steps=100), 4)
    assert (instanton.status, instanton.zero_modes, instanton.copies) == ("ok", 0, 2)


@pytest.mark.parametrize("method", [*METHODS[:4]])
@pytest.mark.parametrize(("wavenumber", "length"), [(1, 2 * np.pi), (3, 2 * np.pi), (2, 5.0)])
def test_the_energy_of_one_mode_is_exponential(method, wavenumber, length):
    """A pattern that repeats in the box has a shorter orbit."""
    k = 2 * np.pi * wavenumber / length
    problem = si.Problem(si.heat(16, length=length), si.flat_band(k, k_min=k), "energy", steps=20)
    results, mean = si.solve(problem, [0.4], prefactor=method), 0.3 * ou_variance(k**2) / length
    assert results[0].zero_modes == 1 and results.log_pdf(0.3) == pytest.approx(-0.4 / mean - np.log(mean), abs=1e-6)


def test_reference_value_of_the_burgers_zero_mode():
    point = si.solve(si.Problem(si.burgers(16), si.flat_band(1), "energy"), [1e-5])[0]
    assert (point.action, point.slope, point.log_prefactor) == pytest.approx(
        (0.0001453323, 14.53323, 4.514315), rel=1e-5
    )


def test_two_translations():
    """The mean of u⁴ is largest for equal waves along both axes."""
    problem = si.Problem(si.heat(12, dimension=2), si.flat_band(1), si.Observable(lambda u: u**4, mean=True), steps=20)
    point = si.solve(problem, [0.5])[0]
    assert (point.status, point.zero_modes, point.copies) == ("ok", 2, 1)
    estimate = si.sample_ibis(point.instanton, 0.3, 20_000)
    assert abs(estimate.log_prefactor - point.log_prefactor) < 0.1 and estimate.log_pdf_error < 0.03


def test_sampling_confirms_the_burgers_energy_at_a_nonlinear_amplitude():
    problem = si.Problem(si.burgers(64), si.flat_band(1), "energy", steps=100)
    point = si.solve(problem, [12.0])[0]
    assert point.action > 1.25 * 14.53323 * 12 and point.log_prefactor - 4.514315 > 0.08
    estimate = si.sample_ibis(point.instanton, 3.0, 40_000)
    print(point, estimate.log_prefactor, estimate)
    assert abs(estimate.log_prefactor - point.log_prefactor) < 4 * estimate.log_pdf_error < 0.06


@pytest.mark.parametrize("seed", range(10))
def test_lattice_basis_keeps_the_cell_volume(seed):
    random = np.random.default_rng(seed)
    cell = np.triu(random.integers(1, 5, (3, 3)))
    mixing = np.vstack([random.integers(-4, 5, (4, 3)), [[1, 2, 3], [0, 1, 4], [1, 3, 8]]])
    assert abs(np.linalg.det(lattice_basis(mixing @ cell))) == pytest.approx(np.prod(np.diag(cell)))


def test_one_minimum_on_two_rough_meshes_is_no_competitor():
    equation = si.equations("dt(u) + u*dx(u) = lap(u) + (1 + 0.1*u)*eta", points=64, calculus="ito")
    survey = Survey(si.Problem(equation, si.mexican_hat(), "dx(u)", steps="auto").level, SearchOptions())
    survey.look(np.linspace(-30, 10, 41)[:, None], 0.0, keep_main=False)
    assert "descents at 8 targets" in str(survey.finding) and not survey.at(np.array([4.0]))


@pytest.mark.parametrize(("target", "is_rough"), [(-3, True), (-60, False)])
def test_the_minimum_is_tested_on_a_smaller_grid_only_where_that_holds_the_path(monkeypatch, target, is_rough):
    problem = burgers(96, 300)
    exact = si.find_instanton(problem, target, survey=False).eigenvalue
    monkeypatch.setattr(rough_minimum, "_COSTLY_GRID", 0)
    cheap = si.find_instanton(problem, target, survey=False).eigenvalue
    assert (cheap != exact) == is_rough and cheap == pytest.approx(exact, abs=0.03)


def test_a_smaller_grid_passes_no_saddle(monkeypatch):
    """The energy of v drives u, which pays beyond a threshold."""
    equation = si.equations(["dt(u) = -u + v**2 + eta1", "dt(v) = lap(v) + eta2"], points=64)
    problem = si.Problem(equation, si.flat_band(1, mean=True), "mean(u)", steps=20)
    exact = si.find_instanton(problem, 2, survey=False)
    monkeypatch.setattr(rough_minimum, "_COSTLY_GRID", 0)
    assert np.abs(exact.fields["v"]).max() > 0.1
    assert si.find_instanton(problem, 2, survey=False).action == pytest.approx(exact.action)
