"""The density at one target from weighted samples: the result of the linear and ibis samplers."""

import math
from typing import Any

import numpy as np

from .._core import checks
from .._core.arrays import Array
from .._core.findings import Finding, Judged, passed, require_ok, warning
from .._dynamics.level import Level
from .._instanton.instanton import Instanton, scalar_if_single
from .._instanton.transfer import moved
from .accuracy import BLOWN_STATISTIC, level_errors, level_findings
from .tally import Tally, blow_up_finding, scaled

# By these a level is judged.
STATISTICS = ("log_pdf", BLOWN_STATISTIC)
# Weights have collapsed if the effective samples are fewer than this number or this share, or if one sample holds
# this much of their sum.
_FEWEST_EFFECTIVE = 30
_LEAST_EFFECTIVE_SHARE = 0.003
_MOST_FOR_ONE = 0.1


def usable_branches(instanton: Instanton) -> list[Instanton]:
    require_ok(instanton)
    return [instanton, *(other for other in instanton.alternatives if other.status == "ok")]


class Branches:
    """The `given` instantons of one target, and the same on any level."""

    def __init__(self, given: list[Instanton]) -> None:
        self.given = given
        self._known: dict[tuple[int, int], list[Instanton]] = {}

    def common_level(self) -> Level:
        """The mesh of the lowest branch, and the finest of their grids."""
        level = self.given[0].level
        return level.with_points(max(branch.level.points for branch in self.given))

    def on(self, level: Level) -> list[Instanton]:
        """Each with the action that it has there."""
        key = level.steps, level.points
        if key not in self._known:
            self._known[key] = [moved(branch, level) for branch in self.given]
        return self._known[key]


def weight_sums(log_weights: list[Array], factors: list[Any]) -> Tally:
    """For each branch, the sums of w·factor (the estimate) and of w, and of their squares."""
    shifts, weights = zip(*map(scaled, log_weights), strict=True)
    terms = np.array([[w * factor, w] for w, factor in zip(weights, factors, strict=True)])
    return {"shift": np.array(shifts), "first_weights": terms.sum(axis=2), "second_weights": (terms**2).sum(axis=2)}


def description(method: str, key: tuple[int, ...], branches: list[Instanton], noise: float) -> Tally:
    return {
        "method": method,
        "key": np.array(key, np.uint64),
        "noise": noise,
        "target": np.atleast_1d(branches[0].target),
        "actions": np.array([branch.action for branch in branches]),
        "zero_modes": np.array([branch.zero_modes for branch in branches]),
        "eigenvalue": branches[0].eigenvalue,
    }


def log_gaussian_factor(noise: float, dimensions: Any) -> Any:
    return -dimensions / 2 * math.log(2 * math.pi * noise)


class Estimate(Judged):
    """Errors are one standard error of a logarithm. The fields are listed in docs/api.md."""

    def __init__(self, tally: Tally, noise: float | None = None) -> None:
        self.tally = tally
        self.method = str(tally["method"])
        self.target = scalar_if_single(tally["target"])
        self.noise = float(tally["noise"]) if noise is None else checks.positive("noise", noise)
        self.samples = int(tally["sum_samples"])
        self.blown_up = int(tally["sum_blown_up"])
        count = len(tally["actions"])
        actions = tally["actions"]
        factors = log_gaussian_factor(self.noise, len(tally["target"]) + tally["zero_modes"]) - actions / self.noise
        # The linear sampler's weights make prefactors, those of ibis densities.
        offsets = factors if self.method == "linear" else np.zeros(count)
        self.log_pdf, self.log_pdf_error = self._mean(slice(count), offsets)
        statistical_error = self.log_pdf_error
        self.log_pdf_error = math.hypot(statistical_error, level_errors(tally, 1)[0])
        self.log_prefactor = self.log_pdf - float(factors[0])
        self.log_dirichlet = self.log_dirichlet_error = math.nan
        if len(tally["shift"]) > count:
            self.log_dirichlet, self.log_dirichlet_error = self._mean(slice(count, None), np.zeros(1))
        lead = int(np.argmax(tally["shift"][:count] + offsets))
        estimate, plain = tally["first_weights"][lead]
        squares = tally["second_weights"][lead, 1]
        self.effective_samples = float(plain**2 / squares) if squares else 0.0
        # The kernel of second order is off by c h², ours of fourth order by about 1.5 (c h²)².
        self.width_bias = float(1.5 * (estimate / plain - 1) ** 2) if plain else math.nan
        self.findings = (
            blow_up_finding(tally),
            *self._weight_findings(float(plain)),
            self._width_finding(),
            *level_findings(tally, STATISTICS, np.array([statistical_error, math.inf])),
        )

    def _mean(self, rows: slice, offsets: Array) -> tuple[float, float]:
        shift, units = scaled(self.tally["shift"][rows] + offsets)
        sums = self.tally["first_weights"][rows, 0]
        squares = self.tally["second_weights"][rows, 0]
        total = float(units @ sums)
        if not total > 0:
            return math.nan, math.nan
        variance = units**2 @ np.maximum(squares - sums**2 / self.samples, 0) * self.samples / (self.samples - 1)
        return shift + math.log(total / self.samples), math.sqrt(variance) / total

    def _weight_findings(self, sum_over_largest: float) -> list[Finding]:
        found = []
        eigenvalue = self.tally["eigenvalue"]
        too_few = self.effective_samples < max(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * self.samples)
        if math.isnan(self.log_pdf) or too_few or _MOST_FOR_ONE * sum_over_largest < 1:
            message = (
                f"the weights have collapsed (effective sample size {self.effective_samples:.0f} of {self.samples}), "
                "so the error bar is too small"
            )
            remedy = "take more samples, or the mixture at this noise"
            found.append(warning("weights", message, remedy, self.effective_samples))
        if eigenvalue >= 0.5 and "widened" not in self.tally:
            message = f"with an eigenvalue of {eigenvalue:.2f} ≥ 0.5 the weights have heavy tails"
            found.append(warning("weights", message, "the estimate tends to be low, and its error bar too small"))
        return found or [passed("weights", self.effective_samples)]

    def _width_finding(self) -> Finding:
        if self.width_bias > max(self.log_pdf_error / 2, 1e-9):
            message = f"the δ function's width leaves a bias of about {self.width_bias:.1e}"
            return warning("width", message, "lower sampling.width", self.width_bias)
        return passed("width", self.width_bias)

    def __repr__(self) -> str:
        return f"Estimate({self.method}, target={self.target}, log_pdf={self.log_pdf:.6g} ± {self.log_pdf_error:.2g})"
