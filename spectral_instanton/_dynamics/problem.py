"""A stochastic equation, its forcing and an observable, discretised in time."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, memory
from .._core.arrays import Array, aligned_zeros, finite_array
from .._core.errors import InputError
from .._core.jit import REAL
from .._physics.equation import Equation
from .._physics.forcing import Forcing
from .._physics.observables import as_observable
from .._physics.spde import SPDE
from .._spectral.grid import Grid
from .._spectral.transform import Transform, collocation_points
from . import sweeps
from .engine import Engine, scratch_size

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

MAX_STEPS = 10**7
# The part of the memory budget that recorded fields may take before paths are recomputed in segments.
_TAPE_SHARE = 0.4
# Noise histories that an optimiser or the test of the second variation holds at once.
_NOISE_COPIES = 90
_INTERPRETER_BYTES = 0.25 * memory.GIB


class Tape:
    """A buffer of recorded fields that all paths of a problem take turns to use."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.holds: Any = None

    @functools.cached_property
    def data(self) -> Array:
        return aligned_zeros(self._size)


class Problem(checks.Fixed):
    """du/dt + N(u) = η on −duration ≤ t ≤ 0, with ⟨η η′⟩ = ε χ δ(t − t′), and the observable O(u(0)).

    `observable` is a name, a function or an `Observable`. `initial` is u(−duration), zero by default; see
    `Equation.to_state`. `memory` is the budget of one rank in GiB: paths that exceed it are checkpointed and
    recomputed. `threads` is the number of FFTW and BLAS threads of one rank. A Problem owns scratch
    memory, so do not use it from two Python threads at once.
    """

    def __init__(
        self,
        equation: Equation,
        forcing: Forcing,
        observable: Any,
        *,
        duration: float = 1.0,
        steps: int = 1000,
        initial: Any = None,
        memory: float | None = None,
        threads: int = 1,
    ) -> None:
        if not isinstance(equation, Equation):
            raise InputError(f"equation must be an SDE, an SPDE or a CustomEquation, not {equation!r}")
        if not isinstance(forcing, Forcing):
            raise InputError(f"forcing must come from mexican_hat, flat_band, spectrum or covariance: {forcing!r}")
        self.equation, self.forcing = equation, forcing
        self.duration = checks.positive("duration", duration)
        self.steps = checks.count("steps", steps, 1, MAX_STEPS)
        self.threads = checks.count("threads", threads, 1, 1024)
        self._given = {"observable": observable, "initial": initial, "memory": memory}
        self._grid = equation.grid if isinstance(equation, SPDE) else None
        self._plan_memory(memory)
        self._noise = forcing._factorise(equation)
        self._require(0, "this problem", "force fewer modes (k_max) or take fewer steps")
        self._initial = np.zeros(equation.size) if initial is None else equation.to_state(initial)
        self._transform = None if self._grid is None else Transform(self._grid, self.threads)
        self._observable = as_observable(equation, observable)._bind(equation, self._transform)
        self._engine = Engine(equation, self._noise, self.duration / self.steps, self._transform)
        self._fields = Tape(2 * self._segment_steps * self._engine.input_size)
        self._weights = Tape(2 * self._segment_steps * self._engine.output_size)

    def _plan_memory(self, gibibytes: float | None) -> None:
        """Choose the length of a segment from sizes alone, before anything large is allocated."""
        given = None if gibibytes is None else checks.positive("memory", gibibytes) * memory.GIB
        self._budget = given or memory.default_budget()
        function, size = self.equation._pointwise, self.equation.size
        points = 1 if self._grid is None else collocation_points(self._grid) ** self._grid.dimension
        step_bytes = 2 * REAL * points * (function.inputs + function.outputs)
        fixed = _INTERPRETER_BYTES + REAL * scratch_size(points, max(function.inputs, function.outputs), size)
        fitting = int(_TAPE_SHARE * (self._budget - fixed) / step_bytes)
        leanest = math.ceil(math.sqrt(self.steps * REAL * size / step_bytes))
        segments = math.ceil(self.steps / max(fitting, leanest))
        self._segment_steps = math.ceil(self.steps / segments)
        # Three paths can be alive at once, each with its checkpoints.
        self._path_bytes = fixed + self._segment_steps * step_bytes + 3 * (segments + 1) * REAL * size
        memory.require(self._path_bytes, self._budget, "this problem", "take fewer points or steps")

    @property
    def _base_bytes(self) -> float:
        """The memory of finding an instanton."""
        return self._path_bytes + _NOISE_COPIES * REAL * self.steps * self.rank

    def _require(self, extra: float, what: str, remedy: str) -> None:
        memory.require(self._base_bytes + extra, self._budget, what, remedy)

    @property
    def rank(self) -> int:
        """The number of forced directions."""
        return self._noise.rank

    @property
    def observable_size(self) -> int:
        """d′, the number of values that the observable has."""
        return self._observable.size

    @property
    def times(self) -> Array:
        """The steps + 1 times from −duration to 0."""
        return np.linspace(-self.duration, 0, self.steps + 1)

    def replace(
        self, *, points: int | None = None, steps: int | None = None, duration: float | None = None
    ) -> "Problem":
        """The same problem at another resolution or duration."""
        equation = self.equation
        if points is not None:
            if not isinstance(equation, SPDE):
                raise InputError("an equation without a grid has no points")
            equation = equation._on(Grid(points, dimension=equation.grid.dimension, length=equation.grid.length))
        return Problem(
            equation,
            self.forcing,
            duration=self.duration if duration is None else duration,
            steps=self.steps if steps is None else steps,
            threads=self.threads,
            **self._given,
        )

    @functools.cached_property
    def _half_step_engine(self) -> Engine:
        return self._engine.with_step(self._engine.dt / 2)

    @functools.cached_property
    def _signature(self) -> list[float]:
        """One number each for the drift, the observable and the forcing, which changes if they do."""
        size = self.equation.size
        state = self._initial + 0.5 * np.sin(np.arange(1.0, size + 1) ** 1.5) / math.sqrt(size)
        parts = (self.drift(state), self.observe(state), self._noise.entries()[2])
        return [float(np.nansum(np.abs(part) * (2 + np.sin(np.arange(part.size))))) for part in parts]

    def _target(self, target: ArrayLike) -> Array:
        value = np.atleast_1d(finite_array("a target", target))
        if value.shape != (self.observable_size,):
            raise InputError(f"the observable has {self.observable_size} values, so {target!r} is no target for it")
        return value

    def _nodes(self, times: ArrayLike) -> list[int]:
        """The steps nearest to these times."""
        given = np.ravel(finite_array("times", times))
        if ((given > 0) | (given < -self.duration * (1 + 1e-12))).any():
            raise InputError(f"times must lie between {-self.duration} and 0")
        return [round((time / self.duration + 1) * self.steps) for time in given.tolist()]

    def _even_nodes(self, count: int) -> Array:
        """At most `count` evenly spread steps, the last among them."""
        return np.unique(np.rint(np.linspace(self.steps, 0, min(count, self.steps + 1))).astype(int))

    def _nonlinear(self, kind: int, columns: Array, state: Array | None = None, momentum: Array | None = None) -> Array:
        """n or one of its derivatives on the rows of `columns`."""
        columns = self.equation._checked_states(columns)
        base, out = aligned_zeros(self._engine.input_size), np.empty_like(columns)
        rows = columns.size // self.equation.size
        sweeps.apply_operator(self._engine.record, kind, state, momentum, columns, rows, base, out)
        return out

    def observe(self, states: ArrayLike) -> Array:
        """O of state vectors, which lie along the last axis."""
        array = self.equation._checked_states(states)
        return self._observable.values(array.reshape(-1, self.equation.size)).reshape(*array.shape[:-1], -1)

    def drift(self, states: ArrayLike) -> Array:
        """N of state vectors, which lie along the last axis."""
        array = self.equation._checked_states(states)
        return self._engine.linear_part(array) + self._nonlinear(sweeps.VALUE, array)

    def linearisation(self, state: ArrayLike) -> "LinearOperator":
        """∇N at a state vector. Its transpose is the exact adjoint."""
        u = self._one_state(state)
        return self._operator(
            lambda rows: self._engine.linear_part(rows) + self._nonlinear(sweeps.TANGENT, rows, u),
            lambda rows: self._engine.linear_part(rows, True) + self._nonlinear(sweeps.ADJOINT, rows, u),
        )

    def hessian(self, state: ArrayLike, momentum: ArrayLike) -> "LinearOperator":
        """H = (∇∇N, p) at a state vector u and a vector p."""
        u, p = self._one_state(state), self._one_state(momentum)
        action = functools.partial(self._nonlinear, sweeps.HESSIAN, state=u, momentum=p)
        return self._operator(action, action)

    def _one_state(self, state: ArrayLike) -> Array:
        return self.equation._checked_states(np.ravel(state)).copy()

    def _operator(self, action: Any, transpose: Any) -> "LinearOperator":
        from scipy.sparse.linalg import LinearOperator  # slow to import, and rarely needed

        size = self.equation.size

        def on_columns(on_rows: Any) -> Any:
            return lambda x: on_rows(self.equation._checked_states(np.reshape(x, (size, -1)).T)).T

        forward, backward = on_columns(action), on_columns(transpose)
        return LinearOperator((size, size), forward, backward, forward, float, backward)
