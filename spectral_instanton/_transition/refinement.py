"""The action and the prefactor of a channel, through the controller of accuracy."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.controller import Axis, Comparison, Limit, Quantity, Reading, control
from .._core.errors import ComputationError
from .._core.findings import Finding, failure_from, not_checked, passed, updated, warning
from .._dynamics.doubts import doubts_about, forcing_is_white
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh
from .._instanton import axes, kinks
from .._instanton.adaptation import better_level, with_steps
from .._instanton.resolution import tail_of, tail_warning
from .._instanton.search import Search
from .._prefactor.common import Prefactor
from .._prefactor.methods import METHODS, PrefactorOptions, choose
from .basin import Basin
from .channels import SPLITTING, Channel
from .crossing import FLAT_TOLERANCE, crossing_of, rate_prefactor, stationary
from .descent import faint_for
from .invariance import Invariance
from .motion import Motion
from .stability import fixed_point, spectrum
from .tracking import Way
from .window import strengths_of, windowed

_REMEDY = "raise the tolerance"
_MOST_ROUNDS = 10
# The optimiser's residual, in shares of the tolerance. The action feels it only along a flat direction.
_ACTION_RESIDUAL = 0.1
_PREFACTOR_RESIDUAL = 1e-3
# The window is tested against one in which the forcing fades by this factor more, at both ends.
_FAINTER = 4.0
# What that may change, in the action and in log_prefactor. The added steps are long, and their own error is most of it.
# Only a path that is not what it seems has more.
_WINDOW_LIMITS = (2e-3, 0.05)
# An error of log_prefactor that is still far below what samples can tell.
_USEFUL_ERROR = 3e-3
# The first steps of a refinement are at most so many times of relaxation long, unless that makes them too many.
_RELAXED = 4.0
_MOST_SHORTER = 8


class _Weighed(NamedTuple):
    """A way on one level, with its prefactor if that was wanted."""

    way: Way
    prefactor: Prefactor | None = None


class _Reader:
    """Reads one channel on any level, from a reading nearby."""

    def __init__(self, search: Search, basin: Basin, way: Way, options: PrefactorOptions | None) -> None:
        self._search = search
        self._basin = basin
        self._first = way
        self._options = options
        self._readings: dict[tuple[object, ...], Reading] = {}
        self._ends = {(way.course.level.points, (0.0,) * len(basin.motion.model.widths)): way[1:4]}

    def _ends_on(self, level: Level, last: Array) -> tuple[Array, Array, Array]:
        """The start, the end and the direction on a grid, and with smoothed kinks. What moves relaxes on the way."""
        way = self._first
        space = level.model.space
        start, end, direction = space.adopted(np.array([way.start, way.end, way.direction]), self._basin.motion.space)
        motion = Motion(level, way.step, self._basin.motion.period, self._search.monitor)
        invariance = Invariance(motion, start)
        scale = space.by_coordinate(way.units)
        if not self._basin.home.moves and (start := fixed_point(motion, invariance, scale, start)) is None:
            raise ComputationError("the stable state is lost on a finer grid: give model.points", "unresolved")
        if way.edge == "saddle" and (saddle := fixed_point(motion, invariance, scale, last)) is not None:
            return start, saddle, spectrum(motion, invariance, scale, saddle).direction
        return start, end, direction

    def moved(self, near: Way, level: Level, share: float = _ACTION_RESIDUAL) -> Way:
        """The stationary path on another level. The clocks of two levels say how their windows lie to each other."""
        course = near.course.on(level, near.course.level.clock - level.clock)
        key = level.points, level.model.widths
        if key not in self._ends:
            self._ends[key] = self._ends_on(level, course.states[-1])
        start, end, direction = self._ends[key]
        way = near._replace(course=course, start=start, end=end, direction=direction)
        return stationary(self._search, way, self._basin.home.moves, share * level.accuracy.tolerance)

    def fitted(self, way: Way, level: Level, may_coarsen: bool = False, keep_widths: bool = True) -> Way:
        """On the steps, and the grid, that suit it."""
        way = self.moved(way, level)
        for turn in range(_MOST_ROUNDS):
            found = crossing_of(self._search, way).found
            better = better_level(self._search, found.path, found, turn < 2 and may_coarsen, keep_widths or turn > 2)
            if better is None:
                break
            way = self.moved(way, better)
        return way

    def read(self, with_prefactor: bool, level: Level, near: _Weighed, wanted: Array) -> Reading:
        """A second attempt with other tolerances goes through the same levels, so their readings are kept."""
        key = level.steps, level.duration, level.points, level.model.widths, bool(with_prefactor and wanted[1])
        if key not in self._readings:
            self._readings[key] = self._read(level, near, key[-1])
        return self._readings[key]

    def _read(self, level: Level, near: _Weighed, with_prefactor: bool) -> Reading:
        way = self.moved(near.way, level, _PREFACTOR_RESIDUAL if with_prefactor else _ACTION_RESIDUAL)
        crossing = crossing_of(self._search, way)
        prefactor = None
        if with_prefactor and (options := self._options):
            method = options.method
            if method == "auto":
                # The same for all meshes of a grid, since methods differ in their step error.
                planner = level.with_mesh(self._first.course.level.mesh).planner
                method = planner.quickest({name: METHODS[name].cost for name in ("riccati", "low-rank")}, 1, 1)
            tolerance = options.tolerance or METHODS[method].share * level.accuracy.tolerance
            name = f"rate, {self._first.action!r}, {way.course.states.shape}"
            prefactor = rate_prefactor(self._search, crossing, choose(level.planner, method, 1), tolerance, name)
        action = crossing.found.action
        return Reading(
            crossing.course.level,
            values=np.array([action, prefactor.log_prefactor if prefactor else math.nan]),
            scales=np.array([action, 1.0]),
            scatter=np.array([1e-12 * action, prefactor.error if prefactor else 0.0]),
            result=_Weighed(way, prefactor),
        )


def _window_axis(basin: Basin, way: Way) -> Axis:
    """A path that leaves a fixed point and comes to a simple saddle does not care how long it rests at either."""

    def longer(reading: Reading) -> Iterator[Comparison]:
        level: Level = reading.level
        lengths = level.mesh.lengths
        # The mesh's own first and last steps may be tiny, for the sake of a fast unknown.
        step = min(way.step, lengths.max())
        before = np.full(math.ceil(math.log(_FAINTER) / basin.home.decay / step), step)
        after = np.full(math.ceil(math.log(_FAINTER) / way.rate / step), step)
        lengths = np.concatenate([before, lengths, after])
        yield Comparison(level.with_mesh(Mesh(float(lengths.sum()), lengths, True)).with_clock(after.sum()), 1.0)

    return Axis(
        "duration",
        "window of time",
        'the path may pass a slow state; check the rate with method="splitting"',
        limits=_WINDOW_LIMITS,
        comparisons=longer,
    )


def _limit(basin: Basin, reader: _Reader, way: Way, with_prefactor: bool, slack: float = 1.0) -> Limit:
    level = way.towards_the_edge().level
    accuracy = level.accuracy
    others = [_window_axis(basin, way)] if with_prefactor else []
    if accuracy.auto_points:
        white = forcing_is_white(level.model)
        points = axes.automatic_points(lambda one: one.way.course.states[-1], _REMEDY, white, rounds=_MOST_ROUNDS)
        others.append(dataclasses.replace(points, hidden_by_steps=True))
    if any(level.model.widths):
        others.insert(
            0, axes.automatic_widths(_REMEDY, lambda finer, near: reader.fitted(near.way, finer).course.level)
        )
    tolerances = np.array([accuracy.tolerance, slack * accuracy.log_tolerance])
    if way.edge == "flat":
        tolerances[0] = max(tolerances[0], FLAT_TOLERANCE)
    quantity = Quantity(axes.NAMES, tolerances, axes.step_orders(level), functools.partial(reader.read, with_prefactor))
    return control(quantity, level, axes.automatic_steps(_REMEDY, _MOST_ROUNDS), others, _Weighed(way))


def _with_prefactor(basin: Basin, reader: _Reader, way: Way) -> Limit:
    """A prefactor that the steps cannot bring to the tolerance is still worth having, with its larger error."""
    try:
        return _limit(basin, reader, way, True)
    except ComputationError as error:
        if error.status != "unresolved":
            raise
    limit = _limit(basin, reader, way, True, max(_USEFUL_ERROR / way.course.level.accuracy.log_tolerance, 1.0))
    message = f"log_prefactor could be refined only to an error of {limit.errors[1]:.1e}"
    doubt = warning(
        "steps", message, "raise the tolerance to that, or end the forcing at a forcing.k_max", limit.errors[1]
    )
    return dataclasses.replace(limit, findings=updated(limit.findings, [doubt]))


def _for_stiff_fluctuations(way: Way) -> Level:
    """Forced modes that relax within a step leave an error in the prefactor that no extrapolation removes.

    It is proportional to the forcing, so only the steps in the middle of the long window need to be short.
    """
    level = way.course.level
    forced = level.model.noise.entries()[0]
    fastest = level.model.linear.damping[forced].max()
    lengths = level.mesh.lengths
    if fastest * lengths.max() < _RELAXED:
        return level
    wanted = _RELAXED / fastest / np.cbrt(np.maximum(strengths_of(way.course), 1e-300))
    return with_steps(level, level.mesh.graded(np.clip(wanted, lengths / _MOST_SHORTER, lengths)))


def _on_a_kink(search: Search, way: Way) -> Finding | None:
    course = way.towards_the_edge()
    if not any(course.level.model.widths):
        return None
    discrete = search.discrete(course.level)
    finding = kinks.staying(discrete, kinks.passages(discrete, course.noise, course.states))
    return finding and dataclasses.replace(finding, kind="ends", remedy=SPLITTING)


def _refined(search: Search, basin: Basin, channel: Channel, options: PrefactorOptions | None) -> Channel:
    basin = basin.with_step(channel.way.step)
    way = windowed(basin, channel.way, faint_for(basin))
    reader = _Reader(search, basin, way, options)
    way = reader.fitted(way, way.course.level, may_coarsen=not channel.is_delicate, keep_widths=False)
    power = (way.course.noise**2).sum(axis=1)
    sampling_step = min(channel.sampling_step, float(power @ way.course.level.mesh.lengths / power.sum()) / 2)
    if options and channel.status == "ok":
        way = reader.moved(way, _for_stiff_fluctuations(way))
    findings = updated(channel.findings, [not_checked("prefactor")])
    limit = None
    # A path that only passes near a kink seems to stay on it until the widths are narrow.
    if options and channel.status == "ok" and _on_a_kink(search, way):
        narrow = _limit(basin, reader, way, False)
        if finding := _on_a_kink(search, narrow.finest.result.way):
            findings = updated(findings, [finding])
            limit = narrow
    if options and channel.status == "ok" and limit is None:
        try:
            limit = _with_prefactor(basin, reader, way)
        except ComputationError as error:
            findings = updated(findings, [failure_from("prefactor", error)])
    limit = limit or _limit(basin, reader, way, False)
    finest: Way = limit.finest.result.way
    found = crossing_of(search, finest).found
    findings = updated(findings, [*limit.findings, *doubts_about(found.path.discrete)])
    if found.level.points and not found.level.accuracy.auto_points:
        findings = updated(findings, [tail_warning(tail := tail_of(found)) or passed("points", tail)])
    action = float(limit.values[0])
    strengths = strengths_of(finest.course)
    of_the_ends = strengths[-1] + strengths[0] ** 2 + (FLAT_TOLERANCE if finest.edge == "flat" else 0.0)
    channel = dataclasses.replace(
        channel,
        way=finest,
        action=action,
        action_error=float(limit.errors[0] + action * of_the_ends),
        findings=findings,
        sampling_step=sampling_step,
        step_bias=abs(channel.action - action) / channel.way.step**2,
        momenta=found.path.momenta(found.slope, range(len(finest.course.states))),
    )
    prefactors = [reading.result.prefactor for reading in limit.halvings if reading.result.prefactor]
    if not prefactors:
        return channel
    return dataclasses.replace(
        channel,
        log_prefactor=float(limit.values[1]),
        log_prefactor_error=float(limit.errors[1]),
        method=prefactors[-1].method,
        findings=updated(findings, [passed("prefactor", prefactors[-1].error)]),
    )


def refined(search: Search, basin: Basin, channel: Channel, options: PrefactorOptions | None) -> Channel:
    """With its action and prefactor extrapolated. If they cannot be, a finding says why."""
    if math.isnan(channel.eigenvalue):
        return channel
    try:
        return _refined(search, basin, channel, options)
    except ComputationError as error:
        # Now the action does not hold either, and that comes first.
        return dataclasses.replace(channel, findings=(failure_from("refinement", error), *channel.findings))
