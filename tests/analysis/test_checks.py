"""Every axis of error is checked on every route to a result, and no doubt is lost on the way."""

import math

import numpy as np
import pytest
from helpers import burgers, two_mode

import spectral_instanton as si
from spectral_instanton._analysis import reader
from spectral_instanton._analysis.curves import Curve, Knot, chains

INF = math.inf


def sde(lines, observable="u", steps="auto", **options):
    return si.Problem(si.equations(lines), None, observable, steps=steps, **options)


def covers(point, action, log_prefactor):
    assert point.status == "ok" and not point.warnings, (point.advice, point.warnings)
    assert abs(point.action - action) <= point.action_error <= 2e-4 * action
    assert abs(point.log_prefactor - log_prefactor) <= point.log_prefactor_error <= 2e-4


@pytest.fixture
def rival(monkeypatch):
    """Two minima of nearly the same action. The prefactor of the higher one is passed through `spoil`."""
    problem = sde(["dt(u) = -u + eta1", "dt(v) = -1.1*v + eta2"], "u**4 + v**4", steps=200)

    def plant(spoil):
        compute = reader.compute

        def spoilt(instanton, *arguments):
            result = compute(instanton, *arguments)
            return spoil(result) if np.abs(instanton.noise[-1]).argmax() == 1 else result

        monkeypatch.setattr(reader, "compute", spoilt)
        return problem

    return plant


def test_refinement_keeps_the_warning_of_a_lost_branch(rival):
    def fail(_):
        raise si.ComputationError("the fluctuations overflowed: raise time.steps", "prefactor-failed")

    point = si.solve(rival(fail), [16], refine=1e-3)[0]
    assert len(point.branches) == 1 and any("is left out of the density" in warning for warning in point.warnings)


def test_a_rival_adds_its_warnings_to_those_of_the_point(rival):
    def truncate(prefactor):
        prefactor.error = 0.1
        return prefactor

    point = si.solve(rival(truncate), [16], check_minimum=False, survey=True)[0]
    assert {finding.kind for finding in point.findings if finding.severity == "warning"} == {"minimum", "prefactor"}


def test_a_result_tells_and_stores_which_checks_were_made(tmp_path):
    results = si.solve(two_mode(steps="auto"), [-2], survey=False)
    point = results[0]
    assert {"convergence", "minimum", "steps", "prefactor"} <= set(point.checked)
    assert point.unchecked == ["competitors", "sampling"] and "unchecked=['competitors', 'sampling']" in repr(point)
    si.save(results, tmp_path, figures=False)
    assert repr(si.load(tmp_path)[0].findings) == repr(point.findings)
    with pytest.raises(AttributeError):
        point.instanton.action = 0.0


def test_a_given_grid_is_measured_where_its_spectrum_looks_fine():
    coarse, fine = (si.solve(burgers(points, "auto", tolerance=1e-3), [10], survey=False)[0] for points in (32, 64))
    (finding,) = (finding for finding in coarse.findings if finding.severity == "warning")
    assert coarse.spectral_tail < 0.03 and finding.kind == "points" and not fine.warnings
    assert finding.value == pytest.approx(abs(coarse.log_prefactor - fine.log_prefactor), rel=0.3)


def test_a_sweep_that_shares_its_refinement_is_as_right_and_cheaper():
    """Boltzmann: the action is twice the potential, and the prefactor is the same at every target."""
    problem = sde("dt(u) = -u - u**3 + eta", duration=INF)
    results = si.solve(problem, np.linspace(1, 1.5, 30))
    for point in results:
        covers(point, point.target**2 + point.target**4 / 2, np.log(2) / 2)
    gradients = [point.gradients for point in results]
    assert np.median(gradients) < 0.7 * gradients[-1]


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_step_that_the_path_crosses(unit):
    equation = si.equations("dt(u) = -(1 + heaviside(u - c))*u + c*eta", parameters={"c": unit})
    point = si.solve(si.Problem(equation, None, "u", duration=INF, steps="auto"), [1.5 * unit])[0]
    covers(point, 3.5, np.log(2) / 2 - np.log(unit))
    assert "kinks" in point.checked and point.instanton.u[-1] == pytest.approx(1.5 * unit)


def test_a_path_may_start_on_a_kink_but_not_rest_there():
    line = "dt(u) = -u - 0.5*abs(u) + eta"
    variance = -np.expm1(-3) / 3
    covers(si.solve(sde(line), [1])[0], 0.5 / variance, -np.log(variance) / 2)
    resting = si.solve(sde(line, duration=INF), [1])[0]
    assert resting.status == "kink" and resting.action == pytest.approx(1.5, rel=1e-4)
    assert math.isnan(resting.log_prefactor)


def test_the_window_grows_with_the_target_in_a_soft_potential():
    point = si.solve(sde("dt(u) = -u/(1 + u**2) + eta", duration=INF, tolerance=1e-3), [4], survey=False)[0]
    assert [point.action, point.log_prefactor] == pytest.approx([np.log(17), np.log(2) / 2], abs=1e-3)


def test_white_noise_is_extrapolated_in_the_cut_off():
    k = np.arange(1, 1e5)
    variance = ((-np.expm1(-2 * k**2) / k**2).sum() + 1e-5) / (2 * np.pi)
    problem = si.Problem(si.heat("auto"), si.flat_band(mean=False), "value", steps="auto", tolerance=1e-3)
    point = si.solve(problem, [1], prefactor=None, survey=False)[0]
    assert abs(point.action - 0.5 / variance) <= point.action_error <= 1e-3 * point.action and point.points < 300


def test_weak_small_scales_that_a_derivative_magnifies():
    def spectrum(k):
        return np.exp(-(k**2)) + 1e-7 * np.exp(-((k - 30) ** 2))

    k = np.arange(1.0, 100)
    variance = (spectrum(k) * k**4 * -np.expm1(-0.002 * k**2) / (0.002 * k**2)).sum() / np.pi
    problem = si.Problem(si.heat("auto", 1e-3), si.spectrum(spectrum, mean=False), "dx(u, 2)", steps="auto")
    assert si.find_instanton(problem, 2).action == pytest.approx(2 / variance, rel=2e-4)
    assert "scales beyond the grid" in si.find_instanton(problem.replace(points=32), 2).warnings[0]


def test_no_tail_is_given_behind_a_pole():
    results = si.solve(sde(["dt(w) = 1 + eta1", "dt(q) = 2 + eta2"], "w/q"), [-4, 1.5])
    assert np.isnan(results.log_tail_probability(0.02)).tolist() == [True, False]


@pytest.mark.parametrize("rival_is_known", [True, False])
def test_each_branch_is_interpolated_on_its_own(rival_is_known):
    """Two parabolas cross at 2.05, between two targets."""
    targets = np.arange(1.0, 3.05, 0.1)
    a = np.linspace(1.5, 2.6, 50)
    parabolas = [(1.0, 0.0), (0.25, 0.75 * 2.05**2)]
    knots = [sorted(Knot(x, c * x**2 + d, 2 * c * x, 0.0) for c, d in parabolas)[: 1 + rival_is_known] for x in targets]
    curves = [Curve(chain, targets, 0.01) for chain in chains(knots, 0.01)]
    exact = np.logaddexp.reduce([-(c * a**2 + d) / 0.01 for c, d in parabolas])
    np.testing.assert_allclose(np.logaddexp.reduce([curve.log_pdf(a) for curve in curves]), exact, atol=1e-5)
