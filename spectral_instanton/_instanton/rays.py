"""Other multiples of a noise that reach the same target. Samples miss those that lie in thin sheets, as in chaos."""

from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError
from .lbfgs import lbfgs
from .search import Goal, Iterate, Search, Waypoint

# Descents from one ray, those of least action first.
_MOST_DESCENTS = 3
# Numbers in all the noises of one scan, which are held at once.
_MOST_NUMBERS = 2**25
# A crossing is located among so many places, and the descent from it takes short strides, to stay on its sheet.
_SUBDIVISIONS = 9
_STRIDE = 0.05


def along_the_ray(search: Search, point: Waypoint, factors: Array) -> Iterator[Iterate]:
    """The minima below those places between these ascending factors where the observable passes its target."""
    discrete = search.discrete(point.level)
    if len(point.target) > 1 or len(factors) * discrete.noise_size > _MOST_NUMBERS:
        return

    def crossings(places: Array) -> list[Array]:
        misses = discrete.values(np.outer(places, point.noise))[:, 0] - point.target[0]
        return [places[i : i + 2] for i in np.flatnonzero(misses[:-1] * misses[1:] < 0)]

    others = [pair for pair in crossings(factors) if not pair[0] < 1 < pair[1]]
    for pair in sorted(others, key=lambda pair: abs(pair[0]))[:_MOST_DESCENTS]:
        narrower = crossings(np.linspace(pair[0], pair[1], _SUBDIVISIONS)) or [pair]
        start = narrower[0].mean() * point.noise
        try:
            yield lbfgs(search, Goal(point.level, point.target, start, search.tolerance, stride=_STRIDE))
        except ComputationError:
            continue  # a change of sign may be a pole of the observable, with no minimum near it
