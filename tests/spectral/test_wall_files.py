"""Fields on the uneven grid between walls: in from files, and out to files and figures."""

from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from helpers import column, command, sets, write_run

import spectral_instanton as si
from spectral_instanton._output.fields import on_grid

ROD = """
[model]
equations = ["dt(u) = lap(u) - a*u + eta", "u(x=1) = 1", "u(x=3) = 3"]
points = 20
length = 2.0
origin = 1.0
initial = "start.csv"
parameters = { a = "start.csv" }
[forcing]
spectrum = "flat"
k_max = 4.0
[observable]
expression = "u"
at = 2.0
[time]
duration = 1.0
steps = 20
[instanton]
targets = [3.0]
"""
PLATE = """
[model]
equations = ["dt(T) = lap(T) + eta", "T(y=0) = 1 + t", "dy(T)(y=2) = 0"]
points = [8, 12]
length = [6.0, 2.0]
initial = "0"
[forcing]
spectrum = "flat"
k_max = 2.0
[observable]
expression = "T"
at = [0.0, 2.0]
[time]
duration = 1.0
steps = 40
[instanton]
targets = [1.0]
[output]
figures = true
"""


def profile(x):
    return x + np.sin(np.pi * x) / 2


def rod_from(directory, places):
    np.savetxt(directory / "start.csv", np.c_[places, profile(places)], delimiter=",", header="x,u", comments="")
    return si.read_problem(write_run(directory, ROD))


@pytest.mark.parametrize(
    ("places", "tolerance"),
    [
        (np.linspace(1, 3, 41), 1e-6),
        (1 + (np.arange(64) + 0.5) / 32, 1e-6),
        # As a Chebyshev code writes them: descending, and without the walls.
        (2 + np.cos(np.pi * (np.arange(24) + 0.5) / 24), 1e-11),
    ],
)
def test_a_field_is_read_from_any_places_between_the_walls(tmp_path, places, tolerance):
    problem = rod_from(tmp_path, places)
    equation, state = problem.equation, problem.level.model.initial
    np.testing.assert_allclose(equation.to_physical(state), profile(equation.grid.x), atol=tolerance)
    x = equation.grid.x
    terms = profile(x) ** 2 + np.pi**2 * np.sin(np.pi * x) / 2
    np.testing.assert_allclose(problem.drift(state), equation.form.space.project(terms[None])[0], atol=1e4 * tolerance)


def test_a_field_that_does_not_fill_the_gap_is_refused(tmp_path):
    with pytest.raises(si.InputError, match="does not fill the gap between the walls at 1 and 3"):
        rod_from(tmp_path, np.linspace(0, 2, 41))


def test_results_hold_the_uneven_grid_and_the_values_at_the_walls(tmp_path, cli):
    cli("run", write_run(tmp_path, PLATE))
    arrays = si.load(tmp_path)[0].arrays
    y, u = arrays["y"], arrays["u"]
    assert y[0] == 0 and y[-1] == 2 and np.diff(y)[0] < np.diff(y)[5] / 3
    np.testing.assert_allclose(u[:, 3, 0], 1 + arrays["time"], atol=1e-12)
    np.testing.assert_allclose(arrays["p"][:, :, 0], 0, atol=1e-9)
    assert arrays["band"][[0, -1], 0] == pytest.approx([0, 1], abs=1e-6)
    assert u[-1, 0, -1] == pytest.approx(1.0)
    np.testing.assert_allclose(on_grid(on_grid(arrays, (12, 17)), (8, 12))["u"], u, atol=1e-12)

    last = ElementTree.parse(tmp_path / "fields.xdmf").findall("Domain/Grid/Grid")[-1]
    along, across, _ = (np.array(item.text.split(), float) for item in last.findall("Geometry/DataItem"))
    assert last.find("Topology").attrib == {"TopologyType": "3DRectMesh", "Dimensions": "1 12 8"}
    np.testing.assert_allclose(across, y)
    name, dataset = last.find("Attribute[@Name='T_0']/DataItem").text.split(":")
    with h5py.File(tmp_path / name) as file:
        np.testing.assert_allclose(file[dataset][0, :, list(along).index(0), 0], u[-1, 0], atol=1e-6)
    assert (tmp_path / "instanton.png").exists() and (tmp_path / "spectrum.png").exists()


def test_a_periodic_field_in_a_file_is_aligned_with_the_origin(tmp_path):
    x = np.arange(16) / 8
    np.savetxt(tmp_path / "start.csv", np.c_[x, np.sin(np.pi * x)], delimiter=",", header="x,u", comments="")
    text = ROD.replace(', "u(x=1) = 1", "u(x=3) = 3"', "").replace("origin = 1.0", "origin = -0.3")
    problem = si.read_problem(write_run(tmp_path, text))
    field = problem.equation.to_physical(problem.level.model.initial)
    np.testing.assert_allclose(field, np.sin(np.pi * problem.equation.grid.x), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("split", ["targets", "columns"])
def test_ranks_share_the_work_between_walls(tmp_path, cli, split):
    changes = ["model.equations=['dt(T) + T*dx(T) = lap(T) + eta', 'T(y=0) = 1 + t', 'dy(T)(y=2) = 0']"]
    options = sets(*changes, "instanton.targets=[1, 2]", "output.figures=false", "prefactor.method=low-rank")
    cli("run", write_run(tmp_path, PLATE), *options)
    command("run", tmp_path, "--out", tmp_path / "ranks", *options, *sets(f"resources.split={split}"), ranks=2)
    alone, shared = (column(out / "instantons.csv", "log_prefactor") for out in (tmp_path, tmp_path / "ranks"))
    np.testing.assert_allclose(shared, alone, atol=1e-6)


@pytest.mark.slow
def test_fields_between_walls_are_not_split(tmp_path):
    done = command("run", write_run(tmp_path, PLATE), *sets("resources.split=fields"), ranks=2, status=2)
    assert "fields between walls cannot be split" in done.stderr and not (tmp_path / "store").exists()
