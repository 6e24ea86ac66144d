"""Noise between walls: Σ √χ̂(k_j) e_j η_j over the eigenfunctions e_j of −Δ for the unknown that it drives."""

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .._core.errors import InputError
from .._spectral.bounded import BoundedGrid
from .grid_space import GridSpace, NoiseModes, Sigma
from .noise_factor import NoiseFactor
from .space import real_form
from .wall_bases import Amplitude

# In units of the half gap: the wavenumber of a function that diffusion does not damp, but that is no constant.
_LONGEST_WAVE = 1e-9


class WallNoise:
    """Each amplitude has `modes` of its own. So they run over the amplitudes, and then over the modes of each.

    `used` marks the coordinates of the space, as (amplitudes, places, Fourier modes, parts).
    """

    def __init__(self, space: GridSpace, bases: list[Amplitude], grid: BoundedGrid, used: Array) -> None:
        self._space = space
        self._bases = bases
        self._grid = grid
        self._used = used
        # A constant meets the conditions unless one of them weighs the value.
        self._has_constant = np.array([not any(w[0] for wall in b.ends.of_laplacian for w in wall) for b in bases])
        across = np.sqrt(np.maximum([basis.noise_eigenvalues() for basis in bases], 0))
        across[~self._has_constant] = np.maximum(across[~self._has_constant], _LONGEST_WAVE / grid.half_width)
        along = np.broadcast_to(space.modes.wavevectors[:, None, None], (len(grid.periodic), *across.shape))
        wavevectors = np.insert(along, grid.normal, across, axis=0).reshape(grid.dimension, -1)
        self.modes = NoiseModes(wavevectors, used[..., 0].ravel())

    def factor(self, modes: Array, variances: Array, fields: list[int], drops_mean: bool) -> NoiseFactor:
        space = self._space
        forced = np.isin(self._space.owners, fields)
        scales = np.zeros((*self._used.shape[:-1], 1))
        scales.flat[modes] = np.sqrt(variances)
        scales = (scales * self._used * forced[:, None, None, None]).ravel()
        if not (coordinates := np.flatnonzero(scales)).size:
            raise InputError("the forcing reaches no mode of the fields that it is for")
        drops_mean = drops_mean and bool(self._has_constant[forced].any())
        labels = space.labels(coordinates)
        return self.in_bases(NoiseFactor(space.size, coordinates, scales[coordinates], labels, None, drops_mean))

    def _on_amplitudes(self, names: list[str], matrix: Array) -> Array:
        """From the factors (components, noises, modes) to those on the amplitudes.

        The noise of a flow is solenoidal itself, so its first entries can stand for its amplitudes.
        """
        space = self._space
        for first, width in zip(space.first_components, space.widths, strict=True):
            for name in dict.fromkeys(names) if width > 1 else ():
                own = matrix[:, [other == name for other in names]]
                alike = np.zeros_like(own)
                alike[first : first + width] = np.eye(width, own.shape[1])[:, :, None] * own[first, 0]
                if own[first : first + width].any() and not (own.shape[1] == width and np.array_equal(own, alike)):
                    raise InputError(
                        f"between walls, the noise {name} of a flow must be a vector that drives it alone, with one "
                        "factor for all entries"
                    )
        return matrix[space.first_components[space.owners] + space.places]

    def sigma(self, names: list[str], multiplier: Array, variances: Array) -> Sigma:
        """The `multiplier` is (components, noises, wavevectors of the space)."""
        space = self._space
        operator = self._grid.by_order("an operator on a noise", multiplier)
        if operator[:, :, 1:].any():
            raise InputError(
                "between walls, neither a derivative across them nor the mean can act on a noise. For one that "
                "conserves the unknown, give that no flux at the walls, and the noise the spectrum k**2"
            )
        matrix = self._on_amplitudes(names, operator[:, :, 0])
        by_amplitude = variances.reshape(len(names), space.amplitudes, -1)
        roots = np.zeros(by_amplitude[:, 0].shape)
        can_be_constant = np.zeros(len(names), bool)
        for noise, name in enumerate(names):
            driven = np.flatnonzero(matrix[:, noise].any(axis=1))
            if len({self._bases[amplitude].ends.of_laplacian for amplitude in driven}) > 1:
                raise InputError(f"{name} drives unknowns with different wall conditions: give each its own noise")
            if len(driven):
                roots[noise] = np.sqrt(by_amplitude[noise, driven].min(axis=0))
                can_be_constant[noise] = self._has_constant[driven].any() and matrix[:, noise, 0].any()
        modes = np.flatnonzero(roots.any(axis=0))
        waves = modes % space.modes.count
        matrices = (matrix[..., waves] * roots[:, modes]).transpose(2, 0, 1)
        if space.parts == 1:
            return Sigma(modes, matrices.real, can_be_constant)
        matrices = real_form(matrices)
        matrices[waves == 0, :, 1::2] = 0
        return Sigma(modes, matrices, can_be_constant)

    def in_bases(self, factor: NoiseFactor) -> NoiseFactor:
        """Under conditions such as u = u′ = 0, the basis is another than the eigenfunctions of −Δ."""
        space = self._space
        functions = [basis.noise_functions() for basis in self._bases]
        rows, columns, values = factor.entries()
        length = space.size // space.amplitudes
        if all(functions[amplitude] is None for amplitude in np.unique(rows // length)):
            return factor
        from scipy import sparse  # slow to import

        count = self._grid.polynomials
        width = space.modes.count * space.parts
        squares = [np.eye(count) if own is None else np.pad(own, (0, count - len(own))) for own in functions]
        change = sparse.block_diag([sparse.kron(sparse.csr_array(own), sparse.eye_array(width)) for own in squares])
        matrix = sparse.csr_array(change @ sparse.csr_array((values, (rows, columns)), (space.size, factor.rank)))
        # The columns of one amplitude and Fourier mode get the rows on which they can be solved for, in their order.
        pivots = factor.pivots.copy()
        lines = factor.pivots // length * length + factor.pivots % width
        for line in np.unique(lines):
            own = np.flatnonzero(lines == line)
            block = squares[line // length][:, factor.pivots[own] % length // width]
            pivots[own] = line + width * np.argsort(scipy.linalg.lu(block, p_indices=True)[0])[: len(own)]
        return NoiseFactor(space.size, pivots, factor.scales, factor.labels, matrix, factor.drops_mean)
