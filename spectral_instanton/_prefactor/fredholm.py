"""The prefactor as a Fredholm determinant, from products with the Hessian of the discrete problem.

    exp(log_prefactor) = det(∇F ∇Fᵀ)^(−1/2) det(1 − A)^(−1/2),    A = Π (slope·∇²F) Π,

after Schorlepp, Tong, Grafke and Stadler (arXiv:2303.11919).
Block Lanczos gives A on a subspace exactly. On the rest, where A is small, log det(1 − A) ≈ −tr A − tr A²/2:
the first term by quadrature of A's diagonal in time, the second from random probes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._core.arrays import REAL, Array
from .._core.errors import ComputationError
from .._core.lanczos import Lanczos
from .._dynamics.planner import Cost, Planner
from .._instanton.second_variation import constraint_gradients, unit_rows
from .common import Prefactor, Task, not_a_minimum
from .sources import strong_directions

_BLOCK = 8
_PROBES = 8
_MODES = 16
_MAX_BASIS = 4000


def _basis_bytes(sizes: Planner, vectors: int) -> float:
    return sizes.momenta_bytes + sizes.product_bytes + 3 * vectors * (sizes.noise_bytes + REAL * vectors)


def cost(sizes: Planner, ranks: int) -> Cost:
    return Cost(
        _basis_bytes(sizes, 200),
        (6 * 200 + 30 * (sizes.strong or sizes.rank) / sizes.sectors) * sizes.stage_time / ranks,
    )


def _shared(task: Task, function: Callable[[Array], Array], rows: Array) -> Array:
    """`function` on every row, the rows spread over the ranks."""
    return task.team.gather_rows(function(rows[task.team.share(len(rows))]), len(rows))


def _diagonal(task: Task, step: int, among: Any) -> float:
    """The trace of slope·∇²F over some directions of one step. Those of different sectors add, so they go together."""
    discrete = task.discrete
    total = np.zeros(1)
    sectors = task.parities.noise
    places = [part.start + np.flatnonzero(np.isin(sectors.leaders[part], among)) for part in sectors.parts]
    mine = np.arange(max(map(len, places)))[task.team.share(max(map(len, places)))]
    for start in range(0, len(mine), _BLOCK):
        rows = mine[start : start + _BLOCK]
        directions = np.zeros((len(rows), discrete.rank))
        impulses = np.zeros((len(rows), discrete.steps, discrete.rank))
        for own in places:
            directions[np.flatnonzero(rows < len(own)), own[rows[rows < len(own)]]] = 1
        impulses[:, step] = sectors.joined(directions)
        total += task.expansion.curvature(impulses.reshape(len(rows), -1), step).sum()
    return float(task.team.sum(total)[0])


def _trace(task: Task, tolerance: float) -> tuple[float, float]:
    """tr(slope·∇²F) and its error. The diagonal is smooth in time, so nested Chebyshev points sample it."""
    steps = task.mesh.steps
    name = task.name + "-trace"
    # The diagonal falls with the variance, and grows at most as a low power of the wavenumber.
    strong = strong_directions(task.discrete.model, 1e-4 * min(tolerance, 1e-2))
    saved = task.monitor.recall(name) or {"steps": [], "values": []}
    known = dict(zip(map(int, saved["steps"]), saved["values"], strict=True))

    def snapshot() -> dict[str, Array]:
        return {"steps": np.array(list(known)), "values": np.array(list(known.values()))}

    previous = math.inf
    intervals = 4
    places = np.linspace(-1, 1, steps)
    while True:
        nodes = np.unique(np.rint((steps - 1) * (1 - np.cos(np.pi * np.arange(intervals + 1) / intervals)) / 2))
        # Once the points crowd onto neighbouring steps, only a lower degree is stable.
        degree = min(len(nodes) - 1, int(3 * math.sqrt(steps)))
        if 2 * intervals > steps:
            nodes = np.arange(steps)
        for node in map(int, nodes):
            if node not in known:
                task.monitor.checkpoint(name, snapshot, task.team)
                known[node] = _diagonal(task, node, strong)
        task.monitor.hold(name, snapshot())
        values = [known[int(node)] for node in nodes]
        if len(nodes) == steps:
            return float(np.sum(values)), 0.0
        lengths = task.mesh.lengths
        chosen = nodes.astype(int)
        total = float(
            chebyshev.chebval(places, chebyshev.chebfit(places[chosen], values / lengths[chosen], degree)) @ lengths
        )
        if task.team.broadcast(abs(total - previous) < tolerance):
            return total, abs(total - previous)
        previous = total
        intervals = 2 * intervals


def _tail(task: Task, bases: list[Lanczos], spectra: list[tuple[Array, Array]]) -> tuple[float, float]:
    """What the rest of the space adds to log det(1 − A) beyond its trace, and the error of that."""
    random = np.random.default_rng((task.seed, len(spectra[0][0])))
    probes = [basis.deflate(random.standard_normal((_PROBES, basis.remainder.shape[1]))) for basis in bases]
    products = task.parities.applied(functools.partial(_shared, task, task.expansion.hessian), probes)
    tail = 0.0
    third_order = 0.0
    squares = np.zeros(_PROBES)
    for basis, (values, vectors), rows, product in zip(bases, spectra, probes, products, strict=True):
        remainder = basis.remainder
        newest = vectors[len(vectors) - len(remainder) :]
        # The Schur complement of the subspace adds Rᵀ(1 − T)⁻¹R to the operator on the rest.
        coupling = (newest / (1 - values)) @ newest.T
        images = basis.deflate(product) + rows @ remainder.T @ coupling @ remainder
        own = np.sum(images**2, axis=1)
        # Σμ⁴ follows from the overlaps of different probes' images, and bounds Σ|μ|³ together with Σμ².
        overlaps = (images @ images.T)[np.triu_indices(_PROBES, 1)]
        third_order += math.sqrt(own.mean() * np.mean(overlaps**2)) / 3
        tail = tail - float(np.sum(coupling * (remainder @ remainder.T)) + own.mean() / 2)
        squares = squares + own
    return tail, squares.std(ddof=1) / math.sqrt(_PROBES) + third_order


class _Bases:
    """A Lanczos basis in each sector. A checkpoint numbers those after the first."""

    def __init__(self, task: Task, normals: Array) -> None:
        self._task = task
        self._hessian = functools.partial(_shared, task, task.expansion.hessian)
        start = np.random.default_rng(task.seed).standard_normal((_BLOCK, normals.shape[1]))
        self.all = list(map(Lanczos, task.parities.by_sector(normals), task.parities.noise.split(start)))
        self._names = [f" {i}" if i else "" for i in range(len(self.all))]
        saved = task.monitor.recall(task.name) or {}
        for name, basis in zip(self._names, self.all, strict=True) if len(saved) == 3 * len(self.all) else ():
            basis.append(saved["basis" + name])
            basis.matrix = saved["matrix" + name]
            basis.remainder = saved["remainder" + name]

    def _snapshot(self) -> dict[str, Array]:
        return {
            part + name: getattr(basis, part)
            for name, basis in zip(self._names, self.all, strict=True)
            for part in ("basis", "matrix", "remainder")
        }

    def grow(self, size: int) -> None:
        task = self._task
        restarted = [False] * len(self.all)
        while any(wanted := [len(basis.matrix) < size and len(basis.remainder) > 0 for basis in self.all]):
            task.monitor.checkpoint(task.name, self._snapshot, task.team)
            for i, grew in enumerate(task.parities.extend(self._hessian, self.all, wanted)):
                if wanted[i] and not grew:
                    # The subspace is invariant, but an eigenvalue may have more copies than the block had rows.
                    basis = self.all[i]
                    random = np.random.default_rng((task.seed, 1, len(self.all[i].matrix)))
                    basis.remainder = random.standard_normal((_BLOCK * (not restarted[i]), basis.remainder.shape[1]))
                restarted[i] = wanted[i] and not grew


def fredholm(task: Task) -> Prefactor:
    expansion = task.expansion
    team = task.team
    discrete = task.discrete
    tolerance = task.tolerance
    gradients = constraint_gradients(expansion, task.gauges)
    normals = unit_rows(gradients)
    trace, trace_error = _trace(task, tolerance)
    trace += _diagonal(task, 0, range(discrete.model.noise.rank, discrete.rank)) - expansion.curvature(normals).sum()

    bases = _Bases(task, normals)
    wanted = 3 * _BLOCK
    error = math.inf
    while error > tolerance:
        if wanted > _MAX_BASIS:
            raise ComputationError(
                f"the spectrum decays too slowly: {len(bases.all[0].matrix)} vectors leave an error of {error:.1e}. "
                "Raise prefactor.tolerance, or use the low-rank method",
                "prefactor-failed",
            )
        discrete.planner.require(
            _basis_bytes(discrete.planner, wanted), f"a basis of {wanted} vectors", "use the low-rank method"
        )
        bases.grow(wanted)
        spectra: list[Any] = [np.linalg.eigh(basis.matrix) for basis in bases.all]
        values = np.concatenate([spectrum[0] for spectrum in spectra])
        if team.broadcast(bool(values.max(initial=0) >= 1)):
            raise not_a_minimum()
        tail, error = team.broadcast(_tail(task, bases.all, spectra))
        error /= 2
        wanted = _BLOCK * math.ceil(1.4 * wanted / _BLOCK)

    log_determinant = np.log1p(-values).sum() - (trace - values.sum()) + tail
    order = np.argsort(-np.abs(values))
    vectors = [(i, vector) for i, spectrum in enumerate(spectra) for vector in spectrum[1].T]
    leading = (vectors[index] for index in order[:_MODES])
    modes = np.array([task.parities.whole(i, vector[None] @ bases.all[i].basis) for i, vector in leading])
    return Prefactor(
        -float(np.linalg.slogdet(gradients @ gradients.T)[1] + log_determinant) / 2,
        error=error + trace_error / 2,
        details={
            "eigenvalues": values[order],
            "modes": modes.reshape(-1, discrete.steps, discrete.rank),
            "trace": float(trace),
            "sectors": len(bases.all),
        },
    )
