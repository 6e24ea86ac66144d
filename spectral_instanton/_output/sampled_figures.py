"""The `plot` methods of a sampled distribution and of checks."""

from typing import Any

import numpy as np

from .._analysis.comparison import STATED_FACTOR, theory_in_bins
from .._analysis.results import Results
from .._core import checks
from .._core.errors import InputError
from .._sampling.distribution import Distribution
from .._verification.check import Checks
from . import figures


def draw_distribution(
    axes: Any, truth: Distribution, what: str = "pdf", theory: Results | None = None, **style: Any
) -> None:
    """The true density with its errors, over the `theory` if that is given; or their "ratio"."""
    if theory is not None and not isinstance(theory, Results):
        raise InputError(f"theory must be the Results of solve, not {theory!r:.80}")
    style = {"label": f"samples at ε = {truth.noise:g}"} | style
    axes.set_xlabel("a")
    if checks.choice("plot", what, ("pdf", "ratio")) == "pdf":
        if theory is not None:
            figures.draw_density(axes, theory.density(truth.noise), label="Gaussian theory", color="k")
        figures.draw_samples(axes, truth.target, truth.log_pdf, truth.log_pdf_error, **style)
        figures.fit_densities(axes, truth.log_pdf / np.log(10))
        axes.legend()
    elif theory is None:
        raise InputError("the ratio needs theory=results")
    else:
        ratio = np.exp(truth.log_pdf - theory_in_bins(theory, truth))
        axes.axhspan(1 / STATED_FACTOR, STATED_FACTOR, color="0.92")
        axes.errorbar(truth.target, ratio, ratio * truth.log_pdf_error, **{"fmt": "o", "ms": 3} | style)
        axes.set_ylabel("samples / theory")


def draw_checks(axes: Any, found: Checks) -> None:
    """Each target's gaps against the noise, and at zero their limit. A cross marks one that does not agree."""
    for index, check in enumerate(one for one in found if len(one.noise)):
        colour = f"C{index % 10}"
        places = check.noise / check.noise.max()
        label = "a = " + ", ".join(f"{value:.4g}" for value in np.ravel(check.target))
        axes.errorbar(places, check.gaps, check.gap_errors, fmt="o:", ms=3, lw=0.7, color=colour, label=label)
        axes.errorbar([0], [check.gap], [check.error], fmt="s" if check.agrees else "x", ms=6, color=colour)
    axes.axhline(0, color="k", lw=0.7)
    axes.set(xlabel="ε over the largest that was sampled", ylabel="log(sampled / predicted)")
    if 0 < len(axes.get_legend_handles_labels()[0]) <= 10:
        axes.legend(fontsize="small")
