"""What must not matter, on random small systems: units, coordinates and the other targets."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import spectral_instanton as si

quick = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds, exponents = st.integers(0, 10**6), st.integers(-12, 12)
SIZE = 3


def system(seed, frame=None, offset=0.0, time=1.0, action=1.0, value=1.0, steps=100):
    """A random one, in the coordinates frame·u + offset. `time`, `action` and `value` are the new size of each unit."""
    random = np.random.default_rng(seed)
    matrix, quadratic = np.eye(SIZE) + random.normal(0, 0.5, (SIZE, SIZE)), random.normal(0, 0.3, (SIZE,) * 3)
    sigma, start, row = random.normal(size=(SIZE, 2)), random.normal(0, 0.3, SIZE), random.normal(size=SIZE)
    frame = np.eye(SIZE) if frame is None else frame
    # Every example is traced to the same arithmetic, with its numbers as parameters.
    inverse, shift = np.linalg.inv(frame) + 1e-300, np.broadcast_to(offset, SIZE) + 1e-300

    def drift(v):
        u = inverse @ (v - shift)
        return (frame + 1e-300) @ (matrix @ u + quadratic @ u @ u + 0.3 * u**3) / time

    def observable(v):
        u = inverse @ (v - shift)
        return value * (row @ u + 0.2 * u[0] * u[1])

    forcing = si.covariance((frame @ sigma) @ (frame @ sigma).T / (time * action))
    return si.Problem(
        si.SDE(SIZE, drift), forcing, observable, duration=time, steps=steps, initial=frame @ start + offset
    )


def same(ours, theirs, tolerance, action=1.0, value=1.0):
    assert (ours.status, len(ours.warnings)) == (theirs.status, len(theirs.warnings))
    assume(np.isfinite(theirs.action))
    assert ours.action == pytest.approx(theirs.action * action, rel=tolerance, abs=0)
    # A failure has no prefactor to compare, so it is no example.
    assume(theirs.status == "ok")
    assert ours.log_prefactor == pytest.approx(theirs.log_prefactor + np.log(action / value**2) / 2, abs=tolerance)


@quick
@given(
    seeds,
    st.lists(exponents, min_size=6, max_size=6),
    st.sampled_from(["riccati", "radon", "low-rank", "fredholm"]),
    st.sampled_from([15, 100, "auto"]),
)
def test_units_do_not_matter(seed, powers, method, steps):
    *sizes, time, action, value = 10.0 ** np.array(powers)
    scaled = system(seed, np.diag(sizes), 0.0, time, action, value, steps)
    ours, theirs = (
        si.solve(scaled, [1.5 * value], prefactor=method)[0],
        si.solve(system(seed, steps=steps), [1.5], prefactor=method)[0],
    )
    same(ours, theirs, 2e-4 if steps == "auto" or method in ("radon", "fredholm") else 1e-6, action, value)


@quick
@given(seeds, st.floats(-1000, 1000), st.sampled_from([200, "auto"]))
def test_rotations_and_offsets_do_not_matter(seed, offset, steps):
    frame = np.linalg.qr(np.random.default_rng(seed + 1).normal(size=(SIZE, SIZE)))[0]
    same(
        si.solve(system(seed, frame, offset, steps=steps), [1.5])[0],
        si.solve(system(seed, steps=steps), [1.5])[0],
        2e-4,
    )


@quick
@given(seeds, st.permutations([-3.0, -1.0, 0.4, 2.0, 3.5]), st.sampled_from([100, "auto"]))
def test_the_other_targets_do_not_matter(seed, targets, steps):
    problem = system(seed, steps=steps)
    together, alone = si.solve(problem, targets), si.solve(problem, targets[:1])
    same(together[0], alone[0], 2e-4)
    assert together.log_pdf(alone[0].action / 8)[0] == pytest.approx(alone.log_pdf(alone[0].action / 8)[0], abs=2e-3)


@quick
@given(seeds)
def test_one_unknown_against_the_fokker_planck_equation(seed):
    a, b, c = np.random.default_rng(seed).uniform(-0.5, 0.5, 3)

    def drift(u):
        return a * np.sin(u) + b * np.cos(2 * u) + c

    x, k = np.arange(384) * 2 * np.pi / 384, np.fft.fftfreq(384, 1 / 384)
    derivative, second = (
        np.fft.ifft(m[:, None] * np.fft.fft(np.eye(384), axis=0), axis=0).real for m in (1j * k, -(k**2))
    )
    target = round((0.45 - drift(0)) / x[1])
    point = si.solve(si.Problem(si.SDE(1, drift), si.covariance([1]), "value", steps="auto"), [target * x[1]])[0]
    estimates = []
    for noise in (0.02, 0.01):
        density = scipy.linalg.expm(derivative * drift(x) + noise / 2 * second)[target, 0] / x[1]
        estimates.append(np.log(density) + point.action / noise + np.log(2 * np.pi * noise) / 2)
    assert 2 * estimates[1] - estimates[0] == pytest.approx(point.log_prefactor, abs=2e-3)
