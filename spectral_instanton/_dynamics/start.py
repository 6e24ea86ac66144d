"""Whether the formulas of an equation mean anything in its initial state, which is zero unless the user gives one."""

import numpy as np

from .._core.errors import ComputationError
from . import sweeps
from .discretisation import Discretisation


def require_defined_start(discrete: Discretisation) -> None:
    """Otherwise shorter steps would be tried in vain, and the path be said to blow up."""
    model = discrete.model
    time = -discrete.mesh.duration
    with np.errstate(all="ignore"):
        drift = discrete.operator(sweeps.VALUE, model.initial[None], None, time)
        slope = discrete.operator(sweeps.TANGENT, model.probe[None], discrete.base_at(model.initial), time)
    has_value, has_slope = discrete.space.all_finite(np.vstack([drift, slope]))
    # Only the choice of steps needs the slope at the very start.
    if not has_value or (not has_slope and discrete.level.accuracy.auto_steps):
        missing = "derivative" if has_value else "value"
        raise ComputationError(
            f"the equation has no {missing} in the initial state, as with log(0), 1/0, 0/0 or a quotient of "
            "exponentials that overflow: give an initial state where it has one (the default is zero), or write the "
            "formula without the division, as with tanh",
            "blow-up",
        )
