"""Escapes with no end, over and from cycles, and under a periodic forcing. Each is a gradient flow in disguise."""

import math

import spectral_instanton as si

from ..disguises import Disguise, System
from ..questions import AUTOMATIC, DEVIATIONS

KIND, WEIGHT, QUICK = "rates", 4, ()


def _claim_action(draw, found, action):
    draw.claim("action", found.action, action, AUTOMATIC[0] * action, found.action_error)


def _without_prefactor(draw, equation, start, end, period=None):
    """A cycle has none, and says so unless none is asked for."""
    draw.script.append(f"found = si.transition(equations_0, None, {start}, {end}, period={period}, prefactor=None)")
    return draw.heed(si.transition(equation, None, start, end, period=period, prefactor=None))


def _runaway(draw):
    """V′ = z (1 − z/a)(1 + z/b) has an exit to infinity on either side."""
    right, left = draw.number(0.5, 1.5), draw.number(0.5, 1.5)
    if draw.maybe("even", 0.4):
        left = right
    system = System([f"-z0*(1 - z0/{right!r})*(1 + z0/{left!r})"], ["sqrt(2)*eta0"])
    disguise = Disguise(draw, system, curves=("sinh",))
    found = draw.heed(draw.call("transition", disguise.equation(), None, disguise.state([0.1])))
    near, far = sorted((right, left))
    _claim_action(draw, found, near**2 * (1 + near / (2 * far)) / 6)
    if near == far or far > 1.01 * near:
        exact = math.log((1 + (near == far)) * math.sqrt(1 + near / far) / math.tau)
        draw.claim("log_prefactor", found.log_prefactor, exact, AUTOMATIC[1], found.log_prefactor_error)


def _rings(draw):
    """The radius has the potential V′ = r (1 − r²)(1 − r²/R²), and the angle turns at a speed that depends on it."""
    outer, spin, shear = draw.number(2, 4), draw.sign() * draw.number(0.5, 3), draw.number(-0.2, 0.2)
    square = "(z0**2 + z1**2)"
    radial, turning = f"(1 - {square})*({square}/{outer!r} - 1)", f"({spin!r}*(1 + {shear!r}*{square}))"
    drifts = [f"{radial}*z0 - {turning}*z1", f"{radial}*z1 + {turning}*z0"]
    disguise = Disguise(draw, System(drifts, ["sqrt(2)*eta0", "sqrt(2)*eta1"]), curves=("sinh", "exp"))

    def potential(s):
        return s / 2 - (1 + 1 / outer) * s**2 / 4 + s**3 / (6 * outer)

    states = {0.0: disguise.state([0.1, 0]), outer: disguise.state([1.05 * outer**0.5, 0])}
    start = states.pop(source := outer * draw.maybe("from the cycle", 0.5))
    end = states.popitem()[1] if draw.maybe("end", 0.5) else None
    found = _without_prefactor(draw, disguise.equation(), start, end)
    _claim_action(draw, found, potential(1) - potential(source))


def _shaken(draw):
    """A double well whose floor is moved to and fro. Seen from the floor, nothing has changed."""
    amplitude, frequency = draw.number(0.1, 1), draw.scale(0.3, 10)
    place = f"(z0 - {amplitude!r}*sin({frequency!r}*t))"
    drift = f"{place} - {place}**3 + {amplitude * frequency!r}*cos({frequency!r}*t)"
    disguise = Disguise(draw, System([drift], ["sqrt(2)*eta0"]), curves=("sinh", "exp"))
    states = disguise.state([-1]), disguise.state([1])
    found = _without_prefactor(draw, disguise.equation(), *states, period=math.tau / frequency)
    _claim_action(draw, found, 0.25)
    if draw.maybe("splitting", 0.5):
        times = draw.heed(draw.call("sample_transition", found, 0.025, 3000, method="splitting"))
        # By quadrature.
        allowed = DEVIATIONS * times.log_rate_error + 0.02
        draw.claim("log_rate", times.log_rate, -11.5337, allowed, 3 * times.log_rate_error)


def pose(draw):
    {"runaway": _runaway, "rings": _rings, "shaken": _shaken}[draw.one_of(runaway=1, rings=1, shaken=1)](draw)
