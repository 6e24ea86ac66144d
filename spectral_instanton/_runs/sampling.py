"""The [sampling] stage of a run: draw the blocks that the store lacks."""

import functools
import logging
from collections.abc import Callable
from typing import Any

from .._analysis.point import rebuilt
from .._core.codec import decode, encode, shared
from .._core.errors import ComputationError, InputError
from .._core.monitor import State
from .._core.parallel import ALONE, Team
from .._core.progress import Progress
from .._core.threads import limited_to
from .._sampling.direct import DirectSampler
from .._sampling.ibis import IbisSampler
from .._sampling.linear import LinearSampler
from .._sampling.mixture import MixtureSampler
from .._sampling.mixture_plan import plan_mixture
from .._sampling.tally import MAX_SAMPLES, Sampler, blocks
from .setup import DensitySetup
from .store import Store, sampling_jobs
from .watch import Stop, StopsOnly

_log = logging.getLogger("spectral_instanton")


def _missing(setup: DensitySetup, store: Store) -> dict[str, tuple[float, Any, list[range]]]:
    """For each job that can be done: its noise, its target (for direct, its bins), and what is missing."""
    options = setup.settings["sampling"]
    stored = store.blocks()
    jobs = {}
    for job, noise, target in sampling_jobs(setup.settings):
        if job in jobs:
            continue
        tally, gaps = store.tally(job, stored.get(job, []), options["samples"])
        if gaps and target is None:
            # Bins must match those of every stored block, also of one beyond the present count.
            tally = tally or store.tally(job, stored.get(job, []), 10**18)[0]
            try:
                sampler = DirectSampler(setup.level, noise, options["seed"], options.get("bin_width"), tally, ALONE)
                jobs[job] = (noise, {"width": sampler.width, "centre": sampler.centre} | sampler.layout, gaps)
            except ComputationError as error:
                _log.warning("no samples: %s", error)
        elif gaps:
            point = store.read_point(target)
            if point is not None and point.status == "ok" and "xi" in point.arrays:
                jobs[job] = (noise, target, gaps)
    return jobs


def _stored_plan(setup: DensitySetup, store: Store, job: str, noise: float, stop: Stop) -> dict[str, Any]:
    """The mixture's instantons and pilots can take long, and all its blocks must share them."""
    options = setup.settings["sampling"]
    wanted: list[Any] = [options["probability"], options.get("bin_width")]

    starts = setup.plan.search.starts

    def plan() -> State:
        _log.info("ε = %g: finding the instantons of the mixture, and the steps and grid that its paths need", noise)
        with limited_to(setup.level.resources.threads):
            return encode(plan_mixture(setup.problem, noise, wanted[0], wanted[1], StopsOnly(stop), starts))

    return decode(store.noted(f"mixture-{job}", wanted, plan), setup.level)


def _draw_mixtures(setup: DensitySetup, store: Store, team: Team, stop: Stop, shown: bool) -> None:
    """One noise strength after the other, since each has a level of its own."""
    options = setup.settings["sampling"]

    def draw_job(job: str, noise: float) -> None:
        stored = team.leader(lambda: store.blocks().get(job, []))
        if not (gaps := team.leader(lambda: store.tally(job, stored, options["samples"])[1])):
            return
        plan = team.each(lambda: _stored_plan(setup, store, job, noise, stop) if team.leads else None)
        earlier = team.leader(lambda: store.tally(job, stored, MAX_SAMPLES)[0])
        sampler = MixtureSampler(shared(team, plan, setup.level), options["seed"], earlier)
        parts = [blocks(sampler.discrete.planner, sampler.passes, gap, team.size) for gap in gaps]
        with limited_to(setup.level.resources.threads):
            draw_blocks([(job, block) for part in parts for block in part], lambda _: sampler, store, team, stop, shown)

    for job, noise, _ in sampling_jobs(setup.settings):
        try:
            draw_job(job, noise)
        except (ComputationError, InputError) as error:
            _log.log(logging.WARNING * team.leads, "no samples at ε = %g: %s", noise, error)


def draw_missing(setup: DensitySetup, store: Store, team: Team, stop: Stop, shown: bool) -> None:
    level = setup.level
    options = setup.settings["sampling"]
    workers = team if level.planner.slabs == 1 else ALONE
    if options["method"] == "mixture":
        _draw_mixtures(setup, store, team, stop, shown)
        return
    jobs = team.each(lambda: workers.leader(lambda: _missing(setup, store)))

    @functools.lru_cache(maxsize=1)
    def sampler_for(job: str) -> Sampler:
        noise, subject, _ = jobs[job]
        if options["method"] == "direct":
            return DirectSampler(level, noise, options["seed"], None, subject, ALONE)
        point = store.read_point(subject)
        assert point is not None
        if options["method"] == "linear":
            return LinearSampler(rebuilt(point, level, setup.plan.search), options["seed"], options["dirichlet"])
        return IbisSampler(rebuilt(point, level, setup.plan.search), noise, options["seed"], options["width"])

    passes = LinearSampler.passes if options["method"] == "linear" else Sampler.passes
    ranks = 1 if len(jobs) >= 8 * workers.size else workers.size
    work = [
        (job, block)
        for job, (*_, gaps) in jobs.items()
        for gap in gaps
        for block in blocks(level.planner, passes, gap, ranks)
    ]
    with limited_to(level.resources.threads):
        draw_blocks(work, sampler_for, store, team, stop, shown, level.model.space.team)


def draw_blocks(
    work: list[tuple[str, range]],
    sampler_for: Callable[[str], Sampler],
    store: Store,
    team: Team,
    stop: Stop,
    shown: bool,
    slabs: Team = ALONE,
) -> None:
    def drawn() -> int:
        return sum(len(block) for stored in store.blocks().values() for block in stored)

    def draw_mine() -> None:
        for job, block in work[team.rank :: team.size] if slabs.size == 1 else work:
            slabs.each(stop.check)
            slabs.leader(functools.partial(store.write_block, job, block, sampler_for(job).tally(block)))
            progress.update()

    before = team.leader(drawn)
    total = sum(len(block) for _, block in work)
    with Progress("samples", total, lambda: drawn() - before, shown) as progress:
        team.each(draw_mine)
