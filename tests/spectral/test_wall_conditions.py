"""What is refused between walls, and with which words."""

import numpy as np
import pytest

import spectral_instanton as si

HEAT, BEAM = "dt(u) = lap(u) + eta", "dt(u) = -dx(u, 4) + eta"
FLOW = ["dt(u) + dot(u, grad(u)) = lap(u) + eta", "div(u) = 0"]
ENDS = ["u(x=0) = 0", "u(x=2) = 0"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ([HEAT, "u(x=0) = 0"], r"too few conditions at the wall x = 2.*u\(x=2\) = 0"),
        ([HEAT, *ENDS, "dx(u)(x=0) = 1"], r"too many conditions at the wall x = 0.*dx\(u\)\(x=0\) = 1"),
        ([HEAT, *ENDS, "2*u(x=0) = 1"], r"contradict.*u\(x=0\) = 0 and 2\*u\(x=0\) = 1"),
        ([HEAT, "u(x=0) = 0", "u(x=1) = 0"], r"(?s)wall must be at an end.*not at 1.*u\(x=1\) = 0"),
        ([HEAT, "u(x=0) = u(x=2)"], "holds at one wall"),
        ([HEAT, "u(x=0) = 0", "u(y=2) = 0"], "only one axis"),
        ([HEAT, "u(x=0) = 0", "dx(u)(x=2) = u(x=2)**4"], "must be linear"),
        ([HEAT, "u(x=0) = 0", "t*u(x=2) = 1"], "constant factors"),
        ([HEAT, "u(x=0) = 0", "lap(u)(x=2) = 0"], "below the order"),
        ([HEAT, "u(x=0) = 0", "dt(u)(x=2) = 0"], "neither dt nor a noise"),
        ([HEAT, "u(x=0) = 0", "u(x=2) = eta"], "neither dt nor a noise"),
        ([HEAT, "u(x=0) = 0", "u(x=2) = 1j"], "makes a real one complex"),
        ([HEAT, "u(x=0) = 0", "u(x=2 = 0"], "never closed"),
        ([HEAT, "u(x=0) = 0", "u(x=t) = 0"], "must be a number"),
        ([HEAT, "dt(v) = lap(v)", *ENDS], "order 2 in x for v"),
        ([HEAT, "dt(v) = u - v", *ENDS, "v(x=0) = 0"], "needs none"),
        ([HEAT, "dt(v) = lap(v)", *ENDS, "v(x=0) = u(x=0)", "v(x=2) = 0"], "one component"),
        ([HEAT, "u(x=0) = 0", "u(x=2) = heaviside(t + 0.5)"], "no jump"),
        ([HEAT, "u(x=0) = 0", "u(2) = 0"], "names its axis"),
        ([BEAM, *ENDS], "needs two at each wall"),
        ([BEAM, *ENDS, "dx(u, 3)(x=0) = 0", "dx(u)(x=2) = 0"], "not self-adjoint"),
        (["dt(u) + dx(u) = eta", "u(x=0) = 0"], "add a diffusion"),
        (["dt(u) + dx(u, 3) = lap(u) + eta", *ENDS], "must be 2 or 4"),
        (["dt(u) = lap(u) + invlap(u) + eta", *ENDS], "invlap would need conditions"),
        (["dt(u) = lap(u) - multiplier(k, u) + eta", *ENDS], "no wavenumber across the walls"),
    ],
)
def test_conditions_that_do_not_fit_are_named(text, words):
    with pytest.raises(si.InputError, match=words):
        si.equations(text, points=12, length=2.0)


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        (["u(y=0) = 0", "u[1](y=2) = 0"], r"too few.*u\[0\]"),
        (["u(y=0) = 0", "dy(u)(y=2) = 0"], r"needs the value of u\[1\]"),
        (["u(y=0) = [0, 1]", "u(y=2) = 0"], "as much must flow in"),
        (["u(y=0) = [0, exp(sin(x))]", "u(y=2) = 0"], "sum of sines and cosines"),
    ],
)
def test_a_flow_needs_walls_that_hold_it(conditions, words):
    with pytest.raises(si.InputError, match=words):
        si.equations([*FLOW, *conditions], points=[8, 12], length=[6.0, 2.0], vectors=["u"])


def test_conditions_need_a_grid():
    with pytest.raises(si.InputError, match="need a grid"):
        si.equations(["dt(u) = -u + eta", *ENDS])


@pytest.mark.parametrize(
    ("initial", "condition"),
    [(None, r"u\(x=0\) = 1"), ("1 + x", r"dx\(u\)\(x=2\) = t at t = -1"), (np.ones(9), "x=2"), ("1.01 - x", "x=0")],
)
@pytest.mark.parametrize("points", [12, "auto"])
def test_an_initial_state_that_breaks_a_condition_is_refused(initial, condition, points):
    equation = si.equations([HEAT, "u(x=0) = 1", "dx(u)(x=2) = t"], points=points, length=2.0)
    with pytest.raises(si.InputError, match=f"breaks the wall condition.*{condition}"):
        si.Problem(equation, si.flat_band(3), "u", initial=initial)


def test_an_initial_flow_must_be_free_of_divergence():
    equation = si.equations([*FLOW, "u(y=0) = 0", "u(y=2) = 0"], points=[8, 12], length=[2 * np.pi, 2], vectors=["u"])
    with pytest.raises(si.InputError, match="free of divergence"):
        si.Problem(equation, si.flat_band(3), "u[0]", initial={"u": ["sin(x)*y*(2 - y)", 0]})


@pytest.mark.parametrize(
    ("text", "observable", "words"),
    [
        ([HEAT, *ENDS], {"name": "u", "at": 2.5}, "not between the walls"),
        ([HEAT, *ENDS], {"name": "increment", "separation": 0.5, "at": 1.0}, "not local across the walls"),
        (["dt(u) = lap(u) + dx(eta)", *ENDS], {"name": "u"}, "can act on a noise"),
        ([HEAT, "dt(v) = lap(v) + eta", *ENDS, "v(x=0) = 0", "dx(v)(x=2) = 0"], {"name": "u"}, "its own noise"),
    ],
)
def test_what_has_no_meaning_between_walls_is_refused(text, observable, words):
    equation = si.equations(text, points=12, length=2.0)
    with pytest.raises(si.InputError, match=words):
        si.Problem(equation, si.flat_band(3), si.observable(equation, **observable))


def test_spellings_of_the_same_conditions_give_the_same_equation():
    def drift(conditions):
        text = [*FLOW, "u(y=0) = 0", *conditions]
        equation = si.equations(text, points=[8, 10], length=[6.0, np.pi], vectors=["u"], parameters={"H": np.pi})
        assert "at }" in equation._repr_latex_()
        problem = si.Problem(equation, si.flat_band(3), "u[0]", steps=1)
        return problem.drift(problem.level.model.probe)

    plain = drift(["u[1](y=pi) = 0", "dy(u[0])(y=pi) = 0"])
    np.testing.assert_allclose(drift(["0 = 3*u[1](y = H)", "(dy(u[0]) + dx(u[1]))(y=3.141593) = 0"]), plain)
