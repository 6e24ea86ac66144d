"""Random paths that each run until their score leaves an interval. The loop over time is compiled."""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.jit import assign, entry, flat, inner
from .._core.jit_types import Array3, Integers, Rows, Vector, WordRows, by_reference
from .._dynamics.random import fill, ziggurat
from .._dynamics.step import Step, advance
from .._dynamics.stochastic import keep_signs, to_ito, with_truncated_roots
from .._dynamics.sweeps import NO_TAPE
from .basin import Basin, Fate
from .motion import Motion
from .score import Score, score_of


@by_reference
class Replicas(NamedTuple):
    """A row for each. `before` is the state at the look before, and `looks` counts them since t = 0.

    A replica runs until its score is at most `low` or at least `high`, or until it has had its `last_look`.
    """

    states: Rows
    before: Rows
    scores: Vector
    looks: Vector
    streams: WordRows
    low: Vector
    high: Vector
    last_look: Vector

    @staticmethod
    def at(states: Array, streams: Array) -> "Replicas":
        zeros = np.zeros((5, len(states)))
        return Replicas(states.copy(), states.copy(), zeros[0], zeros[1], streams, zeros[2], zeros[3], zeros[4])


@by_reference
class _Lanes(NamedTuple):
    """The replicas that are being stepped together, and scratch for their noise. A look has `steps` of the `length`."""

    rows: Integers
    states: Rows
    streams: WordRows
    noise: Rows
    ito: Array3
    table: Rows
    strength: float
    steps: int
    length: float
    period_steps: int


@inner
def _move(lanes: _Lanes, lane: int, row: int, state: Vector, streams: WordRows, source: int) -> None:
    lanes.rows[lane] = row
    assign(lanes.states[lane], (state,))
    for word in range(streams.shape[1]):
        lanes.streams[lane, word] = streams[source, word]


@entry
def _run(step: Step, score: Score, replicas: Replicas, lanes: _Lanes, queue: Integers) -> None:
    """A lane whose replica stops takes the next one, so that no step is wasted on a row that has finished."""
    busy = taken = 0
    while busy or taken < len(queue):
        while busy < len(lanes.rows) and taken < len(queue):
            _move(lanes, busy, queue[taken], replicas.states[queue[taken]], replicas.streams, queue[taken])
            busy += 1
            taken += 1
        if score.frequency:
            # There is one lane then, as the lanes share their time.
            node = int(replicas.looks[lanes.rows[0]]) * lanes.steps % lanes.period_steps
            for n in range(lanes.steps + 1):
                step.times[n] = (node + n) * lanes.length
        u = lanes.states[:busy]
        xi = lanes.noise[:busy]
        for n in range(lanes.steps):
            if len(lanes.ito):
                fill(lanes.streams, lanes.table, xi, lanes.strength)
                keep_signs(flat(xi), lanes.strength)
                to_ito(step, n, lanes.length, u, xi, lanes.ito)
            fill(lanes.streams, lanes.table, xi, lanes.strength)
            advance(step, n, u, xi, 0, u[:0], step.fields)
        for lane in range(busy - 1, -1, -1):
            row = lanes.rows[lane]
            value = score_of(score, u[lane], step.times[lanes.steps])
            replicas.looks[row] += 1
            if replicas.low[row] < value < replicas.high[row] and replicas.looks[row] < replicas.last_look[row]:
                assign(replicas.states[row], (u[lane],))
                continue
            replicas.scores[row] = value
            assign(replicas.before[row], (replicas.states[row],))
            assign(replicas.states[row], (u[lane],))
            for word in range(lanes.streams.shape[1]):
                replicas.streams[row, word] = lanes.streams[lane, word]
            busy -= 1
            _move(lanes, lane, lanes.rows[busy], u[busy], lanes.streams, busy)


class Runner:
    """Runs replicas at one strength ε of the noise, and looks at their scores every few steps."""

    def __init__(self, motion: Motion, score: Score, noise: float, look_steps: int) -> None:
        self.motion = motion
        self.score = score
        self.look_steps = look_steps
        self.look_time = look_steps * motion.step
        step, self._kept_alive = with_truncated_roots(motion.discrete)
        self._step = step._replace(times=motion.compiled().times.copy())
        count = step.lanes if motion.period is None else 1
        self._lanes = _Lanes(
            rows=np.zeros(count, np.int32),
            states=np.zeros((count, motion.discrete.size)),
            streams=np.zeros((count, 4), np.uint64),
            noise=np.zeros((count, motion.model.noise.rank)),
            ito=np.empty_like(step.states) if motion.model.setting.ito else NO_TAPE,
            table=ziggurat(),
            strength=math.sqrt(noise),
            steps=look_steps,
            length=motion.step,
            period_steps=motion.period_steps,
        )

    def run(self, replicas: Replicas, rows: Array) -> None:
        """Each of these rows gets at least one more look."""
        self.motion.monitor.checkpoint("search", dict)
        _run(self._step, self.score, replicas, self._lanes, rows.astype(np.int32))

    def fates(self, basin: Basin, replicas: Replicas, rows: Array) -> list[Fate]:
        """Where these would go if the noise were off. One that is not finite is asked as it was at the look before."""
        broken = np.isnan(replicas.scores[rows])
        states = np.where(broken[:, None], replicas.before[rows], replicas.states[rows])
        period = self.motion.period_steps
        nodes = (replicas.looks[rows] - broken).astype(np.int64) * self.look_steps % period
        for node in np.unique(nodes[nodes > 0]).tolist():
            states[nodes == node] = self.motion.advance(states[nodes == node], period - node, node)
        return basin.fates(states)
