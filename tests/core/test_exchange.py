"""Split fields pass through shared memory within a node, and through messages between nodes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import launcher


def ranks_that_share(ranks, *arguments, **variables):
    command = [*launcher(ranks), sys.executable, Path(__file__).with_name("exchange_script.py"), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, env=os.environ | variables)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.skipif("MPIEXEC" in os.environ, reason="a setting of MPICH")
def test_two_nodes_of_unequal_size():
    assert ranks_that_share(3, MPIR_CVAR_NUM_CLIQUES="2") == ["2", "1", "2"]


@pytest.mark.slow
def test_one_node():
    assert ranks_that_share(3) == ["3"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["", "missing"])
def test_messages_stand_in_if_one_rank_cannot_share(tmp_path, folder):
    assert ranks_that_share(2, tmp_path / folder) == ["1", "1"]
    assert not list(tmp_path.iterdir())
