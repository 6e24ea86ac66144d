"""The distinct ways out of one stable state: found on even steps, and then refined to the tolerance."""

import contextlib
import dataclasses
import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._analysis.reader import Weighed
from .._analysis.refinement import prefactor_of
from .._core.arrays import Array, norm
from .._core.controller import Quantity, Reading, control
from .._core.errors import ComputationError
from .._core.monitor import State
from .._dynamics.doubts import doubts_about, forcing_is_white
from .._dynamics.level import Level
from .._instanton import axes
from .._instanton.adaptation import better_level, with_steps
from .._instanton.holding import Course
from .._instanton.instanton import Instanton
from .._instanton.orbit import chained
from .._instanton.resolution import MORE_POINTS, TAIL_LIMIT, tail_of
from .._instanton.search import Search
from .._instanton.second_variation import NEAR_BIFURCATION
from .._prefactor.methods import METHODS, PrefactorOptions, choose
from .crossing import Crossing, halfway, improved, lingers, rate_prefactor, settled, softest, strengths_of, windowed
from .edge import Edge, early_exit, edge_of, pulses, resting, simple_saddle
from .flow import Flow, aimed

_ROUGH_SHARE, _MOST_DESCENTS, _OUTDONE = 3e-4, 4, 3.0
# An eigenvalue this near to 1 leaves no prefactor that could be resolved.
_DIVERGING = 4e-3
_ADVICE = {
    "no-saddle": "the path ends on the edge of the basin, but not at a saddle with one unstable direction. The edge "
    "may be a cycle or chaotic, or a bifurcation may be near. The rate has this action, but no prefactor of this kind",
    "zero-mode": "the path can be bent at no cost in a way that no known symmetry explains, so the prefactor diverges: "
    "declare the symmetry in the equation's `symmetries`, or move a parameter away from this bifurcation",
    "saddle": "the path is no minimum of the action, and none was found below it: raise `starts`",
}


@dataclass
class Channel:
    """A path to the edge, which `end` lies on. Its copies lead to the `destinations`, a row for each.

    `decay` is the slowest rate of the stable state, and `rate` the saddle's unstable one. `log_prefactor` is that of
    one copy.
    """

    course: Course
    end: Array
    direction: Array
    destinations: Array
    action: float
    decay: float
    rate: float
    eigenvalue: float
    zero_modes: int
    status: str
    advice: str = ""
    log_prefactor: float = math.nan
    action_error: float = math.nan
    log_prefactor_error: float = math.nan
    method: str = ""
    sampling_step: float = math.nan
    warnings: list[str] = field(default_factory=list)
    momenta: Array | None = None

    def state(self) -> State:
        own = {item.name: getattr(self, item.name) for item in dataclasses.fields(self) if item.name != "course"}
        return own | self.course.level.layout() | {"noise": self.course.noise, "states": self.course.states}

    @staticmethod
    def from_state(level: Level, state: State) -> "Channel":
        level = level.with_layout(state)
        level = aimed(level, level.mesh, state["states"][0], state["direction"])
        own = {item.name: state[item.name] for item in dataclasses.fields(Channel) if item.name != "course"}
        return Channel(Course(level, state["noise"], state["states"]), **own)


def _reaimed(flow: Flow, edge: Edge) -> Edge:
    """At the saddle that the course has come to, which may have moved along a symmetry or with the grid."""
    course, found = edge.course, simple_saddle(flow, edge.course.states[-1])
    if found and (edge.simple or (flow.distance(found[0], course.states[-1]) < 0.02 and found[2] > edge.rate / 300)):
        edge = edge._replace(end=found[0], direction=found[1], rate=found[2], simple=True)
    level = aimed(course.level, course.level.mesh, course.level.model.initial, edge.direction)
    return edge._replace(course=course._replace(level=level))


class _Exits:
    """Collects the minima of the action among the paths out of one state."""

    def __init__(self, search: Search, flow: Flow, decay: float) -> None:
        self._search, self._flow, self._decay = search, flow, decay
        self._seen: list[Crossing] = []
        self.channels: list[Channel] = []

    def _knows(self, crossing: Crossing) -> bool:
        course = crossing.course
        return any(
            abs(known.found.action / crossing.found.action - 1) < 0.03
            and known.symmetries.distance(
                course.on(known.course.level, halfway(known.course) - halfway(course)).noise.ravel()
            )
            < 0.05
            for known in self._seen
        )

    def _is_outdone(self, course: Course, destination: Array) -> bool:
        """Whether a known path to the same place is far cheaper. Such courses are often the slowest to settle."""
        return any(
            (course.noise**2).sum() / 2 > _OUTDONE * channel.action
            and any(self._flow.is_same(destination, known) for known in channel.destinations)
            for channel in self.channels
        )

    def _settled(self, edge: Edge, step: float) -> tuple[Crossing, Edge] | None:
        for turn in range(8):
            edge = _reaimed(self._flow, edge)
            found = improved(self._search, edge.course, edge.end, self._flow.scale)
            if lingers(found) and (part := early_exit(self._flow, found)) and (first := edge_of(self._flow, *part)):
                edge = first
                continue
            if self._is_outdone(found, edge.destination):
                return None
            course = windowed(found, step, self._decay, edge.rate, _ROUGH_SHARE)
            # Each unit of time too many at the saddle multiplies the amplification.
            brief = halfway(course) < halfway(found) + 2 / edge.rate
            steady = brief and course.level.duration < 1.1 * found.level.duration
            # Towards a degenerate saddle the forcing falls like a power, and the window would grow for ever.
            if turn and lingers(found) and (steady or (turn > 2 and not edge.simple)):
                return settled(self._search, found, edge.end, self._flow.scale), edge
            edge = edge._replace(course=course)
        raise ComputationError("the path does not come to rest on the edge of the basin", "not-converged")

    def add(self, edge: Edge, step: float, descents: int = 0) -> None:
        if (found := self._settled(edge, step)) is None or self._knows(found[0]):
            return
        crossing, edge = found
        course, (eigenvalue, mode) = crossing.course, softest(self._search, crossing, len(self._seen))
        if rough := abs(eigenvalue - 1) < 0.1 and step == self._flow.step:
            # These steps cannot tell on which side of 1 this lies.
            finer = course.on(with_steps(course.level, course.level.mesh.limited(step / 6)))
            self.add(edge._replace(course=finer), step / 6, descents)
        self._seen.append(crossing)
        if rough:
            return
        status = "saddle" if eigenvalue > 1 + _DIVERGING else "zero-mode" if eigenvalue > 1 - _DIVERGING else "ok"
        if status == "saddle" and descents < _MOST_DESCENTS:
            for side in (1, -1):
                with contextlib.suppress(ComputationError):
                    bent = course.noise + side * 0.2 * norm(course.noise) * mode.reshape(course.noise.shape)
                    self.add(edge._replace(course=course._replace(noise=bent)), step, descents + 1)
            if any(channel.action < crossing.found.action for channel in self.channels):
                return
        status = status if edge.simple else "no-saddle"
        destinations = np.vstack([chained(way)(edge.destination[None]) for way, _ in crossing.symmetries.images])
        numbers = crossing.found.action, self._decay, edge.rate, eigenvalue, len(crossing.tangents) - 1
        channel = Channel(course, edge.end, edge.direction, destinations, *numbers, status, _ADVICE.get(status, ""))
        self.channels.append(channel)


def exits(search: Search, flow: Flow, start: Array, way: Array) -> list[Channel]:
    """From pulses that lead along `way`, and to its sides. Raises the last failure if that is all there is."""
    decay = flow.spectrum(start).slowest_decay
    rest, found, failure = resting(flow, start, decay), _Exits(search, flow, decay), None
    for pulse in pulses(flow, rest, way, search.options.starts, search.options.seed):
        try:
            if edge := edge_of(flow, rest, pulse):
                found.add(edge, flow.step)
        except ComputationError as error:
            failure = error
    if failure and not found.channels:
        raise failure
    return found.channels


class _Refiner:
    """Reads one channel on any level, from a reading nearby."""

    def __init__(self, search: Search, flow: Flow, channel: Channel, options: PrefactorOptions | None) -> None:
        self._search, self._flow, self._channel, self._options = search, flow, channel, options
        self._on_grid: dict[int, tuple[Array, Array, Array, Array]] = {}

    def places(self, level: Level, course: Course) -> tuple[Array, Array, Array, Array]:
        """The start, the end, the direction and the units on a grid."""
        space, channel = level.model.space, self._channel
        if space.resolution not in self._on_grid:
            flow = Flow(level, self._flow.step, self._search.monitor, self._flow.units)
            start, end, direction = space.adopted(
                np.array([channel.course.states[0], channel.end, channel.direction]), channel.course.level.model.space
            )
            if (start := flow.fixed_point(start)) is None:
                raise ComputationError("the stable state is lost on a finer grid: give model.points", "unresolved")
            if channel.status != "no-saddle" and (found := simple_saddle(flow, course.states[-1])):
                end, direction = found[:2]
            self._on_grid[space.resolution] = start, end, direction, flow.scale
        return self._on_grid[space.resolution]

    def crossing(self, near: Course, level: Level) -> Crossing:
        course = near.on(level)
        start, end, direction, scale = self.places(level, course)
        return settled(self._search, course._replace(level=aimed(level, level.mesh, start, direction)), end, scale)

    def read(self, with_prefactor: bool, level: Level, near: Weighed, wanted: Array) -> Reading:
        track = near.instanton.track
        assert track is not None
        crossing = self.crossing(Course(near.instanton.level, near.instanton.noise, track[0]), level)
        prefactor, course = None, crossing.course
        if with_prefactor and wanted[1] and (options := self._options):
            planner = level.with_mesh(self._channel.course.level.mesh).planner
            method = options.method
            if method == "auto":
                method = planner.quickest({name: METHODS[name].cost for name in ("riccati", "low-rank")}, 1, 1)
            tolerance = options.tolerance or METHODS[method].share * level.accuracy.tolerance
            name = f"rate, {self._channel.action!r}, {course.states.shape}"
            prefactor = rate_prefactor(self._search, crossing, choose(level.planner, method, 1), tolerance, name)
        action = crossing.found.action
        return Reading(
            course.level,
            values=np.array([action, prefactor.log_prefactor if prefactor else math.nan]),
            scales=np.array([action, 1.0]),
            scatter=np.array([1e-12 * action, prefactor.error if prefactor else 0.0]),
            result=Weighed(as_instanton(crossing), prefactor),
        )


def as_instanton(crossing: Crossing) -> Instanton:
    found, course = crossing.found, crossing.course
    return Instanton(course.level, 0.0, found.action, 0.0, course.noise, 0.0, 0.0, track=course.states[None])


def refined(search: Search, flow: Flow, channel: Channel, options: PrefactorOptions | None) -> Channel:
    """With its action and prefactor extrapolated. If they cannot be, the status says why."""
    try:
        return _refined(search, flow, channel, options)
    except ComputationError as error:
        return dataclasses.replace(channel, status=error.status, advice=str(error))


def _refined(search: Search, flow: Flow, channel: Channel, options: PrefactorOptions | None) -> Channel:
    refiner, level = _Refiner(search, flow, channel, options), channel.course.level
    step = float(level.mesh.lengths[0])
    course = windowed(
        channel.course, step, channel.decay, channel.rate, min(level.accuracy.tolerance / 30, _ROUGH_SHARE)
    )
    crossing = refiner.crossing(course, course.level)
    for turn in range(10):
        better = better_level(search, crossing.found.path, crossing.found, turn < 2 and step == flow.step)
        if better is None:
            break
        crossing = refiner.crossing(crossing.course, better)
    level, power = crossing.course.level, (crossing.course.noise**2).sum(axis=1)
    changes: dict[str, Any] = {"sampling_step": min(flow.step, float(power @ level.mesh.lengths / power.sum())) / 2}
    tolerances = np.array([level.accuracy.tolerance, level.accuracy.log_tolerance])
    steps, others = axes.automatic_steps("raise the tolerance", 10), []
    if level.accuracy.auto_points:
        white = forcing_is_white(level.model)
        points = axes.automatic_points(lambda one: one.instanton.track[0, -1], "raise the tolerance", white, rounds=10)
        others.append(dataclasses.replace(points, hidden_by_steps=True))
    for with_prefactor in (True, False) if options and channel.status == "ok" else (False,):
        try:
            read = functools.partial(refiner.read, with_prefactor)
            quantity = Quantity(axes.NAMES, tolerances, axes.step_orders(level), read)
            limit = control(quantity, level, steps, others, Weighed(as_instanton(crossing)))
            break
        except ComputationError as error:
            changes |= {"status": error.status, "advice": str(error)}
    else:
        return dataclasses.replace(channel, **changes)
    finest, prefactor = limit.finest.result.instanton, prefactor_of(limit) if with_prefactor else None
    assert finest.track is not None
    crossing = refiner.crossing(Course(finest.level, finest.noise, finest.track[0]), finest.level)
    found, warnings = (
        crossing.found,
        [str(one) for one in doubts_about(crossing.found.path.discrete) if one.severity == "warning"],
    )
    if not level.accuracy.auto_points and not (tail := tail_of(found)) <= TAIL_LIMIT:
        warnings.append(f"the spectrum's tail is {tail:.1e}: {MORE_POINTS}")
    if channel.status == "ok" and channel.eigenvalue > NEAR_BIFURCATION:
        warnings.append(
            f"near a bifurcation or a weakly broken symmetry (eigenvalue {channel.eigenvalue:.4f}): the prefactor "
            "needs a very small noise here; check it by sampling"
        )
    if prefactor:
        changes |= {
            "log_prefactor": float(limit.values[1]),
            "log_prefactor_error": float(limit.errors[1]),
            "method": prefactor.method,
        }
    _, end, direction, _ = refiner.places(finest.level, crossing.course)
    return dataclasses.replace(
        channel,
        course=crossing.course,
        end=end,
        direction=direction,
        action=float(limit.values[0]),
        action_error=float(limit.errors[0] + limit.values[0] * strengths_of(crossing.course)[-1]),
        warnings=warnings,
        momenta=found.path.momenta(found.slope, range(len(crossing.course.states))),
        **changes,
    )
