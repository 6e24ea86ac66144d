"""A Fourier multiplier as operators that keep a real field real, which the real and imaginary parts of a field are.

Those have m(−k) = conj m(k). Any other symbol, such as the odd dispersion k³ of a complex field, is h + i g with two
of them: h = (m(k) + conj m(−k))/2 and g = (m(k) − conj m(−k))/2i.
"""

import numpy as np

from .._physics.graph import Node
from .algebra import Algebra, Operator

# A part is round-off if it is below this share of the symbol at every wavevector that is tried.
_ROUND_OFF = 1e-12


def _wavevectors(dimension: int) -> np.ndarray:
    """In all directions, and of lengths that span any choice of units."""
    return np.random.default_rng(0).standard_normal((dimension, 600)) * np.geomspace(1e-30, 1e30, 600)


def _operator(algebra: Algebra, parts: tuple[Node, Node]) -> Operator:
    if parts not in algebra.multipliers:
        algebra.multipliers.append(parts)
    return Operator(others=(algebra.multipliers.index(parts),))


def real_operators(algebra: Algebra, real: Node, imaginary: Node) -> list[tuple[complex, Operator]]:
    """The symbol with these parts is the sum of the factors times the operators."""
    graph = algebra.graph
    k = _wavevectors(algebra.dimension)
    axes = algebra.leaves_of([real, imaginary])
    with np.errstate(all="ignore"):
        here, there = (
            algebra.values([real, imaginary], {n: s * k[a.detail] for n, a in axes.items()}) for s in (1, -1)
        )
        symbol = here[0] + 1j * here[1]
        mirrored = there[0] - 1j * there[1]
        floor = _ROUND_OFF * (np.abs(symbol) + np.abs(mirrored))
        has_h, has_g = (np.any(np.abs(symbol + sign * mirrored) > floor) for sign in (1, -1))
    if not has_g:
        return [(1, _operator(algebra, (real, imaginary)))]
    if not has_h:
        return [(1j, _operator(algebra, (imaginary, graph.neg(real))))]
    real_there, imaginary_there = graph.copy_from(graph, [real, imaginary], {node: graph.neg(node) for node in axes})
    twice_h = graph.add(real, real_there), graph.sub(imaginary, imaginary_there)
    twice_g = graph.add(imaginary, imaginary_there), graph.sub(real_there, real)
    return [(0.5, _operator(algebra, twice_h)), (0.5j, _operator(algebra, twice_g))]
