"""A predicted rate against splitting, which shares none of the prefactor's code."""

import math
from collections.abc import Callable

import numpy as np

from .._core.errors import ComputationError, InputError
from .._core.findings import updated
from .._transition.chain import influences
from .._transition.network import NEGLIGIBLE
from .._transition.result import Transition
from .._transition.times import PassageTimes
from .check import FITTED, KIND, Check, extrapolated, undecided

# The lowest barrier that counts, in multiples of ε. The last ones are used only while the gap is far from its limit.
_BARRIERS = (6.0, 10.0, 16.0, 26.0, 42.0)
_FAR_FROM_THE_LIMIT = 0.2
# Splitting is not tried where the highest barrier is more than so many ε, as its cost grows with the cube.
_HIGHEST_BARRIER = 100.0
# Its variance grows with the barrier, and so must the replicas. `samples` is their number at a barrier of so many ε.
_BARRIER_OF_THE_SAMPLES = 4.0
_CAUSE = "a way out of a basin was missed or counted twice, or the determinant is wrong"

# Splitting at a noise, with a number of replicas.
Measure = Callable[[float, int], PassageTimes]


def check_rate(found: Transition, samples: int, measure: Measure) -> Check:
    """Its `target` is the action of the transition."""
    if not found.has_rate:
        reason = "it has no prefactor" if found.status == "ok" else f"its status is {found.status}"
        return undecided(found.action, reason)
    jumps = found.jumps()
    powers = influences(jumps, range(len(jumps)), 3 * found.action_error + 1e-3 * found.action)
    actions = [jump[2].action for index, jump in enumerate(jumps) if abs(powers[index]) > NEGLIGIBLE] or [found.action]
    measured: list[tuple[float, float, float]] = []
    for barrier in _BARRIERS:
        noise = min(actions) / barrier
        is_enough = len(measured) >= FITTED and abs(measured[-1][1]) < _FAR_FROM_THE_LIMIT
        if is_enough or max(actions) / noise > _HIGHEST_BARRIER:
            break
        try:
            times = measure(noise, math.ceil(samples * max(actions) / noise / _BARRIER_OF_THE_SAMPLES))
        except (ComputationError, InputError) as error:
            return undecided(found.action, str(error))
        if times.warnings:
            return undecided(found.action, f"at ε = {noise:.3g}, {times.warnings[0]}")
        measured.append((noise, times.log_rate - found.log_rate(noise), times.log_rate_error))
    if len(measured) < 2:
        return undecided(found.action, "its barriers are so unequal that no noise is weak for all and affordable")
    noises, gaps, errors = np.transpose(measured)
    return extrapolated(found.action, noises, gaps, errors, _CAUSE)


def record_rate(found: Transition, check: Check, samples: int, seed: int) -> None:
    """The check becomes a finding of the transition, and is stored with it."""
    earlier = (finding for finding in found.findings if finding.kind != KIND or finding.severity == "warning")
    found.findings = updated(earlier, [check.finding])
    if found.arrays:
        found.arrays = found.arrays | check.arrays() | {"verify_settings": np.array([samples, seed], np.uint64)}
