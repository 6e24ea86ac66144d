"""The same work by this checkout and by an earlier commit: `python -m benchmarks.releases COMMIT [NAME]...`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import ROOT, report, timed

BURGERS = 'si.Problem(si.burgers({}), si.mexican_hat(), "gradient", {})'
SWEEP = "np.linspace(-30, 10, {})"
# For each: what is prepared, and what is timed in the same process on one core, after a first call.
WORK = {
    "sweep": (BURGERS.format(64, 'steps="auto", tolerance=1e-3'), f"si.solve(given, {SWEEP.format(101)})"),
    "given-sweep": (BURGERS.format(64, "steps=1000"), f"si.solve(given, {SWEEP.format(21)})"),
    "given-point": (BURGERS.format(64, "steps=1000"), "si.solve(given, [-10])"),
    "steep": (BURGERS.format(256, 'steps="auto"'), "si.solve(given, [-100])"),
    "prefactor": (f"si.find_instanton({BURGERS.format(256, 'steps=1000')}, -30)", "si.prefactor(given)"),
    "samples": (BURGERS.format(64, "steps=1000"), "si.sample_direct(given, 1.0, 2000)"),
    "transition": ('si.equations("dt(u) = u - u**3 + eta")', "si.transition(given, None, -1.0, 1.0)"),
}
IN_ONE_PROCESS = """
import os, time, numpy as np, spectral_instanton as si
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {{max(os.sched_getaffinity(0))}})
given, times = {}, []
for _ in range(3):
    start = time.perf_counter()
    {}
    times.append(time.perf_counter() - start)
print(min(times[1:]))
"""
# A newcomer's first script, which is timed as a whole process on all cores.
FIRST_SCRIPT = """
import spectral_instanton as si
equation = si.equations("dt(u) + u**2*dx(u) = nu*lap(u) + eta", points="auto", parameters={"nu": 1.0})
problem = si.Problem(equation, si.mexican_hat(), "dx(u)", duration=1.0, steps="auto")
si.save(si.solve(problem, "auto", noise=[0.1, 0.5]), "results", noise=[0.1, 0.5], overwrite=True)
"""


def run(script: str, checkout: Path, scratch: Path) -> str:
    """Each checkout has its own cache of compiled code."""
    own = {"PYTHONPATH": str(checkout), "SPECTRAL_INSTANTON_CACHE": str(scratch / f"cache of {checkout.name}")}
    return subprocess.check_output([sys.executable, "-c", script], cwd=scratch, env=os.environ | own, text=True)


def main(commit: str, *names: str) -> None:
    with tempfile.TemporaryDirectory() as directory:
        scratch = Path(directory)
        earlier = scratch / "earlier"
        earlier.mkdir()
        archive = subprocess.check_output(["git", "archive", commit, "spectral_instanton"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in names or ("first-script", *WORK):
            for state in ("cold", "warm") if name == "first-script" else ("",):
                if state:
                    old, new = (timed(lambda side=side: run(FIRST_SCRIPT, side, scratch)) for side in (earlier, ROOT))
                else:
                    old, new = (
                        float(run(IN_ONE_PROCESS.format(*WORK[name]), side, scratch)) for side in (earlier, ROOT)
                    )
                report(f"{name} {state}: times faster than {commit}", old / new, f"{new:.3g} s against {old:.3g}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
