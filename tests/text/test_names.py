"""A name that the user gives is theirs, and means the same everywhere."""

import spectral_instanton as si


def test_naming_an_observable_leaves_the_users_own_unchanged():
    own = si.Observable(lambda u: u[0] ** 2)
    label = own.label
    equation = si.SDE(1, lambda u: u, observables={"first": own, "second": own})
    first, second = si.observable(equation, "first"), si.observable(equation, "second")
    assert (own.label, first.label, second.label) == (label, "'first'", "'second'")
