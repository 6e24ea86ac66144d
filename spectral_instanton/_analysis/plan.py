"""What is asked for at every target."""

from dataclasses import dataclass, field
from typing import Any

from .._core import checks
from .._core.errors import InputError
from .._instanton.search import SearchOptions
from .._prefactor.methods import PrefactorOptions

SPLITS = ("auto", "targets", "columns", "fields")


@dataclass
class Refinement:
    """How `solve` refines steps and points that were given as numbers.

    Args:
        tolerance: The error to reach: relative for the action, and absolute for log_prefactor.
        points: Whether the grid is refined as well as the step.
        duration: Whether T is doubled too, for the limit of long times.
        max_doublings: How often each of them may be doubled.
    """

    tolerance: float = 1e-3
    points: bool = True
    duration: bool = False
    max_doublings: int = 5

    def __post_init__(self) -> None:
        self.tolerance = checks.fraction("refine.tolerance", self.tolerance)
        self.points = checks.flag("refine.points", self.points)
        self.duration = checks.flag("refine.duration", self.duration)
        self.max_doublings = checks.count("refine.max_doublings", self.max_doublings, 2, 12)


@dataclass
class Plan:
    """Without `prefactor`, only the instanton is computed. Q is kept at `times`."""

    search: SearchOptions
    prefactor: PrefactorOptions | None
    refinement: Refinement | None = None
    start: Any = None
    split: str = "auto"
    snapshots: int | None = None
    times: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.split = checks.choice("split", self.split, SPLITS)
        if self.times and (self.prefactor is None or self.prefactor.method == "fredholm"):
            raise InputError("Q(t) at chosen `times` needs one of the Riccati methods for the prefactor")
