"""The stable states between a start and an end, the channels that join them, and the rate of the whole."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._core.arrays import Array, interpolated
from .._core.errors import ComputationError, InputError
from .._core.monitor import Monitor
from .._dynamics.level import Level
from .._dynamics.stationary import stable_state
from .._instanton.search import Search, SearchOptions
from .._prefactor.methods import PrefactorOptions
from .chain import END, Term, total_rate
from .channels import Channel, exits, refined
from .edge import natural_units, resting
from .flow import SAME_STATE, Flow, suitable_step
from .result import Transition

_MOST_STATES = 10
# A channel is refined if it would count with its action lower by this share of the largest.
_NEARLY = 0.2


def _stable(level: Level, name: str, guess: Array) -> Array:
    try:
        return stable_state(level.starting_from(guess))
    except InputError:
        raise InputError(f"`{name}` leads to no stable state: without noise it keeps moving, or blows up") from None


def flow_between(level: Level, start: Array, end: Array, monitor: Monitor) -> tuple[Flow, Array, Array]:
    """The flow in natural units, and the stable states that these two relax to."""
    given, start, end = end - start, _stable(level, "start", start), _stable(level, "end", end)
    if (np.abs(end - start) <= 1e-6 * level.model.space.by_coordinate(_largest(level, given))).all():
        raise InputError("`start` and `end` relax to the same stable state: choose them nearer to two different ones")
    flow = Flow(level, suitable_step(level, start, end), monitor)
    spectra = {"start": flow.spectrum(start), "end": flow.spectrum(end)}
    for name, spectrum in spectra.items():
        if spectrum.unstable or not spectrum.slowest_decay < math.inf:
            raise InputError(f"`{name}` lies on a fixed point that is not stable, or leads to one: move it a little")
    units = natural_units(resting(flow, start, spectra["start"].slowest_decay), end - start)
    return Flow(level, flow.step, monitor, units), start, end


def _largest(level: Level, way: Array) -> Array:
    """For each field; a field that does not move is measured against the others."""
    sizes = np.sqrt(level.model.space.by_field(way**2).sum(axis=1))
    return np.where(sizes > 0, sizes, sizes.max())


class Network:
    """`states` start with START and END. A jump is a source, a destination and the channel of which it is a copy."""

    def __init__(self, level: Level, start: Array, end: Array, options: SearchOptions, monitor: Monitor) -> None:
        self._search, self._monitor = Search(level, options, monitor), monitor
        self.flow, *self.states = flow_between(level, start, end, monitor)
        self.channels: list[Channel] = []
        self.jumps: list[tuple[int, int, int]] = []
        self._explored = {END}

    def _kept(self, name: str, work: Callable[[], list[Channel]]) -> list[Channel]:
        """What an interrupted run had finished is not done again."""
        if (saved := self._monitor.recall(name)) is None:
            channels = work()
            saved = {f"{i} {key}": value for i, one in enumerate(channels) for key, value in one.state().items()}
            self._monitor.hold(name, saved | {"count": len(channels)})
            return channels
        parts = [
            {key.split(" ")[1]: value for key, value in saved.items() if key.startswith(f"{i} ")}
            for i in range(saved["count"])
        ]
        return [Channel.from_state(self.flow.level, part) for part in parts]

    def _exits(self, source: int, aim: int) -> list[Channel]:
        """Pulses go further than relaxation does, so they may need shorter steps."""
        flow, state = self.flow, self.states[source]
        for attempts_left in (2, 1, 0):
            try:
                if channels := exits(self._search, flow, state, self.states[aim] - state):
                    return channels
            except ComputationError:
                if not attempts_left:
                    raise
            flow = Flow(flow.level, flow.step / 3, flow.monitor, flow.units)
        raise ComputationError(
            "no forcing was found that leads out of the basin of a stable state: check that the noise can reach the "
            "end, or raise `starts`",
            "unreachable",
        )

    def _index(self, state: Array) -> int:
        for index, known in enumerate(self.states):
            if self.flow.is_same(known, state):
                return index
        self.states.append(state)
        return len(self.states) - 1

    def _add(self, source: int, channel: Channel) -> None:
        self.jumps += [(source, self._index(state), len(self.channels)) for state in channel.destinations]
        self.channels.append(channel)

    def _one_way(self) -> list[tuple[int, int]]:
        """A saddle lies on the edges of both basins, so each of these jumps should have been found."""
        found = {jump[:2] for jump in self.jumps}
        return sorted((to, of) for of, to in found if to in self._explored - {END} and (to, of) not in found)

    def _ways_back(self, source: int, aim: int) -> list[Channel]:
        """Only those to states that the source is not yet joined to, so that none is counted twice."""
        known = [self.states[jump[1]] for jump in self.jumps if jump[0] == source]
        try:
            found = self._exits(source, aim)
        except ComputationError:
            return []
        return [one for one in found if not any(self.flow.is_same(one.destinations[0], other) for other in known)]

    def explore(self) -> None:
        """State by state, in the order in which they are found. Then the ways back that this has missed."""
        tried: set[tuple[int, int]] = set()
        while True:
            if waiting := [i for i in range(min(len(self.states), _MOST_STATES)) if i not in self._explored]:
                source, aim, work = waiting[0], END, self._exits
            elif missing := [pair for pair in self._one_way() if pair not in tried]:
                (source, aim), work = missing[0], self._ways_back
            else:
                return
            for channel in self._kept(f"exits {source} {aim}", functools.partial(work, source, aim)):
                self._add(source, channel)
            self._explored.add(source)
            tried.add((source, aim))

    def _rate(self, tie: float, lowered: dict[tuple[int, int, int], float] | None = None) -> Term | None:
        """A state that was not explored counts as the end. A missing prefactor counts as one."""
        terms = []
        for jump in self.jumps:
            channel = self.channels[jump[2]]
            term = Term(
                channel.action - (lowered or {}).get(jump, 0.0),
                channel.zero_modes,
                np.nan_to_num(channel.log_prefactor),
            )
            terms.append((jump[0], jump[1] if jump[1] in self._explored else END, term))
        return total_rate(terms, tie)

    def _counts(self, jump: tuple[int, int, int], margin: float) -> bool:
        """Whether the action of the whole changes if this jump is lower or higher by a margin."""
        whole, *changed = (self._rate(0.0, {jump: shift}) for shift in (0.0, margin, -margin))
        return whole is not None and any(abs(other.action - whole.action) > 1e-6 * margin for other in changed if other)

    def _counting(self, margin: float) -> list[int]:
        return sorted({jump[2] for jump in self.jumps if self._counts(jump, margin)})

    def _is_open(self, rate: Term, tie: float) -> bool:
        """Whether it matters what lies beyond the states that were explored."""
        closed = self._rate(tie, {jump: -9 * rate.action for jump in self.jumps if jump[1] not in self._explored})
        return closed is None or not np.allclose(closed, rate)

    def result(self, prefactor: PrefactorOptions | None) -> Transition:
        if (rough := self._rate(0.0)) is None or not any(jump[1] == END for jump in self.jumps):
            raise ComputationError(
                f"no way to the end was found among {len(self.states)} stable states: raise `starts`, or choose an "
                "end that is nearer",
                "unreachable",
            )
        for i in self._counting(_NEARLY * rough.action) if len(self.states) == 2 else range(len(self.channels)):
            (self.channels[i],) = self._kept(
                f"channel {i}",
                lambda: [refined(self._search, self.flow, self.channels[i], prefactor)],  # noqa: B023
            )
        tie = 3 * self.flow.level.accuracy.tolerance * rough.action
        rate, leading = self._rate(tie), [self.channels[i] for i in self._counting(tie)]
        assert rate is not None
        main = max(leading, key=lambda channel: channel.action)
        result = Transition(
            action=rate.action,
            zero_modes=rate.zero_modes,
            copies=sum(len(channel.destinations) for channel in leading if channel.action > main.action - tie),
            action_error=sum(channel.action_error for channel in leading),
            eigenvalue=max(channel.eigenvalue for channel in leading),
            growth_rate=main.rate,
            warnings=list(dict.fromkeys(warning for channel in leading for warning in channel.warnings)),
            prefactor_method=main.method,
            points=main.course.level.points,
            steps=main.course.level.steps,
            sampling_step=min(channel.sampling_step for channel in leading),
            channels=self._table(),
            arrays=self._arrays(main),
        )
        if one_way := self._one_way():
            result.warnings.append(
                "no way was found from stable state {} back to {}: if the noise can take one, the rate may be much "
                "too high; raise `starts`, and check it by sampling".format(*one_way[0])
            )
        if failed := [channel for channel in leading if channel.status != "ok"]:
            result.status, result.advice = failed[0].status, failed[0].advice
        elif self._is_open(rate, tie):
            result.status = "many-states"
            result.advice = (
                f"more than {_MOST_STATES} stable states take part, so the action is only a lower bound: if an unknown "
                "is an angle, give the equation on a circle"
            )
        elif prefactor:
            result.log_prefactor = float(rate.log_prefactor)
            result.log_prefactor_error = sum(channel.log_prefactor_error for channel in leading)
        return result

    def _table(self) -> Array:
        rows = []
        for source, destination, index in dict.fromkeys(self.jumps):
            channel, copies = self.channels[index], self.jumps.count((source, destination, index))
            numbers = channel.action, channel.zero_modes, channel.log_prefactor + math.log(copies)
            rows.append([source, destination, *numbers, copies, channel.eigenvalue])
        return np.array(rows)

    def _downhill(self, channel: Channel, flow: Flow) -> Array:
        """The states at every step from the saddle to the state beyond it."""
        across = channel.direction * flow.scale**2
        across *= 10 * SAME_STATE / flow.distance(across, 0 * across)
        for side in (1, -1):
            parts, speeds = [channel.end[None] + side * across], [0.0]
            while len(parts) < 200 and speeds[-1] >= 1e-3 * max(speeds):
                parts.append(flow.trajectory(parts[-1][-1], 1))
                speeds.append(flow.distance(parts[-1][-1], parts[-1][0]))
            if flow.distance(parts[-1][-1], channel.course.states[0]) > 0.1:
                break
        return np.vstack(parts[1:])

    def _arrays(self, main: Channel) -> dict[str, Array]:
        """The path over the highest barrier, and all states, in physical space."""
        level, first = main.course.level, self.flow.level.model
        model, flow = level.model, Flow(level, self.flow.step, self._monitor, self.flow.units)
        course, down, mesh = main.course, self._downhill(main, flow), level.mesh
        # The long rests at the start and at the saddle are cut short.
        away = [np.linalg.norm((course.states - state) / flow.scale, axis=1) for state in (course.states[0], main.end)]
        up = slice(np.argmax(away[0] > SAME_STATE), np.flatnonzero(away[1] > 10 * SAME_STATE)[-1] + 1)
        known = np.r_[mesh.times[up] - mesh.times[up][-1], flow.step * np.arange(1, len(down) + 1)]
        momenta = 0 * course.states if main.momenta is None else main.momenta / model.space.volume
        times = np.linspace(known[0], known[-1], (1001, 201, 21, 5)[model.space.dimension])
        u, p = np.vstack([course.states[up], down]), np.vstack([momenta[up], 0 * down])
        return model.shown.coordinates() | {
            "time": times,
            "u": model.to_physical(interpolated(known, u * (np.abs(u) > 1e-10 * flow.scale), times)),
            "p": model.to_physical(interpolated(known, p, times)),
            "saddle": model.to_physical(main.end),
            "states": model.to_physical(model.space.adopted(np.array(self.states), first.space)),
        }
