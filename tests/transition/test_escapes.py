"""Escapes of every kind against exact actions and rates, and what is said where there is none."""

import logging
import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import spectral_instanton as si
from spectral_instanton._transition.attractor import Attractor, first_motion, settled
from spectral_instanton._transition.chain import Term, influences
from spectral_instanton._transition.invariance import Invariance
from spectral_instanton._transition.motion import Motion

slow = pytest.mark.slow
CUBIC = "dt(u) = a + b*u + c*u**2 + d*u**3 + sqrt(2)*eta"
RINGS = ["f = -(1 - a**2 - b**2)*(4 - a**2 - b**2)/4", "dt(a) = f*a - b + eta1", "dt(b) = f*b + a + eta2"]
DRIVEN = "dt(q) = q - q**3 + 0.2*cos(t) + eta"


def cubic(a, b, c, d):
    return si.equations(CUBIC, parameters={"a": a, "b": b, "c": c, "d": d})


def kramers(well, top):
    return math.log(math.sqrt(well * top) / math.tau)


def check(found, action, log_prefactor, tolerance=3e-4):
    assert found.status == "ok", found.advice
    assert found.action == pytest.approx(action, rel=tolerance)
    assert found.log_prefactor == pytest.approx(log_prefactor, abs=tolerance)


def attractor(equation, state, period=None):
    level = si.Problem(equation, None, "state", initial=state, steps="auto").level
    motion = first_motion(Motion(level, 1.0, period), level.model.initial)
    with np.errstate(all="ignore"):
        return settled(motion, Invariance(motion, level.model.initial), level.model.initial, [])


def test_the_exits_of_a_basin_add_up(caplog):
    with caplog.at_level(logging.INFO, "spectral_instanton"):
        found = si.transition(cubic(0, -1, 0, 1), None, [0], starts=2)
    check(found, 0.25, kramers(1, 2) + math.log(2))
    assert (found.copies, found.has_end, abs(found.saddle[0])) == (2, False, pytest.approx(1))
    assert {"ends", "minimum", "steps", "duration", "prefactor"} <= set(found.checked)
    assert found.unchecked == ["sampling"]
    assert "`start` is left at the actions 0.25" in caplog.text


@slow
def test_a_blow_up_that_comes_before_the_end_is_told():
    wells = si.SDE(1, lambda u: [(u[0] + 0.5) * u[0] * (u[0] - 1) * (u[0] - 2)])
    found = si.transition(wells, si.covariance([2]), [0], [2], starts=2, prefactor=None)
    assert "for no stable state" in found.warnings[0] and -1 in found.channels[:, 1]


def test_a_threshold_far_nearer_than_the_end():
    a = 0.005
    found = si.transition(cubic(0, -a, 1 + a, -1), None, [0], [1], starts=2)
    check(found, a**3 * (2 - a) / 12, kramers(a, a * (1 - a)))


@slow
def test_a_well_near_its_fold():
    low, top, _ = np.sort(np.roots([-1, 0, 1, 0.3848]).real)
    barrier = quad(lambda u: u**3 - u - 0.3848, low, top)[0]
    check(si.transition(cubic(0.3848, 1, 0, -1), None, [-1], [1]), barrier, kramers(3 * low**2 - 1, 1 - 3 * top**2))


@slow
def test_cycles_and_driven_orbits_are_found():
    cycle = attractor(si.equations(RINGS), [2.3, 0])
    assert (cycle.lap, cycle.decay) == pytest.approx((math.tau, 6), rel=0.02)
    assert np.linalg.norm(cycle.points, axis=1) == pytest.approx(2, abs=2e-3)
    assert cycle.holds(np.array([[0, 2.0], [0, 1.5]])).tolist() == [True, False]
    driven = attractor(si.equations(DRIVEN), [-1], math.tau)
    assert isinstance(driven, Attractor) and driven.lap == pytest.approx(math.tau)
    # To first order in the forcing.
    assert driven.state[0] == pytest.approx(-1 + 0.2 * 2 / 5, abs=0.01)


def test_a_driven_well():
    """The action is from a direct minimisation between the stable and the unstable orbit."""
    found = si.transition(si.equations(DRIVEN), None, [-1], [1], period=math.tau, starts=2)
    assert found.action == pytest.approx(0.309276, abs=3e-5)
    assert (found.status, found.edge) == ("cycle", "moving") and "splitting" in found.advice
    assert math.isnan(found.log_rate(0.1))
    # The path shown obeys the equation at the times that it is given with.
    q, t, p = found.u[:, 0], found.times, found.p[:, 0]
    assert np.median(np.abs(np.gradient(q, t) - (q - q**3 + 0.2 * np.cos(t) + p))) < 5e-3


@slow
@pytest.mark.parametrize(("start", "end", "action"), [([0, 0], None, 11 / 24), ([2, 0], [0, 0], 9 / 8)])
def test_over_an_unstable_cycle(start, end, action):
    found = si.transition(si.equations(RINGS), None, start, end, prefactor=None, starts=2)
    assert found.status == "ok" and abs(found.action - action) < found.action_error < 1e-4


@slow
def test_from_a_travelling_wave():
    """The wave e^{i(x − 2t)} of the modulus 2 dies over the one of the modulus 1. The box multiplies the barrier."""
    lines = ["s = abs(A)**2", "dt(A) = -A*(s - 1)*(s - 4)/4 - 2*dx(A) + 20*(lap(A) - 2j*dx(A) - A) + eta1 + 1j*eta2"]
    wave = si.equations(lines, points=12, complex=["A"])
    found = si.transition(
        wave, si.flat_band(amplitude=2, mean=True, k_max=1), {"A": "2*exp(1j*x)"}, starts=2, tolerance=1e-3
    )
    assert found.status == "cycle" and found.action == pytest.approx(math.tau * 9 / 16, rel=1e-3)


@slow
@pytest.mark.parametrize(
    ("lines", "options", "states", "action", "log_prefactor"),
    [
        pytest.param(
            "dt(u) = 0.2 - abs(1 - u)*u + sqrt(2)*eta",
            {},
            ([1.2], [0.3]),
            0.042033,
            kramers(1.8**0.5, 0.2**0.5),
            id="kink",
        ),
        pytest.param(
            ["dt(q) = v", "dt(v) = 1e10*(q - q**3) - 1e5*v + sqrt(2e15)*eta"],
            {},
            ([-1, 0], [1, 0]),
            0.25,
            kramers(2, 1) + math.log(1e5 * (5**0.5 - 1) / 2),
            id="seconds",
        ),
        pytest.param(
            ["z = (m - 1.6e11)/1e8", "dt(m) = 1e8*(z - z**3 + sqrt(2)*eta)", "dt(f) = 1e10*(z - f)"],
            {},
            ([1.599e11, -1], [1.601e11, 1]),
            0.25,
            kramers(2, 1),
            id="offset and fast follower",
        ),
        pytest.param(
            ["z = (a - b)/2", "dt(a) = z - z**3 + sqrt(2)*eta", "dt(b) = -z + z**3 - sqrt(2)*eta"],
            {},
            ([0, 2], [2, 0]),
            0.25,
            kramers(2, 1),
            id="conserved",
        ),
        pytest.param(
            ["w = -2*a*b + sqrt(2)*eta", "dt(a) = -b*w", "dt(b) = a*w"],
            {"calculus": "stratonovich"},
            ([1, 0], [-1, 0]),
            1.0,
            kramers(2, 2) + math.log(2),
            id="on a circle",
        ),
        pytest.param(
            ["f = -(a**2 + b**2 - 1)*(a**2 + b**2 - 4)/4", "dt(a) = f*a + sqrt(2)*eta1", "dt(b) = f*b + sqrt(2)*eta2"],
            {},
            ([2, 0], [0, 0]),
            9 / 16,
            kramers(6, 1.5) - math.log(2),
            id="ring of states",
        ),
        pytest.param(
            "dt(u) = u - u**3 + sqrt(2)*eta",
            {"vectors": {"u": 2}},
            ([-1, -1], [1, 1]),
            0.25,
            kramers(2, 1) - math.log(2),
            id="independent wells",
        ),
    ],
)
def test_kramers_in_disguise(lines, options, states, action, log_prefactor):
    found = si.transition(si.equations(lines, **options), None, *states)
    check(found, action, log_prefactor)
    assert not found.warnings


@slow
def test_the_domain_of_a_reaction_noise_is_no_exit():
    def made(u):
        return 0.05 + 2.2 * u**2 / (1 + u**2)

    off, top = (brentq(lambda u: made(u) - u, *ends) for ends in ((0, 0.2), (0.2, 0.9)))
    lines = ["f = 0.05 + 2.2*u**2/(1 + u**2)", "dt(u) = f - u + sqrt(f)*eta1 - sqrt(u)*eta2"]
    found = si.transition(si.equations(lines, calculus="ito"), None, [off], prefactor=None)
    assert found.action == pytest.approx(2 * quad(lambda u: (u - made(u)) / (u + made(u)), off, top)[0], rel=1e-4)


@slow
def test_a_path_into_a_source_has_no_prefactor():
    low, _, high = np.sort(np.roots([-1, 0.26, 1, 0]))
    field = si.equations("dt(r) = 0.01*lap(r) + r - r**3 + 0.26*mean(r**2) + eta", points=24, length=1.0)
    found = si.transition(field, si.flat_band(mean=True), high, low, tolerance=1e-2)
    assert found.status == "no-saddle" and "3 unstable directions" in found.advice


@pytest.mark.parametrize(
    ("equation", "start", "options", "reason"),
    [
        (lambda: cubic(0, 1, 0, -1), [0], {}, "not stable"),
        (lambda: cubic(1, 0, 1, 0), [0], {}, "blows up"),
        (lambda: cubic(0, 1, 0, -1), [1], {"period": 2}, "does not depend on the time"),
        (lambda: si.equations(DRIVEN), [1], {}, "give its `period`"),
        (lambda: si.equations(DRIVEN), [1], {"period": 6.28}, "does not have the period 6.28"),
        (lambda: si.equations(DRIVEN), [1], {"period": -1}, "period"),
    ],
)
def test_what_cannot_be_asked(equation, start, options, reason):
    with pytest.raises(si.InputError, match=reason):
        si.transition(equation(), None, start, **options)


@pytest.mark.parametrize("confinement", [0, -1])
def test_a_basin_without_an_exit(confinement):
    found = si.transition(cubic(0, -1, 0, confinement), None, [0], starts=1)
    assert found.status == "unreachable" and "leads out of the basin" in found.advice


def test_the_influence_of_each_jump():
    """Half of the paths turn back from the state between, and a dearer direct jump does not count."""
    one = Term(1.0, 0, 0.0)
    jumps = [(0, 2, one), (2, 0, Term(0.5, 0, 0.0)), (2, 1, Term(0.5, 0, 0.0)), (0, 1, Term(2.0, 0, 0.0))]
    assert list(influences(jumps, range(4)).values()) == pytest.approx([1, -0.5, 0.5, 0], abs=1e-4)
