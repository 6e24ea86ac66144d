"""The time of a transition at a given noise, measured by plain paths or by splitting."""

import json
import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import REAL, Array, padded
from .._core.errors import ComputationError, InputError
from .._core.monitor import UNWATCHED, Monitor
from .._core.parallel import team_for
from .._dynamics.level import Level
from .._dynamics.planner import Planner
from .._dynamics.random import streams
from .._sampling.tally import MAX_SAMPLES, NO_WEIGHT, Sampler, Tally, draw, stream_key
from .attractor import Attractor
from .basin import Basin, Fate
from .chain import END, START, Jump, Term, influences, total_rate
from .invariance import Invariance
from .motion import LONGEST_CALL, Motion
from .network import NEGLIGIBLE, stable_state
from .replicas import Replicas, Runner
from .result import Transition
from .score import BEYOND, Route, Score, score_for, unpacked
from .splitting import Splitter
from .stability import STRIDE
from .times import STEP_LIMIT, PassageTimes

METHODS = ("direct", "splitting")
# A plain path is given up after so many predicted mean times, and none is begun that would take so many steps.
_PATIENCE = 20
_MOST_STEPS = 1e9
# A plain path is looked at about so often on its way. At a few pauses, so many looks apart, the work can be stopped.
_LOOKS = 400
_PAUSES = 4
_FEWEST_LOOKS = 64
_MOST_LOOKS = 4096
# The replicas are divided among so many repeats, unless those would have too few, or too many numbers to hold.
_REPEATS = 20
_FEWEST_REPLICAS = 16
_MOST_REPLICAS = 10_000
_MOST_NUMBERS = 2**23
# For each replica: its state now and at the look before, as many for the beginnings of excursions, and their copies.
_STATES_A_REPLICA = 8
_ORBIT_NODES = 96
# Between two looks, a replica on its way up may gain so many ε of action. One that overshoots a level by more has far
# better chances than the others, and soon all descend from it.
_RISE_A_LOOK = 0.4


def replicas_a_repeat(samples: int, size: int) -> int:
    """For states of this size. It does not depend on the machine, so neither does the result."""
    most = min(_MOST_REPLICAS, _MOST_NUMBERS // size)
    return max(min(math.ceil(samples / _REPEATS), most), _FEWEST_REPLICAS)


def splitting_bytes(samples: int, size: int) -> int:
    return _STATES_A_REPLICA * replicas_a_repeat(samples, size) * (size + 8) * REAL


def require_splitting(planner: Planner, samples: int) -> None:
    if samples <= _FEWEST_REPLICAS:
        raise InputError(f"splitting needs more than {_FEWEST_REPLICAS} samples, as its error comes from repeats")
    planner.require(splitting_bytes(samples, planner.size), "splitting", "take fewer samples")


def _highest_power(found: Transition) -> float:
    """The highest rate at which a route spends its action."""
    powers = [1e-300]
    for route in unpacked(found.arrays["routes"]) if found.arrays else ():
        uphill = route.momenta.any(axis=1)
        if route.spent[uphill].max(initial=0) <= 2 * found.action:
            powers += (np.diff(route.spent[uphill]) / np.diff(route.times[uphill])).tolist()
    return max(powers)


class _Sampler(Sampler):
    """The states and routes of a transition, which may have been stored, on the grid that it was refined to."""

    def __init__(self, level: Level, found: Transition, noise: float, step: float, monitor: Monitor) -> None:
        if not found.arrays or math.isnan(found.sampling_step):
            raise ComputationError(found.advice, found.status)
        self.noise = noise
        self._found = found
        level = level.with_points(found.points)
        model = level.model
        period = None if math.isnan(found.period) else found.period
        self._motion = Motion(level, checks.positive("step", step), period, monitor)
        self.discrete = self._motion.discrete
        given = found.arrays["states"][: None if found.has_end else 1]
        guesses = [padded(model.shown.to_state(state), model.space.size) for state in given]
        with np.errstate(all="ignore"):
            self._invariance = Invariance(self._motion, guesses[START])
            self._states = [stable_state(self._motion, self._invariance, "start", guess) for guess in guesses]
        self._atlas = list(self._states)
        self._routes = unpacked(found.arrays["routes"]) if "routes" in found.arrays else [self._straight_route()]

    def _straight_route(self) -> Route:
        """For a result of an earlier release, which kept none. It can only tell when a path is near the end."""
        shares = np.linspace(0, 1, 21)
        states = self._states[START].state + np.outer(shares, self._states[END].state - self._states[START].state)
        return Route(START, END, shares, states, 0 * states, np.where(shares < 0.87, shares, BEYOND))

    def _basin(self, source: int) -> Basin:
        """Fates are found on the longer of the steps that were tried on the way out, as they are needed often."""
        return Basin(self._motion.with_step(2 * self._found.sampling_step), self._states[source], self._atlas)

    def _is_at(self, destination: int, source: int, fate: Fate) -> bool:
        if not self._found.has_end:
            return fate is not self._states[source]
        return fate is self._states[destination]

    def _score(self, basin: Basin, wanted: list[Route], others: list[Route], any_phase: bool) -> Score:
        home = basin.home
        uphill = np.vstack([route.states[np.isfinite(route.spent)] for route in wanted])
        orbit = self._orbit(basin, home) if any_phase else None
        return score_for(wanted, others, self._invariance, basin.scale_of(uphill), orbit, self._motion.period)

    def _orbit(self, basin: Basin, state: Attractor) -> Route:
        steps = round(state.lap / basin.motion.step)
        nodes = np.unique(np.linspace(0, steps, _ORBIT_NODES).astype(int))
        states = basin.motion.trajectory(state.state, steps)[nodes]
        if len(state.points) == 1 and basin.motion.period is None:
            nodes = nodes[:1]
            states = states[:1]
        return Route(START, START, basin.motion.step * nodes, states, 0 * states, 0.0 * nodes)

    def _predicted(self) -> list[Jump]:
        """At this noise, with the channels between two states added up. Only roughly where there is no prefactor."""
        rates: dict[tuple[int, int], float] = {}
        for source, destination, term in self._found.jumps(math.log(self._found.growth_rate / 10)):
            pair = source, destination
            rates[pair] = float(np.logaddexp(rates.get(pair, -math.inf), term.log_at(self.noise)))
        return [(*pair, Term(0.0, 0, rate)) for pair, rate in rates.items()]


class DirectSampler(_Sampler):
    """A path has arrived once it is well beyond the last edge, and would relax to the end if the noise were off."""

    def __init__(
        self, level: Level, found: Transition, noise: float, seed: int, step: float | None, monitor: Monitor
    ) -> None:
        super().__init__(level, found, noise, step or found.sampling_step, monitor)
        self.key = stream_key(seed, "passage", noise)
        motion = self._motion
        predicted = total_rate(self._predicted())
        log_time = -predicted.log_prefactor if predicted else math.inf
        if log_time > math.log(_MOST_STEPS * motion.step):
            raise InputError(
                f"at the noise {noise:g} one transition takes about 10^{log_time / math.log(10):.0f} units of time, "
                f'beyond the limit of {_MOST_STEPS:.0e} steps: use method="splitting", or sample at a stronger noise'
            )
        mean = math.exp(log_time) - found.times[0]
        # Without an end, a path may blow up soon after it has left, and must be seen before that.
        look_steps = int(np.clip(mean / motion.step / _LOOKS, STRIDE, LONGEST_CALL)) if found.has_end else 4
        arriving = [route for route in self._routes if route.destination == END]
        others = [route for route in self._routes if route.destination != END]
        others = [route._replace(spent=np.minimum(route.spent, 0)) for route in others]
        self._home = self._basin(START) if motion.period is None else Basin(motion, self._states[START], self._atlas)
        self._runner = Runner(
            motion, self._score(self._home, arriving or self._routes, others, False), noise, look_steps
        )
        self.passes = mean / self.discrete.mesh.duration
        self._pause = int(np.clip(mean / self._runner.look_time / _PAUSES, _FEWEST_LOOKS, _MOST_LOOKS))
        # A rate without a prefactor is known only roughly.
        self._last_look = math.ceil(_PATIENCE * mean / self._runner.look_time * (1 if found.has_rate else 50))

    def tally_batch(self, samples: Array) -> Tally:
        paths = Replicas.at(np.tile(self._states[START].state, (len(samples), 1)), streams(self.key, samples))
        paths.low[:] = -math.inf
        paths.high[:] = BEYOND
        arrived = np.zeros(len(samples), bool)
        blown_up = np.zeros(len(samples), bool)
        while len(rows := np.flatnonzero(~arrived & ~blown_up & (paths.looks < self._last_look))):
            paths.last_look[:] = np.minimum((paths.looks // self._pause + 1) * self._pause, self._last_look)
            self._runner.run(paths, rows)
            # Without an end, a path may also have left by a way that no route shows.
            rows = rows[~(paths.scores[rows] < BEYOND)] if self._found.has_end else rows
            if len(rows):
                arrived[rows] = [self._is_at(END, START, fate) for fate in self._runner.fates(self._home, paths, rows)]
                blown_up[rows] = np.isnan(paths.scores[rows]) & ~arrived[rows]
        times = (paths.looks - arrived / 2)[~blown_up] * self._runner.look_time
        return {
            "method": "passage",
            "key": np.array(self.key, np.uint64),
            "noise": self.noise,
            "step": self._motion.step,
            "sum_samples": len(samples),
            "sum_blown_up": int(blown_up.sum()),
            "sum_unfinished": int((~arrived & ~blown_up).sum()),
            "sum_times": np.array([times.sum(), times @ times]),
        }


class SplittingSampler(_Sampler):
    """Every jump that counts gets its own repeats. A repeat belongs to the block of samples in which it begins.

    Each is run on the given step and on twice that, which measures the error of the step.
    """

    def __init__(
        self,
        level: Level,
        found: Transition,
        noise: float,
        seed: int,
        step: float | None,
        monitor: Monitor,
        samples: int,
    ) -> None:
        # An error of the step in the action is divided by ε, so a weak noise needs shorter steps.
        unbiased = math.sqrt(STEP_LIMIT / 2 * noise / found.step_bias) if found.step_bias else math.inf
        if found.arrays and "routes" not in found.arrays:
            raise InputError("this transition was stored without the paths that guide splitting: compute it again")
        self._look = _RISE_A_LOOK * noise / _highest_power(found)
        super().__init__(level, found, noise, step or min(found.sampling_step, unbiased, self._look), monitor)
        if found.status == "many-states":
            raise ComputationError(f"splitting needs all the states on the way. {found.advice}", found.status)
        self.key = stream_key(seed, "splitting", noise)
        self._replicas = replicas_a_repeat(samples, self.discrete.size)
        planner = self.discrete.planner
        require_splitting(planner, samples)
        # A block of samples is meant to take two seconds, and should be one repeat.
        self.passes = 2e6 / (planner.sample_time * self._replicas)
        if self._motion.period is not None:
            self._motion = self._motion.with_step(self._motion.period / (2 * math.ceil(self._motion.period_steps / 2)))
        predicted = self._predicted()
        powers = influences(predicted, range(len(predicted)))
        sampled = [jump[:2] for index, jump in enumerate(predicted) if abs(powers[index]) > NEGLIGIBLE]
        table = [(*jump[:2], math.nan if jump[:2] in sampled else jump[2].log_prefactor) for jump in predicted]
        self._jumps = json.dumps(table)
        motions = self._motion, self._motion.with_step(2 * self._motion.step)
        self._splitters = [self._splitter(motion, *pair) for motion in motions for pair in sampled]

    def _splitter(self, motion: Motion, source: int, destination: int) -> Splitter:
        # A driven path is looked at in mid-period, and is taken from there by its own steps.
        basin = self._basin(source) if motion.period is None else Basin(motion, self._states[source], self._atlas)
        leaving = [route for route in self._routes if route.source == source]
        wanted = [route for route in leaving if route.destination == destination]
        others = [route for route in leaving if route.destination != destination]
        score = self._score(basin, wanted, others, basin.home.moves or self._found.edge == "moving")
        return Splitter(
            basin, motion, score, self.noise, self._look, lambda fate: self._is_at(destination, source, fate)
        )

    def tally(self, block: range) -> Tally:
        firsts = range(-(-block.start // self._replicas) * self._replicas, block.stop, self._replicas)
        with np.errstate(all="ignore"):
            repeats = np.array(
                [
                    [
                        splitter.repeat(self._replicas, (*self.key, first, i))
                        for i, splitter in enumerate(self._splitters)
                    ]
                    for first in firsts
                ]
            ).reshape(len(firsts), len(self._splitters), 3)
        log_rates, ancestors, blown_up = repeats.transpose(2, 0, 1)
        shift = log_rates.max(axis=0, initial=NO_WEIGHT)
        weighted = self._replicas * np.exp(log_rates - shift)
        on_the_step = slice(len(self._splitters) // 2)
        return {
            "method": "splitting",
            "key": np.array(self.key, np.uint64),
            "noise": self.noise,
            "step": self._motion.step,
            # A noise that is a factor leaves an error of first order.
            "order": 1 if self._motion.model.multiplicative else 2,
            "jumps": self._jumps,
            "shift": shift,
            "first_rates": weighted.sum(axis=0),
            "first_weighted": self._replicas * weighted.sum(axis=0),
            "second_rates": (weighted**2).sum(axis=0),
            "sum_samples": len(block),
            "sum_repeats": len(firsts),
            "sum_replicas": len(firsts) * self._replicas,
            "sum_squared_replicas": len(firsts) * self._replicas**2,
            "sum_ancestors": ancestors[:, on_the_step].sum(axis=0),
            "sum_blown_up": int(blown_up[:, on_the_step].sum()),
        }


def sampler_for(
    level: Level,
    found: Transition,
    method: str,
    noise: float,
    samples: int,
    seed: int,
    step: float | None,
    monitor: Monitor = UNWATCHED,
) -> Sampler:
    noise = checks.positive("noise", noise)
    step = None if step is None else checks.positive("step", step)
    if checks.choice("method", method, METHODS) == "direct":
        return DirectSampler(level, found, noise, seed, step, monitor)
    return SplittingSampler(level, found, noise, seed, step, monitor, checks.count("samples", samples, 2, MAX_SAMPLES))


def sample_transition(
    transition: Transition,
    noise: float,
    samples: int,
    *,
    method: str = "direct",
    seed: int = 0,
    step: float | None = None,
    extend: PassageTimes | None = None,
    comm: Any = None,
) -> PassageTimes:
    """Measure the mean time of a transition at one noise strength.

    Args:
        transition: What the function `transition` returned.
        samples: The number of paths; for "splitting", that of the replicas over all independent repeats.
        method: "direct" simulates paths from the start until they reach the end. "splitting" works at any ε, however
            long that would take.
        step: The time step, by default one that suits the transition and the noise.

    The other arguments are those of `sample_direct`.
    """
    if not isinstance(transition, Transition) or transition.level is None:
        raise InputError("sampling needs the result of `transition` itself; a run file has [sampling] for stored ones")
    if not isinstance(extend, PassageTimes | None):
        raise InputError(f"`extend` must be an earlier result of sample_transition, not {extend!r}")
    sampler = sampler_for(transition.level, transition, method, noise, samples, seed, step)
    return PassageTimes(draw(sampler, samples, team_for(comm), None if extend is None else extend.tally))
