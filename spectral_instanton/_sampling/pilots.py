"""Pilot paths: the same random forcing on any mesh, grid and duration, so that a change of these shows by itself.

The noise of each forced direction is built from the end backwards, first on a base mesh, and then by halving every
step with a Brownian bridge. Its random numbers belong to the direction's label, which is the same on every grid.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.monitor import UNWATCHED, Monitor
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.random import normals, streams
from .._dynamics.stochastic import Ensemble, Push
from .._instanton.history import columns_by_label
from .moments import mean_powers, standard_moments
from .proposal import Proposal
from .translations import Translations

_KEY = tuple(b"pilots")
# The most numbers of noise that are held at once.
_BATCH_NUMBERS = 2**21
# Any large odd number scatters the labels.
_LABEL_FACTOR = 0xD1342543DE82EF95


def white_noises(base: Level, level: Level, count: int) -> Iterator[tuple[Array, Array]]:
    """Batches of pilots: their indices and standard normal noises (pilots, steps, rank).

    The mesh of `level` must be that of `base`, halved any number of times, and perhaps lengthened.
    """
    halvings = round(math.log2(base.mesh.lengths[-1] / level.mesh.lengths[-1]))
    forced = level.model.noise.rank
    names = np.zeros(level.rank, np.uint64)
    for column in level.model.labels.T:
        names = (names + column.astype(np.uint64)) * np.uint64(_LABEL_FACTOR)
        names ^= names >> np.uint64(29)
    batch = max(1, _BATCH_NUMBERS // (level.steps * level.rank))
    for start in range(0, count, batch):
        pilots = np.arange(start, min(start + batch, count))
        indices = (pilots.astype(np.uint64)[:, None] + names).ravel()
        noise = normals(streams((*_KEY, 0), indices), -(-level.steps >> halvings))
        initial = noise[:, 0].reshape(len(pilots), -1)[:, forced:]
        for depth in range(1, halvings + 1):
            bridge = normals(streams((*_KEY, depth), indices), noise.shape[1])
            noise = np.stack([noise + bridge, noise - bridge], axis=2).reshape(len(noise), -1) / math.sqrt(2)
        noise = noise.reshape(len(pilots), level.rank, -1)[:, :, level.steps - 1 :: -1].transpose(0, 2, 1).copy()
        noise[:, :, forced:] = 0
        noise[:, 0, forced:] = initial
        yield pilots, noise


class Outcomes(NamedTuple):
    """The `readings` of the pilots are (pilots, values, shifts), and zero for those that are not `finite`."""

    readings: Array
    finite: Array
    log_weights: Array


class Pilots:
    """Plain paths, or those of a `proposal` that was made for the `base` level."""

    def __init__(
        self, base: Level, noise: float, count: int, proposal: Proposal | None = None, monitor: Monitor = UNWATCHED
    ) -> None:
        self._monitor = monitor
        self._base = base
        self._strength = math.sqrt(noise)
        self._count = count
        self._proposal = proposal
        self._log_weights: dict[int, Array] = {}

    def chosen(self, pilots: Array) -> Array:
        """The component of each."""
        return np.zeros(len(pilots), int) if self._proposal is None else self._proposal.choose(_KEY, pilots)

    def _pushed(self, level: Level, pilots: Array, noises: Array) -> Array:
        if self._proposal is None:
            return noises
        centres = self._proposal.centres(_KEY, pilots, self.chosen(pilots))
        windows, shares, _ = self._proposal.push(level.mesh, centres)
        columns = columns_by_label(self._base.model.labels, level.model.labels)
        centres = centres[:, :, columns] * (columns >= 0)
        forced = level.model.noise.rank
        noises[:, :, :forced] += centres[:, windows, :forced] * shares[:, None]
        noises[:, 0, forced:] += centres[:, 0, forced:]
        return noises

    def _weights(self, count: int) -> Array:
        """They are the same on every level."""
        base = self._base
        proposal = self._proposal
        parts = []
        if proposal is None:
            return np.zeros(count)
        if count not in self._log_weights:
            translations = proposal.translations(Discretisation(base))
            for pilots, noises in white_noises(base, base, count):
                whole = proposal.projected(base, self._pushed(base, pilots, noises))
                parts.append(proposal.log_weights(translations, whole))
            self._log_weights[count] = np.concatenate(parts)
        return self._log_weights[count]

    def run(self, level: Level, factor: int = 1) -> Outcomes:
        """So many times the usual number."""
        count = factor * self._count
        discrete = Discretisation(level)
        readings = []
        finite = []
        translations = self._proposal.translations(discrete) if self._proposal else Translations(discrete)
        each_step = np.arange(level.steps, dtype=np.uint32), np.ones(level.steps)
        for pilots, noises in white_noises(self._base, level, count):
            self._monitor.checkpoint("pilots", dict)
            push = Push(*each_step, self._strength * self._pushed(level, pilots, noises).transpose(1, 0, 2))
            ensemble = Ensemble(discrete, self._strength**2, streams(_KEY, pilots), push=push, random=False)
            with np.errstate(all="ignore"):
                values, good = translations.finite_readings(ensemble.advance_to(level.steps))
            readings.append(values)
            finite.append(good)
        return Outcomes(np.concatenate(readings), np.concatenate(finite), self._weights(count))


class Statistics(NamedTuple):
    """Some `values` that pilots estimate, and what each pilot adds to their errors, as (pilots, values).

    `effective` is the number of pilots that each value rests on.
    """

    values: Array
    influences: Array
    effective: Array


def joined(parts: list[Statistics]) -> Statistics:
    return Statistics(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


def effective_number(terms: Array) -> Array:
    """(Σ t)²/Σ t² down the rows."""
    with np.errstate(all="ignore"):
        shares = terms / np.abs(terms).sum(axis=0)
        return np.nan_to_num(1 / (shares**2).sum(axis=0), posinf=0)


def log_means(terms: Array) -> Statistics:
    """The logarithms of the means of the columns. One that no pilot adds to is very low."""
    means = np.maximum(terms.mean(axis=0), 1e-300)
    return Statistics(np.log(means), terms / means - (means > 1e-300), effective_number(terms))


def blown_share(finite: Array) -> Statistics:
    blown = 1.0 - finite[:, None]
    return Statistics(blown.mean(axis=0), blown - blown.mean(), np.array([1.0 * len(blown)]))


def moment_statistics(x: Array, weights: Array) -> Statistics:
    """The mean, the logarithm of the variance, the skewness over the root of the flatness, and the flatness' logarithm.

    `x` is (pilots, shifts), in standard deviations. All four are then of order one, however heavy the tails.
    """
    terms = weights[:, None] * mean_powers(x)
    (mean, variance, skewness, flatness), slopes = standard_moments(terms.mean(axis=0))
    with np.errstate(all="ignore"):
        values = np.array([mean, np.log(variance), skewness / np.sqrt(flatness), np.log(flatness)])
        slopes = slopes / np.array([1, variance, np.sqrt(flatness), flatness])[:, None]
        slopes[2] -= values[2] * slopes[3] / 2
        effective = effective_number(terms[:, [0, 2, 4, 4]])
        return Statistics(values, (terms - terms.mean(axis=0)) @ slopes.T, effective)


def weighted_quantiles(outcomes: Outcomes, deviations: Array) -> Array:
    """Those that lie so many standard deviations from the mean of a Gaussian, over the finite pilots."""
    probabilities = [math.erfc(-deviation / math.sqrt(2)) / 2 for deviation in deviations]
    readings = outcomes.readings[outcomes.finite, 0]
    logarithms = outcomes.log_weights[outcomes.finite]
    weights = np.exp(logarithms - logarithms.max()).repeat(readings.shape[1])
    order = np.argsort(readings, axis=None)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(probabilities, below / weights.sum(), readings.ravel()[order])
