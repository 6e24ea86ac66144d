import logging

import numpy as np
import pytest
from helpers import METHODS, RICCATI_METHODS, burgers, ou_variance, two_mode

import spectral_instanton as si
from spectral_instanton._instanton.instanton import expansion_of
from spectral_instanton._prefactor import radon


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("observable", "target", "expected"),
    [
        ("gradient", -11, -0.512327),
        ("state", (-1.5, 1), 2.140755),
        (lambda u: u[0] + u[0] * u[1] + u[1] ** 2, 4, -0.7673793),
    ],
)
def test_two_mode_references_by_every_method(method, observable, target, expected):
    result = si.prefactor(si.find_instanton(two_mode(observable), target), method)
    assert result.method == method and result.log_prefactor == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_quadratic_observable_of_a_linear_equation(method):
    """The matrix U is singular here, and ±√a both count."""
    problem = si.Problem(si.ornstein_uhlenbeck(), si.covariance([1]), lambda u: u[0] ** 2, steps=50)
    result = si.prefactor(si.find_instanton(problem, 3), method)
    assert result.log_prefactor == pytest.approx(-np.log(3 * ou_variance(1)) / 2, abs=1e-8)


def test_a_nonlinear_vector_observable_obeys_the_change_of_variables():
    plain = si.solve(two_mode("state", 500), [[1.0, 0.5]])[0]
    problem = two_mode(lambda u: [np.exp(u[0]), u[1] + u[0] ** 2], 500)
    for method in METHODS:
        mapped = si.solve(problem, [[np.e, 1.5]], prefactor=method)[0]
        assert mapped.log_prefactor == pytest.approx(plain.log_prefactor - 1, abs=5e-5)


def test_fredholm_against_the_full_hessian():
    instanton = si.find_instanton(burgers(16, 60), -8)
    expansion = expansion_of(instanton)
    gradient = expansion.path.gradient[0]
    projector = np.eye(len(gradient)) - np.outer(gradient, gradient) / (gradient @ gradient)
    operator = expansion.hessian(projector) @ projector
    values = np.linalg.eigvalsh(operator)
    result = si.prefactor(instanton, "fredholm", tolerance=1e-6)
    assert result.log_prefactor == pytest.approx(-(np.log(gradient @ gradient) + np.log1p(-values).sum()) / 2, abs=3e-6)
    leading = values[np.argsort(-np.abs(values))[:5]]
    np.testing.assert_allclose(result.details["eigenvalues"][:5], leading, rtol=1e-6)
    mode = result.details["modes"][0].ravel()
    np.testing.assert_allclose(operator @ mode, leading[0] * mode, atol=1e-6)
    assert instanton.eigenvalue == pytest.approx(values.max(), abs=0.01)
    assert si.prefactor(instanton, "fredholm", tolerance=1e-6).log_prefactor == result.log_prefactor


def test_fredholm_finds_an_eigenvalue_with_more_copies_than_its_block():
    problem = si.Problem(
        si.ornstein_uhlenbeck([1] * 21), si.covariance([1] * 21), lambda u: u[0] + sum(u[1:] ** 2), steps=20
    )
    instanton = si.find_instanton(problem, 0.35)
    expected = -np.log(ou_variance(1)) / 2 - 10 * np.log(1 - 0.7)
    assert si.prefactor(instanton, "fredholm").log_prefactor == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("method", [*RICCATI_METHODS, "fredholm"])
def test_through_a_pole(method):
    instanton = si.find_instanton(si.Problem(si.kdv(64), si.flat_band(1), "value", steps=500), 2)
    result = si.prefactor(instanton, method, times=[] if method == "fredholm" else [0])
    assert result.log_prefactor == pytest.approx(-0.4963146, abs=1e-4)
    assert all(np.linalg.eigvalsh(covariance.matrix)[0] < -0.1 for covariance in result.covariances)


def test_radon_is_stable_however_stiff():
    instanton = si.find_instanton(burgers(256, 40), -3)
    result = si.prefactor(instanton, "radon")
    assert result.details["restarts"] == 40
    assert result.log_prefactor == pytest.approx(si.prefactor(instanton, "riccati").log_prefactor, abs=1e-11)


def test_radon_shortens_a_stretch_that_is_ill_conditioned(monkeypatch):
    instanton = si.find_instanton(burgers(), -30)
    monkeypatch.setattr(radon, "GROWTH", 200)
    result = si.prefactor(instanton, "radon")
    assert result.details["restarts"] > 10 and result.details["condition"] < 1e5
    assert result.log_prefactor == pytest.approx(si.prefactor(instanton, "riccati").log_prefactor, abs=1e-4)


def test_low_rank_follows_its_tolerance_and_estimates_its_error():
    instanton = si.find_instanton(burgers(steps=300), -10)
    exact = si.prefactor(instanton, "riccati").log_prefactor
    results = [si.prefactor(instanton, "low-rank", tolerance=tolerance) for tolerance in (1e-3, 1e-5, 1e-8)]
    assert results[0].details["rank"] < results[1].details["rank"] < results[2].details["rank"] < 25
    for result in results:
        assert abs(result.log_prefactor - exact) < 10 * result.error < 0.03


def test_low_rank_keeps_a_field_in_small_units():
    problem = si.Problem(si.ornstein_uhlenbeck([1, 1]), si.covariance([1e-12, 1]), "value", steps=50)
    result = si.prefactor(si.find_instanton(problem, 1e-6), "low-rank")
    assert result.log_prefactor == pytest.approx(-np.log(1e-12 * ou_variance(1)) / 2)


def test_low_rank_refuses_when_it_would_drop_what_is_observed():
    problem = si.Problem(
        si.heat(8), si.spectrum([[1, 1], [2, 1e-12]]), si.Observable(inner=lambda k: 1.0 * (np.abs(k) == 2)), steps=50
    )
    with pytest.raises(si.ComputationError, match="observable's variance"):
        si.prefactor(si.find_instanton(problem, 1e-6), "low-rank")


def test_alpha_cancels_against_the_jacobian():
    instanton = si.find_instanton(two_mode(), -3)
    details = si.prefactor(instanton, "bvp").details
    assert details["log_dirichlet"] + details["log_boundary"] == pytest.approx(-0.1484609, abs=1e-5)
    for route, tolerance in ((si.gelfand_yaglom, 1e-5), (si.block_tridiagonal, 1e-2)):
        factors = [route(instanton, alpha) for alpha in (0, 0.3, 1)]
        assert factors[0].log_determinant - factors[2].log_determinant > 4
        np.testing.assert_allclose(
            [factor.log_dirichlet for factor in factors], details["log_dirichlet"], atol=tolerance
        )


def test_routes_refuse_what_they_cannot_do():
    with pytest.raises(si.ComputationError, match="condition number"):
        si.prefactor(si.find_instanton(burgers(64, 50), -1), "bvp")
    degenerate = si.find_instanton(si.Problem(si.two_mode(), si.covariance([1, 0]), "gradient", steps=50), -1)
    for route in (si.gelfand_yaglom, si.block_tridiagonal):
        with pytest.raises(si.InputError, match="invertible χ"):
            route(degenerate)
    stiff = si.Problem(si.ornstein_uhlenbeck([1, 40]), si.covariance([1, 1]), "value", steps=50)
    with pytest.raises(si.ComputationError, match="ill-conditioned"):
        si.gelfand_yaglom(si.find_instanton(stiff, 1))


def test_auto_logs_its_choice(caplog):
    with caplog.at_level(logging.INFO, "spectral_instanton"):
        chosen = [si.prefactor(si.find_instanton(problem, -1)).method for problem in (two_mode(), burgers(1024, 20))]
    assert chosen == ["riccati", "low-rank"] and "auto chose low-rank" in caplog.text


def test_the_variance_along_the_path_is_that_of_a_bridge():
    problem = si.Problem(si.ornstein_uhlenbeck(), si.covariance([1]), "value", steps=100)
    t = np.array([0, -0.25, -0.5, -1])
    variance = si.fluctuation_variance(si.find_instanton(problem, 2), t)[:, 0]
    np.testing.assert_allclose(variance, np.sinh(t + 1) * np.sinh(-t) / np.sinh(1), atol=1e-9)


def test_the_variance_along_a_nonlinear_path_meets_samples():
    instanton = si.find_instanton(two_mode(steps=100), -11)
    filtered = si.filter_ibis(instanton, 0.02, 60_000, width=0.05, snapshots=5, keep=True)
    sampled = np.tensordot(filtered.weights, (filtered.paths - filtered.mean) ** 2, 1) / 0.02
    np.testing.assert_allclose(
        sampled, si.fluctuation_variance(instanton, filtered.times, "state"), rtol=0.08, atol=1e-12
    )
