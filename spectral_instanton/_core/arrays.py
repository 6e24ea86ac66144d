"""Array types, and validation of arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

Array = NDArray[Any]
REAL = 8  # bytes


def finite_array(name: str, value: Any) -> Array:
    """A private float64 copy of `value`, which must hold finite real numbers only."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must have rows of equal length") from None
    mixed_with_flags = isinstance(value, list | tuple) and any(isinstance(item, bool | np.bool_) for item in value)
    if array.dtype.kind not in "iuf" or mixed_with_flags:
        raise InputError(f"{name} must hold real numbers, not {value!r:.80}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but holds {array[~np.isfinite(array)].flat[0]}")
    return np.array(array, dtype=float, order="C")


def writable(values: Any) -> Array:
    """An array of the type that compiled loops take; a copy only if need be."""
    array = np.asarray(values, float, order="C")
    return array if array.flags.writeable and array.flags.aligned else array.copy()


def norm(array: Array) -> float:
    """The Euclidean length of all entries together."""
    return math.sqrt(np.vdot(array, array).real)


def aligned_zeros(*shape: int) -> Array:
    """A float64 array that starts on a cache line, as FFTW's vector code wants."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    offset = -spare.ctypes.data % 64 // 8
    return spare[offset : offset + size].reshape(shape)


def padded(values: Array, size: int) -> Array:
    """With zeros appended along the last axis."""
    if values.shape[-1] == size:
        return values
    return np.concatenate([values, np.zeros((*values.shape[:-1], size - values.shape[-1]))], axis=-1)


def interpolated(places: Array, rows: Array, wanted: Array) -> Array:
    """Linearly between rows at ascending places, and constant beyond them."""
    index = np.interp(wanted, places, np.arange(len(rows)))
    below = np.minimum(index.astype(int), len(rows) - 2)
    return rows[below] + (index - below)[:, None] * (rows[below + 1] - rows[below])


def rounding_errors(values: Array) -> Array:
    """Half a unit in the last place, for numbers that look rounded to a few digits or to single precision.

    All are taken to have as many digits as the longest. Short ones such as 2.5 are taken to be exact.
    """
    array = np.asarray(values, float)
    sizes = 10 ** np.floor(np.log10(np.where(array == 0, 1, np.abs(array))))

    def fewest(scales: Array) -> int:
        wholes = (array / scales * 10.0**places for places in range(10))
        return next((i for i, whole in enumerate(wholes) if np.allclose(whole, np.rint(whole), rtol=1e-13, atol=0)), 99)

    digits = fewest(sizes)
    decimals = fewest(np.ones(1))
    if digits == 99:
        return np.abs(array) * (1.2e-7 if (array.astype(np.float32) == array).all() else 1e-12)
    if digits < 2 and not 2 <= decimals < 99:
        return np.abs(array) * 1e-12
    return np.maximum(sizes * 10.0**-digits * (array != 0), 10.0**-decimals) / 2 * (1 + 1e-9)
