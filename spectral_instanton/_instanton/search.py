"""What the optimisers share: their options, one evaluated point, and the test of convergence."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core import checks
from .._core.arrays import Array, norm
from .._core.codec import storable
from .._core.errors import ComputationError, InputError
from .._core.monitor import UNWATCHED, Monitor
from .._dynamics.discretisation import Discretisation
from .._dynamics.feedback import Feedback, HeldPath
from .._dynamics.level import Level
from .._dynamics.path import Path
from .history import NoiseHistory

METHODS = ("chernykh-stepanov", "lbfgs")
# A converged point that misses its target by this share of it may lie at a pole of the observable. It does, if the
# logarithm of |∇F|² changes by this much over one more step.
_SUSPECT_MISS = 0.02
_CHANGE_AT_A_POLE = 0.4


@dataclass
class SearchOptions:
    method: str = "chernykh-stepanov"
    tolerance: float = 1e-9
    max_iterations: int = 500
    starts: int = 0
    seed: int = 0
    check_minimum: bool = True
    survey: bool | None = None

    def __post_init__(self) -> None:
        self.method = checks.choice("instanton method", self.method, METHODS)
        self.tolerance = checks.fraction("tolerance", self.tolerance)
        self.max_iterations = checks.count("max_iterations", self.max_iterations, 1, 10**7)
        self.starts = checks.count("starts", self.starts, 0, 10**4)
        self.seed = checks.seed("seed", self.seed)
        self.check_minimum = checks.flag("check_minimum", self.check_minimum)
        self.survey = None if self.survey is None else checks.flag("survey", self.survey)


def blow_up(level: Level) -> ComputationError:
    remedy = "" if level.accuracy.auto_steps else "raise time.steps (and model.points for a PDE), or "
    domain = ", or left the domain of the noise's amplitude" * bool(level.model.multiplicative)
    return ComputationError(f"the path blew up{domain}: {remedy}choose a milder target", "blow-up")


def unreachable(reason: str) -> ComputationError:
    return ComputationError(
        f"{reason}: check that the forcing can bring the observable to this value",
        "unreachable",
    )


def _least_correlation(gram: Array) -> float:
    lengths = np.sqrt(gram.diagonal())
    return float(np.linalg.eigvalsh(gram / np.outer(lengths, lengths))[0])


class Iterate:
    """A noise ξ with F(ξ) and ∇F, judged against a target a.

    `slope` is the multiplier λ for which ∇Fᵀλ meets the linearised constraint, and that noise is `image`:
    the Chernykh–Stepanov update. An instanton is its own image.
    """

    def __init__(self, path: Path, target: Array) -> None:
        self.path = path
        self.target = target
        self.noise = path.noise
        self.level = path.discrete.level
        if not path.finite:
            raise blow_up(self.level)
        self.gradient = path.gradient
        self.miss = target - path.value
        self.gram = self.gradient @ self.gradient.T
        variances = self.gram.diagonal().tolist()
        if not all(variance < 1e250 for variance in variances):
            raise blow_up(self.level)
        if min(variances) < 1e-250 or (len(variances) > 1 and _least_correlation(self.gram) < 1e-13):
            raise unreachable("the observable does not respond to the noise")
        self.inverse_gram = 1 / self.gram if len(variances) == 1 else np.linalg.inv(self.gram)
        self.length = norm(self.noise)
        projected = self.inverse_gram @ (self.gradient @ path.action_gradient)
        self.slope = projected + self.inverse_gram @ self.miss
        # The action, corrected to first order for what is left of the miss.
        self.action = self.length**2 / 2 + float((self.slope + projected) @ self.miss) / 2
        scale = max(self.length, 1e-150)
        self.residual = norm(path.action_gradient - projected @ self.gradient) / scale
        round_off = math.sqrt(path.discrete.steps) * path.discrete.space.total(
            np.abs(path.observable_gradient) @ np.abs(path.final)
        )
        miss = self.miss * (np.abs(self.miss) > 4e-15 * (round_off + np.abs(target)))
        self.constraint_residual = math.sqrt(abs(miss @ self.inverse_gram @ miss)) / scale
        self.error = max(self.residual, self.constraint_residual)

    @functools.cached_property
    def image(self) -> Array:
        return self.slope @ self.gradient


@storable
class Waypoint(NamedTuple):
    """A noise that reaches a target, or nearly, on the mesh and grid of its problem."""

    target: Array
    noise: Array
    level: Level

    def on(self, level: Level) -> Array:
        if level.mesh is self.level.mesh and level.model is self.level.model:
            return self.noise
        history = NoiseHistory(self.noise.reshape(self.level.steps, -1), self.level.model.labels, self.level.mesh)
        return np.ravel(history.for_level(level))  # type: ignore[arg-type]


def waypoint_of(iterate: Iterate) -> Waypoint:
    return Waypoint(iterate.target, iterate.noise, iterate.level)


@dataclass
class Goal:
    """One call of an optimiser: reach `target` from `start` without straying further than `radius`."""

    level: Level
    target: Array
    start: Array
    tolerance: float
    radius: float = np.inf
    # The longest step of a descent, relative to |ξ|.
    stride: float = 0.5
    is_known: Callable[[Array], bool] | None = None
    feedback: Feedback | None = None
    # Another discretisation of the level, on which paths near the start cost less.
    shortcut: Discretisation | None = None

    def check(self, noise: Array) -> None:
        if self.is_known is not None and self.is_known(noise):
            raise ComputationError("the descent leads to a known minimum", "known")
        if self.radius < np.inf and norm(noise - self.start) > self.radius:
            raise unreachable("the branch of instantons ends or turns back before the target")


class Search:
    """Evaluates iterates on any mesh and grid of one problem, counts the work, and offers checkpoints."""

    def __init__(self, level: Level, options: SearchOptions, monitor: Monitor = UNWATCHED) -> None:
        self.level = level
        self.options = options
        self.monitor = monitor
        self.gradients = self.iterations = 0
        # Only the main branch is worth resuming: a side search could replace it with a worse one.
        self.on_main_branch = False
        # A point that is going to be refined need not be found exactly.
        self.tolerance = max(options.tolerance, min(1e-2 * level.accuracy.tolerance, 1e-5) * level.accuracy.automatic)
        # Where an optimiser last gave up, and where a continuation did.
        self.stalled: Waypoint | None = None
        self.branch_end: Waypoint | None = None
        # Whether paths to the present target are known to need feedback.
        self.amplifies = False
        self._recent: dict[Any, Discretisation] = {}

    def discrete(self, level: Level) -> Discretisation:
        """A sweep comes back to the same few meshes, so their discretisations are kept while they are small."""
        key = level.mesh, level.model
        if (found := self._recent.pop(key, None)) is None:
            self._recent = dict([item for item in self._recent.items() if item[1].has_small_tapes][-8:])
            try:
                level.planner.require(0, f"a mesh of {level.steps} steps", "raise time.tolerance or resources.memory")
            except InputError as error:
                raise ComputationError(str(error), "unresolved") from None
            found = Discretisation(level)
        self._recent[key] = found
        return found

    def evaluate(self, goal: Goal, noise: Array) -> Iterate:
        state = {"target": goal.target, "noise": noise}
        self.monitor.checkpoint("search", lambda: state | goal.level.layout() if self.on_main_branch else {})
        self.gradients += 1
        discrete = goal.shortcut or self.discrete(goal.level)
        return Iterate(
            HeldPath(discrete, noise, goal.feedback) if goal.feedback else Path(discrete, noise), goal.target
        )

    def accepted(self, goal: Goal, at: Iterate) -> Iterate:
        """Refuses a pole of the observable, where the gradient is so steep that any miss looks small.

        But such a gradient does not outlast the step to the target.
        """
        if not at.constraint_residual or (np.abs(at.miss) <= _SUSPECT_MISS * np.abs(at.target)).all():
            return at
        # A target near zero says nothing of the observable's size.
        discrete = at.path.discrete
        at_the_start = np.nan_to_num(discrete.observable.values(discrete.model.initial[None])[0], posinf=0, neginf=0)
        if (np.abs(at.miss) > _SUSPECT_MISS * (np.abs(at.target) + np.abs(at_the_start))).any():
            corrected = self.evaluate(goal, at.path.variables + at.miss @ at.inverse_gram @ at.gradient)
            if (np.abs(np.log(corrected.gram.diagonal() / at.gram.diagonal())) > _CHANGE_AT_A_POLE).any():
                raise unreachable("the search ends where the observable is singular")
        return at

    def not_converged(self, iterate: Iterate) -> ComputationError:
        self.stalled = waypoint_of(iterate)
        return ComputationError(
            f"the optimiser stopped at a relative residual of {iterate.error:.1e}: raise "
            "instanton.max_iterations or instanton.tolerance, or try the other instanton.method"
            + ". It was still far from the target, which may be out of reach"
            * (iterate.constraint_residual > 0.1),
            "not-converged",
        )
