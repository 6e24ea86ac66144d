"""A branch through the controller of accuracy: refined where its level is automatic, and measured where it is given."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.controller import Axis, Limit, Quantity, Reading, control
from .._core.errors import ComputationError, InputError
from .._dynamics.doubts import forcing_is_white
from .._dynamics.level import Level
from .._dynamics.path import Path
from .._instanton import axes
from .._instanton.adaptation import GRID_GROWTH, finer_grid
from .._instanton.instanton import Instanton
from .._instanton.resolution import MORE_POINTS, MORE_STEPS, TAIL_NODES
from .._instanton.second_variation import NEAR_BIFURCATION
from .._prefactor.common import Prefactor, with_value
from .plan import Refinement
from .reader import Reader, Weighed

# On grids with fewer points than this, a prefactor on a coarser one saves less than finding that costs.
_LARGE_GRID = 2**13
# Nor does one that is not coarser by this factor: much of a prefactor's work does not depend on the grid.
_LEAST_RATIO = 2


def _given_axes(reader: Reader, branch: Instanton) -> tuple[Axis, Axis]:
    level = branch.level
    # A soft mode magnifies the error of the steps.
    steps = axes.given_steps(reader.local_errors, reader.cost, trusted=not branch.eigenvalue > NEAR_BIFURCATION)
    comparable = not level.model.setting.tied_to_grid and not forcing_is_white(level.model)
    points = axes.given_points(lambda one: one.instanton, reader.final_state, reader.cost, comparable)
    if branch.track is not None:
        # Without its feedback such a path cannot be run again, so only other steps can tell its error.
        steps = dataclasses.replace(steps, inspect=None)
    return steps, points


def _widths_axis(reader: Reader, branch: Instanton, remedy: str) -> Axis:
    accuracy = branch.level.accuracy
    if not accuracy.auto_steps:
        return axes.given_widths(MORE_STEPS)
    if not accuracy.auto_points and any(passage.of_the_grid for passage in reader.passages(branch)):
        return axes.given_widths(MORE_POINTS)
    return axes.automatic_widths(remedy, reader.fitted)


def axes_of(reader: Reader, branch: Instanton, refinement: Refinement | None) -> tuple[Axis, list[Axis]]:
    """The steps, and the other axes. A `refinement` makes automatic what is given."""
    level = branch.level
    accuracy = level.accuracy
    steps, points = _given_axes(reader, branch)
    remedy = "raise refine.max_doublings or refine.tolerance" if refinement else "raise time.tolerance"
    rounds = refinement.max_doublings if refinement else Axis.rounds
    if accuracy.auto_steps or refinement:
        steps = axes.automatic_steps(remedy, rounds)
    others = []
    if accuracy.stationary or (refinement and refinement.duration):
        others.append(axes.automatic_duration(remedy, accuracy.stationary, rounds))
    doubles_points = refinement is not None and refinement.points
    if level.points and (accuracy.auto_points or doubles_points):
        growth = 2.0 if doubles_points else GRID_GROWTH
        white = forcing_is_white(level.model)
        points = axes.automatic_points(reader.final_state, remedy, white, growth, rounds)
        if white and accuracy.auto_steps:
            points = axes.with_steps_of_its_own(points, reader.fitted)
        else:
            points = dataclasses.replace(points, hidden_by_steps=accuracy.auto_steps)
    if level.points:
        others.append(points)
    if any(level.model.widths):
        others.insert(0, _widths_axis(reader, branch, remedy))
    return steps, others


def tolerances_of(level: Level, refinement: Refinement | None) -> Array:
    if refinement:
        return np.full(2, refinement.tolerance)
    return np.array([level.accuracy.tolerance, level.accuracy.log_tolerance])


def prefactor_of(limit: Limit) -> Prefactor:
    """That on the finest steps that have one, with the best value."""
    prefactors = [reading.result.prefactor for reading in limit.halvings if reading.result.prefactor]
    return with_value(prefactors[-1], float(limit.values[1]))


@dataclasses.dataclass(frozen=True)
class Request:
    """One branch to refine. `index` tells it from the others of its target, and Q is kept at `times`.

    It is refined to a `share` of the tolerance, from the level `start`, by default its own.
    """

    branch: Instanton
    index: int
    with_prefactor: bool
    refinement: Refinement | None = None
    times: Sequence[float] = ()
    share: float = 1.0
    start: Level | None = None


def _quantity(reader: Reader, request: Request) -> Quantity:
    """The controller may come back to a level, so what has been read is kept."""
    known: dict[tuple[Any, ...], Reading] = {}

    def read(level: Level, near: Weighed, wanted: Array) -> Reading:
        with_prefactor = bool(request.with_prefactor and wanted[1])
        key = level.mesh.lengths.tobytes(), level.mesh.exponential, level.points, level.model.widths, with_prefactor
        if key not in known:
            known[key] = reader.read(level, near.instanton, request.index, with_prefactor, request.times)
        return known[key]

    level = request.branch.level
    tolerances = request.share * tolerances_of(level, request.refinement)
    return Quantity(axes.NAMES, tolerances, axes.step_orders(level), read)


def _coarser_grid_for_the_prefactor(reader: Reader, request: Request) -> Level | None:
    """The grid whose spectral tail would about meet the tolerance of log_prefactor, if the given one is far finer."""
    branch = request.branch
    level = request.start or branch.level
    accuracy = level.accuracy
    is_plain = not (request.refinement or request.times or any(level.model.widths) or branch.track is not None)
    is_large = level.planner.points * level.planner.slabs >= _LARGE_GRID
    if not (request.with_prefactor and is_plain and is_large and accuracy.auto_steps and not accuracy.auto_points):
        return None
    if level.model.setting.tied_to_grid or forcing_is_white(level.model) or not branch.noise.any():
        return None
    discrete = reader.search.discrete(branch.level)
    nodes = branch.level.mesh.spread(TAIL_NODES)
    momenta = Path(discrete, branch.noise).momenta(np.atleast_1d(branch.slope), nodes)
    products = np.abs(discrete.states(branch.noise, nodes) * momenta).max(axis=0)
    points = reader.team.broadcast(discrete.space.resolution_for(products, accuracy.log_tolerance))
    if _LEAST_RATIO * points > level.points:
        return None
    try:
        return level.with_points(points)
    except InputError:
        return None


def _with_the_prefactor_apart(reader: Reader, request: Request, coarse: Level) -> Limit:
    """The action on the given grid, and the prefactor on the coarsest that it needs, which is at most the given one."""
    given = request.branch.level
    steps, others = axes_of(reader, request.branch, None)

    def finer(level: Level, result: Weighed) -> Level:
        if level.points >= given.points:
            raise ComputationError("the prefactor needs the given grid", "unresolved")
        return level.with_points(min(finer_grid(level, reader.final_state(result), GRID_GROWTH).points, given.points))

    quantity = _quantity(reader, request)
    quantity = dataclasses.replace(quantity, tolerances=quantity.tolerances * [math.inf, 1])
    up_to_the_given = [Axis("points", "points", "", finer) if axis.kind == "points" else axis for axis in others]
    own = control(quantity, coarse, steps, up_to_the_given, Weighed(request.branch))
    limit = limit_of(reader, dataclasses.replace(request, with_prefactor=False))
    finest = dataclasses.replace(limit.finest, result=limit.finest.result._replace(prefactor=prefactor_of(own)))
    return dataclasses.replace(
        limit,
        values=np.r_[limit.values[0], own.values[1], limit.values[2:]],
        errors=np.array([limit.errors[0], own.errors[1]]),
        halvings=(*limit.halvings[:-1], finest),
    )


def limit_of(reader: Reader, request: Request) -> Limit:
    """Raises ComputationError if the tolerance is not met."""
    if coarse := _coarser_grid_for_the_prefactor(reader, request):
        try:
            return _with_the_prefactor_apart(reader, request, coarse)
        except ComputationError:
            pass  # the given grid decides, and tells what is wrong if anything is
    level = request.start or request.branch.level
    if request.times and level.accuracy.auto_steps:
        level = level.with_mesh(level.mesh.including(request.times))
    steps, others = axes_of(reader, request.branch, request.refinement)
    return control(_quantity(reader, request), level, steps, others, Weighed(request.branch), lazy=not request.times)
