"""Splitting against exact mean times and plain paths, with its error bars, its runs and `verify`."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from helpers import column, command, stamps, table, write_run
from scipy.integrate import cumulative_trapezoid

import spectral_instanton as si

slow = pytest.mark.slow
RUN = """\
[model]
equations = ["dt(u) = a + b*u + c*u**2 + d*u**3 + sqrt(2)*eta"]
parameters = { a = 0, b = -1, c = 1, d = 0 }
[time]
tolerance = 1e-2
[transition]
start = [0]
starts = 2
[pdf]
noise = [0.025]
[sampling]
method = "splitting"
samples = 1200
[output]
figures = false
"""


def split(found, noise, samples, **options):
    return si.sample_transition(found, noise, samples, method="splitting", **options)


def exact_log_rate(potential, noise, wall, start, end):
    """Pontryagin's double integral, for the noise √2 η."""
    u = np.linspace(wall, end, 40001)
    weight = np.exp(-potential(u) / noise)
    inner = cumulative_trapezoid(weight, u, initial=0) / weight
    return -math.log(np.trapezoid(inner[u > start], u[u > start]) / noise)


def of_the_well(noise):
    return exact_log_rate(lambda u: u**4 / 4 - u**2 / 2, noise, -2.5, -1, 0.7)


def agrees(times, log_rate, largest_error):
    assert abs(times.log_rate - log_rate) < 4 * times.log_rate_error + 0.02
    assert times.log_rate_error < largest_error and not times.warnings


@functools.cache
def well():
    return si.transition(si.SDE(1, lambda u: [u[0] ** 3 - u[0]]), si.covariance([2]), [-1], [1], starts=1)


@pytest.mark.parametrize(("noise", "samples"), [pytest.param(0.15, 1500, marks=slow), (0.02, 3000)])
def test_the_mean_time_at_strong_and_at_weak_noise(noise, samples):
    times = split(well(), noise, samples)
    agrees(times, of_the_well(noise), 0.13)
    assert (times.method, times.repeats, times.checked) == ("splitting", 20, ["ancestors", "paths", "repeats", "steps"])
    assert times.to_xarray().log_rate == times.log_rate


@slow
def test_few_replicas_are_doubted():
    assert "ancestors" in " ".join(split(well(), 0.02, 300).warnings)
    assert "only 3 repeats" in " ".join(split(well(), 0.1, 48).warnings)
    with pytest.raises(si.InputError, match="more than 16 samples"):
        split(well(), 0.1, 10)
    with pytest.raises(si.InputError, match="direct"):
        si.sample_transition(well(), 0.1, 100, method="split")


@slow
def test_a_step_that_is_too_long_is_told():
    assert "shorter `step`" in " ".join(split(well(), 0.03, 40000, step=0.3).warnings)


@slow
def test_the_error_bars_cover_the_truth():
    runs = [split(well(), 0.04, 1500, seed=seed) for seed in range(20)]
    misses = np.array([(run.log_rate - of_the_well(0.04)) / run.log_rate_error for run in runs])
    assert 0.6 < misses.std() < 1.6 and abs(misses.mean()) < 0.9
    longer = split(well(), 0.04, 6000, extend=runs[0])
    assert longer.repeats == 35 and longer.log_rate_error < 0.8 * runs[0].log_rate_error


@slow
def test_a_state_on_the_way():
    found = si.transition(
        si.SDE(1, lambda u: [u[0] * (u[0] ** 2 - 1) * (u[0] ** 2 - 4)]), si.covariance([2]), [-2], [2]
    )
    exact = exact_log_rate(lambda u: u**6 / 6 - 5 * u**4 / 4 + 2 * u**2, 0.15, -2.6, -2, 1.7)
    agrees(split(found, 0.15, 5000), exact, 0.12)


@slow
@pytest.mark.parametrize(
    ("lines", "options", "states", "noise"),
    [
        ("dt(q) = q - q**3 + 0.2*cos(t) + eta", {"period": math.tau}, ([-1], [1]), 0.08),
        (["dt(u) = u - u**3/3 + v - v**3/9 + eta1", "dt(v) = u + 0.9 + eta2"], {}, ([-1.7, 2.7],), 0.04),
        ("dt(u) = u - u**3 + eta", {"correlation_time": 0.5}, ([-1], [1]), 0.12),
        ("dt(u) = u - u**3 + sqrt(2 + u**2)*eta", {}, ([-1], [1]), 0.05),
    ],
    ids=["driven", "cycle", "coloured", "ito"],
)
def test_against_plain_paths(lines, options, states, noise):
    equation = si.equations(lines, **({"calculus": "ito"} if "sqrt" in lines else {}))
    found = si.transition(equation, None, *states, prefactor=None, tolerance=1e-2, starts=2, **options)
    plain, times = si.sample_transition(found, noise, 1500), split(found, noise, 4000)
    assert abs(times.log_rate - plain.log_rate) < 4 * math.hypot(times.log_rate_error, plain.log_rate_error) < 0.3


@slow
def test_verify_tells_a_right_prefactor_from_one_counted_twice():
    found = dataclasses.replace(well())
    (check,) = si.verify(found)
    assert check.agrees and "sampling" in found.checked
    doubled = found.channels + np.log(2) * (np.arange(7) == 4)
    (check,) = si.verify(wrong := dataclasses.replace(well(), channels=doubled))
    assert check.gap == pytest.approx(-math.log(2), abs=0.2) and "disagree" in wrong.warnings[0]


@slow
@pytest.mark.parametrize("system", ["maier-stein", "allen-cahn"])
def test_splitting_confirms_the_prefactor(system):
    if system == "maier-stein":
        lines = ["dt(u) = u - u**3 - 3*u*v**2 + eta1", "dt(v) = -(1 + u**2)*v + eta2"]
        found = si.transition(si.equations(lines), None, [-1, 0], [1, 0])
    else:
        found = si.transition(si.allen_cahn(16, length=4), si.flat_band(amplitude=2, mean=True, k_max=3.5), -1, 1)
    assert si.verify(found, samples=8000)[0].agrees


@slow
def test_a_run_resumes_with_the_same_result(tmp_path, cli):
    run = write_run(tmp_path, RUN)
    assert "20 repeats of 60 replicas" in cli("check", run).out
    cli("run", run)
    (first,) = si.load(run).samples
    agrees(first, exact_log_rate(lambda u: u**2 / 2 - u**3 / 3, 0.025, -1.5, 0, 2), 0.2)
    kept = stamps(run, "points")
    for block in sorted((run / "store" / "samples").iterdir())[3:6]:
        block.unlink()
    cli("run", run)
    assert stamps(run, "points") == kept and table(run / "rates.csv")[0]["sampled_method"] == "splitting"
    assert si.load(run / "results.h5").samples[0].log_rate == pytest.approx(first.log_rate, abs=1e-12)
    assert "direct" in cli("run", run, '--set=sampling.method="ibis"', status=2).err


@slow
def test_ranks_change_nothing(tmp_path):
    runs = [write_run(tmp_path / name, RUN.replace("false", "true") + "[verify]\n") for name in "ab"]
    command("run", runs[0])
    command("run", runs[1], ranks=2)
    for name, quantity in (("rates", "sampled_log_rate"), ("rates", "log_rate"), ("verify", "gap")):
        alone, shared = (column(run / f"{name}.csv", quantity) for run in runs)
        assert shared == pytest.approx(alone, abs=1e-9)
    assert "1 of 1 agree" in command("verify", runs[1]).stdout
    assert "sampling" in si.load(runs[1] / "results.h5").checked
