"""The copies of an instanton under the symmetries of its problem: continuous orbits and mirror images."""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array, norm
from .._dynamics.path import Path
from .._dynamics.whole import whole_discretisation
from .._physics.space import Transformation
from .candidates import GENERIC_ANGLE, candidates_of, chained, transformed
from .distance import NEAR, SAME, Image, Signature
from .trials import OfTheObservable, OfTheStates, final_values

# Counting stops here, as each image takes a test.
_MOST_IMAGES = 4096
# The estimate of a displacement is random, but next to never a hundred times too small.
_UNMOVED = SAME / 100
# Of the central differences along an orbit.
_SMALL_ANGLE = 1e-6
# A mode is a turn in space if the cosine between them exceeds this.
_MOSTLY = 0.7


class Orbit:
    """The set of instantons that the symmetries of its problem make of one path.

    Its m zero modes are fixed by m more constraints, `gauges`·δu(0) = 0. The density is then the joint
    density of observable and gauges, times exp(`log_volume`): the volume of the orbit and the
    Faddeev–Popov determinant. See Schorlepp, Grafke and Grauer (arXiv:2208.08413), for the same factor
    from a regularised determinant.
    """

    def __init__(self, path: Path, node: int | None = None) -> None:
        """With a `node`, the gauges are for the state there, and symmetries keep states, not the observable."""
        self.path = path
        self.discrete = path.discrete
        self.length = norm(path.noise)
        self.node = path.discrete.steps if node is None else node
        self._observed = node is None
        self._whole = whole_discretisation(path.discrete)
        self.candidates = candidates_of(self.discrete, self._whole, self._observed)
        self._torus = self.candidates.torus
        self._trial = OfTheObservable(path, self._whole) if node is None else OfTheStates(path, node)
        directions = self.candidates.directions
        symmetric = [bool(self.length) and self._is_symmetric_along(direction) for direction in directions]
        self._signature = Signature(self._whole, path.noise, self._torus, directions[np.flatnonzero(symmetric)])
        self._periods = self._signature.periods
        self.gauges = np.zeros((0, path.final.size))
        self.log_volume = 0.0
        if len(self._periods):
            self.gauges = np.array([self._tangent(period) for period in self._periods])
            log_jacobian = np.linalg.slogdet(self.discrete.space.total(self.gauges @ self.gauges.T))[1]
            self.log_volume = float(len(self._periods) * math.log(2 * math.pi) + log_jacobian)

    def _neighbours(self, period: Array) -> list[Array]:
        """The noises a little ahead on the orbit, and a little behind."""
        turns = [self._torus.rotation(angle * period) for angle in (_SMALL_ANGLE, -_SMALL_ANGLE)]
        return [transformed(self._whole, self.path.noise, turn) for turn in turns]

    def _tangent(self, period: Array) -> Array:
        """Of the orbit. It need not be the rotation of the state: unforced unknowns may turn with the others."""
        ahead, behind = (self.discrete.states(noise, [self.node])[0] for noise in self._neighbours(period))
        return (ahead - behind) / (2 * _SMALL_ANGLE)

    @property
    def fixed_directions(self) -> Array:
        """Rows of noise across which the second variation is tested: the observable's gradient and the zero modes.

        The gradient of a gauge may be oblique to its zero mode. What is left of that would look like a soft mode.
        """
        zero_modes = [ahead - behind for ahead, behind in map(self._neighbours, self._periods)]
        return np.vstack([self.path.gradient, *zero_modes])

    def _is_symmetry(self, transformation: Transformation) -> bool:
        return self._trial.passes(transformation)

    def _is_symmetric_along(self, direction: Array) -> bool:
        turn = self._torus.rotation(GENERIC_ANGLE * direction)
        translates = bool(direction[len(self._whole.space.generators) :].any())
        return bool(self._trial.promising([turn])) and self._trial.passes(turn, translates)

    # Mirror images

    def _mirrors_to_try(self) -> list[int]:
        """Of those that do the same to the noise, one is enough, unless the states are wanted."""
        kept = self._trial.promising(self.candidates.mirrors)
        if not self._observed:
            return kept
        return list({self.candidates.kinds[index]: index for index in kept}.values())

    def _add_images(self, found: list[Image], index: int, first: int) -> bool:
        """Apply one mirror to the images from the `first` on. False if it makes one that is no copy."""
        mirror = self.candidates.mirrors[index]
        while first < len(found) < _MOST_IMAGES:
            way, signature = found[first]
            first += 1
            if norm(self.candidates.displacements(signature, index)) < _UNMOVED * self.length:
                continue
            image = Image([*way, mirror], transformed(self._whole, signature, mirror))
            if self._signature.gap(found, image.signature) > SAME * self.length:
                if not self._is_symmetry(chained(image.way)):
                    return False
                found.append(image)
        return True

    def _images_under(self, mirrors: list[int]) -> list[Image]:
        """A mirror that fails anywhere is no symmetry of the whole problem, and takes its earlier images with it."""
        found = [Image([], self._signature.rows)]
        applied_to = dict.fromkeys(mirrors, 0)
        while len(found) < _MOST_IMAGES and (due := [i for i, count in applied_to.items() if count < len(found)]):
            for index in due:
                if self._add_images(found, index, applied_to[index]):
                    applied_to[index] = len(found)
                    continue
                del applied_to[index]
                if any(self.candidates.mirrors[index] in image.way for image in found):
                    found = found[:1]
                    applied_to = dict.fromkeys(applied_to, 0)
        return found

    @functools.cached_property
    def images(self) -> list[Image]:
        """The distinct images under the discrete symmetries and their products, the path itself first."""
        displacements = self.candidates.displacements(self._signature.rows)
        if (np.linalg.norm(displacements, axis=1) <= _UNMOVED * self.length).all():
            return [Image([], self._signature.rows)]
        return self._images_under(self._mirrors_to_try())

    @property
    def is_counted_whole(self) -> bool:
        return len(self.images) < _MOST_IMAGES

    def motions(self, per_angle: int) -> list[Transformation]:
        """What leads to every image, at `per_angle` even steps along each zero mode. The identity comes first."""
        turns: list[list[Transformation]] = [[]]
        if len(self._periods):
            grid = itertools.product(np.arange(per_angle) * 2 * math.pi / per_angle, repeat=len(self._periods))
            turns = [[self._torus.rotation(np.array(angles) @ self._periods)] for angles in grid]
        return [chained([*turn, *way]) for way, _ in self.images for turn in turns]

    # Other paths

    def distance(self, noise: Array) -> float:
        """From a noise on the same mesh and grid to the nearest copy; see `distance.py`."""
        return self._signature.distance(self.images, noise)

    def final_values(self, transformations: list[Transformation]) -> Array:
        """The observable of each image of the final state."""
        return final_values(self.path, self._whole, transformations)

    def other_images(self, transformations: list[Transformation]) -> Iterator[Array]:
        """What these make of the noise, at its own length, where that is far from all copies and from the earlier."""
        found = list(self.images)
        for transformation in transformations:
            rows = transformed(self._whole, self._signature.rows, transformation)
            if norm(rows) > SAME * self.length:
                rows *= self.length / norm(rows)
                if self._signature.gap(found, rows) > NEAR * self.length:
                    found.append(Image([transformation], rows))
                    yield (self._signature.courses.T @ rows).ravel()

    def turning_axis(self, mode: Array) -> str:
        """The axis of space, if any, about which a direction in the noise mostly turns the instanton."""
        whole = self._whole
        sigma = whole.model.noise
        if not sigma.rank or not self.length:
            return ""
        # As forces, since the noise of a weakly forced mode would magnify what the box does to it.
        leading = self._signature.courses[-1:]
        own = sigma.force((leading @ whole.by_step(self.path.noise))[:, : sigma.rank])
        change = sigma.force((leading @ whole.by_step(mode))[:, : sigma.rank])
        for axis, turned in whole.space.turns(own, whole.observable.positions):
            if abs(np.vdot(turned, change)) > _MOSTLY * norm(turned) * norm(change):
                return axis
        return ""
