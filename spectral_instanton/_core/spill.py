"""Arrays too large to be held: they are written piece by piece, and mapped from their files."""

import contextlib
import contextvars
import math
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from .arrays import REAL, Array
from .files import cannot_write

# In bytes: an array from which on the disk is used, and a piece.
LARGE = 2**28
PIECE = 2**25
_directory: contextvars.ContextVar[Path | None] = contextvars.ContextVar("spill", default=None)


@contextlib.contextmanager
def spilling_to(directory: Path) -> Iterator[None]:
    token = _directory.set(directory)
    try:
        yield
    finally:
        _directory.reset(token)


def stretches(count: int, numbers_each: int) -> list[slice]:
    """Pieces of an axis with `count` entries."""
    length = max(1, PIECE // (REAL * numbers_each))
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def assembled(shape: tuple[int, ...], pieces: Iterator[Array]) -> Array:
    """From consecutive pieces. All are drawn even if the disk is full, since other ranks may be sending them."""
    if (directory := _directory.get()) is None or REAL * math.prod(shape) < LARGE:
        whole = np.empty(math.prod(shape))
        filled = 0
        for piece in pieces:
            whole[filled : (filled := filled + piece.size)] = piece.ravel()
        return whole.reshape(shape)
    try:
        with tempfile.TemporaryFile(dir=directory) as file:
            for piece in pieces:
                file.write(np.ascontiguousarray(piece).data)
            file.flush()
            return np.memmap(file, float, "r", shape=shape)
    except OSError as error:
        for _ in pieces:
            pass
        raise cannot_write(directory, error) from error


def mapped(archive: zipfile.ZipFile, file: IO[bytes], name: str) -> Array | None:
    """A large array of an .npz file, after its checksum has been tested. None if it should be read as usual."""
    info = archive.getinfo(f"{name}.npy")
    if info.file_size < LARGE or info.compress_type != zipfile.ZIP_STORED:
        return None
    with archive.open(info) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        start = member.tell()
        while member.read(PIECE):
            pass
    # A member's own header has 30 bytes, and ends with the lengths of the two entries that follow it.
    file.seek(info.header_offset + 26)
    start += info.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return None if dtype.hasobject else np.memmap(file, dtype, "r", start, shape, "F" if fortran else "C")
