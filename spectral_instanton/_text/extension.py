"""More unknowns than the user wrote: time integrals, and noises that are fields of the state.

A time integral I obeys dI/dt = its integrand. A noise with the correlation time τ obeys τ df/dt = −f + η, and starts
in its stationary state. White noise that is a factor of something is a field that the step holds at σξ/√Δt, so its
derivatives are derived with those of the drift.
"""

import ast
import dataclasses
import itertools
import math
import re
from collections.abc import Container
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._physics.equation import Equation, Form
from .._physics.forcing import Forcing
from .._physics.noises import Noises, placed
from .._physics.observables import Observable, own_names
from .._physics.setting import Setting, Source
from .._physics.space import Space, Unknown
from .algebra import IDENTITY, Sum
from .expressions import Expressed, Integrated, as_observable
from .forms import sorted_form
from .split import Split
from .syntax import FormError, parse
from .system import System, Text

_FORCING = "forcing of "


def _traced_sides(system: System, form: Form) -> list[Sum]:
    """N of an SDE that was given as a function."""
    algebra = system.algebra
    trace = form.pointwise.trace
    known = {}
    for node in trace.graph.ancestors(trace.outputs):
        kind, index, *_ = trace.graph.operations[node]
        if kind in ("source", "parameter"):
            known[node] = (
                algebra.field({(IDENTITY, index): 1.0})[1]
                if kind == "source"
                else algebra.number_node(trace.parameters[index])
            )
    sides = [algebra.of_node(node) for node in algebra.graph.copy_from(trace.graph, trace.outputs, known)]
    for (row, column), value in form.linear.items():
        sides[row][IDENTITY, column] = value
    return sides


def _read(form: Form, integrands: dict[str, str], what: str) -> tuple[System, list[Sum]]:
    if form.text is None and (form.space.dimension or form.pointwise.hand_written):
        raise InputError(f"{what} adds unknowns to the equation, which must be text or an SDE for that")
    text = form.text or Text((), 0)
    lines = (*text.equations, *(f"dt({name}) = {integrand}" for name, integrand in integrands.items()))
    system = System(dataclasses.replace(text, equations=lines), [*form.space.unknowns, *map(Unknown, integrands)])
    try:
        return system, system.sides(() if form.text else _traced_sides(system, form))
    except FormError as error:
        raise InputError(f"{what}: {error}") from None


def _form(shown: Form, system: System, sides: list[Sum], multiplicative: Container[int] = ()) -> Form:
    form = sorted_form(Split(system, sides, multiplicative), getattr(shown.space, "grid", None))
    if shown.text is not None:
        return form
    # The rotations that an SDE declares leave integrals alone, and turn its forcing with it.
    size = system.size
    own = shown.space.size
    rotations = [np.pad(generator, (0, size - own)) for generator in shown.space.generators]
    for rotation in rotations if system.unknowns[-1].name.startswith(_FORCING) else ():
        rotation[-own:, -own:] = rotation[:own, :own]
    return dataclasses.replace(form, space=Space(size, rotations, system.unknowns))


class _Integrals(ast.NodeTransformer):
    """Replaces each integral(…) by the name of an unknown, inner ones first."""

    def __init__(self, taken: set[str]) -> None:
        self.integrands: dict[str, str] = {}
        self._names = (name for n in itertools.count(1) if (name := f"integral_{n}") not in taken)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if getattr(node.func, "id", "") != "integral" or len(node.args) != 1:
            return node
        if re.search(r"\beta", integrand := ast.unparse(node.args[0])):
            raise InputError(
                "the observable: a noise cannot stand in an integral. Give it an equation dt(…) of its own"
            )
        self.integrands[name := next(self._names)] = integrand
        return ast.Name(name)


def _measured(shown: Form, observable: Observable) -> tuple[Form, Observable, dict[str, str]]:
    if not isinstance(observable, Integrated):
        return shown, observable, {}
    integrals = _Integrals({*own_names(shown), *(shown.text.parameters if shown.text else ())})
    texts = [ast.unparse(integrals.visit(parse("the observable", text).sides[0])) for text in observable.texts]
    form = _form(shown, *_read(shown, integrals.integrands, "a time integral"))
    return form, Expressed(form, texts, observable.at), integrals.integrands


def _with_noise_fields(shown: Form, system: System, sides: list[Sum], rate: float) -> tuple[Form, Noises]:
    """Every noise becomes an unknown that decays at this rate. The new noises force those."""
    names = [name for name, _ in system.noises]
    first = system.size
    vectors = {name: entry + 1 for name, entry in system.noises if entry is not None}
    system.append([Unknown(name, vectors.get(name, 0)) for name in dict.fromkeys(names)])
    columns = range(first, system.size)

    def matrix(k: Array) -> Array:
        return np.eye(columns.stop, len(columns), -first, complex)[:, :, None].repeat(k.shape[1], axis=2)

    decays: list[Sum] = [{(IDENTITY, c): rate} if rate else {} for c in columns]
    whole = _form(shown, system, sides + decays, multiplicative=() if rate else columns)
    return whole, Noises(names, matrix, [(c, c - first, 1.0) for c in columns], plain=False)


def _with_forcing_fields(shown: Form, system: System, sides: list[Sum], rate: float) -> Form:
    """Each of the user's unknowns is driven by a copy of its own shape, which decays at this rate."""
    size = system.size
    sides = [dict(side) for side in sides]
    for side in sides:
        for key in [key for key in side if isinstance(key[1], int) and key[1] >= size]:
            del side[key]
    system.append([unknown._replace(name=_FORCING + unknown.name) for unknown in shown.space.unknowns])
    for side, copy in zip(sides, range(size, system.size), strict=False):
        side[IDENTITY, copy] = -1.0
    return _form(shown, system, sides + [{(IDENTITY, c): rate} for c in range(size, system.size)])


def setting_of(
    equation: Equation, forcing: Any, observable: Any, random_initial: Any, correlation_time: float | None
) -> Setting:
    shown = equation.form
    noises = equation.form.noises
    rate = 1 / correlation_time if correlation_time else 0.0
    if not isinstance(random_initial, Forcing | None):
        raise InputError("random_initial must come from mexican_hat, flat_band, spectrum or covariance")
    measured, observable, integrands = _measured(shown, as_observable(equation, observable))
    starts: tuple[Source, ...] = (Source(random_initial),) if random_initial else ()
    if forcing is None and starts and (noises is None or shown.space.dimension or not noises.names):
        if rate or (noises and noises.multiplied):
            raise InputError("there is no forcing for a correlation time, or for a noise that is a factor")
        return Setting(shown, measured, measured, observable, (), starts)
    ito = bool(noises and noises.multiplied and shown.text.calculus == "ito")
    if rate and ito:
        raise InputError('noise with a correlation time is no Itô noise: its white limit is calculus = "stratonovich"')
    if noises and noises.multiplied:
        whole, fields = _with_noise_fields(shown, *_read(shown, integrands, "the noise"), rate)
        source = Source(placed(fields, whole.space, forcing), None)
    elif rate:
        whole = _with_forcing_fields(shown, *_read(shown, integrands, "a correlation time"), rate)
        source = Source(placed(noises, shown.space, forcing), measured.space.amplitudes)
    else:
        return Setting(shown, measured, measured, observable, (Source(placed(noises, shown.space, forcing)),), starts)
    if rate:
        starts = (*starts, source._replace(scale=math.sqrt(rate / 2)))
        return Setting(shown, measured, whole, observable, (source._replace(scale=rate),), starts)
    multiplicative = whole.space.amplitudes - measured.space.amplitudes
    return Setting(shown, measured, whole, observable, (source,), starts, multiplicative, ito)
