"""Other multiples of a noise that reach the same target. Samples miss those that lie in thin sheets, as in chaos."""

import contextlib
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError
from .lbfgs import lbfgs
from .search import Goal, Iterate, Search, Waypoint

_MOST = 3


def along_the_ray(search: Search, point: Waypoint, factors: Array) -> Iterator[Iterate]:
    """The minima below those places between these ascending factors where the observable passes its target."""
    discrete = search.discrete(point.level)
    if len(point.target) > 1 or len(factors) * discrete.noise_size > 2**25:
        return

    def crossings(places: Array) -> list[Array]:
        misses = discrete.values(np.outer(places, point.noise))[:, 0] - point.target[0]
        return [places[i : i + 2] for i in np.flatnonzero(misses[:-1] * misses[1:] < 0)]

    others = [pair for pair in crossings(factors) if not pair[0] < 1 < pair[1]]
    for pair in sorted(others, key=lambda pair: abs(pair[0]))[:_MOST]:
        factor = (crossings(np.linspace(pair[0], pair[1], 9)) or [pair])[0].mean()
        with contextlib.suppress(ComputationError):
            yield lbfgs(search, Goal(point.level, point.target, factor * point.noise, search.tolerance, stride=0.05))
