"""F, the discrete map from the white noise ξ to the observable, with its exact first and second derivatives.

ξ has the shape (steps, rank), and the action is |ξ|²/2. Fields are recorded one segment of steps at a
time; if the whole path does not fit into the memory budget, segments are recomputed from checkpoints.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from .._core.arrays import Array
from .._core.jit import REAL
from . import sweeps
from .engine import Engine
from .problem import Problem


def states_along(problem: Problem, noise: Array, nodes: Sequence[int], engine: Engine | None = None) -> Array:
    """The states at the given ascending nodes. Records nothing."""
    engine = engine or problem._engine
    state, states, reached = problem._initial.copy(), np.empty((len(nodes), engine.size)), 0
    for i, node in enumerate(map(int, nodes)):
        sweeps.forward(engine.record, engine.noise, state, noise[reached:], node - reached, None)
        states[i], reached = state, node
    return states


class Path:
    """The solution that a given noise drives."""

    def __init__(self, problem: Problem, noise: Array) -> None:
        self.problem, self.engine = problem, problem._engine
        self.noise = np.ascontiguousarray(noise).reshape(problem.steps, problem.rank)
        self.segments = [
            range(start, min(start + problem._segment_steps, problem.steps))
            for start in range(0, problem.steps, problem._segment_steps)
        ]
        self._token = object()
        self._checkpoints = {0: problem._initial}
        for segment in self.segments:
            self._checkpoints[segment.stop] = self._record(segment)
        self.final = self._checkpoints[problem.steps]
        self.value = problem._observable.values(self.final[None])[0]
        self.finite = bool(np.isfinite(self.final).all() and np.abs(self.value).max() < 1e150)

    def _record(self, segment: range) -> Array:
        state, tape, engine = self._checkpoints[segment.start].copy(), self.problem._fields, self.engine
        tape.holds = None
        sweeps.forward(engine.record, engine.noise, state, self.noise[segment.start :], len(segment), tape.data)
        tape.holds = (self._token, segment)
        return state

    def tape(self, segment: range, start: int | None = None) -> Array:
        """The fields of a segment from the step `start` on. Valid until another tape is asked for."""
        if self.problem._fields.holds != (self._token, segment):
            self._record(segment)
        skipped = 0 if start is None else start - segment.start
        return self.problem._fields.data[2 * skipped * self.engine.input_size :]

    def pull_back(self, cotangents: Array, sources: Array | None = None) -> Array:
        """(∂u(0)/∂ξ)ᵀ on rows, as (rows, steps · rank)."""
        states, rank = np.array(cotangents, order="C"), self.problem.rank
        gradient = np.zeros((len(states), self.noise.size))
        for segment in reversed(self.segments):
            sweeps.backward(
                self.engine.record,
                self.engine.noise,
                states,
                len(states),
                gradient.reshape(-1)[segment.start * rank :],
                self.noise.size,
                len(segment),
                self.tape(segment),
                None if sources is None else sources[segment.start :],
                None,
                None,
            )
        return gradient

    @functools.cached_property
    def observable_gradient(self) -> Array:
        return self.problem._observable.gradient(self.final)

    @functools.cached_property
    def gradient(self) -> Array:
        """∇F, as (d′, steps · rank)."""
        return self.pull_back(self.observable_gradient)

    def _adjoint(self, state: Array, segment: range, weights: Array | None, momenta: Array | None) -> None:
        engine = self.engine
        tape = self.tape(segment)
        sweeps.backward(engine.record, engine.noise, state, 1, None, 0, len(segment), tape, None, weights, momenta)

    def momenta(self, slope: Array, nodes: Sequence[int]) -> Array:
        """p = slope·∂O/∂u(t) at the given nodes."""
        wanted, state = np.asarray(nodes), slope @ self.observable_gradient
        result = np.empty((len(wanted), len(state)))
        result[wanted == self.problem.steps] = state
        for segment in reversed(self.segments):
            momenta = np.empty((len(segment), len(state)))
            self._adjoint(state, segment, None, momenta)
            inside = (wanted >= segment.start) & (wanted < segment.stop)
            result[inside] = momenta[wanted[inside] - segment.start]
        return result


class Expansion:
    """Second derivatives of slope·F along a path."""

    def __init__(self, path: Path, slope: Array) -> None:
        self.path, self.slope = path, slope
        self.problem, self.engine = path.problem, path.engine
        self._token = object()

    @functools.cached_property
    def momenta(self) -> Array:
        """p at every node."""
        return self.path.momenta(self.slope, range(self.problem.steps + 1))

    def _weights(self, segment: range, start: int) -> Array:
        tape = self.problem._weights
        if tape.holds != (self._token, segment):
            tape.holds = None
            last = segment.stop == self.problem.steps
            state = self.slope @ self.path.observable_gradient if last else self.momenta[segment.stop].copy()
            self.path._adjoint(state, segment, tape.data, None)
            tape.holds = (self._token, segment)
        return tape.data[2 * (start - segment.start) * self.engine.output_size :]

    def _push(self, directions: Array, first: int, sources: Array | None, curvatures: Array | None) -> Array:
        """The final perturbations of directions in noise space that vanish before the step `first`."""
        flat = np.ascontiguousarray(directions).reshape(-1)
        states = np.zeros((len(directions), self.engine.size))
        for segment in self.path.segments:
            start = max(segment.start, first)
            if start < segment.stop:
                weights = self._weights(segment, start)
                sweeps.tangent(
                    self.engine.record,
                    self.engine.noise,
                    states,
                    len(states),
                    flat[start * self.problem.rank :],
                    self.path.noise.size,
                    segment.stop - start,
                    self.path.tape(segment, start),
                    weights,
                    None if sources is None else sources[start:],
                    curvatures,
                )
        return states

    def observable_hessian(self, columns: Array) -> Array:
        return self.problem._observable.hessian(self.path.final, self.slope, columns)

    def hessian(self, directions: Array) -> Array:
        """slope·∇²F applied to each row of (rows, steps · rank), by the second-order adjoint."""
        products = np.empty_like(directions)
        batch = int(np.clip(2**25 // product_bytes(self.problem), 1, self.engine.lanes))
        for start in range(0, len(directions), batch):
            rows = directions[start : start + batch]
            sources = np.empty((self.problem.steps, 2, len(rows), self.engine.size))
            final = self._push(rows, 0, sources, None)
            products[start : start + batch] = self.path.pull_back(self.observable_hessian(final), sources)
        return products

    def curvature(self, directions: Array, first: int = 0) -> Array:
        """vᵀ(slope·∇²F)v for each row v, which needs no backward sweep."""
        curvatures = np.zeros(len(directions))
        final = self._push(directions, first, None, curvatures)
        return curvatures + np.einsum("ij,ij->i", final, self.observable_hessian(final))

    def stretches(self, first: int, longest: int, breaks: Sequence[int] = ()) -> Iterator[tuple[range, Array]]:
        """The steps from `first` on with their tapes, at most `longest` at a time and cut at `breaks`."""
        _ = self.momenta  # now, as computing them later would overwrite a tape that is in use
        for segment in self.path.segments:
            start = max(segment.start, first)
            while start < segment.stop:
                stop = min(start + longest, segment.stop, *(node for node in breaks if node > start))
                yield range(start, stop), self.path.tape(segment, start)
                start = stop


def momenta_bytes(problem: Problem) -> int:
    """Memory of p at every node, and of a segment of it on the way there."""
    return REAL * (problem.steps + problem._segment_steps + 1) * problem.equation.size


def product_bytes(problem: Problem) -> int:
    """Memory of the sources of one Hessian-vector product."""
    return 2 * REAL * problem.steps * problem.equation.size
