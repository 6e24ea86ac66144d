"""What a run will need, for `check`. The times are a model, good to a factor of about two."""

import numpy as np

from .._analysis.sweep import check_fit
from .._core.memory import GIB
from .._dynamics.planner import SEARCH_STAGES
from .._prefactor.methods import METHODS, expected_sizes
from .._transition.sampling import replicas_a_repeat, splitting_bytes
from .setup import DensitySetup, TransitionSetup
from .store import sampling_jobs

_EXPECTED_TARGETS = 40
_RECOMPUTED = 1.5


def _duration(microseconds: float) -> str:
    seconds = microseconds / 1e6
    return (
        f"{seconds:.2g} s"
        if seconds < 95
        else f"{seconds / 60:.0f} min"
        if seconds < 5400
        else f"{seconds / 3600:.1f} h"
    )


def _describe_transition(setup: TransitionSetup) -> list[str]:
    planner = setup.level.planner
    bound = "at least " if setup.level.accuracy.auto_points else ""
    sizes = f"{bound}{planner.size} unknowns, {planner.rank} forced directions"
    lines = [
        f"a transition with {sizes}; its work depends on the path",
        *setup.level.model.setting.whole.summary,
    ]
    if setup.replicas:
        each = replicas_a_repeat(setup.replicas, planner.size)
        needed = planner.search_bytes + splitting_bytes(setup.replicas, planner.size)
        lines.append(f"splitting: {-(-setup.replicas // each)} repeats of {each} replicas, which ranks share")
        lines.append(
            f"memory: {bound or 'about '}{needed / GIB:.3g} GiB a rank, of a budget of {planner.budget / GIB:.3g} GiB"
        )
    return [f"  {line}" for line in lines]


def describe(setup: DensitySetup | TransitionSetup) -> list[str]:
    if isinstance(setup, TransitionSetup):
        return _describe_transition(setup)
    level = setup.level
    planner = setup.level.planner
    plan = setup.plan
    settings = setup.settings
    method, needed = check_fit(level, plan, 1)
    targets = _EXPECTED_TARGETS if setup.targets is None else len(np.unique(setup.targets, axis=0))
    # The coarser meshes together have as many steps as the finest.
    sweeps: float = targets * planner.steps * (2 if level.accuracy.auto_steps else 1)
    # Paths and momenta that are not kept are computed again.
    sweeps *= _RECOMPUTED if planner.segments > 1 else 1
    stages = SEARCH_STAGES * (1 if plan.search.check_minimum else 0.4) * (1 + 3 * plan.search.starts)
    work = {"instantons": sweeps * planner.stage_time * stages}
    if plan.prefactor:
        work[f"{method} prefactors"] = sweeps * METHODS[method].cost(expected_sizes(level, plan.prefactor), 1).time
    if "sampling" in settings:
        jobs = len({job for job, *_ in sampling_jobs(settings)}) or targets
        work["sampling"] = jobs * settings["sampling"]["samples"] * planner.sample_time
    return [
        f"  {'at least ' * level.accuracy.auto_points}{planner.size} unknowns, {planner.rank} forced directions, "
        f"{setup.problem.steps} steps, {'auto' if setup.targets is None else len(setup.targets)} targets",
        *(f"  {line}" for line in level.model.setting.whole.summary),
        f"  memory: about {needed / GIB:.3g} GiB a rank, of a budget of {planner.budget / GIB:.3g} GiB"
        + f"; paths are recomputed in {planner.segments} segments" * (planner.segments > 1),
        "  work on one core: roughly "
        + ", ".join(f"{_duration(cost)} for {name}" for name, cost in work.items())
        + "; refinement multiplies that" * ("refine" in settings or level.accuracy.auto_points),
    ]
