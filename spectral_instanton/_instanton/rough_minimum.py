"""The test of the minimum on a cheaper level. Far from 1, longer steps and fewer points tell as much.

Such a test can only confirm a minimum. Whatever it leaves in doubt is tested on the level of the path itself.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

from .._core.errors import ComputationError, InputError
from .._dynamics.level import Level
from .optimisers import settle
from .resolution import tail_of
from .search import Iterate, Search, waypoint_of

# Microseconds for one path, beyond which it pays to set up fewer steps, and a smaller grid.
_COSTLY_STEPS = 1e5
_COSTLY_GRID = 2e4
# Given steps are joined into about so many, if that leaves a third or fewer.
_FEW_STEPS = 32
# A smaller grid holds the forcing and the final state but for this share of their power. It must save this factor.
_LOST_POWER = 1e-3
_LEAST_SAVING = 3
# The cheaper level is believed if it has the action to this share, and a spectral tail below this. That leaves an
# eigenvalue uncertain by far less than its distance from 1.
_LIKE_ACTION = 0.03
_SMALL_TAIL = 0.05
_FAR_BELOW_ONE = 0.75
_RESIDUAL = 1e-2


def _with_few_steps(level: Level) -> Level:
    if level.accuracy.auto_steps or level.steps < _LEAST_SAVING * _FEW_STEPS:
        return level
    if level.planner.sample_time <= _COSTLY_STEPS:
        return level
    return level.with_mesh(dataclasses.replace(level.mesh.coarsened(level.steps // _FEW_STEPS), exponential=True))


def _few_points(iterate: Iterate) -> int | None:
    level = iterate.level
    space = level.model.space
    if not level.points or level.planner.slabs > 1 or level.model.setting.tied_to_grid:
        return None
    if level.planner.sample_time <= _COSTLY_GRID:
        return None
    points = max(space.resolution_for(power, _LOST_POWER) for power in (*level.model.powers(), iterate.path.final**2))
    return points if (level.points / points) ** space.dimension >= _LEAST_SAVING else None


def _cheaper_levels(iterate: Iterate) -> Iterator[Level]:
    """The cheapest first."""
    level = _with_few_steps(iterate.level)
    if points := _few_points(iterate):
        with contextlib.suppress(InputError):  # the problem cannot be put on that grid, and need not be
            yield level.with_points(points)
    if level is not iterate.level:
        yield level


def rough_eigenvalue(search: Search, iterate: Iterate, eigenvalue_of: Callable[[Iterate], float]) -> float | None:
    """The largest of the second variation, if a cheaper level shows that it is far below 1."""
    for level in _cheaper_levels(iterate):
        try:
            rough = settle(search, waypoint_of(iterate), level, _RESIDUAL)
            if abs(rough.action - iterate.action) >= _LIKE_ACTION * iterate.action:
                continue
            if level.points != iterate.level.points and tail_of(rough) > _SMALL_TAIL:
                continue
            eigenvalue = eigenvalue_of(rough)
        except ComputationError:
            continue  # a finer level decides
        return eigenvalue if eigenvalue < _FAR_BELOW_ONE else None
    return None
