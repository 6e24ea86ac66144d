"""The periodic box and the Fourier modes that dealiasing keeps."""

import functools
import math

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.errors import InputError

MAX_POINTS = {1: 2**20, 2: 8192, 3: 512}


class Grid(checks.Fixed):
    """The box [0, length)^dimension with `points` points on every axis.

    Fields are real and keep the mode numbers j with 3|j_i| < points on every axis.
    """

    def __init__(self, points: int, *, dimension: int = 1, length: float = 2 * math.pi) -> None:
        self.dimension = checks.count("dimension", dimension, 1, 3)
        self.points = checks.count("points", points, 4, MAX_POINTS[self.dimension])
        self.length = checks.positive("length", length)
        if not 1e-30 < self.length < 1e30:
            raise InputError(f"length must lie between 1e-30 and 1e30, not {length!r}")
        self.shape = (self.points,) * self.dimension
        self._highest = (self.points - 1) // 3
        self._mode_count = ((2 * self._highest + 1) ** self.dimension + 1) // 2

    def __repr__(self) -> str:
        return f"Grid({self.points}, dimension={self.dimension}, length={self.length!r})"

    @property
    def x(self) -> Array:
        """The coordinates along one axis."""
        return np.arange(self.points) * (self.length / self.points)

    @functools.cached_property
    def _modes(self) -> Array:
        """One of each pair ±j, as (dimension, modes): the one whose last non-zero entry is positive.

        The mean mode comes first, and the last axis runs fastest, as it does in memory.
        """
        signed = np.r_[0 : self._highest + 1, -self._highest : 0]
        axes = [signed] * (self.dimension - 1) + [signed[: self._highest + 1]]
        modes = np.array(np.meshgrid(*axes, indexing="ij")).reshape(self.dimension, -1)
        return np.ascontiguousarray(modes[:, self._order(modes) >= 0])

    def _order(self, modes: Array) -> Array:
        """An integer that is odd in j and tells all kept modes apart."""
        return (2 * self._highest + 1) ** np.arange(self.dimension) @ modes

    @functools.cached_property
    def _places(self) -> Array:
        return np.argsort(self._order(self._modes))

    def _locate(self, modes: Array) -> tuple[Array, Array]:
        """Where these mode numbers are kept, and whether as the complex conjugate."""
        order = self._order(modes)
        return self._places[np.abs(order)], order < 0

    @property
    def _wavevectors(self) -> Array:
        return self._modes * (2 * math.pi / self.length)

    @functools.cached_property
    def _weights(self) -> Array:
        """Factors on the Fourier coefficients that make their Euclidean norm the field's r.m.s."""
        return np.r_[1.0, np.full(self._mode_count - 1, math.sqrt(2))]
