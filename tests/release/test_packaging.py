"""Installed copies run the main job from elsewhere, read-only and without an MPI library."""

import os
import subprocess
import sys

import pytest
from helpers import BURGERS_RUN, ROOT, column, write_run


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy(tmp_path, source):
    venv, requirement = tmp_path / "venv", f"git+{ROOT.as_uri()}"
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    if source == "wheel":
        subprocess.run([venv / "bin/pip", "wheel", "-q", "--no-deps", "-w", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    subprocess.run([venv / "bin/pip", "install", "-q", requirement], check=True)

    def files():
        return {path: path.stat().st_mtime_ns for path in venv.rglob("*")}

    # Permissions do not bind root, so we also look that nothing was written.
    subprocess.run(["chmod", "-R", "a-w", venv], check=True)
    before, run = files(), write_run(tmp_path / "elsewhere", BURGERS_RUN.replace("false", "true"))
    env = os.environ | {
        "SPECTRAL_INSTANTON_CACHE": str(tmp_path / "cache"),
        "MPI4PY_LIBMPI": str(tmp_path / "absent.so"),
    }
    try:
        report = subprocess.check_output([venv / "bin/spectral-instanton", "info"], env=env, text=True)
        subprocess.run([venv / "bin/spectral-instanton", "run", "."], cwd=run, env=env, check=True)
        assert files() == before
    finally:
        subprocess.run(["chmod", "-R", "u+w", venv], check=True)
    assert "MPI library: none" in report and (run / "pdf.png").exists()
    assert column(run / "instantons.csv", "action")[0] == pytest.approx(6.54292, rel=2e-3)
