"""The functions of z = ΛΔt that `linear_part` defines, for numbers and for the small matrices of coupled unknowns.

A matrix is treated through its eigenvectors where those are accurate. Where eigenvalues nearly meet, or a slow one
drowns in the round-off of a fast one, the functions are summed as series for a tiny step, which is then doubled.
"""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array

_ROUND_OFF = float(np.finfo(float).eps)
# Eigenvectors may amplify round-off by this much.
_WORST_CONDITION = 1e4
# Every eigenvalue has the round-off of the largest. Up to this ratio of rates, a slow one keeps ten digits.
_WIDEST_RATIO = 1e6
# With |z| below this radius, so many terms of the exponential series reach round-off.
_SERIES_RADIUS = 1 / 8
_SERIES_TERMS = 11
# A step and its halves can both meet a beat at one phase only if it lasts for two periods, about this angle.
_LASTING = 10
# Projectors are formed for so many numbers at a time.
_BATCH_NUMBERS = 2**18
# exp of more than this overflows.
_LARGEST_EXPONENT = 700


def _phi_1(z: Array) -> Array:
    safe = np.where(z == 0, 1e-300, z)
    return -np.expm1(-safe) / safe


def exponentials(z: Array) -> Array:
    """E, φ₁, φ₂ and 1, along a new second axis."""
    series = 1 / 2 - z * (1 / 6 - z * (1 / 24 - z * (1 / 120 - z * (1 / 720 - z / 5040))))
    phi_2 = np.where(np.abs(z) < 0.02, series, (np.expm1(-z) + z) / z**2)
    return np.stack([np.exp(-z), _phi_1(z), phi_2, np.ones_like(z)], axis=1)


def noise_scales(z: Array) -> Array:
    """W and S over √Δt σ, along a new second axis. They give a single mode its exact variance."""
    exponent = np.maximum(2 * z.real, -_LARGEST_EXPONENT)
    whole = np.sqrt(_phi_1(exponent))
    # The noise enters in the middle of the step, so it turns through half the phase.
    turned = whole * np.exp(-0.5j * z.imag) if np.iscomplexobj(z) else whole
    return np.stack([turned, whole / np.sqrt(1 + np.exp(-exponent))], axis=1)


def _mean_response(z: Array) -> Array:
    """What a noise that is constant over the step gives a mode, over what white noise gives it."""
    damping = np.maximum(z.real, -_LARGEST_EXPONENT / 2)
    return _phi_1(damping) / np.sqrt(_phi_1(2 * damping))


class _Functions(NamedTuple):
    """Of matrices. `decayed` is 1 − E, in which a slow rate keeps its digits, as it would not in E."""

    decayed: Array
    phi_1: Array
    phi_2: Array


def _doublings(z: Array, radius: float) -> Iterator[_Functions]:
    """The functions of …, z/4, z/2 and z, where `radius` bounds the eigenvalues of |z|.

    Only sums and products of entries occur, so the units of the unknowns do not matter. The formulas are those of
    Skaflestad and Wright, "The scaling and modified squaring method for matrix functions related to the exponential".
    """
    # A chain of integrals has the radius zero. It still gains from a few doublings, which raise the degree.
    count = math.ceil(math.log2(max(radius, 1.0) / _SERIES_RADIUS))
    small = z / 2.0**count
    identity = np.eye(z.shape[-1])
    phi_2 = np.zeros_like(z)
    for order in range(_SERIES_TERMS, 1, -1):
        phi_2 = identity / math.factorial(order) - small @ phi_2
    phi_1 = identity - small @ phi_2
    decayed = small @ phi_1
    yield _Functions(decayed, phi_1, phi_2)
    for _ in range(count):
        phi_2 = phi_2 / 2 + phi_1 @ phi_1 / 4
        phi_1 = phi_1 - phi_1 @ decayed / 2
        decayed = 2 * decayed - decayed @ decayed
        yield _Functions(decayed, phi_1, phi_2)


def _half_over_whole(decayed: Array) -> Array:
    """S/W = (1 + E²)^(−1/2) for matrices: the cubic in 1 − E that is right to second order at E = 1, and at E = 0."""
    identity = np.eye(decayed.shape[-1])
    last = math.sqrt(2) - 13 / 8
    return (identity + decayed @ (identity / 2 + decayed @ (identity / 8 + last * decayed))) / math.sqrt(2)


def _eigenvectors_fail(matrices: Array, values: Array, vectors: Array) -> Array:
    """For each matrix, whether it is defective or nearly so, in any units."""
    identity = np.eye(matrices.shape[1])
    balanced = vectors / np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True), 1e-300)
    with np.errstate(all="ignore"):
        parallel = ~(np.linalg.cond(balanced / np.linalg.norm(balanced, axis=1, keepdims=True)) < _WORST_CONDITION)
        vectors = np.where(parallel[:, None, None], identity, vectors)
        # Eigenvalues that nearly meet give terms that cancel. A power of |Λ| has the size of their sum.
        fastest = np.abs(values).max(axis=1)
        relative = np.abs(matrices) / np.maximum(fastest, 1e-300)[:, None, None]
        sizes = np.linalg.matrix_power(identity + relative / len(identity), len(identity))
        terms = np.abs(vectors) @ np.abs(np.linalg.inv(vectors))
        cancels = ((sizes != 0) & ~(terms < _WORST_CONDITION * sizes)).any(axis=(1, 2))
    nilpotent = (fastest == 0) & matrices.any(axis=(1, 2))
    return parallel | cancels | nilpotent


class Matrices:
    """The `distinct` real matrices of a block with their eigen`values`, and for each mode the `index` of its own.

    One noise a step cannot give all modes of a block their variances. The slowest gets its own. Faster ones get their
    mean response, so that they pass the right noise on. What they lose of their own variance is forgotten within a
    step, so it is enough that the last steps resolve them; see `last_step`.
    """

    def __init__(self, matrices: Array) -> None:
        self.distinct, index = np.unique(matrices, axis=0, return_inverse=True)
        self.index = index.ravel()
        self.values, self._vectors = np.linalg.eig(self.distinct)
        self._defective = _eigenvectors_fail(self.distinct, self.values, self._vectors)
        self._vectors[self._defective] = np.eye(matrices.shape[1])
        self._inverses = np.linalg.inv(self._vectors)
        self._fastest = np.abs(self.values).max(axis=1)
        self._last: tuple[bytes, Any] = b"", None

    @property
    def dampings(self) -> Array:
        """Of each coordinate: its own entry, as far as the block has such a rate."""
        rates = self.values.real
        own = self.distinct.diagonal(axis1=1, axis2=2)
        return np.clip(own, rates.min(axis=1, keepdims=True), rates.max(axis=1, keepdims=True))

    def _needs_doubling(self, duration: float) -> Array:
        slowest = np.maximum(np.abs(self.values).min(axis=1), 1 / duration)
        return self._defective | (self._fastest > _WIDEST_RATIO * slowest)

    def _doublings(self, which: Array, lengths: Array) -> Iterator[_Functions]:
        """With the axes (lengths, chosen matrices, rows, columns)."""
        matrices = self.distinct[which]
        radius = np.abs(np.linalg.eigvals(np.abs(matrices))).max() * np.abs(lengths).max()
        return _doublings(lengths[:, None, None, None] * matrices, radius)

    def _slowest_damping(self, which: Array) -> Array:
        """One that is lost in round-off counts as zero. It only scales the noise, by 1 + z²/24."""
        damping = self.values[which].real.min(axis=1)
        return np.where(np.abs(damping) > _WORST_CONDITION * _ROUND_OFF * self._fastest[which], damping, 0.0)

    def _by_doubling(self, which: Array, lengths: Array, noise: bool) -> Array:
        # The weights and the noise of a mesh are asked for in turn.
        key, functions = self._last
        if key != (asked := which.tobytes() + lengths.tobytes()):
            functions = collections.deque(self._doublings(which, lengths), maxlen=1)[0]
            self._last = asked, functions
        decayed, phi_1, phi_2 = functions
        identity = np.broadcast_to(np.eye(decayed.shape[-1]), decayed.shape)
        if not noise:
            return np.stack([identity - decayed, phi_1, phi_2, identity], axis=1)
        slowest = (lengths[:, None] * self._slowest_damping(which))[..., None, None]
        whole = phi_1 / _phi_1(slowest)
        half = whole @ _half_over_whole(decayed) / _half_over_whole(-np.expm1(-slowest))
        return noise_scales(slowest) * np.stack([whole, half], axis=1)

    def _noise_of_modes(self, z: Array) -> Array:
        slowest = z.real.min(axis=2, keepdims=True)
        scales = noise_scales(z) * (_mean_response(z) / _mean_response(slowest))[:, None]
        if not np.iscomplexobj(z):
            return scales
        # So far the phase is that of a wave that lasts. One that dies within the step follows the mean of the noise.
        # The high power leaves resolved modes as they are.
        dies = np.expm1(slowest - z.real) ** 6
        following = _phi_1(z) / _mean_response(slowest)
        halves = following / np.sqrt(1 + np.exp(-2 * z))
        return scales + np.where(dies[:, None] > 0, dies[:, None] * (np.stack([following, halves], axis=1) - scales), 0)

    def _by_eigenvectors(self, which: Array, lengths: Array, noise: bool) -> Array:
        """Σ f(λ) P over the eigenvalues and their projectors, with the entries of a matrix along one axis."""
        z = lengths[:, None, None] * self.values[which]
        values = self._noise_of_modes(z) if noise else exponentials(z)
        size = z.shape[-1]
        projectors = np.einsum("mik,mkj->mkij", self._vectors[which], self._inverses[which]).reshape(-1, size, size**2)
        sums = values.reshape(-1, len(which), size).transpose(1, 0, 2) @ projectors
        return sums.real.transpose(1, 0, 2).reshape(*values.shape[:3], size**2)

    def table(self, lengths: Array, duration: float, noise: bool) -> Array:
        """As `noise_scales` or `exponentials`, with all entries of all matrices along the last axis."""
        count, size = self.values.shape
        table = np.empty((len(lengths), 2 if noise else 4, count, size**2))
        doubled = self._needs_doubling(duration)
        if doubled.any():
            table[:, :, doubled] = self._by_doubling(doubled, lengths, noise).reshape(*table.shape[:2], -1, size**2)
        others = np.flatnonzero(~doubled)
        batch = 1 + _BATCH_NUMBERS // size**3
        for start in range(0, len(others), batch):
            which = others[start : start + batch]
            table[:, :, which] = self._by_eigenvectors(which, lengths, noise)
        return table.reshape(*table.shape[:2], -1)

    def round_off(self, duration: float) -> float:
        """The relative error of a slow decay over this time that the rounding of the entries of Λ can cause.

        It is large where a slow rate is a small difference of large entries, as in a fast exchange between two
        unknowns. A change δΛ moves the trace of E = exp(−Λt) by −t tr(E δΛ), which no choice of units alters.
        """
        if not (doubled := self._needs_doubling(duration)).any():
            return 0.0
        sizes = np.abs(self.distinct[doubled])
        growth_rates = np.maximum(-self._slowest_damping(doubled), 0)
        with np.errstate(all="ignore"):
            stages = [functions.decayed[0] for functions in self._doublings(doubled, np.array([duration]))]
            errors = []
            for halvings, decayed in enumerate(reversed(stages)):
                time = duration / 2**halvings
                kept = np.abs(np.eye(sizes.shape[1]) - decayed)
                # What is left of a mode that has died is itself round-off.
                kept[(kept < 100 * _ROUND_OFF) & np.eye(sizes.shape[1], dtype=bool)] = 0
                errors.append(time * np.einsum("mij,mji->m", sizes, kept) / np.exp(growth_rates * time))
        return min(_ROUND_OFF * float(np.nanmax(errors)), 1.0)

    def paces(self, modes: Array, columns: Array, places: Array, values: Array) -> Array:
        """The highest frequency at which the variance of a noise oscillates, and the highest rate at which it mixes.

        The arguments are the entries of σ in this block. A noise that forces both phases of a wave alike has neither,
        and its variance is exact at any step.
        """
        (modes, _), which = np.unique([modes, columns], axis=1, return_inverse=True)
        sigma = np.zeros((len(modes), self.values.shape[1]))
        sigma[which.ravel(), places] = values
        forced, order = np.unique(modes, return_inverse=True)
        own = self.index[forced]
        # χ of each forced mode, in the basis of the eigenvectors.
        waves = np.einsum("cij,cj->ci", self._inverses[self.index[modes]], sigma)
        chi = np.zeros((len(forced), *self.distinct.shape[1:]), complex)
        np.add.at(chi, order, waves[:, :, None] * waves[:, None].conj())
        sizes = np.sqrt(np.abs(chi.diagonal(axis1=1, axis2=2)))
        power = np.bincount(order, (sigma**2).sum(axis=1))
        strong = (power > 1e-4 * power.max())[:, None, None]
        defective = self._defective[own, None, None]
        mixed = strong & (defective | (np.abs(chi) > 1e-3 * sizes[:, :, None] * sizes[:, None]))
        rates = self.values[own]
        beats = rates[:, :, None] + rates[:, None].conj()
        lasting = mixed & (np.abs(beats.imag) > _LASTING * beats.real)
        # Two modes that share a noise are not fully correlated, and one beside a slower one lacks its own variance.
        gaps = np.abs(rates[:, :, None] - rates[:, None])
        gaps = np.maximum(gaps, (rates.real - rates.real.min(axis=1, keepdims=True))[:, :, None])
        gaps = np.where(defective, self._fastest[own, None, None], gaps)
        return np.array([np.abs(beats.imag[lasting]).max(initial=0), gaps[mixed].max(initial=0)])
