"""The result of a transition."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.display import Shown, html_table
from .._core.findings import Findings, Judged, findings_as_json, stored_findings, verdict_repr
from .._dynamics.level import Level
from .chain import AWAY, END, Jump, Term, at_noise, total_rate
from .times import PassageTimes

CHANNEL_COLUMNS = ("source", "destination", "action", "zero_modes", "log_prefactor", "copies", "eigenvalue")


@dataclass(eq=False, repr=False)
class Transition(Judged, Shown):
    """The rate (2πε)^(−zero_modes/2) exp(log_prefactor − action/ε): one over the mean time from the start to the end.

    Unless `status` is "ok", `advice` says why there is no prefactor. See docs/transitions.md for the fields.
    """

    action: float = math.nan
    log_prefactor: float = math.nan
    zero_modes: int = 0
    copies: int = 0
    action_error: float = math.nan
    log_prefactor_error: float = math.nan
    eigenvalue: float = math.nan
    growth_rate: float = math.nan
    prefactor_method: str = ""
    points: int = 0
    steps: int = 0
    sampling_step: float = math.nan
    step_bias: float = 0.0
    has_end: bool = True
    period: float = math.nan
    start_period: float = 0.0
    edge: str = ""
    findings: Findings = ()
    channels: Array = field(default_factory=lambda: np.zeros((0, len(CHANNEL_COLUMNS))))
    arrays: dict[str, Array] = field(default_factory=dict)
    noise: list[float] = field(default_factory=list)
    samples: list[PassageTimes] = field(default_factory=list)
    settings: dict[str, Any] = field(default_factory=dict)
    level: Level | None = None

    def __repr__(self) -> str:
        return f"Transition(action={self.action:.7g}, log_prefactor={self.log_prefactor:.7g}, {verdict_repr(self)})"

    def _repr_html_(self) -> str:
        row = [self.action, self.log_prefactor, self.status, "; ".join(filter(None, [self.advice, *self.warnings]))]
        return html_table(["Transition"], ["action", "log_prefactor", "status", "warnings"], [row])

    @property
    def has_rate(self) -> bool:
        return self.status == "ok" and not math.isnan(self.log_prefactor)

    def jumps(self, missing: float = math.nan) -> list[Jump]:
        """The channels as a chain, with `missing` for a log_prefactor that is not known; or without those channels.

        A state whose exits were not searched counts as the end.
        """
        sources = set(self.channels[:, 0].tolist())
        jumps = []
        for source, destination, action, zero_modes, value, *_ in self.channels.tolist():
            term = Term(action, int(zero_modes), missing if math.isnan(value) else value)
            if destination != AWAY and not math.isnan(term.log_prefactor):
                jumps.append((int(source), int(destination) if destination in sources else END, term))
        return jumps

    def log_rate(self, noise: float) -> float:
        """At ε = `noise`, from all channels, also those of a slightly higher action. NaN unless the status is ok."""
        noise = checks.positive("noise", noise)
        if not self.has_rate:
            return math.nan
        rate = total_rate(at_noise(self.jumps(), noise))
        if rate is None:
            return Term(self.action, self.zero_modes, self.log_prefactor).log_at(noise)
        return rate.log_prefactor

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


SUMMARY_NUMBERS = [item.name for item in fields(Transition)][:-7]
# The columns of the table, in their order.
SUMMARY_FIELDS = ["status", *SUMMARY_NUMBERS[:8], "warnings", "advice", *SUMMARY_NUMBERS[8:], "checked", "unchecked"]


def summary_of(result: Transition) -> dict[str, Any]:
    return {name: getattr(result, name) for name in SUMMARY_FIELDS}


def record_of(result: Transition) -> dict[str, Any]:
    """The summary, and the findings that its verdict is derived from."""
    return summary_of(result) | {"findings": findings_as_json(result.findings)}


def recorded_transition(record: Mapping[str, Any], **rest: Any) -> Transition:
    """From a record of any format."""
    numbers = {name: record[name] for name in SUMMARY_NUMBERS if name in record}
    return Transition(**numbers, findings=stored_findings(record), **rest)
