"""The instantons of two- and three-dimensional problems for ParaView: fields.xdmf and its data, fields.h5.

XDMF wants the x axis fastest and vector components last, the reverse of results.h5. So the fields are
written once more in that order, in single precision, and with the axes as figures show them.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from .._analysis.results import Results, featured_point
from .._core.arrays import Array
from .._core.files import write_bytes
from .._core.spill import stretches
from .fields import as_shown, axes_of, grid_shape, has_walls, names_of, on_grid, widest_arrays
from .hdf5 import new_file


def _item(parent: Element, shape: Any, text: str, source: str) -> None:
    dimensions = " ".join(map(str, shape))
    SubElement(parent, "DataItem", Dimensions=dimensions, NumberType="Float", Precision="4", Format=source).text = text


def _attributes(name: str, dimension: int, names: list[str]) -> Iterator[tuple[str, list[int]]]:
    """Each unknown with its components. Components without names of their own are vectors if they fit."""
    owners = [re.sub(r"\[\d+\]|\)", "", own).replace("(", "_") for own in names]
    for owner in dict.fromkeys(owners):
        own = [index for index, other in enumerate(owners) if other == owner]
        width = dimension if len(own) % dimension == 0 else 1
        for start in range(0, len(own), width):
            label = owner if name == "u" else "p" if len(set(owners)) == 1 else f"p_{owner}"
            yield label + ("" if width == len(own) else str(start // width)), own[start : start + width]


def _write_field(file: Any, name: str, field: Array, components: list[int], orders: list[Array]) -> tuple[int, ...]:
    """From (component, x, y, z) to (z, y, x, component), a few planes of y at a time. Returns the shape."""
    shape = (*field.shape[:0:-1], 1 if len(components) == 1 else 3)
    dataset = file.create_dataset(name, shape, np.float32)
    for planes in stretches(shape[1], math.prod(shape) // shape[1]):
        places = np.ix_(orders[0], orders[1][planes], orders[2])
        values = np.array([field[index][places] for index in components], np.float32)
        dataset[:, planes] = np.pad(values.T, [(0, 0)] * 3 + [(0, shape[-1] - len(components))])
    return shape


def _add_mesh(grid: Element, axes: list[Array]) -> None:
    """An even mesh is given by its corner and its spacings, from z to x; any other by its coordinates, from x to z."""
    even = not any(map(has_walls, axes))
    shown = [as_shown(axis)[1] for axis in axes] + [np.zeros(1)] * (3 - len(axes))
    size = " ".join(str(len(axis)) for axis in shown[::-1])
    SubElement(grid, "Topology", TopologyType="3DCoRectMesh" if even else "3DRectMesh", Dimensions=size)
    geometry = SubElement(grid, "Geometry", GeometryType="ORIGIN_DXDYDZ" if even else "VXVYVZ")
    spacings = [axis[1] - axis[0] for axis in (*axes, axes[-1])][:3]
    for numbers in ([axis[0] for axis in shown[::-1]], spacings[::-1]) if even else shown:
        _item(geometry, [len(numbers)], " ".join(map(str, numbers)), "XML")


def write_xdmf(directory: Path, results: Results) -> None:
    """One time series; each good target adds its fields to it as <name>_<row> and p_<row>."""
    layout = widest_arrays(results) if featured_point(results) else {}
    dimension = int(layout.get("dimension", 0))
    if dimension < 2:
        return
    root = Element("Xdmf", Version="3.0")
    axes = axes_of(layout)
    flat = 3 - dimension
    orders = [as_shown(axis)[0] for axis in axes] + [np.arange(1)] * flat
    series = SubElement(SubElement(root, "Domain"), "Grid", GridType="Collection", CollectionType="Temporal")
    grids = []
    for time in layout["time"]:
        grids.append(SubElement(series, "Grid", Name="instantons", GridType="Uniform"))
        SubElement(grids[-1], "Time", Value=str(time))
        _add_mesh(grids[-1], axes)
    with new_file(directory / "fields.h5") as file:
        for row, point in enumerate(results):
            arrays = point.arrays if point.status == "ok" else {}
            arrays = on_grid(arrays, grid_shape(layout)) if "u" in arrays else {}
            for name in ("u", "p"):
                for index, field in enumerate(arrays.get(name, ())):
                    stack = field.reshape(-1, *grid_shape(layout), *[1] * flat)
                    for label, components in _attributes(name, dimension, names_of(layout)):
                        shape = _write_field(file, f"{label}_{row}/{index}", stack, components, orders)
                        kind = "Scalar" if shape[-1] == 1 else "Vector"
                        attribute = SubElement(
                            grids[index], "Attribute", Name=f"{label}_{row}", AttributeType=kind, Center="Node"
                        )
                        _item(attribute, shape, f"fields.h5:/{label}_{row}/{index}", "HDF")
    indent(root)
    write_bytes(directory / "fields.xdmf", tostring(root, xml_declaration=True, encoding="utf-8"))
