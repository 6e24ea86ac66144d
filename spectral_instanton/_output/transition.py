"""The files of a transition: two tables, results.h5 and the figures."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._transition.result import (
    CHANNEL_COLUMNS,
    SUMMARY_FIELDS,
    Transition,
    record_of,
    recorded_transition,
    summary_of,
)
from .._transition.times import PassageTimes
from .._verification.check import check_row
from .._verification.verify import stored_checks
from .fields import AXES, axes_of
from .hdf5 import Group, field_axes, new_file, read_values, stamp, tallies_in, write_tallies
from .tables import Row, write_csv

TABLES = ("transition.csv", "rates.csv")
FIGURES = ("path.png", "arrhenius.png")
# What only some results have, with its axes.
_FURTHER_ARRAYS = {
    "routes": ("route_node", "route_column"),
    "verify_limit": ("gap_error_verdict",),
    "verify_gaps": ("verify_noise", "noise_gap_error"),
    "verify_message": ("byte",),
    "verify_settings": ("samples_seed",),
}
_SAMPLED = ("log_rate", "log_rate_error", "mean_time", "mean_time_error", "samples", "step", "warnings")
_SAMPLED_COLUMNS = (*_SAMPLED, "method", "step_error", "repeats", "ancestors")


def rate_rows(result: Transition) -> list[Row]:
    measured = {part.noise: part for part in result.samples}
    return [
        {"noise": noise, "log_rate": result.log_rate(noise), "status": result.status}
        | (
            {f"sampled_{name}": getattr(measured[noise], name) for name in _SAMPLED_COLUMNS}
            if noise in measured
            else {}
        )
        for noise in dict.fromkeys([*result.noise, *measured])
    ]


def write_transition(result: Transition, directory: Path, name: str, provenance: dict[str, Any]) -> None:
    write_csv(directory / TABLES[0], [summary_of(result)])
    write_csv(directory / TABLES[1], rate_rows(result))
    if checks := stored_checks(result):
        write_csv(directory / "verify.csv", [check_row(check) for check in checks])
    with new_file(directory / name) as file:
        stamp(file, result.settings, provenance | {"kind": "transition"})
        root = Group(file)
        arrays = result.arrays
        for key, value in record_of(result).items():
            root.put(key, (), "\n".join(value) if isinstance(value, list) else value)
        root.put("channels", ("channel", "channel_column"), result.channels)
        file["channels"].attrs["columns"] = " ".join(CHANNEL_COLUMNS)
        root.axis("noise", result.noise)
        root.put("log_rate", ("noise",), [result.log_rate(noise) for noise in result.noise])
        if arrays:
            for axis, values in zip(("time", *AXES), (arrays["time"], *axes_of(arrays)), strict=False):
                root.axis(axis, values)
            axes = field_axes(arrays)
            for key, first in {"u": ("time",), "p": ("time",), "states": ("state",), "saddle": ()}.items():
                root.put(key, (*first, *axes[1:]), arrays[key])
            root.put("names", ("component",), np.char.decode(arrays["names"], "utf-8"))
            for key, own_axes in _FURTHER_ARRAYS.items():
                if key in arrays:
                    root.put(key, own_axes, arrays[key])
        write_tallies(file, result.samples)


def read_transition(file: h5py.File) -> Transition:
    record = {
        name: np.asarray(read_values(file[name])).item() for name in (*SUMMARY_FIELDS, "findings") if name in file
    }
    names = ("time", "u", "p", "states", "saddle", *AXES, *_FURTHER_ARRAYS)
    arrays = {name: file[name][()] for name in names if name in file}
    if arrays:
        arrays["names"] = np.array(file["names"][()].tolist())
    if "x" in arrays:
        arrays["dimension"] = np.array(sum(axis in file for axis in AXES))
    return recorded_transition(
        record | {"warnings": record["warnings"].splitlines()},
        channels=file["channels"][()],
        arrays=arrays,
        noise=file["noise"][()].tolist(),
        samples=[PassageTimes(tally) for tally, _ in tallies_in(file)],
        settings=json.loads(file.attrs["settings"]),
    )
