"""Strain in two-dimensional flow. Runs alone or under mpiexec."""

import numpy as np

import spectral_instanton as si

problem = si.Problem(si.navier_stokes(points=32), si.mexican_hat(k_max=3), "strain", steps=200)
results = si.solve(problem, np.linspace(-6, 6, 7))
if si.is_root():
    print(results)
si.save(results, "results/navier_stokes_2d", noise=[1, 10], overwrite=True)
