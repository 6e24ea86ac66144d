"""Equations between walls."""

import dataclasses
import itertools

import numpy as np

from .._core.arrays import Array
from .._spectral.bounded import MEAN_PLACE
from .._spectral.transform import Multiplier
from .equation import Block
from .space import coupled_groups, real_form
from .spde import GridForm
from .wall_space import WallSpace


@dataclasses.dataclass(frozen=True)
class WallForm(GridForm):
    """Each operator takes the wavevectors along the walls to its factors, as (rows, components, places, modes).

    The places are those of `BoundedGrid.across`. The rows of `outer` are the products. `linear` has only derivatives
    that are diagonal in a basis, between components that share it, and alike for the components of a flow.
    """

    space: WallSpace

    def multipliers(self) -> tuple[Multiplier, Multiplier]:
        along = self.space.modes.wavevectors
        products = self.space.products
        return products.inner(self.inner(along)), products.outer(self.outer(along))

    def matrices(self) -> tuple[Array, Array]:
        """Each eigenfunction counts as the plane wave that has its eigenvalue."""
        along = self.space.modes.wavevectors
        return self._symbols(self.inner(along), 1j), self._symbols(self.outer(along).conj(), -1j)

    def _symbols(self, operator: Array, unit: complex) -> Array:
        symbols = []
        for basis in self.space.bases:
            wavenumbers, factors = basis.as_waves()
            powers = np.array([(unit * wavenumbers) ** order for order in range(MEAN_PLACE)])
            symbols.append(
                sum(
                    np.einsum("fdm,dpm->fpm", operator[:, part.component, :MEAN_PLACE], powers) * factor
                    for part, factor in zip(basis.parts, factors, strict=True)
                )
            )
        return np.stack(symbols, axis=1).reshape(len(operator), self.space.amplitudes, -1)

    def rates(self) -> tuple[Array, list[Block]]:
        space = self.space
        operator = self.linear(space.modes.wavevectors)
        leading = space.first_components[space.owners]
        entries: dict[tuple[int, int], Array] = {}
        for target, source in itertools.product(range(space.amplitudes), repeat=2):
            factors = operator[leading[target], leading[source]]
            if space.places[target] == space.places[source] and factors.any():
                orders = np.flatnonzero(factors.any(axis=1)).tolist()
                entries[target, source] = np.ravel(sum(factors[d] * space.bases[source].derivative(d) for d in orders))
        none = np.zeros(space.size // space.amplitudes // space.parts, complex)
        rates = np.array([entries.get((amplitude, amplitude), none) for amplitude in range(space.amplitudes)])
        blocks = []
        for group in coupled_groups(space.amplitudes, entries):
            if len(group) > 1:
                matrices = np.array([[entries.get((i, j), none) for j in group] for i in group]).transpose(2, 0, 1)
                blocks.append((group, real_form(matrices) if space.parts == 2 else matrices.real))
        return rates, blocks
