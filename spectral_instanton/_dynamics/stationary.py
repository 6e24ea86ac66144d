"""The stable state about which a stationary density is taken, and a window in which fluctuations build up fully.

A path that starts in that state at −T has a density that differs from the stationary one by a term that decays as the
observable forgets. Refinement then doubles the window for each target until the results agree.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import InputError
from .discretisation import Discretisation
from .last_step import with_graded_end
from .level import Level
from .mesh import Mesh
from .model import Model, Models
from .path import Path
from .rest import DOUBLINGS, MOST_STEPS, NO_DENSITY, field_sizes, short_time, stable_state

# The observable has forgotten the first half of a window if that adds only this share to its variance.
_FORGOTTEN = 1e-11
# A response that still grows by this factor belongs to a slow mode, which may reach the observable later, or to a
# neutral one that never does. It is followed for so many doublings of the time, while so many steps suffice.
_STILL_GROWING = 1.01
_DOUBLINGS_FOR_A_WEAK_MODE = 50
_STEPS_FOR_A_WEAK_MODE = 256
# A forcing is weak while the response is linear to this share.
_LINEAR = 1e-2
# Steps need not keep a symmetry exactly, so it is tested on so many times more of them.
_STEPS_FOR_A_TURN = 16
# The share of a state at rest that may be round-off.
_LAST_DIGITS = 1e-12
# A response that grows by this factor from one half of a window to the next is unstable.
_UNSTABLE = 1e3


def require_steady(model: Model, random_initial: bool) -> None:
    reasons = {
        "forgets its initial state, so that cannot be random": random_initial,
        "has no finite time integrals": model.setting.measured is not model.setting.shown,
        "needs an equation that does not depend on the time": model.pointwise.uses_time,
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise InputError(f"the stationary density (duration = inf) {reason}")


class _Memory(NamedTuple):
    """How the steps of a window add to the `variances` of O about the stable state, for a unit ∇O.

    At each of the `times`, `linear` is the largest share of a variance that is forced before. `whole` includes the
    next order: the change of ∇F under a weak steady forcing, which shows what O feels only through a nonlinearity.
    `growth` is that of each field's response from the first half of the window to the second.
    """

    times: Array
    variances: Array
    linear: Array
    whole: Array
    growth: Array

    def before(self, shares: Array, part: float) -> float:
        """The share of this first part of the window."""
        return float(np.interp((1 - part) * self.times[0], self.times, shares))

    def age_at(self, shares: Array, share: float) -> float:
        """How long before the end only so much has been forced."""
        return -float(np.interp(math.log(share), np.log(shares + 1e-300), self.times))

    def agrees_with(self, other: "_Memory") -> bool:
        same_variances = np.isclose(other.variances, self.variances, rtol=0.1, atol=0)
        same_growth = np.allclose(other.growth, self.growth, rtol=0.1, atol=0)
        # Steps that are far too long can get the variance right, and yet forget too slowly.
        own, others = (math.log(max(one.before(one.linear, 1 / 2), _FORGOTTEN / 100)) for one in (self, other))
        same_decay = abs(own - others) < (1 - own) / 8
        return bool(same_growth and same_decay and (same_variances | np.isnan(other.variances + self.variances)).all())


def _has_a_slope(free: Path) -> Array:
    """For each value of O, whether its gradient at rest is more than the round-off of the state makes it."""
    gradient = free.observable_gradient
    blurred = free.discrete.observable.gradient(free.final * (1 + _LAST_DIGITS))
    return np.linalg.norm(blurred - gradient, axis=1) < np.linalg.norm(gradient, axis=1)


class _Prober:
    """Forces the stable state in windows of any length. It remembers the strength that was weak enough."""

    def __init__(self, level: Level) -> None:
        self._level = level
        self._strength = 1e12

    def _free_path(self, duration: float, steps: int) -> Path:
        mesh = with_graded_end(Mesh.even(duration, steps, exponential=True), self._level.model.linear.gap)
        discrete = Discretisation(self._level.with_mesh(mesh))
        return Path(discrete, np.zeros(discrete.noise_size))

    def _next_order(self, free: Path, gradient: Array, response: Array) -> Array:
        discrete = free.discrete
        sizes = np.linalg.norm(gradient, axis=1)
        for strength in self._strength / 10.0 ** np.arange(30):
            factor = strength / norm(discrete.generic_noise)
            path = Path(discrete, factor * discrete.generic_noise)
            change = path.gradient - gradient
            changes = np.linalg.norm(change, axis=1)
            moved = factor * response
            state_is_linear = norm(path.final - free.final - moved) <= _LINEAR * norm(moved)
            if state_is_linear and (changes * (sizes > 0) <= _LINEAR * sizes).all():
                self._strength = strength
                return change * (changes > 1e-9 * sizes)[:, None]
        return 0 * free.gradient

    def memory(self, duration: float, steps: int) -> _Memory:
        free = self._free_path(duration, steps)
        discrete = free.discrete
        response = free.fluctuations(discrete.mesh.nearest(duration * np.arange(-15, 1) / 16))
        rows = free.gradient * _has_a_slope(free)[:, None]
        if np.isfinite(response).all():
            rows = np.vstack([rows, self._next_order(free, rows, response[-1])])
        parts = (rows.reshape(len(rows), discrete.steps, -1) ** 2).sum(axis=2).cumsum(axis=1)
        shares = np.pad(parts / np.maximum(parts[:, -1:], 1e-300), ((0, 0), (1, 0)))
        count = len(free.gradient)
        before, after = field_sizes(discrete.model, response).reshape(2, 8, -1).max(axis=1)
        growth = np.maximum(after / np.maximum(before, 1e-300), 1)
        # Near an extreme of O, the size of ∇O differs from mesh to mesh.
        slopes = (free.observable_gradient**2).sum(axis=1) * _has_a_slope(free)
        variances = parts[:count, -1] / slopes
        return _Memory(discrete.mesh.times, variances, shares[:count].max(axis=0), shares.max(axis=0), growth)

    def is_indifferent(self, duration: float, steps: int) -> bool:
        """Whether the state that an early push leaves behind is as good as the first, as one with another phase is.

        The push then turns ∇F by an angle, and changes neither its length nor O, where both would go as its square.
        """
        free = self._free_path(2 * duration, _STEPS_FOR_A_TURN * steps)
        push = free.discrete.generic_noise.copy()
        push[free.discrete.mesh.middles > -duration] = 0
        pushed = Path(free.discrete, 10 * self._strength / norm(push) * push)
        lengths = np.linalg.norm(free.gradient, axis=1)
        squared_angles = (np.linalg.norm(pushed.gradient - free.gradient, axis=1) / lengths) ** 2
        stretch = np.abs(np.linalg.norm(pushed.gradient, axis=1) / lengths - 1)
        shift = np.abs(pushed.value - free.value) / (lengths * self._strength)
        return bool((np.maximum(stretch, shift) < _LINEAR * squared_angles).all())


def window(level: Level) -> float:
    """A weak mode that is slow adds little at first, so the search goes on until nothing at all is added."""
    prober = _Prober(level)
    least_share = level.accuracy.tolerance / 100
    duration = short_time(level)
    steps = 16
    # The window if a mode that has not died yet never comes to matter.
    so_far = None
    with np.errstate(all="ignore"):
        for _ in range(DOUBLINGS):
            memory = prober.memory(duration, 2 * steps)
            if not memory.agrees_with(prober.memory(duration, steps)):
                steps *= 2
                if steps > (MOST_STEPS if so_far is None else _STEPS_FOR_A_WEAK_MODE):
                    break
                continue
            if memory.growth.max() > 10 * _UNSTABLE:
                break
            has_settled = memory.growth.max() < _STILL_GROWING
            forgets_at_first_order = memory.before(memory.linear, 1 / 2) < _FORGOTTEN * memory.linear[-1]
            if not memory.whole[-1]:
                # Nothing reaches the observable in either order, so only the state can tell.
                if has_settled:
                    return duration
            elif memory.before(memory.whole, 1 / 2) < _FORGOTTEN:
                so_far = so_far or memory.age_at(memory.whole, least_share)
                if has_settled or duration > so_far * 2**_DOUBLINGS_FOR_A_WEAK_MODE:
                    break
            elif forgets_at_first_order and prober.is_indifferent(duration, 2 * steps):
                return memory.age_at(memory.linear, least_share)
            else:
                so_far = None
            duration *= 2
    if so_far is not None:
        return so_far
    if not memory.growth.max() < _UNSTABLE:
        raise InputError(f"{NO_DENSITY}: the state that the path without noise ends in is unstable")
    raise InputError(f"{NO_DENSITY}: the observable feels a neutral mode, which diffuses for ever, or one far too slow")


def about_the_stable_state(level: Level) -> Level:
    """The level that starts from the stable state, and early enough."""
    setting = level.model.setting
    initial = level.model.to_physical(stable_state(level))
    model = Model(setting, setting.factors(), initial)
    settled = dataclasses.replace(level, model=model, models=Models(level.equation, model, initial))
    return settled.with_mesh(Mesh.even(window(settled), level.steps, level.mesh.exponential))
