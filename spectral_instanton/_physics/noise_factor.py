"""σ, for χ = σσᵀ. Its columns are the forced directions, so it fixes what a stored or broadcast noise means.

Eigenvectors would not do: where eigenvalues repeat, each BLAS kernel picks its own. A Cholesky factor is the same on
every processor, and follows a change of units.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .._core.errors import InputError
from .space import Space

# Variances this far below their unit are lost in its round-off.
NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class NoiseFactor:
    """Column j has the length `scales[j]`, and belongs to the coordinate `pivots[j]`, which `labels[j]` names.

    Without a `matrix`, dense or sparse, it lies along that coordinate. The pivot is −1 if another rank holds that.
    """

    size: int
    pivots: Array
    scales: Array
    labels: Array
    matrix: Any = None
    # Whether a spectrum has a variance at k = 0 that the user has said nothing about.
    drops_mean: bool = False

    @property
    def rank(self) -> int:
        return len(self.scales)

    def power(self) -> Array:
        """The variance of each coordinate."""
        rows, _, values = self.entries()
        return np.bincount(rows, values**2, self.size)

    def force(self, noise: Array) -> Array:
        """σξ for rows ξ."""
        if self.matrix is not None:
            return np.ascontiguousarray(noise @ self.matrix.T)
        states = np.zeros((len(noise), self.size))
        rows, columns, values = self.entries()
        states[:, rows] = noise[:, columns] * values
        return states

    def pulled_back(self, momenta: Array) -> Array:
        """σᵀp for rows p."""
        return (
            momenta[:, self.pivots] * (self.scales * (self.pivots >= 0))
            if self.matrix is None
            else momenta @ self.matrix
        )

    def noise_of(self, states: Array) -> Array:
        """The inverse of `force`, on states that it can give."""
        if self.matrix is None:
            return states[:, self.pivots] / self.scales
        if not isinstance(self.matrix, np.ndarray):
            from scipy.sparse.linalg import splu  # slow to import

            return splu(self.matrix[self.pivots].tocsc(), "NATURAL", 0).solve(states[:, self.pivots].T).T
        # Rows in their own units, lest those decide the pivoting.
        return scipy.linalg.lu_solve(
            self._on_pivots[0], (states[:, self.pivots] / self._on_pivots[1]).T, check_finite=False
        ).T

    @functools.cached_property
    def _on_pivots(self) -> tuple[Any, Array]:
        units = np.linalg.norm(self.matrix[self.pivots], axis=1)
        return scipy.linalg.lu_factor(self.matrix[self.pivots] / units[:, None]), units

    def entries(self) -> tuple[Array, Array, Array]:
        """Row, column and value of the non-zero entries."""
        if self.matrix is None:
            own = np.flatnonzero(self.pivots >= 0)
            return self.pivots[own], own, self.scales[own]
        rows, columns = self.matrix.nonzero()
        return rows, columns, self.matrix[rows, columns]

    def from_eigenvectors(self, noise: Array) -> Array | None:
        """A noise of format 1, which referred to the eigenvectors of a matrix χ. None if those are not unique."""
        variances, directions = (part[..., -noise.shape[-1] :] for part in np.linalg.eigh(self.matrix @ self.matrix.T))
        crowded = (np.diff(variances) < 1e-6 * variances[1:]) & (variances[1:] > 1e-12 * variances[-1])
        leanings = np.sin(np.arange(1, self.size + 1)) @ directions
        if crowded.any() or len(variances) != noise.shape[-1] or np.abs(leanings).min() < 1e-9:
            return None
        return self.noise_of(noise * (np.sign(leanings) * np.sqrt(np.abs(variances))) @ directions.T)


def cholesky_factor(space: Space, covariance: Array, units: Array) -> NoiseFactor:
    """By elimination of the largest remaining variance first, each measured in its coordinate's unit."""
    present = np.flatnonzero(units)
    scaled = covariance[np.ix_(present, present)] / np.outer(units[present], units[present])
    scaled[np.abs(scaled) < NEGLIGIBLE / 10] = 0
    # Equal variances are common, and round-off must not be what decides between them.
    preference = 1 + np.sin(np.arange(1.0, len(present) + 1) ** 1.5) / 10
    rest = scaled.diagonal().copy()
    rows = np.zeros_like(scaled)
    pivots: list[int] = []
    while (rest * preference).max(initial=0) > NEGLIGIBLE * max(10, len(pivots) / 5):
        pivot = int((rest * preference).argmax())
        done = len(pivots)
        rows[done] = (scaled[pivot] - rows[:done, pivot] @ rows[:done]) / np.sqrt(rest[pivot])
        rows[done, pivots] = 0
        pivots.append(pivot)
        rest -= rows[done] ** 2
        rest[pivots] = 0
    order = np.argsort(pivots)
    matrix = np.zeros((space.size, len(pivots)))
    matrix[present] = units[present, None] * rows[order].T
    chosen = present[np.array(pivots, int)[order]]
    return NoiseFactor(space.size, chosen, np.linalg.norm(matrix, axis=0), space.labels(chosen), matrix)


def shared(factor: NoiseFactor, space: Space) -> NoiseFactor:
    """From the directions in one rank's part of a space to all, in the order that they have in the whole."""
    if space.team.size == 1:
        return factor
    if any(space.team.collect(factor.matrix is not None)):
        raise InputError("fields cannot be split where a noise drives several of them, or a derivative of it does")
    parts = space.team.collect((space.whole_coordinates[factor.pivots], factor.scales, factor.labels))
    places, scales, labels = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(places)
    pivots = np.full(len(places), -1)
    pivots[np.searchsorted(places[order], parts[space.team.rank][0])] = factor.pivots
    return NoiseFactor(factor.size, pivots, scales[order], labels[order], None, factor.drops_mean)


def joined(space: Space, parts: list[tuple[NoiseFactor, int, float]]) -> NoiseFactor:
    """Independent factors of smaller spaces as one. Each comes with its first coordinate in this space, and a scale."""
    if len(parts) == 1 and parts[0][0].size == space.size and parts[0][2] == 1:
        return parts[0][0]
    pivots = np.concatenate(
        [np.zeros(0, int), *(np.where(f.pivots < 0, -1, f.pivots + first) for f, first, _ in parts)]
    )
    scales = np.concatenate([[], *(scale * factor.scales for factor, _, scale in parts)])
    matrix = None
    if any(factor.matrix is not None for factor, *_ in parts):
        from scipy.sparse import csr_array  # slow to import

        entries = []
        column = 0
        for factor, first, scale in parts:
            rows, columns, values = factor.entries()
            entries.append((rows + first, columns + column, scale * values))
            column += factor.rank
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        matrix = csr_array((values, (rows, columns)), (space.size, len(pivots)))
    drops_mean = any(factor.drops_mean for factor, *_ in parts)
    labels = space.labels(pivots[:0])
    width = space.size // space.amplitudes
    for factor, first, _ in parts:
        labels = np.vstack([labels, factor.labels + first // width * np.eye(1, labels.shape[1], dtype=int)])
    return NoiseFactor(space.size, pivots, scales, labels, matrix, drops_mean)
