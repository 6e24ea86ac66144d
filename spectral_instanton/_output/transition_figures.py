"""Figures of a transition: its path, and the Arrhenius plot."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._transition.result import Transition
from .._transition.times import PassageTimes
from .fields import names_of
from .figures import label_powers, new_figure, store
from .path_figures import draw_path, panels_of


def _plane(axes: Any, result: Transition) -> None:
    names = names_of(result.arrays)
    axes.plot(*result.u[:, :2].T)
    # Without an end, the second state may be the last that was seen of a blow-up.
    axes.plot(*result.arrays["states"][: None if result.has_end else 1, :2].T, "ko", label="stable")
    axes.plot(*result.saddle[:2], "kx", label="saddle" if result.edge in ("saddle", "") else "on the edge")
    axes.set(xlabel=names[0], ylabel=names[1])
    axes.legend(fontsize="small")


def shown_arrays(result: Transition) -> dict[str, Any]:
    """In two and three dimensions, the saddle stands for the path."""
    saddle = {"time": np.zeros(1), "u": result.saddle[None]}
    return result.arrays | (saddle if result.arrays.get("dimension", 0) > 1 else {})


def path_figure(result: Transition, path: Path) -> None:
    arrays = shown_arrays(result)
    plane = "dimension" not in arrays and np.ptp(arrays["u"][:, 1:2], axis=0).any()
    figure, panels = new_figure(panels_of(arrays) + plane)
    draw_path(np.atleast_1d(panels), arrays)
    if plane:
        _plane(panels[-1], result)
    figure.suptitle(f"Transition with the action {result.action:.6g}")
    store(figure, path)


def draw_times(axes: Any, measured: Sequence[PassageTimes], **style: Any) -> None:
    """Mean times against 1/ε: circles for plain paths, and squares for splitting."""
    for method, marker in (("direct", "o"), ("splitting", "s")):
        if points := [[1 / one.noise, -one.log_rate, one.log_rate_error] for one in measured if one.method == method]:
            x, y, error = np.transpose(points)
            label = "sampled" if method == "direct" else "splitting"
            own = {"fmt": marker, "ms": 4, "mfc": "none", "label": label} | style
            axes.errorbar(x, y / math.log(10), error / math.log(10), **own)
    label_powers(axes.yaxis)
    axes.set(xlabel="1/ε", ylabel="mean time of the transition")
    axes.grid(alpha=0.25)


def draw_arrhenius(axes: Any, result: Transition, colour: Any = None, label: str = "") -> None:
    """The mean time against 1/ε, from the strongest noise to twice as far as the weakest.

    Without a prefactor only the slope is known, and the line is laid through the sample at the weakest noise.
    """
    inverses = 1 / np.array([*result.noise, *(part.noise for part in result.samples)] or [result.action / 4])
    places = np.linspace(inverses.min() * 0.8, inverses.max() * (1.1 if len(set(inverses)) > 2 else 2), 100)
    log_times = -np.array([result.log_rate(1 / place) for place in places])
    style = {"color": colour, "label": label or "instanton and prefactor"}
    usable = [part for part in result.samples if math.isfinite(part.log_rate)]
    if usable and not result.has_rate:
        weakest = min(usable, key=lambda part: part.noise)
        log_times = result.action * (places - 1 / weakest.noise) - weakest.log_rate
        style |= {"linestyle": "--", "label": label or "slope of the action"}
    (line,) = axes.plot(places, log_times / math.log(10), **style)
    draw_times(axes, result.samples, color=line.get_color(), **({"label": "_"} if label else {}))


def arrhenius_figure(runs: dict[str, Transition], path: Path) -> None:
    figure, axes = new_figure()
    for label, result in runs.items():
        draw_arrhenius(axes, result, label=label)
    if 0 < len(runs) <= 16:
        for text in axes.legend(fontsize="small").get_texts():
            text.set_parse_math(False)
    store(figure, path)
