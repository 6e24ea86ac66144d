"""Large problems: symmetry sectors, weak directions, threads, and fields that real ranks share."""

import functools
import json
import os
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from helpers import FLOW_RUN, ROOT, column, command, launcher, sets, write_run
from hypothesis import given, settings
from hypothesis import strategies as st

import spectral_instanton as si
from spectral_instanton._physics.sectors import Reflection, Sectors


@settings(deadline=None, derandomize=True, max_examples=20)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_sectors_are_orthogonal_and_diagonalise_the_reflections(seed, count):
    random, cube = np.random.default_rng(seed), np.arange(2 * 3 * 4 * 3).reshape(2, 3, 4, 3)
    signs = (random.choice([-1.0, 1.0], 2).repeat(36) for _ in range(count))
    reflections = [Reflection(np.flip(cube, 1 + axis).ravel(), sign) for axis, sign in enumerate(signs)]
    sectors = Sectors(reflections, cube.size)
    basis = sectors.joined(np.eye(cube.size))
    assert np.allclose(basis @ basis.T, np.eye(cube.size)) and np.allclose(sectors.separated(basis), np.eye(cube.size))
    for index, part in enumerate(sectors.parts):
        for bit, reflection in enumerate(reflections):
            assert np.allclose(reflection(basis[part]), (-1) ** (index >> bit & 1) * basis[part])


@pytest.mark.parametrize(
    ("equation", "observable", "target", "options", "count"),
    [
        (si.navier_stokes(10, 3), "strain", -2, {}, 8),
        (si.navier_stokes(10, 3), "vorticity", 3, {}, 4),
        (si.navier_stokes(10, 3), "strain", -2, {"initial": lambda x, y, z: [np.sin(y + 1), 0 * x, 0 * x]}, 2),
        (si.navier_stokes(16), ["u[0]", "u[1]"], [1, 0], {"random_initial": si.flat_band(1)}, 2),
        (si.burgers(32), "gradient", -5, {"memory": 0.2515}, 2),
        (si.burgers(16), "energy", 1, {}, None),
        (si.kdv(32), "value", 0.5, {}, 1),
    ],
)
def test_sectors_change_nothing(equation, observable, target, options, count):
    found = []
    for sectors in (True, False):
        problem = si.Problem(equation, si.mexican_hat(k_max=1.5), observable, steps=24, sectors=sectors, **options)
        instanton = si.find_instanton(problem, target, survey=False)
        found.append((instanton, si.prefactor(instanton, "low-rank")))
        found[-1] += (si.prefactor(instanton, "fredholm", tolerance=1e-3),) * ("memory" not in options)
    (instanton, *packed), (other, *plain) = found
    assert count in (None, packed[0].details["sectors"]) and plain[0].details["sectors"] == 1
    assert instanton.eigenvalue == pytest.approx(other.eigenvalue, abs=0.02)
    for one, two, tolerance in zip(packed, plain, (1e-6, 2e-3), strict=False):
        assert one.log_prefactor == pytest.approx(two.log_prefactor, abs=tolerance)


@pytest.mark.parametrize("method", ["riccati", "radon"])
@pytest.mark.parametrize(
    ("equation", "observable", "target", "options", "count"),
    [
        (si.navier_stokes(7, 3), "strain", -2, {}, 8),
        (si.navier_stokes(16), ["u[0]", "u[1]"], [1, 0], {"random_initial": si.flat_band(1)}, 2),
        (si.burgers(32), "gradient", -5, {"memory": 0.2515}, 2),
        (si.equations("dt(u) = lap(u) - u**2 + (1 + u)*eta", points=16, calculus="ito"), "u", 1, {}, 2),
    ],
)
def test_sectors_change_nothing_in_the_dense_methods(method, equation, observable, target, options, count):
    found = []
    for sectors in (True, False):
        forcing = si.flat_band(1.5, mean=False)
        problem = si.Problem(equation, forcing, observable, steps=24, sectors=sectors, **options)
        found.append(si.prefactor(si.find_instanton(problem, target, survey=False), method))
    assert [one.details["sectors"] for one in found] == [count, 1]
    assert found[0].log_prefactor == pytest.approx(found[1].log_prefactor, abs=1e-8)


def test_weak_directions_are_left_out_within_the_estimate():
    instanton = si.find_instanton(si.Problem(si.navier_stokes(32), si.mexican_hat(), "strain", steps=40), -8)
    exact, loose = si.prefactor(instanton, "riccati"), si.prefactor(instanton, "low-rank", tolerance=1e-5)
    assert loose.details["directions"] < instanton.problem.rank / 2
    assert 0 < abs(loose.log_prefactor - exact.log_prefactor) < loose.error < 3e-3


def test_each_quantity_may_have_its_own_tolerance():
    problem = si.Problem(si.burgers(32), si.mexican_hat(), "gradient", steps="auto", tolerance=[1e-2, 1e-5])
    point, exact = (si.solve(one, [-8])[0] for one in (problem, problem.replace(tolerance=1e-6)))
    assert abs(point.log_prefactor - exact.log_prefactor) < point.log_prefactor_error < 2e-5


def test_a_rotation_that_only_the_box_breaks_is_named():
    """The gradient's length is largest along any direction."""
    equation = si.equations("dt(c) = lap(c) - c + c**2/4 + eta", points=24, dimension=2, length=7.0)
    problem = si.Problem(equation, si.mexican_hat(), "dx(c)**2 + dy(c)**2", steps=40)
    point = si.solve(problem, [4.0], survey=False)[0]
    assert "about the z axis" in point.advice + "".join(point.warnings)


def test_threads_overrule_the_environment():
    code = (
        "import os, spectral_instanton as si\n"
        "problem = si.Problem(si.navier_stokes(48, 3), si.mexican_hat(k_max=1), 'strain', steps=1, threads=2)\n"
        "before = len(os.listdir('/proc/self/task'))\n"
        "problem.drift(problem.level.model.probe)\n"
        "print(len(os.listdir('/proc/self/task')) - before)"
    )
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    assert int(subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True).stdout) >= 1


@functools.cache
def results_on(ranks):
    arguments = [*launcher(ranks), sys.executable, ROOT / "tests/slab_script.py"]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("ranks", [2, *(pytest.param(count, marks=pytest.mark.slow) for count in (3, 4))])
def test_slabs_change_nothing(ranks):
    (expected,) = results_on(1)
    for found in results_on(ranks):
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-6, err_msg=name)


def test_ranks_without_forced_modes_or_couplings_or_any_modes(tmp_path, cli):
    """Of four ranks, the first holds ky = 0, the third nothing that is forced, and the last no mode."""
    text = """
        [model]
        equations = [
            "dt(a) = lap(a) + dy(b) + a*b + 2*eta1",
            "dt(b) = 3*lap(b) - b + dy(a) + lap(eta2)",
        ]
        points = 8
        dimension = 3
        [forcing]
        spectrum = "mexican-hat"
        k_max = 1.5
        [observable]
        expression = "a + b"
        [time]
        steps = 8
        [instanton]
        targets = [0.2]
        [prefactor]
        method = "low-rank"
        tolerance = 1e-10
        [output]
        figures = false
    """
    run, out = write_run(tmp_path, text), tmp_path / "slabs"
    cli("run", run)
    command("run", run, "--out", out, *sets("resources.split=fields"), ranks=4)
    whole, split = si.load(run)[0], si.load(out)[0]
    assert (split.action, split.log_prefactor) == pytest.approx((whole.action, whole.log_prefactor), rel=1e-6)
    np.testing.assert_allclose(split.arrays["u"], whole.arrays["u"], atol=1e-8)


@pytest.mark.parametrize(
    ("terms", "spectrum", "message"),
    [
        ("multiplier(1/(ky**2 - 25), c) + eta", "exp(-k**2)", "linear is not finite"),
        ("multiplier(1/(ky**2 - 25), eta)", "exp(-k**2)", "noise is not finite"),
        ("eta", "exp(-k**2)*(24 - ky**2)", "none negative"),
    ],
)
def test_a_fault_on_the_modes_of_one_rank_stops_all(terms, spectrum, message, tmp_path):
    text = f"""
        model = {{ equations = "dt(c) = lap(c) + {terms}", points = 16, dimension = 3 }}
        forcing.spectrum = "{spectrum}"
        observable.expression = "c"
        time.steps = 8
        instanton.targets = [0.2]
        resources.split = "fields"
    """
    assert message in command("run", write_run(tmp_path, text), ranks=2, status=2).stderr


@pytest.mark.slow
def test_a_run_on_slabs_resumes_on_other_ranks(tmp_path, cli):
    run, out = write_run(tmp_path, FLOW_RUN), tmp_path / "slabs"
    options = sets("resources.split=fields", "resources.checkpoint_interval=0", "sampling.samples=10")
    cli("run", run, *options)
    arguments = [*launcher(2), sys.executable, "-m", "spectral_instanton", "run", run, "--out", out, *options]
    with subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and len(list(out.glob("store/checkpoints/*~*"))) < 3:
            pass
        process.terminate()
    assert process.returncode == 75 and list(out.glob("store/checkpoints/*~*"))
    for ranks in (0, 2):
        copy = shutil.copytree(out, tmp_path / str(ranks))
        assert "resuming" in command("run", run, "--out", copy, *options, ranks=ranks).stderr
        for file, name in (("instantons.csv", "log_prefactor"), ("sampling.csv", "count")):
            np.testing.assert_allclose(column(copy / file, name), column(run / file, name), rtol=0, atol=1e-7)
        assert not list(copy.glob("store/checkpoints/*"))


@pytest.mark.parametrize("dimension", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_large_fields_reach_the_same_files_in_pieces(dimension, tmp_path, cli):
    run, out = write_run(tmp_path, FLOW_RUN), tmp_path / "pieces"
    options = sets("resources.split=fields", f"model.dimension={dimension}", "model.points=10", "time.steps=10")
    options += sets("output.figures=true", "instanton.targets=[-1]", "sampling.samples=2")
    cli("run", run, *options)
    code = (
        "import sys, numpy as np, spectral_instanton as si\n"
        "from spectral_instanton._core import spill\n"
        "from spectral_instanton._runs.cli import main\n"
        "spill.LARGE, spill.PIECE = 1000, 300\n"
        "assert main(sys.argv[1:]) == 0 and isinstance(si.load(sys.argv[4])[0].arrays['u'], np.memmap)"
    )
    subprocess.run([*launcher(2), sys.executable, "-c", code, "run", run, "--out", out, *options], check=True)
    for file, names in (("results.h5", "up"), ("fields.h5", ["u_0/1", "p_0/1"])):
        with h5py.File(run / file) as whole, h5py.File(out / file) as pieces:
            for name in names:
                np.testing.assert_allclose(pieces[name], whole[name], atol=1e-5 * np.abs(whole[name]).max())
    assert (out / "spectrum.png").exists()


def test_slabs_are_chosen_where_nothing_else_fits_and_refused_with_reasons(tmp_path):
    run, small = write_run(tmp_path, FLOW_RUN), sets("model.points=160", "time.steps=12", "instanton.survey=false")
    small += sets("instanton.targets=[-0.1]", "resources.memory=0.27")
    assert "GiB" in command("run", run, *small, status=2).stderr
    assert "share the fields" in command("run", run, *small, ranks=2).stderr
    for change, reason in (("prefactor.method=radon", "whole matrices"), ("time.duration=inf", "stationary")):
        assert reason in command("run", run, *sets("resources.split=fields", change), ranks=2, status=2).stderr
