"""The form that the algorithms take, from the sorted terms of a system and its grid."""

from .._core.errors import InputError
from .._physics.equation import Form
from .._spectral.bounded import BoundedGrid
from .._spectral.grid import Grid
from .bounded import between_walls
from .split import Split, in_a_periodic_box, without_a_grid
from .syntax import FormError


def sorted_form(split: Split, grid: Grid | None) -> Form:
    try:
        if grid is None:
            return without_a_grid(split)
        if isinstance(grid, BoundedGrid):
            return between_walls(split, grid).tried()
        return in_a_periodic_box(split, grid).tried()
    except FormError as error:
        raise InputError(f"the equations: {error}") from None
