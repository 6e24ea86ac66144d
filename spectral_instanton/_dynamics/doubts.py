"""Where a problem as it is computed may not be the one that the user meant."""

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.arrays import padded
from .._core.findings import Finding, Findings, passed, warning
from .._physics.grid_space import GridSpace
from .._text.seams import jumps_at_the_seam
from . import sweeps
from .discretisation import Discretisation
from .first_grid import finer_setting, lost_shares
from .level import Level
from .model import Model
from .whole import whole_discretisation

# The shares of the forcing's power, and of the variance of a given field, that a grid may lose without a warning.
_LOST_FORCING = 1e-3
_LOST_FIELD = 1e-4
_MORE_POINTS = "raise model.points"
_known: "weakref.WeakKeyDictionary[Model, Findings]" = weakref.WeakKeyDictionary()
_losses: "weakref.WeakKeyDictionary[Model, list[tuple[float, bool]]]" = weakref.WeakKeyDictionary()


def _mean_matters(discrete: Discretisation) -> bool:
    """Unless the equation conserves the mean. A mean flow that friction slows is as good as conserved."""
    space: Any = discrete.space
    if (first := discrete.model.setting.forcings[0].first) is None:
        return True
    field = space.project(np.cos(np.arange(1.0, np.prod(space.physical_shape) + 1) ** 1.5)[None])[0]
    rates = np.abs(space.blocks(discrete.operator(sweeps.VALUE, (discrete.model.initial + field / 100)[None]))[0])
    own = padded(field[: discrete.model.shown.size], space.size)
    damped = space.blocks(discrete.model.linear.apply(own)[None])[0][:, 0] != 0
    relevant = (rates[:, 0] > 1e-9 * rates.max(axis=1)) | (damped & (space.widths[space.owners] == 1))
    return bool(relevant[discrete.model.noise.labels[:, 0] - first].any())


def _lost_forcing(model: Model) -> list[tuple[float, bool]]:
    """For each spectrum: the share that the grid loses, and whether it has no end."""
    if (lost := _losses.get(model)) is None:
        lost = []
        is_spectrum = model.space.resolution and not model.setting.tied_to_grid
        if is_spectrum and (setting := finer_setting(model.setting)):
            wider: Any = setting.whole.space
            for power in (factor.power() for factor in setting.factors() if factor.rank):
                endless = wider.resolution_for(power, _LOST_FORCING) >= wider.resolution
                lost.append((wider.share_beyond(power, model.space), endless))
        _losses[model] = lost
    return lost


def forcing_is_white(model: Model) -> bool:
    """Whether it reaches the cut-off of every grid."""
    return any(lost > _LOST_FORCING and endless for lost, endless in _lost_forcing(model))


def _beyond_the_grid(level: Level) -> Iterator[Finding]:
    model = level.model
    for lost, endless in _lost_forcing(model):
        if lost > _LOST_FORCING and endless:
            message = (
                "the forcing is white, or reaches far beyond the cut-off of the grid. If the nonlinearity feels those "
                "scales, the prefactor grows with the cut-off, and has no limit without renormalisation"
            )
            remedy = "end the forcing at a forcing.k_max, or compare results as you raise model.points"
            yield warning("inputs", message, remedy, lost)
        elif lost > _LOST_FORCING:
            yield warning("inputs", f"{lost:.1%} of the forcing lies beyond the grid", _MORE_POINTS, lost)
    has_given_fields = level.models.initial is not None or len(model.given)
    if not has_given_fields or (setting := finer_setting(model.setting)) is None:
        return
    initial, coefficients = lost_shares(model.setting, setting, level.models.initial)
    if initial > _LOST_FIELD:
        message = f"{initial:.2%} of the initial state's variance lies beyond the grid"
        yield warning("inputs", message, _MORE_POINTS, initial)
    if coefficients > _LOST_FIELD:
        message = (
            f"a coefficient is not periodic in the box, or {coefficients:.2%} of its variance lies beyond the grid"
        )
        yield warning("inputs", message, _MORE_POINTS, coefficients)


def _of_the_mean(discrete: Discretisation) -> Iterator[Finding]:
    model = discrete.model
    if model.noise.drops_mean and _mean_matters(whole_discretisation(discrete)):
        message = "the spectrum is not zero at k = 0, but the mean is not forced, and it matters to this equation"
        yield warning("inputs", message, "say with forcing.mean (true or false) whether it should be")
    if model.start.drops_mean and not model.noise.drops_mean:
        message = "the initial spectrum is not zero at k = 0, but the mean is not random"
        yield warning("inputs", message, "say with random_initial.mean (true or false) whether it should be")


def _of_round_off(level: Level) -> Iterator[Finding]:
    model = level.model
    error = model.space.largest(np.array([model.linear.round_off(level.duration)]))[0]
    if error > level.accuracy.tolerance:
        message = f"a slow rate is the small difference of much faster ones, whose rounding moves it by {error:.1e}"
        yield warning("inputs", message, "write the equations for the slow combination, such as a total", error)


def doubts_about(discrete: Discretisation) -> Findings:
    """All of the kind "inputs"."""
    level = discrete.level
    if (findings := _known.get(level.model)) is None:
        doubts = [warning("inputs", doubt) for doubt in level.model.setting.observable.doubts]
        doubts += _of_round_off(level)
        if isinstance(discrete.space, GridSpace):
            doubts += _of_the_mean(discrete)
            setting = level.model.setting
            jumps = jumps_at_the_seam(setting.measured, setting.observable, level.given["initial"])
            doubts += [warning("inputs", jump) for jump in jumps]
            if not level.accuracy.auto_points:
                doubts += _beyond_the_grid(level)
        findings = _known[level.model] = tuple(doubts) or (passed("inputs"),)
    return findings
