"""Real ranks under a real mpiexec. Set MPIEXEC to try another MPI."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import BURGERS_RUN, ROOT, TWO_MODE_RUN, column, command, launcher, sets, write_run


def script(ranks, mode):
    arguments = [*launcher(ranks), sys.executable, ROOT / "tests/mpi_script.py", mode]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=240)


@functools.cache
def results_on(ranks):
    done = script(ranks, "compute")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_number_of_ranks_changes_nothing(ranks):
    (expected,) = results_on(1)
    assert len(results_on(ranks)) == ranks
    for found in results_on(ranks):
        assert found["counts"] == expected["counts"]
        for name, values in expected.items():
            np.testing.assert_allclose(
                found[name], values, rtol=0, atol=1e-7 if "low-rank" in name else 1e-8, err_msg=name
            )


def test_an_exception_on_one_rank_ends_a_script():
    done = script(2, "raise")
    assert done.returncode != 0 and "only this rank fails" in done.stderr


@pytest.mark.parametrize(
    ("ranks", "split", "shared"), [(2, "auto", "targets"), (4, "auto", "columns"), (2, "columns", "columns")]
)
def test_runs(tmp_path, cli, ranks, split, shared):
    options = sets("prefactor.method=radon", "sampling.samples=999")
    cli("run", write_run(tmp_path, BURGERS_RUN), *options)
    done = command(
        "run", tmp_path, "--out", tmp_path / "ranks", *options, *sets(f"resources.split={split}"), ranks=ranks
    )
    assert (
        done.stderr.count(f"share the {shared}")
        == done.stderr.count(f"{ranks} ranks on ")
        == done.stdout.count("targets ok")
        == 1
    )
    for file, name in (("instantons.csv", "log_prefactor"), ("sampling.csv", "count")):
        np.testing.assert_allclose(
            column(tmp_path / "ranks" / file, name), column(tmp_path / file, name), rtol=0, atol=1e-8
        )


def test_bad_input_is_told_once(tmp_path):
    assert command("run", write_run(tmp_path), *sets("model.colour=1"), ranks=2, status=2).stderr.count("colour") == 1


def test_a_failed_point_is_shared(tmp_path):
    options = sets("observable.name=energy", "instanton.targets=[-1, 1]", "resources.split=columns")
    assert "1 of 2 targets ok" in command("run", write_run(tmp_path), *options, ranks=2, status=1).stdout


def test_an_exception_on_one_rank_ends_a_run(tmp_path):
    (tmp_path / "m.py").write_text(
        "import spectral_instanton as si\n\n"
        "def drift(u):\n    assert si.is_root() or abs(u[0]) < 5, 'rank one gives up'\n    return 0 * u\n\n"
        "def model():\n    return si.CustomEquation(2, drift, *[lambda u, *_: 0 * u] * 3)\n"
    )
    write_run(tmp_path, TWO_MODE_RUN.replace("two-mode", "m.py:model").replace("gradient", "value"))
    done = command("run", tmp_path, *sets("instanton.targets=[8, 9]"), ranks=2, status=None)
    assert done.returncode not in (0, 75) and "rank one gives up" in done.stderr


def test_a_launcher_of_another_mpi_stops_before_writing(tmp_path):
    """Such a launcher announces its ranks, but each process finds itself alone."""
    done = command("run", write_run(tmp_path), env={"MV2_COMM_WORLD_SIZE": "4"}, status=2)
    assert "different MPI installations" in done.stderr and len(list(tmp_path.iterdir())) == 1
