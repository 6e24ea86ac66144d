"""Earlier results and bare noises, as points from which a search can start."""

from typing import Any

from .._core.arrays import finite_array
from .._core.errors import InputError
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.problem import checked_target
from .history import NoiseHistory, stored_histories
from .instanton import Instanton, history_of
from .search import Waypoint


def start_from(level: Level, target: Any, history: NoiseHistory, points: int) -> Waypoint | None:
    """What is automatic is taken over from the start. None if it is not known what its noise meant."""
    accuracy = level.accuracy
    mesh = history.mesh
    if accuracy.auto_steps and (accuracy.stationary or mesh.duration == level.duration):
        level = level.with_mesh(Mesh(mesh.duration, mesh.lengths, exponential=True))
    elif accuracy.auto_steps:
        level = level.with_mesh(Mesh.even(level.duration, mesh.steps, exponential=True))
    if accuracy.auto_points:
        level = level.with_points(max(points, level.points))
    noise = history.for_level(level)
    return None if noise is None else Waypoint(target, noise.ravel(), level)


def _from_a_noise(level: Level, start: Any) -> Waypoint | None:
    noise = finite_array("start", start)
    has_all_directions = noise.shape[1:] == (level.rank,)
    if not has_all_directions or not len(noise) or not (level.accuracy.auto_steps or len(noise) == level.steps):
        raise InputError(f"a start must be a result, or a noise of shape {(level.steps, level.rank)}")
    mesh = level.mesh if len(noise) == level.steps else Mesh.even(level.duration, len(noise))
    return start_from(level, None, NoiseHistory(noise, level.model.labels, mesh), 0)


def _from_results(level: Level, results: Any) -> list[Waypoint | None]:
    """Of instantons or points. A point that failed has no path."""
    found = []
    for one in results:
        if isinstance(one, Instanton):
            found.append(start_from(level, checked_target(level, one.target), history_of(one), one.level.points))
        elif histories := stored_histories(getattr(one, "arrays", {})):
            found.append(start_from(level, checked_target(level, one.target), histories[0], one.points))
    if not found:
        raise InputError("the start holds no converged instanton")
    return found


def as_starts(level: Level, start: Any) -> list[Waypoint]:
    """Everything in the user's `start`. A bare noise has the target None."""
    if start is None:
        return []
    if hasattr(start, "status") and hasattr(start, "residual"):
        found = _from_results(level, [start])
    elif hasattr(start, "points"):
        found = _from_results(level, start.points)
    else:
        found = [_from_a_noise(level, start)]
    return [waypoint for waypoint in found if waypoint is not None]
