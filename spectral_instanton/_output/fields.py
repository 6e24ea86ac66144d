"""The layout of recorded paths, and those on a common grid for targets that each chose their own."""

from typing import Any

import numpy as np

from .._analysis.results import Results
from .._core.arrays import Array
from .._instanton.instanton import Instanton
from .._spectral.bounded import BoundedGrid
from .._spectral.grid import Grid

AXES = ("x", "y", "z")


def widest_arrays(results: Results) -> dict[str, Array]:
    """Those of a point with a path on the finest grid."""
    for point in sorted(results, key=lambda point: -point.points):
        if len(point.branches) and (arrays := point.arrays):
            return arrays
    return {}


def path_arrays(instanton: Instanton) -> dict[str, Array]:
    """As a point records them, but at every step."""
    return instanton.level.model.shown.coordinates() | {"time": instanton.times, "u": instanton.u, "p": instanton.p}


def grid_shape(arrays: dict[str, Array]) -> tuple[int, ...]:
    return arrays["u"].shape[arrays["u"].ndim - int(arrays.get("dimension", 0)) :]


def axes_of(arrays: dict[str, Array]) -> list[Array]:
    """The coordinates. Those of y and z are recorded only where they differ from x."""
    return [arrays.get(name, arrays["x"]) for name in AXES[: int(arrays.get("dimension", 0))]]


def names_of(arrays: dict[str, Array]) -> list[str]:
    """Of the components. Files of the first format have none."""
    if "names" in arrays:
        return [name.decode() for name in arrays["names"]]
    count = arrays["u"][0].size // int(np.prod(grid_shape(arrays)))
    return [f"u[{index}]" for index in range(count)] if count > 1 else ["u"]


def has_walls(axis: Array) -> bool:
    """Points crowd towards walls, so that the first gap is at most 0.6 of the mean one. Others are evenly spaced."""
    return bool(axis[1] - axis[0] < 0.8 * np.diff(axis).mean())


def grid_of(arrays: dict[str, Array]) -> Grid:
    """The one on which a path of fields is recorded."""
    axes = axes_of(arrays)
    lengths = [axis[-1] - axis[0] if has_walls(axis) else (axis[1] - axis[0]) * len(axis) for axis in axes]
    box: dict[str, Any] = {"length": lengths, "origin": [axis[0] for axis in axes]}
    for normal, axis in enumerate(axes):
        if has_walls(axis):
            return BoundedGrid(normal, grid_shape(arrays), **box)
    return Grid(grid_shape(arrays), **box)


def as_shown(axis: Array) -> tuple[Array, Array]:
    """The order in which pictures take the points of an axis, and their coordinates there.

    A periodic axis that starts at 0 is turned until that point, where observables are taken, lies in the middle.
    """
    order = np.arange(len(axis))
    if axis[0] or has_walls(axis):
        return order, axis
    return np.fft.fftshift(order), axis - axis[len(axis) // 2]


def on_grid(arrays: dict[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
    """By spectral interpolation. Both grids must hold the modes of the path."""
    grid = grid_of(arrays)
    axes = grid.axes_with(shape)
    return (
        {name: array for name, array in arrays.items() if name not in AXES}
        | {name: grid.resampled(arrays[name], shape) for name in ("u", "p")}
        | {
            name: axis
            for name, axis in zip(AXES, axes, strict=False)
            if name == "x" or not np.array_equal(axis, axes[0])
        }
    )
