import numpy as np
import pytest
from helpers import BURGERS_RUN, column, command, write_run

import spectral_instanton as si
from spectral_instanton._output.path_figures import energy_spectrum
from spectral_instanton._spectral import fftw
from spectral_instanton._spectral.grid import Modes
from spectral_instanton._spectral.transform import Collocation, fields_of, states_of

GRIDS = [(1, 4), (1, 12), (1, 15), (1, 64), (1, 300), (2, 9), (2, 12), (3, 6), (3, 10)]


def squaring(dimension, points):
    equation = si.SPDE(si.Grid(points, dimension=dimension), linear=0, pointwise=lambda u: u**2)
    return si.Problem(equation, si.flat_band(1), "value", steps=1)


def random_state(equation, seed=0):
    return equation.to_state(np.random.default_rng(seed).standard_normal(equation.grid.shape))


@pytest.mark.parametrize(("dimension", "points"), GRIDS)
def test_parseval_and_round_trip(dimension, points):
    equation = squaring(dimension, points).equation
    state = random_state(equation)
    field = equation.to_physical(state)
    assert state @ state == pytest.approx(np.mean(field**2), rel=1e-12)
    assert energy_spectrum(field[None], [1.0, 2.0, 1.5][:dimension]).sum() == pytest.approx(
        np.mean(field**2) / 2, rel=1e-12
    )
    np.testing.assert_allclose(equation.to_state(field), state, atol=1e-13)


@pytest.mark.parametrize(("dimension", "points"), GRIDS)
def test_products_are_exact_convolutions_under_one_mask(dimension, points):
    problem = squaring(dimension, points)
    state = random_state(problem.equation)
    spectrum = np.fft.fftn(problem.equation.to_physical(state)) / points**dimension
    numbers = np.rint(np.fft.fftfreq(points, 1 / points)).astype(int)
    kept = np.ix_(*[numbers[3 * np.abs(numbers) < points]] * dimension)
    padded, expected = np.zeros((3 * points,) * dimension, complex), np.zeros_like(spectrum)
    padded[kept] = spectrum[kept]
    assert np.abs(padded).sum() == pytest.approx(np.abs(spectrum).sum()) and np.abs(spectrum[kept]).min() > 1e-9
    expected[kept] = np.fft.fftn(np.fft.ifftn(padded, norm="forward") ** 2, norm="forward")[kept]
    result = problem.equation.to_physical(problem.drift(state))
    np.testing.assert_allclose(np.fft.fftn(result, norm="forward"), expected, atol=1e-13)


@pytest.mark.parametrize(("dimension", "points"), GRIDS)
def test_analysis_is_the_transpose_of_synthesis(dimension, points):
    random, modes = np.random.default_rng(1), Modes((points,) * dimension, (1.0,) * dimension, (0.0,) * dimension)
    collocation = Collocation(modes)
    pair = (
        collocation.transform(1),
        collocation.multiplier(random.standard_normal((3, 2, modes.count, 2)).view(complex)[..., 0]),
    )
    states, fields = random.standard_normal((5, 4 * modes.count)), random.standard_normal((5, 3, collocation.points))
    forward = np.sum(fields_of(*pair, states) * fields) / collocation.points
    assert forward == pytest.approx(
        np.sum(states * states_of(*pair, fields, 4 * modes.count)) / collocation.points, rel=1e-11
    )


def test_inputs_are_not_overwritten_and_results_are_the_callers_own():
    problem = squaring(2, 12)
    field = np.random.default_rng(0).standard_normal((12, 12))
    state = problem.equation.to_state(field)
    arrays = [field, state, problem.drift(state), problem.equation.to_physical(state)]
    copies = [array.copy() for array in arrays]
    problem.equation.to_state(field), problem.drift(2 * state), problem.equation.to_physical(state + 1)
    for array, copy in zip(arrays, copies, strict=True):
        np.testing.assert_array_equal(array, copy)


@pytest.mark.parametrize(("dimension", "points"), [(1, 16), (2, 12), (3, 10)])
def test_the_fallback_gives_the_same_transforms(dimension, points, monkeypatch):
    assert fftw.library() is not None
    direct = squaring(dimension, points)
    states = np.array([random_state(direct.equation, seed) for seed in range(9)])
    expected = direct.drift(states)
    monkeypatch.setattr(fftw, "library", lambda: None)
    np.testing.assert_allclose(squaring(dimension, points).drift(states), expected, atol=1e-13)


def test_a_whole_run_on_the_fallback(tmp_path, cli):
    run, switch = (
        write_run(tmp_path, BURGERS_RUN.replace("[-3.0, 1.0, -1.0]", "[-1.0]")),
        {"SPECTRAL_INSTANTON_FFT": "fallback"},
    )
    cli("run", run)
    command("run", run, "--out", run / "slow", env=switch)
    assert "not in use" in command("info", env=switch).stdout
    np.testing.assert_allclose(*(column(d / "instantons.csv", "log_prefactor") for d in (run, run / "slow")), rtol=1e-9)


def test_threads_change_nothing():
    equation, forcing = si.navier_stokes(16, 3), si.mexican_hat(k_max=2)
    state = equation.to_state(equation.to_physical(np.random.default_rng(0).standard_normal(equation.size)))
    one, two = (si.Problem(equation, forcing, "strain", steps=1, threads=n).drift(state) for n in (1, 2))
    np.testing.assert_allclose(one, two, atol=1e-10)
