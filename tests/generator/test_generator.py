"""A seeded few of the generated problems, and the generator's own verdicts. `make generate` poses thousands."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import spectral_instanton as si

from .__main__ import family_of, summary
from .case import judge
from .families import FAMILIES
from .gaussian import propagators


@pytest.mark.parametrize(("name", "seed"), [(name, seed) for name in FAMILIES for seed in FAMILIES[name].QUICK])
def test_a_generated_problem_is_right_and_quiet(name, seed):
    outcome = judge(FAMILIES[name], seed)
    assert outcome.verdict == "right", "\n".join([*outcome.script, str(outcome)])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(100))
def test_no_generated_problem_is_wrong_without_a_warning(seed):
    outcome = judge(family_of(seed, list(FAMILIES)), seed, seconds=120)
    assert outcome.verdict not in ("wrong", "crashed"), "\n".join([*outcome.script, str(outcome)])


def _warned(draw):
    logging.getLogger("spectral_instanton").warning("a doubt")
    draw.claim("value", 1, 2, 0.1)


def _endless(draw):
    while True:
        pass


POSES = {
    "right": lambda draw: draw.claim("value", 1.05, 1, 0.1, estimate=0.01),
    "wrong": lambda draw: draw.claim("value", np.nan, 1, 0.1),
    "warned": _warned,
    "refused": lambda draw: draw.call("equations", "u = 1"),
    "crashed": lambda draw: 1 / 0,
    "stalled": _endless,
}


def test_each_verdict_is_given_and_counted():
    families = [SimpleNamespace(__name__="made", KIND="densities", pose=pose) for pose in POSES.values()]
    outcomes = [judge(family, 0, seconds=0.3 * (family.pose is _endless)) for family in families]
    assert [outcome.verdict for outcome in outcomes] == list(POSES)
    counts = summary(outcomes)
    assert "wrong without a warning: 1" in counts
    assert "automatic settings: 3 of 6" in counts
    assert "cover the error: 0 of 1" in counts


def test_the_script_of_a_case_repeats_it():
    outcome = judge(FAMILIES["linear_systems"], FAMILIES["linear_systems"].QUICK[0])
    names = {"si": si, "inf": np.inf}
    exec("\n".join(outcome.script), names)
    assert list(names.values())[-1][0].status == "ok"


def test_the_exact_moments_against_lyapunov():
    drift, chi = np.array([[-1.0, 3], [-0.5, -0.4]]), np.array([[1.0, 0.3], [0.3, 0.5]])
    flow, covariance = propagators(drift, chi, 1.7)
    stationary = solve_continuous_lyapunov(drift, -chi)
    assert flow == pytest.approx(expm(1.7 * drift), abs=1e-13)
    assert covariance == pytest.approx(stationary - flow @ stationary @ flow.T, abs=1e-13)
