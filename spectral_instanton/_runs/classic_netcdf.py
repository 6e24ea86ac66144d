"""NetCDF's classic formats CDF-1, CDF-2 and CDF-5, after the NetCDF User Guide, "File Format Specifications".

They differ only in the width of the numbers in the header. SciPy does not read CDF-5. The NetCDF library would bring
a second HDF5 into the process, and it gives zeros for the lost end of a truncated file.
"""

import math
import mmap
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.arrays import Array
from .variables import Axis, Data, Request, decoded

T = TypeVar("T")

SIGNATURES = (b"CDF\1", b"CDF\2", b"CDF\5")
_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), 1))
# The dimension that grows as records are appended has this length in the header.
_UNLIMITED = 0


class _Variable(NamedTuple):
    dimensions: list[str]
    attributes: dict[str, Any]
    kind: np.dtype
    start: int


def _padded(size: int) -> int:
    return size + -size % 4


class _File:
    """Reads the header from front to back as it is made."""

    def __init__(self, content: mmap.mmap) -> None:
        self._content = content
        version = self._bytes(4)[3]
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8
        self._records = self._count()
        self._lengths = self._list(self._count)
        self._list(self._attribute)
        self.variables = self._list(self._variable)

    def _bytes(self, size: int) -> bytes:
        if self._content.tell() + _padded(size) > len(self._content):
            raise EOFError("it ends within its header")
        return self._content.read(_padded(size))[:size]

    def _count(self) -> int:
        return int.from_bytes(self._bytes(self._count_width))

    def _type(self) -> np.dtype:
        return np.dtype(_TYPES[int.from_bytes(self._bytes(4))])

    def _list(self, read_item: Callable[[], T]) -> dict[str, T]:
        self._bytes(4)  # a tag for the kind of list, which its place tells too
        items = {}
        for _ in range(self._count()):
            name = self._bytes(self._count()).decode()
            if not name:
                raise ValueError("its header has an empty name")
            items[name] = read_item()
        return items

    def _attribute(self) -> Any:
        kind = self._type()
        content = self._bytes(self._count() * kind.itemsize)
        if kind.kind == "S":
            return content.rstrip(b"\0").decode(errors="replace")
        numbers = np.frombuffer(content, kind).astype(kind.newbyteorder("="))
        return numbers[0] if len(numbers) == 1 else numbers

    def _variable(self) -> _Variable:
        names = list(self._lengths)
        dimensions = [names[self._count()] for _ in range(self._count())]
        attributes = self._list(self._attribute)
        kind = self._type()
        self._count()  # its size, which overflows for large variables
        return _Variable(dimensions, attributes, kind, int.from_bytes(self._bytes(self._offset_width)))

    def _has_records(self, variable: _Variable) -> bool:
        return bool(variable.dimensions) and self._lengths[variable.dimensions[0]] == _UNLIMITED

    def _record_size(self) -> int:
        """A record holds one entry of every variable that grows. They are padded unless there is only one."""
        sizes = [
            variable.kind.itemsize * math.prod(self._lengths[name] for name in variable.dimensions[1:])
            for variable in self.variables.values()
            if self._has_records(variable)
        ]
        return sizes[0] if len(sizes) == 1 else sum(map(_padded, sizes))

    def stored(self, name: str) -> Array:
        """A view of the file's bytes."""
        variable = self.variables[name]
        shape = [self._lengths[dimension] for dimension in variable.dimensions]
        strides = [variable.kind.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        if self._has_records(variable):
            shape[0] = self._records
            strides[0] = self._record_size()
        last = variable.start + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
        if last + variable.kind.itemsize > len(self._content):
            raise EOFError(f"it ends before the last value of {name}")
        return np.ndarray(shape, variable.kind, self._content, variable.start, strides)


def read_classic_netcdf(request: Request) -> Data:
    with open(request.path, "rb") as raw:
        file = _File(mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ))

    def values_of(name: str, selection: tuple[slice, ...] = ()) -> Array:
        return decoded(
            f"{request.path}:{name}", np.asarray(file.stored(name)[selection]), file.variables[name].attributes
        )

    # The coordinates of a dimension are the variable that has its name.
    coordinates = [name for name, variable in file.variables.items() if variable.dimensions == [name]]
    name = request.choose(name for name in file.variables if name not in coordinates or name == request.name)
    variable = file.variables[name]
    values = values_of(name, request.selection(file.stored(name).shape))
    axes: list[Axis] = [
        (dimension.lower(), values_of(dimension) if dimension in coordinates else None)
        for dimension, length in zip(variable.dimensions, values.shape, strict=True)
        if length > 1
    ]
    return Data(values, axes=axes, remarks=["unpacked"] * ("scale_factor" in variable.attributes))
