"""The result of a search."""

import functools
import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._dynamics.path import Expansion, Path, states_along
from .._dynamics.problem import Problem
from .resolution import NoiseHistory


def scalar_if_single(values: Array) -> Any:
    """What users see of a target or slope: a number if d′ = 1, otherwise an array."""
    return float(values[0]) if len(values) == 1 else values


@dataclass(eq=False, repr=False)
class Instanton:
    """The most likely path to a target. The fields are listed in docs/api.md."""

    problem: Problem
    target: Any
    action: float
    slope: Any
    noise: Array
    residual: float
    constraint_residual: float
    status: str = "ok"
    advice: str = ""
    warnings: list[str] = field(default_factory=list)
    iterations: int = 0
    gradients: int = 0
    eigenvalue: float = math.nan
    zero_modes: int = 0
    copies: int = 1
    spectral_tail: float = math.nan
    step_error: float = math.nan
    alternatives: list["Instanton"] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"Instanton(target={self.target}, action={self.action:.7g}, slope={self.slope}, status={self.status!r})"

    @property
    def times(self) -> Array:
        return self.problem.times

    @functools.cached_property
    def u(self) -> Array:
        """The path in physical space, at every time."""
        return self._u_at(np.arange(self.problem.steps + 1))

    @functools.cached_property
    def p(self) -> Array:
        """The conjugate momentum in physical space: the forcing is χp, a convolution on a grid."""
        return self._p_at(np.arange(self.problem.steps + 1))

    def _u_at(self, nodes: Any) -> Array:
        return self.problem.equation.to_physical(states_along(self.problem, self.noise, nodes))

    def _p_at(self, nodes: Any) -> Array:
        grid = self.problem._grid
        momenta = Path(self.problem, self.noise).momenta(np.atleast_1d(self.slope), nodes)
        return self.problem.equation.to_physical(momenta if grid is None else momenta / grid.length**grid.dimension)

    def _summary(self) -> dict[str, Any]:
        """The fields that are small."""
        return {
            f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("problem", "noise", "alternatives")
        }

    def _parts(self) -> tuple[list[dict[str, Any]], Array]:
        """The summaries and the noises of this instanton and its alternatives."""
        branches = [self, *self.alternatives]
        return [branch._summary() for branch in branches], np.array([branch.noise for branch in branches])

    @staticmethod
    def _from_parts(problem: Problem, summaries: list[dict[str, Any]], noises: Array) -> "Instanton":
        first, *others = (
            Instanton(problem, noise=noise, **summary) for summary, noise in zip(summaries, noises, strict=True)
        )
        first.alternatives = others
        return first

    def __post_init__(self) -> None:
        self.target, self.slope = (scalar_if_single(np.atleast_1d(value)) for value in (self.target, self.slope))

    def _expansion(self) -> Expansion:
        return Expansion(Path(self.problem, self.noise), np.atleast_1d(self.slope))

    @property
    def _history(self) -> NoiseHistory:
        return NoiseHistory(self.noise, self.problem._noise.labels, self.problem.duration)
