"""Scaled densities of the gradient, and the prefactor of their left tail."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spectral_instanton as si

here = Path(__file__).parent
results = si.load(here)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
negative = results.target < 0
right.loglog(-results.target[negative], np.exp(results.log_prefactor[negative]), "k", label="Riccati")
for index, samples in enumerate(results.samples):
    sigma, density = np.sqrt(samples.moments["variance"][0]), results.density(samples.noise)
    a = np.linspace(samples.target.min(), samples.target.max(), 400)
    left.semilogy(a / sigma, sigma * np.exp(density.log_pdf(a)), f"C{index}", label=f"ε = {samples.noise:g}")
    left.semilogy(samples.target / sigma, sigma * np.exp(samples.log_pdf), f"C{index}.", ms=4)
    shown = (samples.target < -0.5) & (samples.counts >= 20)
    excess = samples.log_pdf - density.log_bin_average(samples.target, samples.bin_width)
    prefactor = np.exp(np.interp(samples.target, results.target, results.log_prefactor) + excess)
    right.loglog(-samples.target[shown], prefactor[shown], f"C{index}.", ms=4)
left.set(xlabel="a / σ", ylabel="σ ρ(a)", ylim=(3e-6, 1))
right.set(xlabel="−a", ylabel="√(2πε) Z")
left.legend()
right.legend()
figure.savefig(here / "figure.png", dpi=80)
