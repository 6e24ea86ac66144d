"""Stable states: fixed points, cycles, travelling waves, and orbits that a periodic forcing drives.

Each has units of its own, from its fluctuations: the length one is a few times the size at which they stop being
linear. That is about the distance to the edge of its basin, whatever the units of the user are.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.arrays import Array, norm
from .._core.lanczos import orthonormal
from .invariance import Aligner, Invariance
from .motion import Motion
from .stability import STRIDE, Spectrum, fixed_point, orbit_rates, spectrum
from .stepping import Stride, fastest_rate, strides, suited_to

# Within this distance of an attractor, a state is sure to go there.
CAPTURE = 0.02
# Fluctuations build up in about so many times of decay.
BUILD_UP = 3.0
MOST_PULSE_STEPS = 20_000
# A response that departs from a power law by this share is no longer linear, and the unit is so many times as large.
_NONLINEAR = 0.2
_UNIT = 5.0
# So many factors of 8 span all units that are in use.
_MOST_FACTORS = 30
# Strides for which a state is followed before it is said to wander.
_MOST_STRIDES = 3000
# An orbit has closed if it returns to within this share of its extent.
_CLOSED = 3e-3
_MOST_POINTS = 600
# Numerical errors move a state along a conserved quantity, so such a distance counts only by this share.
_ALONG_FAMILY = 0.1


@dataclass(frozen=True, eq=False)
class Attractor:
    """`points` trace it: one for a fixed point or a travelling wave, and those at t = 0 for a driven orbit.

    `decay` is the slowest rate at which it attracts, and `step` suits it. `lap` is the time after which its motion
    repeats, and zero if it does not move. Fluctuations of about the size of its `units`, one for each field, are driven
    by noises of the `strength`. That is infinite if they stay linear, and zero if the noise does not move it.
    """

    invariance: Invariance = field(repr=False)
    points: Array
    units: Array
    scale: Array
    decay: float
    step: float
    lap: float
    strength: float
    family: Array
    joined: bool = False
    radius: float = CAPTURE

    @property
    def state(self) -> Array:
        return self.points[0]

    @property
    def moves(self) -> bool:
        return self.lap > 0

    @functools.cached_property
    def _outline(self) -> Array:
        return self.invariance.invariants(self.points / self.scale)

    @functools.cached_property
    def _line(self) -> "_Line":
        return _Line(self._outline)

    @functools.cached_property
    def _neutral(self) -> Array:
        """Orthonormal directions of the `family`, among the invariants."""
        nudged = self.state / self.scale + 1e-4 * orthonormal(self.family / self.scale)
        return orthonormal(self.invariance.invariants(nudged) - self._outline[0], 1e-5)

    @functools.cached_property
    def aligner(self) -> Aligner:
        return Aligner(self.invariance, self.state / self.scale)

    def distances(self, states: Array) -> Array:
        """Of rows, from the nearest point of any copy; or less, since the phases of the waves are not compared."""
        places = self.invariance.invariants(states / self.scale)
        if self.joined:
            return np.sqrt(self._line.measure(places)[0].min(axis=1))
        gaps = places[:, None] - self._outline
        if len(self.family):
            gaps -= (1 - _ALONG_FAMILY) * (gaps @ self._neutral.T) @ self._neutral
        return np.sqrt((gaps * gaps).sum(axis=2).min(axis=1))

    def holds(self, states: Array) -> Array:
        """Which rows are sure to end here. For a driven orbit they must be at t = 0."""
        near = self.distances(states) < self.radius
        if len(self.points) == 1 and len(self._turns):
            for row in np.flatnonzero(near):
                near[row] = self.aligner.distance(states[row] / self.scale) < self.radius / _ALONG_FAMILY
        return near

    @functools.cached_property
    def _turns(self) -> Array:
        return self.invariance.tangents(self.state / self.scale)

    def is_same(self, other: "Attractor") -> bool:
        return bool(self.holds(other.state[None])[0] or other.holds(self.state[None])[0])


class _Line:
    """The chords through some rows."""

    def __init__(self, rows: Array) -> None:
        self._origin = rows[0]
        self._starts = rows[:-1] - self._origin
        self._chords = np.diff(rows, axis=0)
        self._lengths = (self._chords**2).sum(axis=1) + 1e-300
        self._offsets = (self._starts * self._chords).sum(axis=1)
        self._squares = (self._starts**2).sum(axis=1)

    def measure(self, places: Array) -> tuple[Array, Array]:
        """For each place and each chord, the square of their distance, and the share of the chord where it is least."""
        places = places - self._origin
        along = places @ self._chords.T - self._offsets
        shares = np.minimum(np.maximum(along / self._lengths, 0), 1)
        squares = (places**2).sum(axis=1, keepdims=True) - 2 * places @ self._starts.T + self._squares
        return np.maximum(squares - shares * (2 * along - shares * self._lengths), 0), shares


def nearest_on(line: Array, place: Array) -> tuple[float, float]:
    """The distance from a place to the line through these rows, and where on it the nearest point lies, in rows."""
    squares, shares = _Line(line).measure(place[None])
    index = int(squares.argmin())
    return math.sqrt(squares[0, index]), index + float(shares[0, index])


@dataclass(frozen=True, eq=False)
class Unsettled:
    """Why a state leads to no attractor, as the end of a sentence; and the unstable fixed point that it rests on."""

    reason: str
    saddle: Array | None = None


BLOWS_UP = Unsettled("blows up")
WANDERS = Unsettled("keeps moving without repeating itself")


def _filled(sizes: Array) -> Array:
    """A field that does not move is measured against the others."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _irregularity(motion: Motion, state: Array, free: Array, noise: Array) -> tuple[float, Array]:
    """How far the response to a noise is from a power of its strength, and the size of each field in it.

    NaN if there is no response beyond round-off. A field may respond in second or third order only.
    """
    single, nudged, double = (
        motion.trajectory(state, len(noise), 0, factor * noise) - free for factor in (1, 1 + 1e-7, 2)
    )
    if not np.isfinite(double + nudged).all():
        return math.inf, 0 * motion.sizes(state)
    sizes = motion.sizes(double).max(axis=0)
    responds = motion.sizes(nudged - single).max(axis=0) < 1e-3 * sizes
    responds &= sizes > 1e-9 * motion.sizes(state)
    if not responds.any():
        return math.nan, 0 * sizes
    misfits = np.min([motion.sizes(double - 2**power * single).max(axis=0) for power in (1, 2, 3)], axis=0)
    return float((misfits[responds] / sizes[responds]).max()), sizes * responds


def _fluctuations(motion: Motion, state: Array, decay: float) -> tuple[float, Array]:
    """The strongest white noise to which a state responds linearly, and the size of each field then."""
    steps = min(max(motion.steps_in(BUILD_UP / decay), 4 * STRIDE), MOST_PULSE_STEPS)
    noise = np.random.default_rng(0).standard_normal((steps, motion.discrete.rank))
    free = motion.trajectory(state, steps)

    def measured(strength: float) -> tuple[float, Array]:
        ahead, sizes = _irregularity(motion, state, free, strength * noise)
        return max(ahead, _irregularity(motion, state, free, -strength * noise)[0]), sizes

    # From well within the linear range, since a strong response can look regular by chance.
    strength = 1.0
    irregularity, sizes = measured(strength)
    for _ in range(_MOST_FACTORS):
        if not irregularity > _NONLINEAR / 10:
            break
        strength /= 8
        irregularity, sizes = measured(strength)
    for _ in range(2 * _MOST_FACTORS):
        factor = math.sqrt(2) if irregularity > _NONLINEAR / 100 else 8
        irregularity, larger = measured(factor * strength)
        if irregularity > _NONLINEAR:
            return strength * bool(sizes.any()), sizes
        strength *= factor
        sizes = larger
    return math.inf if sizes.any() else 0.0, 0 * sizes


def _attractor(
    motion: Motion, invariance: Invariance, state: Array, reach: Array, decay: float, lap: float
) -> tuple[Motion, dict[str, Any]]:
    """What all kinds have: a step, and units. `reach` gives those of a state that the noise does not move."""
    rough = motion.space.by_coordinate(invariance.shared_units(_filled(reach)))
    if lap:
        motion = suited_to(motion, rough, state, lap, 48)
    motion = suited_to(motion, rough, state, 1 / decay, max(4, math.floor(1 / decay / motion.step) * bool(lap)))
    strength, sizes = _fluctuations(motion, state, decay)
    units = np.where(sizes > 0, _UNIT / 2 * sizes, reach)
    units = invariance.shared_units(_filled(units))
    common = {"units": units, "scale": motion.space.by_coordinate(units), "strength": strength}
    return motion, common | {"invariance": invariance, "decay": decay, "step": motion.step, "lap": lap}


def _ring(motion: Motion, invariance: Invariance, scale: Array, state: Array, tangent: Array) -> Array | None:
    """The closed curve of fixed points that starts along a tangent, if there is one."""
    spacing = 0.1
    points = [state]
    while len(points) < _MOST_POINTS:
        following = fixed_point(motion, invariance, scale, points[-1] + spacing * tangent / norm(tangent / scale))
        if following is None:
            return None
        tangent = following - points[-1]
        points.append(following)
        if len(points) > 3 and norm((following - state) / scale) < spacing:
            return np.array([*points, state])
    return None


def _resting(
    motion: Motion, invariance: Invariance, state: Array, reach: Array, rates: Spectrum
) -> Attractor | Unsettled:
    if rates.unstable or not rates.slowest_decay < math.inf:
        return Unsettled("lies on a fixed point that is not stable, or leads to one", state)
    motion, common = _attractor(motion, invariance, state, reach, rates.slowest_decay, 0.0)
    scale = common["scale"]
    # A neutral direction is a conserved quantity, unless the noise moves the state along it.
    noise = 1e-4 * common["strength"] * motion.discrete.generic_noise[:STRIDE] / math.sqrt(motion.step)
    kick = motion.forced(state, noise) - state
    lengths = np.linalg.norm(rates.conserved * scale, axis=1)
    if not (np.abs(rates.conserved @ kick) > 1e-2 * lengths * norm(kick / scale)).any():
        return Attractor(points=state[None], family=rates.family, **common)
    ring = _ring(motion, invariance, scale, state, rates.family[0]) if len(rates.family) == 1 else None
    if ring is None:
        return Unsettled(
            "comes to rest in a family of states along which the noise moves it freely; if a rotation relates them, "
            "declare it in the equation's `symmetries`"
        )
    return Attractor(points=ring, family=ring[:0], joined=True, **common)


def _spread(line: Array, places: Array) -> Array:
    """At most _MOST_POINTS rows of a line, even in the length of their `places`, with both ends."""
    way = np.r_[0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1))]
    nodes = np.searchsorted(way, np.linspace(0, way[-1], _MOST_POINTS))
    return line[np.unique(np.r_[nodes, len(line) - 1])] if len(line) > _MOST_POINTS else line


def _moving(stride: Stride, invariance: Invariance, lap: float, is_wave: bool) -> Attractor | Unsettled:
    """A cycle, a travelling wave or a driven orbit, on which a stride has ended."""
    motion = stride.motion
    state = stride.states[-1]
    rough = motion.space.by_coordinate(invariance.shared_units(_filled(stride.reach)))
    motion = suited_to(motion, rough, state, lap, 48)
    lap_steps = round(lap / motion.step)
    # The motion along the orbit and its symmetries are neutral, and so is anything that is conserved.
    shifts = invariance.tangents(state / rough)
    neutral = len(shifts) + (motion.period is None and not is_wave)
    for laps in (2, 8, 32, 128):
        rates = orbit_rates(motion, rough, state, laps * lap_steps)
        rates = np.sort(rates[np.argsort(np.abs(rates))[neutral:]])[::-1]
        rates = rates[np.abs(rates) * lap > 1e-6]
        if len(rates) and abs(rates[0]) * laps * lap > 5:
            break
    if not len(rates) or rates[0] > -1 / (laps * lap):
        return Unsettled("leads to a periodic orbit or a wave that is not stable")
    motion, common = _attractor(motion, invariance, state, stride.reach, -rates[0], lap)
    scale = common["scale"]

    def traced(by: Motion) -> Array:
        """The steps shift the orbit a little, so it is first given the time to relax."""
        lap_steps = round(lap / by.step)
        begun = by.advance(state, lap_steps * math.ceil(8 / (common["decay"] * lap)))
        if is_wave:
            return begun[None]
        if by.period is not None:
            return by.trajectory(begun, lap_steps)[: -1 : by.period_steps]
        line = by.trajectory(begun, math.ceil(1.1 * lap_steps))
        return _spread(line, line / scale)

    kind = {"family": state[None][:0], "joined": motion.period is None and not is_wave}
    found = Attractor(points=traced(motion.with_step(motion.step / 4)), **kind, **common)
    # Searches take longer steps than those, and must still be captured.
    shift = found.distances(traced(motion)).max()
    return Attractor(points=found.points, radius=max(CAPTURE, 2 * shift), **kind, **common)


def _lap(times: Array, places: Array) -> float | None:
    """The period of a motion whose last places retrace its first ones."""
    middle = len(places) // 2
    gaps = np.linalg.norm(places - places[-1], axis=1)
    extent = gaps[middle:].max()
    if nearest_on(places[: middle // 4 + 2], places[-1])[0] > _CLOSED * extent:
        return None
    # Going back: away from the last place, near it again, and away once more.
    far = gaps > extent / 4
    arrivals = np.flatnonzero(far[:-1] & ~far[1:])
    departures = np.flatnonzero(~far[:-1] & far[1:])
    for departure in departures[::-1][:8]:
        earlier = arrivals[arrivals < departure]
        if len(earlier):
            miss, where = nearest_on(places[earlier[-1] : departure + 2], places[-1])
            if miss <= _CLOSED * extent:
                return float(times[-1] - np.interp(earlier[-1] + where, np.arange(len(times)), times))
    return None


def _examined(history: list[Stride], invariance: Invariance) -> Attractor | Unsettled | None:
    """The attractor that the strides have reached, if they have."""
    last = history[-1]
    motion = last.motion
    state = last.states[-1]
    reach = last.reach
    scale = motion.space.by_coordinate(invariance.shared_units(_filled(reach)))
    if motion.period is not None:
        strobes = np.array([stride.states[-1] for stride in history if stride.phase_zero])
        gaps = np.linalg.norm(
            invariance.invariants(strobes / scale) - invariance.invariants(state[None] / scale), axis=1
        )
        repeats = np.flatnonzero(gaps[::-1] < _CLOSED)
        if len(repeats) < 2 or repeats[-1] < len(strobes) * 3 // 4:
            return None
        return _moving(last, invariance, repeats[1] * motion.period, False)
    states = np.vstack([stride.states[1:] for stride in history])
    times = np.concatenate([stride.time + stride.motion.step * np.arange(1 - 2 * STRIDE, 1) for stride in history])
    places = invariance.invariants(states / scale)
    if np.linalg.norm(places - places[-1], axis=1).max() > _CLOSED:
        lap = _lap(times, places)
        return None if lap is None else _moving(last, invariance, lap, False)
    speed = norm(motion.velocity(state) / scale)
    if speed * (times[-1] - times[0]) > 30 * _CLOSED and len(invariance.tangents(state / scale)):
        # Only its phases move: a wave. Its lap is that of a circle as large as the pattern.
        pattern = invariance.amplitudes(state[None] / scale)[0] * invariance.charged
        return _moving(last, invariance, 2 * math.pi * norm(pattern) / speed, True)
    resting = fixed_point(motion, invariance, scale, state)
    if resting is None:
        return None
    rates = spectrum(motion, invariance, scale, resting)
    if rates.unstable and norm((resting - state) / scale) > _CLOSED:
        return None
    return _resting(motion, invariance, resting, reach, rates)


def first_motion(motion: Motion, state: Array) -> Motion:
    """With a step that is safe at a state."""
    rate = fastest_rate(motion, state)
    return motion.with_step(0.1 / rate) if rate else motion


def settled(
    motion: Motion, invariance: Invariance, state: Array, known: list[Attractor], most_strides: int = _MOST_STRIDES
) -> Attractor | Unsettled:
    """Where a state at t = 0 goes without noise: to a `known` attractor, to a new one, or to none."""
    history: list[Stride] = []
    examined = 4
    for count, stride in enumerate(strides(motion, state), 1):
        if count > most_strides:
            return WANDERS
        history.append(stride)
        if not stride.phase_zero:
            continue
        for attractor in known:
            if attractor.holds(stride.states[-1:])[0]:
                return attractor
        if count < examined:
            continue
        # The later half of the time shows what the state does in the end.
        history = [part for part in history if part.time > stride.time / 2]
        examined = count * 3 // 2
        found = _examined(history, invariance)
        if isinstance(found, Attractor):
            return next((attractor for attractor in known if attractor.is_same(found)), found)
        if found is not None:
            return found
    return BLOWS_UP
