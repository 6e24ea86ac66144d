"""Studies: one file that varies any settings over many run directories."""

import contextlib
import hashlib
import itertools
import json
import math
import re
import shutil
import uuid
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._core import checks
from .._core.errors import InputError, StorageError
from .._core.files import cannot_write, write_bytes
from .._core.parallel import ALONE, Team
from .._core.progress import Progress
from .._core.version import FORMAT_VERSION
from .._output import tables
from .._output.hdf5 import require_known_format
from .._transition.result import Transition, summary_of
from .inputs import user_path
from .locks import locked
from .runner import Outcome, execute, stop_notice
from .schema import SCHEMA
from .settings import Settings, resolve, spelling_in, with_value
from .setup import DensitySetup, TransitionSetup, setup_from
from .stopping import EXIT_STOPPED
from .store import Store, load
from .watch import Stop

INDEX_FILE = "study.json"
MAX_RUNS = 10_000


@dataclass
class Member:
    """One run of a study."""

    name: str
    values: dict[str, Any]
    settings: Settings


def _varied(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML reads model.viscosity = […] as nested tables; a quoted key stays whole."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _varied(value, f"{prefix}{key}.")
        elif not isinstance(value, list) or not value:
            raise InputError(f"study.vary: {prefix}{key} must be a list of values, not {value!r}")
        else:
            section, _, rest = f"{prefix}{key}".partition(".")
            section = checks.choice("section in study.vary", section, SCHEMA)
            yield f"{section}.{spelling_in(SCHEMA[section], rest)}", value


def _canonical(value: Any) -> Any:
    """1000, 1000.0 and 1e3 name the same run."""
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    if isinstance(value, dict):
        return {key: _canonical(item) for key, item in sorted(value.items())}
    if value == math.inf:
        return "inf"
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def _text(value: Any) -> str:
    return value if isinstance(value := _canonical(value), str) else json.dumps(value, default=str)


def _short_names(keys: Collection[str]) -> list[str]:
    short = [key.rsplit(".", 1)[-1] for key in keys]
    return [key if short.count(last) > 1 else last for key, last in zip(keys, short, strict=True)]


def _label(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {_text(v)}" for name, v in zip(_short_names(values), values.values(), strict=True))


def _directory_name(values: dict[str, Any]) -> str:
    """Depends on the run's own values alone, so it stays the same as the study grows."""
    labels = _short_names(values)
    parts = {f"{label}-{_text(value)}": value for label, value in zip(labels, values.values(), strict=True)}
    full = "_".join(sorted(parts))
    # Lists and tables are too long to read in a name; the hash stands for them.
    readable = "_".join(sorted(part for part, value in parts.items() if not isinstance(value, list | dict))) or "run"
    safe = re.sub(r"[^a-z0-9._+-]+", "-", readable.lower()).strip("-.")
    if safe == full and len(full) <= 80:
        return safe
    return f"{safe[:60].rstrip('-')}-{hashlib.sha256(full.encode()).hexdigest()[:8]}"


def members(raw: Settings, directory: Path, check: Callable[[], None] = lambda: None) -> list[Member]:
    """`check` is called for each, and may raise to stop."""
    study = raw["study"]
    base = {name: table for name, table in raw.items() if name != "study"}
    if not isinstance(study.get("vary"), dict) or not (pairs := list(_varied(study["vary"]))):
        raise InputError("a study needs a table [study.vary], with lines such as model.viscosity = [0.5, 1.0]")
    keys, lists = zip(*pairs, strict=True)
    if len(set(keys)) < len(keys):
        raise InputError("study.vary names a key twice")
    zipped = checks.choice("study.mode", study.get("mode", "product"), ("product", "zip")) == "zip"
    if zipped and len(set(map(len, lists))) > 1:
        raise InputError(f"a zipped study needs lists of equal length, not of {[len(values) for values in lists]}")
    checks.count("the number of runs", len(lists[0]) if zipped else math.prod(map(len, lists)), 1, MAX_RUNS)
    found = {}
    for combination in zip(*lists, strict=True) if zipped else itertools.product(*lists):
        values = dict(zip(keys, combination, strict=True))
        settings = base
        for key, value in values.items():
            settings = with_value(settings, key, value)
        check()
        resolve(settings, directory)
        found[_directory_name(values)] = Member(_directory_name(values), values, settings)
    return list(found.values())


def setup_of(member: Member, directory: Path, team: Team = ALONE) -> DensitySetup | TransitionSetup:
    try:
        setup = setup_from(member.settings, directory, team)
    except InputError as error:
        raise InputError(f"{member.name}: {error}") from None
    return setup


def read_index(out: Path) -> list[dict[str, Any]] | None:
    try:
        index = json.loads((out / INDEX_FILE).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, OSError) as error:
        raise StorageError(f"cannot read {out / INDEX_FILE} ({error}): run the study again to rebuild it") from None
    require_known_format(index["format_version"], out / INDEX_FILE)
    return list(index["runs"])


def _started(out: Path) -> Iterator[tuple[dict[str, Any], Any]]:
    for run in read_index(out) or []:
        if Store(out / run["name"]).header():
            yield run, load(out / run["name"])


def load_study(path: str | Path) -> list[tuple[dict[str, Any], Any]]:
    """The varied values and the results of every run of a study that has started, in the study's order.

    Args:
        path: The directory of the study's results.
    """
    if read_index(user_path(path)) is None:
        raise InputError(f"there is no study at {path}")
    return [(run["values"], results) for run, results in _started(user_path(path))]


def summarise(out: Path, figure: bool) -> None:
    """study.csv and study.png. Jobs of an array take turns, so the last to finish writes the whole."""
    with locked(out / ".study-lock", patience=600):
        runs = list(_started(out))
        rows = [
            {"run": run["name"]}
            | {key: value if type(value) in (int, float) else _text(value) for key, value in run["values"].items()}
            | row
            for run, results in runs
            for row in ([summary_of(results)] if isinstance(results, Transition) else tables.instanton_rows(results))
        ]
        tables.write_csv(out / "study.csv", rows)
        if figure:
            from .._output import figures, transition_figures  # matplotlib is slow to import

            labelled = {_label(run["values"]): results for run, results in runs}
            if any(isinstance(results, Transition) for results in labelled.values()):
                transition_figures.arrhenius_figure({k: r for k, r in labelled.items() if r.arrays}, out / "study.png")
            else:
                figures.study_figure({k: r for k, r in labelled.items() if len(r)}, out / "study.png")


def _claim(claims: Path, index: int) -> bool:
    """Creating a directory is atomic, on network file systems too, and needs no rank to be listening."""
    try:
        (claims / str(index)).mkdir(parents=True)
    except FileExistsError:
        return False
    except OSError as error:
        raise cannot_write(claims, error) from None
    return True


def run_study(
    runs: list[Member], directory: Path, out: Path, index: int | None, team: Team, stop: Stop, overwrite: bool
) -> Outcome:
    """Each rank takes the next run that is free. With fewer runs than ranks, all ranks share each run."""
    chosen = runs if index is None else [runs[checks.count("--index", index, 0, len(runs) - 1)]]
    crew = team if len(chosen) < team.size else ALONE

    def validate() -> None:
        for member in chosen if crew is team else chosen[team.rank :: team.size]:
            crew.each(stop.check)
            setup_of(member, directory, crew)

    team.each(validate)
    listing = {"format_version": FORMAT_VERSION, "runs": [{"name": run.name, "values": run.values} for run in runs]}

    def begin() -> Path:
        try:
            with contextlib.suppress(StorageError):
                read_index(out)
            write_bytes(out / INDEX_FILE, json.dumps(listing, indent=1).encode())
        except StorageError as error:
            raise InputError(str(error)) from None
        return out / f".claims-{uuid.uuid4().hex}"

    claims = team.leader(begin)
    outcomes: dict[str, Outcome] = {}

    def work() -> None:
        for number, member in enumerate(chosen):
            if reason := next(filter(None, crew.collect(stop.reason)), ""):
                outcomes["study"] = Outcome(EXIT_STOPPED, [stop_notice(reason)])
                return
            if crew.leader(lambda: _claim(claims, number)):  # noqa: B023
                try:
                    outcomes[member.name] = execute(
                        setup_from(member.settings, directory, crew), out / member.name, crew, stop, overwrite, True
                    )
                except InputError as error:
                    outcomes[member.name] = Outcome(2, [f"error: {error}"])
                progress.update()

    try:
        with Progress("runs started", len(chosen), lambda: len(list(claims.glob("*"))), team.leads) as progress:
            team.each(work)
    finally:
        if team.leads:
            shutil.rmtree(claims, ignore_errors=True)
    merged = {name: outcome for part in team.collect(outcomes) for name, outcome in part.items()}
    statuses = [outcome.status for outcome in merged.values()]
    status = EXIT_STOPPED if EXIT_STOPPED in statuses else max(statuses)
    drawn = resolve(chosen[0].settings, directory)["output"]["figures"] and status != EXIT_STOPPED
    team.leader(lambda: summarise(out, drawn))
    names = [name for name in [*(member.name for member in chosen), "study"] if name in merged]
    return Outcome(status, [f"{name}: " + "\n".join(merged[name].lines) for name in names])
