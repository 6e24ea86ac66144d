"""Linear systems, whose observables are Gaussian. Memory, driving and integrals are further linear unknowns."""

import math
from dataclasses import dataclass

import numpy as np

from ..disguises import CURVES, STRAIGHT, Disguise, System, additive, combination, substituted, variables
from ..gaussian import Gaussian, propagators
from ..questions import ask, steps_of

KIND, WEIGHT, QUICK = "densities", 36, (3045, 3089, 3126)


@dataclass(frozen=True)
class _Law(Gaussian):
    """With the mean of the first unknown, and its regression on w."""

    first: float = 0.0
    regression: float = 0.0

    def conditional(self, w):
        return self.first + self.regression * (w - self.typical)


def _matrices(draw):
    """A stable A, and σ."""
    shape = draw.one_of(single=2, coupled=3, chain=2, oscillator=2)
    if shape == "single":
        return np.array([[-draw.scale(0.3, 3)]]), np.array([[draw.number(0.5, 1.5)]])
    if shape == "oscillator":
        frequency = draw.scale(0.7, 5)
        return np.array([[0, frequency], [-frequency, -draw.scale(0.4, 4)]]), np.array([[0], [draw.number(0.5, 1.5)]])
    size = draw.pick([2, 3])
    if shape == "chain":
        # The rates are equal, nearly so, or distinct. The last unknown is forced, and drives the one before it.
        rates = draw.scale(0.5, 2) * (1 + draw.pick([0, 1e-9, 1e-5, 1e-2, 0.7]) * np.arange(size))
        return np.diag(-rates) + draw.number(0.7, 2) * np.eye(size, k=1), np.eye(size)[:, -1:]
    coupling = draw.random.normal(0, 0.8, (size, size)).round(2)
    damping = np.linalg.eigvals(coupling).real.max() + draw.number(0.4, 1.5)
    sigma = np.eye(size) + np.tril(draw.random.normal(0, 0.5, (size, size)), -1).round(2)
    return coupling - round(damping, 2) * np.eye(size), sigma[:, : draw.pick([1, size, size])]


def _with_fast_unknown(draw, drift, sigma, weights):
    """One more unknown, which follows z0 at a high rate. Others, or the observable, may read it in its place."""
    rate, size = draw.scale(1e2, 1e14), len(drift)
    drift, sigma, weights = np.pad(drift, (0, 1)), np.pad(sigma, ((0, 1), (0, 0))), np.append(weights, 0)
    drift[size, [0, size]] = rate, -rate
    role = draw.one_of(follower=1, relay=2, read=1, jittering=1)
    if role == "relay":
        drift[1:size, [0, size]] = drift[1:size, [size, 0]]
    if role in ("read", "jittering"):
        weights[[0, size]] = weights[[size, 0]]
    if role == "jittering":
        sigma = np.pad(sigma, ((0, 0), (0, 1)))
        sigma[size, -1] = float(f"{math.sqrt(rate) / 2:.3g}")
    return drift, sigma, weights


def _moments(drift, sigma, duration, start, spread, memory, drive, frequency, integrand, ito_drift):
    """The mean, its term of order ε, and the covariance, of the unknowns followed by the integral."""
    size, noises = sigma.shape
    integral, cosine, sine, one, total = size, size + 1, size + 2, size + 3, size + 4 + noises * bool(memory)
    own, coloured = slice(size), slice(size + 4, total)
    whole, chi, covariance = np.zeros((3, total, total))
    whole[own, own] = drift
    whole[integral, own] = integrand
    whole[own, cosine] = drive
    whole[own, one] = ito_drift
    whole[cosine, sine], whole[sine, cosine] = -frequency, frequency
    covariance[own, own] = spread
    if memory:
        whole[own, coloured] = sigma
        whole[coloured, coloured] = -np.eye(noises) / memory
        chi[coloured, coloured] = np.eye(noises) / memory**2
        covariance[coloured, coloured] = np.eye(noises) / (2 * memory)
    else:
        chi[own, own] = sigma @ sigma.T
    state = np.zeros(total)
    state[own] = start
    state[[cosine, sine]] = math.cos(frequency * duration), -math.sin(frequency * duration)
    flow, forced = propagators(whole, chi, duration)
    kept = slice(size + 1)
    return (flow @ state)[kept], flow[kept, one], (forced + flow @ covariance @ flow.T)[kept, kept]


def pose(draw):
    drift, sigma = _matrices(draw)
    slow = len(drift)
    weights = np.append(1.0, draw.random.normal(0, 0.5, slow - 1).round(2) * draw.pick([0, 1]))
    start = draw.random.normal(0, 0.5, slow).round(2) * draw.pick([0, 1])
    slowest = -np.linalg.eigvals(drift).real.max()
    if draw.maybe("fast", 0.25):
        drift, sigma, weights = _with_fast_unknown(draw, drift, sigma, weights)
        start = np.append(start, start[0])
    size, names = len(drift), variables(len(drift))
    # In other units of time. The noise keeps its effect.
    pace = draw.scale(1e-6, 1e6) if draw.maybe("time-unit", 0.3) else 1.0
    drift, sigma = drift * pace, sigma * math.sqrt(pace)
    stationary = draw.maybe("stationary", 0.25)
    memory = draw.scale(1e-3, 2) / pace if draw.maybe("memory", 0.2) else None
    duration = (40 / slowest / pace + 40 * (memory or 0)) if stationary else draw.scale(0.5, 5) / pace

    drifts = [combination(row, names) for row in drift]
    drive, frequency = np.zeros(size), 0.0
    if draw.maybe("driven", 0.25):
        drive[slow - 1] = draw.number(0.3, 1) * pace * min(slowest, 1)
        frequency = 0.0 if stationary else draw.scale(0.5, 20) * pace
        drifts[slow - 1] += f" + {float(drive[slow - 1])!r}" + f"*cos({frequency!r}*t)" * bool(frequency)
    observed, integrand = combination(weights, names), np.zeros(size)
    if not stationary and draw.maybe("integral", 0.2):
        integrand, weights = weights / duration, weights * draw.pick([0, 0.5])
        observed = f"integral({combination(integrand, names)})" + f" + {combination(weights, names)}" * int(
            weights.any()
        )
    spread = np.zeros((size, size))
    if random_start := not stationary and draw.maybe("random-start", 0.2):
        root = np.eye(slow) / 2 + draw.random.normal(0, 0.2, (slow, slow)) * draw.pick([0, 1])
        spread[:slow, :slow] = root @ root.T

    # A Gaussian start is Gaussian only in straight variables. Itô's drift is constant only for the exponential.
    may_be_ito = not memory and bool(draw.random.random() < 0.4)
    curves = () if random_start else ("exp",) if may_be_ito else tuple(CURVES)
    system = System(drifts, additive(sigma), list(range(slow, size)))
    disguise = Disguise(draw, system, curves, shear=not random_start, ito=may_be_ito)
    bends = np.array([v.bend * (v.curve is not STRAIGHT) for v in disguise.variables])
    ito_drift = -disguise.ito * bends * (sigma**2).sum(axis=1) / 2
    mean, shift, covariance = _moments(
        drift, sigma, duration, start, spread, memory, drive, frequency, integrand, ito_drift
    )

    read = np.append(weights, 1)
    variance, first = read @ covariance @ read, disguise.variables[0]
    regression = first.unit * (covariance @ read)[0] / variance
    law = _Law(float(read @ mean), variance, read @ shift, first.value(mean[0]), regression)
    # The target lies where the unknowns are of order one, so that the curves are felt and not left.
    reach = math.sqrt(variance / covariance.diagonal()[:slow].max())
    target = law.typical + draw.sign() * draw.number(0.5, 1.5) * reach

    def problem_of(gauge):
        observable = disguise.observable(substituted(gauge, w=observed))
        units = np.array([variable.unit for variable in disguise.variables])
        return draw.call(
            "Problem",
            disguise.equation(),
            None,
            observable,
            duration=math.inf if stationary else duration,
            steps=steps_of(draw),
            initial=disguise.state(start),
            correlation_time=memory,
            random_initial=draw.call("covariance", (spread * np.outer(units, units)).tolist())
            if random_start
            else None,
        )

    samplers = {"direct": 3, "ibis": 1, "linear": 1, "mixture": 0.6, "filtered": 0.5 * disguise.is_affine}
    ask(draw, problem_of, law, target, folds=True, points=14, smooth=0.5, verified=0.3, **samplers)
