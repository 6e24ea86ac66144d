"""Two ranks against one, inside one job: the first rank alone, then both. Start-up is left out."""

import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import spectral_instanton as si
from spectral_instanton._core.parallel import team_for
from spectral_instanton._sampling.mixture import MixtureSampler
from spectral_instanton._sampling.mixture_plan import plan_mixture
from spectral_instanton._sampling.tally import draw

from .common import burgers, navier_stokes, race, report
from .mixture import NOISE, PROBABILITY, at_reynolds_five


def compare(name: str, work: Callable[[Any], object], least: float | None, rounds: int = 5) -> None:
    from mpi4py import MPI

    team = team_for()

    def alone() -> None:
        team.leader(lambda: work(MPI.COMM_SELF) and None)

    def together() -> None:
        work(MPI.COMM_WORLD)
        team.wait_for_all()

    def side_by_side() -> None:
        """Each rank does all the work and sends nothing: the best that two busy cores can give."""
        team.each(lambda: work(MPI.COMM_SELF))

    one, two, both = race(alone, together, side_by_side, seconds=0, rounds=rounds)
    if team.leads:
        detail = f"{two:.3g} s against {one:.3g}; the machine allows {2 * one / both:.2f}"
        report(f"2 ranks / 1: {name}", one / two, detail, least)


def main() -> None:
    if team_for().size == 1:
        launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
        sys.exit(subprocess.call([launcher, "-n", "2", sys.executable, "-m", "benchmarks.ranks"]))
    problem = burgers()
    compare("100 Burgers targets", lambda comm: si.solve(problem, np.linspace(-30, 10, 100), comm=comm), 1.8)
    compare("Burgers samples", lambda comm: si.sample_direct(problem, 1.0, 12_000, comm=comm), 1.8)
    mixture = MixtureSampler(plan_mixture(at_reynolds_five(), NOISE, PROBABILITY, None), 0)
    compare("Burgers mixture at Re = 5", lambda comm: draw(mixture, 3000, team_for(comm)), 1.8)
    steep = si.find_instanton(burgers(256, 4000), -100)
    compare("radon, Burgers 256", lambda comm: si.prefactor(steep, "radon", comm=comm), 1.6)
    strained = si.find_instanton(navier_stokes(32, 3, 24), -3)
    compare("low-rank columns, 32³", lambda comm: si.prefactor(strained, tolerance=1e-5, comm=comm), 1.8)


if __name__ == "__main__":
    main()
