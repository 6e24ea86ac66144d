"""Batches of random paths, by the same Heun step as the instanton's."""

import math
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.jit import REAL, add, dot, entry, reals
from .engine import engine_at, sparse_at
from .heun import advance
from .problem import Problem
from .random import STREAM_WORDS, fill, ziggurat


@entry
def _simulate(
    engine: int,
    matrix: int,
    states: int,
    rows: int,
    first: int,
    last: int,
    streams: int,
    table: int,
    strength: float,
    noise: int,
    centres: int,
    centre_count: int,
    overlaps: int,
) -> None:
    e, rank = engine_at(engine), sparse_at(matrix).rank
    row = 0
    while row < rows:
        lanes = min(e.lanes, rows - row)
        for n in range(first, last):
            fill(streams + REAL * STREAM_WORDS * row, table, noise, lanes, rank, strength)
            now = centres + REAL * n * centre_count * rank
            for lane in range(lanes if centre_count else 0):
                own = noise + REAL * lane * rank
                add(own, 1.0, now, rank)
                for centre in range(centre_count):
                    reals(overlaps)[(row + lane) * centre_count + centre] += dot(own, now + REAL * centre * rank, rank)
            advance(engine, states + REAL * row * e.size, lanes, matrix, noise, rank, 0, e.first, e.first)
        row += e.lanes


class Ensemble:
    """Paths driven by ξ = √ε ζ, plus the first of `centres` if given, with ζ from one stream a path.

    `centres` has the shape (steps, count, rank). `overlaps` gathers ξ·centre for each of them.
    """

    def __init__(self, problem: Problem, noise: float, streams: Array, centres: Array | None = None) -> None:
        self._problem, self._strength, self._streams, self._centres = (problem, math.sqrt(noise), streams, centres)
        self._node = 0
        self.states = np.tile(problem._initial, (len(streams), 1))
        self.overlaps = np.zeros((len(streams), 0 if centres is None else centres.shape[1]))

    def advance_to(self, node: int) -> Array:
        engine = self._problem._engine
        _simulate(
            engine.record,
            engine.noise,
            self.states,
            len(self.states),
            self._node,
            int(node),
            self._streams,
            ziggurat(),
            self._strength,
            np.empty((engine.lanes, self._problem.rank)),
            self._centres,
            self.overlaps.shape[1],
            self.overlaps,
        )
        self._node = int(node)
        return self.states

    def observe(self) -> tuple[Array, Any]:
        """Run to the end. The observable of each path, and which paths stayed finite."""
        values = self._problem._observable.values(self.advance_to(self._problem.steps))
        return values, np.isfinite(self.states).all(axis=1) & (np.abs(values) < 1e30).all(axis=1)
