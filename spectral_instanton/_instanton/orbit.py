"""The copies of an instanton under the symmetries of its problem: continuous orbits and mirror images.

A transformation counts as a symmetry if it leaves the observable of the final state alone, and the
transformed noise has the same action and drives the observable to the same value. Paths are compared by their
noise, which has no units.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._dynamics.discretisation import Discretisation
from .._dynamics.path import Path
from .._dynamics.whole import whole_discretisation
from .._physics.space import Transformation
from .._physics.symmetry import Torus, lattice_basis

_SYMMETRY_TOLERANCE = 1e-6
# Noises closer than this, relative to their length, are the same instanton.
SAME = 2e-3
_MOST_IMAGES = 4096


def transformed(discrete: Discretisation, noise: Array, transformation: Transformation) -> Array:
    """The rows of noise whose forcing is the transformed forcing of these rows."""
    rows = noise.reshape(-1, discrete.rank)
    result, batch = np.empty_like(rows), max(1, 2**21 // discrete.size)
    for sigma, columns in discrete.model.parts:
        for piece in (np.s_[start : start + batch, columns] for start in range(0, len(rows), batch)):
            result[piece] = sigma.noise_of(transformation(sigma.force(rows[piece])))
    return result.reshape(noise.shape)


def chained(transformations: list[Transformation]) -> Transformation:
    return lambda states: functools.reduce(lambda moved, step: step(moved), transformations, states)


class Image(NamedTuple):
    """The transformations that lead to it, in their order, and its signature."""

    way: list[Transformation]
    signature: Array


class Orbit:
    """The set of instantons that continuous symmetries make of one path.

    Its m zero modes are fixed by m more constraints, `gauges`·δu(0) = 0. The density is then the joint
    density of observable and gauges, times exp(`log_volume`): the volume of the orbit and the
    Faddeev–Popov determinant. See Schorlepp, Grafke and Grauer (arXiv:2208.08413), for the same factor
    from a regularised determinant.
    """

    def __init__(self, path: Path, node: int | None = None) -> None:
        """The gauges are for the state at `node`, by default the last."""
        self.path, self.discrete, self.node = path, path.discrete, path.discrete.steps if node is None else node
        self._whole = whole_discretisation(path.discrete)
        self._torus = torus = Torus(self._whole.space)
        self._final = self._gathered(path.final)
        noise = self.discrete.by_step(path.noise)
        # Two of the path's own courses in time. Any noise summed with them stands for the whole of it.
        self._courses = (noise @ np.sin(np.outer(np.arange(1.0, self.discrete.rank + 1) ** 1.5, (1, 1.7)))).T
        self._signature = self._courses @ noise
        self._scale = np.linalg.norm(path.gradient, axis=1) * norm(path.noise)
        self.gauges, self.log_volume = np.zeros((0, path.final.size)), 0.0
        self._periods = np.zeros((0, torus.dimension))
        axes = [self._is_symmetry(torus.rotation(0.7321 * unit)) for unit in np.eye(torus.dimension)]
        if any(axes):
            sizes = np.abs(self._amplitudes(self._signature)).max(axis=0)
            basis = lattice_basis(torus.charges[sizes > 1e-4 * sizes.max()] * axes)
            if len(basis):
                # Along each of these angles, 2π takes the path once around its orbit.
                self._periods = np.linalg.pinv(basis).T
                self.gauges = np.array([self._final_tangent(period) for period in self._periods])
                jacobian = np.linalg.slogdet(self.discrete.space.total(self.gauges @ self.gauges.T))[1]
                self.log_volume = float(len(basis) * math.log(2 * math.pi) + jacobian)

    def _gathered(self, state: Array) -> Array:
        space: Any = self.discrete.space
        return state if self._whole is self.discrete else space.gathered(state[None], self._whole.space)[0]

    def _final_tangent(self, period: Array) -> Array:
        """Of the orbit. It need not be the rotation of the final state: unforced unknowns may turn with the others."""
        discrete, angle = self.discrete, 1e-6
        noises = (transformed(self._whole, self.path.noise, self._torus.rotation(s * period)) for s in (angle, -angle))
        ahead, behind = (discrete.states(noise, [self.node])[0] for noise in noises)
        return (ahead - behind) / (2 * angle)

    def _amplitudes(self, signature: Array) -> Array:
        forces = [
            sigma.force(signature[:, columns] / (sigma.scales if sigma.matrix is None else 1))
            for sigma, columns in self._whole.model.parts
        ]
        return self._torus.amplitudes(np.vstack(forces))

    def _is_small(self, change: Array) -> bool:
        return bool((np.abs(change) <= _SYMMETRY_TOLERANCE * self._scale).all())

    def _is_symmetry(self, transformation: Transformation) -> bool:
        values = self._whole.observable.values(np.vstack([transformation(self._final[None]), self._final]))
        if not self.path.noise.any() or not self._is_small(values[0] - values[1]):
            return False
        noise = transformed(self._whole, self.path.noise, transformation)
        if abs(norm(noise) / norm(self.path.noise) - 1) > _SYMMETRY_TOLERANCE:
            return False
        return self._is_small(self.discrete.values(noise[None])[0] - self.path.value)

    def _alignment(self, first: Array, second: Array) -> Transformation:
        """The motion along the orbit that takes the first signature nearest to the second."""
        a, b = self._amplitudes(first), self._amplitudes(second)
        leading = np.argsort(-np.abs(a).max(axis=0))[:64]
        charges, overlap = self._torus.charges[leading] @ self._periods.T, (a.conj() * b).sum(axis=0)[leading]
        trials = self._angles(32)
        angles = trials[(np.exp(-1j * trials @ charges.T) @ overlap).real.argmax()]
        weights = np.sqrt(np.abs(overlap))
        for _ in range(4):
            lag = np.angle(overlap * np.exp(-1j * charges @ angles))
            angles = angles + np.linalg.lstsq(charges * weights[:, None], lag * weights)[0]
        return self._torus.rotation(angles @ self._periods)

    def _nearest(self, images: list[Image], signature: Array) -> tuple[float, list[Transformation]]:
        """The relative distance from a signature to the nearest copy, and the way to that copy."""
        ways, own = [way for way, _ in images], [image for _, image in images]
        if len(self._periods):
            turns = [self._alignment(image, signature) for image in own]
            own = [transformed(self._whole, image, turn) for image, turn in zip(own, turns, strict=True)]
            ways = [[*way, turn] for way, turn in zip(ways, turns, strict=True)]
        distances = np.linalg.norm(np.array(own) - signature, axis=(1, 2)) / max(norm(self._signature), 1e-300)
        return float(distances.min()), ways[int(distances.argmin())]

    def _angles(self, count: int) -> Array:
        return np.array(list(itertools.product(np.arange(count) * 2 * math.pi / count, repeat=len(self._periods))))

    @functools.cached_property
    def images(self) -> list[Image]:
        """The distinct images under the discrete symmetries and their products, the path itself first."""
        discrete, found = self._whole, [Image([], self._signature)]
        if not self.path.noise.any():
            return found
        generators: list[Transformation] = []
        pattern = self._gathered(self.discrete.pattern)
        for mirror in discrete.space.mirrors(pattern, discrete.model.given, discrete.observable.positions):
            image = transformed(discrete, self._signature, mirror)
            if self._nearest(found, image)[0] > SAME and self._is_symmetry(mirror):
                generators.append(mirror)
                for way, signature in found:  # grows on the way
                    for generator in generators if len(found) < _MOST_IMAGES else ():
                        image = transformed(discrete, signature, generator)
                        if self._nearest(found, image)[0] > SAME:
                            found.append(Image([*way, generator], image))
        return found

    def distance(self, noise: Array) -> float:
        """From a noise on the same mesh and grid to the nearest copy, relative to its length."""
        way = self._nearest(self.images, self._courses @ self.discrete.by_step(noise))[1]
        copy = transformed(self._whole, self.path.noise, chained(way)) if way else self.path.noise
        return norm(copy - noise) / max(norm(copy), norm(noise), 1e-300)

    def turning_axis(self, mode: Array) -> str:
        """The axis of space, if any, about which a direction in the noise mostly turns the instanton."""
        sigma, whole = self._whole.model.noise, self._whole
        own, other = self._signature[:, : sigma.rank], (self._courses @ whole.by_step(mode))[:, : sigma.rank]
        for axis, states in whole.space.turns(sigma.force(own), whole.observable.positions) if sigma.rank else ():
            # As forces, since the noise of a weakly forced mode would magnify what the box does to it.
            forces = sigma.force(other)
            if abs(np.vdot(states, forces)) > 0.7 * norm(states) * norm(forces):
                return axis
        return ""

    def motions(self, per_angle: int) -> list[Transformation]:
        """What leads to every image, at `per_angle` even steps along each zero mode. The identity comes first."""
        turns: list[list[Transformation]] = [[]]
        if len(self._periods):
            turns = [[self._torus.rotation(angles @ self._periods)] for angles in self._angles(per_angle)]
        return [chained([*turn, *way]) for way, _ in self.images for turn in turns]
