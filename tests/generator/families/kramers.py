"""Rates over the saddle of a Boltzmann density: λ/2π · (det V″(well)/|det V″(saddle)|)^(1/2) · exp(−ΔV/ε).

λ is the saddle's unstable rate. With a circulation or inertia this is Langer's form of Kramers' formula.
"""

import math

import numpy as np

from ..disguises import Disguise, add_fast_follower
from ..potentials import dynamics_of, two_wells
from ..questions import AUTOMATIC, DEVIATIONS

KIND, WEIGHT, QUICK = "rates", 7, (3021,)


def _mean_time(well, end, mobility, noise):
    """Of one overdamped unknown from 0 down to `end`, by Pontryagin's double integral."""
    z, spacing = np.linspace(3, end, 6001, retstep=True)
    weights = np.exp(-well.value(z) / noise)
    behind = (np.cumsum(weights) - weights / 2) * abs(spacing)
    return (behind / weights)[z < 0].sum() * abs(spacing) / (mobility * noise)


def pose(draw):
    well, near, far = two_wells(draw)
    dynamics = dynamics_of(draw, well)
    if draw.maybe("fast", 0.1):
        add_fast_follower(draw, dynamics.system)
    disguise = Disguise(draw, dynamics.system, ito=dynamics.reversible)
    at_saddle = np.append(near * (near - far), dynamics.curvatures[1:])
    growth = np.linalg.eigvals(-dynamics.mobility * at_saddle).real.max()
    action = well.value(-near)
    log_prefactor = math.log(growth / math.tau) + math.log(well.curvature / -at_saddle[0]) / 2
    if disguise.ito:
        log_prefactor += math.log(disguise.variables[0].derivative(0) / disguise.variables[0].derivative(-near))

    start, end = np.zeros((2, len(disguise.variables)))
    end[[0, *dynamics.system.fast]] = -far
    found = draw.heed(draw.call("transition", disguise.equation(), None, disguise.state(start), disguise.state(end)))
    draw.claim("action", found.action, action, AUTOMATIC[0] * action, found.action_error)
    draw.claim("log_prefactor", found.log_prefactor, log_prefactor, AUTOMATIC[1], found.log_prefactor_error)

    if len(start) == 1 and not disguise.ito and far > 2 * near and draw.maybe("passages", 0.5):
        noise = action / 3
        times = draw.heed(draw.call("sample_transition", found, noise, 300))
        exact = _mean_time(well, -0.85 * far, dynamics.mobility[0, 0], noise)
        # Where exactly a path counts as arrived depends on the variables, and moves the time by a few percent.
        allowed = DEVIATIONS * times.mean_time_error + 0.05 * exact
        draw.claim("mean_time", times.mean_time, exact, allowed, 3 * times.mean_time_error)
