"""Block Lanczos iteration alone, on matrices with a known spectrum."""

import numpy as np
import pytest

from spectral_instanton._core.lanczos import Lanczos, orthonormal

SPECTRUM = np.r_[3.0, 2.0, 2.0, -1.0, 0.5 / np.arange(1, 57) ** 2]


def iterated(excluded, width, blocks):
    random = np.random.default_rng(0)
    vectors = np.linalg.qr(random.standard_normal((60, 60)))[0]
    lanczos = Lanczos(vectors[:excluded], random.standard_normal((width, 60)))
    for _ in range(blocks):
        lanczos.extend(lambda rows: rows @ vectors.T * SPECTRUM @ vectors)
    np.testing.assert_allclose(lanczos.basis @ lanczos.basis.T, np.eye(len(lanczos.basis)), atol=1e-12)
    return np.linalg.eigvalsh(lanczos.matrix)


def test_a_block_finds_a_repeated_eigenvalue():
    np.testing.assert_allclose(iterated(0, 2, 10)[[0, -3, -2, -1]], [-1, 2, 2, 3], atol=1e-10)


def test_excluded_directions_stay_out():
    assert iterated(1, 1, 12)[-1] == pytest.approx(2, abs=1e-10)


def test_the_iteration_ends_with_the_whole_spectrum():
    np.testing.assert_allclose(iterated(0, 4, 40), np.sort(SPECTRUM), atol=1e-10)


def test_dependent_rows_count_once():
    rows = np.random.default_rng(1).standard_normal((2, 5))
    assert len(orthonormal(np.vstack([rows, rows[0] - 3 * rows[1]]))) == 2
