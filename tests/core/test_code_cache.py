import ctypes
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import spectral_instanton as si
from spectral_instanton._core import code_cache
from spectral_instanton._core.fingerprint import fingerprint
from spectral_instanton._core.jit import Callback, call, entry
from spectral_instanton._physics import codegen, graph

SOURCE = """
SCALE = 2.0
def helper(x):
    return SCALE * x
def linked(x):
    return x + 1
def unrelated(x):
    return x - 1
def kernel(x):
    return helper(x) + linked(x)
"""


def key_of(source, path="a.py"):
    scope = {"__name__": "spectral_instanton.trial"}
    exec(compile(source, path, "exec"), scope)
    return fingerprint(scope["kernel"], stand_ins={scope["linked"]: "its signature"})


@pytest.mark.parametrize(("old", "new"), [("2.0", "3.0"), ("SCALE * x", "SCALE / x"), (") + l", ") - l")])
def test_the_key_follows_what_goes_into_the_code(old, new):
    assert key_of(SOURCE.replace(old, new)) != key_of(SOURCE)


@pytest.mark.parametrize(("old", "new"), [("x + 1", "x + 2"), ("x - 1", "x - 2"), ("SCALE =", "# Why\n\nSCALE =")])
def test_the_key_ignores_all_else(old, new):
    assert key_of(SOURCE.replace(old, new), "elsewhere/b.py") == key_of(SOURCE)


def test_the_key_of_generated_code_follows_the_graph(monkeypatch):
    before = fingerprint(codegen.add_kernels, stand_ins={})
    monkeypatch.setattr(graph.Graph, "adjoint", graph.Graph.tangent)
    assert fingerprint(codegen.add_kernels, stand_ins={}) != before


def test_no_damaged_entry_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "cache_directory", lambda: tmp_path)
    stored = code_cache._Entry("kernel", "key")
    stored.write(b"machine code")
    whole = stored.path.read_bytes()
    assert stored.read() == b"machine code"
    for place in range(len(whole)):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            stored.path.write_bytes(damaged)
            assert stored.read() is None


@pytest.mark.slow
def test_copies_share_a_cache_but_processors_and_bounds_checks_do_not(tmp_path):
    script = "import spectral_instanton as si\n"
    script += "assert list(si.Problem(si.two_mode(), si.covariance([1, 1]), 'value').drift([1, 2])) == [3, 7]"

    def entries_after(copy, **settings):
        shutil.copytree(Path(si.__file__).parent, tmp_path / copy / "spectral_instanton", copy_function=shutil.copy)
        settings |= {"SPECTRAL_INSTANTON_CACHE": str(tmp_path / "cache")}
        subprocess.run([sys.executable, "-c", script], env=os.environ | settings, cwd=tmp_path / copy, check=True)
        return len(list(tmp_path.rglob("*.nbc")))

    count = entries_after("first", NUMBA_BOUNDSCHECK="0")
    assert count and entries_after("second", NUMBA_BOUNDSCHECK="0") == count
    assert entries_after("checked", NUMBA_BOUNDSCHECK="1") == 2 * count
    assert entries_after("older", NUMBA_BOUNDSCHECK="0", NUMBA_CPU_NAME="generic") == 3 * count


@entry
def signal_then_call(send: int, number: int, callback: int) -> None:
    call(send, (number,))
    call(callback, (0,))


def test_an_interrupt_in_compiled_code_survives_the_next_callback():
    send = ctypes.cast(getattr(ctypes.CDLL(None), "raise"), ctypes.c_void_p).value
    calls = []
    callback = Callback(calls.append, 1)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal_then_call(send, int(signal.SIGINT), callback.address)
    finally:
        signal.signal(signal.SIGINT, before)
    signal_then_call(send, 0, callback.address)
    assert calls == [0]
