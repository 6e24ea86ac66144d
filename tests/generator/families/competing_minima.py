"""Σuᵢ⁴ of Gaussian units. Each unit can carry it alone, with either sign, and Laplace's method weighs each way.

The units may be alike, nearly so or different, and apart, in a ring or in an open chain.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..disguises import CURVES, Disguise, System, additive, combination, substituted, variables
from ..gaussian import propagators
from ..questions import ask, steps_of

KIND, WEIGHT, QUICK = "densities", 7, (3037, 3090)


@dataclass(frozen=True)
class _Law:
    covariance: np.ndarray
    typical = 0.0

    def _minimum(self, u, w):
        """Of uᵀC⁻¹u/2 on Σu⁴ = w, by iterating C⁻¹u = 4λu³."""
        for _ in range(300):
            u = self.covariance @ u**3
            u *= (w / (u**4).sum()) ** 0.25
        precision = np.linalg.inv(self.covariance)
        action = u @ precision @ u / 2
        hessian, normal = precision - action / (2 * w) * np.diag(12 * u**2), 4 * u**3
        bordered = np.block([[hessian, normal[:, None]], [normal, 0]])
        return action, -math.log(abs(np.linalg.det(bordered)) * np.linalg.det(self.covariance)) / 2

    def branches(self, w):
        return sorted([self._minimum(u, w) for u in np.eye(len(self.covariance))] * 2)


def _covariance(drift, memory, duration):
    size, identity = len(drift), np.eye(len(drift))
    if not memory:
        return propagators(drift, identity, duration)[1]
    whole = np.block([[drift, identity], [0 * identity, -identity / memory]])
    on_noise = np.diag(np.repeat([0.0, 1.0], size))
    flow, forced = propagators(whole, on_noise / memory**2, duration)
    return (forced + flow @ on_noise @ flow.T / (2 * memory))[:size, :size]


def pose(draw):
    size = draw.pick([2, 3, 3, 4, 6])
    rates = np.full(size, draw.number(0.7, 1.5))
    likeness = draw.one_of(alike=3, nearly_alike=2, one_differs=2)
    if likeness == "nearly_alike":
        rates += draw.number(0.005, 0.03) * np.arange(size)
    if likeness == "one_differs":
        rates[-1] *= draw.pick([1.1, 1.5, 5])
    links = draw.one_of(apart=3, ring=size > 2, open_chain=1)
    # Weak enough that each unit keeps a minimum of its own.
    coupling = draw.number(0.03, 0.1) * (links != "apart")
    drift = coupling * (np.roll(np.eye(size), 1, axis=0) if links == "ring" else np.eye(size, k=-1)) - np.diag(rates)
    stationary = draw.maybe("stationary", 0.2)
    memory = draw.scale(0.1, 1) if draw.maybe("memory", 0.25) else None
    duration = 60.0 if stationary else draw.scale(0.7, 2)

    def problem_of(gauge):
        if draw.maybe("vector", 0.5):
            neighbour = {"apart": "", "ring": " + c*roll(u, 1)", "open_chain": " + c*shift(u, 1)"}[links]
            parameters = {"r": rates.tolist(), "c": coupling}
            equation = draw.call(
                "equations", f"dt(u) = -r*u{neighbour} + eta", vectors={"u": size}, parameters=parameters
            )
            observable, start = substituted(gauge, w="sum(u**4)"), None
        else:
            system = System([combination(row, variables(size)) for row in drift], additive(np.eye(size)))
            disguise = Disguise(draw, system, tuple(CURVES), shear=False)
            observable = disguise.observable(substituted(gauge, w=" + ".join(f"{z}**4" for z in variables(size))))
            equation, start = disguise.equation(), disguise.state(np.zeros(size))
        options = {"duration": math.inf if stationary else duration, "steps": steps_of(draw, 0.15), "initial": start}
        return draw.call("Problem", equation, None, observable, correlation_time=memory, **options)

    ask(draw, problem_of, _Law(_covariance(drift, memory, duration)), draw.scale(1, 16), points=6, ibis=1, verified=0.3)
