"""A box that does not start at 0."""

import numpy as np
import pytest

import spectral_instanton as si

HEAT = "dt(u) = lap(u) + eta"


def test_coordinates_start_at_the_origin_on_every_grid():
    equation = si.equations(HEAT, points=[12, 8], length=[4.0, 2.0], origin=[-2.0, 0.5]).replace(points=24)
    assert [axis[0] for axis in equation.grid.axes] == [-2.0, 0.5]
    assert equation.grid.shape == (24, 16)


@pytest.mark.parametrize("at", [None, 0.7])
def test_observables_are_taken_at_their_coordinate(at):
    equation = si.equations(HEAT, points=16, origin=-1.3)
    problem = si.Problem(equation, si.flat_band(2), si.observable(equation, "u", at=at), steps=1)
    assert problem.observe(equation.to_state(lambda x: np.sin(x + 1))) == pytest.approx(np.sin((at or 0) + 1))


def test_a_bump_about_zero_keeps_both_halves():
    equation = si.equations(HEAT, points=48, length=10.0, origin=-5.0)
    problem = si.Problem(equation, si.flat_band(2), "mean(exp(-x**2)*u)", steps=1)
    assert problem.observe(equation.to_state(np.ones(48))) == pytest.approx(np.sqrt(np.pi) / 10)


def test_the_ends_of_an_interval_as_its_length_get_the_spelling_that_works():
    with pytest.raises(si.InputError, match="length = 10 and origin = -5"):
        si.equations(HEAT, points=16, length=[-5, 5])
