"""Bins and finer cells for a distribution that may span many decades, in the observable as well as in probability."""

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .pilots import Outcomes, weighted_quantiles
from .tally import Tally

# Knots lie about one standard deviation of the noise apart. Over a bin log ρ then changes by at most about 1, and over
# a cell so little that a tail probability can be interpolated.
_BINS_A_KNOT = 6
_CELLS_A_KNOT = 32
# The knots beyond the outermost target or pilot: those that continue the last, and those that double their distance.
_CONTINUED = 3
_DOUBLED = 6
_MOST_BINS = 10**4


def _thinned(knots: Array) -> Array:
    """Without knots that lie much nearer to a neighbour than the others around them do."""
    while len(knots) > 3:
        gaps = np.diff(knots)
        around = np.minimum(np.r_[gaps[1], gaps[:-1]], np.r_[gaps[1:], gaps[-2]])
        # The gaps at the ends may shrink geometrically, towards a bound of the observable.
        crowding = (gaps / around)[1:-1]
        if crowding.min() > 0.6:
            break
        knots = np.delete(knots, 1 + int(crowding.argmin()))
    return knots


def _beyond(knots: Array) -> Array:
    """Knots that go on from the last, with gaps that first keep their ratio, and then double."""
    gaps = np.diff(knots[-3:])
    ratio = np.clip(gaps[-1] / gaps[0], 0.3, 3)
    growth = np.cumprod([ratio] * _CONTINUED + [2.0] * _DOUBLED)
    return knots[-1] + gaps[-1] * np.cumsum(growth)


def _subdivided(knots: Array, parts: int) -> Array:
    places = np.arange(parts * (len(knots) - 1) + 1) / parts
    return np.unique(np.interp(places, np.arange(len(knots)), knots))


def partition(pilots: Outcomes, targets: Array, bin_width: float | None) -> Tally:
    """The knots are the ladder's targets and, since the core need not lie where they do, quantiles of the pilots."""
    quantiles = weighted_quantiles(pilots, np.arange(-4.0, 5.0))
    knots = _thinned(np.unique(np.r_[targets, quantiles]))
    if len(knots) == 2:
        knots = _subdivided(knots, 2)
    knots = np.r_[_beyond(knots[::-1])[::-1], knots, _beyond(knots)]
    inner = knots[_DOUBLED:-_DOUBLED]
    if bin_width is None:
        bins = _subdivided(inner, _BINS_A_KNOT)
    elif (inner[-1] - inner[0]) / bin_width > _MOST_BINS:
        raise InputError(
            f"the distribution reaches from {inner[0]:.3g} to {inner[-1]:.3g}, which is more than {_MOST_BINS} bins: "
            "raise bin_width, or leave it out"
        )
    else:
        bins = bin_width * np.arange(np.floor(inner[0] / bin_width), np.ceil(inner[-1] / bin_width) + 1)
    return {"cell_edges": _subdivided(knots, _CELLS_A_KNOT), "bin_edges": bins, "bin_width": bin_width or 0.0}
