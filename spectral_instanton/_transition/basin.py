"""The basin of one attractor: which states return to it without noise, and where the others go."""

import numpy as np

from .._core.arrays import Array
from .attractor import BLOWS_UP, WANDERS, Attractor, Unsettled, settled
from .motion import Motion
from .stability import STRIDE

# In times of the slowest decay: when a state that is at no known attractor is asked where it is going, and when it is
# given up.
_CURIOSITY = 20
_PATIENCE = 500
_MOST_STEPS = 2**19
_QUICK_STRIDES = 300
# So many units from home, a state has gone to infinity.
_INFINITE = 1e9
UNDECIDED = Unsettled("stays on the edge of the basin for too long to tell")
Fate = Attractor | Unsettled


class Basin:
    """`known` are the other attractors that have been met. It grows, and may be shared with other basins.

    Paths begin at `start`, which is some state of home.
    """

    def __init__(self, motion: Motion, home: Attractor, known: list[Attractor], start: Array | None = None) -> None:
        self.start = home.state if start is None else start
        self.motion = motion
        self.home = home
        self.known = known
        self._look = motion.whole_periods(max(motion.steps_in(2 / home.decay), STRIDE))
        self._curious = motion.whole_periods(min(motion.steps_in(_CURIOSITY / home.decay), _MOST_STEPS // 4))
        self.patience = max(min(motion.steps_in(_PATIENCE / home.decay), _MOST_STEPS), 16 * self._look)
        self._has_wanderers = False

    def with_motion(self, motion: Motion) -> "Basin":
        return Basin(motion, self.home, self.known, self.start)

    def started_at(self, start: Array) -> "Basin":
        return Basin(self.motion, self.home, self.known, start)

    def with_step(self, step: float) -> "Basin":
        return self if step == self.motion.step else self.with_motion(self.motion.with_step(step))

    def _identified(self, state: Array, **limits: int) -> Fate:
        found = settled(self.motion, self.home.invariance, state, [self.home, *self.known], **limits)
        if isinstance(found, Attractor) and found is not self.home and found not in self.known:
            self.known.append(found)
        return found

    def _last_word(self, state: Array) -> Fate:
        """For a state that has been at no attractor for a long time."""
        moved = np.linalg.norm((self.motion.advance(state, self._look) - state) / self.home.scale)
        if moved < self.home.radius:
            return UNDECIDED
        found = WANDERS if self._has_wanderers else self._identified(state)
        self._has_wanderers = found is WANDERS
        return found

    def fates(self, states: Array, node: int = 0) -> list[Fate]:
        """Of rows of states at one node."""
        fates: dict[int, Fate] = {}
        waiting = np.arange(len(states))
        states = self.motion.advance(states, -node % self.motion.period_steps, node)
        elapsed = 0
        while elapsed < self.patience:
            decided = ~(np.abs((states - self.home.state) / self.home.scale).max(axis=1) < _INFINITE)
            fates |= dict.fromkeys(waiting[decided].tolist(), BLOWS_UP)
            for attractor in dict.fromkeys([self.home, *self.known]):
                if decided.all():
                    break
                held = attractor.holds(states) & ~decided
                fates |= dict.fromkeys(waiting[held].tolist(), attractor)
                decided |= held
            states = states[~decided]
            waiting = waiting[~decided]
            if not len(waiting):
                break
            # Other steps have a slightly different edge, so that answer only adds to the known attractors.
            if elapsed >= self._curious and not self._has_wanderers:
                count = len(self.known)
                self._identified(states[0], most_strides=_QUICK_STRIDES)
                if len(self.known) == count:
                    self._curious = 2 * elapsed
            steps = self.motion.whole_periods(max(self._look, elapsed // 2))
            states = self.motion.advance(states, steps)
            elapsed += steps
        fates |= {row: self._last_word(state) for row, state in zip(waiting.tolist(), states, strict=True)}
        return [fates[row] for row in range(len(fates))]

    def fate(self, state: Array, node: int = 0) -> Fate:
        return self.fates(state[None], node)[0]

    def after(self, noise: Array) -> Fate:
        """The fate of the path that a noise drives from home.

        A path may leave the domain of a function, such as the root in a noise, well inside the basin. That is no exit.
        """
        end = self.motion.forced(self.start, noise)
        if np.isfinite(end).all():
            return self.fate(end, len(noise))
        states = self.motion.trajectory(self.start, len(noise), 0, noise)
        last = int(np.isfinite(states).all(axis=1).argmin()) - 1
        return self.fate(states[last], last)

    def destination(self, state: Array, node: int = 0) -> Fate:
        """As `fate`, but with steps that adapt: far from home ours may be too long."""
        return self._identified(self.motion.advance(state, -node % self.motion.period_steps, node))

    def units_of(self, states: Array) -> Array:
        """Units in which a path from home has the length one. Each field counts as far as it moves or fluctuates."""
        motion = self.motion
        home = self.home
        moved = motion.sizes(states - home.state).max(axis=0)
        units = home.invariance.shared_units(np.maximum(moved, home.units * min((moved / home.units).max(), 1)))
        scale = motion.space.by_coordinate(units)
        return units * np.linalg.norm((states - home.state) / scale, axis=1).max()

    def scale_of(self, states: Array) -> Array:
        return self.motion.space.by_coordinate(self.units_of(states))
