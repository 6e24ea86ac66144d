"""Memory that the ranks on one node share.

It is a mapped file that no longer has a name. MPI's own shared windows must be freed by all ranks together, which a
garbage collector cannot do, and they end in a bus error where /dev/shm is small, as it is in containers.
"""

import contextlib
import mmap
import os
import uuid
from pathlib import Path

import numpy as np

from .arrays import REAL, Array
from .parallel import Team

_FOLDER = Path("/dev/shm")


def _mapped(path: Path, parts: int, own: int, size: int) -> Array | None:
    """Each rank reserves its own part, which puts that near its core."""
    try:
        with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o600), "r+b") as file:
            file.truncate(parts * size * REAL)
            os.posix_fallocate(file.fileno(), own * size * REAL, size * REAL)
            return np.frombuffer(mmap.mmap(file.fileno(), 0))
    except (OSError, AttributeError):
        return None


def shared_array(team: Team, neighbours: list[int], size: int) -> Array | None:
    """Collective. One array with `size` numbers for each of the `neighbours`, or on all ranks None if any has none."""
    name = team.collect(uuid.uuid4().hex)[neighbours[0]]
    path = _FOLDER / f"spectral-instanton-{name}"
    try:
        memory = _mapped(path, len(neighbours), neighbours.index(team.rank), size)
        if not all(team.collect(memory is not None)):
            return None
    finally:
        with contextlib.suppress(OSError):
            path.unlink()
    # Containers on one node may each have a folder of their own.
    assert memory is not None
    memory[neighbours.index(team.rank) * size] = 1
    team.collect(None)
    return memory if all(team.collect(bool(memory[::size].all()))) else None
