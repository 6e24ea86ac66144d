"""Other threads and forks in the user's program."""

import multiprocessing
import subprocess
import sys
import threading

import numpy as np
import pyfftw
import pytest

import spectral_instanton as si
from spectral_instanton._spectral import fftw


def drift_with_threads():
    problem = si.Problem(si.navier_stokes(32), si.mexican_hat(), "vorticity", steps=2, threads=2)
    return problem.drift(np.random.default_rng(0).normal(size=problem.level.model.space.size))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_use_threads_again():
    expected = drift_with_threads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_allclose(pool.apply_async(drift_with_threads).get(60), expected, atol=1e-9)
    np.testing.assert_allclose(drift_with_threads(), expected, atol=1e-9)


def test_the_users_pyfftw_waits_while_we_plan():
    assert fftw.library()
    theirs = threading.Thread(target=pyfftw.builders.fft, args=(np.zeros(8, complex),))
    with fftw._planner_lock:
        theirs.start()
        theirs.join(0.2)
        assert theirs.is_alive()
    theirs.join()


BOTH_PLAN = """
import itertools, threading, numpy as np, pyfftw
from spectral_instanton._core.arrays import aligned_zeros
from spectral_instanton._spectral import fftw

def theirs():
    for n in itertools.takewhile(lambda n: not done.is_set(), itertools.count(100, 7)):
        signal = np.cos(np.arange(n)) + 0j
        assert np.allclose(pyfftw.builders.fft(signal, planner_effort="FFTW_MEASURE")(), np.fft.fft(signal))

done = threading.Event()
threading.Thread(target=theirs).start()
done.wait(0.1)
for n in range(101, 200, 3):
    source, target = aligned_zeros(2 * n), aligned_zeros(2 * n)
    plan = fftw.planner_kind()(1).plan([(n, 1, 1)], [], source, target, fftw.FORWARD)
    source[:] = np.cos(np.arange(2 * n))
    expected = np.fft.fft(source.view(complex))
    fftw.library().fftw_execute_dft(plan, source.ctypes.data, target.ctypes.data)
    assert np.allclose(target.view(complex), expected)
done.set()
"""


@pytest.mark.slow
def test_planning_beside_a_thread_that_was_planning_first(tmp_path, monkeypatch):
    monkeypatch.setenv("SPECTRAL_INSTANTON_CACHE", str(tmp_path))
    done = subprocess.run([sys.executable, "-c", BOTH_PLAN], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
