"""Arrays from files of any kind, with the coordinates that come with them. What they mean is left to `readings`."""

import hashlib
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from .._core.arrays import finite_array
from .._core.errors import InputError
from . import classic_netcdf
from .columns import read_columns
from .hdf5_arrays import read_hdf5_array
from .inputs import is_python, read_text, split_reference
from .variables import COORDINATES, Data, Request

# The first bytes of files that we do not read, and what to do about them.
_UNREAD = {
    (b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"): "is compressed: unpack it first",
    (b"\xd0\xcf\x11\xe0",): "is a workbook: save the numbers as CSV",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "is a pickle, which could run code: write it with numpy.save",
    (b"version https://git-lfs",): "only points to the data: fetch them with `git lfs pull`",
}
_HDF5_SUFFIXES = (".h5", ".hdf5", ".he5", ".nc", ".nc4")


def _from_mapping(request: Request, arrays: Mapping[str, Any]) -> Data:
    name = request.choose(arrays)
    chosen = arrays[name]
    data = Data(chosen[request.selection(chosen.shape)])
    for key in COORDINATES:
        for spelling in (key, key.upper()):
            if spelling in arrays and spelling != name:
                data.beside[key] = np.squeeze(arrays[spelling])
    return data


def _from_npy(request: Request) -> Data:
    values = np.load(request.path, allow_pickle=False, mmap_mode="r")
    data = Data(values[request.selection(values.shape)])
    if values.offset + values.nbytes < request.path.stat().st_size:
        data.doubts.append("more follows its first array, and is not read")
    return data


def _from_npz(request: Request) -> Data:
    with np.load(request.path, allow_pickle=False) as archive:
        if not all(name.endswith(".npy") for name in archive.zip.namelist()):
            raise InputError(f"{request.path} is a workbook or an archive: save the numbers as CSV")
        # NumPy reads as much as an array's header promises, and may stop short of the checksum.
        if damaged := archive.zip.testzip():
            raise zipfile.BadZipFile(f"the checksum of {damaged} is wrong")
        if {"format", "data", "shape"} <= set(archive):
            raise InputError(f"{request.path} holds a sparse matrix: save its .toarray()")
        return _from_mapping(request, archive)


def _from_old_matlab(request: Request) -> Data:
    import scipy.io  # slow to import

    arrays = {
        name: array.toarray() if hasattr(array, "toarray") else array
        for name, array in scipy.io.loadmat(request.path).items()
        if not name.startswith("__")
    }
    return _from_mapping(request, arrays)


def _content(request: Request) -> Data:
    """The kind of a file is told by its first bytes."""
    path = request.path
    with open(path, "rb") as file:
        start = file.read(32)
    if not start:
        raise InputError(f"{path} is empty")
    for signatures, advice in _UNREAD.items():
        if start.startswith(signatures):
            raise InputError(f"{path} {advice}")
    if start.startswith(b"\x93NUMPY"):
        return _from_npy(request)
    if start.startswith(b"PK\3\4"):
        return _from_npz(request)
    if start.startswith(classic_netcdf.SIGNATURES):
        return classic_netcdf.read_classic_netcdf(request)
    if path.suffix.lower() in _HDF5_SUFFIXES or h5py.is_hdf5(path):
        return read_hdf5_array(request, from_matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB") or (path.suffix.lower() == ".mat" and b"\0" in start):
        return _from_old_matlab(request)
    return read_columns(path)


def read_data(reference: str) -> Data:
    """From "file", "file:name" or "file:name[index]". Axes of length one are left out."""
    name, member = split_reference(reference)
    try:
        data = _content(Request.parse(Path(name), member))
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged file can make the libraries that read it raise anything.
        cause = f"it is damaged, truncated or of an unknown kind ({error})"
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError):
            cause = str(error.strerror)
        raise InputError(f"cannot read {name}: {cause}") from None
    data.name = Path(name).name + f":{member}" * bool(member)
    values = np.asarray(data.values)
    if (titles := values.dtype.names) in (("real", "imag"), ("r", "i")) or values.dtype.kind == "c":
        raise InputError(f"{data.name} holds complex numbers: save the real and the imaginary part as two components")
    if titles and all(values.dtype[title].kind in "iuf" for title in titles):
        values = structured_to_unstructured(values)
        data.titles = [title.lower() for title in titles]
    if not values.size:
        raise InputError(f"{data.name} holds no numbers")
    data.values = np.atleast_1d(finite_array(data.name, values).squeeze())
    return data


def content_hash(reference: str) -> str:
    """Stands for a file in a run's fingerprint, wherever it lies and however it is encoded."""
    name, member = split_reference(reference)
    if is_python(reference):
        content = (read_text(Path(name)) + member).encode()
    else:
        data = read_data(reference)
        places = [array for _, array in data.axes if array is not None] + list(data.beside.values())
        content = data.values.tobytes() + b"".join(a.tobytes() for a in places if a.size and a.flat[0] != 0)
        if (order := [name for name, _ in data.axes if name in COORDINATES]) != sorted(order):
            content += repr(order).encode()
    return "a file with the hash " + hashlib.sha256(content).hexdigest()[:16]
