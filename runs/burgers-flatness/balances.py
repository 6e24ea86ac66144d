"""Two exact balances of stationary Burgers turbulence, against the true densities.

With g = ∂u/∂x, the energy and the enstrophy are steady if ν⟨g²⟩ = εχ(0)/2 and ⟨g³⟩ = −2ν⟨g_x²⟩ − εχ″(0).
"""

import math
import sys

import numpy as np

import spectral_instanton as si

reynolds = float(sys.argv[1]) if len(sys.argv) > 1 else 3.0
noise, samples = reynolds**3, 4000
k = np.arange(1, 7)
spectrum = math.sqrt(2 * math.pi) * k**2 * np.exp(-(k**2) / 2)
correlation, curvature = spectrum.sum() / math.pi, -(k**2 * spectrum).sum() / math.pi


def moments(observable: str) -> dict[str, tuple[float, float]]:
    equation, forcing = si.burgers("auto", viscosity=1.0), si.mexican_hat(k_max=6)
    problem = si.Problem(equation, forcing, observable, duration=math.inf, steps="auto", tolerance=3e-4)
    truth = si.sample_density(problem, noise, samples, probability=1e-8)
    if si.is_root():
        print(f"{observable}: {truth.points} points, {truth.steps} steps over {truth.duration:.3g}", *truth.warnings)
    return truth.moments


gradient, (dissipation, dissipation_error) = moments("dx(u)"), moments("dx(dx(u))")["variance"]
(variance, variance_error), (skewness, skewness_error) = gradient["variance"], gradient["skewness"]
third = skewness * variance**1.5
# The two errors are correlated, so they are added as they are.
third_error = abs(third) * (skewness_error / abs(skewness) + 1.5 * variance_error / variance)
if si.is_root():
    print(f"Re = {reynolds:g}")
    print(f"⟨g²⟩ = {variance:.4g} ± {variance_error:.2g}, against {noise * correlation / 2:.4g}")
    balance = -2 * dissipation - noise * curvature
    print(f"⟨g³⟩ = {third:.4g} ± {third_error:.2g}, against {balance:.4g} ± {2 * dissipation_error:.2g}")
