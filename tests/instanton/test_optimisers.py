"""The optimisers and the continuation alone. One step without a drift makes F(ξ) a formula of two numbers."""

import functools

import numpy as np
import pytest

import spectral_instanton as si
from spectral_instanton._instanton.chernykh_stepanov import chernykh_stepanov
from spectral_instanton._instanton.continuation import Continuation
from spectral_instanton._instanton.lbfgs import lbfgs
from spectral_instanton._instanton.search import Goal, Search, SearchOptions

PARABOLA = "u + v**2"


@functools.cache
def level_of(formula):
    return si.Problem(si.equations(["dt(u) = eta1", "dt(v) = eta2"]), None, formula, steps=1).level


def optimised(optimiser, formula, target, start, **options):
    search = Search(level_of(formula), SearchOptions(**options))
    return optimiser(search, Goal(search.level, np.array([target]), np.array(start), 1e-10))


@pytest.mark.parametrize("optimiser", [lbfgs, chernykh_stepanov])
def test_the_nearest_point_of_a_parabola(optimiser):
    found = optimised(optimiser, PARABOLA, 3.0, [0.6, 1.4])
    np.testing.assert_allclose([*found.noise, found.action, *found.slope], [0.5, 2.5**0.5, 1.375, 0.5], rtol=1e-9)


def test_a_descent_leaves_the_saddle_that_the_fixed_point_iteration_finds():
    assert optimised(chernykh_stepanov, PARABOLA, 3.0, [3.0, 1e-4]).action == pytest.approx(4.5)
    assert optimised(lbfgs, PARABOLA, 3.0, [3.0, 1e-4]).action == pytest.approx(1.375)


def test_running_out_of_iterations_is_a_failure():
    with pytest.raises(si.ComputationError) as error:
        optimised(lbfgs, PARABOLA, 3.0, [0.1, 5.0], max_iterations=2)
    assert error.value.status == "not-converged"


@pytest.mark.parametrize("optimiser", [lbfgs, chernykh_stepanov])
def test_a_pole_is_not_taken_for_the_target(optimiser):
    with pytest.raises(si.ComputationError, match="singular"):
        optimised(optimiser, "1/(1 + u)", -3.0, [-1 - 1e-12, 0.0])


@np.errstate(all="ignore")
def test_the_continuation_follows_a_steep_branch_cheaply():
    search = Search(level_of("sinh(u)"), SearchOptions())
    outward = Continuation(search)
    for target in np.geomspace(0.1, 1e4, 30):
        assert outward.reach(np.array([target])).action == pytest.approx(np.arcsinh(target) ** 2 / 2, rel=1e-9)
    afresh = Search(search.level, SearchOptions())
    Continuation(afresh).reach(np.array([1e4]))
    assert search.gradients / 30 < afresh.gradients / 4


def test_the_continuation_says_where_a_branch_ends():
    outward = Continuation(Search(level_of("sin(u)"), SearchOptions()))
    assert outward.reach(np.array([0.99]), may_jump=False).action == pytest.approx(np.arcsin(0.99) ** 2 / 2)
    with pytest.raises(si.ComputationError, match="branch ends"):
        outward.reach(np.array([1.5]), may_jump=False)
