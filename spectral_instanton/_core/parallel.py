"""MPI. The only file that imports mpi4py, and only under a launcher, so serial use needs no MPI library."""

import contextlib
import functools
import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TypeVar

import numpy as np

from .arrays import Array
from .errors import ComputationError, InputError, Stopped, StorageError
from .launchers import announced, mismatch

T = TypeVar("T")
# For each rank, the length of its block in an array, and where that starts.
Blocks = tuple[list[int], list[int]]

EXPECTED_FAILURES = (InputError, ComputationError, StorageError, Stopped)
# MPI counts are 32-bit, so no message holds more numbers than this (1 GiB).
PIECE = 2**27


def _mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            "no MPI library could be loaded: load your cluster's MPI module, or `pip install mpich` "
            f"({str(error).splitlines()[0]})"
        ) from error
    return MPI


def library_version() -> str:
    """The first line by which the MPI library describes itself. Does not start MPI."""
    if "mpi4py.MPI" not in sys.modules:
        import mpi4py

        mpi4py.rc.initialize = False
    return " ".join(_mpi().Get_library_version().splitlines()[0].strip("\0").split())


def _pieces(array: Array) -> list[Array]:
    flat = array.reshape(-1)
    return [flat[start : start + PIECE] for start in range(0, flat.size, PIECE)]


class Team:
    """The ranks that share a job. Without a communicator, it is this process alone."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.leads = self.rank == 0

    def __deepcopy__(self, _memo: Any) -> "Team":
        return self

    def __reduce__(self) -> Any:
        if self.size > 1:
            raise TypeError("a problem whose fields are split over ranks cannot be pickled")
        return Team, ()

    def share(self, total: int, rank: int | None = None) -> slice:
        """The consecutive part of `total` items that belongs to a rank, by default this one."""
        rank = self.rank if rank is None else rank
        return slice(total * rank // self.size, total * (rank + 1) // self.size)

    def collect(self, small: T) -> list[T]:
        """Every rank's object, on every rank."""
        return [small] if self.size == 1 else self.comm.allgather(small)

    def broadcast(self, small: T, root: int = 0) -> T:
        return small if self.size == 1 else self.comm.bcast(small, root)

    def broadcast_array(self, array: Array | None, root: int = 0) -> Array:
        """The root's array, sent as buffers."""
        layout = self.broadcast(None if array is None else (array.shape, array.dtype.str), root)
        assert layout is not None
        array = np.asarray(array, order="C") if self.rank == root else np.empty(*layout)
        if self.size > 1:
            for piece in _pieces(array):
                self.comm.Bcast(piece.view(np.uint8) if piece.dtype.kind == "S" else piece, root)
        return array

    def sum(self, array: Array) -> Array:
        """The sum over the ranks, in place."""
        if self.size > 1:
            for piece in _pieces(array):
                self.comm.Allreduce(_mpi().IN_PLACE, piece)
        return array

    def gather_rows(self, mine: Array, total: int) -> Array:
        """The whole of an array whose rows are divided as `share` says."""
        if self.size == 1:
            return mine
        whole = np.empty((total, *mine.shape[1:]))
        for other, source in self._partners():
            self._swap(mine, other, whole[self.share(total, source)], source)
        return whole

    def to_leader(self, mine: Array) -> Iterator[Array]:
        """Every rank's array in turn on the first rank, and none on the others."""
        layouts = self.collect((mine.shape, mine.dtype.str))
        for rank, layout in enumerate(layouts if self.leads else ()):
            theirs = np.empty(*layout) if rank else mine
            for piece in _pieces(theirs) if rank else ():
                self.comm.Recv(piece, rank)
            yield theirs
        for piece in () if self.leads else _pieces(np.ascontiguousarray(mine)):
            self.comm.Send(piece, 0)

    def to_slices(self, mine: Array, total: int) -> Array:
        """From a share of the rows of a matrix to a share of the entries of all `total` rows."""
        if self.size == 1:
            return mine
        width = mine.shape[1]
        part = self.share(width)
        result = np.empty((total, part.stop - part.start))
        for other, source in self._partners():
            self._swap(mine[:, self.share(width, other)], other, result[self.share(total, source)], source)
        return result

    def to_rows(self, slices: Array, width: int) -> Array:
        """The inverse of `to_slices`."""
        if self.size == 1:
            return slices
        total = len(slices)
        result = np.empty((len(slices[self.share(total)]), width))
        for other, source in self._partners():
            place = result[:, self.share(width, source)]
            received = np.empty(place.shape)
            self._swap(slices[self.share(total, other)], other, received, source)
            place[:] = received
        return result

    def _partners(self) -> list[tuple[int, int]]:
        return [((self.rank + i) % self.size, (self.rank - i) % self.size) for i in range(self.size)]

    def _swap(self, outgoing: Array, destination: int, incoming: Array, source: int) -> None:
        if destination == self.rank:
            incoming[:] = outgoing
            return
        sends = [self.comm.Isend(piece, destination) for piece in _pieces(np.ascontiguousarray(outgoing))]
        receives = [self.comm.Irecv(piece, source) for piece in _pieces(incoming)]
        _mpi().Request.Waitall(sends + receives)

    def neighbours(self) -> list[int]:
        """Collective. The ranks on this node, this one included."""
        node = self.comm.Split_type(_mpi().COMM_TYPE_SHARED, self.rank)
        ranks: list[int] = node.allgather(self.rank)
        node.Free()
        return ranks

    def start_all_to_all(self, outgoing: Array, sent: Blocks, incoming: Array, received: Blocks) -> Any:
        """Begin to trade blocks of two arrays of reals. Its `Wait` ends that."""
        return self.comm.Ialltoallv([outgoing, sent, _mpi().DOUBLE], [incoming, received, _mpi().DOUBLE])

    def start_barrier(self) -> Any:
        """Its `Wait` returns once all ranks have come here."""
        return self.comm.Ibarrier()

    def wait_for_all(self) -> None:
        """A barrier that sleeps, so that a waiting rank leaves its core to the working ones."""
        if self.size > 1:
            request = self.start_barrier()
            for attempt in itertools.count():
                if request.Test():
                    return
                time.sleep(min(attempt * 1e-5, 2e-3))

    def each(self, work: Callable[[], T], brief: bool = False) -> T:
        """Run independent work on every rank. An expected failure on any of them is raised on all.

        Ranks sleep while they wait, unless the work is `brief`.
        """
        if self.size == 1:
            return work()
        result: Any = None
        failure: Exception | None = None
        try:
            result = work()
        except EXPECTED_FAILURES as error:
            failure = error
        if not brief:
            self.wait_for_all()
        failures = [error for error in self.collect(failure) if error is not None]
        if failures:
            raise min(failures, key=lambda error: isinstance(error, Stopped))
        return result

    def leader(self, work: Callable[[], T]) -> T:
        """Run work on the first rank, and give its small result or its expected failure to all."""
        result: Any = self.each(lambda: work() if self.leads else None)
        return self.broadcast(result)


ALONE = Team()


class Alarm:
    """Lets a rank that works on its own tell the others to stop, without waiting for them."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._comm = team.comm.Dup() if team.size > 1 else None
        self._others = [rank for rank in range(team.size) if rank != team.rank]
        self._sent: list[Any] = []

    def ring(self) -> None:
        if self._comm is not None and not self._sent:
            self._sent = [self._comm.Isend(b"", rank) for rank in self._others]

    def rung(self) -> bool:
        return self._comm is not None and bool(self._comm.Iprobe())

    def close(self) -> None:
        """Collective. Takes delivery of the messages, as MPI demands before it ends."""
        if self._comm is not None:
            ringing = self._team.collect(bool(self._sent))
            for rank in self._others:
                if ringing[rank]:
                    self._comm.Recv(bytearray(), rank)
            _mpi().Request.Waitall(self._sent)
            self._comm.Free()


def abort(status: int) -> NoReturn:
    """End every rank of the job."""
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # launchers drop output that is still on its way when the job ends
    _mpi().COMM_WORLD.Abort(status)
    os._exit(status)


@functools.cache
def abort_on_uncaught_exception() -> None:
    """Under a launcher. Python would otherwise wait in MPI_Finalize for ranks that wait for this one."""
    report = sys.excepthook

    def report_and_abort(*exception: Any) -> None:
        report(*exception)
        with contextlib.suppress(InputError):
            abort(1)

    if announced()[1] != 1:
        sys.excepthook = report_and_abort


@functools.cache
def _world() -> Any:
    expected = announced()[1]
    if expected == 1:
        return None
    comm = _mpi().COMM_WORLD
    if expected not in (None, comm.Get_size()):
        raise mismatch(library_version(), comm.Get_size())
    return comm


@functools.cache
def _private_copies() -> int:
    """The key under which a communicator keeps our duplicate of it, until it is freed itself."""
    return int(_mpi().Comm.Create_keyval(delete_fn=lambda _comm, _key, duplicate: duplicate.Free()))


def team_for(comm: Any = None) -> Team:
    """The team of an mpi4py communicator. By default, all ranks that the launcher started."""
    if isinstance(comm, Team):
        return comm
    if comm is None:
        comm = _world()
    elif not hasattr(comm, "Get_size"):
        raise InputError(f"comm must be an mpi4py communicator, not {comm!r}")
    if comm is None or comm.Get_size() == 1:
        return ALONE
    abort_on_uncaught_exception()
    # Our messages travel on a duplicate, where they cannot meet the caller's.
    if comm.Get_attr(_private_copies()) is None:
        comm.Set_attr(_private_copies(), comm.Dup())
    return Team(comm.Get_attr(_private_copies()))


def is_root(comm: Any = None) -> bool:
    """True on the one rank that should print, and in a serial run.

    Args:
        comm: The MPI communicator, by default all ranks that the launcher started.
    """
    return team_for(comm).leads
