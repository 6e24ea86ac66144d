"""Moving a noise between discretisations, and estimating how well one resolves an instanton."""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import InputError
from .._dynamics.path import states_along
from .._dynamics.problem import Problem
from .search import Iterate

TAIL_LIMIT = 1e-3
STEP_ERROR_LIMIT = 1e-3


@dataclass(frozen=True)
class NoiseHistory:
    """A noise of shape (steps, rank) with what is needed to read it without its problem."""

    values: Array
    labels: Array
    duration: float

    def for_problem(self, problem: Problem) -> Array:
        """The same forcing history on another grid, step or duration. The final times coincide."""
        if self.labels.shape[1] != problem._noise.labels.shape[1]:
            raise InputError("the start belongs to a problem of another dimension or kind of forcing")
        columns = {label: i for i, label in enumerate(map(tuple, self.labels.tolist()))}
        source = np.array([columns.get(tuple(label), -1) for label in problem._noise.labels.tolist()])
        return _resample(self.values, self.duration, problem.steps, problem.duration)[:, source] * (source >= 0)


def _resample(noise: Array, duration: float, steps: int, new_duration: float) -> Array:
    """Interpolate linearly between the middles of the steps; there is no noise before the old start."""
    ratio = new_duration / steps / (duration / len(noise))
    places = len(noise) - 0.5 + (np.arange(steps) + 0.5 - steps) * ratio
    left = np.clip(np.floor(places).astype(int), 0, max(len(noise) - 2, 0))
    right, weight = np.minimum(left + 1, len(noise) - 1), (places - left)[:, None]
    return (noise[left] + weight * (noise[right] - noise[left])) * (np.sqrt(ratio) * (places >= -0.5))[:, None]


def assess(iterate: Iterate) -> tuple[float, float, list[str]]:
    """The spectral tail, the estimated step error of the action, and warnings about them.

    The tail is the r.m.s. of u in the outer fifth of the kept wavenumbers, relative to that of u. The step
    error comes from one sweep at half the step: the Lagrangian |ξ|²/2 − slope·(F − a) is stationary, so
    its value at the interpolated noise is the finer action but for terms of fourth order.
    """
    problem = iterate.path.problem
    noise = _resample(iterate.path.noise, problem.duration, 2 * problem.steps, problem.duration)
    states = states_along(problem, noise, [problem.steps * n // 4 for n in range(1, 9)], problem._half_step_engine)
    finer = norm(noise) ** 2 / 2 - iterate.slope @ (problem._observable.values(states[-1:])[0] - iterate.target)
    step_error = float(4 / 3 * (iterate.action - finer))
    tail, warnings = 0.0, []
    if problem._grid is not None and states.any():
        outer = np.abs(problem._grid._modes).max(axis=0) > 0.8 * problem._grid._highest
        power = (states.reshape(len(states), -1, len(outer), 2) ** 2).sum(axis=(1, 3))
        tail = float(np.sqrt(power[:, outer].sum(axis=1).max() / power.sum(axis=1).max()))
    if not tail <= TAIL_LIMIT:
        warnings.append(f"the spectrum's tail is {tail:.1e}: raise model.points")
    if not abs(step_error) <= STEP_ERROR_LIMIT * iterate.action + 1e-8:
        warnings.append(f"the step changes the action by about {step_error:.1e}: raise time.steps")
    return tail, step_error, warnings
