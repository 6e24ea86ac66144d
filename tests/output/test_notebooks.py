"""Results in notebooks and on terminals."""

import os
import pty
import subprocess
import sys
import termios

import nbformat
import numpy as np
import pytest
import xarray
from helpers import BURGERS_RUN, ROOT, burgers, sets, two_mode, write_run
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from nbclient import NotebookClient

import spectral_instanton as si
from spectral_instanton._models import EQUATIONS
from spectral_instanton._runs import cli as command_line
from spectral_instanton._runs import templates


def axes():
    return Figure().subplots()


def test_the_tutorial_runs_and_its_check_holds(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}")
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("assert abs(gap) < 0.3 and estimate.log_pdf < -20"))
    NotebookClient(notebook, timeout=240, resources={"metadata": {"path": tmp_path}}).execute()
    kinds = [kind for cell in notebook.cells for out in cell.get("outputs", ()) for kind in out.get("data", ())]
    assert kinds.count("image/png") == 2 and {"text/latex", "text/html"} <= set(kinds)


def test_plots_and_datasets():
    problem = burgers(16, 50)
    results, histogram = si.solve(problem, [-3, -1.5, 1.5, 3], noise=0.02), si.sample_direct(problem, 1.0, 300)
    found = si.transition(si.SDE(1, lambda u: [u[0] ** 3 - u[0]]), si.covariance([2]), [-1], [1])
    for subject in (results, results[0].instanton, results.density(1.0), histogram, found):
        assert subject.plot(ax=(own := axes())) is own and own.has_data()
        assert isinstance(subject.to_xarray(), xarray.Dataset)
    assert results.plot(axes(), what="action").lines[0].get_ydata() == pytest.approx(results.action)
    assert results.plot(axes()).get_ylim()[1] > results.density(0.02).log_pdf(0) / np.log(10)
    assert results.to_xarray().log_pdf.sel(noise=0.02, target=3) == results.log_pdf(0.02)[3]
    assert np.array_equal(results[0].instanton.to_xarray().u.sel(time=0), results[0].instanton.u[-1])
    assert histogram.to_xarray().counts.sum() == 300
    assert si.solve(two_mode("state", 50), [[1, 0], [0, 1]]).to_xarray().slope.dims == ("point", "value")


def test_every_public_object_says_what_it_is():
    problem = burgers(16, 50)
    results = si.solve(problem, [-3, -1, 1])
    results[0].warnings.append("<b>look</b>")
    instanton = results[0].instanton
    objects = [problem, problem.equation, problem.forcing, si.covariance([1]), si.Observable(np.sin), si.two_mode()]
    objects += [results, results.density(1), results.moments(1), instanton, si.prefactor(instanton)]
    assert not [text for text in map(repr, objects) if " at 0x" in text or len(text) > 900]
    assert "Mexican hat" in repr(problem) and "'gradient'" in repr(problem) and "Grid(16" in repr(problem)
    assert "&lt;b&gt;look" in results._repr_html_()


def test_equations_as_mathematics():
    equation = si.equations("dt(u) - (u + 1)*dx(u)**2 = -nu2*lap(u)/3 + eta", points=8, parameters={"nu2": 1})
    expected = (
        r"\partial_t u - \left(u + 1\right)\,{\left(\partial_x u\right)}^{2} &= \frac{-\nu_{2}\,\Delta u}{3} + \eta"
    )
    assert expected in equation._repr_latex_()
    for text in filter(None, (make()._repr_latex_() for make in EQUATIONS.values())):
        for line in text.removeprefix(r"$$\begin{aligned}").removesuffix(r"\end{aligned}$$").split(r" \\ "):
            MathTextParser("path").parse(f"${line.replace('&', '')}$")


def test_progress_and_compilation_show_on_a_terminal_only():
    code = (
        "import time, spectral_instanton as si\n"
        "from spectral_instanton._core.progress import announce_compilation\n"
        "announce_compilation()\n"
        "slow = si.CustomEquation(1, lambda u: time.sleep(0.02) or 0 * u, *[lambda u, *_: 0 * u] * 3)\n"
        "si.solve(si.Problem(slow, si.covariance([1]), 'value', steps=1), range(1, 12), survey=False)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr == b""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-c", code], stderr=theirs, check=True)
    shown = os.read(ours, 10**5).decode()
    os.close(ours), os.close(theirs)
    assert "compiling" in shown and "targets:" in shown


def test_labels_hold_no_paths(tmp_path, cli):
    (write_run(tmp_path, BURGERS_RUN) / "mine.py").write_text("def cube(u):\n    return u + u**3\n")
    cli("run", tmp_path, *sets("observable.name=mine.py:cube"))
    assert si.load(tmp_path).plot(axes()).get_xlabel() == "a  (cube)"


def test_the_help_lists_every_template():
    assert command_line._TEMPLATES.split(", ") == list(templates.NAMES)


def test_results_open_as_a_tree(tmp_path, cli):
    options = sets("sampling.samples=50", "sampling.method=ibis", "output.figures=true", "prefactor.times=[-0.5]")
    cli("run", write_run(tmp_path, BURGERS_RUN), *options)
    with xarray.open_datatree(tmp_path / "results.h5", engine="h5netcdf", phony_dims="sort") as tree:
        assert tree["tallies/0/sum_samples"] == 50 and tree["paths/0/xi"].shape[1] == 100
