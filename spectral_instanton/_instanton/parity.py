"""The reflections that leave an instanton and its problem alone, and so split its fluctuations into sectors."""

import functools
import weakref
from collections.abc import Callable, Sequence

import numpy as np

from .._core.arrays import Array, norm
from .._core.lanczos import Lanczos, orthonormal
from .._dynamics import sweeps
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.model import Model, Models
from .._dynamics.path import Expansion, Path
from .._dynamics.whole import unsplit
from .._physics.sectors import MOST_REFLECTIONS, Reflection, Sectors, as_reflection, group_of

# With fewer unknowns, looking for sectors costs about what they save.
_WORTHWHILE = 1000
# What a reflection may change, in relative terms: of what is given, and of what depends on a converged path.
_ROUND_OFF = 1e-9
_CONVERGED = 1e-5
# The shares of the duration before its end at which a drift that depends on the time is tested, in no simple ratio.
_AGES = np.array([0, 0.13, 0.37, 0.61, 0.89])
# The length of a noise whose response is as good as linear.
_WEAK = 1e-3
_known: "weakref.WeakKeyDictionary[Model, list[Reflection]]" = weakref.WeakKeyDictionary()
_counts: "weakref.WeakKeyDictionary[Models, int]" = weakref.WeakKeyDictionary()


def _agree(discrete: Discretisation, first: Array, second: Array, tolerance: float = _ROUND_OFF) -> bool:
    """Field by field, as each has its own unit."""
    space = discrete.space
    change, size = space.total(space.by_field(np.array([first - second, second]) ** 2).sum(axis=-1))
    return bool((change <= tolerance**2 * size).all())


def _all_ranks(discrete: Discretisation, holds: bool) -> bool:
    return all(discrete.space.team.collect(holds))


def _drifts(discrete: Discretisation, state: Array, times: Array) -> Array:
    """The linear part, and the rest at each time."""
    rest = [discrete.operator(sweeps.VALUE, state, None, time) for time in times]
    return np.array([discrete.model.linear.apply(state), *rest])


def _generic_state(discrete: Discretisation) -> Array:
    used = discrete.space.used_coordinates()
    state = np.zeros(discrete.size)
    state[used] = discrete.model.probe[used]
    return state


def _find_reflections(discrete: Discretisation) -> list[Reflection]:
    model = discrete.model
    if model.linear.mixes_noise or any(factor.matrix is not None for factor, _ in model.parts):
        return []
    probe = _generic_state(discrete)
    times = -discrete.mesh.duration * (_AGES if model.pointwise.uses_time else _AGES[:1])
    drifts = _drifts(discrete, probe, times)
    used = discrete.space.used_coordinates()
    found = []
    for mirror in discrete.space.mirrors(model.initial, model.given, discrete.observable.positions, turns=False):
        reflection = as_reflection(mirror, discrete.size, used)
        if (
            _all_ranks(discrete, reflection is not None)
            and reflection is not None
            and all(_agree(discrete, power[reflection.order], power) for power in model.powers())
            and _agree(discrete, reflection(model.initial), model.initial)
            and _agree(discrete, _drifts(discrete, reflection(probe), times), reflection(drifts))
        ):
            found.append(reflection)
    return found


def _of_the_equation(discrete: Discretisation) -> list[Reflection]:
    """Those of the drift, the forcing and the initial state. Every direction of the noise must be one coordinate."""
    if discrete.model not in _known:
        _known[discrete.model] = _find_reflections(discrete)
    return _known[discrete.model]


def _wants_sectors(level: Level, wanted: bool | None) -> bool:
    return level.planner.whole_size >= _WORTHWHILE if wanted is None else wanted


class Parities:
    """The sectors of the `states` and of the `noise` of one step. Each of the `constraints` must lie in one of them."""

    def __init__(self, expansion: Expansion, constraints: Array, wanted: bool | None = None) -> None:
        self._expansion = expansion
        self._discrete = expansion.discrete
        self._reflections: list[Reflection] = []
        if not _wants_sectors(self._discrete.level, wanted):
            return
        for reflection in _of_the_equation(self._discrete):
            if (
                len(self._reflections) < MOST_REFLECTIONS
                and self._splits_further(reflection)
                and self._keeps_the_path(reflection, constraints)
                and self._keeps_the_fluctuations(reflection)
            ):
                self._reflections.append(reflection)

    def _splits_further(self, reflection: Reflection) -> bool:
        """Whether it is no product of those that we have, and commutes with them."""
        discrete = self._discrete
        group = group_of(self._reflections, discrete.size)
        if any(_all_ranks(discrete, reflection.equals(element)) for element in group):
            return False
        return _all_ranks(discrete, all(reflection.after(other).equals(other.after(reflection)) for other in group))

    def _keeps_the_path(self, reflection: Reflection, constraints: Array) -> bool:
        """And each constraint, up to its sign."""
        discrete = self._discrete
        noise = discrete.by_step(self._expansion.path.noise)
        overlaps = discrete.space.total((reflection(constraints) * constraints).sum(axis=1))
        squares = discrete.space.total((constraints**2).sum(axis=1))
        if norm(self._on_noise(reflection)(noise) - noise) > _CONVERGED * norm(noise):
            return False
        return bool((np.abs(overlaps) >= (1 - _CONVERGED**2) * squares).all())

    def _keeps_the_fluctuations(self, reflection: Reflection) -> bool:
        """Those of the final state. A term beyond a threshold acts there, but not where the equation was tested."""
        discrete = self._discrete
        final = self._expansion.path.final
        probe = _generic_state(discrete)
        both = np.array([probe, reflection(probe)])
        curved = self._expansion.observable_hessian(both)
        if not _agree(discrete, curved[1], reflection(curved[0]), _CONVERGED):
            return False
        base = discrete.base_at((final + reflection(final)) / 2)
        tangents = discrete.operator(sweeps.TANGENT, both, base)
        return _agree(discrete, tangents[1], reflection(tangents[0]), _CONVERGED)

    def _on_noise(self, reflection: Reflection) -> Reflection:
        """The same reflection, of one row of noise. It is read off from where it takes the directions' numbers."""
        discrete = self._discrete
        moved = np.zeros(discrete.rank)
        for factor, place in discrete.model.parts:
            rows, columns, _ = factor.entries()
            numbers = np.zeros(discrete.size)
            numbers[rows] = place.indices(discrete.rank)[0] + columns.astype(float) + 1
            moved[place][columns] = reflection(numbers)[rows]
        moved = discrete.space.total(moved)
        return Reflection(np.abs(moved).astype(int) - 1, np.sign(moved))

    @functools.cached_property
    def states(self) -> Sectors:
        return Sectors(self._reflections, self._discrete.size)

    @functools.cached_property
    def noise(self) -> Sectors:
        return Sectors([self._on_noise(reflection) for reflection in self._reflections], self._discrete.rank)

    def by_sector(self, normals: Array) -> list[Array]:
        """Orthonormal rows, whose span the reflections keep, as orthonormal rows in each sector."""
        parts = self.noise.split(normals)
        return parts if len(parts) == 1 else [orthonormal(part, 0.5) for part in parts]

    def applied(self, operator: Callable[[Array], Array], parts: Sequence[Array]) -> list[Array]:
        """An operator on noises, on some rows of each sector at once."""
        if len(parts) == 1:
            return [operator(parts[0])]
        images = self.noise.split(operator(self.noise.packed(parts, self._discrete.steps)))
        return [image[: len(rows)] for image, rows in zip(images, parts, strict=True)]

    def extend(
        self, operator: Callable[[Array], Array], bases: Sequence[Lanczos], wanted: Sequence[bool]
    ) -> list[bool]:
        """Add a block to the basis of each sector that wants one. Tells which did not turn out to be complete."""
        blocks = [basis.next_block() if wants else basis.basis[:0] for basis, wants in zip(bases, wanted, strict=True)]
        if any(map(len, blocks)):
            for basis, block, products in zip(bases, blocks, self.applied(operator, blocks), strict=True):
                if len(block):
                    basis.take(block, products)
        return [len(block) > 0 for block in blocks]

    def whole(self, sector: int, rows: Array) -> Array:
        """Noises from their parts in one sector."""
        steps = self._discrete.steps
        parts = [np.zeros((0, steps * (part.stop - part.start))) for part in self.noise.parts]
        return self.noise.packed([rows if i == sector else part for i, part in enumerate(parts)], steps)


def expected_sectors(level: Level) -> int:
    """Those of the linear response, which most instantons keep. A small grid shows them."""
    if not _wants_sectors(level, level.resources.sectors):
        return 1
    if (count := _counts.get(level.models)) is None:
        small = unsplit(level).with_mesh(Mesh.even(level.duration, 2, exponential=True))
        discrete = Discretisation(small)
        with np.errstate(all="ignore"):
            noise = Path(discrete, np.zeros(discrete.noise_size)).gradient.sum(axis=0)
            path = Path(discrete, _WEAK * noise / max(norm(noise), 1e-300))
            expansion = Expansion(path, np.ones(len(path.value)))
            count = _counts[level.models] = len(Parities(expansion, path.observable_gradient, True).states.parts)
    return count
