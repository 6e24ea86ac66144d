"""How well a mesh and a grid resolve an instanton and the fluctuations about it, as its own path shows."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.codec import storable
from .._core.findings import Finding, not_checked, warning
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.path import Momenta, Path
from .._dynamics.step_errors import build_up_time, clock_limits, step_errors
from .search import Iterate

TAIL_NODES = 9
# The action is off by about a twentieth of the tail, and log_prefactor by about half of it.
TAIL_LIMIT = 3e-2
# What given steps may leave: in the action, relative to it, and in log_prefactor.
STEP_LIMITS = (1e-3, 5e-3)
MORE_STEPS = "raise time.steps"
MORE_POINTS = "raise model.points"
# Local errors of both signs cancel to a large part, but are not trusted to leave less than this share of their sum.
_UNCANCELLED = 0.1
# log_prefactor was seen to be off by up to this multiple of the error in the rate of a fluctuation.
_PREFACTOR_PER_RATE = 5.0


def action_of_drift(path: Path, inverse_gram: Array) -> float:
    """The action that it takes to move the observable as far as it moves on its own.

    Near the typical value, where the action vanishes, this is the scale against which its error is judged.
    """
    discrete = path.discrete
    states = discrete.states(np.zeros(discrete.noise_size), discrete.mesh.spread(5))
    values = discrete.observable.values(states)
    # The observable may stand still while the state that it feels turns, as the modulus of a wave does.
    felt = np.sqrt(discrete.space.total(((path.observable_gradient * np.ptp(states, axis=0)) ** 2).sum(axis=1)))
    distance = np.maximum(np.ptp(values, axis=0), felt) + 1e-9 * np.abs(values).max(axis=0)
    distance = np.nan_to_num(distance, nan=0, posinf=0)
    return float(distance**2 @ inverse_gram.diagonal()) / 2


def spectral_tail(path: Path, momenta: Array) -> float:
    """Of the path or of a fluctuation, whichever is worse. p is given at `TAIL_NODES` spread nodes."""
    discrete = path.discrete
    if not discrete.space.resolution:
        return 0.0
    nodes = discrete.mesh.spread(TAIL_NODES)
    of_path = discrete.space.spectral_tail(discrete.states(path.noise, nodes), momenta)
    return max(of_path, discrete.space.spectral_tail(path.fluctuations(nodes), momenta))


def tail_of(iterate: Iterate) -> float:
    if not iterate.level.points:
        return 0.0
    # Without a slope there is still a direction in which the observable responds.
    slope = iterate.slope if iterate.slope.any() else np.sqrt(iterate.inverse_gram.diagonal())
    return spectral_tail(iterate.path, iterate.path.momenta(slope, iterate.level.mesh.spread(TAIL_NODES)))


def tail_warning(tail: float) -> Finding | None:
    if tail <= TAIL_LIMIT:
        return None
    return warning("points", f"the spectrum's tail is {tail:.1e}", MORE_POINTS, tail)


@storable
@dataclass(frozen=True)
class LocalErrors:
    """What comparing each step with two half steps shows.

    `signed` estimates the action less its limit, and `action` bounds its size. `log_prefactor` is a rough bound, from
    one fluctuation; NaN if that says nothing. `follows_the_clock` is whether steps resolve the equation's own times.
    """

    signed: float
    action: float
    log_prefactor: float
    follows_the_clock: bool


def local_errors(iterate: Iterate) -> LocalErrors | None:
    """None if the memory does not allow it."""
    path = iterate.path
    level = iterate.level
    mesh = level.mesh
    if not level.planner.fits(level.planner.momenta_bytes):
        return None
    errors = step_errors(path, Discretisation(level.with_half_steps()), Momenta(path, iterate.slope))
    remembered = errors.rates @ np.diff(errors.memory, prepend=0)
    # The variance builds up in a layer at the start, which a long first step misses.
    layer = math.sqrt(errors.memory[0] / mesh.steps) * min(1, mesh.lengths[0] / build_up_time(path.discrete) / 6)
    of_a_fluctuation = max(remembered, errors.rates.max() / 20, layer)
    return LocalErrors(
        signed=errors.total,
        action=float(max(abs(errors.total), _UNCANCELLED * errors.unsigned.sum())),
        # A noise that is a factor leaves an error of first order, which no single fluctuation shows.
        log_prefactor=math.nan if level.model.multiplicative else float(_PREFACTOR_PER_RATE * of_a_fluctuation),
        follows_the_clock=not (mesh.lengths > clock_limits(path.discrete)).any(),
    )


def action_scale(level: Level, action: float, drift_action: float) -> float:
    """What errors of the action are relative to. Near the typical value the action itself vanishes."""
    return action + level.accuracy.tolerance * drift_action


def step_warning(errors: LocalErrors | None, scale: float) -> Finding | None:
    """If the local errors alone show that given steps are too long."""
    if errors is None:
        message = "the step's error was not estimated, for lack of memory"
        return not_checked("steps", message, "compare with other time.steps", "warning")
    if not errors.action <= STEP_LIMITS[0] * scale:
        message = f"the step changes the action by about {errors.action:.1e}"
        return warning("steps", message, MORE_STEPS, errors.action / max(scale, 1e-300))
    if not errors.follows_the_clock:
        return warning(
            "steps", "the step does not resolve how the equation depends on the time, or its waves", MORE_STEPS
        )
    return None


def coarseness(iterate: Iterate) -> list[Finding]:
    """Signs that given steps or a given grid are too coarse for a path."""
    accuracy = iterate.level.accuracy
    signs = []
    if not accuracy.auto_points:
        signs.append(tail_warning(tail_of(iterate)))
    if not accuracy.auto_steps:
        scale = action_scale(iterate.level, iterate.action, action_of_drift(iterate.path, iterate.inverse_gram))
        signs.append(step_warning(local_errors(iterate), scale))
    return [sign for sign in signs if sign is not None and sign.measured]
