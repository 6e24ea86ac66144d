import logging
import signal
from types import SimpleNamespace

import numpy as np
import pytest

from spectral_instanton._runs.cli import main


@pytest.fixture
def cli(capsys):
    """The command line inside this process, which is quicker than starting one."""
    log = logging.getLogger("spectral_instanton")
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)}

    def run(*arguments, status=0):
        capsys.readouterr()
        returned = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert status is None or returned == status, out + err
        return SimpleNamespace(status=returned, out=out, err=err)

    yield run
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture(autouse=True)
def nan_is_no_agreement(monkeypatch):
    """NumPy's comparison passes where both sides are NaN. One that has no other entries compares nothing."""
    compare = np.testing.assert_allclose

    def assert_allclose(actual, desired, *arguments, **options):
        __tracebackhide__ = True
        compare(actual, desired, *arguments, **options)
        assert not (np.size(actual) and np.isnan(actual).all()), "all values are NaN"

    monkeypatch.setattr(np.testing, "assert_allclose", assert_allclose)
