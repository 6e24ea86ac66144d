"""The density of the wall shear, predicted and sampled, and the flow that most likely turns back at the wall."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spectral_instanton as si

here = Path(__file__).parent
results = si.load(here)
figure, (density, flow) = plt.subplots(2, figsize=(4.8, 4.8), height_ratios=(3, 2), layout="constrained")
results.plot(density)
results.samples[0].plot(density)

point = min(results, key=lambda point: point.target)
x, y, (u, v) = point.arrays["x"], point.arrays["y"], point.arrays["u"][-1]
# With the point of the observable, x = 0, in the middle.
x, u, v = x - np.pi, np.fft.fftshift(u, 0), np.fft.fftshift(v, 0)
shades = flow.contourf(x, y, u.T, np.linspace(-2, 2, 21), cmap="RdBu_r")
flow.quiver(x, y[3:-3], u.T[3:-3], v.T[3:-3], scale=30)
flow.set(xlabel="x", ylabel="y", title=f"the instanton for a shear of {point.target:g}, at t = 0")
figure.colorbar(shades, label="u", ticks=[-2, 0, 2])
figure.savefig(here / "figure.png", dpi=80)
