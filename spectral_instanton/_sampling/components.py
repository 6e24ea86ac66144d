"""From instantons to the components of a mixture: their copies, and the directions in which they are soft."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.errors import ComputationError, numerical_failures
from .._core.lanczos import Lanczos, orthonormal
from .._dynamics.discretisation import Discretisation
from .._dynamics.path import Path
from .._dynamics.whole import whole_discretisation
from .._instanton.candidates import chained, transformed
from .._instanton.instanton import Instanton, as_waypoint, expansion_of
from .._instanton.optimisers import settle
from .._instanton.orbit import Orbit
from .._instanton.search import Search, SearchOptions, Waypoint
from .._instanton.second_variation import NEAR_BIFURCATION, unit_rows
from .._physics.space import Transformation
from .proposal import Component, Proposal, on_windows, windows_for
from .translations import Translations

# From an eigenvalue of ½ on, the weights of a component that is not widened have no finite variance. They suffer
# well before that.
SOFT = 0.35
_MOST_SOFT_MODES = 16
_MOST_PRODUCTS = 24
# A width is good enough if its eigenvalue is known this well.
_RITZ_RESIDUAL = 0.03
# The distance between copies along a zero mode, in standard deviations of the noise, and their most on one orbit.
_SPACING = 1.2
MOST_COPIES = 512
_MOST_SHIFTS = 2**16
# A copy that is nearer than this to another one adds nothing.
_COVERED = 0.5
# Points of a sphere count as alike if their actions differ by less than this part.
_ON_THE_SPHERE = 0.05
# A mean need not be an exact instanton.
_SETTLED = 1e-2


class Seed(NamedTuple):
    """An instanton with the eigenvalues of its second variation that exceed `SOFT`, and their eigenvectors as rows."""

    instanton: Instanton
    eigenvalues: Array
    eigenvectors: Array
    # Whether its copies and soft modes hold all paths that are like it.
    is_covered: bool = True


def seed_of(instanton: Instanton) -> Seed:
    """Lanczos' iteration finds one eigenvector for each eigenvalue, so it starts anew until no soft one is left."""
    values = np.zeros(0)
    vectors = np.zeros((0, instanton.noise.size))
    if not instanton.eigenvalue > SOFT or instanton.track is not None:
        return Seed(instanton, values, vectors, instanton.status == "ok")
    random = np.random.default_rng(0)
    with contextlib.suppress(ComputationError), numerical_failures("not-converged"):
        expansion = expansion_of(instanton)
        constraints = unit_rows(Orbit(expansion.path).fixed_directions)
        while len(values) < _MOST_SOFT_MODES:
            basis = Lanczos(np.vstack([constraints, vectors]), random.standard_normal((1, instanton.noise.size)))
            while len(basis.matrix) < _MOST_PRODUCTS and basis.extend(expansion.hessian):
                ritz_values, ritz_vectors = np.linalg.eigh(basis.matrix)
                residuals = norm(basis.remainder) * np.abs(ritz_vectors[-1])
                # A random start hardly touches the few large eigenvalues, so the first products prove nothing.
                if len(ritz_values) >= 6 and residuals[-1] < _RITZ_RESIDUAL:
                    break
            if not len(basis.matrix) or ritz_values[-1] <= SOFT:
                break
            soft = (ritz_values > SOFT) & (residuals <= max(_RITZ_RESIDUAL, residuals[-1]))
            values = np.r_[values, ritz_values[soft]]
            vectors = np.vstack([vectors, ritz_vectors[:, soft].T @ basis.basis])
    covered = instanton.status == "ok" or _lies_on_a_sphere(instanton, vectors[values > NEAR_BIFURCATION])
    return Seed(instanton, values, vectors, covered)


def _lies_on_a_sphere(instanton: Instanton, directions: Array) -> bool:
    """Whether the forcing does the same when it is turned into each of these flat directions."""
    if not 0 < len(directions) < _MOST_SOFT_MODES:
        return False
    with np.errstate(all="ignore"):
        values = Discretisation(instanton.level).values(norm(instanton.noise) * directions)
    changes = (values - instanton.target) @ np.atleast_1d(instanton.slope)
    return bool((np.abs(changes) < _ON_THE_SPHERE * instanton.action).all())


def noise_on(discrete: Discretisation, instanton: Instanton) -> Array:
    """The instanton of this mesh and grid, roughly. If it cannot be had there, the same forcing serves."""
    guess = as_waypoint(instanton)
    level = discrete.level
    if instanton.level is not level and instanton.track is None and instanton.noise.any():
        with contextlib.suppress(ComputationError), numerical_failures("not-converged"):
            search = Search(level, SearchOptions(max_iterations=30))
            return settle(search, guess, level, _SETTLED).noise
    return guess.on(level)


def homogeneous_translations(discrete: Discretisation, noise: float, forcing: Array, fewest: int = 0) -> Translations:
    """Those that hold for a random path at this noise strength, which is pushed by a noise that reaches the tail."""
    trial = forcing + math.sqrt(noise) * np.random.default_rng(0).standard_normal(discrete.noise_size)
    for _ in range(4):
        with np.errstate(all="ignore"):
            if not discrete.space.dimension or np.isfinite(discrete.states(trial, [discrete.steps])).all():
                break
        trial /= 2
    return Translations.of(discrete, trial, fewest)


def copies_per_angle(radius: float, zero_modes: int) -> int:
    """`radius` is the length of the instanton's noise in units of √ε."""
    wanted = 8 + 2 * math.pi * radius / _SPACING
    return int(min(wanted, MOST_COPIES ** (1 / max(zero_modes, 1)) + 1e-9))


def shifts_for(discrete: Discretisation, forcing: Array, radius: float) -> int:
    """How many translates along an axis make an orbit without gaps, as far as a lattice can hold them."""
    if not (axes := len(discrete.space.mode_numbers)) or not forcing.any():
        return 0
    powers = (discrete.by_step(forcing) ** 2).sum(axis=0)
    wavenumber = math.sqrt((powers @ discrete.model.labels[:, 2 : 2 + axes] ** 2).max(initial=0) / powers.sum())
    return int(min(2 * math.pi * radius * wavenumber / _SPACING, _MOST_SHIFTS ** (1 / axes)))


def _motions(path: Path, instanton: Instanton, radius: float, translations: Translations) -> list[Transformation]:
    """The transformations that lead to the copies of an instanton, the identity first."""
    if not path.finite or (instanton.copies == 1 and not instanton.zero_modes):
        return [chained([])]
    only_translates = min(translations.lattice, default=1) > 1 and not path.discrete.space.generators
    orbit = Orbit(path)
    return orbit.motions(1 if only_translates else copies_per_angle(radius, len(orbit.gauges)))


def _widths(eigenvalues: Array, radius: float) -> Array:
    """The variance of the true fluctuations, 1/(1 − μ). Near μ = 1 terms of fourth order hold it to about |m|."""
    return 1 / np.maximum(1 - eigenvalues, 1 / (2 + radius))


class Builder:
    """Collects the components for some `seeds`, whose `noises` are given on the mesh and grid of the samples."""

    def __init__(
        self,
        discrete: Discretisation,
        noise: float,
        seeds: Sequence[Seed],
        noises: Sequence[Array],
        translations: Translations,
    ) -> None:
        self._discrete = discrete
        self._strength = math.sqrt(noise)
        self._translations = translations
        self._seeds = seeds
        self._noises = noises
        self._soft_modes = [self._carried_over(seed) for seed in seeds]
        courses = [discrete.by_step(one) / self._strength for one in noises]
        courses += [mode for modes in self._soft_modes for mode in modes]
        self._nodes = windows_for(discrete.mesh, courses, discrete.model.noise.rank)
        self.components: list[Component] = []

    def _carried_over(self, seed: Seed) -> list[Array]:
        own = as_waypoint(seed.instanton)
        moved = (Waypoint(own.target, vector, own.level).on(self._discrete.level) for vector in seed.eigenvectors)
        return [self._discrete.by_step(vector) for vector in moved]

    def _projected(self, noise: Array) -> Array:
        return on_windows(self._discrete.mesh, self._nodes, noise, self._discrete.model.noise.rank)

    def add_plain(self, share: float, stratum: int) -> None:
        """Paths that are not pushed at all. No weight can then exceed one over their share."""
        mean = np.zeros((len(self._nodes) - 1, self._discrete.rank))
        self.components.append(Component(mean, mean[None][:0], np.zeros(0), share, stratum))

    def _copies(self, index: int) -> Iterator[Array]:
        """For each distinct copy, its mean and then its soft modes."""
        discrete = self._discrete
        noise = self._noises[index]
        rows = self._projected(np.array([discrete.by_step(noise) / self._strength, *self._soft_modes[index]]))
        whole = whole_discretisation(discrete)
        means = list[Array]()
        for motion in _motions(Path(discrete, noise), self._seeds[index].instanton, norm(rows[0]), self._translations):
            copy = transformed(whole, rows, motion) if means else rows
            nearest = self._translations.overlaps(copy[:1], np.array(means)).max() if means else -math.inf
            if 2 * (norm(rows[0]) ** 2 - nearest) > _COVERED**2:
                means.append(copy[0])
                yield copy

    def add(self, index: int, share: float, stratum: int) -> None:
        """The copies of one seed, which divide the share among them."""
        eigenvalues = self._seeds[index].eigenvalues
        found = []
        for copy in self._copies(index):
            mean = copy[0]
            axes = copy[1:]
            radius = norm(copy[0])
            found.append((mean, _orthonormal_in_order(axes), _widths(eigenvalues, radius)))
        flat = eigenvalues > NEAR_BIFURCATION
        if flat.any():
            # A symmetry that nobody declared may carry the instanton around a whole sphere. A centred component
            # that is as wide as that sphere covers all of it.
            mean, axes, _ = found[0]
            span = orthonormal(np.concatenate([mean[None] / norm(mean), axes[flat]]).reshape(1 + flat.sum(), -1))
            variances = np.full(len(span), 1 + norm(mean) ** 2 / len(span))
            share /= 2
            found_sphere = [Component(0 * mean, span.reshape(-1, *mean.shape), variances, share, stratum)]
        else:
            found_sphere = []
        self.components += [Component(*parts, share / len(found), stratum) for parts in found] + found_sphere

    def proposal(self) -> Proposal:
        return Proposal.of(self.components, self._discrete.mesh.times[self._nodes], self._translations)


def _orthonormal_in_order(axes: Array) -> Array:
    """Projection on the windows leaves eigenvectors only nearly orthonormal, and the weights need them exactly so."""
    if not len(axes):
        return axes
    return np.linalg.qr(axes.reshape(len(axes), -1).T)[0].T.reshape(axes.shape)
