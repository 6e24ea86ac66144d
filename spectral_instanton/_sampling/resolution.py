"""Steps and points for sampling, where the problem leaves them to us.

Random paths are rough at all times, so they take even steps with an integrating factor. A few pilot paths are run
with the same noise on two meshes or grids, and the coarser one serves if the observable's mean and spread agree.
"""

import functools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.step_errors import clock_limits
from .._instanton.adaptation import finer_grid
from .._instanton.instanton import Instanton
from .._instanton.search import Waypoint
from .._instanton.transfer import moved

_PILOTS = 32
# The pilots stand for the tails of a large sample, so their noise is this many times stronger.
_BOOST = 3.0
_FEWEST_STEPS, _MOST_STEPS, _MOST_GRIDS = 16, 2**14, 8
_log = logging.getLogger("spectral_instanton")


def _agree(coarse: Level, fine: Level, noise: float, coarsen: Callable[[Array], Array]) -> bool:
    """Within ten times the problem's tolerance, in standard deviations. Steps of first order get ten times that."""
    random, sides = np.random.default_rng(0), (Discretisation(coarse), Discretisation(fine))
    values = np.empty((2, _PILOTS, coarse.model.observable.size))
    with np.errstate(all="ignore"):
        for pilot in range(_PILOTS):
            xi = np.sqrt(_BOOST * noise) * random.standard_normal(sides[1].noise_size)
            for side, discrete, own in zip(values, sides, (coarsen(xi), xi), strict=True):
                side[pilot] = discrete.observable.values(discrete.states(own, [discrete.steps]))[0]
        finite: Any = (np.abs(values) < 1e150).all(axis=2)
    if (finite[0] != finite[1]).sum() > 1 or finite.all(axis=0).sum() < 4:
        return False
    first, second = values[:, finite.all(axis=0)]
    # A path that is just escaping to infinity must not decide.
    difference, offset = (np.clip(x, *np.quantile(x, [0.05, 0.95], axis=0)) for x in (first - second, second))
    offset, spread = offset - offset.mean(axis=0), offset.std(axis=0)
    shifts = np.abs([difference.mean(axis=0) * spread, (difference * offset).mean(axis=0)])
    return bool((shifts <= (100 if coarse.model.held else 10) * coarse.accuracy.tolerance * spread**2).all())


def _on_double_steps(level: Level, noise: Array) -> Array:
    pairs, forced = noise.reshape(-1, 2, level.rank), level.model.noise.rank
    return np.hstack([pairs[:, :, :forced].sum(axis=1) / np.sqrt(2), pairs[:, 0, forced:]])


def _enough_steps(level: Level, noise: float) -> Level:
    while level.accuracy.auto_steps and level.mesh.lengths[0] > clock_limits(Discretisation(level)).min():
        level = level.with_half_steps()
    while level.accuracy.auto_steps:
        fine = level.with_half_steps()
        if _agree(level, fine, noise, functools.partial(_on_double_steps, fine)):
            break
        if fine.mesh.steps > _MOST_STEPS:
            _log.warning(
                "samples at the noise %g still depend on the step with %d steps, as they do in chaos or where paths "
                "blow up: give time.steps, and compare two values",
                noise,
                level.steps,
            )
            break
        level = fine
    return level


def for_direct_sampling(level: Level, noise: float) -> Level:
    if not level.accuracy.automatic:
        return level
    mesh = Mesh.even(level.duration, _FEWEST_STEPS) if level.accuracy.auto_steps else level.mesh
    level = _enough_steps(level.with_mesh(mesh).with_points(level.models.first.space.resolution), noise)
    for grids_left in reversed(range(_MOST_GRIDS if level.accuracy.auto_points else 0)):
        fine = finer_grid(level, np.sqrt(sum(level.model.powers())), 1.3)
        if _agree(level, fine, noise, lambda xi: Waypoint(xi, xi, fine).on(level)):  # noqa: B023
            break
        if not grids_left:
            raise ComputationError(
                f"samples at the noise {noise:g} keep changing with the grid: give model.points", "unresolved"
            )
        level = _enough_steps(fine, noise)
    return level


def on_one_mesh(branches: list[Instanton], noise: float | None) -> list[Instanton]:
    """The branches on a mesh and grid that resolve them, and random paths about them if there is a `noise`."""
    level = branches[0].level
    if not level.accuracy.automatic:
        return branches
    mesh, points = level.mesh, max(branch.level.points for branch in branches)
    if noise is not None:
        typical = for_direct_sampling(level, noise)
        mesh, points = mesh.limited(typical.mesh.lengths[0]), max(points, typical.model.space.resolution)
    common = level.with_mesh(mesh).with_points(points)
    return [moved(branch, common) for branch in branches]
