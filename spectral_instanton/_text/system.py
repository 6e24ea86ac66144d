"""Reading a list of equations into N(u) = noise, for each real component."""

import ast
import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._physics.space import Unknown
from . import hints
from .algebra import IDENTITY, Algebra, Sum, scaled
from .conditions import bounded_axis, is_condition
from .latex import as_latex
from .reader import AXES, RESERVED, Reader
from .syntax import FormError, Line, parse, plain_name, summands, unknown_name
from .values import Scalar, Value, describe, each, number, scalars, shape_of
from .wall_algebra import WallAlgebra

# Each definition that waits for another takes room on Python's stack.
_DEEPEST_DEFINITION = 40


@dataclass(frozen=True)
class Text:
    """Equations with what they need to be read. `vectors` gives the entries of each.

    `near` is the mean of each component in the state from which the paths start, once that is known. If that state
    `rests_at_an_offset`, the linear part is large there, and a constant balances it.
    """

    equations: tuple[str, ...]
    dimension: int
    parameters: dict[str, Any] = field(default_factory=dict)
    vectors: dict[str, int] = field(default_factory=dict)
    complex: tuple[str, ...] = ()
    calculus: str | None = None
    near: tuple[float, ...] = ()
    rests_at_an_offset: bool = False

    @property
    def definitions(self) -> list[str]:
        return defined_names(self.equations)

    def latex(self) -> str:
        return as_latex(self.equations)


def defined_names(equations: Sequence[str]) -> list[str]:
    return [plain_name(found[1]) for text in equations if (found := re.match(r"\s*(\w+)\s*=", text))]


def lines_of(equations: tuple[str, ...]) -> list[Line]:
    """All but the conditions at walls."""
    numbered = [(n, text) for n, text in enumerate(equations, 1) if not is_condition(text)]
    return [parse(f"equation {n}", text, equation=True) for n, text in numbered]


def _under_dt(line: Line) -> list[tuple[str, bool]]:
    """The names under dt, and whether each is taken whole."""
    found = []
    for node in (node for side in line.sides for node in ast.walk(side)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "dt" and node.args:
            if len(node.args) > 1:
                raise line.error(
                    "dt takes one argument. Write a second derivative as two equations, dt(u) = v and dt(v) = …", node
                )
            named = node.args[0].value if isinstance(node.args[0], ast.Subscript) else node.args[0]
            if not isinstance(named, ast.Name):
                raise line.error(
                    "dt takes the name of an unknown. Give this a name and an equation of its own, as in "
                    "dt(w) with psi = invlap(w), or dt(q) = v for a second derivative",
                    node,
                )
            found.append((named.id, named is node.args[0]))
    return found


def _solenoidal(line: Line) -> str | None:
    for call, zero in (line.sides, line.sides[::-1]):
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") == "div" and getattr(zero, "value", 1) == 0:
            return getattr(call.args[0], "id", None) if len(call.args) == 1 else None
    return None


def unknown_values(unknowns: list[Unknown]) -> dict[str, Value]:
    values = {}
    index = 0
    for unknown in unknowns:
        entries = []
        for _ in range(unknown.entries or 1):
            entries.append(Scalar({(IDENTITY, index): 1.0}, {(IDENTITY, index + 1): 1.0} if unknown.is_complex else {}))
            index += 1 + unknown.is_complex
        values[unknown.name] = entries if unknown.entries else entries[0]
    return values


class System:
    """The `unknowns` of a text, and a `reader` that knows them, its parameters and its definitions.

    Components from `size` on are noises, which `noises` names. Unless given, the unknowns are those under dt.
    """

    def __init__(self, text: Text, unknowns: list[Unknown] | None = None) -> None:
        self.text = text
        if (normal := bounded_axis(text.equations)) is None:
            self.algebra = Algebra(text.dimension)
        else:
            self.algebra = WallAlgebra(text.dimension, normal)
        lines = [(line, _under_dt(line)) for line in lines_of(text.equations)]
        self._evolutions = [(line, under) for line, under in lines if under]
        projected = {name: line for line, under in lines if not under and (name := _solenoidal(line))}
        self.unknowns = unknowns or self._unknowns(projected)
        self.size = sum(unknown.components for unknown in self.unknowns)
        self.noises: dict[tuple[str, int | None], int] = {}
        self.reader = reader = Reader(self.algebra, unknown_values(self.unknowns), text.parameters)
        reader.names |= {axis: reader.variable("axis", i) for i, axis in enumerate(AXES[: text.dimension])}
        reader.names["t"] = reader.variable("time")
        self._definitions = [line for line, under in lines if not under and line not in projected.values()]
        self._open: list[str] = []
        self._noise_shapes: set[tuple[str, int]] = set()
        for line in self._definitions:
            self._define(line)

    def _check_name(self, name: str, line: Line) -> None:
        if name in RESERVED or name in AXES[: self.text.dimension] or name.startswith("eta"):
            raise line.error(f"{name} has a meaning of its own (names that start with eta are noises): choose another")
        if name in self.text.parameters:
            raise line.error(f"{name} is a parameter as well")

    def _unknowns(self, projected: dict[str, Line]) -> list[Unknown]:
        text = self.text
        names = {name: line for line, under in reversed(self._evolutions) for name, _ in under}
        ordered = list(dict.fromkeys(name for _, under in self._evolutions for name, _ in under))
        if not ordered:
            raise InputError("no equation has a dt(…), so there is no unknown: write dt(u) for du/dt or u_t")
        for name, line in names.items():
            self._check_name(name, line)
        for name in (*text.vectors, *text.complex):
            if name not in names:
                raise InputError(f"in `vectors` or `complex`: {unknown_name(name, names)} Unknowns stand under dt")
        for name, line in projected.items():
            if name not in text.vectors or name in text.complex or text.dimension < 2:
                raise line.error("div(…) = 0 needs a real unknown that is listed in `vectors`, in 2 or 3 dimensions")
        unknowns = [
            Unknown(name, text.vectors.get(name, 0), name in text.complex, name in projected) for name in ordered
        ]
        if (size := sum(unknown.components for unknown in unknowns)) > (limit := 64 if text.dimension else 10_000):
            raise InputError(f"the equations have {size} real components, beyond the limit of {limit}")
        return unknowns

    def _define(self, line: Line) -> None:
        """Definitions are read when they are first used, so their order is free."""
        if not isinstance(line.sides[0], ast.Name):
            raise line.error(
                hints.for_missing_dt(line.text)
                or "a line without dt must be a definition `name = …`, div(u) = 0, or a condition at a wall that names "
                "its axis, as u(x=0) = 1 does. For lap(psi) = w, write psi = invlap(w)"
            )
        self._check_name(name := line.sides[0].id, line)
        if name in self.reader.names:
            raise line.error(f"{name} is defined twice, or is an unknown", line.sides[0])
        self.reader.definitions[name] = line

        def read() -> Value:
            if name in self._open:
                raise FormError(f"{name} is defined by itself")
            if len(self._open) >= _DEEPEST_DEFINITION:
                raise FormError(f"definitions must not wait for more than {_DEEPEST_DEFINITION} others: reorder them")
            self._open.append(name)
            try:
                return self.reader.read(line, line.sides[1])
            finally:
                self._open.pop()

        self.reader.names[name] = read

    def _noise(self, name: str, entries: int) -> Value:
        keys = [(name, entry if entries else None) for entry in range(entries or 1)]
        self._noise_shapes.add((name, entries))
        parts = [
            Scalar({(IDENTITY, self.noises.setdefault(key, self.size + len(self.noises))): 1.0}, {}) for key in keys
        ]
        return parts if entries else parts[0]

    def _forget_noises(self, noises: dict[tuple[str, int | None], int], shapes: set[tuple[str, int]]) -> None:
        """Back to these."""
        self.noises = dict(noises)
        self._noise_shapes = set(shapes)
        self.reader.noisy_definitions.clear()

    def _fitting(self, line: Line, term: ast.expr, choices: list[int], fits: Callable[[Value], bool]) -> Value:
        """A term, with the first of these numbers of entries for its noises that gives it the right shape."""
        reader = self.reader
        known = len(self.noises), set(self._noise_shapes)
        for entries in dict.fromkeys(choices):
            before = reader.noises_met
            with contextlib.suppress(InputError):
                value = reader.with_noise_entries(entries, line, term)
                if reader.noises_met == before or fits(value):
                    return value
            if reader.noises_met == before:
                break
            self._forget_noises(dict(itertools.islice(self.noises.items(), known[0])), known[1])
        return reader.with_noise_entries(choices[0], line, term)

    def _is_a_symbol(self, line: Line) -> bool:
        """Whether a definition is a function of the wavevector, which a multiplier can use."""
        with contextlib.suppress(InputError, FormError):
            return self.reader.with_wavevector().read(line, line.sides[1]) is not None
        return False

    def _check_definitions(self) -> None:
        """In their order, so that none has to wait for an earlier one. Their noises get a shape where they are used."""
        choices = [0, *self.text.vectors.values(), self.text.dimension]
        for line in self._definitions:
            try:
                self._fitting(line, line.sides[0], choices, lambda value: True)
            except InputError as error:
                if not (self.text.dimension and self._is_a_symbol(line)):
                    raise error from None
        self._forget_noises({}, set())

    def _side(self, line: Line, side: ast.expr, entries: int, siblings: int) -> Value:
        """A noise has the shape of the equation, unless its term asks for another, as div(eta) and curl(eta) do.

        The equation is one for so many `entries` of a vector that has so many `siblings`.
        """
        reader = self.reader
        terms = []
        shape = (entries,) * bool(entries)
        for sign, term in summands(side):
            choices = [entries, *(size for size in (siblings, self.text.dimension) if size)]
            # A bare u*eta may be meant entry by entry, so it is not taken for one noise without a word.
            names = {getattr(part, "id", "") for part in ast.walk(term)}
            if names & {"curl", "grad", "cross", *reader.definitions}:
                choices.append(0)
            value = self._fitting(line, term, choices, lambda v: not self.text.dimension or shape_of(v) == shape)
            terms.append(reader.multiply(number(sign), value))
        for name, count in Counter(name for name, _ in self._noise_shapes).items():
            if count > 1:
                raise FormError(f"{name} has one number of entries here and another elsewhere: use two noises")
        return reader.add(terms)

    def _rate(self, node: ast.expr) -> Value:
        """dt of the component c is the atom −1 − c."""
        return each(lambda z: Scalar(*({(op, -1 - c): 1.0 for op, c in part} for part in z)), self.reader.value(node))

    def _solved(self, residual: Scalar) -> dict[int, Sum]:
        """N of the one unknown whose rate stands in this scalar."""
        rates = [{key: c for key, c in part.items() if isinstance(key[1], int) and key[1] < 0} for part in residual]
        components = sorted({-1 - atom for part in rates for _, atom in part})
        if any(operator != IDENTITY for part in rates for operator, _ in part):
            raise FormError("an operator acts on dt(…): give that combination a name, and write the equation for it")
        starts = np.cumsum([0, *(unknown.components for unknown in self.unknowns)])
        owner = self.unknowns[np.searchsorted(starts, components[0], "right") - 1] if components else None
        if (
            owner is None
            or len(components) != 1 + owner.is_complex
            or components[-1] - components[0] != owner.is_complex
        ):
            raise FormError("each equation needs dt of exactly one unknown, and all its terms of the same shape")
        mass = np.array([[part.get((IDENTITY, -1 - c), 0.0) for c in components] for part in rates])
        rest = [
            {key: c for key, c in part.items() if key not in own} for part, own in zip(residual, rates, strict=True)
        ]
        if not owner.is_complex:
            main = int(abs(mass[1, 0]) > 0)
            if self.algebra.add([scaled(rest[1 - main], 1), scaled(rest[main], -mass[1 - main, 0] / mass[main, 0])]):
                symbols = ". A real multiplier has m(−k) = conj m(k), as 1j*kx has; k itself is |k|"
                raise FormError(
                    f"this is complex, but {owner.name} is real: list it in `complex`"
                    + symbols * (len(self.algebra.multipliers) > 1)
                )
            return {components[0]: self.algebra.add([scaled(rest[main], 1 / float(mass[main, 0]))])}
        if not abs(np.linalg.det(mass / np.abs(mass).max())) > 1e-9:
            raise FormError(f"this does not fix both parts of dt({owner.name})")
        return {
            c: self.algebra.add(map(scaled, rest, row.tolist()))
            for c, row in zip(components, np.linalg.inv(mass), strict=True)
        }

    def append(self, unknowns: list[Unknown]) -> None:
        """More components, once the text has been read. They take the numbers of the noises."""
        self.unknowns = [*self.unknowns, *unknowns]
        self.noises = {}
        self.size += sum(unknown.components for unknown in unknowns)

    def sides(self, known: Sequence[Sum] = ()) -> list[Sum]:
        """N − noise for every component. Those of the first may be `known` without any text."""
        reader = self.reader
        found = dict(enumerate(known))
        reader.noise = self._noise
        self._check_definitions()
        reader.special["dt"] = self._rate
        for line, under in self._evolutions:
            siblings = self.text.vectors.get(under[0][0], 0)
            entries = siblings * under[0][1]
            try:
                left, right = (self._side(line, side, entries, siblings) for side in line.sides)
                residual = reader.add([left, reader.multiply(number(-1), right)])
                if shape_of(residual) != (entries,) * bool(entries):
                    raise FormError(f"the terms make {describe(residual)}, which dt({under[0][0]}) is not")
                for scalar in scalars(residual):
                    if (solved := self._solved(scalar)).keys() & found.keys():
                        raise FormError(f"there are two equations for {under[0][0]}")
                    found |= solved
            except FormError as error:
                raise line.error(str(error)) from None
        if len(found) < self.size:
            names = [name for unknown in self.unknowns for name in unknown.component_names]
            raise InputError(f"there is no equation for {names[min(set(range(self.size)) - found.keys())]}")
        return [found[component] for component in range(self.size)]
