"""What each command does. All return the exit status."""

import logging
import os
import platform
import sys
import time
from argparse import Namespace
from pathlib import Path

from .._core import checks, memory, parallel, threads
from .._core.errors import InputError, Stopped
from .._core.files import cache_directory, write_bytes
from .._output.hdf5 import package_versions
from .._output.write import write_figures
from .._spectral import fftw
from . import estimates, study, templates
from .directory import differences, refusal, stored_fingerprint
from .inputs import user_path
from .locks import is_busy
from .runner import Outcome, execute, judge, stop_notice
from .settings import RUN_FILE, read_settings, run_file
from .setup import setup_from
from .stopping import EXIT_STOPPED, StopRequest
from .store import Store, load
from .watch import Stop

_log = logging.getLogger("spectral_instanton")


def _out(arguments: Namespace, file: Path) -> Path:
    return user_path(arguments.out) if arguments.out else file.parent


def run(arguments: Namespace, team: parallel.Team, request: StopRequest) -> int:
    file = run_file(arguments.path)
    raw = team.leader(lambda: read_settings(file, arguments.set))
    out = _out(arguments, file)
    if team.size > 1:
        _log.info("%d ranks on %s", team.size, parallel.library_version())
        if "OMPI_COMM_WORLD_SIZE" in os.environ:
            _log.info("to stop cleanly, send mpirun SIGUSR1: on SIGTERM or Ctrl-C it kills the ranks within a second")
    stop = Stop(request, team)
    try:
        if "study" in raw:
            runs = team.each(lambda: study.members(raw, file.parent, stop.check))
            outcome = study.run_study(runs, file.parent, out, arguments.index, team, stop, arguments.overwrite)
        elif arguments.index is not None:
            raise InputError(f"--index picks a run of a study, but {file} has no [study] section")
        else:
            outcome = execute(
                team.each(lambda: setup_from(raw, file.parent, team)), out, team, stop, arguments.overwrite
            )
    except Stopped as reason:
        outcome = Outcome(EXIT_STOPPED, [stop_notice(str(reason))])
    except parallel.EXPECTED_FAILURES:
        stop.alarm.close()
        raise
    stop.alarm.close()
    if team.leads:
        print(*outcome.lines, f"results in {out} ({time.monotonic() - request.started:.1f} s)", sep="\n", flush=True)
    team.wait_for_all()  # a launcher may end the job when the first rank leaves with a status other than 0
    return outcome.status


def _verified(place: Path, arguments: Namespace, team: parallel.Team, stop: Stop) -> Outcome:
    """The settings are those that the results were made with, whatever has become of the run file."""
    settings = team.leader(lambda: load(place).settings)
    if "model" not in settings:
        raise InputError(f"{place} was not written by a run, so its problem is unknown: use verify(results) in Python")
    if "instanton" in settings and not isinstance(settings["instanton"]["targets"], list):
        raise InputError(f"{place} holds no results yet: finish the run first")
    given = {name: value for name in ("samples", "seed") if (value := getattr(arguments, name)) is not None}
    settings["verify"] = settings.get("verify", {}) | given
    return execute(team.each(lambda: setup_from(settings, place, team)), place, team, stop, False, only_verify=True)


def verify(arguments: Namespace, team: parallel.Team, request: StopRequest) -> int:
    place = _results_place(arguments.path)
    stop = Stop(request, team)
    status = 0
    place = place.parent if place.is_file() else place
    runs = team.leader(lambda: study.read_index(place))
    try:
        for name in [""] if runs is None else [member["name"] for member in runs]:
            if name and not team.leader(lambda: Store(place / name).header()):  # noqa: B023
                outcome = Outcome(1, ["not started"])
            else:
                outcome = _verified(place / name, arguments, team, stop)
            if team.leads:
                print(f"{name}: " * bool(name) + "\n".join(outcome.lines), flush=True)
            if (status := max(status, outcome.status)) == EXIT_STOPPED:
                break
    except parallel.EXPECTED_FAILURES:
        stop.alarm.close()
        raise
    stop.alarm.close()
    if runs is not None:
        team.leader(lambda: study.summarise(place, figure=False))
    return status


def check(arguments: Namespace) -> int:
    file = run_file(arguments.path)
    raw = read_settings(file, arguments.set)
    out = _out(arguments, file)
    runs = study.members(raw, file.parent) if "study" in raw else [study.Member("", {}, raw)]
    for index, member in enumerate(runs):
        setup = study.setup_of(member, file.parent) if member.name else setup_from(raw, file.parent)
        store = Store(out / member.name)
        if (old := stored_fingerprint(store)[0]) and (changed := differences(old, setup.fingerprint())):
            raise refusal(store, changed)
        print(*[f"--index {index}: {member.name}"] * bool(member.name), *estimates.describe(setup), sep="\n")
    print(f"{file} is valid")
    return 0


def _status_lines(place: Path) -> list[str]:
    lines = judge(load(place)).lines
    return [lines[0] + " (running)" * is_busy(Store(place).root / "lock"), *lines[1:]]


def _results_place(path: str) -> Path:
    place = user_path(path)
    return place.parent if place.suffix == ".toml" else place


def status(arguments: Namespace) -> int:
    place = _results_place(arguments.path)
    runs = study.read_index(place)
    if runs is None:
        started = not (place / RUN_FILE).exists() or Store(place).header() or (place / "results.h5").exists()
        print(*(_status_lines(place) if started else ["not started"]), sep="\n")
    for index, member in enumerate(runs or []):
        lines = _status_lines(place / member["name"]) if Store(place / member["name"]).header() else ["not started"]
        print(f"{index} {member['name']}: " + "\n".join(lines))
    return 0


def plot(arguments: Namespace) -> int:
    place = _results_place(arguments.path)
    if study.read_index(place) is None:
        results = load(place)
        place = place if place.is_dir() else place.parent
        write_figures(results, place)
    else:
        study.summarise(place, figure=True)
    print(f"figures in {place}")
    return 0


def init(arguments: Namespace) -> int:
    name = checks.choice("equation", arguments.equation, templates.NAMES)
    directory = user_path(arguments.directory)
    files = {RUN_FILE: templates.run_file_text(name)} | ({"model.py": templates.OWN_MODEL} if name == "own" else {})
    for file in files:
        if (directory / file).exists():
            raise InputError(f"{directory / file} exists already: choose another directory")
    for file, text in files.items():
        write_bytes(directory / file, text.encode())
        print(f"wrote {directory / file}")
    return 0


def info(_: Namespace) -> int:
    try:
        library = parallel.library_version()
    except InputError as error:
        library = f"none ({error})"
    pools = [f"{pool['internal_api']} {pool['num_threads']}" for pool in threads.controller().info()]
    facts = package_versions() | {
        "python": f"{platform.python_version()} ({sys.executable})",
        "MPI library": library,
        "threads": f"1 a rank unless resources.threads is set (outside a run: {', '.join(pools)})",
        "compiled FFT path": "in use" if fftw.library() else "not in use; the slower pyFFTW fallback is",
        "memory budget": f"{memory.default_budget() / memory.GIB:.1f} GiB a rank",
        "cache": str(cache_directory()),
    }
    print(*(f"{name}: {value}" for name, value in facts.items()), sep="\n")
    return 0
