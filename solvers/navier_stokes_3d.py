"""Strain in three-dimensional flow, from a coarse grid to a finer one. Runs alone or under mpiexec."""

import numpy as np

import spectral_instanton as si

coarse = si.Problem(si.navier_stokes(points=10, dimension=3), si.mexican_hat(k_max=2), "strain", steps=64)
targets = np.array([-1.0, -3.0])
guess = si.solve(coarse, targets, prefactor=None)
results = si.solve(coarse.replace(points=16, steps=128), targets, start=guess)
if si.is_root():
    print(results)
si.save(results, "results/navier_stokes_3d", noise=[1], overwrite=True)
