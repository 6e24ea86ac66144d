"""Run the named benchmarks, or all, each in a process of its own."""

import subprocess
import sys

NAMES = (
    "against_fft",
    "against_jax",
    "startup",
    "ranks",
    "growth",
    "randomness",
    "transitions",
    "splitting",
    "mixture",
    "slabs",
    "walls",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"unknown benchmark {', '.join(unknown)}; known: {', '.join(NAMES)}")
sys.exit(max(subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in sys.argv[1:] or NAMES))
