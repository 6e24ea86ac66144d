import numpy as np
import pytest

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Expansion, Path
from spectral_instanton._dynamics.planner import Planner


def flow(points, dimension, observable="strain", steps=20, equation=si.navier_stokes, **options):
    physics = {
        key: options.pop(key) for key in ("viscosity", "friction", "hyperviscosity", "resistivity") if key in options
    }
    forcing = si.mexican_hat(k_max=2)
    return si.Problem(equation(points, dimension, **physics), forcing, observable, steps=steps, **options)


def random_field(equation, seed=0):
    return equation.to_physical(np.random.default_rng(seed).standard_normal(equation.size))


def derivative(field, axis, dimension):
    n = field.shape[-1]
    k = np.fft.fftfreq(n, 1 / n).reshape([-1] + [1] * (dimension - 1 - axis))
    return np.fft.ifft(1j * k * np.fft.fft(field, axis=axis - dimension), axis=axis - dimension).real


def curl(u):
    if len(u) == 2:
        return derivative(u[1], 0, 2) - derivative(u[0], 1, 2)
    return np.array([derivative(u[j], i, 3) - derivative(u[i], j, 3) for i, j in ((1, 2), (2, 0), (0, 1))])


def advection(a, b):
    return sum(a[j] * derivative(b, j, len(a)) for j in range(len(a)))


def unforced_end(problem):
    return problem.equation.to_physical(
        Path(Discretisation(problem.level), np.zeros((problem.steps, problem.rank))).final
    )


def taylor_green(x, y):
    return np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])


def abc(x, y, z):
    return np.array([np.sin(z) + 0.4 * np.cos(y), 0.7 * np.sin(x) + np.cos(z), 0.4 * np.sin(y) + 0.7 * np.cos(x)])


@pytest.mark.parametrize(("dimension", "field", "squared"), [(2, taylor_green, 2), (3, abc, 1)])
def test_exact_decay(dimension, field, squared):
    problem = flow(8, dimension, initial=field, viscosity=0.3, friction=0.2, hyperviscosity=0.05)
    start = field(*np.meshgrid(*[problem.equation.grid.x] * dimension, indexing="ij"))
    np.testing.assert_allclose(
        unforced_end(problem), start * np.exp(-0.3 * squared - 0.2 - 0.05 * squared**2), atol=1e-13
    )


def test_a_mean_flow_carries_the_pattern():
    mean = np.array([0.5, -0.3, 0.2])[:, None, None, None]
    problem = flow(8, 3, steps=400, initial=lambda *x: mean + abc(*x))
    x = np.array(np.meshgrid(*[problem.equation.grid.x] * 3, indexing="ij"))
    np.testing.assert_allclose(unforced_end(problem), mean + abc(*(x - mean)) * np.exp(-1), atol=1e-6)


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_nonlinear_term_is_solenoidal_conservative_and_right(dimension):
    problem = flow(12, dimension, viscosity=0)
    equation = problem.equation
    u = random_field(equation)
    state = equation.to_state(u)
    term = equation.to_physical(problem.drift(state))
    scale = np.sum(np.abs(term * u))
    for field in (u, term):
        assert np.abs(sum(derivative(field[i], i, dimension) for i in range(dimension))).max() < 1e-13 * scale
    assert abs(np.sum(u * term)) < 1e-13 * scale
    # Enstrophy in two dimensions, helicity in three.
    assert abs(np.sum(curl(u) * (curl(term) if dimension == 2 else term))) < 1e-12 * scale
    test = random_field(equation, 1)
    assert np.sum(test * term) == pytest.approx(np.sum(test * advection(u, u)), rel=1e-11)


@pytest.mark.parametrize("dimension", [2, 3])
def test_magnetohydrodynamics_against_its_formula(dimension):
    problem = flow(12, dimension, equation=si.mhd, viscosity=0, resistivity=0)
    equation = problem.equation
    fields, test = random_field(equation), random_field(equation, 1)
    u, b = fields[:dimension], fields[dimension:]
    term = equation.to_physical(problem.drift(equation.to_state(fields)))
    expected = np.concatenate([advection(u, u) - advection(b, b), advection(u, b) - advection(b, u)])
    assert np.sum(test * term) == pytest.approx(np.sum(test * expected), rel=1e-11)
    for gradient in (fields, np.concatenate([b, u])):  # energy and cross helicity
        assert abs(np.sum(gradient * term)) < 1e-13 * np.sum(np.abs(gradient * term))


def test_magnetohydrodynamics_without_a_field_is_navier_stokes():
    plain = si.solve(flow(12, 2), [-2.0])
    problem = si.Problem(si.mhd(12), si.mexican_hat(k_max=2, fields=[0]), "strain", steps=20)
    magnetic = si.solve(problem, [-2.0])
    np.testing.assert_allclose(
        [magnetic.action, magnetic.log_prefactor], [plain.action, plain.log_prefactor], rtol=1e-6
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_injection_rate(dimension):
    problem = flow(8, dimension, "energy", steps=10, viscosity=0, duration=0.5)
    squared = sum(k**2 for k in np.meshgrid(*[np.arange(-2, 3)] * dimension))
    spectrum = (2 * np.pi) ** (dimension / 2) * squared * np.exp(-squared / 2) * (squared <= 4)
    rate = (dimension - 1) * spectrum.sum() / (2 * np.pi) ** dimension / 2
    energy, error = si.sample_direct(problem, 0.7, 2000).moments["mean"]
    assert abs(energy - 0.7 * rate * 0.5) < 4 * error < 0.05 * energy


def test_observables():
    equation = si.navier_stokes(10, 3, viscosity=0.3)
    u = random_field(equation)
    gradient = np.array([derivative(u, j, 3)[:, 0, 0, 0] for j in range(3)])
    cases = [
        ("strain", gradient[2, 2]),
        ("vorticity", gradient[0, 1] - gradient[1, 0]),
        ("dissipation", 0.3 / 2 * np.sum((gradient + gradient.T) ** 2)),
        ("energy", np.mean(np.sum(u**2, axis=0)) / 2),
        (si.observable(equation, "velocity", component=1), u[1, 0, 0, 0]),
        (si.observable(equation, "increment", separation=2 * equation.grid.x[1]), u[0, 1, 0, 0] - u[0, -1, 0, 0]),
    ]
    for observable, expected in cases:
        assert si.Problem(equation, si.mexican_hat(), observable).observe(equation.to_state(u)) == pytest.approx(
            expected
        )


def test_checkpointed_paths_give_what_stored_ones_give():
    stored, tight = flow(16, 3, steps=30), flow(16, 3, steps=30, memory=0.258)
    assert stored.level.planner.segment_steps == 30 and tight.level.planner.segment_steps < 10
    noise, v = np.random.default_rng(0).standard_normal((2, 30 * stored.rank))
    paths = [Path(Discretisation(problem.level), noise) for problem in (stored, tight)]
    expansions = [Expansion(path, np.ones(1)) for path in paths]
    np.testing.assert_array_equal(*(path.gradient for path in paths))
    np.testing.assert_array_equal(*(expansion.hessian(v[None]) for expansion in expansions))
    np.testing.assert_array_equal(
        *(expansion.momenta.at(range(expansion.discrete.steps + 1)) for expansion in expansions)
    )
    np.testing.assert_array_equal(paths[1].final, Discretisation(stored.level).states(noise, [30])[0])


def test_all_methods_agree_on_checkpointed_paths(monkeypatch):
    expected = si.prefactor(si.find_instanton(flow(10, 2, steps=60), -3), "riccati").log_prefactor
    monkeypatch.setattr(Planner, "segment_steps", 7)
    instanton = si.find_instanton(flow(10, 2, steps=60), -3)
    for method, tolerance in (("riccati", 1e-9), ("low-rank", 1e-6), ("radon", 1e-4), ("fredholm", 3e-3)):
        assert si.prefactor(instanton, method).log_prefactor == pytest.approx(expected, abs=tolerance)


def test_what_will_not_fit_is_refused_with_figure_and_remedy():
    with pytest.raises(si.InputError, match=r"needs about \d+.* GiB.*fewer points"):
        flow(512, 3, steps=1000, memory=8)
    with pytest.raises(si.InputError, match=r"riccati prefactor needs about .* GiB.*low-rank"):
        si.solve(flow(32, 3, memory=4, sectors=False), [-1], prefactor="riccati")
    with pytest.raises(si.InputError, match=r"riccati prefactor needs about .* GiB.*low-rank"):
        si.solve(flow(64, 3, memory=4), [-1], prefactor="riccati")


@pytest.mark.parametrize("method", ["low-rank", "fredholm"])
def test_reference_values_in_two_dimensions(method):
    problem = si.Problem(si.navier_stokes(32), si.mexican_hat(k_max=3), "strain", steps=200)
    point = si.solve(problem, [-6], prefactor=method)[0]
    assert (point.action, point.slope) == pytest.approx((163.6302, -54.9809), rel=1e-3)
    assert point.log_prefactor == pytest.approx(1.109221, abs=1e-3)


@pytest.mark.parametrize("method", ["low-rank", pytest.param("fredholm", marks=pytest.mark.slow)])
def test_reference_values_in_three_dimensions(method):
    point = si.solve(flow(16, 3, steps=128), [-3], prefactor=method)[0]
    assert (point.action, point.slope) == pytest.approx((44.89952, -27.50536), rel=1e-3)
    assert point.log_prefactor == pytest.approx(0.9059229, abs=1.5e-3)


@pytest.mark.parametrize(
    ("dimension", "steps", "samples"), [(2, 50, 25_000), pytest.param(3, 64, 36_000, marks=pytest.mark.slow)]
)
def test_importance_sampling_confirms_the_prefactor(dimension, steps, samples):
    problem = flow(16, dimension, steps=steps)
    instanton = si.find_instanton(problem, -3)
    estimate, theory = (si.sample_ibis(instanton, 0.3, samples, width=0.3), si.prefactor(instanton).log_prefactor)
    print(estimate.log_prefactor, estimate.log_pdf_error, theory)
    assert abs(estimate.log_prefactor - theory) < 3 * estimate.log_pdf_error < 0.06


def test_coarse_to_fine_saves_gradients():
    coarse = si.find_instanton(flow(16, 2, steps=50), -12)
    fine = flow(24, 2, steps=80)
    cold, warm = si.find_instanton(fine, -12), si.find_instanton(fine, -12, start=coarse)
    assert warm.action == pytest.approx(cold.action, rel=1e-10) and warm.gradients < cold.gradients
