"""A level made ready for compiled loops: plans, weights, scratch and tapes. It belongs to one computation."""

import functools
from typing import Any

import numpy as np

from .._core.arrays import Array, aligned_zeros, writable
from .._physics.pointwise import HandWritten
from .._spectral.transform import NO_MULTIPLIER, NO_TRANSFORM, fields_of
from . import sweeps
from .level import Level
from .nonlinear_part import Nonlinearity
from .step import Step


class Tape:
    """A buffer of recorded fields that all paths of a discretisation take turns to use."""

    def __init__(self, steps: int, numbers: int) -> None:
        self._shape = steps, 2, numbers
        self.holds: Any = None

    @functools.cached_property
    def data(self) -> Array:
        return aligned_zeros(*self._shape)


class Discretisation:
    """The random input is one flat vector of standard normals, with `rank` of them for each step.

    `operators` on whole states take the place of the model's nonlinearity, if they are given.
    """

    def __init__(self, level: Level, operators: HandWritten | None = None) -> None:
        self.level = level
        self.model = level.model
        self.mesh = level.mesh
        self.planner = level.planner
        model = self.model
        lanes = self.planner.lanes
        self.space = model.space
        self.size = model.space.size
        self.steps = self.mesh.steps
        self.rank = model.rank
        self.noise_size = self.steps * self.rank
        transform = self.space.transform(level.resources.threads)
        self.observable = model.observable.using(transform)
        function = operators or model.pointwise
        multipliers = model.inner, model.outer
        if operators:
            transform = NO_TRANSFORM
            multipliers = NO_MULTIPLIER, NO_MULTIPLIER
        inputs = function.inputs * transform.points
        outputs = function.outputs * transform.points
        kernels, self._kept_alive = function.kernels()
        nonlinear = Nonlinearity(
            transform,
            *multipliers,
            inputs,
            outputs,
            **kernels,
            parameters=function.parameters.copy(),
            products=aligned_zeros(lanes * max(inputs, outputs)),
        )
        noise, self.half_noise = model.linear.injections(self.mesh, self.rank, bool(model.multiplicative))
        scratch = aligned_zeros(3, lanes, self.size), aligned_zeros(2, len(nonlinear.products))
        weights = model.linear.weights(self.mesh, lanes)
        self.step = Step(
            nonlinear, weights, noise, self.mesh.times + level.clock, lanes, model.multiplicative, *scratch
        )
        length = min(self.planner.segment_steps, self.steps)
        self.segments = [range(start, min(start + length, self.steps)) for start in range(0, self.steps, length)]
        self.path_tape = Tape(length, inputs)
        self.weight_tape = Tape(length, outputs)

    @functools.cached_property
    def has_small_tapes(self) -> bool:
        return self.steps * (self.planner.inputs + self.planner.outputs) * self.planner.points < 2**21

    @functools.cached_property
    def generic_noise(self) -> Array:
        """As (steps, rank): a steady forcing in every direction."""
        return self.from_forcing(np.tile(1.5 + np.sin(np.arange(1.0, self.rank + 1) ** 1.5), (self.steps, 1)))

    def from_forcing(self, forcing: Array) -> Array:
        """The noise of a smooth forcing, given as (steps, rank). The initial state takes the size of the first row."""
        noise = forcing * np.sqrt(self.mesh.lengths)[:, None]
        first = self.model.noise.rank
        noise[0, first:], noise[1:, first:] = forcing[0, first:] * np.sqrt(self.mesh.duration), 0
        return noise

    def start(self, noises: Array) -> Array:
        """u(−T) for each row of noise."""
        return self.model.initial + self.model.kicks(noises)

    @functools.cached_property
    def pattern(self) -> Array:
        """The state that the path without noise ends in."""
        return self.states(np.zeros(self.noise_size), [self.steps])[0]

    def by_step(self, noise: Array) -> Array:
        """A view of a noise as (steps, rank)."""
        return noise.reshape(self.steps, self.rank)

    def base_at(self, state: Array) -> Array:
        """The fields of a state, about which derivatives can be taken."""
        nonlinear = self.step.nonlinear
        row = self.space.checked(state)[None]
        return (fields_of(nonlinear.transform, nonlinear.inner, row) if nonlinear.inner.fields else row).ravel()

    def operator(self, kind: int, columns: Array, base: Array | None = None, time: float = 0.0) -> Array:
        """n, ∇n or ∇nᵀ on vectors along the last axis."""
        rows = self.space.checked(columns).reshape(-1, self.size)
        out = np.zeros(columns.shape)
        self.step.nonlinear.parameters[0] = time
        sweeps.apply_operator(
            self.step, kind, rows, self.step.fields[1] if base is None else base, out.reshape(rows.shape)
        )
        return out

    def hessian(self, columns: Array, base: Array, momentum: Array, time: float = 0.0) -> Array:
        """H = (∇∇n, p) on vectors along the last axis."""
        rows = self.space.checked(columns).reshape(-1, self.size)
        out = np.empty(columns.shape)
        self.step.nonlinear.parameters[0] = time
        sweeps.apply_hessian(self.step, self.space.checked(momentum)[None], rows, base, out.reshape(rows.shape))
        return out

    def states(self, noise: Array, nodes: Any) -> Array:
        """The states that a noise drives, at these ascending nodes. Records nothing."""
        noise = writable(noise).reshape(1, self.noise_size)
        state = self.start(noise)
        states = np.empty((len(nodes), self.size))
        reached = 0
        for i, node in enumerate(map(int, nodes)):
            sweeps.forward(self.step, state, noise, reached, node, sweeps.NO_TAPE)
            states[i] = state[0]
            reached = node
        return states

    def values(self, noises: Array) -> Array:
        """The observable that each row of noise leads to."""
        states = self.start(noises)
        sweeps.forward(self.step, states, writable(noises), 0, self.steps, sweeps.NO_TAPE)
        return self.observable.values(states)
