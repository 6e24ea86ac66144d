"""A name that the user gives is theirs, and means the same everywhere."""

import pytest

import spectral_instanton as si


def test_naming_an_observable_leaves_the_users_own_unchanged():
    own = si.Observable(lambda u: u[0] ** 2)
    label = own.label
    equation = si.SDE(1, lambda u: u, observables={"first": own, "second": own})
    first, second = si.observable(equation, "first"), si.observable(equation, "second")
    assert (own.label, first.label, second.label) == (label, "'first'", "'second'")


@pytest.mark.parametrize("name", ["energy", "Energy", "value", "state"])
def test_a_definition_or_an_unknown_wins_over_our_observable(name):
    defined = si.equations(["dt(u) = -u + eta", f"{name} = 2*u**2"])
    assert si.Problem(defined, None, name).observe([3.0]) == [18]
    unknown = si.equations(["dt(u) = -u + eta", f"dt({name}) = u"])
    assert si.Problem(unknown, None, name).observe([3.0, 5.0]) == [5]


def test_named_observables_may_spell_a_definition_or_one_of_ours():
    named = {"energy": "energy", "mine": "value", "a": "b", "b": "a"}
    equation = si.equations(["dt(u) = -u + eta", "energy = 2*u**2"], observables=named)
    assert [si.Problem(equation, None, name).observe([3.0]) for name in ("energy", "mine")] == [18, 3]
    with pytest.raises(si.InputError, match="unknown name"):
        si.observable(equation, "a")


def test_a_parameter_leaves_our_observable_alone():
    equation = si.equations("dt(u) = -energy*u + eta", parameters={"energy": 1.0})
    assert si.Problem(equation, None, "energy").observe([3.0]) == [4.5]


@pytest.mark.parametrize(
    ("lines", "parameters"),
    [(["dt(u) = -ky*u + eta"], {"ky": 1.0}), (["kz = 2", "dt(u) = -kz*u + eta"], {}), (["dt(ky) = eta"], {})],
)
def test_own_names_add_no_axis(lines, parameters):
    assert si.equations(lines, points=8, parameters=parameters).grid.dimension == 1


def test_a_parameter_that_a_wavenumber_hides_is_named(caplog):
    si.equations("dt(u) = -multiplier(k**2, u) + eta", points=8, parameters={"k": 2.0})
    assert "k is the wavenumber" in caplog.text


def test_new_words_stay_free_for_the_user():
    lines = ["laplacian = maximum*u_x", "dt(u_x) = sign*laplacian + η*eta"]
    equation = si.equations(lines, parameters={"sign": -1.0, "maximum": 2.0, "η": 1.0})
    assert equation.form.linear == {(0, 0): 2.0}


def test_an_unknown_may_be_named_like_a_time_integral():
    equation = si.equations("dt(integral_1) = eta")
    assert si.Problem(equation, None, "integral(integral_1) + integral_1").observe([3.0]) == [3]


def test_greek_letters_as_they_are_typed():
    micro, phi = "\u00b5", "\u03d5"
    equation = si.equations(f"dt({phi}) = -{micro}*{phi} + eta", parameters={micro: 3.0}, vectors={phi: 2})
    problem = si.Problem(equation, None, phi, initial={phi: [1, 2]})
    assert problem.drift(problem.level.model.initial).tolist() == [3, 6]
    with pytest.raises(si.InputError, match="one letter"):
        si.equations("dt(u) = eta", parameters={phi: 1.0, "\u03c6": 2.0})
