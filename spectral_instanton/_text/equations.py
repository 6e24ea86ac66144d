"""Equations as they stand on paper."""

import dataclasses
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import finite_array
from .._core.errors import InputError
from .._physics.equation import SDE, equation_of
from .._physics.spde import SPDE
from .algebra import Algebra, number_of
from .conditions import bounded_axis, grid_for
from .forms import sorted_form
from .reader import AXES, RESERVED, Reader
from .split import Split
from .syntax import MAX_LINES, FormError, by_plain_names, parse, plain_name
from .system import System, Text, defined_names


def _number(name: str, text: str) -> float | complex:
    """From a formula such as "1/3" or "2*pi"."""
    line = parse(f"the parameter {name}", text)
    value = Reader(Algebra(0), {}, {}).read(line, line.sides[0])
    if isinstance(value, list):
        raise line.error("this must be one number; give a vector as a list, without quotes")
    real, imaginary = (number_of(part) or 0.0 for part in value)
    return complex(real, imaginary) if imaginary else real


def _parameter(name: Any, value: Any, on_grid: bool) -> Any:
    if (
        not isinstance(name, str)
        or not name.isidentifier()
        or name in RESERVED
        or name.startswith("eta")
        or (on_grid and name in AXES)
    ):
        raise InputError(f"{name!r} cannot name a parameter: it is no plain name, or has a meaning of its own")
    if isinstance(value, complex):
        return complex(*(checks.real(f"the parameter {name}", part) for part in (value.real, value.imag)))
    if isinstance(value, str):
        return _number(name, value)
    if isinstance(value, numbers.Real):
        return checks.real(f"the parameter {name}", value)
    array = finite_array(f"the parameter {name}", value)
    if not array.size or array.ndim > 3 or (not on_grid and (array.ndim > 2 or array.size > 10**5)):
        raise InputError(f"the parameter {name} cannot have the shape {array.shape}")
    return array if isinstance(value, np.ndarray) and array.ndim and on_grid else array.tolist()


def _names(what: str, names: Any) -> list[str]:
    return [
        checks.text(f"a name in {what}", name)
        for name in (names if isinstance(names, Sequence | Mapping) and not isinstance(names, str) else [names])
    ]


def _dimension(lines: tuple[str, ...], parameters: Iterable[str], *sizes: Any) -> int:
    """That of a list of sizes, or else the number of axes that the text uses."""
    for size in sizes:
        if np.ndim(size) == 1:
            return len(size)
    text = " ".join(lines)
    own = {*parameters, *defined_names(lines), *re.findall(r"\bdt\s*\(\s*(\w+)", text)}
    words = set(re.findall(r"\w+", text)) - own
    by_words = 3 if words & {"dz", "kz"} else 2 if words & {"dy", "ky", "curl"} else 1
    return max(by_words, 1 + (bounded_axis(lines) or 0))


def equations(
    equations: str | Sequence[str],
    *,
    points: int | Sequence[int] | str | None = None,
    length: float | Sequence[float] = math.tau,
    origin: float | Sequence[float] | None = None,
    dimension: int | None = None,
    parameters: Mapping[str, Any] | None = None,
    vectors: Sequence[str] | Mapping[str, int] = (),
    complex: Sequence[str] = (),
    calculus: str | None = None,
    observables: Mapping[str, Any] | None = None,
) -> Any:
    """An SPDE from text such as "dt(u) + u*dx(u) = nu*lap(u) + eta", or without `points` an SDE.

    The unknowns are the names under dt, and names that start with eta are independent noises. The operators and the
    limits are in docs/equations.md.

    Args:
        equations: One line, or a list of lines. A line is an equation, a definition, div(u) = 0, or a condition at a
            wall such as "u(x=0) = 1"; see docs/walls.md.
        origin: The lower end of the box, by default 0. Observables are taken at x = 0, wherever that lies in the box.
        dimension: The number of axes. By default it is the length of a list of points or lengths, or else the number of
            axes that the text uses.
        parameters: Values by name: numbers, formulas of numbers, lists for vectors and matrices, and on a grid NumPy
            arrays for fields.
        vectors: The unknowns that are vectors. In an SDE, a dictionary gives each its number of entries.
        complex: The unknowns that are complex.
        calculus: "ito" or "stratonovich". It is required if the state multiplies a noise.
        observables: Expressions by name, which a `Problem` can then ask for.

    The other arguments are those of `Grid`.
    """
    lines = tuple(_names("equations", equations))
    checks.count("the number of equations", len(lines), 1, MAX_LINES)
    checks.count("the length of all equations", sum(map(len, lines)), 0, 2 * 10**6)
    for what, table in (("parameters", parameters), ("observables", observables)):
        if not isinstance(table, Mapping | None):
            raise InputError(f"{what} must be a table of names and values, not {table!r:.60}")
    parameters = by_plain_names("parameters", parameters or {})
    grid = None
    if points is not None:
        dimension = _dimension(lines, parameters, points, length, origin) if dimension is None else dimension
        grid = grid_for(lines, points, dimension=dimension, length=length, origin=0.0 if origin is None else origin)
    elif bounded_axis(lines) is not None:
        raise InputError("conditions at walls need a grid: give points")
    elif origin is not None:
        raise InputError("without points there is no box, and so no origin")
    elif dimension is not None or (vectors and not isinstance(vectors, Mapping)):
        raise InputError("without points there is no dimension, and `vectors` gives each its size, as in {u = 3}")
    sizes = dict.fromkeys(_names("vectors", vectors), grid.dimension if grid else 0)
    if grid is None and isinstance(vectors, Mapping):
        sizes = {name: checks.count(f"the size of {name}", size, 1, 10_000) for name, size in vectors.items()}
    values = {name: _parameter(name, value, grid is not None) for name, value in parameters.items()}
    calculus = None if calculus is None else checks.choice("calculus", calculus, ("ito", "stratonovich"))
    text = Text(
        lines,
        grid.dimension if grid else 0,
        values,
        by_plain_names("vectors", sizes),
        tuple(map(plain_name, _names("complex", complex))),
        calculus,
    )
    try:
        system = System(text)
        split = Split(system, system.sides())
    except FormError as error:
        raise InputError(f"the equations: {error}") from None
    if split.by_state and calculus is None:
        raise InputError('the noise is multiplied by the state, so calculus must say "ito" or "stratonovich"')
    form = sorted_form(split, grid)
    return equation_of(SDE if grid is None else SPDE, dataclasses.replace(form, observables=dict(observables or {})))
