"""What the array in a file means as a field, a spectrum, a vector or a matrix. Each reading is reported in one line."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from .._core.arrays import Array, rounding_errors
from .._core.errors import InputError
from .._spectral import legendre
from .._spectral.bounded import BoundedGrid
from .._spectral.grid import Grid
from .columns import is_index, without_index
from .containers import read_data
from .variables import Data

_log = logging.getLogger("spectral_instanton")

_SPACE = ("x", "y", "z")
_TIME = ("t", "time", "sim_time", "iteration", "write_number")


def _reported(data: Data, values: Array, what: str) -> Array:
    _log.info("read %s: %s", data.name, ", ".join([what, *data.remarks]))
    for doubt in data.doubts:
        _log.warning("%s: %s", data.name, doubt)
    return values


def _without_header(data: Data, table: Array) -> Array:
    data.doubts.append("its first line is taken for column numbers. If it is data, write it with decimal points")
    return table[1:]


def as_vector_or_matrix(reference: str, length: int = 0) -> Array:
    """For variances, a covariance, or the state of an SDE, which have this `length` if that is known."""
    data = read_data(reference)
    table = data.values
    if data.numbered and len(table) - 1 in (length, table.shape[-1] if table.ndim == 2 else -1):
        table = _without_header(data, table)
    if (
        table.ndim == 2
        and table.shape[1] in (2, len(table) + 1)
        and table.shape[1] != len(table) == length
        and is_index(table[:, 0])
    ):
        table = without_index(data, table).squeeze()
    return _reported(data, table, " × ".join(map(str, table.shape)) + " values")


def as_spectrum(reference: str) -> Array:
    """Rows of k and χ̂."""
    data = read_data(reference)
    table = data.values
    k = data.axes[0][1] if len(data.axes) == 1 else data.beside.get("k")
    if data.numbered:
        table = _without_header(data, table)
    if table.ndim == 1 and (k is not None or (len(table) == 2 and len(data.titles) != 1)):
        table = table[None] if k is None else np.column_stack([k, table]) if k.shape == table.shape else table
    if table.ndim == 2 and len(table) == 2 < table.shape[1] and not data.titles:
        table = table.T
        data.remarks.append("from two rows")
    if table.ndim == 2 and table.shape[1] == 3 and is_index(table[:, 0]) and (data.titles or [""])[0] != "k":
        if not data.titles:
            data.doubts.append("the first of its three columns is taken for an index. If it is k, delete a column")
        table = without_index(data, table)
    if table.ndim != 2 or table.shape[1] != 2:
        raise InputError(f"{data.name} must have two columns, k and the spectrum, not the shape {table.shape}")
    table = table[:, ::-1] if data.titles[1:] == ["k"] else table
    table = table[::-1] if (np.diff(table[:, 0]) < 0).all() else table
    return _reported(data, table, f"a spectrum at {len(table)} wavenumbers from {table[0, 0]:g} to {table[-1, 0]:g}")


def _aligned(data: Data, field: Array, axis: int, name: str, places: Array, grid: Grid) -> Array:
    """With this periodic axis on even points from the origin to just before the end of the box."""
    origin = grid.origins[axis]
    length = grid.lengths[axis]
    order = np.argsort(places)
    field, places, errors = field.take(order, axis), np.sort(places).astype(float), rounding_errors(places).max()
    spacing = np.ptp(places) / max(len(places) - 1, 1)
    slack = min(max(2 * errors, 0.02 * spacing), 0.45 * spacing)
    if not spacing or np.abs(places - places[0] - spacing * np.arange(len(places))).max() > slack:
        raise InputError(f"{data.name}: {name} must be evenly spaced")
    if abs(np.ptp(places) - length) <= slack:
        if np.abs(field.take(0, axis) - field.take(-1, axis)).max() > 1e-2 * np.ptp(field):
            data.doubts.append(f"the values at both ends of {name} differ, so the field is not periodic")
        field = np.delete(field, -1, axis)
        places = places[:-1]
        data.remarks.append(f"without the repeated end of {name}")
    elif abs(np.ptp(places) + spacing - length) > slack:
        raise InputError(
            f"{data.name}: {name} from {places[0]:g} to {places[-1]:g} does not fill a box of length {length:g}"
        )
    count = len(places)
    cells = float(np.mean((places - origin) * count / length - np.arange(count)))
    cells = round(2 * cells) / 2 if abs(cells - round(2 * cells) / 2) * spacing <= errors + 1e-7 * length else cells
    if not cells:
        return field
    data.remarks.append(f"{name} starting at {places[0]:g}")
    phases = np.exp(-2j * np.pi * cells * np.arange(count // 2 + 1) / count)
    return np.fft.irfft(np.fft.rfft(field.swapaxes(axis, -1)) * phases, count).swapaxes(axis, -1)


def _between_walls(data: Data, field: Array, name: str, places: Array, grid: BoundedGrid) -> Array:
    """With the axis across the walls on Gauss–Lobatto nodes. The places need not be even, nor include the walls."""
    axis = grid.normal - grid.dimension
    order = np.argsort(places)
    lower = grid.origins[grid.normal]
    xi = (places[order].astype(float) - lower) / grid.half_width - 1
    if len(xi) < 4 or np.diff(xi).min() <= 0:
        raise InputError(f"{data.name}: between walls, {name} needs at least four places, and no two alike")
    if abs(xi[0] + 1) > xi[1] - xi[0] or abs(xi[-1] - 1) > xi[-1] - xi[-2]:
        raise InputError(
            f"{data.name}: {name} from {places.min():g} to {places.max():g} does not fill the gap between the walls at "
            f"{lower:g} and {lower + grid.lengths[grid.normal]:g}"
        )
    return legendre.along(legendre.interpolation(xi), field.take(order, axis), axis)


def _from_table(data: Data, grid: Grid, names: Sequence[str]) -> None:
    """Give axes to a table that has a row for each point, with or without columns of coordinates."""
    table = data.values
    axes = "xyz"[: grid.dimension]
    count = len(names)
    if grid.dimension > 1 and not set(axes) <= set(data.titles):
        return
    if not data.titles and (len(table) == count or len(table) < min(table.shape[1], count + 3)):
        table = table.T
    extra = table.shape[1] - count - grid.dimension
    if (
        is_index(table[:, 0])
        and data.titles[:1] != ["x"]
        and (extra > 0 or (extra == 0 and len(table) != grid.lengths[0]))
    ):
        table = without_index(data, table)
    titles = data.titles or (["x"] if table.shape[1] > count else []) + [""] * count
    if table.shape[1] == count + 1 and "x" not in titles:
        titles[0] = "x"
    own = [i for i, title in enumerate(titles) if title not in tuple(axes)]
    if set(wanted := [name.lower() for name in names]) <= set(titles):
        own = [titles.index(name) for name in wanted]
    if len(titles) != table.shape[1] or len(own) != count:
        raise InputError(
            f"{data.name} has {table.shape[1]} columns, but the field needs {count}, and perhaps one for x"
        )
    if "x" not in titles:
        data.values = table[:, own].T
        data.axes = [("component", None), ("x", None)]
        return
    places, where = zip(*(np.unique(table[:, titles.index(name)], return_inverse=True) for name in axes), strict=True)
    data.values = np.full((count, *map(len, places)), np.nan)
    data.values[(slice(None), *where)] = table[:, own].T
    if data.values[0].size != len(table) or np.isnan(data.values).any():
        raise InputError(f"{data.name} must have one row for each point of an even grid. Are its commas decimal ones?")
    data.axes = [("component", None), *zip(axes, places, strict=True)]


def _from_arrays_beside(data: Data, grid: Grid) -> None:
    """They belong to the axes that have their length, or along which they vary if they come from a meshgrid."""
    shape = data.values.shape[-grid.dimension :]
    found = dict[int, tuple[str, Array | None]]()
    for index, name in enumerate("xyz"[: grid.dimension]):
        places = data.beside.get(name)
        axis = index
        if places is None or places.dtype.kind not in "iuf" or places.shape not in (shape, *((n,) for n in shape)):
            return
        if places.ndim > 1:
            axis = int(np.argmax([np.ptp(places, axis=i).max() for i in range(places.ndim)]))
            places = np.moveaxis(places, axis, 0).reshape(shape[axis], -1)[:, 0]
        elif len(places) != shape[index]:
            axis = shape.index(len(places))
        found[axis] = name, places
    if len(found) == grid.dimension:
        data.axes = [("component", None)] * (data.values.ndim - grid.dimension) + [found[i] for i in sorted(found)]


def _without_coordinates(data: Data, grid: Grid) -> Array:
    """A line of one value too many, by the grid, may have a header or a repeated end."""
    field = data.values
    count = field.shape[-1]
    points = grid.shape[-1]
    if field.ndim == 1 and count > 4 and np.ptp(np.diff(field)) < 0.01 * np.abs(np.diff(field)).min():
        data.doubts.append("its values rise evenly, as coordinates do. Is the column of the field missing?")
    if grid.dimension == 1 and count % 2 and (points % 2 == 0 or count != points) and count > 4:
        if np.abs(field[..., 0] - field[..., -1]).max() < 1e-3 * np.abs(np.diff(field)).mean() and not data.numbered:
            data.doubts.append(
                "its last value repeats the first, so it is taken for the end of the box. A column x would decide",
            )
            return field[..., :-1]
        if math.gcd(count - 1, points) == min(count - 1, points):
            if data.numbered:
                return _without_header(data, field.T).T
            data.doubts.append(f"{count} values are one more than suit the grid. Is there a header, or an end point?")
    return field


def _put_axes_in_order(data: Data, grid: Grid, components: int) -> None:
    """As ([component,] x, y, z), by their names if they have any. A plane may be called x and z."""
    labels = [name for name, _ in data.axes]
    spatial = sorted({label for label in labels if label in _SPACE})
    for axis, label in enumerate(labels):
        if label in _TIME:
            pick = f"pick one, as in {data.name}[-1]" if axis == 0 and ":" in data.name else "save one of them"
            raise InputError(f"{data.name} holds the field at {data.values.shape[axis]} times: {pick}")
    if len(spatial) > grid.dimension:
        raise InputError(f"{data.name} depends on {', '.join(spatial)}, but the box has dimension {grid.dimension}")
    if len(spatial) == grid.dimension:
        order = [i for i, label in enumerate(labels) if label not in _SPACE] + [labels.index(a) for a in spatial]
        if [label for label in labels if label in _SPACE] != list(_SPACE[: grid.dimension]):
            data.remarks.append(f"stored as ({', '.join(labels)})")
        data.values = data.values.transpose(order)
        data.axes = [data.axes[i] for i in order]
    elif data.axes and grid.dimension > 1:
        axes = ", ".join(_SPACE[: grid.dimension])
        data.doubts.append(f"its axes are called {', '.join(labels)}, and the last are taken for {axes}")
    elif data.values.ndim == grid.dimension + 1 and len(data.values) != components == data.values.shape[-1]:
        data.values = np.moveaxis(data.values, -1, 0)
        data.axes = data.axes[-1:] + data.axes[:-1]
        data.remarks.append("with the components last")


def _on_points_of(data: Data, grid: Grid) -> Array:
    coordinates = [places for _, places in data.axes[-grid.dimension :]] or [None] * grid.dimension
    if not isinstance(grid, BoundedGrid) and all(places is None for places in coordinates):
        return _without_coordinates(data, grid)
    field = data.values
    for axis, (name, places) in enumerate(zip(_SPACE, coordinates, strict=False)):
        if places is None:
            if axis not in grid.periodic:
                data.doubts.append(
                    f"it has no coordinate {name}, so its values are taken to lie on Gauss–Lobatto nodes, which crowd "
                    "towards the walls. Add the coordinate if they lie elsewhere"
                )
        elif places.dtype.kind not in "iuf" or not np.isfinite(places).all():
            raise InputError(f"{data.name}: {name} must hold finite numbers")
        elif isinstance(grid, BoundedGrid) and axis == grid.normal:
            field = _between_walls(data, field, name, places, grid)
        else:
            field = _aligned(data, field, axis - grid.dimension, name, places, grid)
    return field


def as_field(reference: str, grid: Grid, names: Sequence[str]) -> Array:
    """With these components, as ([component,] x, y, z), on a grid of some resolution in the box of this one."""
    data = read_data(reference)
    if data.titles == ["x"]:
        raise InputError(f"{data.name} has only the column x, and none for the field")
    if data.values.ndim < grid.dimension:
        raise InputError(f"{data.name} has the shape {data.values.shape}, but the box has dimension {grid.dimension}")
    # Arrays that merely lie beside the field may be meant for another one.
    may_be_unrelated = False
    if not data.axes:
        _from_arrays_beside(data, grid)
        may_be_unrelated = bool(data.axes)
    if data.values.ndim == 2 and not data.axes:
        rows, columns = data.values.shape
        if data.numbered and columns in (rows - 1, len(names) + 1):
            data.values = _without_header(data, data.values)
            data.numbered = False
        _from_table(data, grid, names)
    _put_axes_in_order(data, grid, len(names))
    given = " × ".join(map(str, data.values.shape[-grid.dimension :]))
    remarks = list(data.remarks)
    try:
        field = _on_points_of(data, grid)
    except InputError:
        if not may_be_unrelated:
            raise
        field = data.values
        data.remarks = remarks
        data.doubts.append("the coordinates beside it do not fit the box, and are not used")
    if field.ndim > grid.dimension and len(field) == 1:
        field = field[0]
    if grid.points != "auto" and field.shape[-grid.dimension :] != grid.shape:
        data.remarks.append(f"resampled to {' × '.join(map(str, grid.shape))} points")
    return _reported(data, field, f"{given} values")
