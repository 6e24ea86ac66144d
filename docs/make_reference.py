"""Write docs/reference.md from the docstrings: `python docs/make_reference.py`.

A docstring describes a parameter under "Args:", or says "The other arguments are those of `name`".
"""

import inspect
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import spectral_instanton as si

PAGE = Path(__file__).with_name("reference.md")
INTRODUCTION = """# Reference

This page describes every parameter of every public function. [Concepts](concepts.md) explains the words, and
[Python interface](api.md) lists the attributes of the results. `help(si.name)` shows the same text, from which
[make_reference.py](make_reference.py) writes the page.
"""
# Users make these themselves. The other public classes are results.
INPUT_CLASSES = ("CustomEquation", "Grid", "Observable", "Problem", "Refinement", "SDE", "SPDE")
# The sections, each with the layers of the package whose names it holds.
SECTIONS = {
    "Describing a problem": ("_text", "_spectral", "_physics", "_dynamics"),
    "Instantons and prefactors": ("_analysis", "_prefactor"),
    "Sampling": ("_sampling", "_verification"),
    "Transitions": ("_transition",),
    "Files and ranks": ("_output", "_runs", "_core"),
    "Built-in equations": ("_models",),
}
_ARGUMENTS = re.compile(r"^Args:\n((?: .*\n?)+)", re.MULTILINE)
_ONE_ARGUMENT = re.compile(r"^    (\w+): (.*(?:\n        .*)*)", re.MULTILINE)
_SHARED = re.compile(r"The\s+(?:other\s+)?arguments\s+are\s+those\s+of\s+([^.]+)\.")


def documented_names() -> list[str]:
    return [name for name in si.__all__ if name in INPUT_CLASSES or inspect.isfunction(getattr(si, name))]


def _docstring(name: str) -> str:
    return inspect.getdoc(getattr(si, name)) or ""


def own_meanings(name: str) -> dict[str, str]:
    block = _ARGUMENTS.search(_docstring(name))
    entries = _ONE_ARGUMENT.findall(block[1]) if block else []
    return {parameter: " ".join(text.split()) for parameter, text in entries}


def meanings(name: str) -> dict[str, str]:
    """By parameter, with those of the functions that the docstring refers to. The nearest description wins."""
    found = own_meanings(name)
    if shared := _SHARED.search(_docstring(name)):
        for other in re.findall(r"`(\w+)`", shared[1]):
            found = meanings(other) | found
    return found


def _default(value: Any) -> str:
    if value is inspect.Parameter.empty:
        return ""
    if value == math.tau:
        return "2π"
    return f"`{value!r}`".replace("'", '"')


def _as_markdown(text: str) -> str:
    """Formulas keep their signs, and pages become links."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [re.sub(r"([*|])", r"\\\1", part) for part in parts[::2]]
    return re.sub(r"docs/([\w-]+\.md)", r"[\1](\1)", "".join(parts))


def _entry(name: str) -> Iterator[str]:
    signature = inspect.signature(getattr(si, name))
    parameters = signature.parameters.values()
    bare = [parameter.replace(annotation=parameter.empty, default=parameter.empty) for parameter in parameters]
    yield f"### {name}"
    yield f"`si.{name}{inspect.Signature(bare)}`"
    yield _as_markdown(_SHARED.sub("", _ARGUMENTS.sub("", _docstring(name))).strip())
    if parameters:
        described = meanings(name)
        rows = [
            f"| `{one.name}` | {_default(one.default)} | {_as_markdown(described.get(one.name, ''))} |"
            for one in parameters
        ]
        yield "\n".join(["| parameter | default | meaning |", "|---|---|---|", *rows])


def reference() -> str:
    section_of = {layer: title for title, layers in SECTIONS.items() for layer in layers}
    names: dict[str, list[str]] = {title: [] for title in SECTIONS}
    for name in sorted(documented_names(), key=str.lower):
        layer = getattr(si, name).__module__.split(".")[1]
        names[section_of[layer]].append(name)
    contents = [f"- {title}: {', '.join(f'[{name}](#{name.lower()})' for name in own)}" for title, own in names.items()]
    paragraphs = [INTRODUCTION.strip(), "\n".join(contents)]
    for title, own in names.items():
        paragraphs.append(f"## {title}")
        for name in own:
            paragraphs += _entry(name)
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
