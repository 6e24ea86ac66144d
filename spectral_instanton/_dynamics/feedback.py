"""Paths that are held near a reference by feedback, for regions where the map from ξ to the state amplifies.

The noise of step n is ξ = v − Kₙ (u − ūₙ), and v is the variable of the search. This changes the coordinates and not
the problem, but no error grows along the path, forwards or backwards. K is the gain that minimises
Σ |δξ|² + μ Δt |V δu|², as in differential dynamic programming. The rows V are the few directions that grow fastest
under the adjoint. Since Vₙ₊₁ Aₙ = Tₙ Vₙ, they obey a closed equation, and K's Riccati equation has only their size.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, writable
from .._core.blas import PLAIN, TRANSPOSED, Blas, multiply, solve_shifted, workspace
from .._core.jit import assign, clear, dot, entry, inner
from .._core.jit_types import Array3, Rows, Vector, by_reference
from .discretisation import Discretisation
from .path import Path
from .step import Step, advance, retreat
from .sweeps import NO_ROWS

_FIRST_DIRECTIONS = 4
_MOST_DIRECTIONS = 64
# Growth by which a direction that has no feedback does no harm.
_HARMLESS = 30.0


@by_reference
class Gains(NamedTuple):
    """Kₙ = `factors`[n]ᵀ `directions`[n], about the reference `states`."""

    states: Rows
    directions: Array3
    factors: Array3


class Pins(NamedTuple):
    """Linear functions of the state at one node, which count as further values of the observable."""

    node: int
    rows: Array


@inner
def _orthonormalise(rows: Rows, weights: Vector, scratch: Vector, triangle: Rows) -> None:
    """Replace the rows by V, where they are `triangle`·V."""
    clear(triangle)
    for i in range(len(rows)):
        for _ in range(2):
            assign(scratch, ((weights, rows[i]),))
            for j in range(i):
                overlap = dot(scratch, rows[j])
                triangle[i, j] += overlap
                assign(rows[i], (rows[i], (-overlap, rows[j])))
        assign(scratch, ((weights, rows[i]),))
        triangle[i, i] = math.sqrt(dot(scratch, rows[i]))
        assign(rows[i], ((1 / triangle[i, i] if triangle[i, i] > 1e-150 else 0.0, rows[i]),))


@entry
def _find_gains(
    step: Step,
    blas: Blas,
    gains: Gains,
    noise: Rows,
    rows: Rows,
    weights: Vector,
    costs: Vector,
    work: Array3,
    base: Array3,
    scratch: Rows,
    forced: Rows,
    growths: Rows,
) -> None:
    cost = work[0]
    triangle = work[1]
    spare = work[2]
    product = work[3]
    _orthonormalise(rows, weights, scratch[0], triangle)
    for n in range(len(noise) - 1, -1, -1):
        for i in range(len(rows)):
            cost[i, i] += costs[n]
        assign(scratch[0], (gains.states[n],))
        advance(step, n, scratch[:1], noise[n:], 0, scratch[:0], base[0])
        clear(forced)
        row = 0
        while row < len(rows):
            retreat(step, n, rows[row : row + step.lanes], forced[row:], 0, base[0], step.fields, step.states[:0])
            row += step.lanes
        _orthonormalise(rows, weights, scratch[0], triangle)
        assign(gains.directions[n], (rows,))
        for i in range(len(rows)):
            growths[n, i] = triangle[i, i]

        # With G = V ∂u′/∂ξ and S = C (1 + G Gᵀ C)⁻¹:  K = Gᵀ S T V  and  C ← Tᵀ S T
        multiply(blas, product, forced, PLAIN, forced, TRANSPOSED)
        multiply(blas, spare, product, PLAIN, cost, PLAIN)
        solve_shifted(blas, spare, 1.0, cost, 0, growths[len(noise)])
        multiply(blas, product, cost, PLAIN, triangle, PLAIN)
        multiply(blas, gains.factors[n], product, TRANSPOSED, forced, PLAIN)
        multiply(blas, cost, triangle, TRANSPOSED, product, PLAIN)


@entry
def _follow(step: Step, gains: Gains, variables: Rows, noise: Rows, states: Rows, start: int, tape: Array3) -> None:
    for n in range(start, start + len(tape)):
        assign(states[n + 1], (states[n], (-1.0, gains.states[n])))
        assign(noise[n], (variables[n],))
        for i in range(gains.directions.shape[1]):
            assign(noise[n], (noise[n], (-dot(gains.directions[n, i], states[n + 1]), gains.factors[n, i])))
        assign(states[n + 1], (states[n],))
        advance(step, n, states[n + 1 : n + 2], noise[n:], 0, states[:0], tape[n - start])


@entry
def _pull(step: Step, gains: Gains, p: Rows, gradient: Rows, start: int, tape: Array3, momenta: Rows) -> None:
    """The adjoint of `_follow`. `gradient` starts as the derivative by ξ, and ends as that by v."""
    rank = step.noise.rank
    for n in range(start + len(tape) - 1, start - 1, -1):
        row = 0
        while row < len(p):
            rows = p[row : row + step.lanes]
            retreat(step, n, rows, gradient[row:], n * rank, tape[n - start], step.fields, step.states[:0])
            row += step.lanes
        for row in range(len(p)):
            for i in range(gains.directions.shape[1]):
                share = dot(gains.factors[n, i], gradient[row][n * rank :])
                assign(p[row], (p[row], (-share, gains.directions[n, i])))
        if len(momenta):
            assign(momenta[n], (p,))


def active_time(lengths: Array, noise: Array) -> float:
    """How long a noise of shape (steps, rank) acts, in effect."""
    power = (noise**2).sum(axis=1)
    return float(power.sum() ** 2 / (power**2 / lengths).sum()) if power.any() else float(lengths.sum())


def field_sizes(discrete: Discretisation, states: Array, reach: float) -> Array:
    """By coordinate, how far its field moves along a path. A field that hardly does gets what noise could do to it.

    `reach` is |ξ|² times the time in which the noise acts.
    """
    space = discrete.space
    moved = space.by_field((states - states[0]) ** 2).sum(axis=2).max(axis=0)
    forced = reach * space.by_field(discrete.model.noise.power()).sum(axis=1)
    squares = np.where(moved > 1e-6 * forced, moved, forced / 100)
    return space.by_coordinate(np.sqrt(np.where(squares > 0, squares, squares.max())))


class Feedback:
    """The gains about any states with a noise of shape (steps, rank), which need not drive them exactly.

    A deviation as large as the path costs `penalty` for each unit of time. `growth` is the largest amplification along
    the path without feedback.
    """

    def __init__(
        self, discrete: Discretisation, states: Array, noise: Array, penalty: float, pins: Pins | None = None
    ) -> None:
        self.pins = pins
        lengths = discrete.mesh.lengths
        states, noise, active = writable(states), writable(noise), active_time(lengths, noise)
        weights = field_sizes(discrete, states, float(np.vdot(noise, noise)) * active) ** 2
        wanted = _FIRST_DIRECTIONS
        while True:
            rows = discrete.model.generic_rows(wanted) / np.sqrt(weights)
            count = len(rows)
            shapes = (discrete.steps, count, discrete.size), (discrete.steps, count, discrete.rank)
            self.gains = Gains(states, *map(np.empty, shapes))
            growths = np.ones((discrete.steps + 1, max(count, 2)))
            scratch = (
                np.zeros((4, count, count)),
                discrete.path_tape.data[:1],
                np.empty((1, discrete.size)),
                np.empty((count, discrete.rank)),
            )
            discrete.path_tape.holds = None
            costs = penalty * np.r_[lengths[:-1], active]
            _find_gains(discrete.step, workspace(count), self.gains, noise, rows, weights, costs, *scratch, growths)
            logs = np.log(np.maximum(np.nan_to_num(growths[:-1, :count]), 1e-30)).cumsum(axis=0)
            peaks = np.exp(np.minimum((logs - np.minimum.accumulate(logs)).max(axis=0), 600))
            if peaks[-1] < _HARMLESS or not wanted == count < _MOST_DIRECTIONS:
                break
            wanted *= 2
        self.growth = float(peaks.max())


class HeldPath(Path):
    """The solution that the variables v drive under feedback. Derivatives are by v, and it keeps all its `states`."""

    def __init__(self, discrete: Discretisation, variables: Array, feedback: Feedback) -> None:
        self._gains = feedback.gains
        self._pins = feedback.pins
        self._variables = writable(variables)
        self.states = np.empty((discrete.steps + 1, discrete.size))
        super().__init__(discrete, variables.copy())
        self.variables = self._variables
        if self._pins:
            self.value = np.r_[self.value, self._pins.rows @ self.states[self._pins.node]]

    def _record(self, segment: range) -> Array:
        discrete = self.discrete
        tape = self.discrete.path_tape
        self.states[segment.start] = self._checkpoints[segment.start]
        tape.holds = None
        noises = discrete.by_step(self._variables), discrete.by_step(self.noise)
        _follow(discrete.step, self._gains, *noises, self.states, segment.start, tape.data[: len(segment)])
        tape.holds = (self._token, segment)
        return self.states[segment.stop]

    @functools.cached_property
    def observable_gradient(self) -> Array:
        own = self.discrete.observable.gradient(self.final)
        return np.vstack([own, self._pins.rows]) if self._pins else own

    def _pulled(self, weights: Array, momenta: Array = NO_ROWS) -> Array:
        """The gradients of mixtures of the action and the values, each given by a row of weights."""
        discrete = self.discrete
        own = 1 + self.discrete.observable.size
        p = weights[:, 1:own] @ self.observable_gradient[: own - 1]
        gradient = np.outer(weights[:, 0], self.noise)
        momenta[-1:] = p[: len(momenta), : momenta.shape[1]]
        node = self._pins.node if self._pins else -1
        for segment in reversed(discrete.segments):
            tape = self.tape(segment)
            start = segment.start
            if self._pins and node in segment:
                _pull(discrete.step, self._gains, p, gradient, node, tape[node - start :], momenta)
                p = p + weights[:, own:] @ self._pins.rows
                tape = tape[: node - start]
            _pull(discrete.step, self._gains, p, gradient, start, tape, momenta)
        if (model := discrete.model).start.rank:
            gradient[:, model.noise.rank : model.rank] += model.start.pulled_back(p)
        return gradient

    @functools.cached_property
    def _gradients(self) -> Array:
        return self._pulled(np.eye(1 + len(self.value)))

    @functools.cached_property
    def gradient(self) -> Array:
        return self._gradients[1:]

    @property
    def action_gradient(self) -> Array:
        return self._gradients[0]

    def momenta(self, slope: Array, nodes: object) -> Array:
        """Those of a stationary point."""
        momenta = np.empty_like(self.states)
        self._pulled(np.r_[-1.0, slope][None], momenta)
        return momenta[np.asarray(nodes)]
