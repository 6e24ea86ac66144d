"""The noise covariance χ = σσᵀ. Only the forced directions are kept, and χ is never inverted."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array, rounding_errors
from .._core.errors import InputError
from .._core.portable import Portable
from .grid_space import GridSpace
from .noise_factor import NEGLIGIBLE, NoiseFactor, cholesky_factor
from .space import Space

# The forced `noise_modes`, the variance of each of their coordinates, and whether the mean is left out unasked.
Spectrum = Callable[[Space], tuple[Array, Array, bool]]
# A wavenumber this close to an end of a band, relatively, lies on it: the rest is the round-off of an eigenvalue.
_EDGE_SLACK = 1e-10


class Forcing(checks.Fixed, Portable):
    """A noise covariance. Make one with `mexican_hat`, `flat_band`, `spectrum` or `covariance`."""

    def __init__(
        self,
        factorise: Callable[[Space], NoiseFactor],
        spectrum: Spectrum | None = None,
        tied_to_grid: bool = False,
        description: str = "",
    ) -> None:
        # `spectrum` is there if all fields are forced alike.
        self.factorise = factorise
        self.spectrum = spectrum
        self.tied_to_grid = tied_to_grid
        self._description = description

    def __repr__(self) -> str:
        return f"Forcing({self._description})"


def homogeneous(
    shape: Callable[[Array], Any],
    amplitude: float,
    k_min: float,
    k_max: float | None,
    fields: Any,
    mean: bool | None,
    name: str,
) -> Forcing:
    """`shape` takes wavevectors, as (dimension, modes)."""
    amplitude = checks.positive("amplitude", amplitude)
    lowest = checks.non_negative("k_min", k_min)
    highest = math.inf if k_max is None else checks.positive("k_max", k_max)
    if mean is not None and checks.flag("mean", mean) and lowest > 0:
        raise InputError("mean asks for k = 0 to be forced, and k_min for it not to be")

    def has_mean(dimension: int) -> bool:
        try:
            with np.errstate(all="ignore"):
                return bool(0 < np.ravel(shape(np.eye(dimension, 4, 1) * [0, 1, 2, 3]))[0] < math.inf)
        except Exception:
            return False  # the user's function need not be defined there

    def checked_values(wavevectors: Array) -> Array:
        with np.errstate(all="ignore"):
            values = finite_array("the forcing spectrum", shape(wavevectors) if wavevectors.size else [])
        if values.shape not in ((), wavevectors.shape[1:]) or (values < 0).any():
            raise InputError("the forcing spectrum must give one value for each wavenumber, none negative")
        return values

    def spectrum(space: Space) -> tuple[Array, Array, bool]:
        if not isinstance(space, GridSpace):
            raise InputError("a spectrum needs an equation on a grid; give an SDE variances or a covariance")
        wavevectors, present = space.noise_modes()
        k = np.linalg.norm(wavevectors, axis=0)
        in_band = (k >= lowest * (1 - _EDGE_SLACK)) & (k <= highest * (1 + _EDGE_SLACK))
        modes = np.flatnonzero(present & in_band & ((k > 0) | bool(mean)))
        # A fault may show on the modes of one rank alone.
        values = space.team.each(lambda: checked_values(wavevectors[:, modes]), brief=True)
        variances = np.broadcast_to(amplitude * values / space.volume, modes.shape)
        if not (strongest := float(space.largest(variances.max(initial=0)))):
            least = -space.largest(-k[present & (k > 0)].min(initial=math.inf))
            most = space.largest(k[present].max(initial=0))
            raise InputError(f"the forcing reaches no mode: this grid has wavenumbers from {least:.4g} to {most:.4g}")
        kept = variances > NEGLIGIBLE * strongest
        return modes[kept], variances[kept], mean is None and lowest == 0 and has_mean(space.dimension)

    def factorise(space: Any) -> NoiseFactor:
        modes, variances, drops_mean = spectrum(space)
        chosen = range(space.fields) if fields is None else np.ravel(fields).tolist()
        forced = sorted({checks.count("a forced field", f, 0, space.fields - 1) for f in chosen})
        if not forced:
            raise InputError("fields must name at least one field to force")
        return space.noise_factor(modes, variances, forced, drops_mean)

    options = {
        "amplitude": amplitude != 1 and amplitude,
        "k_min": lowest,
        "k_max": k_max,
        "fields": fields,
        "mean": mean,
    }
    described = ", ".join(
        [name, *(f"{key}={value}" for key, value in options.items() if np.any(value) or np.ndim(value))]
    )
    return Forcing(factorise, spectrum if fields is None else None, description=described)


def either_form(function: Callable[[Array], ArrayLike], wavevectors: Array) -> Any:
    """A function of |k| acts on each entry of its argument alike. One that does not is of the wavevector."""
    k = np.linalg.norm(wavevectors, axis=0)
    trial = np.r_[k, k.max() * np.array([0.61, 0.77, 0.93])]

    def of_length(lengths: Array) -> Array:
        return np.broadcast_to(np.asarray(function(lengths.copy()), float), lengths.shape)

    with contextlib.suppress(IndexError, ValueError):
        plain = of_length(trial)
        rolled = np.roll(of_length(np.roll(trial, 2)), -2)
        constant = np.ndim(function(trial)) > 0 or np.array_equal(plain, of_length(1.1 * trial))
        if constant and np.allclose(plain, rolled, rtol=1e-9, atol=0, equal_nan=True):
            return function(k)
    try:
        values, mirrored = (np.broadcast_to(function(sign * wavevectors), k.shape) for sign in (1, -1))
    except (IndexError, ValueError) as error:
        raise InputError(
            "the forcing spectrum must be a function of |k|, or of the wavevector with the components k[0], k[1], …, "
            f"and give one value for each mode ({error})"
        ) from None
    if not np.allclose(values, mirrored, rtol=1e-9, atol=0, equal_nan=True):
        raise InputError("a real forcing has the same spectrum at the wavevectors k and −k")
    return values


def mexican_hat(
    length: float = 1.0,
    *,
    amplitude: float = 1.0,
    k_min: float = 0.0,
    k_max: float | None = None,
    fields: Sequence[int] | None = None,
    mean: bool | None = None,
) -> Forcing:
    """The smooth forcing χ̂(k) = (2π)^(D/2) ℓ^(D+2) k² exp(−k²ℓ²/2), in D dimensions.

    The convention is χ(x) = L^(−D) Σ χ̂(k) e^(ikx). Between walls, the eigenfunctions of −Δ take the place of the
    waves, and k² is their eigenvalue.

    Args:
        length: The correlation length ℓ.
        amplitude: A factor on χ̂, and so on the variance of the forcing.
        k_min: Only modes with at least this wavenumber are forced.
        k_max: Only modes with at most this wavenumber are forced.
        fields: The indices of the components (of the vectors, if solenoidal) that are forced, independently. By default
            all are.
        mean: Whether the mode k = 0 is forced. By default it is not, and there is a warning if that may matter.
    """
    scale = np.float64(checks.positive("length", length))

    def shape(wavevectors: Array) -> Array:
        k = np.linalg.norm(wavevectors, axis=0)
        dimension = len(wavevectors)
        with np.errstate(all="ignore"):
            return (2 * np.pi) ** (dimension / 2) * scale ** (dimension + 2) * k**2 * np.exp(-((k * scale) ** 2) / 2)

    return homogeneous(shape, amplitude, k_min, k_max, fields, mean, f"Mexican hat, length={length:g}")


def flat_band(
    k_max: float | None = None,
    *,
    amplitude: float = 1.0,
    k_min: float = 0.0,
    fields: Sequence[int] | None = None,
    mean: bool | None = None,
) -> Forcing:
    """The forcing with χ̂(k) = amplitude for k_min ≤ |k| ≤ k_max. Without a k_max it is white in space.

    The arguments are those of `mexican_hat`.
    """
    return homogeneous(lambda k: 1.0, amplitude, k_min, k_max, fields, mean, "flat")


def tabulated(values: ArrayLike) -> Callable[[Array], Array]:
    """From rows (|k|, χ̂) to a function of wavevectors."""
    table = finite_array("the forcing spectrum", values)
    if table.ndim != 2 or table.shape[1] != 2 or not len(table):
        raise InputError(f"a spectrum table needs two columns, k and the spectrum, not the shape {table.shape}")
    known, heights = table.T
    if (table < 0).any() or (np.diff(known) <= 0).any():
        raise InputError("a spectrum table needs rising wavenumbers in its first column, and no negative number")

    # A rounded wavenumber at an end of the table stands for the grid's own.
    slack = np.minimum(rounding_errors(known), 0.02 * known)

    def shape(wavevectors: Array) -> Array:
        k = np.linalg.norm(wavevectors, axis=0)
        inside = (k >= known[0] - slack[0]) & (k <= known[-1] + slack[-1])
        return np.interp(k, known, heights) * inside

    return shape


def _semi_definite(matrix: Array) -> Array:
    """Itself, or the nearest such matrix if rounding explains the difference. Judged on the correlations."""
    units = np.sqrt(np.abs(matrix.diagonal()))
    errors = rounding_errors(matrix)
    if (np.abs(matrix - matrix.T) > np.maximum(1e-12 * np.outer(units, units), 2 * errors)).any():
        raise InputError("the covariance must be symmetric")
    matrix = (matrix + matrix.T) / 2
    present = np.ix_(units > 0, units > 0)
    scales = np.outer(units, units)[present]
    lowest = np.linalg.eigvalsh(matrix[present] / scales).min(initial=0)
    explained = min(float(np.linalg.norm(2 * errors[present] / scales)), 1e-3 * len(matrix))
    if lowest < -max(1e-12 * len(matrix), explained) or matrix[units == 0].any():
        raise InputError(
            f"the covariance is not positive semi-definite: it has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.4g}"
        )
    if lowest < -1e-12 * len(matrix):
        # Positive eigenvalues of that size are rounding too.
        values, vectors = np.linalg.eigh(matrix[present] / scales)
        matrix[present] = (vectors * np.where(values > -3 * lowest, values, 0)) @ vectors.T * scales
    return matrix


def covariance(matrix: ArrayLike, *, amplitude: float = 1.0) -> Forcing:
    """The forcing with a given covariance matrix χ.

    Args:
        matrix: A symmetric positive semi-definite matrix, or its diagonal. It may be singular. For an equation on a
            grid, it holds χ between all pairs of components and grid points.
        amplitude: A factor on χ.
    """
    given = np.atleast_1d(finite_array("the covariance", matrix))
    amplitude = checks.positive("amplitude", amplitude)
    if given.ndim > 2 or given.shape != given.shape[:1] * given.ndim:
        raise InputError(f"the covariance must be a square matrix or its diagonal, not of shape {given.shape}")
    if not given.any():
        raise InputError("the covariance is zero: nothing is forced")
    if given.ndim == 1 and given.min() < 0:
        raise InputError(f"the covariance is not positive semi-definite: it has the variance {given.min():.4g}")
    given = amplitude * (_semi_definite(given) if given.ndim == 2 else given)

    def factorise(space: Space) -> NoiseFactor:
        size = math.prod(space.physical_shape)
        if len(given) != size:
            raise InputError(f"the covariance has {len(given)} rows, but the equation has {size} unknowns")
        if given.ndim == 1 and not space.dimension:
            forced = np.flatnonzero(given)
            return NoiseFactor(size, forced, np.sqrt(given[forced]), space.labels(forced))
        whole = given if given.ndim == 2 else np.diag(given)
        factor = cholesky_factor(space, space.project(space.project(whole).T), space.units(np.sqrt(whole.diagonal())))
        if not factor.rank:
            raise InputError("the covariance forces only modes that dealiasing removes")
        return factor

    return Forcing(factorise, tied_to_grid=True, description=f"a covariance of {len(given)} unknowns")
