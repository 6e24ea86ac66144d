"""The full, Dirichlet and boundary prefactors, each by deterministic routes and by sampling."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spectral_instanton as si

here = Path(__file__).parent
results, direct, problem = si.load(here), si.load(here.parent / "two-mode-pdfs"), si.read_problem(here)
figure, (full, dirichlet, boundary) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")

full.plot(results.target, np.exp(results.log_prefactor), "k", label="Riccati")
for index, histogram in enumerate(direct.samples):
    weighted = [part for part in results.samples if part.noise == histogram.noise]
    values = np.exp([part.log_prefactor for part in weighted])
    full.plot(results.target, values, f"C{index}", lw=1, label=f"ε = {histogram.noise:g}")
    # The ratio to the theory's bin average takes the width of the bins out of the comparison.
    theory = direct.density(histogram.noise).log_bin_average(histogram.target, histogram.bin_width)
    values = np.exp(np.interp(histogram.target, direct.target, direct.log_prefactor) + histogram.log_pdf - theory)
    full.plot(histogram.target[histogram.counts > 2000], values[histogram.counts > 2000], f"C{index}.", ms=4)
full.set_title("√(2πε) Z: ibis (lines), direct (dots)")

instantons = [si.find_instanton(problem, target, start=results) for target in results.target[::2]]
linear = [si.sample_linear(instanton, 20_000, dirichlet=True) for instanton in instantons]
sampled = np.array([[part.log_dirichlet, part.log_prefactor - part.log_dirichlet] for part in linear])
determinants = [si.block_tridiagonal(instanton).log_dirichlet for instanton in instantons]
dirichlet.plot(results.target, np.exp([point.log_dirichlet for point in results]), "k", label="Riccati")
dirichlet.plot(results.target[::2], np.exp(determinants), "C1+", ms=9, label="det H")
dirichlet.plot(results.target[::2], np.exp(sampled[:, 0]), "C0.", label="linear samples")
dirichlet.set_title("Dirichlet part, 2π Z⁽⁰⁾")
boundary.plot(results.target, np.exp([point.log_boundary for point in results]), "k", label="BVP")
boundary.plot(results.target[::2], np.exp(sampled[:, 1]), "C0.", label="linear samples")
boundary.set_title("[det B det ∇O∇Oᵀ]^(−1/2)")
for axes in (full, dirichlet, boundary):
    axes.set_xlabel("a")
    axes.legend(fontsize="small")
figure.savefig(here / "figure.png", dpi=80)
