"""States as far as continuous symmetries of the drift leave them alone: a droplet is the same wherever it lies."""

import itertools
import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.lanczos import orthonormal
from .._instanton.candidates import GENERIC_ANGLE
from .._physics.space import Transformation, coupled_groups
from .._physics.symmetry import Torus
from .motion import Motion

# What aliasing and round-off may leave of a symmetry, on a smooth state.
_BROKEN = 1e-6
# A pattern weaker than this, in its units, counts as uniform.
_FAINT = 1e-4
_ALIGNED_AMPLITUDES = 16


class Invariance:
    """The translations and declared rotations that commute with the drift, as tested near a state."""

    def __init__(self, motion: Motion, state: Array) -> None:
        self._space = motion.space
        self._torus = Torus(motion.space)
        axes = [axis for axis in range(self._torus.dimension) if self._commutes(motion, state, axis)]
        self.charges = self._torus.charges[:, axes]
        self.charged: Array = np.asarray(self.charges.any(axis=1))

    def _commutes(self, motion: Motion, state: Array, axis: int) -> bool:
        torus = self._torus
        # Only the longest waves are excited, so that aliasing does not break the symmetry.
        long_waves = np.tile((np.abs(self._space.mode_numbers) <= 1).all(axis=0), self._space.amplitudes)
        generic = motion.model.generic_rows(1)
        sizes = motion.sizes(state)
        sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        ripple = 0.01 * self._space.by_coordinate(sizes) * generic
        probe = torus.multiply(long_waves, state[None] + ripple)
        turn = torus.rotation(GENERIC_ANGLE * np.eye(torus.dimension)[axis])
        velocity = motion.velocity(probe)
        mismatch = motion.sizes(motion.velocity(turn(probe)) - turn(velocity))
        return bool((mismatch <= _BROKEN * motion.sizes(velocity) + 1e-13 * norm(velocity)).all())

    def shared_units(self, units: Array) -> Array:
        """Units by field, made equal for the fields that a rotation mixes."""
        owners = self._space.owners
        pairs = [(owners[i], owners[j]) for matrix in self._space.generators for i, j in np.argwhere(matrix)]
        shared = units.copy()
        for group in coupled_groups(len(units), pairs):
            shared[group] = units[group].max()
        return shared

    def amplitudes(self, rows: Array) -> Array:
        """Complex numbers of which the `charged` ones turn under the symmetries."""
        return self._torus.amplitudes(np.ascontiguousarray(rows))

    def uniform_part(self, rows: Array) -> Array:
        """What the symmetries do not move."""
        return self._torus.multiply(~self.charged, np.ascontiguousarray(rows))

    def parts_of(self, amplitude: int) -> Array:
        """Two rows, whose products with a state are the real and the imaginary part of one of its amplitudes."""
        modes = len(self.charged) // self._space.amplitudes
        # An amplitude mixes only the coordinates of its own mode.
        coordinates = np.flatnonzero(np.arange(self._space.size) // self._space.parts % modes == amplitude % modes)
        units = np.zeros((len(coordinates), self._space.size))
        units[np.arange(len(coordinates)), coordinates] = 1
        weights = self.amplitudes(units)[:, amplitude]
        return np.array([weights.real, weights.imag]) @ units

    def invariants(self, rows: Array) -> Array:
        """Rows whose distance is no greater than that of any copies of the states."""
        if not self.charged.any():
            return rows
        amplitudes = self.amplitudes(rows)
        return np.where(self.charged, np.abs(amplitudes), amplitudes).astype(complex).view(float)

    def tangents(self, state: Array) -> Array:
        """Orthonormal rows along which the symmetries move a state that is given in its units."""
        turns = [self._torus.multiply(1j * charges, state[None]) for charges in self.charges.T]
        return orthonormal(np.vstack([state[None][:0], *turns]), _FAINT)

    def rotation(self, angles: Array) -> Transformation:
        factors = np.exp(1j * self.charges @ angles)
        return lambda rows: self._torus.multiply(factors, np.ascontiguousarray(rows))


class Aligner:
    """Finds the copy of a state that lies nearest to a reference. Both are given in their units."""

    def __init__(self, invariance: Invariance, reference: Array) -> None:
        self._invariance = invariance
        self._reference = reference
        amplitudes = invariance.amplitudes(reference[None])[0] * invariance.charged
        leading = np.argsort(-np.abs(amplitudes))[:_ALIGNED_AMPLITUDES]
        self._leading = leading[np.abs(amplitudes[leading]) > max(_FAINT, 0.01 * np.abs(amplitudes).max())]
        self._amplitudes = amplitudes[self._leading]
        self._charges = invariance.charges[self._leading]
        # Six trials for each turn of the fastest phase start Newton's method near enough.
        counts = 6 * np.abs(self._charges).max(axis=0, initial=0) + 1
        most = round(2 ** (14 / max(len(counts), 1)))
        ranges = [np.arange(count) * 2 * math.pi / count for count in np.minimum(counts, most)]
        self._trials = np.array(list(itertools.product(*ranges)))
        self._phases = np.exp(1j * self._trials @ self._charges.T)

    def towards(self, state: Array) -> Transformation:
        """The symmetry that takes a state nearest to the reference."""
        if not len(self._leading):
            return np.asarray
        overlaps = self._invariance.amplitudes(state[None])[0, self._leading] * self._amplitudes.conj()
        angles = self._trials[(self._phases @ overlaps).real.argmax()]
        weights = np.sqrt(np.abs(overlaps))
        for _ in range(3):
            lags = np.angle(overlaps * np.exp(1j * self._charges @ angles))
            angles = angles - np.linalg.lstsq(self._charges * weights[:, None], lags * weights)[0]
        return self._invariance.rotation(angles)

    def distance(self, state: Array) -> float:
        return norm(self.towards(state)(state[None])[0] - self._reference)
