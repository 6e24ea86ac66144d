"""The ways in which a level can be too coarse for a path, as the controller takes them.

The values are an action and a log_prefactor, of a target or of a rate.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.controller import Axis, Comparison, Reading
from .._core.errors import ComputationError, InputError
from .._core.findings import Finding, not_checked, warning
from .._dynamics.level import Level
from .adaptation import GRID_GROWTH, finer_grid, with_steps
from .far_grid import unheard_share
from .instanton import Instanton, as_waypoint
from .resolution import MORE_POINTS, MORE_STEPS, STEP_LIMITS, LocalErrors, step_warning, tail_warning

NAMES = ("the action", "log_prefactor")
# What a given grid may leave: in the action, relative to it, and in log_prefactor.
_GRID_LIMITS = (2e-3, 2e-2)
# Below this, the spectrum's tail bounds the errors of a grid. Above it, they have been seen to be far larger.
_NEGLIGIBLE_TAIL = 1e-4
# Grids are compared on about so many steps, if they are given more.
_STEPS_FOR_GRIDS = 48
# Estimated microseconds beyond which no level is computed merely to measure a given one.
_MOST_FOR_A_COMPARISON = 1e7
# Widths are halved at most so often.
_NARROWINGS = 8
_ROUGH_FORCING = (
    "keeps changing with the number of points, because the forcing is white: it reaches the cut-off of every grid. If "
    "the nonlinearity feels those scales, as a squared gradient does, there is no limit without renormalisation. "
    "End the forcing at a forcing.k_max"
)

# The state at the end of the path that a reading's result has.
FinalState = Callable[[Any], Array]
# A level with its steps fitted to the path of a result nearby.
Fitted = Callable[[Level, Any], Level]
# Estimated microseconds for a reading.
CostOf = Callable[[Level], float]


def step_orders(level: Level) -> tuple[int, int]:
    """Where a noise is a factor, log_prefactor has an error of first order in the step."""
    return 2, 1 if level.model.multiplicative else 2


def automatic_steps(remedy: str, rounds: int = Axis.rounds) -> Axis:
    def halved(level: Level, _result: Any) -> Level:
        return with_steps(level, level.mesh.halved) if level.accuracy.auto_steps else level.with_half_steps()

    return Axis("steps", "steps", remedy, halved, rounds, spacing=lambda level: 1 / level.steps)


def given_steps(local_errors: Callable[[Any], LocalErrors | None], cost: CostOf, trusted: bool = True) -> Axis:
    """Unless the local errors are `trusted` for log_prefactor, other steps decide."""

    def inspect(reading: Reading) -> Array | Finding:
        errors = local_errors(reading.result)
        if finding := step_warning(errors, reading.scales[0]):
            return finding
        assert errors is not None
        return np.array([errors.action, errors.log_prefactor if trusted else np.nan])

    def comparisons(reading: Reading) -> Iterator[Comparison]:
        level = reading.level
        order = np.array(step_orders(level))
        # An error of first order shows as well on double steps, which cost less.
        if level.model.multiplicative and level.steps >= 64:
            yield Comparison(level.with_mesh(level.mesh.coarsened(2)), 1 / (2.0**order - 1))
        elif cost(level) < _MOST_FOR_A_COMPARISON:
            yield Comparison(level.with_half_steps(), 1 / (1 - 0.5**order))

    return Axis("steps", "step", MORE_STEPS, limits=STEP_LIMITS, inspect=inspect, comparisons=comparisons)


def automatic_points(
    final_state: FinalState, remedy: str, white: bool, growth: float = GRID_GROWTH, rounds: int = Axis.rounds
) -> Axis:
    """Under a `white` forcing the values converge only as a power of the cut-off, if at all."""

    def finer(level: Level, result: Any) -> Level:
        return finer_grid(level, final_state(result), growth)

    def spacing(level: Level) -> float:
        """A sum over the modes beyond K is, to two orders, an integral from K + ½."""
        return 1 / ((level.points - 1) // 3 + 0.5)

    if white:
        return Axis("points", "points", remedy, finer, rounds, spacing=spacing, limitless=_ROUGH_FORCING)
    return Axis("points", "points", remedy, finer, rounds)


def with_steps_of_its_own(axis: Axis, fitted: Fitted) -> Axis:
    """For an axis whose finer values bring faster rates, which the same steps would not resolve."""
    finer = axis.finer
    assert finer is not None
    return dataclasses.replace(axis, outer=True, finer=lambda level, result: fitted(finer(level, result), result))


def _scaled_widths(level: Level, factor: float) -> Level:
    return level.with_widths([factor * width for width in level.model.widths])


def automatic_widths(remedy: str, fitted: Fitted) -> Axis:
    """Of the kinks. `fitted` must keep them."""
    axis = Axis(
        "kinks",
        "width of the kinks",
        remedy,
        lambda level, _result: _scaled_widths(level, 0.5),
        _NARROWINGS,
        spacing=lambda level: max(level.model.widths),
    )
    return with_steps_of_its_own(axis, fitted)


def given_widths(remedy: str) -> Axis:
    """They are the narrowest that given steps or points resolve. Their error may be of first order."""

    def comparisons(reading: Reading) -> Iterator[Comparison]:
        yield Comparison(_scaled_widths(reading.level, 2.0), 1.0)

    return Axis("kinks", "smoothing of the kinks", remedy, limits=STEP_LIMITS, comparisons=comparisons)


def _on_few_steps(level: Level) -> Level | None:
    """Grids differ by as much on long steps, which cost less. None if the steps are few already."""
    if level.steps < 2 * _STEPS_FOR_GRIDS:
        return None
    mesh = level.mesh.coarsened(level.steps // _STEPS_FOR_GRIDS)
    return level.with_mesh(dataclasses.replace(mesh, exponential=True))


def _coarser_grid(level: Level) -> Level | None:
    try:
        return level.with_points(2 * (3 * level.points // 8))
    except InputError:
        return None


def given_points(path_of: Callable[[Any], Instanton], final_state: FinalState, cost: CostOf, comparable: bool) -> Axis:
    """A grid is not `comparable` with others if they would pose another problem, as under a white forcing."""

    def inspect(reading: Reading) -> Array | Finding:
        instanton = path_of(reading.result)
        tail = instanton.spectral_tail
        if finding := tail_warning(tail):
            return finding
        if (share := unheard_share(as_waypoint(instanton))) > _GRID_LIMITS[0]:
            message = f"scales beyond the grid change the action by about {share:.1%}"
            return warning("points", message, MORE_POINTS, share)
        if tail < _NEGLIGIBLE_TAIL:
            return tail * reading.scales
        if not comparable:
            return not_checked("points", "the problem is another on another grid")
        return np.full(len(NAMES), np.nan)

    def comparisons(reading: Reading) -> Iterator[Comparison]:
        few = _on_few_steps(reading.level)
        for base in (None,) if few is None else (few, None):
            level = base or reading.level
            # The error falls quickly with the points, so the change from fewer bounds it.
            if coarser := _coarser_grid(level):
                yield Comparison(coarser, 1.0, base)
            try:
                finer = finer_grid(level, final_state(reading.result), GRID_GROWTH)
            except ComputationError:
                continue
            # The action alone costs little beside a prefactor.
            is_affordable = cost(finer) < max(_MOST_FOR_A_COMPARISON, cost(reading.level))
            yield Comparison(finer, np.array([1.0, 1.0 if is_affordable else np.nan]), base, decisive=True)

    return Axis(
        "points",
        "grid",
        MORE_POINTS,
        limits=_GRID_LIMITS,
        inspect=inspect,
        comparisons=comparisons,
        defines_the_problem=True,
    )


def automatic_duration(remedy: str, stationary: bool, rounds: int = Axis.rounds) -> Axis:
    def doubled(level: Level, _result: Any) -> Level:
        return level.with_mesh(level.mesh.lengthened(2 * level.duration))

    return Axis(
        "duration",
        "duration",
        remedy,
        doubled,
        rounds,
        limitless="keeps changing with the duration: the observable feels a mode that is neutral or far too slow",
        keeps_finer=not stationary,
        gathers_step_errors=stationary,
    )
