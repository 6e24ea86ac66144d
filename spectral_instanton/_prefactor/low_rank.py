"""The Riccati equation in factors, Q = L C Lᵀ, with an adaptive rank.

The columns of L are stored as rows and shared among the ranks for A and H. For the products that couple
them, the ranks trade shares: each then holds some coordinates of all columns. S touches only the forced
coordinates, so products with it are small and need no trade. Only matrices of the size of C are replicated.
Where ranks share the fields instead, each holds its slab of all columns, and nothing is traded.

Q has no entries between the sectors of the instanton's symmetries, so each has an L and a C of its own.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._core.arrays import REAL, Array
from .._core.errors import ComputationError
from .._core.spread import Spread, local_part
from .._dynamics.planner import Cost, Planner
from .common import Covariance, Determinant, Prefactor, Task, conditioned, log_prefactor_of, not_finite, take_in_end
from .sources import Rows, Sources, along_axes, metric_of, responses_of
from .tracking import is_small, track

# Arrays of the size of [L, S] that are alive at once.
_COPIES = 4


def _factor_bytes(sizes: Planner, columns: int, ranks: int, sectors: int) -> float:
    """For so many columns in each sector."""
    momenta = sizes.momenta_bytes * (2 if sizes.values > 1 else 1)
    return momenta + REAL * (_COPIES * columns * sizes.size / ranks + 10 * sectors * columns**2)


# Microseconds for the steps in which the rank is still found, which are not compiled.
_SET_UP = 6000


def cost(sizes: Planner, ranks: int) -> Cost:
    # A guess at the rank of Q: the nonlinearity spreads the forced directions, more so in more dimensions.
    forced = sizes.strong or sizes.rank
    rank = min(
        sizes.whole_size, max(20, forced + (0, 0, min(2 * forced, 100), min(1.2 * forced, 100))[sizes.dimension])
    )
    rank, columns = math.ceil(rank / sizes.sectors), math.ceil((rank + forced) / sizes.sectors)
    shared = (2 * rank + columns) * sizes.stage_time + 1.2e-4 * sizes.size * columns**2
    small = sizes.sectors * (0.08 * columns**2 + 3e-4 * columns**3)
    time = 300 + shared / ranks + small / min(sizes.sectors, ranks * sizes.slabs)
    if ranks == sizes.sectors == sizes.slabs == 1 and is_small(sizes.size, columns):
        time = 3 + shared + 0.015 * columns**2 + _SET_UP / sizes.steps
    return Cost(_factor_bytes(sizes, columns, ranks, sizes.sectors), time)


def _compression(gram: Array, core: Array, cut: float) -> tuple[Array, Array, float]:
    """For Q = Kᵀ C K with K Kᵀ = `gram`: the weights that turn the rows of K into Q's eigenvectors times
    the roots of their eigenvalues, the signs of those, and the sum of the eigenvalues below `cut`."""
    if not np.isfinite(gram).all() or not np.isfinite(core).all():
        raise not_finite()
    # K = Rᵀ V with orthonormal rows V, by a pivoted Cholesky factorisation; V itself is never needed.
    if not gram.any():
        return gram[:0], np.zeros(0), 0.0
    # Each row counts by its own length, since those of the noise may be axes in any units.
    lengths = np.sqrt(np.abs(gram.diagonal()))
    units = np.where(lengths > 0, lengths, 1)
    triangle, pivots, rank, _ = lapack.dpstrf(gram / units / units[:, None])
    factor = np.empty((rank, len(gram)))
    factor[:, pivots - 1] = np.triu(triangle[:rank])
    factor *= units
    weighted = factor @ core
    values, vectors, _ = lapack.dsyevd(weighted @ factor.T)
    sizes = np.abs(values)
    kept = sizes > cut
    return ((vectors[:, kept] / np.sqrt(sizes[kept])).T @ weighted, np.sign(values[kept]), float(sizes[~kept].sum()))


def _variance_lost(seen: Array, core: Array, weights: Array, signs: Array) -> float:
    """What a compression takes from the variance of the observable, whose response has the overlaps `seen` with K."""
    return float(abs(seen @ core @ seen - signs @ (weights @ seen) ** 2))


class _Integrator:
    """Holds Q = Kᵀ C K at `node` for each sector, where K is the rows of L followed by those of the noise.

    Row j of `columns` holds row j of L for all sectors side by side, in their coordinates.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        self.team = task.team
        self.size = task.discrete.size
        self.space = task.discrete.space
        self.sectors = task.parities.states
        metric = metric_of(task)
        self.parts = self.sectors.parts
        self.metric = metric[self.sectors.leaders]
        # Those who share the small matrices' work.
        self.crew = self.team if self.team.size > 1 else self.space.team
        self.responses, felt = responses_of(task)
        self.variance = float(felt.sum())
        self.sources = Sources(task, self.sectors, metric, felt)
        self.rows = self.sources.rows
        self.count = max(rows.count for rows in self.sources.rows)
        self.noise = self._spelled_out(self.rows, self.team.share(self.count))
        saved = task.saved()
        if not saved or len(np.atleast_2d(saved["signs"])) != len(self.parts):
            saved = self._at_the_start()
        self.node = int(saved["node"])
        self.largest = int(saved["largest"])
        self.signs = [signs[signs != 0] for signs in np.atleast_2d(saved["signs"])]
        mine = local_part(saved["columns"], self.team.share(self.rank), self.space.whole_coordinates)
        self.columns = self.sectors.separated(mine)
        # The logarithm and the sign of the determinant; the trace dropped; the variance of O dropped with it.
        self.totals = saved.get("totals", np.array([0.0, 1.0, 0.0, 0.0]))

    @property
    def rank(self) -> int:
        return max(map(len, self.signs))

    def _spelled_out(self, sets: list[Rows], mine: slice) -> Array:
        vectors = np.zeros((mine.stop - mine.start, self.size))
        for rows in sets:
            rows.add_to(vectors, np.eye(len(vectors), rows.count, mine.start))
        return vectors

    def _at_the_start(self) -> dict[str, Any]:
        if self.task.discrete.model.start.matrix is not None:
            first = self.task.first_columns()
            return {"node": 0, "largest": 0, "signs": np.ones(len(first)), "columns": first}
        spreads = np.sqrt(self.task.discrete.model.start.power())[self.sectors.leaders]
        places = [part.start + np.flatnonzero(spreads[part]) for part in self.parts]
        sets = [along_axes(self.task, own, spreads[own]) for own in places]
        count = max(rows.count for rows in sets)
        columns = Spread(self.sectors.joined(self._spelled_out(sets, slice(0, count))))
        return {
            "node": 0,
            "largest": 0,
            "signs": [np.arange(count) < rows.count for rows in sets] + np.zeros(1),
            "columns": columns,
        }

    def snapshot(self) -> dict[str, Any]:
        columns = self.sectors.joined(self.team.gather_rows(self.columns, self.rank))
        return {
            "node": self.node,
            "largest": self.largest,
            "signs": np.array([np.pad(signs, (0, self.rank - len(signs))) for signs in self.signs]),
            "columns": columns if self.space.team.size == 1 else Spread(columns, self.space.whole_coordinates),
            "totals": self.totals,
        }

    def slices(self) -> Array:
        return self.team.to_slices(self.columns, self.rank)

    def factor(self) -> Array:
        """K, whole, where there is one sector."""
        parts = ((self.columns, self.rank), (self.noise, self.count))
        return np.concatenate([self.team.gather_rows(*part) for part in parts])

    def cores(self) -> list[Array]:
        step = self.node - (not self.task.multiplicative)
        cores = [np.diag(np.r_[signs, np.zeros(rows.count)]) for signs, rows in zip(self.signs, self.rows, strict=True)]
        for core, added in (
            zip(cores, self.sources.added(step), strict=True) if 0 <= step < self.task.mesh.steps else ()
        ):
            core[len(core) - len(added) :, len(core) - len(added) :] = added
        return cores

    def _allowance(self, step: int) -> float:
        """The trace that a step may drop."""
        return self.task.tolerance * self.sources.injected(step)

    def noise_and_cut(self, step: int) -> tuple[Array, float]:
        return self.sources.added(step)[0], self._allowance(step)

    def _within(self, part: slice) -> slice:
        """Where a sector lies in this rank's slices."""
        mine = self.team.share(self.size)
        return slice(*(np.clip([part.start, part.stop], mine.start, mine.stop) - mine.start))

    def _in_sectors(self, operator: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """From an operator on states. A few rows at a time stay in the cache."""

        def applied(rows: Array) -> Array:
            result = np.empty_like(rows)
            batch = max(1, 2**17 // self.task.discrete.planner.size)
            for some in (slice(start, start + batch) for start in range(0, len(rows), batch)):
                result[some] = self.sectors.separated(operator(self.sectors.joined(rows[some])))
            return result

        return applied if len(self.parts) > 1 else operator

    def project(self, slices: Array, operator: Callable[[Array], Array] | None = None) -> list[Array]:
        """K M Kᵀ for a symmetric operator M on rows, by default the identity."""
        team = self.team
        results = []
        images, noise_images = (operator(rows) if operator else rows for rows in (self.columns, self.noise))
        sliced = team.to_slices(images, self.rank) if operator else slices
        first = team.share(self.rank).start
        first_noise = team.share(self.count).start
        for part, signs, rows in zip(self.parts, self.signs, self.rows, strict=True):
            rank = len(signs)
            within = self._within(part)
            result = np.zeros((rank + rows.count,) * 2)
            result[:rank, :rank] = sliced[:rank, within] @ slices[:rank, within].T
            own = images[: max(rank - first, 0)]
            own_noise = noise_images[: max(rows.count - first_noise, 0)]
            result[first : first + len(own), rank:] = rows.overlaps(own)
            result[rank:, :rank] = result[:rank, rank:].T
            result[rank + first_noise :][: len(own_noise), rank:] = rows.overlaps(own_noise)
            results.append(self.crew.sum(result))
        return results

    def overlaps(self, slices: Array, states: Array) -> list[Array]:
        """states · Kᵀ."""
        vectors = self.sectors.separated(states)
        results = []
        for part, signs, rows in zip(self.parts, self.signs, self.rows, strict=True):
            within = self._within(part)
            with_columns = self.crew.sum(
                vectors[:, self.team.share(self.size)][:, within] @ slices[: len(signs), within].T
            )
            results.append(np.hstack([with_columns, self.space.total(rows.overlaps(vectors))]))
        return results

    def combine(self, slices: Array, weights: list[Array]) -> Array:
        """This rank's rows of weights · K."""
        rank = max(map(len, weights))
        combined = np.zeros((rank, slices.shape[1]))
        for part, own, rows in zip(self.parts, weights, self.rows, strict=True):
            within = self._within(part)
            old = own.shape[1] - rows.count
            np.matmul(own[:, :old], slices[:old, within], out=combined[: len(own), within])
        combined = self.team.to_rows(combined, self.size)
        for own, rows in zip(weights, self.rows, strict=True):
            mine = own[self.team.share(rank), own.shape[1] - rows.count :]
            rows.add_to(combined[: len(mine)], mine)
        return combined

    def curvatures(self, slices: Array, tape: Array | None) -> list[Array]:
        return self.project(slices, self._in_sectors(lambda rows: self.task.hessian(self.node, rows, tape)))

    def covariance(self, tape: Array | None) -> Covariance:
        (core,) = self.cores()
        (curvature,) = self.curvatures(self.slices(), tape)
        shifted = np.eye(len(core)) + self.task.time_before(self.node) * core @ curvature
        return Covariance(float(self.task.mesh.times[self.node]), self.factor().T, np.linalg.solve(shifted, core))

    @property
    def is_small(self) -> bool:
        return self.crew.size == len(self.parts) == 1 and is_small(self.size, self.rank + self.count)

    def _cut(self) -> float:
        """Steps at a fixed rank need some room to spare."""
        return self._allowance(self.node) / (30 if self.is_small else 1)

    def _shed_rows(self) -> None:
        """A step merges the rows of a held noise with those of the state, and fewer then span both."""
        columns = self.columns
        core = np.diag(self.signs[0])
        weights, signs, dropped = _compression(columns * self.metric @ columns.T, core, self._cut())
        seen = columns @ self.responses.since(self.node)[0]
        self.totals[2:] += dropped, _variance_lost(seen, core, weights, signs)
        self.columns = weights @ columns
        self.signs = [signs]

    def adaptive_step(self, tape: Array) -> None:
        task = self.task
        slices = self.slices()
        cores = self.cores()
        crew = self.crew
        curvatures = self.curvatures(slices, tape)
        added = self.sources.added(self.node)
        grams = self.project(slices, None if self.space.fields == 1 else self.metric.__mul__)
        seen = self.overlaps(slices, self.responses.since(self.node)[:1])
        pins = self.overlaps(slices, task.pins.rows) if task.pins and self.node == task.pins.node else None
        cut = self._cut()

        def compressed(i: int) -> tuple[Array, Array, list[float]]:
            determinant = Determinant()
            noisy = slice(len(self.signs[i]), None)
            core = conditioned(determinant, cores[i], pins[i]) if pins else cores[i]
            core = determinant.multiply(np.eye(len(core)) + task.spans[self.node] * core @ curvatures[i])(core)
            core[noisy, noisy] += 0 if task.multiplicative else added[i]
            weights, signs, dropped = _compression(grams[i], core, cut)
            felt = _variance_lost(seen[i][0], core, weights, signs)
            return weights, signs, [determinant.log, determinant.sign, dropped, felt]

        # One rank decides for each sector, so that all agree on the rank and on the signs of the eigenvectors.
        shares = crew.collect(crew.each(lambda: list(map(compressed, range(crew.rank, len(cores), crew.size))), True))
        found = [shares[i % crew.size][i // crew.size] for i in range(len(cores))]
        changes = np.array([self.totals, *(own for *_, own in found)])
        self.totals = np.where([0, 1, 0, 0], changes.prod(axis=0), changes.sum(axis=0))
        self.signs = [signs for _, signs, _ in found]
        if sum(map(len, self.signs)) > self.largest:
            self.largest = sum(map(len, self.signs))
            needed = _factor_bytes(task.discrete.planner, self.rank + self.count, self.team.size, len(self.parts))
            task.discrete.planner.require(
                needed, f"a factor of rank {self.largest}", "raise prefactor.tolerance or use more ranks"
            )

        def transported(rows: Array) -> Array:
            task.transport(self.node, rows, tape)
            return rows

        self.columns = self._in_sectors(transported)(self.combine(slices, [weights for weights, *_ in found]))
        self.node += 1

    def fixed_rank_steps(self) -> None:
        task = self.task
        if not (self.is_small and self.count and self.rank) or self.node in (*task.breaks, task.mesh.steps):
            return
        if task.multiplicative:
            self._shed_rows()
        if (rank := self.rank) and self.signs[0].min() > 0:
            # Not too many at once: the rank should get the chance to fall, too.
            steps, tape = next(task.expansion.stretches(self.node, 200, task.breaks))
            factor = self.factor()
            metric = self.metric[: self.size * (self.space.fields > 1)]
            responses = self.responses.since(self.node)
            self.node += track(task, factor, rank, steps, tape, responses, metric, self.noise_and_cut, self.totals)
            self.columns = factor[:rank]

    def log_prefactor(self) -> float:
        slices = self.slices()
        determinant = Determinant(*self.totals[:2])
        constraints = self.task.constraints
        ends = (
            self.cores(),
            self.project(slices, self._in_sectors(self.task.final_curvature)),
            self.overlaps(slices, constraints),
        )
        for i, (core, curvature, rows) in enumerate(zip(*ends, strict=True)):
            take_in_end(determinant, core, curvature, rows[self.task.homes == i])
        return log_prefactor_of(determinant)


def low_rank(task: Task) -> Prefactor:
    """Eigenvalues of Q below tolerance · Δt · tr χ may be dropped at every step.

    The error estimate is the part of the injected variance that was dropped or left out, plus the part of the
    observable's variance that went with it.
    """
    q = _Integrator(task)
    last = task.mesh.steps
    covariances = []
    while q.node < last:
        task.monitor.checkpoint(task.name, q.snapshot, task.team)
        _, tape = next(task.expansion.stretches(q.node, 1))
        if q.node in task.nodes:
            covariances.append(q.covariance(tape))
        q.adaptive_step(tape)
        q.fixed_rank_steps()
    if last in task.nodes:
        covariances.append(q.covariance(None))
    missed = float(q.totals[3] / q.variance)
    if task.team.broadcast(missed > max(1e-2, 100 * task.tolerance)):
        raise ComputationError(
            f"the low-rank truncation drops {min(missed, 1):.0%} of the observable's variance, which is tiny "
            "beside that of the state: lower prefactor.tolerance, or use the riccati or fredholm method",
            "prefactor-failed",
        )
    error = float(q.totals[2] / q.sources.total() + missed + q.sources.left_out)
    details = {"rank": q.largest, "sectors": len(q.parts), "directions": sum(rows.count for rows in q.rows)}
    return Prefactor(q.log_prefactor(), error=error, covariances=covariances, details=details)
