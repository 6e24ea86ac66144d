"""Even time steps without end: the only place where states are moved outside of a search.

Time is counted in `node`s from t = 0. It matters only if the equation is periodic in time, and a whole number of steps
then makes one period.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError
from .._core.jit import assign, entry
from .._core.jit_types import Rows
from .._core.monitor import UNWATCHED, Monitor
from .._dynamics import sweeps
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.mesh import MAX_STEPS, Mesh
from .._dynamics.step import Step, advance
from .._dynamics.sweeps import NO_ROWS, NO_SOURCES, NO_TAPE, NO_VECTOR

# Steps in one call of compiled code: enough to hide the call, and few enough for their tape to be small.
LONGEST_CALL = 256


def _require_few(steps: int) -> None:
    if steps > MAX_STEPS:
        raise ComputationError(
            f"the fastest and the slowest times of this equation are so far apart that a path would take {steps:.0e} "
            "steps: eliminate the fast unknowns, or write their decay as a term that is linear in them",
            "unresolved",
        )


def even(step: float, steps: int) -> Mesh:
    _require_few(steps)
    return Mesh.even(step * steps, steps, exponential=True)


@entry
def _record(step: Step, states: Rows, noise: Rows) -> None:
    """Fill the rows of `states` from the first."""
    for n in range(len(states) - 1):
        assign(states[n + 1], (states[n],))
        advance(step, n, states[n + 1 : n + 2], noise, n * step.noise.rank, states[:0], step.fields)


class Motion:
    """Steps of one length on one grid. A noise has the shape (steps, rank), and acts from the first node on."""

    def __init__(self, level: Level, step: float, period: float | None = None, monitor: Monitor = UNWATCHED) -> None:
        self.level = level
        self.period = period
        self.monitor = monitor
        # Without a period, every node is like the first.
        self.period_steps = 1 if period is None else math.ceil(period / step * (1 - 1e-9))
        self.step = step if period is None else period / self.period_steps
        self.discrete = Discretisation(level.with_mesh(even(self.step, LONGEST_CALL)))
        self.model = self.discrete.model
        self.space = self.discrete.space
        self._offsets = self.step * np.arange(LONGEST_CALL + 1)
        self._compiled = self.discrete.step._replace(times=self._offsets.copy())

    def with_step(self, step: float) -> "Motion":
        return Motion(self.level, step, self.period, self.monitor)

    def level_of(self, steps: int) -> Level:
        """For a search on so many steps from the node 0."""
        mesh = even(self.step, steps)
        return self.level.with_mesh(mesh).with_clock(mesh.duration if self.period else 0.0)

    def steps_in(self, time: float) -> int:
        """At least one."""
        return max(math.ceil(time / self.step), 1)

    def whole_periods(self, steps: int) -> int:
        """So many steps or more, in whole periods."""
        return -(-steps // self.period_steps) * self.period_steps

    def compiled(self, node: int = 0) -> Step:
        """For compiled loops, with its step 0 at this node."""
        if self.period is not None:
            self._compiled.times[:] = self._offsets + node % self.period_steps * self.step
        return self._compiled

    def _stretches(self, steps: int) -> Iterator[slice]:
        for first in range(0, steps, LONGEST_CALL):
            self.monitor.checkpoint("search", dict)
            yield slice(first, min(first + LONGEST_CALL, steps))

    def advance(self, states: Array, steps: int, node: int = 0) -> Array:
        """Without noise, along the last axis."""
        rows = np.array(states, order="C", ndmin=2)
        for part in self._stretches(steps):
            sweeps.forward(self.compiled(node + part.start), rows, NO_ROWS, 0, part.stop - part.start, NO_TAPE)
        return rows.reshape(states.shape)

    def forced(self, state: Array, noise: Array) -> Array:
        """Where a noise takes a state from the node 0."""
        row = state[None].copy()
        for part in self._stretches(len(noise)):
            sweeps.forward(self.compiled(part.start), row, _flat(noise[part]), 0, part.stop - part.start, NO_TAPE)
        return row[0]

    def trajectory(self, state: Array, steps: int, node: int = 0, noise: Array | None = None) -> Array:
        """The states at steps + 1 nodes."""
        _require_few(steps)
        states = np.empty((steps + 1, len(state)))
        states[0] = state
        for part in self._stretches(steps):
            forcing = NO_ROWS if noise is None else _flat(noise[part])
            _record(self.compiled(node + part.start), states[part.start : part.stop + 1], forcing)
        return states

    def tape(self, state: Array, steps: int, node: int = 0, noise: Array | None = None) -> tuple[Array, Array]:
        """What derivatives need of a few steps, and the state after them."""
        tape = np.empty((steps, 2, self._compiled.nonlinear.inputs))
        row = state[None].copy()
        sweeps.forward(self.compiled(node), row, NO_ROWS if noise is None else _flat(noise), 0, steps, tape)
        return tape, row[0]

    def tangent(self, rows: Array, tape: Array, node: int = 0) -> Array:
        """Perturbations after the steps of a tape."""
        moved = np.array(rows, order="C")
        sweeps.tangent(self.compiled(node), moved, NO_ROWS, 0, tape, NO_TAPE, NO_SOURCES, NO_VECTOR)
        return moved

    def adjoint(self, rows: Array, tape: Array, node: int = 0, gradient: Array = NO_ROWS) -> Array:
        """The transpose of `tangent`. The derivative by the noise is added to `gradient`."""
        moved = np.array(rows, order="C")
        sweeps.backward(self.compiled(node), moved, gradient, 0, tape, NO_SOURCES, NO_TAPE, NO_ROWS, NO_ROWS)
        return moved

    def pull_back(
        self, states: Array, cotangent: Array, node: int = 0, noise: Array | None = None
    ) -> tuple[Array, Array]:
        """The derivatives of cotangent·u, at the end of a trajectory, by its noise and by its first state."""
        steps = len(states) - 1
        gradient = np.zeros((steps, self.discrete.rank))
        row = cotangent[None]
        for part in reversed(list(self._stretches(steps))):
            forcing = None if noise is None else noise[part]
            tape, _ = self.tape(states[part.start], part.stop - part.start, node + part.start, forcing)
            row = self.adjoint(row, tape, node + part.start, gradient[part].reshape(1, -1))
        return gradient, row[0]

    def velocity(self, states: Array, time: float = 0.0) -> Array:
        """du/dt without noise."""
        return -self.model.linear.apply(states) - self.discrete.operator(sweeps.VALUE, states, None, time)

    def jacobian(self, state: Array, rows: Array, transposed: bool = False) -> Array:
        """The derivative of `velocity` at t = 0, on rows."""
        kind = sweeps.ADJOINT if transposed else sweeps.TANGENT
        nonlinear = self.discrete.operator(kind, rows, self.discrete.base_at(state))
        return -self.model.linear.apply(rows, transposed) - nonlinear

    def sizes(self, rows: Array) -> Array:
        """The length of each field, along the last axis."""
        return np.sqrt(self.space.by_field(rows**2).sum(axis=-1))


def _flat(noise: Array) -> Array:
    return np.ascontiguousarray(noise).reshape(1, -1)
