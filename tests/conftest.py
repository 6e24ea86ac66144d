import logging
import signal
from types import SimpleNamespace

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
