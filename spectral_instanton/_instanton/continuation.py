"""Following a branch of instantons along a straight line of targets, with adaptive steps."""

import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import FIRST_STEPS, Level
from .._dynamics.mesh import Mesh
from .._dynamics.path import Path
from .._dynamics.start import require_defined_start
from .adaptation import adapted, free_path, with_first_widths, with_steps
from .lbfgs import lbfgs
from .optimisers import TRUST, optimise, settle
from .search import Goal, Iterate, Search, Waypoint, blow_up, unreachable, waypoint_of

_PREDICTOR_POINTS = 5
_WAYPOINT_TOLERANCE = 1e-3
_ATTEMPTS = 120
# A step takes the distance from the typical value to at most this multiple, beyond the range of linear response.
_GROWTH = 3.0


def random_start(discrete: Discretisation, key: tuple[int, ...]) -> Array:
    """A unit noise that is smooth in time and favours the strongly forced directions."""
    mesh = discrete.mesh
    waves = np.cos(np.pi * np.outer(1 + mesh.middles / mesh.duration, np.arange(4))) / np.arange(1, 5)
    noise = waves @ np.random.default_rng(key).standard_normal((4, discrete.rank)) * discrete.model.strengths
    noise = discrete.from_forcing(noise)
    return noise.ravel() / norm(noise)


class Continuation:
    """Starts from `anchor`, by default the typical value with no noise, and remembers its last points."""

    def __init__(self, search: Search, anchor: Waypoint | None = None) -> None:
        self.search = search
        # The noise of linear response, for each unit of the observable.
        self._response: Array | None = None
        # At a degenerate origin, such as zero energy, ∇F vanishes and ξ grows as the root of the distance.
        self.degenerate = False
        if anchor is None:
            level = search.level
            if level.accuracy.auto_steps:
                level = level.with_mesh(Mesh.even(level.duration, FIRST_STEPS, exponential=True))
            if level.accuracy.auto_points:
                level = level.with_points(level.models.first.space.resolution)
            require_defined_start(search.discrete(level))
            path = free_path(search, level)
            if not path.finite:
                remedy = "" if level.accuracy.auto_steps else "raise time.steps, or "
                raise ComputationError(
                    f"the path blows up even without noise: {remedy}check the equation's signs and the initial state",
                    "blow-up",
                )
            anchor = Waypoint(path.value, path.noise, path.discrete.level)
            try:
                origin = Iterate(path, path.value)
                self._response = origin.inverse_gram @ origin.gradient
            except ComputationError:
                self.degenerate = True
        self.anchor = anchor
        self._history: list[Waypoint] = []

    def remember(self, waypoint: Waypoint, alone: bool = False) -> None:
        """Note a solved point. `alone` forgets the others, which lie on another branch."""
        self._history = [*([] if alone else self._history[1 - _PREDICTOR_POINTS :]), waypoint]

    def spread(self, noise: float) -> float:
        """About how far weak noise of this strength moves a scalar observable. At a degenerate origin, much less."""
        if self._response is not None:
            return math.sqrt(noise) / norm(self._response)
        discrete = self.search.discrete(self.anchor.level)
        values = [Path(discrete, math.sqrt(noise) / 4 * random_start(discrete, (i,))).value for i in range(4)]
        if not 0 < (spread := float(np.abs(values - self.anchor.target).max())) < math.inf:
            raise unreachable("the observable does not respond to the noise")
        return spread

    def keep_grid(self, target: Array, points: int) -> None:
        """Go on from this target with the grid that it turned out to need."""
        if self._history and np.array_equal((last := self._history[-1]).target, target):
            level = last.level.with_points(points)
            self._history[-1] = Waypoint(target, last.on(level), level)

    def _position(self, waypoint: Waypoint, line: Array) -> float:
        """Where a point lies between the anchor (0) and the target (1); NaN if it lies elsewhere."""
        offset = waypoint.target - self.anchor.target
        moving = line != 0
        shares = offset[moving] / line[moving]
        on_line = 0 < shares[0] < 1 + 1e-12 and np.ptp(shares) <= 1e-10 * shares[0] and not offset[~moving].any()
        return float(shares[0]) if on_line else math.nan

    def _linear_range(self, line: Array) -> float:
        """How far along the line the observable answers the noise about linearly. One test could pass by chance."""
        assert self._response is not None
        discrete, direction = self.search.discrete(self.anchor.level), line @ self._response
        position, passed = 1.0, 0
        while passed < 3 and position > 1e-12:
            self.search.monitor.checkpoint("search", dict)
            moved = Path(discrete, position * direction).value - self.anchor.target
            passed = passed + 1 if norm((moved / position - line) @ self._response) < 0.4 * norm(direction) else 0
            position /= 2
        return 8 * position if passed == 3 else 1.0

    def _predict(self, known: list[tuple[float, Waypoint]], position: float, line: Array) -> Array:
        """Extrapolate by a polynomial through points that are not too close together for the step."""
        if len(known) == 1 and self._response is not None:
            return position * line @ self._response
        power, level = 0.5 if self.degenerate else 1.0, known[-1][1].level
        here, step = position**power, position**power - known[-1][0] ** power
        chosen = [(known[-1][0] ** power, known[-1][1])]
        for place, point in [(place**power, point) for place, point in reversed(known[:-1])]:
            # A high degree would magnify the differences between meshes.
            most = _PREDICTOR_POINTS if point.level.mesh is level.mesh else 2
            if chosen[-1][0] - place > step / 3 and len(chosen) < most:
                chosen.append((place, point))
        if len(chosen) == 1 and len(known) > 1:
            chosen.append((0.0, known[0][1]))
        weights = [math.prod((here - b) / (a - b) for b, _ in chosen if b != a) for a, _ in chosen]
        return np.array(weights) @ np.array([point.on(level) for _, point in chosen])

    def reach(self, target: Array, may_jump: bool = True) -> Iterate:
        search, line = self.search, target - self.anchor.target
        if not line.any():
            if self.degenerate:
                raise ComputationError(
                    "the observable does not respond to the noise at its typical value, so the Gaussian "
                    "approximation does not exist here: choose a target away from it",
                    "degenerate",
                )
            return adapted(search, settle(search, self.anchor))
        placed = {self._position(point, line): point for point in self._history}
        known = [(0.0, self.anchor), *((place, placed[place]) for place in sorted(p for p in placed if p > 0))]
        step, failure = 1 - known[-1][0], None
        linear = self._linear_range(line) if self._response is not None and _GROWTH * known[-1][0] < 1 else 1.0
        for _ in range(0 if self.degenerate and len(known) == 1 else _ATTEMPTS):
            step = min(step, max(linear, _GROWTH * known[-1][0]) - known[-1][0])
            last = known[-1][0] + step > 1 - 1e-9
            position = 1.0 if last else known[-1][0] + step
            guess, aim = self._predict(known, position, line), target if last else self.anchor.target + position * line
            tolerance = search.tolerance if last else max(_WAYPOINT_TOLERANCE, search.tolerance)
            level = with_first_widths(search, known[-1][1].level, guess)
            goal = Goal(level, aim, guess, tolerance, TRUST * norm(guess))
            try:
                found = optimise(search, goal)
                close = norm(found.noise - guess) < goal.radius / 3
                found = adapted(search, found, tolerance)
            except ComputationError as error:
                if error.status == "unresolved":
                    raise
                step, failure = (position - known[-1][0]) / 2, error
                if step < max(2e-3 * known[-1][0], 1e-9) or (not may_jump and step < 0.05):
                    break
                continue
            if last:
                self.remember(waypoint_of(found))
                return found
            known = [known[0], *known[1:][1 - _PREDICTOR_POINTS :], (position, waypoint_of(found))]
            step *= _GROWTH if close else 1.3
        if not may_jump:
            raise unreachable("the branch ends before the target")
        search.branch_end = known[-1][1]
        return self._jump(known[-1][1]._replace(target=target), failure)

    def _jump(self, start: Waypoint, failure: ComputationError | None) -> Iterate:
        """Descend to the target from the end of the branch, or from a random noise if there is no branch."""
        search, level = self.search, start.level
        for attempts_left in (2, 1, 0):
            try:
                noise = start.on(level) if start.noise.any() else self._start_without_slope(level, start.target)
                level = with_first_widths(search, level, noise)
                found = adapted(search, lbfgs(search, Goal(level, start.target, noise, search.tolerance)))
                break
            except ComputationError as error:
                if not (attempts_left and level.accuracy.auto_steps and error.status in ("blow-up", "not-converged")):
                    raise (failure if failure and failure.status == "blow-up" else error) from None
                level = with_steps(level, level.mesh.halved.halved)
        self.remember(waypoint_of(found), alone=True)
        return found

    def _start_without_slope(self, level: Level, target: Array) -> Array:
        """A noise that moves the observable towards the target, by about the right amount."""
        discrete, line = self.search.discrete(level), target - self.anchor.target
        finite = False
        for attempt in range(8):
            direction = random_start(discrete, (self.search.options.seed, attempt // 2)) * (-1) ** attempt
            low, high, scale = 0.0, math.inf, 1.0
            for _ in range(60):
                self.search.monitor.checkpoint("search", dict)
                path = Path(discrete, scale * direction)
                moved = path.value - self.anchor.target if path.finite else line * np.nan
                finite |= path.finite
                if 0.5 < norm(moved) / norm(line) < 2:
                    if moved @ line > 0:
                        return scale * direction
                    break
                low, high = (scale, high) if norm(moved) < norm(line) else (low, scale)
                scale = 4 * low if high == math.inf else high / 4 if low == 0 else math.sqrt(low * high)
                if high < 1.01 * low:
                    break
        raise (
            unreachable("no noise was found that moves the observable towards the target") if finite else blow_up(level)
        )
