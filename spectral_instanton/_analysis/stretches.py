"""Neighbouring targets on one branch and one coarse level, which share their refinement.

Every target keeps its own path, its own prefactor on the coarse level, and its own tests. Only the correction from that
level to the limit, and the comparisons with other levels, are taken from the nodes on its two sides.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._core.controller import Limit, Reading
from .._core.errors import ComputationError
from .._core.findings import Finding, Findings, updated
from .._core.monitor import Monitor
from .._core.nodes import NODE_SHARE, Correction, Interpolated, interpolate
from .._instanton.instanton import Instanton
from .._instanton.second_variation import NEAR_BIFURCATION
from .limits import Request, axes_of, tolerances_of
from .reader import Reader
from .refinement import Refined, refined, refined_to

# With fewer targets there is nothing to save, and more would keep finished work from the disk for too long.
FEWEST_TARGETS = 5
_MOST_TARGETS = 64
_MOST_BYTES = 2**27
# The cosine between the noises of neighbours. One that is smaller may mean a jump to another branch.
_ALIKE = 0.9
# The action on the finest level may lie this many times as far from the limit as it does at the nodes.
_GAP_MARGIN = 2.0


class Searched(NamedTuple):
    """A target as the search leaves it: with its distinct minima, the lowest first, or with why there are none."""

    target: Array
    monitor: Monitor
    branches: list[Instanton]
    failure: Finding | None = None


def _may_share(one: Searched) -> bool:
    """Near a bifurcation, or next to a rival, values change too quickly."""
    if len(one.branches) != 1 or len(one.target) != 1:
        return False
    branch = one.branches[0]
    return branch.status == "ok" and branch.action > 0 and not branch.eigenvalue > NEAR_BIFURCATION


def _continues(stretch: list[Searched], one: Searched) -> bool:
    if not _may_share(one) or len(stretch) >= _MOST_TARGETS:
        return False
    last = stretch[-1].branches[0]
    branch = one.branches[0]
    return (
        branch.level.mesh is last.level.mesh
        and branch.level.model is last.level.model
        and (branch.copies, branch.zero_modes) == (last.copies, last.zero_modes)
        and float(np.vdot(branch.noise, last.noise)) > _ALIKE * norm(branch.noise) * norm(last.noise)
        and len(stretch) * branch.noise.nbytes < _MOST_BYTES
    )


def stretches(searched: Iterable[Searched]) -> Iterator[list[Searched]]:
    """In their order. A target that shares nothing is a stretch of its own."""
    stretch: list[Searched] = []
    for one in searched:
        if stretch and not _continues(stretch, one):
            yield stretch
            stretch = []
        stretch.append(one)
        if not _may_share(one):
            yield stretch
            stretch = []
    if stretch:
        yield stretch


def _scales(reading: Reading) -> Array:
    """Corrections of the slope are taken as they are."""
    return np.r_[reading.scales, 1.0]


def _correction(request: Request, node: Refined) -> Correction | None:
    """None if anything is doubtful at the node."""
    limit = node.limit
    if limit is None or limit.start is None or limit.start.level is not request.branch.level:
        return None
    if any(finding.severity != "none" for finding in (*limit.findings, *node.findings)):
        return None
    if request.with_prefactor and np.isnan(limit.start.values[1]):
        return None
    return Correction((limit.values - limit.start.values) / _scales(limit.start), limit.errors / limit.start.scales)


def _own_findings(reader: Reader, request: Request, reading: Reading) -> Findings:
    """What a target's own path shows of a given level."""
    steps, others = axes_of(reader, request.branch, None)
    inspected = [axis.inspect(reading) for axis in (steps, *others) if axis.inspect is not None]
    return tuple(outcome for outcome in inspected if isinstance(outcome, Finding))


def _corrected(reader: Reader, request: Request, found: Interpolated, sides: list[Limit]) -> Refined:
    branch = request.branch
    reading = reader.read(branch.level, branch, request.index, request.with_prefactor, ())
    finer_side = max(sides, key=lambda side: (side.finest.level.points, side.finest.level.steps))
    limit = Limit(
        values=reading.values + found.correction.values * _scales(reading),
        errors=found.correction.errors * reading.scales,
        findings=updated(finer_side.findings, _own_findings(reader, request, reading)),
        halvings=(reading,),
        reached={},
    )
    result = refined_to(reader, request, limit, finer_side.finest.level)
    # The path on the finest level has an action of its own, which the interpolation has not seen.
    at_the_nodes = max(abs(side.finest.values[0] - side.values[0]) / side.finest.scales[0] for side in sides)
    allowed = (_GAP_MARGIN * at_the_nodes + branch.level.accuracy.tolerance) * reading.scales[0]
    if branch.level.accuracy.auto_steps and not abs(result.instanton.step_error) <= allowed:
        raise ComputationError("the interpolated action is not that of the path")
    return result


def refined_along(
    reader: Reader, requests: list[Request], at: Callable[[int, Callable[[], Refined]], Refined]
) -> list[Refined]:
    """One for each target of a stretch. `at(index, work)` does the work for one of them."""
    level = requests[0].branch.level
    done: dict[int, Refined] = {}

    def node(index: int) -> Correction | None:
        request = dataclasses.replace(requests[index], share=NODE_SHARE)
        done[index] = at(index, lambda: refined(reader, request))
        return _correction(request, done[index])

    def between_nodes(index: int, found: Interpolated) -> Refined:
        sides = [limit for side in found.nodes if (limit := done[side].limit)]
        try:
            return _corrected(reader, requests[index], found, sides)
        except ComputationError:
            return refined(reader, requests[index])

    places = np.array([request.branch.target for request in requests])
    tolerances = tolerances_of(level, None) if level.accuracy.automatic else np.full(2, np.inf)
    for index, found in interpolate(places, tolerances, node).items():
        done[index] = at(index, functools.partial(between_nodes, index, found))
    return [done[index] for index in range(len(requests))]
