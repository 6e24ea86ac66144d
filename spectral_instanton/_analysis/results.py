"""The points of a sweep together."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.display import Shown, html_table
from .._core.errors import InputError
from .._core.findings import notes_of
from .._sampling.direct import Histogram
from .._sampling.distribution import Distribution
from .._sampling.estimate import Estimate
from .density import Density, Moments, log_density, log_tails
from .point import Point


class Results(Shown):
    """A Point for each target, in the order given. See docs/api.md."""

    def __init__(
        self,
        points: Sequence[Point],
        noise: Sequence[float] = (),
        samples: Sequence[Histogram | Distribution | Estimate] = (),
        settings: dict[str, Any] | None = None,
    ) -> None:
        self.points = list(points)
        self.noise = list(noise)
        self.samples = list(samples)
        self.settings = settings or {}

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def __getitem__(self, index: int) -> Point:
        return self.points[index]

    def __repr__(self) -> str:
        return f"Results({len(self)} targets, {self.status.count('ok')} ok)"

    def _notes(self) -> list[str]:
        return list(dict.fromkeys(note for point in self.points for note in notes_of(point)))

    def __str__(self) -> str:
        lines = [f"{'target':>14} {'action':>14} {'log_prefactor':>14}  status"]
        for p in self.points:
            target = ",".join(f"{value:.6g}" for value in np.atleast_1d(p.target))
            lines.append(f"{target:>14} {p.action:14.7g} {p.log_prefactor:14.7g}  {'; '.join([p.status, *p.warnings])}")
        return "\n".join([*lines, *self._notes()])

    def _repr_html_(self) -> str:
        rows = [
            [p.target, p.action, p.log_prefactor, p.status, "; ".join(filter(None, [p.advice, *p.warnings]))]
            for p in self.points
        ]
        return html_table(
            [repr(self), *self._notes()], ["target", "action", "log_prefactor", "status", "warnings"], rows
        )

    @property
    def target(self) -> Array:
        return np.array([point.target for point in self.points])

    @property
    def action(self) -> Array:
        return np.array([point.action for point in self.points])

    @property
    def slope(self) -> Array:
        return np.array([point.slope for point in self.points])

    @property
    def log_prefactor(self) -> Array:
        return np.array([point.log_prefactor for point in self.points])

    @property
    def status(self) -> list[str]:
        return [point.status for point in self.points]

    def log_pdf(self, noise: float) -> Array:
        """log ρ at the targets for ε = `noise`, summed over all branches. NaN where the status is not ok."""
        return np.array([log_density(point, checks.positive("noise", noise)) for point in self.points])

    def log_tail_probability(self, noise: float) -> Array:
        """log P(O lies beyond the target, seen from the typical value), for a scalar observable."""
        if self.target.ndim > 1:
            raise InputError("tail probabilities need a scalar observable")
        return log_tails(self.points, checks.positive("noise", noise))

    def density(self, noise: float) -> Density:
        return Density(self.points, noise)

    def moments(self, noise: float) -> Moments:
        return self.density(noise).moments()


def featured_point(results: Results) -> Point | None:
    """The point whose path the figures show: the good one that lies furthest out."""
    good = [point for point in results if point.status == "ok"]
    return max(good, key=lambda point: float(np.linalg.norm(point.target)), default=None)
