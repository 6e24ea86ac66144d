"""Following a branch of instantons along a straight line of targets, with adaptive steps."""

import itertools
import math
from typing import NamedTuple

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

# The predictor is a polynomial through at most so many points.
_PREDICTOR_POINTS = 5
# Points on the way to a target only serve the predictor, so they are found roughly.
_WAYPOINT_TOLERANCE = 1e-3
_ATTEMPTS = 120
# A step takes the distance from the typical value to at most this multiple, beyond the range of linear response. It
# grows by that factor after a good prediction, which misses by less than the given share of the radius of trust.
_GROWTH = 3.0
_CAUTIOUS_GROWTH = 1.3
_GOOD_PREDICTION = 1 / 3
# A branch has ended if steps fail that are this share of the way behind; or of the whole way, where we may not jump.
_SHORTEST_STEP = 2e-3
_SHORTEST_STEP_OF_A_RIVAL = 0.05
# The response counts as linear if it is within this share of that, at so many strengths in a row. One could be chance.
_NEARLY_LINEAR = 0.4
_LINEAR_TESTS = 3
# Random directions, each with both signs, that are tried where the observable has no slope; and strengths for each.
_DIRECTIONS = 4
_STRENGTHS = 60


class _Known(NamedTuple):
    """A solved point, and where it lies on the line from the anchor (0) to the target (1)."""

    position: float
    point: Waypoint


def random_start(discrete: Discretisation, key: tuple[int, ...]) -> Array:
    """A unit noise that is smooth in time and favours the strongly forced directions."""
    mesh = discrete.mesh
    waves = np.cos(np.pi * np.outer(1 + mesh.middles / mesh.duration, np.arange(4))) / np.arange(1, 5)
    noise = waves @ np.random.default_rng(key).standard_normal((4, discrete.rank)) * discrete.model.strengths
    noise = discrete.from_forcing(noise)
    return noise.ravel() / norm(noise)


def _typical_path(search: Search) -> Path:
    """The path without noise, on the coarsest level that suits it."""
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
            f"the path blows up even without noise: {remedy}check the equation's signs and the initial state", "blow-up"
        )
    return path


def _linear_response(path: Path) -> Array | None:
    """The least noise for each unit of the observable. None where ∇F vanishes."""
    try:
        origin = Iterate(path, path.value)
    except ComputationError:
        return None
    return origin.inverse_gram @ origin.gradient


class Continuation:
    """Starts from `anchor`, by default the typical value with no noise, and remembers its last points."""

    def __init__(self, search: Search, anchor: Waypoint | None = None) -> None:
        self.search = search
        self._response: Array | None = None
        # At a degenerate origin, such as zero energy, ∇F vanishes and ξ grows as the root of the distance.
        self.degenerate = False
        if anchor is None:
            path = _typical_path(search)
            anchor = Waypoint(path.value, path.noise, path.discrete.level)
            self._response = _linear_response(path)
            self.degenerate = self._response is None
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

    def _known_on(self, line: Array) -> list[_Known]:
        """The anchor, and the remembered points between it and the target, in their order."""
        placed = {self._position(point, line): point for point in self._history}
        on_the_line = sorted(position for position in placed if position > 0)
        return [_Known(0.0, self.anchor), *(_Known(position, placed[position]) for position in on_the_line)]

    def _linear_range(self, line: Array) -> float:
        """How far along the line the observable answers the noise about linearly."""
        assert self._response is not None
        discrete = self.search.discrete(self.anchor.level)
        direction = line @ self._response
        position = 1.0
        in_a_row = 0
        while in_a_row < _LINEAR_TESTS and position > 1e-12:
            self.search.monitor.checkpoint("search", dict)
            moved = Path(discrete, position * direction).value - self.anchor.target
            is_linear = norm((moved / position - line) @ self._response) < _NEARLY_LINEAR * norm(direction)
            in_a_row = in_a_row + 1 if is_linear else 0
            position /= 2
        return 2**_LINEAR_TESTS * position if in_a_row == _LINEAR_TESTS else 1.0

    def _predict(self, known: list[_Known], position: float, line: Array) -> Array:
        """Extrapolate by a polynomial through points that are not too close together for the step."""
        if len(known) == 1 and self._response is not None:
            return position * line @ self._response
        power = 0.5 if self.degenerate else 1.0
        *earlier, last = (_Known(one.position**power, one.point) for one in known)
        here = position**power
        level = last.point.level
        chosen = [last]
        for one in reversed(earlier):
            # A high degree would magnify the differences between meshes.
            most = _PREDICTOR_POINTS if one.point.level.mesh is level.mesh else 2
            is_apart = chosen[-1].position - one.position > (here - last.position) / 3
            if is_apart and len(chosen) < most:
                chosen.append(one)
        if len(chosen) == 1 and earlier:
            chosen.append(earlier[0])
        places = [one.position for one in chosen]
        weights = [math.prod((here - b) / (a - b) for b in places if b != a) for a in places]
        return np.array(weights) @ np.array([one.point.on(level) for one in chosen])

    def _at_the_anchor(self) -> Iterate:
        if self.degenerate:
            raise ComputationError(
                "the observable does not respond to the noise at its typical value, so the Gaussian approximation does "
                "not exist here: choose a target away from it",
                "degenerate",
            )
        return adapted(self.search, settle(self.search, self.anchor))

    def _step(self, known: list[_Known], position: float, target: Array) -> tuple[Iterate, bool]:
        """The point at a position on the way to the target, and whether it was well predicted."""
        search = self.search
        line = target - self.anchor.target
        guess = self._predict(known, position, line)
        level = with_first_widths(search, known[-1].point.level, guess)
        if position == 1:
            goal = Goal(level, target, guess, search.tolerance, TRUST * norm(guess))
        else:
            tolerance = max(_WAYPOINT_TOLERANCE, search.tolerance)
            goal = Goal(level, self.anchor.target + position * line, guess, tolerance, TRUST * norm(guess))
        found = optimise(search, goal)
        was_near = norm(found.noise - guess) < _GOOD_PREDICTION * goal.radius
        return adapted(search, found, goal.tolerance), was_near

    def reach(self, target: Array, may_jump: bool = True) -> Iterate:
        """Where the branch ends before the target, a descent jumps to another if it may."""
        line = target - self.anchor.target
        if not line.any():
            return self._at_the_anchor()
        known = self._known_on(line)
        step = 1 - known[-1].position
        failure = None
        starts_near_the_anchor = self._response is not None and _GROWTH * known[-1].position < 1
        linear_range = self._linear_range(line) if starts_near_the_anchor else 1.0
        has_a_direction = not self.degenerate or len(known) > 1
        for _ in range(_ATTEMPTS if has_a_direction else 0):
            reached = known[-1].position
            step = min(step, max(linear_range, _GROWTH * reached) - reached)
            position = 1.0 if reached + step > 1 - 1e-9 else reached + step
            try:
                found, was_near = self._step(known, position, target)
            except ComputationError as error:
                if error.status == "unresolved":
                    raise
                failure = error
                step = (position - reached) / 2
                if step < max(_SHORTEST_STEP * reached, 1e-9 if may_jump else _SHORTEST_STEP_OF_A_RIVAL):
                    break
                continue
            if position == 1:
                self.remember(waypoint_of(found))
                return found
            known = [known[0], *known[1:][1 - _PREDICTOR_POINTS :], _Known(position, waypoint_of(found))]
            step *= _GROWTH if was_near else _CAUTIOUS_GROWTH
        if not may_jump:
            raise unreachable("the branch ends before the target")
        self.search.branch_end = known[-1].point
        return self._jump(known[-1].point._replace(target=target), failure)

    def _jump(self, start: Waypoint, failure: ComputationError | None) -> Iterate:
        """Descend to the target from the end of the branch, or from a random noise if there is no branch."""
        search = self.search
        level = start.level
        for attempts_left in (2, 1, 0):
            try:
                noise = start.on(level) if start.noise.any() else self._start_without_slope(level, start.target)
                level = with_first_widths(search, level, noise)
                found = adapted(search, lbfgs(search, Goal(level, start.target, noise, search.tolerance)))
                break
            except ComputationError as error:
                shorter_steps_may_help = level.accuracy.auto_steps and error.status in ("blow-up", "not-converged")
                if not (attempts_left and shorter_steps_may_help):
                    raise (failure if failure and failure.status == "blow-up" else error) from None
                level = with_steps(level, level.mesh.halved.halved)
        self.remember(waypoint_of(found), alone=True)
        return found

    def _start_without_slope(self, level: Level, target: Array) -> Array:
        """A noise that moves the observable towards the target, by the right amount to within a factor of two."""
        discrete = self.search.discrete(level)
        line = target - self.anchor.target
        any_was_finite = False
        for index, sign in itertools.product(range(_DIRECTIONS), (1, -1)):
            direction = sign * random_start(discrete, (self.search.options.seed, index))
            too_weak = 0.0
            too_strong = math.inf
            strength = 1.0
            for _ in range(_STRENGTHS):
                self.search.monitor.checkpoint("search", dict)
                path = Path(discrete, strength * direction)
                moved = path.value - self.anchor.target if path.finite else line * np.nan
                any_was_finite |= path.finite
                if 0.5 < norm(moved) / norm(line) < 2:
                    if moved @ line > 0:
                        return strength * direction
                    break
                if norm(moved) < norm(line):
                    too_weak = strength
                else:
                    too_strong = strength
                if too_strong < 1.01 * too_weak:
                    break
                strength = _between(too_weak, too_strong)
        if any_was_finite:
            raise unreachable("no noise was found that moves the observable towards the target")
        raise blow_up(level)


def _between(low: float, high: float) -> float:
    """The next strength of a bisection whose bounds may still be 0 and ∞."""
    if high == math.inf:
        return 4 * low
    return high / 4 if low == 0 else math.sqrt(low * high)
