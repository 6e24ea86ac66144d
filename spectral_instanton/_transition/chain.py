"""The mean time to reach a state in a chain of jumps whose rates are known to leading order in ε.

States are eliminated one by one, after Grassmann, Taksar and Heyman. That needs no subtraction, so leading terms
suffice, however different the rates are.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

START = 0
END = 1
# The destination of a jump that leads to no attractor.
AWAY = -1


class Term(NamedTuple):
    """(2πε)^(−zero_modes/2) exp(log_prefactor − action/ε)."""

    action: float
    zero_modes: int
    log_prefactor: float

    def times(self, other: "Term", power: int = 1) -> "Term":
        return Term(*(own + power * part for own, part in zip(self, other, strict=True)))  # type: ignore[arg-type]

    def log_at(self, noise: float) -> float:
        return self.log_prefactor - self.action / noise - self.zero_modes / 2 * math.log(2 * math.pi * noise)


Jump = tuple[int, int, Term]


def _sum(first: Term | None, second: Term, tie: float) -> Term:
    """The leading term. Actions within `tie` count as equal."""
    if first is None:
        return second
    if abs(first.action - second.action) > tie:
        return min(first, second)
    if first.zero_modes != second.zero_modes:
        return max(first, second, key=lambda term: term.zero_modes)
    return first._replace(log_prefactor=float(np.logaddexp(first.log_prefactor, second.log_prefactor)))


def total_rate(jumps: Iterable[Jump], tie: float = 0.0) -> Term | None:
    """One over the mean time from START to END, or None if that is infinite. Actions within `tie` count as equal."""
    plus = functools.partial(_sum, tie=tie)
    rates: dict[int, dict[int, Term]] = {}
    for source, destination, term in jumps:
        own = rates.setdefault(source, {})
        own[destination] = plus(own.get(destination), term)
    # The mean times obey Σⱼ rateᵢⱼ (τᵢ − τⱼ) = weightᵢ.
    weights = dict.fromkeys(rates, Term(0.0, 0, 0.0))
    for state in {destination for own in rates.values() for destination in own} - {START, END}:
        exits = {other: term for other, term in rates.pop(state, {}).items() if other != state}
        if not exits:
            return None
        leaving = functools.reduce(plus, exits.values())
        for source, own in rates.items():
            if state in own:
                share = own.pop(state).times(leaving, -1)
                weights[source] = plus(weights[source], share.times(weights[state]))
                own |= {other: plus(own.get(other), share.times(term)) for other, term in exits.items()}
    if END not in rates.get(START, {}):
        return None
    return rates[START][END].times(weights[START], -1)


def influences(jumps: Sequence[Jump], groups: Sequence[int], tie: float = 0.0) -> dict[int, float]:
    """For each group of jumps, the power with which its rates enter the leading term of the whole.

    It is 1 for the only way to the end, a share for one of several, negative for a way back, and 0 if it does not
    count.
    """
    nudge = 1e-4
    whole = total_rate(jumps, tie)
    found = {}
    for group in dict.fromkeys(groups):
        nudged = [
            (source, destination, term.times(Term(0.0, 0, nudge * (own == group))))
            for (source, destination, term), own in zip(jumps, groups, strict=True)
        ]
        changed = total_rate(nudged, tie)
        found[group] = (changed.log_prefactor - whole.log_prefactor) / nudge if whole and changed else 0.0
    return found


def at_noise(jumps: Iterable[Jump], noise: float) -> list[Jump]:
    """With the whole rate at this ε as the prefactor, so that every jump counts as much as it should."""
    return [(source, destination, Term(0.0, 0, term.log_at(noise))) for source, destination, term in jumps]
