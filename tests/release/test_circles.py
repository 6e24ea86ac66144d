"""No module of the package leads back to itself, however it names the next."""

import ast
import graphlib
import re

from helpers import ROOT

PACKAGE = "spectral_instanton"
FILES = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in ROOT.glob(f"{PACKAGE}/_*/*.py")}


def imported(module):
    """Also inside functions, under TYPE_CHECKING, and through strings."""
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            parents = module.split(".")[: -node.level] if node.level else []
            source = ".".join([*parents, *filter(None, [node.module])])
            yield from (source, *(f"{source}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from re.findall(rf"{PACKAGE}\._\w+\.\w+", node.value)


def test_there_is_no_circle_of_imports():
    graph = {module: FILES.keys() & set(imported(module)) for module in FILES}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index(f"{PACKAGE}._dynamics.level") < order.index(f"{PACKAGE}._dynamics.problem")
