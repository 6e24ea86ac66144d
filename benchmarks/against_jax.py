"""Both sides on the same core, checked against each other. Ratios are JAX's time over ours."""

import dataclasses
import os
from functools import partial
from typing import Any

import numpy as np

import spectral_instanton as si
from spectral_instanton._dynamics import random
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path
from spectral_instanton._dynamics.problem import problem_at
from spectral_instanton._dynamics.stochastic import Ensemble
from spectral_instanton._instanton.transfer import moved

from . import common
from .common import agree, race, report, timed

common.one_core()
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402

from . import jax_route  # noqa: E402


def gradient(name: str, model: jax_route.Model, least: float | None) -> None:
    """Against the faster of storing everything and recomputing each step."""
    problem, discrete = model.problem, Discretisation(model.problem.level)
    noise = common.random_noise(problem).ravel()
    variants = [jax.jit(jax.grad(partial(model.observable, checkpoint=flag))) for flag in (False, True)]
    agree(name, Path(discrete, noise).gradient[0], variants[0](noise), 1e-9)
    rivals = [lambda variant=variant: variant(noise).block_until_ready() for variant in variants]
    # Several calls in a row, as an optimiser makes them: the first one finds the caches filled by its rival.
    ours, *theirs = race(lambda: Path(discrete, noise).gradient, *rivals, seconds=5, rounds=3, calls=3)
    report(f"gradient, {name}", min(theirs) / ours, f"{ours * 1e3:.3g} ms against {min(theirs) * 1e3:.3g}", least)


def sampling(name: str, model: jax_route.Model, paths: int, least: float | None) -> None:
    """Against the faster of two batch sizes and of two generators."""
    problem, discrete = model.problem, Discretisation(model.problem.level)

    def ours() -> Any:
        return Ensemble(discrete, 1.0, random.streams((0,), np.arange(paths))).observe()[0]

    def theirs(sampler: Any, batches: int, generator: str) -> Any:
        return np.concatenate([sampler(jax.random.key(i, impl=generator)) for i in range(batches)])

    rivals = [partial(theirs, model.sampler(paths // n), n, kind) for n in (1, 8) for kind in ("threefry2x32", "rbg")]
    agree(name, ours().std(), rivals[0]().std(), 5 / np.sqrt(paths))
    mine, *others = np.array(race(ours, *rivals, rounds=3)) / paths / problem.steps * 1e9
    report(f"sampling, {name}", min(others) / mine, f"{mine:.3g} ns a path-step against {min(others):.3g}", least)


def on_our_meshes(target: float) -> float:
    """JAX's fastest route on the three finest meshes of our own solution, started from a neighbour."""
    instanton, seconds = si.find_instanton(common.burgers(steps="auto", tolerance=1e-3), target), 0.0
    for factor in (1, 2, 4):
        problem = problem_at(instanton.level.with_mesh(instanton.level.mesh.coarsened(factor)))
        exact, solver = moved(instanton, problem.level), jax_route.Solver(jax_route.burgers(problem, matrices=True))
        neighbour = moved(dataclasses.replace(instanton, target=target + 0.4), problem.level)
        search = partial(solver.instanton, target, neighbour.noise.ravel(), neighbour.slope)
        noise, slope = search()
        agree("the action on our mesh", exact.action, noise @ noise / 2, 1e-4)
        seconds += sum(race(search, partial(solver.by_riccati, noise, slope), seconds=0.5))
    return seconds


def sweep() -> None:
    """A target of our sweep to 1e-3, against JAX's warm work on one point of 1000 steps, started from its neighbour."""
    problem, target, targets = common.burgers(), -10.0, np.linspace(-30, 10, 101)
    settings = "model.points=64", "time.tolerance=1e-3", "instanton.targets={from=-30,to=10,count=101}"
    whole = min(common.run_command(*settings)[0] for _ in range(3)) / 101
    inside = race(partial(si.solve, problem.replace(steps="auto", tolerance=1e-3), targets), rounds=3)[0] / 101
    neighbour, exact, times = si.find_instanton(problem, target + 0.4), si.solve(problem, [target])[0], {}
    for matrices in (False, True):
        solver = jax_route.Solver(jax_route.burgers(problem, matrices))
        search = partial(solver.instanton, target, neighbour.noise.ravel(), neighbour.slope)
        noise, slope = search()
        agree("the action", exact.action, noise @ noise / 2, 1e-5)
        agree("the dense Riccati prefactor", exact.log_prefactor, solver.by_riccati(noise, slope), 1e-5)
        searching, dense = race(search, partial(solver.by_riccati, noise, slope), rounds=2)
        times["dense"] = searching + dense
        if not matrices:
            solver.by_eigenvalues(noise, slope, 2)
            values: list[float] = []
            times["spectral"] = searching + timed(lambda: values.append(solver.by_eigenvalues(noise, slope)))  # noqa: B023
            agree("the prefactor from eigenvalues", exact.log_prefactor, values[0], 3e-3)
    for name, ours, theirs, goal in (
        ("in one process, JAX with 200 eigenvalues", inside, times["spectral"], 1000),
        ("in one process, JAX's fastest", inside, times["dense"], None),
        ("whole process, JAX's fastest", whole, times["dense"], 10),
        ("in one process, JAX's fastest on our meshes", inside, on_our_meshes(target), None),
    ):
        report(f"sweep, {name}", theirs / ours, f"{ours:.3g} s a point against {theirs:.3g}", goal)


def main() -> None:
    threadpool_limits(1)
    gradient("Burgers 64", jax_route.burgers(common.burgers(64)), 12)
    gradient("Burgers 64, JAX with matrices", jax_route.burgers(common.burgers(64), matrices=True), None)
    gradient("Burgers 1024", jax_route.burgers(common.burgers(1024)), 4)
    gradient("Navier–Stokes 256²", jax_route.navier_stokes(common.navier_stokes(256, 2, 32)), 2)
    gradient("Navier–Stokes 64³", jax_route.navier_stokes(common.navier_stokes(64, 3, 8)), 2)
    sampling("Burgers 64", jax_route.burgers(common.burgers()), 512, 3)
    sampling("Burgers 64, JAX with matrices", jax_route.burgers(common.burgers(), matrices=True), 512, None)
    sampling("two-mode", jax_route.two_mode(common.two_mode()), 8192, 3)
    sweep()


if __name__ == "__main__":
    main()
