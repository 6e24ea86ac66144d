import json
import os
import resource
import shutil
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
import xarray
from helpers import BURGERS_RUN, ROOT, sets, two_mode, write_run

import spectral_instanton as si
from spectral_instanton._analysis.point import summary_of

VERSION_1 = ROOT / "tests/data/format-1"


def test_xarray_sees_named_coordinates(tmp_path, cli):
    cli(
        "run",
        write_run(tmp_path, BURGERS_RUN),
        *sets("pdf.noise=[1, 2]", "sampling.samples=100", "prefactor.times=[-0.5, 0]"),
    )
    results = si.load(tmp_path)
    with xarray.open_dataset(tmp_path / "results.h5", engine="h5netcdf") as data:
        assert data.u.dims == ("target", "time", "x") and data.status.values.tolist() == ["ok"] * 3
        assert data.log_pdf.sel(noise=2, target=1) == results.log_pdf(2)[1]
        assert data.u.sel(target=-3, time=0).differentiate("x")[0] == pytest.approx(-3, rel=0.1)
        assert json.loads(data.attrs["settings"])["model"]["viscosity"] == 1 and "numba" in data.attrs["versions"]
    with xarray.open_dataset(tmp_path / "results.h5", engine="h5netcdf", group="sampling") as data:
        assert data["count"].sum() == 200


def test_the_store_and_results_h5_hold_the_same(tmp_path, cli):
    options = sets(
        "prefactor.method=low-rank", "prefactor.times=[-0.5, 0]", "sampling.method=linear", "sampling.samples=50"
    )
    cli("run", write_run(tmp_path, BURGERS_RUN), *options)
    parts, whole = si.load(tmp_path), si.load(tmp_path / "results.h5")
    for ours, theirs in zip(parts, whole, strict=True):
        np.testing.assert_equal(
            (summary_of(ours), ours.branches, ours.arrays), (summary_of(theirs), theirs.branches, theirs.arrays)
        )
    assert "q_factor" in whole[0].arrays
    assert [part.log_pdf for part in parts.samples] == [part.log_pdf for part in whole.samples]
    for part in tmp_path.rglob("*.npz"):
        with zipfile.ZipFile(part) as archive:
            assert not any(b"'|O'" in archive.read(name)[:128] for name in archive.namelist())


def test_save_from_python(tmp_path):
    results = si.solve(two_mode(steps=50), [-2, 0, 1])
    si.save(results, tmp_path, [0.5], samples=[si.sample_direct(two_mode(steps=50), 0.5, 500)])
    loaded = si.load(tmp_path)
    np.testing.assert_array_equal(loaded.log_pdf(0.5), results.log_pdf(0.5))
    assert (
        loaded.samples[0].samples == 500
        and "band_variance" in loaded[0].arrays
        and (tmp_path / "sampling.png").exists()
    )
    with pytest.raises(si.InputError, match="overwrite"):
        si.save(results, tmp_path)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_load_while_the_file_is_open(tmp_path, mode):
    results = si.solve(two_mode(steps=20), [1.0])
    si.save(results, tmp_path, figures=False)
    with h5py.File(tmp_path / "results.h5", mode):
        np.testing.assert_array_equal(si.load(tmp_path)[0].arrays["u"], results[0].arrays["u"])


def test_a_file_that_cannot_be_opened_is_not_called_damaged(tmp_path):
    si.save(si.solve(two_mode(steps=20), [1.0]), tmp_path, figures=False)
    point, limits = si.load(tmp_path)[0], resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
    try:
        with pytest.raises(si.StorageError, match=r"results.h5: Too many open files$"):
            _ = point.arrays
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_stored_noise_means_the_same_under_other_blas_kernels(tmp_path):
    """A homogeneous covariance has repeated eigenvalues."""
    script = (
        "import numpy as np, scipy.linalg, spectral_instanton as si; k = np.arange(1, 5);"
        "row = np.cos(np.outer(np.arange(16) * np.pi / 8, k)) @ (k**2 * np.exp(-k**2 / 2));"
        "forcing = si.covariance(scipy.linalg.circulant(row));"
        "problem = si.Problem(si.SDE(16, lambda u: u * np.roll(u, 1), linear=1), forcing, 'value', steps=20);"
    )
    save = "si.save(si.solve(problem, [1]), 'results', figures=False)"
    resume = "assert si.find_instanton(problem, 1, start=si.load('results'), tolerance=1e-6).iterations == 0"
    for env, last in (({}, save), ({"OPENBLAS_CORETYPE": "Nehalem"}, resume)):
        subprocess.run([sys.executable, "-c", script + last], env=os.environ | env, cwd=tmp_path, check=True)


def test_a_newer_version_is_refused(tmp_path, cli):
    run = shutil.copytree(VERSION_1, tmp_path / "run")
    with h5py.File(run / "results.h5", "r+") as file:
        file.attrs["format_version"] = 99
    header = run / "store/run.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"format_version": 99}))
    for place in (run, run / "results.h5"):
        with pytest.raises(si.InputError, match=r"format version 99.*upgrade"):
            si.load(place)
    assert "format version 99" in cli("run", run, "--overwrite", status=2).err
