"""Fourier multipliers as users give them: numbers, nested lists, or functions of k."""

from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .grid_space import GridSpace


def _stacked(name: str, value: Any, modes: int) -> Array:
    if isinstance(value, np.ndarray) and value.dtype == complex and value.shape[-1:] == (modes,):
        return value
    if isinstance(value, list | tuple) or np.ndim(value) > 1:
        parts = [_stacked(name, part, modes) for part in value]
        if len({part.shape for part in parts}) != 1:
            raise InputError(f"{name} must have rows of equal length")
        return np.array(parts)
    array = np.asarray(value)
    if array.dtype.kind not in "iufc" or array.shape not in ((), (modes,)):
        raise InputError(f"each entry of {name} must be a number or an array shaped like k, not {value!r:.60}")
    return np.broadcast_to(array.astype(complex), modes)


def _on_modes(name: str, multiplier: Any, wavevectors: Array) -> Array:
    def at(k: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = multiplier(k[0] if len(k) == 1 else k) if callable(multiplier) else multiplier
        except Exception as error:
            raise InputError(f"{name} fails on an array of wavenumbers: {error!r}") from error
        return _stacked(name, value, k.shape[1])

    values = at(wavevectors)
    if not np.isfinite(values).all():
        where = wavevectors[:, np.nonzero(~np.isfinite(values))[-1][0]]
        raise InputError(f"{name} is not finite at k = {where.tolist()}")
    if np.abs(at(-wavevectors) - values.conj()).max() > 1e-12 * np.abs(values).max():
        raise InputError(f"{name} would make a real field complex: m(−k) must equal conj m(k), as for 1j * k")
    return values


def evaluate_multiplier(name: str, multiplier: Any, space: GridSpace) -> Array:
    """A constant, nested list or function of k on the kept modes, which lie along the last axis.

    Ranks that share the space call this together, since a fault may show on the modes of one alone.
    """
    return space.team.each(lambda: _on_modes(name, multiplier, space.wavevectors), brief=True)


def multiplier_matrix(name: str, multiplier: Any, space: GridSpace, axis: int) -> Array:
    """The multiplier as (rows, columns, modes), with an entry for each component along `axis`.

    A single entry multiplies every component. A flat list is one line along the other axis if there is
    one component, and otherwise runs over the components.
    """
    values = evaluate_multiplier(name, multiplier, space)
    components = space.components
    if values.ndim == 1:
        return np.eye(components)[:, :, None] * values
    if values.ndim == 2:
        values = np.expand_dims(values, axis if components == 1 else 1 - axis)
    if values.ndim != 3 or values.shape[axis] != components:
        lines = "rows" if axis == 0 else "columns"
        raise InputError(f"{name} must have {components} {lines}, not the shape {values.shape[:-1]}")
    return values
