"""How far a state has come on the way out of a basin: the action spent up to the nearest point of the instanton.

With the nearest point ū, its action S̄ and its momentum p̄, the score is S̄ + p̄·(u − ū). To first order that is the
whole action less what is still to be paid, which is the best score there is. States are compared by a few features that
translations and declared rotations leave alone. The score decides the variance of splitting, and never its mean.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.codec import storable
from .._core.jit import clear, dot, inner, leaf
from .._core.jit_types import Rows, Vector, by_reference
from .invariance import Invariance

# The score of a state that is so far beyond the edge that it should be asked where it is going.
BEYOND = math.inf
_MOST_FEATURES = 12
# A feature counts if the routes vary in it by this share of their extent.
_NOTICEABLE = 0.01
# The phase of a periodic forcing counts as a point on a circle of this radius, where the way out has the length one.
_CLOCK_RADIUS = 0.3
_FLOOR_POINTS = 64
# Nearer to home than this share of the way, the distance of a route is mostly the error of its steps.
_CLEAR = 0.1
# A route passes a node of a cycle if it is nearest to one of so many neighbours on either hand. It keeps to one side if
# the mean of its unit offsets is this long.
_NEIGHBOURS = 3
_ONE_SIDED = 0.7


@storable
class Route(NamedTuple):
    """One way over an edge and down its other side, as rows: `states` at `times`, `momenta`, and the action `spent`.

    Beyond the edge there is no action to spend, so `spent` goes on with the distance there, and ends as BEYOND.
    """

    source: int
    destination: int
    times: Array
    states: Array
    momenta: Array
    spent: Array


@by_reference
class Score(NamedTuple):
    """Features are the products of a state with the `probes`, of which the first 2·`moduli` are joined in pairs, and
    the two hands of a clock with the angular `frequency`, if that is not zero.

    The columns of `nodes` are the features along the routes, with the action `spent` and its `slopes`. Those of `home`
    trace the attractor, with unit `tangents`. The score is at least the `floor`, a table over the distance from home in
    steps of `spacing`, on the `outward` side; and at most `highest`. `features` and `squares` are scratch.
    """

    probes: Rows
    moduli: int
    frequency: float
    nodes: Rows
    slopes: Rows
    spent: Vector
    home: Rows
    tangents: Rows
    outward: Rows
    floor: Vector
    spacing: float
    highest: float
    features: Vector
    squares: Vector


@leaf
def _nearest(columns: Rows, features: Vector, scratch: Vector) -> int:
    squares = scratch[: columns.shape[1]]
    clear(squares)
    for k in range(len(columns)):
        own = columns[k]
        feature = features[k]
        for i in range(len(squares)):
            squares[i] += (own[i] - feature) ** 2
    nearest = 0
    least = squares[0]
    for i in range(1, len(squares)):
        if squares[i] < least:
            nearest = i
            least = squares[i]
    return nearest


@leaf
def _along(slopes: Vector, columns: Rows, node: int, features: Vector) -> float:
    total = 0.0
    for k in range(len(columns)):
        total += slopes[k] * (features[k] - columns[k, node])
    return total


@inner
def score_of(score: Score, state: Vector, time: float) -> float:
    """NaN for a state that is not finite."""
    features = score.features
    probes = score.probes
    for k in range(score.moduli):
        features[k] = math.sqrt(dot(probes[2 * k], state) ** 2 + dot(probes[2 * k + 1], state) ** 2)
    for k in range(score.moduli, len(probes) - score.moduli):
        features[k] = dot(probes[score.moduli + k], state)
    if not abs(features[0]) < 1e100:
        return math.nan
    if score.frequency:
        features[len(features) - 2] = _CLOCK_RADIUS * math.cos(score.frequency * time)
        features[len(features) - 1] = _CLOCK_RADIUS * math.sin(score.frequency * time)
    node = _nearest(score.nodes, features, score.squares)
    if score.spent[node] == BEYOND:
        return BEYOND
    value = score.spent[node] + _along(score.slopes[node], score.nodes, node, features)
    if len(score.floor) and score.spent[node] >= 0:
        near = _nearest(score.home, features, score.squares)
        across = score.squares[near] - _along(score.tangents[near], score.home, near, features) ** 2
        place = min(math.sqrt(abs(across)) / score.spacing, len(score.floor) - 1.001)
        below = int(place)
        if _along(score.outward[near], score.home, near, features) >= 0:
            value = max(value, score.floor[below] + (place - below) * (score.floor[below + 1] - score.floor[below]))
    return min(max(value, 0.0), score.highest)


class _Features:
    """The few combinations of coordinates in which some rows of states differ."""

    def __init__(self, invariance: Invariance, scale: Array, states: Array, momenta: Array, frequency: float) -> None:
        amplitudes = invariance.amplitudes(states / scale)
        extents = np.ptp(np.abs(amplitudes), axis=0) * invariance.charged
        uniform = invariance.uniform_part(states / scale)
        pushes = invariance.uniform_part(momenta * scale)
        pushes /= max(np.abs(pushes).max(), 1e-300)
        _, weights, directions = np.linalg.svd(np.vstack([uniform - uniform[0], pushes]), full_matrices=False)
        weights /= math.sqrt(len(states))
        least = _NOTICEABLE * max(extents.max(), weights[0])
        waves = [i for i in np.argsort(-extents)[:_MOST_FEATURES] if extents[i] > least]
        signed = directions[:_MOST_FEATURES][weights[:_MOST_FEATURES] > least]
        self.moduli = len(waves)
        self._axes = np.vstack([*(invariance.parts_of(wave) for wave in waves), signed])
        self._scale = scale
        self._frequency = frequency
        self.probes = np.ascontiguousarray(self._axes / scale)

    def _split(self, products: Array) -> tuple[Array, Array]:
        pairs = products[:, : 2 * self.moduli]
        return pairs[:, ::2] + 1j * pairs[:, 1::2], products[:, 2 * self.moduli :]

    def of(self, states: Array, times: Array) -> Array:
        waves, signed = self._split(states @ self.probes.T)
        hands = np.exp(1j * self._frequency * times)[:, None].view(float)[:, : 2 * bool(self._frequency)]
        return np.hstack([np.abs(waves), signed, _CLOCK_RADIUS * hands])

    def slopes(self, route: Route) -> Array:
        """The derivative of the action by the features."""
        waves, _ = self._split(route.states @ self.probes.T)
        wave_momenta, signed = self._split((route.momenta * self._scale) @ np.linalg.pinv(self._axes))
        slopes = np.hstack([(wave_momenta * np.exp(-1j * np.angle(waves))).real, signed])
        if not self._frequency:
            return slopes
        # The clock takes what the state does not explain of the action along the route.
        changes = np.gradient(self.of(route.states, route.times), axis=0)
        uphill = route.momenta.any(axis=1)
        spent = np.where(uphill, route.spent, route.spent[uphill].max(initial=0))
        rest = uphill * (np.gradient(spent) - (slopes * changes[:, :-2]).sum(axis=1))
        hands = changes[:, -2:]
        return np.hstack([slopes, rest[:, None] * hands / ((hands**2).sum(axis=1, keepdims=True) + 1e-300)])


def _offsets(home: Array, tangents: Array, places: Array) -> tuple[Array, Array]:
    """For each place the nearest node of home, and the way from there across the orbit."""
    gaps = places[:, None] - home
    near = (gaps**2).sum(axis=2).argmin(axis=1)
    gaps = gaps[np.arange(len(places)), near]
    return near, gaps - (gaps * tangents[near]).sum(axis=1, keepdims=True) * tangents[near]


def _outward(home: Array, tangents: Array, places: Array) -> Array:
    """For each node of a cycle, the side on which the routes pass it; zero if they do not, or on several sides.

    The other side may be far easier to reach, and would draw all replicas away from the exit.
    """
    outward = np.zeros_like(home)
    near, offsets = _offsets(home, tangents, places)
    lengths = np.linalg.norm(offsets, axis=1)
    for node in range(len(home) if len(home) > 1 else 0):
        passing = (np.abs(near - node) <= _NEIGHBOURS) & (lengths > _NOTICEABLE)
        if passing.any():
            side = (offsets[passing] / lengths[passing, None]).mean(axis=0)
            outward[node] = side * (np.linalg.norm(side) > _ONE_SIDED)
    return outward


def _floor(distances: Array, spent: Array) -> tuple[Array, float]:
    """The least action that it may take to get to each distance from home, and the spacing of these distances.

    Each node of a route shows what its own distance costs at its own phase. More costs as the square, and less no more.
    """
    table = np.linspace(0, distances.max(), _FLOOR_POINTS)
    clear_of_home = distances > _CLEAR * table[-1]
    ratios = table[:, None] / distances[clear_of_home]
    nearest = np.abs(ratios - 1).argmin(axis=1)
    # The node at about the same distance is followed in both directions, which keeps the floor from having steps.
    ratios = np.where(np.arange(ratios.shape[1]) == nearest[:, None], ratios, np.maximum(ratios, 1))
    floor = (spent[clear_of_home] * ratios**2).min(axis=1)
    return np.minimum.accumulate(floor[::-1])[::-1].copy(), float(table[1])


def score_for(
    wanted: list[Route],
    others: list[Route],
    invariance: Invariance,
    scale: Array,
    orbit: Route | None,
    period: float | None,
) -> Score:
    """For the `wanted` routes out of one state. Near the `others`, it is zero until they are BEYOND.

    A cycle can be left, or met, at any phase, of which a route shows only one. If the `orbit` of home is given, the
    distance from it therefore counts as well, at the action with which the routes get that far.
    """
    everything = [*wanted, *others]
    frequency = 2 * math.pi / period if period else 0.0
    states = np.vstack([route.states for route in everything])
    features = _Features(invariance, scale, states, np.vstack([route.momenta for route in everything]), frequency)
    # Dearer routes are scaled to the cheapest, so that all end at the same score.
    tops = [route.spent[np.isfinite(route.spent)].max(initial=1e-300) for route in wanted]
    factors = [min(tops) / top for top in tops]
    places = [features.of(route.states, route.times) for route in everything]
    spent = [factor * route.spent for factor, route in zip(factors, wanted, strict=True)]
    slopes = [factor * features.slopes(route) for factor, route in zip(factors, wanted, strict=True)]
    spent += [np.where(route.spent == BEYOND, BEYOND, -1e-300) for route in others]
    slopes += [0 * own for own in places[len(wanted) :]]
    nodes = np.vstack(places)
    home = tangents = outward = nodes[:0]
    floor = np.zeros(0)
    spacing = 1.0
    if orbit is not None:
        home = features.of(orbit.states, orbit.times)
        tangents = np.gradient(home, axis=0) if len(home) > 1 else 0 * home
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True) + 1e-9
        uphill = [route.momenta.any(axis=1) for route in wanted]
        climbed = np.vstack([places[i][up] for i, up in enumerate(uphill)])
        distances = np.linalg.norm(_offsets(home, tangents, climbed)[1], axis=1)
        floor, spacing = _floor(distances, np.concatenate([spent[i][up] for i, up in enumerate(uphill)]))
        outward = _outward(home, tangents, climbed)
    return Score(
        probes=features.probes,
        moduli=features.moduli,
        frequency=frequency,
        nodes=nodes.T.copy(),
        slopes=np.ascontiguousarray(np.vstack(slopes)),
        spent=np.concatenate(spent),
        home=home.T.copy(),
        tangents=tangents.copy(),
        outward=outward.copy(),
        floor=floor,
        spacing=spacing,
        highest=float(min(tops)),
        features=np.zeros(nodes.shape[1]),
        squares=np.zeros(max(len(nodes), len(home))),
    )


def packed(routes: list[Route]) -> Array:
    """A row for each node: the number of its route, source, destination, time, spent action, state and momentum."""
    tables = []
    for number, route in enumerate(routes):
        labels = np.tile([number, route.source, route.destination], (len(route.times), 1))
        tables.append(np.column_stack([labels, route.times, route.spent, route.states, route.momenta]))
    return np.vstack(tables)


def unpacked(table: Array) -> list[Route]:
    routes = []
    for number in np.unique(table[:, 0]):
        rows = table[table[:, 0] == number]
        states, momenta = (np.ascontiguousarray(half) for half in np.hsplit(rows[:, 5:], 2))
        routes.append(Route(int(rows[0, 1]), int(rows[0, 2]), rows[:, 3], states, momenta, rows[:, 4].copy()))
    return routes
