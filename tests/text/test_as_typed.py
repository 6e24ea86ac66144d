"""Equations as people type them: the right meaning, or a message with the spelling that works."""

import numpy as np
import pytest

import spectral_instanton as si
from spectral_instanton._runs.cli import main
from spectral_instanton._text.seams import jumps_at_the_seam
from spectral_instanton._text.start import sorted_for

G = [[1, -1, 0], [0, 1, -1]]


def sigma_of(lines, k=(), **options):
    """The matrix from the noises to the components, at one wavevector."""
    return si.equations(lines, **options).form.noises.matrix(np.array(k, float).reshape(-1, 1))[..., 0]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["drive = eta", "dt(v) = -v + drive"], np.eye(2)),
        (["dt(v) = -v + b", "b = 2*a", "a = eta"], 2 * np.eye(2)),
        (["dt(v) = [eta, eta]"], [[1], [1]]),
        (["dt(v) = dot(G, eta)"], G),
        (["dt(v) = G @ eta"], G),
        (["dt(v[0]) = dot(G[0], eta)", "dt(v[1]) = dot(G[1], eta)"], G),
        (["dt(v) = dot(G, [eta1, eta2, eta3])"], G),
        (["dW = [eta1, eta2, eta3]", "dt(v) = dot(G, dW)"], G),
        (["dW = eta", "dt(v) = dot(G, dW)"], G),
        (["dt(v[0]) = eta[1]", "dt(v[1]) = eta[0]"], [[0, 1], [1, 0]]),
    ],
)
def test_a_noise_has_the_shape_of_its_place(lines, expected):
    np.testing.assert_array_equal(sigma_of(lines, vectors={"v": 2}, parameters={"G": G}), expected)


@pytest.mark.parametrize(
    ("lines", "vectors", "expected"),
    [
        (["v = curl(eta)", "dt(u) = v"], ["u"], [[3j], [-2j]]),
        (["dt(u) = curl(eta)"], ["u"], [[3j], [-2j]]),
        (["dt(u) = grad(eta)"], ["u"], [[2j], [3j]]),
        (["f = eta", "dt(u) = f"], ["u"], np.eye(2)),
        (["dt(c) = div(eta)"], [], [[2j, 3j]]),
        (["dt(c) = curl(eta)"], [], [[-3j, 2j]]),
    ],
)
def test_operators_ask_for_the_shape_of_a_noise(lines, vectors, expected):
    np.testing.assert_array_equal(sigma_of(lines, [2, 3], points=[8, 8], vectors=vectors), expected)


def test_a_definition_means_its_text_in_a_multiplier_too():
    lines = ["width = 2", "kernel = exp(-width*k**2)", "dt(u) + multiplier(kernel, u) = eta"]
    assert si.equations(lines, points=8).form.linear(np.array([1.0])).item() == pytest.approx(np.exp(-2))
    with pytest.raises(si.InputError, match="unknown name 'k'"):
        si.equations([*lines[:2], "dt(u) = kernel*u + eta"], points=8)


def test_a_faulty_definition_is_named_even_if_nothing_uses_it():
    with pytest.raises(si.InputError, match="equation 1: unknown name 'b'"):
        si.equations(["a = 2*b", "dt(u) = eta"])


def test_one_noise_cannot_have_two_shapes():
    with pytest.raises(si.InputError, match="use two noises"):
        si.equations(["f = eta", "dt(a) = f", "dt(v) = f"], vectors={"v": 2})


@pytest.mark.parametrize(
    ("symbol", "function"),
    [
        ("0.5*kx**2 + 0.3*kx**3", lambda k: 0.5 * k**2 + 0.3 * k**3),
        ("kx**3", lambda k: k**3),
        ("(1 + 2j)*exp(kx/4) + 1j*k", lambda k: (1 + 2j) * np.exp(k / 4) + 1j * abs(k)),
        ("heaviside(kx)", lambda k: np.heaviside(k, 0.5)),
    ],
)
def test_any_multiplier_acts_on_a_complex_field(symbol, function):
    equation = si.equations(f"dt(z) + multiplier({symbol}, z) = eta", points=16, complex=["z"])
    waves = {k: (1 + 0.3j * k) * np.exp(1j * k * equation.grid.x) for k in (-3, 0, 2)}
    z = sum(waves.values())
    drift = si.Problem(equation, si.flat_band(1), "real(z)").drift(equation.to_state(np.array([z.real, z.imag])))
    expected = sum(function(k) * wave for k, wave in waves.items())
    np.testing.assert_allclose(equation.to_physical(drift), [expected.real, expected.imag], atol=1e-12)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        ("u³ − 2·u⁻²", "u**3 - 2*u**-2"),
        ("mean([u, 3*u])", "2*u"),
        ("[u, 1]·[u, 2]", "u**2 + 2"),
        ("third*u + turn", "u/3 + 2*pi"),
    ],
)
def test_what_is_unambiguous_is_accepted(typed, plain):
    parameters = {"third": "1/3", "turn": "2*pi"}
    problems = [
        si.Problem(si.equations(f"dt(u) = {t} + eta", parameters=parameters), None, "u") for t in (typed, plain)
    ]
    assert problems[0].drift([1.3]) == pytest.approx(problems[1].drift([1.3]))


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("dt(u) + u*u_x = eta", "write dx(u)"),
        ("dt(u) = uxx + eta", "write dx(dx(u))"),
        ("dt(u) = dxx(u) + eta", "write dx(u, 2)"),
        ("u_t = lap(u) + eta", "write dt(u)"),
        ("du/dt = lap(u) + eta", "write dt(u)"),
        ("u' = -u + eta", "write dt(u)"),
        ("dt(u, 2) = lap(u) + eta", "two equations"),
        ("dt(u) = lap(u) + η", "write eta"),
        ("dt(u) = lap(u) + xi(x, t)", "write eta"),
        ("dt(u) = -|u|*u + eta", "abs(u)"),
        ("dt(u) = eta(x, t)", "noise takes no arguments"),
        ("dt(u) = -u(x, t) + eta", "write u alone"),
        ("dt(u) = -u(t - 1) + eta", "delay"),
        ("dt(u) = laplacian(u) + eta", "'lap'"),
        ("dt(u) = ∇²u + eta", "lap(u)"),
        ("dt(u) = Δu + eta", "lap(u)"),
        ("dt(u) = max(u, 0) + eta", "'maximum'"),
        ("dt(u) = (u > 1) + eta", "heaviside"),
        ("dt(u) = -0,5*u + eta", "decimal point"),
        ("dt(u) = exp(0,5)*u + eta", "decimal comma"),
        ("dt(u) = e**u + eta", "exp(1)"),
        ("dt(u) = multiplier(1j*k, u) + eta", "k itself is |k|"),
        ("dt(u) = dot(D, grad(u)) + eta", "as a list"),
    ],
)
def test_a_refusal_gives_the_spelling_that_works(text, advice):
    with pytest.raises(si.InputError) as refusal:
        si.equations(text, points=16, parameters={"D": np.ones(1)})
    assert advice in str(refusal.value).splitlines()[0]


def test_a_run_file_with_a_fraction_and_an_observable_of_its_own(tmp_path, capsys):
    (tmp_path / "run.toml").write_text(
        '[model]\nequations = ["dt(u) = s*eta", "energy = 2*u"]\nparameters = { s = "1/2" }\n'
        '[observable]\nname = "energy"\n[instanton]\ntargets = [1.0]\n[output]\nfigures = false\n'
    )
    assert main(["run", str(tmp_path), "--out", str(tmp_path / "out")]) == 0
    assert si.load(tmp_path / "out")[0].action == pytest.approx(0.5)
    assert main(["check", str(tmp_path), "--set", "model.parameters.s=0,5"]) == 2
    assert "decimal point" in capsys.readouterr().err


def test_a_decimal_comma_in_a_parameter():
    with pytest.raises(si.InputError, match="decimal point"):
        si.equations("dt(u) = -a*u + eta", parameters={"a": "0,5"})


@pytest.mark.parametrize("coefficient", ["1/(1 + t)", "sqrt(t)", "log(t + 1)", "1/t", "tan(t)", "1/(t + pi/3)**2"])
def test_a_coefficient_for_a_time_that_starts_at_zero(coefficient):
    with pytest.raises(si.InputError, match=r"−T = -3 .*\(t \+ 3\)"):
        si.Problem(si.equations(f"dt(u) = -u + {coefficient}*eta"), None, "u", duration=3)


@pytest.mark.parametrize(
    "coefficient", ["sqrt(t + 3)", "sin(t)/t", "exp(-((t + 1.1)/1e-4)**2)", "1/(1e-8 + (t + 1)**2)"]
)
def test_sharp_coefficients_are_not_taken_for_poles(coefficient):
    assert si.equations(f"dt(u) = {coefficient}*u + eta").form.require_defined(3.0) is None


def seams(coefficient="1", observable="u", initial=None, **box):
    equation = si.equations(f"dt(u) = lap(u) - {coefficient}*u + eta", points=16, **box)
    return jumps_at_the_seam(equation.form, si.observable(equation, observable), initial)


@pytest.mark.parametrize("formula", ["exp(-x**2)", "x*exp(-x**2)", "x**2*exp(-x**2)", "1/cosh(3*x)"])
def test_a_bump_about_the_origin_is_named_until_the_box_holds_it(formula):
    for place in ({"coefficient": formula}, {"observable": f"mean({formula}*u)"}, {"initial": {"u": formula}}):
        (said,) = seams(**place, length=10.0)
        assert "not periodic" in said and "origin = -5" in said
        assert not seams(**place, length=10.0, origin=-5.0)


@pytest.mark.parametrize(
    "formula",
    ["sin(x - t)", "cos(40*x + u)", "exp(-4*(x - pi - t)**2)", "x**3*(2*pi - x)**3", "(x - 2*pi)*x*x*(x - 2*pi)"],
)
def test_periodic_formulas_have_no_seam(formula):
    assert not seams(formula)


def test_a_result_names_a_seam_and_not_a_travelling_wave():
    equation = si.equations("dt(u) = lap(u) + sin(x - t) + eta", points=16)
    clean, cut = (
        si.Problem(equation, si.flat_band(1, mean=False), o, steps="auto") for o in ("u", "mean(exp(-x**2)*u)")
    )
    assert not si.find_instanton(clean, 1.0).warnings
    assert "not periodic" in " ".join(si.find_instanton(cut, 1.0).warnings)


def test_the_grid_must_resolve_a_travelling_wave_and_not_its_phase():
    equation = si.equations("dt(u) = lap(u) + sin(x - t) + eta", points=16)
    np.testing.assert_allclose(equation.form.coefficient_fields(), [np.sin(equation.grid.x)], atol=1e-14)


def test_the_linear_part_is_true_near_the_start():
    expanded = si.equations("dt(u) = -u**3 + 6*u**2 - 11*u + 6 + eta")
    assert sorted_for(expanded, [3.0]).form.linear == {} and sorted_for(expanded, [0.1]) is expanded
    carried = si.equations("dt(u) + (u - 1000)*dx(u) = lap(u) + eta", points="auto")
    at_rest = sorted_for(carried, lambda x: 1000 + np.sin(x))
    assert at_rest.grid.points == "auto"
    assert carried.form.rates()[0].imag.any() and not at_rest.form.rates()[0].imag.any()


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("1e-07*u", r"10^{-7}\,u"),
        ("u*2.5e12", r"u\cdot 2.5\cdot 10^{12}"),
        ("1e-3**u", r"{0.001}^{u}"),
        ("u + -u", r"u + \left(-u\right)"),
        ("-(u + 1)*u", r"-\left(u + 1\right)\,u"),
        ("u*dx(u)*u", r"u\,\left(\partial_x u\right)\,u"),
        ("-dx(u)*u", r"-\left(\partial_x u\right)\,u"),
        ("u - 2*u*u", r"u - 2\,u\,u"),
    ],
)
def test_latex_has_the_brackets_that_it_needs(text, latex):
    assert f"&= {latex}\\end" in si.equations(f"dt(u) = {text}", points=8)._repr_latex_()
