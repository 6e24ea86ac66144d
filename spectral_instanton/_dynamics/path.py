"""F, the discrete map from the white noise ξ to the observable, with its exact first and second derivatives.

The action is |ξ|²/2. Fields are recorded one segment of steps at a time; if the whole path does not fit into
the memory budget, segments are recomputed from checkpoints.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._core.arrays import Array, writable
from . import sweeps
from .discretisation import Discretisation
from .sweeps import NO_ROWS, NO_SOURCES, NO_TAPE, NO_VECTOR


class Path:
    """The solution that a given noise drives."""

    def __init__(self, discrete: Discretisation, noise: Array) -> None:
        self.discrete = discrete
        self.noise = writable(noise).reshape(discrete.noise_size)
        if (team := discrete.space.team).size > 1:
            # Ranks that share the fields each run the whole search. Round-off must not set them apart.
            self.noise = team.broadcast_array(self.noise)
        # What a search varies. It is the noise itself, unless there is feedback.
        self.variables = self.noise
        self._token = object()
        self._checkpoints = {0: discrete.start(self.noise[None])[0]}
        for segment in discrete.segments:
            self._checkpoints[segment.stop] = self._record(segment)
        self.final = self._checkpoints[discrete.steps]
        self.value = discrete.observable.values(self.final[None])[0]
        self.finite = bool(discrete.space.all_finite(self.final[None])[0]) and all(
            abs(v) < 1e150 for v in self.value.tolist()
        )

    def _record(self, segment: range) -> Array:
        state = self._checkpoints[segment.start][None].copy()
        tape = self.discrete.path_tape
        tape.holds = None
        sweeps.forward(self.discrete.step, state, self.noise[None], segment.start, segment.stop, tape.data)
        tape.holds = (self._token, segment)
        return state[0]

    def tape(self, segment: range) -> Array:
        """The fields of a segment. Valid until another tape is asked for."""
        if self.discrete.path_tape.holds != (self._token, segment):
            self._record(segment)
        return self.discrete.path_tape.data[: len(segment)]

    def retreat(
        self,
        segment: range,
        states: Array,
        gradient: Array = NO_ROWS,
        sources: Array = NO_SOURCES,
        weights: Array = NO_TAPE,
        momenta: Array = NO_ROWS,
        loads: Array = NO_ROWS,
    ) -> None:
        """Take momenta back through a segment; see `sweeps.backward`."""
        sweeps.backward(
            self.discrete.step, states, gradient, segment.start, self.tape(segment), sources, weights, momenta, loads
        )

    def pull_back(self, cotangents: Array, sources: Array = NO_SOURCES) -> Array:
        """(∂u(0)/∂ξ)ᵀ on rows."""
        lanes = self.discrete.step.lanes
        if len(sources) and len(cotangents) > lanes:
            batches = (slice(row, row + lanes) for row in range(0, len(cotangents), lanes))
            return np.vstack([self.pull_back(cotangents[rows], sources[:, :, rows].copy()) for rows in batches])
        states = np.array(cotangents, order="C")
        gradient = np.zeros((len(cotangents), self.noise.size))
        for segment in reversed(self.discrete.segments):
            self.retreat(segment, states, gradient, sources[segment.start :])
        if (model := self.discrete.model).start.rank:
            gradient[:, model.noise.rank : model.rank] = model.start.pulled_back(states)
        return self.discrete.space.total(gradient)

    def pull_back_from(self, node: int, cotangents: Array) -> Array:
        """The derivatives by the forcing of linear functions of the state at a node."""
        states = np.array(cotangents, order="C")
        gradient = np.zeros((len(cotangents), self.noise.size))
        for segment in (segment for segment in reversed(self.discrete.segments) if segment.start < node):
            tape = self.tape(segment)[: node - segment.start]
            nothing = (NO_SOURCES, NO_TAPE, NO_ROWS, NO_ROWS)
            sweeps.backward(self.discrete.step, states, gradient, segment.start, tape, *nothing)
        return gradient

    @functools.cached_property
    def observable_gradient(self) -> Array:
        return self.discrete.observable.gradient(self.final)

    @functools.cached_property
    def gradient(self) -> Array:
        """∇F, with a row for each value of the observable."""
        return self.pull_back(self.observable_gradient)

    @property
    def action_gradient(self) -> Array:
        return self.noise

    def momenta(self, slope: Array, nodes: Any) -> Array:
        """p = slope·∂O/∂u(t) at the given nodes."""
        wanted = np.asarray(nodes)
        state = slope[None] @ self.observable_gradient
        result = np.empty((len(wanted), self.discrete.size))
        result[wanted == self.discrete.steps] = state
        for segment in reversed(self.discrete.segments):
            momenta = np.empty((len(segment), self.discrete.size))
            self.retreat(segment, state, momenta=momenta)
            inside = (wanted >= segment.start) & (wanted < segment.stop)
            result[inside] = momenta[wanted[inside] - segment.start]
        return result

    def fluctuations(self, nodes: Any, course: Any = 1.0, noise: Array | None = None) -> Array:
        """The linear response to a forcing that is steady and has no symmetry, at these ascending nodes.

        `course` is a factor on it for each step. A `noise` takes its place.
        """
        discrete = self.discrete
        state = self.discrete.model.kicks(self.discrete.generic_noise[:1])
        reached = 0
        noise = ((discrete.generic_noise.T * course).T if noise is None else noise).reshape(1, -1).copy()
        result = np.empty((len(nodes), discrete.size))
        for i, node in enumerate(map(int, nodes)):
            for segment in discrete.segments:
                start = max(segment.start, reached)
                stop = min(segment.stop, node)
                if start < stop:
                    tape = self.tape(segment)[start - segment.start : stop - segment.start]
                    sweeps.tangent(discrete.step, state, noise, start, tape, NO_TAPE, NO_SOURCES, NO_VECTOR)
            result[i] = state[0]
            reached = node
        return result


class Momenta:
    """p = slope·∂O/∂u along a path. It is kept between the segments, and recomputed within them.

    Exponential steps are long beside the time in which the stiff parts of p change. There the `mean` p, which makes
    H = (∇∇N, p), is averaged about each node as the step itself weighs the nonlinearity.
    """

    def __init__(self, path: Path, slope: Array, mean: bool = False) -> None:
        self._path = path
        self._mean = mean and path.discrete.mesh.exponential
        discrete = path.discrete
        self.ends = {discrete.steps: slope @ path.observable_gradient}
        # What the steps on both sides of a segment's end give to the mean there.
        self._shared: dict[int, Array] = {}
        for segment in reversed(discrete.segments):
            rows = self._swept(segment)
            for node, row in ((segment.start, rows[0]), (segment.stop, rows[-1])) if self._mean else ():
                self._shared[node] = self._shared.get(node, 0) + row
        self._held = segment, self._finished(segment, rows)

    def _swept(self, segment: range) -> Array:
        state = self.ends[segment.stop][None].copy()
        rows = np.zeros((len(segment) + 1, self._path.discrete.size))
        if not self._mean:
            rows[-1] = state
        self._path.retreat(segment, state, **{"loads" if self._mean else "momenta": rows})
        self.ends[segment.start] = state[0]
        return rows

    def _finished(self, segment: range, rows: Array) -> Array:
        if self._mean:
            rows[0], rows[-1] = self._shared[segment.start], self._shared[segment.stop]
            rows /= self._path.discrete.mesh.spans[segment.start : segment.stop + 1, None]
        return rows

    def since(self, node: int) -> Array:
        """At the nodes from this one to the end of its segment, whose tape this may record."""
        segments = self._path.discrete.segments
        segment = segments[min(node // len(segments[0]), len(segments) - 1)]
        if self._held[0] != segment:
            self._held = segment, self._finished(segment, self._swept(segment))
        return self._held[1][node - segment.start :]

    def at(self, nodes: Any) -> Array:
        return np.array([self.since(node)[0].copy() for node in map(int, nodes)])


class Expansion:
    """Second derivatives of slope·F along a path."""

    def __init__(self, path: Path, slope: Array) -> None:
        self.path = path
        self.slope = slope
        self.discrete = path.discrete
        self._token = object()

    @functools.cached_property
    def momenta(self) -> Momenta:
        """The mean ones."""
        return Momenta(self.path, self.slope, mean=True)

    def _weights(self, segment: range) -> Array:
        tape = self.discrete.weight_tape
        if tape.holds != (self._token, segment):
            tape.holds = None
            last = segment.stop == self.discrete.steps
            state = self.slope @ self.path.observable_gradient if last else self.momenta.ends[segment.stop].copy()
            self.path.retreat(segment, state[None], weights=tape.data)
            tape.holds = (self._token, segment)
        return tape.data

    def _push(self, directions: Array, first: int, sources: Array, curvatures: Array) -> Array:
        """The final perturbations of directions in noise space that vanish before the step `first`."""
        noise = np.ascontiguousarray(directions)
        states = self.discrete.model.kicks(directions)
        for segment in self.discrete.segments:
            start = max(segment.start, first)
            if start < segment.stop:
                weights, tape = (
                    whole[start - segment.start :] for whole in (self._weights(segment), self.path.tape(segment))
                )
                sweeps.tangent(self.discrete.step, states, noise, start, tape, weights, sources[start:], curvatures)
        return states

    def observable_hessian(self, columns: Array) -> Array:
        return self.discrete.observable.hessian(self.path.final, self.slope, columns)

    def hessian(self, directions: Array) -> Array:
        """slope·∇²F applied to each row, by the second-order adjoint."""
        discrete = self.discrete
        products = np.empty_like(directions)
        batch = max(1, min(2**25 // discrete.planner.product_bytes, discrete.step.lanes))
        for start in range(0, len(directions), batch):
            rows = directions[start : start + batch]
            sources = np.empty((discrete.steps, 2, len(rows), discrete.size))
            final = self._push(rows, 0, sources, NO_VECTOR)
            products[start : start + batch] = self.path.pull_back(self.observable_hessian(final), sources)
        return products

    def curvature(self, directions: Array, first: int = 0) -> Array:
        """vᵀ(slope·∇²F)v for each row v, which needs no backward sweep."""
        curvatures = np.zeros(len(directions))
        final = self._push(directions, first, NO_SOURCES, curvatures)
        return self.discrete.space.total(curvatures + np.einsum("ij,ij->i", final, self.observable_hessian(final)))

    def stretches(self, first: int, longest: int, breaks: Sequence[int] = ()) -> Iterator[tuple[range, Array]]:
        """The steps from `first` on with their tapes, at most `longest` at a time and cut at `breaks`."""
        _ = self.momenta  # now, as computing them later would overwrite a tape that is in use
        for segment in self.discrete.segments:
            start = max(segment.start, first)
            while start < segment.stop:
                stop = min(start + longest, segment.stop, *(node for node in breaks if node > start))
                yield range(start, stop), self.path.tape(segment)[start - segment.start : stop - segment.start]
                start = stop
