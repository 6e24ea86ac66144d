"""The stages of a run with a [transition]: its search, its [sampling] and its [verify]."""

import logging

import numpy as np

from .._core.errors import ComputationError, InputError
from .._core.parallel import Team
from .._core.threads import limited_to
from .._sampling.tally import Sampler, blocks
from .._transition.result import Transition
from .._transition.sampling import sampler_for
from .._transition.times import PassageTimes
from .._verification.rates import check_rate, record_rate
from .sampling import draw_blocks
from .setup import TransitionSetup
from .store import Store, job_name, sampling_jobs
from .watch import Checkpoints, Stop, StopsOnly, effort_of

_log = logging.getLogger("spectral_instanton")


class TransitionRun:
    """Every rank calls each stage. It does what the store lacks."""

    def __init__(self, setup: TransitionSetup, store: Store, team: Team, stop: Stop, shown: bool) -> None:
        self._setup = setup
        self._store = store
        self._team = team
        self._stop = stop
        self._shown = shown
        self._effort = effort_of(setup.settings)

    def _solve(self) -> None:
        store = self._store
        team = self._team
        interval = self._setup.settings["resources"]["checkpoint_interval"]
        monitor = StopsOnly(self._stop)
        keeper = Checkpoints(store.transition_checkpoint, interval, self._stop, "transition") if team.leads else None
        found = self._setup.passage.solve(keeper or monitor, team, self._shown)
        team.leader(lambda: store.write_transition(found, self._effort))

    def _stored(self) -> Transition:
        found = self._store.read_transition()
        if found is None:
            raise InputError(f"{self._store.directory} holds no transition yet: finish the run first")
        return found

    def search(self) -> None:
        if self._team.leader(lambda: self._store.read_transition(self._effort) is None):
            self._solve()

    def _missing(self, job: str, samples: int) -> list[range]:
        return self._team.leader(lambda: self._store.tally(job, self._store.blocks().get(job, []), samples)[1])

    def _draw(self, samplers: dict[str, tuple[Sampler, list[range]]]) -> None:
        work = [
            (job, block)
            for job, (sampler, gaps) in samplers.items()
            for gap in gaps
            for block in blocks(sampler.discrete.planner, sampler.passes, gap, self._team.size)
        ]
        with limited_to(self._setup.level.resources.threads):
            draw_blocks(work, lambda job: samplers[job][0], self._store, self._team, self._stop, self._shown)

    def _sampler(
        self, found: Transition, method: str, noise: float, samples: int, seed: int, step: float | None
    ) -> Sampler:
        level = self._setup.level
        monitor = StopsOnly(self._stop)
        return self._team.each(lambda: sampler_for(level, found, method, noise, samples, seed, step, monitor))

    def sample(self) -> None:
        found = self._team.each(self._stored)
        options = self._setup.settings["sampling"]
        samplers = {}
        for job, noise, _ in sampling_jobs(self._setup.settings):
            if gaps := self._missing(job, options["samples"]):
                own = options["method"], noise, options["samples"], options["seed"], options.get("step")
                try:
                    samplers[job] = self._sampler(found, *own), gaps
                except (InputError, ComputationError) as error:
                    _log.log(logging.WARNING * self._team.leads, "no samples: %s", error)
        self._draw(samplers)

    def verify(self) -> None:
        found = self._team.each(self._stored)
        store = self._store
        samples, seed = (self._setup.settings["verify"][name] for name in ("samples", "seed"))
        if np.array_equal(found.arrays.get("verify_settings", ()), np.array([samples, seed], np.uint64)):
            return

        def measure(noise: float, replicas: int) -> PassageTimes:
            job = f"verify-{seed}-{replicas}-{job_name('splitting', noise, None)}"
            if gaps := self._missing(job, replicas):
                self._draw({job: (self._sampler(found, "splitting", noise, replicas, seed, None), gaps)})
            tally = self._team.leader(lambda: store.tally(job, store.blocks()[job], replicas)[0])
            assert tally is not None
            return PassageTimes(tally)

        record_rate(found, check_rate(found, samples, measure), samples, seed)
        self._team.leader(lambda: store.write_transition(found, self._effort))
