"""Our shortcuts through numba must not change what compiled code means."""

import copy
import importlib
import itertools
import pkgutil
from typing import NamedTuple

import numba
import numpy as np
import pytest

import spectral_instanton as si
from spectral_instanton._core import jit
from spectral_instanton._core.jit import entry, flat, inner, leaf
from spectral_instanton._core.jit_types import Array3, Rows, Vector, by_reference


@leaf
def describe(view, out):
    out[0], out[1], out[2] = len(view), view.size, view.strides[0]
    for i in range(view.size):
        out[3 + i] = flat(view)[i]


@entry
def views(array: Array3, start: int, stop: int, index: int, out: Rows) -> None:
    describe(array[start:stop], out[0])
    describe(array[start:], out[1])
    describe(array[index][:stop], out[2])
    describe(array[-1][np.uint32(1)][start:stop], out[3])


def test_views_are_those_of_numpy():
    array = np.arange(24.0).reshape(3, 2, 4)
    for start, stop, index in itertools.product(range(-5, 6), range(-5, 6), (-3, 0, 2)):
        views(array, start, stop, index, out := np.zeros((4, 27)))
        expected = (array[start:stop], array[start:], array[index][:stop], array[-1][1][start:stop])
        for row, view in zip(out, expected, strict=True):
            assert row[: 3 + view.size].tolist() == [len(view), view.size, view.strides[0], *view.flat]
    if numba.config.BOUNDSCHECK:
        with pytest.raises(IndexError):
            views(array, 0, 1, 3, out)


class Part(NamedTuple):
    on: bool
    rows: Rows


@by_reference
class Whole(NamedTuple):
    count: int
    part: Part
    factor: float


@inner
def cannot_be_compiled(out: Vector) -> None:
    out[0] = out.no_such_attribute


@entry
def branches(whole: Whole, out: Vector) -> None:
    if whole.part.on:
        cannot_be_compiled(out)
    out[0] = whole.count + whole.factor * whole.part.rows[1, 2]


def test_only_what_is_reached_is_compiled():
    rows, out = np.arange(6.0).reshape(2, 3), np.zeros(1)
    with pytest.raises(numba.TypingError, match="no_such_attribute"):
        branches(Whole(7, Part(True, rows), 0.5), out)
    assert out[0] == 0
    branches(Whole(7, Part(False, rows), 0.5), out)
    assert out[0] == 9.5


def test_other_types_are_refused_also_after_a_good_call():
    good = Whole(7, Part(False, np.ones((2, 3))), 0.5)
    for whole in (good, good, copy.deepcopy(good), good._replace(count=np.int64(7))):
        branches(whole, out := np.zeros(1))
        assert out[0] == 7.5
    read_only = np.frombuffer(bytes(48))
    for rows in (np.zeros((2, 3), "f4"), np.zeros((3, 2)).T, np.zeros(6), read_only.reshape(2, 3)):
        with pytest.raises(TypeError):
            branches(good._replace(part=Part(False, rows)), np.zeros(1))
    for out in (np.zeros(4)[::2], np.zeros((1, 1)), np.zeros(1, int), np.zeros(1, ">f8"), read_only, None):
        with pytest.raises(TypeError):
            branches(good, out)


@pytest.mark.slow
def test_every_function_compiles_even_if_no_test_reaches_it():
    for module in pkgutil.walk_packages(si.__path__, "spectral_instanton."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    ours = [function for function in jit._interfaces if function.__module__.startswith("spectral_instanton")]
    assert len(ours) > 10
    for function in ours:
        assert jit._compile(function, no_cpython_wrapper=True).signatures
