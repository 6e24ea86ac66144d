"""The search for all the channels out of one basin that matter."""

import functools
import math
from typing import Any

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._instanton.search import Search
from .basin import Basin
from .channels import Channel, descended, examined
from .crossing import Crossing, alongside, crossing_of, improved, is_copy
from .descent import faint_for
from .pulses import pulse, threshold, weak_strength
from .sharing import Sharing
from .tracking import NEAR_SADDLE, Way, way_of

# The status by which a search asks for a finer automatic grid: an edge on too few points can be of another kind.
TOO_COARSE = "too-coarse"
_HIGHEST_MODES = 1e-9
# Pulses are tried up to these multiples of a strength that stays linear: the first as a rule, the last if need be.
_STRONG = 40.0
_STRONGEST = 4000.0
# A way is dropped if one to the same place has a third of its action. Such ways are often the slowest to settle.
_OUTDONE = 3.0
# A channel calls for more pulses if its action is within this factor of the least to the same place.
_RIVAL = 1.2
# All pulses together are at most this multiple of `starts`.
_MOST_ROUNDS = 6
_MOST_BENDS = 4
# The ways to a flat edge are the slowest to settle, and have all but the same action.
_MOST_FLAT_WAYS = 2
# Long steps of different lengths leave about this share between equal actions.
_EQUAL = 3e-3
# Estimated microseconds for one sweep along all the ways to one saddle that are followed down to a minimum.
_SWEEP_BUDGET = 5000.0


class Exits:
    """Pulses lead along `way`, if there is one, and to its sides. Without `by_landing`, all exits are one place."""

    def __init__(self, search: Search, basin: Basin, way: Array | None, by_landing: bool, sharing: Sharing) -> None:
        self._search = search
        self._basin = basin
        self._way = way
        self._by_landing = by_landing
        self._sharing = sharing
        self._followed: list[Way] = []
        self._seen: list[Crossing] = []
        self._minima: list[Crossing] = []
        self._channels: list[Channel] = []

    def _pulse(self, index: int) -> Array:
        return pulse(self._basin, self._way, index, self._search.options.seed)

    def _way_of(self, index: int, strongest: float) -> Way | None:
        found = threshold(self._basin, self._pulse(index), strongest)
        way = found and way_of(found, faint_for(self._basin))
        space: Any = self._basin.motion.space
        if way and self._search.level.accuracy.auto_points:
            highest = space.by_field((way.end / way.scale) ** 2)[:, space.outer_modes].sum()
            if highest > _HIGHEST_MODES:
                raise ComputationError("the grid does not hold the states on the edge", TOO_COARSE)
        return way

    def _ways(self, indices: list[int], strongest: float) -> dict[int, Way]:
        """The pulses straight along the way are always given all the strength there is."""
        limits = [self._weak * (_STRONGEST if self._way is not None and 0 <= i < 2 else strongest) for i in indices]
        works = [functools.partial(self._way_of, *pair) for pair in zip(indices, limits, strict=True)]
        return {i: way for i, way in zip(indices, self._sharing.map("pulses", works), strict=True) if way}

    @functools.cached_property
    def _weak(self) -> float:
        return weak_strength(self._basin, self._pulse(0)) or 0.0

    def _same_place(self, first: Array | None, second: Array | None) -> bool:
        if not self._by_landing or first is None or second is None:
            return not self._by_landing or first is second
        return self._basin.fate(first) is self._basin.fate(second)

    def _same_saddle(self, first: Way, second: Way) -> bool:
        if first.edge != "saddle" or second.edge != "saddle":
            return first.edge == second.edge and self._same_place(first.landing, second.landing)
        own, other = self._basin.home.invariance.invariants(np.array([first.end, second.end]) / first.scale)
        return norm(own - other) < NEAR_SADDLE

    def _least(self, landing: Array | None) -> float:
        """The action of the cheapest channel to a place."""
        channels = [one for one in self._channels if any(self._same_place(landing, own) for own in one.landings)]
        return min((channel.action for channel in channels), default=math.inf)

    def _is_worth_following(self, way: Way) -> bool:
        """Several minima may share a saddle, but a long window is too dear to search again and again."""
        steps = 10 * (1 / way.rate + 1 / self._basin.home.decay) / way.step
        sweep = 2 * steps * way.course.level.planner.stage_time
        allowed = np.clip(_SWEEP_BUDGET / sweep, 1 + (sweep < 4 * _SWEEP_BUDGET), self._search.options.starts + 1)
        if way.edge == "flat":
            allowed = min(allowed, _MOST_FLAT_WAYS)
        if sum(self._same_saddle(way, other) for other in self._followed) >= int(allowed):
            return False
        self._followed.append(way)
        return True

    def _is_known(self, known: Crossing, way: Way) -> bool:
        """Each pulse has its own steps, and long ones make two versions of one path look like two paths."""
        if is_copy(known, way):
            return True
        same_steps = math.isclose(known.course.level.mesh.lengths[0], way.course.level.mesh.lengths[0], rel_tol=0.02)
        if same_steps or self._basin.home.moves or not 1 / _RIVAL < known.found.action / way.action < _RIVAL:
            return False
        try:
            return is_copy(known, improved(self._search, alongside(known, way), timed=False))
        except ComputationError:
            return False

    def _is_new(self, way: Way) -> bool:
        if any(self._is_known(known, way) for known in self._seen):
            return False
        # Without a prefactor nothing is counted, so one path of an action is enough.
        for channel in self._channels:
            is_uncounted = channel.status in ("cycle", "no-saddle", "zero-mode")
            if is_uncounted and abs(channel.action / way.action - 1) < _EQUAL and self._same_saddle(channel.way, way):
                return False
        self._seen.append(crossing_of(self._search, way))
        return True

    def _follow(self, ways: list[Way]) -> None:
        """Down to minima, of which the new ones are tested. Beside a saddle of the action that finds more."""
        search = self._search
        basin = self._basin
        ceilings = [_OUTDONE * self._least(way.landing) for way in ways]
        known = tuple(self._minima)
        works = [functools.partial(descended, search, basin, *pair, known) for pair in zip(ways, ceilings, strict=True)]
        found = self._sharing.map("descents", works)
        self._channels += [one for one in found if isinstance(one, Channel)]
        waiting = [one for one in found if isinstance(one, Way)]
        for _ in range(_MOST_BENDS + 1):
            first = len(self._seen)
            tests = [functools.partial(examined, search, basin, way) for way in waiting if self._is_new(way)]
            waiting = []
            for crossing, (channel, others) in zip(self._seen[first:], self._sharing.map("tests", tests), strict=True):
                self._channels += [channel] if channel else []
                self._minima += [crossing] if channel and channel.status != "saddle" else []
                waiting += others

    def _add(self, ways: list[Way]) -> None:
        """The cheapest way to each place comes first, as it shows which others are not worth their time."""
        # A path that has stopped on the way to a saddle tells less than one that has come to it.
        reached = [way.landing for way in (*ways, *self._followed) if way.edge == "saddle"]
        ways = [w for w in ways if w.edge != "flat" or not any(self._same_place(w.landing, one) for one in reached)]
        ways = [way for way in sorted(ways, key=lambda way: way.action) if self._is_worth_following(way)]
        is_first = [not any(self._same_place(way.landing, w.landing) for w in ways[:i]) for i, way in enumerate(ways)]
        for wanted in (True, False):
            if chosen := [way for way, first in zip(ways, is_first, strict=True) if first == wanted]:
                self._follow(chosen)

    def _kept(self) -> list[Channel]:
        """Without the saddles of the action that have a minimum below them, and the failures that others made good."""

        def is_superseded(channel: Channel) -> bool:
            good = [other for other in self._channels if other.status not in ("saddle", *failures)]
            if channel.status == "saddle":
                return any(other.action < channel.action for other in good)
            same = [other for other in good if self._same_saddle(other.way, channel.way)]
            return channel.status in failures and any(other.action < 1.02 * channel.action for other in same)

        failures = {channel.status for channel in self._channels if math.isnan(channel.eigenvalue)}
        return [channel for channel in self._channels if not is_superseded(channel)]

    def _rivals(self) -> int:
        """How many distinct channels would be missed in the rate if they had not been found."""
        counted = [channel for channel in self._kept() if channel.status == "ok"]
        return sum(channel.action < _RIVAL * self._least(channel.landings[0]) for channel in counted)

    def search(self) -> list[Channel]:
        """Until `starts` pulses have left the basin for each channel that counts.

        If K channels are about equally easy to find, that misses one more with a chance of a few per cent at 6 starts.
        """
        starts = self._search.options.starts
        if not self._weak:
            return []
        indices = [*range(starts + starts % 2), *[-1] * (self._way is not None)]
        strongest = _STRONG
        ways = self._ways(indices, strongest)
        # A pulse that is far stronger than the cheapest to leave is unlikely to lead to a cheaper channel.
        while strongest < (needed := min(_STRONGEST, self._needed(ways) if ways else 10 * strongest)):
            strongest = min(1.5 * needed, _STRONGEST)
            ways |= self._ways([index for index in indices if index not in ways], strongest)
        self._add(list(ways.values()))
        tried = starts + starts % 2
        left = len(ways)
        most = _MOST_ROUNDS * starts if left or self._basin.home.moves else 0
        while (missing := starts * max(self._rivals(), 1) - left) > 0 and tried < most:
            indices = list(range(tried, tried + max(missing + missing % 2, 2)))
            ways = self._ways(indices, strongest)
            self._add(list(ways.values()))
            tried += len(indices)
            left += len(ways)
        return self._kept()

    def _needed(self, ways: dict[int, Way]) -> float:
        return 3 * min(norm(way.course.noise) for way in ways.values()) / self._weak
