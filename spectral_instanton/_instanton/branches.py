"""From stationary points to the distinct minima at one target."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._core.findings import Finding, warning
from .._dynamics.path import Expansion
from .adaptation import adapted, with_steps
from .continuation import Continuation, random_start
from .instanton import Instanton, as_waypoint
from .known import Known
from .lbfgs import lbfgs
from .optimisers import settle
from .orbit import Orbit
from .parity import Parities
from .rays import along_the_ray
from .rough_minimum import rough_eigenvalue
from .search import Goal, Iterate, Search, Waypoint, waypoint_of
from .second_variation import largest_eigenvalue
from .verdict import describe

# Saddles below saddles that are followed down, and the directions that are tried at each.
_MOST_DESCENTS = 6
_MOST_DIRECTIONS = 11
# A saddle is left after so many directions in a row that lead to nothing new.
_PATIENCE = 3
# A descent starts this far from its saddle, relative to the noise.
_PUSH = 0.1
# Two modes with a larger cosine are one: the saddle has a single unstable direction.
_SAME_MODE = 0.9999

# A coarse automatic mesh cannot tell on which side of 1 an eigenvalue lies that is this near to it.
_UNDECIDED = 0.15

# The loss of a minimum is told if its action may be below this multiple of the lowest.
_WORTH_TELLING = 2.0
# Points of a flat valley differ in their action by less than this share.
_FLAT = ("free-time", "zero-mode")
_SAME_VALLEY = 0.02
# Multiples of the lowest noise, among which a lower minimum may lie too near for the survey to have told them apart.
_JUST_BELOW = np.linspace(0.6, 0.99, 27)
# Every other random start aims this much further out, and every one stops at this residual before it is settled.
_OVERSHOOT = 0.5
_START_RESIDUAL = 1e-4


class _Tested(NamedTuple):
    """A stationary point, with the largest eigenvalue of its second variation and the mode of that."""

    iterate: Iterate
    orbit: Orbit
    eigenvalue: float
    mode: Array


class _Loss(NamedTuple):
    """A minimum that is known to exist, with about this action or less, and why it was not reached."""

    action: float
    error: ComputationError


class Branches:
    """Collects stationary points, tests each new one, and follows saddles down on both sides."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._known = Known(search)
        self.minima: list[Instanton] = []
        self._saddles: list[Instanton] = []
        self._losses: list[_Loss] = []

    def _softest(self, iterate: Iterate, orbit: Orbit, turn: int = 0) -> tuple[float, Array]:
        search = self._search
        expansion = Expansion(iterate.path, iterate.slope)
        constrained = np.vstack([iterate.path.observable_gradient, orbit.gauges])
        parities = Parities(expansion, constrained, search.level.resources.sectors)
        # A new start for every test: the one that chose our way down from a saddle is orthogonal to the
        # zero modes that this choice creates.
        key = (search.options.seed, 2**30 + turn, len(self._known))
        return largest_eigenvalue(expansion, orbit.fixed_directions, key, search.monitor, parities)

    def _test(self, iterate: Iterate) -> _Tested:
        orbit = Orbit(iterate.path)
        if not self._search.options.check_minimum:
            return _Tested(iterate, orbit, math.nan, iterate.noise)

        def eigenvalue_of(rough: Iterate) -> float:
            return self._softest(rough, Orbit(rough.path))[0]

        if (eigenvalue := rough_eigenvalue(self._search, iterate, eigenvalue_of)) is not None:
            return _Tested(iterate, orbit, eigenvalue, iterate.noise)
        return _Tested(iterate, orbit, *self._softest(iterate, orbit))

    def _test_on_shorter_steps(self, iterate: Iterate) -> _Tested:
        level = with_steps(iterate.level, iterate.level.mesh.halved.halved.halved)
        return self._test(settle(self._search, waypoint_of(iterate), level))

    def add(self, iterate: Iterate, descents: int = 0, fine: bool = False) -> None:
        """`fine` says that the mesh has been refined for a point near a bifurcation."""
        if self._known.includes(waypoint_of(iterate)):
            return
        tested = self._test(iterate)
        if iterate.level.accuracy.auto_steps and not fine and abs(tested.eigenvalue - 1) < _UNDECIDED:
            finer = self._test_on_shorter_steps(iterate)
            fine = finer.eigenvalue >= 1 - _UNDECIDED or tested.eigenvalue >= 1
            # Otherwise refinement can start from the coarse mesh after all.
            tested = finer if fine else tested._replace(eigenvalue=finer.eigenvalue)
        instanton = describe(*tested)
        self._known.add(tested.orbit, math.sqrt(2 * instanton.drift_action))
        if instanton.status != "saddle":
            self.minima.append(instanton)
            return
        self._saddles.append(instanton)
        if descents < _MOST_DESCENTS:
            self._descend(tested, descents, fine)

    def _descend_along(self, saddle: Iterate, mode: Array, descents: int, fine: bool) -> list[ComputationError]:
        """On both sides. Returns what went wrong."""
        search = self._search
        errors = []
        for side in (1, -1):
            start = saddle.noise + side * _PUSH * saddle.length * mode
            try:
                lower = lbfgs(search, Goal(saddle.level, saddle.target, start, search.tolerance))
                self.add(lower if fine else adapted(search, lower), descents + 1, fine)
            except ComputationError as error:
                errors.append(error)
        return errors

    def _descend(self, saddle: _Tested, descents: int, fine: bool) -> None:
        """If there are several unstable directions, along new ones until nothing new comes of it."""
        mode = saddle.mode
        fruitless = 0
        for turn in range(1, _MOST_DIRECTIONS + 1):
            known = len(self._known)
            errors = self._descend_along(saddle.iterate, mode, descents, fine)
            fruitless = 0 if len(self._known) > known else fruitless + 1
            if fruitless == _PATIENCE or any(minimum.status == "zero-mode" for minimum in self.minima):
                break
            mode = self._softest(saddle.iterate, saddle.orbit, turn)[1]
            if turn == 1 and abs(mode @ saddle.mode) > _SAME_MODE:
                break
        self._losses += [_Loss(saddle.iterate.action, error) for error in errors]

    def _lies_in_a_known_valley(self, action: float) -> bool:
        return any(one.status in _FLAT and abs(action - one.action) < _SAME_VALLEY * one.action for one in self.minima)

    def add_near(self, guess: Waypoint, is_minimum: bool) -> None:
        """If the guess `is_minimum` of a rough level, a failure to solve for it here is a loss."""
        search = self._search
        action = norm(guess.noise) ** 2 / 2
        work = search.gradients, search.iterations
        if self._lies_in_a_known_valley(action) or self._known.includes(guess):
            search.gradients, search.iterations = work
            return
        try:
            self.add(adapted(search, settle(search, guess, search.level.like(guess.level))))
        except ComputationError as error:
            if is_minimum:
                self._losses.append(_Loss(action, error))

    def add_minimum(self, minimum: Iterate) -> None:
        """One that a descent has reached, on a mesh that need not suit it."""
        try:
            self.add(adapted(self._search, minimum))
        except ComputationError as error:
            self._losses.append(_Loss(minimum.action, error))

    def _of_the_losses(self, best: Instanton) -> list[Finding]:
        told = [loss for loss in self._losses if loss.action < _WORTH_TELLING * best.action]
        if not told or best.status != "ok":
            return []
        action, error = min(told, key=lambda loss: loss.action)
        message = (
            f"a competing minimum with an action of about {action:.4g} or less was lost, and is not in the density"
        )
        return [warning("competitors", message, str(error), action)]

    def lowest(self) -> Instanton | None:
        """The point of least action, with the other minima as its alternatives."""
        if not self._known:
            return None
        best = min(self.minima + self._saddles, key=lambda instanton: instanton.action)
        # A crossing whose time is free is found at many times.
        others = [one for one in self.minima if one is not best and not one.status == best.status == "free-time"]
        return dataclasses.replace(
            best,
            findings=(*best.findings, *self._of_the_losses(best)),
            alternatives=sorted(others, key=lambda other: other.action),
        )


def _from_a_random_start(search: Search, outward: Continuation, found: Iterate, index: int) -> Iterate:
    """Even starts go to the target. Odd ones go further out, and come back along their branch."""
    target = found.target
    start = random_start(found.path.discrete, (search.options.seed, 2**31 + index)) * found.length
    if index % 2 == 0:
        return settle(search, waypoint_of(lbfgs(search, Goal(found.level, target, start, _START_RESIDUAL))))
    beyond = target + _OVERSHOOT * (target - outward.anchor.target)
    outer = lbfgs(search, Goal(found.level, beyond, start, _START_RESIDUAL))
    return Continuation(search, waypoint_of(outer)).reach(target)


def _try_other_starts(branches: Branches, search: Search, outward: Continuation, found: Iterate) -> None:
    """From the typical value anew, and from random noises."""
    for index in (None, *range(search.options.starts)):
        try:
            if index is None:
                other = Continuation(search).reach(found.target)
            else:
                other = _from_a_random_start(search, outward, found, index)
        except ComputationError:
            continue  # a start need not lead anywhere
        branches.add_minimum(other)


def explore(search: Search, outward: Continuation, found: Iterate | None, rivals: list[Waypoint]) -> Instanton | None:
    """The lowest minimum that can be had from `found`, from the survey's `rivals` and from random starts."""
    branches = Branches(search)
    if found is not None:
        branches.add(found)
    for rival in rivals:
        branches.add_near(rival, is_minimum=True)
    if found is not None and outward.degenerate:
        # An observable that is even to leading order has a rival branch near −ξ.
        branches.add_near(Waypoint(found.target, -found.noise, found.level), is_minimum=False)
    if branches.minima and rivals:
        lowest = min(branches.minima, key=lambda minimum: minimum.action)
        for other in along_the_ray(search, as_waypoint(lowest), _JUST_BELOW):
            branches.add_minimum(other)
    if search.options.starts and found is not None and found.length > 0:
        _try_other_starts(branches, search, outward, found)
    best = branches.lowest()
    if best and (found is None or not np.array_equal(best.noise.ravel(), found.noise)):
        outward.remember(as_waypoint(best), alone=True)
    return best
