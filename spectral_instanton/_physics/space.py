"""Where states live. Algorithms ask a space what they need to know, and never whether there is a grid."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, finite_array, writable
from .._core.errors import InputError
from .._core.parallel import ALONE
from .._spectral.transform import NO_TRANSFORM, Transform

Transformation = Callable[[Array], Array]


class Condition(NamedTuple):
    """What one component obeys at the lower (−1) or the upper (1) `wall`, apart from the value, and its `text`.

    It has `weights` for the component and its derivatives across the walls, with half the gap as the unit of length.
    """

    wall: int
    weights: tuple[float, ...]
    text: str


class Unknown(NamedTuple):
    """A named scalar, or a vector with `entries`, which turns with the box if it is `spatial`.

    Between walls it has `conditions` for each component.
    """

    name: str
    entries: int = 0
    is_complex: bool = False
    solenoidal: bool = False
    spatial: bool = True
    conditions: tuple[tuple[Condition, ...], ...] = ()

    @property
    def components(self) -> int:
        return (self.entries or 1) * (1 + self.is_complex)

    @property
    def component_names(self) -> list[str]:
        names = [f"{self.name}[{i}]" for i in range(self.entries)] or [self.name]
        return [f"{part}({name})" for name in names for part in ("real", "imag")] if self.is_complex else names


def coupled_groups(size: int, pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The indices below `size`, in the groups that these pairs join."""
    groups = {index: [index] for index in range(size)}
    for first, second in pairs:
        if groups[first] is not groups[second]:
            smaller, larger = sorted((groups[first], groups[second]), key=len)
            larger += smaller
            groups |= dict.fromkeys(smaller, larger)
    return [sorted(group) for index, group in groups.items() if group[0] == index]


def checked_generators(symmetries: Sequence[ArrayLike], size: int) -> list[Array]:
    """Commuting antisymmetric matrices, scaled so that exp(θG) has the period 2π."""
    generators = []
    for symmetry in symmetries:
        matrix = finite_array("a symmetry", symmetry)
        if matrix.shape != (size, size) or not matrix.any() or not np.allclose(matrix, -matrix.T, atol=0):
            raise InputError(f"a symmetry must be given by a non-zero antisymmetric {size} × {size} generator")
        speeds = np.abs(np.linalg.eigvalsh(1j * matrix))
        slowest = speeds[speeds > 1e-9 * speeds.max()].min()
        scales = [turns / slowest for turns in range(1, 25)]
        closing = [s for s in scales if np.allclose(s * speeds, np.round(s * speeds), rtol=0, atol=1e-8)]
        if not closing:
            raise InputError("the orbits of a symmetry must close: its frequencies need a small common multiple")
        generators.append(matrix * closing[0])
    if any(not np.allclose(a @ b, b @ a) for a in generators for b in generators):
        raise InputError("the generators in `symmetries` must commute")
    return generators


def real_form(matrices: Array) -> Array:
    """Complex matrices as real ones, on pairs of a real and an imaginary part."""
    return np.kron(matrices.real, np.eye(2)) + np.kron(matrices.imag, [[0, -1], [1, 0]])


def sign_patterns(count: int) -> Iterator[Array]:
    """All of them for a few entries; otherwise none, all, and one at a time."""
    if count <= 6:
        yield from map(np.array, itertools.product((1, -1), repeat=count))
    else:
        yield from (np.ones(count), -np.ones(count))
        yield from (np.where(np.arange(count) == i, -1, 1) for i in range(min(count, 256)))


class Space:
    """R^size with the Euclidean inner product, and the base of the spaces of fields.

    A state is laid out as (amplitudes, modes, parts), where the parts are the real and the imaginary one. Here each
    unknown is an amplitude with a single, real mode. `generators` are declared rotations among the amplitudes.
    """

    dimension = 0
    parts = 1
    volume = 1.0
    # Points on the longest axis, and all points at which the nonlinearity is evaluated.
    resolution = 0
    points = 1
    # Whether the resolution is left to the computation.
    automatic = False
    # The ranks that each hold a part of every state. Sums over coordinates then need `total`.
    team = ALONE
    # Whether the nonlinearity drives even the most damped coordinates, which an integrating factor would get wrong.
    needs_exponential_steps = False
    # Whether physical values hold a part that no state can change, such as the values at walls.
    has_fixed_part = False

    def __init__(self, size: int, generators: list[Array], unknowns: list[Unknown] | None = None) -> None:
        self.size = self.amplitudes = self.fields = size
        # The field that each amplitude belongs to. The amplitudes of one field share their unit.
        self.owners = np.arange(size)
        self.physical_shape: tuple[int, ...] = (size,)
        self.generators = generators
        self.unknowns = unknowns or [Unknown("u", size)]

    def total(self, partial_sums: Array) -> Array:
        return self.team.sum(np.ascontiguousarray(partial_sums, float)) if self.team.size > 1 else partial_sums

    def largest(self, values: Array) -> Array:
        """Over the ranks."""
        return np.max(self.team.collect(values), axis=0)

    def by_field(self, values: Array) -> Array:
        """Sums of values that are given by coordinate, as (..., fields, modes)."""
        sums = values.reshape(*values.shape[:-1], self.amplitudes, -1, self.parts).sum(axis=-1)
        return np.add.reduceat(sums, np.searchsorted(self.owners, np.arange(self.fields)), axis=-2)

    def by_coordinate(self, values: Array) -> Array:
        """From one value for each field."""
        return values[self.owners].repeat(self.size // self.amplitudes)

    def by_name(self, values: Array) -> dict[str, Array]:
        """From physical values, as (rows, *physical_shape)."""
        rest = values.reshape(len(values), -1, *self.physical_shape[len(self.physical_shape) - self.dimension :])
        named = {}
        for unknown in self.unknowns:
            own = rest[:, : unknown.components]
            rest = rest[:, unknown.components :]
            own = own[:, ::2] + 1j * own[:, 1::2] if unknown.is_complex else own
            named[unknown.name] = own if unknown.entries else own[:, 0]
        return named

    @property
    def mode_numbers(self) -> Array:
        """(dimension, modes)."""
        return np.zeros((0, 1), int)

    def checked(self, states: ArrayLike) -> Array:
        """Vectors along the last axis, as an array that compiled loops take."""
        array = writable(states)
        if array.shape[-1:] != (self.size,):
            raise InputError(f"a state has {self.size} entries, not {array.shape[-1] if array.ndim else 'none'}")
        return array

    def blocks(self, states: Array) -> Array:
        """A view of rows as (rows, amplitudes, modes), complex if the modes are."""
        return (states.view(complex) if self.parts == 2 else states).reshape(len(states), self.amplitudes, -1)

    def from_blocks(self, blocks: Array) -> Array:
        rows = np.ascontiguousarray(blocks).reshape(len(blocks), -1)
        return rows.astype(complex, copy=False).view(float) if self.parts == 2 else rows.real.copy()

    def to_state(self, values: Any, time: float = 0.0) -> Array:
        """The state that has these physical values at this time."""
        state = np.atleast_1d(finite_array("a state", values))
        if state.shape != (self.size,):
            raise InputError(f"a state must be a list of {self.size} numbers, not of shape {state.shape}")
        return state

    def sampled(self, values: Any) -> Array:
        """Physical values as an array, from any form in which they may be given."""
        return self.to_state(values)

    def to_physical(self, states: ArrayLike, times: ArrayLike = 0.0) -> Array:
        """The values of states at these times."""
        return self.variations(states)

    def variations(self, states: ArrayLike) -> Array:
        """The physical values of differences of states, or of momenta: the linear part of `to_physical`."""
        return self.checked(states).copy()

    def project(self, values: Array) -> Array:
        """The vectors whose `variations` are nearest to rows of physical values."""
        return values

    def units(self, sizes: Array) -> Array:
        """For each coordinate, the largest of these physical values that has the same unit."""
        return sizes

    def labels(self, coordinates: Array) -> Array:
        """A row of integers for each of these coordinates, which names it at any resolution."""
        return coordinates[:, None]

    @property
    def whole_size(self) -> int:
        return self.size

    def all_finite(self, states: Array) -> Array:
        """For each row."""
        return self.total(np.where(np.isfinite(states).all(axis=1), 0.0, 1.0)) == 0

    @property
    def whole_coordinates(self) -> Array:
        """Where this rank's coordinates lie in a whole state."""
        return np.arange(self.size)

    def used_coordinates(self) -> Array:
        """All but those that are always zero."""
        return np.arange(self.size)

    def adopted(self, states: Array, other: "Space") -> Array:
        """Rows of states of the same unknowns at another resolution."""
        return states

    def coordinates(self) -> dict[str, Array]:
        """What a stored path needs beside its values."""
        return {"names": np.array([name.encode() for unknown in self.unknowns for name in unknown.component_names])}

    def for_kernels(self, fields: Array) -> Array:
        """Given fields, as the pointwise functions of this rank read them."""
        return fields

    def transform(self, threads: int) -> Transform:
        return NO_TRANSFORM

    def spectral_tail(self, states: Array, momenta: Array) -> float:
        """How much of the path that matters to the observable lies at the limit of the resolution."""
        return 0.0

    def resolution_for(self, power: Array, share: float) -> int:
        """The least resolution that leaves out no more than a share of this power, which is given by coordinate."""
        return 0

    def finer_resolution(self, state: Array, factor: float) -> int:
        """One that is at least `factor` times ours, and holds the next harmonics of this state."""
        return 0

    def turns(self, states: Array, positions: Array | None) -> Iterator[tuple[str, Array]]:
        """For each axis of space, how states change as they turn about it, were the box not in the way."""
        yield from ()

    def mirrors(
        self, pattern: Array, given: Array, positions: Array | None, turns: bool = True
    ) -> Iterator[Transformation]:
        """Discrete transformations that may be symmetries of a problem. Whether they are is tested elsewhere.

        `pattern` is the state that the noise-free path ends in, and `given` are the equation's coefficient fields. The
        observable is taken at `positions`, if at any. Here they are changes of sign, and the shifts and the
        reversal of a ring of unknowns. Without `turns`, only those that flip signs and axes.
        """
        yield from (partial(np.multiply, signs) for signs in sign_patterns(self.size) if signs.min() < 0)
        order = np.arange(self.size)
        for changed in [*(np.roll(order, n) for n in order[1:] if turns and self.size % n == 0), order[::-1], -order]:
            yield partial(np.take, indices=changed, axis=-1)
