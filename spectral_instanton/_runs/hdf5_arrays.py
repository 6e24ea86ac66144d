"""Arrays in HDF5 files, which includes NetCDF-4 and the newer files of MATLAB.

Where a value was never written, or lies in a file that is gone, HDF5 gives a fill value and no error. So we look
for such gaps ourselves.
"""

import math
import os
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .variables import CONVENTIONS, COORDINATES, Axis, Data, Request, decoded

# NetCDF-4 stores a dimension without coordinates as a scale of this name, which holds nothing.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
# HDF5's own limit on a chain of links. It ends a circle of virtual datasets too.
_MOST_LINKS = 16

# A fill value, and why it may stand in place of data.
Gap = tuple[Any, str]


def _open(path: Path) -> h5py.File:
    """By name, since HDF5 looks for linked files beside it. Locks fail on many parallel file systems."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        # If this process has the file open already, HDF5 demands the same choice of locks.
        return h5py.File(path, "r")


def _text(attribute: Any) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _is_bare_dimension(dataset: h5py.Dataset) -> bool:
    return _text(dataset.attrs.get("NAME", "")).startswith(_BARE_DIMENSION)


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    """Those of the conventions. NetCDF-4 stores a single number as an array of one."""
    found = {name: np.squeeze(dataset.attrs[name])[()] for name in CONVENTIONS if name in dataset.attrs}
    return {name: _text(value) if isinstance(value, bytes) else value for name, value in found.items()}


def _datasets(group: h5py.Group, above: tuple[h5py.Group, ...] = ()) -> dict[str, h5py.Dataset]:
    """By their paths from this group, also through links."""
    found = {}
    for name in group:
        item = group.get(name)
        if isinstance(item, h5py.Dataset):
            found[name] = item
        elif isinstance(item, h5py.Group) and item not in (group, *above):
            found |= {f"{name}/{path}": dataset for path, dataset in _datasets(item, (group, *above)).items()}
    return found


def _find(file: h5py.File, request: Request) -> tuple[str, h5py.Dataset]:
    if request.name and request.name in file:
        if isinstance(item := file.get(request.name), h5py.Dataset):
            return request.name, item
        if item is None:
            link = file.get(request.name, getlink=True)
            target = f"{link.filename}:{link.path}" if isinstance(link, h5py.ExternalLink) else getattr(link, "path", 0)
            cause = f"a link to {target}, which is missing" if target else "damaged"
            raise InputError(f"{request.path}:{request.name} is {cause}")
    # One dataset may have several names.
    names = {dataset: name for name, dataset in _datasets(file).items() if not dataset.is_scale}
    name = request.choose(names.values())
    return name, file[name]


def _selected(space: Any, shape: tuple[int, ...]) -> Array:
    """Which entries of an array of this shape belong to one of HDF5's selections. It may be without end."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return np.full(shape, space.get_select_type() == h5py.h5s.SEL_ALL)
    mask = np.zeros(shape, bool)
    if not space.is_regular_hyperslab():
        for first, last in space.get_select_hyper_blocklist():
            mask[tuple(map(slice, first, last + 1))] = True
        return mask
    indices = []
    for length, start, stride, count, block in zip(shape, *space.get_regular_hyperslab(), strict=True):
        offsets = np.arange(max(length - start, 0))
        number, within = np.divmod(offsets, stride) if count > 1 else (0, offsets)
        indices.append(start + offsets[(number < min(count, length)) & (within < min(block, length))])
    mask[np.ix_(*indices)] = True
    return mask


def _source_file(name: str, virtual_file: Path) -> Path | None:
    """Where HDF5 finds a source of a virtual dataset. The order is that of its manual on `H5Pset_virtual`."""
    if name == ".":
        return virtual_file
    given = Path(name.replace("%%", "%"))
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(virtual_file.parent)).split(":")
    folders = [*map(Path, filter(None, prefixes)), virtual_file.parent, Path(), virtual_file.resolve().parent]
    places = [folder / given for folder in folders]
    if given.is_absolute():
        places = [given, *(folder / given.name for folder in folders)]
    return next((place for place in places if place.is_file()), None)


def _virtual_gaps(dataset: h5py.Dataset, depth: int) -> Iterator[Gap]:
    if depth > _MOST_LINKS:
        raise InputError(f"{dataset.file.filename}: its virtual datasets refer to each other in a circle")
    covered = np.zeros(dataset.shape, bool)
    for mapping in dataset.virtual_sources():
        part = _selected(mapping.vspace, dataset.shape)
        covered |= part
        label = f"its source {mapping.file_name}:{mapping.dset_name}"
        if (path := _source_file(mapping.file_name, Path(dataset.file.filename))) is None:
            yield dataset.fillvalue, f"{label} was not found"
            continue
        with _open(path) as file:
            source = file.get(mapping.dset_name)
            if not isinstance(source, h5py.Dataset):
                yield dataset.fillvalue, f"{label} was not found"
                continue
            if _selected(mapping.src_space, source.shape).sum() < part.sum():
                yield dataset.fillvalue, f"{label} is too short"
            yield from ((fill, f"in {label}, {cause}") for fill, cause in _gaps(source, depth + 1))
    if not covered.all():
        yield dataset.fillvalue, "a part of this virtual dataset has no source"


def _gaps(dataset: h5py.Dataset, depth: int = 0) -> Iterator[Gap]:
    if dataset.is_virtual:
        yield from _virtual_gaps(dataset, depth)
    elif dataset.external:
        remaining = dataset.nbytes
        for name, offset, size in dataset.external:
            if (Path(dataset.file.filename).parent / name).stat().st_size < offset + min(size, remaining):
                yield 0, f"the file {name} that holds them is truncated"
            remaining -= min(size, remaining)
    elif dataset.chunks:
        chunks = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        if dataset.id.get_num_chunks() < chunks:
            yield dataset.fillvalue, "a part of it was never written"
    elif dataset.size and not dataset.id.get_storage_size():
        yield dataset.fillvalue, "it was never written"


def _values(label: str, dataset: h5py.Dataset, selection: tuple[slice, ...] = ()) -> Array:
    gaps = list(_gaps(dataset))
    stored = np.asarray(dataset[selection])
    values = stored
    if (attributes := _attributes(dataset)) or "DIMENSION_LIST" in dataset.attrs:
        values = decoded(label, stored, attributes)
    for fill, cause in gaps:
        if ((stored == fill) | (stored != stored)).any():
            raise InputError(f"{label}: values are missing, since {cause}")
    return values


def _beside_its_file(dataset: h5py.Dataset) -> h5py.Dataset:
    """HDF5 would look for the raw files of an external dataset in the working directory."""
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_efile_prefix(b"${ORIGIN}")
    file = dataset.file
    name = dataset.name
    dataset.id.close()
    return h5py.Dataset(h5py.h5d.open(file.id, name.encode(), access))


def _axis(path: Path, dimension: Any, length: int) -> Axis:
    """Its label or the name of its scale, and the values of that. Of several scales, a coordinate is taken."""
    scales = {}
    for scale in dimension.values():
        title = _text(scale.attrs.get("NAME", ""))
        own_name = posixpath.basename(scale.name).lower()
        if _is_bare_dimension(scale):
            return own_name, None
        scales[own_name if own_name in COORDINATES or not title else title.lower()] = scale
    label = dimension.label.lower()
    if not scales:
        return label, None
    name = min(scales, key=lambda name: (name != label, name not in COORDINATES))
    places = _values(f"{path}:{scales[name].name}", scales[name]).squeeze()
    if places.shape != (length,):
        raise InputError(f"{path}: the scale {name} has {places.size} values, but its axis has {length}")
    return (name if name in COORDINATES else label or name), places


def _beside(path: Path, file: h5py.File, name: str) -> dict[str, Array]:
    """The arrays that are named like coordinates: those in the same group, or else the only ones in the file."""
    group = file[posixpath.dirname(name) or "/"]
    found = {key: group.get(key, group.get(key.upper())) for key in COORDINATES}
    if all(item is None for item in found.values()):
        everywhere = _datasets(file)
        for key in COORDINATES:
            candidates = {dataset for other, dataset in everywhere.items() if posixpath.basename(other).lower() == key}
            found[key] = candidates.pop() if len(candidates) == 1 else None
    return {
        key: _values(f"{path}:{item.name}", item).squeeze()
        for key, item in found.items()
        if isinstance(item, h5py.Dataset) and item != file[name] and item.size <= file[name].size
        if not _is_bare_dimension(item)
    }


def _require_a_field(label: str, dataset: h5py.Dataset) -> None:
    """Some programs store other things as numbers, and say so in an attribute."""
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        raise InputError(f"{label} is empty")
    if _text(dataset.attrs.get("MATLAB_class", "")) in ("char", "string", "table"):
        raise InputError(f"{label} is text or a table: save it as a matrix of numbers")
    if not np.all(dataset.attrs.get("grid_space", True)):
        raise InputError(f"{label} holds spectral coefficients: let Dedalus save it with layout='g'")


def read_hdf5_array(request: Request, from_matlab: bool) -> Data:
    path = request.path
    with _open(path) as file:
        name, dataset = _find(file, request)
        label = f"{path}:{name}"
        _require_a_field(label, dataset)
        if dataset.external:
            dataset = _beside_its_file(dataset)
        if from_matlab:
            # MATLAB's first axis is HDF5's last.
            selection = request.selection(dataset.shape[::-1])
            beside = {key: places.T for key, places in _beside(path, file, name).items()}
            return Data(_values(label, dataset).T[selection], beside=beside)
        data = Data(_values(label, dataset, request.selection(dataset.shape)))
        data.remarks += ["unpacked"] * ("scale_factor" in dataset.attrs)
        axes = [_axis(path, dataset.dims[i], length) for i, length in enumerate(data.values.shape) if length > 1]
        if all(places is None for _, places in axes):
            data.beside = _beside(path, file, name)
        if any(title for title, _ in axes):
            for title, places in axes:
                data.axes.append((title, data.beside.pop(title, places)))
        return data
