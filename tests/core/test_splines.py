import numpy as np
import pytest
from scipy.interpolate import Akima1DInterpolator, CubicHermiteSpline

from spectral_instanton._core.splines import Hermite, akima


@pytest.mark.parametrize("count", [3, 4, 12])
def test_against_scipy(count):
    knots, values, slopes = np.random.default_rng(count).normal(size=(3, count))
    knots.sort()
    values[5:] = 1
    x = np.r_[np.linspace(knots[0] - 1, knots[-1] + 1, 99), knots, np.inf, np.nan][None]
    expected = CubicHermiteSpline(knots, values, slopes, extrapolate=False)
    np.testing.assert_allclose(Hermite(knots, values, slopes)(x), expected(x), atol=1e-12)
    expected = Akima1DInterpolator(knots, values, method="makima")
    np.testing.assert_allclose(akima(knots, values)(x), expected(x), atol=1e-12)
    assert akima(knots, values)(knots[1]) == values[1]
