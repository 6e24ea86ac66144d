"""Wave heights in the Korteweg–de Vries equation. Runs alone or under mpiexec."""

import numpy as np

import spectral_instanton as si

problem = si.Problem(si.kdv(points=128), si.flat_band(k_max=1), "value", duration=1.0, steps=2000)
results = si.solve(problem, np.linspace(0, 8, 17))
if si.is_root():
    print(results)
si.save(results, "results/kdv", noise=[1], overwrite=True)
