"""The `store` of a run directory: write-once parts, from which a run resumes and results are assembled.

store/run.json                          format version, settings, fingerprint
store/points/<target>.npz               a finished point, or transition.npz
store/samples/<job>_<start>_<stop>.npz  the tally of a block of samples
store/checkpoints/<target>.npz          a point under way
store/notes/<name>.npz                  the automatic targets, and the survey of competing minima
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import logging
import os
import struct
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._analysis.point import Point, record_of, recorded_point
from .._analysis.results import Results
from .._core.arrays import Array
from .._core.errors import InputError, StorageError
from .._core.files import replacing, write_bytes
from .._core.findings import failure
from .._core.monitor import State
from .._core.spill import mapped
from .._core.version import FORMAT_VERSION
from .._output.hdf5 import from_tally, require_known_format
from .._output.write import RESULTS_FILE, STORE, read_results
from .._sampling.tally import Tally, merge_all
from .._transition import result as transitions
from .._transition.result import Transition
from .._transition.times import PassageTimes
from .inputs import user_path

_log = logging.getLogger("spectral_instanton")
_DAMAGE = (zipfile.BadZipFile, EOFError, ValueError, KeyError, NotImplementedError)


def write_part(path: Path, state: State) -> None:
    """Arrays as .npy members of a zip file, whose checksums show damage; everything else as JSON."""
    arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
    rest = json.dumps({name: state[name] for name in state if name not in arrays}, default=lambda v: v.tolist())
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, json=np.frombuffer(rest.encode(), np.uint8), **arrays)  # type: ignore[arg-type]


def read_part(path: Path, only: tuple[str, ...] | None = None) -> State | None:
    """None if the part is missing or damaged."""
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as part:
            arrays = {}
            for name in (name for name in (part.files if only is None else only) if name != "json"):
                large = mapped(part.zip, file, name) if name in ("u", "p") else None
                arrays[name] = part[name] if large is None else large
            return json.loads(part["json"].tobytes()) | arrays
    except FileNotFoundError:
        return None
    except _DAMAGE:
        _log.warning("%s is truncated or damaged; a run computes that part again", path)
        return None
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error


def parts_of(checkpoint: Path) -> list[Path]:
    """The files in which ranks that share the fields keep their slabs."""
    return list(checkpoint.parent.glob(f"{checkpoint.stem}~*.npz"))


def _name(*numbers: Any) -> str:
    values = [value + 0.0 for part in numbers for value in np.asarray(part).ravel().tolist()]
    return f"{values[0]:.6g}-{hashlib.sha256(struct.pack(f'<{len(values)}d', *values)).hexdigest()[:12]}"


def point_name(target: Array) -> str:
    return f"{_name(target)}.npz"


def sampling_jobs(settings: dict[str, Any]) -> Iterator[tuple[str, float, Any]]:
    """The name in the store, the noise and the target of every estimate. Linear ones share their samples."""
    method = settings.get("sampling", {}).get("method")
    targets = dict.fromkeys(map(tuple, target_table(settings).tolist() if method else ()))
    for noise in settings["pdf"]["noise"] if method else ():
        for target in [None] if method in ("direct", "mixture", "splitting") else targets:
            yield job_name(method, noise, target), noise, target and np.array(target)


def job_name(method: str, noise: float, target: Any) -> str:
    return _name(*{"linear": (target,), "ibis": (target, noise)}.get(method, (noise,)))


def target_table(settings: dict[str, Any]) -> Array:
    targets = settings.get("instanton", {}).get("targets")
    return np.array(targets).reshape(len(targets), -1) if isinstance(targets, list) else np.zeros((0, 1))


class Store:
    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.root = directory / STORE
        self._header = self.root / "run.json"
        self.transition_checkpoint, self._transition = (
            self.root / kind / "transition.npz" for kind in ("checkpoints", "points")
        )

    def header(self) -> dict[str, Any] | None:
        try:
            header = json.loads(self._header.read_bytes())
            require_known_format(header["format_version"], self._header)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, OSError) as error:
            raise StorageError(
                f"cannot read {self._header}: it is truncated, damaged or unreadable ({error})"
            ) from None
        return header

    def write_header(self, settings: dict[str, Any], fingerprint: dict[str, Any]) -> None:
        header = {"format_version": FORMAT_VERSION, "settings": settings, "fingerprint": fingerprint}
        write_bytes(self._header, json.dumps(header, indent=1).encode())

    def point_path(self, target: Array) -> Path:
        return self.root / "points" / point_name(target)

    def point_names(self) -> set[str]:
        """One listing spares the file server a request for every target."""
        return set(os.listdir(self.root / "points")) if (self.root / "points").is_dir() else set()

    def checkpoint_path(self, target: Array) -> Path:
        return self.root / "checkpoints" / f"{_name(target)}.npz"

    def write_point(self, point: Point, effort: Any = None) -> None:
        """`effort` holds the limits under which the point was tried."""
        target = np.atleast_1d(point.target)
        write_part(
            self.point_path(target),
            {"summary": record_of(point), "effort": effort, "branches": point.branches} | point.arrays,
        )
        for path in (self.checkpoint_path(target), *parts_of(self.checkpoint_path(target))):
            with contextlib.suppress(OSError):
                path.unlink()

    def read_point(self, target: Array, effort: Any = None) -> Point | None:
        """The stored point. With `effort`, as a run reads it: all bytes checked, and a failure under other
        limits does not count."""
        path = self.point_path(target)
        state = read_part(path, ("branches",) if effort is None else None)
        if state is None or (effort not in (None, state["effort"]) and state["summary"]["status"] != "ok"):
            return None
        return recorded_point(state["summary"], state["branches"], functools.partial(_point_arrays, path))

    def write_transition(self, result: Transition, effort: Any = None) -> None:
        own = {"summary": transitions.record_of(result), "effort": effort, "channels": result.channels}
        write_part(self._transition, own | result.arrays)
        with contextlib.suppress(OSError):
            self.transition_checkpoint.unlink()

    def read_transition(self, effort: Any = None) -> Transition | None:
        """With `effort`, a failure under other limits does not count."""
        if (state := read_part(self._transition)) is None:
            return None
        summary, stored, channels = (state.pop(name) for name in ("summary", "effort", "channels"))
        stale = effort not in (None, stored) and summary["status"] != "ok"
        return None if stale else transitions.recorded_transition(summary, channels=channels, arrays=state)

    def noted(self, name: str, key: Any, work: Callable[[], State]) -> State:
        """The result of work for the whole run, which is done unless it is stored under the same key."""
        path = self.root / "notes" / f"{name}.npz"
        if (state := read_part(path) or {}).get("key") != key:
            write_part(path, state := work() | {"key": key})
        return state

    def write_block(self, job: str, block: range, tally: Tally) -> None:
        write_part(self.root / "samples" / f"{job}_{block.start}_{block.stop}.npz", tally)

    def blocks(self) -> dict[str, list[range]]:
        """The stored blocks of every job, by their start and then the longest first."""
        found = defaultdict(list)
        for path in (self.root / "samples").glob("*_*_*.npz"):
            job, start, stop = path.stem.rsplit("_", 2)
            if start.isdigit() and stop.isdigit():
                found[job].append(range(int(start), int(stop)))
        return {job: sorted(ranges, key=lambda block: (block.start, -block.stop)) for job, ranges in found.items()}

    def tally(self, job: str, stored: list[range], samples: int) -> tuple[Tally | None, list[range]]:
        """The sum of the blocks among the first `samples` samples, and the stretches that are missing."""
        total = None
        gaps = []
        reached = 0
        for block in stored:
            path = self.root / "samples" / f"{job}_{block.start}_{block.stop}.npz"
            if reached <= block.start and block.stop <= samples and (part := read_part(path)):
                total = merge_all([part] if total is None else [total, part])
                gaps.append(range(reached, block.start))
                reached = block.stop
        return total, [gap for gap in (*gaps, range(reached, samples)) if gap]

    def results(self, settings: dict[str, Any]) -> Results | Transition:
        """What is finished so far. What is not has the status "pending"."""
        advice = "run the same command again to continue"
        tallies = []
        stored = self.blocks()
        for job, noise, _ in sampling_jobs(settings):
            tally = self.tally(job, stored.get(job, []), settings["sampling"]["samples"])[0]
            if tally is not None and tally["sum_samples"] > 1:
                tallies.append((tally, noise))
        if "transition" in settings:
            found = self.read_transition() or Transition(findings=(failure("search", "pending", advice),))
            samples = [PassageTimes(tally) for tally, _ in tallies]
            return dataclasses.replace(found, noise=settings["pdf"]["noise"], samples=samples, settings=settings)
        names = self.point_names()
        points = [
            (point_name(target) in names and self.read_point(target))
            or Point.failed(target, failure("convergence", "pending", advice))
            for target in target_table(settings)
        ]
        return Results(points, settings["pdf"]["noise"], [from_tally(*part) for part in tallies], settings)

    def restore(self, results: Results | Transition) -> None:
        """Fill the store from an assembled results.h5."""
        if isinstance(results, Transition) and results.status != "pending":
            self.write_transition(results)
        for point in results if isinstance(results, Results) else ():
            if point.status != "pending":
                self.write_point(point)
        for part in results.samples:
            self.write_block(
                job_name(part.method, part.noise, getattr(part, "target", None)), range(part.samples), part.tally
            )

    def discard(self, *kinds: str) -> None:
        for kind in kinds:
            for path in (self.root / kind).glob("*.npz"):
                os.unlink(path)


def _point_arrays(path: Path) -> dict[str, Array]:
    state = read_part(path) or {}
    return {name: value for name, value in state.items() if name not in ("summary", "effort", "branches")}


def load(path: str | Path) -> Any:
    """The Results or the Transition that a run or `save` has written.

    Args:
        path: A directory of results, also while its run is going, or a results.h5.
    """
    place = user_path(path)
    place = place.parent if place.suffix == ".toml" else place
    if place.is_dir():
        store = Store(place)
        if header := store.header():
            return store.results(header["settings"])
        place /= RESULTS_FILE
    if not place.exists():
        raise InputError(f"there are no results at {path}")
    return read_results(place)[0]
