"""Refining a family of like results at a few nodes, and interpolating the correction between them.

Along a branch the values on one coarse level are smooth, and so is their small distance from the limit. That distance
is a polynomial through the nearest nodes. What one node less would change is taken as its error, and a node is added
wherever that, with the error of the nodes themselves, exceeds the tolerance.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .arrays import Array

# The share of the tolerance to which nodes should be refined. The rest is left for the interpolation.
NODE_SHARE = 0.7
# Two polynomials can agree by chance. Their error is not believed below this part of the change between the nodes.
_LEAST_PART = 0.02


class Correction(NamedTuple):
    """The limit less the coarse `values`, and the `errors` of the first of them. Both are relative to their scales."""

    values: Array
    errors: Array


class Interpolated(NamedTuple):
    """A correction, and the nodes on its two sides."""

    correction: Correction
    nodes: tuple[int, int]


def _polynomial(places: Array, nodes: list[int], values: dict[int, Array], inside: Array) -> Array:
    result = np.zeros((len(inside), len(values[nodes[0]])))
    for node in nodes:
        others = places[[other for other in nodes if other != node]]
        weights = np.prod((inside[:, None] - others) / (places[node] - others), axis=1)
        result += np.outer(weights, values[node])
    return result


def _between(places: Array, known: dict[int, Correction | None], left: int, right: int) -> list[Correction] | None:
    """For the places between two neighbouring nodes. None if these, or both that lie next to them, are of no use."""
    order = sorted(known)
    position = order.index(left)
    good = {node: correction for node, correction in known.items() if correction is not None}
    outer = [node for node in order[max(position - 1, 0) : position + 3] if node in good and node not in (left, right)]
    if left not in good or right not in good or not outer:
        return None
    values = {node: correction.values for node, correction in good.items()}
    inside = places[left + 1 : right]
    best = _polynomial(places, [left, right, *outer], values, inside)
    errors = _LEAST_PART * np.abs(values[right] - values[left])
    for dropped in outer:
        lower = _polynomial(places, [left, right, *(node for node in outer if node != dropped)], values, inside)
        errors = np.maximum(errors, np.abs(best - lower).max(axis=0))
    of_the_nodes = np.maximum(good[left].errors, good[right].errors)
    return [Correction(row, of_the_nodes + errors[: len(of_the_nodes)]) for row in best]


def interpolate(
    places: Array, tolerances: Array, refine: Callable[[int], Correction | None]
) -> dict[int, Interpolated]:
    """The corrections at those of the ordered `places` that were not refined themselves.

    `refine(index)` is called once for each node. It gives None if the correction there cannot stand for others.
    """
    last = len(places) - 1
    known = {index: refine(index) for index in sorted({0, last // 2, last})}
    while True:
        found: dict[int, Interpolated] = {}
        wanting = []
        for left, right in pairwise(sorted(known)):
            if right == left + 1:
                continue
            corrections = _between(places, known, left, right)
            if corrections is None or (corrections[0].errors > tolerances).any():
                wanting.append((left, right))
                continue
            found |= {left + 1 + i: Interpolated(one, (left, right)) for i, one in enumerate(corrections)}
        if not wanting:
            return found
        # A new node serves its neighbouring intervals too, so they are added one at a time.
        left, right = max(wanting, key=lambda pair: pair[1] - pair[0])
        known[(left + right) // 2] = refine((left + right) // 2)
