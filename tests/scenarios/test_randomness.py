"""Multiplicative noise, random initial states, stationary densities, time integrals and coloured noise."""

import math
import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Expansion, Path
from spectral_instanton._prefactor import low_rank
from spectral_instanton._runs.cli import main

METHODS = ["riccati", "radon", "low-rank", "fredholm"]
CALCULI = ["ito", "stratonovich"]


def geometric(calculus, steps="auto"):
    equation = si.equations("dt(u) = -0.7*u + u*eta", calculus=calculus)
    return si.Problem(equation, None, "u", duration=1.5, steps=steps, initial=1.0)


def growth(calculus, **options):
    equation = si.equations("dt(c) = 0.5*lap(c) + c*(1 - c) + c*eta", points=24, calculus=calculus)
    return si.Problem(equation, si.flat_band(2, mean=False), "c", initial="1 + cos(x + 1)/2", **options)


def point_of(problem, target, **options):
    point = si.solve(problem, [target], **options)[0]
    assert (point.status, point.warnings) == ("ok", [])
    return point


def assert_values(point, action, log_prefactor, tolerance=1e-4):
    assert point.action == pytest.approx(action, rel=tolerance)
    assert point.log_prefactor == pytest.approx(log_prefactor, abs=tolerance)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("calculus", CALCULI)
def test_geometric_brownian_motion(calculus, method):
    y = math.log(3) + 0.7 * 1.5
    point = point_of(geometric(calculus), 3.0, prefactor=method)
    assert_values(point, y**2 / 3, -math.log(1.5) / 2 - math.log(3) - y / 2 * (calculus == "ito"))


@pytest.mark.parametrize("method", METHODS)
def test_noises_that_do_not_commute(method):
    """Lévy's area A of a Brownian path in the plane."""
    equation = si.equations(["dt(a) = eta1", "dt(b) = eta2", "dt(A) = (a*eta2 - b*eta1)/2"], calculus="ito")
    point = point_of(si.Problem(equation, None, ["a", "b", "A"], steps="auto"), [1.0, 0.0, 0.0], prefactor=method)
    # On the straight path to (1, 0), A is the integral of a Brownian bridge, with the variance ε/12.
    assert_values(point, 0.5, math.log(12) / 2, 2e-4)


def test_too_few_steps_for_a_multiplied_noise_warn():
    assert any("log_prefactor" in warning for warning in si.solve(geometric("ito", 100), [30.0])[0].warnings)
    y = math.log(3) + 0.7 * 1.5
    assert_values(point_of(geometric("stratonovich", 2000), 3.0), y**2 / 3, -math.log(1.5) / 2 - math.log(3), 2e-3)


def test_a_noise_with_a_profile_needs_no_calculus():
    point = point_of(si.Problem(si.equations("dt(u) = cos(2*t)*eta"), None, "u", steps="auto"), 1.0)
    variance = 0.5 + math.sin(4) / 8
    assert_values(point, 0.5 / variance, -math.log(variance) / 2)


@pytest.mark.parametrize(
    "make",
    [
        lambda: growth("ito", steps=9, duration=0.3, random_initial=si.flat_band(1)),
        lambda: growth("stratonovich", steps=9, duration=0.3, correlation_time=0.2),
        lambda: si.Problem(si.burgers(16), si.flat_band(2), "u*integral(mean(u**2))", steps=9, correlation_time=0.5),
    ],
)
def test_the_derivatives_of_the_discrete_map(make):
    discrete = Discretisation(pickle.loads(pickle.dumps(make())).level)
    noise, v, w = np.random.default_rng(2).standard_normal((3, discrete.noise_size)) / 3
    path, h = Path(discrete, noise), 1e-5
    ahead, behind = Path(discrete, noise + h * v), Path(discrete, noise - h * v)
    np.testing.assert_allclose(path.gradient @ v, (ahead.value - behind.value) / (2 * h), rtol=1e-7)
    expansion = Expansion(path, np.ones(1))
    hv, hw = expansion.hessian(np.array([v, w]))
    np.testing.assert_allclose(hv, (ahead.gradient - behind.gradient)[0] / (2 * h), atol=1e-7 * np.abs(hv).max())
    assert w @ hv == pytest.approx(v @ hw, rel=1e-10)
    assert expansion.curvature(v[None])[0] == pytest.approx(v @ hv, rel=1e-10)


@pytest.mark.parametrize("calculus", CALCULI)
def test_samples_of_geometric_brownian_motion(calculus):
    histogram = si.sample_direct(geometric(calculus, 200), 0.3, 40_000)
    mean, error = histogram.moments["mean"]
    assert abs(mean - math.exp(-1.05 + 0.225 * (calculus != "ito"))) < 4 * error


def test_samples_on_a_grid_tell_the_calculi_apart():
    theory = {calculus: si.find_instanton(growth(calculus, steps=200), 2.5) for calculus in CALCULI}
    values = {calculus: si.prefactor(instanton).log_prefactor for calculus, instanton in theory.items()}
    assert values["stratonovich"] - values["ito"] > 0.3
    for calculus, instanton in theory.items():
        for estimate in (si.sample_ibis(instanton, 0.02, 6000), si.sample_linear(instanton, 1500)):
            assert abs(estimate.log_prefactor - values[calculus]) < 3.5 * estimate.log_pdf_error + 0.01 < 0.15


def test_a_target_beyond_the_domain_of_an_amplitude_fails_and_samples_stay_inside():
    problem = si.Problem(si.equations("dt(u) = -u + sqrt(u)*eta", calculus="ito"), None, "u", initial=1.0, steps=200)
    point = si.solve(problem, [-0.5])[0]
    assert point.status != "ok" and point.advice
    histogram = si.sample_direct(problem, 0.5, 2000)
    mean, error = histogram.moments["mean"]
    assert not histogram.blown_up and abs(mean - math.exp(-1)) < 4 * error


@pytest.mark.parametrize("method", METHODS)
def test_a_random_start_with_no_forcing(method):
    problem = si.Problem(si.equations("dt(u) = u**2"), None, "u", random_initial=si.covariance([1.0]), steps="auto")
    assert_values(point_of(problem, 2.0, prefactor=method), 2 / 9, -2 * math.log(3))


def test_a_random_parameter_and_its_samples():
    equation = si.equations(["dt(u) = a*u", "dt(a) = 0"])
    problem = si.Problem(equation, None, "u", random_initial=si.covariance([0, 1.0]), initial=[1, 0], steps=100)
    point = point_of(problem, math.e)
    assert_values(point, 0.5, -1.0)
    estimate = si.sample_ibis(point.instanton, 0.1, 20_000)
    assert abs(estimate.log_prefactor + 1) < 4 * estimate.log_pdf_error
    mean, error = si.sample_direct(problem, 0.2, 20_000).moments["mean"]
    assert abs(mean - math.exp(0.1)) < 4 * error


def test_a_random_field_keeps_its_zero_mode():
    """|û₁|² of a Gaussian field is exponential, whatever mixture of start and forcing made it."""
    start = si.flat_band(1, amplitude=3.0, mean=False)
    problem = si.Problem(si.heat(16), si.flat_band(1), "mean(u**2)", random_initial=start, steps="auto")
    mean = (3 * math.exp(-2) + (1 - math.exp(-2)) / 2) / math.pi
    results = si.solve(problem, [2.0])
    assert results[0].zero_modes == 1
    assert results.log_pdf(1.0)[0] == pytest.approx(-2 / mean - math.log(mean), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_the_stationary_density_of_a_gradient_system(method):
    problem = si.Problem(
        si.gradient_system([0, 0, 1.5, 0, 0.25]), si.covariance([2]), "value", duration=math.inf, steps="auto"
    )
    assert_values(point_of(problem, 2.0, prefactor=method), 10.0, math.log(3) / 2, 2e-4)


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e7])
def test_the_stable_state_is_found_in_any_unit_of_time(unit):
    equation = si.equations("dt(u) = r*(u - u**3) + sqrt(2*r)*eta", parameters={"r": unit})
    problem = si.Problem(equation, None, "u", duration=math.inf, steps="auto", initial=0.05)
    assert_values(point_of(problem, 1.6), (1.6**2 - 1) ** 2 / 4, math.log(2) / 2, 2e-4)


def test_a_stationary_density_with_multiplied_noise():
    """ρ ∝ u⁻² exp(2(ln u − u)/ε) in Itô's calculus."""
    equation = si.equations("dt(u) = u*(1 - u) + u*eta", calculus="ito")
    point = point_of(si.Problem(equation, None, "u", duration=math.inf, steps="auto", initial=0.5), 2.0)
    assert_values(point, 2 * (1 - math.log(2)), math.log(2) / 2 - 2 * math.log(2), 2e-4)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("dt(u) = u - u**3 + eta", {}, "unstable"),
        ("dt(u) = eta", {}, "neutral"),
        (["dt(a) = eta1", "dt(u) = -u + a**2 + eta2"], {}, "neutral"),
        (["dt(a) = 1e-4*a + 1e-3*eta1", "dt(u) = -u + a + eta2"], {}, "unstable"),
        ("dt(u) = 1 + eta", {}, "keeps moving"),
        (["dt(u) = v", "dt(v) = (1 - u**2)*v - u + eta"], {"initial": [1, 0]}, "keeps moving"),
        ("dt(u) = -u + cos(t) + eta", {}, "depend on the time"),
        ("dt(u) = -u + eta", {"random_initial": si.covariance([1])}, "forgets"),
    ],
)
def test_where_there_is_no_stationary_density(text, options, message):
    with pytest.raises(si.InputError, match=message):
        si.Problem(si.equations(text), None, "u", duration=math.inf, **{"steps": "auto"} | options)


def test_a_neutral_mode_that_is_not_felt():
    problem = si.Problem(si.heat(16), si.flat_band(2, mean=True), "dx(u)", duration=math.inf, steps="auto")
    assert_values(point_of(problem, 1.0), math.pi / 2, math.log(math.pi) / 2)


def test_errors_along_long_paths_cover_the_truth():
    problem = si.Problem(si.ornstein_uhlenbeck(), si.covariance([2]), "value", duration=math.inf, steps="auto")
    histograms = [si.sample_direct(problem, 1.0, 3000, seed=seed, bin_width=0.5) for seed in range(60)]
    for name, truth in (("mean", 0), ("variance", 1)):
        scores = [(h.moments[name][0] - truth) / h.moments[name][1] for h in histograms]
        assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.25
    more = si.sample_direct(problem, 1.0, 5000, bin_width=0.5, extend=histograms[0])
    np.testing.assert_array_equal(more.counts, si.sample_direct(problem, 1.0, 5000, bin_width=0.5).counts)


def test_hopping_between_wells_is_noticed():
    equation = si.equations("dt(u) = u - u**3 + eta")
    problem = si.Problem(equation, None, "u", duration=math.inf, steps="auto", initial=1.0, tolerance=1e-3)
    assert "still correlated" in si.sample_direct(problem, 0.2, 20_000).warnings[0]


def test_the_integral_of_squared_brownian_motion():
    problem = si.Problem(si.equations("dt(B) = eta"), None, "integral(B**2)", steps="auto")
    assert_values(point_of(problem, 1.0), math.pi**2 / 8, 0.572365)


def test_an_integral_mixed_with_a_final_value_for_an_sde_from_a_function():
    problem = si.Problem(
        si.SDE(1, lambda u: 0.5 * u, linear=0.5), si.covariance([1]), "u[0] + 2*integral(u[0])", steps="auto"
    )
    variance = quad(lambda s: (2 - math.exp(-s)) ** 2, 0, 1)[0]
    point = point_of(problem, 1.0)
    assert_values(point, 0.5 / variance, -math.log(variance) / 2)
    assert point.instanton.u.shape[1:] == (1,)


def test_an_integral_on_a_grid():
    problem = si.Problem(si.heat("auto"), si.flat_band(2), "integral(dx(u))", steps="auto")
    variance = sum(quad(lambda s, k=k: (1 - math.exp(-k * k * s)) ** 2 / k**2, 0, 1)[0] for k in (1, 2)) / math.pi
    assert_values(point_of(problem, 1.0), 0.5 / variance, -math.log(variance) / 2)


@pytest.mark.parametrize("tau", [0.01, 1.0])
def test_coloured_noise_in_the_stationary_heat_equation(tau):
    problem = si.Problem(si.heat(16), si.flat_band(2), "value", duration=math.inf, steps="auto", correlation_time=tau)
    variance = sum(1 / (2 * k * k * (1 + k * k * tau)) for k in (1, 2)) / math.pi
    assert_values(point_of(problem, 1.0), 0.5 / variance, -math.log(variance) / 2)


def test_coloured_noise_is_stationary_from_the_start():
    equation = si.equations("dt(u) = u*eta", calculus="stratonovich")
    point = point_of(si.Problem(equation, None, "u", initial=1.0, steps="auto", correlation_time=0.5), math.e)
    variance = 1 - 0.5 * (1 - math.exp(-2))
    assert_values(point, 0.5 / variance, -math.log(variance) / 2 - 1)


def test_cumulants_and_the_generating_function():
    """Of a log-normal variable."""
    problem = si.Problem(si.equations("dt(u) = eta"), None, "exp(u)", steps=4)
    density = si.solve(problem, np.exp(np.linspace(-1.2, 1.2, 41))).density(0.02)
    w = math.exp(0.02)
    assert density.cumulant(3) == (pytest.approx(w**1.5 * (w - 1) ** 2 * (w + 2), rel=1e-3), [])
    exact = math.log(quad(lambda y: math.exp(-5 * math.exp(y) - y * y / 0.04), -2, 2)[0] / math.sqrt(0.04 * math.pi))
    # The action is not convex beyond e, and the function does not exist for large s.
    np.testing.assert_allclose(density.log_generating_function([-5, 0, 30]), [exact, 0, np.nan], atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: si.equations("dt(u) = u*eta"), "calculus"),
        (lambda: si.equations("dt(u) = eta**2"), "linearly"),
        (lambda: si.equations("dt(u) = eta1*eta2"), "linearly"),
        (lambda: growth("ito", correlation_time=1.0), "stratonovich"),
        (lambda: si.solve(geometric("ito"), [2.0], prefactor="bvp"), "pins both ends"),
        (lambda: si.gelfand_yaglom(si.find_instanton(geometric("ito", 50), 2.0)), "pins both ends"),
        (lambda: si.Problem(si.allen_cahn(), si.flat_band(1), "integral(u)"), "must be text"),
        (lambda: si.Problem(si.heat(), si.flat_band(1), "integral(u)", duration=math.inf, steps="auto"), "integrals"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(si.InputError, match=message):
        make()


RUN = """
[model]
equations = "dt(c) = lap(c) - c + dx(c*eta) + 1"
calculus = "ito"
points = 24
initial = 1.0
[forcing]
spectrum = "flat"
k_max = 1.0
mean = false
[random_initial]
spectrum = "k**2"
k_max = 1.0
[observable]
expression = "c + integral(c)"
[time]
steps = "auto"
tolerance = 1e-3
[instanton]
targets = [3.0]
[pdf]
noise = 0.02
[sampling]
method = "ibis"
samples = 1500
"""


def test_all_together_from_a_run_file(tmp_path):
    (tmp_path / "run.toml").write_text(RUN)
    assert main(["run", str(tmp_path), "--set", "sampling.samples=500"]) == 0
    assert main(["run", str(tmp_path)]) == 0
    results = si.load(tmp_path / "results.h5")
    (point,), (estimate,) = results, results.samples
    assert estimate.samples == 1500 and point.arrays["u"].shape == (51, 24)
    assert abs(estimate.log_prefactor - point.log_prefactor) < 4 * estimate.log_pdf_error < 0.3
    again = si.solve(si.read_problem(tmp_path), [3.0], start=results, prefactor="radon")[0]
    assert_values(again, point.action, point.log_prefactor, 2e-3)
    assert main(["run", str(tmp_path), "--set", "random_initial.amplitude=2"]) == 2


def test_a_weak_mode_that_is_slow_fills_the_window():
    equation = si.equations(["dt(a) = -1e-5*a + 1e-3*eta1", "dt(b) = -b + eta2"])
    point = point_of(si.Problem(equation, None, "a + b", duration=math.inf, steps="auto"), 1.0)
    assert_values(point, 0.5 / 0.55, -math.log(0.55) / 2)


@pytest.mark.parametrize(
    "equation",
    [
        si.equations("dt(u) = eta1 + 1j*eta2", complex=["u"]),
        si.SDE(2, lambda u: 0 * u, symmetries=[[[0, 1], [-1, 0]]]),
    ],
)
def test_a_rotation_turns_the_coloured_noise_too(equation):
    forcing = si.covariance([1, 1]) if equation.names[0] == "u[0]" else None
    problem = si.Problem(equation, forcing, lambda u: u[0] ** 2 + u[1] ** 2, steps="auto", correlation_time=1.0)
    assert_values(point_of(problem, 2.0), math.e, math.log(math.pi) + 1)


def test_the_stationary_density_of_a_weakly_damped_oscillator():
    equation = si.equations(["dt(q) = v", "dt(v) = -q - q**3 - 0.1*v + sqrt(0.2)*eta"])
    assert_values(point_of(si.Problem(equation, None, "q", duration=math.inf, steps="auto"), 1.0), 0.75, 0.0)


@pytest.mark.parametrize("steps", [600, '"auto"'])
def test_a_study_over_finite_and_infinite_durations(tmp_path, steps):
    (tmp_path / "run.toml").write_text(
        '[model]\nequations = "dt(u) = u - u**3 + sqrt(2)*eta"\ninitial = 1.0\n[observable]\nexpression = "u"\n'
        f"[time]\nsteps = {steps}\n[instanton]\ntargets = [0.3, 1.5]\n[pdf]\nnoise = 0.01\n"
        '[sampling]\nmethod = "ibis"\nsamples = 500\n[study.vary]\ntime.duration = [1.0, inf]\n'
    )
    assert main(["run", str(tmp_path), "--set", "output.figures=false"]) == 0
    (_, finite), (_, stationary) = si.load_study(tmp_path)
    assert finite.action[0] > 1.1 * stationary.action[0]
    np.testing.assert_allclose(stationary.action, (stationary.target**2 - 1) ** 2 / 4, rtol=1e-3)
    np.testing.assert_allclose(stationary.log_prefactor, math.log(2) / 2, atol=1e-3)
    assert abs(stationary.samples[1].log_prefactor - math.log(2) / 2) < 4 * stationary.samples[1].log_pdf_error
    assert main(["run", str(next(tmp_path.glob("*inf*"))), "--set", "output.figures=false"]) == 0


@pytest.mark.parametrize("units", [1.0, 1e-6])
@pytest.mark.parametrize(
    ("terms", "steps"), [("c*(1 - c/s) + c*eta", 150), ("dx(c*eta)", "auto"), ("cos(x + t)*s*eta - c*dx(c)/s", 150)]
)
def test_a_held_noise_keeps_the_rank_fixed_and_the_value(terms, steps, units, monkeypatch):
    equation = si.equations(f"dt(c) = lap(c)/2 + {terms}", points=24, parameters={"s": units}, calculus="ito")
    problem = si.Problem(equation, si.mexican_hat(), "c/s", steps=steps, initial=units, tolerance=1e-3)
    instanton, tracked, track = si.find_instanton(problem, 2.0, survey=False), [], low_rank.track
    monkeypatch.setattr(low_rank, "track", lambda *given: tracked.append(track(*given)) or tracked[-1])
    dense, factored = (si.prefactor(instanton, method, tolerance=1e-7) for method in ("riccati", "low-rank"))
    assert factored.log_prefactor == pytest.approx(dense.log_prefactor, abs=2e-7)
    assert np.mean(tracked) > 4
