"""Looking for competing minima, once a sweep and on a rough discretisation, and following those that are found.

At a few of the targets, paths are sampled under noise so strong that they get there. One gradient turns each of the
nearest into a guess: the least noise that would do the same, were the response linear. A descent starts from those
whose guesses are cheap and unlike any known minimum. A find earns more descents, so a simple problem costs little.
"""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from .._core.arrays import Array, norm
from .._core.codec import decode, encode
from .._core.errors import ComputationError, InputError, numerical_failures
from .._core.findings import not_checked, passed
from .._core.monitor import State
from .._dynamics.level import FIRST_STEPS, Level
from .._dynamics.mesh import Mesh
from .._dynamics.path import Path
from .._dynamics.whole import unsplit
from .adaptation import adapted
from .continuation import Continuation
from .lbfgs import lbfgs
from .optimisers import settle
from .orbit import Orbit
from .rays import along_the_ray
from .search import Goal, Iterate, Search, SearchOptions, Waypoint, waypoint_of

_PROBES, _MOST_BRANCHES = 8, 24
# Branches whose action exceeds this multiple of the lowest add nothing wherever the theory holds.
RELEVANT = 3.0
# Noises nearer than this, relative to their length, count as the same here.
_NEAR = 0.12
_RAY = np.r_[np.linspace(-1.7, 0.4, 22), np.linspace(0.49, 1.09, 31), np.linspace(1.15, 1.75, 7)]
# Estimated seconds that a survey may always take, and may never exceed.
_LEAST_BUDGET, _MOST_BUDGET = 4.0, 30.0
UNSEARCHED = not_checked("competitors", "no survey")
_ROUGH_TOLERANCE = 2e-3


def _rough(level: Level) -> Level:
    """With few automatic steps, and on a small grid if the forcing allows."""
    if level.planner.slabs > 1:
        level = unsplit(level)
    first = level.models.first
    points = first.space.resolution
    most_points = (0, 2**20, 48, 16)[first.space.dimension]
    if points > most_points and not first.setting.tied_to_grid:
        points = min(points, max(most_points, *(first.space.resolution_for(power, 1e-3) for power in first.powers())))
    accuracy = dataclasses.replace(
        level.accuracy,
        auto_steps=True,
        auto_points=level.accuracy.auto_points and first.space.dimension == 1,
        tolerance=_ROUGH_TOLERANCE,
    )
    mesh = Mesh.even(level.duration, FIRST_STEPS, exponential=True)
    return dataclasses.replace(level, accuracy=accuracy, mesh=mesh).with_points(points)


def _is_near(point: Waypoint, orbits: list[Orbit], within: float = _NEAR) -> bool:
    length = norm(point.noise)
    similar = (orbit for orbit in orbits if abs(norm(orbit.path.noise) - length) <= within / 2 * length)
    return any(orbit.distance(point.on(orbit.discrete.level)) <= within for orbit in similar)


def _amplifies(path: Path) -> bool:
    """Whether the observable feels early noise more than the latest."""
    mesh = path.discrete.mesh
    responses = (path.gradient.reshape(len(path.gradient), mesh.steps, -1) ** 2).sum(axis=2) / mesh.lengths
    late = mesh.times[1:] > -mesh.duration / 8
    return bool((responses[:, ~late].max(axis=1, initial=0) > responses[:, late].max(axis=1)).any())


class _Branch:
    """Points of one branch, and targets at which it was lost."""

    def __init__(self, *points: Waypoint) -> None:
        self.points = list(points)
        self.lost: list[Array] = []

    def follow(self, search: Search, target: Array) -> Waypoint | None:
        near = min(self.points, key=lambda point: norm(point.target - target))
        line = target - near.target
        if not line.any():
            return near
        if any(norm(lost - target) + norm(lost - near.target) < 1.001 * norm(line) for lost in self.lost):
            return None
        try:
            found = waypoint_of(Continuation(search, near).reach(target, may_jump=False))
        except ComputationError:
            self.lost.append(target)
            return None
        self.points = [*self.points[:_PROBES], *self.points[_PROBES:][-1:], found]
        return found


class Survey:
    """`finding` says what was searched."""

    def __init__(self, level: Level, options: SearchOptions) -> None:
        self.level = _rough(level)
        self._search = Search(
            self.level, dataclasses.replace(options, tolerance=1e-3, max_iterations=150, method="chernykh-stepanov")
        )
        self._branches: list[_Branch] = []
        self._orbits: list[Orbit] = []
        # The branch from the typical value, at the probed targets.
        self._mains: list[Waypoint] = []
        self._samples = self._descents = 0
        self._spent = 0.0
        self.finding = UNSEARCHED

    def state(self) -> State:
        return encode(([branch.points for branch in self._branches], self.finding))

    def restore(self, state: State) -> None:
        branches, self.finding = decode(state, self.level)
        self._branches = [_Branch(*points) for points in branches]

    def _notice(self, point: Waypoint) -> bool:
        """Whether this is a new minimum at the present target. Neighbours can differ much in their sensitivity."""
        path = Path(self._search.discrete(point.level), point.noise)
        alike = [orbit for orbit in self._orbits if 0.7 < norm(orbit.path.gradient) / norm(path.gradient) < 1.4]
        if new := not _is_near(point, alike):
            self._orbits.append(Orbit(path))
        return new

    def _follow(self, target: Array) -> list[Waypoint]:
        points = (branch.follow(self._search, target) for branch in self._branches)
        return [point for point in points if point is not None and self._notice(point)]

    def at(self, target: Array) -> list[Waypoint]:
        """Every branch that reaches this target with an action that matters."""
        self._orbits = []
        found = self._follow(target)
        lowest = min((norm(point.noise) for point in found), default=0)
        return [point for point in found if norm(point.noise) ** 2 <= RELEVANT * lowest**2]

    def adopt(self, minima: list[Waypoint]) -> None:
        """Follow these minima of the present target from now on, too."""
        for point in minima:
            with contextlib.suppress(ComputationError):
                mesh = point.level.mesh
                coarse = self.level.with_mesh(
                    dataclasses.replace(mesh.coarsened(max(1, mesh.steps // 64)), exponential=True)
                )
                if len(self._branches) < _MOST_BRANCHES and not _is_near(point, self._orbits):
                    self._add(waypoint_of(adapted(self._search, settle(self._search, point, coarse))))

    def _differs_by_its_mesh(self, point: Waypoint, known: list[Orbit]) -> bool:
        """Two rough meshes can make one minimum look like two. A finer mesh for both decides."""
        elsewhere = (orbit for orbit in known if orbit.discrete.level.mesh is not point.level.mesh)
        near = next((orbit for orbit in elsewhere if _is_near(point, [orbit], 3 * _NEAR)), None)
        if near is None:
            return False
        other = Waypoint(point.target, near.path.noise, near.discrete.level)
        longer = max(point.level, other.level, key=lambda level: level.steps)
        finer = longer.with_mesh(longer.mesh.halved.halved)
        try:
            first, second = (settle(self._search, one, finer) for one in (point, other))
            return _is_near(waypoint_of(first), [Orbit(second.path)], _NEAR / 10)
        except ComputationError:
            return False

    def _add(self, point: Waypoint) -> bool:
        known = list(self._orbits)
        if len(self._branches) >= _MOST_BRANCHES or not self._notice(point) or self._differs_by_its_mesh(point, known):
            return False
        self._branches.append(_Branch(point))
        return True

    def _cost(self, level: Level, sweeps: float, calls: float) -> float:
        return 1e-6 * (sweeps * level.planner.sample_time + 150 * calls)

    def _candidates(
        self, level: Level, origin: Waypoint, target: Array, length: float, random: Any, count: int
    ) -> Array:
        """Those of some random noises that come nearest. `length` is about that of a noise that gets there."""
        discrete, line = self._search.discrete(level), np.abs(target - origin.target)
        noises = random.standard_normal((count, discrete.noise_size))
        noises *= length * np.exp(random.uniform(math.log(0.1), math.log(0.8), (count, 1)))
        values = discrete.values(noises)
        self._samples, self._spent = self._samples + count, self._spent + self._cost(level, count, 1)
        units = np.maximum(line, np.median(np.nan_to_num(np.abs(values - origin.target), posinf=0), axis=0))
        misses = np.nan_to_num(np.linalg.norm((values - target) / np.maximum(units, 1e-300), axis=1), nan=np.inf)
        order = np.argsort(misses)[: count // 12]
        return noises[order[misses[order] < np.inf]]

    def _reaching_length(self, level: Level, origin: Waypoint, target: Array, random: Any) -> float:
        """Where no minimum is known: a strength at which a tenth of the paths go as far as the target, or blow up."""
        discrete, low, high, scale = self._search.discrete(level), 0.0, math.inf, 1.0
        noises, line = random.standard_normal((24, discrete.noise_size)), np.abs(target - origin.target)
        for _ in range(80):
            moved = np.abs(discrete.values(scale * noises) - origin.target)[:, line > 0] / line[line > 0]
            low, high = (low, scale) if (~(moved.max(axis=1) < 1)).sum() > 2 else (scale, high)
            self._spent += self._cost(level, 24, 1)
            if high < 1.5 * low:
                return 2 * high
            scale = 8 * low if high == math.inf else high / 8 if low == 0 else math.sqrt(low * high)
        return 0.0

    def _descend(self, level: Level, target: Array, start: Array) -> bool:
        search, before = self._search, self._search.gradients
        goal = Goal(
            level,
            target,
            start,
            search.tolerance,
            stride=0.2,
            is_known=lambda noise: _is_near(Waypoint(target, noise, level), self._orbits),
        )
        try:
            return self._add(waypoint_of(adapted(search, lbfgs(search, goal))))
        except ComputationError:
            return False
        finally:
            gradients = search.gradients - before
            self._descents, self._spent = (
                self._descents + 1,
                self._spent + self._cost(level, 2 * gradients, 3 * gradients),
            )

    def _scan_rays(self, target: Array, scanned: int) -> int:
        """Those of the minima that matter, from this one on. Returns how many there are now."""
        while scanned < len(self._orbits):
            path, scanned = self._orbits[scanned].path, scanned + 1
            if norm(path.noise) ** 2 <= RELEVANT * min(norm(orbit.path.noise) for orbit in self._orbits) ** 2:
                self._spent += self._cost(path.discrete.level, len(_RAY), 1)
                for found in along_the_ray(self._search, Waypoint(target, path.noise, path.discrete.level), _RAY):
                    with contextlib.suppress(ComputationError):
                        self._add(waypoint_of(adapted(self._search, found)))
        return scanned

    def _probe(self, outward: Continuation, target: Array, random: Any, budget: float) -> None:
        search, origin = self._search, outward.anchor
        self._orbits, main = [], None
        with contextlib.suppress(ComputationError):
            self._notice(main := waypoint_of(outward.reach(target)))
        self._mains += [] if main is None else [main]
        self._follow(target)
        fruitless, rugged, scanned = 0, False, 0
        while self._spent < budget:
            scanned = self._scan_rays(target, scanned)
            best = min(self._orbits, key=lambda orbit: norm(orbit.path.noise), default=None)
            level = origin.level if best is None else best.discrete.level
            level = level.with_mesh(level.mesh.limited(level.duration / (64 if best is None else 16)))
            length = self._reaching_length(level, origin, target, random) if best is None else norm(best.path.noise)
            guesses = []
            for noise in self._candidates(level, origin, target, length, random, 192) if length else ():
                with contextlib.suppress(ComputationError):
                    guesses.append((Iterate(Path(search.discrete(level), noise), target).image, noise))
            self._spent += self._cost(level, 2 * len(guesses), 2 * len(guesses))
            known, tried = len(self._branches), list[Array]()
            guesses.sort(key=lambda pair: norm(pair[0]))
            # Guesses far below the known minimum are a sign of chaos. Without any sign, few descents must do.
            low = sum(norm(guess) < 0.35 * length for guess, _ in guesses)
            rugged = rugged or best is None or low >= (1 if _amplifies(best.path) else 3)
            for guess, noise in guesses:
                if (
                    fruitless >= (32 if rugged else 8 if self._branches else 3 if len(self._mains) <= 3 else 1)
                    or self._spent >= budget
                ):
                    return
                if not _is_near(Waypoint(target, guess, level), self._orbits, 0.4) and all(
                    norm(guess - other) > 0.4 * norm(guess) for other in tried
                ):
                    tried.append(guess)
                    fruitless = 0 if self._descend(level, target, noise) else fruitless + 1
            if len(self._branches) == known and (not (rugged or known) or len(tried) < 2):
                return

    def look(self, targets: Array, sweep_seconds: float, keep_main: bool) -> None:
        """Probe targets that are spread over these, the outermost first, for as long as the budget lasts."""
        budget = min(max(_LEAST_BUDGET, sweep_seconds / 3), _MOST_BUDGET)
        cost = self._cost(self.level.with_half_steps(), 450, 300)
        wanted = min(len(targets), _PROBES)
        probed, random = 0, np.random.default_rng((self._search.options.seed, 2**29))
        with contextlib.suppress(ComputationError, InputError), numerical_failures("not-converged"):
            outward = Continuation(self._search) if cost < 2 * budget else None
            chosen = targets[np.unique(np.linspace(0, len(targets) - 1, wanted).round().astype(int))]
            chosen = chosen[: len(chosen) * (outward is not None)]
            for target in sorted(chosen, key=lambda a: -norm(a - outward.anchor.target)):  # type: ignore[union-attr]
                if probed and self._spent + cost > budget:
                    break
                assert outward is not None
                if (target != outward.anchor.target).any():
                    self._probe(
                        outward,
                        target,
                        random,
                        max(self._spent + (budget - self._spent) / min(3, wanted - probed), 1.5 * cost),
                    )
                probed += 1
        if self._mains and (self._branches or keep_main):
            # The sweep follows whichever is lowest, so it may leave this one, and need it again later.
            self._branches.append(_Branch(*self._mains))
        work = f"{self._samples} samples and {self._descents} descents at {probed} targets"
        self.finding = passed("competitors", message=work)
        if probed < wanted:
            message = f"the search for competing minima was cut short after {work}"
            remedy = "set instanton.starts, or survey a coarser grid and start from that"
            self.finding = not_checked("competitors", message, remedy, "note")
