"""Writing the nonlinear terms with few transforms.

Two things save some. Fields and products that depend linearly on others need none of their own. And a polynomial is
often a derivative of products of fewer fields: u ∂u = ∂(u²)/2, or u·∇u = ∇·(uu) if ∇·u = 0. Such forms are found by
fitting the symbol of the polynomial at random wavevectors. Without aliasing they give the same numbers.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._physics.graph import Node
from .algebra import DERIVATIVES, IDENTITY, Algebra, Operator, Product, Sum

_SAMPLES = 64
_MOST_PRODUCTS = 80
Vector = dict[Any, float]


def independent(vectors: Sequence[Vector], free: Iterable[Vector] = ()) -> tuple[list[int], list[Vector]]:
    """Which of these sparse vectors span them all, and each one's coefficients on those. `free` ones count as zero."""
    pivots: list[tuple[Any, Vector, Vector]] = []

    def less(total: Vector, factor: float, part: Vector) -> None:
        for key, value in part.items():
            total[key] = total.get(key, 0.0) - factor * value
            if abs(total[key]) <= 1e-14 * abs(factor * value):
                del total[key]

    def reduced(vector: Vector, own: Vector) -> Vector | None:
        rest = dict(vector)
        taken = dict[Any, float]()
        for key, pivot, made_of in pivots:
            if key in rest:
                less(taken, -(factor := rest[key] / pivot[key]), made_of)
                less(rest, factor, pivot)
        if not rest:
            return taken
        less(made_of := dict(own), 1.0, taken)
        pivots.append((max(rest, key=lambda key: abs(rest[key])), rest, made_of))
        return None

    for vector in free:
        reduced(vector, {})
    found = [reduced(vector, {index: 1.0}) for index, vector in enumerate(vectors)]
    basis = [index for index, taken in enumerate(found) if taken is None]
    return basis, [{index: 1.0} if taken is None else taken for index, taken in enumerate(found)]


def gradients(operators: Iterable[Operator], vectors: list[range]) -> list[Vector]:
    """What the projection of each solenoidal vector removes, among the multipliers that occur."""
    found = set()
    for operator, axis in itertools.product(set(operators), range(3)):
        if operator.derivatives[axis]:
            found.add(operator._replace(derivatives=tuple(n - (i == axis) for i, n in enumerate(operator.derivatives))))
    return [
        {(potential.then(d), c): 1.0 for d, c in zip(DERIVATIVES, vector, strict=False)}
        for potential in sorted(found)
        for vector in vectors
    ]


class _Waves:
    """Random plane waves, a few for each sample, one for each factor of a product."""

    def __init__(self, algebra: Algebra, degree: int, components: int, solenoidal: list[range]) -> None:
        random = np.random.default_rng(degree)
        self._algebra = algebra
        self._k = random.standard_normal((algebra.dimension, degree, _SAMPLES))
        self._k[:, 0, :12] = 0  # Δ Δ⁻¹ is not 1 on the mean
        self._amplitudes = random.standard_normal((components, degree, _SAMPLES, 2)).view(complex)[..., 0]
        for vector in solenoidal:
            along = (self._amplitudes[vector] * self._k).sum(axis=0) / np.maximum((self._k**2).sum(axis=0), 1e-300)
            self._amplitudes[vector] -= along * self._k
        self._fields: dict[Node, Array] = {}

    def outer(self, operator: Operator) -> Array:
        return self._algebra.symbol(operator, self._k.sum(axis=1))

    def _field(self, node: Node) -> Array:
        if node not in self._fields:
            k = self._k.reshape(len(self._k), -1)
            leaf = self._algebra.leaf_at(node)
            total = 0 * self._amplitudes[0]
            for (operator, component), coefficient in leaf.detail if leaf else ():
                # A form must hold whatever the general multipliers are, so arbitrary ones stand for them.
                arbitrary = np.prod(
                    [2 + np.cos(3 * k[0] + (i + 1) * np.sum(k**2, axis=0)) for i in operator.others], axis=0
                )
                symbol = self._algebra.symbol(operator._replace(others=()), k) * arbitrary
                total += coefficient * symbol.reshape(total.shape) * self._amplitudes[component]
            self._fields[node] = total
        return self._fields[node]

    def product(self, factors: Sequence[Node]) -> Array:
        fields = [self._field(node) for node in factors]
        return sum(
            np.prod([f[i] for f, i in zip(fields, order, strict=True)], axis=0)
            for order in itertools.permutations(range(len(fields)))
        )  # type: ignore[return-value]


def _order(algebra: Algebra, node: Node, components: int) -> int | None:
    """Of a field whose terms all have the same order and size, so that no choice of units can hide one of them."""
    leaf = algebra.leaf_at(node)
    if leaf is None or leaf.kind != "field" or any(c >= components or abs(size) != 1 for (_, c), size in leaf.detail):
        return None
    orders = {operator.order for (operator, _), _ in leaf.detail}
    return orders.pop() if len(orders) == 1 else None


def _sparse_fit(columns: Array, wanted: Array) -> dict[int, float] | None:
    """By matching pursuit. The coefficients of an identity are simple fractions."""
    matrix = np.hstack([columns.real, columns.imag]).T
    right = np.r_[wanted.real, wanted.imag]
    rest = right
    chosen = list[int]()
    size = np.linalg.norm(right)
    residuals = matrix.copy()
    while np.linalg.norm(rest) > 1e-10 * size:
        lengths = np.linalg.norm(residuals, axis=0)
        scores = np.abs(rest @ residuals) / np.maximum(lengths, 1e-6 * np.linalg.norm(matrix, axis=0) + 1e-300)
        if len(chosen) == 24 or scores.max() < 1e-6 * np.linalg.norm(rest):
            return None
        chosen.append(int(np.argmax(scores > (1 - 1e-9) * scores.max())))
        unit = residuals[:, chosen[-1]] / lengths[chosen[-1]]
        rest = rest - (unit @ rest) * unit
        residuals = residuals - np.outer(unit, unit @ residuals)
    coefficients = np.round(np.linalg.lstsq(matrix[:, chosen], right)[0] * 720) / 720
    exact = np.linalg.norm(matrix[:, chosen] @ coefficients - right) <= 1e-10 * size
    return {index: float(c) for index, c in zip(chosen, coefficients, strict=True) if c} if exact else None


def _factors(product: Product) -> list[Node]:
    return [node for node, power in product for _ in range(power)]


def _refitted(algebra: Algebra, terms: Sum, waves: _Waves, degree: int, components: int) -> Sum:
    """With fields of as low an order as will do."""
    fields = {node for _, product in terms for node in _factors(product)}
    involved = {c for node in fields for (_, c), _ in algebra.leaves[algebra.graph.operations[node][1]].detail}
    fields |= {algebra.field({(IDENTITY, component): 1.0})[1] for component in sorted(involved)}
    orders = {node: _order(algebra, node, components) or 0 for node in sorted(fields)}
    size = abs(next(iter(terms.values())))
    wanted = sum(
        c / size * waves.outer(operator) * waves.product(_factors(product)) for (operator, product), c in terms.items()
    )
    total = max(operator.order + sum(orders[node] for node in _factors(product)) for operator, product in terms)
    for highest in sorted(set(orders.values()))[:-1]:
        pool = [node for node, order in orders.items() if order <= highest]
        keys = [
            (Operator(tuple(axes.count(axis) for axis in range(3))), factors)
            for factors in itertools.islice(itertools.combinations_with_replacement(pool, degree), _MOST_PRODUCTS)
            if 0 <= (left := total - sum(orders[node] for node in factors)) <= 3
            for axes in itertools.combinations_with_replacement(range(algebra.dimension), left)
        ]
        columns = np.array([waves.outer(operator) * waves.product(factors) for operator, factors in keys])
        if keys and np.any(wanted) and (fit := _sparse_fit(columns, np.asarray(wanted))):
            return {
                (keys[i][0], tuple((n, keys[i][1].count(n)) for n in sorted(set(keys[i][1])))): size * c
                for i, c in fit.items()
            }
    return terms


def conservative(algebra: Algebra, equations: list[Sum], solenoidal: list[range]) -> list[Sum]:
    """The same nonlinear terms of each component, as derivatives of products where they can be."""
    rewritten = []
    waves = dict[int, _Waves]()
    components = len(equations)
    for terms in equations:
        groups: dict[Any, Sum] = defaultdict(dict)
        for (operator, product), coefficient in terms.items():
            degree = sum(power for _, power in product)
            plain = all(power > 0 and _order(algebra, node, components) is not None for node, power in product)
            fit = plain and 2 <= degree <= 4 and not operator.inverses and not operator.others
            # Terms that belong to one form have the same factor, and the same order.
            order = fit and operator.order + sum(
                power * (_order(algebra, node, components) or 0) for node, power in product
            )
            groups[(degree, abs(coefficient), order) if fit else None][operator, product] = coefficient
        parts = [groups.pop(None, {})]
        for (degree, *_), group in groups.items():
            algebra.spend(5000)
            if degree not in waves:
                waves[degree] = _Waves(algebra, degree, components, solenoidal)
            parts.append(_refitted(algebra, group, waves[degree], degree, components))
        rewritten.append(algebra.add(parts))
    return rewritten
