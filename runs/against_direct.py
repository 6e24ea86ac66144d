"""Compare the mixture of a finished run with plain sampling: python against_direct.py DIRECTORY [SAMPLES]."""

import math
import sys

import numpy as np

import spectral_instanton as si

directory, samples = sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 10_000
for truth in si.load(directory).samples:
    plain = si.sample_direct(si.read_problem(directory), truth.noise, samples)
    if not si.is_root():
        continue
    print(f"ε = {truth.noise:g}: the mixture, plain sampling, and their difference in standard errors")
    rows = {name: (truth.moments[name], plain.moments[name]) for name in ("variance", "skewness", "flatness")}
    mean, spread = plain.moments["mean"][0], math.sqrt(plain.moments["variance"][0])
    for distance in (-4, -3, -2, -1, 1, 2, 3, 4):
        edge = np.round((mean + distance * spread) / plain.bin_width) * plain.bin_width
        tails = truth.tail_probability(edge, distance > 0), plain.tail_probability(edge, distance > 0)
        # Plain sampling has arrived where it expects a few paths.
        if tails[0][0] * samples >= 5:
            rows[f"tail beyond {edge:.4g}"] = tails
    for name, ((ours, our_error), (theirs, their_error)) in rows.items():
        score = (ours - theirs) / math.hypot(our_error, their_error)
        print(f"{name:>20} {ours:11.4g} ± {our_error:<9.2g} {theirs:11.4g} ± {their_error:<9.2g} {score:5.1f}")
