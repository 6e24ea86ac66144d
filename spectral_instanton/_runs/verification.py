"""The [verify] stage of a run: check the points that have not been checked with these settings."""

import functools

import numpy as np

from .._analysis.point import Point
from .._core.arrays import Array
from .._core.parallel import ALONE, Team
from .._core.progress import Progress
from .._verification.check import Check
from .._verification.densities import action_scale, check_point, is_recorded, record
from .setup import DensitySetup
from .store import Store
from .watch import Stop, StopsOnly, effort_of


def verify_missing(setup: DensitySetup, store: Store, team: Team, stop: Stop, shown: bool) -> None:
    """Ranks share the targets if there are enough of them, and otherwise the samples of each."""
    level = setup.level
    samples = setup.settings["verify"]["samples"]
    seed = setup.settings["verify"]["seed"]
    assert setup.targets is not None
    targets = np.unique(setup.targets, axis=0)

    def usable() -> list[Point]:
        return [point for point in map(store.read_point, targets) if point is not None and point.status == "ok"]

    def missing() -> list[Array]:
        return [np.atleast_1d(point.target) for point in usable() if not is_recorded(point, samples, seed)]

    pending = team.leader(missing)
    scale = team.leader(lambda: action_scale(usable(), setup.settings["pdf"]["noise"]))
    together = len(pending) < team.size
    crew, mine = (team, pending) if together else (ALONE, pending[team.rank :: team.size])
    done = 0

    def verify_mine() -> None:
        nonlocal done
        for target in mine:
            point = store.read_point(target)
            assert point is not None
            crew.each(stop.check)
            check = check_point(point, level, scale, samples, seed, crew, StopsOnly(stop))
            crew.leader(functools.partial(keep, point, check))
            done += 1 if together else team.size
            progress.update()

    def keep(point: Point, check: Check) -> None:
        record(point, check, samples, seed)
        store.write_point(point, effort_of(setup.settings))

    with Progress("checks", len(pending), lambda: min(done, len(pending)), shown) as progress:
        team.each(verify_mine)
