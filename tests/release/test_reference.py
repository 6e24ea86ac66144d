"""The reference is that of today's docstrings, and the manual explains every status and every kind of check."""

import ast
import inspect
import runpy

import pytest
from helpers import ROOT

import spectral_instanton as si

SCRIPT = runpy.run_path(str(ROOT / "docs/make_reference.py"))
# By the function that is called, the place of the argument that is a status, or a kind of finding.
STATUS_AT = {"ComputationError": 1, "failure": 1, "numerical_failures": 0}
KIND_AT = dict.fromkeys(("passed", "not_checked", "note", "warning", "failure", "failure_from", "Axis"), 0)
# This one ends a descent inside the survey, and reaches no result.
INTERNAL = {"known"}


def test_the_reference_is_current():
    assert SCRIPT["PAGE"].read_text() == SCRIPT["reference"](), "run `python docs/make_reference.py`"


@pytest.mark.parametrize("name", SCRIPT["documented_names"]())
def test_every_parameter_is_described(name):
    parameters = set(inspect.signature(getattr(si, name)).parameters)
    assert not parameters - SCRIPT["meanings"](name).keys()
    assert not SCRIPT["own_meanings"](name).keys() - parameters


def test_every_status_and_every_kind_of_check_is_explained():
    words = {si.ComputationError("").status}
    for file in ROOT.glob("spectral_instanton/_*/*.py"):
        calls = (node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.Call))
        for call in calls:
            name = getattr(call.func, "id", "")
            places = [table[name] for table in (STATUS_AT, KIND_AT) if name in table]
            arguments = [call.args[place] for place in places if place < len(call.args)]
            words |= {argument.value for argument in arguments if isinstance(argument, ast.Constant)}
    assert {"failed", "saddle", "competitors"} <= words
    text = (ROOT / "docs/trust.md").read_text()
    assert not [word for word in words - INTERNAL if f"`{word}`" not in text]
