"""Compiled transforms between the kept modes and fields on the grid, with multipliers folded in.

A real field f = Σ (X e^(ikx) + c.c.) is read as the complex field z_j = f_2j + i f_2j+1 of half the
length along the last axis. Each kept mode X then lands in two slots of the spectrum of z:

    Z[k] += (1 + i e^(iθ)) X,    Z[−k] += (1 + i e^(−iθ)) conj X,    θ = 2π j_last / points.

So one sparse pass does the multiplier, the dealiasing, the Hermitian symmetry and the real-to-complex
step, and leaves FFTW a complex transform, which is what it does fastest. In three dimensions the first
axis skips the columns that hold only zeros. `analyse` is the exact transpose of `synthesise`.

Between walls, `across` first takes a state to its profiles, and each plane of nodes is then such a transform.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, aligned_zeros
from .._core.blas import PLAIN, TRANSPOSED
from .._core.jit import call, clear, entry, flat, holds, inner, keep_loops_rolled, leaf
from .._core.jit_types import (
    Rows,
    Vector,
    by_reference,
)
from .._core.parallel import ALONE, Team
from . import fftw
from .across import Across, Profiles, from_profiles, product, to_profiles
from .fftw import Plans
from .grid import Modes
from .slabs import ADD_UP, PADDING, Exchange, Slabs, analyse_slabs, synthesise_slabs
from .sparse import SparseMaps, compile_maps, connect


@by_reference
class Transform(NamedTuple):
    """Plans, and the `spectra` of a group of fields, which is scratch that belongs to one computation.

    If ranks share the field and `exchange` its parts, the scratch holds only a batch of planes.
    A field has so many `points`. They are those of one FFT, or of one for each node `across` a channel.
    """

    spectra: Rows
    points: int = 1
    execute: int = 0
    backward: Plans = Plans()
    forward: Plans = Plans()
    second_band_start: int = 0
    exchange: Exchange = Exchange()
    across: Across = Across()


@by_reference
class Multiplier(NamedTuple):
    """The map from a state x to the fields IFFT[Σ_c matrix[f, c, k] x[c, k]]. `maps` has a sparse part for each.

    Between walls, the maps read the `profiles` of the state in its place.
    """

    fields: int
    maps: SparseMaps
    profiles: Profiles = Profiles()


# For states that are their own fields.
NO_TRANSFORM = Transform(np.zeros((0, 0)))
NO_MULTIPLIER = Multiplier(0, compile_maps(np.arange(0), np.arange(0), []))


class Collocation:
    """The grid on which products are formed, and how its spectra lie in memory.

    Its axes are even, and long enough for products of this degree, or else of the fifth, to be free of aliasing.
    """

    def __init__(self, modes: Modes, degree: int = 2, team: Team = ALONE) -> None:
        self.modes = modes
        needed = (min(degree, 5) + 1) * modes.highest + 1
        self.shape = tuple(
            n + n % 2 if n >= least else _smooth(int(least)) for n, least in zip(modes.shape, needed, strict=True)
        )
        self.points = math.prod(self.shape)
        self.planes = slice(0, self.shape[0])
        self._slabs = slabs = Slabs(team, self.shape, modes.highest, _slab(self.shape)) if team.size > 1 else None
        if slabs:
            self.modes = Modes(modes.shape, modes.lengths, modes.origins, lambda j: slabs.owners(j) == team.rank)
            self.planes = slabs.planes

    def transform(self, threads: int) -> Transform:
        fftw.use_threads(threads)
        slabs = self._slabs
        planes = slabs.batch if slabs else self.shape[0]
        layout = self.shape, tuple(self.modes.highest.tolist()), planes, slabs.width if slabs else 0
        shared = _planned(*layout, threads, fftw.planner_kind())[0]
        transform = shared._replace(spectra=aligned_zeros(*_spectra_shape(self.shape, planes)))
        if not slabs:
            return transform
        return transform._replace(exchange=slabs.exchange, points=shared.points * slabs.exchange.batches)

    def _slots(self, numbers: Array) -> Array:
        half = self.shape[-1] // 2
        first, *later = numbers % np.array([*self.shape[:-1], half])[:, None]
        within = later[0] * half + later[1] if len(later) == 2 else sum(later)
        if self._slabs:
            return first * self._slabs.width + np.searchsorted(self._slabs.columns(self._slabs.team.rank), within)
        return first * _slab(self.shape) + within if later else first

    def multiplier(self, matrix: Array, scale: float = 1.0, planes: int = 1) -> Multiplier:
        """The modes of one component lie `planes` times their number after those of the one before."""
        modes = self.modes
        plus = self._slots(modes.numbers)
        minus = self._slots(-modes.numbers)
        turn = np.exp(2j * np.pi * modes.numbers[-1] / self.shape[-1])
        maps: list[list[tuple[int, Array, Array]]] = [[] for _ in matrix]
        for field, component in zip(*np.nonzero(matrix.any(axis=2)), strict=True):
            term = matrix[field, component] * modes.weights * (scale / 2)
            start = component * planes * modes.count
            maps[field].append((start, term * (1 + 1j * turn), term.conj() * (1 + 1j / turn)))
        return Multiplier(len(matrix), compile_maps(plus, minus, maps))


def _smooth(least: int) -> int:
    """The first even number from here on whose factors FFTW does fastest."""
    return min(factor * 2 ** max(1, math.ceil(math.log2(least / factor))) for factor in (1, 3, 5, 9, 15, 45))


def _slab(shape: tuple[int, ...]) -> int:
    """Complex numbers for each index of the first axis."""
    return shape[0] // 2 if len(shape) == 1 else math.prod(shape[1:]) // 2 + PADDING


def _spectra_shape(shape: tuple[int, ...], planes: int) -> tuple[int, int]:
    # Short transforms vectorise better across several fields than within one.
    group = 8 if len(shape) == 1 and shape[0] <= 256 else 1
    return group, 2 * _slab(shape) * (planes if len(shape) > 1 else 1)


@functools.cache
def _planned(
    shape: tuple[int, ...], highest: tuple[int, ...], planes: int, width: int, threads: int, kind: Any
) -> tuple[Transform, Any]:
    """Plans serve any arrays and any number of threads at once, so they are made once a process and never freed.

    So many `planes` are done at once. If fields are split, a rank has columns of this padded `width` too.
    """
    half = shape[-1] // 2
    group, length = _spectra_shape(shape, planes)
    padded = _slab(shape)
    later_axes = [*((n, half, half) for n in shape[1:-1]), (half, 1, 1)]
    slab = math.prod(axis[0] for axis in later_axes)
    slabs = length // 2 // padded
    points = planes * math.prod(shape[1:])
    spectra = aligned_zeros(group * length)
    fields = aligned_zeros(group * points)
    bands = [(0, slab)] if len(shape) == 2 else []
    columns = spectra
    stride = padded
    if width:
        bands = [(0, width - PADDING)] * (width > PADDING)
        columns = aligned_zeros(2 * shape[0] * width)
        stride = width
    elif len(shape) == 3:
        bands = [(0, (highest[1] + 1) * half), ((shape[1] - highest[1]) * half, highest[1] * half)]
    planner = kind(threads)

    def plans(source: Array, target: Array, strides: tuple[int, int], sign: int) -> Plans:
        whole = [planner.plan(later_axes, [(n, *strides)], source, target, sign) for n in (slabs, slabs * group)]
        first_axis = [
            planner.plan(
                [(shape[0], stride, stride)], [(count, 1, 1)], columns[2 * start :], columns[2 * start :], sign
            )
            for start, count in bands
        ]
        return Plans(*whole, *first_axis)

    backward = plans(spectra, fields, (padded, slab), fftw.BACKWARD)
    forward = plans(fields, spectra, (slab, padded), fftw.FORWARD)
    second_band_start = 2 * bands[-1][0] if bands else 0
    return Transform(NO_TRANSFORM.spectra, points, planner.execute, backward, forward, second_band_start), planner


@leaf
def add_up(transform: Transform, values: Vector) -> None:
    """Over the ranks that share the fields, in place."""
    if transform.exchange.communicate:
        call(transform.exchange.communicate, (ADD_UP, values, len(values)))


@leaf
def _along_first_axis(transform: Transform, plans: Plans) -> None:
    if plans.first_band:
        call(transform.execute, (plans.first_band, transform.spectra, transform.spectra))
    if plans.second_band:
        band = flat(transform.spectra)[transform.second_band_start :]
        call(transform.execute, (plans.second_band, band, band))


class _Batch(NamedTuple):
    """So many `rows` of modes that lie `stride` apart, and the maps from `first` to `stop`, which make a field each."""

    rows: int
    stride: int
    first: int
    stop: int
    points: int


@leaf
def _to_points(transform: Transform, maps: SparseMaps, batch: _Batch, modes: Vector, fields: Vector) -> None:
    spectra = transform.spectra
    plans = transform.backward
    total = batch.rows * (batch.stop - batch.first)
    holds(fields, total * batch.points)
    done = 0
    row = 0
    field = batch.first
    while done < total:
        group = len(spectra) if total - done >= len(spectra) else 1
        for member in range(group):
            clear(spectra[member])
            connect(maps, field, modes[row * batch.stride :], spectra[member], False)
            field += 1
            if field == batch.stop:
                row = row + 1
                field = batch.first
        _along_first_axis(transform, plans)
        call(transform.execute, (plans.single if group == 1 else plans.group, spectra, fields[done * batch.points :]))
        done += group


@leaf
def _to_modes(transform: Transform, maps: SparseMaps, batch: _Batch, fields: Vector, modes: Vector) -> None:
    spectra = transform.spectra
    plans = transform.forward
    total = batch.rows * (batch.stop - batch.first)
    holds(fields, total * batch.points)
    done = 0
    row = 0
    field = batch.first
    while done < total:
        group = len(spectra) if total - done >= len(spectra) else 1
        call(transform.execute, (plans.single if group == 1 else plans.group, fields[done * batch.points :], spectra))
        _along_first_axis(transform, plans)
        for member in range(group):
            connect(maps, field, modes[row * batch.stride :], spectra[member], True)
            field += 1
            if field == batch.stop:
                row = row + 1
                field = batch.first
        done += group


@inner
def _synthesise_between_walls(transform: Transform, multiplier: Multiplier, states: Rows, fields: Vector) -> None:
    keep_loops_rolled()
    across = transform.across
    plan = multiplier.profiles
    count = multiplier.fields
    points = transform.points
    if not across.width:
        rows, size = states.shape
        product(across.blas, rows, size, count * points, flat(states), PLAIN, plan.matrices, PLAIN, fields, False)
        return
    for row in range(len(states)):
        to_profiles(across, plan, states[row])
        for field in range(count):
            batch = _Batch(across.nodes, across.width, field, field + 1, points // across.nodes)
            _to_points(transform, multiplier.maps, batch, across.profiles, fields[(row * count + field) * points :])


@inner
def _analyse_between_walls(transform: Transform, multiplier: Multiplier, fields: Vector, states: Rows) -> None:
    keep_loops_rolled()
    across = transform.across
    plan = multiplier.profiles
    count = multiplier.fields
    points = transform.points
    if not across.width:
        rows, size = states.shape
        product(across.blas, rows, count * points, size, fields, PLAIN, plan.matrices, TRANSPOSED, flat(states), True)
        return
    for row in range(len(states)):
        clear(across.profiles[: plan.size])
        for field in range(count):
            batch = _Batch(across.nodes, across.width, field, field + 1, points // across.nodes)
            _to_modes(transform, multiplier.maps, batch, fields[(row * count + field) * points :], across.profiles)
        from_profiles(across, plan, states[row])


@leaf
def synthesise(transform: Transform, multiplier: Multiplier, states: Rows, fields: Vector) -> None:
    """Write the fields of each row of `states`, one after the other."""
    if transform.across.nodes:
        _synthesise_between_walls(transform, multiplier, states, fields)
    elif transform.exchange.communicate:
        exchange = transform.exchange
        plans = transform.backward
        planes = transform.spectra[0]
        synthesise_slabs(exchange, transform.execute, plans, multiplier.maps, states, planes, fields, transform.points)
    else:
        batch = _Batch(len(states), states.shape[1], 0, multiplier.fields, transform.points)
        _to_points(transform, multiplier.maps, batch, flat(states), fields)


@leaf
def analyse(transform: Transform, multiplier: Multiplier, fields: Vector, states: Rows) -> None:
    """Add the state of each set of fields to its row of `states`. The fields are overwritten."""
    if transform.across.nodes:
        _analyse_between_walls(transform, multiplier, fields, states)
    elif transform.exchange.communicate:
        exchange = transform.exchange
        plans = transform.forward
        planes = transform.spectra[0]
        analyse_slabs(exchange, transform.execute, plans, multiplier.maps, states, planes, fields, transform.points)
    else:
        batch = _Batch(len(states), states.shape[1], 0, multiplier.fields, transform.points)
        _to_modes(transform, multiplier.maps, batch, fields, flat(states))


@entry
def _convert(transform: Transform, multiplier: Multiplier, states: Rows, fields: Vector, to_fields: bool) -> None:
    keep_loops_rolled()
    if to_fields:
        synthesise(transform, multiplier, states, fields)
    else:
        analyse(transform, multiplier, fields, states)


def fields_of(transform: Transform, multiplier: Multiplier, states: Rows) -> Array:
    """From (rows, state) to (rows, fields, points)."""
    fields = aligned_zeros(len(states), multiplier.fields, transform.points)
    _convert(transform, multiplier, np.array(states, order="C"), fields.reshape(-1), True)
    return fields


def states_of(transform: Transform, multiplier: Multiplier, fields: Array, size: int) -> Array:
    """From (rows, fields, points) to (rows, state): the transpose."""
    states = np.zeros((len(fields), size))
    scratch = aligned_zeros(*fields.shape)
    scratch[:] = fields
    _convert(transform, multiplier, states, scratch.reshape(-1), False)
    return states
