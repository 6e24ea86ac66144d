"""Input as people write it."""

import logging

import h5py
import numpy as np
import pytest
import scipy.io
import xarray
from helpers import BURGERS_RUN, TWO_MODE_RUN, sets, write_run

import spectral_instanton as si
from spectral_instanton._runs.readings import as_field, as_spectrum, as_vector_or_matrix
from spectral_instanton._runs.stopping import seconds

COMMENTED = "# Größe: ε\n" + TWO_MODE_RUN


@pytest.mark.parametrize(
    "content",
    [
        COMMENTED.encode("utf-8-sig"),
        COMMENTED.replace("\n", "\r\n").encode(),
        COMMENTED.replace("\n", "\r").encode(),
        COMMENTED.replace("\n", "\r\n").encode("utf-16"),
        COMMENTED.encode("utf-16-be"),
        COMMENTED.encode("utf-16-le"),
        TWO_MODE_RUN.replace("200", "2e2").encode(),
        TWO_MODE_RUN.replace("200", "200.0").encode(),
        TWO_MODE_RUN.upper().replace("FALSE", "false").encode(),
        TWO_MODE_RUN.replace("two-mode", "Two_Mode").replace("targets", "max-iterations = 5e2\ntargets").encode(),
    ],
    ids=range(10),
)
def test_spellings_of_one_run_file(tmp_path, cli, content):
    cli("run", write_run(tmp_path))
    clean = (tmp_path / "instantons.csv").read_bytes()
    (tmp_path / "run.toml").write_bytes(content)
    cli("run", tmp_path)  # would be refused if any setting were read differently
    assert (tmp_path / "instantons.csv").read_bytes() == clean


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (COMMENTED.replace("ε", "").encode("cp1252"), "line 1: this is neither UTF-8"),
        (TWO_MODE_RUN.replace('"two-mode"', "“two-mode”").encode(), "plain quotes"),
        (TWO_MODE_RUN.replace("steps = 200", "steps = 200\nSteps = 100").encode(), "twice"),
        (TWO_MODE_RUN.replace("name = ", "nmae = ").encode(), "Did you mean 'name'"),
        (b"", "model.name is missing"),
        (b"model = 3", "must be a section"),
    ],
    ids=range(6),
)
def test_unreadable_run_files(tmp_path, cli, content, cause):
    (tmp_path / "run.toml").write_bytes(content)
    assert cause in cli("run", tmp_path, status=2).err


def test_repeated_targets_and_awkward_paths(tmp_path, cli, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    write_run(tmp_path / "mes données $1")
    cli("run", "~/mes données $1", "--out", "~/résultats: [a]", *sets("instanton.targets=[1, -1, 1.0, -0.0]"))
    results = si.load("~/résultats: [a]")
    assert results.target.tolist() == [1, -1, 1, 0] and results.action[0] == results.action[2] > 1


@pytest.mark.parametrize(
    "content",
    [
        "1 0.5\n2 2.5e-1\n",
        "# k chi\n\n  1\t0.5\t\n  2\t0.25 # last\n\n",
        "A spectrum\nk,chi\n1,0.5\n2,0.25\n,\n",
        '"k";"chi"\r\n"1";"0.5"\r\n"2";"0.25"',
        "1.0D+00 5.0D-01\n2.0D+00 2.5D-01\n",
        "1;0,5\n2;0,25\n",
        "1 0,5\n2 0,25\n",
        '"1","0,5"\n"2","0,25"\n',
        "sep=;\nk;χ\n1;0,5\n2;2,5E-01\n",
        "chi,k\n0.5,1\n0.25,2\n",
        "k,chi,remark\n1,0.5,checked\n2,0.25,not yet\n",
        ",k,chi\n0,1,0.5\n1,2,0.25\n",
        '"k","chi"\n"1",1,0.5\n"2",2,0.25\n',
        "0,1\n1.0,0.5\n2.0,0.25\n",
        "% MATLAB\n   2.0000000e+00   2.5000000e-01\n   1.0000000e+00   5.0000000e-01\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_columns(tmp_path, content, encoding):
    (tmp_path / "table.txt").write_bytes(content.encode(encoding))
    assert as_spectrum(str(tmp_path / "table.txt")).tolist() == [[1, 0.5], [2, 0.25]]


@pytest.mark.parametrize(
    "content",
    [
        *("1 0.5\n2\n", "1 nan\n", "1 x\n2 0.5\n", "title\n", "1;0,5\n2;0.25\n", "k,chi\n1,\n2,\n", "1,,0.5\n2,,1\n"),
        *("k,chi\n#DIV/0!,1\n2,1\n", "1;2\n#WERT!;3\n", "1 2\n#N/A 3\n4 5\n", "k\tchi\n1\t\n2\t\n", "chi\n1\n2\n"),
    ],
)
def test_doubtful_columns_are_refused(tmp_path, content):
    (tmp_path / "table.txt").write_text(content)
    with pytest.raises(si.InputError, match=r"table\.txt"):
        as_spectrum(str(tmp_path / "table.txt"))


def test_no_pickle_is_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(si.InputError, match=r"objects\.npy"):
        as_spectrum(str(tmp_path / "objects.npy"))


def test_spectra_and_initial_fields_from_files(tmp_path, cli):
    x, rows = np.arange(48) * 2 * np.pi / 48, [[1, 1.0], [2, 0.5]]
    np.save(tmp_path / "u.npy", np.sin(x)), np.save(tmp_path / "s.npy", rows)
    np.savetxt(tmp_path / "u.txt", np.c_[x, np.sin(x)]), np.savetxt(tmp_path / "s.csv", rows, delimiter=",")
    with h5py.File(tmp_path / "both.h5", "w") as file:
        file["fields/u"], file["s"] = np.sin(x), rows
    (tmp_path / "f.py").write_text("import numpy as np\nu = lambda x: np.sin(x)\ns = lambda k: (k <= 2) / k\n")
    expected = si.solve(
        si.Problem(si.burgers(32), si.spectrum(rows), "gradient", steps=100, initial=np.sin), [-3, 1, -1]
    )
    write_run(tmp_path, BURGERS_RUN)
    for index, (u, s) in enumerate(
        [("u.npy", "s.npy"), ("u.txt", "s.csv"), ("both.h5:/fields/u", "both.h5:s"), ("f.py:u", "f.py:s")]
    ):
        cli("run", tmp_path, "--out", tmp_path / str(index), *sets(f"model.initial={u}", f"forcing.spectrum={s}"))
        np.testing.assert_allclose(si.load(tmp_path / str(index)).action, expected.action)
    assert "fields/u, s" in cli("run", tmp_path, *sets("model.initial=both.h5"), status=2).err


def test_durations():
    assert [seconds(text) for text in ("90", "1.5m", "2H", "01:30:00", "1-00:00:10")] == [90, 90, 7200, 5400, 86410]
    with pytest.raises(si.InputError):
        seconds("10:00")  # minutes to SLURM, hours to a person


X, GRID = np.arange(16) * np.pi / 8, si.Grid(16)


def wave(x, y=0):
    return 0.5 + np.sin(x + 1) + 0.3 * np.cos(2 * x + y) + np.sin(y)


@pytest.mark.parametrize(
    "x", [X - np.pi, X + np.pi / 16, np.r_[X, 2 * np.pi], np.r_[X, 2 * np.pi] - np.pi, X[::-1] + 0.1]
)
@pytest.mark.parametrize("kind", ["text", "rounded", "rows", "indexed", "npz", "mat", "h5", "nc3", "nc4", "packed"])
def test_coordinates_decide(tmp_path, x, kind):
    file, u = tmp_path / "u.dat", wave(x)
    if kind in ("text", "rounded", "rows"):
        np.savetxt(file, np.array([x, u]) if kind == "rows" else np.c_[x, u], "%.4g" if kind == "rounded" else "%.17g")
    elif kind == "indexed":
        file.write_bytes(
            (";x;Höhe\n" + "".join(f"{i};{x[i]};{u[i]}\n" for i in range(len(x)))).replace(".", ",").encode("cp1252")
        )
    elif kind in ("npz", "mat"):
        with open(file, "wb") as raw:
            np.savez(raw, x=x, u=u) if kind == "npz" else scipy.io.savemat(raw, {"x": x, "u": u})
    elif kind == "h5":
        with h5py.File(file, "w") as raw:
            raw["x"], raw["u"] = x, u
    else:
        packing = {"u": {"dtype": "i2", "scale_factor": 1e-4, "add_offset": 0.5, "_FillValue": -32768}}
        data = xarray.Dataset({"u": (("time", "x"), u[None])}, {"x": x.astype("f4"), "time": [0.0]})
        data.to_netcdf(
            file, engine="scipy" if kind == "nc3" else "h5netcdf", encoding=packing if kind == "packed" else {}
        )
    np.testing.assert_allclose(as_field(str(file), GRID, ["u"]), wave(X), atol=1e-3 if kind[-2:] == "ed" else 2e-6)


def test_axes_in_any_order(tmp_path):
    grid, y = si.Grid(16, dimension=2), X - np.pi
    xarray.DataArray(wave(X[None], y[:, None]), {"y": y, "x": X}, name="u").to_netcdf(
        tmp_path / "u.nc", engine="h5netcdf"
    )
    across, up = np.meshgrid(X, y)
    scipy.io.savemat(tmp_path / "u.mat", {"X": across, "Y": up, "u": wave(across, up)})
    rows = np.c_[up.ravel(), across.ravel(), wave(across, up).ravel()]
    np.savetxt(tmp_path / "u.csv", rows, delimiter=",", header="y,x,u")
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["u"] = wave(X[:, None], X).T
    with open(tmp_path / "new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("u.nc", "u.mat:u", "u.csv", "new.mat"):
        np.testing.assert_allclose(as_field(str(tmp_path / name), grid, ["u"]), wave(X[:, None], X), atol=1e-12)


def test_fields_that_cannot_be_right_are_refused(tmp_path):
    holed = xarray.Dataset({"u": ("x", np.where(X > 6, 0, np.where(X == 0, np.nan, X)))}, {"x": X})
    holed.to_netcdf(tmp_path / "holed.nc", engine="h5netcdf", encoding={"u": {"_FillValue": -999.0}})
    (
        np.savetxt(tmp_path / "short.txt", np.c_[X / 2, wave(X)]),
        np.savetxt(tmp_path / "bent.txt", np.c_[X**2 / 6, wave(X)]),
    )
    np.savetxt(tmp_path / "bare.txt", X, header="x")
    for name, cause in (
        ("bare.txt", "only the column x"),
        ("holed.nc", "1 of the 16"),
        ("short.txt", "does not fill"),
        ("bent.txt", "evenly"),
    ):
        with pytest.raises(si.InputError, match=cause):
            as_field(str(tmp_path / name), GRID, ["u"])


@pytest.mark.parametrize(
    "content", ["1.5 2.5 3.5", "1.5\n2.5\n3.5", "0\n1.5\n2.5\n3.5", ",0\n0,1.5\n1,2.5\n2,3.5", "v\n1,5\n2,5\n3,5"]
)
def test_vectors(tmp_path, content):
    (tmp_path / "v.csv").write_text(content)
    assert as_vector_or_matrix(str(tmp_path / "v.csv"), 3).tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("form", ["%.5g", "%.3f", "%.3e"])
def test_rounding_loses_no_mode_and_no_definiteness(form):
    def rounded(values):
        return np.char.mod(form, values).astype(float)

    rows = np.c_[np.arange(1, 4) * 2 * np.pi / 22, [1, 2, 1]]
    for table in (rounded(rows), rows.astype("f4")):
        assert si.Problem(si.kuramoto_sivashinsky(16), si.spectrum(table), "value").rank == 6
    matrix = np.outer(*[[1 / 3, 2 / 7, 5 / 9]] * 2)
    problems = (
        si.Problem(si.ornstein_uhlenbeck([1, 2, 3]), si.covariance(m), "value") for m in (matrix, rounded(matrix))
    )
    assert np.ptp([si.find_instanton(problem, 0.1).action for problem in problems]) < 1e-3
    with pytest.raises(si.InputError, match="semi-definite"):
        si.covariance([[1.001, 1.103], [1.103, 1.002]])


def test_each_reading_is_reported(tmp_path, cli):
    np.savetxt(write_run(tmp_path, BURGERS_RUN) / "u.csv", np.r_[wave(X), 3])
    for command in ("check", "run"):
        said = cli(command, tmp_path, *sets("model.initial=u.csv", "model.points=16")).err
        assert said.count("read u.csv: 17 values, resampled to 16 points") == 1 and "warning: u.csv" in said


def test_a_key_in_the_wrong_section_names_the_right_one(tmp_path, cli):
    for change, home in (("model.steps=9", "[time]"), ("time.targets=1", "[instanton]"), ("time.points=8", "[model]")):
        assert f"belongs in {home}" in cli("check", write_run(tmp_path, BURGERS_RUN), *sets(change), status=2).err


def test_numpy_booleans_are_flags():
    forcing = si.flat_band(1, mean=np.True_)
    problem = si.Problem(si.heat(8), forcing, "value", steps=5, sectors=np.array(False))
    assert problem.rank == 3 and si.solve(problem, [1], check_minimum=np.False_)[0].warnings


@pytest.mark.parametrize(
    "content",
    [
        'k,chi\n1,"1,250.5"\n2,0.25\n',
        "1;1.250,5\n2;0,25\n",
        "1;1\u00a0250,5\n2;0,25\n",
        "1 1\u202f250.5\n2 0.25\n",
        "1\u00a01250.5\n2\u00a00.25\n",
        "1,\u00a01250.5\u00a0\n2,\u00a00.25\n",
        "1;1'250.5\n2;0.25\n",
        "```csv\n1,１２５０．５\n\ufeff2,2.5e–1\u200b\n```\n",
    ],
)
def test_thousands_and_unusual_characters(tmp_path, content):
    (tmp_path / "table.csv").write_text(content)
    assert as_spectrum(str(tmp_path / "table.csv")).tolist() == [[1, 1250.5], [2, 0.25]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('1,0.5\n2,0.25\n3,"0,125"\n', "line 3: 0,125 has a decimal comma, but 0.5 in line 1"),
        ('1,3\n2,"1,250"\n', "line 2: 1,250 may mean 1.25 or 1250"),
        ("1;0,5\n2;1.250\n", "line 2: 1.250 may mean"),
        ("1,3\n2,12\u00a05\n", "line 2.* no-break space"),
        ("", "is empty"),
        (" \n\u00a0\n", "is empty"),
        # None of these first values may pass for a title.
        *((f"{first}\n0.5\n0.25\n", "line 1") for first in ("1/3", "50%", "(1+2j)", "NA", "******", "1.5m")),
    ],
)
def test_the_faulty_cell_is_named(tmp_path, content, cause):
    (tmp_path / "table.csv").write_text(content)
    with pytest.raises(si.InputError, match=cause):
        as_vector_or_matrix(str(tmp_path / "table.csv"))


@pytest.mark.parametrize(
    ("content", "doubt"), [('u\n1.5\n""\n2.5\n3.5\n', "line 3 is empty"), ("1;1,250\n2;980\n", "decimal comma")]
)
def test_a_guess_is_announced(tmp_path, caplog, monkeypatch, content, doubt):
    monkeypatch.setattr(logging.getLogger("spectral_instanton"), "handlers", [caplog.handler])
    (tmp_path / "table.csv").write_text(content)
    as_vector_or_matrix(str(tmp_path / "table.csv"))
    assert any(doubt in record.getMessage() for record in caplog.records if record.levelname == "WARNING")
