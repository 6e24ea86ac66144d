"""The same instanton on another mesh or grid."""

import dataclasses
from typing import Any

from .._core.errors import ComputationError, numerical_failures
from .._dynamics.level import Level
from .holding import Course, converged, driven_by
from .instanton import Instanton, as_waypoint
from .optimisers import settle
from .resolution import tail_of
from .search import Search, SearchOptions
from .second_variation import NEAR_BIFURCATION
from .unstable import held_fields


def moved(
    instanton: Instanton, level: Level, search: Search | None = None, tolerance: float | None = None
) -> Instanton:
    """The stationary point nearby, with its own action and slope. What kind of point it is, is not tested again."""
    search = search or Search(level, SearchOptions())
    start = as_waypoint(instanton)
    with numerical_failures("not-converged"):
        if instanton.track is None and (instanton.status != "free-time" or level.planner.slabs > 1):
            try:
                found = settle(search, start, level, tolerance)
            except ComputationError:
                if search.amplifies or level.planner.slabs > 1 or not instanton.eigenvalue > NEAR_BIFURCATION:
                    raise
                search.amplifies = True
                found = settle(search, start, level, tolerance)
            path: dict[str, Any] = {"noise": found.path.discrete.by_step(found.noise)}
            if level.model is not instanton.level.model:
                path["spectral_tail"] = tail_of(found)
        else:
            if instanton.track is None:
                course = driven_by(search.discrete(start.level), start.noise)
            else:
                course = Course(start.level, instanton.noise, instanton.track[0])
            found = converged(search, course.on(level), start.target, tolerance or search.tolerance)
            path = held_fields(found)
    return dataclasses.replace(
        instanton,
        level=level,
        action=found.action,
        slope=found.slope,
        residual=found.residual,
        constraint_residual=found.constraint_residual,
        local_errors=instanton.local_errors if level is instanton.level else None,
        alternatives=[],
        **path,
    )
