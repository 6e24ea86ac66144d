"""Batches of random paths, by the same step as the instanton's."""

import math
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from .._core.arrays import Array
from .._core.jit import assign, clear, entry, flat, inner, leaf
from .._core.jit_types import (
    Array3,
    Indices,
    Rows,
    Vector,
    WordRows,
)
from .._physics.pointwise import Pointwise
from .._physics.roots import radicands, truncated
from .discretisation import Discretisation
from .nonlinear_part import evaluate
from .random import fill, normals, ziggurat
from .step import Step, advance, set_time
from .sweeps import NO_TAPE
from .weights import inject

# A path whose observable is beyond this has blown up. The square of anything less is still a number.
LARGEST_VALUE = 1e150
# A step may overshoot the domain of a root by this part of the root's usual argument, which is seen at so many times.
_MARGIN = 0.5
_MARGIN_NODES = 17


class Push(NamedTuple):
    """A forcing that is added to the noise of each path, and is constant within windows of one or more steps.

    `values` is (windows, paths, rank), as a noise on a mesh that has one step for each window. Step n lies in the
    window `windows[n]`, and `shares[n]` is the root of the part of it that the step takes up.
    """

    windows: Array
    shares: Array
    values: Array


@inner
def _add_noise_term(step: Step, u: Rows, held: Rows, factor: float, total: Rows) -> None:
    """Add factor · σ(u)w to `total`, for the noise w in `held`."""
    g = step.nonlinear
    both = step.states[0][: len(u)]
    slope = step.states[1][: len(u)]
    for with_noise in range(2):
        assign(both, (u, (1.0 * with_noise, held)))
        evaluate(g, g.value, both, step.fields[0], step.fields[0], slope)
        assign(total, (total, (factor * (1.0 - 2.0 * with_noise), slope)))


@leaf
def keep_signs(xi: Vector, size: float) -> None:
    """Random signs have the variance of a normal noise, and their squares do not scatter."""
    for i in range(len(xi)):
        xi[i] = math.copysign(size, xi[i])


@inner
def to_ito(step: Step, n: int, length: float, u: Rows, xi: Rows, work: Array3) -> None:
    """Take off the drift that Heun's step adds: ½ Σ (∇σⱼ)σⱼ, here from one more noise and a difference."""
    held = work[0][: len(u)]
    ahead = work[1][: len(u)]
    change = work[2][: len(u)]
    clear(work)
    inject(step.noise, step.weights.kinds[n], xi, 0, held)
    set_time(step, n)
    _add_noise_term(step, u, held, length, change)
    assign(ahead, (u, change))
    assign(u, (u, (0.5, change)))
    _add_noise_term(step, ahead, held, -length / 2, u)


@entry
def _simulate(
    step: Step,
    states: Rows,
    start: int,
    stop: int,
    streams: WordRows,
    table: Rows,
    strength: float,
    scratch: Rows,
    ito: Array3,
    random: bool,
    windows: Indices,
    shares: Vector,
    pushes: Array3,
    sums: Array3,
) -> None:
    row = 0
    while row < len(states):
        u = states[row : row + step.lanes]
        xi = scratch[: len(u)]
        for n in range(start, stop):
            if len(ito):
                fill(streams[row:], table, xi, strength)
                keep_signs(flat(xi), strength)
                to_ito(step, n, step.times[n + 1] - step.times[n], u, xi, ito)
            if random:
                fill(streams[row:], table, xi, strength)
            else:
                clear(xi)
            if len(pushes):
                total = sums[windows[n]][row : row + len(u)]
                assign(xi, (xi, (shares[n], pushes[windows[n]][row:])))
                assign(total, (total, (shares[n], xi)))
            advance(step, n, u, xi, 0, u[:0], step.fields)
        row += step.lanes


def with_truncated_roots(discrete: Discretisation) -> tuple[Step, Any]:
    """The step for random paths, and what must be kept alive while it is used.

    The margin of a root is a part of the largest argument that it has along the path without noise.
    """
    step = discrete.step
    function = discrete.model.pointwise
    if not discrete.model.multiplicative or not isinstance(function, Pointwise):
        return step, None
    arguments = radicands(function.trace)
    if not arguments.outputs:
        return step, None
    nodes = discrete.mesh.spread(_MARGIN_NODES)
    states = discrete.states(np.zeros(discrete.noise_size), nodes)
    fields = np.array([discrete.base_at(state) for state in states]).reshape(len(nodes), function.inputs, -1)
    sizes = np.nan_to_num(np.abs(function.sibling(arguments).apply("value", fields))).max(axis=(0, 2))
    margins = np.maximum(_MARGIN * discrete.space.largest(sizes), 1e-300)
    forgiving = function.sibling(truncated(function.trace, margins.tolist()))
    kernels, kept_alive = forgiving.kernels()
    nonlinear = step.nonlinear._replace(value=kernels["value"], parameters=forgiving.parameters.copy())
    return step._replace(nonlinear=nonlinear), kept_alive


# Made once for each discretisation, since every batch of samples is an ensemble of its own.
_random_steps: WeakKeyDictionary[Discretisation, tuple[Step, Any]] = WeakKeyDictionary()


class Ensemble:
    """Paths driven by ξ = √ε ζ plus a `push`, with ζ from one stream a path. Without `random`, ζ is left out."""

    def __init__(
        self, discrete: Discretisation, noise: float, streams: WordRows, push: Push | None = None, random: bool = True
    ) -> None:
        if discrete not in _random_steps:
            _random_steps[discrete] = with_truncated_roots(discrete)
        model = discrete.model
        forced = discrete.model.noise.rank
        self._discrete = discrete
        self._step = _random_steps[discrete][0]
        self._strength = math.sqrt(noise)
        self._streams = streams
        self._random = random
        self._node = 0
        self._push = push or Push(np.zeros(0, np.uint32), np.zeros(0), np.zeros((0, len(streams), model.rank)))
        self._pushes = np.ascontiguousarray(self._push.values[:, :, :forced])
        self._sums = np.zeros_like(self._pushes)
        self._initial_noise = np.zeros((len(streams), 0))
        self.states = np.tile(model.initial, (len(streams), 1))
        if model.start.rank:
            first = random * self._strength * normals(streams, model.rank)
            if push:
                first += push.values[0]
            self._initial_noise = first[:, forced:]
            self.states += model.kicks(first)

    def advance_to(self, node: int) -> Array:
        step = self._step
        model = self._discrete.model
        randomness = self._streams, ziggurat(), self._strength, np.empty((step.lanes, model.noise.rank))
        ito = np.empty_like(step.states) if model.setting.ito else NO_TAPE
        pushed = self._push.windows, self._push.shares, self._pushes, self._sums
        _simulate(step, self.states, self._node, int(node), *randomness, ito, self._random, *pushed)
        self._node = int(node)
        return self.states

    def window_noise(self) -> Array:
        """The whole noise that each path has had so far, projected on the windows: (paths, windows, rank)."""
        forced = self._sums.shape[2]
        noise = np.zeros((len(self.states), len(self._sums), self._discrete.rank))
        noise[:, :, :forced] = self._sums.transpose(1, 0, 2)
        noise[:, 0, forced:] = self._initial_noise
        return noise

    def keep(self, chosen: Array) -> int:
        """Go on with some of the paths only, and tell how many."""
        self.states = self.states[chosen]
        self._streams = self._streams[chosen]
        self._pushes = np.ascontiguousarray(self._pushes[:, chosen])
        self._sums = np.ascontiguousarray(self._sums[:, chosen])
        self._initial_noise = self._initial_noise[chosen]
        return len(self.states)

    def observe(self, steps: int | None = None) -> tuple[Array, Any]:
        """Run to the end, or if nothing depends on the time for some more steps.

        Returns the observable of each path, and which paths stayed finite.
        """
        self._node = self._node if steps is None else self._discrete.steps - steps
        values = self._discrete.observable.values(self.advance_to(self._discrete.steps))
        return values, self._discrete.space.all_finite(self.states) & (np.abs(values) < LARGEST_VALUE).all(axis=1)
