"""L-BFGS on an augmented Lagrangian.

SciPy's L-BFGS-B does not serve here. It cannot step back from a path that blows up, forgets its curvature
pairs at every update of the multiplier, and stalls near a residual of 1e-8, where function values no
longer differ.
"""

from collections import deque

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .search import Goal, Iterate, Search, unreachable

_MEMORY = 20
# The penalty grows by a factor whenever a round has not halved the miss. Beyond the largest, we give up.
_FIRST_PENALTY = 30.0
_PENALTY_GROWTH = 4.0
_LARGEST_PENALTY = 1e9
# The usual constants of Wolfe's conditions, on the fall of the value and of the derivative.
_ENOUGH_FALL = 1e-4
_ENOUGH_FLATTENING = 0.9
_TRIALS = 20
# Values of the action that differ by less than this share are equal to round-off.
_ROUND_OFF = 1e-11


class _Lagrangian:
    """Φ = |ξ|²/2 + λ·m + (μ/2) mᵀG⁻¹m, where m = a − F(ξ) and G = ∇F∇Fᵀ makes μ dimensionless."""

    def __init__(self, iterate: Iterate, multiplier: Array, penalty: float) -> None:
        self.multiplier = multiplier
        self.penalty = penalty
        self.metric = iterate.inverse_gram
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)

    def updated_multiplier(self, at: Iterate) -> Array:
        return self.multiplier + self.penalty * self.metric @ at.miss

    def value(self, at: Iterate) -> float:
        return at.length**2 / 2 + float((self.multiplier + self.updated_multiplier(at)) @ at.miss) / 2

    def gradient(self, at: Iterate) -> Array:
        return at.path.action_gradient - self.updated_multiplier(at) @ at.gradient

    def direction(self, at: Iterate, gradient: Array) -> Array:
        """The two-loop recursion, started from the inverse of 1 + μ ∇FᵀG⁻¹∇F."""
        step = -gradient
        factors = []
        for moved, changed, product in reversed(self.pairs):
            factors.append(moved @ step / product)
            step -= factors[-1] * changed
        step -= np.linalg.solve(np.linalg.inv(self.metric) / self.penalty + at.gram, at.gradient @ step) @ at.gradient
        for moved, changed, product in self.pairs:
            step += (factors.pop() - changed @ step / product) * moved
        return step


def _line_search(search: Search, goal: Goal, function: _Lagrangian, at: Iterate, step: Array) -> Iterate | None:
    """Bisect for the Wolfe conditions. Within round-off of the value, the derivative alone decides."""
    descent = function.gradient(at) @ step
    value = function.value(at)
    if not descent < 0:
        return None
    longest = goal.stride * at.length / norm(step) if at.length else 1.0
    low = 0.0
    high = np.inf
    length = min(1.0, longest)
    found = None
    for _ in range(_TRIALS):
        try:
            trial = search.evaluate(goal, at.path.variables + length * step)
            derivative = function.gradient(trial) @ step
            rise = function.value(trial) - value
            is_level = rise <= _ROUND_OFF * at.length**2 and derivative < -_ENOUGH_FLATTENING * descent
            falls = rise <= _ENOUGH_FALL * length * descent or is_level
        except ComputationError:
            falls = False
        if falls and (derivative >= _ENOUGH_FLATTENING * descent or length >= longest):
            return trial
        if falls:
            low = length
            found = trial
        else:
            high = length
        length = min(3 * length, longest) if high == np.inf else 0.6 * low + 0.4 * high
    return found


def descend(search: Search, goal: Goal, iterations: int) -> tuple[Iterate, bool]:
    """Where the descent gets to, and whether it stalled there."""
    at = search.evaluate(goal, goal.start)
    function = _Lagrangian(at, at.inverse_gram @ (at.gradient @ at.path.action_gradient), _FIRST_PENALTY)
    last_miss = np.inf
    stalled = False
    for _ in range(iterations):
        if at.error <= goal.tolerance:
            break
        search.iterations += 1
        miss = np.sqrt(at.miss @ function.metric @ at.miss)
        if norm(function.gradient(at)) <= miss:
            # The inner problem is solved as well as the present multiplier deserves.
            function.multiplier = function.updated_multiplier(at)
            drift = np.trace(function.metric @ at.gram) / len(at.gram)
            if miss > last_miss / 2:
                function = _Lagrangian(at, function.multiplier, _PENALTY_GROWTH * function.penalty)
            elif not 0.5 < drift < 2:
                # The metric of the miss is out of date.
                function = _Lagrangian(at, function.multiplier, function.penalty)
            last_miss = np.sqrt(at.miss @ function.metric @ at.miss)
            if stalled := function.penalty > _LARGEST_PENALTY:
                break
        gradient = function.gradient(at)
        trial = _line_search(search, goal, function, at, function.direction(at, gradient))
        if trial is None:
            if stalled := not function.pairs:
                break
            function.pairs.clear()
            continue
        goal.check(trial.noise)
        moved = trial.path.variables - at.path.variables
        changed = function.gradient(trial) - gradient
        if moved @ changed > 1e-10 * norm(moved) * norm(changed):
            function.pairs.append((moved, changed, moved @ changed))
        at = trial
    return at, stalled


def lbfgs(search: Search, goal: Goal) -> Iterate:
    """Minimise |ξ|²/2 subject to F(ξ) = a. Being a descent method, this also leads away from saddles."""
    at, stalled = descend(search, goal, search.options.max_iterations)
    if at.error <= goal.tolerance:
        return search.accepted(goal, at)
    if stalled and at.constraint_residual > 1:
        raise unreachable(f"the observable got no nearer than {np.squeeze(at.path.value)}")
    raise search.not_converged(at)
