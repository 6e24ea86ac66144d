"""Navier–Stokes at 64³ with its fields split over two ranks, against one."""

import json
import resource
import subprocess
import sys
from pathlib import Path

import spectral_instanton as si
from spectral_instanton._dynamics.discretisation import Discretisation
from spectral_instanton._dynamics.path import Path as Solution

from .common import report, timed


def measure() -> None:
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    problem = si.Problem(si.navier_stokes(64, 3), si.mexican_hat(k_max=2), "strain", steps=32, comm=world)
    instanton = si.find_instanton(problem, -2, check_minimum=False, tolerance=1e-3)
    discrete = Discretisation(problem.level)
    gradient = min(timed(lambda: Solution(discrete, instanton.noise).gradient) for _ in range(8))
    discrete = None
    prefactor = timed(lambda: si.prefactor(instanton, tolerance=1e-5))
    peak = world.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, MPI.MAX)
    if world.rank == 0:
        print(json.dumps([gradient, prefactor, peak]))


def main() -> None:
    launcher, work = Path(sys.executable).with_name("mpiexec"), [sys.executable, "-m", "benchmarks.slabs", "measure"]
    one, two = (json.loads(subprocess.check_output([launcher, "-n", ranks, *work])) for ranks in "12")
    for name, alone, split in zip(("gradient", "prefactor"), one, two, strict=False):
        report(f"64³ {name}, 2 ranks / 1", alone / split, f"{split:.3g} s against {alone:.3g}", least=1.6)
    report("memory a rank, 2 ranks / 1", two[2] / one[2], f"{two[2]:.3g} GiB against {one[2]:.3g}", most=0.6)


if __name__ == "__main__":
    measure() if sys.argv[1:] else main()
