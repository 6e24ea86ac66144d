"""The distance between paths and the orbit of one path, on noises that are made by hand."""

import numpy as np
import pytest

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path
from spectral_instanton._instanton import orbit as orbit_module
from spectral_instanton._instanton.candidates import transformed
from spectral_instanton._instanton.distance import Bounds, distance
from spectral_instanton._instanton.orbit import Orbit

STEPS = 12


def units(size, rates=1.0, variances=1.0, weights=1.0, symmetries=()):
    """Σ (wᵢuᵢ)⁴ of independent linear units."""
    equation = si.SDE(size, lambda u: 0 * u, linear=np.ones(size) * rates, symmetries=symmetries)
    forcing = si.covariance(np.ones(size) * variances)
    return Discretisation(si.Problem(equation, forcing, lambda u: np.sum((weights * u) ** 4), steps=STEPS).level)


def waves(observable="energy"):
    return Discretisation(si.Problem(si.burgers(16), si.flat_band(3), observable, steps=STEPS).level)


def steady(*directions):
    return np.outer(np.linspace(0.1, 0.4, STEPS), directions).ravel()


def orbit_of(discrete, noise):
    return Orbit(Path(discrete, noise))


@pytest.mark.parametrize(
    ("directions", "images"),
    [((1, 0, 0), 6), ((0, 0, 1), 6), ((1, 1, 0), 12), ((1, 1, 1), 8), ((1, 2, 0), 24), ((1, 2, 3), 48), ((0, 0, 0), 1)],
)
def test_the_images_under_the_group_of_the_cube(directions, images):
    assert len(orbit_of(units(3), steady(*directions)).images) == images


def test_images_that_differ_only_in_a_weak_part_with_another_course_in_time():
    course = np.linspace(0.1, 0.4, STEPS)
    other = np.linspace(-1, 1, STEPS)
    other -= course * (course @ other) / (course @ course)
    assert len(orbit_of(units(3), np.column_stack([course, 0.003 * other, 0 * other])).images) == 24


@pytest.mark.parametrize("odd", range(3))
def test_only_like_units_are_exchanged(odd):
    discrete = units(3, rates=1 + 0.001 * np.eye(3)[odd])
    counts = [len(orbit_of(discrete, steady(*row)).images) for row in np.eye(3)]
    assert counts == [2 if unit == odd else 4 for unit in range(3)]


def test_like_units_may_have_different_units():
    sizes = np.array([1, 1e-6, 1e4])
    assert len(orbit_of(units(3, variances=sizes**2, weights=1 / sizes), steady(1, 0, 0)).images) == 6


def test_a_count_that_reaches_its_limit_is_doubted(monkeypatch):
    problem = si.Problem(si.SDE(3, lambda u: 0 * u, linear=1), si.covariance([1] * 3), lambda u: np.sum(u**4), steps=4)
    monkeypatch.setattr(orbit_module, "_MOST_IMAGES", 4)
    assert "more mirror images" in " ".join(si.find_instanton(problem, 1, survey=False).warnings)


@pytest.mark.parametrize("seed", range(5))
def test_the_distance_is_that_to_the_nearest_image(seed):
    discrete = units(3)
    own, other = np.random.default_rng(seed).standard_normal((2, discrete.noise_size))
    orbit = orbit_of(discrete, own)
    copies = [transformed(discrete, own, motion) for motion in orbit.motions(1)]
    assert orbit.distance(other) == pytest.approx(min(distance(copy, other) for copy in copies), abs=1e-9)
    assert orbit.distance(other) == pytest.approx(orbit_of(discrete, other).distance(own), abs=1e-9)
    assert max(map(orbit.distance, copies)) < 1e-9
    bounds = Bounds()
    bounds.add(orbit.length, [])
    bounds.add(orbit.length, orbit.images)
    by_length, by_direction = bounds.to(discrete.by_step(other))
    assert 0 < by_length < by_direction <= orbit.distance(other)


@pytest.mark.parametrize("seed", range(3))
def test_the_distance_is_blind_to_translations_and_mirrors(seed):
    discrete = waves()
    own, change = 0.1 * np.random.default_rng(seed).standard_normal((2, discrete.noise_size))
    orbit = orbit_of(discrete, own)
    assert (len(orbit.gauges), len(orbit.images)) == (1, 2)
    other = own + 0.2 * change
    by_trial = min(distance(transformed(discrete, own, motion), other) for motion in orbit.motions(500))
    for motion in orbit.motions(7):
        assert orbit.distance(transformed(discrete, own, motion)) < 1e-9
        assert orbit.distance(transformed(discrete, other, motion)) == pytest.approx(by_trial, abs=1e-3)


def test_an_observable_with_a_place_leaves_one_mirror():
    discrete = waves("gradient")
    orbit = orbit_of(discrete, 0.1 * np.random.default_rng(0).standard_normal(discrete.noise_size))
    assert (len(orbit.gauges), len(orbit.images), len(orbit.candidates.mirrors)) == (0, 2, 1)
    assert orbit_of(discrete, np.zeros(discrete.noise_size)).candidates is orbit.candidates


def test_the_distance_between_two_minima_is_blind_to_units():
    def apart(length, time):
        equation = si.SDE(1, lambda u: 0 * u, linear=1 / time)
        forcing = si.covariance([length**2 / time])
        problem = si.Problem(equation, forcing, lambda u: (u[0] / length - 0.1) ** 2, steps=STEPS, duration=time)
        lowest = si.find_instanton(problem, 1.0)
        return orbit_of(Discretisation(lowest.level), lowest.noise).distance(lowest.alternatives[0].noise.ravel())

    assert [apart(1, 1), apart(1e-9, 3e7)] == pytest.approx([(0.9 + 1.1) / 1.1] * 2)


def test_a_plane_wave_is_kept_by_a_translation_with_a_turn_of_its_phase():
    equation = si.equations("dt(A) = lap(A) + 2*A - abs(A)**2*A + eta1 + 1j*eta2", complex=["A"], points=16)
    initial = {"A": lambda x: np.exp(2j * x)}
    problem = si.Problem(equation, si.flat_band(3, mean=True), "mean(abs(A)**2)", initial=initial, steps=STEPS)
    discrete = Discretisation(problem.level)
    path = Path(discrete, 0.1 * np.random.default_rng(0).standard_normal(discrete.noise_size))
    for orbit in (Orbit(path), Orbit(path, STEPS // 2)):
        copies = np.array([transformed(discrete, path.noise, motion) for motion in orbit.motions(5)])
        assert len(orbit.gauges) == 1 and len(np.unique(copies.round(6), axis=0)) == len(copies)
        assert discrete.values(copies) == pytest.approx(path.value[0]) and max(map(orbit.distance, copies)) < 1e-9


@pytest.mark.parametrize(("power", "images"), [(2, 2), (1, 1)])
def test_the_states_of_a_copy_have_the_same_fluctuations(power, images):
    """y rests on the path, but its decay feels the sign of x unless the power is even."""
    equation = si.SDE(2, lambda u: [0, u[0] ** power * u[1]], linear=1)
    discrete = Discretisation(si.Problem(equation, si.covariance([1, 2]), "value", steps=STEPS).level)
    assert len(Orbit(Path(discrete, steady(1, 0)), STEPS // 2).images) == images
