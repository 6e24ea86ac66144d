"""The stable states between a start and an end, and the channels that join them."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError, InputError
from .._instanton.search import Search
from .._prefactor.methods import PrefactorOptions
from .attractor import Attractor, Unsettled, first_motion, settled
from .basin import Basin
from .chain import AWAY, END, START, Jump, Term, at_noise, influences, total_rate
from .channels import Channel
from .crossing import crossing_of, is_copy
from .exits import Exits
from .invariance import Invariance
from .motion import Motion
from .refinement import refined
from .sharing import Sharing

# So many stable states are explored in any case. Without a grid they are cheap, and more are if they matter.
_STATES = 10
_MOST_STATES = 20
# A channel is refined if it would count with its action lower by about this share of the whole.
_NEARLY = 0.2
# A channel with less influence on the rate than this does not count.
NEGLIGIBLE = 1e-3
_NO_EXIT = (
    "no forcing was found that leads out of the basin of {}, even thousands of times stronger than that to which it "
    "responds linearly: check that there is an edge, and that the noise can reach it; or raise `starts`"
)


def stable_state(motion: Motion, invariance: Invariance, name: str, guess: Array) -> Attractor:
    found = settled(first_motion(motion, guess), invariance, guess, [])
    if isinstance(found, Attractor):
        return found
    if found.saddle is not None:
        raise InputError(f"`{name}` {found.reason}: move it a little, towards the stable state that is meant")
    raise InputError(f"`{name}` leads to no stable state: without noise it {found.reason}")


class Link(NamedTuple):
    """One copy of a channel, between two states."""

    source: int
    destination: int
    channel: int
    copy: int


class Network:
    """`states` begin with the start and the end. If no end is given, only the exits of the start are searched."""

    def __init__(self, search: Search, motion: Motion, end: Array | None, sharing: Sharing) -> None:
        self._search = search
        self._motion = motion
        self._sharing = sharing
        self.has_end = end is not None
        guess = motion.model.initial
        invariance = Invariance(motion, guess)
        self.states = [stable_state(motion, invariance, "start", guess)]
        if end is not None:
            self.states.append(stable_state(motion, invariance, "end", end))
            if self.states[START].is_same(self.states[END]):
                raise InputError(
                    "`start` and `end` relax to the same stable state: choose them nearer to two different ones"
                )
        # Also those that only a pulse has met.
        self._atlas = list(self.states)
        self._basins: dict[int, Basin] = {}
        self.channels: list[Channel] = []
        self.links: list[Link] = []
        self.explored: set[int] = set()

    def basin(self, index: int) -> Basin:
        if index not in self._basins:
            home = self.states[index]
            self._basins[index] = Basin(self._motion.with_step(home.step), home, self._atlas)
        return self._basins[index]

    def _index(self, source: int, landing: Array | None) -> int:
        """Every rank works out a state from the same landing, and not from what its own pulses have met."""
        motion = self.basin(source).motion
        invariance = self.states[START].invariance
        found = None if landing is None else settled(first_motion(motion, landing), invariance, landing, self.states)
        if found is None or isinstance(found, Unsettled):
            return AWAY
        if found not in self.states:
            self.states.append(found)
            self._atlas[:] = [*self.states, *(one for one in self._atlas if not any(map(one.is_same, self.states)))]
        return self.states.index(found)

    def _add(self, source: int, channel: Channel) -> None:
        for copy, landing in enumerate(channel.landings):
            self.links.append(Link(source, self._index(source, landing), len(self.channels), copy))
        self.channels.append(channel)

    def _exits(self, source: int, aim: Array | None) -> list[Channel]:
        basin = self.basin(source)
        way = None if aim is None else aim - basin.home.state
        return Exits(self._search, basin, way, self.has_end, self._sharing).search()

    def _explore(self, source: int) -> None:
        name = f"stable state {source}" if source else "`start`"
        self._sharing.tell(f"searching the ways out of {name}")
        home = self.states[source]
        channels = self._exits(source, self.states[END].state if self.has_end else None) if home.strength else []
        if not channels and source == START:
            if not home.strength:
                raise ComputationError("the noise does not move `start` at all: check the forcing", "unreachable")
            raise ComputationError(_NO_EXIT.format(name), "unreachable")
        for channel in channels:
            self._add(source, channel)
        self.explored.add(source)
        actions = ", ".join(f"{action:.4g}" for action in sorted(channel.action for channel in channels))
        self._sharing.tell(f"{name} is left at the actions {actions}" if channels else f"{name} has no exit")

    def one_way(self) -> list[Link]:
        """An edge lies between two basins, so for each link one back should have been found."""
        joined = {link[:2] for link in self.links}
        return [link for link in self.links if link.destination in self.explored and link[1::-1] not in joined]

    def _go_back(self, link: Link) -> None:
        """By pulses aimed at the same point of the edge. Only new destinations count, so none counts twice."""
        source = link.destination
        self._sharing.tell(f"searching a way back from stable state {source} to {link.source}")
        route = self.channels[link.channel].routes[link.copy]
        known = {other.destination for other in self.links if other.source == source}
        for channel in self._exits(source, route.states[np.flatnonzero(route.momenta.any(axis=1))[-1:].sum()]):
            if known.isdisjoint(self._index(source, landing) for landing in channel.landings):
                self._add(source, channel)

    def _next_state(self) -> int | None:
        """Of those that wait, the one with the lowest sum of actions on the way to it."""
        heights = {START: 0.0}
        for _ in self.explored:
            for link in self.links:
                height = heights.get(link.source, math.inf) + self.channels[link.channel].action
                heights[link.destination] = min(heights.get(link.destination, math.inf), height)
        waiting = set(heights) - self.explored - {END, AWAY}
        most = _STATES if self._motion.space.dimension else _MOST_STATES
        count = len(self.explored) + 1
        if not waiting or count >= most or (count >= _STATES and not self.is_open()):
            return None
        return min(sorted(waiting), key=heights.__getitem__)

    def explore(self) -> None:
        """State by state, and then the ways back that this has missed."""
        self._explore(START)
        tried: set[tuple[int, ...]] = set()
        while self.has_end:
            missing = [link for link in self.one_way() if link[:2] not in tried]
            if (source := self._next_state()) is not None:
                self._explore(source)
            elif missing and len(tried) < 2 * _STATES and not self.is_open():
                tried.add(missing[0][:2])
                self._go_back(missing[0])
            else:
                return

    def destination(self, link: Link) -> int:
        """In the chain, a state that was not explored counts as the end. So does every place, if no end is given."""
        if not self.has_end or link.destination not in (*self.explored, AWAY):
            return END
        return link.destination

    def counted(self) -> list[Link]:
        """The time to the end is that of the paths that do not blow up before."""
        return [link for link in self.links if self.destination(link) != AWAY]

    def jumps(self, links: list[Link]) -> list[Jump]:
        """A missing prefactor counts as the growth rate of the edge over 2π, which has its unit and about its size."""
        jumps = []
        for link in links:
            channel = self.channels[link.channel]
            log_prefactor = np.nan_to_num(channel.log_prefactor, nan=math.log(channel.way.rate / math.tau))
            term = Term(channel.action, channel.zero_modes, float(log_prefactor))
            jumps.append((link.source, self.destination(link), term))
        return jumps

    @property
    def tie(self) -> float:
        """Actions that differ by less are taken to be equal."""
        rate = total_rate(self.jumps(self.counted()))
        return 3 * self._search.level.accuracy.tolerance * abs(rate.action) if rate else 0.0

    def is_open(self) -> bool:
        """Whether it matters what lies beyond the states that were explored."""
        links = self.counted()
        inner = [link for link in links if not self.has_end or link.destination in (*self.explored, END)]
        whole, closed = (total_rate(self.jumps(some), self.tie) for some in (links, inner))
        return len(inner) < len(links) and (whole is None or closed is None or not np.allclose(whole, closed))

    def influences(self, noise: float = 0.0) -> dict[int, float]:
        """Of the channels that count, on the rate at this ε or on its leading term."""
        links = self.counted()
        jumps = self.jumps(links)
        groups = [link.channel for link in links]
        found = influences(at_noise(jumps, noise), groups) if noise else influences(jumps, groups, self.tie)
        return {channel: power for channel, power in found.items() if abs(power) > NEGLIGIBLE}

    def refine(self, options: PrefactorOptions | None) -> None:
        """The channels that count or nearly do. Where states follow each other and are cheap, all channels."""
        rate = total_rate(self.jumps(self.counted()))
        if rate is None:
            raise ComputationError(
                f"no way to the end was found among {len(self.states)} stable states: raise `starts`, or leave out "
                "`end` for the rate of leaving `start`",
                "unreachable",
            )
        wanted = set(self.influences())
        if self.is_open():
            options = None
        elif len(self.explored) > 1 and not self._motion.space.dimension:
            wanted = set(range(len(self.channels)))
        else:
            wanted |= set(self.influences(_NEARLY * rate.action / -math.log(NEGLIGIBLE)))
        sources = {link.channel: link.source for link in self.links}
        indices = sorted(wanted)
        self._sharing.tell(f"refining {len(indices)} of {len(self.channels)} channels")
        works = [
            functools.partial(refined, self._search, self.basin(sources[index]), self.channels[index], options)
            for index in indices
        ]
        for index, channel in zip(indices, self._sharing.map("channels", works), strict=True):
            self.channels[index] = channel
        for first, second in itertools.combinations(indices, 2):
            if sources[first] == sources[second] and self._are_one(self.channels[first], self.channels[second]):
                self.links = [link for link in self.links if link.channel != second]

    def _are_one(self, first: Channel, second: Channel) -> bool:
        """Refined paths leave no doubt. A channel that counted twice would double the rate."""
        if not abs(first.action - second.action) <= 3 * (first.action_error + second.action_error):
            return False
        return is_copy(crossing_of(self._search, first.way), second.way)
