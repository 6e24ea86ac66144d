"""The joint density of both modes, and the densities of the gradient scaled by their standard deviation."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

import spectral_instanton as si

here = Path(__file__).parent
results, problem = si.load(here), si.read_problem(here)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")

both_modes = si.Problem(problem.equation, problem.forcing, "state", steps=problem.steps)
joint = si.sample_direct(both_modes, 1.0, 500_000, bin_width=[0.1, 0.04])
dots = left.scatter(*joint.target.T, c=np.exp(joint.log_pdf), s=14, marker="s", norm=LogNorm())
figure.colorbar(dots, label="density at ε = 1")
u = np.stack(np.meshgrid(np.linspace(-3, 3, 40), np.linspace(-0.9, 1.8, 40)), axis=-1)
left.streamplot(*u.transpose(2, 0, 1), *-problem.drift(u).transpose(2, 0, 1), color="0.6", linewidth=0.4)
left.set(xlabel="u₁", ylabel="u₂")

for index, samples in enumerate(results.samples):
    sigma = np.sqrt(samples.moments["variance"][0])
    a = np.linspace(samples.target.min(), samples.target.max(), 400)
    theory = np.exp(results.density(samples.noise).log_pdf(a))
    right.semilogy(a / sigma, sigma * theory, f"C{index}", label=f"ε = {samples.noise:g}")
    right.semilogy(samples.target / sigma, sigma * np.exp(samples.log_pdf), f"C{index}.", ms=4)
right.set(xlabel="a / σ", ylabel="σ ρ(a)", ylim=(1e-7, 1))
right.legend()
figure.savefig(here / "figure.png", dpi=80)
