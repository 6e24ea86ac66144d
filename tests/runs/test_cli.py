import json
import os
import subprocess
import sys
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from helpers import BURGERS_RUN, COMMAND, ROOT, TWO_MODE_RUN, column, command, sets, table, two_mode, write_run

import spectral_instanton as si
from spectral_instanton._runs import templates

EXAMPLE_RUNS = sorted([*ROOT.glob("runs/*/run.toml"), *ROOT.glob("runs/paper/*/run.toml")])


def test_the_contract(tmp_path, cli):
    run = write_run(tmp_path, BURGERS_RUN)
    done = cli("run", run / "run.toml", *sets("output.figures=true", "pdf.noise=[1, 5]", "sampling.samples=1e3"))
    assert "3 of 3 targets ok; 2000 of 2000 samples" in done.out and "targets: 3 of 3" in done.err
    rows = table(run / "instantons.csv")
    assert list(rows[0])[:6] == ["target", "action", "slope", "log_prefactor", "status", "warnings"]
    assert [row["target"] for row in rows] == ["-3.0", "1.0", "-1.0"]
    assert float(rows[0]["action"]) == pytest.approx(6.54292, rel=2e-3)
    assert list(table(run / "sampling.csv")[0])[:4] == ["noise", "target", "log_pdf", "log_pdf_error"]
    expected = (
        column(run / "instantons.csv", "log_prefactor")
        - column(run / "instantons.csv", "action")
        - np.log(2 * np.pi) / 2
    )
    np.testing.assert_allclose(column(run / "pdf.csv", "log_pdf")[:3], expected)
    figures = [run / f"{name}.png" for name in ("pdf", "action", "prefactor", "instanton", "spectrum", "sampling")]
    for figure in figures:
        figure.unlink()
    cli("plot", run)
    assert all(figure.read_bytes().startswith(b"\x89PNG") for figure in figures)


@pytest.mark.parametrize("method", ["direct", "linear", "ibis"])
def test_a_vector_observable_with_each_sampler(tmp_path, cli, method):
    options = sets(
        "observable.name=state",
        "instanton.targets=[[1, 0.5], [0.2, 0]]",
        f"sampling.method={method}",
        "output.figures=true",
    )
    cli("run", write_run(tmp_path), *options)
    assert list(table(tmp_path / "instantons.csv")[0])[:5] == ["target_0", "target_1", "action", "slope_0", "slope_1"]
    assert list(table(tmp_path / "sampling.csv")[0])[:4] == ["noise", "target_0", "target_1", "log_pdf"]
    if method != "direct":
        sampled, theory = (column(tmp_path / "sampling.csv", name) for name in ("log_pdf", "log_pdf_theory"))
        np.testing.assert_allclose(sampled, theory, atol=0.25)


def test_a_failed_point_gives_status_one_and_advice(tmp_path, cli):
    options = sets(
        "observable.name=energy",
        "instanton.targets=[-1, 0.5]",
        "sampling.method=ibis",
        "sampling.samples=200",
        "output.figures=true",
    )
    assert "unreachable" in cli("run", write_run(tmp_path), *options, status=1).out
    failed, good = table(tmp_path / "instantons.csv")
    assert (failed["status"], failed["action"], good["status"]) == ("unreachable", "nan", "ok") and failed["advice"]
    cli("run", tmp_path, "--out", tmp_path / "none", *options, *sets("instanton.targets=[-1]"), status=1)


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("model.viscocity=1", "Did you mean 'viscosity'"),
        ("modle.points=8", "Did you mean 'model'"),
        ("time.step=8", "Did you mean 'steps'"),
        ("model.name=burger", "Did you mean 'burgers'"),
        ("model.points='64'", "must be a number"),
        ("model.points=true", "must be a number"),
        ("model.viscosity=nan", "finite"),
        ("model.viscosity=2020-01-01", "finite number"),
        ("time.steps=10.5", "whole number"),
        ("time.steps=1e12", "limit"),
        ("model.points=1e9", "limit"),
        ("instanton.targets={from=0,to=1,count=1e9}", "limit"),
        ("sampling.samples=1e15", "limit"),
        ("instanton.targets=[]", "at least 1"),
        ("instanton.targets=[1, inf]", "finite"),
        ("instanton.targets=[[1, 2]]", "shape"),
        ("instanton.targets=[[1], [2, 3]]", "equal length"),
        ("instanton.targets={from=0,to=1}", "count"),
        ("instanton.start=nowhere", "no results"),
        ("pdf.noise=[0]", "positive"),
        ("forcing.variances=[1]", "exactly one"),
        ("forcing.spectrum=missing.txt", "missing.txt"),
        ("forcing.k_max=0.1", "reaches no mode"),
        ("observable.name=increment", "separation is missing"),
        ("prefactor.times=[1]", "between"),
        ("sampling.bin_width=-1", "positive"),
        ("resources.memory=0.01", "GiB"),
        ("model.name=absent.py:equation", "absent.py"),
        ("model.initial=[[1, 2], [3, 4]]", "shape"),
        ("steps", "section.key=VALUE"),
    ],
)
def test_bad_input_gets_one_message_and_no_work(tmp_path, cli, assignment, cause):
    done = cli("run", write_run(tmp_path, BURGERS_RUN), "--set", assignment, status=2)
    assert cause in done.err and len(done.err.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["run.toml"]


def test_a_covariance_that_is_not_positive(tmp_path, cli):
    run = write_run(tmp_path, TWO_MODE_RUN.replace("variances = [1.0, 0.25]", "covariance = [[1, 2], [2, 1]]"))
    assert "not positive semi-definite" in cli("run", run, status=2).err


def test_a_users_own_files(tmp_path, cli):
    (tmp_path / "mine.py").write_text(
        "import numpy as np\nimport spectral_instanton as si\n\n"
        "def model(damping=4):\n    return si.SDE(2, lambda u: [u[0] * u[1], -u[0] ** 2], linear=[1, damping])\n\n"
        "def watched(u):\n    return -u[0] - 2 * u[1]\n\n"
        "def broken():\n    return 1 / 0\n"
    )
    options = sets("model.name=mine.py:model", "observable.name=mine.py:watched")
    cli("run", write_run(tmp_path), *options)
    np.testing.assert_allclose(
        si.load(tmp_path).log_prefactor, si.solve(two_mode(steps=200), [-3, 1, -1]).log_prefactor
    )
    assert (
        "mine.py, line 11: ZeroDivisionError" in cli("run", tmp_path, *sets("model.name=mine.py:broken"), status=2).err
    )


SLOW_TEMPLATES = ("channel", "rayleigh-benard")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW_TEMPLATES)) for name in templates.NAMES]
)
def test_init_writes_a_run_that_works(tmp_path, cli, name):
    cli("init", name, tmp_path)
    assert "GiB a rank" in cli("check", tmp_path).out
    assert cli("status", tmp_path).out == "not started\n"
    cli("run", tmp_path, *sets("instanton.targets.count=2", "output.figures=false"))
    assert not any(point.warnings for point in si.load(tmp_path))
    assert "exists already" in cli("init", name, tmp_path, status=2).err


@pytest.mark.parametrize("file", EXAMPLE_RUNS, ids=lambda file: file.parent.name)
def test_the_example_runs_are_valid(file, cli, tmp_path):
    text = "\n".join(line for line in file.read_text().splitlines() if not line.startswith('start = "../'))
    assert (
        "is valid"
        in cli("check", write_run(tmp_path, text.replace("dimension = 3\npoints = 128", "dimension = 3"))).out
    )


def test_refinement_and_a_stored_start_from_the_run_file(tmp_path, cli):
    run = write_run(tmp_path, BURGERS_RUN)
    cli("run", run, "--out", run / "coarse", *sets("forcing.k_max=20", "prefactor.method=none"))
    cli(
        "run",
        run,
        *sets("forcing.k_max=20", "model.points=48", "instanton.start=coarse/results.h5", "refine.tolerance=1e-4"),
    )
    point = si.load(run)[0]
    assert point.steps > 100 and point.action == pytest.approx(6.54292, abs=point.action_error)


def test_fields_for_paraview(tmp_path, cli):
    options = sets(
        "model.name=navier-stokes", "model.dimension=3", "model.points=8", "forcing.k_max=1", "time.steps=10"
    )
    cli("run", write_run(tmp_path, BURGERS_RUN), *options, *sets("observable.name=strain", "output.figures=true"))
    last = ElementTree.parse(tmp_path / "fields.xdmf").findall("Domain/Grid/Grid")[-1]
    item = last.find("Attribute[@Name='u_0']/DataItem")
    name, dataset = item.text.split(":")
    with h5py.File(tmp_path / name) as file:
        vectors = file[dataset][()]
    assert last.find("Time").get("Value") == "0.0" and item.get("Dimensions") == "8 8 8 3"
    np.testing.assert_allclose(vectors[5, 4, 6], si.load(tmp_path)[0].arrays["u"][-1, :, 2, 0, 1], atol=1e-6)


def imported_by(*arguments):
    script = "import sys, json\nfrom spectral_instanton._runs.cli import main\n"
    script += "try: main(sys.argv[1:])\nexcept SystemExit: pass\nprint(json.dumps(list(sys.modules)))"
    return set(
        json.loads(subprocess.check_output([sys.executable, "-c", script, *arguments], text=True).splitlines()[-1])
    )


def test_help_imports_nothing_heavy():
    assert not imported_by("--help") & {"numpy", "numba", "scipy", "h5py", "mpi4py", "matplotlib"}


def test_a_warm_serial_run_needs_no_mpi(tmp_path, cli):
    cli("run", write_run(tmp_path), "--out", tmp_path / "warm-up")
    assert not imported_by("run", str(tmp_path)) & {"mpi4py.MPI"}


def test_info():
    report = command("info").stdout
    assert "compiled FFT path: in use" in report and "MPI library: " in report and "numba: " in report


def test_a_terminal_gets_a_bar(tmp_path):
    import fcntl
    import struct
    import termios

    leader, follower = os.openpty()
    fcntl.ioctl(follower, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    subprocess.run([*COMMAND, "run", write_run(tmp_path)], stderr=follower, stdout=subprocess.DEVNULL, check=True)
    assert b"%|" in os.read(leader, 10_000)


@pytest.mark.slow
def test_a_cache_that_is_damaged_or_cannot_be_written(tmp_path):
    script = "import spectral_instanton as si\n"
    script += "print(si.Problem(si.two_mode(), si.covariance([1, 1]), 'value').drift([1, 2]))"

    def drift(cache):
        return subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"SPECTRAL_INSTANTON_CACHE": str(cache)}
        )

    assert drift(tmp_path) == b"[3. 7.]\n"
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:20])
    assert drift(tmp_path) == drift(file / "below a file") == b"[3. 7.]\n"
