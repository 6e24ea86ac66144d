"""The Gaussian theory beside a sampled density."""

import contextlib
import math

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._sampling.direct import Histogram
from .._sampling.distribution import Distribution
from .results import Results

# The summary speaks up where theory and truth differ by more than this factor, by so many standard errors.
STATED_FACTOR = 1.5
_SIGNIFICANT = 3.0


def theory_in_bins(results: Results, sampled: Histogram | Distribution) -> Array:
    """The logarithm of the theory's mean density over each bin. NaN where the theory gives none."""
    with contextlib.suppress(InputError):
        density = results.density(sampled.noise)
        if np.ndim(sampled.bin_width) == 0:
            return density.log_bin_average(sampled.target, sampled.bin_width)
        bins = zip(sampled.target, sampled.bin_width, strict=True)
        return np.array([density.log_bin_average([centre], width)[0] for centre, width in bins])
    return np.full(len(sampled.counts), np.nan)


def remark_on_theory(results: Results, truth: Distribution) -> str:
    """Empty if the theory is within the stated factor wherever both are known and trusted."""
    trusted = (truth.span[0] <= truth.target) & (truth.target <= truth.span[1])
    gaps = np.where(trusted, truth.log_pdf - theory_in_bins(results, truth), np.nan)
    certain = np.nan_to_num(np.abs(gaps) - _SIGNIFICANT * truth.log_pdf_error, posinf=0)
    apart = truth.target[certain > math.log(STATED_FACTOR)]
    if not len(apart):
        return ""
    worst = int(certain.argmax())
    factor = math.exp(min(abs(gaps[worst]), 700))
    return (
        f"the Gaussian theory differs from the true density by more than a factor of {STATED_FACTOR:g} in "
        f"{len(apart)} of {np.isfinite(gaps).sum()} bins. At a = {truth.target[worst]:.4g} it is {factor:.2g} times "
        f"too {'low' if gaps[worst] > 0 else 'high'}: use the samples at this noise"
    )
