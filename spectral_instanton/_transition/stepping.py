"""How long a step may be: at a state, along a path, and on the way of a state that is left to itself."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .motion import Motion
from .stability import STRIDE

# The error of a step, relative to the change that it makes. Searches need no more; refinement does the rest.
ROUGH_ERROR = 0.02
# A state that needs steps this much shorter than it once did is running into a singularity.
_SINGULAR = 2.0**-24
# A period of the forcing has at least so many steps.
_PERIOD_STEPS = 32
# Steps of a path whose error is measured.
_TESTED_STEPS = 24
# So many repetitions of a step leave only those perturbations that last, or that the scheme makes grow. How a stiff
# one dies does not matter.
_SIFTING_STEPS = 64


def fastest_rate(motion: Motion, state: Array) -> float:
    """The largest rate at a state in modulus, by power iteration, which does not depend on the units of the fields."""
    row = motion.model.generic_rows(1)
    moving = row != 0
    logs = []
    for _ in range(24):
        row = motion.jacobian(state, row / norm(row)) * moving
        if not 0 < norm(row) < math.inf:
            return 0.0
        logs.append(math.log(norm(row)))
    return math.exp(np.mean(logs[12:]))


def step_error(motion: Motion, scale: Array, states: Array, noise: Array | None = None) -> float:
    """Of a path and of a perturbation that it carries, relative to their changes, from two half steps for one.

    The few largest errors are left out: across a kink no step has a small one.
    """
    half = motion.with_step(motion.step / 2)
    moves = np.linalg.norm(np.diff(states, axis=0) / scale, axis=1)
    if not np.isfinite(moves).all():
        return math.inf
    # Half of the tests are even in time, and half in the length of the path.
    way = np.cumsum(moves)
    shares = np.linspace(0, 1, _TESTED_STEPS // 2)
    nodes = np.r_[np.rint(shares * (len(moves) - 1)), np.searchsorted(way, shares * way[-1])].astype(int)
    generic = motion.model.generic_rows(1) * scale
    errors = []
    for node in np.unique(nodes).tolist():
        forcing = None if noise is None or node >= len(noise) else noise[node : node + 1]
        tape, whole = motion.tape(states[node], 1, node, forcing)
        halved = None if forcing is None else forcing.repeat(2, axis=0) / math.sqrt(2)
        half_tape, halves = half.tape(states[node], 2, 2 * node, halved)
        probe = motion.tangent(generic, tape.repeat(_SIFTING_STEPS, axis=0), node)
        probe = probe / norm(probe / scale) if probe.any() else generic / norm(generic / scale)
        exact = half.tangent(probe, half_tape, 2 * node)
        probe_error = norm((motion.tangent(probe, tape, node) - exact) / scale)
        probe_change = norm((exact - probe) / scale) + 0.01
        path_error = norm((whole - halves) / scale) / (moves.max() + 1e-6)
        errors.append(max(probe_error / probe_change, path_error))
    ranked = np.sort(np.nan_to_num(errors, nan=math.inf, posinf=math.inf))
    return float(ranked[-1 - len(ranked) // 8])


def shortened(motion: Motion, error: float) -> Motion:
    """With the step that would have the allowed error. The scheme is of second order."""
    return motion.with_step(motion.step * float(np.clip(0.9 * math.sqrt(ROUGH_ERROR / error), 1 / 3, 0.8)))


def suited_to(motion: Motion, scale: Array, state: Array, time: float, steps: int) -> Motion:
    """With the longest step that follows a state for some time, which has at least so many `steps`."""
    longest = min(time / steps, 2 / max(motion.model.linear.beat, 1e-300), (motion.period or math.inf) / _PERIOD_STEPS)
    motion = motion.with_step(longest)
    for _ in range(60):
        states = motion.trajectory(state, min(motion.steps_in(time), 2**12))
        error = step_error(motion, scale, states)
        if error <= ROUGH_ERROR:
            return motion
        motion = shortened(motion, error)
    raise ComputationError("no time step follows the equation near a stable state", "unresolved")


class Stride(NamedTuple):
    """Some steps of a free motion: the `states` at its nodes, of which the last is at the `time`.

    `reach` is how far each field has been from its first value; or if that is more, how far a change of the state in
    its fifth digit would move it. `phase_zero` says that a period has just ended.
    """

    motion: Motion
    states: Array
    time: float
    reach: Array
    phase_zero: bool


def strides(motion: Motion, state: Array) -> Iterator[Stride]:
    """The free motion from t = 0, on steps that are halved and doubled as needed. It ends at a blow-up."""
    if motion.period is not None:
        # Strides must meet the end of every period, at every length of the step.
        doublings = max(math.ceil(math.log2(motion.period_steps / _PERIOD_STEPS)), 0)
        motion = motion.with_step(motion.period / _PERIOD_STEPS / 2**doublings)
    ladder = {0: motion}

    def halved(times: int) -> Motion:
        if times not in ladder:
            ladder[times] = motion.with_step(motion.step / 2**times)
        return ladder[times]

    first = state
    reach = sensitivity = 0 * motion.sizes(state)
    halvings = fewest = node = 0
    time = 0.0
    while 2.0 ** (fewest - halvings) > _SINGULAR:
        coarse = halved(halvings)
        fine = halved(halvings + 1)
        ends = coarse.advance(np.array([state, state * (1 + 1e-12)]), STRIDE, node)
        states = fine.trajectory(state, 2 * STRIDE, 2 * node)
        moved = motion.sizes(states - state).max(axis=0)
        so_far = np.maximum(reach, motion.sizes(states - first).max(axis=0))
        # A field that rests at zero still gets the round-off of the others.
        blur = 10 * motion.sizes(ends[1] - ends[0])
        pace = (moved / np.maximum(so_far + 1e6 * blur, 1e-300)).max()
        allowed = ROUGH_ERROR / 2 * pace * so_far + blur + 1e-13 * motion.sizes(state) + 1e-300
        excess = (motion.sizes(ends[0] - states[-1]) / allowed).max()
        if not (excess <= 1 and norm(states[-1]) < 1e100):
            halvings += 1
            node *= 2
            continue
        state = states[-1]
        reach = so_far
        sensitivity = np.maximum(sensitivity, np.maximum(1e6 * blur, 1e-5 * motion.sizes(state)))
        node += STRIDE
        time += STRIDE * coarse.step
        yield Stride(fine, states, time, np.maximum(reach, sensitivity), node % coarse.period_steps == 0)
        may_double = motion.period is None or (node % (2 * STRIDE) == 0 and coarse.period_steps > _PERIOD_STEPS)
        if excess < 1 / 8 and may_double:
            halvings -= 1
            node //= 2
            fewest = min(fewest, halvings)
