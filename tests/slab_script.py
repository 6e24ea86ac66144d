"""Run by test_slabs.py under mpiexec, with the fields split over the ranks. Prints its results as JSON."""

import json

import numpy as np
from mpi4py import MPI

import spectral_instanton as si

world, found = MPI.COMM_WORLD, {}
hat, box = si.mexican_hat(k_max=2), {"points": [14, 10, 12], "length": [7.0, 6.0, 6.5], "vectors": ["u"]}
flow = si.equations(["dt(u) + dot(u, grad(u)) = lap(u) + eta", "div(u) = 0"], **box)
scalar = si.equations("dt(c) + sin(y)*dx(c) + c**3 = lap(c) - c + cos(x - 2*t) + eta", points=[18, 14])
factor = si.equations("dt(c) = lap(c) - c + (1 + c/3)*eta", points=8, dimension=3, calculus="stratonovich")
for name, arguments, options, target in (
    ("strain", (flow, hat, "strain"), {"steps": 12}, -2),
    ("plane", (si.navier_stokes(22), si.mexican_hat(), "vorticity"), {"steps": "auto", "tolerance": 1e-2}, 4),
    ("grid", (si.navier_stokes("auto"), hat, "strain"), {"steps": 16, "tolerance": 1e-2}, -2),
    ("energy", (si.navier_stokes(12, length=[7, 6]), si.flat_band(1), "energy"), {"steps": 12}, 0.3),
    ("driven", (scalar, si.flat_band(1, mean=True), "c + mean(c**2)"), {"steps": 20, "random_initial": hat}, 1.2),
    ("factor", (factor, si.flat_band(1, mean=False), "c + integral(c)"), {"steps": 12, "initial": "sin(x)"}, 0.7),
):
    problem = si.Problem(*arguments, **options, sectors=True, comm=world)
    assert world.size == 1 or problem.equation.size < 0.8 * problem.level.model.space.whole_size
    point = si.solve(problem, [target], prefactor="low-rank", strict=True)[0]
    found[name] = [point.action, point.log_prefactor, point.copies, point.zero_modes, point.spectral_tail]
    found[name] += [
        point.step_error,
        len(point.warnings),
        np.sin(np.arange(point.arrays["u"].size)) @ point.arrays["u"].ravel(),
    ][: 2 + (name != "energy")]
    if name in ("strain", "driven"):
        found[name] += [si.prefactor(point.instanton, "fredholm", tolerance=1e-2).log_prefactor]
        found[name] += [si.sample_direct(problem, 1.0, 20).moments["mean"][0]]
        found[name] += [
            si.sample_ibis(point.instanton, 0.1, 10, width=2).log_pdf,
            si.sample_linear(point.instanton, 10).log_pdf,
        ]
whole = si.solve(si.Problem(flow, hat, "strain", steps=12), [-2], split="fields")[0]
found["given whole"] = [whole.log_prefactor, np.abs(whole.instanton.u).max()]
everyone = world.allgather(found)
if si.is_root():
    print(json.dumps(everyone))
