import numpy as np
import pytest
from helpers import BURGERS_RUN, ROOT, TWO_MODE_RUN, column, command, sets, stamps, table, write_run

import spectral_instanton as si

STUDY = BURGERS_RUN + "\n[study.vary]\nmodel.viscosity = [0.5, 1.0]\n'forcing.length' = [0.8, 1.0]\n"


def test_serial_ranks_and_index_give_equal_results(tmp_path, cli):
    study, small = (
        ROOT / "runs/burgers-study",
        sets("time.steps=100", "instanton.targets.count=3", "output.figures=false"),
    )
    cli("run", study, "--out", tmp_path / "serial", *small)
    command("run", study, "--out", tmp_path / "ranks", *small, ranks=2)
    for index in reversed(range(9)):
        cli("run", study, "--out", tmp_path / "array", "--index", index, *small)
    expected = column(tmp_path / "serial/study.csv", "log_prefactor")
    assert len(set(expected)) == 27
    for other in ("ranks", "array"):
        np.testing.assert_allclose(column(tmp_path / other / "study.csv", "log_prefactor"), expected, atol=1e-10)
    assert "limit of 8" in cli("run", study, "--out", tmp_path, "--index", 9, status=2).err


def test_names_table_figure_and_growth(tmp_path, cli):
    cli("run", write_run(tmp_path, STUDY), "--index", 1)
    assert cli("status", tmp_path).out.count("not started") == 3
    member = tmp_path / "length-1_viscosity-0.5"
    kept = stamps(member, "points")
    cli("run", write_run(tmp_path, STUDY.replace("[0.5, 1.0]", "[2, 0.5]")))
    cli("run", member)  # each member is a run directory in its own right
    cli("plot", tmp_path)
    assert stamps(member, "points") == kept and len(kept) == 3 and (tmp_path / "study.png").exists()
    assert list(table(tmp_path / "study.csv")[0])[:4] == ["run", "model.viscosity", "forcing.length", "target"]
    values, results = si.load_study(tmp_path)[0]
    alone = si.Problem(si.burgers(32, 2), si.mexican_hat(0.8, k_max=4), "gradient", steps=100)
    assert values == {"model.viscosity": 2, "forcing.length": 0.8}
    np.testing.assert_allclose(results.action, si.solve(alone, results.target).action)


def test_a_zipped_study_on_more_ranks_than_runs(tmp_path):
    command("run", write_run(tmp_path, STUDY), *sets("study.mode=zip"), ranks=3)
    assert [list(values.values()) for values, _ in si.load_study(tmp_path)] == [[0.5, 0.8], [1, 1]]


def test_a_slow_run_does_not_idle_the_other_rank(tmp_path):
    """The first run cannot start its work until the last one is done."""
    (tmp_path / "m.py").write_text(
        "import time, pathlib\nimport spectral_instanton as si\nhere = pathlib.Path(__file__).parent\n\n"
        "def model(order=0):\n"
        "    while order == 0 and list(here.glob('.claims*/0')) and not (here / 'order-3/results.h5').exists():\n"
        "        time.sleep(0.05)\n"
        "    return si.two_mode()\n"
    )
    write_run(tmp_path, TWO_MODE_RUN.replace("two-mode", "m.py:model") + "[study.vary]\nmodel.order = [0, 1, 2, 3]\n")
    assert command("run", tmp_path, ranks=2).stdout.count("3 of 3 targets ok") == 4


def test_a_users_text_stays_text(tmp_path, cli):
    (tmp_path / "m.py").write_text("import spectral_instanton as si\ndef model(label=''):\n    return si.two_mode()\n")
    labels = "['=1+1', '../../up', '$\\frac{$', 'A', 'a']"
    write_run(tmp_path, TWO_MODE_RUN.replace("two-mode", "m.py:model") + f"[study.vary]\nmodel.label = {labels}\n")
    cli("run", tmp_path, "--out", tmp_path / "out")
    cli("plot", tmp_path / "out")
    rows = table(tmp_path / "out/study.csv")
    assert [row["model.label"] for row in rows[::3]] == ["'=1+1", "../../up", "$\\frac{$", "A", "a"]
    assert len({row["run"].lower() for row in rows}) == 5 == len(list(tmp_path.glob("out/*/results.h5")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (STUDY.replace("[0.5, 1.0]", "[0.5, -1]"), "viscosity must not be negative"),
        (STUDY.replace("model.viscosity", "model.viscosty"), "Did you mean"),
        (STUDY.replace("[0.5, 1.0]", "0.5"), "must be a list"),
        (
            STUDY.replace("[0.5, 1.0]", "[1, 2, 3]").replace("[study.vary]", "[study]\nmode = 'zip'\n[study.vary]"),
            "equal length",
        ),
    ],
    ids=range(4),
)
def test_a_bad_member_stops_the_study_before_any_work(tmp_path, cli, text, cause):
    assert cause in cli("run", write_run(tmp_path, text), status=2).err
    assert len(list(tmp_path.iterdir())) == 1
