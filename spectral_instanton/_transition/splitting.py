"""Adaptive multilevel splitting for the rate of one jump out of a basin, at any strength of the noise.

A path makes many excursions from home: from the scores below `calm` to those above `excited`. By Hill's relation the
rate is their number for each unit of time, times the chance that one arrives before it is calm again. A plain
simulation gives the number, and the states at which excursions begin. These are the replicas. Whenever some fall back
before they reach the next level of the score, they are replaced by copies of those that did reach it, and the chance is
the product of the shares that survive.

This is the algorithm of Cérou and Guyader with the treatment of ties by Bréhier, Gazeau, Goudenège, Lelièvre and
Rousset ("Unbiasedness of some generalized adaptive multilevel splitting algorithms"), for a score that is rounded to a
fine ladder. Then no replica need run beyond the lowest level that is still open, so only its present state is kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._dynamics.random import streams
from .basin import Basin, Fate
from .motion import LONGEST_CALL, Motion
from .replicas import Replicas, Runner
from .score import BEYOND, Score

# Levels of the score are this many ε apart. About three of four replicas then survive each.
_LEVEL_SPACING = 0.3
# In times of the slowest decay: between two looks, until fluctuations have built up, of the trial run, and until a
# replica that has met no level is asked where it is going.
_LOOK = 0.25
_WARM_UP = 5.0
_TRIAL = 20.0
_OVERDUE = 100.0
_LOOKS_A_LAP = 24
_MOST_WALKERS = 32
# The shares of the time in which a path counts as calm, and as not excited.
_CALM = 0.5
_NOT_EXCITED = 0.85
# What has become of a replica.
_RUNS, _ARRIVED, _LOST = range(3)


class Repeat(NamedTuple):
    """One independent estimate. `ancestors` is the effective number of first replicas from which the last descend."""

    log_rate: float
    ancestors: float
    blown_up: int


class Splitter:
    """For the jump from the home of a `basin` to the fates that are `wanted`."""

    def __init__(
        self, basin: Basin, motion: Motion, score: Score, noise: float, look: float, wanted: Callable[[Fate], bool]
    ) -> None:
        """Random paths take the steps of the `motion`, and their fates are found on those of the basin.

        They are looked at after the time `look`, or sooner.
        """
        home = basin.home
        self._basin = basin
        self._wanted = wanted
        self._noise = noise
        look = min(_LOOK / home.decay, home.lap / _LOOKS_A_LAP or math.inf, look)
        self._runner = Runner(motion, score, noise, int(np.clip(round(look / motion.step), 1, LONGEST_CALL)))
        self._blown_up = 0

    def _looks(self, time: float) -> int:
        """In whole laps if home moves, since it is left more often at some phases."""
        lap = self._basin.home.lap
        return math.ceil((math.ceil(time / lap) * lap if lap else time) / self._runner.look_time - 1e-9)

    def _outcomes(self, replicas: Replicas, rows: Array) -> Array:
        """Of replicas that are beyond the edge, overdue or not finite: by their fate without noise."""
        broken = np.isnan(replicas.scores[rows])
        fates = self._runner.fates(self._basin, replicas, rows)
        at_home = np.array([fate is self._basin.home for fate in fates], bool)
        outcomes = np.where([self._wanted(fate) for fate in fates], _ARRIVED, _LOST)
        outcomes[at_home] = np.where(broken[at_home], _LOST, _RUNS)
        self._blown_up += int((broken & at_home).sum())
        return outcomes

    def _restart(self, walkers: Replicas, rows: Array) -> None:
        """At home, and so at t = 0. The time that is left stays the same."""
        walkers.states[rows] = self._basin.home.state
        walkers.last_look[rows] -= walkers.looks[rows]
        walkers.looks[rows] = walkers.scores[rows] = 0

    def _walk(self, walkers: Replicas, looks: int, calm: float, excited: float) -> Replicas:
        """A plain simulation, in which those that leave start again. Returns the beginnings of its excursions.

        A walker whose `high` is finite has been calm, and waits for an excursion.
        """
        walkers.last_look[:] = walkers.looks + looks
        beginnings = []
        while len(rows := np.flatnonzero(walkers.looks < walkers.last_look)):
            self._runner.run(walkers, rows)
            scores = walkers.scores[rows]
            begun = rows[(walkers.high[rows] < BEYOND) & (scores >= walkers.high[rows])]
            beginnings.append([own[begun] for own in walkers])
            walkers.low[begun] = calm
            walkers.high[begun] = BEYOND
            far = rows[~(scores < BEYOND)]
            if len(far):
                self._restart(walkers, far[self._outcomes(walkers, far) != _RUNS])
            calmed = rows[walkers.scores[rows] <= calm]
            walkers.low[calmed] = -math.inf
            walkers.high[calmed] = excited
        return Replicas(*(np.concatenate(parts) for parts in zip(*beginnings, strict=True)))

    def _excursions(self, count: int, key: tuple[int, ...]) -> tuple[Replicas, float, float]:
        """About `count` beginnings of excursions, their number for each unit of time, and the score that is calm."""
        home = self._basin.home
        walking = int(np.clip(count // 4, 4, _MOST_WALKERS))
        walkers = Replicas.at(np.tile(home.state, (walking, 1)), streams((*key, 0), np.arange(walking)))
        walkers.low[:] = -math.inf
        walkers.high[:] = BEYOND
        self._walk(walkers, self._looks(_WARM_UP / home.decay), -math.inf, BEYOND)
        typical = []
        # The irrational share of a lap visits all phases of a moving state.
        pause = math.ceil((1 / home.decay + 0.382 * home.lap) / self._runner.look_time)
        for _ in range(round(_TRIAL)):
            self._walk(walkers, pause, -math.inf, BEYOND)
            typical.append(np.minimum(walkers.scores, self._runner.score.highest))
        calm, excited = np.quantile(typical, [_CALM, _NOT_EXCITED])
        excited = min(max(excited, calm + _LEVEL_SPACING * self._noise), (calm + self._runner.score.highest) / 2)
        # A trial fixes the length of the run, which would be biased if it ended at a given count.
        trial = self._looks(_TRIAL / home.decay)
        walkers.low[:] = calm
        seen = len(self._walk(walkers, trial, calm, excited).states)
        looks = self._looks(trial * self._runner.look_time * count / (seen + 1))
        beginnings = self._walk(walkers, looks, calm, excited)
        return beginnings, len(beginnings.states) / (walking * looks * self._runner.look_time), calm

    def _climb(self, replicas: Replicas, rows: Array, level: float, arrived: Array) -> Array:
        """Run these rows to a level, or to their arrival. Returns which replicas have failed."""
        failed = np.zeros(len(arrived), bool)
        overdue = self._looks(_OVERDUE / self._basin.home.decay)
        replicas.high[:] = level
        while len(rows):
            replicas.last_look[rows] = replicas.looks[rows] + overdue
            self._runner.run(replicas, rows)
            scores = replicas.scores[rows]
            failed[rows[scores <= replicas.low[rows]]] = True
            doubtful = rows[~((scores <= replicas.low[rows]) | ((level <= scores) & (scores < BEYOND)))]
            self._settle(replicas, doubtful, arrived, failed)
            rows = doubtful[~arrived[doubtful] & ~failed[doubtful] & (replicas.scores[doubtful] < level)]
        return failed

    def _settle(self, replicas: Replicas, rows: Array, arrived: Array, failed: Array) -> None:
        if len(rows):
            outcomes = self._outcomes(replicas, rows)
            arrived[rows[outcomes == _ARRIVED]] = True
            failed[rows[outcomes == _LOST]] = True
            replicas.scores[rows] = np.fmin(replicas.scores[rows], self._runner.score.highest)

    def repeat(self, count: int, key: tuple[int, ...]) -> Repeat:
        """With this many replicas, and the random numbers of this key."""
        self._blown_up = 0
        beginnings, frequency, calm = self._excursions(count, key)
        if not frequency:
            return Repeat(-math.inf, 0.0, self._blown_up)
        random = np.random.default_rng(key)
        ancestors = np.resize(random.permutation(len(beginnings.states)), count)
        replicas = Replicas(*(own[ancestors] for own in beginnings))
        replicas = replicas._replace(streams=streams((*key, 1), np.arange(count)))
        replicas.low[:] = calm
        arrived = np.zeros(count, bool)
        failed = np.zeros(count, bool)
        self._settle(replicas, np.flatnonzero(replicas.scores == BEYOND), arrived, failed)
        spacing = _LEVEL_SPACING * self._noise
        log_rate = math.log(frequency)
        while not failed.all():
            log_rate += math.log1p(-failed.mean())
            parents = random.choice(np.flatnonzero(~failed), failed.sum())
            for own in (replicas.states, replicas.scores, replicas.looks, ancestors, arrived):
                own[failed] = own[parents]
            if arrived.all():
                shares = np.bincount(ancestors) / count
                return Repeat(log_rate, 1 / float(shares @ shares), self._blown_up)
            # The factor keeps a score that lies on a level from being rounded below it.
            level = (math.floor(replicas.scores[~arrived].min() / spacing * (1 + 1e-12)) + 1) * spacing
            failed = self._climb(replicas, np.flatnonzero(~arrived & (replicas.scores < level)), level, arrived)
        return Repeat(-math.inf, 0.0, self._blown_up)
