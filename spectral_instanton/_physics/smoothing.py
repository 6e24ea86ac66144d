"""The kinks of a problem: those of its pointwise function, noise included, and then those of its observable."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._core.arrays import Array
from .kinks import Kink
from .measurement import Composition, OnFirstPart


def _functions(measurement: Any) -> list[Any]:
    if isinstance(measurement, OnFirstPart):
        return _functions(measurement.measurement)
    inner = measurement.parts if isinstance(measurement, Composition) else []
    own = [] if measurement.function is None else [measurement.function]
    return own + [function for part in inner for function in _functions(part)]


def kinks_of(pointwise: Any, observable: Any) -> tuple[Kink, ...]:
    """They are the same on every grid."""
    return tuple(kink for function in (pointwise, *_functions(observable)) for kink in function.kinks)


def _smoothed_function(function: Any, widths: list[float]) -> Any:
    """Takes its own widths off the front of the list."""
    if function is None or not function.kinks:
        return function
    return function.smoothed([widths.pop(0) for _ in function.kinks])


def _smoothed_measurement(measurement: Any, widths: list[float]) -> Any:
    if isinstance(measurement, OnFirstPart):
        return dataclasses.replace(measurement, measurement=_smoothed_measurement(measurement.measurement, widths))
    changes = {"function": _smoothed_function(measurement.function, widths)}
    if isinstance(measurement, Composition):
        changes["parts"] = [_smoothed_measurement(part, widths) for part in measurement.parts]
    return dataclasses.replace(measurement, **changes)


def with_widths(pointwise: Any, observable: Any, widths: Sequence[float]) -> tuple[Any, Any]:
    """Both with a width for each kink, in the units of the kink's argument. A width of 0 keeps a kink."""
    if len(widths) != len(kinks_of(pointwise, observable)):
        raise ValueError("each kink needs one width")
    remaining = list(widths)
    return _smoothed_function(pointwise, remaining), _smoothed_measurement(observable, remaining)


def _arguments_at_the_end(measurement: Any, state: Array) -> list[Array]:
    if isinstance(measurement, OnFirstPart):
        return _arguments_at_the_end(measurement.measurement, state[: measurement.space.size].copy())
    parts = measurement.parts if isinstance(measurement, Composition) else []
    found = []
    if measurement.function is not None and measurement.function.kinks:
        if parts:
            fields = np.hstack([part.values(state[None]) for part in parts]).reshape(-1, 1)
        else:
            fields = measurement._synthesise(state[None])[0]  # noqa: SLF001
        found = list(measurement.function.kink_arguments(fields, 0.0)[:, None])
    return found + [values for part in parts for values in _arguments_at_the_end(part, state)]


def kink_arguments(pointwise: Any, observable: Any, path: Iterable[tuple[float, Array]], final: Array) -> list[Array]:
    """For each kink its argument, as (times, points of this rank). The kink lies where that is zero.

    `path` yields times with the fields B u. The observable sees only the `final` state, so its kinks have one row.
    """
    found = []
    if pointwise.kinks:
        rows = [pointwise.kink_arguments(fields.reshape(pointwise.inputs, -1), time) for time, fields in path]
        found = list(np.stack(rows, axis=1))
    return found + _arguments_at_the_end(observable, final)
