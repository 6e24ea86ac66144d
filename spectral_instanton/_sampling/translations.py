"""Translations under which the random process looks the same, on a lattice of shifts.

If the process is homogeneous, a path and its translates are equally likely. The observable may then be read at every
point of the lattice, and a forcing that makes an event at one point makes it at any other when it is shifted. Both
the readings and the overlaps of a noise with all translates of a forcing are one Fourier sum.
"""

import math
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._dynamics.discretisation import Discretisation
from .._dynamics.stochastic import LARGEST_VALUE
from .._physics.measurement import Composition, Measurement, OnFirstPart
from .._physics.space import Space

# A shifted noise must give the shifted state this exactly, relative to what the noise does to each field. It leaves
# room for the aliasing of functions that are no polynomials, and is far below any sampling error.
_SYMMETRY_TOLERANCE = 1e-5
_ROUND_OFF = 1e-12
# By dimension: the fewest shifts along an axis. Translates of a forcing that lie far apart leave gaps in the mixture.
_FEWEST_SHIFTS = (1, 64, 32, 16)
# The part of the box by which the test shifts. No pattern repeats with it.
_GOLDEN_SHIFT = 0.382


class _FourierSum:
    """Re Σ_q c_q exp(i k_q·x) on a lattice, for mode numbers k given as (axes, terms). They may repeat and alias."""

    def __init__(self, numbers: Array, lattice: tuple[int, ...]) -> None:
        from scipy.sparse import csr_array  # slow to import

        sizes = np.array(lattice)[:, None]
        self._lattice = lattice
        self._half = (*lattice[:-1], lattice[-1] // 2 + 1)
        # A real transform holds only half of the last axis, and counts what is inside that half twice.
        self._mirrored = numbers[-1] % lattice[-1] > lattice[-1] // 2
        places = np.where(self._mirrored, -numbers, numbers) % sizes
        weights = np.where(2 * places[-1] % lattice[-1] == 0, 1.0, 0.5)
        entries = np.ravel_multi_index(tuple(places), self._half), np.arange(len(weights))
        self._scatter = csr_array((weights, entries), (math.prod(self._half), len(weights)))

    def __call__(self, coefficients: Array) -> Array:
        """From (terms, ...) to (..., points)."""
        from scipy.fft import irfftn  # slow to import

        terms = coefficients.reshape(len(coefficients), -1)
        terms = np.where(self._mirrored[:, None], terms.conj(), terms)
        spectrum = (self._scatter @ terms).T.reshape(-1, *self._half)
        axes = range(1, 1 + len(self._lattice))
        return irfftn(spectrum, self._lattice, axes, norm="forward").reshape(*coefficients.shape[1:], -1)


class Translations:
    """The shifts of a `lattice`, which has one point along the axes where they are no symmetry, or no axes at all."""

    def __init__(self, discrete: Discretisation, lattice: tuple[int, ...] = ()) -> None:
        self._discrete = discrete
        self.lattice = lattice
        self.count = math.prod(lattice)
        if self.count > 1:
            labels = discrete.model.labels
            # The directions of the noise come in pairs, the real and the imaginary part of one wave.
            waves, self._wave_of = np.unique(np.delete(labels, 1, axis=1), axis=0, return_inverse=True)
            self._wave_of = self._wave_of.ravel()
            self._part_of = labels[:, 1]
            self._wave_numbers = waves[:, 1 : 1 + len(lattice)].T
            self._over_waves = _FourierSum(self._wave_numbers, lattice)
            self._over_modes = _FourierSum(discrete.space.mode_numbers, lattice)

    def _as_waves(self, noises: Array) -> Array:
        """From (..., rank) to complex (..., waves)."""
        pairs = np.zeros((*noises.shape[:-1], self._wave_numbers.shape[1], 2))
        pairs[..., self._wave_of, self._part_of] = noises
        return pairs.view(complex)[..., 0]

    def overlaps(self, noises: Array, directions: Array) -> Array:
        """The products of noises with all translates of directions, as (noises, directions, shifts).

        Both are given as (count, windows, rank).
        """
        if self.count == 1:
            return np.tensordot(noises, directions, ((1, 2), (1, 2)))[:, :, None]
        left = np.ascontiguousarray(self._as_waves(noises).transpose(2, 0, 1))
        right = np.ascontiguousarray(self._as_waves(directions).conj().transpose(2, 1, 0))
        return self._over_waves(left @ right)

    def readings(self, states: Array) -> Array:
        """The observable of all translates of rows of states, as (rows, size, shifts). A mean has only one."""
        if self.count == 1:
            return self._discrete.observable.values(states)[:, :, None]
        with np.errstate(all="ignore"):
            return self._read(self._discrete.observable, self._discrete.space, states)

    def finite_readings(self, states: Array) -> tuple[Array, Array]:
        """The readings, which are zero for paths that blew up, and which paths did not."""
        readings = self.readings(states)
        finite = self._discrete.space.all_finite(states) & (np.abs(readings) < LARGEST_VALUE).all(axis=(1, 2))
        return np.where(finite[:, None, None], readings, 0.0), finite

    def _read(self, observable: Any, space: Space, states: Array) -> Array:
        if isinstance(observable, OnFirstPart):
            own = np.ascontiguousarray(states[:, : observable.space.size])
            return self._read(observable.measurement, observable.space, own)
        if isinstance(observable, Composition):
            parts = [self._read(part, space, states) for part in observable.parts]
            shifts = max(part.shape[2] for part in parts)
            arguments = np.hstack([np.broadcast_to(part, (*part.shape[:2], shifts)) for part in parts])
        elif isinstance(observable, Measurement) and isinstance(observable.source, np.ndarray):
            functionals = space.blocks(observable.source).conj()
            arguments = self._over_modes(np.einsum("fam,ram->mrf", functionals, space.blocks(states)))
            if observable.offset_at is not None:
                arguments += observable.offset_at(observable.time)
        else:
            return observable.values(states)[:, :, None]
        if observable.function is None:
            return arguments
        rows = np.ascontiguousarray(arguments.transpose(0, 2, 1)).reshape(-1, arguments.shape[1], 1)
        values = observable.function.apply("value", rows)
        return values.reshape(len(states), arguments.shape[2], -1).transpose(0, 2, 1)

    def holds_for(self, noise: Array) -> bool:
        """Whether this noise, shifted along each axis of the lattice, gives the shifted state and readings."""
        discrete = self._discrete
        space = self._discrete.space
        shift = np.array([_coprime_near(_GOLDEN_SHIFT * size, size) % size for size in self.lattice])
        angles = 2 * math.pi * shift / np.array(self.lattice)
        waves = self._as_waves(discrete.by_step(noise)) * np.exp(1j * angles @ self._wave_numbers)
        shifted_noise = np.stack([waves.real, waves.imag], axis=-1)[:, self._wave_of, self._part_of]
        final, other = (discrete.states(one, [discrete.steps]) for one in (noise, shifted_noise))
        shifted = space.from_blocks(space.blocks(final) * np.exp(1j * angles @ space.mode_numbers))

        def sizes(states: Array) -> Array:
            return np.sqrt(space.by_field(states**2).sum(axis=-1))

        allowed = _SYMMETRY_TOLERANCE * sizes(final - discrete.pattern) + _ROUND_OFF * sizes(final)
        if not (sizes(other - shifted) <= allowed).all():
            return False
        readings = self.readings(final)[0]
        place = np.ravel_multi_index(tuple(shift), self.lattice) % readings.shape[1]
        miss = readings[:, place] - discrete.observable.values(shifted)[0]
        response = np.abs(readings - discrete.observable.values(discrete.pattern[None]).T).max(axis=1)
        allowed = _SYMMETRY_TOLERANCE * np.nan_to_num(response, posinf=0) + _ROUND_OFF * np.abs(readings).max(axis=1)
        return bool((np.abs(miss) <= allowed).all())

    @staticmethod
    def of(discrete: Discretisation, noise: Array, fewest: int = 0) -> "Translations":
        """Along every axis that passes a test with this noise, which must have no symmetry and leave the path finite.

        The lattice resolves the grid's modes, and has at least the `fewest` shifts along such an axis.
        """
        numbers = discrete.space.mode_numbers
        labels = discrete.model.labels
        if not len(numbers) or discrete.space.parts != 2 or labels.shape[1] < 2 + len(numbers):
            return Translations(discrete)
        from scipy.fft import next_fast_len  # slow to import

        lattice = [1] * len(numbers)
        for axis, highest in enumerate(np.abs(numbers).max(axis=1).tolist()):
            shifts = next_fast_len(max(3 * highest + 1, fewest, _FEWEST_SHIFTS[len(numbers)]), real=True)
            alone = tuple(shifts if other == axis else 1 for other in range(len(numbers)))
            with np.errstate(all="ignore"):
                if (
                    highest
                    and _has_even_coefficients(discrete, axis)
                    and Translations(discrete, alone).holds_for(noise)
                ):
                    lattice[axis] = shifts
        return Translations(discrete, tuple(lattice))


def _has_even_coefficients(discrete: Discretisation, axis: int) -> bool:
    """Along this periodic axis. One test path could miss a coefficient that acts only beyond a threshold."""
    space: Any = discrete.space
    return all(
        np.ptp(field, axis=space.periodic[axis]).max() <= _ROUND_OFF * np.abs(field).max()
        for field in discrete.model.given
    )


def _coprime_near(number: float, other: int) -> int:
    """A shift by so many points generates the whole lattice."""
    whole = max(1, round(number))
    while math.gcd(whole, other) > 1:
        whole += 1
    return whole
