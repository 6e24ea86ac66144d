"""invlap, mean and multiplier inside products, against NumPy on a fine grid."""

import pickle

import numpy as np
import pytest

import spectral_instanton as si

X, Y = np.meshgrid(np.arange(48) * 2 * np.pi / 48, np.arange(40) * 5 / 40, indexing="ij")
KX, KY = np.meshgrid(np.fft.fftfreq(48, 1 / 48), 2 * np.pi * np.fft.fftfreq(40, 5 / 40), indexing="ij")
SQUARE = KX**2 + KY**2
U = 0.4 + 0.3 * np.cos(X + 1) + 0.2 * np.sin(X - 2 * np.pi * Y / 5)


def times(symbol, field):
    return np.fft.ifft2(symbol * np.fft.fft2(field)).real


def invlap(field):
    return times(-1 / np.where(SQUARE, SQUARE, np.inf), field)


TERMS = {
    "u/mean(u**2)": U / np.mean(U**2),
    "u*dx(invlap(u*invlap(u**2)))": U * times(1j * KX, invlap(U * invlap(U**2))),
    "u*dy(u*multiplier(1j*kx*exp(-k), cos(x - t)*u))": U
    * times(1j * KY, U * times(1j * KX * np.exp(-np.sqrt(SQUARE)), np.cos(X) * U)),
    "u*invlap(cos(2*x))*mean((u - mean(u**2))**2)": -U * np.cos(2 * X) / 4 * np.mean((U - np.mean(U**2)) ** 2),
}


@pytest.mark.parametrize("term", TERMS)
def test_values_and_derivatives(term):
    equation = si.equations(f"dt(u) + {term} = eta", points=[48, 40], length=[2 * np.pi, 5])
    observable = si.observable(equation, [term, f"mean({term})"], at=[X[5, 7], Y[5, 7]])
    problem = si.Problem(equation, si.flat_band(2), observable, steps=4, duration=0.1, initial="0.4 + 0.3*cos(x + 1)")
    state = equation.to_state(U)
    np.testing.assert_allclose(equation.to_physical(problem.drift(state)), TERMS[term], atol=1e-12)
    np.testing.assert_allclose(problem.observe(state), [TERMS[term][5, 7], TERMS[term].mean()], atol=1e-12)
    assert max(si.check_derivatives(pickle.loads(pickle.dumps(problem.replace(points=8)))).values()) < 1e-6


def test_a_nested_product_is_not_aliased():
    equation = si.equations("dt(u) + u*invlap(u**2) = eta", points=16)
    wave = np.cos(5 * equation.grid.x)
    drift = si.Problem(equation, si.flat_band(1), "u").drift(equation.to_state(wave))
    np.testing.assert_allclose(equation.to_physical(drift), -wave / 400, atol=1e-15)


def test_the_derivative_of_a_step_inside_a_product_keeps_its_weight():
    equation = si.equations("dt(u) = eta", points=2048)
    problem = si.Problem(equation, si.flat_band(1), "mean(cos(x)*dx(heaviside(u)))")
    assert problem.observe(equation.to_state(np.sin(equation.grid.x))) == pytest.approx([1 / np.pi], rel=1e-4)


def test_a_noise_may_be_nested_but_not_squared():
    assert si.equations("dt(u) = u*invlap(u*eta)", points=8, calculus="ito").form.noises.multiplied
    with pytest.raises(si.InputError, match="linearly"):
        si.equations("dt(u) = eta*invlap(u*eta)", points=8, calculus="ito")


@pytest.mark.slow
def test_a_mean_field_model_has_the_action_and_prefactor_of_its_one_mode():
    field = si.equations("dt(c) = lap(c) - c - c*mean(c**2) + eta", points=8)
    found = si.solve(si.Problem(field, si.flat_band(0.5, mean=True), "c", duration=np.inf, steps="auto"), [1.0])[0]
    assert (found.action, found.log_prefactor) == pytest.approx((3 * np.pi, np.log(4 * np.pi) / 2), abs=2e-3)
