"""Equations as mathematics, for notebooks."""

import ast
import re

from .conditions import bounded_axis, without_places
from .syntax import parse, summands

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega"
)
_PREFIXES = {
    "lap": r"\Delta ",
    "invlap": r"\Delta^{-1}",
    "grad": r"\nabla ",
    "div": r"\nabla\cdot ",
    "curl": r"\nabla\times ",
}
_PREFIXES |= {f"d{axis}": rf"\partial_{axis} " for axis in "txyz"}
_AROUND = {
    "sqrt": (r"\sqrt{", "}"),
    "abs": (r"\left|", r"\right|"),
    "conj": (r"\overline{", "}"),
    "mean": (r"\langle ", r"\rangle"),
}
# How tightly a part binds. A product with a minus sign in front is signed.
_SUM, _SIGNED, _PRODUCT, _POWER = range(4)


def _name(name: str) -> str:
    stem, index = re.fullmatch(r"(.+?)_?(\d*)", name).groups()  # type: ignore[union-attr]
    if _GREEK.fullmatch(stem):
        text = rf"\{stem}"
    elif len(stem) == 1 and stem != "_":
        text = stem
    else:
        text = r"\mathrm{" + stem.replace("_", r"\_") + "}"
    return text + f"_{{{index}}}" * bool(index)


def _number(value: complex) -> tuple[str, int]:
    imaginary = isinstance(value, complex)
    digits, _, exponent = f"{value.imag if imaginary else value:.12g}".partition("e")
    factors = [digits] if digits != "1" or not (exponent or imaginary) else []
    factors += [f"10^{{{int(exponent)}}}"] if exponent else []
    text = r"\cdot ".join(factors) + r"\mathrm{i}" * imaginary
    return text, _PRODUCT if exponent or (factors and imaginary) else _POWER


def _ends_with_an_operator(node: ast.expr) -> bool:
    """Whether a factor after this would look as if it stood under a derivative."""
    match node:
        case ast.BinOp(op=ast.Mult()):
            return _ends_with_an_operator(node.right)
        case ast.UnaryOp():
            return _ends_with_an_operator(node.operand)
        case ast.Call(func=ast.Name(id="dot" | "cross")) | ast.BinOp(op=ast.MatMult()):
            return True
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in _PREFIXES


def _closed(node: ast.expr) -> tuple[str, int]:
    """As the left factor of a product."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult) and _ends_with_an_operator(node):
        return _product(node.left, _latex(node.right, _POWER))
    if isinstance(node, ast.UnaryOp):
        text, binding = _closed(node.operand)
        return "-" * isinstance(node.op, ast.USub) + (text if binding >= _PRODUCT else _bracketed(text)), _SIGNED
    text, binding = _bare(node)
    return (_bracketed(text), _POWER) if binding == _SUM or _ends_with_an_operator(node) else (text, binding)


def _product(left: ast.expr, right: str) -> tuple[str, int]:
    text, binding = _closed(left)
    return text + (r"\cdot " if right[:1].isdigit() else r"\,") + right, min(binding, _PRODUCT)


def _call(name: str, arguments: list[ast.expr]) -> tuple[str, int]:
    if name in _AROUND and len(arguments) == 1:
        return _latex(arguments[0]).join(_AROUND[name]), _POWER
    if name in _PREFIXES and arguments:
        order = "".join(f"^{{{_latex(part)}}}" for part in arguments[1:])
        return f"{_PREFIXES[name]}{order}{_latex(arguments[0], _POWER)}", _PRODUCT
    if name in ("dot", "cross") and len(arguments) == 2:
        left, right = arguments
        is_derivative = isinstance(right, ast.Call) and getattr(right.func, "id", "") in _PREFIXES
        parts = _latex(left, _POWER), _latex(right, _PRODUCT if is_derivative else _POWER)
        return (r"\cdot " if name == "dot" else r"\times ").join(parts), _PRODUCT
    return rf"\operatorname{{{name}}}\left({', '.join(map(_latex, arguments))}\right)", _POWER


def _bare(node: ast.expr) -> tuple[str, int]:
    """With how tightly it binds."""
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            (_, first), *others = summands(node)
            terms = ((" + " if sign > 0 else " - ") + _latex(term, _PRODUCT) for sign, term in others)
            return _latex(first) + "".join(terms), _SUM
        case ast.BinOp(op=ast.Mult()):
            return _product(node.left, _latex(node.right, _PRODUCT))
        case ast.BinOp(op=ast.MatMult()):
            return _call("dot", [node.left, node.right])
        case ast.BinOp(op=ast.Div()):
            return rf"\frac{{{_latex(node.left)}}}{{{_latex(node.right)}}}", _PRODUCT
        case ast.BinOp():
            return f"{{{_latex(node.left, _POWER)}}}^{{{_latex(node.right)}}}", _PRODUCT
        case ast.UnaryOp():
            return "-" * isinstance(node.op, ast.USub) + _latex(node.operand, _PRODUCT), _SIGNED
        case ast.Call(func=ast.Name(id=name)):
            return _call(name, node.args)
        case ast.Subscript():
            return f"{{{_latex(node.value, _POWER)}}}_{{{_latex(node.slice)}}}", _POWER
        case ast.List() | ast.Tuple():
            return rf"\left({', '.join(map(_latex, node.elts))}\right)", _POWER
        case ast.Name():
            return _name(node.id), _POWER
    return _number(ast.literal_eval(node))


def _bracketed(text: str) -> str:
    return rf"\left({text}\right)"


def _latex(node: ast.expr, least: int = _SUM) -> str:
    text, binding = _bare(node)
    return text if binding >= least else _bracketed(text)


def _line(text: str) -> str:
    bare, places = without_places(text)
    line = " &= ".join(map(_latex, parse("an equation", bare, equation=True).sides))
    if (axis := bounded_axis([text])) is None:
        return line
    return rf"{line} \quad\text{{at }} {'xyz'[axis]} = {_latex(parse('a wall', places[0]).sides[0])}"


def as_latex(equations: tuple[str, ...]) -> str:
    lines = [_line(text) for text in equations[:12]]
    return r"$$\begin{aligned}" + r" \\ ".join(lines + [r"&\vdots"] * (len(equations) > 12)) + r"\end{aligned}$$"
