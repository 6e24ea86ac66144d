"""The stable state that an equation comes to rest in, without noise."""

import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import InputError
from . import sweeps
from .discretisation import Discretisation
from .level import Level
from .mesh import Mesh
from .model import Model

MOST_STEPS = 2**15
# Times are doubled from the shortest in the problem, so this many span rates that are 10³⁰ apart.
DOUBLINGS = 100
# States that differ by this share of their values count as the same, since round-off adds up over many steps.
_BLUR = 1e-11
# What a few operations leave of terms that cancel.
_ROUND_OFF = 1e-14
# A state rests once its motion has fallen to this share of the largest that it had.
_AT_REST = 1e-8
# The way there is followed to this share of its length, so that it ends in the right basin.
_ON_THE_WAY = 1e-4
NO_DENSITY = "there is no stationary density about a stable state"


def field_sizes(model: Model, state: Array) -> Array:
    return np.sqrt(model.space.by_field(state**2).sum(axis=-1))


def _on_even_steps(level: Level, duration: float, steps: int) -> Discretisation:
    return Discretisation(level.with_mesh(Mesh.even(duration, steps, exponential=True)))


def _change_of_drift(discrete: Discretisation, state: Array, direction: Array) -> Array:
    nonlinear = discrete.operator(sweeps.TANGENT, direction, discrete.base_at(state))
    return discrete.model.linear.apply(direction) + nonlinear


def short_time(level: Level) -> float:
    """About the shortest in the problem, or else any.

    It comes from a power iteration of ∇N, which forgets the units of the unknowns after its first few rounds.
    """
    model = level.model
    discrete = _on_even_steps(level, 1.0, 1)
    direction = model.generic_rows(1)[0]
    rates = []
    with np.errstate(all="ignore"):
        for _ in range(12):
            change = _change_of_drift(discrete, model.initial, direction / norm(direction))
            if not 0 < norm(change) < math.inf:
                break
            rates.append(norm(change))
            direction = change
    # Six rounds hold whole cycles of a coupling that goes round two or three unknowns.
    return 0.1 / math.exp(np.mean(np.log(rates[-6:]))) if rates else 1.0


def _rests_to_round_off(level: Level, state: Array) -> bool:
    """Whether the last digits of the equation's numbers explain the drift. A state at zero offers no other scale."""
    discrete = _on_even_steps(level, 1.0, 1)
    nonlinear = discrete.operator(sweeps.VALUE, state)
    numbers = discrete.step.nonlinear.parameters
    numbers *= 1 + _BLUR * np.sin(np.arange(len(numbers)) ** 1.5)
    rounding = _ROUND_OFF / _BLUR * field_sizes(level.model, discrete.operator(sweeps.VALUE, state) - nonlinear)
    return bool((field_sizes(level.model, level.model.linear.apply(state) + nonlinear) <= rounding).all())


class _Speeds:
    """Tells whether the drift has died down. Over a time that is short for a slow field, its motion would not."""

    def __init__(self, level: Level) -> None:
        self._discrete = _on_even_steps(level, 1.0, 1)
        self._generic = level.model.generic_rows(1)[0]
        self._largest = field_sizes(level.model, 0 * self._generic)

    def have_vanished(self, state: Array) -> bool:
        model = self._discrete.model
        speeds = field_sizes(model, model.linear.apply(state) + self._discrete.operator(sweeps.VALUE, state))
        self._largest = np.fmax(self._largest, speeds)
        blurred = _BLUR * self._generic * model.space.by_coordinate(field_sizes(model, state))
        blur = field_sizes(model, _change_of_drift(self._discrete, state, blurred))
        return bool((speeds <= _AT_REST * self._largest + np.nan_to_num(blur, posinf=0)).all())


def stable_state(level: Level, start: Array | None = None) -> Array:
    """Where a state, by default the initial one, goes without noise, in stretches of doubling length."""
    model = level.model
    state = model.initial if start is None else start
    if _rests_to_round_off(level, state):
        return state
    duration = short_time(level)
    steps = 8
    reach = field_sizes(model, 0 * state)
    speeds = _Speeds(level)

    def run(count: int, factor: float = 1.0) -> Array:
        end = factor * state[None]
        sweeps.forward(_on_even_steps(level, duration, count).step, end, sweeps.NO_ROWS, 0, count, sweeps.NO_TAPE)
        return end[0]

    def agree(coarse: Array, fine: Array) -> bool:
        way = np.maximum(reach, field_sizes(model, fine - state))
        return bool(
            (field_sizes(model, fine - coarse) <= blur + _BLUR * field_sizes(model, state) + _ON_THE_WAY * way).all()
        )

    with np.errstate(all="ignore"):
        # A field that rests at zero still gets the round-off of the others.
        blur = np.nan_to_num(field_sizes(model, run(steps, 1 + _BLUR) - run(steps)), posinf=0)
        for _ in range(DOUBLINGS):
            coarse = run(steps)
            while not agree(coarse, fine := run(2 * steps)):
                steps *= 2
                if steps > MOST_STEPS:
                    raise InputError(f"{NO_DENSITY}: without noise, the initial state keeps moving or blows up")
                coarse = fine
            moved = field_sizes(model, fine - state)
            state = fine
            reach = np.maximum(reach, moved)
            has_stopped = (moved <= _AT_REST * reach + blur + _BLUR * field_sizes(model, state)).all()
            if speeds.have_vanished(state) and has_stopped:
                return state
            duration *= 2
    raise InputError(f"{NO_DENSITY}: without noise, the initial state keeps moving")
