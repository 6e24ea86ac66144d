"""Files that a kill cannot leave half written, and the cache directory."""

import atexit
import contextlib
import functools
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from .errors import StorageError

PARTIAL_SUFFIX = ".partial"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary name to write to; then flush that file to the disk and rename it to `path`."""
    temporary = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except StorageError:
        raise
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def cannot_write(path: Path, error: OSError) -> StorageError:
    reason = os.strerror(error.errno) if error.errno else str(error)
    return StorageError(f"cannot write {path}: {reason}. Finished work is kept; mend this and run again")


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


@functools.cache
def scratch_directory() -> Path:
    """A directory that lasts as long as this process."""
    path = tempfile.mkdtemp(prefix="spectral-instanton-")
    owner = os.getpid()

    @atexit.register
    def remove() -> None:
        # A forked child inherits this function, and may end first.
        if os.getpid() == owner:
            shutil.rmtree(path, ignore_errors=True)

    return Path(path)


@functools.cache
def cache_directory() -> Path:
    """Where compiled code and FFTW wisdom go: a scratch directory if the user's cache is read-only."""
    try:
        chosen = os.environ.get("SPECTRAL_INSTANTON_CACHE")
        base = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache")
        path = Path(chosen or base / "spectral-instanton").expanduser().absolute()
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError):
        return scratch_directory()
    return path
