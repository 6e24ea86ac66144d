"""The result of a search."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.codec import storable
from .._core.display import Shown
from .._core.findings import Findings, Judged, verdict_repr
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._dynamics.path import Expansion, Path
from .._dynamics.problem import Problem, problem_at
from .history import NoiseHistory
from .resolution import LocalErrors
from .search import Waypoint


def scalar_if_single(values: Array) -> Any:
    """What users see of a target or slope: a number if d′ = 1, otherwise an array."""
    return float(values[0]) if len(values) == 1 else values


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Instanton(Judged, Shown):
    """The most likely path to a target. The fields are listed in docs/api.md."""

    level: Level
    target: Any
    action: float
    slope: Any
    noise: Array
    residual: float
    constraint_residual: float
    findings: Findings = ()
    iterations: int = 0
    gradients: int = 0
    eigenvalue: float = math.nan
    zero_modes: int = 0
    copies: int = 1
    spectral_tail: float = math.nan
    step_error: float = math.nan
    action_error: float = math.nan
    searched: str = ""
    # See `action_of_drift`.
    drift_action: float = 0.0
    # Of given steps, if they have been estimated on this level.
    local_errors: LocalErrors | None = None
    alternatives: list["Instanton"] = field(default_factory=list)
    # u and p as state vectors at every node, (2, nodes, size), where the noise alone would not give them again.
    track: Array | None = None

    def __repr__(self) -> str:
        return f"Instanton(target={self.target}, action={self.action:.7g}, slope={self.slope}, {verdict_repr(self)})"

    @property
    def problem(self) -> Problem:
        """With the times and the grid of this path."""
        return problem_at(self.level)

    @property
    def times(self) -> Array:
        return self.level.mesh.times.copy()

    @functools.cached_property
    def u(self) -> Array:
        """The path in physical space, at every time."""
        return u_at(self, Discretisation(self.level), range(len(self.times)))

    @property
    def fields(self) -> dict[str, Array]:
        """`u` by the names of the unknowns. Complex ones are complex."""
        return self.level.model.shown.by_name(self.u)

    @functools.cached_property
    def p(self) -> Array:
        """The conjugate momentum in physical space: the forcing is χp, a convolution on a grid."""
        return p_at(self, Discretisation(self.level), range(len(self.times)))

    def __post_init__(self) -> None:
        for name in ("target", "slope"):
            object.__setattr__(self, name, scalar_if_single(np.atleast_1d(getattr(self, name))))


def _between(at_nodes: Callable[[Array], Array], places: Any) -> Array:
    """At places along the mesh, which may lie between its nodes."""
    below = np.floor(places).astype(int)
    above = np.ceil(places).astype(int)
    nodes = np.union1d(below, above)
    values = at_nodes(nodes)
    if (below == above).all():
        return values
    left = values[np.searchsorted(nodes, below)]
    right = values[np.searchsorted(nodes, above)]
    return left + (places - below)[:, None] * (right - left)


def states_at(instanton: Instanton, discrete: Discretisation, nodes: Any) -> Array:
    nodes = np.asarray(nodes) % (discrete.steps + 1)
    return discrete.states(instanton.noise, nodes) if instanton.track is None else instanton.track[0, nodes]


def u_at(instanton: Instanton, discrete: Discretisation, places: Any) -> Array:
    times = np.interp(np.mod(places, discrete.steps + 1), np.arange(discrete.steps + 1), discrete.mesh.times)
    return discrete.model.to_physical(_between(functools.partial(states_at, instanton, discrete), places), times)


def p_at(instanton: Instanton, discrete: Discretisation, places: Any) -> Array:
    if instanton.track is None:
        momenta: Any = functools.partial(Path(discrete, instanton.noise).momenta, np.atleast_1d(instanton.slope))
    else:
        momenta = instanton.track[1].__getitem__
    return discrete.model.variations(_between(momenta, places) / discrete.space.volume)


def as_waypoint(instanton: Instanton) -> Waypoint:
    return Waypoint(np.atleast_1d(instanton.target), instanton.noise.ravel(), instanton.level)


def _multiplier(instanton: Instanton, path: Path) -> Array:
    """The slope on the instanton's own mesh, which an extrapolated one is not."""
    if instanton.level.accuracy.automatic:
        return np.linalg.solve(path.gradient @ path.gradient.T, path.gradient @ path.noise)
    return np.atleast_1d(instanton.slope)


def expansion_of(instanton: Instanton, discrete: Discretisation | None = None) -> Expansion:
    path = Path(discrete or Discretisation(instanton.level), instanton.noise)
    return Expansion(path, _multiplier(instanton, path))


def history_of(instanton: Instanton) -> NoiseHistory:
    return NoiseHistory(instanton.noise, instanton.level.model.labels, instanton.level.mesh)
