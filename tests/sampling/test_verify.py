"""`verify` agrees with right results, and catches each fault that is planted in them."""

import math

import numpy as np
import pytest
from helpers import TWO_MODE_RUN, command, pitchfork, sets, table, two_mode, write_run

import spectral_instanton as si
from spectral_instanton._instanton.orbit import Orbit
from spectral_instanton._verification.check import extrapolated


def pair(observable):
    return si.Problem(si.SDE(2, lambda u: 0 * u, linear=1), si.covariance([1, 1]), observable, steps=16)


def assert_caught(results, gap):
    (check,) = si.verify(results)
    assert check.verdict == "disagrees" and not check.agrees
    assert check.gap == pytest.approx(gap, abs=4 * check.error) and check.error < 0.1
    assert any("samples disagree" in text for text in results[0].warnings) and "sampling" not in results[0].checked


def test_right_results_agree_and_are_marked():
    results = si.solve(two_mode(steps=100), [-4, 0, 1])
    assert "sampling" in results[0].unchecked
    found = si.verify(results)
    assert len(found) == 3 and all(check.agrees and check.error < 0.06 for check in found)
    assert all("sampling" in point.checked and not point.warnings for point in results)
    assert "3 of 3" in repr(found) and found.to_xarray()["agrees"].all()


def test_a_wrong_determinant():
    results = si.solve(two_mode(steps=50), [-8])
    results[0].branches[0, 1] += 0.3
    assert_caught(results, -0.3)


def test_copies_that_are_never_found(monkeypatch):
    """The fault lies in the code that finds copies, which the samples rely on too. Plain paths must mend that."""
    whole = Orbit.images.func
    monkeypatch.setattr(Orbit, "images", property(lambda orbit: whole(orbit)[:1]))
    results = si.solve(pitchfork(50), [5], start=si.find_instanton(pitchfork(50), 5), check_minimum=False)
    assert results[0].copies == len(results[0].branches) == 1
    assert_caught(results, math.log(2))


def test_copies_that_do_not_exist():
    results = si.solve(pitchfork(50), [5])
    results[0].branches[0, 1] += math.log(3 / 2)
    results[0].branches[0, 3] = results[0].copies = 3
    assert_caught(results, -math.log(3 / 2))


def test_a_minimum_that_was_not_looked_for():
    problem = pair(lambda u: u[0] + u[1] ** 4 / 4)
    results = si.solve(problem, [3], survey=False)
    (check,) = si.verify(results)
    assert check.gap == math.inf and not check.agrees and "lacks a minimum" in results[0].warnings[0]
    assert si.verify(si.solve(problem, [3]))[0].agrees


def test_too_few_samples_decide_nothing():
    results = si.solve(two_mode(steps=50), [-4])
    (check,) = si.verify(results, samples=100)
    assert check.verdict == "undecided" and not check.agrees and "sampling" in results[0].unchecked
    assert not si.verify(si.solve(two_mode(steps=50), [-4], prefactor=None))[0].agrees


def test_the_line_through_the_gaps():
    noise, errors = np.array([1.0, 0.25, 0.0625]), np.full(3, 0.01)
    assert extrapolated(0, noise, 0.4 * noise, errors).agrees
    assert extrapolated(0, noise, 0.4 * noise - 0.2, errors).gap == pytest.approx(-0.2)
    assert extrapolated(0, noise, 0.1 / noise, errors).verdict != "agrees"
    assert extrapolated(0, noise, [0, math.nan, math.nan], errors).verdict == "undecided"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "target"),
    [
        (lambda: two_mode("state", steps=50), [1.0, 0.5]),
        (lambda: si.Problem(si.burgers(16), si.flat_band(2), "energy", steps=50), 1.0),
        (lambda: si.Problem(si.equations("dt(u) = u*eta", calculus="ito"), None, "u", initial=1.0, steps="auto"), 20),
        (lambda: si.Problem(si.equations("dt(u) = -u - u**3 + eta"), None, "u", duration=math.inf, steps="auto"), 1.5),
        (lambda: si.Problem(si.equations("dt(z) = -z + eta", complex="z"), None, "abs(z)**2", steps=20), 2),
    ],
    ids=["vector", "translations", "ito", "stationary", "rotation"],
)
def test_with_other_features(make, target):
    (check,) = si.verify(si.solve(make(), [target]))
    assert check.agrees, check.message


@pytest.mark.slow
def test_the_section_and_the_command(tmp_path, cli):
    section = write_run(tmp_path / "section", TWO_MODE_RUN + "\n[verify]\n")
    later = write_run(tmp_path / "later")
    assert "3 of 3 agree" in cli("run", section, *sets("output.figures=true")).out
    cli("run", later)
    assert "3 undecided" in cli("verify", later, "--samples", 50, status=1).out
    assert "3 of 3 agree" in command("verify", later, "--samples", 4000, ranks=2).stdout
    gaps = [[float(row["gap"]) for row in table(place / "verify.csv")] for place in (section, later)]
    assert np.allclose(*gaps, atol=1e-6) and (section / "verify.png").exists()
    loaded = si.load(later / "results.h5")
    assert all("sampling" in point.checked for point in loaded)
    with pytest.raises(si.InputError, match="problem"):
        si.verify(loaded)
    assert np.allclose([check.gap for check in si.verify(loaded, problem=si.read_problem(later))], gaps[0], atol=1e-6)
    cli("verify", tmp_path / "nowhere", status=2)
    cli("run", section, *sets("prefactor.method=none"), "--overwrite", status=2)
