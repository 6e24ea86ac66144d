"""The mixture against plain sampling, for Burgers at Re = 5 on one core. The set-up is timed apart."""

import time
from collections.abc import Callable

import numpy as np

import spectral_instanton as si
from spectral_instanton._core.parallel import ALONE
from spectral_instanton._sampling.direct import DirectSampler
from spectral_instanton._sampling.mixture import MixtureSampler
from spectral_instanton._sampling.mixture_plan import plan_mixture

from .common import one_core, race, report

NOISE, PROBABILITY, THRESHOLD = 125.0, 1e-7, -60.0


def at_reynolds_five() -> si.Problem:
    return si.Problem(si.burgers(128), si.mexican_hat(k_max=6), "gradient", steps=1200)


def relative_variance(estimate: tuple[float, float], samples: int) -> float:
    """For one path."""
    return (estimate[1] / estimate[0]) ** 2 * samples


def plain_flatness_variance(truth: si.Distribution) -> float:
    """Of one plain path, from the true density. Plain samples would underestimate it: it rests on the eighth moment."""
    masses, x = np.exp(truth.log_pdf) * truth.bin_width, truth.target - truth.moments["mean"][0]
    second, third, fourth = (masses @ x**power for power in (2, 3, 4))
    return float(masses @ (x**4 / fourth - 2 * x**2 / second + 1 - 4 * third * x / fourth) ** 2)


def main() -> None:
    one_core()
    problem, samples = at_reynolds_five(), 10_000
    plan_mixture(problem, 1.0, 0.1, None)  # compiles
    start = time.process_time()
    plan = plan_mixture(problem, NOISE, PROBABILITY, None)
    set_up = time.process_time() - start
    mixture, direct = MixtureSampler(plan, 0), DirectSampler(problem.level, NOISE, 0, 1.0, None, ALONE)
    block = range(mixture.batch_size())
    rivals: list[Callable[[], object]] = [lambda: mixture.tally(block), lambda: direct.tally(block)]
    ours, plain = race(*rivals, seconds=5)
    step = 1e9 / (len(block) * problem.steps)
    detail = f"{ours * step:.0f} ns against {plain * step:.0f}; the set-up takes {set_up:.1f} s"
    report("mixture / direct: a path-step", ours / plain, detail, most=1.3)

    truth = si.Distribution(mixture.tally(range(samples)))
    tail = truth.tail_probability(THRESHOLD, upper=False)
    for name, estimate, plain_variance in (
        ("the flatness", truth.moments["flatness"], plain_flatness_variance(truth)),
        (f"the tail beyond {THRESHOLD:g}", tail, 1 / tail[0] - 1),
    ):
        variance = relative_variance(estimate, samples)
        detail = f"relative variance of a path {variance:.3g} against {plain_variance:.4g}"
        report(f"direct / mixture: time to an error of {name}", plain_variance * plain / (variance * ours), detail, 100)


if __name__ == "__main__":
    main()
