"""The `plot` methods of results. They draw with the functions that make the figures of a run."""

from typing import Any

import numpy as np

from .._analysis.density import Density
from .._analysis.results import Results
from .._core import checks
from .._core.errors import InputError
from .._instanton.instanton import Instanton
from .._sampling.distribution import Distribution
from .._transition.result import Transition
from .._transition.times import PassageTimes
from .._verification.check import Checks
from . import figures
from .fields import path_arrays
from .path_figures import draw_path
from .sampled_figures import draw_checks, draw_distribution
from .transition_figures import draw_arrhenius, draw_times, shown_arrays


def _results(axes: Any, results: Results, what: str = "pdf", noise: Any = None) -> None:
    if (what := checks.choice("plot", what, ("pdf", "action", "log_prefactor"))) != "pdf":
        figures.draw_quantity(axes, results, what)
        return
    strengths = results.noise or [1.0] if noise is None else np.ravel(noise).tolist()
    figures.draw_pdf(axes, results, [checks.positive("noise", value) for value in strengths])


def _transition(axes: Any, result: Transition, what: str = "path") -> None:
    if not result.arrays:
        raise InputError(f"there is nothing to draw: {result.advice}")
    if checks.choice("plot", what, ("path", "arrhenius")) == "path":
        draw_path([axes], shown_arrays(result))
    else:
        draw_arrhenius(axes, result)


def plot(subject: Any, axes: Any, **options: Any) -> Any:
    if axes is None:
        from matplotlib import pyplot  # so that a notebook shows the figure

        axes = pyplot.subplots()[1]
    if isinstance(subject, Results):
        _results(axes, subject, **options)
    elif isinstance(subject, Transition):
        _transition(axes, subject, **options)
    elif isinstance(subject, PassageTimes):
        draw_times(axes, [subject], **options)
    elif isinstance(subject, Instanton):
        draw_path([axes], path_arrays(subject), **options)
    elif isinstance(subject, Distribution):
        draw_distribution(axes, subject, **options)
    elif isinstance(subject, Checks):
        draw_checks(axes, subject, **options)
    elif isinstance(subject, Density):
        figures.fit_densities(axes, figures.draw_density(axes, subject, **options))
    else:
        if subject.target.ndim > 1:
            raise InputError("only the histogram of a scalar observable can be drawn")
        label = f"samples at ε = {subject.noise:g}"
        figures.draw_samples(axes, subject.target, subject.log_pdf, subject.log_pdf_error, **{"label": label} | options)
        figures.fit_densities(axes, subject.log_pdf / np.log(10))
    return axes
