"""The observable along an instanton with its variance, for the figure of the path."""

import numpy as np

from .._core.errors import ComputationError
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._prefactor.variance import fluctuation_variance
from .point import Point, rebuilt


def add_band(level: Level, point: Point) -> bool:
    """Add the observable along the path and its variance, unless they are there or would be costly."""
    arrays = point.arrays
    if "xi" not in arrays or "band" in arrays or level.planner.points > 1024 or level.planner.slabs > 1:
        return False
    try:
        instanton = rebuilt(point, level)
    except ComputationError:
        return False
    level = instanton.level
    nodes = instanton.level.mesh.spread(25)
    if level.planner.product_bytes > 2**23 or level.planner.points > 1024:
        return False
    discrete = Discretisation(level)
    times = level.mesh.times[nodes]
    states = discrete.states(instanton.noise, nodes)
    values = [discrete.observable.at_time(t).values(u[None]) for t, u in zip(times, states, strict=True)]
    arrays = arrays | {
        "band_time": times,
        "band": np.vstack(values),
        "band_variance": fluctuation_variance(instanton, times),
    }
    point.source = arrays
    return True
