"""Coordinates in which up to three commuting reflections are diagonal.

A reflection here permutes the coordinates, with signs. The group that they generate moves each coordinate around an
orbit of at most eight, and a Walsh–Hadamard transform of that orbit gives one number to each sector of parities. A
matrix that commutes with the reflections has no entries between sectors. So one vector from each can be added up, the
matrix applied once, and the results told apart again.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, writable
from .._core.jit import entry, inner, leaf
from .._core.jit_types import IndexRows, IntegerRows, Integers, Rows, Vector, by_reference
from .space import Transformation

MOST_REFLECTIONS = 3


class Reflection(NamedTuple):
    """x → signs · x[order]."""

    order: Array
    signs: Array

    def __call__(self, rows: Array) -> Array:
        return self.signs * rows[..., self.order]

    def after(self, other: "Reflection") -> "Reflection":
        return Reflection(other.order[self.order], self(other.signs))

    def equals(self, other: "Reflection") -> bool:
        return np.array_equal(self.order, other.order) and np.array_equal(self.signs, other.signs)


def identity(size: int) -> Reflection:
    return Reflection(np.arange(size), np.ones(size))


def as_reflection(transformation: Transformation, size: int, used: Array) -> Reflection | None:
    """None unless it permutes the used coordinates with signs, and is its own inverse."""
    numbers = np.zeros((1, size))
    found = identity(size)
    numbers[0, used] = used + 1
    moved = transformation(numbers)[0, used]
    if np.abs(moved - np.rint(moved)).max(initial=0) > 1e-6 or not np.isin(np.abs(np.rint(moved)), used + 1).all():
        return None
    found.order[used], found.signs[used] = np.abs(np.rint(moved)) - 1, np.sign(moved)
    return found if found.after(found).equals(identity(size)) else None


def group_of(reflections: Sequence[Reflection], size: int) -> list[Reflection]:
    """The binary digits of an element's place say which of the reflections it is the product of."""
    elements = [identity(size)]
    for reflection in reflections:
        elements += [reflection.after(element) for element in elements]
    return elements


@by_reference
class Orbits(NamedTuple):
    """A row for each orbit, and none without reflections. `factors` holds each member's sign times the orbit's weight.

    Sector i has the new coordinates from `bounds[i]` to `bounds[i + 1]`.
    """

    members: IndexRows
    factors: Rows
    places: IntegerRows
    bounds: Integers
    scratch: Vector


@leaf
def _butterflies(t: Vector) -> None:
    a = t[0] + t[1]
    b = t[0] - t[1]
    c = t[2] + t[3]
    d = t[2] - t[3]
    e = t[4] + t[5]
    f = t[4] - t[5]
    g = t[6] + t[7]
    h = t[6] - t[7]
    a, b, c, d, e, f, g, h = a + c, b + d, a - c, b - d, e + g, f + h, e - g, f - h
    t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7] = a + e, b + f, c + g, d + h, a - e, b - f, c - g, d - h


@inner
def change(orbits: Orbits, source: Rows, target: Rows, back: bool) -> None:
    """To the coordinates of the sectors, or `back`."""
    members = orbits.members
    factors = orbits.factors
    places = orbits.places
    t = orbits.scratch
    for row in range(len(source)):
        x = source[row]
        y = target[row]
        for orbit in range(len(members)):
            if back:
                for i in range(8):
                    t[i] = x[places[orbit, i]] if places[orbit, i] >= 0 else 0.0
                _butterflies(t)
                for i in range(8):
                    y[members[orbit, i]] = t[i] / (8 * factors[orbit, i])
            else:
                for i in range(8):
                    t[i] = x[members[orbit, i]] * factors[orbit, i]
                _butterflies(t)
                for i in range(8):
                    if places[orbit, i] >= 0:
                        y[places[orbit, i]] = t[i]


@entry
def _change(orbits: Orbits, source: Rows, target: Rows, back: bool) -> None:
    change(orbits, source, target, back)


def _orbits(members: Array, factors: Array, places: Array, bounds: Array) -> Orbits:
    kinds = zip((members, factors, places, bounds), (np.uint32, float, np.int32, np.int32), strict=True)
    return Orbits._make([*(table.astype(kind, order="C") for table, kind in kinds), np.empty(8)])


class Sectors:
    """An orthogonal change of coordinates. `parts` are the places of the sectors in the new ones.

    `leaders` names for each new coordinate an old one of its orbit.
    """

    def __init__(self, reflections: Sequence[Reflection], size: int) -> None:
        self.parts = [slice(0, size)]
        self.leaders = np.arange(size)
        none = np.zeros((0, 8))
        self.orbits = _orbits(none, none, none, np.array([0, size]))
        if not reflections:
            return
        elements = group_of([*reflections, *[identity(size)] * (MOST_REFLECTIONS - len(reflections))], size)
        orders, signs = (np.array(part).T for part in zip(*elements, strict=True))
        first = np.flatnonzero(orders.min(axis=1) == np.arange(size))
        members = orders[first]
        signs = signs[first]
        fixed = members == first[:, None]
        parities = (-1.0) ** np.bitwise_count(np.arange(8)[:, None] & np.arange(8))
        present = ((fixed * signs) @ parities != 0).T
        places = np.where(present, present.cumsum().reshape(8, -1) - 1, -1).T
        stops = present.sum(axis=1).cumsum()
        bounds = np.r_[0, stops[: 2 ** len(reflections)]]
        self.parts = [slice(int(start), int(stop)) for start, stop in itertools.pairwise(bounds)]
        self.leaders = np.broadcast_to(first, present.shape)[present]
        self.orbits = _orbits(members, signs / np.sqrt(8 * fixed.sum(axis=1, keepdims=True)), places, bounds)

    def _changed(self, rows: Array, back: bool) -> Array:
        if len(self.parts) == 1:
            return rows
        result = np.empty(rows.shape)
        _change(self.orbits, writable(rows), result, back)
        return result

    def separated(self, rows: Array) -> Array:
        """From the old coordinates to the new. Without reflections, the same array."""
        return self._changed(rows, False)

    def joined(self, rows: Array) -> Array:
        return self._changed(rows, True)

    def split(self, noises: Array) -> list[Array]:
        """The part in each sector of rows that hold many vectors in a row, as a noise holds one for each step."""
        size = len(self.leaders)
        vectors = self.separated(noises.reshape(-1, size)).reshape(len(noises), noises.shape[1] // size, size)
        return [
            vectors[:, :, part].reshape(len(noises), vectors.shape[1] * (part.stop - part.start)) for part in self.parts
        ]

    def packed(self, parts: Sequence[Array], steps: int) -> Array:
        """The inverse of `split`. A sector may have fewer rows than others."""
        vectors = np.zeros((max(map(len, parts)), steps, len(self.leaders)))
        for rows, part in zip(parts, self.parts, strict=True):
            vectors[: len(rows), :, part] = rows.reshape(len(rows), steps, part.stop - part.start)
        return self.joined(vectors.reshape(-1, len(self.leaders))).reshape(len(vectors), steps * len(self.leaders))
