"""One run, from its settings to its files."""

import contextlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from .._analysis.band import add_band
from .._analysis.comparison import remark_on_theory
from .._analysis.results import Results, featured_point
from .._analysis.sweep import sweep
from .._analysis.targets import automatic_targets
from .._core.arrays import Array
from .._core.errors import ComputationError, InputError, Stopped, StorageError
from .._core.files import write_bytes
from .._core.findings import notes_of
from .._core.parallel import Team
from .._core.progress import Progress
from .._core.spill import spilling_to
from .._core.threads import limited_to
from .._output.write import write_data, write_figures
from .._sampling.distribution import Distribution
from .._transition.result import Transition
from .._transition.times import PassageTimes
from .._verification.verify import stored_checks
from .directory import prepare
from .locks import locked
from .passages import TransitionRun
from .sampling import draw_missing
from .settings import RUN_FILE
from .setup import DensitySetup, Setup, TransitionSetup
from .stopping import EXIT_STOPPED
from .store import Store, point_name, sampling_jobs
from .verification import verify_missing
from .watch import Stop, StopsOnly, StoreLedger, effort_of


@dataclass
class Outcome:
    """The exit status and the closing summary."""

    status: int
    lines: list[str]


def _notes(results: Results) -> list[str]:
    """Failures, then warnings. Those of a kind are told once, by the first target that has them."""
    notes = [(f"a = {p.target}", f"{p.status}: {p.advice}") for p in results if p.status not in ("ok", "pending")]
    notes += [(f"a = {point.target}", f"warning: {warning}") for point in results for warning in point.warnings]
    notes += [(f"ε = {part.noise:g}", f"warning: {warning}") for part in results.samples for warning in part.warnings]
    notes += [(f"a = {point.target}", f"note: {note}") for point in results for note in notes_of(point)]
    for part in results.samples:
        if isinstance(part, Distribution) and (remark := remark_on_theory(results, part)):
            notes.append((f"ε = {part.noise:g}", f"note: {remark}"))
    kinds: dict[str, list[str]] = {}
    for place, note in notes:
        kinds.setdefault("".join(filter(str.isalpha, note)), []).append(f"  {place}: {note}")
    return [f"{first} (and {len(rest)} more)" if rest else first for first, *rest in kinds.values()]


def _headline(results: Results | Transition) -> tuple[str, bool, list[str]]:
    """What was found, whether that is all, and what else there is to say."""
    if isinstance(results, Transition):
        line = f"transition: {results.status}; action {results.action:.7g}, log_prefactor {results.log_prefactor:.6g}"
        notes = [results.advice] * bool(results.advice) + [f"warning: {warning}" for warning in results.warnings]
        notes += [f"note: {note}" for note in notes_of(results)]
        notes += [f"ε = {part.noise:g}: warning: {warning}" for part in results.samples for warning in part.warnings]
        return line, results.status == "ok", [f"  {note}" for note in notes]
    good = results.status.count("ok")
    pending = results.status.count("pending")
    others = {"failed": len(results) - good - pending, "pending": pending}
    line = f"{good} of {len(results)} targets ok" + "".join(f", {n} {kind}" for kind, n in others.items() if n)
    return line, good == len(results), _notes(results)


def judge(results: Results | Transition) -> Outcome:
    line, complete, notes = _headline(results)
    if "sampling" in results.settings:
        wanted = len(list(sampling_jobs(results.settings))) * results.settings["sampling"]["samples"]
        drawn = sum(part.samples for part in results.samples)
        values = [part.log_rate if isinstance(part, PassageTimes) else part.log_pdf for part in results.samples]
        complete &= drawn == wanted and not any(np.isnan(value).any() for value in values)
        line += f"; {drawn} of {wanted} samples"
    if "verify" in results.settings:
        found = stored_checks(results)
        complete &= len(found) == (len(results) if isinstance(results, Results) else 1) and all(
            check.agrees for check in found
        )
        line += f"; {found.summary}"
    return Outcome(0 if complete else 1, [line, *notes])


def _finish(setup: Setup, store: Store, fingerprint: dict[str, object], stopped: str) -> Outcome:
    results = store.results(setup.settings)
    figures = setup.settings["output"]["figures"] and not stopped
    featured = featured_point(results) if isinstance(results, Results) else None
    if figures and featured is not None and add_band(setup.level, featured):
        store.write_point(featured, effort_of(setup.settings))
    write_data(results, store.directory, {"fingerprint": fingerprint})
    if figures:
        write_figures(results, store.directory)
    outcome = judge(results)
    if stopped:
        outcome = Outcome(EXIT_STOPPED, [*outcome.lines, stop_notice(stopped)])
    return outcome


def stop_notice(reason: str) -> str:
    return f"stopped by {reason}: run the same command again to continue"


def _choose_targets(setup: DensitySetup, store: Store, stop: Stop, fingerprint: dict[str, object]) -> Array:
    """Or take those that an earlier start of this run chose. The store's settings then list them."""
    noise = setup.settings["pdf"]["noise"]

    def choose() -> dict[str, Array]:
        with limited_to(setup.level.resources.threads):
            return {
                "targets": automatic_targets(setup.level, setup.plan.search, noise, setup.probability, StopsOnly(stop))
            }

    chosen = store.noted("targets", [min(noise), max(noise), setup.probability], choose)
    targets = chosen["targets"]
    wanted = setup.settings["instanton"]["targets"]
    if isinstance(wanted, dict):
        targets = np.linspace(targets[0], targets[-1], wanted["count"])
    listed = setup.settings["instanton"] | {"targets": targets[:, 0].tolist()}
    store.write_header(setup.settings | {"instanton": listed}, fingerprint)
    return targets


def _densities(
    setup: DensitySetup, store: Store, team: Team, stop: Stop, fingerprint: dict[str, object], shown: bool
) -> None:
    targets = setup.targets
    if targets is None:
        targets = setup.targets = team.leader(lambda: _choose_targets(setup, store, stop, fingerprint))
        setup.settings["instanton"]["targets"] = targets[:, 0].tolist()
    names = {point_name(target) for target in targets}
    with (
        Progress("targets", len(names), lambda: len(names & store.point_names()), shown) as progress,
        spilling_to(store.root),
    ):
        sweep(setup.level, targets, setup.plan, team, StoreLedger(store, setup.settings, stop, progress))
    if "sampling" in setup.settings:
        draw_missing(setup, store, team, stop, shown)
    if "verify" in setup.settings:
        verify_missing(setup, store, team, stop, shown)


def _transition(run: TransitionRun, settings: dict[str, Any], only_verify: bool) -> None:
    if not only_verify:
        run.search()
    if "sampling" in settings and not only_verify:
        run.sample()
    if "verify" in settings:
        run.verify()


def execute(
    setup: DensitySetup | TransitionSetup,
    out: Path,
    team: Team,
    stop: Stop,
    overwrite: bool,
    in_study: bool = False,
    only_verify: bool = False,
) -> Outcome:
    """Do what is missing in `out`. A study's runs show no progress of their own, and get a run file."""
    store = Store(out)
    shown = team.leads and not in_study
    team.each(lambda: setup.check_fit(team.size))
    with contextlib.ExitStack() as held:

        def take_hold() -> dict[str, object]:
            fingerprint = setup.fingerprint()
            try:
                held.enter_context(locked(store.root / "lock"))
                prepare(store, setup.settings, fingerprint, overwrite)
                if in_study:
                    write_bytes(out / RUN_FILE, tomli_w.dumps(setup.settings).encode())
            except StorageError as error:
                raise InputError(str(error)) from None
            return fingerprint

        fingerprint = team.leader(take_hold)
        stopped = ""
        try:
            if isinstance(setup, TransitionSetup):
                _transition(TransitionRun(setup, store, team, stop, shown), setup.settings, only_verify)
            elif only_verify:
                verify_missing(setup, store, team, stop, shown)
            else:
                _densities(setup, store, team, stop, fingerprint, shown)
        except (Stopped, ComputationError) as reason:
            if isinstance(setup, DensitySetup) and setup.targets is None:
                if isinstance(reason, Stopped):
                    return Outcome(EXIT_STOPPED, [stop_notice(str(reason))])
                return Outcome(1, [f"no targets could be chosen: {reason}"])
            if not isinstance(reason, Stopped):
                raise
            stopped = str(reason)
        return team.leader(lambda: _finish(setup, store, fingerprint, stopped))
