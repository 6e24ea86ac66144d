"""From a pulse at its threshold to a path that ends on the edge of the basin.

Two paths on either side of the edge are followed, and bisected again whenever they have drifted apart (Skufca, Yorke
and Eckhardt, "Edge of chaos in a parallel shear flow"). If they come to a saddle with one unstable direction, the path
ends there. Any other edge, be it a cycle, a wave or chaotic, is replaced by its tangent plane at a point where the
forcing has long faded. That is harmless only near a minimum of the action, so the pulse is first bent towards one.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.codec import storable
from .._dynamics.discretisation import Discretisation
from .._instanton import kinks
from .._instanton.holding import Course
from .attractor import Attractor
from .basin import UNDECIDED, Basin
from .motion import Motion
from .pulses import Threshold, bracketed, threshold
from .stability import STRIDE, fixed_point, spectrum

# Lengths are in units of the way to the edge. Two paths this far apart are bisected again, to a hundredth of it.
_APART = 1e-3
# A path has come to a saddle within this distance.
NEAR_SADDLE = 0.02
_MOST_ROUNDS = 40
# Up to this distance, two paths differ linearly.
_LINEAR = 0.03
# The descent on the edge finds thresholds to this precision, and may look for so many.
_DESCENT_PRECISION = 3e-5
_MOST_THRESHOLDS = 60
# A saddle whose rate is below this share of the decay at home takes too many steps to reach.
_TOO_FLAT = 2e-3
# A step is cut into at most so many for a kink. The pulse crosses it faster than the minimum will.
_MOST_PARTS = 4
storable(Course)


@storable
class Way(NamedTuple):
    """A path from the `start` to the edge of its basin. Its `course` need only lead there roughly.

    At the `end`, `direction`·u grows at the `rate` across the edge. `edge` is "saddle" if that is a fixed point with
    one unstable direction, "flat" if the path has all but stopped elsewhere, and "moving" otherwise. In the `units` of
    the fields the path has the length one, and even steps of the length `step` suit it. `landing` is a state of the
    attractor beyond the edge, as far as it is known.
    """

    course: Course
    start: Array
    end: Array
    direction: Array
    rate: float
    edge: str
    units: Array
    step: float
    landing: Array | None

    @property
    def scale(self) -> Array:
        return self.course.level.model.space.by_coordinate(self.units)

    @property
    def action(self) -> float:
        return norm(self.course.noise) ** 2 / 2

    def towards_the_edge(self) -> Course:
        """The course, on a level that starts at the start and observes the direction."""
        return self.course._replace(level=self.course.level.starting_from(self.start).observing(self.direction))


def simple_saddle(basin: Basin, scale: Array, guess: Array) -> tuple[Array, Array, float] | None:
    """A fixed point nearby that has one unstable direction: the state, its left eigenvector and its rate."""
    invariance = basin.home.invariance
    saddle = None if basin.motion.period else fixed_point(basin.motion, invariance, scale, guess)
    if saddle is None:
        return None
    rates = spectrum(basin.motion, invariance, scale, saddle)
    rate = float(rates.rates[:1].real.sum())
    if rates.unstable != 1 or rate < _TOO_FLAT * basin.home.decay:
        return None
    return saddle, rates.direction, rate


def _smoothed(motion: Motion, course: Course) -> tuple[Motion, Course]:
    """With widths for the kinks that it comes near, and steps that resolve them. A descent needs a smooth path."""
    discrete = Discretisation(course.level)
    passages = kinks.passages(discrete, course.noise, course.states)
    widths = kinks.first_widths(discrete, passages)
    longest = kinks.longest_steps(Discretisation(course.level.with_widths(widths)), passages).min()
    # Whole parts of a step keep the nodes of a period.
    parts = int(np.clip(math.ceil(motion.step / longest), 1, _MOST_PARTS))
    motion = motion.with_step(motion.step / parts)
    return motion, course.on(motion.level_of(parts * len(course.noise)).with_widths(widths))


def _way(found: Threshold, states: Array, end: tuple[Array, Array, float], edge: str) -> Way:
    basin = found.basin
    motion = found.basin.motion
    noise = np.pad(found.low * found.pulse, [(0, len(states)), (0, 0)])[: len(states) - 1]
    course = Course(motion.level_of(len(noise)), noise, states)
    if motion.model.widths:
        motion, course = _smoothed(motion, course)
    beyond = found.beyond()
    landing = beyond.state if isinstance(beyond, Attractor) else None
    return Way(course, states[0], *end, edge, basin.units_of(states), motion.step, landing)


def _flat_edge(found: Threshold) -> Way:
    """The path ends far enough along the edge for its end to matter little."""
    basin = found.basin
    free_steps = basin.patience // 2
    found = found._replace(low=found.high)
    states = found.path(found.low, free_steps)
    scale = basin.scale_of(states)
    if saddle := simple_saddle(basin, scale, states[-1]):
        return _way(found, states, saddle, "saddle")
    across = spectrum(basin.motion, basin.home.invariance, scale, states[-1]).direction
    return _way(found, states, (states[-1], across, 10 / (basin.motion.step * free_steps)), "flat")


def _until_apart(basin: Basin, pair: Array, scale: Array) -> tuple[Array, Array]:
    """The further states of the first of two paths until they have drifted apart, and both paths then."""
    parts = [pair[:0]]
    steps = 4 * STRIDE
    total = 0
    while norm((pair[1] - pair[0]) / scale) < _APART and total < basin.patience:
        both = np.array([basin.motion.trajectory(state, steps) for state in pair])
        close = np.linalg.norm((both[1] - both[0]) / scale, axis=1) < _APART
        last = steps if close.all() else int(close.argmin())
        parts.append(both[0, 1 : last + 1])
        pair = both[:, last]
        total += steps
        steps = min(2 * steps, 64 * STRIDE)
    return np.vstack(parts), pair


def _to_saddle(found: Threshold) -> Way | None:
    found = found.narrowed(1e-6)
    if found.undecided:
        return _flat_edge(found)
    basin = found.basin
    parts = [found.path(found.low)]
    pair = np.array([parts[0][-1], found.path(found.high)[-1]])
    for _ in range(_MOST_ROUNDS):
        scale = basin.scale_of(np.vstack(parts))
        followed, pair = _until_apart(basin, pair, scale)
        parts.append(followed)
        saddle = simple_saddle(basin, scale, pair[0])
        if saddle and norm((saddle[0] - pair[0]) / scale) < NEAR_SADDLE:
            return _way(found, np.vstack(parts), saddle, "saddle")
        while norm((pair[1] - pair[0]) / scale) > _APART / 100:
            middle = pair.mean(axis=0)
            fate = basin.fate(middle)
            if fate is UNDECIDED:
                return _flat_edge(found)
            pair[0 if fate is basin.home else 1] = middle
        if not np.isfinite(pair).all():
            break
    return None


class _Parting(NamedTuple):
    """The path that just returns, until the one that just leaves has parted from it; and their `gaps` until then."""

    states: Array
    noise: Array
    gaps: Array
    across: Array

    def gradient(self, basin: Basin, node: int = 0) -> tuple[Array, Array]:
        """Of the distance across the edge: by the noise from a node on, and by the state there."""
        return basin.motion.pull_back(self.states[node:], self.across, node, self.noise[node:])


def _parting(found: Threshold) -> _Parting | None:
    basin = found.basin
    scale = basin.scale_of(found.path(found.low))
    free_steps = len(found.pulse)
    while free_steps < 4 * basin.patience:
        states = found.path(found.low, free_steps)
        differences = (found.path(found.high, free_steps) - states) / scale
        gaps = np.linalg.norm(differences, axis=1)
        if not gaps.max() < _LINEAR:
            last = int(np.argmin(gaps < _LINEAR)) - 1
            noise = np.pad(found.low * found.pulse, [(0, free_steps), (0, 0)])
            return _Parting(states[: last + 1], noise[:last], gaps[: last + 1], differences[last] / scale)
        free_steps *= 3
    return None


def _to_plane(found: Threshold, faint: float) -> Way | None:
    """The path ends where errors have grown by 1/`faint`. The forcing of a minimum has faded by as much there."""
    found = found.narrowed(1e-4 * faint)
    if found.undecided:
        return _flat_edge(found)
    parting = _parting(found)
    if parting is None:
        return None
    growth = parting.gaps / (found.high / found.low - 1)
    last = int(np.flatnonzero(growth < 1 / faint)[-1])
    first = int(np.flatnonzero(growth[:last] < 0.01 / faint)[-1])
    rate = math.log(growth[last] / growth[first]) / (found.basin.motion.step * (last - first))
    end = parting.states[last], parting.gradient(found.basin, last)[1], rate
    return _way(found, parting.states[: last + 1], end, "moving")


def _widened(found: Threshold) -> Threshold:
    """With room before and after the pulse, into which the forcing of a minimum can spread."""
    basin = found.basin
    motion = found.basin.motion
    found = found.narrowed(_DESCENT_PRECISION)
    parting = _parting(found)
    after = 0 if parting is None else max(len(parting.states) - len(found.pulse), 0)
    before = motion.steps_in(2 / basin.home.decay)
    if basin.home.moves:
        before = round(math.ceil(2 / basin.home.decay / basin.home.lap) * basin.home.lap / motion.step)
    pulse = np.pad(found.pulse, [(before, after), (0, 0)])
    return bracketed(basin, pulse, found.low, 1.001, 2 * found.high) or found


def descended(found: Threshold) -> Threshold:
    """The pulse nearby with the lowest threshold s, by L-BFGS on log s.

    The noises that end on the edge form a surface, and every trial lies on it, whatever the edge is like. Its normal n
    comes from the adjoint, and log s changes by −n·δξ/(n·ξ) when a pulse ξ is bent by δξ.
    """
    from scipy.optimize import minimize  # slow to import

    best = _widened(found)
    # The first step of L-BFGS has the length one, and should bend the pulse by a fraction only.
    length = 4.0

    def log_threshold(variables: Array) -> tuple[float, Array]:
        nonlocal best
        pulse = variables.reshape(best.pulse.shape) / norm(variables)
        trial = bracketed(best.basin, pulse, best.low, 1.002, 2 * best.high)
        trial = trial and trial.narrowed(_DESCENT_PRECISION)
        parting = trial and not trial.undecided and _parting(trial)
        if not (trial and parting):
            return math.log(2 * best.high), 0 * variables
        normal = np.pad(parting.gradient(best.basin)[0], [(0, len(pulse)), (0, 0)])[: len(pulse)]
        if trial.low < best.low:
            best = trial
        return math.log(trial.low), (pulse - normal / np.vdot(normal, pulse)).ravel() / norm(variables)

    options = {"maxfun": _MOST_THRESHOLDS, "ftol": 0.0, "gtol": 0.0, "maxls": 4, "maxcor": 20}
    minimize(log_threshold, length * best.pulse.ravel(), jac=True, method="L-BFGS-B", options=options)
    return threshold(best.basin, best.pulse, 2 * best.high, best.low) or best


def way_of(found: Threshold, faint: float, descend: bool = False) -> Way | None:
    """None if the path cannot be kept on the edge. From a moving state the pulse must also find its phase."""
    if not (descend or found.basin.home.moves) and (edge := _to_saddle(found)):
        return edge
    if not found.undecided:
        found = descended(found)
    edge = None if found.basin.motion.period else _to_saddle(found)
    return edge or _to_plane(found, faint)
