"""Everything that is known of one target, in the form in which it is stored."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.errors import ComputationError
from .._core.findings import (
    VERDICT_FIELDS,
    Finding,
    Findings,
    Judged,
    failure,
    findings_as_json,
    stored_findings,
    verdict_repr,
)
from .._dynamics.discretisation import Discretisation
from .._dynamics.level import Level
from .._instanton.finder import Finder
from .._instanton.history import stored_histories
from .._instanton.instanton import Instanton, p_at, scalar_if_single, u_at
from .._instanton.search import SearchOptions


@dataclass(eq=False, repr=False)
class Point(Judged):
    """The result at one target. Unless `status` is "ok", `advice` says what to try. See docs/files.md.

    `branches` has a row for each distinct minimum, lowest first: action, log_prefactor, zero_modes, copies,
    eigenvalue, and then the slope.
    """

    target: Any
    action: float = math.nan
    slope: Any = math.nan
    log_prefactor: float = math.nan
    findings: Findings = ()
    zero_modes: int = 0
    copies: int = 0
    eigenvalue: float = math.nan
    residual: float = math.nan
    constraint_residual: float = math.nan
    iterations: int = 0
    gradients: int = 0
    spectral_tail: float = math.nan
    step_error: float = math.nan
    prefactor_method: str = ""
    prefactor_error: float = math.nan
    log_dirichlet: float = math.nan
    log_boundary: float = math.nan
    action_error: float = math.nan
    log_prefactor_error: float = math.nan
    searched: str = ""
    points: int = 0
    steps: int = 0
    duration: float = math.nan
    typical: float = math.nan
    branches: Array = field(default_factory=lambda: np.zeros((0, 0)))
    instanton: Instanton | None = None
    # The large arrays by name, or for a stored point what reads them when they are asked for.
    source: dict[str, Array] | Callable[[], dict[str, Array]] = field(default_factory=dict)

    def __repr__(self) -> str:
        values = f"target={self.target}, action={self.action:.7g}, log_prefactor={self.log_prefactor:.7g}"
        return f"Point({values}, {verdict_repr(self)})"

    @staticmethod
    def failed(target: Array, finding: Finding) -> "Point":
        return Point(target, slope=target * np.nan, findings=(finding,))

    @property
    def status(self) -> str:
        return super().status

    @status.setter
    def status(self, status: str) -> None:
        """Users strike a point out of a density this way, or take one in."""
        kept = [finding for finding in self.findings if finding.severity != "failure"]
        own = [] if status == "ok" else [failure("user", status, "the status was set by hand")]
        self.findings = (*kept, *own)

    @property
    def arrays(self) -> dict[str, Array]:
        """`time`, `u`, `p` and what else was recorded of the path; see docs/files.md."""
        return self.source if isinstance(self.source, dict) else self.source()

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not depend on a file that the original was read from."""
        return vars(self) | {"source": self.arrays}

    def __post_init__(self) -> None:
        self.target, self.slope = (scalar_if_single(np.atleast_1d(value)) for value in (self.target, self.slope))


SUMMARY_NUMBERS = [f.name for f in fields(Point) if f.name not in ("findings", "branches", "instanton", "source")]
# The columns of the table, in their order.
SUMMARY_FIELDS = [*SUMMARY_NUMBERS[:4], *VERDICT_FIELDS[:3], *SUMMARY_NUMBERS[4:], *VERDICT_FIELDS[3:]]
BRANCH_COLUMNS = ("action", "log_prefactor", "zero_modes", "copies", "eigenvalue")
SLOPE = len(BRANCH_COLUMNS)
# Times at which the fields are recorded by default, for an SDE and in one to three dimensions.
_SNAPSHOTS = (201, 51, 5, 2)


def summary_of(point: Point) -> dict[str, Any]:
    return {name: getattr(point, name) for name in SUMMARY_FIELDS}


def record_of(point: Point) -> dict[str, Any]:
    """The summary, and the findings that its verdict is derived from."""
    return summary_of(point) | {"findings": findings_as_json(point.findings)}


def recorded_point(record: Mapping[str, Any], branches: Array, source: Any) -> Point:
    """From a record of any format."""
    numbers = {name: record[name] for name in SUMMARY_NUMBERS if name in record}
    return Point(**numbers, findings=stored_findings(record), branches=branches, source=source)


def rebuilt(point: Point, level: Level, options: SearchOptions | None = None) -> Instanton:
    """The instanton and its alternatives, from the stored noise. If that has lost its meaning, by a new search."""
    arrays = point.arrays
    histories = stored_histories(arrays)
    if level.accuracy.automatic:
        level = level.with_mesh(histories[0].mesh).with_points(int(arrays["xi_points"]))
    if "xi_widths" in arrays:
        level = level.with_widths(arrays["xi_widths"])
    noises: list[Any] = [history.for_level(level) for history in histories]
    if noises[0] is None:
        found = Finder(level, options or SearchOptions()).find(np.atleast_1d(point.target))
        if not math.isclose(found.action, arrays["xi_branches"][0, 0], rel_tol=1e-5):
            raise ComputationError(f"the stored instanton for {point.target} was not found again: use --overwrite")
        return found
    shared = {"target": point.target, "residual": point.residual, "constraint_residual": point.constraint_residual}
    summaries: list[dict[str, Any]] = [
        shared
        | {
            "action": row[0],
            "zero_modes": int(row[2]),
            "copies": int(row[3]),
            "eigenvalue": row[4],
            "slope": row[SLOPE:],
        }
        for row in arrays["xi_branches"]
    ]
    first, *others = (
        Instanton(level, noise=noise, **summary) for summary, noise in zip(summaries, noises, strict=True)
    )
    return dataclasses.replace(first, findings=point.findings, track=arrays.get("xi_track"), alternatives=others)


def with_fields(point: Point, discrete: Discretisation, snapshots: int | None, duration: float) -> Point:
    """With u and p at times that are evenly spread over the last `duration`."""
    instanton = point.instanton
    if instanton is None or snapshots == 0:
        return point
    mesh = discrete.mesh
    count = snapshots or _SNAPSHOTS[discrete.space.dimension]
    places = mesh.spread(count)
    times = mesh.times[places]
    if instanton.level.accuracy.auto_steps or instanton.level.accuracy.stationary:
        # The same times for all targets, each of which has its own mesh.
        times = np.linspace(0, -duration, count)[::-1]
        places = np.interp(times, mesh.times, np.arange(mesh.steps + 1))
    fields = {"u": u_at(instanton, discrete, places), "p": p_at(instanton, discrete, places), "time": times}
    return dataclasses.replace(point, source=point.arrays | fields | discrete.model.shown.coordinates())
