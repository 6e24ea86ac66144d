"""The mixture against exact distributions, and its parts against brute force."""

import itertools
import math
import pickle

import numpy as np
import pytest
from helpers import BURGERS_RUN, column, command, ou_variance, sets, table, write_run
from scipy import stats
from scipy.special import logsumexp

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._sampling.components import homogeneous_translations
from spectral_instanton._sampling.pilots import white_noises
from spectral_instanton._sampling.proposal import Component, Proposal
from spectral_instanton._sampling.translations import Translations


def sde(lines, observable, calculus=None, **options):
    return si.Problem(si.equations(lines, calculus=calculus), None, observable, **{"steps": "auto"} | options)


def pair(observable, **options):
    """Two independent Gaussians, each with the variance ε·ou_variance(1)."""
    return si.Problem(si.SDE(2, lambda u: 0 * u, linear=1), si.covariance([1, 1]), observable, steps="auto", **options)


def assert_tail(found, threshold, upper, exact, at_most=0.2):
    value, error = found.tail_probability(threshold, upper)
    assert abs(value - exact) < 4 * error < 4 * at_most * exact, (threshold, value, error, exact)


def assert_gaussian(found, mean, spread, far=5.0):
    for z in (-far, -1.3, 0.2, 2.1, far):
        assert_tail(found, mean + z * spread, z > 0, stats.norm.sf(abs(z)))
    for (value, error), exact in zip(found.moments.values(), (mean, spread**2, 0, 3), strict=True):
        assert abs(value - exact) <= 4 * error + 1e-9 * max(abs(exact), spread)
    assert not found.warnings


@pytest.fixture(scope="module")
def gaussian():
    return si.sample_density(pair(lambda u: u[0]), 0.3, 20_000)


def test_a_gaussian_in_every_bin(gaussian):
    spread = math.sqrt(0.3 * ou_variance(1))
    assert_gaussian(gaussian, 0, spread, far=7.0)
    inner, outer = (np.abs(gaussian.target) + side * gaussian.bin_width / 2 for side in (-1, 1))
    exact = (stats.norm.sf(inner, scale=spread) - stats.norm.sf(outer, scale=spread)) / gaussian.bin_width
    scores = (gaussian.log_pdf - np.log(exact)) / gaussian.log_pdf_error
    assert len(scores) > 60 and 0.7 < scores.std() < 1.3 and np.abs(scores).max() < 4.5
    assert gaussian.span[0] < -7 * spread < 7 * spread < gaussian.span[1] and gaussian.effective_samples.min() > 3


def test_both_tails_add_up_at_any_threshold(gaussian):
    thresholds = np.linspace(-3, 3, 41)
    upper, lower = (np.array([gaussian.tail_probability(a, side)[0] for a in thresholds]) for side in (True, False))
    assert np.allclose(upper + lower, 1) and (np.diff(upper) <= 0).all()
    value, error = gaussian.tail_probability(1e9)
    assert value == 0 < error < 1e-12 and gaussian.tail_probability(-1e9)[0] == 1


def test_extending_equals_drawing_at_once(gaussian):
    problem = pair(lambda u: u[0])
    first = pickle.loads(pickle.dumps(si.sample_density(problem, 0.3, 777)))
    extended = si.sample_density(problem, 0.3, 20_000, extend=first)
    assert np.allclose(extended.log_pdf, gaussian.log_pdf, rtol=0, atol=1e-9)
    assert sum(np.size(part) for part in extended.tally.values()) == sum(np.size(p) for p in first.tally.values())
    for changed in ({"seed": 1}, {"probability": 1e-11}, {"bin_width": 0.1}):
        with pytest.raises(si.InputError):
            si.sample_density(problem, 0.3, 20_000, extend=first, **changed)


def test_few_samples_are_not_trusted():
    assert any(
        "tail is known only as far as" in text for text in si.sample_density(pair(lambda u: u[0]), 1, 100).warnings
    )


@pytest.mark.parametrize(
    "arguments",
    [{"noise": 0}, {"samples": 1}, {"probability": 1e-200}, {"probability": 2}, {"bin_width": -1}, {"extend": 3}],
)
def test_bad_arguments(arguments):
    with pytest.raises(si.InputError):
        si.sample_density(pair(lambda u: u[0]), **{"noise": 1, "samples": 100} | arguments)


def test_a_vector_observable_is_refused():
    with pytest.raises(si.InputError, match="scalar"):
        si.sample_density(pair("state"), 1, 100)


@pytest.mark.slow
def test_a_ring_of_minima_that_nobody_declared():
    """The energy of two equal modes is exponential. Its lower tail has no instanton, and says so."""
    found = si.sample_density(pair("energy"), 1.0, 20_000, 1e-10)
    for depth in (0.5, 8, 22):
        assert_tail(found, depth * ou_variance(1), True, math.exp(-depth))
    assert len(found.warnings) == 1 and "lower tail" in found.warnings[0]


@pytest.mark.slow
def test_soft_modes_are_widened():
    """u² + 0.85 v² has the eigenvalue 0.85. The tail is one quadrature over the angle."""
    found = si.sample_density(pair(lambda u: u[0] ** 2 + 0.85 * u[1] ** 2), 1.0, 40_000)
    angles = np.linspace(0, np.pi, 200, endpoint=False)
    for a in (3, 10, 20):
        exact = np.mean(np.exp(-a / (2 * ou_variance(1) * (1 - 0.15 * np.sin(angles) ** 2))))
        assert_tail(found, a, True, exact, at_most=0.06)


@pytest.mark.slow
def test_error_bars_cover_where_two_branches_cross():
    problem, z = pair(lambda u: u[0] + u[1] ** 4 / 4), np.arange(-20, 20, 1e-3)
    spread = math.sqrt(0.2 * ou_variance(1))
    scores = []
    for seed in range(25):
        found = si.sample_density(problem, 0.2, 4000, seed=seed)
        for a in (0.4, 1.55, 4):
            exact = (stats.norm.sf((a - (spread * z) ** 4 / 4) / spread) * stats.norm.pdf(z)).sum() * 1e-3
            value, error = found.tail_probability(a)
            scores.append((value - exact) / error)
    assert abs(np.mean(scores)) < 0.4 and 0.7 < np.std(scores) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize(("calculus", "drift"), [("ito", -0.5), ("stratonovich", 0.0)])
def test_a_lognormal_in_odd_units(calculus, drift):
    found = si.sample_density(sde("dt(u) = u*eta", "u", calculus, initial=1e-7), 1.0, 30_000)
    for z in (-6, 1, 6):
        assert_tail(found, 1e-7 * math.exp(drift + z), z > 0, stats.norm.sf(abs(z)), at_most=0.1)


@pytest.mark.slow
def test_a_stationary_density_in_a_quartic_well():
    found = si.sample_density(sde("dt(u) = -u - u**3 + eta", "u", duration=math.inf), 1.0, 20_000, 1e-9)
    u = np.arange(-4, 4, 1e-4) + 5e-5
    weights = np.exp(-(u**2) - u**4 / 2)
    for a in (0.5, 1.5, 2.2):
        assert_tail(found, a, True, weights[u > a].sum() / weights.sum())
    assert "duration" in found.checked


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "observable", "variance"),
    [
        ({"random_initial": si.covariance([2.0, 1.0])}, lambda u: u[0], ou_variance(1) + 2 * math.exp(-2)),
        ({"correlation_time": 0.5, "duration": math.inf}, lambda u: u[0], 0.5 / 1.5),
    ],
    ids=["random start", "coloured"],
)
def test_other_kinds_of_randomness(options, observable, variance):
    assert_gaussian(si.sample_density(pair(observable, **options), 1.0, 10_000, 1e-8), 0, math.sqrt(variance))


def heat(dimension=1, source="", points=8, observable="u", **options):
    equation = si.equations(f"dt(u) = lap(u) {source} + eta", points=points, dimension=dimension)
    return si.Problem(equation, si.flat_band(2), observable, **{"steps": 8} | options)


@pytest.mark.parametrize(
    "dimension", [1, pytest.param(2, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.slow)]
)
def test_a_gaussian_field(dimension):
    squares = [sum(n * n for n in k) for k in itertools.product(range(-2, 3), repeat=dimension)]
    variance = sum(ou_variance(k2) for k2 in squares if 0 < k2 <= 4) / (2 * np.pi) ** dimension
    found = si.sample_density(heat(dimension), 2.0, 2500, 1e-8)
    assert_gaussian(found, 0, math.sqrt(2 * variance))
    assert found.moments["variance"][1] < 0.025 * 2 * variance


def lattice_of(problem):
    discrete = Discretisation(problem.level)
    return homogeneous_translations(discrete, 1.0, np.zeros(discrete.noise_size)).lattice


@pytest.mark.slow
def test_translations_are_used_only_along_homogeneous_axes():
    assert min(lattice_of(heat(2, "- u**3"))) > 1
    for problem in (
        heat(2, "- 1e-2*sin(x)*u**2"),
        heat(2, "- u**3", initial="cos(x)"),
        heat(2, "+ sin(x)*heaviside(u - 50)"),
    ):
        across, along = lattice_of(problem)
        assert across == 1 < along
    variance = sum(2 * ou_variance(k**2) for k in (1, 2)) / (2 * np.pi)
    assert_gaussian(si.sample_density(heat(1, initial="5*cos(x)"), 1.0, 8000, 1e-8), 5 / math.e, math.sqrt(variance))


@pytest.mark.slow
def test_between_walls():
    equation = si.equations(["dt(u) = lap(u) + eta", "u(x=0) = 1", "u(x=2) = 1"], points=16, length=2.0)
    middle = si.Observable(at=1.0)
    found = si.sample_density(si.Problem(equation, si.flat_band(2), middle, initial=1.0, steps="auto"), 1.0, 8000, 1e-8)
    assert_gaussian(found, 1, math.sqrt(ou_variance(np.pi**2 / 4)))


@pytest.mark.slow
def test_a_channel_is_read_all_along_its_walls():
    lines = ["dt(u) = lap(u) + eta", "u(y=0) = 1", "u(y=2) = 1"]
    equation = si.equations(lines, points=[8, 12], dimension=2, length=[2 * np.pi, 2.0])
    problem = si.Problem(equation, si.flat_band(2), si.Observable(at=[0, 1.0]), initial=1.0, steps=8)
    variance = (ou_variance(np.pi**2 / 4) + 2 * ou_variance(1 + np.pi**2 / 4)) / (2 * np.pi)
    assert lattice_of(problem)[0] > 1
    assert_gaussian(si.sample_density(problem, 1.0, 3000, 1e-8), 1, math.sqrt(variance))


@pytest.mark.slow
def test_translations_as_zero_modes():
    """The mean square of one forced wave is exponential."""
    problem = si.Problem(si.equations("dt(u) = lap(u) + eta", points=8), si.flat_band(1), "mean(u**2)", steps=8)
    found, mean = si.sample_density(problem, 1.0, 8000, 1e-9), 2 * ou_variance(1) / (2 * np.pi)
    assert_tail(found, 20 * mean, True, math.exp(-20), at_most=0.1)


def test_weights_equal_the_sum_over_all_translates():
    discrete, random = Discretisation(heat().level), np.random.default_rng(0)
    translations, labels = Translations(discrete, (5,)), discrete.model.labels
    mean, noise = random.standard_normal((2, 3, discrete.rank))
    axis = np.linalg.qr(random.standard_normal((mean.size, 1)))[0].reshape(1, *mean.shape)
    parts = [Component(0 * mean, axis[:0], np.zeros(0), 1, 0), Component(mean, axis, np.array([3.0]), 3, 1)]

    def shifted(rows, angle):
        waves = (rows[:, labels[:, 1] == 0] + 1j * rows[:, labels[:, 1] == 1]) * np.exp(1j * angle * labels[::2, 2])
        return waves.ravel().view(float)

    true = stats.multivariate_normal(np.zeros(mean.size)).logpdf(noise.ravel())
    terms = [true + math.log(1 / 4)]
    for angle in 2 * np.pi * np.arange(5) / 5:
        wide = np.eye(mean.size) + 2 * np.outer(*[shifted(axis[0], angle)] * 2)
        terms.append(stats.multivariate_normal(shifted(mean, angle), wide).logpdf(noise.ravel()) + math.log(3 / 20))
    proposal = Proposal.of(parts, np.linspace(-1, 0, 4), translations)
    assert proposal.log_weights(translations, noise[None])[0] == pytest.approx(true - logsumexp(terms))


def test_pilots_have_one_brownian_path_on_all_levels():
    base = heat().level
    halved, finer = base.with_half_steps(), base.with_points(16)
    longer = halved.with_mesh(halved.mesh.lengthened(2.0))
    first, second, third, fourth = (next(white_noises(base, level, 300))[1] for level in (base, halved, finer, longer))
    assert np.allclose((second[:, ::2] + second[:, 1::2]) / math.sqrt(2), first)
    assert np.array_equal(third, first) and np.array_equal(fourth[:, 16:], second)
    assert np.abs(np.cov(fourth.reshape(300, -1).T) - np.eye(fourth[0].size)).max() < 0.35


@pytest.mark.slow
def test_steps_that_are_too_long_for_the_tail_are_reported():
    problem = sde("dt(u) = u*eta", "u", "ito", initial=1.0, steps=8)
    assert any("time.steps" in text for text in si.sample_density(problem, 1.0, 5000).warnings)


@pytest.mark.slow
def test_paths_that_blow_up_are_weighed():
    found = si.sample_density(sde("dt(u) = -u + u**3 + eta", "u", steps=200, duration=3.0), 0.15, 3000, 1e-6)
    assert any("blew up" in text for text in found.warnings)
    assert found.tail_probability(0.0)[0] + found.tail_probability(0.0, False)[0] < 1


MIXTURE_RUN = BURGERS_RUN.replace("targets = [-3.0, 1.0, -1.0]", 'targets = "auto"\nprobability = 1e-4') + (
    '\n[pdf]\nnoise = [30.0]\n\n[sampling]\nmethod = "mixture"\nsamples = 1500\n'
)


@pytest.mark.slow
def test_a_run_is_extended_on_other_ranks(tmp_path, cli):
    whole, parts = (write_run(tmp_path / name, MIXTURE_RUN) for name in ("whole", "parts"))
    cli("run", whole, *sets("output.figures=true"))
    command("run", parts, *sets("sampling.samples=400"), ranks=2)
    command("run", parts, ranks=3)
    for name in ("log_pdf", "log_pdf_error", "log_pdf_theory", "tail_probability"):
        values = [column(place / "sampling.csv", name) for place in (whole, parts)]
        assert np.allclose(*values, rtol=1e-6, equal_nan=True)
    stored = si.load(whole / "results.h5").samples[0]
    fresh = si.sample_density(si.read_problem(whole), 30.0, 1500, 1e-4)
    assert np.allclose(stored.log_pdf, fresh.log_pdf) and stored.warnings == fresh.warnings
    assert si.sample_density(si.read_problem(whole), 30.0, 1600, 1e-4, extend=stored).samples == 1600
    assert "mixture" in [row["source"] for row in table(whole / "moments.csv")] and (whole / "sampling.png").exists()
    assert "sampling.probability" in cli("run", whole, *sets("instanton.probability=1e-5"), status=2).err


@pytest.mark.slow
def test_the_summary_says_where_the_theory_is_off(gaussian):
    from spectral_instanton._runs.runner import judge

    results = si.solve(pair(lambda u: u[0]), np.linspace(-2, 2, 5), noise=0.3)
    results.samples.append(gaussian)
    assert len(judge(results).lines) == 1
    for point in results:
        point.branches[:, 1] += math.log(3)
    assert "times too high" in judge(results).lines[1]
    assert len(gaussian.to_xarray()["log_pdf"]) == len(gaussian.target)
    ratios = gaussian.plot(what="ratio", theory=results).lines[0].get_ydata()
    assert np.nanmedian(np.array(ratios, float)) == pytest.approx(1 / 3, rel=0.05)
