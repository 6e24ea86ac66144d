"""The flatness of the Burgers gradient against the Reynolds number, from the Gaussian theory and as it truly is."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spectral_instanton as si

here = Path(__file__).parent
rows = []
for _, results in si.load_study(here):
    theory = results.moments(results.noise[0])
    rows.append((theory.noise ** (1 / 3), theory.flatness, *results.samples[0].moments["flatness"]))
    print("Re = {:.2f}: instantons {:.3f}, samples {:.3f} ± {:.3f}".format(*rows[-1]), *theory.warnings)
reynolds, instantons, sampled, errors = np.array(rows).T

figure, axes = plt.subplots(figsize=(4.8, 3.3), layout="constrained")
axes.plot(reynolds, instantons, "o-", label="Gaussian theory")
axes.errorbar(reynolds, sampled, errors, fmt="s", mfc="none", label="true, from the mixture")
axes.set(xlabel="Re = ε^(1/3)", ylabel="flatness of the gradient")
axes.legend()
figure.savefig(here / "figure.png", dpi=80)
