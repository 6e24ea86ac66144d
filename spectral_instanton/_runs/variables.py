"""An array as a file holds it, and the conventions by which its attributes pack numbers and mark missing ones.

They are those of the NetCDF User Guide, appendix "Attribute Conventions". Writers of plain HDF5 use them too.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError

COORDINATES = ("x", "y", "z", "k")
# A field of 512³ points with four components.
_MOST_ENTRIES = 2**29
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
CONVENTIONS = (*_PACKING, "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
# What NetCDF leaves where nothing was written, unless `_FillValue` says otherwise. Bytes have no such value.
_DEFAULT_FILLS = {"i2": -32767, "u2": 2**16 - 1, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63, "u8": 2**64 - 2}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36

Axis = tuple[str, Array | None]


@dataclass
class Data:
    """`axes` has a name and perhaps coordinates for each axis, if the file says so. Otherwise `beside` has the arrays
    in it that are named like coordinates.

    The `titles` of a table are in lower case, if there is one for each column. `numbered` says that its first row is
    0, 1, 2, … above decimal numbers, as a header that pandas made up would be.

    `remarks` say how the file was read, and `doubts` where that took a guess.
    """

    values: Array
    name: str = ""
    axes: list[Axis] = field(default_factory=list)
    beside: dict[str, Array] = field(default_factory=dict)
    titles: list[str] = field(default_factory=list)
    numbered: bool = False
    remarks: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """The array that "file:name" or "file:name[index]" asks for. The index picks one entry of the first axis."""

    path: Path
    name: str
    index: int | None

    @classmethod
    def parse(cls, path: Path, member: str) -> "Request":
        if indexed := re.fullmatch(r"(.*)\[\s*(-?\d{1,18})\s*\]", member):
            return cls(path, indexed[1].lstrip("/"), int(indexed[2]))
        return cls(path, member.lstrip("/"), None)

    def choose(self, names: Iterable[str]) -> str:
        """The only array that is no coordinate need not be named."""
        listed = list(names)
        fields = [name for name in listed if name.rsplit("/")[-1].lower() not in COORDINATES] or listed
        if self.name in listed:
            return self.name
        if not self.name and len(fields) == 1:
            return fields[0]
        wanted = f"there is no array {self.name!r}" if self.name else f"name an array, as in {self.path.name}:name"
        raise InputError(f"{self.path}: {wanted}. This file has {', '.join(listed[:20]) or 'none'}")

    def selection(self, shape: tuple[int, ...]) -> tuple[slice, ...]:
        """What to read of an array of this shape. Every axis is kept."""
        part: tuple[slice, ...] = ()
        if self.index is not None:
            count = shape[0] if shape else 0
            if not -count <= self.index < count:
                raise InputError(f"{self.path}: [{self.index}] is beyond the {count} entries of the array's first axis")
            first = self.index % count
            part = (slice(first, first + 1),)
        if (size := np.prod(shape[len(part) :], dtype=float)) > _MOST_ENTRIES:
            raise InputError(f"{self.path} has {size:.0f} entries, beyond the limit of {_MOST_ENTRIES}")
        return part


def _as_stored(attribute: Any, stored: Array) -> Array:
    """An attribute in the precision of the data: 1e20 is another number in single precision than in double."""
    numbers = np.ravel(attribute)
    if numbers.dtype.kind not in "iuf":
        numbers = numbers.astype(float)
    with np.errstate(over="ignore"):
        return numbers.astype(stored.dtype) if stored.dtype.kind == "f" else numbers


def _marked_missing(stored: Array, attributes: Mapping[str, Any]) -> dict[str, Array]:
    """Where the values are those that stand for a hole, by the name of each such mark."""
    marks = {f"its {name}": attributes[name] for name in ("_FillValue", "missing_value") if name in attributes}
    default = _DEFAULT_FLOAT_FILL if stored.dtype.kind == "f" else _DEFAULT_FILLS.get(stored.dtype.str[1:])
    if default is not None and "_FillValue" not in attributes:
        marks["NetCDF's default for what was never written"] = default
    holes = {f"hold {name}": np.isin(stored, _as_stored(mark, stored)) for name, mark in marks.items()}
    return holes | {"are NaN": np.isnan(stored)}


def _out_of_range(stored: Array, values: Array, attributes: Mapping[str, Any]) -> dict[str, Array]:
    """The range is one of stored numbers. But decimal limits on packed integers can only mean the unpacked values."""
    holes = {}
    for name in {"valid_range", "valid_min", "valid_max"} & attributes.keys():
        limits = _as_stored(attributes[name], stored)
        judged = stored
        slack = 0
        if limits.dtype.kind == "f" and stored.dtype.kind != "f":
            judged = values
            slack = np.abs(attributes.get("scale_factor", 0))
        elif str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
            judged = stored.astype(f"u{stored.itemsize}")
            limits = limits.astype(judged.dtype)
        below = (judged < limits[0] - slack) & (name != "valid_max")
        above = (judged > limits[-1] + slack) & (name != "valid_min")
        holes[f"lie outside its {name}"] = below | above
    return holes


def decoded(label: str, stored: Array, attributes: Mapping[str, Any]) -> Array:
    """The numbers that a variable stands for. One with holes is refused."""
    stored = np.array(stored, stored.dtype.newbyteorder("="))
    if stored.dtype.kind not in "iuf":
        return stored
    values = stored
    if packing := {name: attributes[name] for name in _PACKING if name in attributes}:
        import xarray  # slow to import

        packed = xarray.Dataset({"packed": ("entry", stored.ravel(), packing)})
        values = xarray.decode_cf(packed)["packed"].values.reshape(stored.shape)
    for reason, holes in (_marked_missing(stored, attributes) | _out_of_range(stored, values, attributes)).items():
        if holes.any():
            first = np.argwhere(holes)[0].tolist()
            raise InputError(
                f"{label}: {holes.sum()} of the {holes.size} values are missing: they {reason}. The first is "
                f"{stored[tuple(first)]}, at the index {first}"
            )
    return values
