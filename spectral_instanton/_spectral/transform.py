"""Compiled transforms between the kept modes and fields on the grid, with multipliers folded in.

A real field f = Σ (X e^(ikx) + c.c.) is read as the complex field z_j = f_2j + i f_2j+1 of half the
length along the last axis. Each kept mode X then lands in two slots of the spectrum of z:

    Z[k] += (1 + i e^(iθ)) X,    Z[−k] += (1 + i e^(−iθ)) conj X,    θ = 2π j_last / points.

So one sparse pass does the multiplier, the dealiasing, the Hermitian symmetry and the real-to-complex
step, and leaves FFTW a complex transform, which is what it does fastest. In three dimensions the first
axis skips the columns that hold only zeros. `analyse` is the exact transpose of `synthesise`, divided by
the number of points.
"""

import math

import numpy as np

from .._core.arrays import Array, aligned_zeros
from .._core.jit import REAL, Layout, Record, call, clear, entry, inner, leaf
from . import fftw
from .grid import Grid
from .sparse import Term, accumulate, compile_maps

_TRANSFORM = Layout(
    "points buffer buffer_size group execute second_band"
    " backward backward_group backward_first backward_second"
    " forward forward_group forward_first forward_second"
)
_MULTIPLIER = Layout("transform fields state_size scatter gather")
_transform_at, _multiplier_at = _TRANSFORM.at, _MULTIPLIER.at


def collocation_points(grid: Grid) -> int:
    """Points an axis on which products are formed: an odd number is rounded up."""
    return grid.points + grid.points % 2


class Transform:
    """FFTW plans and a private buffer for one grid."""

    def __init__(self, grid: Grid, threads: int = 1) -> None:
        self.grid = grid
        n = collocation_points(grid)
        half = n // 2
        self.points = n**grid.dimension
        inner_axes = {1: [(half, 1, 1)], 2: [(half, 1, 1)], 3: [(n, half, half), (half, 1, 1)]}[grid.dimension]
        slab = math.prod(axis[0] for axis in inner_axes)
        # Padding keeps strides of a power of two from mapping to one set of the cache.
        padded, slabs = (slab, 1) if grid.dimension == 1 else (slab + 4, n)
        # Short transforms vectorise better across several fields than within one.
        group = 8 if grid.dimension == 1 and n <= 256 else 1
        buffer, fields = aligned_zeros(2 * group * slabs * padded), aligned_zeros(group * self.points)

        bands = [(0, slab)] if grid.dimension == 2 else []
        if grid.dimension == 3:
            bands = [(0, (grid._highest + 1) * half), ((n - grid._highest) * half, grid._highest * half)]
        planner = fftw.planner(threads)
        plans = {}
        for suffix, repeats in (("", slabs), ("_group", slabs * group)):
            plans["backward" + suffix] = planner.plan(
                inner_axes, [(repeats, padded, slab)], buffer, fields, fftw.BACKWARD
            )
            plans["forward" + suffix] = planner.plan(
                inner_axes, [(repeats, slab, padded)], fields, buffer, fftw.FORWARD
            )
        for suffix, (start, width) in zip(("_first", "_second"), bands, strict=False):
            band = buffer[2 * start :]
            for name, sign in (("backward", fftw.BACKWARD), ("forward", fftw.FORWARD)):
                plans[name + suffix] = planner.plan([(n, padded, padded)], [(width, 1, 1)], band, band, sign)

        strides = np.array({1: [1], 2: [padded, 1], 3: [padded, half, 1]}[grid.dimension])
        periods = np.array([n] * (grid.dimension - 1) + [half])[:, None]
        self.slots = [strides @ (sign * grid._modes % periods) for sign in (1, -1)]
        self.record = Record(
            _TRANSFORM,
            points=self.points,
            buffer=buffer,
            buffer_size=2 * slabs * padded,
            group=group,
            execute=planner.execute,
            second_band=2 * REAL * bands[-1][0] if bands else 0,
            **plans,
        )
        self.record.keep(planner)


class Multiplier:
    """The map from a state x to the fields IFFT[Σ_c matrix[f, c, k] x[c, k]]."""

    def __init__(self, transform: Transform, matrix: Array) -> None:
        grid = transform.grid
        self._transform = transform
        self.fields, components, modes = matrix.shape
        self.state_size = 2 * components * modes
        turn = np.exp(2j * np.pi * grid._modes[-1] / collocation_points(grid))
        plus, minus = transform.slots
        scatter: list[list[Term]] = [[] for _ in matrix]
        gather: list[list[Term]] = [[] for _ in matrix]
        for field, component in zip(*np.nonzero(matrix.any(axis=2)), strict=True):
            state, term = component * modes + np.arange(modes), matrix[field, component] * grid._weights / 2
            a, b = term * (1 + 1j * turn), term.conj() * (1 + 1j / turn)
            scatter[field] += [(plus, state, a, False), (minus, state, b, True)]
            gather[field] += [
                (state, plus, a.conj() / transform.points, False),
                (state, minus, b / transform.points, True),
            ]
        self.record = Record(
            _MULTIPLIER,
            transform=transform.record,
            fields=self.fields,
            state_size=self.state_size,
            scatter=compile_maps(scatter),
            gather=compile_maps(gather),
        )

    def synthesise(self, states: Array) -> Array:
        """From (rows, state) to (rows, fields, points)."""
        fields = aligned_zeros(len(states), self.fields, self._transform.points)
        _convert(self.record, np.ascontiguousarray(states), len(states), fields, True)
        return fields

    def analyse(self, fields: Array) -> Array:
        """From (rows, fields, points) to (rows, state)."""
        states, scratch = np.zeros((len(fields), self.state_size)), aligned_zeros(*fields.shape)
        scratch[:] = fields
        _convert(self.record, states, len(states), scratch, False)
        return states


@leaf
def _along_first_axis(transform: int, first: int, second: int) -> None:
    t = _transform_at(transform)
    if first:
        call(t.execute, (first, t.buffer, t.buffer))
    if second:
        call(t.execute, (second, t.buffer + t.second_band, t.buffer + t.second_band))


@inner
def synthesise(multiplier: int, states: int, rows: int, fields: int) -> None:
    """Write the fields of `rows` states."""
    b = _multiplier_at(multiplier)
    t = _transform_at(b.transform)
    left, field = rows * b.fields, 0
    while left > 0:
        group = t.group if left >= t.group else 1
        clear(t.buffer, group * t.buffer_size)
        for member in range(group):
            accumulate(b.scatter, field, t.buffer + REAL * member * t.buffer_size, states)
            field += 1
            if field == b.fields:
                field, states = 0, states + REAL * b.state_size
        _along_first_axis(b.transform, t.backward_first, t.backward_second)
        call(t.execute, (t.backward if group == 1 else t.backward_group, t.buffer, fields))
        fields += REAL * group * t.points
        left -= group


@inner
def analyse(multiplier: int, fields: int, rows: int, states: int) -> None:
    """Add the states of `rows` sets of fields to `states`. The fields are overwritten."""
    b = _multiplier_at(multiplier)
    t = _transform_at(b.transform)
    left, field = rows * b.fields, 0
    while left > 0:
        group = t.group if left >= t.group else 1
        call(t.execute, (t.forward if group == 1 else t.forward_group, fields, t.buffer))
        _along_first_axis(b.transform, t.forward_first, t.forward_second)
        for member in range(group):
            accumulate(b.gather, field, states, t.buffer + REAL * member * t.buffer_size)
            field += 1
            if field == b.fields:
                field, states = 0, states + REAL * b.state_size
        fields += REAL * group * t.points
        left -= group


@entry
def _convert(multiplier: int, states: int, rows: int, fields: int, to_fields: bool) -> None:
    if to_fields:
        synthesise(multiplier, states, rows, fields)
    else:
        analyse(multiplier, fields, rows, states)
