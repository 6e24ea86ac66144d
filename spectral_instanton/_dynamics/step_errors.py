"""The error of every step, from comparing it with two half steps: for a path, and for a fluctuation about it."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.jit import assign, clear, dot, entry, inner
from .._core.jit_types import Array3, Rows, Vector
from .._spectral.transform import add_up
from .discretisation import Discretisation
from .path import Momenta, Path
from .step import Step, advance, transport

# So much of a state is round-off, which shorter steps do not reduce. At rest with an offset, that is all the error.
_ROUND_OFF = 2e-15


@inner
def _add_squares(left: Vector, factor: float, right: Vector, totals: Vector) -> None:
    """Of left + factor · right, for each of as many equal parts as there are totals."""
    width = len(left) // len(totals)
    for part in range(len(totals)):
        for i in range(part * width, (part + 1) * width):
            totals[part] += (left[i] + factor * right[i]) ** 2


@entry
def _compare(
    whole: Step,
    half: Step,
    noise: Rows,
    half_noise: Rows,
    start: int,
    momenta: Rows,
    kicks: Rows,
    work: Rows,
    tape: Array3,
    errors: Rows,
    squares: Array3,
    lengths: Vector,
) -> None:
    """Writes Σ pΔu, Σ|pΔu|, Σ|pu|, and the squares of the probe v, its change and error. `work` starts with u, v."""
    u = work[:1]
    u_half = work[1:2]
    v = work[2:3]
    v_whole = work[3:4]
    v_half = work[4:5]
    rank = whole.noise.rank
    for n in range(start, start + len(momenta) - 1):
        assign(u_half, (u,))
        assign(v_whole, (v,))
        assign(v_half, (v,))
        advance(whole, n, u, noise, n * rank, u[:0], tape[1])
        transport(whole, n, v_whole, tape[1])
        for m in range(2 * n, 2 * n + 2):
            advance(half, m, u_half, half_noise, m * rank, u[:0], tape[0])
            transport(half, m, v_half, tape[0])
        for i in range(u.size):
            term = momenta[n + 1 - start, i] * (u_half[0, i] - u[0, i])
            errors[0, n] += term
            errors[1, n] += abs(term)
            errors[2, n] += abs(momenta[n + 1 - start, i] * u[0, i])
        _add_squares(v[0], 0.0, v[0], squares[0, n])
        _add_squares(v_half[0], -1.0, v[0], squares[1, n])
        _add_squares(v_half[0], -1.0, v_whole[0], squares[2, n])
        # An instability must not grow until it drowns the rest of the path.
        lengths[0], lengths[1] = dot(v_half[0], v_half[0]), dot(v[0], v[0])
        add_up(whole.nonlinear.transform, lengths)
        growth = (lengths[0] / lengths[1]) ** 0.5
        assign(v, ((1.0 / growth if growth > 1.0 else 1.0, v_half),))
        clear(work[5])
        advance(whole, n, work[5:6], kicks[n : n + 1], 0, tape[1], whole.fields)
        assign(v, (v, work[5]))


class StepErrors(NamedTuple):
    """`total` estimates the action less its limit. It can vanish by chance, unlike the `unsigned` error of each step.

    `rates` is the relative error of the rate at which each step changes a probe that is forced in every direction, with
    each amplitude in its own units. `memory` is the share of the observable's variance forced up to the step's end.
    """

    total: float
    unsigned: Array
    rates: Array
    memory: Array


def step_errors(path: Path, halved: Discretisation, momenta: Momenta) -> StepErrors:
    """The Lagrangian |ξ|²/2 − slope·(F − a) is stationary, so at the interpolated noise it is the finer action."""
    discrete = path.discrete
    mesh = path.discrete.mesh
    steps = path.discrete.steps
    half_noise = mesh.resample(discrete.by_step(path.noise), halved.mesh, discrete.model.start.rank).reshape(1, -1)
    work = np.zeros((6, discrete.size))
    errors = np.zeros((3, steps))
    squares = np.zeros((3, steps, discrete.space.amplitudes))
    tape = np.empty((2, 2, discrete.step.nonlinear.inputs))
    work[0], work[2] = discrete.start(path.noise[None])[0], discrete.model.kicks(discrete.generic_noise[:1])[0]
    noises = (path.noise[None], half_noise)
    scratch = (discrete.generic_noise, work, tape, errors, squares, np.zeros(2))
    for segment in discrete.segments:
        _compare(discrete.step, halved.step, *noises, segment.start, momenta.since(segment.start), *scratch)
    errors = discrete.space.total(errors)
    size, change, error = np.sqrt(discrete.space.total(squares))
    scale = change + np.outer(mesh.lengths / mesh.duration + 1e-3, np.nan_to_num(size).max(axis=0))
    rates = np.minimum(np.nan_to_num((error / np.maximum(scale, 1e-300)).max(axis=1), nan=1), 1)
    variances = (path.gradient.reshape(-1, steps, discrete.rank) ** 2).sum(axis=2).cumsum(axis=1)
    total = 4 / 3 * (errors[0].sum() + (norm(path.noise) ** 2 - norm(half_noise) ** 2) / 2)
    unsigned = np.where(errors[1] < _ROUND_OFF * errors[2].max(), 0.0, errors[1])
    return StepErrors(float(total), unsigned, rates, np.nan_to_num(variances / variances[:, -1:], nan=1).max(axis=0))


def clock_limits(discrete: Discretisation) -> Array:
    """For each step, the length that resolves what the equation gives as functions of the time, and the noise's beat.

    Half steps alone could miss a pulse, or meet a fast oscillation at the same phase each time.
    """
    mesh = discrete.mesh
    count = 2**13 + 1
    clocks = np.nan_to_num(
        discrete.model.pointwise.clocks(np.linspace(-mesh.duration, 0, count + 2)), posinf=0, neginf=0
    )
    longest = np.full(mesh.steps, 4 / max(discrete.model.linear.beat, 1e-300))
    if not len(clocks):
        return longest
    bends = (np.abs(np.diff(clocks, 2)) / np.maximum(np.ptp(clocks, axis=1, keepdims=True), 1e-300)).max(axis=0)
    starts = np.minimum(((1 + mesh.times[:-1] / mesh.duration) * count).astype(int), count - 1)
    bends = discrete.space.largest(np.maximum.reduceat(bends, starts))
    return np.minimum(longest, mesh.duration / count * np.sqrt(0.5 / (bends + 1e-300)))


def build_up_time(discrete: Discretisation) -> float:
    """The shortest time in which the noise and the damping of an amplitude bring its variance near its limit.

    That happens in a layer at the start. A step that does not resolve it leaves an error of first order.
    """
    rows, _, values = discrete.model.noise.entries()
    amplitudes = rows // (discrete.size // discrete.space.amplitudes)
    rates = np.maximum(2 * discrete.model.linear.damping[rows], 1 / discrete.mesh.duration)
    sums = [np.bincount(amplitudes, part, discrete.space.amplitudes) for part in (values**2, values**2 / rates)]
    injected, held = discrete.space.total(np.array(sums, float))
    return float((held[injected > 0] / injected[injected > 0]).min(initial=discrete.mesh.duration))
