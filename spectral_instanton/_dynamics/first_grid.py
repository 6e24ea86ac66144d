"""What a grid loses of the fields that the user gives, and the grid from which automatic points start."""

import contextlib
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._physics.setting import Setting
from .._spectral.grid import next_points


def finer_setting(setting: Setting) -> Setting | None:
    """On a few times the points, if that can be had."""
    space: Any = setting.shown.space
    points = space.wider_resolution
    try:
        return setting.on(setting.shown.with_resolution(points)) if points > space.resolution else None
    except InputError:
        return None


def _lost(fine: Array, coarse: Array, wider: Any, space: Any) -> float:
    """Of any field's variance: beyond the modes that `space` keeps, or aliased onto them. Both are values at points."""
    axes = tuple(range(1, fine.ndim))
    scalars = wider.scalars(len(fine))
    errors = ((fine - space.grid.resampled(coarse, fine.shape[1:])) ** 2).mean(axis=axes)
    aliased = errors / (fine.var(axis=axes) + 1e-20 * (fine**2).mean(axis=axes) + 1e-300)
    return max(scalars.share_beyond(scalars.to_state(fine) ** 2, space), min(float(aliased.max()), 1.0))


def lost_shares(setting: Setting, finer: Setting, initial: Any) -> tuple[float, float]:
    """Of the initial state, and of the coefficients."""
    spaces: list[Any] = [finer.shown.space, setting.shown.space]
    of_initial = 0.0
    # A function may return values on one grid only.
    with contextlib.suppress(InputError):
        if initial is not None:
            wider, power = spaces[0].power_of(initial)
            of_initial = wider.share_beyond(power, spaces[1])
        if callable(initial):
            fine, coarse = (space.sampled(initial) for space in spaces)
            of_initial = max(of_initial, _lost(fine, coarse, *spaces))
    given = setting.whole.coefficient_fields()
    return of_initial, _lost(finer.whole.coefficient_fields(), given, *spaces) if len(given) else 0.0


def _as_it_looks(setting: Setting, initial: Any, tolerance: float) -> int:
    """Enough points for the forcing and the initial state, as they look on a fine grid."""
    if setting.tied_to_grid:
        raise InputError(
            'a covariance between grid points fixes the grid: give a spectrum, or a number for points, not "auto"'
        )
    space: Any = setting.shown.space
    setting = setting.on(setting.shown.with_resolution(space.probing_resolution))
    form = setting.whole
    forced = 0
    space = form.space
    for power in (factor.power() for factor in setting.factors() if factor.rank):
        needed = space.resolution_for(power, 10 * tolerance)
        # White noise has no end. It starts small, and is refined for as long as the results change.
        white = needed >= space.resolution
        forced = max(forced, 2 * space.resolution_for(np.where(power > 0, 1.0, 0), 1 - 1e-9) if white else needed)
    if len(given := form.coefficient_fields()):
        scalars = space.scalars(len(given))
        forced = max(
            forced, min(scalars.resolution_for(scalars.to_state(given) ** 2, tolerance), space.resolution // 4)
        )
    if initial is None:
        return forced
    space = setting.shown.space
    space, power = space.power_of(initial)
    return max(forced, space.resolution_for(power, tolerance))


def first_resolution(setting: Setting, initial: Any, tolerance: float) -> int:
    """A pattern may be too fine even for the grid that is looked at first."""
    points = _as_it_looks(setting, initial, tolerance)
    while callable(initial) or len(setting.whole.coefficient_fields()):
        setting = setting.on(setting.shown.with_resolution(next_points(points)))
        if (finer := finer_setting(setting)) is None or max(lost_shares(setting, finer, initial)) < 0.05:
            break
        points = next_points(setting.shown.space.resolution + 1)
    return points
