"""Launchers, limits and locks as clusters have them."""

import ctypes
import fcntl
import os
import pty
import resource
import socket
import subprocess
import sys
import time
import tomllib

import numpy as np
import pytest
from helpers import COMMAND, FLOW_RUN, ROOT, command, launcher, sets, write_run

import spectral_instanton as si
from spectral_instanton._core import blas, memory
from spectral_instanton._runs import locks

STEP = {"SLURM_STEP_NUM_TASKS": "4"}


def test_srun_without_a_plugin_gets_its_own_advice_and_a_way_out(tmp_path):
    said = command("run", write_run(tmp_path), env=STEP, status=2).stderr
    assert "--mpi=" in said and "uninstall" not in said and "SPECTRAL_INSTANTON_SERIAL=1" in said
    command("run", tmp_path, env=STEP | {"SPECTRAL_INSTANTON_SERIAL": "1"})


def test_a_shell_of_srun_runs_alone(tmp_path):
    ours, theirs = pty.openpty()
    command("run", write_run(tmp_path), env=STEP | {"SLURM_PTY_PORT": "1"}, stdin=theirs)
    os.close(ours), os.close(theirs)


@pytest.mark.skipif("MPIEXEC" in os.environ, reason="an option of Hydra")
def test_hydra_with_a_port(tmp_path):
    arguments = [launcher(2)[0], "-pmi-port", "-n", "2", *COMMAND, "run", write_run(tmp_path)]
    assert "2 ranks on" in subprocess.run(arguments, capture_output=True, text=True, check=True).stderr


@pytest.mark.parametrize(("name", "value"), [("PALS_LOCAL_SIZE", "8"), ("SLURM_STEP_TASKS_PER_NODE", "7(x12),8")])
def test_ranks_on_a_node_share_its_memory(monkeypatch, name, value):
    alone = memory.default_budget()
    monkeypatch.setenv(name, value)
    assert memory.default_budget() == pytest.approx(alone / 8)


def test_a_limit_on_the_address_space_is_a_budget(tmp_path):
    def limited():
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    large = sets("model.dimension=3", "model.points=192")
    said = command("run", write_run(tmp_path, FLOW_RUN), *large, preexec_fn=limited, status=2).stderr
    assert "GiB" in said and "Traceback" not in said


@pytest.mark.parametrize("kind", [np.int32, np.int64])
def test_the_width_of_lapacks_integers_is_found(kind):
    def dgesv(_n, _columns, _matrix, _stride, pivots, right, *_):
        ctypes.memmove(pivots, np.array([2, 2], kind).tobytes(), 2 * kind().itemsize)
        ctypes.memmove(right, np.array([0.0, 1, 1, 0]).tobytes(), 32)

    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8)(dgesv)
    assert blas.integer_stride.__wrapped__(ctypes.cast(function, ctypes.c_void_p).value) == kind().itemsize // 4


def test_a_lock_that_is_local_to_a_node_still_keeps_jobs_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(locks, "HEARTBEAT", 0.02)
    with locks.locked(tmp_path / "lock"):
        monkeypatch.setattr(socket, "gethostname", lambda: "another node")
        assert locks.is_busy(tmp_path / "lock")
        with pytest.raises(si.InputError, match="another job"), locks.locked(tmp_path / "lock", 0.1):
            pass
    dead = tmp_path / "lock~elsewhere~1~0"
    dead.touch()
    os.utime(dead, (time.time() - locks.SILENCE + 0.5,) * 2)
    with locks.locked(tmp_path / "lock", 0.1):
        assert not dead.exists()
    assert [path.name for path in tmp_path.iterdir()] == ["lock"]


def test_a_large_study_stops_while_it_validates(tmp_path, cli):
    lists = "[study.vary]\n" + "".join(
        f"{key} = {list(range(1, 101))}\n" for key in ("time.duration", "forcing.amplitude")
    )
    assert "time limit" in cli("run", write_run(tmp_path, FLOW_RUN + lists), "--max-time", "0.3", status=75).out
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


def test_pending_targets_take_little_room(tmp_path, cli):
    cli("run", write_run(tmp_path), *sets("instanton.targets={from=1,to=2,count=20000}"), "--max-time", "0", status=75)
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 5e6
    assert si.load(tmp_path / "results.h5").status == ["pending"] * 20000


@pytest.mark.slow
def test_the_lower_bounds_work_together(tmp_path):
    needs = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    subprocess.run([sys.executable, "-m", "venv", tmp_path], check=True)
    subprocess.run(
        [tmp_path / "bin/pip", "install", "-q", *(n.replace(">=", "==") for n in needs), "pytest", ROOT], check=True
    )
    tests = [
        ROOT / f"tests/{name}.py" for name in ("runs/test_inputs", "output/test_format", "prefactor/test_prefactor")
    ]
    subprocess.run([tmp_path / "bin/python", "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests], check=True)


@pytest.mark.parametrize(
    ("variables", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "400"}, 100),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_ON_NODE": "12"}, 150),
        ({"SLURM_MEM_PER_CPU": "50", "SLURM_CPUS_PER_TASK": "2", "SLURM_MEM_PER_NODE": "0"}, 100),
    ],
)
def test_slurms_variables_may_be_the_only_sign_of_a_limit(monkeypatch, variables, mebibytes):
    for name, value in (variables | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}).items():
        monkeypatch.setenv(name, value)
    assert memory.default_budget() == pytest.approx(0.8 * mebibytes * 2**20)
