"""Which terms count as linear, when the state is far from zero.

The linear part is integrated exactly, which pays if it is about the true rate, and does harm if the other terms have to
cancel it. (1 + u)Δu has the true linear part Δu. But (V + 65)(V + 50)(V − 20), multiplied out, has a rate that is
only that at V = 0. So factors are multiplied out, and linear terms kept, only where they tell the truth near the state
from which the path starts.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._physics.graph import Node
from .algebra import IDENTITY, MEAN, Algebra, Operator, Product, Sum, constant, scaled

# A term counts as cancelled if less than this share of it is left.
_CANCELLED = 0.25


class Offsets:
    """`near` holds a uniform value for the first components; the others are zero."""

    def __init__(self, algebra: Algebra, near: Sequence[float]) -> None:
        self._algebra = algebra
        self._near: dict[Any, float] = dict(enumerate(near))

    def _uniform(self, terms: Sum) -> float:
        """The value of a linear combination and a constant."""
        return sum(
            coefficient * (1.0 if atom == () else self._near.get(atom, 0.0))
            for (operator, atom), coefficient in terms.items()
            if operator in (IDENTITY, MEAN)
        )

    def _is_cancelled(self, node: Node) -> bool:
        terms = self._algebra.linear_terms(node) or {}
        return abs(self._uniform(terms)) < _CANCELLED * abs(terms[IDENTITY, ()])

    def _hides_a_true_rate(self, operator: Operator, product: Product) -> bool:
        algebra = self._algebra
        shifted = [node for node, power in product if power == 1 and node in algebra.shifts]
        others = [(algebra.linear_terms(node), power) for node, power in product if node not in shifted]
        if not shifted or any(map(self._is_cancelled, shifted)):
            return False
        linear = [terms for terms, _ in others if terms] + [algebra.linear_terms(node) or {} for node in shifted]
        # Advection and diffusion are stiff on a fine grid, whatever multiplies them.
        if operator.order > 0 or any(own.order > 0 for terms in linear for own, _ in terms):
            return True
        return len(shifted) == 1 and len(linear) == len(product) == 2 and others[0][1] == 1

    def _multiplied_out(self, operator: Operator, product: Product) -> Sum:
        algebra = self._algebra
        total = constant(1)
        for node, power in product:
            terms = algebra.linear_terms(node) if power == 1 else None
            total = algebra.multiply(total, terms or {(IDENTITY, ((node, power),)): 1.0}, keep_offsets=False)
        return algebra.apply(operator, total)

    @np.errstate(all="ignore")
    def _polynomial_slopes(self, side: Sum) -> dict[Any, float]:
        """Of the powers and products of the unknowns themselves, by each of them."""
        slopes: dict[Any, float] = {}
        for (operator, atom), coefficient in side.items():
            if operator != IDENTITY or isinstance(atom, int):
                continue
            components = [self._algebra.component_at(node) for node, power in atom if power > 0]
            if len(components) < len(atom) or None in components:
                continue
            values = np.array([self._near.get(component, 0.0) for component in components])
            powers = np.array([power for _, power in atom])
            for component, lowered in zip(components, np.eye(len(atom), dtype=int), strict=True):
                slope = coefficient * (powers @ lowered) * np.prod(values ** (powers - lowered))
                slopes[component] = slopes.get(component, 0.0) + slope
        return slopes

    def _value(self, product: Product) -> float:
        """Where the position, the time and all that is not uniform are zero."""
        algebra = self._algebra
        node = algebra.product_node(product)
        leaves = {
            leaf: np.float64(self._uniform(algebra.linear_terms(leaf) or {})) for leaf in algebra.leaves_of([node])
        }
        return float(algebra.values([node], leaves)[0])

    def rests_at_an_offset(self, side: Sum) -> bool:
        """Whether the linear part is as large as a constant term, and the state is nearly at rest nonetheless."""
        constant_term = abs(side.get((IDENTITY, ()), 0.0))
        linear = self._uniform({key: c for key, c in side.items() if isinstance(key[1], int)})
        if not 0 < _CANCELLED * constant_term < abs(linear):
            return False
        products = [(c, atom) for (op, atom), c in side.items() if op == IDENTITY and not isinstance(atom, int)]
        return abs(linear + sum(c * self._value(product) for c, product in products)) < _CANCELLED * constant_term

    def with_true_linear_part(self, side: Sum) -> Sum:
        """The same sum. Its linear terms are those that should be integrated exactly."""
        algebra = self._algebra
        hiding = [key for key in side if not isinstance(key[1], int) and self._hides_a_true_rate(*key)]
        side = dict(side)
        if hiding:
            multiplied_out = [scaled(self._multiplied_out(*key), side.pop(key)) for key in hiding]
            side = algebra.add([side, *multiplied_out])
        for component, slope in self._polynomial_slopes(side).items() if self._near else ():
            rate = side.get((IDENTITY, component), 0.0)
            if abs(rate + slope) < _CANCELLED * abs(rate):
                as_a_product = ((algebra.field({(IDENTITY, component): 1.0})[1], 1),)
                side[IDENTITY, as_a_product] = side.pop((IDENTITY, component))
        return side
