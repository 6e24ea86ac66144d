"""One job at a time in a directory.

The kernel's lock is freed the moment a job dies, but some file systems have none, and on others it holds only within
a node. So a job also keeps a claim: a file with its host in the name, which it touches as long as it lives.
"""

import contextlib
import errno
import fcntl
import hashlib
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from .._core.errors import InputError
from .._core.files import cannot_write

# Seconds between touches, and without one after which the job counts as dead.
HEARTBEAT = 5.0
SILENCE = 90.0
_log = logging.getLogger("spectral_instanton")


def _host() -> str:
    return hashlib.sha256(socket.gethostname().encode()).hexdigest()[:12]


def _busy(path: Path) -> InputError:
    return InputError(f"another job is working in {path.parent}: wait for it, or give --out")


def _touched(claim: Path) -> float | None:
    """By the file server's clock. Opening the file makes NFS ask it."""
    try:
        with open(claim, "rb") as file:
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None


def _has_ended(claim: Path, kernel_lock: bool) -> bool:
    """This can be known only on the job's own host."""
    _, host, pid, _ = claim.name.rsplit("~", 3)
    if host != _host() or kernel_lock:
        return host == _host()
    try:
        os.kill(int(pid), 0)
    except OSError as error:
        return error.errno == errno.ESRCH
    return False


def _claim(path: Path, own: Path, kernel_lock: bool, deadline: float) -> None:
    """Make a claim, and keep it if no other is alive. Two jobs that see each other's both step back and try again."""
    first_seen: dict[Path, float] = {}
    while True:
        own.touch()
        now = _touched(own) or 0.0
        alive = {}
        for claim in set(path.parent.glob(f"{path.name}~*~*~*")) - {own}:
            if (touched := _touched(claim)) and not _has_ended(claim, kernel_lock) and now - touched < SILENCE:
                alive[claim] = touched
            else:
                claim.unlink(missing_ok=True)
        if not alive:
            return
        own.unlink()
        if not first_seen:
            _log.info("another job has claimed %s: waiting up to %.0f s to see whether it lives", path.parent, SILENCE)
        beating = [first_seen.setdefault(claim, touched) != touched for claim, touched in alive.items()]
        if any(beating) and time.monotonic() > deadline:
            raise _busy(path)
        time.sleep(random.uniform(0.05, 0.3))


def _kernel_lock(path: Path, file: IO[str], deadline: float) -> bool:
    while True:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.EACCES):
                return False
            if time.monotonic() > deadline:
                raise _busy(path) from None
            time.sleep(0.1)


@contextlib.contextmanager
def locked(path: Path, patience: float = 3.0) -> Iterator[None]:
    """The patience covers ranks of a killed job that are still on their way out."""
    own = path.with_name(f"{path.name}~{_host()}~{os.getpid()}~{uuid.uuid4().hex[:8]}")
    done = threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(own)

    with contextlib.ExitStack() as held:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            deadline = time.monotonic() + patience
            kernel_lock = _kernel_lock(path, held.enter_context(open(path, "a")), deadline)
            held.callback(own.unlink, missing_ok=True)
            _claim(path, own, kernel_lock, deadline)
        except OSError as error:
            raise cannot_write(path.parent, error) from None
        held.callback(done.set)
        threading.Thread(target=beat, daemon=True).start()
        yield


def is_busy(path: Path) -> bool:
    with contextlib.suppress(OSError):
        try:
            with open(path) as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    claims = (claim for claim in path.parent.glob(f"{path.name}~*~*~*") if not _has_ended(claim, False))
    return any(time.time() - (_touched(claim) or 0) < SILENCE for claim in claims)
