"""The equation, forcing, observable and initial state that checked settings describe."""

import functools
import inspect
import json
import logging
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.errors import InputError
from .._models import EQUATIONS
from .._physics import forcing as forcings
from .._physics.equation import Equation
from .._physics.observables import Observable, named_observables
from .._physics.spde import SPDE
from .._text.conditions import grid_for
from .._text.equations import equations
from .._text.expressions import as_initial, as_observable, expressed, spectrum
from .containers import read_data
from .inputs import is_python, load_definition, split_reference, user_failure
from .readings import as_field, as_spectrum, as_vector_or_matrix
from .schema import SCHEMA
from .settings import (
    NAMED_SPECTRA,
    Settings,
    is_file,
    own_noises,
    require_own_section,
    respelled,
    spelling_in,
)

_log = logging.getLogger("spectral_instanton")


def _is_plain(value: Any) -> bool:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        return False
    return value is not None


def _arguments(section: str, table: dict[str, Any], parameters: Iterable[inspect.Parameter]) -> dict[str, Any]:
    """The keys of an open section as a function's arguments. Its defaults are written into the table."""
    listed = list(parameters)
    named = {
        p.name: p
        for p in listed
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) and p.name not in SCHEMA[section]
    }
    takes_any = any(p.kind is p.VAR_KEYWORD for p in listed)
    for key in table if not takes_any else ():
        if spelling_in([*SCHEMA[section], *named], key) not in [*SCHEMA[section], *named]:
            require_own_section(section, key)
    spelled = respelled(f"key in [{section}]", table, [*SCHEMA[section], *named], strict=not takes_any)
    arguments = {key: value for key, value in spelled.items() if key not in SCHEMA[section]}
    for key, value in arguments.items():
        if not _is_plain(value):
            raise InputError(f"{section}.{key} must be a finite number, text or a list of those, not {value!r}")
    table.clear()
    table.update(spelled)
    for name, parameter in named.items():
        if name not in arguments:
            if parameter.default is parameter.empty:
                raise InputError(f"{section}.{name} is missing")
            if _is_plain(parameter.default):
                table[name] = json.loads(json.dumps(parameter.default))
        elif name == "points" and checks.is_auto(arguments[name]):
            table[name] = arguments[name] = "auto"
        elif name in ("points", "length") and isinstance(arguments[name], list):
            continue  # one for each axis, which the grid checks
        elif type(parameter.default) in (int, float):
            checks.real(f"{section}.{name}", arguments[name])
            if type(parameter.default) is int and float(arguments[name]).is_integer():
                table[name] = arguments[name] = int(arguments[name])
    return arguments


def _user_function(reference: str) -> Callable[..., Any]:
    """The function, with its failures turned into messages that name the user's file and line."""
    function = load_definition(reference)
    path = Path(split_reference(reference)[0])
    if not callable(function):
        raise InputError(f"{reference} must be a function")

    def guarded(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except Exception as error:
            raise user_failure(path, error) from None

    guarded.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return guarded


def _from_text(table: dict[str, Any]) -> Equation:
    options = [p for p in inspect.signature(equations).parameters.values() if p.name != "observables"]
    arguments = _arguments("model", table, options)
    if isinstance(given := arguments.get("parameters"), dict):
        box = {key: arguments[key] for key in ("dimension", "length", "origin") if key in arguments}
        lines = [str(line) for line in np.ravel(arguments["equations"])]
        grid = grid_for(lines, arguments["points"], **box) if "points" in arguments else None

        def read(name: str, reference: str) -> Array:
            if grid is None:
                return as_vector_or_matrix(reference)
            vector = read_data(reference).values.ndim > grid.dimension > 1
            return as_field(reference, grid, [name] * (grid.dimension if vector else 1))

        arguments["parameters"] = {name: read(name, v) if is_file(v) else v for name, v in given.items()}
    return equations(**arguments)


def warn_of_idle_parameters(settings: Settings) -> None:
    """A study over a misspelt parameter would give the same run many times."""
    model = dict(settings["model"])
    names = {} if "name" in model else model.pop("parameters", {})
    others = [settings.get(section) for section in ("forcing", "observable", "random_initial", "transition")]
    words = set(re.findall(r"\w+", repr([model, others])))
    for name in sorted(names.keys() - words):
        _log.warning("model.parameters.%s has no effect: no text uses it", name)


def equation_in(table: dict[str, Any]) -> Equation:
    if "name" not in table:
        return _from_text(table)
    if is_python(table["name"]):
        make = _user_function(table["name"])
    else:
        table["name"] = checks.choice("model.name", table["name"], EQUATIONS)
        make = EQUATIONS[table["name"]]
    arguments = _arguments("model", table, inspect.signature(make).parameters.values())
    try:
        equation = make(**arguments)
    except InputError as error:
        raise InputError(f"in [model]: {error}") from None
    if not isinstance(equation, Equation):
        raise InputError(f"{table['name']} must return an SDE, an SPDE or a CustomEquation, not {equation!r}")
    return equation


def _data(value: Any, read: Callable[[str], Array]) -> Any:
    if isinstance(value, list):
        return [_data(part, read) for part in value]
    return value if not is_file(value) else _user_function(value) if is_python(value) else read(value)


def _state(equation: Equation, value: Any, names: list[str]) -> Any:
    if not isinstance(equation, SPDE):
        return _data(value, functools.partial(as_vector_or_matrix, length=len(names)))
    return _data(
        value, functools.partial(as_field, grid=equation.grid, names=[""] if isinstance(value, list) else names)
    )


def initial_in(equation: Equation, value: Any, duration: float | str, key: str = "model.initial") -> Any:
    if value is None:
        return None
    try:
        if isinstance(value, dict):
            names = {unknown.name: unknown.component_names for unknown in equation.form.space.unknowns}
            data = {name: _state(equation, part, names.get(name, [name])) for name, part in value.items()}
        else:
            data = _state(equation, value, equation.names)
        time = 0.0 if isinstance(duration, str) else -duration
        equation.to_state(as_initial(equation, data, time), time)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return data


def _numbers(equation: Equation) -> dict[str, float]:
    given = equation.form.text.parameters if equation.form.text else {}
    return {name: value for name, value in given.items() if isinstance(value, float)}


def random_initial_in(equation: Equation, table: dict[str, Any] | None) -> forcings.Forcing | None:
    try:
        return None if table is None else _forcing(table, equation)
    except InputError as error:
        raise InputError(re.sub(r"(?<=\[)forcing|forcing(?=\.)", "random_initial", str(error))) from None


def forcing_in(equation: Equation, table: dict[str, Any], optional: bool) -> Any:
    """[forcing] itself holds for the noises that have no table of their own."""
    form = equation.form
    own = own_noises(table)
    by_noise = {name: _forcing(table[name], equation) for name in own}
    common = {key: value for key, value in table.items() if key not in (*own, "correlation_time")}
    others = [name for name in (form.noises.names if form.noises else ()) if name not in own]
    needed = others and form.space.dimension if form.noises else True
    if common == {"amplitude": 1.0} and (optional or not needed):
        return by_noise or None
    if own and form.noises and not others:
        raise InputError("the keys of [forcing] would have no effect: every noise has a table of its own")
    forcing = _forcing(common, equation)
    table |= common
    return dict.fromkeys(others, forcing) | by_noise if own else forcing


def _forcing(table: dict[str, Any], equation: Equation) -> forcings.Forcing:
    parameters = _numbers(equation)
    size = math.prod(equation.form.space.physical_shape)
    kinds = [key for key in ("spectrum", "variances", "covariance") if key in table]
    if len(kinds) != 1:
        raise InputError("[forcing] needs exactly one of spectrum, variances and covariance")
    kind = kinds[0]
    make: Callable[..., forcings.Forcing] = (
        functools.partial(spectrum, parameters=parameters) if kind == "spectrum" else forcings.covariance
    )
    words = re.fullmatch(r"[^\W\d][\w\- ]*", str(table[kind])) and set(re.findall(r"\w+", table[kind]))
    if words and not words <= {"k", "kx", "ky", "kz", "pi", *parameters}:
        table[kind] = checks.choice("forcing.spectrum", table[kind], NAMED_SPECTRA)
        data = []
        make = forcings.mexican_hat if table[kind] == "mexican-hat" else forcings.flat_band
        table |= {"length": table.get("length", 1.0)} if table[kind] == "mexican-hat" else {}
    else:
        data = [
            _data(
                table[kind], as_spectrum if kind == "spectrum" else functools.partial(as_vector_or_matrix, length=size)
            )
        ]
        if kind != "spectrum" and np.ndim(data[0]) > (1 if kind == "variances" else 2):
            raise InputError(f"forcing.{kind} must be a {'list' if kind == 'variances' else 'matrix'}")
    options = {key: value for key, value in table.items() if key != kind}
    for key in options.keys() - inspect.signature(make).parameters:
        raise InputError(f"forcing.{key} does not apply to this kind of forcing")
    try:
        return make(*data, **options)
    except InputError as error:
        raise InputError(f"forcing.{kind}: {error}") from None


def observable_in(equation: Equation, table: dict[str, Any]) -> Observable:
    if "name" not in table:
        options = list(inspect.signature(expressed).parameters.values())[1:]
        return expressed(equation, **_arguments("observable", table, options))
    if is_python(table["name"]):
        given = load_definition(table["name"])
        options = [] if isinstance(given, Observable) else list(inspect.signature(Observable).parameters.values())[1:]
        arguments = _arguments("observable", table, options)
        return given if isinstance(given, Observable) else Observable(given, **arguments)
    makers = named_observables(equation)
    table["name"] = checks.choice("observable.name", table["name"], makers)
    make = makers[table["name"]]
    arguments = _arguments("observable", table, list(inspect.signature(make).parameters.values())[1:])
    return as_observable(equation, make(equation, **arguments))
