"""Whether given fields meet the conditions at the walls, and are free of divergence where they must be.

A field is known only at its points, so a derivative may be off by about what the last polynomials add to it. That much
is allowed: whether there are enough points is judged elsewhere.
"""

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._spectral import legendre
from .._spectral.bounded import BoundedGrid
from .._spectral.wall_basis import ORDERS
from .space import Unknown

# Relative to the terms of a condition at their largest in the box. It lets a front end a few widths from a wall, or a
# table have four digits.
_CONDITION_TOLERANCE = 1e-3
_DIVERGENCE_TOLERANCE = 1e-5
# Relative to the field, what is lost in round-off.
_ROUND_OFF = 1e-9


def _coefficients(grid: BoundedGrid, field: Array) -> Array:
    """As (Legendre polynomials, points along the walls)."""
    count = field.shape[grid.normal]
    return legendre.from_nodes(count) @ np.moveaxis(field, grid.normal, 0).reshape(count, -1)


def _last(count: int) -> slice:
    """The last quarter of the polynomials, and at least one of each parity."""
    return slice(min(3 * count // 4, count - 2), count)


def require_conditions(grid: BoundedGrid, unknowns: list[Unknown], fields: Array, lift: Array, time: float) -> None:
    """The lift meets the conditions, so its difference from the fields must meet them with zero values."""
    first = 0
    count = fields.shape[1 + grid.normal]
    at_nodes = legendre.values(legendre.lobatto(count)[0], count)
    for unknown in unknowns:
        own = slice(first, first := first + unknown.components)
        if not any(unknown.conditions):
            continue
        # The components of one unknown share their unit.
        both = np.hstack([_coefficients(grid, field) for field in (*fields[own], *lift[own])])
        sizes = np.array([np.abs(at_nodes @ legendre.derivative(count, d) @ both).max() for d in range(ORDERS)])
        for conditions, rest in zip(unknown.conditions, fields[own] - lift[own], strict=True):
            coefficients = _coefficients(grid, rest)
            for wall, weights, text in conditions:
                terms = np.array(weights)[:, None] * legendre.at_end(wall, count, ORDERS)
                missed = np.abs(terms.sum(axis=0) @ coefficients).max()
                unresolved = (np.abs(terms[1:, _last(count)].sum(axis=0)) @ np.abs(coefficients[_last(count)])).max()
                scale = np.abs(weights) @ sizes
                if missed > _CONDITION_TOLERANCE * scale + _ROUND_OFF * sizes[0] + unresolved:
                    moment = f" at t = {time:g}" if time else ""
                    raise InputError(
                        f"the state breaks the wall condition {text}{moment}, by {missed / scale:.2g} of the size of "
                        "its terms: give an initial state that meets it"
                    )


def require_solenoidal(grid: BoundedGrid, unknowns: list[Unknown], fields: Array) -> None:
    first = 0
    count = fields.shape[1 + grid.normal]
    for unknown in unknowns:
        flow = fields[first : (first := first + unknown.components)]
        if not unknown.solenoidal:
            continue
        terms = [grid.multiplied(part, lambda k, axis=axis: 1j * k[axis]) for axis, part in enumerate(flow)]  # type: ignore[misc]
        missed = np.abs(sum(terms)).max()
        scale = np.abs(terms).max() + np.abs(flow).max() / max(grid.lengths)
        slopes = legendre.at_end(1, count, 2)[1, _last(count)] / grid.half_width
        unresolved = (slopes @ np.abs(_coefficients(grid, flow[grid.normal])[_last(count)])).max()
        if missed > _DIVERGENCE_TOLERANCE * scale + unresolved:
            raise InputError(f"the field {unknown.name} must be free of divergence")
