"""The result of a transition, and the measured times that check it."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.display import Shown, html_table
from .._dynamics.level import Level
from .._sampling.tally import Tally
from .chain import Term, total_rate

CHANNEL_COLUMNS = ("source", "destination", "action", "zero_modes", "log_prefactor", "copies", "eigenvalue")


class PassageTimes:
    """Measured times from the start to the end. `log_rate` is minus the logarithm of `mean_time`.

    Paths that were `unfinished` at the time limit add their time, as an exponential law demands.
    """

    method = "direct"

    def __init__(self, tally: Tally) -> None:
        self.tally, self.noise, self.samples = tally, float(tally["noise"]), int(tally["sum_samples"])
        self.blown_up, self.unfinished = int(tally["sum_blown_up"]), int(tally["sum_unfinished"])
        self.step, (total, squares) = float(tally["step"]), tally["sum_times"]
        arrived = self.samples - self.blown_up - self.unfinished
        self.mean_time = self.mean_time_error = math.nan
        if arrived > 1:
            self.mean_time = float(total / arrived)
            variance = self.mean_time**2 if self.unfinished else (squares - total**2 / arrived) / (arrived - 1)
            self.mean_time_error = math.sqrt(variance / arrived)
        self.log_rate, self.log_rate_error = -math.log(self.mean_time), self.mean_time_error / self.mean_time
        doubts = {
            f"{self.blown_up} paths blew up and are left out: lower the step": self.blown_up,
            f"{self.unfinished} paths had not arrived after 20 times the predicted mean": self.unfinished,
        }
        self.warnings = [doubt for doubt, count in doubts.items() if count]

    def __repr__(self) -> str:
        return f"PassageTimes(noise={self.noise:g}, mean_time={self.mean_time:.5g} ± {self.mean_time_error:.2g})"


@dataclass(eq=False, repr=False)
class Transition(Shown):
    """The rate (2πε)^(−zero_modes/2) exp(log_prefactor − action/ε): one over the mean time from the start to the end.

    Unless `status` is "ok", `advice` says why there is no prefactor. See docs/transitions.md for the fields.
    """

    status: str = "ok"
    action: float = math.nan
    log_prefactor: float = math.nan
    zero_modes: int = 0
    copies: int = 0
    action_error: float = math.nan
    log_prefactor_error: float = math.nan
    eigenvalue: float = math.nan
    growth_rate: float = math.nan
    warnings: list[str] = field(default_factory=list)
    advice: str = ""
    prefactor_method: str = ""
    points: int = 0
    steps: int = 0
    sampling_step: float = math.nan
    channels: Array = field(default_factory=lambda: np.zeros((0, len(CHANNEL_COLUMNS))))
    arrays: dict[str, Array] = field(default_factory=dict)
    noise: list[float] = field(default_factory=list)
    samples: list[PassageTimes] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    level: Level | None = None

    def __repr__(self) -> str:
        return f"Transition(action={self.action:.7g}, log_prefactor={self.log_prefactor:.7g}, status={self.status!r})"

    def _repr_html_(self) -> str:
        row = [self.action, self.log_prefactor, self.status, "; ".join(filter(None, [self.advice, *self.warnings]))]
        return html_table(["Transition"], ["action", "log_prefactor", "status", "warnings"], [row])

    def log_rate(self, noise: float) -> float:
        """At ε = `noise`, from all channels, also those of a slightly higher action. NaN unless the status is ok."""
        noise = checks.positive("noise", noise)
        if self.status != "ok" or math.isnan(self.log_prefactor):
            return math.nan
        rate = total_rate(
            (int(source), int(destination), Term(0.0, 0, Term(action, modes, value).log_at(noise)))
            for source, destination, action, modes, value, *_ in self.channels.tolist()
            if math.isfinite(value)
        )
        return Term(self.action, self.zero_modes, self.log_prefactor).log_at(noise) if rate is None else rate[2]

    @property
    def times(self) -> Array:
        """The path is at the saddle at zero."""
        return self.arrays["time"]

    @property
    def u(self) -> Array:
        """The path in physical space, up to the saddle and down to the end."""
        return self.arrays["u"]

    @property
    def p(self) -> Array:
        return self.arrays["p"]

    @property
    def start(self) -> Array:
        return self.arrays["states"][0]

    @property
    def end(self) -> Array:
        return self.arrays["states"][1]

    @property
    def saddle(self) -> Array:
        """That of the highest barrier on the way; without a simple saddle, the last state on the edge."""
        return self.arrays["saddle"]


SUMMARY_FIELDS = [f.name for f in fields(Transition)][:-6]


def summary_of(result: Transition) -> dict[str, Any]:
    return {name: getattr(result, name) for name in SUMMARY_FIELDS}
