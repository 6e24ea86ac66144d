"""How far apart two paths are. This is the one notion of distance by which minima are told apart.

Paths are compared by their noises. The noise is white and has unit strength, so |ξ − ξ′|/√ε counts the standard
deviations of the problem's own fluctuations that lie between two paths, whatever the units of the unknowns and of time.
We divide by the length of the noise, which removes ε: for an event of n standard deviations, the distance d means n·d
of them. Copies of a path under the symmetries of its problem are at the distance zero.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._dynamics.discretisation import Discretisation
from .._physics.space import Transformation
from .._physics.symmetry import Torus, lattice_basis
from .candidates import transformed

# Paths closer than this are the same instanton: it is above what a converged search leaves, even near a bifurcation.
SAME = 2e-3
# Paths closer than this may be one minimum on two meshes, or a guess and the minimum that it leads to.
NEAR = 0.35
# The share of a noise that its signature may leave out.
_LEFT_OUT = SAME / 20
# Angles along each zero mode at which an alignment is first tried; fewer where there are more than three.
_TRIAL_ANGLES = 32
_FEWER_TRIAL_ANGLES = 8
# An alignment heeds so many of the largest amplitudes, and corrects the best trial so many times.
_LEADING_AMPLITUDES = 64
_CORRECTIONS = 4


def distance(first: Array, second: Array) -> float:
    """Between two noises on the same mesh and grid, with no regard to symmetries."""
    return norm(first - second) / max(norm(first), norm(second), 1e-300)


def _courses_of(noise: Array) -> Array:
    """The fewest orthonormal courses in time that make up a noise of shape (steps, rank), as rows."""
    steps, rank = noise.shape
    squares, vectors = np.linalg.eigh(noise @ noise.T if steps < rank else noise.T @ noise)
    needed = np.cumsum(squares) > _LEFT_OUT**2 * squares.sum()
    if steps < rank:
        return vectors[:, needed].T
    return (noise @ vectors[:, needed] / np.sqrt(squares[needed])).T


class Image(NamedTuple):
    """A copy of a path: the transformations that lead to it, in their order, and its signature."""

    way: list[Transformation]
    signature: Array


class Signature:
    """A noise in a few `rows`, one for each of its principal `courses` in time.

    Symmetries act alike at all times, so they act on these rows as on the whole noise, and keep the same distances.
    """

    def __init__(self, whole: Discretisation, noise: Array, torus: Torus, directions: Array) -> None:
        """The problem is symmetric along these rows of whole `directions` on the torus."""
        self._whole = whole
        self._noise = whole.by_step(noise)
        self._torus = torus
        self._directions = directions

    @functools.cached_property
    def courses(self) -> Array:
        return _courses_of(self._noise)

    @functools.cached_property
    def rows(self) -> Array:
        return self.courses @ self._noise

    @functools.cached_property
    def periods(self) -> Array:
        """Rows of angles of the torus, one for each zero mode. 2π times a row takes the path once around its orbit."""
        torus = self._torus
        if not len(self._directions):
            return np.zeros((0, torus.dimension))
        sizes = np.linalg.norm(self._amplitudes(self.rows), axis=0)
        # No turn can move a smaller amplitude far enough to make another path.
        present = sizes > SAME / 2 * norm(sizes)
        basis = lattice_basis(torus.charges[present] @ self._directions.T)
        return np.linalg.pinv(basis).T @ self._directions

    def _amplitudes(self, rows: Array) -> Array:
        forces = [
            sigma.force(rows[:, columns] / (sigma.scales if sigma.matrix is None else 1))
            for sigma, columns in self._whole.model.parts
        ]
        return self._torus.amplitudes(np.vstack(forces))

    def _aligned(self, rows: Array, goal: Array) -> Array:
        """The rows, moved along the zero modes to where they are nearest to the goal."""
        own = self._amplitudes(rows)
        leading = np.argsort(-np.abs(own).max(axis=0))[:_LEADING_AMPLITUDES]
        charges = self._torus.charges[leading] @ self.periods.T
        overlaps = (own.conj() * self._amplitudes(goal)).sum(axis=0)[leading]
        # The overlap is a Fourier series in the angles, so one transform tries them all.
        count = _TRIAL_ANGLES if len(self.periods) <= 3 else _FEWER_TRIAL_ANGLES
        series = np.zeros([count] * len(self.periods), complex)
        np.add.at(series, tuple(np.rint(charges).astype(int).T % count), overlaps)
        best = np.unravel_index(np.fft.fftn(series).real.argmax(), series.shape)
        angles = np.array(best) * 2 * math.pi / count
        weights = np.sqrt(np.abs(overlaps))
        fit = np.linalg.pinv(charges * weights[:, None]) * weights
        for _ in range(_CORRECTIONS):
            angles += fit @ np.angle(overlaps * np.exp(-1j * charges @ angles))
        return transformed(self._whole, rows, self._torus.rotation(angles @ self.periods))

    def gap(self, images: list[Image], rows: Array) -> float:
        """The length of the difference between some rows and the nearest of the images, anywhere on their orbits."""
        own = [image.signature for image in images]
        if len(self.periods):
            own = [self._aligned(signature, rows) for signature in own]
        return math.sqrt(((np.array(own) - rows) ** 2).sum(axis=(1, 2)).min())

    def distance(self, images: list[Image], noise: Array) -> float:
        """From a noise on the same mesh and grid to the nearest copy."""
        if len(images) == 1 and not len(self.periods):
            return distance(self._noise.ravel(), noise.ravel())
        other = self._whole.by_step(noise)
        rows = self.courses @ other
        unlike_any_copy = norm(other - self.courses.T @ rows)
        return math.hypot(self.gap(images, rows), unlike_any_copy) / max(norm(self._noise), norm(other))


class Bounds:
    """Lower bounds of the distances to many paths at once, which need no common mesh.

    Two noises differ at least as much as the sizes of their directions, each summed over all times.
    """

    def __init__(self) -> None:
        self.lengths = np.zeros(0)
        # By the rank of the noise: the sizes of all images in rows, and the path that each belongs to.
        self._tables: dict[int, tuple[Array, Array]] = {}

    def add(self, length: float, images: list[Image]) -> None:
        """Without images, only the length is compared. That is for a path whose zero modes mix its directions."""
        if images:
            sizes = np.array([np.linalg.norm(image.signature, axis=0) for image in images])
            rows, owners = self._tables.get(sizes.shape[1], (sizes[:0], np.zeros(0, int)))
            self._tables[sizes.shape[1]] = np.vstack([rows, sizes]), np.r_[owners, [len(self.lengths)] * len(sizes)]
        self.lengths = np.r_[self.lengths, length]

    def to(self, noise: Array) -> Array:
        """For a noise of shape (steps, rank)."""
        sizes = np.linalg.norm(noise, axis=0)
        gaps = np.abs(self.lengths - norm(sizes))
        if len(sizes) in self._tables:
            rows, owners = self._tables[len(sizes)]
            gaps[owners] = np.inf
            np.minimum.at(gaps, owners, np.linalg.norm(rows - sizes, axis=1))
        return gaps / np.maximum(self.lengths, max(norm(sizes), 1e-300))
