"""The `to_xarray` methods of results, with the names that results.h5 has."""

from typing import Any

import numpy as np
import xarray

from .._analysis.density import Density
from .._analysis.point import summary_of
from .._analysis.results import Results
from .._instanton.instanton import Instanton
from .._sampling.distribution import Distribution
from .._transition import result as transitions
from .._transition.times import PassageTimes
from .._verification.check import Checks, check_row
from .fields import AXES, axes_of, names_of, path_arrays
from .hdf5 import field_axes
from .tables import log_tails


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: "\n".join(value) if isinstance(value, list) else value for name, value in values.items()}


def _path(arrays: dict[str, Any], attributes: dict[str, Any]) -> xarray.Dataset:
    axes = field_axes(arrays)
    places = {"time": arrays["time"], "component": names_of(arrays)} | dict(zip(AXES, axes_of(arrays), strict=False))
    return xarray.Dataset(
        {name: (axes, arrays[name]) for name in "up"}, {a: places[a] for a in axes}, _plain(attributes)
    )


def _table(results: Results) -> xarray.Dataset:
    axis = "target" if results.target.ndim == 1 else "point"
    data = _rows_by_target([_plain(summary_of(point)) for point in results])
    if results.noise:
        data["log_pdf"] = ("noise", axis), [results.log_pdf(noise) for noise in results.noise]
        data["log_tail_probability"] = ("noise", axis), [log_tails(results, noise) for noise in results.noise]
        data = data.assign_coords(noise=results.noise)
    return data


def _rows_by_target(rows: list[dict[str, Any]]) -> xarray.Dataset:
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    axis = "target" if columns["target"].ndim == 1 else "point"
    return xarray.Dataset({name: ((axis, "value")[: values.ndim], values) for name, values in columns.items()})


def _distribution(truth: Distribution) -> xarray.Dataset:
    names = ("counts", "effective_samples", "log_pdf", "log_pdf_error", "bin_width")
    columns = {name: ("target", np.broadcast_to(getattr(truth, name), truth.target.shape)) for name in names}
    attributes = {name: getattr(truth, name) for name in ("noise", "samples", "blown_up", "warnings")}
    return xarray.Dataset(columns, {"target": truth.target}, _plain(attributes))


def dataset(subject: Any) -> xarray.Dataset:
    if isinstance(subject, Results):
        return _table(subject)
    if isinstance(subject, Instanton):
        shown = ("target", "action", "slope", "status", "warnings")
        return _path(path_arrays(subject), {name: getattr(subject, name) for name in shown})
    if isinstance(subject, transitions.Transition):
        summary = transitions.summary_of(subject)
        return _path(subject.arrays, summary) if subject.arrays else xarray.Dataset(attrs=_plain(summary))
    if isinstance(subject, PassageTimes):
        values = ("mean_time", "mean_time_error", "log_rate", "log_rate_error", "step_error", "ancestors")
        attributes = {name: getattr(subject, name) for name in ("method", "samples", "repeats", "step", "warnings")}
        columns = {name: ("noise", [getattr(subject, name)]) for name in values}
        return xarray.Dataset(columns, {"noise": [subject.noise]}, _plain(attributes))
    if isinstance(subject, Density):
        targets = np.linspace(*subject.span, 1000)
        return xarray.Dataset(
            {"log_pdf": ("target", subject.log_pdf(targets))}, {"target": targets}, {"noise": subject.noise}
        )
    if isinstance(subject, Checks):
        return _rows_by_target([check_row(check) for check in subject])
    if isinstance(subject, Distribution):
        return _distribution(subject)
    axis = "target" if subject.target.ndim == 1 else "bin"
    columns = {name: (axis, getattr(subject, name)) for name in ("counts", "log_pdf", "log_pdf_error")}
    attributes = {name: getattr(subject, name) for name in ("noise", "samples", "blown_up", "bin_width", "warnings")}
    return xarray.Dataset(
        columns, {"target": ((axis, "value")[: subject.target.ndim], subject.target)}, _plain(attributes)
    )
