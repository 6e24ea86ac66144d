"""Findings, and the codec that keeps them."""

import json
import math
from dataclasses import dataclass

import numpy as np
import pytest

from spectral_instanton._core import findings as f
from spectral_instanton._core.codec import cached, decode, encode
from spectral_instanton._core.errors import ComputationError
from spectral_instanton._core.monitor import Monitor


@dataclass
class Result(f.Judged):
    findings: tuple


def test_the_verdict_follows_from_the_findings():
    result = Result((f.passed("minimum"), f.warning("steps", "too long", "halve them"), f.not_checked("sampling")))
    assert (result.status, result.advice, result.warnings) == ("ok", "", ["too long: halve them"])
    assert (result.checked, result.unchecked) == (["minimum"], ["sampling"])
    failed = Result((*result.findings, f.failure_from("prefactor", ComputationError("it overflowed: wait", "blow-up"))))
    assert (failed.status, failed.advice, failed.findings[-1].remedy) == ("blow-up", "it overflowed: wait", "wait")


def test_only_a_newer_measurement_of_its_kind_removes_a_finding():
    doubts = f.warning("steps", "too long", "raise time.steps"), f.warning("branches", "lost", "raise time.steps")
    assert Result(f.updated(doubts, [f.passed("steps")])).warnings == ["lost: raise time.steps"]
    assert f.updated(doubts, [f.not_checked("steps")]) == doubts


def test_older_records_keep_their_verdict_and_claim_no_check():
    result = Result(f.stored_findings({"status": "saddle", "advice": "a: b", "warnings": ["c: d"]}))
    assert (result.status, result.advice, result.warnings, result.checked) == ("saddle", "a: b", ["c: d"], [])


def through_a_file(state):
    arrays = {name: value for name, value in state.items() if isinstance(value, np.ndarray)}
    return json.loads(json.dumps({name: state[name] for name in state.keys() - arrays.keys()})) | arrays


def test_the_codec_gives_back_what_it_was_given():
    value = {"type": (1, np.float64(0.1), None, "array"), "of": [np.eye(2), f.warning("a", "b", value=math.inf)]}
    back = decode(through_a_file(encode(value)))
    assert back["type"] == value["type"] and back["of"][1] == value["of"][1]
    np.testing.assert_array_equal(back["of"][0], np.eye(2))
    with pytest.raises(TypeError, match="not storable"):
        encode(object())


def test_finished_work_is_not_done_again_and_work_under_way_is():
    class Memory(Monitor, dict):
        keeps_state = True
        hold = dict.__setitem__
        recall = dict.get

    monitor = Memory({"under way": {"node": 3}})
    assert [cached(monitor, "under way", work) for work in (lambda: 1, lambda: 2)] == [1, 1]
