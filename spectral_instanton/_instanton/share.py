"""Handing an instanton from one rank to the others."""

import numpy as np

from .._core.codec import shared
from .._core.errors import InputError
from .._core.parallel import Team
from .._dynamics.level import Level
from .instanton import Instanton


def share_instanton(level: Level, instanton: Instanton | None, team: Team) -> Instanton:
    """The first rank's instanton and its alternatives, on every rank. `level` is any of the same problem."""
    targets = [target for target in team.collect(None if instanton is None else instanton.target) if target is not None]
    if any(not np.array_equal(target, targets[0]) for target in targets):
        raise InputError("the ranks hold different targets: pass comm=MPI.COMM_SELF to work on them separately")
    return shared(team, instanton, level)
