import os
import resource
import shutil
import signal
import subprocess

import numpy as np
import pytest
from helpers import BURGERS_RUN, COMMAND, burgers, command, launcher, sets, stamps, table, write_run
from kill_runs import EVERY_CASE, family, kill_and_resume, wait_for

import spectral_instanton as si
from spectral_instanton._analysis.plan import Plan
from spectral_instanton._analysis.sweep import Ledger, sweep
from spectral_instanton._core.errors import Stopped
from spectral_instanton._core.parallel import ALONE
from spectral_instanton._dynamics.planner import Planner
from spectral_instanton._instanton.search import SearchOptions
from spectral_instanton._prefactor.methods import PrefactorOptions
from spectral_instanton._runs.store import read_part
from spectral_instanton._runs.watch import Checkpoints

ENDLESS = sets("sampling.samples=1e8")


def test_only_what_is_new_is_computed(tmp_path, cli):
    run = write_run(tmp_path)
    cli("run", run, *sets("sampling.samples=700"))
    before = stamps(run, "points"), stamps(run, "samples")
    more = sets("sampling.samples=2000", "pdf.noise=[2, 1]", "instanton.targets=[-5, -3, 1, -1]")
    cli("run", run, *more)
    assert before[0].items() < stamps(run, "points").items() and before[1].items() < stamps(run, "samples").items()
    assert sorted(name.split("_", 1)[1] for name in stamps(run, "samples")) == [
        "0_2000.npz",
        "0_700.npz",
        "700_2000.npz",
    ]
    cli("run", run, "--out", run / "fresh", *more)
    resumed, fresh = si.load(run), si.load(run / "fresh")
    np.testing.assert_allclose(resumed.log_prefactor, fresh.log_prefactor, atol=1e-8)
    np.testing.assert_array_equal(resumed.samples[1].counts, fresh.samples[1].counts)
    cli("run", run, *sets("sampling.samples=1000"))
    assert si.load(run).samples[0].counts.sum() == 1000


@pytest.mark.parametrize("change", ["time.steps=100", "forcing.amplitude=2", "model.initial=[1, 0]", "sampling.seed=1"])
def test_other_settings_are_refused_by_name(tmp_path, cli, change):
    run, base = write_run(tmp_path), sets("sampling.samples=100")
    cli("run", run, *base)
    kept, points = (run / "sampling.csv").read_bytes(), stamps(run, "points")
    for name in ("run", "check"):
        assert change.split("=")[0] in cli(name, run, *base, *sets(change), status=2).err
    assert (run / "sampling.csv").read_bytes() == kept
    cli("run", run, *base, *sets(change), "--overwrite")
    cli("run", run, *base, *sets(change), "--out", run / "fresh")
    assert (run / "sampling.csv").read_bytes() == (run / "fresh/sampling.csv").read_bytes() != kept
    assert (stamps(run, "points") == points) == change.startswith("sampling")


def test_samples_remember_their_settings_while_the_section_is_left_out(tmp_path, cli):
    cli("run", write_run(tmp_path), *sets("sampling.samples=100"))
    cli("run", tmp_path)
    assert "sampling.seed" in cli("run", tmp_path, *sets("sampling.seed=3"), status=2).err


def test_a_changed_model_file_is_refused(tmp_path, cli):
    source = "import spectral_instanton as si\nfrom pathlib import Path\n\ndef model():\n"
    source += "    return si.ornstein_uhlenbeck([float(Path(__file__).with_name('rate').read_text()), 1])\n"
    (tmp_path / "m.py").write_text(source), (tmp_path / "rate").write_text("1")
    arguments = ("run", write_run(tmp_path), *sets("model.name=m.py:model", "observable.name=value"))
    cli(*arguments)
    (tmp_path / "rate").write_text("2")
    assert "what model.name computes" in cli(*arguments, status=2).err
    (tmp_path / "m.py").write_text(source.replace(", 1]", ", 3]"))
    assert "model.name was" in cli(*arguments, status=2).err


def test_a_failed_point_is_tried_again_with_more_iterations(tmp_path, cli):
    cli("run", write_run(tmp_path), *sets("instanton.max_iterations=1"), status=1)
    cli("run", tmp_path)


class StopAfter:
    def __init__(self, polls):
        self.polls = polls

    @property
    def reason(self):
        self.polls -= 1
        return "a test" if self.polls < 0 else ""


@pytest.mark.parametrize("method", ["riccati", "radon", "low-rank", "fredholm"])
def test_a_point_resumes_from_inside_every_stage(tmp_path, method, monkeypatch):
    problem, ledger, stages = burgers(32, 200), Ledger(), set()
    monkeypatch.setattr(Planner, "segment_steps", 9)
    expected = si.solve(problem, [-15], prefactor=method)[0]
    ledger.monitor = lambda _: Checkpoints(tmp_path / "point.npz", np.inf, StopAfter(16), "")
    for _ in range(40):
        try:
            sweep(problem.level, np.array([[-15.0]]), Plan(SearchOptions(), PrefactorOptions(method)), ALONE, ledger)
            break
        except Stopped:
            stages |= set(ledger.monitor(None)._recalled)
    (point,) = ledger.points.values()
    assert {"search", "instanton"} <= stages and any(stage.startswith(method) for stage in stages)
    assert (point.action, point.log_prefactor) == pytest.approx((expected.action, expected.log_prefactor), abs=1e-7)


def start(run, *options, ranks=0):
    process = subprocess.Popen([*launcher(ranks), *COMMAND, "run", run, *options], stdout=subprocess.PIPE, text=True)
    wait_for(lambda: stamps(run, "samples"), process)
    return process


@pytest.mark.parametrize(
    "number", [signal.SIGTERM, pytest.param(signal.SIGUSR1, marks=pytest.mark.slow), signal.SIGINT]
)
def test_signals_stop_cleanly(tmp_path, number):
    process = start(write_run(tmp_path), *ENDLESS)
    process.send_signal(number)
    assert f"stopped by {number.name}" in process.communicate(timeout=120)[0] and process.returncode == 75
    assert si.load(tmp_path / "results.h5").samples[0].samples > 0


def test_a_signal_to_one_rank_stops_all(tmp_path):
    process = start(write_run(tmp_path), *ENDLESS, ranks=2)
    os.kill(family(process.pid)[-1], signal.SIGUSR1)
    assert "stopped by" in process.communicate(timeout=120)[0] and process.returncode == 75


@pytest.mark.parametrize("ranks", [0, 2])
def test_the_time_limit(tmp_path, ranks):
    command("run", write_run(tmp_path), "--max-time", "0", *sets("resources.split=columns"), ranks=ranks, status=75)
    assert {row["status"] for row in table(tmp_path / "instantons.csv")} == {"pending"}
    command("run", tmp_path, ranks=2 - ranks)


@pytest.mark.parametrize(
    ("method", "first", "then"), [("low-rank", 2, 0), pytest.param("radon", 0, 3, marks=pytest.mark.slow)]
)
def test_a_prefactor_resumes_on_other_ranks(tmp_path, method, first, then):
    run = write_run(tmp_path, BURGERS_RUN.replace("[-3.0, 1.0, -1.0]", "[-3.0]"))
    options = sets(f"prefactor.method={method}", "model.points=256", "time.steps=1000", "resources.split=columns")
    arguments = [*launcher(first), *COMMAND, "run", run, *options, *sets("resources.checkpoint_interval=0.05")]
    process = subprocess.Popen(arguments, stdout=subprocess.DEVNULL)

    def under_way():
        return any((read_part(path, ()) or {}).get(f"{method}-0|node") for path in run.glob("store/checkpoints/*.npz"))

    wait_for(under_way, process)
    process.send_signal(signal.SIGUSR1)
    assert process.wait(120) == 75
    assert "resuming" in command("run", run, *options, ranks=then).stderr
    command("run", run, "--out", run / "whole", *options)
    assert si.load(run).log_prefactor == pytest.approx(si.load(run / "whole").log_prefactor, abs=1e-7)


def test_a_running_job_can_be_read_but_not_joined(tmp_path, cli):
    process = start(write_run(tmp_path), *ENDLESS)
    try:
        assert si.load(tmp_path).status == ["ok"] * 3 and "(running)" in cli("status", tmp_path).out
        assert "another job" in cli("run", tmp_path, "--overwrite", *sets("time.steps=7"), status=2).err
    finally:
        process.kill()
        process.communicate()
    cli("run", tmp_path)


def test_a_reader_does_not_block_the_writer(tmp_path, cli):
    import h5py

    cli("run", write_run(tmp_path))
    with h5py.File(tmp_path / "results.h5") as held:
        command("run", tmp_path, *sets("instanton.targets=[2]"))
        assert len(held["action"]) == 3 and len(si.load(tmp_path / "results.h5")) == 1


@pytest.mark.parametrize("fields", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_killed_runs_lose_nothing(tmp_path, fields):
    assert set(kill_and_resume(tmp_path, 6, 0, fields)) == EVERY_CASE


@pytest.mark.parametrize("limit", [5_000, 40_000])
def test_a_disk_that_fills(tmp_path, cli, limit):
    """A limit on the size of files fails writes as a full disk does: first in a part, then in results.h5."""
    cli("run", write_run(tmp_path), *sets("instanton.targets=[1]"))
    points = stamps(tmp_path, "points")
    done = command(
        "run", tmp_path, status=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    assert "cannot write" in done.stderr and "Traceback" not in done.stderr
    assert ("results.h5" in done.stderr) == (limit > 20_000)
    assert len(si.load(tmp_path / "results.h5")) == 1 and not list(tmp_path.rglob("*.partial"))
    cli("run", tmp_path)
    assert points.items() < stamps(tmp_path, "points").items()


def test_an_unwritable_directory(tmp_path, cli):
    assert "cannot write" in cli("run", write_run(tmp_path), "--out", tmp_path / "run.toml" / "below", status=2).err


@pytest.mark.parametrize("pattern", ["results.h5", "store/points/*.npz", "store/samples/*.npz", "store/run.json"])
def test_a_truncated_file_is_named_and_rebuilt(tmp_path, cli, pattern):
    arguments = ("run", write_run(tmp_path, BURGERS_RUN), *sets("sampling.samples=200"))
    cli(*arguments)
    before, victim = si.load(tmp_path), next(tmp_path.glob(pattern))
    victim.write_bytes(victim.read_bytes()[: victim.stat().st_size // 2])
    if pattern == "results.h5":
        with pytest.raises(si.StorageError, match="truncated"):
            si.load(victim)
    assert pattern == "results.h5" or victim.name in cli(*arguments).err
    cli(*arguments)
    after = si.load(tmp_path / "results.h5")
    np.testing.assert_allclose(after.log_prefactor, before.log_prefactor, atol=1e-8)
    np.testing.assert_array_equal(after.samples[0].counts, before.samples[0].counts)


def test_results_h5_alone_is_enough_to_resume(tmp_path, cli):
    cli("run", write_run(tmp_path), *sets("sampling.method=ibis", "sampling.samples=200"))
    shutil.rmtree(tmp_path / "store")
    assert "time.steps" in cli("run", tmp_path, *sets("time.steps=9"), status=2).err
    assert "targets:" not in cli("run", tmp_path, *sets("sampling.method=ibis", "sampling.samples=300")).err
    assert all(name.endswith(("_0_200.npz", "_200_300.npz")) for name in stamps(tmp_path, "samples"))
