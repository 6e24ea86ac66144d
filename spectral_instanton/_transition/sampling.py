"""Direct measurement of the time from one stable state to another."""

import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array, padded
from .._core.errors import ComputationError, InputError
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import team_for
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.random import streams
from .._dynamics.stochastic import Ensemble
from .._sampling.tally import Sampler, Tally, draw, stream_key
from .chain import Term
from .flow import STRIDE, aimed, even
from .network import flow_between
from .result import PassageTimes, Transition

_PATIENCE, _MOST_STEPS = 20, 1e9
# The share of the way at which a path is tested.
_NEAR = 0.85


class PassageSampler(Sampler):
    """A path has arrived once it has come most of the way, and would relax to the end if the noise were off."""

    monitor: Monitor = UNWATCHED

    def __init__(
        self,
        level: Level,
        found: Transition,
        noise: float,
        seed: int,
        step: float | None = None,
    ) -> None:
        if not found.arrays or math.isnan(found.sampling_step):
            raise ComputationError(found.advice, found.status)
        self.noise, self._step = checks.positive("noise", noise), checks.positive("step", step or found.sampling_step)
        level = level.with_points(found.points)
        model = level.model
        given = (padded(model.shown.to_state(state), model.space.size) for state in (found.start, found.end))
        with np.errstate(all="ignore"):
            self._flow, self._start, self._end = flow_between(level, next(given), next(given), UNWATCHED)
        self.key = stream_key(seed, "passage", self.noise)
        rough = Term(found.action, 0, math.log(found.growth_rate / 10)).log_at(self.noise)
        log_rate = rough if math.isnan(found.log_prefactor) else found.log_rate(self.noise)
        if -log_rate > math.log(_MOST_STEPS * self._step):
            raise InputError(
                f"at the noise {self.noise:g} one transition takes about 10^{-log_rate / math.log(10):.0f} units of "
                f"time, beyond the limit of {_MOST_STEPS:.0e} steps: sample at a stronger noise"
            )
        mean = math.exp(-log_rate) - found.times[0]
        # Paths are looked at some hundred times each.
        self._stride = int(np.clip(mean / self._step / 400, STRIDE, 4096))
        self.discrete = Discretisation(aimed(level, even(self._step, self._stride), self._start))
        self.passes = mean / self.discrete.mesh.duration
        self._limit = math.ceil(_PATIENCE * self.passes)

    def _arrived(self, states: Array) -> Array:
        flow, way = self._flow, self._end - self._start
        direction = way / flow.scale**2
        arrived = (states - self._start) @ direction > _NEAR * way @ direction
        for index in np.flatnonzero(arrived):
            reached = flow.relaxed(states[index], [self._end, self._start])
            arrived[index] = reached is not None and flow.is_same(reached, self._end)
        return arrived

    def tally_batch(self, samples: Array) -> Tally:
        ensemble, times, blown_up = Ensemble(self.discrete, self.noise, streams(self.key, samples)), [], 0
        for stride in range(1, self._limit + 1):
            self.monitor.checkpoint("search", dict)
            finite = ensemble.observe(self._stride)[1]
            arrived = finite & self._arrived(ensemble.states)
            if arrived.any() or not finite.all():
                times += [(stride - 0.5) * self._stride * self._step] * int(arrived.sum())
                blown_up += int((~finite).sum())
                if not ensemble.keep(finite & ~arrived):
                    break
        spent = np.r_[times, np.full(len(ensemble.states), self._limit * self._stride * self._step)]
        return {
            "method": "passage",
            "key": np.array(self.key, np.uint64),
            "noise": self.noise,
            "step": self._step,
            "sum_samples": len(samples),
            "sum_blown_up": blown_up,
            "sum_unfinished": len(ensemble.states),
            "sum_times": np.array([spent.sum(), spent @ spent]),
        }


def sample_transition(
    transition: Transition,
    noise: float,
    samples: int,
    *,
    seed: int = 0,
    step: float | None = None,
    extend: PassageTimes | None = None,
    comm: Any = None,
) -> PassageTimes:
    """Simulate `samples` paths at ε = `noise` from the start of a transition until they reach its end.

    `step` is the time step, by default the transition's `sampling_step`. `extend` is an earlier result for the same
    noise and seed. The ranks of `comm` share the paths.
    """
    if not isinstance(transition, Transition) or transition.level is None:
        raise InputError("sampling needs the result of `transition` itself; a run file has [sampling] for stored ones")
    sampler = PassageSampler(transition.level, transition, noise, seed, step)
    return PassageTimes(draw(sampler, samples, team_for(comm), None if extend is None else extend.tally))
