"""Public objects can be copied, sent to other processes and shared among threads."""

import copy
import gc
import multiprocessing
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from dynamics.test_equations import hand_written
from helpers import burgers, two_mode, write_run

import spectral_instanton as si
from spectral_instanton._core.threads import controller


def of_lambdas():
    equation = si.SPDE(si.Grid(16), linear=lambda k: k**2, pointwise=lambda u: u**2 / 2, outer=lambda k: 1j * k)
    observable = si.Observable(lambda u: u + u**3, inner=lambda k: 1j * k)
    return si.Problem(equation, si.spectrum(lambda k: k**-4), observable, steps=40, initial=lambda x: np.sin(x) / 9)


def numbers(problem, target=1.0):
    point = si.solve(problem, [target], strict=True)[0]
    return point.action, point.log_prefactor


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, through_pickle])
@pytest.mark.parametrize("make", [of_lambdas, hand_written, lambda: burgers(16, 40, "energy")])
def test_a_copy_outlives_its_original(make, duplicate):
    problem = duplicate(make())
    gc.collect()
    assert numbers(problem) == numbers(make())
    assert numbers(problem.replace(steps=20)) == numbers(make().replace(steps=20))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, through_pickle])
def test_every_kind_of_result_can_be_copied(duplicate, tmp_path):
    problem = of_lambdas()
    results = si.solve(problem, [-1, 0.5, 1])
    instanton = duplicate(results)[0].instanton
    assert si.prefactor(instanton).log_prefactor == results[0].log_prefactor
    si.save(results, tmp_path / "saved", figures=False)
    loaded = duplicate(si.load(tmp_path / "saved"))
    shutil.rmtree(tmp_path / "saved")
    np.testing.assert_array_equal(loaded[0].arrays["u"], results[0].arrays["u"])
    state = np.ones(problem.equation.size)
    for value, read in [
        (problem.equation, lambda equation: equation.replace(points=8).size),
        (problem.equation.grid, repr),
        (problem.forcing, lambda forcing: si.Problem(si.burgers(8), forcing, "value").rank),
        (problem.linearisation(state), lambda operator: operator.T @ state),
        (si.prefactor(instanton, times=[0]), lambda result: result.covariances[0].matrix),
        (results.density(1.0), lambda density: density.log_pdf(0.2)),
        (results.moments(1.0), lambda moments: moments.mean),
        (si.sample_direct(problem, 1.0, 50), lambda histogram: histogram.tail_probability(0)),
        (si.sample_ibis(instanton, 1.0, 50), lambda estimate: estimate.log_pdf),
        (si.filter_ibis(instanton, 1.0, 50), lambda path: path.mean),
        (si.ComputationError("why", "saddle"), lambda error: (str(error), error.status)),
    ]:
        np.testing.assert_equal(read(duplicate(value)), read(value))


def test_other_processes(tmp_path):
    (tmp_path / "m.py").write_text("def observable(u):\n    return u[0] + u[1] ** 2\n")
    write_run(tmp_path).joinpath("run.toml").write_text(
        (tmp_path / "run.toml").read_text().replace('"gradient"', '"m.py:observable"')
    )
    problems = [of_lambdas(), si.read_problem(tmp_path)]
    expected = [si.solve(problem, [1.0])[0] for problem in problems]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.starmap(si.solve, [(problem, [1.0]) for problem in problems])
    assert [results[0].action for results in found] == pytest.approx([point.action for point in expected])
    # joblib hands arrays over read-only once they exceed this size.
    jobs = (joblib.delayed(si.prefactor)(point.instanton) for point in expected)
    found = joblib.Parallel(2, max_nbytes=1)(jobs)
    assert [result.log_prefactor for result in found] == pytest.approx([point.log_prefactor for point in expected])


def test_threads_share_one_problem():
    problem, targets = burgers(32, 200), [-8, -4, 2, -6] * 3
    states = np.random.default_rng(0).standard_normal((8, 500, problem.equation.size))
    with controller().limit(limits=2, user_api="blas"), ThreadPoolExecutor(4) as pool:
        before = controller().info()
        assert list(pool.map(lambda a: numbers(problem, a), targets)) == [numbers(problem, a) for a in targets]
        np.testing.assert_array_equal(list(pool.map(problem.drift, states)), [problem.drift(u) for u in states])
        assert controller().info() == before


def test_a_problem_is_not_changed_through_what_it_was_given():
    initial = [1.0, 0.0]
    problem = two_mode(steps=20, initial=initial)
    initial[0] = 5.0
    problem.times[:] = 0
    assert numbers(problem.replace(steps=20)) == numbers(problem) == numbers(two_mode(steps=20, initial=[1, 0]))
