"""How much memory there is, and when Python looks for garbage in it."""

import contextlib
import functools
import gc
import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path

GIB = 2**30
# The rest is for the interpreter, the libraries, and what our estimates leave out.
_USABLE_SHARE = 0.8


def _control_group_limits() -> list[int]:
    """Limits that a batch scheduler or a container sets on this process or on a group above it."""
    limits = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for level in (group, *group.parents):
                for file in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(("/sys/fs/cgroup" / file).read_text()))
    return limits


def _count(variable: str) -> int:
    """The number in an environment variable, or 0."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _ranks_on_this_node() -> int:
    for variable in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE"):
        if ranks := _count(variable):
            return ranks
    # Slurm lists all nodes, as in 4(x2),3.
    listed = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    return max([1, *map(int, listed)])


def _slurm_limits() -> list[int]:
    """Some sites set no control group, but watch a job and kill it. Slurm counts in MiB, and 0 means no limit."""
    cpus = _count("SLURM_CPUS_ON_NODE") or _ranks_on_this_node() * max(_count("SLURM_CPUS_PER_TASK"), 1)
    limits = (_count("SLURM_MEM_PER_NODE"), _count("SLURM_MEM_PER_CPU") * cpus)
    return [limit * 2**20 for limit in limits if limit]


@functools.cache
def _of_the_machine() -> int:
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *_control_group_limits()])


def installed() -> int:
    """Bytes that the processes of this job on this node may use together."""
    return min([_of_the_machine(), *_slurm_limits()])


@functools.cache
def _address_space() -> float:
    """What `ulimit -v` leaves of it. Libraries map far more than they use, and more are loaded as a run goes on."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    with contextlib.suppress(OSError):
        if limit != resource.RLIM_INFINITY:
            mapped = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
            return max(limit - mapped, 0)
    return math.inf


def default_budget() -> float:
    """Bytes for one rank: 80 % of the node's memory, divided by the ranks that the launcher put on it."""
    return _USABLE_SHARE * min(installed() / _ranks_on_this_node(), _address_space())


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """For imports, compilation and figures, which make many objects and little garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
