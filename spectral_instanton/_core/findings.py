"""What is known of a result's worth. Its status, advice and warnings are derived from its findings here alone."""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from .codec import storable
from .errors import ComputationError

# A note changes nothing, a warning doubts the numbers, and a failure withdraws some or all of them.
Severity = Literal["none", "note", "warning", "failure"]


@storable
@dataclass(frozen=True)
class Finding:
    """The outcome of one check.

    `kind` names the check, and `value` is what it measured, or NaN. `message` says what was seen and `remedy` what to
    do about it. `measured` is false for a check that was not made. A failure has the `status` of the result.
    """

    kind: str
    severity: Severity
    message: str = ""
    remedy: str = ""
    value: float = math.nan
    measured: bool = True
    status: str = ""

    def __str__(self) -> str:
        return f"{self.message}: {self.remedy}" if self.remedy else self.message


Findings = tuple[Finding, ...]


def passed(kind: str, value: float = math.nan, message: str = "") -> Finding:
    return Finding(kind, "none", message, value=float(value))


def not_checked(kind: str, message: str = "", remedy: str = "", severity: Severity = "none") -> Finding:
    return Finding(kind, severity, message, remedy, measured=False)


def note(kind: str, message: str, remedy: str = "", value: float = math.nan) -> Finding:
    return Finding(kind, "note", message, remedy, float(value))


def warning(kind: str, message: str, remedy: str = "", value: float = math.nan) -> Finding:
    return Finding(kind, "warning", message, remedy, float(value))


def failure(kind: str, status: str, message: str, remedy: str = "", value: float = math.nan) -> Finding:
    return Finding(kind, "failure", message, remedy, float(value), status=status)


def failure_from(kind: str, error: ComputationError) -> Finding:
    """The package's errors say what happened, and after a colon what to try."""
    message, _, remedy = str(error).partition(": ")
    return failure(kind, error.status, message, remedy)


def updated(earlier: Iterable[Finding], newer: Iterable[Finding]) -> Findings:
    """The only way to remove a finding: a newer measurement of its kind takes its place."""
    earlier = tuple(earlier)
    known = {finding.kind for finding in earlier if finding.measured}
    newer = tuple(finding for finding in newer if finding.measured or finding.kind not in known)
    replaced = {finding.kind for finding in newer}
    return (*(finding for finding in earlier if finding.kind not in replaced), *newer)


class Judged:
    """A result that has `findings`."""

    findings: Findings

    def _of_severity(self, severity: Severity) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == severity]

    @property
    def status(self) -> str:
        """That of the first failure, or "ok"."""
        failures = self._of_severity("failure")
        return failures[0].status if failures else "ok"

    @property
    def advice(self) -> str:
        """What the first failure was, and what to try."""
        failures = self._of_severity("failure")
        if not failures:
            return ""
        # Long steps move the eigenvalues of the second variation.
        long_steps = [finding for finding in self._of_severity("warning") if finding.kind == "steps"]
        if long_steps and failures[0].kind == "minimum":
            return f"{failures[0]}. But first {long_steps[0].remedy}: steps that are too long can cause this"
        return str(failures[0])

    @property
    def warnings(self) -> list[str]:
        """The same list for as long as the findings are the same, since users add remarks of their own to it."""
        of, texts = vars(self).get("_warnings", (None, []))
        if of is not self.findings:
            texts = list(dict.fromkeys(map(str, self._of_severity("warning"))))
            vars(self)["_warnings"] = self.findings, texts
        return texts

    @property
    def checked(self) -> list[str]:
        """The checks that were made and passed."""
        others = {
            finding.kind
            for finding in self.findings
            if not finding.measured or finding.severity in ("warning", "failure")
        }
        return sorted({finding.kind for finding in self.findings} - others)

    @property
    def unchecked(self) -> list[str]:
        """The checks that were not made."""
        return sorted({finding.kind for finding in self.findings if not finding.measured})


# What tables show of the findings.
VERDICT_FIELDS = ("status", "warnings", "advice", "checked", "unchecked")


def notes_of(result: Judged) -> list[str]:
    return [str(finding) for finding in result.findings if finding.severity == "note"]


def verdict_repr(result: Judged) -> str:
    """The end of a result's repr."""
    warnings = f", {len(result.warnings)} warnings" if result.warnings else ""
    return f"status={result.status!r}{warnings}, checked={result.checked}, unchecked={result.unchecked}"


def require_ok(result: Judged) -> None:
    if result.status != "ok":
        raise ComputationError(result.advice, result.status)


def findings_as_json(findings: Findings) -> str:
    return json.dumps([dataclasses.asdict(finding) for finding in findings])


def stored_findings(summary: Mapping[str, Any]) -> Findings:
    """Those of a stored row. Formats 1 and 2 kept the sentences alone, and no record of the checks."""
    if summary.get("findings"):
        stored = [Finding(**fields) for fields in json.loads(summary["findings"])]
        known = {line for finding in stored for line in (str(finding), *str(finding).splitlines())}
        return (*stored, *(warning("user", text) for text in summary.get("warnings", ()) if text not in known))
    findings = [warning("recorded", text) for text in summary.get("warnings", ())]
    if summary.get("status", "ok") != "ok":
        findings.append(failure("recorded", summary["status"], summary.get("advice", "")))
    return (*findings, not_checked("recorded", "an earlier release did not record which checks it made"))
