"""The density of the Nusselt number, predicted and sampled, and the rolls that carry the largest flux."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spectral_instanton as si

here = Path(__file__).parent
results = si.load(here)
figure, (density, layer) = plt.subplots(2, figsize=(4.8, 4.8), height_ratios=(3, 2), layout="constrained")
results.plot(density)
results.samples[0].plot(density)

point = max(results, key=lambda point: point.target)
x, y, fields = point.arrays["x"], point.arrays["y"], point.arrays["u"][-1]
# The first column once more, at the other end of the period.
x, (u, v, temperature) = np.append(x, 2.0), np.concatenate([fields, fields[:, :1]], axis=1)
shades = layer.contourf(x, y, temperature.T, np.linspace(0, 1, 21), cmap="coolwarm", extend="both")
layer.quiver(x, y[2:-2], u.T[2:-2], v.T[2:-2], pivot="middle")
layer.set(xlabel="x", ylabel="y", title=f"the instanton for Nu = {point.target:g}, at t = 0")
figure.colorbar(shades, label="T", ticks=[0, 0.5, 1])
figure.savefig(here / "figure.png", dpi=80)
