"""Figures of densities, action, prefactor and moments. Only the object interface of matplotlib is used."""

import contextlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy

from .._analysis.density import Density
from .._analysis.results import Results
from .._core.arrays import Array
from .._core.errors import InputError
from .._core.files import replacing
from .powers import PowerFormatter, PowerLocator
from .tables import Row

_LN10 = math.log(10)
# Densities further than this many decades below the peak are off the figure, unless all curves go there.
_DECADES = 30
_MOST_INTERVALS = 6
# From an axis down to its label, past one line of tick labels.
_LABEL_INCHES = 0.3
_DENSITY = "probability density ρ(a)"
_CIRCLES = {"fmt": "o", "ms": 3, "mfc": "none", "lw": 0.7}


def new_figure(columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    """With fixed margins: a layout engine would draw everything twice."""
    width = 1.2 + 4.2 * columns
    height = 1.2 + 2.8 * rows
    margins = {"left": 0.9 / width, "right": 1 - 0.25 / width, "bottom": 0.6 / height, "top": 1 - 0.6 / height}
    figure = Figure((width, height), dpi=110)
    panels = figure.subplots(rows, columns, gridspec_kw=margins | {"wspace": 0.3, "hspace": 0.06}, **options)
    for axes in figure.axes:
        # Ticks take most of the time of drawing. A label without a fixed place would have them laid out once more.
        axes.locator_params(nbins=_MOST_INTERVALS)
        axes.xaxis.set_label_coords(0.5, 0, offset_copy(axes.transAxes, figure, y=-_LABEL_INCHES))
    return figure, panels


def label_powers(axis: Any) -> None:
    """For an axis that shows log₁₀ of its quantity, which itself may underflow."""
    axis.set_major_locator(PowerLocator())
    axis.set_major_formatter(PowerFormatter())


def store(figure: Figure, path: Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", pil_kwargs={"compress_level": 3})


def _label_target(axes: Any, results: Results) -> None:
    """A user's name for the observable is shown as it is, not read as mathematics."""
    observable = results.settings.get("observable", {})
    name = str(observable.get("name", "")).rsplit(":", 1)[-1] or str(observable.get("expression", ""))[:60]
    scalar = results.target.ndim == 1
    axes.set_xlabel("row of the table" if not scalar else f"a  ({name})" if name else "a", parse_math=False)
    axes.grid(alpha=0.25)


def _curve(axes: Any, results: Results, values: Array, **style: Any) -> None:
    good = np.array(results.status) == "ok"
    places = results.target if results.target.ndim == 1 else np.arange(len(results))
    order = np.argsort(places)
    style = {"marker": "o" if len(places) <= 45 else "", "ms": 3, "ls": "-" if results.target.ndim == 1 else ""} | style
    axes.plot(places[order], np.where(good, values, np.nan)[order], **style)


def fit_densities(axes: Any, *curves: Array) -> None:
    """Make room for these curves of log₁₀ ρ, and for those that were fitted before."""
    finite = [curve[np.isfinite(curve)] for curve in curves if np.isfinite(curve).any()]
    limits = [axes.get_ylim()] if axes.get_ylabel() == _DENSITY else []
    label_powers(axes.yaxis)
    axes.set_ylabel(_DENSITY)
    if finite:
        top = max(curve.max() for curve in finite)
        bottom = max(min(curve.min() for curve in finite), min(top - _DECADES, max(curve.min() for curve in finite)))
        margin = 0.04 * (top - bottom) + 0.1
        limits.append((bottom - margin, top + margin))
        axes.set_ylim(np.min(limits), np.max(limits))


def draw_density(axes: Any, density: Density, **style: Any) -> Array:
    a = np.linspace(*density.span, 1000)
    axes.plot(a, values := density.log_pdf(a) / _LN10, **{"lw": 1.4, "label": f"ε = {density.noise:g}"} | style)
    return values


def draw_samples(axes: Any, places: Array, log_values: Array, errors: Array, **style: Any) -> None:
    axes.errorbar(places, log_values / _LN10, errors / _LN10, **_CIRCLES | style)


def _density(axes: Any, results: Results, noise: float, label: str, colour: Any) -> Array:
    """Gives all values that it draws. The peak may lie between the targets."""
    values = results.log_pdf(noise) / _LN10
    _curve(axes, results, values, color=colour, ls="", marker="o", ms=3 if len(results) <= 45 else 0, label=label)
    with contextlib.suppress(InputError):
        values = np.r_[values, draw_density(axes, results.density(noise), color=colour, label=label)]
        axes.lines[-2].set_label("_")
    return values


def draw_pdf(axes: Any, results: Results, strengths: list[float]) -> None:
    if results.target.shape[1:] == (2,):
        dots = axes.scatter(*results.target.T, c=results.log_pdf(strengths[0]) / _LN10)
        axes.figure.colorbar(dots, label=f"log₁₀ ρ at ε = {strengths[0]:g}")
        axes.set(xlabel="a₀", ylabel="a₁")
    else:
        fit_densities(axes, *(_density(axes, results, e, f"ε = {e:g}", f"C{i}") for i, e in enumerate(strengths)))
        _label_target(axes, results)
        axes.legend()


def draw_quantity(axes: Any, results: Results, name: str) -> None:
    _curve(axes, results, values := getattr(results, name))
    doubted = np.array([bool(point.warnings) and point.status == "ok" for point in results])
    if doubted.any():
        style = {"ls": "", "marker": "x", "ms": 5, "color": "C3", "label": "with a warning"}
        _curve(axes, results, np.where(doubted, values, np.nan), **style)
        axes.legend()
    _label_target(axes, results)
    axes.set_ylabel("action S(a)" if name == "action" else "log prefactor")


def single_figure(path: Path, draw: Callable[..., None], *arguments: Any) -> None:
    figure, axes = new_figure()
    draw(axes, *arguments)
    store(figure, path)


def _sample_places(results: Results, rows: list[Row]) -> Array:
    targets = np.array([row["target"] for row in rows])
    if targets.ndim == 1:
        return targets
    nearest = np.linalg.norm(targets[:, None] - results.target, axis=2).argmin(axis=1)
    return np.where((results.target[nearest] == targets).all(axis=1), nearest, np.nan)


def sampling_figure(results: Results, rows: list[Row], path: Path) -> None:
    """Samples over theory, and their ratio."""
    figure, (upper, lower) = new_figure(1, 2, sharex=True, height_ratios=(2, 1))
    sampled = []
    spans = []
    for index, noise in enumerate(dict.fromkeys(row["noise"] for row in rows)):
        own = [row for row in rows if row["noise"] == noise]
        value, error, theory = (
            np.array([row[n] for row in own]) for n in ("log_pdf", "log_pdf_error", "log_pdf_theory")
        )
        places = _sample_places(results, own)
        _density(upper, results, noise, f"ε = {noise:g}", f"C{index}")
        draw_samples(upper, places, value, error, color=f"C{index}")
        ratio = np.where(error < 0.4, np.exp(np.minimum(value - theory, 50)), np.nan)
        lower.errorbar(places, ratio, ratio * error, color=f"C{index}", **_CIRCLES)
        sampled.append(value / _LN10)
        spans += places[np.isfinite(places)].tolist()
    fit_densities(upper, np.concatenate(sampled))
    if len(set(spans)) > 1:
        margin = 0.05 * np.ptp(spans)
        upper.set_xlim(min(spans) - margin, max(spans) + margin)
    upper.legend(title="lines: theory; circles: samples", fontsize="small", title_fontsize="small")
    upper.grid(alpha=0.25)
    lower.axhline(1, color="k", lw=0.7)
    lower.set_ylabel("samples / theory")
    _label_target(lower, results)
    store(figure, path)


def moments_figure(rows: list[Row], path: Path) -> None:
    figure, panels = new_figure(2)
    for axes, name in zip(panels, ("skewness", "flatness"), strict=True):
        for source, marker in (("instantons", "o-"), ("direct", "s"), ("mixture", "D")):
            own = sorted((row for row in rows if row["source"] == source), key=lambda row: row["noise"])
            if own:
                noise = np.log10([row["noise"] for row in own])
                values = np.array([row[name] for row in own])
                errors = [row.get(f"{name}_error", 0) for row in own]
                axes.errorbar(noise, values, errors, fmt=marker, ms=4, label=source)
                doubted = [bool(row["warnings"]) for row in own]
                if any(doubted):
                    axes.plot(noise, np.where(doubted, values, np.nan), "kx", ms=9, label="with a warning")
        label_powers(axes.xaxis)
        axes.set(xlabel="ε", ylabel=name)
    panels[0].legend()
    store(figure, path)


def study_figure(runs: dict[str, Results], path: Path) -> None:
    """The density of every run at its first ε, and its action."""
    from matplotlib import colormaps

    figure, (left, right) = new_figure(2)
    curves = []
    for index, (name, results) in enumerate(runs.items()):
        colour = colormaps["viridis"](0.9 * index / max(len(runs) - 1, 1))
        curves.append(_density(left, results, results.noise[0], "_", colour))
        _curve(right, results, results.action, color=colour, label=name)
        for axes in (left, right):
            _label_target(axes, results)
    fit_densities(left, *curves)
    right.set_ylabel("action S(a)")
    if 0 < len(runs) <= 16:
        for label in right.legend(fontsize="x-small").get_texts():
            label.set_parse_math(False)
    store(figure, path)
