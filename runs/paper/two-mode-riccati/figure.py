"""The solution of the Riccati equation, and of its linear Radon form."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spectral_instanton as si

here = Path(__file__).parent
results = si.load(here)
instanton = si.find_instanton(si.read_problem(here), results[0].target, start=results)
times = instanton.times[::20]
q = np.array([covariance.matrix for covariance in si.prefactor(instanton, times=times).covariances])
du, dp = (matrices[::20] for matrices in si.radon_matrices(instanton))

figure, panels = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")
for axes, name, matrices in zip(panels, ("Q", "δU", "δP"), (q, du, dp), strict=True):
    axes.plot(times, matrices.reshape(-1, 4), label=["11", "12", "21", "22"])
    axes.set(xlabel="t", title=name)
panels[0].plot(times[::5], (du @ np.linalg.inv(dp))[::5].reshape(-1, 4), "k.", ms=3)
panels[0].set_title("Q (dots: δU δP⁻¹)")
panels[1].legend()
figure.savefig(here / "figure.png", dpi=80)
