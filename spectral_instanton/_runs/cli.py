"""The command line. Heavy imports wait until the arguments are known to be right."""

import argparse
import atexit
import gc
import logging
import math
import os
import sys
from collections.abc import Sequence

from .._core.errors import ComputationError, InputError, StorageError
from .._core.memory import collector_paused
from .._core.progress import LogHandler
from .._core.version import __version__
from .stopping import StopRequest, seconds

# Those of `templates`, which is slow to import.
_TEMPLATES = (
    "burgers, kdv, heat, kuramoto-sivashinsky, kpz, allen-cahn, cahn-hilliard, ginzburg-landau, nonlinear-schrodinger, "
    "boussinesq, beta-plane, surface-quasi-geostrophy, shell-model, navier-stokes, mhd, two-mode, gradient-system, "
    "ornstein-uhlenbeck, channel, rayleigh-benard, text, own"
)
# The commands that take long, share their work among ranks, and can be stopped and resumed.
_COMPUTING = ("run", "verify")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "spectral-instanton",
        description="Far tails of probability densities in stochastic equations, from instantons.",
        epilog="Exit status: 0 done, 1 some points failed, 2 bad input, 75 stopped early and can be resumed.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    run = command("run", "compute a run or a study, or continue it")
    for sub in (run, command("check", "validate a run file, and estimate memory and work")):
        sub.add_argument("path", metavar="PATH", help="a run.toml, or its directory")
        sub.add_argument("--out", metavar="DIR", help="where results go (default: beside the run file)")
        sub.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="override a setting")
    run.add_argument("--overwrite", action="store_true", help="replace results that were made with other settings")
    verify = command("verify", "check the results of a run or a study against Monte Carlo samples")
    verify.add_argument("path", metavar="DIRECTORY", help="the directory of the results")
    verify.add_argument("--samples", type=int, metavar="N", help="for each target, branch and noise strength")
    verify.add_argument("--seed", type=int, metavar="N", help="of the random paths")
    for sub in (run, verify):
        sub.add_argument("--max-time", metavar="TIME", help="stop with status 75 after seconds, 15m, 2h or HH:MM:SS")
    run.add_argument("--index", type=int, metavar="N", help="do only run N of a study, counted from 0")
    init = command("init", "write a commented run file")
    init.add_argument("equation", metavar="EQUATION", help=f"one of {_TEMPLATES}")
    init.add_argument("directory", metavar="DIR", nargs="?", default=".")
    for sub in (command("status", "tell how far a run or a study is"), command("plot", "draw the figures again")):
        sub.add_argument("path", metavar="PATH", help="the directory of the results")
    command("info", "show versions, the MPI library, threads and the FFT path")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    log = logging.getLogger("spectral_instanton")
    team = None
    log.handlers = [LogHandler()]
    log.propagate = False
    try:
        if arguments.command not in _COMPUTING:
            from . import commands

            log.setLevel(logging.INFO if arguments.command == "check" else logging.WARNING)
            return int(getattr(commands, arguments.command)(arguments))
        request = StopRequest(math.inf if arguments.max_time is None else seconds(arguments.max_time))
        request.listen()
        # BLAS would start a thread for every core on import. A run raises this if it is asked to.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # Imports make many objects and no garbage, so the collector's passes over them are wasted.
        with collector_paused():
            from .._core.parallel import team_for
            from . import commands

            gc.freeze()
        # As are its last passes, when the process ends.
        atexit.register(gc.freeze)
        team = team_for()
        request.listen()  # some MPI libraries install handlers of their own
        log.setLevel(logging.INFO if team.leads else logging.WARNING)
        return int(getattr(commands, arguments.command)(arguments, team, request))
    except MemoryError:
        if team is not None and team.size > 1:
            raise
        print(
            "error: out of memory. Finished work is kept: lower resources.memory, or raise the limit", file=sys.stderr
        )
        return 1
    except (InputError, StorageError, ComputationError) as error:
        if team is None or team.leads:
            print(f"error: {error}", file=sys.stderr, flush=True)
        if team is not None:
            team.wait_for_all()  # a launcher ends the job when the first rank leaves with an error
        return 1 if not isinstance(error, InputError) and arguments.command in _COMPUTING else 2
