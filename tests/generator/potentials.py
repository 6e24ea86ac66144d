"""Wells V(z) of one variable with the minimum V(0) = 0, and dynamics that keep exp(−ΣV(zᵢ)/ε) stationary."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad

from .disguises import System, additive, combination, substituted


class Well(NamedTuple):
    """`force` is V′ as a text in z, and `curvature` is V″(0). Targets may lie in the `reach`.

    A well that `confines` is the only one, and steep enough for exp(−V/ε) to have moments.
    """

    value: Callable
    force: str
    curvature: float
    reach: tuple = (0.7, 1.8)
    confines: bool = True


def _harmonic(draw):
    k = draw.number(0.6, 2)
    return Well(lambda z: k * z**2 / 2, f"{k!r}*z", k)


def _quartic(draw):
    k, g = draw.number(0.6, 2), draw.number(0.1, 1)
    text = draw.pick([f"{k!r}*z + {g!r}*z**3", f"z*({k!r} + {g!r}*z*z)"])
    return Well(lambda z: k * z**2 / 2 + g * z**4 / 4, text, k)


def _toda(draw):
    k = draw.number(0.4, 1)
    return Well(lambda z: (math.expm1(k * z) - k * z) / k**2, f"(exp({k!r}*z) - 1)/{k!r}", 1.0)


def _soft(draw):
    return Well(lambda z: math.log1p(z**2) / 2, "z/(1 + z**2)", 1.0, (1, 4), confines=False)


def two_wells(draw):
    """The barrier at z = −near and the other well at −far, with V′ in factors."""
    near = draw.number(0.8, 1.3)
    far = round(near * draw.number(1.7, 2.5), 2)
    well = Well(
        lambda z: z**4 / 4 + (near + far) * z**3 / 3 + near * far * z**2 / 2,
        f"z*(z + {near!r})*(z + {far!r})",
        near * far,
        (0.15 * near, 0.3 * near),
        confines=False,
    )
    return well, near, far


def _removable(draw):
    """A gating function of Hodgkin and Huxley's kind, which is 0/0 at the minimum."""

    def value(z):
        return quad(lambda x: 2 - 2 * x / math.expm1(x) if x else 0.0, 0, z)[0]

    return Well(value, "2 - 2*z/(exp(z) - 1)", 1.0)


def _switch(draw):
    """A steep logistic far from the path, whose exponential overflows on it."""
    steepness = draw.scale(100, 1000)
    return Well(lambda z: z**2 / 2, f"z + 1/(1 + exp(-{steepness!r}*(z - 6)))", 1.0)


def _drag(draw):
    g = draw.number(0.3, 1.5)
    return Well(lambda z: z**2 / 2 + g * abs(z) ** 3 / 3, f"z + {g!r}*abs(z)*z", 1.0)


def _kink(draw):
    g, at = draw.number(0.5, 2), draw.number(0.25, 0.55)
    ramp = draw.pick(["(abs(y) + y)/2", "(abs(y) + y)/2", "maximum(y, 0)", "(y - minimum(y, 0))", "y*heaviside(y)"])
    force = f"z + {g!r}*" + substituted(ramp, y=f"z - {at!r}")
    return Well(lambda z: z**2 / 2 + g * max(z - at, 0) ** 2 / 2, force, 1.0)


def _step(draw):
    g, at = draw.number(0.2, 0.8), draw.number(0.25, 0.55)
    force = f"z + {g!r}*" + substituted(draw.pick(["heaviside(y)", "(1 + sign(y))/2"]), y=f"z - {at!r}")
    return Well(lambda z: z**2 / 2 + g * max(z - at, 0), force, 1.0)


_WELLS = {
    "harmonic": _harmonic,
    "quartic": _quartic,
    "toda": _toda,
    "soft": _soft,
    "factors": lambda draw: two_wells(draw)[0],
    "removable": _removable,
    "switch": _switch,
    "drag": _drag,
    "kink": _kink,
    "step": _step,
}


def well_of(draw, **weights):
    return _WELLS[draw.one_of(**weights)](draw)


class Dynamics(NamedTuple):
    """dz = −mobility ∇V dt + √2 D^(1/2) dW, where D is the symmetric part of the mobility, and diagonal."""

    system: System
    mobility: np.ndarray
    curvatures: np.ndarray

    @property
    def reversible(self):
        return np.array_equal(self.mobility, self.mobility.T)


def dynamics_of(draw, first):
    """With this well for z0. The antisymmetric part of the mobility circulates along the levels of V."""
    shape = draw.one_of(overdamped=3, circulating=3, inertial=2)
    if shape == "overdamped":
        wells, mobility = [first], np.array([[draw.scale(0.5, 2)]])
    elif shape == "inertial":
        wells, mobility = [first, _harmonic(draw)], np.array([[0, -1], [1, draw.scale(0.7, 3)]])
    else:
        wells = [first, *(draw.pick([_harmonic, _quartic])(draw) for _ in range(draw.pick([1, 1, 2])))]
        turn = np.diag([draw.sign() * draw.number(0.2, 1.2) for _ in wells[1:]], 1)
        mobility = np.diag([draw.scale(0.5, 2) for _ in wells]) + turn - turn.T
    if draw.maybe("time-unit", 0.3):
        mobility = mobility * draw.scale(1e-6, 1e6)
    forces = [f"({substituted(well.force, z=f'z{i}')})" for i, well in enumerate(wells)]
    system = System(
        [combination(-row, forces) for row in mobility], additive(np.diag(np.sqrt(2 * mobility.diagonal())))
    )
    return Dynamics(system, mobility, np.array([well.curvature for well in wells]))
