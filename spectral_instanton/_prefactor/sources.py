"""What feeds a factored Q, and how its parts are weighed: the noise as rows in each sector, and the metric."""

import numpy as np
import scipy.linalg

from .._core.arrays import Array
from .._dynamics.model import Model
from .._dynamics.path import Momenta
from .._physics.sectors import Sectors
from .common import Task

# With more directions than this, the weak ones are left out, up to this multiple of the tolerance in all.
_MANY = 128
_WEAK = 10.0
# Measured on strong strains: log_prefactor changes by up to this multiple of the share that is left out.
_SENSITIVITY = 3.0


def strong_directions(model: Model, tolerance: float) -> Array:
    """Those that matter, judged by their variance alone. Mirror images go together."""
    power = model.strengths[: model.noise.rank] ** 2
    ascending = np.sort(power)
    if len(power) <= _MANY:
        return np.arange(len(power))
    return np.flatnonzero(
        power >= 0.999 * ascending[np.searchsorted(ascending.cumsum(), _WEAK * tolerance * power.sum())]
    )


def responses_of(task: Task) -> tuple[Momenta, Array]:
    """∂O/∂u along the path, up to a factor, and the variance that each forced direction gives that multiple of O."""
    expansion = task.expansion
    path = task.expansion.path
    if len(path.gradient) == 1 and abs(expansion.slope[0]) > 1e-100:
        return expansion.momenta, (task.discrete.by_step(expansion.slope @ path.gradient) ** 2).sum(axis=0)
    # A generic mixture of the observable's values, in which each weighs about the same.
    weights = np.sqrt(np.arange(1, len(path.gradient) + 1)) / np.linalg.norm(path.gradient, axis=1)
    return Momenta(path, weights), (task.discrete.by_step(weights @ path.gradient) ** 2).sum(axis=0)


def metric_of(task: Task) -> Array:
    """Weights on the squares of the coordinates, by which fluctuations of every field count alike in any units."""
    space = task.discrete.space
    if space.fields == 1:
        return np.ones(space.size)
    courses = 1.0, np.cos(4 * task.mesh.middles / task.mesh.duration)
    # Beyond a pin the path amplifies, and a field that does would count for nothing.
    nodes = task.mesh.spread(9) * (task.pins.node if task.pins else task.mesh.steps) // task.mesh.steps
    probes = np.vstack([task.expansion.path.fluctuations(nodes, course) for course in courses])
    sizes = space.total(space.by_field(probes**2).sum(axis=2)).max(axis=0)
    # The probes' parts could cancel in a field, but not the noise of a step.
    forced = space.total(space.by_field(task.discrete.model.noise.power()).sum(axis=1))
    mesh = task.mesh
    random = space.total(space.by_field(task.discrete.model.start.power()).sum(axis=1))
    # A held noise weighs at least as much as what it adds to the state in a step.
    per_step = (mesh.duration / mesh.lengths.max()) ** 2 if task.multiplicative else mesh.lengths.min() * 1e-4
    sizes = np.maximum(sizes, forced * per_step + random * mesh.duration * 1e-4)
    return task.team.broadcast_array(space.by_coordinate(np.where(sizes > 0, 1 / np.maximum(sizes, 1e-300), 0)))


class Rows:
    """`count` rows that vanish outside the `forced` coordinates, where they are a matrix of `values`.

    If `values` is flat, each coordinate has one row, and the rows of other ranks' slabs come `before` and after.
    """

    def __init__(self, forced: Array, values: Array, count: int, before: int = 0) -> None:
        self.forced = forced
        self.values = values
        self.count = count
        self._own = slice(before, before + len(values))

    def overlaps(self, vectors: Array) -> Array:
        result = np.zeros((len(vectors), self.count))
        entries = vectors[:, self.forced]
        result[:, self._own] = entries * self.values if self.values.ndim == 1 else entries @ self.values.T
        return result

    def add_to(self, vectors: Array, weights: Array) -> None:
        own = weights[:, self._own]
        vectors[:, self.forced] += own * self.values if self.values.ndim == 1 else own @ self.values


def along_axes(task: Task, forced: Array, values: Array) -> Rows:
    team = task.discrete.space.team
    counts = team.collect(len(forced))
    return Rows(forced, values, sum(counts), sum(counts[: team.rank]))


class Sources:
    """For each sector, `rows` that span the columns of S in every step, in the coordinates of the sectors.

    They are the columns of the first S if later ones only scale those, as is usual. Otherwise they are axes.
    `left_out` estimates the error from directions that add too little variance, to Q and to O, to get a row.
    """

    def __init__(self, task: Task, sectors: Sectors, metric: Array, felt: Array) -> None:
        self._task = task
        matrix = task.discrete.half_noise
        space = task.discrete.space
        self._metric = metric[matrix.rows]
        self._first = task.half_noise_values(0)
        self.left_out = 0.0
        # The initial state's variance counts as if it were spread over the steps.
        self._initial_rate = (
            float(space.total(task.discrete.model.start.power()[None] @ metric)[0]) / task.mesh.duration
        )
        self._entries: list[Array] = []
        if task.discrete.model.noise.matrix is None and not task.discrete.model.linear.mixes_noise:
            entries = np.full(task.discrete.size, -1)
            entries[matrix.rows] = np.where(self._strong(felt), np.arange(len(matrix.rows)), -1)
            entries = entries[sectors.leaders]
            places = [part.start + np.flatnonzero(entries[part] >= 0) for part in sectors.parts]
            self._entries = [entries[own] for own in places]
            self.rows = [along_axes(task, own, self._first[entries[own]]) for own in places]
            return
        self._forced, self._places = np.unique(matrix.rows, return_inverse=True)
        leading = np.unique(matrix.columns, return_index=True)[1]
        self._scaled = space.team.size == 1 and (
            len(matrix.table) == 1 or (matrix.places == matrix.places[leading][matrix.columns]).all()
        )
        self._squares = np.bincount(matrix.columns, self._first**2)
        self.rows = [along_axes(task, self._forced, np.ones(len(self._forced)))]
        if self._scaled:
            self.rows = [Rows(self._forced, self._columns(self._first), matrix.rank)]

    def _strong(self, felt: Array) -> Array:
        """Which entries of S to keep."""
        matrix = self._task.discrete.half_noise
        discrete = self._task.discrete
        if matrix.rank <= _MANY:
            return np.ones(len(matrix.rows), bool)
        power = discrete.space.total(np.bincount(matrix.columns, self._first**2 * self._metric, matrix.rank))
        # Rounded, so that mirror images go together.
        shares = (power / power.sum() + felt[: matrix.rank] / felt.sum()).astype(np.float32).astype(float)
        ascending = np.sort(shares)
        least = ascending[np.searchsorted(ascending.cumsum(), min(_WEAK * self._task.tolerance, 0.02))]
        weak = self._task.team.broadcast_array(shares < 0.999 * least)
        self.left_out = _SENSITIVITY * float(shares[weak].sum())
        return ~weak[matrix.columns]

    def _columns(self, entries: Array) -> Array:
        rows = np.zeros((self._task.discrete.half_noise.rank, len(self._forced)))
        np.add.at(rows, (self._task.discrete.half_noise.columns, self._places), entries)
        return rows

    def added(self, step: int) -> list[Array]:
        """SSᵀ of a step in terms of the rows of each sector."""
        entries = self._task.half_noise_values(step)
        team = self._task.discrete.space.team
        if self._entries:
            gains = team.collect([(entries[own] / self._first[own]) ** 2 for own in self._entries])
            return [np.diag(np.concatenate(parts)) for parts in zip(*gains, strict=True)]
        if self._scaled:
            return [np.diag(np.bincount(self._task.discrete.half_noise.columns, entries**2) / self._squares)]
        return [scipy.linalg.block_diag(*team.collect(self._columns(entries).T @ self._columns(entries)))]

    def injected(self, step: int) -> float:
        """The variance that a whole step injects."""
        entries = self._task.half_noise_values(step)
        lengths = self._task.mesh.lengths
        own = 2 * float(self._task.discrete.space.total(entries[None] ** 2 @ self._metric)[0])
        return (
            own * ((lengths[step] / lengths.max()) ** 2 if self._task.multiplicative else 1)
            + self._initial_rate * lengths[step]
        )

    def total(self) -> float:
        """What all steps inject."""
        firsts, counts = np.unique(self._task.mesh.kinds[1], return_index=True, return_counts=True)[1:]
        return float(sum(count * self.injected(step) for step, count in zip(firsts, counts, strict=True)))
