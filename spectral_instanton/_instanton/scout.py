"""The search for further minima at one target, by descents from three kinds of start.

1. Multiples of the noise of a known minimum that reach the target too.
2. Images of a known minimum under transformations that are no symmetries, but nearly leave it stationary. One member
   of a family of like minima so leads to the others.
3. Samples under noise so strong that it gets there. One gradient turns each of the nearest into a guess: the least
   noise that would do the same, were the response linear. Those whose guesses are cheap and unlike any known minimum
   are tried. A find earns more of them, so a simple problem costs little.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError
from .._dynamics.level import Level
from .._dynamics.path import Expansion, Path
from .adaptation import adapted
from .distance import NEAR, distance
from .known import Known
from .lbfgs import lbfgs
from .meter import MeteredSearch, seconds_for
from .orbit import Orbit
from .rays import along_the_ray
from .search import Goal, Iterate, Waypoint, waypoint_of
from .second_variation import largest_eigenvalue

# Minima whose action exceeds this multiple of the lowest add nothing wherever the theory holds.
RELEVANT = 3.0
# Multiples of a noise up to √RELEVANT of either sign, and closest just below 1, where a minimum would matter most.
_RAY = np.r_[np.linspace(-1.7, 0.4, 22), np.linspace(0.49, 1.09, 31), np.linspace(1.15, 1.75, 7)]

# An image is tried if it takes the observable this share of the way, and if its noise is within 30° of its gradient.
# At three times the action, a fourth power gets a ninth of the way.
_LEAST_PROGRESS = 0.1
_NEARLY_STATIONARY = 0.5
# On a grid a path is costly, so the image of the final state must first get this far.
_LEAST_PROGRESS_OF_A_FIELD = 0.6

# The samples of one round, and those of them that become guesses.
SAMPLES = 192
GUESSES = 16
# The range of their strengths in each direction, relative to the length of a noise that gets there.
_WEAKEST = 0.1
_STRONGEST = 0.8
# Samples need steps at all times, and more of them while no minimum shows which times matter.
_FEWEST_STEPS = 16
_FEWEST_STEPS_UNGUIDED = 64

# Descents in a row that may find nothing: once minima are known to compete, and in a rugged landscape.
PATIENCE_AMONG_RIVALS = 8
_PATIENCE_IF_RUGGED = 32
# Among n like minima and one more, 5 (n + 1) guesses all miss that one with a chance of about 1 %.
_GUESSES_FOR_EACH_MINIMUM = 5
# Signs of chaos: guesses below this share of the known noise, so many of them, and responses this far apart.
_LOW_GUESS = 0.35
_SEVERAL = 3
_UNEVEN_RESPONSE = 4.0

# The longest step of a descent, relative to the noise: where it must keep to a narrow valley, and elsewhere.
_SHORT_STRIDE = 0.2
_LONG_STRIDE = 0.5
# A descent is given up at this distance from a known minimum.
_ARRIVED = 0.12
# Beyond this eigenvalue minima lie in a flat valley, and those within this share of the action are all one.
_FLAT = 0.98
_SAME_ACTION = 0.02
# Hessian products in a test of the minimum, each of which costs about a gradient.
_PRODUCTS = 12


def _amplifies(path: Path) -> bool:
    """Whether the observable feels early noise more than that of the last eighth of the time."""
    mesh = path.discrete.mesh
    responses = (path.gradient.reshape(len(path.gradient), mesh.steps, -1) ** 2).sum(axis=2) / mesh.lengths
    late = mesh.times[1:] > -mesh.duration / 8
    return bool((responses[:, ~late].max(axis=1, initial=0) > responses[:, late].max(axis=1)).any())


def _looks_rugged(best: Orbit, samples: list[Iterate]) -> bool:
    """One low guess is a sign of chaos if the path amplifies. Otherwise a smooth response may happen to cancel."""
    low_guesses = sum(norm(sample.image) < _LOW_GUESS * best.length for sample in samples)
    if _amplifies(best.path):
        return low_guesses > 0
    if low_guesses < _SEVERAL:
        return False
    strongest = max(norm(sample.gradient) for sample in samples) / norm(best.path.gradient)
    return not 1 / _UNEVEN_RESPONSE < strongest < _UNEVEN_RESPONSE


class Scout:
    """Adds to the `known` minima at a target, and lists its `finds`. `origin` is the typical value."""

    def __init__(
        self, search: MeteredSearch, known: Known, origin: Waypoint, target: Array, random: np.random.Generator
    ) -> None:
        self._search = search
        self._known = known
        self._origin = origin
        self._target = target
        self._random = random
        self.finds: list[Waypoint] = []
        self.samples = 0
        self.descents = 0
        # Whether the last minimum that matters was found so lately that there may well be more.
        self.is_finding = False
        self._rugged = False
        self._flat: bool | None = None
        # The known minima whose rays and images have been tried.
        self._followed_up = 0
        # Since the last find: descents from samples, and guesses of any kind.
        self._fruitless = 0
        self._guesses = 0

    @property
    def _best(self) -> Orbit | None:
        return self._known.orbits[self._known.lengths.argmin()] if self._known else None

    def matters(self, noise: Array) -> bool:
        return bool(norm(noise) ** 2 <= RELEVANT * self._known.lengths.min(initial=np.inf) ** 2)

    def _lies_in_a_flat_valley(self, found: Iterate) -> bool:
        """Such a valley has no end of minima, and no Gaussian prefactor. One of them is enough to tell that."""
        best = self._best
        if best is None or abs(found.length**2 - best.length**2) > _SAME_ACTION * best.length**2:
            return False
        if self._flat is None:
            self._search.spend(seconds_for(best.discrete.level, gradients=_PRODUCTS))
            expansion = Expansion(best.path, Iterate(best.path, self._target).slope)
            self._flat = largest_eigenvalue(expansion, best.fixed_directions, (0,), self._search.monitor)[0] > _FLAT
        return self._flat

    def _keep_if_new(self, found: Iterate) -> None:
        try:
            found = adapted(self._search, found)
            if self._known.includes(waypoint_of(found)) or self._lies_in_a_flat_valley(found):
                return
        except ComputationError:
            return  # it was a minimum of the rough mesh only
        orbit = Orbit(found.path)
        self._known.add(orbit)
        self.finds.append(waypoint_of(found))
        self._fruitless = 0
        self._guesses = 0
        self.is_finding |= self.matters(found.noise)
        self._search.spend_on_images(orbit)

    def _is_near_a_known(self, level: Level, noise: Array, reach: float = NEAR) -> bool:
        return self._known.has_near(Waypoint(self._target, noise, level), reach)

    def _descend(self, level: Level, start: Array, stride: float) -> None:
        def has_arrived(noise: Array) -> bool:
            return self._is_near_a_known(level, noise, _ARRIVED)

        self.descents += 1
        goal = Goal(level, self._target, start, self._search.tolerance, stride=stride, is_known=has_arrived)
        try:
            found = lbfgs(self._search, goal)
        except ComputationError:
            return  # most starts lead to a known minimum, and some to none
        self._keep_if_new(found)

    def _values(self, level: Level, noises: Array) -> Array:
        self._search.spend(seconds_for(level, paths=len(noises)))
        return self._search.discrete(level).values(noises)

    def _linearised(self, level: Level, noise: Array) -> Iterate | None:
        """None if the path blows up, or the observable does not respond there."""
        try:
            return Iterate(Path(self._search.discrete(level), noise), self._target)
        except ComputationError:
            return None

    # From known minima

    def _progress(self, minimum: Iterate, values: Array) -> Array:
        """The share of the way from the typical value to the target that rows of values have come."""
        line = self._target - self._origin.target
        weights = minimum.inverse_gram @ line
        return (values - self._origin.target) @ weights / (line @ weights)

    def _images_to_try(self, orbit: Orbit) -> Iterator[Array]:
        level = orbit.discrete.level
        minimum = Iterate(orbit.path, self._target)
        transformations = orbit.candidates.everything
        self._search.spend_on_images(orbit)
        if level.points:
            progress = self._progress(minimum, orbit.final_values(transformations))
            transformations = [transformations[i] for i in np.flatnonzero(progress > _LEAST_PROGRESS_OF_A_FIELD)]
        for noise in orbit.other_images(transformations):
            if self._is_near_a_known(level, noise) or (image := self._linearised(level, noise)) is None:
                continue
            if image.residual < _NEARLY_STATIONARY and self._progress(minimum, image.path.value) > _LEAST_PROGRESS:
                yield noise

    def _follow_up(self) -> None:
        """The rays and images of all minima that matter, also of those that this finds."""
        while self._followed_up < len(self._known):
            orbit = self._known.orbits[self._followed_up]
            level = orbit.discrete.level
            self._followed_up += 1
            if not orbit.length or not self.matters(orbit.path.noise):
                continue
            self._search.spend(seconds_for(level, paths=len(_RAY)))
            for found in along_the_ray(self._search, Waypoint(self._target, orbit.path.noise, level), _RAY):
                self._keep_if_new(found)
            for noise in self._images_to_try(orbit):
                self._descend(level, noise, _SHORT_STRIDE)

    # From samples

    def _reaching_length(self, level: Level) -> float:
        """Where no minimum is known: a strength at which a tenth of the paths go as far as the target, or blow up."""
        noises = self._random.standard_normal((24, level.steps * level.rank))
        line = np.abs(self._target - self._origin.target)
        too_weak = 0.0
        strong_enough = math.inf
        strength = 1.0
        for _ in range(80):
            moved = np.abs(self._values(level, strength * noises) - self._origin.target)
            fall_short = (moved < line)[:, line > 0].all(axis=1)
            if fall_short.mean() < 0.9:
                strong_enough = strength
            else:
                too_weak = strength
            if strong_enough < 1.5 * too_weak:
                return 2 * strong_enough
            if strong_enough == math.inf:
                strength *= 8
            elif too_weak == 0:
                strength /= 8
            else:
                strength = math.sqrt(too_weak * strong_enough)
        return 0.0

    def _nearest_samples(self, level: Level, length: float) -> list[Iterate]:
        """In the order of their guesses. `length` is about that of a noise that gets to the target."""
        self._search.spend(seconds_for(level, paths=SAMPLES))
        noises = self._random.standard_normal((SAMPLES, level.steps * level.rank))
        noises *= length * np.exp(self._random.uniform(math.log(_WEAKEST), math.log(_STRONGEST), (SAMPLES, 1)))
        values = self._search.discrete(level).values(noises)
        self.samples += SAMPLES
        spread = np.median(np.nan_to_num(np.abs(values - self._origin.target), posinf=0), axis=0)
        units = np.maximum(np.abs(self._target - self._origin.target), np.maximum(spread, 1e-300))
        misses = np.linalg.norm((values - self._target) / units, axis=1)
        nearest = [index for index in np.argsort(misses)[:GUESSES] if misses[index] < np.inf]
        samples = filter(None, (self._linearised(level, noises[index]) for index in nearest))
        return sorted(samples, key=lambda sample: norm(sample.image))

    def _start_from(self, sample: Iterate, length: float) -> Array:
        """A sample is mostly noise that does nothing, and a descent takes long to remove that.

        In a rugged landscape only the slow way stays in the sample's own valley. Elsewhere its guess is as good, or the
        multiple of that with the known length, if that comes nearer to the target.
        """
        if self._rugged or not sample.image.any():
            return sample.noise
        scale = length / norm(sample.image)
        starts = np.outer([1, scale, -scale], sample.image)
        misses = self._values(sample.level, starts) - self._target
        squares = ((misses @ sample.inverse_gram) * misses).sum(axis=1)
        return starts[np.nanargmin(squares)] if np.isfinite(squares).any() else sample.noise

    def _has_lost_patience(self, patience: int) -> bool:
        if self._rugged:
            patience = _PATIENCE_IF_RUGGED
        elif self.finds:
            patience = PATIENCE_AMONG_RIVALS
        return self._fruitless >= patience and self._has_guessed_enough()

    def _has_guessed_enough(self) -> bool:
        squares = self._known.lengths**2
        rivals = np.count_nonzero(squares <= RELEVANT * squares.min(initial=np.inf))
        return bool(rivals < 2 or self._guesses >= _GUESSES_FOR_EACH_MINIMUM * (rivals + 1))

    def _round(self, patience: int, deadline: float) -> bool:
        """One of samples and descents. Tells whether another is due."""
        best = self._best
        level = self._origin.level if best is None else best.discrete.level
        steps = _FEWEST_STEPS_UNGUIDED if best is None else _FEWEST_STEPS
        level = level.with_mesh(level.mesh.limited(level.duration / steps))
        length = self._reaching_length(level) if best is None else best.length
        samples = self._nearest_samples(level, length) if length else []
        if not samples:
            return False
        self._rugged = self._rugged or best is None or _looks_rugged(best, samples)
        finds = len(self.finds)
        tried: list[Array] = []
        for sample in samples:
            self._guesses += 1
            guess = sample.image
            if self._is_near_a_known(level, guess) or any(distance(guess, other) < NEAR for other in tried):
                continue
            tried.append(guess)
            if self._rugged or norm(guess) >= _LOW_GUESS * length:
                self._fruitless += 1  # the few low guesses of a smooth landscape are all tried, beside the others
            self._descend(level, self._start_from(sample, length), _SHORT_STRIDE if self._rugged else _LONG_STRIDE)
            self._follow_up()
            if self._fruitless >= PATIENCE_AMONG_RIVALS and self._has_guessed_enough():
                self.is_finding = False
            if self._has_lost_patience(patience) or (self._search.spent > deadline and not self.is_finding):
                return False
        if len(self.finds) > finds or not self._has_guessed_enough():
            return True
        return len(tried) > 1 and (self._rugged or patience >= PATIENCE_AMONG_RIVALS or bool(self.finds))

    def run(self, patience: int, deadline: float) -> None:
        """Until so many descents in a row find nothing, or more where that is earned.

        The `deadline`, in the search's estimated seconds, holds only once new minima have ceased to turn up.
        """
        self._follow_up()
        while (self.is_finding or self._search.spent < deadline) and self._round(patience, deadline):
            pass
        self.is_finding = False
