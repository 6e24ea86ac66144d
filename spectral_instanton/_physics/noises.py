"""From the noises in an equation's text, and the spectrum of each, to the covariance of the state."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .forcing import Forcing, covariance
from .grid_space import GridSpace
from .noise_factor import NEGLIGIBLE, NoiseFactor
from .space import Space


class Noises(NamedTuple):
    """`names` has one for each real noise. `matrix` takes wavevectors to the multiplier from those to the components.

    `entries` are its rows, columns and values without a grid. It is `plain` if each component has a noise to itself.
    If some are `multiplied` by more than a constant, those terms are not in the matrix.
    """

    names: list[str]
    matrix: Callable[[Array], Array]
    entries: list[tuple[int, int, float]]
    plain: bool
    multiplied: bool = False


def _by_mode(space: GridSpace, modes: Array, sigma: Array, drops_mean: bool) -> NoiseFactor:
    """The Cholesky factor of σσᵀ for each mode, where σ is (modes, coordinates, noises). It has no idle columns."""
    lengths = np.linalg.norm(sigma, axis=2)
    owners = space.owners.repeat(space.parts)
    units = np.zeros((len(modes), space.fields))
    np.maximum.at(units.T, owners, lengths.T)
    floors = 1e-7 * units[:, owners]
    rest = sigma.copy()
    lower = np.zeros(lengths.shape + lengths.shape[1:])
    for pivot in range(lengths.shape[1]):
        length = np.linalg.norm(rest[:, pivot], axis=1, keepdims=True)
        direction = np.where(length > floors[:, pivot, None], rest[:, pivot] / np.maximum(length, 1e-300), 0)
        lower[:, pivot:, pivot] = np.einsum("mcn,mn->mc", rest[:, pivot:], direction)
        rest[:, pivot:] -= lower[:, pivot:, pivot, None] * direction[:, None]
    lower[np.abs(lower) < NEGLIGIBLE * 1e7 * floors[:, :, None]] = 0
    mode, *parts = np.nonzero(lower)
    if not space.largest(np.array(len(mode))):
        raise InputError("the noises reach no mode of the unknowns")
    length = space.size // space.amplitudes
    width = space.parts
    rows, pivots = (part // width * length + width * modes[mode] + part % width for part in parts)
    chosen, columns = np.unique(pivots, return_inverse=True)
    values = lower[(mode, *parts)]
    scales = np.sqrt(np.bincount(columns, values**2))
    matrix = None
    if (rows != pivots).any():
        from scipy.sparse import csr_array  # slow to import

        matrix = csr_array((values, (rows, columns)), (space.size, len(chosen)))
    return space.in_bases(NoiseFactor(space.size, chosen, scales, space.labels(chosen), matrix, drops_mean))


def placed(noises: Noises | None, space: Space, given: Any) -> Forcing:
    """The forcing of the state, from what the user gave: one for all noises, one for each by its name, or None."""
    if isinstance(given, Forcing) and (noises is None or (noises.plain and space.dimension)):
        return given
    if noises is None:
        raise InputError(f"forcing must come from mexican_hat, flat_band, spectrum or covariance: {given!r}")
    if not noises.names:
        raise InputError("the equations have no noise: add a term such as + eta")
    if not space.dimension:
        if given is not None:
            raise InputError("each eta of an SDE is unit white noise: leave the forcing out, and give eta a factor")
        sigma = np.zeros((space.size, len(noises.names)))
        for row, column, value in noises.entries:
            sigma[row, column] = value
        diagonal = (np.count_nonzero(sigma, axis=0) <= 1).all()
        return covariance((sigma**2).sum(axis=1) if diagonal else sigma @ sigma.T)
    by_name = dict(given) if isinstance(given, Mapping) else dict.fromkeys(noises.names, given)
    if by_name.keys() != set(noises.names):
        raise InputError(
            f"the forcing is given for {', '.join(map(str, by_name))}, "
            f"but the noises are {', '.join(dict.fromkeys(noises.names))}"
        )
    if not all(isinstance(forcing, Forcing) and forcing.spectrum for forcing in by_name.values()):
        raise InputError("on a grid the noises of these equations need a spectrum as their forcing, and no `fields`")

    def factorise(space: Any) -> NoiseFactor:
        spectra = {name: forcing.spectrum(space) for name, forcing in by_name.items()}
        variances = np.zeros((len(noises.names), len(space.noise_modes().present)))
        for row, name in zip(variances, noises.names, strict=True):
            row[spectra[name][0]] = spectra[name][1]
        modes, sigma, can_be_constant = space.sigma_by_mode(noises.names, noises.matrix, variances)
        drops_mean = any(spectra[name][2] and felt for name, felt in zip(noises.names, can_be_constant, strict=True))
        return _by_mode(space, modes, sigma, drops_mean)

    return Forcing(factorise)
