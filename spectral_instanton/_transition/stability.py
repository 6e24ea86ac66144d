"""Fixed points, and the rates at which perturbations of them and of orbits grow.

A `scale` gives the unit of each coordinate. Lengths in this file are measured in it.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.lanczos import without
from .invariance import Invariance
from .motion import Motion

# Steps between two looks at a state.
STRIDE = 16
# Up to this many unknowns all rates are computed at once; beyond, the leading few by iteration.
_DENSE = 400
_LEADING = 8
_MOST_ITERATIONS = 2000
# A rate that so small a change of the state can turn is zero: it belongs to a conserved quantity or a family of states.
_NUDGE = 1e-6
# Newton's method may move a guess this far. A fixed point further away has nothing to do with it.
_NEWTON_REACH = 0.3


class Spectrum(NamedTuple):
    """The largest growth rates at a fixed point, descending in their real parts, without those of symmetries.

    `direction` is the left eigenvector of the first. `family` has the directions in which the fixed point can be moved
    for another reason than a known symmetry, and `conserved` their left eigenvectors.
    """

    rates: Array
    direction: Array
    family: Array
    conserved: Array

    @property
    def unstable(self) -> int:
        return int((self.rates.real > 0).sum())

    @property
    def slowest_decay(self) -> float:
        return float(-self.rates.real[self.rates.real < 0].max(initial=-np.inf))


def fixed_point(motion: Motion, invariance: Invariance, scale: Array, guess: Array) -> Array | None:
    """By Newton's method on a stride, which has no stiffness. Exponential steps keep fixed points exactly."""
    from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

    def jacobian(tape: Array, vector: Array) -> Array:
        return vector - motion.tangent((vector * scale)[None], tape)[0] / scale

    def across(tape: Array, neutral: Array, vector: Array) -> Array:
        return without(jacobian(tape, without(vector, neutral)), neutral)

    state = guess
    for _ in range(25):
        tape, moved = motion.tape(state, STRIDE)
        residual = (moved - state) / scale
        # Aliasing would draw a pattern to the nearest place where the grid pins it. A wave travels faster than that.
        neutral = invariance.tangents(state / scale)
        if norm(neutral @ residual) < 1e-3:
            residual = without(residual, neutral)
        if not norm((state - guess) / scale) + norm(residual) < _NEWTON_REACH:
            return None
        if norm(residual) < 1e-11 + 1e-14 * norm(state / scale):
            return state
        operator = LinearOperator((len(state),) * 2, functools.partial(across, tape, neutral), dtype=float)
        state = state + scale * gmres(operator, residual, rtol=1e-3, atol=1e-12, restart=200, maxiter=2)[0]
    return None


def _moving_coordinates(motion: Motion) -> Array:
    return np.flatnonzero(motion.model.generic_rows(1)[0])


def _leading_subspace(motion: Motion, scale: Array, state: Array) -> tuple[Array, Array, Array]:
    """By subspace iteration with the adjoint steps: an orthonormal basis, the rates, and their vectors in the basis."""
    tape, _ = motion.tape(state, STRIDE)
    rows = motion.model.generic_rows(_LEADING)
    used = rows.any(axis=0)
    rates = np.full(1, np.inf)
    growths = []
    for _ in range(_MOST_ITERATIONS):
        motion.monitor.checkpoint("search", dict)
        columns, triangle = np.linalg.qr(rows.T)
        growths.append(np.log(np.abs(triangle.diagonal())) / (STRIDE * motion.step))
        basis = columns.T * used
        before = rates
        rates, vectors = np.linalg.eig(basis @ (motion.jacobian(state, basis / scale, True) * scale).T)
        changes = np.abs(rates.real[:, None] - before.real).min(axis=1)
        leading = np.argsort(-rates.real)[:3]
        if changes[leading].max() < 1e-8 * np.abs(rates[leading]).max():
            return basis, rates, vectors
        rows = motion.adjoint(basis / scale, tape) * scale + 1e-12 * basis
    # Among many waves that decay alike no subspace settles, but its mean growth does.
    unsettled = changes > 1e-6 * np.abs(rates)
    rates[unsettled] = np.mean(growths[len(growths) // 2 :], axis=0)[len(rates) - unsettled.sum() :]
    return basis, rates, vectors


def _transposed_jacobian(motion: Motion, scale: Array, state: Array, used: Array) -> Array:
    basis = np.eye(len(state))[used]
    return (motion.jacobian(state, basis / scale, True) * scale)[:, used].T


def _doubts(motion: Motion, scale: Array, state: Array, used: Array, rates: Array) -> Array:
    """How far each rate moves with a nudge of the state and of its terms. Fast rates do not spoil slow ones here."""
    direction = motion.model.generic_rows(1)[0]
    matrix = _transposed_jacobian(motion, scale, state + _NUDGE * scale * direction / norm(direction), used)
    matrix *= 1 + _NUDGE / 1e4 * np.random.default_rng(0).standard_normal(matrix.shape)
    return 10 * np.abs(rates[:, None] - np.linalg.eigvals(matrix)).min(axis=1)


def spectrum(motion: Motion, invariance: Invariance, scale: Array, state: Array) -> Spectrum:
    used = _moving_coordinates(motion)
    if len(used) <= _DENSE:
        basis = np.eye(len(state))[used]
        matrix = _transposed_jacobian(motion, scale, state, used)
        rates, vectors = np.linalg.eig(matrix)
        doubts = _doubts(motion, scale, state, used, rates)
    else:
        basis, rates, vectors = _leading_subspace(motion, scale, state)
        doubts = np.full(len(rates), _NUDGE / 100 * np.abs(rates).max())
    left = vectors.T @ basis
    # Aliasing gives a pattern's translations rates that are small, but not zero. Only their left vectors see them.
    turns = invariance.tangents(state / scale)
    others = np.argsort(-np.linalg.norm(left @ turns.T, axis=1), kind="stable")[len(turns) :]
    order = others[np.argsort(-rates[others].real, kind="stable")]
    neutral = np.abs(rates[order].real) <= doubts[order]
    steady = order[np.abs(rates[order]) <= doubts[order]]
    family = conserved = basis[:0]
    if len(steady) and len(used) <= _DENSE:
        conserved = left[steady].real / scale
        null_space = np.linalg.svd(np.vstack([matrix.T, turns @ basis.T * np.abs(matrix).max()]))[2][-len(steady) :]
        family = null_space @ basis * scale
    order = order[~neutral]
    direction = left[order[0]].real / scale if len(order) else 0 * state
    return Spectrum(rates[order], direction, family, conserved)


def orbit_rates(motion: Motion, scale: Array, state: Array, steps: int) -> Array:
    """The largest mean rates of growth along an orbit, descending: Floquet's exponents, if it is periodic.

    They are averaged over so many steps, after as many in which the directions find themselves.
    """
    rows = motion.model.generic_rows(_LEADING)
    used = rows.any(axis=0)
    growth = np.zeros(len(rows))
    for first in (0, steps):
        growth[:] = 0
        for node in range(first, first + steps, STRIDE):
            motion.monitor.checkpoint("search", dict)
            tape, state = motion.tape(state, min(STRIDE, first + steps - node), node)
            columns, triangle = np.linalg.qr((motion.tangent(rows * scale, tape, node) / scale).T)
            rows = columns.T * used
            growth += np.log(np.maximum(np.abs(triangle.diagonal()), 1e-300))
    return np.sort(growth)[::-1] / (steps * motion.step)
