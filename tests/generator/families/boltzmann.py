"""Stationary densities exp(−V/ε), also with a circulation or inertia. V is a sum, so z0 has a law of its own."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..disguises import CURVES, Disguise, add_fast_follower, substituted
from ..potentials import Well, dynamics_of, well_of
from ..questions import ask, steps_of

KIND, WEIGHT, QUICK = "densities", 26, (3191, 3064)
# A follower that is faster than this, relative to the mobility, is as good as z0 itself.
_INSTANT = 1e9


@dataclass(frozen=True)
class _Law:
    """ρ ∝ weight(z) exp(−V(z)/ε)."""

    well: Well
    weight: Callable
    typical = 0.0

    def branches(self, w):
        return [(self.well.value(w), math.log(self.well.curvature) / 2 + math.log(self.weight(w) / self.weight(0)))]

    def _masses(self, noise):
        z, spacing = np.linspace(-5.5, 5.5, 2201, retstep=True)
        return z, spacing * np.array([self.weight(x) * math.exp(-self.well.value(x) / noise) for x in z])

    def log_pdf(self, w, noise):
        return math.log(self.weight(w) / self._masses(noise)[1].sum()) - self.well.value(w) / noise

    def moments(self, noise):
        z, masses = self._masses(noise)
        mean = np.average(z, weights=masses)
        return mean, np.average((z - mean) ** 2, weights=masses)


def pose(draw):
    well = well_of(draw, quartic=4, toda=2, soft=1.5, factors=3, removable=0.5, switch=0.5, drag=1, kink=1.5, step=0.7)
    dynamics = dynamics_of(draw, well)
    observed = "z0"
    if draw.maybe("fast", 0.15) and add_fast_follower(draw, dynamics.system) > _INSTANT * dynamics.mobility.max():
        observed = f"z{dynamics.system.fast[0]}"
    # Far out in a soft well, the other curves leave no digits.
    curves = ("sinh",) if well.reach[1] > 2 else tuple(CURVES)
    disguise = Disguise(draw, dynamics.system, curves, ito=dynamics.reversible)
    # Itô's drift is the gradient of −log(du/dz).
    first = disguise.variables[0]
    law = _Law(well, lambda z: 1 / first.derivative(z) if disguise.ito else 1.0)
    start = np.zeros(len(disguise.variables))
    start[0] = draw.pick([0, 0.1])

    def problem_of(gauge):
        observable = disguise.observable(substituted(gauge, w=observed))
        options = {"duration": math.inf, "steps": steps_of(draw, 0.15), "initial": disguise.state(start)}
        return draw.call("Problem", disguise.equation(), None, observable, **options)

    target = draw.number(*well.reach)
    # So far up a soft well, the time at which the path sets out is nearly free.
    draw.doubtful = target > 2.5
    ask(draw, problem_of, law, target, points=15, direct=2 * well.confines, ibis=well.confines)
