"""Everything that the compiled loops need of one equation, forcing and step, in one record."""

import copy

import numpy as np

from .._core.arrays import Array, aligned_zeros
from .._core.jit import Layout, Record
from .._physics.equation import Equation
from .._physics.forcing import NoiseFactor
from .._physics.spde import SPDE
from .._spectral.transform import Multiplier, Transform

_ENGINE = Layout(
    # `lanes` rows of `size` numbers are worked on at a time; g maps `inputs` fields to `outputs` fields.
    "size lanes points inputs outputs"
    " value tangent adjoint hessian parameters inner outer"
    # The integrating factor E = exp(−Λ dt): its modulus for every lane, and its phase if Λ is complex.
    " decay phase"
    # Scratch: sets of fields, then sets of states.
    " first second products weight stage slope spare",
    "dt",
)
_SPARSE = Layout("count rank rows columns values")
engine_at, sparse_at = _ENGINE.at, _SPARSE.at


def _sparse(rank: int, rows: Array, columns: Array, values: Array) -> Record:
    present = values != 0
    return Record(
        _SPARSE,
        count=int(present.sum()),
        rank=rank,
        rows=rows[present].astype(np.int32),
        columns=columns[present].astype(np.int32),
        values=values[present],
    )


class Engine:
    """The Heun step with integrating factor E, for N = Λu + n(u):

        u* = E (u − dt n(u)) + Wξ,        u′ = E (u − dt/2 n(u)) − dt/2 n(u*) + Wξ.

    W is √dt σ, scaled so that a step of the linear equation has its exact variance, however stiff.
    """

    def __init__(self, equation: Equation, noise: NoiseFactor, dt: float, transform: Transform | None) -> None:
        function = equation._pointwise
        self.size, self.rates, self._sigma = equation.size, equation._rates, noise
        self.points = 1 if transform is None else transform.points
        self.input_size, self.output_size = function.inputs * self.points, function.outputs * self.points
        widest = max(self.input_size, self.output_size)
        # As many rows at a time as stay in the first-level cache.
        self.lanes = max(1, 256 // widest) if transform is None else 8 if widest <= 256 else 1
        self._shared = {
            "size": self.size,
            "lanes": self.lanes,
            "points": self.points,
            "inputs": function.inputs,
            "outputs": function.outputs,
            "parameters": function.parameters,
            **function.addresses(),
            **{name: aligned_zeros(self.lanes * widest) for name in ("first", "second", "products")},
            "weight": aligned_zeros(self.output_size),
            **{name: aligned_zeros(self.lanes * self.size) for name in ("stage", "slope", "spare")},
        }
        if isinstance(equation, SPDE):
            assert transform is not None
            self._shared["inner"] = Multiplier(transform, equation._inner_matrix()).record
            self._shared["outer"] = Multiplier(transform, equation._outer_matrix()).record
        self._set_step(dt)

    def with_step(self, dt: float) -> "Engine":
        """An engine for another step, which shares this one's plans and scratch."""
        other = copy.copy(self)
        other._set_step(dt)
        return other

    def _set_step(self, dt: float) -> None:
        self.dt, rates, noise = dt, self.rates, self._sigma
        with np.errstate(over="ignore"):
            decay = np.tile(np.exp(-rates.real * dt), self.lanes)
        phase = np.exp(-1j * dt * rates.imag[::2]) if rates.imag.any() else None
        self.record = Record(_ENGINE, decay=decay, phase=phase, dt=dt, **self._shared)

        rows, columns, values = noise.entries()
        exponent = np.clip(2 * dt * rates.real[rows], -700, None)
        exponent[exponent == 0] = 1e-300
        values = values * np.sqrt(-dt * np.expm1(-exponent) / exponent)
        # The Riccati equation adds S Sᵀ before and after each step: together they make W Wᵀ.
        self.half_noise_entries = (rows, columns, values / np.sqrt(1 + np.exp(-exponent)))
        self.half_noise = _sparse(noise.rank, *self.half_noise_entries)
        if phase is not None:
            # The noise enters in the middle of the step, so it turns through half the phase.
            angle = -dt / 2 * rates.imag[rows]
            partner = values * np.sin(angle) * np.where(rows % 2, -1, 1)
            rows, columns = np.r_[rows, rows ^ 1], np.r_[columns, columns]
            values = np.r_[values * np.cos(angle), partner]
        self.noise = _sparse(noise.rank, rows, columns, values)

    def linear_part(self, columns: Array, transposed: bool = False) -> Array:
        """Λ or Λᵀ applied to each row."""
        if not np.iscomplexobj(self.rates):
            return columns * self.rates
        return (columns.view(complex) * (self.rates.conj() if transposed else self.rates)[::2]).view(float)


def scratch_size(points: int, fields: int, size: int) -> int:
    """Roughly how many numbers an engine holds, its multipliers included."""
    return (3 * fields + 2) * points + (8 + 6 * fields) * size
