"""Ticks for an axis that holds log₁₀ of its quantity. matplotlib's own log axes end where the numbers underflow."""

import math
from typing import Any

import numpy as np
from matplotlib.ticker import Formatter, Locator, MaxNLocator

_FEWEST_TICKS = 3
_MOST_INTERVALS = 8
# Numbers are written out up to this power of ten, unless all ticks are powers of ten.
_LARGEST_PLAIN_POWER = 3
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class PowerLocator(Locator):
    """Powers of ten. If too few of them are in view, 1, 2 and 5 times such a power, or else evenly spaced numbers."""

    def __call__(self) -> Any:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        first = math.floor(low)
        last = math.floor(high)
        if last - math.ceil(low) + 1 >= _FEWEST_TICKS:
            ticks = np.asarray(MaxNLocator(_MOST_INTERVALS, steps=[1, 2, 5, 10], integer=True).tick_values(low, high))
            return ticks[(low <= ticks) & (ticks <= high)]
        ticks = np.add.outer(np.arange(first, last + 1), np.log10([1, 2, 5])).ravel()
        if np.count_nonzero((low <= ticks) & (ticks <= high)) < _FEWEST_TICKS:
            even = MaxNLocator(_MOST_INTERVALS, steps=[1, 2, 5, 10])
            factors = np.asarray(even.tick_values(10 ** (low - first), 10 ** (high - first)))
            ticks = first + np.log10(factors[factors > 0])
        return ticks[(low <= ticks) & (ticks <= high)]


def _is_whole(exponent: float) -> bool:
    return abs(exponent - round(exponent)) < 1e-9


def _scientific(exponent: float) -> str:
    if _is_whole(exponent):
        return "10" + str(round(exponent)).translate(_SUPERSCRIPTS)
    return f"{10 ** (exponent % 1):.6g}·{_scientific(math.floor(exponent))}"


class PowerFormatter(Formatter):
    """In plain text, since matplotlib takes longer to start its typesetting than to draw a figure."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return _scientific(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        if all(map(_is_whole, values)) or max(map(abs, values)) > _LARGEST_PLAIN_POWER:
            return [_scientific(exponent) for exponent in values]
        return [f"{10**exponent:.6g}" for exponent in values]
