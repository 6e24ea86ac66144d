"""Paths that end on the edge of a basin, from pulses of forcing whose strength is bisected.

A pulse that is just too weak to leave the basin drives a path along its edge, and so to a saddle. That needs no guess
at the saddle or at the way, and the forcing may be degenerate.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array, norm
from .._dynamics.discretisation import Discretisation
from .._dynamics.path import Path
from .._instanton.continuation import random_start
from .._instanton.holding import Course
from .flow import STRIDE, Flow, aimed, even

_MOST_PULSE_STEPS, _ROUNDS, _APART = 20_000, 40, 1e-3
_BENDS = (0.2, 0.7, 2.0)


def resting(flow: Flow, start: Array, decay: float) -> Path:
    """The path that stays in a stable state for as long as its fluctuations take to build up."""
    return _resting(flow, start, min(max(math.ceil(3 / decay / flow.step), STRIDE), _MOST_PULSE_STEPS))


def _resting(flow: Flow, start: Array, steps: int) -> Path:
    discrete = Discretisation(aimed(flow.level, even(flow.step, steps), start))
    return Path(discrete, np.zeros(discrete.noise_size))


def natural_units(rest: Path, way: Array) -> Array:
    """For each field, the size of its fluctuations, scaled so that `way` has the length one."""
    space, mesh = rest.discrete.space, rest.discrete.mesh
    courses = 1.0, np.cos(9 * mesh.middles / mesh.duration)
    responses = np.vstack([rest.fluctuations(mesh.spread(9), course) for course in courses])
    squares, moved = (space.by_field(rows**2).sum(axis=2).max(axis=0) for rows in (responses, way[None]))
    forced = squares > 0
    squares = np.where(forced, squares * (moved[forced] / squares[forced]).sum(), moved)
    return np.sqrt(np.where(squares > 0, squares, squares.max()))


def pulses(flow: Flow, rest: Path, way: Array, count: int, seed: int) -> Iterator[Array]:
    """Unit noises: that which moves the linearised equation along `way`, bent to both sides at random, and reversed."""
    discrete = rest.discrete

    def towards(direction: Array) -> Array:
        return rest.pull_back((direction / flow.scale**2)[None])[0]

    main = towards(way)
    length = norm(main)
    main /= max(length, 1e-300)
    for index in range((count + 1) // 2):
        forcing = random_start(discrete, (seed, index))
        bend = towards(rest.fluctuations([discrete.steps], noise=forcing)[0])
        bend /= max(norm(bend), 1e-300)
        bend -= (bend @ main) * main
        if norm(bend) < 1e-3:
            # There is only one way to move, but it can be taken at another pace.
            bend = forcing * np.abs(main) / norm(forcing * main)
        for side in (1, -1):
            pulse = main + side * _BENDS[index % len(_BENDS)] * bend / norm(bend)
            yield pulse / norm(pulse)
    if length:
        yield -main


class Edge(NamedTuple):
    """A path to the edge. At its `end`, `direction`·u grows at the `rate` across it, towards the `destination`.

    `simple` says that the end is a fixed point with a single unstable direction.
    """

    course: Course
    destination: Array
    end: Array
    direction: Array
    rate: float
    simple: bool


def _threshold(flow: Flow, rest: Path, pulse: Array) -> tuple[float, float, Array, int] | None:
    """The strengths between which the pulse first leaves the basin, and the state that it then leads to.

    Last come the strides for which a path between the two stayed undecided, if one did: the edge is then nearly flat.
    """
    discrete, start = rest.discrete, rest.discrete.model.initial

    def after(strength: float) -> Array:
        return discrete.states(strength * pulse, [discrete.steps])[0]

    low = 1.0
    for _ in range(200):
        moved = flow.distance(after(low), start)
        if 0.01 < moved < 0.05:
            break
        low *= min(0.022 / moved, 8) if moved > 0 and moved < np.inf else 8 if moved == 0 else 0.1
    for _ in range(30):
        if (destination := flow.relaxed(after(high := 1.3 * low), [start])) is None:
            return None
        if not flow.is_same(destination, start):
            break
        low = high
    else:
        return None
    while high > (1 + 1e-7) * low:
        middle = (low + high) / 2
        patience = 100 + 150 * discrete.steps // STRIDE
        found, taken = flow.relaxation(after(middle), [start, destination], patience)
        if taken == patience:
            return middle, high, destination, patience
        if found is not None and flow.is_same(found, start):
            low = middle
        else:
            high, destination = middle, destination if found is None or high < 1.0001 * low else found
    return low, high, destination, 0


def simple_saddle(flow: Flow, guess: Array) -> tuple[Array, Array, float] | None:
    """A fixed point nearby that has one unstable direction: the state, its left eigenvector and its rate."""
    if (saddle := flow.fixed_point(guess)) is None or (spectrum := flow.spectrum(saddle)).unstable != 1:
        return None
    return saddle, spectrum.direction, float(spectrum.rates[0].real)


def edge_of(flow: Flow, rest: Path, pulse: Array) -> Edge | None:
    """None if the pulse does not lead to another stable state."""
    if (threshold := _threshold(flow, rest, pulse)) is None:
        return None
    discrete, start, (low, high, destination, stuck) = rest.discrete, rest.discrete.model.initial, threshold
    parts = [discrete.states(low * pulse, range(discrete.steps + 1))]
    pair, growth = np.array([parts[0][-1], discrete.states(high * pulse, [discrete.steps])[0]]), 0.0
    found: tuple[Array, Array, float] | None = None
    # Where the path ends if it finds no saddle: far enough along the edge for the end to matter little.
    early: tuple[int, tuple[Array, Array, float]] | None = None
    if stuck:
        parts.append(flow.trajectory(pair[0], stuck // 20))
        flow.require_points(end := parts[-1][-1])
        across, rate = flow.spectrum(end).direction, 10 / (flow.step * len(parts[-1]))
        early, found = (2, (end, across, rate)), simple_saddle(flow, end)
        found = found if found and found[2] > rate / 300 else None
    for _ in range(0 if stuck else _ROUNDS):
        first, before, strides = pair[0], flow.distance(*pair), 0
        while flow.distance(*pair) < _APART and strides < 2000:
            pair, strides = flow.advance(pair), strides + 1
        growth += math.log(flow.distance(*pair) / before)
        parts.append(flow.trajectory(first, strides))
        flow.require_points(pair[0])
        if (near := simple_saddle(flow, pair[0])) and flow.distance(near[0], pair[0]) < 0.02:
            found = near
            break
        if early is None and growth > 11:
            rate = growth / (flow.step * sum(map(len, parts[1:])))
            early = len(parts), (pair[0].copy(), (pair[1] - pair[0]) / flow.scale**2, rate)
        while flow.distance(*pair) > 1e-2 * _APART:
            middle = pair.mean(axis=0)
            reached = flow.relaxed(middle, [start, destination])
            pair[0 if reached is not None and flow.is_same(reached, start) else 1] = middle
    simple = found is not None
    if found is None:
        if early is None:
            return None
        parts, found = parts[: early[0]], early[1]
    states = np.vstack(parts)
    noise = np.pad(discrete.by_step(low * pulse), [(0, len(states) - 1 - discrete.steps), (0, 0)])
    level = aimed(flow.level, even(flow.step, len(noise)), start, found[1])
    return Edge(Course(level, noise, states), destination, *found, simple)


def early_exit(flow: Flow, course: Course) -> tuple[Path, Array] | None:
    """The first part of a course as a pulse, if it leaves the basin well before its action is spent.

    Such a course is a chain of transitions, by way of another stable state.
    """
    start, mesh, spent = course.level.model.initial, course.level.mesh, np.cumsum((course.noise**2).sum(axis=1))
    for node in np.searchsorted(spent, spent[-1] * np.array([0.4, 0.7, 0.9, 0.97])):
        reached = flow.relaxed(course.states[node], [start])
        if reached is not None and not flow.is_same(reached, start):
            rest = _resting(flow, start, math.ceil((mesh.times[node] - mesh.times[0]) / flow.step))
            pulse = course.on(rest.discrete.level, -mesh.times[node]).noise.ravel()
            return rest, pulse / norm(pulse)
    return None
