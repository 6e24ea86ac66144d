"""The two-mode system of Schorlepp, Grafke and Grauer. Runs alone or under mpiexec."""

import numpy as np

import spectral_instanton as si

problem = si.Problem(si.two_mode(), si.covariance([1, 0.25]), "gradient", duration=1.0, steps=2000)
results = si.solve(problem, np.linspace(-20, 10, 31))
if si.is_root():
    print(results)
si.save(results, "results/two_mode", noise=[0.1, 1, 10], overwrite=True)
