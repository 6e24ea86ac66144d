"""Minima that a result lacks, from plain paths under a noise so strong that some of them reach the target.

Every minimum that matters draws its share of those paths. The ones that are least like any known instanton are
followed downhill, and where one ends away from all known instantons and their copies, it has found another.
"""

import contextlib
import dataclasses
import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError, numerical_failures
from .._core.monitor import Monitor
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._instanton.finder import Finder
from .._instanton.instanton import Instanton
from .._instanton.lbfgs import lbfgs
from .._instanton.search import Goal, Search, SearchOptions
from .._instanton.transfer import moved
from .._sampling.components import Seed
from .._sampling.ibis import proposal_about

# By dimension: the paths at each noise strength.
_PATHS = (2048, 512, 128, 64)
# The noise starts where the known action is so many ε, and doubles, at most so often, until this share arrives.
_FIRST_DEPTH = 6.0
_MOST_DOUBLINGS = 7
_ARRIVING_SHARE = 1 / 40
# The search ends after so many descents in a row that find nothing new, or so many new minima.
_FRUITLESS = 5
_MOST_FOUND = 12
# Known instantons are laid out as for the noise at which they have this radius. A minimum is one of them if it lies
# within these distances: along a zero mode the copies are themselves 1.2 apart.
_RADIUS = 8.0
_SAME = 0.4
_SAME_ON_AN_ORBIT = 1.3
_FEWEST_STEPS = 32
_DESCENT_TOLERANCE = 1e-3
_SHORT_STRIDE = 0.2
_BATCH_NUMBERS = 2**21


def _arrivals(discrete: Discretisation, instanton: Instanton, random: np.random.Generator) -> Array:
    """The noises of plain paths that end beyond the target, as seen along the slope of the action."""
    count = _PATHS[discrete.space.dimension]
    batch = max(1, min(count, _BATCH_NUMBERS // discrete.noise_size))
    found = list[Array]()
    for doubling in range(_MOST_DOUBLINGS):
        strength = math.sqrt(instanton.action / _FIRST_DEPTH * 2**doubling)
        for _ in range(count // batch):
            noises = strength * random.standard_normal((batch, discrete.noise_size))
            with np.errstate(all="ignore"):
                beyond = (discrete.values(noises) - instanton.target) @ np.atleast_1d(instanton.slope)
            found += list(noises[(beyond >= 0) & (beyond < math.inf)])
        if len(found) >= max(_ARRIVING_SHARE * count, _FRUITLESS):
            break
    return np.array(found).reshape(-1, discrete.steps, discrete.rank)


class _Known:
    """Instantons on one level, with all their copies."""

    def __init__(self, discrete: Discretisation, branches: list[Instanton]) -> None:
        self._level = discrete.level
        self._strength = norm(branches[0].noise) / _RADIUS
        seeds = [Seed(branch, np.zeros(0), np.zeros((0, 0))) for branch in branches]
        self._proposal = proposal_about(discrete, self._strength**2, seeds)
        self._translations = self._proposal.translations(discrete)
        self._within = _SAME_ON_AN_ORBIT if any(branch.zero_modes for branch in branches) else _SAME

    def _overlaps(self, noises: Array) -> Array:
        projected = self._proposal.projected(self._level, noises / self._strength)
        return self._translations.overlaps(projected, self._proposal.means).max(axis=2)

    def likeness(self, noises: Array) -> Array:
        """How far each noise reaches along the instanton that it resembles most, as a part of that instanton."""
        return (self._overlaps(noises) / np.sum(self._proposal.means**2, axis=(1, 2))).max(axis=1)

    def holds(self, noise: Array) -> bool:
        squares = np.sum(self._proposal.means**2, axis=(1, 2)) - 2 * self._overlaps(noise[None])[0]
        return bool(squares.min() + (norm(noise) / self._strength) ** 2 < self._within**2)


def _scouting_level(level: Level) -> Level:
    return level.with_mesh(level.mesh.limited(level.duration / _FEWEST_STEPS)) if level.accuracy.auto_steps else level


def missed_minima(branches: list[Instanton], seed: int, monitor: Monitor) -> tuple[list[Instanton], list[Instanton]]:
    """The known branches and the minima that they lack, all on one level and with their actions there."""
    level = _scouting_level(branches[0].level)
    discrete = Discretisation(level)
    search = Search(level, SearchOptions(), monitor)
    present = [moved(branch, level) for branch in branches]
    missed = list[Instanton]()
    target = np.atleast_1d(branches[0].target)
    starts = _arrivals(discrete, present[0], np.random.default_rng((seed, *b"scouts")))
    known = _Known(discrete, present)
    fruitless = 0
    while len(starts) and fruitless < _FRUITLESS and len(missed) < _MOST_FOUND:
        strangest = int(known.likeness(starts).argmin())
        start = starts[strangest].ravel()
        starts = np.delete(starts, strangest, axis=0)
        fruitless += 1
        with contextlib.suppress(ComputationError), numerical_failures("not-converged"):
            end = lbfgs(search, Goal(level, target, start, _DESCENT_TOLERANCE, stride=_SHORT_STRIDE))
            if known.holds(discrete.by_step(end.noise)):
                continue
            # The usual search tests whether this is a minimum, and finds its copies.
            found = Finder(level, SearchOptions(survey=False), start=_as_start(present[0], end.noise)).find(
                target, monitor
            )
            for minimum in (moved(one, level) for one in (found, *found.alternatives) if one.status != "saddle"):
                if not known.holds(minimum.noise):
                    missed.append(minimum)
                    known = _Known(discrete, [*present, *missed])
                    fruitless = 0
    return present, missed


def _as_start(like: Instanton, noise: Array) -> Instanton:
    return dataclasses.replace(like, noise=noise.reshape(like.noise.shape))
