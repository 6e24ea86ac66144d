"""Pulses of forcing, and the strength at which each first leaves a basin.

A pulse that is just too weak to leave drives a path along the edge of the basin. That needs no guess at the edge or at
the way, and the forcing may be degenerate. A pulse is a noise of length one, of the shape (steps, rank).
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.lanczos import orthonormal, without
from .attractor import BUILD_UP, MOST_PULSE_STEPS
from .basin import UNDECIDED, Basin, Fate
from .stability import STRIDE
from .stepping import ROUGH_ERROR, shortened, step_error

# How far the pulses are bent from the way to the end, in turn.
_BENDS = (0.2, 0.7, 2.0)
_GOLDEN = (math.sqrt(5) - 1) / 2
# The strength grows by this factor until the basin is left. A narrower window of strengths may be missed.
_GROWTH = 1.3
# The search for an exit ends where steps must be so many times shorter than at home.
_MOST_SHORTENING = 100.0
# With half the step, the threshold must lie within this factor, or it is an artefact of the steps.
_REPRODUCED = 1.05
# On a flat edge every trial takes long, and a finer bisection would gain little.
_FLAT_PRECISION = 1e-3


def pulse(basin: Basin, way: Array | None, index: int, seed: int) -> Array:
    """The cheapest noise that moves the linearised equation in some direction.

    Pulses come in pairs, which are bent from the `way` to opposite sides at random. Without a way they are opposite.
    If home moves, each pair ends at another phase of it. The index −1 is the pulse against the way.
    """
    motion = basin.motion
    home = basin.home
    pair = max(index, 0) // 2
    steps = min(max(motion.steps_in(BUILD_UP / home.decay), STRIDE), MOST_PULSE_STEPS)
    steps += round(pair * _GOLDEN % 1 * home.lap / motion.step)
    free = motion.trajectory(home.state, steps)
    # A shift along the orbit or a symmetry costs little and leads nowhere.
    idle = home.invariance.tangents(free[-1] / home.scale)
    if home.moves and motion.period is None:
        idle = orthonormal(np.vstack([idle, motion.velocity(free[-1]) / home.scale * home.lap]), 1e-3)

    def towards(direction: Array) -> Array:
        noise = motion.pull_back(free, without(direction / home.scale, idle) / home.scale)[0]
        return noise / max(norm(noise), 1e-300)

    random = np.random.default_rng((seed, pair)).standard_normal((steps, motion.discrete.rank))
    bend = towards(motion.forced(home.state, home.strength / 100 * random) - free[-1])
    main = 0 * bend if way is None else towards(way + home.state - free[-1])
    if index < 0:
        return -main
    bend -= np.vdot(bend, main) * main
    if norm(bend) < 1e-3:
        # There is only one way to move, but it can be taken at another pace.
        bend = main * np.cos(math.pi * (1 + pair) * np.linspace(0, 1, steps) ** 3)[:, None]
    noise = main + (-1) ** index * _BENDS[pair % len(_BENDS)] * bend / max(norm(bend), 1e-300)
    return noise / max(norm(noise), 1e-300)


class Threshold(NamedTuple):
    """On the steps of the `basin`, the `pulse` returns home at the strength `low` and does not at `high`.

    It is `undecided` if the path at `high` stays on the edge for as long as we can wait: the edge is then nearly flat.
    """

    basin: Basin
    pulse: Array
    low: float
    high: float
    undecided: bool = False

    def narrowed(self, precision: float) -> "Threshold":
        found = self
        while found.high > (1 + max(precision, _FLAT_PRECISION * found.undecided)) * found.low:
            middle = (found.low + found.high) / 2
            fate = self.basin.after(middle * self.pulse)
            if fate is self.basin.home:
                found = found._replace(low=middle)
            else:
                found = found._replace(high=middle, undecided=fate is UNDECIDED)
        return found

    def beyond(self) -> Fate:
        """Where a pulse leads that is strong enough to decide it."""
        strength = self.high
        for _ in range(12):
            fate = self.basin.after(strength * self.pulse)
            if fate not in (UNDECIDED, self.basin.home):
                return fate
            strength *= _GROWTH
        return UNDECIDED

    def path(self, strength: float, free_steps: int = 0) -> Array:
        noise = np.pad(strength * self.pulse, [(0, free_steps), (0, 0)])
        return self.basin.motion.trajectory(self.basin.start, len(noise), 0, noise)


def resampled(noise: Array, step: float, new_step: float) -> Array:
    """The same forcing on other even steps, from the same first time."""
    steps = math.ceil(len(noise) * step / new_step * (1 - 1e-9))
    places = (np.arange(steps) + 0.5) * new_step / step - 0.5
    below = np.clip(places.astype(int), 0, len(noise) - 2)
    shares = np.clip(places - below, 0, 1)[:, None]
    return ((1 - shares) * noise[below] + shares * noise[below + 1]) * math.sqrt(new_step / step)


def weak_strength(basin: Basin, pulse: Array) -> float | None:
    """One at which the pulse stays well within the linear range. None if it moves nothing."""
    motion = basin.motion
    home = basin.home
    free = motion.advance(home.state, len(pulse))
    strength = home.strength / 10
    for _ in range(60):
        moved = norm((motion.forced(home.state, strength * pulse) - free) / home.scale)
        if 0.05 < moved < 0.15:
            return strength
        strength *= min(0.1 / max(moved, 1e-300), 8) if moved < math.inf else 0.1
    return None


def bracketed(basin: Basin, pulse: Array, guess: float, factor: float, strongest: float) -> Threshold | None:
    """From a guess at the threshold, by steps of this factor at first. None if even the `strongest` returns."""
    low = 0.0
    high = math.inf
    strength = guess
    undecided = False
    for _ in range(60):
        fate = basin.after(strength * pulse)
        if fate is not basin.home:
            high = strength
            undecided = fate is UNDECIDED
        elif strength > strongest:
            return None
        else:
            low = strength
        if low and high < math.inf:
            return Threshold(basin, pulse, low, high, undecided)
        strength = low * factor if low else high / factor
        factor = min(factor**3, _GROWTH)
    return None


def _step_error(found: Threshold) -> float:
    """Of the steps along the path that just returns. Steps that are unstable make an edge of their own."""
    basin = found.basin
    states = found.path(found.low, len(found.pulse))
    error = step_error(basin.motion, basin.scale_of(states), states, found.low * found.pulse)
    if error > 2 * ROUGH_ERROR or found.undecided:
        return error
    finer = basin.with_step(basin.motion.step / 2)
    pulse = resampled(found.pulse, basin.motion.step, finer.motion.step)
    returns = finer.after(found.low / _REPRODUCED * pulse) in (basin.home, UNDECIDED)
    leaves = finer.after(found.high * _REPRODUCED * pulse) is not basin.home
    return error if returns and leaves else 4 * ROUGH_ERROR


def threshold(basin: Basin, pulse: Array, strongest: float, guess: float | None = None) -> Threshold | None:
    """On steps that suit the way to the edge. None if the pulse does not leave the basin."""
    strength = guess or weak_strength(basin, pulse)
    while strength and basin.motion.step > basin.home.step / _MOST_SHORTENING:
        found = bracketed(basin, pulse, strength, 1.01 if guess else _GROWTH, strongest)
        if found is None:
            return None
        found = found.narrowed(1e-2)
        error = _step_error(found)
        if error <= 2 * ROUGH_ERROR:
            return found
        motion = shortened(basin.motion, error)
        pulse = resampled(pulse, basin.motion.step, motion.step)
        pulse /= norm(pulse)
        basin = basin.with_motion(motion)
        strength = found.low / _GROWTH
    return None
