"""An observable on one space, with its first and second derivatives."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core.arrays import Array, padded
from .._core.parallel import ALONE, Team
from .._spectral.transform import NO_TRANSFORM, Multiplier, Transform, fields_of, states_of
from .pointwise import Pointwise
from .space import Space


@dataclass(frozen=True)
class Measurement:
    """O(u) = mean over points of f(fields(u)). No `function` f means the identity.

    The fields are those of a multiplier, a few linear functionals (the rows of a matrix), or else the state itself.
    A multiplier needs the `transform` of the computation that measures.
    """

    state_size: int
    source: Multiplier | Array | None
    function: Pointwise | None = None
    transform: Transform = NO_TRANSFORM
    # Where on a grid the functionals are taken, from the lower corner of the box.
    positions: Array | None = None
    # The ranks that share the state, and all their points.
    team: Team = ALONE
    points: int = 1
    # On an uneven grid, the weight of each point in a mean, relative to an even one.
    weights: Array | float = 1.0
    # From a time to the fields of the state zero, as (fields, points). It is not zero where walls have values.
    offset_at: Callable[[float], Array] | None = None
    time: float = 0.0

    @property
    def fields(self) -> int:
        if isinstance(self.source, Multiplier):
            return self.source.fields
        return self.state_size if self.source is None else len(self.source)

    @property
    def size(self) -> int:
        return self.fields if self.function is None else self.function.outputs

    def using(self, transform: Transform) -> "Measurement":
        return replace(self, transform=transform)

    def at_time(self, time: float) -> "Measurement":
        """For states of an earlier time than the final one."""
        return replace(self, time=time)

    @functools.cached_property
    def _offset(self) -> Array | None:
        return None if self.offset_at is None else self.offset_at(self.time)

    def _synthesise(self, states: Array) -> Array:
        changes = self._changes(states)
        return changes if self._offset is None else changes + self._offset

    def _changes(self, states: Array) -> Array:
        if isinstance(self.source, Multiplier):
            return fields_of(self.transform, self.source, states)
        return (states if self.source is None else self.team.sum(states @ self.source.T))[:, :, None]

    def _analyse(self, fields: Array) -> Array:
        if isinstance(self.source, Multiplier):
            return states_of(self.transform, self.source, fields * self.weights, self.state_size) / self.points
        return fields[:, :, 0] if self.source is None else fields[:, :, 0] @ self.source

    def values(self, states: Array) -> Array:
        """From (rows, state) to (rows, size)."""
        with np.errstate(all="ignore"):
            fields = self._synthesise(states)
            values = fields if self.function is None else self.function.apply("value", fields)
            if isinstance(self.source, Multiplier):
                return self.team.sum((values * self.weights).sum(axis=2)) / self.points
            return values[:, :, 0].copy()

    def gradient(self, state: Array) -> Array:
        """∇O, as (size, state)."""
        if self.function is None and isinstance(self.source, np.ndarray):
            return self.source
        base = self._synthesise(state[None])[0]
        seeds = np.repeat(np.eye(self.size)[:, :, None], base.shape[1], axis=2)
        return self._analyse(seeds if self.function is None else self.function.apply("adjoint", seeds, base))

    def hessian(self, state: Array, weights: Array, columns: Array) -> Array:
        """(∇∇O, weights) applied to each row of `columns`."""
        result = np.zeros_like(columns)
        if self.function is not None:
            base = self._synthesise(state[None])[0]
            weight = np.repeat(weights[:, None], base.shape[1], axis=1)
            batch = max(1, 2**18 // (self.fields * self.points))
            for start in range(0, len(columns), batch):
                fields = self._changes(columns[start : start + batch])
                result[start : start + batch] = self._analyse(self.function.apply("hessian", fields, base, weight))
        return result


@dataclass(frozen=True)
class Composition:
    """A function of several measurements, behind the interface of one."""

    function: Pointwise
    parts: list[Measurement]

    @property
    def size(self) -> int:
        return self.function.outputs

    @property
    def positions(self) -> Array | None:
        return self.parts[0].positions

    def using(self, transform: Transform) -> "Composition":
        return Composition(self.function, [part.using(transform) for part in self.parts])

    def at_time(self, time: float) -> "Composition":
        return Composition(self.function, [part.at_time(time) for part in self.parts])

    def _arguments(self, states: Array) -> Array:
        return np.hstack([part.values(states) for part in self.parts])[:, :, None]

    def _rows(self, state: Array) -> Array:
        return np.vstack([part.gradient(state) for part in self.parts])

    def _slopes(self, state: Array) -> Array:
        return self.function.apply("adjoint", np.eye(self.size)[:, :, None], self._arguments(state[None])[0])[:, :, 0]

    def values(self, states: Array) -> Array:
        return self.function.apply("value", self._arguments(states))[:, :, 0]

    def gradient(self, state: Array) -> Array:
        return self._slopes(state) @ self._rows(state)

    def hessian(self, state: Array, weights: Array, columns: Array) -> Array:
        rows = self._rows(state)
        base = self._arguments(state[None])[0]
        result = (
            self.function.apply(
                "hessian", self.parts[0].team.sum(columns @ rows.T)[:, :, None], base, weights[:, None]
            )[:, :, 0]
            @ rows
        )
        own = np.split(weights @ self._slopes(state), np.cumsum([part.size for part in self.parts])[:-1])
        return result + sum(part.hessian(state, weight, columns) for part, weight in zip(self.parts, own, strict=True))


@dataclass(frozen=True)
class OnFirstPart:
    """A measurement of a smaller `space`, whose coordinates come first in the state."""

    measurement: Any
    space: Space

    @property
    def size(self) -> int:
        return int(self.measurement.size)

    @property
    def positions(self) -> Any:
        return self.measurement.positions

    def using(self, _transform: Transform) -> "OnFirstPart":
        return OnFirstPart(self.measurement.using(self.space.transform(1)), self.space)

    def at_time(self, time: float) -> "OnFirstPart":
        return OnFirstPart(self.measurement.at_time(time), self.space)

    def _own(self, states: Array) -> Array:
        return np.ascontiguousarray(states[..., : self.space.size])

    def values(self, states: Array) -> Array:
        return self.measurement.values(self._own(states))

    def gradient(self, state: Array) -> Array:
        return padded(self.measurement.gradient(self._own(state)), len(state))

    def hessian(self, state: Array, weights: Array, columns: Array) -> Array:
        return padded(self.measurement.hessian(self._own(state), weights, self._own(columns)), len(state))
