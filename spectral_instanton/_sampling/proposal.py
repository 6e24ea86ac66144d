"""A mixture of Gaussians in the space of noises, from which paths are drawn, and their exact weights.

In units of √ε the true noise z is standard normal. A component has a mean m, and may be wider along a few orthonormal
axes v, with the variances σ². Its density over the true one is

    exp(z·m − |m|²/2 + Σ_v [(1 − 1/σ²) (v·z − v·m)²/2 − log σ]).

A path's weight is one over the mean of that, over all components by their shares and over all translates of each.
This holds whatever the components are, so poor ones cost samples but cause no bias.

Means and axes are forcings that are constant within a few windows of time. A path's weight then needs only the sums
of its noise over these windows, and is the same on any mesh that subdivides them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.codec import storable
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._dynamics.random import normals, streams
from .._dynamics.stochastic import Ensemble, Push
from .translations import Translations

# What the windows may lose of a mean's squared length. The variance of the weights grows by the exponential of that.
_ALLOWED_LOSS = 0.015
# 2⁶⁴ over the golden ratio. Its multiples fill the circle more evenly than those of any other number.
_GOLDEN_STEP = 0x9E3779B97F4A7C15
# The most numbers in an array that belongs to a batch of paths.
_BATCH_NUMBERS = 2**19


class Component(NamedTuple):
    """`mean` is (windows, rank), and `axes` has one such array for each of the `variances`.

    The components of a `stratum` stand next to each other in a mixture, and count as one in the estimate of errors.
    """

    mean: Array
    axes: Array
    variances: Array
    share: float
    stratum: int


def windows_for(mesh: Mesh, noises: Sequence[Array], forced: int) -> Array:
    """The nodes between windows that hold these noises well. They are (steps, rank), in units of √ε.

    The window that loses most is halved, until the loss is small. The first `forced` directions depend on the time.
    """
    roots = np.sqrt(mesh.lengths)

    def loss(start: int, stop: int) -> float:
        weights = roots[start:stop] / math.sqrt(mesh.lengths[start:stop].sum())
        parts = (noise[start:stop, :forced] for noise in noises)
        return max((float(np.vdot(part, part) - np.sum((weights @ part) ** 2)) for part in parts), default=0.0)

    losses = {(0, mesh.steps): loss(0, mesh.steps)}
    while sum(losses.values()) > _ALLOWED_LOSS:
        start, stop = max(losses, key=losses.__getitem__)
        if stop - start == 1:
            break
        del losses[start, stop]
        middle = (start + stop) // 2
        losses |= {half: loss(*half) for half in ((start, middle), (middle, stop))}
    return np.array([*sorted(start for start, _ in losses), mesh.steps])


def on_windows(mesh: Mesh, nodes: Array, noise: Array, forced: int) -> Array:
    """The projection of noises (..., steps, rank) on the windows between these nodes."""
    spans = np.add.reduceat(mesh.lengths, nodes[:-1])
    projected = np.add.reduceat(noise * np.sqrt(mesh.lengths)[:, None], nodes[:-1], axis=-2) / np.sqrt(spans)[:, None]
    projected[..., forced:] = 0
    projected[..., 0, forced:] = noise[..., 0, forced:]
    return projected


@storable
@dataclass(frozen=True)
class Proposal:
    """The components as arrays. `edges` are the times between the windows, and `owners` the component of each axis."""

    edges: Array
    means: Array
    shares: Array
    strata: Array
    axes: Array
    owners: Array
    variances: Array
    lattice: Array

    @staticmethod
    def of(components: Sequence[Component], edges: Array, translations: Translations) -> "Proposal":
        shares = np.array([component.share for component in components])
        return Proposal(
            edges,
            np.array([component.mean for component in components]),
            shares / shares.sum(),
            np.array([component.stratum for component in components]),
            np.concatenate([component.axes for component in components]),
            np.repeat(np.arange(len(components)), [len(component.axes) for component in components]),
            np.concatenate([component.variances for component in components]),
            np.array(translations.lattice, int),
        )

    def projected(self, level: Level, noises: Array) -> Array:
        """Noises (paths, steps, rank) of the level that this was made for, on its windows."""
        return on_windows(level.mesh, np.array(level.mesh.nearest(self.edges)), noises, level.model.noise.rank)

    def translations(self, discrete: Discretisation) -> Translations:
        return Translations(discrete, tuple(self.lattice.tolist()))

    @property
    def batch_size(self) -> int:
        """The most paths whose pushes and readings should be held at once."""
        return max(1, _BATCH_NUMBERS // (self.means[0].size + int(self.lattice.prod())))

    def choose(self, key: tuple[int, ...], samples: Array, stratum: int | None = None) -> Array:
        """The component of each sample, among all or within a stratum.

        Each is drawn by its share, and any run of samples has nearly those shares.
        """
        among = np.arange(len(self.shares)) if stratum is None else np.flatnonzero(self.strata == stratum)
        bounds = np.cumsum(self.shares[among])
        start = np.random.SeedSequence(key).generate_state(1, np.uint64)
        places = (start + np.asarray(samples, np.uint64) * np.uint64(_GOLDEN_STEP)) / 2.0**64
        return among[np.searchsorted(bounds[:-1], places * bounds[-1], side="right")]

    def centres(self, key: tuple[int, ...], samples: Array, chosen: Array) -> Array:
        """What is added to a standard normal noise to draw from the chosen components, as (samples, windows, rank)."""
        centres = self.means[chosen]
        for owner in np.intersect1d(self.owners, chosen):
            paths = np.flatnonzero(chosen == owner)
            axes = self.owners == owner
            amounts = normals(streams((*key, *b"axes"), samples[paths]), int(axes.sum()))
            centres[paths] += np.tensordot(amounts * np.sqrt(self.variances[axes] - 1), self.axes[axes], 1)
        return centres

    def push(self, mesh: Mesh, centres: Array) -> Push:
        """For a mesh that subdivides the windows. It may start before them."""
        windows = np.searchsorted(self.edges, mesh.middles) - 1
        shares = np.where(windows < 0, 0.0, np.sqrt(mesh.lengths / np.diff(self.edges)[windows]))
        return Push(np.maximum(windows, 0).astype(np.uint32), shares, centres.transpose(1, 0, 2))

    def ensemble(
        self, discrete: Discretisation, noise: float, key: tuple[int, ...], samples: Array, chosen: Array
    ) -> Ensemble:
        """Translates need not be drawn: whatever is estimated from these paths is the same for all of them."""
        centres = math.sqrt(noise) * self.centres(key, samples, chosen)
        return Ensemble(discrete, noise, streams(key, samples), push=self.push(discrete.mesh, centres))

    def log_weights(self, translations: Translations, noises: Array) -> Array:
        """For noises in units of √ε, as (paths, windows, rank)."""
        directions = np.concatenate([self.means, self.axes])
        count = len(self.means)
        constants = np.log(self.shares / translations.count) - np.sum(self.means**2, axis=(1, 2)) / 2
        constants -= np.bincount(self.owners, np.log(self.variances), count) / 2
        offsets = np.sum(self.axes * self.means[self.owners], axis=(1, 2))
        result = np.empty(len(noises))
        batch = max(1, _BATCH_NUMBERS // (len(directions) * translations.count))
        for start in range(0, len(noises), batch):
            overlaps = translations.overlaps(noises[start : start + batch], directions)
            exponents = overlaps[:, :count] + constants[:, None]
            for axis, owner in enumerate(self.owners):
                exponents[:, owner] += (
                    (1 - 1 / self.variances[axis]) * (overlaps[:, count + axis] - offsets[axis]) ** 2 / 2
                )
            exponents = exponents.reshape(len(exponents), -1)
            largest = exponents.max(axis=1)
            exponents -= largest[:, None]
            result[start : start + batch] = -largest - np.log(np.exp(exponents, out=exponents).sum(axis=1))
        return result
