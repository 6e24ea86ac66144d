"""The stable state about which a stationary density is taken, and a window in which fluctuations build up fully.

A path that starts in that state at −T has a density that differs from the stationary one by a term that decays as the
observable forgets. Refinement then doubles the window for each target until the results agree.
"""

import dataclasses
import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import InputError
from . import sweeps
from .discretisation import Discretisation
from .level import Level
from .mesh import Mesh
from .model import Model, Models
from .path import Path

_MOST_STEPS, _DOUBLINGS = 2**15, 60
_NONE = "there is no stationary density about a stable state"


def require_steady(model: Model, random_initial: bool) -> None:
    reasons = {
        "forgets its initial state, so that cannot be random": random_initial,
        "has no finite time integrals": model.setting.measured is not model.setting.shown,
        "needs an equation that does not depend on the time": model.pointwise.uses_time,
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise InputError(f"the stationary density (duration = inf) {reason}")


def _sizes(model: Model, state: Array) -> Array:
    return np.sqrt(model.space.by_field(state**2).sum(axis=-1))


def _on_even_steps(level: Level, duration: float, steps: int) -> Discretisation:
    return Discretisation(level.with_mesh(Mesh.even(duration, steps, exponential=True)))


def short_time(level: Level) -> float:
    """About the shortest in the problem, or else any."""
    model = level.model
    discrete = Discretisation(level.with_mesh(Mesh.even(1.0, 1)))
    direction = model.probe - model.initial
    change = model.linear.apply(direction) + discrete.operator(
        sweeps.TANGENT, direction, discrete.base_at(model.initial)
    )
    return 0.1 * norm(direction) / norm(change) if 0 < norm(change) < math.inf else 1.0


def stable_state(level: Level, start: Array | None = None) -> Array:
    """Where a state, by default the initial one, goes without noise, in stretches of doubling length."""
    model = level.model
    state = model.initial if start is None else start
    duration, steps, reach = short_time(level), 8, _sizes(model, 0 * model.initial)

    def run(count: int, factor: float = 1.0) -> Array:
        end = factor * state[None]
        sweeps.forward(_on_even_steps(level, duration, count).step, end, sweeps.NO_ROWS, 0, count, sweeps.NO_TAPE)
        return end[0]

    with np.errstate(all="ignore"):
        # A field that rests at zero still gets the round-off of the others.
        blur = np.nan_to_num(_sizes(model, run(steps, 1 + 1e-11) - run(steps)), posinf=0)
        for _ in range(_DOUBLINGS):
            coarse, fine = run(steps), run(2 * steps)
            while not (
                _sizes(model, fine - coarse) <= blur + 1e-4 * np.maximum(reach, _sizes(model, fine - state))
            ).all():
                if (steps := 2 * steps) > _MOST_STEPS:
                    raise InputError(f"{_NONE}: without noise, the initial state keeps moving or blows up")
                coarse, fine = fine, run(2 * steps)
            moved, state, duration = _sizes(model, fine - state), fine, 2 * duration
            reach = np.maximum(reach, moved)
            if (moved <= 1e-8 * reach + blur + 1e-13 * _sizes(model, state)).all():
                return state
    raise InputError(f"{_NONE}: without noise, the initial state keeps moving")


class _Memory:
    """How the steps of a window add to the variance of O, about the stable state and in the next order.

    That order is the change of ∇F under a weak steady forcing. It shows what O feels only through a nonlinearity.
    """

    def __init__(self) -> None:
        self._strength = 1e8

    def _next_order(self, free: Path, response: Array) -> Array:
        discrete, sizes = free.discrete, np.linalg.norm(free.gradient, axis=1)
        length = norm(discrete.generic_noise)
        for _ in range(30):
            path = Path(discrete, self._strength / length * discrete.generic_noise)
            change, moved = path.gradient - free.gradient, self._strength / length * response
            changes = np.linalg.norm(change, axis=1)
            if (
                norm(path.final - free.final - moved) <= 1e-2 * norm(moved)
                and (changes * (sizes > 0) <= 1e-2 * sizes).all()
            ):
                return change * (changes > 1e-9 * sizes)[:, None]
            self._strength /= 10
        return 0 * free.gradient

    def __call__(self, discrete: Discretisation) -> tuple[Array, Array, Array]:
        """The variances, the largest share of one that is forced before each node, and the growth of a response."""
        free = Path(discrete, np.zeros(discrete.noise_size))
        response = free.fluctuations(np.arange(1, 17) * discrete.steps // 16)
        rows = (
            np.vstack([free.gradient, self._next_order(free, response[-1])])
            if np.isfinite(response).all()
            else free.gradient
        )
        parts = (rows.reshape(len(rows), discrete.steps, -1) ** 2).sum(axis=2).cumsum(axis=1)
        before, after = _sizes(discrete.model, response).reshape(2, 8, -1).max(axis=1)
        shares = (parts / np.maximum(parts[:, -1:], 1e-300)).max(axis=0)
        return parts[: len(free.gradient), -1], np.r_[0, shares], np.maximum(after / np.maximum(before, 1e-300), 1)


def window(level: Level) -> float:
    """A weak mode that is slow adds little at first, so the search goes on until nothing at all is added."""
    duration, steps, growth, memory = short_time(level), 16, np.ones(1), _Memory()
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            coarse, _, rough_growth = memory(_on_even_steps(level, duration, steps))
            fine, shares, growth = memory(_on_even_steps(level, duration, 2 * steps))
            if not np.allclose(np.r_[coarse, rough_growth], np.r_[fine, growth], rtol=0.1, atol=0):
                if (steps := 2 * steps) > _MOST_STEPS:
                    break
            elif growth.max() > 1e4:
                break
            elif shares[steps] < 1e-11 and (shares[-1] or growth.max() < 1.01):
                start = np.interp(
                    math.log(level.accuracy.tolerance / 100), np.log(shares + 1e-300), np.linspace(-1, 0, len(shares))
                )
                return -duration * start if shares[-1] else duration
            else:
                duration *= 2
    if not growth.max() < 1e3:
        raise InputError(f"{_NONE}: the state that the path without noise ends in is unstable")
    raise InputError(f"{_NONE}: the observable feels a neutral mode, which diffuses for ever, or one far too slow")


def about_the_stable_state(level: Level) -> Level:
    """The level that starts from the stable state, and early enough."""
    setting = level.model.setting
    initial = level.model.to_physical(stable_state(level))
    model = Model(setting, setting.factors(), initial)
    settled = dataclasses.replace(level, model=model, models=Models(level.equation, model, initial))
    return settled.with_mesh(Mesh.even(window(settled), level.steps, level.mesh.exponential))
