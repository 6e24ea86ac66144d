"""From stationary points to the distinct minima at one target."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._dynamics.path import Expansion
from .adaptation import adapted, with_steps
from .continuation import Continuation, random_start
from .instanton import Instanton, as_waypoint
from .lbfgs import lbfgs
from .optimisers import settle
from .orbit import SAME, Orbit
from .parity import Parities
from .rays import along_the_ray
from .search import Goal, Iterate, Search, Waypoint, waypoint_of
from .second_variation import constraint_gradients, largest_eigenvalue
from .verdict import describe

_MAX_DESCENTS, _MAX_TURNS = 6, 12
# Microseconds for one path, beyond which the minimum is first tested on longer steps.
_COSTLY = 1e5


class Branches:
    """Collects stationary points, tests each new one, and follows saddles down on both sides."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._seen: list[tuple[Orbit, float]] = []
        self.minima: list[Instanton] = []
        self._saddles: list[Instanton] = []

    def knows(self, point: Waypoint) -> bool:
        """On another mesh or grid a known point looks a little different, so one that is near is moved there.

        Near the typical value the whole noise may be step error. So it is measured against that of the drift too.
        """
        for orbit, drift in self._seen:
            level, length = orbit.discrete.level, norm(orbit.path.noise)
            noise = point.on(level)
            distance = orbit.distance(noise) if abs(norm(noise) - length) <= 0.3 * length else 1.0
            near = distance < 0.3 or norm(noise - orbit.path.noise) < 0.3 * drift
            if distance > SAME and near and noise is not point.noise:
                with contextlib.suppress(ComputationError):
                    noise = settle(self._search, point, level).noise
                    distance = orbit.distance(noise)
            if distance <= SAME or norm(noise - orbit.path.noise) < 1e-9 * drift:
                return True
        return False

    def _test(self, iterate: Iterate, turn: int = 0) -> tuple[Orbit, float, Array]:
        search, orbit = self._search, Orbit(iterate.path)
        if not search.options.check_minimum:
            return orbit, math.nan, iterate.noise
        # A new start for every test: the one that chose our way down from a saddle is orthogonal to the
        # zero modes that this choice creates.
        key = (search.options.seed, 2**30 + turn, len(self._seen))
        mesh = iterate.level.mesh
        if not iterate.level.accuracy.auto_steps and mesh.steps >= 96 and iterate.level.planner.sample_time > _COSTLY:
            # Far from 1, longer steps tell as much.
            longer = iterate.level.with_mesh(dataclasses.replace(mesh.coarsened(mesh.steps // 32), exponential=True))
            with contextlib.suppress(ComputationError):
                rough = settle(search, waypoint_of(iterate), longer, 1e-2)
                eigenvalue = self._softest(rough, orbit, key)[0]
                if eigenvalue < 0.75 and abs(rough.action / iterate.action - 1) < 0.03:
                    return orbit, eigenvalue, iterate.noise
        return orbit, *self._softest(iterate, orbit, key)

    def _softest(self, iterate: Iterate, orbit: Orbit, key: tuple[int, ...]) -> tuple[float, Array]:
        expansion, search = Expansion(iterate.path, iterate.slope), self._search
        parities = Parities(
            expansion, np.vstack([iterate.path.observable_gradient, orbit.gauges]), search.level.resources.sectors
        )
        return largest_eigenvalue(
            expansion, constraint_gradients(expansion, orbit.gauges), key, search.monitor, parities
        )

    def add(self, iterate: Iterate, descents: int = 0, fine: bool = False) -> None:
        """`fine` says that the mesh has been refined for a point near a bifurcation."""
        if self.knows(waypoint_of(iterate)):
            return
        search, (orbit, eigenvalue, mode) = self._search, self._test(iterate)
        if iterate.level.accuracy.auto_steps and not fine and abs(eigenvalue - 1) < 0.15:
            # The coarse mesh cannot tell on which side of 1 this lies.
            finer = settle(
                search, waypoint_of(iterate), with_steps(iterate.level, iterate.level.mesh.halved.halved.halved)
            )
            tested = self._test(finer)
            if tested[1] < 0.85 and eigenvalue < 1:
                eigenvalue = tested[1]  # refinement can start from the coarse mesh after all
            else:
                iterate, (orbit, eigenvalue, mode), fine = finer, tested, True
        instanton = describe(iterate, orbit, eigenvalue, mode)
        self._seen.append((orbit, math.sqrt(2 * instanton.drift_action)))
        (self._saddles if instanton.status == "saddle" else self.minima).append(instanton)
        if instanton.status == "saddle" and descents < _MAX_DESCENTS:
            self._descend(iterate, mode, descents, fine)

    def _descend(self, saddle: Iterate, mode: Array, descents: int, fine: bool) -> None:
        """On both sides. If there are several unstable directions, along new ones until nothing new comes of it."""
        search, first, fruitless = self._search, mode, 0
        for turn in range(1, _MAX_TURNS):
            known = len(self._seen)
            for side in (1, -1):
                start = saddle.noise + side * 0.1 * saddle.length * mode
                with contextlib.suppress(ComputationError):
                    lower = lbfgs(search, Goal(saddle.level, saddle.target, start, search.tolerance))
                    self.add(lower if fine else adapted(search, lower), descents + 1, fine)
            fruitless = 0 if len(self._seen) > known else fruitless + 1
            if fruitless == 3 or any(minimum.status == "zero-mode" for minimum in self.minima):
                return
            mode = self._test(saddle, turn)[2]
            if turn == 1 and abs(mode @ first) > 0.9999:
                return

    def lowest(self) -> Instanton | None:
        """The point of least action, with the other minima as its alternatives."""
        if not self._seen:
            return None
        best = min(self.minima + self._saddles, key=lambda instanton: instanton.action)
        # A crossing whose time is free is found at many times.
        others = [m for m in self.minima if m is not best and not m.status == best.status == "free-time"]
        return dataclasses.replace(best, alternatives=sorted(others, key=lambda other: other.action))


def _other_starts(search: Search, outward: Continuation, found: Iterate) -> Iterator[Iterate]:
    """Stationary points from the typical value, from random noises, and from further out coming in."""
    options, target = search.options, found.target
    beyond = target + 0.5 * (target - outward.anchor.target)

    def from_random(index: int) -> Iterate:
        inward = index % 2 == 1
        start = random_start(found.path.discrete, (options.seed, 2**31 + index)) * found.length
        point = lbfgs(search, Goal(found.level, beyond if inward else target, start, 1e-4))
        if inward:
            return Continuation(search, waypoint_of(point)).reach(target)
        return adapted(search, settle(search, waypoint_of(point)))

    for index in range(-1, options.starts):
        with contextlib.suppress(ComputationError):
            yield from_random(index) if index >= 0 else Continuation(search).reach(target)


def explore(search: Search, outward: Continuation, found: Iterate | None, rivals: list[Waypoint]) -> Instanton | None:
    """The lowest minimum that can be had from `found`, from guesses at rivals and from the options' random starts."""
    branches = Branches(search)
    if found is not None:
        branches.add(found)
        # An observable that is even to leading order has a rival branch near −ξ.
        rivals = [*rivals, *[Waypoint(found.target, -found.noise, found.level)] * outward.degenerate]
    for rival in rivals:
        work = search.gradients, search.iterations
        with contextlib.suppress(ComputationError):
            if branches.knows(rival):
                search.gradients, search.iterations = work
            else:
                branches.add(adapted(search, settle(search, rival, search.level.like(rival.level))))
    if branches.minima and len(rivals) > outward.degenerate:
        # Where minima compete, a lower one may lie too near the lowest for the rough mesh to have told them apart.
        lowest = as_waypoint(min(branches.minima, key=lambda minimum: minimum.action))
        for other in along_the_ray(search, lowest, np.linspace(0.6, 0.99, 27)):
            with contextlib.suppress(ComputationError):
                branches.add(adapted(search, other))
    if search.options.starts and found is not None and found.length > 0:
        for other in _other_starts(search, outward, found):
            with contextlib.suppress(ComputationError):
                branches.add(other)
    best = branches.lowest()
    if best and (found is None or not np.array_equal(best.noise.ravel(), found.noise)):
        outward.remember(as_waypoint(best), alone=True)
    return best
