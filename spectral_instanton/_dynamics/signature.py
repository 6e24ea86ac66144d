"""The numbers by which a problem is recognised when work on it is resumed or extended."""

import numpy as np

from . import sweeps
from .discretisation import Discretisation
from .level import Level
from .mesh import Mesh
from .whole import unsplit


def signature(level: Level) -> dict[str, float]:
    """One number each for the drift, the observable and the forcing, which changes if they do.

    The names are keys of the run file. Format 1 had another number for a matrix χ, under "forcing.spectrum".
    """
    if level.planner.slabs > 1:
        return {f"{name} on a small grid": value for name, value in signature(unsplit(level)).items()}
    model = level.model
    discrete = Discretisation(level.with_mesh(Mesh.even(level.duration, 1)))
    any_time = -0.37 * level.duration
    forcing = "forcing.spectrum" if model.noise.matrix is None else "forcing.covariance"
    parts = {
        "model.name": model.linear.apply(model.probe) + discrete.operator(sweeps.VALUE, model.probe, None, any_time),
        "observable.name": discrete.observable.values(model.probe[None])[0],
        forcing: np.concatenate([factor.entries()[2] for factor, _ in model.parts]),
    }
    return {name: float(np.nansum(np.abs(part) * (2 + np.sin(np.arange(part.size))))) for name, part in parts.items()}
