"""The description of what is to be computed: a stochastic equation, its forcing and an observable."""

import dataclasses
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._core.parallel import ALONE, Team, team_for
from .._core.portable import owned
from .._physics.equation import Equation
from .._physics.forcing import Forcing
from .._text.expressions import as_initial, as_observable
from .._text.extension import setting_of
from .._text.start import sorted_for
from .first_grid import first_resolution
from .level import Accuracy, Level, Resources
from .mesh import MAX_STEPS, Mesh
from .model import Model, Models
from .operators import Operators
from .stationary import about_the_stable_state, require_steady
from .whole import require_splittable, shared_by

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

DEFAULT_TOLERANCE = 1e-4
# Time and memory are planned for so many automatic steps, which is about what the finest mesh has.
_EXPECTED_STEPS = 100
_problems: "weakref.WeakValueDictionary[Level, Problem]" = weakref.WeakValueDictionary()


def checked_duration(name: str, value: Any) -> float:
    endless = value in ("inf", math.inf) if isinstance(value, str | float) else False
    return math.inf if endless else checks.positive(name, value)


def checked_tolerance(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 2:
        return [checks.fraction(name, part) for part in value]
    return checks.fraction(name, value)


class Problem(checks.Fixed):
    """du/dt + N(u) = η on −duration ≤ t ≤ 0, with ⟨η η′⟩ = ε χ δ(t − t′), and the observable O(u(0)).

    A Problem never changes, and may be copied, pickled and shared among threads.

    Args:
        equation: A built-in equation, one from `equations`, or an `SPDE`, `SDE` or `CustomEquation`.
        forcing: The covariance χ. For equations from text, a dictionary may give each noise its own, and an SDE takes
            None. It may also be None if there is a `random_initial`.
        observable: A name, an expression, a list of expressions, a function or an `Observable`.
        duration: T. If it is infinite, the density is the stationary one about the stable state that `initial` relaxes
            to, and the attribute `duration` is the first window.
        steps: The number of even time steps, or "auto".
        tolerance: The error to which automatic steps and points are extrapolated: relative for the action, and absolute
            for log_prefactor. A pair gives one for each.
        initial: u(−T), zero by default: an expression, a table by unknown, or what `Equation.to_state` takes.
        random_initial: The covariance χ₀, made as a forcing is. A Gaussian field of covariance ε χ₀ is added to
            `initial`.
        correlation_time: τ, with which δ(t) becomes exp(−|t|/τ)/(2τ).
        memory: The budget of one rank in GiB. Paths that exceed it are checkpointed and recomputed.
        threads: The number of FFTW and BLAS threads of one rank.
        sectors: Whether fluctuations are split by the instanton's symmetries. By default that is done in large
            problems.
        comm: An MPI communicator whose ranks split every field between them. They must make and use the problem
            together.
    """

    def __init__(
        self,
        equation: Equation,
        forcing: Forcing | Mapping[str, Forcing] | None,
        observable: Any,
        *,
        duration: float = 1.0,
        steps: int | str = 1000,
        tolerance: float | Sequence[float] = DEFAULT_TOLERANCE,
        initial: Any = None,
        random_initial: Forcing | None = None,
        correlation_time: float | None = None,
        memory: float | None = None,
        threads: int = 1,
        sectors: bool | None = None,
        comm: Any = None,
    ) -> None:
        if not isinstance(equation, Equation):
            raise InputError(f"equation must be an SDE, an SPDE or a CustomEquation, not {equation!r}")
        stationary = checked_duration("duration", duration) == math.inf
        steps = checks.count_or_auto("steps", steps, 1, MAX_STEPS)
        tolerances = np.broadcast_to(checked_tolerance("tolerance", tolerance), 2).tolist()
        accuracy = Accuracy(steps == "auto", equation.form.space.automatic, stationary, *tolerances)
        resources = Resources(
            sectors=None if sectors is None else checks.flag("sectors", sectors),
            threads=checks.count("threads", threads, 1, 1024),
            memory=None if memory is None else checks.positive("memory", memory),
        )
        mesh = Mesh.even(
            1.0 if stationary else float(duration),
            _EXPECTED_STEPS if accuracy.auto_steps else int(steps),
            exponential=accuracy.auto_steps,
        )
        if correlation_time is not None:
            checks.positive("correlation_time", correlation_time)
        given = {
            "forcing": dict(forcing) if isinstance(forcing, Mapping) else forcing,
            "observable": as_observable(equation, observable),
            "initial": owned(initial),
            "random_initial": random_initial,
            "correlation_time": correlation_time,
        }
        # Any state will do to relax from.
        initial = None if stationary and initial is None else as_initial(equation, given["initial"], -mesh.duration)
        equation = sorted_for(equation, initial)
        if equation.form.needs_exponential_steps:
            mesh = dataclasses.replace(mesh, exponential=True)
        setting = setting_of(equation, forcing, observable, random_initial, correlation_time)

        if accuracy.auto_points:
            equation = equation.replace(points=first_resolution(setting, initial, accuracy.tolerance))
        if comm is not None and (team := team_for(comm)).size > 1:
            require_splittable(equation, setting, team, stationary)
            equation = shared_by(equation, team)
        setting = setting.on(equation.form)
        budgets = equation.form.space.team.collect(resources.own_budget)
        resources = dataclasses.replace(resources, shared_budget=min(budgets))

        # Refusals come from sizes alone, before anything large is allocated.
        resources.plan(setting, mesh.steps).require(
            0, "this problem", 'take fewer points or steps, or split the fields over ranks (resources.split = "fields")'
        )
        factors = setting.factors()
        resources.plan(setting, mesh.steps, rank=sum(factor.rank for factor in factors)).require(
            0, "this problem", "force fewer modes (k_max) or take fewer steps"
        )
        if not stationary:
            setting.whole.require_defined(mesh.duration)
        model = Model(setting, factors, initial, -mesh.duration)
        level = Level(given, accuracy, resources, Models(equation, model, initial), equation, model, mesh)
        if stationary:
            require_steady(model, random_initial is not None)
            level = about_the_stable_state(level)
        self._describe(level, steps)

    def _describe(self, level: Level, steps: int | str) -> None:
        """`level` is where a computation starts. Everything below the public functions works on levels."""
        self.level = level
        self.steps = steps
        self.equation = level.equation
        self.forcing = level.given["forcing"]
        self.duration = level.duration
        self.stationary = level.accuracy.stationary
        self.tolerance = level.accuracy.tolerance
        self.log_tolerance = level.accuracy.log_tolerance
        self.threads = level.resources.threads
        self.sectors = level.resources.sectors
        self._operators = Operators(level)
        if steps != "auto":
            _problems[level] = self

    def __repr__(self) -> str:
        duration = math.inf if self.stationary else self.duration
        parts = self.equation, self.forcing, self.level.given["observable"]
        return f"Problem({', '.join(map(repr, parts))}, duration={duration:g}, steps={self.steps!r})"

    @property
    def rank(self) -> int:
        """The number of forced directions, with those of a random initial state."""
        return self.level.rank

    @property
    def observable_size(self) -> int:
        """d′, the number of values that the observable has."""
        return self.level.model.observable.size

    @property
    def times(self) -> Array:
        """The steps + 1 times from −duration to 0."""
        if self.steps == "auto":
            raise InputError("with automatic steps every instanton has its own `times`")
        return self.level.mesh.times.copy()

    def replace(
        self,
        *,
        points: int | str | None = None,
        steps: int | str | None = None,
        duration: float | None = None,
        tolerance: float | Sequence[float] | None = None,
    ) -> "Problem":
        """The same problem at another resolution or duration."""
        changes = {"points": points, "steps": steps, "duration": duration, "tolerance": tolerance}
        given = {name: value for name, value in changes.items() if value is not None}
        return _posed_anew(self.level, self.level.model.space.team, **given)

    def observe(self, states: ArrayLike) -> Array:
        """O of state vectors, which lie along the last axis. Time integrals count as zero."""
        return self._operators.observe(states)

    def drift(self, states: ArrayLike, time: float = 0.0) -> Array:
        """N of state vectors, which lie along the last axis."""
        return self._operators.drift(states, time)

    def linearisation(self, state: ArrayLike, time: float = 0.0) -> "LinearOperator":
        """∇N at a state vector. Its transpose is the exact adjoint."""
        return self._operators.linearisation(state, time)

    def hessian(self, state: ArrayLike, momentum: ArrayLike, time: float = 0.0) -> "LinearOperator":
        """H = (∇∇N, p) at a state vector u and a vector p."""
        return self._operators.hessian(state, momentum, time)


def level_of(problem: Problem) -> Level:
    """Where a public function starts."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not {problem!r:.80}")
    return problem.level


def problem_at(level: Level) -> Problem:
    """How users see a level: as a problem that has its `times`, and its grid in `equation`."""
    if (problem := _problems.get(level)) is None:
        problem = Problem.__new__(Problem)
        problem._describe(level.with_widths(()), level.steps)  # noqa: SLF001
    return problem


def _posed_anew(level: Level, team: Team, **changes: Any) -> Problem:
    accuracy = level.accuracy
    equation = shared_by(level.equation, ALONE)
    if "points" in changes or accuracy.auto_points:
        equation = equation.replace(points=changes.pop("points", "auto"))
    arguments: dict[str, Any] = {
        "duration": math.inf if accuracy.stationary else level.duration,
        "steps": "auto" if accuracy.auto_steps else level.steps,
        "tolerance": [accuracy.tolerance, accuracy.log_tolerance],
        "memory": level.resources.memory,
        "threads": level.resources.threads,
        "sectors": level.resources.sectors,
    }
    return Problem(equation, comm=team, **level.given, **(arguments | changes))


def split_over(level: Level, team: Team) -> Level:
    """The first level of the same problem, with every field shared by the team."""
    return level if level.planner.slabs == team.size else _posed_anew(level, team).level


def checked_target(level: Level, target: ArrayLike) -> Array:
    value = np.atleast_1d(finite_array("a target", target))
    size = level.model.observable.size
    if value.shape != (size,):
        raise InputError(f"the observable has {size} values, so {target!r} is no target for it")
    return value
