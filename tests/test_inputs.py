"""Input as people write it."""

import h5py
import numpy as np
import pytest
from helpers import BURGERS_RUN, TWO_MODE_RUN, sets, write_run

import spectral_instanton as si
from spectral_instanton._runs.inputs import read_array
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
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_columns(tmp_path, content, encoding):
    (tmp_path / "table.txt").write_bytes(content.encode(encoding))
    assert read_array(str(tmp_path / "table.txt")).tolist() == [[1, 0.5], [2, 0.25]]


@pytest.mark.parametrize(
    "content",
    ["1;0,5\n2;0,25\n", "1 0,5\n2 0,25\n", "1 0.5\n2\n", "1 nan\n", "1 x\n2 0.5\n", "title\n", "chi,k\n0.5,1\n"],
)
def test_doubtful_columns_are_refused(tmp_path, content):
    (tmp_path / "table.txt").write_text(content)
    with pytest.raises(si.InputError, match=r"table\.txt"):
        read_array(str(tmp_path / "table.txt"))


def test_no_pickle_is_loaded(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(si.InputError, match=r"objects\.npy"):
        read_array(str(tmp_path / "objects.npy"))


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
