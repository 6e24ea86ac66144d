"""What splitting costs for an error of 10 %, and how that grows as the noise falls."""

import math
import sys
import time

import numpy as np
from scipy.integrate import cumulative_trapezoid

import spectral_instanton as si

from .common import one_core, report

# The action over ε. At 24.5 the rate is e⁻²⁶.
BARRIERS = (8.0, 14.0, 24.5)
# The error is that of 20 repeats, and so uncertain by a sixth. Several seeds bring that down.
SEEDS = 4


def exact_log_rate(noise: float) -> float:
    """Pontryagin's double integral for the mean time from −1 to 0.7."""
    u = np.linspace(-2.5, 0.7, 40001)
    weight = np.exp(-(u**4 / 4 - u**2 / 2) / noise)
    inner = cumulative_trapezoid(weight, u, initial=0) / weight
    return -math.log(np.trapezoid(inner[u > -1], u[u > -1]) / noise)


def seconds_for_ten_percent(found: si.Transition, barrier: float) -> float:
    """Processor time, with the comparison on double steps. The variance falls as one over the time."""
    noise = found.action / barrier
    start = time.process_time()
    runs = [si.sample_transition(found, noise, round(400 * barrier), method="splitting", seed=i) for i in range(SEEDS)]
    seconds = (time.process_time() - start) / SEEDS
    error = math.sqrt(np.mean([run.log_rate_error**2 for run in runs]))
    miss = np.mean([run.log_rate for run in runs]) - exact_log_rate(noise)
    if abs(miss) > 4 * error / math.sqrt(SEEDS) + 0.02:
        sys.exit(f"splitting is off by {miss:.2f} at ε = {noise:.3g}")
    return seconds * (error / 0.1) ** 2


def main() -> None:
    one_core()
    found = si.transition(si.equations("dt(u) = u - u**3 + sqrt(2)*eta"), None, [-1], [1])
    si.sample_transition(found, 0.05, 100, method="splitting")
    costs = [seconds_for_ten_percent(found, barrier) for barrier in BARRIERS]
    report("splitting, seconds for a rate of e⁻²⁶ to 10 %", costs[-1], "on one core", most=60)
    detail = ", ".join(f"{cost:.2g} s at {barrier:g}" for barrier, cost in zip(BARRIERS, costs, strict=True))
    report(
        "splitting, power of action/ε in its cost", np.polyfit(np.log(BARRIERS), np.log(costs), 1)[0], detail, most=3
    )


if __name__ == "__main__":
    main()
