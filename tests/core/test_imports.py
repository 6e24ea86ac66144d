import subprocess
import sys

SLOW = {"matplotlib", "xarray", "pandas", "pyfftw", "mpi4py", "tqdm"}
SLOW |= {f"scipy.{name}" for name in ("interpolate", "optimize", "integrate", "fft", "special")}


def test_a_run_starts_without_the_libraries_that_are_slow_to_import():
    script = "import sys, spectral_instanton._runs.commands; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not SLOW & set(loaded)
