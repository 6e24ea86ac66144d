"""Operators between walls, where they no longer all commute, and are no Fourier multipliers across the gap."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .._core.arrays import Array
from .._physics.graph import Node
from .._spectral.bounded import HIGHEST_ORDER, MEAN_PLACE
from .algebra import DERIVATIVES, IDENTITY, MEAN, Algebra, Operator, Sum
from .syntax import FormError


def has_mean(operator: Operator) -> bool:
    return MEAN.others[0] in operator.others


def local_part(operator: Operator) -> Operator:
    return operator._replace(others=())


class WallAlgebra(Algebra):
    """The axis `normal` ends in walls. In an operator that has both, the mean acts before any derivative."""

    def __init__(self, dimension: int, normal: int) -> None:
        super().__init__(dimension)
        self.normal = normal

    def apply(self, operator: Operator, value: Sum) -> Sum:
        self._require_local(operator)
        if operator == MEAN:
            value = self.add(self._ready_for_the_mean(*key, coefficient) for key, coefficient in value.items())
        return super().apply(operator, value)

    def _require_local(self, operator: Operator) -> None:
        if operator.inverses:
            raise FormError(
                "between walls, invlap would need conditions of its own. For a flow, write the equation for the "
                "velocity, with div(u) = 0"
            )
        for parts in filter(None, (self.multipliers[other] for other in operator.others)):
            if any(leaf.detail == self.normal for leaf in self.leaves_of(parts).values()):
                axis = "xyz"[self.normal]
                raise FormError(
                    f"there is no wavenumber across the walls, so a multiplier cannot use k or k{axis}: write the "
                    f"operator with d{axis} or lap"
                )

    def _nested(self, operator: Operator, node: Node) -> Node:
        if not has_mean(operator):
            raise FormError(
                "between walls, neither a multiplier of a product nor the derivative of a step can be a factor"
            )
        return super()._nested(operator, node)

    def _ready_for_the_mean(self, operator: Operator, atom: object, coefficient: float) -> Sum:
        """The mean of a derivative is what flows through the walls. So the derivative is taken first, as a product."""
        if has_mean(operator) or local_part(operator) == IDENTITY:
            return {(operator, atom): coefficient}
        node = self.node({(local_part(operator), atom): 1.0})
        return {(Operator(others=operator.others), ((node, 1),)): coefficient}

    def summands(self, node: Node) -> list[Node]:
        if self.graph.operations[node][0] != "add":
            return [node]
        return [term for operand in self.graph.operands(node) for term in self.summands(operand)]

    def order_across(self, operator: Operator) -> int:
        return 0 if has_mean(operator) else operator.derivatives[self.normal] + 2 * operator.laplacians

    def written_out(self, terms: Sum) -> Sum:
        """With derivatives for the Laplacians, so that each term has one order across the walls."""
        parts: list[Sum] = []
        for (operator, atom), coefficient in terms.items():
            if operator.laplacians:
                rest = operator._replace(laplacians=operator.laplacians - 1)
                seconds = {(rest.then(d).then(d), atom): coefficient for d in DERIVATIVES[: self.dimension]}
                parts.append(self.written_out(seconds))
            else:
                parts.append({(operator, atom): coefficient})
        return self.add(parts)

    def by_order(
        self, rows: Sequence[Iterable[tuple[tuple[Operator, int], float]]], components: int, along: Array
    ) -> Array:
        """Linear combinations as (rows, components, places, modes), for these wavevectors along the walls."""
        result = np.zeros((len(rows), components, MEAN_PLACE + 1, along.shape[1]), complex)
        k = np.insert(along, self.normal, 0, axis=0)
        for row, terms in zip(result, rows, strict=True):
            for (operator, component), coefficient in terms:
                if has_mean(operator):
                    row[component, MEAN_PLACE] += coefficient * self.symbol(operator, k)
                    continue
                if self.order_across(operator) > HIGHEST_ORDER:
                    raise FormError(f"across the walls, a derivative can have at most the order {HIGHEST_ORDER}")
                derivatives = list(operator.derivatives)
                powers = operator.laplacians
                first = derivatives[self.normal]
                derivatives[self.normal] = 0
                # Δⁿ by the binomial theorem, in its parts across and along the walls.
                for across in range(powers + 1):
                    rest = Operator(tuple(derivatives), powers - across, 0, operator.others)
                    factor = coefficient * math.comb(powers, across)
                    row[component, first + 2 * across] += factor * self.symbol(rest, k)
        return result
