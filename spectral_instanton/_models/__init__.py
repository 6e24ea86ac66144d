"""The built-in equations, written on the public interface as a user would write them."""

from collections.abc import Callable

from .. import Equation
from .fluid import navier_stokes
from .magnetohydrodynamics import mhd
from .ordinary import gradient_system, ornstein_uhlenbeck, two_mode
from .scalar import allen_cahn, burgers, heat, kdv, kpz, kuramoto_sivashinsky

_FIELDS = (burgers, kdv, heat, kuramoto_sivashinsky, kpz, allen_cahn, navier_stokes, mhd)
_SYSTEMS = (two_mode, gradient_system, ornstein_uhlenbeck)
# By the names that run files use.
EQUATIONS: dict[str, Callable[..., Equation]] = {
    make.__name__.replace("_", "-"): make for make in (*_FIELDS, *_SYSTEMS)
}
