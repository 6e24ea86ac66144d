"""The points between walls at which products are formed, and the operators that lead there and back.

Across the walls they are Gauss–Lobatto nodes. Their sums obey integration by parts exactly, so the derivative of a
product is Galerkin's, and the gradient of any pressure drops out of a solenoidal field.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._core import blas
from .._core.arrays import Array, aligned_zeros
from .._spectral import legendre
from .._spectral.across import Across, Profiles
from .._spectral.bounded import MEAN_PLACE, BoundedGrid
from .._spectral.transform import NO_MULTIPLIER, NO_TRANSFORM, Collocation, Multiplier, Transform
from .wall_bases import Amplitude

# From an amplitude, the place of an operator and the order of a derivative to a matrix with a row for each node.
_Profile = Callable[[Amplitude, int, int], Array]


class WallProducts:
    """Fields lie in memory with the axis across the walls first. An operator is (fields, components, places, modes)."""

    def __init__(self, grid: BoundedGrid, amplitudes: list[Amplitude], degree: int) -> None:
        self._grid = grid
        self._amplitudes = amplitudes
        self.nodes = grid.nodes_for(degree)
        self._planes = Collocation(grid.along_walls(), degree) if grid.periodic else None
        along = list(self._planes.shape) if self._planes else []
        self.shape = (*along[: grid.normal], self.nodes, *along[grid.normal :])
        self.points = math.prod(self.shape)
        # Real numbers in a row of Fourier modes.
        self._width = 2 * self._planes.modes.count if self._planes else 0

    def weights(self) -> Array:
        """Of each point in a mean, relative to an even grid."""
        return np.repeat(legendre.lobatto(self.nodes)[1] * self.nodes, self.points // self.nodes)

    @functools.cached_property
    def _streams(self) -> tuple[Array, Array]:
        streams = [amplitude for amplitude in self._amplitudes if amplitude.is_stream]
        if not streams:
            return Across().streams, Across().choices
        tables = [stream.polynomials for stream in streams]
        choices = [stream.choices + index * len(tables[0]) for index, stream in enumerate(streams)]
        return tables[0] if len(tables) == 1 else np.concatenate(tables), np.array(choices, np.uint32)

    def transform(self) -> Transform:
        # Room for every profile that an operator may ask for. Pages that are never touched take no memory.
        profiles = sum(1 + amplitude.is_stream for amplitude in self._amplitudes) * (MEAN_PLACE + 1)
        coefficients = aligned_zeros((self._grid.polynomials + 1) * self._width)
        scratch = aligned_zeros(profiles * self.nodes * self._width)
        parts = aligned_zeros(2, self._grid.polynomials)
        across = Across(self.nodes, self._width, blas.workspace(1), *self._streams, coefficients, scratch, parts)
        along = self._planes.transform(1) if self._planes else NO_TRANSFORM
        return along._replace(points=self.points, across=across)

    def _values(self, amplitude: Amplitude, place: int, order: int) -> Array:
        """It acts on the coordinates of the amplitude, or on the Legendre coefficients of a stream function."""
        count = self._grid.polynomials + 1
        derivative = legendre.derivative(count, order) if amplitude.is_stream else amplitude.differentiated(order)
        return legendre.values(legendre.lobatto(self.nodes)[0], count) @ self._grid.across(place, count) @ derivative

    def _tests(self, amplitude: Amplitude, place: int, order: int) -> Array:
        """Its transpose takes the values of a product to the means of an operator on it times each function."""
        nodes, weights = legendre.lobatto(self.nodes)
        weighted = weights[:, None] * self._values(amplitude, 0, order)
        if not place:
            return weighted
        on_nodes = legendre.values(nodes, self.nodes) @ self._grid.across(place, self.nodes)
        return legendre.from_nodes(self.nodes).T @ (on_nodes.T @ weighted)

    def inner(self, operator: Array) -> Multiplier:
        """B, from a state to fields."""
        return self._multiplier(operator, self._values, 1.0)

    def outer(self, operator: Array) -> Multiplier:
        """Cᵀ, where C applies the operator of each product to it, and projects the sums on the bases."""
        return self._multiplier(operator.conj(), self._tests, self.nodes / self.points)

    def _factors(self, operator: Array, amplitude: Amplitude, is_inner: bool) -> dict[tuple[int, int], Array]:
        """For each profile of an amplitude, its factor in each field, as (fields, modes)."""
        factors: dict[tuple[int, int], Array] = {}
        for part in amplitude.parts:
            for place in np.flatnonzero(operator[:, part.component].any(axis=(0, 2))).tolist():
                key = (place, part.order)
                factor = operator[:, part.component, place] * part.factors
                if is_inner and place != MEAN_PLACE:
                    key = (0, place + part.order)
                    factor = factor / self._grid.half_width**place
                elif amplitude.is_stream and key == (1, 0):
                    # By parts, since nothing flows through the walls. That profile is needed anyway.
                    key = (0, 1)
                    factor = -factor / self._grid.half_width
                factors[key] = factors.get(key, 0) + factor
        return factors

    def _multiplier(self, operator: Array, profile: _Profile, scale: float) -> Multiplier:
        count = self._grid.polynomials
        fields = len(operator)
        factors = [self._factors(operator, amplitude, profile == self._values) for amplitude in self._amplitudes]
        if self._planes is None:
            matrix = np.zeros((len(factors), count, fields, self.nodes))
            for block, amplitude, own in zip(matrix, self._amplitudes, factors, strict=True):
                for key, factor in own.items():
                    block += profile(amplitude, *key).T[:, None] * factor.real
            return Multiplier(fields, NO_MULTIPLIER.maps, Profiles(matrices=matrix.ravel()))
        products = []
        matrices = [np.zeros(0)]
        streams = 0
        filled = 0
        for index, (amplitude, own) in enumerate(zip(self._amplitudes, factors, strict=True)):
            streams += amplitude.is_stream
            if own:
                matrix = np.vstack([profile(amplitude, *key) for key in own])
                source = index * count * self._width
                start = sum(map(len, matrices))
                products.append([source, start, *matrix.shape, filled, streams * amplitude.is_stream])
                matrices.append(matrix.ravel())
                filled += len(matrix) * self._width
        by_profile = np.array([factor for own in factors for factor in own.values()], complex)
        by_profile = by_profile.reshape(-1, fields, self._width // 2).transpose(1, 0, 2)
        plan = Profiles(np.array(products, np.uint32).reshape(-1, 6), np.concatenate(matrices), filled)
        return self._planes.multiplier(by_profile, scale, self.nodes)._replace(profiles=plan)
