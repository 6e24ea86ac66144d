"""What was released keeps working: the public signatures, and runs of formats 1 and 2, finished or interrupted."""

import inspect
import json
import shutil

import numpy as np
import pytest
from helpers import ROOT, sets, stamps

import spectral_instanton as si

DATA = ROOT / "tests/data"
RELEASED = json.loads((DATA / "public-0.1.0.json").read_text())


@pytest.mark.parametrize("name", RELEASED["attributes"])
def test_released_attributes_stay(name):
    kind = getattr(si, name)
    assert not set(RELEASED["attributes"][name]) - {*dir(kind), *getattr(kind, "__annotations__", ())}


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_signatures_only_grow(name):
    owner, _, method = name.partition(".")
    function = getattr(getattr(si, owner), method) if method else getattr(si, owner)
    now = inspect.signature(function).parameters
    for place, (key, positional, default) in enumerate(RELEASED["signatures"][name]):
        assert not positional or (list(now).index(key) == place and now[key].kind < now[key].KEYWORD_ONLY)
        assert default is None or repr(now[key].default) == default
    added = now.keys() - {key for key, *_ in RELEASED["signatures"][name]}
    assert all(now[key].default is not inspect.Parameter.empty for key in added)


def test_released_keys_keep_their_defaults():
    from spectral_instanton._runs.schema import SCHEMA

    for dotted, default in RELEASED["keys"].items():
        section, name = dotted.split(".")
        assert default == "Ellipsis" or repr(SCHEMA[section][name].default) == default


@pytest.mark.parametrize("place", ["", "results.h5"])
def test_format_1_opens_whole(place):
    results = si.load(DATA / "format-1" / place)
    fresh = si.solve(si.read_problem(DATA / "format-1"), results.target)
    np.testing.assert_allclose([results.action, results.log_prefactor], [fresh.action, fresh.log_prefactor], rtol=1e-7)
    np.testing.assert_allclose(results[0].arrays["u"][-1], fresh[0].instanton.u[-1], atol=1e-7)
    assert results.samples[0].counts.sum() == 200 and results.settings["model"]["points"] == 8


def test_format_1_takes_more_samples(tmp_path, cli):
    run = shutil.copytree(DATA / "format-1", tmp_path / "run")
    assert "targets:" not in cli("run", run, *sets("sampling.samples=300")).err
    np.testing.assert_array_equal(
        si.load(run).samples[0].counts, si.sample_direct(si.read_problem(run), 1.0, 300).counts
    )


@pytest.mark.parametrize("name", ["low-rank", "fredholm-matrix"])
def test_an_interrupted_run_of_format_1_ends_like_a_fresh_one(tmp_path, cli, name):
    run = shutil.copytree(DATA / "format-1-stopped" / name, tmp_path / "run")
    before = stamps(run, "points")
    assert si.load(run).status == ["ok", "pending"] and stamps(run, "checkpoints")
    # The checkpoint of a matrix with repeated eigenvalues is of no use on another processor.
    assert ("resuming" in cli("run", run).err) == (name == "low-rank")
    assert before.items() < stamps(run, "points").items()
    cli("run", run, "--out", run / "fresh")
    resumed, fresh = si.load(run / "results.h5"), si.load(run / "fresh")
    np.testing.assert_allclose([resumed.action, resumed.log_prefactor], [fresh.action, fresh.log_prefactor], atol=5e-5)


@pytest.mark.parametrize(
    ("name", "recoverable"), [("format-1-stopped/fredholm-matrix", False), ("format-1-matrix", True)]
)
def test_noise_of_format_1_is_converted_or_computed_anew(tmp_path, cli, name, recoverable):
    run = shutil.copytree(DATA / name, tmp_path / "run")
    stored, problem = si.load(run)[0], si.read_problem(run)
    found = si.find_instanton(problem, stored.target, start=stored, tolerance=1e-7)
    assert found.action == pytest.approx(stored.action, rel=1e-7) and (found.iterations == 0) == recoverable
    cli("run", run, *sets("sampling.method=linear", "sampling.samples=400"))
    results = si.load(run)
    assert results[0].log_prefactor == stored.log_prefactor
    assert abs(results.samples[0].log_prefactor - stored.log_prefactor) < 4 * results.samples[0].log_pdf_error + 1e-3


@pytest.mark.parametrize("place", ["", "results.h5"])
def test_format_2_opens_whole_and_claims_no_check(place):
    point, pending = si.load(DATA / "format-2-stopped" / place)
    fresh = si.solve(si.read_problem(DATA / "format-2-stopped"), [point.target])[0]
    assert (point.status, pending.status, point.checked) == ("ok", "pending", []) and point.warnings
    np.testing.assert_allclose([point.action, point.log_prefactor], [fresh.action, fresh.log_prefactor], atol=1e-4)
    np.testing.assert_allclose(point.arrays["u"], fresh.arrays["u"][::25], atol=1e-3)


def test_an_interrupted_run_of_format_2_goes_on_from_its_finished_stages(tmp_path, cli, monkeypatch):
    from spectral_instanton._instanton.finder import Finder

    fresh = si.solve(si.read_problem(DATA / "format-2-stopped"), [-4.0])[0]
    run = shutil.copytree(DATA / "format-2-stopped", tmp_path / "run")
    before = stamps(run, "points")
    monkeypatch.delattr(Finder, "_found")
    assert "resuming" in cli("run", run).err and before.items() < stamps(run, "points").items()
    resumed = si.load(run)[1]
    np.testing.assert_allclose([resumed.action, resumed.log_prefactor], [fresh.action, fresh.log_prefactor], rtol=1e-4)
