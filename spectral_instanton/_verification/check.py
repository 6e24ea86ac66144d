"""The verdict on one prediction, from its gaps to samples at a few noise strengths.

A right Gaussian theory leaves a gap log(sampled/predicted) of order ε. A wrong count of copies or a wrong determinant
leaves one that stays as ε → 0, so the gaps are extrapolated along a straight line in ε.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.display import Shown, html_table
from .._core.findings import Finding, not_checked, passed, warning

KIND = "sampling"
AGREES, DISAGREES, UNDECIDED = VERDICTS = ("agrees", "disagrees", "undecided")
# A gap is real beyond so many standard errors. A run checks dozens of targets, and none should fail by chance.
_SIGNIFICANT = 4.0
# Gaps below this are no fault, however exactly they are known: theory and samples each have their own step error.
_HARMLESS = 0.02
# With a larger error, a missed copy among three, which leaves log(3/2), could pass.
LARGEST_ERROR = 0.1
# The line is fitted to the gaps at so many of the weakest noises.
FITTED = 3
# A χ² for each degree of freedom up to this is put down to chance.
_CHANCE_MISFIT = 3.0
# The terms of order ε² are taken to be at most this part of the way from the last gap to the limit.
_CURVATURE = 0.3


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """`gap` is log(sampled/predicted) as ε → 0, with its standard `error`. The `gaps` are those at each `noise`."""

    target: Any
    gap: float
    error: float
    verdict: str
    message: str
    noise: Array = field(default_factory=lambda: np.zeros(0))
    gaps: Array = field(default_factory=lambda: np.zeros(0))
    gap_errors: Array = field(default_factory=lambda: np.zeros(0))

    def __repr__(self) -> str:
        return f"Check(target={self.target}, gap={self.gap:.3g} ± {self.error:.2g}, {self.verdict})"

    @property
    def agrees(self) -> bool:
        """False also where the samples cannot decide."""
        return self.verdict == AGREES

    @property
    def finding(self) -> Finding:
        if self.verdict == UNDECIDED:
            return not_checked(KIND, self.message, severity="note")
        return passed(KIND, self.gap) if self.agrees else warning(KIND, self.message, value=self.gap)

    def arrays(self) -> dict[str, Array]:
        """As it is stored with its point."""
        return {
            "verify_limit": np.array([self.gap, self.error, VERDICTS.index(self.verdict)]),
            "verify_gaps": np.column_stack([self.noise, self.gaps, self.gap_errors]),
            "verify_message": np.frombuffer(self.message.encode(), np.uint8),
        }

    @staticmethod
    def stored(target: Any, arrays: Mapping[str, Array]) -> "Check | None":
        if "verify_limit" not in arrays:
            return None
        gap, error, verdict = arrays["verify_limit"].tolist()
        message = arrays["verify_message"].tobytes().decode()
        return Check(target, gap, error, VERDICTS[int(verdict)], message, *arrays["verify_gaps"].T)


def undecided(target: Any, reason: str) -> Check:
    return Check(target, math.nan, math.nan, UNDECIDED, f"samples could not check this result: {reason}")


def _limit(noise: Array, gaps: Array, errors: Array) -> tuple[float, float]:
    """The intercept of a weighted line, with an error that grows where the line does not fit."""
    design = np.column_stack([np.ones(len(noise)), noise / noise.max()]) / errors[:, None]
    covariance = np.linalg.inv(design.T @ design)
    line = covariance @ design.T @ (gaps / errors)
    misfit = np.sum((design @ line - gaps / errors) ** 2) / max(len(noise) - 2, 1)
    way = line[0] - gaps[noise.argmin()] if len(noise) == 2 else line[1] * noise.min() / noise.max()
    return float(line[0]), math.hypot(math.sqrt(covariance[0, 0] * max(misfit / _CHANCE_MISFIT, 1)), _CURVATURE * way)


def extrapolated(target: Any, noise: ArrayLike, gaps: ArrayLike, errors: ArrayLike, cause: str = "") -> Check:
    """The check from gaps with their errors. `cause` is what a disagreement most likely comes from."""
    strengths, values, spreads = (np.asarray(column, float) for column in (noise, gaps, errors))
    usable = np.flatnonzero(np.isfinite(values) & np.isfinite(spreads))
    fitted = usable[np.argsort(strengths[usable])][:FITTED]
    measured = strengths, values, spreads
    if len(set(strengths[fitted])) < 2:
        message = "samples could not check this result: they gave a value at fewer than two noise strengths"
        return Check(target, math.nan, math.nan, UNDECIDED, message, *measured)
    gap, error = _limit(strengths[fitted], values[fitted], np.maximum(spreads[fitted], 1e-6))
    found = f"as ε → 0, log(sampled/predicted) tends to {gap:.3f} ± {error:.2g}"
    if abs(gap) > _SIGNIFICANT * error + _HARMLESS:
        cause = cause or "the count of copies or the determinant is wrong, or a minimum was missed"
        return Check(
            target, gap, error, DISAGREES, f"samples disagree with this result: {found}, so {cause}", *measured
        )
    if error > LARGEST_ERROR:
        message = f"samples could not decide on this result: {found}, which is too uncertain. Raise verify.samples"
        return Check(target, gap, error, UNDECIDED, message, *measured)
    return Check(target, gap, error, AGREES, found, *measured)


def check_row(check: Check) -> dict[str, Any]:
    names = ("target", "gap", "error", "agrees", "verdict", "message")
    return {name: getattr(check, name) for name in names}


class Checks(tuple[Check, ...], Shown):
    """A Check for each target, in the order of the results."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"Checks({self.summary})"

    def __str__(self) -> str:
        return "\n".join(f"a = {check.target}: {check.verdict}: {check.message}" for check in self)

    def _repr_html_(self) -> str:
        rows: Sequence[Any] = [
            [one.target, one.gap, one.error, one.verdict, "" if one.agrees else one.message] for one in self
        ]
        return html_table([repr(self)], ["target", "gap", "error", "verdict", "message"], rows)

    @property
    def summary(self) -> str:
        verdicts = [check.verdict for check in self]
        others = {"disagree": verdicts.count(DISAGREES), "undecided": verdicts.count(UNDECIDED)}
        rest = "".join(f", {count} {name}" for name, count in others.items() if count)
        return f"{verdicts.count(AGREES)} of {len(self)} agree with samples{rest}"
