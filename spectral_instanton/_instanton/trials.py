"""Whether a transformation is a symmetry of the problem, as far as one path and its fluctuations can tell.

A copy counts with the prefactor of the original, so it must have the same fluctuations about it. So it is tried
twice: on the noise of the path, and on a noise nearby that has no symmetry. The transformed noise must have the same
length and the same outcome. An image that passes only the first trial is a minimum with a prefactor of its own.
"""

import abc
import functools

import numpy as np

from .._core.arrays import Array, norm
from .._dynamics.discretisation import Discretisation
from .._dynamics.path import Path
from .._physics.space import Transformation
from .candidates import SYMMETRY_TOLERANCE, chained, on_whole_grid, transformed

# The size of the fluctuation, relative to the noise. A change of one in an eigenvalue of the second variation then
# shows as up to 2 % of the observable's scale.
_FLUCTUATION = 0.2
# A fluctuation that blows the path up is shrunk by this factor, so many times at most.
_SHRINKING = 4
_MOST_SHRINKINGS = 8
# The phases that its three cosines gain over the duration, in no simple ratio.
_PHASES = (0.0, 3.0, 11.0)
# What round-off leaves uncertain of a state, relative to its size.
_ROUND_OFF = 1e-11


def _fluctuation(path: Path) -> Array:
    """A noise without any symmetry. Half of it acts when the path is forced, and half at all times."""
    discrete = path.discrete
    mesh = discrete.mesh
    waves = np.cos(np.outer(mesh.middles / mesh.duration, _PHASES))
    large_scales = 1 / (1 + (discrete.model.labels[:, 2:] ** 2).sum(axis=1))
    directions = np.random.default_rng(1).standard_normal((len(_PHASES), discrete.rank))
    steady = discrete.from_forcing(waves @ (directions * discrete.model.strengths * large_scales))
    strength = np.linalg.norm(discrete.by_step(path.noise), axis=1) / np.sqrt(mesh.lengths)
    timed = steady * strength[:, None]
    both = steady / norm(steady) + timed / max(norm(timed), 1e-300)
    return _FLUCTUATION * norm(path.noise) / norm(both) * both.ravel()


class Trial(abc.ABC):
    """Transformations act on the states of `whole`, which has the fields that the path's ranks may share."""

    # By how much aliasing may break a translation: for the path, and for a fluctuation, which is less smooth.
    _ALIASING: tuple[float, float]

    def __init__(self, path: Path, whole: Discretisation) -> None:
        self._path = path
        self._whole = whole

    @abc.abstractmethod
    def _outcome(self, noise: Array) -> Array:
        """What a symmetry must keep."""

    @abc.abstractmethod
    def _is_moderate(self, outcome: Array) -> bool:
        """Whether this is near enough to the path's own for round-off to be no greater."""

    @abc.abstractmethod
    def _agrees(self, transformation: Transformation, outcome: Array, of_the_image: Array, tolerance: float) -> bool:
        """Whether the image has the outcome that it would have under a symmetry."""

    def promising(self, transformations: list[Transformation]) -> list[int]:
        """The indices of those that cannot be ruled out without a path."""
        return list(range(len(transformations)))

    @functools.cached_property
    def _own(self) -> tuple[Array, Array]:
        return self._path.noise, self._outcome(self._path.noise)

    @functools.cached_property
    def _nearby(self) -> tuple[Array, Array]:
        change = _fluctuation(self._path)
        for _ in range(_MOST_SHRINKINGS):
            noise = self._path.noise + change
            outcome = self._outcome(noise)
            if self._is_moderate(outcome):
                break
            change /= _SHRINKING
        return noise, outcome

    def _keeps(self, transformation: Transformation, noise: Array, outcome: Array, tolerance: float) -> bool:
        image = transformed(self._whole, noise, transformation)
        if not abs(norm(image) / norm(noise) - 1) <= SYMMETRY_TOLERANCE:
            return False
        return self._agrees(transformation, outcome, self._outcome(image), tolerance)

    def passes(self, transformation: Transformation, translates: bool = False) -> bool:
        tolerances = self._ALIASING if translates else (SYMMETRY_TOLERANCE, SYMMETRY_TOLERANCE)
        keeps_the_path = self._keeps(transformation, *self._own, tolerances[0])
        return keeps_the_path and self._keeps(transformation, *self._nearby, tolerances[1])


def final_values(path: Path, whole: Discretisation, transformations: list[Transformation]) -> Array:
    """The observable of each image of the final state."""
    final = on_whole_grid(path.discrete, whole, path.final)[None]
    return whole.observable.values(np.vstack([transformation(final) for transformation in transformations]))


class OfTheObservable(Trial):
    """For a density, a symmetry must lead to the same value of the observable, by whatever states."""

    _ALIASING = (SYMMETRY_TOLERANCE, 1e-4)

    @functools.cached_property
    def _scale(self) -> Array:
        """How far the noise would move each value of the observable, were the response linear."""
        return np.linalg.norm(self._path.gradient, axis=1) * norm(self._path.noise)

    @functools.cached_property
    def _own(self) -> tuple[Array, Array]:
        return self._path.noise, self._path.value

    def _outcome(self, noise: Array) -> Array:
        return self._path.discrete.values(noise[None])[0]

    def _is_moderate(self, outcome: Array) -> bool:
        return bool((np.abs(outcome - self._path.value) <= self._scale).all())

    def _agrees(self, transformation: Transformation, outcome: Array, of_the_image: Array, tolerance: float) -> bool:
        return bool((np.abs(of_the_image - outcome) <= tolerance * self._scale).all())

    def promising(self, transformations: list[Transformation]) -> list[int]:
        own, *others = final_values(self._path, self._whole, [chained([]), *transformations])
        changes = np.abs(np.reshape(others, (-1, len(own))) - own)
        return np.flatnonzero((changes <= SYMMETRY_TOLERANCE * self._scale).all(axis=1)).tolist()


class OfTheStates(Trial):
    """For a rate, a symmetry must keep the start, and carry the state at a `node` along. It may change the saddle."""

    _ALIASING = (1e-3, 1e-3)

    def __init__(self, path: Path, node: int) -> None:
        super().__init__(path, path.discrete)
        self._node = node

    def _sizes(self, states: Array) -> Array:
        """Of each field, at the time where it is larger."""
        return np.sqrt(self._whole.space.by_field(states**2).sum(axis=-1)).max(axis=0)

    @functools.cached_property
    def _scale(self) -> Array:
        """How far the path takes each field, or a fluctuation as strong as its noise would."""
        own = self._own[1]
        return np.maximum(self._sizes(own - own[0]), self._sizes(self._nearby[1] - own) / _FLUCTUATION)

    def _outcome(self, noise: Array) -> Array:
        return self._whole.states(noise, [0, self._node])

    def _is_moderate(self, outcome: Array) -> bool:
        return bool(np.isfinite(outcome).all())

    def _agrees(self, transformation: Transformation, outcome: Array, of_the_image: Array, tolerance: float) -> bool:
        mismatch = self._sizes(of_the_image - transformation(outcome))
        return bool((mismatch <= tolerance * self._scale + _ROUND_OFF * self._sizes(outcome)).all())
