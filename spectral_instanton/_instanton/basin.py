"""A stationary density is that about one stable state, so its targets must lie in that state's basin."""

import numpy as np

from .._core.errors import ComputationError, InputError
from .._dynamics.rest import stable_state
from .search import Search, Waypoint


def require_basin(search: Search, point: Waypoint) -> None:
    """Refuses a path from whose end the observable relaxes to another value."""
    level = point.level
    discrete = search.discrete(level)
    strengths = np.linalg.norm(discrete.by_step(point.noise), axis=1) / np.sqrt(level.mesh.lengths)
    # The forcing falls off towards a barrier. If it never does, there is no need to look.
    if (np.maximum.accumulate(strengths) <= 1.5 * strengths + 1e-3 * strengths.max()).all():
        return
    final = discrete.states(point.noise, [discrete.steps])[0]
    try:
        # On this grid, the state that the path starts from may not be quite at rest.
        start = stable_state(level)
        end = stable_state(level, final)
    except InputError:
        return
    before, reached, after = discrete.observable.values(np.array([start, final, end]))
    # The observable may take off an offset of the state, but not its round-off.
    size = np.abs(before) + np.abs(discrete.observable.gradient(start)) @ np.abs(start)
    if (np.abs(after - before) > 1e-2 * np.abs(reached - before) + 1e-9 * size).all():
        raise ComputationError(
            "the target lies in the basin of another stable state, and the stationary density is that about one "
            "state: start `initial` near the other, and weigh the two with the rates from `transition`",
            "other-basin",
        )
