"""Running sums over samples, and the sharing of samples among ranks.

A tally is a dictionary of arrays, which is also how it is stored. The names say how two are merged:
`sum_*` add; `first_*` and `second_*` are sums of weights and of their squares, in units of exp(`shift`)
and of its square; `cells` and `counts` are a sparse histogram; the rest describes the sampler.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.errors import InputError
from .._core.findings import Finding, passed, warning
from .._core.parallel import Team
from .._core.progress import Progress
from .._core.threads import limited_to
from .._core.version import FORMAT_VERSION
from .._dynamics.discretisation import Discretisation
from .._dynamics.planner import Planner
from .._dynamics.signature import signature

Tally = dict[str, Any]
MAX_SAMPLES = 10**12
# The shift of a tally that has no weight yet.
NO_WEIGHT = -1e300


def merge(a: Tally, b: Tally) -> Tally:
    merged = dict(a)
    if "shift" in a:
        merged["shift"] = np.maximum(a["shift"], b["shift"])
    for name in a:
        kind = name.split("_")[0]
        if kind == "sum":
            merged[name] = a[name] + b[name]
        elif kind in ("first", "second"):
            power = 1 if kind == "first" else 2
            merged[name] = sum((t[name].T * np.exp(power * (t["shift"] - merged["shift"])).T).T for t in (a, b))
    if "cells" in a:
        merged["cells"], places = np.unique(np.vstack([a["cells"], b["cells"]]), axis=0, return_inverse=True)
        merged["counts"] = np.zeros(len(merged["cells"]), np.int64)
        np.add.at(merged["counts"], places.ravel(), np.r_[a["counts"], b["counts"]])
    return merged


def merge_all(tallies: Iterable[Tally]) -> Tally:
    return functools.reduce(merge, tallies)


def scaled(log_weights: Array) -> tuple[float, Array]:
    """The largest logarithm, and the weights in units of its exponential."""
    shift = float(log_weights.max(initial=NO_WEIGHT))
    return shift, np.exp(log_weights - shift)


def stream_key(seed: int, method: str, *numbers: Any) -> tuple[int, ...]:
    """Gives every method, noise strength and target its own random numbers."""
    bits = (np.hstack([0.0, *numbers]) + 0.0).view(np.uint64)
    return (checks.seed("seed", seed), *method.encode(), *map(int, bits))


class Sampler:
    """Turns sample indices into a tally. `passes` is its cost in forward sweeps a sample."""

    discrete: Discretisation
    key: tuple[int, ...]
    passes: float = 1.0

    def batch_size(self) -> int:
        return max(1, 2**17 // max(self.discrete.planner.size, 16))

    def tally_batch(self, samples: Array) -> Tally:
        raise NotImplementedError

    def tally(self, block: range) -> Tally:
        size = self.batch_size()
        batches = (np.arange(start, min(start + size, block.stop)) for start in block[::size])
        with np.errstate(all="ignore"):
            return merge_all(map(self.tally_batch, batches))


def blocks(planner: Planner, passes: float, wanted: range, ranks: int) -> list[range]:
    """Blocks of a second or two of work each, and equally many for every rank."""
    seconds = 1e-6 * passes * planner.sample_time
    count = min(len(wanted), ranks * math.ceil(min(len(wanted) * seconds / 2, 10**5) / ranks))
    return [wanted[len(wanted) * i // count : len(wanted) * (i + 1) // count] for i in range(count)]


def draw(sampler: Sampler, samples: int, team: Team, earlier: Tally | None = None) -> Tally:
    """The tally of the first `samples` samples, of which `earlier` may hold some already."""
    total = checks.count("samples", samples, 2, MAX_SAMPLES)
    done = 0
    level = sampler.discrete.level
    marks = signature(level)
    stamp = np.array([level.steps, level.duration, *marks.values(), FORMAT_VERSION])
    if earlier is not None:
        done = int(earlier["sum_samples"])
        old = earlier.get("problem", stamp)
        # Format 1 has no version at the end, and another mark for a matrix χ.
        compared = -2 if len(old) < len(stamp) and "forcing.covariance" in marks else -1
        same_problem = np.allclose(old[: len(stamp) + compared], stamp[:compared], rtol=1e-9, atol=0)
        if not same_problem or tuple(map(int, earlier["key"])) != sampler.key or done > total:
            raise InputError("`extend` must have the same problem, method, target, noise and seed, and no more samples")
    mine = blocks(level.planner, sampler.passes, range(done, total), team.size)[team.rank :: team.size]
    drawn = [0]

    def tally_of(block: range) -> Tally:
        part = sampler.tally(block)
        drawn[0] = min(drawn[0] + len(block) * team.size, total - done)
        progress.update()
        return part

    shown = team.leads and level.model.space.team.leads
    with (
        limited_to(level.resources.threads),
        Progress("samples", total - done, lambda: drawn[0], shown, False) as progress,
    ):
        tally = team.each(lambda: merge_all(map(tally_of, mine)) if mine else None)
    return merge_all(part for part in (earlier, *team.collect(tally)) if part is not None) | {"problem": stamp}


def blow_up_finding(tally: Tally, how_likely: str = "") -> Finding:
    if not (blown := int(tally["sum_blown_up"])):
        return passed("blow-ups", 0)
    message = f"{blown} paths blew up, or left the domain of a function, and count as missing every target{how_likely}"
    return warning("blow-ups", message, "raise time.steps", blown)
