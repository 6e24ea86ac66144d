"""results.h5: named axes by HDF5 dimension scales, so that it also opens as netCDF-4. See docs/files.md."""

import contextlib
import functools
import importlib.metadata
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._analysis.point import BRANCH_COLUMNS, SUMMARY_FIELDS, record_of, recorded_point
from .._analysis.results import Results
from .._core.arrays import Array
from .._core.errors import InputError, StorageError
from .._core.files import replacing
from .._core.version import FORMAT_VERSION, __version__
from .._sampling.direct import Histogram
from .._sampling.distribution import Distribution
from .._sampling.estimate import Estimate
from .fields import AXES, axes_of, grid_shape, on_grid, widest_arrays
from .tables import Row, log_tails

PACKAGES = ("numpy", "scipy", "pyfftw", "numba", "h5py", "mpi4py")
# The other recorded arrays differ from point to point, and go into a group of their own for each.
_COMMON = ("u", "p", "time", *AXES, "names", "dimension", "xi_duration")
_OWN_AXES = {
    "xi": ("branch", "step", "direction"),
    "xi_steps": ("step",),
    "xi_exponential": (),
    "xi_points": (),
    "xi_widths": ("kink",),
    "xi_track": ("u_and_p", "node", "coordinate"),
    "grid": ("axis",),
    "labels": ("direction", "label"),
    "xi_branches": ("branch", "branch_column"),
    "eigenvalues": ("mode",),
    "q_time": ("q_time",),
    "q_core": ("q_time", "row", "column"),
    "q_factor": ("q_time", "coordinate", "row"),
    "band_time": ("band_time",),
    "band": ("band_time", "value"),
    "band_variance": ("band_time", "value"),
    "verify_limit": ("gap_error_verdict",),
    "verify_gaps": ("verify_noise", "noise_gap_error"),
    "verify_message": ("byte",),
    "verify_settings": ("samples_seed",),
}


def require_known_format(version: Any, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the format version {version}, but this release reads only up to {FORMAT_VERSION}: "
            "upgrade spectral-instanton"
        )


def package_versions() -> dict[str, str]:
    return {"spectral-instanton": __version__} | {name: importlib.metadata.version(name) for name in PACKAGES}


class Group:
    """Writes datasets with named axes. An axis without coordinates is numbered."""

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        self._axes: dict[str, h5py.Dataset] = {}

    def axis(self, name: str, values: Any) -> None:
        self._axes[name] = self._group.create_dataset(name, data=values)
        self._axes[name].make_scale(name)

    def empty(self, name: str, axes: tuple[str, ...], shape: tuple[int, ...], dtype: Any, **options: Any) -> Any:
        dataset = self._group.create_dataset(name, shape, dtype, **options)
        for dimension, axis, length in zip(dataset.dims, axes, shape, strict=True):
            if axis not in self._axes:
                self.axis(axis, np.arange(length))
            dimension.attach_scale(self._axes[axis])
        return dataset

    def put(self, name: str, axes: tuple[str, ...], values: Any) -> None:
        array = np.asarray(values)
        axes = axes[: array.ndim]
        if axes == (name,):
            self.axis(name, array)
        elif array.size > 4096:
            # Long columns of text are compressed too, which needs a fixed length.
            array = np.char.encode(array, "utf-8") if array.dtype.kind == "U" else array
            array = array.view(h5py.string_dtype("utf-8", array.itemsize)) if array.dtype.kind == "S" else array
            options = {"data": array, "compression": "gzip", "compression_opts": 1, "shuffle": True}
            self.empty(name, axes, array.shape, array.dtype, **options)
        elif array.dtype.kind == "U":
            self.empty(name, axes, array.shape, h5py.string_dtype())[...] = array.astype(object)
        else:
            self.empty(name, axes, array.shape, array.dtype)[...] = array

    def table(self, axis: str, rows: list[Row]) -> None:
        for name in dict.fromkeys(name for row in rows for name in row):
            values = [row.get(name, np.nan) for row in rows]
            kinds = set(map(type, values))
            if list in kinds:
                values = ["\n".join(value) if isinstance(value, list) else value for value in values]
            if np.ndarray in kinds:
                values = list(np.broadcast_arrays(*values)) if len(kinds) > 1 else values
            if name != "target" or axis != "target":
                self.put(name, (axis, "value"), values)


def field_axes(arrays: dict[str, Array]) -> tuple[str, ...]:
    space = AXES[: int(arrays.get("dimension", 0))]
    return ("time", *(("component",) if arrays["u"].ndim > 1 + len(space) else ()), *space)


def _write_paths(file: h5py.File, root: Group, axis: str, results: Results) -> None:
    """One point at a time, so that memory does not grow with their number."""
    fields: dict[str, Any] = {}
    labels = np.zeros(0)
    # Paths on coarser grids are stored on the finest, which loses nothing.
    widest = widest_arrays(results)
    if "u" in widest:
        axes = field_axes(widest)
        for name, values in zip(("time", *AXES), (widest["time"], *axes_of(widest)), strict=False):
            root.axis(name, values)
        shape = (len(results), *widest["u"].shape)
        fields = {name: root.empty(name, (axis, *axes), shape, float, fillvalue=np.nan) for name in ("u", "p")}
        if "names" in widest:
            root.put("names", ("component",), np.char.decode(widest["names"], "utf-8"))
    for index, point in enumerate(results):
        arrays = point.arrays
        if "u" in arrays and arrays["u"].shape != widest["u"].shape:
            arrays = on_grid(arrays, grid_shape(widest)) | {"grid": np.array(grid_shape(arrays))}
        if "labels" in arrays and "labels" not in file:
            root.put("labels", ("direction", "label"), arrays["labels"])
            file.attrs["xi_duration"] = arrays["xi_duration"]
            labels = arrays["labels"]
        common = (*_COMMON, "labels") if np.array_equal(arrays.get("labels", ()), labels) else _COMMON
        for name, dataset in fields.items():
            if name in arrays:
                dataset[index] = arrays[name]
        if own := {name: array for name, array in arrays.items() if name not in common}:
            group = file.create_group(f"paths/{index}")
            for name, array in own.items():
                group.create_dataset(name, data=array).attrs["axes"] = " ".join(_OWN_AXES[name])


def stamp(file: h5py.File, settings: dict[str, Any], provenance: dict[str, Any]) -> None:
    file.attrs.update(format="spectral-instanton", format_version=FORMAT_VERSION)
    for name, value in {"settings": settings, "versions": package_versions(), **provenance}.items():
        file.attrs[name] = json.dumps(value)


def write_tallies(file: h5py.File, samples: list[Any]) -> None:
    for index, part in enumerate(samples):
        group = file.create_group(f"tallies/{index}")
        group.attrs["noise"] = part.noise
        for name, value in part.tally.items():
            # The names of the root's axes would clash with them.
            group["own_" * (name in ("noise", "target")) + name] = str(value) if isinstance(value, str) else value


def tallies_in(file: h5py.File) -> list[tuple[dict[str, Any], float]]:
    """Each with its noise."""
    groups = [file[f"tallies/{index}"] for index in range(len(file.get("tallies", ())))]
    return [({k.removeprefix("own_"): read_values(data) for k, data in g.items()}, g.attrs["noise"]) for g in groups]


def write_results(file: h5py.File, results: Results, tables: dict[str, list[Row]], provenance: dict[str, Any]) -> None:
    stamp(file, results.settings, provenance)
    root = Group(file)
    axis = "target" if results.target.ndim == 1 else "point"
    if axis == "target":
        root.axis("target", results.target)
    root.table(axis, [record_of(point) for point in results])
    columns = len(BRANCH_COLUMNS) + np.size(results[0].target)
    branches = np.full((len(results), max(1, *(len(point.branches) for point in results)), columns), np.nan)
    for rows, point in zip(branches, results, strict=True):
        rows[: len(point.branches)] = point.branches.reshape(-1, columns)
    root.put("branches", (axis, "branch", "branch_column"), branches)
    file["branches"].attrs["columns"] = " ".join([*BRANCH_COLUMNS, "slope"])
    if results.noise:
        root.axis("noise", results.noise)
        root.put("log_pdf", ("noise", axis), [results.log_pdf(noise) for noise in results.noise])
        root.put("log_tail_probability", ("noise", axis), [log_tails(results, noise) for noise in results.noise])
    _write_paths(file, root, axis, results)
    for name, rows_of_table in tables.items():
        if rows_of_table:
            Group(file.create_group(name)).table("row", rows_of_table)
    write_tallies(file, results.samples)


class _FirstErrorKept:
    """A file that holds its first write error back. HDF5 does not survive one in the middle of its work."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def _attempt(self, action: Any, *arguments: Any) -> None:
        try:
            action(*arguments)
        except OSError as error:
            self.error = self.error or error

    def _write_all(self, data: Any) -> None:
        rest = memoryview(data).cast("B")
        while len(rest):
            rest = rest[self._file.write(rest) :]

    def write(self, data: Any) -> None:
        self._attempt(self._write_all, data)

    def truncate(self, size: int) -> None:
        self._attempt(self._file.truncate, size)


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[h5py.File]:
    """An HDF5 file that appears whole or not at all. It takes no locks, which network file systems refuse."""
    with replacing(path) as temporary, open(temporary, "w+b", buffering=0) as raw:
        guarded = _FirstErrorKept(raw)
        try:
            with h5py.File(guarded, "w") as file:
                yield file
        finally:
            if guarded.error:
                raise guarded.error


@contextlib.contextmanager
def read_hdf5(path: Path) -> Iterator[h5py.File]:
    """Through a file object. HDF5 then takes no lock, and does not mind how else this process has the file open."""
    with open(path, "rb") as raw, h5py.File(raw, "r") as file:
        yield file


@contextlib.contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with read_hdf5(path) as file:
            if file.attrs.get("format") != "spectral-instanton":
                raise InputError(f"{path} is no result of spectral-instanton")
            require_known_format(file.attrs["format_version"], path)
            yield file
    except (OSError, KeyError, RuntimeError, OverflowError) as error:
        # HDF5's own complaints about the content carry no number. Those of the system say nothing about it.
        if number := getattr(error, "errno", None):
            raise StorageError(f"cannot read {path}: {os.strerror(number)}") from error
        raise StorageError(
            f"cannot read {path}: it is truncated or damaged ({error}). If the `store` directory is beside it, "
            "running the same command again rebuilds it"
        ) from error


def read_values(dataset: h5py.Dataset) -> Any:
    return (dataset.asstr() if dataset.dtype.kind in "OS" else dataset)[()]


def _read_arrays(path: Path, index: int, target: Any) -> dict[str, Array]:
    with opened(path) as file:
        if index >= len(file["target"]) or not np.array_equal(file["target"][index], target):
            raise InputError(f"{path} was rewritten with other targets: load it again")
        arrays = {name: dataset[...] for name, dataset in file.get(f"paths/{index}", {}).items()}
        if arrays:
            arrays = {"labels": file["labels"][()], "xi_duration": np.array(file.attrs["xi_duration"])} | arrays
        if arrays and "u" in file:
            arrays |= {"time": file["time"][()], "u": file["u"][index], "p": file["p"][index]}
            if "x" in file:
                arrays |= {"x": file["x"][()], "dimension": np.array(sum(axis in file for axis in AXES))}
            arrays |= {a: file[a][()] for a in AXES if a in file and not np.array_equal(file[a], arrays["x"])}
            if "names" in file:
                arrays["names"] = np.array(file["names"][()].tolist())
        own_grid = arrays.pop("grid", None)
        return arrays if own_grid is None else on_grid(arrays, tuple(own_grid))


def from_tally(tally: dict[str, Any], noise: float) -> Histogram | Distribution | Estimate:
    if tally["method"] == "mixture":
        return Distribution(tally)
    return Histogram(tally) if tally["method"] == "direct" else Estimate(tally, noise)


def read_points(file: h5py.File, path: Path) -> Results:
    columns = {name: read_values(file[name]) for name in (*SUMMARY_FIELDS, "findings") if name in file}
    points = []
    for index, branches in enumerate(file["branches"][()]):
        summary = {name: values[index] for name, values in columns.items()}
        summary = {name: value.item() if isinstance(value, np.generic) else value for name, value in summary.items()}
        summary["warnings"] = summary["warnings"].splitlines()
        arrays = functools.partial(_read_arrays, path.absolute(), index, summary["target"])
        points.append(recorded_point(summary, branches[np.isfinite(branches[:, 0])], arrays))
    samples = [from_tally(*part) for part in tallies_in(file)]
    noise = file["noise"][()].tolist() if "noise" in file else []
    return Results(points, noise, samples, json.loads(file.attrs["settings"]))
