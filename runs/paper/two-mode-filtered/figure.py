"""Mean paths conditioned on the observable, over the histogram of all such paths, against the instanton."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spectral_instanton as si

here = Path(__file__).parent
results, problem = si.load(here), si.read_problem(here)
target = results[0].target
instanton = si.find_instanton(problem, target, start=results)
figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained", sharey=True)
for axes, noise in zip(panels, results.noise, strict=True):
    if noise < instanton.action:
        filtered = si.filter_ibis(instanton, noise, 40_000, keep=True)
    else:
        filtered = si.filter_direct(problem, target, noise, 700_000, window=0.2, keep=True)
    weights = np.repeat(filtered.weights, len(filtered.times))
    axes.hist2d(*filtered.paths.reshape(-1, 2).T, bins=60, range=[[-3, 4], [-1.5, 2]], weights=weights, cmap="Blues")
    axes.collections[0].set_clim(0, np.quantile(axes.collections[0].get_array().data, 0.995))
    axes.plot(*instanton.u.T, "k", label="instanton")
    axes.plot(*filtered.mean.T, "C3--", label="filtered")
    axes.axline((0, -target / 2), slope=-0.5, color="C1")
    axes.set(xlabel="u₁", title=f"ε = {noise:g}, {filtered.effective_samples:.0f} effective paths")
panels[0].set_ylabel("u₂")
panels[0].legend(loc="lower left")
figure.savefig(here / "figure.png", dpi=80)
