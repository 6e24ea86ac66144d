"""From a line of text to a syntax tree, within limits, and errors that point to their place."""

import ast
import difflib
import keyword
import re
import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from .._core.errors import InputError
from .hints import NOTATIONS

MAX_LENGTH = 10_000
MAX_LINES = 20_000
MAX_DEPTH = 60
_ALLOWED = (ast.BinOp, ast.UnaryOp, ast.Call, ast.Name, ast.Constant, ast.Subscript, ast.List, ast.Tuple)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.MatMult, ast.Div, ast.Pow, ast.USub, ast.UAdd)
# The raised dot is the product @, which is that of numbers, or the dot product of vectors.
_SIGNS = str.maketrans("−–·⋅∗", "--@@*")
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_LOWERED = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")


class FormError(Exception):
    """What is wrong with a part of an expression. The reader adds where."""


@dataclass
class Line:
    """`sides` has one tree for an expression, and two for an equation."""

    what: str
    text: str
    sides: list[ast.expr]

    def error(self, message: str, place: ast.expr | int | None = None) -> InputError:
        if place is None:
            return InputError(f"{self.what}: {message}\n    {self.text[:200]}")
        raw = self.text.encode()
        if not isinstance(place, int) and re.search(rb"\(-?\d+,\d+\)", raw[place.col_offset : place.end_col_offset]):
            message += ". If this has a decimal comma, write a point, as in 0.5"
        ends = (
            [place, place + 1]
            if isinstance(place, int)
            else [len(raw[:end].decode()) for end in (place.col_offset, place.end_col_offset)]
        )
        first = max(0, ends[0] - 60)
        shown = self.text[first : ends[0] + 100]
        return InputError(
            f"{self.what}: {message}\n    {shown}\n    {' ' * (ends[0] - first)}{'^' * min(ends[1] - ends[0], 100)}"
        )


def plain_name(name: str) -> str:
    """As Python's parser sees it, to which the micro sign µ is the letter μ, and ϕ is φ."""
    return unicodedata.normalize("NFKC", name)


def by_plain_names(what: str, table: Mapping[Any, Any]) -> dict[Any, Any]:
    plain: dict[Any, Any] = {}
    for name, value in table.items():
        key = plain_name(name) if isinstance(name, str) else name
        if key in plain:
            raise InputError(f"in {what}, {name} and {key} are two forms of one letter, and count as one name")
        plain[key] = value
    return plain


def _typed_plainly(text: str) -> str:
    """With signs, powers and indices from a typeset page in their plain spelling."""
    text = text.encode(errors="replace").decode().translate(_SIGNS).translate(_LOWERED)
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: "**" + power[0].translate(_RAISED), text)
    return re.sub(r"\s", " ", re.sub("[\u200b\ufeff]", "", text)).strip()


def unknown_name(name: str, known: Iterable[str], remedy: str = "") -> FormError:
    close = difflib.get_close_matches(name, list(known)[:2000], n=1)
    return FormError(f"unknown name {name!r}." + (f" Did you mean {close[0]!r}?" if close else "") + remedy)


def summands(node: ast.expr) -> list[tuple[int, ast.expr]]:
    """The terms of a sum with their signs. Python nests them, but a long sum is not deep."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((1 if isinstance(node.op, ast.Add) else -1, node.right))
        node = node.left
    return [(1, node), *reversed(terms)]


def _check(line: Line, node: ast.expr, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise line.error(f"this is nested more than {MAX_DEPTH} deep: name parts of it in definitions", node)
    operator = getattr(node, "op", ast.Add())
    if not isinstance(node, _ALLOWED) or not isinstance(operator, _OPERATORS) or getattr(node, "keywords", None):
        hint = ": write sin(u), not np.sin(u)" if isinstance(node, ast.Attribute) else ""
        raise line.error(f"only arithmetic, functions and indices are allowed{hint}", node)
    value: Any = getattr(node, "value", None)
    if isinstance(node, ast.Constant) and (type(value) not in (int, float, complex) or not abs(value) < 1e300):
        raise line.error("a constant must be a finite number", node)
    terms = summands(node)
    children = (
        [term for _, term in terms]
        if len(terms) > 1
        else [c for c in ast.iter_child_nodes(node) if isinstance(c, ast.expr)]
    )
    for child in children:
        _check(line, child, depth + 1)


def _decimal_comma(text: str) -> int | None:
    """The place of a comma between digits that stands in no brackets."""
    for found in re.finditer(r"(?<![\w.])\d+(,)\d", text):
        before = text[: found.start()]
        if before.count("(") + before.count("[") == before.count(")") + before.count("]"):
            return found.start(1)
    return None


def parse(what: str, text: object, equation: bool = False) -> Line:
    if not isinstance(text, str):
        raise InputError(f"{what} must be text in quotes, not {text!r:.60}")
    if len(text) > MAX_LENGTH:
        raise InputError(f"{what} is longer than the limit of {MAX_LENGTH} characters: name parts of it in definitions")
    line = Line(what, _typed_plainly(text), [])
    for pattern, message in NOTATIONS:
        if found := re.search(pattern, line.text):
            raise line.error(message, found.start())
    for word in re.finditer(r"[^\W\d]\w*", line.text):
        if keyword.iskeyword(word[0]):
            raise line.error(f"{word[0]!r} is a word of Python and cannot be used: choose another name", word.start())
    signs = [found.start() for found in re.finditer("=", line.text)]
    if len(signs) != equation:
        raise line.error(
            "an equation needs exactly one =" if equation else "an expression has no =", signs[-1] if signs else None
        )
    for start, stop in zip([0, *(sign + 1 for sign in signs)], [*signs, len(line.text)], strict=True):
        # Padded, so that places in the tree are places in the line.
        padding = len(line.text[:start].encode())
        side = line.text[start:stop]
        blanks = len(side) - len(side.lstrip())
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(side.lstrip(), mode="eval").body
        except SyntaxError as error:
            place = min(start + blanks + max((error.offset or 1) - 1, 0), stop)
            hint = "" if "never closed" in error.msg or "unmatched" in error.msg else " (a product needs its *)"
            raise line.error(f"cannot read this: {error.msg.split('. Perhaps')[0]}{hint}", place) from None
        except (ValueError, RecursionError, MemoryError):
            raise line.error("this is too long a chain of operations: name parts of it in definitions") from None
        for node in ast.walk(tree):
            if isinstance(node, ast.expr):
                node.col_offset += padding + blanks
                node.end_col_offset = (node.end_col_offset or 0) + padding + blanks
        _check(line, tree, 0)
        if isinstance(tree, ast.Tuple) and (comma := _decimal_comma(side)) is not None:
            raise line.error("write a decimal point, as in 0.5, or else a list in square brackets", start + comma)
        line.sides.append(tree)
    return line
