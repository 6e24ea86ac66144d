"""Limits of sequences from finer and finer levels, with bounds on their errors. Each column is a sequence."""

import numpy as np

from .arrays import Array

# The change between two extrapolations can vanish by chance. It is not believed below this part of the changes of the
# values themselves, nor below a quarter of the change between the extrapolations of the order before.
_LEAST_PART = 1 / 60
_SAFETY = 1.25
# That change falls by 8 with each halving. A fall by more than twice as much is taken to be chance.
_FASTEST_FALL = 16
# Differences are not taken to shrink more slowly than this, which keeps their sum finite.
_SLOWEST_RATIO = 0.9
_POWERS = (1, 2, 3, 4, 5)


def richardson(values: Array, order: int) -> Array:
    """One value fewer, without the term of this order in a step that is halved from each value to the next."""
    return values[1:] + np.diff(values, axis=0) / (2**order - 1)


def limit_of_halvings(values: Array, order: int) -> tuple[float, float]:
    """The limit of two or more values with an error of this `order` in the step, and a bound on its own error.

    The terms up to the third order are taken out, as far as there are values. The last change bounds what is left,
    even if that is of first order.
    """
    for lower in range(order, 2):
        if len(values) > 3:
            values = richardson(values, lower)
            order += 1
    changes = np.abs(np.diff(values))
    if len(values) == 2 or order < 2:
        return float(richardson(values, order)[-1]), float(changes[-1])
    second = richardson(values, 2)
    third = richardson(second, 3)
    error = max(abs(second[-1] - second[-2]), _LEAST_PART * changes[-2:].max())
    if len(third) > 1:
        error = max(error, abs(second[-2] - second[-3]) / _FASTEST_FALL)
        error = min(error, max(abs(third[-1] - third[-2]), error / 4))
    return float(third[-1]), _SAFETY * float(error)


def _shrinking_ratio(values: Array) -> Array:
    """Of the last difference to the one before; zero if there is only one."""
    differences = np.abs(np.diff(values[-3:], axis=0))
    if len(differences) < 2:
        return np.zeros(values.shape[1])
    return np.minimum(np.nan_to_num(differences[1] / np.maximum(differences[0], 1e-300)), _SLOWEST_RATIO)


def error_of_the_last(values: Array) -> Array:
    """The last difference; or, if differences shrink slowly, the sum of those that are still to come."""
    ratio = _shrinking_ratio(values)
    return np.abs(values[-1] - values[-2]) * np.maximum(ratio / (1 - ratio), 1)


def limit_of_a_power_law(spacings: Array, values: Array) -> tuple[float, float]:
    """The limit of four or more values that go as c + a hᵖ + b hᵖ⁺¹ in the spacing h, and a bound on its error.

    The whole number p is that for which the limits from the last three values and from the three before agree best.
    A sequence without a limit, such as log h, makes them differ by about as much as the values do.
    """

    def limit(power: int, rows: slice) -> float:
        h = spacings[rows] / spacings[-1]
        return float(np.linalg.solve(np.column_stack([h**0, h**power, h ** (power + 1)]), values[rows])[0])

    pairs = [(limit(power, slice(-4, -1)), limit(power, slice(-3, None))) for power in _POWERS]
    before, last = min(pairs, key=lambda pair: abs(pair[1] - pair[0]))
    return last, max(_SAFETY * abs(last - before), _LEAST_PART / 4 * abs(last - values[-1]))
