"""What people type from habit, and the spelling that works here."""

import re
from collections.abc import Container

_NOISE = "write eta for a noise; names that start with eta are independent noises"
_TIME_DERIVATIVE = "write dt(u) for the derivative by the time"
# Patterns in text that cannot be parsed, or that would be parsed as something else.
NOTATIONS = (
    (r"\^", "write ** for a power"),
    (r"#", "a comment cannot stand inside the text"),
    (r"\0", "this is no character of an equation"),
    (r"^[^'\"]*\w['′’]|∂_?t", _TIME_DERIVATIVE),
    (r"\|", "write abs(u) for |u|"),
    (r"∂", "write dx(u), dy(u), dz(u) and dt(u) for derivatives"),
    (r"[∇∆]", "write grad(u), div(u), curl(u) and lap(u) for the operators with ∇ and ∆"),
    (r"√", "write sqrt(u) for a root"),
    (r"∫", "write integral(u) for a time integral in an observable, and mean(u) for the average over the box"),
    (r"[⟨⟩]", "write mean(u) for the average over the box"),
    (r"[<>≤≥]", "there are no comparisons: write heaviside(u - a) for u > a, or use maximum and minimum"),
    (r"×", "write * for a product, and cross(a, b) for that of vectors"),
    (r"\\", "the text is not LaTeX: write nu*lap(u), with plain names and a * in each product"),
    (r"[{}]", "write round brackets, and square ones for lists and indices"),
    (r";", "give each equation as a text of its own, in a list"),
)
_FUNCTIONS = {
    "lap": ("laplacian", "laplace", "del2", "nabla2", "delta", "δ"),
    "grad": ("gradient", "nabla"),
    "div": ("divergence",),
    "curl": ("rot",),
    "log": ("ln",),
    "maximum": ("max", "relu"),
    "minimum": ("min",),
    "heaviside": ("h", "theta", "θ", "step", "where"),
    "sign": ("sgn",),
    "abs": ("fabs", "absolute"),
    "real": ("re",),
    "imag": ("im",),
    "conj": ("conjugate",),
    "mean": ("avg", "average", "integ"),
    "dx": ("d", "diff", "derivative", "partial"),
    "arcsin": ("asin",),
    "arccos": ("acos",),
    "arctan": ("atan",),
}
_FORMULAS = {
    "pow": "a**b",
    "power": "a**b",
    "sech": "1/cosh(u)",
    "coth": "1/tanh(u)",
    "sinc": "sin(u)/u",
    "sigmoid": "1/(1 + exp(-u))",
    "expm1": "exp(u) - 1",
    "log1p": "log(1 + u)",
    "log10": "log(u)/log(10)",
    "norm": "sqrt(dot(u, u))",
    "clip": "minimum(maximum(u, a), b)",
}
_CONSTANTS = {"e": "exp(1) for Euler's number", "i": "1j for the imaginary unit", "j": "1j for the imaginary unit"}
_CONSTANTS |= {"I": _CONSTANTS["i"], "π": "pi"}


def for_function(name: str) -> str | None:
    """For a call of a function that does not exist."""
    for ours, others in _FUNCTIONS.items():
        if name.lower() in (ours, *others):
            return f"unknown function {name!r}. Did you mean {ours!r}?"
    if name in _FORMULAS:
        return f"unknown function {name!r}: write {_FORMULAS[name]}"
    if match := re.fullmatch(r"d_?(x+|y+|z+)|d([xyz])(\d)", name):
        axis, order = (match[1][0], len(match[1])) if match[1] else (match[2], match[3])
        return f"unknown function {name!r}: write d{axis}(u, {order})"
    return f"unknown function {name!r}: {_NOISE}, with no arguments" if _looks_like_a_noise(name) else None


def _looks_like_a_noise(name: str) -> bool:
    return bool(re.fullmatch(r"(η|ξ|xi|noise|dW|dB|Eta|ETA)_?\d*", name))


def for_name(name: str, known: Container[str]) -> str | None:
    """For a name that nothing defines."""
    if (match := re.fullmatch(r"(.+?)_?([xyzt]+)", name)) and match[1] in known and match[1] not in tuple("xyzt"):
        written = match[1]
        for axis in match[2]:
            written = f"d{axis}({written})"
        return f"write {written} for this derivative"
    if name[:1] == "Δ" and name[1:] in known:
        return f"write lap({name[1:]})"
    if _looks_like_a_noise(name):
        return _NOISE
    return f"write {_CONSTANTS[name]}" if name in _CONSTANTS else None


def for_missing_dt(text: str) -> str | None:
    """For a line that has no dt(…), and may have been meant to."""
    return _TIME_DERIVATIVE if re.search(r"\bdt\b(?!\s*\()|\w_t\b|\b\w+_?dot\b|\bd\w+dt\b", text) else None
