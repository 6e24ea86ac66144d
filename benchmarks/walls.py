"""A channel beside the periodic box with as many unknowns, and beside Dedalus.

Dedalus is found through DEDALUS_PYTHON, the interpreter of an environment that has it.
"""

import json
import math
import os
import subprocess
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import spectral_instanton as si
from spectral_instanton._core.threads import limited_to
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path as NoisePath

from .common import agree, one_core, race, random_noise, report

VISCOSITY, STEP, STEPS = 0.01, 0.002, 100
# Laminar flow with a wave of finite size.
INITIAL = {"u": ["y*(2 - y)*(1 + 0.8*(1 - y)*cos(x))", "0.2*(y*(2 - y))**2*sin(x)"]}


def channel(points: int, steps: int = STEPS) -> si.Problem:
    text = ["dt(u) + dot(u, grad(u)) = nu*lap(u) + [2*nu, 0] + eta", "div(u) = 0", "u(y=0) = 0", "u(y=2) = 0"]
    equation = si.equations(text, points=points, length=[math.tau, 2.0], vectors=["u"], parameters={"nu": VISCOSITY})
    return si.Problem(equation, si.flat_band(3.5), "dy(u[0])", initial=INITIAL, duration=STEP * steps, steps=steps)


def gradient(problem: si.Problem) -> partial[np.ndarray]:
    discrete, noise = Discretisation(problem.level), random_noise(problem).ravel()
    return partial(lambda: NoisePath(discrete, noise).gradient)


def against_the_box() -> None:
    walls = channel(64)
    # Of the sizes that FFTW does fastest, 80 has the nearest number of unknowns.
    box = si.Problem(si.navier_stokes(80, 2, VISCOSITY), si.flat_band(2), "strain", duration=STEP * STEPS, steps=STEPS)
    ours, periodic = race(gradient(walls), gradient(box))
    sizes = [len(problem.equation.form.space.used_coordinates()) for problem in (walls, box)]
    detail = f"{ours / STEPS * 1e6:.0f} µs a step for {sizes[0]} unknowns, {periodic / STEPS * 1e6:.0f} for {sizes[1]}"
    report("gradient, channel of 64 × 64 / periodic box", ours / periodic, detail, most=3)


def against_dedalus() -> None:
    if not (python := os.environ.get("DEDALUS_PYTHON")):
        print("Dedalus was not timed: set DEDALUS_PYTHON")
        return
    problem = channel(64)
    discrete, no_noise = Discretisation(problem.level), np.zeros((1, STEPS * problem.rank))
    ours = race(partial(discrete.values, no_noise))[0] / STEPS
    # 64 points keep the mode numbers up to 21.
    sizes = {"waves": 22, "polynomials": 64, "viscosity": VISCOSITY, "step": STEP, "steps": STEPS}
    command = [python, str(Path(__file__).with_name("dedalus_channel.py")), json.dumps(sizes)]
    printed = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"})
    for scheme, theirs in json.loads(printed.splitlines()[-1]).items():
        agree("the wall shear", discrete.values(no_noise)[0, 0], theirs["shear"], 1e-5)
        detail = f"{theirs['seconds'] * 1e6:.0f} µs a step against {ours * 1e6:.0f}"
        report(f"forward step, Dedalus with {scheme} / ours", theirs["seconds"] / ours, detail, least=1)


def memory() -> None:
    """What a problem and its plans hold, apart from the one matrix of each wavenumber."""
    rest = {}
    for points in (48, 96):
        tracemalloc.start()
        problem = channel(points, steps=1)
        discrete = Discretisation(problem.level)
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        matrices = discrete.step.nonlinear.transform.across.streams.nbytes
        rest[points] = (held - matrices) / problem.equation.size
        report(f"MiB held at {points} × {points}", held / 2**20, f"{matrices / 2**20:.1f} of them in the matrices")
    report("the rest for each unknown, 96 × 96 / 48 × 48", rest[96] / rest[48], "", most=1.1)


if __name__ == "__main__":
    one_core()
    with limited_to(1):
        against_the_box()
        against_dedalus()
    memory()
