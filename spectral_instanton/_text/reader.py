"""The meaning of a syntax tree: its names, its noises and its calls."""

import ast
import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._physics.graph import FUNCTIONS
from . import hints
from .algebra import (
    IDENTITY,
    Algebra,
    Operator,
    number_of,
)
from .symbols import real_operators
from .syntax import FormError, Line, summands, unknown_name
from .values import Arithmetic, Scalar, Value, describe, each, number, scalars, shape_of

_log = logging.getLogger("spectral_instanton")

AXES = ("x", "y", "z")
# By the least and the most arguments.
_CALLS = dict.fromkeys((*FUNCTIONS, "abs", "conj", "real", "imag", "sum", "dt", "integral"), (1, 1))
_CALLS |= {"dot": (2, 2), "cross": (2, 2), "roll": (2, 2), "shift": (2, 2)}
_ON_A_GRID = dict.fromkeys(("lap", "invlap", "grad", "div", "curl", "mean"), (1, 1))
_ON_A_GRID |= {"dx": (1, 2), "dy": (1, 2), "dz": (1, 2), "multiplier": (2, 2)}
RESERVED = {*_CALLS, *_ON_A_GRID, "t", "pi"}
# These came later, so a text may have names of its own that are spelled alike.
_CALLS |= {"heaviside": (1, 1), "sign": (1, 1), "maximum": (2, 2), "minimum": (2, 2)}


@functools.lru_cache(100)
def _warn_once(message: str) -> None:
    """A text is read many times."""
    _log.warning("%s", message)


class Reader(Arithmetic):
    """`names` holds values, or functions that read them. `special` are the calls that only some texts may use.

    `noise` gives the noise of a name with so many entries, where 0 stands for a scalar. The place in the text decides
    how many it has. Outside lists and products with a matrix, that is `noise_entries`.
    """

    def __init__(self, algebra: Algebra, names: dict[str, Any], parameters: dict[str, Any]) -> None:
        super().__init__(algebra)
        self.names = names
        self._parameters = parameters
        self.special: dict[str, Callable[[ast.expr], Value]] = {}
        self.noise: Callable[[str, int], Value] | None = None
        self.noise_entries = 0
        # How often a noise was met, and the definitions that hold one, by their name and the entries of the noise.
        self.noises_met = 0
        self.noisy_definitions: dict[tuple[str, int], Value] = {}
        self.definitions: dict[str, Line] = {}
        # In a function of the wavevector: the user's own names that are spelled like its components.
        self._hidden: set[str] | None = None
        self._line = Line("", "", [])
        for name, value in parameters.items():
            names[name] = self._parameter(name, value)
        names.setdefault("pi", number(math.pi))

    def _parameter(self, name: str, value: Any) -> Value:
        """An array is a field on a grid, unless it is a list; without a grid it is a vector or a matrix."""
        if isinstance(value, np.ndarray) and self.algebra.dimension:
            return self.variable("array", (name, IDENTITY))
        return [self._parameter(name, part) for part in value] if np.ndim(value) else number(value)

    def variable(self, kind: str, detail: Any = 0) -> Scalar:
        return Scalar(self.algebra.of_node(self.algebra.leaf(kind, detail)), {})

    def with_wavevector(self) -> "Reader":
        """A reader of functions of k, kx, ky and kz, with the definitions and the parameters that are numbers."""
        algebra = self.algebra
        k = [self.variable("axis", axis) for axis in range(algebra.dimension)]
        names: dict[str, Any] = {f"k{axis}": part for axis, part in zip(AXES, k, strict=False)}
        names["k"] = Scalar(algebra.function("sqrt", self._dot(k, k).real), {})
        hidden = names.keys() & {*self._parameters, *self.definitions}
        plain = {
            name: value
            for name, value in self._parameters.items()
            if not isinstance(value, np.ndarray) and name not in names
        }
        reader = Reader(algebra, names, plain)
        reader._hidden = hidden
        for name, line in self.definitions.items():
            names.setdefault(name, functools.partial(reader.read, line, line.sides[1]))
        return reader

    def read(self, line: Line, node: ast.expr) -> Value:
        before = self._line
        self._line = line
        try:
            return self._visit(node)
        except RecursionError:
            raise line.error("this is nested too deeply: put definitions before those that use them") from None
        except FormError as error:
            raise line.error(str(error) + self._about_arrays(node), node) from None
        finally:
            self._line = before

    def _about_arrays(self, node: ast.expr) -> str:
        for name in (getattr(part, "id", "") for part in ast.walk(node) if self.algebra.dimension):
            if isinstance(self._parameters.get(name), np.ndarray):
                return f". On a grid, an array such as {name} is a scalar field; give a vector or a matrix as a list"
        return ""

    def value(self, node: ast.expr) -> Value:
        return self.read(self._line, node)

    def with_noise_entries(self, entries: int, line: Line, node: ast.expr) -> Value:
        before = self.noise_entries
        self.noise_entries = entries
        try:
            return self.read(line, node)
        finally:
            self.noise_entries = before

    def _visit(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Constant):
            return number(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.Name):
            return self._name(node.id)
        if isinstance(node, ast.UnaryOp):
            return self.multiply(number(-1 if isinstance(node.op, ast.USub) else 1), self.value(node.operand))
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
            left = self.value(node.left)
            right = self._second_of_dot(left, node.right)
            return self._dot(left, right) if shape_of(left) and shape_of(right) else self.multiply(left, right)
        if isinstance(node, ast.BinOp):
            if len(terms := summands(node)) > 1:
                return self.add([self.multiply(number(sign), self.value(term)) for sign, term in terms])
            left = self.value(node.left)
            right = self.value(node.right)
            if isinstance(node.op, ast.Pow) and (inside := self._under_even_power(node.left, right)):
                left = each(lambda z: Scalar(self._squared_modulus(z), {}), self.value(inside))
                right = self.multiply(number(0.5), right)
            if isinstance(node.op, ast.Mult):
                return self.multiply(left, right)
            if isinstance(node.op, ast.Div):
                return self.multiply(left, self._pair(self._power, right, number(-1)))
            return self._pair(self._power, left, right)
        if isinstance(node, ast.Subscript):
            vector = self.value(node.value)
            index = self._whole(node.slice)
            if not isinstance(vector, list) or not -len(vector) <= index < len(vector):
                raise FormError(f"{describe(vector)} has no entry {index}")
            return vector[index]
        if isinstance(node, ast.List | ast.Tuple):
            parts = [self.with_noise_entries(0, self._line, part) for part in node.elts]
            if len({shape_of(part) for part in parts}) != 1 or len(shape_of(parts)) > 2:
                raise FormError("a list needs entries of one shape, which are scalars or vectors")
            return parts
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _under_even_power(self, base: ast.expr, exponent: Value) -> ast.expr | None:
        """The argument of abs, if this power of it is a polynomial."""
        even = isinstance(exponent, Scalar) and not exponent.imaginary and (number_of(exponent.real) or 1) % 2 == 0
        return base.args[0] if even and isinstance(base, ast.Call) and getattr(base.func, "id", "") == "abs" else None

    def _unknown(self, name: str) -> FormError:
        if name in _CALLS or name in _ON_A_GRID:
            return FormError(hints.for_missing_dt(name) or f"{name} needs its argument in brackets")
        if name in (*AXES, "t") and self._hidden is not None:
            return FormError(f"a function of the wavevector cannot depend on {name}: write that factor outside it")
        if name in AXES and "t" in self.names:
            return FormError(f"there is no axis {name}: model.points or model.dimension sets how many there are")
        if name.startswith("eta"):
            return FormError("a noise can only stand in an equation with dt")
        remedy = "If it is a parameter, give its value in `parameters`"
        if hint := hints.for_name(name, self.names.keys() - self._parameters.keys()):
            return FormError(f"unknown name {name!r}: {hint}. {remedy}")
        return unknown_name(name, self.names, f" {remedy}")

    def _name(self, name: str) -> Value:
        if name in (self._hidden or ()):
            _warn_once(f"in {self._line.text}, {name} is the wavenumber, and not your own {name}: rename that")
        if name not in self.names and name.startswith("eta") and self.noise:
            self.noises_met += 1
            return self.noise(name, self.noise_entries)
        if name not in self.names:
            raise self._unknown(name)
        return self._definition(name) if callable(self.names[name]) else self.names[name]

    def _definition(self, name: str) -> Value:
        """It means what its text would mean in its place, so one with a noise has a value for each shape of that."""
        key = (name, self.noise_entries)
        before = self.noises_met
        if key in self.noisy_definitions:
            self.noises_met += 1
            return self.noisy_definitions[key]
        value = self.names[name]()
        if self.noises_met == before:
            self.names[name] = value
        else:
            self.noisy_definitions[key] = value
        return value

    def _whole(self, node: ast.expr) -> int:
        value = self.value(node)
        found = None if isinstance(value, list) or value.imaginary else number_of(value.real)
        if found is None or found % 1:
            raise self._line.error("this must be a whole number", node)
        return int(found)

    def _second_of_dot(self, first: Value, node: ast.expr) -> Value:
        """After a matrix, a noise has as many entries as that has columns, and so has a bare one after a vector."""
        shape = shape_of(first)
        is_a_noise = isinstance(node, ast.Name) and node.id.startswith("eta")
        follows = len(shape) == 2 or (len(shape) == 1 and is_a_noise)
        return self.with_noise_entries(shape[-1] if follows else self.noise_entries, self._line, node)

    def _no_function(self, name: str, arguments: list[ast.expr]) -> FormError:
        of_coordinates = all(getattr(argument, "id", "") in (*AXES, "t") for argument in arguments)
        if name.startswith("eta"):
            return FormError(f"a noise takes no arguments: write {name} alone, or put a * before the bracket")
        if name in self.names and name not in self._parameters:
            if of_coordinates:
                return FormError(f"{name} takes no arguments: write {name} alone, or put a * before the bracket")
            if any(getattr(part, "id", "") == "t" for argument in arguments for part in ast.walk(argument)):
                return FormError(
                    f"a delay such as {name}(t - 1) cannot be asked: an equation may only use the present state. "
                    "If this is a product, it needs its *"
                )
        if name in self.names or not name:
            return FormError("a product needs its *")
        hint = hints.for_function(name)
        return FormError(hint) if hint else unknown_name(name, [*_CALLS, *_ON_A_GRID])

    def _multiplier(self, symbol_text: ast.expr, field_text: ast.expr) -> Value:
        symbol = self.with_wavevector().read(self._line, symbol_text)
        if isinstance(symbol, list):
            raise FormError("a multiplier must be a scalar function of k, kx, ky and kz")
        operators = real_operators(self.algebra, self.algebra.node(symbol.real), self.algebra.node(symbol.imaginary))
        field = self.value(field_text)
        parts = [self.multiply(number(factor), self._apply(operator, field)) for factor, operator in operators]
        return self.add(parts)

    def _call(self, node: ast.Call) -> Value:
        dimension = self.algebra.dimension
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name not in _CALLS and name not in _ON_A_GRID:
            raise self._no_function(name, node.args)
        if name in self.names:
            raise FormError(f"{name} is a name of your own here: a product needs its *, and the function another name")
        if name in _ON_A_GRID and self._hidden is not None:
            raise FormError(f"{name} acts on fields, and cannot stand in a function of the wavevector")
        if name in _ON_A_GRID and name != "mean" and dimension <= {"dy": 1, "dz": 2}.get(name, 0):
            raise FormError(f"{name} needs a grid with this axis: give model.points, as a list for several axes")
        least, most = (_CALLS | _ON_A_GRID)[name]
        if not least <= len(node.args) <= most:
            raise FormError(
                f"{name} takes {' or '.join(map(str, sorted({least, most})))} argument{'s' * (most > 1)}, "
                f"not {len(node.args)}"
            )
        if name in ("dt", "integral"):
            if name not in self.special:
                raise FormError(f"{name} cannot be used here")
            return self.special[name](node.args[0])
        if name == "multiplier":
            return self._multiplier(*node.args)
        first = self.value(node.args[0])
        if name == "sum" and dimension and not isinstance(first, list):
            _warn_once(f"in {self._line.text}, the sum of a scalar is that scalar: write mean to average over the box")
        if name == "mean" and not dimension:
            if not isinstance(first, list):
                raise FormError("without a grid, mean is the average of the entries of a vector, as in mean([u, v])")
            return self.multiply(number(1 / len(scalars(first))), self.add(scalars(first)))
        if name == "dot":
            return self._dot(first, self._second_of_dot(first, node.args[1]))
        if name in ("dx", "dy", "dz"):
            if not 0 <= (order := self._whole(node.args[1]) if node.args[1:] else 1) <= 64:
                raise FormError("the order of a derivative must lie between 0 and 64")
            return self._apply(Operator(tuple(order * (axis == name[1]) for axis in AXES)), first)
        if name in ("roll", "shift"):
            return self._moved(first, self._whole(node.args[1]), name == "roll")
        return self._operation(name, first, *map(self.value, node.args[1:]))
