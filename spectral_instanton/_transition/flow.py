"""The dynamics without noise: where states go, and the fixed points with their rates."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._core.lanczos import orthonormal, without
from .._core.monitor import Monitor
from .._dynamics import sweeps
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.path import Momenta, Path
from .._dynamics.stationary import short_time
from .._dynamics.step_errors import step_errors
from .._physics.symmetry import Torus

# Steps between two looks at a state.
STRIDE = 16
_MOST_STRIDES, _RATES = 20_000, 8
# Distances, in units of that between the two given states.
SAME_STATE = 2e-3


def aimed(level: Level, mesh: Mesh, start: Array, direction: Array | None = None) -> Level:
    """From another initial state, and with a linear function of the state as the observable."""
    level = level.with_mesh(mesh).starting_from(start)
    return level if direction is None else level.observing(direction)


def even(step: float, steps: int) -> Mesh:
    return Mesh.even(step * steps, steps, exponential=True)


def suitable_step(level: Level, start: Array, end: Array) -> float:
    """The longest that follows fluctuations to a few per cent, from states on the line through these two."""

    def suits(step: float) -> bool:
        for share in (-0.2, 0.0, 0.2, 0.45, 0.8, 1.0, 1.2):
            trial = aimed(level, even(step, STRIDE), start + share * (end - start))
            discrete, halved = Discretisation(trial), Discretisation(trial.with_half_steps())
            path = Path(discrete, np.zeros(discrete.noise_size))
            if not path.finite or step_errors(path, halved, Momenta(path, np.zeros(1))).rates.max() > 0.02:
                return False
        return step * level.model.linear.beat < 2

    step = short_time(level)
    growing = suits(step)
    for _ in range(80):
        trial = step * 1.5 if growing else step / 1.5
        if suits(trial) != growing:
            return step if growing else trial
        step = trial
    raise ComputationError("no time step suits the way between the two states", "unresolved")


class TooCoarse(Exception):
    """The first automatic grid does not hold the states on an edge."""


class Spectrum(NamedTuple):
    """The largest growth rates at a fixed point, descending in their real parts, and the first's left eigenvector."""

    rates: Array
    direction: Array

    @property
    def _neutral(self) -> float:
        return 1e-6 * float(np.abs(self.rates[:3]).max())

    @property
    def unstable(self) -> int:
        return int((self.rates.real > self._neutral).sum())

    @property
    def slowest_decay(self) -> float:
        return float(-self.rates.real[self.rates.real < -self._neutral].max(initial=-np.inf))


class Flow:
    """Even steps on one grid. Distances are measured in the `units` of each field, which start as ones."""

    def __init__(self, level: Level, step: float, monitor: Monitor, units: Array | None = None) -> None:
        self.level, self.step, self.monitor = level, step, monitor
        self.discrete = Discretisation(level.with_mesh(even(step, STRIDE)))
        self.units = np.ones(self.discrete.space.fields) if units is None else units
        self.scale = self.discrete.space.by_coordinate(self.units)

    def distance(self, first: Array, second: Array) -> float:
        return norm((first - second) / self.scale)

    def require_points(self, state: Array) -> None:
        """An edge on too few points can be of another kind."""
        space: Any = self.discrete.space
        if (
            self.level.accuracy.auto_points
            and space.by_field((state / self.scale) ** 2)[:, space.outer_modes].sum() > 1e-9
        ):
            raise TooCoarse

    def advance(self, states: Array, tape: Array = sweeps.NO_TAPE) -> Array:
        """By one stride, along the last axis."""
        self.monitor.checkpoint("search", dict)
        rows = np.array(states, order="C", ndmin=2)
        sweeps.forward(self.discrete.step, rows, sweeps.NO_ROWS, 0, STRIDE, tape)
        return rows.reshape(states.shape)

    def trajectory(self, state: Array, strides: int) -> Array:
        """The states after every step."""
        states = np.empty((strides * STRIDE, len(state)))
        for index in range(len(states)):
            states[index] = states[index - 1] if index else state
            sweeps.forward(self.discrete.step, states[index : index + 1], sweeps.NO_ROWS, 0, 1, sweeps.NO_TAPE)
        return states

    def relaxation(self, state: Array, known: list[Array], most: int = _MOST_STRIDES) -> tuple[Array | None, int]:
        """The fixed point that a state goes to, or a known one that it comes near, and the strides that took.

        None if it goes to none within the `most` strides.
        """
        for stride in range(most):
            for other in known:
                if self.distance(state, other) < SAME_STATE:
                    return other, stride
            moved = self.distance(state, state := self.advance(state))
            if moved < 1e-10:
                return state, stride
            if not moved < 1e6 or (stride % 500 == 499 and moved > 1e-2 and stride > _MOST_STRIDES / 20):
                return None, stride
        return None, most

    def relaxed(self, state: Array, known: list[Array]) -> Array | None:
        return self.relaxation(state, known)[0]

    def is_same(self, first: Array, second: Array) -> bool:
        """Also if they differ by a translation or declared rotation along which there are fixed points only."""
        if self.distance(first, second) < SAME_STATE:
            return True
        torus = self._torus
        own, other = torus.amplitudes(np.array([first, second]) / self.scale)
        if norm(np.where(torus.charges.any(axis=1), np.abs(own) - np.abs(other), own - other)) > SAME_STATE:
            return False
        turned = torus.rotation(np.full(torus.dimension, 0.7321))(first[None])[0]
        return self.distance(turned, self.advance(turned)) < 1e-7

    @functools.cached_property
    def _torus(self) -> Torus:
        return Torus(self.discrete.space)

    def _turns(self, state: Array) -> Array:
        """Orthonormal rows along which translations and declared rotations move a state, in the units."""
        torus, rows = self._torus, (state / self.scale)[None]
        turns = [torus.multiply(1j * charges, rows) for charges in torus.charges.T]
        return orthonormal(np.vstack([rows[:0], *turns]), 1e-4)

    def _tape(self) -> Array:
        return np.empty((STRIDE, 2, self.discrete.step.nonlinear.inputs))

    def fixed_point(self, guess: Array) -> Array | None:
        """By Newton's method on a stride, which has no stiffness. Exponential steps keep fixed points exactly."""
        from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

        tape, state, size = self._tape(), guess, len(guess)

        def jacobian(vector: Array) -> Array:
            rows, nothing = (vector * self.scale)[None].copy(), (sweeps.NO_TAPE, sweeps.NO_SOURCES, sweeps.NO_VECTOR)
            sweeps.tangent(self.discrete.step, rows, sweeps.NO_ROWS, 0, tape, *nothing)
            return vector - rows[0] / self.scale

        def across(neutral: Array, vector: Array) -> Array:
            return without(jacobian(without(vector, neutral)), neutral)

        for _ in range(25):
            residual = (self.advance(state, tape) - state) / self.scale
            # Aliasing would draw a pattern to the nearest place where the grid pins it.
            turns = self._turns(state)
            neutral = turns[[norm(jacobian(turn)) < 0.02 for turn in turns]]
            residual = without(residual, neutral) if norm(neutral @ residual) < 1e-3 else residual
            if not self.distance(state, guess) + norm(residual) < 0.3:
                return None
            if norm(residual) < 1e-11:
                return state
            operator = LinearOperator((size, size), functools.partial(across, neutral), dtype=float)
            state = state + self.scale * gmres(operator, residual, rtol=1e-3, atol=1e-12, restart=200, maxiter=2)[0]
        return None

    def spectrum(self, state: Array) -> Spectrum:
        """By subspace iteration with the adjoint steps."""
        discrete, tape, rows = self.discrete, self._tape(), self.discrete.model.generic_rows(_RATES)
        self.advance(state, tape)
        used, rates, growths = rows.any(axis=0), np.full(1, np.inf), []
        for _ in range(_MOST_STRIDES // 10):
            columns, triangle = np.linalg.qr(rows.T)
            growths.append(np.log(np.abs(triangle.diagonal())) / (STRIDE * self.step))
            basis, before = columns.T * used, rates
            rows = np.ascontiguousarray(basis / self.scale)
            images = discrete.model.linear.apply(rows, True) + discrete.operator(sweeps.ADJOINT, rows, tape[0, 0])
            rates, vectors = np.linalg.eig(-basis @ (images * self.scale).T)
            order = np.argsort(-rates.real)
            leading, changes = rates[order[:3]], np.abs(rates.real[:, None] - before.real).min(axis=1)
            if len(rows) == used.sum() or changes[order[:3]].max() < 1e-8 * np.abs(leading).max():
                break
            nothing = sweeps.NO_SOURCES, sweeps.NO_TAPE, sweeps.NO_ROWS, sweeps.NO_ROWS
            sweeps.backward(discrete.step, rows, sweeps.NO_ROWS, 0, tape, *nothing)
            rows = rows * self.scale + 1e-12 * basis
        else:
            # Among many waves that decay alike no subspace settles, but its mean growth does.
            unsettled = changes > 1e-6 * np.abs(rates)
            rates[unsettled] = np.mean(growths[len(growths) // 2 :], axis=0)[len(rates) - unsettled.sum() :]
            order = np.argsort(-rates.real)
            leading = rates[order[:3]]
        # Aliasing gives a pattern's translations rates that are small, but not zero.
        for index in np.argsort(np.abs(rates))[: len(self._turns(state))]:
            rates[index] *= abs(rates[index]) > 5e-3 * np.abs(leading).max()
        return Spectrum(rates[order], vectors[:, order[0]].real @ basis / self.scale)
