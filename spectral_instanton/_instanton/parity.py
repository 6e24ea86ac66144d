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
_known: "weakref.WeakKeyDictionary[Model, list[Reflection]]" = weakref.WeakKeyDictionary()
_counts: "weakref.WeakKeyDictionary[Models, int]" = weakref.WeakKeyDictionary()


def _agree(discrete: Discretisation, first: Array, second: Array, tolerance: float = 1e-9) -> bool:
    """Field by field, as each has its own unit."""
    space = discrete.space
    sums = space.total(space.by_field(np.array([first - second, second]) ** 2).sum(axis=-1))
    return bool((sums[0] <= tolerance**2 * sums[1]).all())


def _all_ranks(discrete: Discretisation, holds: bool) -> bool:
    return all(discrete.space.team.collect(holds))


def _of_the_equation(discrete: Discretisation) -> list[Reflection]:
    """Those of the drift, the forcing and the initial state. Every direction of the noise must be one coordinate."""
    model, space, used = discrete.model, discrete.space, discrete.space.used_coordinates()
    if (found := _known.get(model)) is not None:
        return found
    found = _known[model] = []
    if model.linear.mixes_noise or any(factor.matrix is not None for factor, _ in model.parts):
        return found
    probe, times = np.zeros(discrete.size), discrete.mesh.duration * np.array([0, -0.13, -0.37, -0.61, -0.89])
    probe[used] = model.probe[used]

    def drifts(state: Array) -> Array:
        own = (discrete.operator(sweeps.VALUE, state, None, t) for t in times[: 1 + 4 * model.pointwise.uses_time])
        return np.array([model.linear.apply(state), *own])

    before = drifts(probe)
    for mirror in space.mirrors(model.initial, model.given, discrete.observable.positions, turns=False):
        reflection = as_reflection(mirror, discrete.size, used)
        if (
            _all_ranks(discrete, reflection is not None)
            and reflection is not None
            and all(_agree(discrete, power[reflection.order], power) for power in model.powers())
            and _agree(discrete, reflection(model.initial), model.initial)
            and _agree(discrete, drifts(reflection(probe)), reflection(before))
        ):
            found.append(reflection)
    return found


class Parities:
    """The sectors of the `states` and of the `noise` of one step. Each of the `constraints` must lie in one of them."""

    def __init__(self, expansion: Expansion, constraints: Array, wanted: bool | None = None) -> None:
        self._expansion, self._discrete, self._reflections = expansion, expansion.discrete, list[Reflection]()
        discrete = self._discrete
        if wanted is False or (wanted is None and discrete.planner.whole_size < _WORTHWHILE):
            return
        for reflection in _of_the_equation(discrete):
            group = group_of(self._reflections, discrete.size)
            if (
                len(self._reflections) < MOST_REFLECTIONS
                and not any(_all_ranks(discrete, reflection.equals(element)) for element in group)
                and _all_ranks(discrete, all(reflection.after(g).equals(g.after(reflection)) for g in group))
                and self._keeps(reflection, constraints)
            ):
                self._reflections.append(reflection)

    def _keeps(self, reflection: Reflection, constraints: Array) -> bool:
        expansion, discrete = self._expansion, self._discrete
        noise, probe = discrete.by_step(expansion.path.noise), discrete.model.probe[None]
        mirrored, total = reflection(constraints), discrete.space.total
        overlaps, squares = total(np.array([mirrored * constraints, constraints**2]).sum(axis=2))
        if ((self._on_noise(reflection)(noise) - noise) ** 2).sum() > 1e-10 * (noise**2).sum():
            return False
        curved = expansion.observable_hessian(np.vstack([probe, reflection(probe)]))
        return bool((np.abs(overlaps) >= (1 - 1e-10) * squares).all()) and _agree(
            discrete, curved[1], reflection(curved[0]), 1e-5
        )

    def _on_noise(self, reflection: Reflection) -> Reflection:
        discrete = self._discrete
        moved = np.zeros(discrete.rank)
        for factor, place in discrete.model.parts:
            numbers, (rows, columns, _) = np.zeros(discrete.size), factor.entries()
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
    if level.resources.sectors is False or (level.resources.sectors is None and level.planner.whole_size < _WORTHWHILE):
        return 1
    if (count := _counts.get(level.models)) is None:
        small = unsplit(level).with_mesh(Mesh.even(level.duration, 2, exponential=True))
        discrete = Discretisation(small)
        with np.errstate(all="ignore"):
            noise = Path(discrete, np.zeros(discrete.noise_size)).gradient.sum(axis=0)
            path = Path(discrete, 1e-3 * noise / max(norm(noise), 1e-300))
            expansion = Expansion(path, np.ones(len(path.value)))
            count = _counts[level.models] = len(Parities(expansion, path.observable_gradient, True).states.parts)
    return count
