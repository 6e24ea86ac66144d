"""Conditions at walls, such as dx(c)(x=3) + 2*c(x=3) = 0: which lines they are, what they say, and whether they fit."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputError
from .._physics.graph import Node
from .._physics.kinks import Kinks
from .._physics.space import Condition, Unknown
from .._physics.tracing import Trace
from .._physics.wall_bases import ends_of
from .._spectral.bounded import WALL_TOLERANCE, BoundedGrid
from .._spectral.grid import Grid
from .._spectral.wall_basis import ORDERS, VALUE
from .algebra import Operator, Sum, number_of, scaled
from .reader import AXES, Reader, number, scalars
from .syntax import FormError, Line, parse
from .wall_algebra import WallAlgebra

_PLACE = re.compile(r"(?<=[\w\])])\s*\(\s*([xyz])\s*=(?!=)")


class Stated(NamedTuple):
    """A condition on one component, with its value: a function of the time and the coordinates along the wall."""

    component: int
    condition: Condition
    value: Node


def is_condition(text: str) -> bool:
    return _PLACE.search(text) is not None


def bounded_axis(lines: Sequence[str]) -> int | None:
    """The one that the conditions name."""
    named = {found[1]: line for line in lines for found in _PLACE.finditer(line)}
    if len(named) > 1:
        first, second, *_ = named.values()
        raise InputError(f"only one axis can have walls, but there are the conditions {first:.80} and {second:.80}")
    return AXES.index(next(iter(named))) if named else None


def grid_for(lines: Sequence[str], points: Any, **box: Any) -> Grid:
    """With walls on the axis that the conditions name, if any do."""
    grid = Grid(points, **box)
    normal = bounded_axis(lines)
    if normal is None:
        return grid
    if normal >= grid.dimension:
        axes = " and ".join(AXES[: grid.dimension])
        raise InputError(f"a condition puts a wall across {AXES[normal]}, but the box has only {axes}")
    return BoundedGrid(normal, points, **box)


def without_places(text: str) -> tuple[str, list[str]]:
    """The line with blanks for each (x=…), so that the rest keeps its columns, and what stood after each =."""
    places = []
    while found := _PLACE.search(text):
        depths = np.cumsum([(letter == "(") - (letter == ")") for letter in text[found.end() :]])
        if -1 not in depths:
            raise InputError(f"a bracket is never closed in the wall condition {text:.200}")
        stop = found.end() + int(np.argmax(depths == -1))
        places.append(text[found.end() : stop])
        text = text[: found.start()] + " " * (stop + 1 - found.start()) + text[stop + 1 :]
    return text, places


def _place_of(grid: BoundedGrid, wall: int) -> float:
    return grid.origins[grid.normal] + (1 + wall) * grid.half_width


def _wall_name(grid: BoundedGrid, wall: int) -> str:
    return f"the wall {AXES[grid.normal]} = {_place_of(grid, wall):g}"


class _Linear(NamedTuple):
    """Σ terms = value, at a wall."""

    line: Line
    text: str
    wall: int
    terms: Sum
    value: Node


class _Reading:
    def __init__(self, reader: Reader, algebra: WallAlgebra, grid: BoundedGrid) -> None:
        self._reader = reader
        self._algebra = algebra
        self._grid = grid

    def _wall(self, line: Line, places: list[str]) -> int:
        grid = self._grid
        walls = set()
        for text in places:
            place = parse(f"the place of the wall in {line.text:.80}", text)
            value = self._reader.read(place, place.sides[0])
            found = None if isinstance(value, list) or value.imaginary else number_of(value.real)
            if found is None:
                raise line.error("the place of a wall must be a number, and stand alone in its brackets, as in u(x=0)")
            wall = min((-1, 1), key=lambda wall: abs(found - _place_of(grid, wall)))
            if abs(found - _place_of(grid, wall)) > WALL_TOLERANCE * grid.lengths[grid.normal]:
                raise line.error(
                    f"a wall must be at an end of the box, which runs from {_place_of(grid, -1):.7g} to "
                    f"{_place_of(grid, 1):.7g} in {AXES[grid.normal]}, and not at {found:.7g}: move it, or set the "
                    "length and the origin of the box"
                )
            walls.add(wall)
        if len(walls) > 1:
            raise line.error("a condition holds at one wall. An axis without any condition is periodic")
        return walls.pop()

    def _value(self, line: Line, wall: int, given: Sum) -> Node:
        algebra = self._algebra
        node = algebra.node(given)
        at_the_wall = {}
        for leaf_node, (kind, detail) in algebra.leaves_of([node]).items():
            if kind == "array":
                raise line.error("the value at a wall must be a formula, and cannot use a parameter that is a field")
            if kind not in ("axis", "time"):
                raise line.error(
                    "a condition at a wall must be linear in one unknown and its derivatives, with constant factors"
                )
            if kind == "axis" and detail == algebra.normal:
                at_the_wall[leaf_node] = algebra.number_node(_place_of(self._grid, wall))
        return algebra.graph.copy_from(algebra.graph, [node], at_the_wall)[0] if at_the_wall else node

    def linear(self, index: int, text: str) -> Iterator[_Linear]:
        """One for each real entry of the line."""
        reader = self._reader
        blanked, places = without_places(text.strip())
        if re.search(r"\b(dt\s*\(|eta)", blanked):
            raise InputError(f"a condition at a wall can hold neither dt nor a noise: {text:.200}")
        line = parse(f"equation {index}", blanked, equation=True)
        if line.text == blanked:
            line.text = text.strip()  # errors then point into the line as it was typed
        wall = self._wall(line, places)
        left, right = (reader.read(line, side) for side in line.sides)
        try:
            parts = [p for z in scalars(reader.add([left, reader.multiply(number(-1), right)])) for p in z if p]
            for part in parts or [{}]:
                terms = {key: c for key, c in part.items() if isinstance(key[1], int)}
                value = self._value(line, wall, {key: -c for key, c in part.items() if key not in terms})
                if not terms:
                    raise FormError("this says nothing about an unknown at the wall, or makes a real one complex")
                yield _Linear(line, text.strip(), wall, self._algebra.written_out(terms), value)
        except FormError as error:
            raise line.error(str(error)) from None

    def _across(self, operator: Operator) -> Operator:
        normal = self._grid.normal
        return Operator(tuple(order * (axis == normal) for axis, order in enumerate(operator.derivatives)))

    def stated(self, own: _Linear, everything: list[_Linear]) -> Stated:
        """A derivative along the wall is known if another condition gives what it acts on, as u = 0 does in Δu = 0."""
        algebra = self._algebra
        value = own.value
        weights = np.zeros(ORDERS)
        components = set()
        for (operator, component), coefficient in own.terms.items():
            across = self._across(operator)
            if operator.others or across.order >= ORDERS:
                raise own.line.error(
                    "a condition at a wall can hold derivatives up to the third, and no other operator"
                )
            if operator == across:
                weights[across.order] += coefficient / self._grid.half_width**across.order
                components.add(component)
                continue
            known = [c for c in everything if c.wall == own.wall and list(c.terms) == [(across, component)]]
            if not known:
                raise own.line.error("this has a derivative along the wall of something that no other condition fixes")
            along = Operator(tuple(a - b for a, b in zip(operator.derivatives, across.derivatives, strict=True)))
            term = scaled(algebra.of_node(known[0].value), coefficient / known[0].terms[across, component])
            value = algebra.graph.sub(value, algebra.node(algebra.apply(along, term)))
        if len(components) != 1:
            raise own.line.error(
                "a condition at a wall must be on one component and its derivatives across that wall, with real factors"
            )
        return Stated(components.pop(), Condition(own.wall, tuple(weights.tolist()), own.text), value)


def read_conditions(lines: Sequence[str], reader: Reader, algebra: WallAlgebra, grid: BoundedGrid) -> list[Stated]:
    """Those among the lines of a text."""
    reading = _Reading(reader, algebra, grid)
    found = [c for n, text in enumerate(lines, 1) if is_condition(text) for c in reading.linear(n, text)]
    return [reading.stated(condition, found) for condition in found]


def require_smooth(algebra: WallAlgebra, stated: Stated) -> None:
    """The lift is differentiated once in time and twice in space, which must give no δ function."""
    for kink in Kinks(Trace(len(algebra.leaves), algebra.graph, algebra.trace.parameters, [stated.value])).found:
        in_space = any(leaf.kind == "axis" for leaf in algebra.leaves_of([kink.argument]).values())
        if kink.smoothness <= in_space:
            raise InputError(
                f"the value at a wall can have no jump, and no corner along the wall, as in {stated.condition.text}: "
                "round it off, for example with tanh"
            )


def _listed(conditions: Sequence[Condition]) -> str:
    return " and ".join(dict.fromkeys(condition.text for condition in conditions))


def _require_count(grid: BoundedGrid, name: str, order: int, conditions: Sequence[Condition]) -> None:
    axis = AXES[grid.normal]
    needed = order // 2
    for wall, independent in zip((-1, 1), ends_of(conditions), strict=True):
        own = [condition for condition in conditions if condition.wall == wall]
        where = _wall_name(grid, wall)
        if len(independent) < len(own):
            raise InputError(f"at {where}, the conditions on {name} contradict or repeat each other: {_listed(own)}")
        if len(own) != needed:
            example = f", such as {name}({axis}={_place_of(grid, wall):g}) = 0" * (not own)
            raise InputError(
                f"too {'few' if len(own) < needed else 'many'} conditions at {where}: the equations are of order "
                f"{order} in {axis} for {name}, which so needs {('none', 'one', 'two')[needed]} at each wall{example}. "
                f"It has {_listed(own) or 'none there'}"
            )
        for condition in own:
            if any(condition.weights[order:]):
                raise InputError(
                    f"the wall condition {condition.text} can hold only derivatives below the order of the equation, "
                    f"which is {order} for {name}"
                )


def require_fitting(grid: BoundedGrid, unknown: Unknown, order: int) -> None:
    """`order` is that of the highest derivative across the walls that the equations take of this unknown."""
    axis = AXES[grid.normal]
    if order not in ((2,) if unknown.solenoidal else (0, 2, 4)):
        kinds = "an incompressible flow must be of second order" if unknown.solenoidal else "it must be 2 or 4"
        raise InputError(
            f"the equations are of order {order} in {axis} for {unknown.name}, but between walls {kinds}"
            + ": add a diffusion or a viscosity" * (order < 2)
        )
    for name, conditions in zip(unknown.component_names, unknown.conditions, strict=True):
        _require_count(grid, name, order, conditions)
        if order == 4 and not ends_of(conditions).is_symmetric():
            raise InputError(
                f"under the wall conditions {_listed(conditions)}, the fourth derivative is not self-adjoint, and has "
                "no orthonormal eigenfunctions. Clamped, hinged, free and no-flux ends have them"
            )
    if not unknown.solenoidal:
        return
    if ends_of(across := unknown.conditions[grid.normal]) != ((VALUE,), (VALUE,)):
        raise InputError(
            f"an incompressible flow needs the value of {unknown.name}[{grid.normal}] at both walls, and not "
            f"{_listed(across)}"
        )
    along = [unknown.conditions[axis] for axis in grid.periodic]
    if len(set(map(ends_of, along))) > 1:
        raise InputError(
            "at each wall, both components of the flow along it need the same kind of condition, unlike "
            + _listed([condition for own in along for condition in own])
        )
