"""Fields that are split over ranks, and whole ones on a small grid, where symmetries and rough searches cost little."""

import dataclasses
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._core.parallel import ALONE, Team, team_for
from .._physics.equation import Equation, equation_of
from .._physics.setting import Setting
from .._spectral.grid import next_points
from .discretisation import Discretisation
from .level import Level
from .model import Model, Models


def shared_by(equation: Equation, team: Team) -> Equation:
    form: Any = equation.form
    if team is form.space.team:
        return equation
    return equation_of(type(equation), form.shared_by(team))


def require_splittable(equation: Equation, setting: Setting, team: Team, stationary: bool) -> None:
    space: Any = equation.form.space
    reasons = {
        "that needs two or three dimensions": space.dimension < 2,
        "a covariance between grid points has no slabs": setting.tied_to_grid,
        "the stationary density is not computed that way; give a long duration": stationary,
        "there are more ranks than points along the first axis": space.dimension and space.grid.shape[0] < team.size,
    }
    for reason, holds in reasons.items():
        if holds:
            raise InputError(f"the fields cannot be split over ranks: {reason}")


def workers_for(level: Level, comm: Any) -> Team:
    """Those who divide samples or columns. Ranks that share the fields all do the same."""
    return team_for(comm) if level.planner.slabs == 1 else ALONE


def _points_for_the_forcing(model: Model) -> int:
    space: Any = model.space
    if model.setting.tied_to_grid:
        return space.resolution
    highest_modes = np.abs(model.labels[:, 2:]).max(axis=0)
    needed = (3 * highest_modes + 1) * space.resolution / np.array(space.grid.shape)
    return min(next_points(needed.max()), space.resolution)


def unsplit(level: Level) -> Level:
    """On one rank, and on the smallest grid that holds the forcing."""
    models = level.models
    if models.small is None:
        equation = shared_by(level.equation, ALONE).replace(points=_points_for_the_forcing(models.first))
        setting = models.first.setting.on(equation.form)
        models.small = Models(equation, Model(setting, setting.factors(), models.initial), models.initial)
    small = models.small
    return dataclasses.replace(level, models=small, equation=small.equation, model=small.first)


def whole_discretisation(discrete: Discretisation) -> Discretisation:
    """The same one, unless its fields are split."""
    if discrete.planner.slabs == 1:
        return discrete
    level = unsplit(discrete.level)
    if level.rank != discrete.rank:  # the forcing grew with an automatic grid
        level = level.with_points(discrete.space.resolution)
    return Discretisation(level)
