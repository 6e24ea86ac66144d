"""Results as rows, and rows as CSV."""

import contextlib
import csv
import dataclasses
import io
import itertools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._analysis.comparison import theory_in_bins
from .._analysis.point import summary_of
from .._analysis.results import Results
from .._core.arrays import Array
from .._core.errors import InputError
from .._core.files import write_bytes
from .._sampling.direct import Histogram
from .._sampling.distribution import Distribution
from .._sampling.estimate import Estimate

Row = dict[str, Any]


def _cell(value: Any) -> str:
    if isinstance(value, list):
        value = "; ".join(value)
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula.
        return "'" + value if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return repr(value.item() if isinstance(value, np.generic) else value)


def _cells(values: list[Any]) -> list[str]:
    """A row that lacks the column has None."""
    if set(map(type, values)) <= {int, float}:
        return list(map(repr, values))
    return ["" if value is None else _cell(value) for value in values]


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Arrays become the columns name_0, name_1, …"""
    listed = list(rows)
    columns = {}
    text = io.StringIO()
    for name in dict.fromkeys(itertools.chain.from_iterable(listed)):
        values = [row.get(name) for row in listed]
        lengths = {len(value) if isinstance(value, np.ndarray) else 0 for value in values if value is not None}
        if 0 in lengths:
            columns[name] = _cells(
                [None if isinstance(v, np.ndarray) else v for v in values] if any(lengths) else values
            )
        for i in range(max(lengths, default=0)):
            columns[f"{name}_{i}"] = _cells(
                [v[i] if isinstance(v, np.ndarray) and i < len(v) else None for v in values]
            )
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    write_bytes(path, text.getvalue().encode())


def instanton_rows(results: Results) -> list[Row]:
    return [summary_of(point) | {"branches": len(point.branches)} for point in results]


def log_tails(results: Results, noise: float) -> Array:
    return results.log_tail_probability(noise) if results.target.ndim == 1 else np.full(len(results), np.nan)


def pdf_rows(results: Results) -> list[Row]:
    return [
        {
            "noise": noise,
            "target": point.target,
            "log_pdf": density,
            "log_tail_probability": tail,
            "status": point.status,
        }
        for noise in results.noise
        for point, density, tail in zip(results, results.log_pdf(noise), log_tails(results, noise), strict=True)
    ]


def _histogram_rows(results: Results, histogram: Histogram | Distribution) -> list[Row]:
    theory = theory_in_bins(results, histogram)
    widths = np.broadcast_to(histogram.bin_width, histogram.target.shape)
    tails = [(math.nan, math.nan)] * len(theory)
    if histogram.target.ndim == 1:
        masses = histogram.counts if isinstance(histogram, Histogram) else np.exp(histogram.log_pdf) * widths
        below = np.cumsum(masses) < masses.sum() / 2
        edges = histogram.target + np.where(below, 0.5, -0.5) * histogram.bin_width
        tails = [histogram.tail_probability(edge, not low) for edge, low in zip(edges, below, strict=True)]
    return [
        {
            "target": histogram.target[i],
            "log_pdf": histogram.log_pdf[i],
            "log_pdf_error": histogram.log_pdf_error[i],
            "log_pdf_theory": theory[i],
            "count": histogram.counts[i],
            "bin_width": widths[i],
            "tail_probability": tails[i][0],
            "tail_probability_error": tails[i][1],
        }
        | ({"effective_samples": histogram.effective_samples[i]} if isinstance(histogram, Distribution) else {})
        for i in range(len(theory))
    ]


def _estimate_rows(results: Results, estimate: Estimate) -> list[Row]:
    own = [point for point in results if np.array_equal(point.target, estimate.target)]
    first = ("target", "log_pdf", "log_pdf_error")
    rest = ("log_prefactor", "effective_samples", "width_bias", "log_dirichlet", "log_dirichlet_error")
    theory = {"log_pdf_theory": Results(own).log_pdf(estimate.noise)[0] if own else math.nan}
    return [
        {name: getattr(estimate, name) for name in first} | theory | {name: getattr(estimate, name) for name in rest}
    ]


def sampling_rows(results: Results) -> list[Row]:
    return [
        {"noise": part.noise}
        | row
        | {"method": part.method, "samples": part.samples, "blown_up": part.blown_up}
        | {"status": "failed" if math.isnan(row["log_pdf"]) else "ok", "warnings": part.warnings}
        for part in results.samples
        for row in (_estimate_rows(results, part) if isinstance(part, Estimate) else _histogram_rows(results, part))
    ]


def moment_rows(results: Results) -> list[Row]:
    rows: list[Row] = []
    for noise in results.noise:
        with contextlib.suppress(InputError):
            rows.append({"source": "instantons"} | dataclasses.asdict(results.moments(noise)))
    for part in results.samples:
        if isinstance(part, Histogram | Distribution):
            values = {name: value for name, (value, _) in part.moments.items()}
            errors = {f"{name}_error": error for name, (_, error) in part.moments.items()}
            rows.append({"source": part.method, "noise": part.noise, **values, **errors, "warnings": part.warnings})
    return rows
