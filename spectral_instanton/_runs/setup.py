"""From checked settings to a problem and a plan. Everything that can be refused is refused here."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from .._analysis.plan import Plan, Refinement
from .._analysis.sweep import check_fit, target_rows
from .._analysis.targets import DEFAULT_PROBABILITY, require_scalar
from .._core.errors import InputError, TooLarge
from .._core.parallel import ALONE, Team
from .._dynamics.level import Level
from .._dynamics.problem import Problem
from .._dynamics.signature import signature
from .._dynamics.verify import check_if_hand_written
from .._instanton.search import SearchOptions
from .._prefactor.common import require_plain
from .._prefactor.methods import PrefactorOptions
from .._sampling.direct import checked_bin_width
from .._sampling.mixture import checked_probability, require_mixable
from .._transition.sampling import METHODS as SAMPLING_METHODS
from .._transition.sampling import require_splitting
from .._transition.solver import Passage
from .._verification.densities import require_whole_fields
from .containers import content_hash
from .ingredients import equation_in, forcing_in, initial_in, observable_in, random_initial_in, warn_of_idle_parameters
from .inputs import is_python
from .schema import SCHEMA
from .settings import (
    Settings,
    is_file,
    read_settings,
    resolve,
    run_file,
    with_files,
)
from .store import load

_log = logging.getLogger("spectral_instanton")


class Setup:
    """One run, ready to start. `settings` are complete, with the defaults of the model too."""

    settings: Settings
    level: Level

    def check_fit(self, ranks: int) -> None:
        """Refuse what is known not to fit into the memory of so many ranks."""

    def fingerprint(self) -> dict[str, Any]:
        """Everything that finished work depends on, by the name of its key."""
        marks: dict[str, Any] = {}
        for section, table in self.settings.items():
            hashed = with_files(
                section, table, lambda key, text: content_hash(text) if is_file(text) and key != "start" else text
            )
            for name, value in hashed.items():
                if name not in SCHEMA[section] or SCHEMA[section][name].alters:
                    marks[f"{section}.{name}"] = value
        return {"settings": marks, "behaviour": self._behaviour()}

    def _behaviour(self) -> dict[str, float]:
        """Numbers that change if a user's definitions do, even through a file that they import or read."""
        texts: list[str] = []
        for section, table in self.settings.items():
            with_files(section, table, lambda _, text: texts.append(text))
        return signature(self.level) if any(map(is_python, texts)) else {}


class DensitySetup(Setup):
    def __init__(self, raw: Settings, directory: Path, slabs: Team = ALONE) -> None:
        self.settings = settings = resolve(raw, directory)
        equation = equation_in(settings["model"])
        forcing = forcing_in(equation, settings["forcing"], "random_initial" in settings)
        observable = observable_in(equation, settings["observable"])
        resources = settings["resources"]
        prefactor = dict(settings["prefactor"])
        search = dict(settings["instanton"])
        self.problem = problem = Problem(
            equation,
            forcing,
            observable,
            **settings["time"],
            initial=initial_in(equation, settings["model"].get("initial"), settings["time"]["duration"]),
            random_initial=random_initial_in(equation, settings.get("random_initial")),
            correlation_time=settings["forcing"].get("correlation_time"),
            memory=resources.get("memory"),
            threads=resources["threads"],
            sectors=resources.get("sectors"),
            comm=slabs,
        )
        self.level = level = problem.level
        check_if_hand_written(level)
        warn_of_idle_parameters(settings)
        if level.accuracy.automatic:
            settings["time"].setdefault("tolerance", problem.tolerance)
        elif "tolerance" in settings["time"]:
            _log.warning('time.tolerance has no effect: neither time.steps nor model.points is "auto"')
        self.probability = search.pop("probability", DEFAULT_PROBABILITY)
        targets = search.pop("targets")
        if not isinstance(targets, list):
            require_scalar(level)
        # Automatic ones are chosen once the run has begun.
        self.targets = target_rows(level, targets) if isinstance(targets, list) else None
        times = prefactor.pop("times")
        start = search.pop("start", None)
        level.mesh.nearest(times)
        self.plan = Plan(
            SearchOptions(**search),
            None if prefactor["method"] == "none" else PrefactorOptions(**prefactor),
            Refinement(**settings["refine"]) if "refine" in settings else None,
            None if start is None else load(start),
            resources["split"],
            settings["output"].get("snapshots"),
            times,
        )
        if prefactor["method"] == "bvp" or settings.get("sampling", {}).get("dirichlet"):
            require_plain(level, "the Dirichlet part, which the bvp method has too,")
        checked_bin_width(level, settings.get("sampling", {}).get("bin_width"))
        self._check_sampling()

    def _check_sampling(self) -> None:
        options = self.settings.get("sampling", {})
        if options.get("method") == "splitting" or "step" in options:
            raise InputError('sampling.method = "splitting" and sampling.step belong to a [transition]')
        if options.get("method") == "mixture":
            require_mixable(self.level)
            checked_probability("sampling.probability", options.setdefault("probability", self.probability))
            if "bin_width" in options:
                options["bin_width"] = float(np.ravel(options["bin_width"])[0])
        elif "probability" in options:
            raise InputError('sampling.probability belongs to sampling.method = "mixture"')
        if "verify" in self.settings:
            require_whole_fields(self.level)
            if self.plan.prefactor is None:
                raise InputError('[verify] compares densities, so it cannot go with prefactor.method = "none"')

    def check_fit(self, ranks: int) -> None:
        check_fit(self.level, self.plan, ranks)

    def fingerprint(self) -> dict[str, Any]:
        marks = super().fingerprint()
        if self.plan.start is not None:
            marks["settings"]["instanton.start"] = [float(f"{a:.6g}") for a in np.nan_to_num(self.plan.start.action)]
        return marks


class TransitionSetup(Setup):
    def __init__(self, raw: Settings, directory: Path) -> None:
        self.settings = settings = resolve(raw, directory)
        equation = equation_in(settings["model"])
        own = settings["transition"]
        prefactor = settings["prefactor"]
        if settings.get("sampling", {}).get("method", "direct") not in SAMPLING_METHODS:
            raise InputError('the time of a transition is measured by sampling.method = "direct" or "splitting"')
        if "verify" in settings and prefactor["method"] == "none":
            raise InputError('[verify] compares rates, so it cannot go with prefactor.method = "none"')
        self.passage = Passage(
            equation,
            forcing_in(equation, settings["forcing"], False),
            initial_in(equation, own["start"], 0.0, "transition.start"),
            initial_in(equation, own["end"], 0.0, "transition.end") if "end" in own else None,
            SearchOptions(starts=own["starts"], seed=own["seed"]),
            None if prefactor["method"] == "none" else PrefactorOptions(**prefactor),
            own.get("period"),
            **settings["time"],
            correlation_time=settings["forcing"].get("correlation_time"),
            memory=settings["resources"].get("memory"),
            threads=settings["resources"]["threads"],
        )
        self.level = self.passage.level
        settings["time"].setdefault("tolerance", self.level.accuracy.tolerance)
        check_if_hand_written(self.level)
        warn_of_idle_parameters(settings)

    @property
    def replicas(self) -> int:
        """Those of [sampling] by splitting, over all repeats; or 0."""
        options = self.settings.get("sampling", {})
        return options["samples"] if options.get("method") == "splitting" else 0

    def check_fit(self, ranks: int) -> None:
        if self.replicas:
            require_splitting(self.level.planner, self.replicas)


def setup_from(raw: Settings, directory: Path, team: Team = ALONE) -> DensitySetup | TransitionSetup:
    """All of the team call this together. They split the fields if told to, or if nothing else fits."""
    if "transition" in raw:
        return TransitionSetup(raw, directory)
    split = resolve(raw, directory)["resources"]["split"] if team.size > 1 else ""
    try:
        setup = team.each(lambda: DensitySetup(raw, directory, team if split == "fields" else ALONE))
        team.each(lambda: setup.check_fit(team.size))
    except TooLarge as error:
        if split != "auto":
            raise
        try:
            setup = team.each(lambda: DensitySetup(raw, directory, team))
        except InputError as other:
            raise (other if isinstance(other, TooLarge) else error) from None
    return setup


def read_problem(path: str | Path) -> Problem:
    """The Problem that a run file describes.

    Args:
        path: The run file, or the directory that holds it.
    """
    file = run_file(path)
    if "transition" in (raw := read_settings(file)):
        raise InputError(f"{file} describes a transition, which has no observable and so is no Problem")
    return DensitySetup(raw, file.parent).problem
