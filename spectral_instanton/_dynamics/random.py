"""Normal deviates inside compiled loops: the SFC64 generator and Marsaglia and Tsang's ziggurat.

NumPy has both, but reaching them from numba costs an indirect call a number, several times the work itself.
Every sample owns a stream, keyed by the seed and its index, so no result depends on how samples are
batched or shared among ranks.
"""

import functools
import math

import numpy as np

from .._core.arrays import Array
from .._core.jit import entry, inner, leaf
from .._core.jit_types import (
    Rows,
    Vector,
    WordRows,
    Words,
)

_LAYERS = 256
_TAIL_START = 3.6541528853610088
_STREAM_WORDS = 4


@functools.cache
def ziggurat() -> Array:
    """The right edges of 256 layers of equal area under exp(−x²/2), and the curve's height at each."""
    height = math.exp(-(_TAIL_START**2) / 2)
    area = _TAIL_START * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    edges = [area / height, _TAIL_START]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    x = np.array([*edges, 0.0])
    return np.array([x, np.exp(-(x**2) / 2)])


def streams(key: tuple[int, ...], samples: Array) -> Array:
    """Generator states, one row for each of these sample indices."""
    mixed = np.asarray(samples, np.uint64)[:, None] * np.uint64(0x9E3779B97F4A7C15)
    mixed = mixed + np.random.SeedSequence(key).generate_state(_STREAM_WORDS, np.uint64)
    # SplitMix64's finaliser: a bijection that scatters neighbouring indices.
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return mixed


@leaf
def _next(stream: Words) -> np.uint64:
    a = stream[0]
    b = stream[1]
    c = stream[2]
    counter = stream[3]
    result = a + b + counter
    stream[0] = b ^ (b >> np.uint64(11))
    stream[1] = c + (c << np.uint64(3))
    stream[2] = ((c << np.uint64(24)) | (c >> np.uint64(40))) + result
    stream[3] = counter + np.uint64(1)
    return result


@leaf
def _uniform(stream: Words) -> float:
    """In (0, 1]."""
    return (float(np.int64(_next(stream) >> np.uint64(11))) + 1.0) * 2.0**-53


@leaf
def _propose(stream: Words, edges: Vector) -> tuple[int, float]:
    """A layer from the low bits of one word, and a signed position in it from the high bits."""
    bits = np.int64(_next(stream))
    layer = int(bits & (_LAYERS - 1))
    return layer, (float(bits >> 11) + 0.5) * 2.0**-52 * edges[layer]


@inner
def _beyond_the_core(stream: Words, table: Rows, layer: int, x: float) -> float:
    edges = table[0]
    heights = table[1]
    while abs(x) >= edges[layer + 1]:
        if layer == 0:
            while True:
                excess = -math.log(_uniform(stream)) / _TAIL_START
                if -2 * math.log(_uniform(stream)) > excess * excess:
                    return math.copysign(_TAIL_START + excess, x)
        if heights[layer] + _uniform(stream) * (heights[layer + 1] - heights[layer]) < math.exp(-0.5 * x * x):
            break
        layer, x = _propose(stream, edges)
    return x


@inner
def fill(streams: WordRows, table: Rows, out: Rows, scale: float) -> None:
    """Fill each row of `out` with deviates of this standard deviation from its stream."""
    edges = table[0]
    for i in range(out.shape[1]):
        for row in range(len(out)):
            layer, x = _propose(streams[row], edges)
            if abs(x) >= edges[layer + 1]:
                x = _beyond_the_core(streams[row], table, layer, x)
            out[row, i] = scale * x


@entry
def _fill_rows(streams: WordRows, table: Rows, out: Rows) -> None:
    for row in range(0, len(out), 8):
        fill(streams[row:], table, out[row : row + 8], 1.0)


def normals(streams: WordRows, count: int) -> Array:
    """The next `count` standard normal deviates of each stream."""
    out = np.empty((len(streams), count))
    _fill_rows(streams, ziggurat(), out)
    return out
