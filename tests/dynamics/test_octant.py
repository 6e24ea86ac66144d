"""The nonlinearity from one octant of the box, against that from the whole."""

import numpy as np
import pytest

import spectral_instanton as si
from spectral_instanton._dynamics import octant
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path


@pytest.fixture(autouse=True)
def on_small_grids_too(monkeypatch):
    monkeypatch.setattr(octant, "LEAST_POINTS", 1)


def flow(observable):
    return si.Problem(si.navier_stokes(10, 3), si.mexican_hat(k_max=3), observable, steps=6)


def response(problem):
    discrete = Discretisation(problem.level)
    noise = Path(discrete, np.zeros(discrete.noise_size)).gradient[0]
    return discrete, -20 * noise / np.linalg.norm(noise)


def test_the_gradient_is_that_of_the_whole_box():
    discrete, noise = response(flow("strain"))
    whole, part = (Path(one, noise) for one in (discrete, octant.on_an_octant(discrete, noise)))
    np.testing.assert_allclose(part.value, whole.value, rtol=1e-12)
    np.testing.assert_allclose(part.gradient, whole.gradient, atol=1e-12 * np.abs(whole.gradient).max())
    assert abs(whole.value[0] / (whole.gradient @ noise)[0] - 1) > 0.01


def test_a_noise_or_an_observable_without_the_symmetry_gets_the_whole_box():
    discrete, noise = response(flow("strain"))
    assert octant.on_an_octant(discrete, noise + 1e-4 * discrete.generic_noise.ravel()) is None
    assert octant.on_an_octant(Discretisation(flow("vorticity").level), noise) is None


def test_the_search_ends_where_it_does_on_the_whole_box(monkeypatch):
    quick = si.find_instanton(flow("strain"), -3, check_minimum=False)
    monkeypatch.setattr(octant, "LEAST_POINTS", 10**9)
    plain = si.find_instanton(flow("strain"), -3, check_minimum=False)
    assert quick.action == pytest.approx(plain.action, rel=1e-10) and quick.gradients > plain.gradients
