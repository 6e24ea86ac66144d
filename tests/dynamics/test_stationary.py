"""The stable state and the window of a stationary density, with offsets, odd units and rates that are far apart."""

import math

import pytest

import spectral_instanton as si
from spectral_instanton._dynamics.rest import short_time


def stationary(lines, observable="u", complex=(), **options):
    equation = si.equations(lines, complex=complex)
    return si.Problem(equation, None, observable, duration=math.inf, steps="auto", **options)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_shortest_time_does_not_depend_on_units(unit):
    oscillator = si.equations([f"dt(u) = 5*v/{unit}", f"dt(v) = -5*{unit}*u + eta"])
    assert short_time(si.Problem(oscillator, None, "u").level) == pytest.approx(0.1 / 5)


def test_a_slow_unknown_with_an_offset_comes_to_rest_beside_a_fast_one():
    problem = stationary(["dt(u) = 3000 - u + eta", "dt(v) = 1e13*(u - v)"], initial=[3000.5, 3000.5])
    assert problem.level.model.initial == pytest.approx([3000, 3000], abs=1e-6)


def test_a_state_rests_where_its_drift_is_round_off():
    problem = stationary("dt(u) = -0.799*(2 - 2*(u/5.79)/(exp(u/5.79) - 1)) + eta")
    assert abs(problem.level.model.initial[0]) < 1e-12


def test_the_window_waits_for_a_slow_mode_behind_a_fast_one():
    """The fast unknown has its whole variance before the slow ones have gained 10⁻²⁰ of theirs."""
    lines = ["dt(q) = v", "dt(v) = -q - v + eta1", "dt(u) = 1e10*(q - u) + 1e5*eta2"]
    assert si.find_instanton(stationary(lines), 1.0, survey=False).action == pytest.approx(0.5, rel=2e-4)


def test_a_phase_that_the_observable_ignores_needs_no_window():
    hopf = "dt(z) = z - abs(z)**2*z + eta1 + 1j*eta2"
    assert 2 < stationary(hopf, "abs(z)**2", ["z"], initial={"z": 1}).duration < 10


@pytest.mark.parametrize("drift", ["-u*(1 + a)", "-u + a*b"])
def test_a_neutral_mode_that_changes_the_variance_is_refused(drift):
    with pytest.raises(si.InputError, match="neutral"):
        stationary(["dt(a) = eta1", "dt(b) = -b + eta2", f"dt(u) = {drift} + eta3"])


def test_an_observable_that_is_extreme_at_rest():
    problem = stationary("dt(u) = 0.186496 - 0.376*u + eta", "(u - 0.496)**2")
    assert si.find_instanton(problem, 1.0, survey=False).action == pytest.approx(0.376, rel=2e-4)


def test_the_window_of_a_stiff_field_is_found_on_steps_that_resolve_its_decay():
    equation = si.equations("dt(u) = -dx(exp(0.476*cos(x))*dx(u, 3)) - u + eta", points=16)
    assert 5 < si.Problem(equation, si.flat_band(2.5, mean=True), "u", duration=math.inf, steps="auto").duration < 10


def test_samples_on_given_steps_rest_at_a_large_offset():
    problem = si.Problem(
        si.equations("dt(u) = -(u + 2650) + eta"), None, "u", duration=math.inf, steps=100, initial=-2650
    )
    mean, error = si.sample_direct(problem, 0.5, 2000).moments["mean"]
    assert abs(mean + 2650) < 4 * error


def test_an_observable_that_is_flat_at_an_offset():
    lines = ["dt(u) = -0.858*(u - 4.06e-07) + 2.76e-08*eta1", "dt(v) = -0.881*(v - 282) + 1.5*eta2"]
    observable = "((u - 4.06e-07)/2.76e-08)**4 + ((v - 282)/1.5)**4"
    assert 5 < stationary(lines, observable, initial=[4.06e-07, 282], correlation_time=0.135).duration < 30
