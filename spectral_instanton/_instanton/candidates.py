"""The transformations that may be symmetries of a model, sifted once for all of its paths.

A symmetry is a map of the noise that keeps its length, and so the action, and that keeps the observable F to which the
noise leads. Whether a candidate keeps F is for a `Trial` to tell, at the path whose copies are to be counted.
"""

import functools
import weakref

import numpy as np

from .._core.arrays import Array
from .._dynamics.discretisation import Discretisation
from .._dynamics.model import Model
from .._physics.space import Transformation
from .._physics.symmetry import Torus, exchanges, lattice_basis

# What a symmetry may change, in relative terms: far above round-off, and far below any tolerance of a result.
SYMMETRY_TOLERANCE = 1e-6
# An angle that is no simple fraction of a turn, so that only a continuous symmetry allows it.
GENERIC_ANGLE = 0.7321
# One random direction can be blind to a change by chance, but hardly three.
_PROBES = 3
# States are transformed in batches of so many numbers, to bound the memory.
_BATCH = 2**21


def transformed(discrete: Discretisation, noise: Array, transformation: Transformation) -> Array:
    """The rows of noise whose forcing is the transformed forcing of these rows."""
    rows = noise.reshape(-1, discrete.rank)
    result = np.empty_like(rows)
    batch = max(1, _BATCH // discrete.size)
    for sigma, columns in discrete.model.parts:
        for start in range(0, len(rows), batch):
            piece = np.s_[start : start + batch, columns]
            result[piece] = sigma.noise_of(transformation(sigma.force(rows[piece])))
    return result.reshape(noise.shape)


def chained(transformations: list[Transformation]) -> Transformation:
    """One after another, from the first to the last."""
    return lambda states: functools.reduce(lambda moved, step: step(moved), transformations, states)


def _exchanges(model: Model) -> list[Transformation]:
    """Each unknown is measured by the strength of its noise, so that like units may be written in different units."""
    space = model.space
    power = sum(model.powers(), np.zeros(space.size))
    strengths = np.sqrt(power.reshape(space.amplitudes, -1).sum(axis=1))
    ends = model.shown.amplitudes, model.setting.measured.space.amplitudes, space.amplitudes
    return list(exchanges(space, ends, np.where(strengths > 0, strengths, 1.0)))


def _directions(torus: Torus, states: Array) -> Array:
    """The axes, and the whole combinations of them that leave these states alone.

    A plane wave, for example, is kept by a translation together with a turn of its phase, but by neither alone.
    """
    axes = np.eye(torus.dimension, dtype=int)
    if torus.dimension < 2:
        return axes
    sizes = np.abs(torus.amplitudes(states))
    present = (sizes > SYMMETRY_TOLERANCE * sizes.max(axis=1, keepdims=True)).any(axis=0)
    charges = lattice_basis(torus.charges[present])
    # Euclid's algorithm clears the charges from as many combinations of the axes as it can.
    rows = lattice_basis(np.hstack([charges.T, axes]))
    combinations = rows[~rows[:, : len(charges)].any(axis=1), len(charges) :]
    return np.vstack([axes, combinations[np.count_nonzero(combinations, axis=1) > 1]])


class _Sieve:
    """The tests that need no path."""

    def __init__(self, whole: Discretisation, observed: bool) -> None:
        self._whole = whole
        self.probes = np.random.default_rng(0).standard_normal((_PROBES, whole.rank))
        self._state = whole.model.generic_rows(1)
        with np.errstate(all="ignore"):
            self._gradient = whole.observable.gradient(self._state[0])
            elsewhere = whole.observable.gradient(-np.pi * self._state[0])
        self._is_linear = observed and np.isfinite(elsewhere).all() and np.array_equal(self._gradient, elsewhere)

    def _changes_the_observable(self, transformation: Transformation) -> bool:
        """Only a linear one tells that at any state. For another, the size of the state would matter."""
        if not self._is_linear:
            return False
        change = self._gradient @ (transformation(self._state) - self._state)[0]
        return bool((np.abs(change) > SYMMETRY_TOLERANCE * np.linalg.norm(self._gradient, axis=1)).any())

    def _changes_the_action(self, transformation: Transformation) -> bool:
        # The weakest directions of a covariance matrix are round-off, and no path uses them.
        rows = self.probes * self._whole.model.strengths
        moved = transformed(self._whole, rows, transformation)
        ratios = np.linalg.norm(moved, axis=1) / np.linalg.norm(rows, axis=1)
        return not (np.abs(ratios - 1) <= SYMMETRY_TOLERANCE).all()

    def passes(self, transformation: Transformation) -> bool:
        return not self._changes_the_observable(transformation) and not self._changes_the_action(transformation)


class Candidates:
    """`everything` has all discrete transformations that we know to try, and `mirrors` those that may be symmetries.

    `directions` are those on the `torus` that may be. Mirrors of the same entry in `kinds` do the same to the noise.
    """

    def __init__(self, whole: Discretisation, pattern: Array, observed: bool) -> None:
        """`pattern` is as in `Space.mirrors`. Unless the path is `observed`, the observable need not be kept."""
        model = whole.model
        sieve = _Sieve(whole, observed)
        self.torus = Torus(whole.space)
        directions = _directions(self.torus, np.array([whole.model.initial, pattern]))
        turns = map(self.torus.rotation, GENERIC_ANGLE * directions)
        self.directions = directions[np.flatnonzero([sieve.passes(turn) for turn in turns])]
        self.everything = [*whole.space.mirrors(pattern, model.given, whole.observable.positions), *_exchanges(model)]
        self.mirrors = list(filter(sieve.passes, self.everything))
        changes = [transformed(whole, sieve.probes, mirror) - sieve.probes for mirror in self.mirrors]
        self._changes = np.reshape(changes, (len(self.mirrors), _PROBES, whole.rank))
        kinds: dict[bytes, int] = {}
        self.kinds = [kinds.setdefault((np.round(change, 6) + 0.0).tobytes(), len(kinds)) for change in changes]

    def displacements(self, rows: Array, mirrors: int | slice = slice(None)) -> Array:
        """About how far mirrors move each row of noise, without applying them.

        For an orthogonal map N and a standard normal g, the number (Ng − g)·ξ has the variance |Nξ − ξ|².
        """
        return np.sqrt(((self._changes[mirrors] @ rows.T) ** 2).mean(axis=-2))


_known: "weakref.WeakKeyDictionary[Model, dict[bool, Candidates]]" = weakref.WeakKeyDictionary()


def on_whole_grid(discrete: Discretisation, whole: Discretisation, state: Array) -> Array:
    """A state of fields that may be split over ranks, as a state of `whole`."""
    if whole is discrete:
        return state
    return getattr(discrete.space, "gathered")(state[None], whole.space)[0]  # noqa: B009


def candidates_of(discrete: Discretisation, whole: Discretisation, observed: bool) -> Candidates:
    """They act on the states of `whole`. Ranks that share the fields call this together."""
    known = _known.setdefault(discrete.model, {})
    if observed not in known:
        # An observable that has a place fixes the centre of all mirrors, and saves the path without noise.
        pattern = discrete.pattern if discrete.observable.positions is None else discrete.model.initial
        known[observed] = Candidates(whole, on_whole_grid(discrete, whole, pattern), observed)
    return known[observed]
