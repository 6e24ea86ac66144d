"""How ranks share a field: slabs along the first axis in space, and whole columns along it among the modes.

A transform does the first axis on a rank's own columns, and the other axes on its planes. A mode and its mirror images
lie on one rank, and columns that dealiasing empties are never passed on.

A rank gathers a few planes at a time, straight from the columns of the ranks on its node, and transforms them while
they are in its cache. Only what lies on other nodes travels in messages. While one field is on its way, the first half
of the next one's transform is done.

mpi4py-fft is not used. It transposes whole spectra, takes no multipliers, and cannot be called from a compiled loop.
"""

import collections
import functools
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, aligned_zeros
from .._core.jit import Callback, assign, call, clear, holds, inner, leaf, view
from .._core.jit_types import Integers, Rows, Vector, WordRows
from .._core.node_memory import shared_array
from .._core.parallel import Team
from .fftw import Plans
from .sparse import SparseMaps, connect

ADD_UP, TO_SLABS, TO_COLUMNS, FINISH = range(4)
# Keeps strides of 2ⁿ from meeting in the cache.
PADDING = 4
# Fields take turns in so many buffers. A rank reads field n before it announces field n + 2, and another one waits for
# that before it writes field n + 4.
_BUFFERS = 4
# Complex numbers in a batch of planes. Those and their transform fit into the second cache of one core.
_BATCH = 2**12
# Reals in a line of the cache, on which each buffer starts.
_LINE = 8


class Exchange(NamedTuple):
    """`communicate` is the address of a function of ADD_UP, TO_SLABS, TO_COLUMNS or FINISH; 0 if fields are not split.

    This rank's columns are `size` reals from `start` on in `memory`. That, and every other place in it, moves on by
    `buffer` reals with each `turn`. A row of `runs` says where a stretch of a batch of planes starts in that batch, its
    length, its place in `memory`, and how far that moves with each of the `batches`; or 0 if it holds only zeros.
    """

    communicate: int = 0
    memory: Vector = np.zeros(0)
    start: int = 0
    size: int = 0
    buffer: int = 0
    turn: Integers = np.zeros(1, np.int32)
    runs: WordRows = np.zeros((0, 4), np.uint64)
    batches: int = 1


class Slabs:
    """For a collocation grid of this shape, on which modes up to the `highest` numbers are kept.

    A plane of the spectrum has `padded` complex numbers.
    """

    def __init__(self, team: Team, shape: tuple[int, ...], highest: Array, padded: int) -> None:
        self.team = team
        self._shape = shape
        self._highest = int(highest[1])
        self._half = shape[-1] // 2
        self._padded = padded
        self.planes = team.share(shape[0])
        self._counts = np.diff([*(team.share(shape[0], rank).start for rank in range(team.size)), shape[0]])
        count = int(self._counts[team.rank])
        self.batch = max(n for n in range(1, count + 1) if count % n == 0 and (n == 1 or n * padded <= _BATCH))

    def owners(self, numbers: Array) -> Array:
        """Of the modes with these numbers on the second axis."""
        if len(self._shape) == 3:
            return np.abs(numbers) % self.team.size
        # The numbers j and half − j share their slots.
        folded = np.minimum(numbers % self._half, -numbers % self._half)
        return folded * self.team.size // (self._half // 2 + 1)

    def columns(self, rank: int) -> Array:
        """A rank's ascending places within one plane of the spectrum."""
        if len(self._shape) == 2:
            return np.flatnonzero(self.owners(np.arange(self._half)) == rank)
        numbers = np.r_[0 : self._highest + 1, -self._highest : 0]
        rows = numbers[self.owners(numbers) == rank] % self._shape[1]
        return (rows[:, None] * self._half + np.arange(self._half)).ravel()

    @functools.cached_property
    def _widths(self) -> Array:
        return np.array([len(self.columns(rank)) + PADDING for rank in range(self.team.size)])

    @property
    def width(self) -> int:
        """Complex numbers for each index of the first axis among our columns, with padding."""
        return int(self._widths[self.team.rank])

    def _runs(self, places: Array) -> Array:
        """Of `Exchange`, if our first plane lies at these places among the columns of each rank."""
        planes = np.arange(self.batch)[:, None]
        owned = [self.columns(rank) for rank in range(self.team.size)]
        empty = np.setdiff1d(np.arange(self._padded), np.concatenate(owned))
        runs = []
        for columns, place, width in zip([*owned, empty], [*places, 0], [*self._widths, 0], strict=True):
            first = np.flatnonzero(np.diff(columns, prepend=-2) != 1)
            starts = 2 * (planes * self._padded + columns[first])
            lengths = 2 * np.diff(first, append=len(columns))
            sources = place + 2 * (planes * width + first)
            runs.append(np.stack(np.broadcast_arrays(starts, lengths, sources, 2 * self.batch * width), axis=-1))
        table = np.concatenate([part.reshape(-1, 4) for part in runs])
        return table[np.argsort(table[:, 0])].astype(np.uint64)

    def _buffer_size(self, neighbours: list[int]) -> int:
        """Reals for a rank's columns, and after them for the part of its planes that comes from other nodes."""
        far = np.delete(self._widths, neighbours).sum()
        size = 2 * int(self._shape[0] * self._widths.max() + self._counts.max() * far)
        return size + -size % _LINE

    @functools.cached_property
    def exchange(self) -> Exchange:
        """Collective. It serves all computations on this grid, since those of one team cannot overlap in time."""
        team = self.team
        neighbours = team.neighbours()
        memory = shared_array(team, neighbours, _BUFFERS * self._buffer_size(neighbours))
        if memory is None:
            neighbours = [team.rank]
            memory = aligned_zeros(_BUFFERS * self._buffer_size(neighbours))
        buffer = self._buffer_size(neighbours)
        own = memory.reshape(-1, _BUFFERS, buffer)[neighbours.index(team.rank)]
        start = neighbours.index(team.rank) * own.size
        size = 2 * self._shape[0] * self.width
        messages = _Messages(team, neighbours, own[:, :size], own[:, size:], 2 * self._widths, self._counts)
        places = start + size + np.array(messages.among_planes[1])
        places[neighbours] = own.size * np.arange(len(neighbours)) + 2 * self.planes.start * self._widths[neighbours]
        self._callback = Callback(messages, 3)
        batches = int(self._counts[team.rank]) // self.batch
        turn = np.zeros(1, np.int32)
        return Exchange(self._callback.address, memory, start, size, buffer, turn, self._runs(places), batches)


class _Messages:
    """What compiled loops ask of MPI. Blocks for other nodes go between a row of `columns` and that of `received`.

    The ranks have columns of these `widths` in reals, and so many `planes`.
    """

    def __init__(
        self, team: Team, neighbours: list[int], columns: Array, received: Array, widths: Array, planes: Array
    ) -> None:
        self._team = team
        self._columns = columns
        self._received = received
        far = ~np.isin(np.arange(team.size), neighbours)
        lengths = planes * widths[team.rank]
        self._among_columns = (lengths * far).tolist(), (lengths.cumsum() - lengths).tolist()
        lengths = planes[team.rank] * widths * far
        self.among_planes = lengths.tolist(), (lengths.cumsum() - lengths).tolist()
        self._some_share = max(team.collect(len(neighbours))) > 1
        self._some_are_far = bool(far.any())
        self._on_their_way: collections.deque[list[Any]] = collections.deque()

    def __call__(self, task: int, first: int, second: int) -> None:
        if task == ADD_UP:
            self._team.sum(view(first, second))
        elif task == FINISH:
            for request in self._on_their_way.popleft():
                request.Wait()
        else:
            self._on_their_way.append(self._start(task, first))

    def _start(self, direction: int, turn: int) -> list[Any]:
        requests = [self._team.start_barrier()] if self._some_share else []
        if self._some_are_far:
            columns = self._columns[turn], self._among_columns
            planes = self._received[turn], self.among_planes
            source, target = (columns, planes) if direction == TO_SLABS else (planes, columns)
            requests.append(self._team.start_all_to_all(*source, *target))
        return requests


@leaf
def _next_turn(exchange: Exchange) -> int:
    exchange.turn[0] = (exchange.turn[0] + 1) % _BUFFERS
    return exchange.turn[0]


@inner
def _copy_batch(exchange: Exchange, turn: int, batch: int, planes: Vector, to_planes: bool) -> None:
    memory = exchange.memory[turn * exchange.buffer :]
    for index in range(len(exchange.runs)):
        run = exchange.runs[index]
        inside = planes[run[0] : run[0] + run[1]]
        outside = memory[run[2] + np.uint64(batch) * run[3] :][: run[1]]
        if not run[3]:
            if to_planes:
                clear(inside)
        elif to_planes:
            assign(inside, (outside,))
        else:
            assign(outside, (inside,))


@inner
def synthesise_slabs(
    exchange: Exchange,
    execute: int,
    plans: Plans,
    maps: SparseMaps,
    states: Rows,
    planes: Vector,
    fields: Vector,
    points: int,
) -> None:
    """Write this rank's `points` of the field that each map makes of each state. `planes` is scratch for a batch."""
    count = len(maps.first_runs) - 1
    total = len(states) * count
    holds(fields, total * points)
    turn = 0
    for field in range(total + 1):
        earlier_turn = turn
        if field < total:
            turn = _next_turn(exchange)
            columns = exchange.memory[exchange.start + turn * exchange.buffer :][: exchange.size]
            clear(columns)
            connect(maps, field % count, states[field // count], columns, False)
            if plans.first_band:
                call(execute, (plans.first_band, columns, columns))
            call(exchange.communicate, (TO_SLABS, turn, 0))
        if field > 0:
            call(exchange.communicate, (FINISH, 0, 0))
            for batch in range(exchange.batches):
                _copy_batch(exchange, earlier_turn, batch, planes, True)
                start = (field - 1) * points + batch * (points // exchange.batches)
                call(execute, (plans.single, planes, fields[start:]))


@inner
def analyse_slabs(
    exchange: Exchange,
    execute: int,
    plans: Plans,
    maps: SparseMaps,
    states: Rows,
    planes: Vector,
    fields: Vector,
    points: int,
) -> None:
    """The transpose of `synthesise_slabs`: adds to the states, and overwrites the fields."""
    count = len(maps.first_runs) - 1
    total = len(states) * count
    holds(fields, total * points)
    turn = 0
    for field in range(total + 1):
        earlier_turn = turn
        if field < total:
            turn = _next_turn(exchange)
            for batch in range(exchange.batches):
                start = field * points + batch * (points // exchange.batches)
                call(execute, (plans.single, fields[start:], planes))
                _copy_batch(exchange, turn, batch, planes, False)
            call(exchange.communicate, (TO_COLUMNS, turn, 0))
        if field > 0:
            call(exchange.communicate, (FINISH, 0, 0))
            columns = exchange.memory[exchange.start + earlier_turn * exchange.buffer :][: exchange.size]
            if plans.first_band:
                call(execute, (plans.first_band, columns, columns))
            connect(maps, (field - 1) % count, states[(field - 1) // count], columns, True)
