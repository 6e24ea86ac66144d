"""Paths through unstable regions, and transition rates against exact values and against samples."""

import pickle

import numpy as np
import pytest
import xarray
from helpers import column, command, stamps, table, write_run
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

import spectral_instanton as si
from spectral_instanton._core.errors import Stopped
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.feedback import Feedback, HeldPath, Pins
from spectral_instanton._runs.watch import Checkpoints
from spectral_instanton._transition.chain import Term, total_rate
from spectral_instanton._transition.invariance import Invariance
from spectral_instanton._transition.motion import Motion
from spectral_instanton._transition.stability import spectrum

WELL, KRAMERS = si.SDE(1, lambda u: [u[0] ** 3 - u[0]]), np.log(2**0.5 / 2 / np.pi)
RUN = """\
[model]
equations = ["dt(u) = u - u**3 - beta*u*v**2 + eta1", "dt(v) = -(1 + u**2)*v + eta2"]
parameters = { beta = 3.0 }
[transition]
start = [-1, 0]
end = { u = 1 }
[pdf]
noise = [0.2]
"""


def maier_stein(beta):
    return lambda u: [u[0] ** 3 - u[0] + beta * u[0] * u[1] ** 2, (1 + u[0] ** 2) * u[1]]


def check(found, action, log_prefactor, copies=1):
    assert (found.status, found.copies) == ("ok", copies)
    assert abs(found.action - action) <= found.action_error + 2e-7 < 2e-4 * action
    assert abs(found.log_prefactor - log_prefactor) <= found.log_prefactor_error + 2e-6 < 4e-4


@pytest.mark.parametrize("memory", [None, 0.25045])
def test_derivatives_under_feedback(memory):
    problem = si.Problem(si.burgers(32), si.mexican_hat(k_max=1), "gradient", steps=200, memory=memory)
    discrete, random = Discretisation(problem.level), np.random.default_rng(0)
    assert (len(discrete.segments) > 1) == bool(memory)
    noise, direction = random.standard_normal((2, discrete.noise_size)) / 4
    states, pins = discrete.states(noise, range(201)), Pins(77, random.standard_normal((1, discrete.size)))
    feedback = Feedback(discrete, states, discrete.by_step(noise), 30.0, pins)
    assert np.array_equal(HeldPath(discrete, noise, feedback).noise, noise)
    ahead, here, behind = (HeldPath(discrete, 0.9 * noise + h * direction, feedback) for h in (1e-6, 0, -1e-6))
    assert np.abs(here.noise - here.variables).max() > 1e-3
    assert np.allclose((ahead.value - behind.value) / 2e-6, here.gradient @ direction, rtol=1e-6)
    change = (ahead.noise @ ahead.noise - behind.noise @ behind.noise) / 4e-6
    assert change == pytest.approx(here.action_gradient @ direction, rel=1e-6)


@pytest.mark.parametrize(("duration", "target", "steps"), [(10, 0.0, 500), (15, 0.5, "auto"), (50, 1.0, 2500)])
def test_solve_gives_the_action_of_a_free_crossing_and_no_prefactor(duration, target, steps, tmp_path):
    problem = si.Problem(WELL, si.covariance([2]), "value", duration=duration, steps=steps, initial=[-1.0])
    results = si.solve(problem, [target])
    si.save(results, tmp_path, figures=False)
    for point in (results[0], si.load(tmp_path)[0]):
        assert point.action == pytest.approx(0.25, abs=1e-4) and np.isnan(point.log_prefactor)
        assert point.status in ("free-time", "sensitive") and "`transition`" in point.advice
        assert point.arrays["u"][[0, -1], 0] == pytest.approx([-1, target], abs=1e-4)
    assert ("xi_track" in point.arrays) == (duration > 10)


def test_a_target_far_up_the_other_side():
    point = si.solve(si.Problem(WELL, si.covariance([2]), "value", initial=[-1], duration=20, steps="auto"), [2])[0]
    assert point.status == "free-time" and point.action == pytest.approx(2.5, rel=1e-4)


def test_solve_leaves_the_axis_and_takes_degenerate_noise():
    problem = si.Problem(si.SDE(2, maier_stein(10)), si.covariance([1, 1]), "state", duration=20, initial=[-1.0, 0])
    assert si.solve(problem, [[0, 0]])[0].action == pytest.approx(0.34004, abs=1e-4)
    particle = si.SDE(2, lambda u: [-u[1], u[0] ** 3 - u[0] + u[1]])
    problem = si.Problem(particle, si.covariance([0, 2]), "state", duration=35, steps=1500, initial=[-1.0, 0])
    assert si.solve(problem, [[0, 0]])[0].action == pytest.approx(0.25, abs=1e-4)


def test_a_long_chaotic_path_is_stationary():
    lorenz = si.SDE(3, lambda u: [10 * (u[0] - u[1]), u[1] - u[0] * (28 - u[2]), 8 / 3 * u[2] - u[0] * u[1]])
    problem = si.Problem(lorenz, si.covariance([1, 1, 1]), lambda u: u[2], duration=15, steps=5000, initial=[1, 1, 20])
    found, dt = si.find_instanton(problem, 52.0, survey=False), 15 / 5000
    u, force = found.u, found.noise / dt**0.5
    drift = (problem.drift(u[1:]) + problem.drift(u[:-1])) / 2
    assert u[-1, 2] == pytest.approx(52)
    assert (
        np.abs(np.diff(u, axis=0) / dt + drift - force).max() < 0.02 * np.abs(force).max() + 1e-3 * np.abs(drift).max()
    )
    assert np.abs((found.p[1:] + found.p[:-1]) / 2 - force).max() < 0.01 * np.abs(force).max()


@pytest.mark.parametrize("method", ["riccati", "low-rank"])
@pytest.mark.parametrize("friction", [1.0, 0.3])
def test_kramers_with_inertia(friction, method):
    particle = si.SDE(2, lambda u: [-u[1], u[0] ** 3 - u[0] + friction * u[1]])
    found = si.transition(particle, si.covariance([0, 2 * friction]), [-0.8, 0], [1.1, 0], prefactor=method)
    check(found, 0.25, KRAMERS + np.log(rate := (friction**2 / 4 + 1) ** 0.5 - friction / 2))
    assert found.growth_rate == pytest.approx(rate) and found.saddle == pytest.approx([0, 0], abs=1e-8)
    assert found.u[[0, -1]] == pytest.approx(np.array([found.start, found.end]), abs=0.02)


def test_drift_without_a_potential_and_its_bifurcation():
    found = {b: si.transition(si.SDE(2, maier_stein(b)), si.covariance([1, 1]), [-1, 0], [1, 0]) for b in (3, 4)}
    check(found[3], 0.5, -0.151086)
    assert found[4].status == "zero-mode" and found[4].action == pytest.approx(0.5, abs=1e-4)
    assert np.isnan(found[4].log_rate(0.1))


def test_two_paths_count_in_any_coordinates_and_units():
    plain = si.transition(si.SDE(2, maier_stein(10)), si.covariance([1, 1]), [-1, 0], [1, 0])
    assert plain.copies == 2 and plain.action == pytest.approx(0.34004, abs=1e-5)
    matrix, origin = np.array([[8e-9, -6e-9], [6e3, 8e3]]), np.array([3e-8, 0])
    turned = si.SDE(2, lambda u: list(1e6 * matrix @ maier_stein(10)(np.linalg.inv(matrix) @ (u - origin))))
    found = si.transition(turned, si.covariance(1e6 * matrix @ matrix.T), origin - matrix[:, 0], origin + matrix[:, 0])
    check(found, plain.action, plain.log_prefactor + np.log(1e6), 2)


def test_two_saddles():
    def ring(tilt):
        drift = si.SDE(2, lambda u: [4 * u[0] * (u @ u - 1), 4 * u[1] * (u @ u - 1) + u[1] + tilt])
        return si.transition(drift, si.covariance([2, 2]), [-1, 0], [1, 0])

    even, tilted = ring(0), ring(0.001)
    check(even, 0.4375, np.log((8 / 6) ** 0.5 / np.pi), 2)
    assert tilted.copies == 1 and tilted.log_prefactor == pytest.approx(even.log_prefactor - np.log(2), abs=0.01)
    assert tilted.log_rate(0.05) == pytest.approx(even.log_rate(0.05), abs=1e-3)


def test_a_state_on_the_way_sends_half_back():
    found = si.transition(
        si.SDE(1, lambda u: [u[0] * (u[0] ** 2 - 1) * (u[0] ** 2 - 4)]), si.covariance([2]), [-2], [2]
    )
    check(found, 2.25, np.log(12 / 4 / np.pi))
    assert len(found.arrays["states"]) == 3


def coupled_wells(count, coupling):
    def drift(u):
        return [u[i] ** 3 - u[i] + coupling / 2 * (2 * u[i] - u[(i + 1) % count] - u[i - 1]) for i in range(count)]

    return si.transition(si.SDE(count, drift), si.covariance([2] * count), [-1] * count, [1] * count)


# From the Markov chain of the Eyring–Kramers rates between all minima of the potential.
@pytest.mark.parametrize(
    ("count", "action", "log_prefactor", "jumps"),
    [(2, 0.3025, -1.4521845, 6), pytest.param(3, 0.38875, 0.5134125, 21, marks=pytest.mark.slow)],
)
def test_wells_that_flip_one_by_one(count, action, log_prefactor, jumps):
    found = coupled_wells(count, 0.1)
    check(found, action, log_prefactor, copies=count)
    assert len(found.channels) == jumps and not found.warnings


def test_a_degenerate_saddle_keeps_the_action():
    found = si.transition(si.SDE(1, lambda u: [u[0] ** 3 * (u[0] ** 2 - 1)]), si.covariance([2]), [-1], [1])
    assert found.status == "no-saddle" and np.isnan(found.log_prefactor)
    assert abs(found.action - 1 / 12) < found.action_error < 3e-3


@pytest.mark.slow
def test_endless_chains_of_states(monkeypatch):
    def washboard(force):
        return si.transition(si.SDE(1, lambda u: [np.sin(u[0]) - force]), si.covariance([2]), [0.3], [6.6], starts=1)

    monkeypatch.setattr("spectral_instanton._transition.network._MOST_STATES", 7)

    check(washboard(0.3), 2 * (0.91**0.5 - 0.3 * np.arccos(0.3)), np.log(0.91**0.5 / 2 / np.pi))
    assert washboard(0).status == "many-states"


@pytest.mark.parametrize(("calculus", "factor"), [("ito", 1.5**0.5), ("stratonovich", 1)])
def test_noise_as_a_factor(calculus, factor):
    found = si.transition(si.equations("dt(x) = x - x**3 + sqrt(2 + x**2)*eta", calculus=calculus), None, [-1], [1])
    check(found, 3 * np.log(1.5) - 1, KRAMERS + np.log(factor))


def test_coloured_noise_raises_the_barrier():
    """To second order the action is ΔV + τ² ∫ V′ V″² dx = (1 + τ²/2)/4."""
    found = si.transition(WELL, si.covariance([2]), [-1], [1], correlation_time=0.1)
    assert found.status == "ok" and found.action == pytest.approx((1 + 0.005) / 4, abs=5e-5)


def test_allen_cahn_with_a_few_forced_modes():
    k = np.arange(-3, 4) * np.pi / 2
    found = si.transition(si.allen_cahn(48, length=4), si.flat_band(amplitude=2, mean=True, k_max=5), -1, 1)
    check(found, 1.0, np.log((k**2 + 2) / abs(k**2 - 1)).sum() / 2 - np.log(2 * np.pi))


@pytest.mark.parametrize("dense", [400, 0])
def test_waves_that_all_decay_alike_are_stable(dense, monkeypatch):
    monkeypatch.setattr("spectral_instanton._transition.stability._DENSE", dense)
    wave = si.equations(["dt(u) = v", "dt(v) = lap(u) + u - u**3 - v + eta"], points=16, length=4)
    problem = si.Problem(wave, si.flat_band(2, mean=True), "u", initial={"u": -1}, steps=8)
    motion, state = Motion(problem.level, 0.05), problem.level.model.initial
    rates = spectrum(motion, Invariance(motion, state), np.ones(len(state)), state)
    assert rates.unstable == 0 and rates.slowest_decay == pytest.approx(0.5, rel=0.01)


def test_a_saddle_that_can_lie_anywhere():
    """Against Langer's formula on the kept modes."""
    length, x, k = 9, np.arange(32) * 9 / 32, np.arange(1, 11) * 2 * np.pi / 9
    basis = np.vstack([np.ones(32), *(2**0.5 * f(q * x) for q in k for f in (np.cos, np.sin))]) / length**0.5
    squares, c = np.r_[0, k.repeat(2)] ** 2, 2 * np.eye(21)[1]
    for _ in range(30):
        u = c @ basis
        hessian = np.diag(squares - 1) + (basis * 3 * u**2) @ basis.T * length / 32
        c -= np.linalg.pinv(hessian, 1e-4) @ ((squares - 1) * c + basis @ u**3 * length / 32)
    rates, barrier = np.linalg.eigvalsh(hessian), (squares - 1) @ c**2 / 2 + (np.mean(u**4) + 1) * length / 4
    ratio = np.log(squares + 2).sum() - np.log(np.abs(np.delete(rates, 1))).sum()
    found = si.transition(si.allen_cahn(32, length=9), si.flat_band(amplitude=2, mean=True), -1, 1, starts=2)
    check(found, barrier, np.log(-rates[0] / 2 / np.pi * length * (squares @ c**2) ** 0.5) + ratio / 2)
    assert found.zero_modes == 1


def test_an_edge_that_is_a_cycle_keeps_the_action():
    def drift(u):
        damping = u[1] ** 2 + u[2] ** 2 + u[0] ** 2 - 0.3
        return [u[0] ** 3 - u[0], damping * u[1] + 2 * u[2], damping * u[2] - 2 * u[1]]

    found = si.transition(si.SDE(3, drift), si.covariance([2, 2, 2]), [-1, 0, 0], [1, 0, 0], starts=2)
    assert found.status == "no-saddle" and found.action == pytest.approx(0.25, abs=1e-4)


def test_refusals():
    for start, end, reason in (([-1], [-0.5], "same stable state"), ([0], [1], "not stable"), ([1, 2], [1], "`start`")):
        with pytest.raises(si.InputError, match=reason):
            si.transition(WELL, si.covariance([2]), start, end)
    with pytest.raises(si.InputError, match="depend on the time"):
        si.transition(si.equations("dt(x) = x - x**3 + sin(t) + eta"), None, [-1], [1])
    with pytest.raises(si.ComputationError, match="unreachable"):
        apart = si.SDE(2, lambda u: [u[0] ** 3 - u[0], u[1]])
        si.transition(apart, si.covariance([0, 1]), [-1, 0], [1, 0], strict=True)


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 6))
def test_the_chain_against_a_linear_solve(seed, count):
    rates = np.random.default_rng(seed).lognormal(size=(count, count)) * (1 - np.eye(count))
    others = [i for i in range(count) if i != 1]
    times = np.linalg.solve((np.diag(rates.sum(axis=1)) - rates)[np.ix_(others, others)], np.ones(count - 1))
    jumps = [(i, j, Term(0.0, 0, np.log(rates[i, j]))) for i in others for j in range(count) if i != j]
    assert total_rate(jumps).log_prefactor == pytest.approx(-np.log(times[0]))


def test_sampled_times_against_the_exact_mean():
    found, noise, x = si.transition(WELL, si.covariance([2]), [-1], [1]), 0.06, np.linspace(-2.5, 0.7, 4001)
    weight = np.exp(-(x**4 / 4 - x**2 / 2) / noise)
    exact = np.trapezoid((cumulative_trapezoid(weight, x, initial=0) / weight)[x > -1], x[x > -1]) / noise
    half = si.sample_transition(pickle.loads(pickle.dumps(found)), noise, 2000)
    whole = si.sample_transition(found, noise, 4000, extend=half)
    assert whole.mean_time == pytest.approx(si.sample_transition(found, noise, 4000).mean_time)
    assert abs(whole.mean_time - exact) < 3 * whole.mean_time_error < 0.06 * exact and not whole.warnings
    with pytest.raises(si.InputError, match="stronger noise"):
        si.sample_transition(found, 0.005, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "noises"),
    [
        ((si.SDE(2, maier_stein(3)), si.covariance([1, 1]), [-1, 0], [1, 0]), [0.1, 0.08, 0.066, 0.055]),
        ((si.allen_cahn(16, length=4), si.flat_band(amplitude=2, mean=True, k_max=3), -1, 1), [0.25, 0.18, 0.14, 0.12]),
    ],
)
def test_samples_approach_the_rate_as_the_noise_falls(arguments, noises):
    found = si.transition(*arguments)
    gaps = [found.log_rate(noise) - si.sample_transition(found, noise, 3000).log_rate for noise in noises]
    assert abs(np.polyfit(noises, gaps, 1)[1]) < 0.13 and gaps[-1] < 0.3


def test_a_run_with_its_files(tmp_path, cli):
    run = write_run(tmp_path, RUN + "[sampling]\nsamples = 100\n")
    assert "a transition" in cli("check", run).out
    cli("run", run)
    stored = stamps(run, "points")
    cli("run", run, "--set=sampling.samples=150")
    assert stamps(run, "points") == stored and "150 of 150" in cli("status", run).out
    for found in (si.load(run), si.load(run / "results.h5")):
        check(found, 0.5, -0.151086)
        assert found.samples[0].log_rate == column(run / "rates.csv", "sampled_log_rate")[0]
    assert xarray.open_dataset(run / "results.h5", engine="h5netcdf").u.dims == ("time", "component")
    assert xarray.open_datatree(run / "results.h5", engine="h5netcdf", phony_dims="sort").status == "ok"
    assert (run / "path.png").exists() and (run / "arrhenius.png").exists()
    assert "transition.end" in cli("run", run, "--set=transition.end=[2, 0]", status=2).err
    assert "does not apply" in cli("run", run, "--set=time.duration=3", status=2).err


@pytest.mark.parametrize("calls", [3000, 10**9])
def test_a_stopped_run_resumes(calls, tmp_path, cli, monkeypatch):
    run, original, count = write_run(tmp_path, RUN), Checkpoints.checkpoint, iter(range(10**9))

    def stopping(self, name, snapshot, team=None):
        if next(count) == calls or "rate" in name:
            self._save(self._held | {name: snapshot()} if snapshot() else self._held)
            raise Stopped("a test")
        original(self, name, snapshot)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "checkpoint", stopping)
        cli("run", run, status=75)
    assert si.load(run).status == "pending"
    cli("run", run)
    check(si.load(run), 0.5, -0.151086)


def test_a_study_on_two_ranks(tmp_path):
    run = write_run(tmp_path, RUN + "[study.vary]\nmodel.parameters.beta = [1, 10]\n")
    command("run", run, ranks=2)
    assert [row["copies"] for row in table(run / "study.csv")] == ["1", "2"] and (run / "study.png").exists()
    check(si.load_study(run)[0][1], 0.5, np.log(1 / np.pi))
