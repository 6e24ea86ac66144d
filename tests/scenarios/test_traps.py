"""Well-posed problems that invite a wrong number. Values without a formula come from an independent computation."""

import numpy as np
import pytest
from helpers import BURGERS_RUN, burgers, ou_variance, sets, two_mode, write_run

import spectral_instanton as si
from spectral_instanton._instanton import survey


def lorenz(u):
    return [10 * (u[0] - u[1]), u[1] + u[0] * u[2] - 28 * u[0], 8 / 3 * u[2] - u[0] * u[1]]


def chaos(steps=2000):
    return si.Problem(
        si.SDE(3, lorenz), si.covariance([1, 1, 1]), "value", duration=2, steps=steps, initial=[-5, -7, 20]
    )


def said(problem, target):
    point = si.solve(problem, [target])[0]
    return " ".join([*point.warnings, point.advice])


@pytest.mark.parametrize(
    ("make", "targets"),
    [
        (burgers, [-20, -1, 0, 3]),
        (lambda: two_mode(steps=1000), [-1, 3]),
        (lambda: si.Problem(si.navier_stokes(16, friction=0.1), si.flat_band(2), "vorticity", steps=100), [1]),
        (lambda: si.Problem(si.kdv(128), si.flat_band(1), "value", steps=2000), [3]),
        (lambda: si.Problem(si.allen_cahn(32), si.flat_band(2, mean=False), "value", steps=400), [0.5]),
    ],
)
def test_clean_problems_stay_quiet(make, targets):
    assert [(point.status, point.warnings) for point in si.solve(make(), targets)] == [("ok", [])] * len(targets)


@pytest.mark.parametrize("surveyed", [True, False])
def test_the_first_step_does_not_overshoot(surveyed):
    pendulum = si.SDE(2, lambda u: [-u[1], np.sin(u[0])], linear=[0, 0.5])
    problem = si.Problem(pendulum, si.covariance([0, 1]), lambda u: 1 - np.cos(u[0]), duration=2, initial=[0.2, 0])
    assert si.solve(problem, [0.5], survey=surveyed).action == pytest.approx(0.78946, rel=1e-4)


@pytest.mark.parametrize(("seed", "steps"), [(0, 2000), (1, 2000), (2, "auto")])
def test_the_lowest_minimum_in_chaos(seed, steps):
    point = si.solve(chaos(steps), [5.0], seed=seed)[0]
    assert point.action == pytest.approx(4.366, abs=5e-3) and "descents" in point.searched


@pytest.mark.slow
def test_a_branch_is_followed_through_a_long_sweep():
    targets = np.linspace(-12, 12, 25)
    together = si.solve(chaos(), targets, prefactor=None)
    for index in (2, 11, 19):
        assert together[index].action == pytest.approx(si.find_instanton(chaos(), targets[index]).action, rel=1e-6)


def test_a_survey_that_is_cut_short_says_so(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(survey, "_MOST_BUDGET", 1e-6)
    assert "cut short" in cli("run", write_run(tmp_path, BURGERS_RUN)).out
    assert "cut short" in str(si.load(tmp_path / "results.h5"))
    assert "cut short" not in cli("run", tmp_path, "--overwrite", *sets("instanton.survey=false")).out


def test_a_target_beyond_several_interactions():
    """The last unknown is the eighth power of the first, to leading order."""
    chain = si.SDE(4, lambda u: [0, *-(u[:-1] ** 2)], linear=1)
    problem = si.Problem(chain, si.covariance([1, 0, 0, 0]), lambda u: u[3], duration=2, steps=200)
    weak, strong = si.solve(problem, [0.01, 2.56])
    assert (weak.status, weak.copies) == ("ok", 2) and strong.action == pytest.approx(4 * weak.action)


@pytest.mark.parametrize("frame", [[[1, 1], [1, -1]], [[1, 0], [0, 1e-9]], [[0.8, 0.6], [-0.3, 2]]])
@pytest.mark.parametrize("targets", [[-0.4], [-0.7, -0.5, -0.4]])
def test_mirror_images_in_any_coordinates(frame, targets):
    frame = np.array(frame, float)

    def maier_stein(v):
        x, y = np.linalg.inv(frame) @ v
        return frame @ [x**3 - x + 10 * x * y * y, (1 + x * x) * y]

    observable = si.Observable(inner=np.linalg.inv(frame)[:1])
    problem = si.Problem(
        si.SDE(2, maier_stein), si.covariance(frame @ frame.T), observable, duration=4, initial=-frame[:, 0]
    )
    assert si.solve(problem, targets, survey=False).log_pdf(0.01)[-1] == pytest.approx(-21.544, abs=5e-3)


@pytest.mark.parametrize("phase", [0, 1])
def test_discrete_translations(phase):
    equation = si.SPDE(
        si.Grid(32),
        components=2,
        linear=lambda k: [k**2, 0],
        pointwise=lambda f: [f[0] ** 2 / 2, f[1]],
        outer=lambda k: [[1j * k, -1], [0, 0]],
    )
    energy = si.Observable(lambda u: u**2 / 2, inner=[[1, 0]], mean=True)
    problem = si.Problem(
        equation, si.mexican_hat(fields=[0]), energy, steps=200, initial=lambda x: [0 * x, 15 * np.sin(3 * x + phase)]
    )
    results = si.solve(problem, [2.0], survey=False)
    assert results[0].copies % 3 == 0 and results.log_pdf(1.0) == pytest.approx(-10.486, abs=5e-3)


def test_a_covariance_in_mixed_units():
    units = np.array([1e-9, 1])
    forcing = si.covariance(np.outer(units, units) * [[1, 0.5], [0.5, 1]])
    problem = si.Problem(si.ornstein_uhlenbeck([1, 1]), forcing, lambda u: u @ (1 / units), steps=5)
    assert si.solve(problem, [3.0]).action == pytest.approx(1.5 / ou_variance(1))


@pytest.mark.slow
def test_a_step_error_that_passes_through_zero():
    assert "time.steps" in said(burgers(512), -2820)


@pytest.mark.parametrize("in_linear", [0, 1000])
def test_stiffness_that_only_the_fluctuations_feel(in_linear):
    equation = si.SDE(2, lambda u: [u[0] - u[1] ** 2, (1000 - in_linear) * u[1]], linear=[0, in_linear])
    assert "log_prefactor by about" in said(
        si.Problem(equation, si.covariance([1, 1000]), "value", steps=100 if in_linear else 600), 2.0
    )


def test_a_failure_on_coarse_steps_names_them():
    stiff = si.SDE(1, lambda u: u + u**5)
    advice = si.solve(si.Problem(stiff, si.covariance([2]), "value", duration=10, steps=12), [6.0], max_iterations=5)[
        0
    ].advice
    assert "time.steps" in advice and "max_iterations" not in advice


def test_a_tail_behind_a_background_or_a_larger_field():
    assert "tail" in said(si.Problem(si.heat(32), si.mexican_hat(0.15), "value", initial=np.full(32, 300.0)), 301)
    equation = si.SPDE(
        si.Grid(16), components=2, linear=lambda k: k**2, pointwise=lambda f: [f[0] ** 2 / 2, 0], outer=lambda k: 1j * k
    )
    problem = si.Problem(equation, si.mexican_hat(fields=[0]), "gradient", initial=lambda x: [0 * x, 1e9 * np.sin(x)])
    assert "tail" in said(problem, -20)


def test_forcing_and_initial_states_beyond_the_grid():
    mean = si.Observable(mean=True)
    assert "of the forcing lies beyond" in said(si.Problem(si.kpz(32), si.mexican_hat(0.2), mean, steps=200), 0.5)
    assert "renormalisation" in said(si.Problem(si.kpz(32), si.flat_band(mean=True), "value", steps=200), 0.5)
    assert "initial state" in said(burgers(16, initial=lambda x: np.sin(x) + np.sin(9 * x) / 10), 0.5)


def test_a_prefactor_without_a_limit_is_not_extrapolated():
    problem = si.Problem(
        si.kpz("auto"), si.flat_band(mean=True), si.Observable(mean=True), steps="auto", tolerance=1e-2
    )
    point = si.solve(problem, [0.5], survey=False)[0]
    assert (
        point.status == "unresolved" and "white" in point.advice and point.action == pytest.approx(np.pi / 4, rel=1e-2)
    )


def test_moments_from_few_targets():
    assert "too few" in " ".join(si.solve(burgers(), np.linspace(-20, 4, 7)).moments(0.1).warnings)


def test_the_mean_mode():
    def problem(**mean):
        return si.Problem(
            si.allen_cahn(32),
            si.spectrum(lambda k: (1 + k**2) ** -2.0, **mean),
            "value",
            steps=400,
            initial=-np.ones(32),
        )

    assert "forcing.mean" in said(problem(), 0.0)
    assert si.solve(problem(mean=True), [0.0]).action == pytest.approx(4.056, abs=2e-3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_mean_flow_is_forced_along_every_axis(dimension):
    equation = si.navier_stokes(8, dimension)
    for component in range(dimension):
        mean = si.Observable(inner=[np.eye(dimension)[component].tolist()], mean=True)
        problem = si.Problem(equation, si.flat_band(0.5, mean=True), mean, steps=4)
        assert problem.rank == dimension and si.find_instanton(problem, 1.0).action == pytest.approx(
            (2 * np.pi) ** dimension / 2
        )


def test_spectra_of_the_wavevector():
    def action(function, dimension=2):
        return si.find_instanton(
            si.Problem(si.heat(16, dimension=dimension), si.spectrum(function, k_max=3), "gradient", steps=4), 1.0
        ).action

    k = np.array([(i, j) for i in range(-3, 4) for j in range(-3, 4) if 0 < i * i + j * j <= 9]).T
    variance = np.sum(k[0] ** 2 * np.exp(-(k[0] ** 2) - 3 * k[1] ** 2) * ou_variance(sum(k**2))) / (2 * np.pi) ** 2
    assert action(lambda k: np.exp(-(k[0] ** 2) - 3 * k[1] ** 2)) == pytest.approx(0.5 / variance)
    assert action(lambda k: 1 / sum(k**2)) == pytest.approx(action(lambda k: k**-2))
    assert action(lambda k: k[0] ** 2, 1) == pytest.approx(action(lambda k: k**2, 1))
    for function, cause in (
        (lambda k: np.exp(k[0]), "k and −k"),
        (lambda k: k**2 * np.exp(-(k[0] ** 2)), "wavevector"),
    ):
        with pytest.raises(si.InputError, match=cause):
            action(function)


def test_vorticity_needs_a_velocity():
    equation = si.SPDE(si.Grid(12, dimension=2), components=3, linear=1, pointwise=lambda f: 0 * f)
    assert "velocity" in said(si.Problem(equation, si.flat_band(1), "vorticity", steps=4), 1.0)
    chosen = si.Problem(equation, si.flat_band(1), si.observable(equation, "vorticity", component=1), steps=4)
    assert chosen.observe(equation.to_state(lambda x, y: [np.sin(y), -np.sin(y), 2 * np.sin(x)])) == pytest.approx(3)
    assert "velocity" not in said(chosen, 1.0)


@pytest.mark.parametrize("steps", [200, "auto"])
def test_the_typical_value_is_one_branch_on_every_mesh(steps):
    """Its noise is only the step's error, which is another on the survey's mesh."""
    equation = si.equations("1j*dt(u) + abs(u)**2*u = 1j*(eta1 + 1j*eta2)", complex=["u"])
    problem = si.Problem(equation, None, "abs(u)", initial={"u": 1.0}, steps=steps, tolerance=1e-3)
    results = si.solve(problem, [0.5, 0.999, 1.0, 1.0001, 1.5])
    np.testing.assert_allclose(results.log_pdf(0.01)[1:4], -np.log(0.02 * np.pi) / 2, atol=2e-3)


def relaxing(observable, drive="", **options):
    return si.Problem(si.equations(f"dt(u) = -u + eta {drive}"), None, observable, steps="auto", **options)


@pytest.mark.parametrize(
    ("observable", "target", "preimage", "derivative"),
    [("tan(u + 1)", -5, np.pi - np.arctan(5) - 1, 26), ("1/(u + 1)", -2, -1.5, 4)],
)
def test_a_pole_of_the_observable_is_no_preimage(observable, target, preimage, derivative):
    point, variance = si.solve(relaxing(observable), [target], strict=True)[0], ou_variance(1)
    assert point.action == pytest.approx(preimage**2 / 2 / variance, rel=1e-4)
    assert point.log_prefactor == pytest.approx(-np.log(derivative * variance**0.5), abs=1e-4)


def test_a_strong_fast_drive():
    point, mean = si.solve(relaxing("u", "+ 200*cos(256*pi*t)"), [1], strict=True)[0], 200 * -np.expm1(-1) / 804.25**2
    assert point.action == pytest.approx((1 - mean) ** 2 / 2 / ou_variance(1), rel=1e-4)


@pytest.mark.parametrize(("drive", "initial"), [("cos(64*x)", 0), ("0", "cos(128*x)"), ("0", "1 + cos(48*x)")])
def test_patterns_that_a_grid_aliases(drive, initial):
    equation = si.equations(f"dt(u) = lap(u)/10000 - u + {drive} + eta", points=32)
    assert "beyond the grid" in said(si.Problem(equation, si.mexican_hat(), "u", steps=50, initial=initial), 2)


def test_an_automatic_grid_holds_a_fine_pattern():
    equation = si.equations("dt(u) = lap(u) + cos(64*y) + eta", points="auto", dimension=2)
    assert si.Problem(equation, si.flat_band(1), "u").equation.grid.shape == (256, 256)


def test_a_turning_orbit_is_not_taken_for_a_barrier():
    equation = si.equations(["dt(a) = -a + 3*b + eta1", "dt(b) = -b - 3*a + eta2"])
    point = si.solve(si.Problem(equation, None, "a**2 + b**2", steps="auto"), [3])[0]
    assert point.status == "zero-mode" and "complex unknown" in point.advice


def test_a_stationary_density_ends_at_the_barrier():
    well = si.Problem(si.equations("dt(u) = u - u**3 + eta"), None, "u", initial=-1, duration=np.inf, steps="auto")
    assert [point.status for point in si.solve(well, [-0.3, 0.2, 1.3])] == ["ok", "other-basin", "other-basin"]


@pytest.mark.parametrize(("observable", "target"), [("cos(u)", -1), ("(u - 1)**2", 0), ("(u - 1)**3", 0)])
def test_the_density_diverges_at_a_critical_value(observable, target):
    on, beside = si.solve(relaxing(observable), [target, target + 1e-4])
    assert (on.status, beside.status) == ("degenerate", "ok") and np.isnan(on.log_prefactor)
