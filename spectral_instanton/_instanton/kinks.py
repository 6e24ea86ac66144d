"""Widths for the kinks that a path comes near, and steps that resolve them.

A kink lies where its argument z vanishes, as |z| or heaviside(z) do. It is smoothed over |z| < w, with w a share of the
range of z along the path. The width is then one more axis of error, and is extrapolated to zero.
"""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, norm
from .._core.findings import Finding, failure
from .._dynamics.discretisation import Discretisation
from .._physics.kinks import Kink
from .._physics.smoothing import kink_arguments, kinks_of

# The first width, as a share of the argument's range. Its error is about a quarter of the square of that.
_FIRST_SHARE = 0.05
# A kink that is further from the path than this share of the range stays sharp.
_NEAR = 0.5
# Within the width, a step of the coarsest mesh may change the argument by this share of it.
_CHANGE_PER_STEP = 0.7
# A path may lie on a kink with an argument that never changes. Its range is then that under this much more noise.
_PROBE = 0.1
# A path stays on a kink if it spends this share of its time within two widths, and not much more within sixteen.
_STAYING_SHARE = 0.1
_STAYING_RATIO = 0.6
_STAYING_WIDTH = 0.02
# The arguments of an observable are looked at for so many states, and those of a large field for at most so many.
_FINAL_STATES = 5
_MOST_NUMBERS = 2**24


@dataclass(frozen=True)
class Passage:
    """The argument of a kink along a path, as (nodes, points). An observable's has the last node alone."""

    kink: Kink
    argument: Array
    range: float
    distance: float
    # The least width that the steps, and the points of a field, resolve.
    of_the_steps: float
    of_the_grid: float

    @property
    def is_near(self) -> bool:
        return self.kink.of_the_state and self.distance < _NEAR * self.range


def _nodes(discrete: Discretisation) -> Array:
    return discrete.mesh.spread(max(2, _MOST_NUMBERS // discrete.size))


def _arguments(discrete: Discretisation, states: Array, times: Array) -> list[Array]:
    fields = zip(times, map(discrete.base_at, states), strict=True)
    return kink_arguments(discrete.model.pointwise, discrete.observable, fields, states[-1])


def _clearances(argument: Array) -> Array:
    """How near each step comes to the kink, as (steps, points)."""
    nearest = np.minimum(np.abs(argument[1:]), np.abs(argument[:-1]))
    return np.where(argument[1:] * argument[:-1] <= 0, 0.0, nearest)


def passages(discrete: Discretisation, noise: Array, states: Array | None = None) -> list[Passage]:
    """One for each kink. A path that its noise alone does not give again comes with its `states` at all nodes."""
    space = discrete.space
    nodes = _nodes(discrete)
    times = discrete.mesh.times[nodes]
    kick = _PROBE * norm(noise) / norm(discrete.generic_noise) * discrete.generic_noise.ravel()
    own = discrete.states(noise, nodes) if states is None else states[nodes]
    nearby = discrete.states(noise.ravel() + kick, nodes) if states is None else own
    arguments = _arguments(discrete, own, times)
    moved = _arguments(discrete, nearby, times)
    ends = np.linspace(0, len(nodes) - 1, _FINAL_STATES).astype(int)
    as_if_final = [_arguments(discrete, own[end : end + 1], times[end : end + 1]) for end in ends]

    def largest(values: Array) -> float:
        return float(space.largest(np.array([np.nan_to_num(values, nan=0, posinf=0).max(initial=0)]))[0])

    found = []
    for index, kink in enumerate(kinks_of(discrete.model.pointwise, discrete.observable)):
        argument = arguments[index]
        seen = np.vstack([argument, *(others[index] for others in as_if_final)])
        extent = max(largest(np.ptp(seen)), largest(np.abs(moved[index] - argument)))
        changes = np.abs(np.diff(argument, axis=0))
        is_crossed = argument.min() * argument.max() <= 0
        distance = 0.0 if is_crossed else float(np.abs(argument).min())
        on_a_field = len(argument) == 1 and argument.shape[1] > 1
        found.append(
            Passage(
                kink,
                argument,
                extent,
                min(space.team.collect(distance)),
                of_the_steps=largest(changes * (_clearances(argument) < 2 * changes)) / _CHANGE_PER_STEP,
                of_the_grid=2 * largest(np.ptp(argument)) / space.resolution if on_a_field else 0.0,
            )
        )
    return found


def first_widths(discrete: Discretisation, found: list[Passage]) -> tuple[float, ...]:
    """Wide ones for automatic steps, and the narrowest that given steps resolve. One that is about right stays."""
    accuracy = discrete.level.accuracy
    widths = []
    for passage, present in zip(found, discrete.model.widths, strict=True):
        wanted = _FIRST_SHARE * passage.range
        if not accuracy.auto_steps:
            wanted = max(passage.of_the_steps, passage.range / discrete.steps)
        if not accuracy.auto_points:
            wanted = max(wanted, passage.of_the_grid)
        if not passage.is_near:
            wanted = 0.0
        widths.append(present if 0.9 * wanted <= present <= 2 * wanted else 1.2 * wanted)
    return tuple(widths)


def longest_steps(discrete: Discretisation, found: list[Passage]) -> Array:
    """For each step, the length with which it would resolve the widths, and approach them gradually."""
    nodes = _nodes(discrete)
    spans = np.diff(discrete.mesh.times[nodes])
    parts = np.zeros(len(spans))
    for passage, width in zip(found, discrete.model.widths, strict=True):
        if width and len(passage.argument) > 1:
            allowed = np.maximum(_CHANGE_PER_STEP * width, _clearances(passage.argument) / 2)
            parts = np.maximum(parts, (np.abs(np.diff(passage.argument, axis=0)) / allowed).max(axis=1))
    parts = discrete.space.largest(np.nan_to_num(parts))
    return np.repeat(spans / np.maximum(parts, 1e-9), np.diff(nodes))


def needs_points(discrete: Discretisation, found: list[Passage]) -> bool:
    """Whether the width of a kink in the observable falls between the points of the grid."""
    return any(0 < width < passage.of_the_grid for passage, width in zip(found, discrete.model.widths, strict=True))


def staying(discrete: Discretisation, found: list[Passage]) -> Finding | None:
    """A path that rests on a kink or slides along it feels both sides at once."""
    spans = np.gradient(discrete.mesh.times[_nodes(discrete)])
    for passage, width in zip(found, discrete.model.widths, strict=True):
        if not width or passage.kink.smoothness > 1:
            continue
        weights = spans if len(passage.argument) > 1 else np.ones(1)
        sizes = np.abs(passage.argument)
        # Given steps keep the widths wide, and much of any path may lie within them.
        near = width if discrete.level.accuracy.auto_steps else min(width, _STAYING_WIDTH * passage.range)
        counts = np.array([weights @ (sizes < factor * near).sum(axis=1) for factor in (2, 16, np.inf)])
        close, around, whole = discrete.space.total(counts)
        if close > _STAYING_SHARE * whole and close > _STAYING_RATIO * around:
            message = (
                "the path rests on a kink, slides along it or ends on it, so its fluctuations are not Gaussian and "
                "there is an action but no prefactor"
            )
            return failure("kinks", "kink", message, "`sample_density` gives the density", close / whole)
    return None
