"""A channel is a minimum of the action among the ways out of a basin, together with its symmetric copies."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array, norm
from .._core.codec import storable
from .._core.errors import ComputationError
from .._core.findings import Finding, Findings, Judged, failure, failure_from, not_checked, passed, warning
from .._instanton.adaptation import with_steps
from .._instanton.candidates import chained
from .._instanton.search import Search
from .._instanton.second_variation import NEAR_BIFURCATION
from .basin import Basin
from .crossing import Crossing, crossing_of, softest, stationary
from .descent import from_noise, minimum_from
from .downhill import Downhill, downhill, route_of
from .score import Route
from .stability import fixed_point, spectrum
from .tracking import Way

# An eigenvalue this near to 1 leaves no prefactor that could be resolved.
_DIVERGING = 4e-3
# Long steps cannot tell on which side of 1 an eigenvalue this near to it lies. Steps so many times shorter can.
_DOUBTFUL = 0.1
_SHORTER = 6
# A saddle of the action is left along its soft direction, by this share of the noise.
_BEND = 0.2
# A path that comes this near to a fixed point has run into it.
_RUNS_INTO = 0.05
SPLITTING = 'the action and the path hold; for the rate at a given noise, use sampling with method="splitting"'


@storable
@dataclass(frozen=True, eq=False)
class Channel(Judged):
    """A `way` up and its way `down`. Each copy has a route and a landing; `log_prefactor` is that of one copy.

    Steps of the length h err in the action by about `step_bias`·h².
    """

    way: Way
    down: Downhill
    routes: tuple[Route, ...]
    landings: tuple[Array | None, ...]
    action: float
    findings: Findings
    eigenvalue: float = math.nan
    zero_modes: int = 0
    log_prefactor: float = math.nan
    action_error: float = math.nan
    log_prefactor_error: float = math.nan
    method: str = ""
    sampling_step: float = math.nan
    step_bias: float = 0.0
    momenta: Array | None = None
    # Whether its steps were shortened to place its eigenvalue, and must stay short.
    is_delicate: bool = False


def _of_the_minimum(eigenvalue: float, has_prefactor: bool) -> Finding:
    if eigenvalue > 1 + _DIVERGING:
        message = "the path is no minimum of the action, and none was found below it"
        return failure("minimum", "saddle", message, "raise `starts`", eigenvalue)
    if eigenvalue <= NEAR_BIFURCATION or not has_prefactor:
        return passed("minimum", eigenvalue)
    if eigenvalue > 1 - _DIVERGING:
        message = "the path can be bent at no cost in a way that no known symmetry explains, so the prefactor diverges"
        remedy = "declare the symmetry in the equation's `symmetries`, or move a parameter away from this bifurcation"
        return failure("minimum", "zero-mode", message, remedy, eigenvalue)
    message = f"near a bifurcation or a weakly broken symmetry (eigenvalue {eigenvalue:.4f})"
    return warning("minimum", message, "the prefactor needs a very small noise here; check it by sampling", eigenvalue)


def _source_on(basin: Basin, way: Way) -> int:
    """The number of unstable directions of a fixed point, other than the end, that the path runs into; or 0."""
    motion = basin.motion
    invariance = basin.home.invariance
    scale = way.scale
    course = way.course
    speeds = np.linalg.norm(np.diff(course.states, axis=0) / scale, axis=1) / course.level.mesh.lengths
    slowest = 1 + np.flatnonzero((speeds[1:-1] <= speeds[:-2]) & (speeds[1:-1] < speeds[2:]))
    for node in sorted(slowest, key=lambda node: speeds[node])[:8]:
        state = course.states[node]
        if min(norm((state - other) / scale) for other in (way.start, way.end)) < _RUNS_INTO:
            continue
        resting = fixed_point(motion, invariance, scale, state)
        if resting is None or norm((resting - state) / scale) > _RUNS_INTO:
            continue
        if (unstable := spectrum(motion, invariance, scale, resting).unstable) > 1:
            return unstable
    return 0


def _of_the_ends(basin: Basin, way: Way) -> Finding:
    """The formula for the prefactor needs a path from a fixed point straight to a simple saddle."""
    if basin.motion.period:
        message = "the forcing is periodic, and Kramers' form of the prefactor does not hold for that"
        return failure("ends", "cycle", message, SPLITTING)
    if basin.home.moves:
        message = (
            "the path starts on a cycle or a travelling wave, and Kramers' form of the prefactor needs a fixed point"
        )
        return failure("ends", "cycle", message, SPLITTING)
    if way.edge == "moving":
        message = (
            "the path ends on the edge of the basin, but not at a saddle with one unstable direction. The edge is a "
            "cycle, a wave or chaotic, and the rate over it has no prefactor of Kramers' form"
        )
    elif way.edge == "flat":
        message = (
            "the edge of the basin is so flat that the path takes too long to reach a saddle, as near a bifurcation or "
            "in a long box. A prefactor would hold only for a noise far weaker than that flatness"
        )
    elif unstable := _source_on(basin, way):
        message = (
            f"the path runs into a fixed point with {unstable} unstable directions, from which it can go on at no cost "
            "in many ways. The rate has no prefactor of Kramers' form then"
        )
    else:
        return passed("ends")
    return failure("ends", "no-saddle", message, SPLITTING)


def _unfinished(basin: Basin, way: Way, reason: ComputationError) -> Channel | None:
    """A channel whose action is only a bound. It spoils the rate if it counts, and does no harm otherwise."""
    down = downhill(basin, way)
    if down is None:
        return None
    findings = (failure_from("convergence", reason), not_checked("minimum"))
    route = route_of(basin, way, 0 * way.course.states, down)
    return Channel(way, down, (route,), (down.landing,), way.action, findings, sampling_step=way.step / 2)


def descended(
    search: Search, basin: Basin, way: Way, ceiling: float, known: Sequence[Crossing]
) -> Way | Channel | None:
    """As `minimum_from`, but if no stationary path is found, this gives a channel that says so."""
    try:
        return minimum_from(search, basin, way, ceiling, known)
    except ComputationError as error:
        reason = error
    # Slower, but it cannot lose the edge, and brings the path so near to a minimum that its action tells its worth.
    way = from_noise(basin.with_step(way.step), way, descend=True) or way
    if way.action > ceiling:
        return None
    with contextlib.suppress(ComputationError):
        return minimum_from(search, basin, way, ceiling, known)
    return _unfinished(basin.with_step(way.step), way, reason)


def _bent(search: Search, basin: Basin, way: Way, mode: Array) -> list[Way]:
    """The stationary paths to both sides of a saddle of the action."""
    found = []
    for side in (1, -1):
        noise = way.course.noise
        bent = noise + side * _BEND * norm(noise) * mode.reshape(noise.shape)
        lower = descended(search, basin, way._replace(course=way.course._replace(noise=bent)), math.inf, ())
        if isinstance(lower, Way):
            found.append(lower)
    return found


def examined(search: Search, basin: Basin, way: Way) -> tuple[Channel | None, list[Way]]:
    """The channel of a stationary way, unless it leads nowhere; and the ways that its test has found beside it."""
    basin = basin.with_step(way.step)
    try:
        return _examined(search, basin, way)
    except ComputationError as error:
        return _unfinished(basin, way, error), []


def _examined(search: Search, basin: Basin, way: Way) -> tuple[Channel | None, list[Way]]:
    ends = _of_the_ends(basin, way)
    has_prefactor = ends.severity != "failure"
    crossing = crossing_of(search, way)
    eigenvalue, mode = softest(search, crossing, 0)
    if abs(eigenvalue - 1) < _DOUBTFUL and (has_prefactor or eigenvalue > 1 + _DIVERGING):
        level = way.course.level
        finer = way.course.on(with_steps(level, level.mesh.limited(way.step / _SHORTER * 1.001)))
        way = stationary(search, way._replace(course=finer, step=way.step / _SHORTER), basin.home.moves)
        crossing = crossing_of(search, way)
        eigenvalue, mode = softest(search, crossing, 0)
    others = _bent(search, basin, way, mode) if eigenvalue > 1 + _DIVERGING else []
    down = downhill(basin, way)
    if down is None:
        return None, others
    momenta = crossing.found.path.momenta(crossing.found.slope, range(len(way.course.states)))
    route = route_of(basin, way, momenta, down)
    images = [chained(transformations) for transformations, _ in crossing.symmetries.images]
    channel = Channel(
        way,
        down,
        routes=tuple(route._replace(states=image(route.states), momenta=image(route.momenta)) for image in images),
        landings=tuple(None if down.landing is None else image(down.landing[None])[0] for image in images),
        action=crossing.found.action,
        findings=(passed("convergence"), ends, _of_the_minimum(eigenvalue, has_prefactor)),
        eigenvalue=eigenvalue,
        zero_modes=len(crossing.tangents) - 1,
        sampling_step=basin.motion.step / 2,
        is_delicate=way.step < basin.motion.step,
    )
    return channel, others
