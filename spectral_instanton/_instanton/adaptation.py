"""Fitting a coarse mesh, and a grid, to a path. Refinement then halves that mesh until the tolerance is met.

A step of length h has the error c h³. The steps are placed so that all have the same, which makes their sum smallest.
"""

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.errors import ComputationError, InputError
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.path import Momenta, Path
from .._dynamics.step_errors import build_up_time, clock_limits, step_errors
from .._spectral.grid import MAX_POINTS
from .optimisers import settle
from .resolution import TAIL_NODES, action_of_drift, spectral_tail
from .search import Iterate, Search, waypoint_of

MAX_AUTO_STEPS = 2**17
# An automatic grid grows by at least this factor, which takes it through 16, 24, 32, 48, 64, … points.
GRID_GROWTH = 1.3
_FEWEST_STEPS, _MOST_FREE_STEPS, _ROUNDS = 6, MAX_AUTO_STEPS // 20, 14
# Beyond this relative error in the rate of a fluctuation, an explicit step is near its limit of stability.
_STABLE = 0.12


def _allowed_error(tolerance: float) -> float:
    """Of the coarse mesh. What two extrapolations from it differ by is of third order, so goes as its power 3/2."""
    return min(0.03, 2.5 * tolerance ** (2 / 3))


def _longest_steps(search: Search, path: Path, momenta: Momenta, action: float) -> Array:
    """For each step, the length that would meet the allowed error."""
    discrete, level = path.discrete, path.discrete.level
    mesh, allowed = discrete.mesh, _allowed_error(level.accuracy.tolerance)
    _, errors, rates, memory = step_errors(path, search.discrete(level.with_mesh(mesh.halved)), momenta)
    roots = np.nan_to_num(errors / action if action else 0 * errors, nan=1, posinf=1) ** (1 / 3)
    # The absolute values overstate the error several times.
    parts = roots * np.sqrt(roots.sum() / (3 * allowed))
    parts += 0.1 * parts.sum() * mesh.lengths / mesh.duration
    # A fluctuation matters as far as the observable remembers its time.
    parts = np.maximum(parts, np.sqrt(rates * np.maximum(memory / allowed, 1 / _STABLE)))
    longest = np.minimum(mesh.lengths / np.clip(parts, 0.25, 16), mesh.duration / _FEWEST_STEPS)
    weight = np.sqrt(memory[0] * mesh.duration / mesh.lengths[0])
    layer = max(build_up_time(discrete), 10 * level.accuracy.tolerance * mesh.duration / max(weight, 1e-9))
    longest[0] = min(longest[0], max(layer, mesh.lengths[0] / 4))
    if gap := discrete.model.linear.gap:
        # A fast unknown gets its own fluctuations, and its delay, only from short steps. Long ones all miss that alike.
        longest[-1] = min(longest[-1], max(2 / gap, mesh.lengths[-1] / 16))
    return np.minimum(longest, np.maximum(clock_limits(discrete), mesh.lengths / 8))


def better_level(search: Search, path: Path, at: Iterate | None, may_coarsen: bool) -> Level | None:
    """The problem on a mesh and grid that suit the path, unless its own do. `at` is None where ∇F vanishes."""
    discrete, level = path.discrete, path.discrete.level
    mesh = discrete.mesh
    slope, action = np.zeros(len(path.value)), 0.0
    if at is not None:
        slope, action = at.slope, at.action
        if action < (least := 1e-2 * action_of_drift(path, at.inverse_gram)):
            slope, action = np.sqrt(2 * least * at.inverse_gram.diagonal()), least
    momenta = Momenta(path, slope)
    tail = spectral_tail(path, momenta.at(mesh.spread(TAIL_NODES))) if level.accuracy.auto_points else 0.0
    if tail > min(50 * level.accuracy.tolerance, 0.02):
        return finer_grid(level, path.final, GRID_GROWTH)
    if not level.accuracy.auto_steps:
        return None
    longest = _longest_steps(search, path, momenta, action)
    needed = float((mesh.lengths / longest).sum())
    fine_enough = (mesh.lengths < 1.5 * longest).all() and needed < 1.1 * mesh.steps
    if fine_enough and not (may_coarsen and needed < 0.6 * mesh.steps):
        return None
    return with_steps(level, mesh.graded(0.93 * (longest if may_coarsen else np.minimum(longest, 1.1 * mesh.lengths))))


def with_steps(level: Level, mesh: Mesh) -> Level:
    if mesh.steps > MAX_AUTO_STEPS:
        raise ComputationError(
            f"more than {MAX_AUTO_STEPS} steps would be needed: move stiff linear terms into `linear`, raise "
            "time.tolerance, or give time.steps",
            "unresolved",
        )
    return level.with_mesh(mesh)


def finer_grid(level: Level, state: Array, factor: float) -> Level:
    space = level.model.space
    points = space.finer_resolution(state, factor)
    try:
        checks.count("points", points, 1, MAX_POINTS[space.dimension])
        level.planner.scaled((points / space.resolution) ** space.dimension).require(
            0, f"a grid of {points} points", "raise the tolerance or resources.memory"
        )
        return level.with_points(points)
    except InputError as error:
        raise ComputationError(f"the grid cannot be refined: {error}", "unresolved") from None


def adapted(search: Search, found: Iterate, tolerance: float | None = None) -> Iterate:
    """The same stationary point on a mesh and grid that suit it."""
    for turn in range(_ROUNDS if found.level.accuracy.automatic else 0):
        if (better := better_level(search, found.path, found, turn < 3)) is None:
            break
        found = settle(search, waypoint_of(found), better, tolerance)
    return found


def free_path(search: Search, level: Level) -> Path:
    """The path without noise, on a mesh and grid that suit it. It need not be finite."""
    ends: list[int] = []
    for turn in range(3 * _ROUNDS):
        search.monitor.checkpoint("search", dict)
        discrete = search.discrete(level)
        path, better = Path(discrete, np.zeros(discrete.noise_size)), None
        if path.finite and level.accuracy.automatic:
            try:
                at = Iterate(path, path.value)
            except ComputationError:
                at = None
            # The action vanishes here, so the demand can be out of all proportion. Each target adapts its own mesh.
            better = better_level(search, path, at, False) if discrete.steps < _MOST_FREE_STEPS else None
        elif level.accuracy.auto_steps and discrete.steps < MAX_AUTO_STEPS:
            # An unstable step overflows ever sooner as it is halved, and a true singularity at the same time.
            nodes = discrete.mesh.nearest(np.linspace(-level.duration, 0, 17))
            ends.append(int(discrete.space.all_finite(discrete.states(path.noise, nodes)).sum()))
            if turn < 8 or ends[-1] < 2 or len(set(ends[-4:])) > 1:
                better = level.with_mesh(discrete.mesh.halved)
        if better is None:
            break
        level = better
    return path
