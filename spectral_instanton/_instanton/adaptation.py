"""Fitting a coarse mesh, and a grid, to a path. Refinement then halves that mesh until the tolerance is met.

A step of length h has the error c h³. The steps are placed so that all have the same, which makes their sum smallest.
"""

import numpy as np

from .._core import checks
from .._core.arrays import Array, norm
from .._core.errors import ComputationError, InputError
from .._dynamics.discretisation import Discretisation
from .._dynamics.doubts import forcing_is_white
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.path import Momenta, Path
from .._dynamics.step_errors import build_up_time, clock_limits, step_errors
from .._spectral.grid import MAX_POINTS
from . import kinks
from .basin import require_basin
from .far_grid import unheard_share
from .optimisers import settle
from .resolution import TAIL_NODES, action_of_drift, spectral_tail
from .search import Iterate, Search, waypoint_of

MAX_AUTO_STEPS = 2**17
# An automatic grid grows by at least this factor, which takes it through 16, 24, 32, 48, 64, … points.
GRID_GROWTH = 1.3
_FEWEST_STEPS = 6
_MOST_FREE_STEPS = MAX_AUTO_STEPS // 20
# A level is changed at most so often for one path. It gets coarser only in the first rounds, lest it go in circles.
_ROUNDS = 24
_COARSENING_ROUNDS = 3
_RESCUES = 2
# The spectrum's tail that the first grid may have. The action is off by about a twentieth of it. Under a white forcing
# it falls as 1/points or not at all, so the first grid grows by at most a factor, and the controller goes on.
_TAIL_PER_TOLERANCE = 50
_LARGEST_TAIL = 0.02
_WHITE_TAIL = 0.2
_WHITE_GROWTH = 4
# Near the typical value, steps are fitted as if the action were this share of the drift's.
_LEAST_ACTION = 1e-2
# Beyond this relative error in the rate of a fluctuation, an explicit step is near its limit of stability.
_STABLE = 0.12
# The sum of the steps' absolute errors overstates the error of the action by about this factor.
_OVERSTATED = 3
# This share of the steps is spread evenly, lest any be lost where the error vanishes by chance.
_EVEN_SHARE = 0.1
# In one round a step grows at most by the first factor, and is cut into at most so many parts.
_MOST_GROWTH = 4
_MOST_PARTS = 16
# A mesh stays while no step exceeds its length by the first factor, and the count that is needed lies between these.
_LONG_STEP = 1.5
_FEWEST_NEEDED = 0.6
_MOST_NEEDED = 1.1
# New steps are made this much shorter than is needed, so that the next round keeps them.
_MARGIN = 0.93


def _allowed_error(tolerance: float) -> float:
    """Of the coarse mesh. What two extrapolations from it differ by is of third order, so goes as its power 3/2."""
    return min(0.03, 2.5 * tolerance ** (2 / 3))


def _parts_for_the_action(errors: Array, allowed: float, mesh: Mesh) -> Array:
    """Into how many parts each step must be cut for all to have the same relative error, and their sum the allowed."""
    roots = np.nan_to_num(errors, nan=1, posinf=1) ** (1 / 3)
    parts = roots * np.sqrt(roots.sum() / (_OVERSTATED * allowed))
    return parts + _EVEN_SHARE * parts.sum() * mesh.lengths / mesh.duration


def _longest_first_step(discrete: Discretisation, memory: Array) -> float:
    """The variance builds up in a layer at the start. That matters as far as the observable remembers it."""
    mesh = discrete.mesh
    weight = np.sqrt(memory[0] * mesh.duration / mesh.lengths[0])
    harmless = 10 * discrete.level.accuracy.tolerance * mesh.duration / max(weight, 1e-9)
    return max(build_up_time(discrete), harmless, mesh.lengths[0] / _MOST_GROWTH)


def _longest_steps(search: Search, path: Path, momenta: Momenta, action: float) -> Array:
    """For each step, the length that would meet the allowed error."""
    discrete = path.discrete
    mesh = discrete.mesh
    allowed = _allowed_error(discrete.level.accuracy.tolerance)
    errors = step_errors(path, search.discrete(discrete.level.with_half_steps()), momenta)
    for_the_action = _parts_for_the_action(errors.unsigned / action if action else 0 * errors.unsigned, allowed, mesh)
    # A fluctuation matters as far as the observable remembers its time, but no step may be unstable.
    for_a_fluctuation = np.sqrt(errors.rates * np.maximum(errors.memory / allowed, 1 / _STABLE))
    parts = np.clip(np.maximum(for_the_action, for_a_fluctuation), 1 / _MOST_GROWTH, _MOST_PARTS)
    longest = np.minimum(mesh.lengths / parts, mesh.duration / _FEWEST_STEPS)
    longest[0] = min(longest[0], _longest_first_step(discrete, errors.memory))
    if gap := discrete.model.linear.gap:
        # A fast unknown gets its own fluctuations, and its delay, only from short steps. Long ones all miss that alike.
        longest[-1] = min(longest[-1], max(2 / gap, mesh.lengths[-1] / _MOST_PARTS))
    return np.minimum(longest, np.maximum(clock_limits(discrete), 2 * mesh.lengths / _MOST_PARTS))


def _window_is_short(search: Search, at: Iterate) -> bool:
    """A longer window would lower the action at the rate |η|²/2 of the forcing at its start.

    Beyond a barrier that would go on for long, and such a target is refused anyway.
    """
    discrete = at.path.discrete
    first = discrete.by_step(at.noise)[0, : discrete.model.noise.rank]
    rate = norm(first) ** 2 / discrete.mesh.lengths[0] / 2
    if not rate * discrete.mesh.duration > discrete.level.accuracy.tolerance * at.action > 0:
        return False
    try:
        require_basin(search, waypoint_of(at))
    except ComputationError:
        return False
    return True


def _needs_points(path: Path, momenta: Momenta, at: Iterate | None) -> bool:
    level = path.discrete.level
    tail = spectral_tail(path, momenta.at(level.mesh.spread(TAIL_NODES)))
    if forcing_is_white(level.model):
        return tail > _WHITE_TAIL and level.points < _WHITE_GROWTH * level.models.first.space.resolution
    if tail > min(_TAIL_PER_TOLERANCE * level.accuracy.tolerance, _LARGEST_TAIL):
        return True
    return at is not None and unheard_share(waypoint_of(at)) > level.accuracy.tolerance


def _better_mesh(level: Level, longest: Array, may_coarsen: bool) -> Level | None:
    """A mesh that is nearly right stays, so that neighbouring targets share it."""
    mesh = level.mesh
    needed = float((mesh.lengths / longest).sum())
    is_fine_enough = (mesh.lengths < _LONG_STEP * longest).all() and needed < _MOST_NEEDED * mesh.steps
    is_wasteful = may_coarsen and needed < _FEWEST_NEEDED * mesh.steps
    if is_fine_enough and not is_wasteful:
        return None
    if not may_coarsen:
        longest = np.minimum(longest, _MOST_NEEDED * mesh.lengths)
    return with_steps(level, mesh.graded(_MARGIN * longest))


def better_level(
    search: Search, path: Path, at: Iterate | None, may_coarsen: bool, keep_widths: bool = False
) -> Level | None:
    """A level that suits the path, unless its own does. `at` is None where ∇F vanishes."""
    discrete = path.discrete
    level = discrete.level
    accuracy = level.accuracy
    passages = kinks.passages(discrete, path.noise) if level.model.widths else []
    if not keep_widths and (widths := kinks.first_widths(discrete, passages)) != level.model.widths:
        return level.with_widths(widths)
    if accuracy.stationary and at is not None and _window_is_short(search, at):
        return with_steps(level, level.mesh.lengthened(2 * level.duration))
    if not (accuracy.auto_steps or accuracy.auto_points):
        return None
    slope = np.zeros(len(path.value)) if at is None else at.slope
    action = 0.0 if at is None else at.action
    if at is not None and action < (least := _LEAST_ACTION * action_of_drift(path, at.inverse_gram)):
        slope = np.sqrt(2 * least * at.inverse_gram.diagonal())
        action = least
    momenta = Momenta(path, slope)
    if accuracy.auto_points and (_needs_points(path, momenta, at) or kinks.needs_points(discrete, passages)):
        return finer_grid(level, path.final, GRID_GROWTH)
    if not accuracy.auto_steps:
        return None
    longest = _longest_steps(search, path, momenta, action)
    if any(level.model.widths):
        longest = np.minimum(
            longest, np.maximum(kinks.longest_steps(discrete, passages), level.mesh.lengths / _MOST_PARTS)
        )
    return _better_mesh(level, longest, may_coarsen)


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


def with_first_widths(search: Search, level: Level, noise: Array) -> Level:
    """For a search from this noise, which could not follow the path across a sharp step."""
    if not level.model.widths:
        return level
    discrete = search.discrete(level)
    return level.with_widths(kinks.first_widths(discrete, kinks.passages(discrete, noise)))


def _settled(search: Search, near: Iterate, level: Level, tolerance: float | None) -> Iterate:
    """Steps that were fitted to a path may be too long for the one that it becomes."""
    for _ in range(_RESCUES if level.accuracy.auto_steps else 0):
        try:
            return settle(search, waypoint_of(near), level, tolerance)
        except ComputationError as error:
            if error.status == "unresolved":
                raise
            level = with_steps(level, level.mesh.halved)
    return settle(search, waypoint_of(near), level, tolerance)


def adapted(search: Search, found: Iterate, tolerance: float | None = None, refining: bool = False) -> Iterate:
    """The same stationary point on a level that suits it. While `refining`, nothing gets coarser or wider."""
    if not (found.level.accuracy.automatic or found.level.model.widths):
        return found
    for turn in range(_ROUNDS):
        better = better_level(search, found.path, found, turn < _COARSENING_ROUNDS and not refining, refining)
        if better is None:
            break
        found = _settled(search, found, better, tolerance)
    return found


def free_path(search: Search, level: Level) -> Path:
    """The path without noise, on a mesh and grid that suit it. It need not be finite."""
    ends: list[int] = []
    for turn in range(2 * _ROUNDS):
        search.monitor.checkpoint("search", dict)
        if turn == 0:
            level = with_first_widths(search, level, np.zeros(level.steps * level.rank))
        discrete = search.discrete(level)
        path = Path(discrete, np.zeros(discrete.noise_size))
        better = None
        if path.finite and level.accuracy.automatic:
            try:
                at = Iterate(path, path.value)
            except ComputationError:
                at = None
            # The action vanishes here, so the demand can be out of all proportion. Each target adapts its own mesh.
            better = (
                better_level(search, path, at, False, keep_widths=True) if discrete.steps < _MOST_FREE_STEPS else None
            )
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
