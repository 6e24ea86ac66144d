"""Uneven steps, and steps, points and targets that the program chooses."""

import pickle

import numpy as np
import pytest
from dynamics.test_equations import VARIANTS, small
from helpers import (
    BURGERS_RUN,
    METHODS,
    OPTIMISERS,
    burgers,
    column,
    command,
    ou_variance,
    sets,
    stamps,
    two_mode,
    write_run,
)
from instanton.test_instanton import REFERENCES
from runs.test_resume import StopAfter
from scipy import stats

import spectral_instanton as si
from spectral_instanton._analysis.plan import Plan
from spectral_instanton._analysis.sweep import Ledger, sweep
from spectral_instanton._core.errors import Stopped
from spectral_instanton._core.parallel import ALONE
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.mesh import Mesh
from spectral_instanton._dynamics.path import Expansion, Path
from spectral_instanton._dynamics.problem import problem_at
from spectral_instanton._instanton.search import SearchOptions
from spectral_instanton._prefactor.methods import PrefactorOptions
from spectral_instanton._runs.watch import Checkpoints

AUTO = sets("time.steps=auto", "model.points=auto", "time.tolerance=1e-3")


def graded(problem, steps, exponential=True):
    lengths = problem.duration * np.diff(-(np.linspace(1, 0, steps + 1) ** 2))
    return problem_at(problem.level.with_mesh(Mesh(problem.duration, lengths, exponential)))


def covers(point, action, log_prefactor, slack=0.0):
    """The slack is the reference's own error."""
    assert point.status == "ok" and not point.warnings, (point.advice, point.warnings)
    assert abs(point.action - action) <= point.action_error + slack * action
    assert abs(point.log_prefactor - log_prefactor) <= point.log_prefactor_error + slack


@pytest.mark.parametrize(("name", "options"), VARIANTS)
def test_taylor_and_adjoint_on_uneven_exponential_steps(name, options):
    discrete = Discretisation(graded(small(name, **options), 9).level)
    noise, v, w = np.random.default_rng(2).standard_normal((3, discrete.noise_size))
    path, ahead, behind = (Path(discrete, noise + h * v) for h in (0, 1e-5, -1e-5))
    np.testing.assert_allclose(path.gradient @ v, (ahead.value - behind.value) / 2e-5, rtol=1e-7)
    hv, hw = Expansion(path, np.ones(1)).hessian(np.array([v, w]))
    np.testing.assert_allclose(hv, (ahead.gradient - behind.gradient)[0] / 2e-5, atol=1e-7 * np.abs(hv).max())
    assert w @ hv == pytest.approx(v @ hw, rel=1e-10)


@pytest.mark.parametrize(("method", "exponential"), [*((method, True) for method in METHODS), ("low-rank", False)])
def test_second_order_on_uneven_steps(method, exponential):
    # A matrix that mixes two rates makes the noise of each step point another way.
    problem = si.Problem(si.two_mode(), si.covariance([[1, 0.3], [0.3, 0.25]]), "gradient")
    limit = si.solve(problem.replace(steps=20_000), [-4], prefactor="riccati")[0]
    points = [
        si.solve(graded(problem, steps, exponential), [-4], prefactor=method, prefactor_tolerance=1e-7)[0]
        for steps in (64, 128)
    ]
    for name in ("action", "log_prefactor"):
        coarse, fine = (getattr(point, name) - getattr(limit, name) for point in points)
        assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_exponential_steps_keep_a_stiff_steady_state():
    equation = si.SDE(1, lambda u: -5000 + 0 * u, linear=1000)
    instanton = si.find_instanton(si.Problem(equation, si.covariance([1]), "value", steps="auto", initial=[5]), 5.1)
    assert instanton.action == pytest.approx(10, rel=1e-10) and instanton.u[1] == pytest.approx(5, rel=1e-12)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("case", REFERENCES)
def test_error_estimates_cover_the_reference_values(case, tolerance):
    make, _, rows = REFERENCES[case]
    results = si.solve(make().replace(steps="auto", tolerance=tolerance), [row[0] for row in rows])
    for point, (_, action, slope, log_prefactor) in zip(results, rows, strict=True):
        covers(point, action, log_prefactor, 1e-5)
        assert point.action_error <= tolerance * action + 1e-12 and point.log_prefactor_error <= 1.1 * tolerance
        np.testing.assert_allclose(point.slope, slope, rtol=tolerance, atol=1e-12)


@pytest.mark.parametrize("optimiser", OPTIMISERS)
@pytest.mark.parametrize("method", METHODS[:4])
def test_every_method_with_automatic_steps(method, optimiser):
    covers(
        si.solve(burgers(steps="auto", tolerance=1e-3), [-10], prefactor=method, method=optimiser)[0],
        37.79845,
        -1.432333,
    )


def test_steep_gradients_get_their_points():
    mild, steep = si.solve(burgers("auto", "auto"), [-1, -100])
    covers(mild, 0.937132, 0.172594)
    covers(steep, 664.9115, -4.605544, 1e-5)
    lengths = np.diff(steep.instanton.times)
    assert mild.points <= 48 < 192 <= steep.points <= 512 and steep.steps < 1500 and lengths.max() > 10 * lengths.min()


def test_automatic_points_leave_given_steps_alone():
    point, fine = (si.solve(burgers(points, 1000), [-10])[0] for points in ("auto", 256))
    covers(point, fine.action, fine.log_prefactor)
    assert point.steps == 1000


def test_a_pattern_that_repeats_gets_its_harmonics():
    problem = si.Problem(si.burgers("auto", 0.01), si.flat_band(10, k_min=10), "gradient", steps="auto", tolerance=1e-3)
    fine = si.solve(problem.replace(points=768), [-6])[0]
    covers(si.solve(problem, [-6])[0], fine.action, fine.log_prefactor, 1e-4)


@pytest.mark.parametrize("linear", [True, False])
def test_stiffness_that_only_the_fluctuations_feel(linear):
    drift = (lambda u: [u[0] - u[1] ** 2, 0]) if linear else (lambda u: [u[0] - u[1] ** 2, 1000 * u[1]])
    equation = si.SDE(2, drift, linear=[0, 1000 * linear])
    point = si.solve(si.Problem(equation, si.covariance([1, 1000]), "value", steps="auto", tolerance=1e-3), [2])[0]
    covers(point, 2 / ou_variance(1), 1.88329, 1e-4)


def test_an_unstable_step_is_refined_and_a_singularity_is_not():
    def solve(drift):
        return si.solve(
            si.Problem(si.SDE(1, drift), si.covariance([2]), "value", duration=10, steps="auto", initial=[5]), [1.0]
        )[0]

    covers(solve(lambda u: 30 * (u + u**3)), 22.5, np.log(30) / 2)
    point = solve(lambda u: -(u**2))
    assert point.status == "blow-up" and "time.steps" not in point.advice


def test_a_target_next_to_a_moving_typical_value():
    problem = si.Problem(si.SDE(1, lambda u: u), si.covariance([1]), "value", steps="auto", initial=[1])
    for point in si.solve(problem, np.exp(-1) + np.array([0, 1e-6, 1e-2])):
        covers(point, (point.target - np.exp(-1)) ** 2 / 2 / ou_variance(1), -np.log(ou_variance(1)) / 2)


def test_single_calls_meet_the_tolerance_too():
    instanton = pickle.loads(pickle.dumps(si.find_instanton(two_mode(steps="auto"), -3)))
    assert abs(instanton.action - 4.610382) <= instanton.action_error < 5e-4
    assert instanton.u.shape == (len(instanton.times), 2) and -instanton.u[-1] @ [1, 2] == pytest.approx(-3)
    result, even = si.prefactor(instanton, times=[-0.37]), si.find_instanton(two_mode(), -3)
    assert abs(result.log_prefactor + 0.1484609) <= result.error < 1e-4
    assert result.covariances[0].time == pytest.approx(-0.37)
    np.testing.assert_allclose(
        result.covariances[0].matrix, si.prefactor(even, times=[-0.37]).covariances[0].matrix, rtol=5e-3
    )
    assert si.fluctuation_variance(instanton, [-0.37]) == pytest.approx(
        si.fluctuation_variance(even, [-0.37]), rel=5e-3
    )
    assert si.gelfand_yaglom(instanton).log_dirichlet == pytest.approx(si.gelfand_yaglom(even).log_dirichlet, abs=1e-4)
    assert si.find_instanton(two_mode(steps="auto"), -11, start=even).action == pytest.approx(55.10583, rel=1e-4)


def test_refinement_of_the_duration_with_automatic_steps():
    problem = si.Problem(si.gradient_system(), si.covariance([2]), "value", steps="auto")
    covers(si.solve(problem, [1.0], refine=si.Refinement(1e-3, duration=True))[0], 0.75, 0)


def test_the_samplers():
    problem = si.Problem(si.gradient_system(), si.covariance([2]), "value", duration=6, steps="auto")
    x = np.linspace(-4, 4, 801)

    def density(a, noise):
        return np.exp(-(a**2 / 2 + a**4 / 4) / noise) / np.trapezoid(np.exp(-(x**2 / 2 + x**4 / 4) / noise), x)

    histogram = si.sample_direct(problem, 1.0, 20_000, extend=si.sample_direct(problem, 1.0, 5000))
    variance, error = histogram.moments["variance"]
    assert abs(variance - np.trapezoid(x**2 * density(x, 1.0), x)) < 4 * error
    instanton = si.find_instanton(problem, 2.0)
    weighted = si.sample_ibis(instanton, 0.01, 20_000)
    assert abs(weighted.log_pdf - np.log(density(2.0, 0.01))) < 4 * weighted.log_pdf_error < 0.1
    linear = si.sample_linear(instanton, 20_000)
    assert abs(linear.log_prefactor) < 4 * linear.log_pdf_error < 0.05


def test_automatic_targets_resolve_a_lognormal():
    problem = si.Problem(si.ornstein_uhlenbeck(), si.covariance([1]), lambda u: np.exp(u[0]), steps="auto")
    results = si.solve(problem, "auto", noise=[0.001, 0.2], probability=1e-10)
    assert 20 < len(results) < 120 and (results.action[[0, -1]] / 0.2 > np.log(1e10)).all()
    for noise in results.noise:
        exact, moments = stats.lognorm(np.sqrt(noise * ou_variance(1))), results.moments(noise)
        a = exact.ppf(np.linspace(1e-6, 1 - 1e-6, 99))
        np.testing.assert_allclose(results.density(noise).log_pdf(a), exact.logpdf(a), atol=3e-3)
        found = (moments.mean, moments.variance, moments.skewness, moments.flatness - 3)
        assert found == pytest.approx(exact.stats("mvsk"), rel=2e-3, abs=1e-3) and not moments.warnings


def test_automatic_targets_on_one_side_of_a_degenerate_origin():
    results = si.solve(si.Problem(si.heat(16), si.flat_band(1), "energy", steps="auto"), "auto")
    mean = ou_variance(1) / (2 * np.pi)
    assert results.target.min() > 0 and results.target.max() > 27 * mean
    np.testing.assert_allclose(results.log_pdf(1), -results.target / mean - np.log(mean), atol=1e-3)


def test_a_run_with_everything_automatic(tmp_path, cli):
    run, options = write_run(tmp_path, BURGERS_RUN), [*AUTO, *sets("instanton.targets=auto", "sampling.samples=500")]
    assert "auto targets" in cli("check", run, *options).out
    cli("run", run, *options)
    parts, whole, before = si.load(run), si.load(run / "results.h5"), stamps(run, "points")
    assert len({point.points for point in parts}) > 2 and not whole.moments(1.0).warnings
    for ours, theirs in zip(parts, whole, strict=True):
        assert ours.arrays.keys() == theirs.arrays.keys()
        assert ours.arrays["names"] == theirs.arrays["names"] == [b"u"]
        for name, array in (item for item in ours.arrays.items() if item[0] != "names"):
            np.testing.assert_allclose(theirs.arrays[name], array, atol=1e-11 * np.abs(array).max())
    cli("run", run, *options, "--overwrite", *sets("sampling.method=ibis", "sampling.samples=50"))
    assert stamps(run, "points") == before and len(si.load(run).samples) == len(before)


@pytest.mark.parametrize("split", ["targets", "columns"])
def test_ranks_choose_alike(tmp_path, cli, split):
    run, options = (
        write_run(tmp_path, BURGERS_RUN),
        [*AUTO, *sets("instanton.targets=auto", "instanton.targets.count=4", "sampling.samples=200")],
    )
    cli("run", run, *options)
    command(
        "run",
        run,
        "--out",
        run / "mpi",
        *options,
        *sets(f"resources.split={split}", "prefactor.method=low-rank"),
        ranks=2,
    )
    np.testing.assert_allclose(*(column(d / "instantons.csv", "log_prefactor") for d in (run, run / "mpi")), atol=1e-3)
    np.testing.assert_array_equal(*(column(d / "sampling.csv", "count") for d in (run, run / "mpi")))


def test_an_automatic_point_resumes(tmp_path):
    problem, ledger, stops = burgers("auto", "auto", tolerance=1e-3), Ledger(), 0
    ledger.monitor = lambda _: Checkpoints(tmp_path / "point.npz", np.inf, StopAfter(25), "")
    while not ledger.points and stops < 60:
        try:
            sweep(
                problem.level, np.array([[-10.0]]), Plan(SearchOptions(), PrefactorOptions("low-rank")), ALONE, ledger
            )
        except Stopped:
            stops += 1
    assert stops > 2
    covers(*ledger.points.values(), 37.79845, -1.432333)


def test_what_cannot_be_automatic_is_refused():
    with pytest.raises(si.InputError, match="fixes the grid"):
        si.Problem(si.burgers("auto"), si.covariance(np.ones(16)), "value")
    with pytest.raises(si.InputError, match="scalar observable"):
        si.solve(two_mode("state"), "auto")
    with pytest.raises(si.InputError, match='a number or "auto"'):
        two_mode(steps="many")
    nu = 1.0
    equation = si.SPDE(si.Grid("auto"), linear=lambda k: nu * k**2, pointwise=lambda u: u**3)
    problem, nu = si.Problem(equation, si.mexican_hat(), "value"), 2.0
    assert "variable of a loop" in si.solve(problem, [1.0])[0].advice
