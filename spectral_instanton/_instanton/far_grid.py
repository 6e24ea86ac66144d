"""Weak small scales of the forcing and the given fields, which a derivative in the observable can magnify.

Comparing a grid with the next finer one does not show them if they lie beyond both. So a path is run once on the grid
that holds all of them, and the least action that its linear response allows is compared.
"""

import weakref

import numpy as np

from .._core.arrays import norm
from .._core.errors import ComputationError, InputError
from .._dynamics.discretisation import Discretisation
from .._dynamics.doubts import forcing_is_white
from .._dynamics.first_grid import first_resolution
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.model import Models
from .._dynamics.path import Path
from .search import Iterate, Waypoint

# Scales with less than this share of the power are taken to be round-off.
_ROUND_OFF = 1e-16
# The response is taken on at most so many steps, and the last is halved so often to reach the fast small scales.
_MOST_STEPS = 32
_HALVINGS = 12
_reaches: "weakref.WeakKeyDictionary[Models, int]" = weakref.WeakKeyDictionary()
_shares: "weakref.WeakKeyDictionary[Models, dict[int, float]]" = weakref.WeakKeyDictionary()


def _reach(level: Level) -> int:
    """The points that hold all that the user gave; 0 if there are none such."""
    models = level.models
    if models not in _reaches:
        setting = models.first.setting
        has_no_end = setting.tied_to_grid or level.planner.slabs > 1 or forcing_is_white(models.first)
        _reaches[models] = 0 if has_no_end else first_resolution(setting, models.initial, _ROUND_OFF)
    return _reaches[models]


def _graded(mesh: Mesh) -> Mesh:
    *earlier, last = mesh.coarsened(-(-mesh.steps // _MOST_STEPS)).lengths
    layer = last / 2.0 ** np.arange(1, _HALVINGS + 1)
    return Mesh(mesh.duration, np.concatenate([earlier, layer, layer[-1:]]), exponential=True)


def _least_action(level: Level, point: Waypoint, strength: float) -> float:
    path = Path(Discretisation(level), strength * point.on(level))
    return norm(Iterate(path, point.target).image) ** 2 / 2


def _share(point: Waypoint, far: Level) -> float:
    own = point.level.with_mesh(far.mesh)
    # Long steps can be unstable on the far grid. Under a weaker noise they are less so.
    for strength in (1.0, 0.3, 0.03):
        try:
            return abs(_least_action(far, point, strength) / _least_action(own, point, strength) - 1)
        except (ComputationError, ZeroDivisionError):
            continue
    return 0.0


def unheard_share(point: Waypoint) -> float:
    """By which share of the action the scales beyond its grid would change a path. Found once for each grid."""
    level = point.level
    if not level.points or not point.noise.any() or _reach(level) <= level.points:
        return 0.0
    known = _shares.setdefault(level.models, {})
    if level.points not in known:
        try:
            far = level.with_mesh(_graded(level.mesh)).with_points(_reach(level))
            far.planner.require(0, "the far grid", "")
        except InputError:
            return 0.0
        with np.errstate(all="ignore"):
            known[level.points] = _share(point, far)
    return known[level.points]
