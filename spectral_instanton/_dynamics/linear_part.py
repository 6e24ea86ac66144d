"""Λ and the functions of it that a step needs. With z = ΛΔt, the step for N = Λu + n(u) is

    u* = E u + A n(u) + Wξ,        u′ = u* + B n(u) + C n(u*),        E = exp(−z).

Heun's scheme with an integrating factor has A = −Δt E, B = Δt E/2, C = −Δt/2. The exponential one (Cox and Matthews)
has A = −Δt φ₁, B = −C = Δt φ₂, with φ₁ = (1 − E)/z and φ₂ = (E − 1 + z)/z².

W is √Δt σ, scaled so that a step of the linear equation has its exact variance, however stiff. The Riccati equation
adds S Sᵀ before and after each step, which together make W Wᵀ.
"""

from collections.abc import Iterator

import numpy as np

from .._core.arrays import Array, aligned_zeros
from .._physics.equation import Block
from .._physics.noise_factor import NoiseFactor
from .._physics.space import Space
from .matrix_functions import Matrices, exponentials, noise_scales
from .mesh import Mesh
from .weights import Injection, Weights


def _distinct_rates(rates: Array, space: Space) -> tuple[Array, Array]:
    """The distinct rates, and which of them each coordinate has, with a row for each amplitude."""
    # The imaginary part of a mean holds only round-off, which must not grow with the mean itself.
    grows = space.parts == 2 and rates[:, 0].real.min() < 0
    listed = np.append(rates if rates.imag.any() else rates.real, np.zeros(int(grows)))
    distinct, index = np.unique(listed, return_inverse=True)
    diagonal = index[: rates.size].reshape(rates.shape).repeat(space.parts, axis=1)
    if grows:
        diagonal.flat[np.setdiff1d(np.arange(diagonal.size), space.used_coordinates())] = index[-1]
    return distinct, diagonal


def _shared_noise_gap(rates: Array, rows: Array, columns: Array) -> float:
    """The widest gap between the dampings of two coordinates that one noise forces. `rates` is given by coordinate."""
    highest = np.full(columns.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, columns, rates[rows])
    return float((highest[columns] - rates[rows]).max(initial=0))


def _with_bound(rates: Array, blocks: list[Block], bound: Array, parts: int) -> tuple[Array, list[Block]]:
    """Λ + Λ₀, for a diagonal Λ₀ of the shape of `rates`."""
    raised = []
    for amplitudes, matrices in blocks:
        diagonals = bound[amplitudes].repeat(parts, axis=0).T
        raised.append((amplitudes, matrices + diagonals[:, :, None] * np.eye(matrices.shape[1])))
    return rates + bound, raised


class LinearPart:
    """From `rates` of shape (amplitudes, modes) and the `blocks` that replace some of them, forced by σ = `noise`.

    A table of a function of Λ has a column for each distinct entry: the real parts of the diagonal, their imaginary
    parts with both signs if there are any, and the blocks. `damping` is given by coordinate, and `fastest` is the
    highest. Steps must resolve the `beat` of the noise in the blocks, and the last ones the `gap` between the rates of
    modes that share it. A `multiplicative` noise reaches every unknown as its mean over the step, so there the gap
    is the highest rate.

    The exponential scheme takes the functions of Λ + Λ₀ if there is a `bound` Λ₀; see `stiffness`.
    """

    def __init__(
        self,
        rates: Array,
        blocks: list[Block],
        space: Space,
        noise: NoiseFactor,
        bound: Array | None = None,
        multiplicative: bool = False,
    ) -> None:
        parts = space.parts
        self._bounded = None
        self._rebate = np.zeros(0)
        if bound is not None:
            self._bounded = LinearPart(*_with_bound(rates, blocks, bound, parts), space, noise)
            self._rebate = -bound.repeat(parts, axis=1).ravel()
        rates = np.array(rates)
        rates[[amplitude for amplitudes, _ in blocks for amplitude in amplitudes]] = 0
        self._blocks = [Matrices(matrices) for _, matrices in blocks]
        self._rank = noise.rank
        self._distinct, diagonal = _distinct_rates(rates, space)

        damping = self._distinct.real[diagonal]
        for (amplitudes, _), block in zip(blocks, self._blocks, strict=True):
            by_mode = block.dampings[block.index].reshape(-1, len(amplitudes), parts)
            damping[amplitudes] = by_mode.transpose(1, 0, 2).reshape(len(amplitudes), -1)
        self.damping = damping.ravel()
        fastest = max(np.abs(values.real).max() for values in (self._distinct, *(b.values for b in self._blocks)))
        paces = np.r_[self._paces(blocks, parts, diagonal.shape[1], noise), fastest]
        if multiplicative:
            forced = noise.entries()[0] // diagonal.shape[1]
            assert not any(np.isin(forced, own).any() for own, _ in blocks), "Λ must not act on a held noise"
            paces[1] = self._fastest_of_forced_modes(diagonal, noise)
        self.beat, self.gap, self.fastest = space.largest(paces).tolist()

        self._diagonal, self._coupled, self._runs = self._layout(rates, blocks, parts, diagonal)
        # S of a single wave is real, so it has no entries off the diagonal.
        runs_of_half = self._runs if blocks else self._runs[:0]
        self._entries = [self._times_sigma(noise, self._runs), self._times_sigma(noise, runs_of_half)]

    def _layout(self, rates: Array, blocks: list[Block], parts: int, diagonal: Array) -> tuple[Array, Array, Array]:
        """The places in a table of the entries on the diagonal and off it, and the runs of the latter."""
        length = diagonal.shape[1]
        on_diagonal = diagonal.copy()
        off_diagonal = [np.zeros(0, int)]
        runs = []
        used = 0
        for target, source, places, crossed in self._entries_by_pair(rates, blocks, parts, diagonal):
            if target == source and not crossed:
                on_diagonal[target] = places
                continue
            runs.append([target * length, source * length, used, length, crossed])
            off_diagonal.append(places)
            if crossed:
                off_diagonal.append(places[np.arange(length) ^ 1])
            used += length * (1 + crossed)
        return (
            on_diagonal.ravel().astype(np.uint32),
            np.concatenate(off_diagonal).astype(np.uint32),
            np.array(runs, np.uint32).reshape(-1, 5),
        )

    def _paces(self, blocks: list[Block], parts: int, length: int, noise: NoiseFactor) -> Array:
        """The beat and the gap. Each amplitude has `length` coordinates."""
        rows, columns, values = noise.entries()
        paces = [np.array([0.0, _shared_noise_gap(self.damping, rows, columns)])]
        for (amplitudes, _), block in zip(blocks, self._blocks, strict=True):
            if (inside := np.isin(rows // length, amplitudes)).any():
                modes = rows[inside] % length // parts
                places = parts * np.searchsorted(amplitudes, rows[inside] // length) + rows[inside] % parts
                paces.append(block.paces(modes, columns[inside], places, values[inside]))
        return np.max(paces, axis=0)

    def _fastest_of_forced_modes(self, diagonal: Array, noise: NoiseFactor) -> float:
        """Of any amplitude, in the modes that have more than a negligible part of the noise."""
        power = noise.power().reshape(diagonal.shape)
        forced = (power > 1e-4 * power.max(axis=1, keepdims=True)).any(axis=0)
        rates = [self._distinct.real[diagonal][:, forced]]
        for block in self._blocks:
            modes = forced.reshape(len(block.index), -1).any(axis=1)
            rates.append(block.values.real[block.index[modes]])
        return float(max(part.max(initial=0) for part in rates))

    @property
    def is_bounded(self) -> bool:
        """Whether exponential steps take a stiff part of n(u) into their weights."""
        return self._bounded is not None

    @property
    def mixes_noise(self) -> bool:
        """Whether the noise of one coordinate reaches others within half a step."""
        return bool(self._blocks)

    def round_off(self, duration: float) -> float:
        """The relative error over this time of slow rates that are small differences of fast ones, on this rank."""
        return max((block.round_off(duration) for block in self._blocks), default=0.0)

    def _entries_by_pair(
        self, rates: Array, blocks: list[Block], parts: int, diagonal: Array
    ) -> Iterator[tuple[int, int, Array, int]]:
        """The amplitude written and the one read, the place of each entry in a table, and whether parts are crossed."""
        count = len(self._distinct)
        for amplitude in np.flatnonzero(rates.imag.any(axis=1)).tolist():
            yield amplitude, amplitude, diagonal[amplitude] + count * (1 + np.arange(diagonal.shape[1]) % 2), 1
        first = count * (3 if np.iscomplexobj(self._distinct) else 1)
        for (amplitudes, matrices), block in zip(blocks, self._blocks, strict=True):
            places = first + np.arange(block.distinct.size).reshape(block.distinct.shape)[block.index]
            first = first + block.distinct.size
            part = np.arange(parts)
            mixes_parts = parts == 2 and (matrices[:, ::2, 1::2].any() or matrices[:, 1::2, ::2].any())
            for i, target in enumerate(amplitudes):
                for j, source in enumerate(amplitudes):
                    for crossed in range(1 + int(mixes_parts)):
                        yield target, source, places[:, parts * i + part, parts * j + (part ^ crossed)].ravel(), crossed

    def _times_sigma(self, noise: NoiseFactor, runs: Array) -> list[Array]:
        """Rows, columns, places in a table and values of a function of Λ times σ."""
        rows, columns, values = noise.entries()
        found = [(rows, columns, self._diagonal[rows], values)]
        for target, source, place, length, crossed in runs.tolist():
            inside = (rows >= source) & (rows < source + length)
            within = (rows[inside] - source) ^ crossed
            found.append((target + within, columns[inside], self._coupled[place + within], values[inside]))
        return [np.concatenate(part).astype(kind) for part, kind in zip(zip(*found, strict=True), "IIId", strict=True)]

    def _columns(self, values: Array, of_blocks: list[Array]) -> Array:
        own = [values.real, -values.imag, values.imag] if np.iscomplexobj(self._distinct) else [values]
        return np.concatenate([*own, *of_blocks], axis=-1)

    def _table(self, lengths: Array, duration: float, noise: bool) -> Array:
        with np.errstate(all="ignore"):
            values = (noise_scales if noise else exponentials)(lengths[:, None] * self._distinct)
            return self._columns(values, [block.table(lengths, duration, noise) for block in self._blocks])

    def weights(self, mesh: Mesh, lanes: int, backwards: bool = False) -> Weights:
        """`backwards` takes every step with a negative length."""
        if mesh.exponential and self._bounded is not None and not backwards:
            return self._bounded.weights(mesh, lanes)._replace(rebate=np.tile(self._rebate, lanes))
        lengths, kinds = mesh.kinds
        dt = (-lengths if backwards else lengths)[:, None]
        e, phi_1, phi_2, one = self._table(dt[:, 0], mesh.duration, False).transpose(1, 0, 2)
        rest = (-phi_1, phi_2, -phi_2) if mesh.exponential else (-e, e / 2, -one / 2)
        places = np.concatenate([self._diagonal] * lanes + [self._coupled])
        runs = self._runs + np.array([0, 0, lanes * len(self._diagonal), 0, 0], np.uint32)
        coupled = 0 if not len(runs) else 4 if mesh.exponential else 3
        # An odd number of cache lines keeps the four rows from competing for the same places in the cache.
        now = aligned_zeros(4, (len(places) // 8 + 1 | 1) * 8)
        table = np.ascontiguousarray(np.stack([e, *(dt * weight for weight in rest)], axis=1))
        return Weights(kinds, table, places, runs, coupled, now, np.zeros(2, np.uint32), np.zeros(0))

    def injections(self, mesh: Mesh, stride: int, multiplicative: bool) -> tuple[Injection, Injection]:
        """W for rows of noise that are `stride` long, and S. Both are σ/√Δt for a noise that is `multiplicative`."""
        if mesh.exponential and self._bounded is not None:
            return self._bounded.injections(mesh, stride, multiplicative)
        roots = np.sqrt(mesh.kinds[0])[:, None, None]
        table = self._table(mesh.kinds[0], mesh.duration, True)
        table = table[:, [0, 0]] / roots if multiplicative else table * roots
        whole, half = (
            Injection(
                self._rank if i else stride,
                rows,
                columns,
                places,
                values,
                table[:, i].copy(),
                np.empty_like(values),
                np.full(1, -1, np.int32),
            )
            for i, (rows, columns, places, values) in enumerate(self._entries)
        )
        return whole, half

    def apply(self, states: Array, transposed: bool = False) -> Array:
        """Λ or Λᵀ on vectors along the last axis."""
        table = self._columns(self._distinct, [block.distinct.ravel() for block in self._blocks])
        result = states * table[self._diagonal]
        for target, source, place, length, crossed in self._runs.tolist():
            rows = target + np.arange(length)
            columns = source + (np.arange(length) ^ crossed)
            rows, columns = (columns, rows) if transposed else (rows, columns)
            result[..., rows] += table[self._coupled[place : place + length]] * states[..., columns]
        return result
