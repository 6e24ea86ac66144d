"""Sweeps against their FFTs alone: the same number of FFTW's own real transforms, from a compiled loop."""

import ctypes
from collections.abc import Callable

import numba
import numpy as np

import spectral_instanton as si
from spectral_instanton._core.arrays import aligned_zeros
from spectral_instanton._core.jit import call
from spectral_instanton._dynamics import random, sweeps
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path
from spectral_instanton._dynamics.stochastic import Ensemble
from spectral_instanton._spectral import fftw

from .common import burgers, navier_stokes, one_core, race, random_noise, report


@numba.njit
def _repeat(execute: int, forward: int, backward: int, pairs: int) -> None:
    for _ in range(pairs):
        call(execute, (backward,))
        call(execute, (forward,))


def transforms_alone(problem: si.Problem, paths: int = 1) -> Callable[[], None]:
    library, shape = fftw.library(), np.array(problem.equation.grid.shape, np.intc)
    field, spectrum = aligned_zeros(shape.prod()), aligned_zeros(2 * shape.prod())
    plans = []
    for planner, arrays in (
        (library.fftw_plan_dft_r2c, (field, spectrum)),
        (library.fftw_plan_dft_c2r, (spectrum, field)),
    ):
        planner.restype, planner.argtypes = (ctypes.c_void_p, [ctypes.c_int, *[ctypes.c_void_p] * 3, ctypes.c_int])
        plans.append(planner(len(shape), shape.ctypes.data, *(array.ctypes.data for array in arrays), 0))
    execute = ctypes.cast(library.fftw_execute, ctypes.c_void_p).value
    function = problem.level.model.pointwise
    pairs = paths * problem.steps * (function.inputs + function.outputs)

    def run(_kept_alive: object = (field, spectrum)) -> None:
        _repeat(execute, *plans, pairs)

    return run


def sweeps_against_transforms(name: str, problem: si.Problem) -> None:
    noise, discrete, steps = random_noise(problem).reshape(1, -1), Discretisation(problem.level), problem.steps
    path = Path(discrete, noise)
    tape, state, gradient = path.tape(discrete.segments[0]), np.zeros((1, discrete.size)), np.zeros_like(noise)

    def forward() -> None:
        state[:] = 0
        sweeps.forward(discrete.step, state, noise, 0, steps, tape)

    def adjoint() -> None:
        state[:] = path.observable_gradient[0]
        sweeps.backward(
            discrete.step, state, gradient, 0, tape, sweeps.NO_SOURCES, sweeps.NO_TAPE, *[sweeps.NO_ROWS] * 2
        )

    def tangent() -> None:
        state[:] = 0
        sweeps.tangent(discrete.step, state, noise, 0, tape, sweeps.NO_TAPE, sweeps.NO_SOURCES, sweeps.NO_VECTOR)

    alone, *times = race(transforms_alone(problem), forward, adjoint, tangent, seconds=4)
    for kind, time in zip(("forward", "adjoint", "tangent"), times, strict=True):
        report(f"{name}, {kind} / FFTs", time / alone, f"{time / steps * 1e6:.4g} µs a step", most=1.6)


def sampling() -> None:
    problem, paths = burgers(), 64
    discrete = Discretisation(problem.level)
    streams = random.streams((0,), np.arange(paths))
    ours, transforms, deviates = race(
        lambda: Ensemble(discrete, 1.0, streams).observe(),
        transforms_alone(problem, paths),
        lambda: [random.normals(streams, 10 * problem.rank) for _ in range(problem.steps // 10)],
    )
    detail = f"{paths * problem.steps / ours:.3g} path-steps a second"
    report("Burgers 64, sampling / (FFTs + random numbers)", ours / (transforms + deviates), detail, most=2)


def own_equation() -> None:
    own = si.SPDE(si.Grid(64), linear=lambda k: k**2, pointwise=lambda u: 0.5 * u * u, outer=lambda k: 1j * k)
    theirs, built_in = si.Problem(own, si.mexican_hat(), "gradient"), burgers()
    noise = random_noise(built_in)
    times = race(*(lambda d=d: Path(d, noise).gradient for d in map(Discretisation, (theirs, built_in))))
    report("a user's Burgers / the built-in one", times[0] / times[1], "one gradient", most=1.1)


def main() -> None:
    one_core()
    for points in (64, 256, 1024):
        sweeps_against_transforms(f"Burgers {points}", burgers(points))
    sweeps_against_transforms("KdV 256", si.Problem(si.kdv(), si.flat_band(1), "value"))
    sweeps_against_transforms("Navier–Stokes 256²", navier_stokes(256, 2, 16))
    sweeps_against_transforms("Navier–Stokes 64³", navier_stokes(64, 3, 8))
    sampling()
    own_equation()
    gradients = np.mean([point.gradients for point in si.solve(burgers(), np.linspace(-30, 10, 100), prefactor=None)])
    report("gradients a point, 100 Burgers targets", gradients, "default optimiser and tolerance", most=12)


if __name__ == "__main__":
    main()
