import logging
import threading

from spectral_instanton._core import progress


def test_only_a_long_wait_is_explained(monkeypatch, caplog):
    said = threading.Event()
    caplog.set_level(logging.INFO, "spectral_instanton")
    monkeypatch.setattr(progress._log, "info", lambda _message: said.set())
    monkeypatch.setattr(progress, "_PATIENCE", 600)
    with progress.waiting_for("something brief"):
        pass
    assert not said.is_set()
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    with progress.waiting_for("something long"):
        assert said.wait(60)
