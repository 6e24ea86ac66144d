"""The density of the velocity gradient in Burgers' equation. Runs alone or under mpiexec."""

import numpy as np

import spectral_instanton as si

problem = si.Problem(si.burgers(points=64), si.mexican_hat(), "gradient", duration=1.0, steps=1000)
results = si.solve(problem, np.linspace(-30, 10, 41))
if si.is_root():
    print(results)
si.save(results, "results/burgers", noise=[1, 10], overwrite=True)
