"""Block Lanczos iteration with full reorthogonalisation, for symmetric operators on rows."""

from collections.abc import Callable

import numpy as np

from .arrays import Array, norm


def without(rows: Array, basis: Array) -> Array:
    """`rows` less their parts along the orthonormal rows of `basis`."""
    return rows - (rows @ basis.T) @ basis


def orthonormal(rows: Array, floor: float = 0.0) -> Array:
    """Orthonormal rows of the same span, leaving out directions that are below `floor` or lost in round-off."""
    if len(rows) == 1:
        length = norm(rows)
        return rows / length if length > floor else rows[:0]
    for _ in range(2):
        squares, vectors = np.linalg.eigh(rows @ rows.T)
        kept = squares > max(floor**2, 1e-14 * squares.max(initial=0))
        rows = (vectors[:, kept] / np.sqrt(squares[kept])).T @ rows
        floor = 0.0
    return rows


class Lanczos:
    """A growing orthonormal basis V, orthogonal to the rows of `excluded`, with `matrix` = V A Vᵀ.

    `remainder` holds what the products of the newest block have outside V.
    """

    def __init__(self, excluded: Array, start: Array) -> None:
        self._excluded = len(excluded)
        self._rows = excluded.copy()
        self._count = len(excluded)
        self.matrix = np.zeros((0, 0))
        self.remainder = start

    @property
    def basis(self) -> Array:
        return self._rows[self._excluded : self._count]

    def deflate(self, rows: Array) -> Array:
        return without(rows, self._rows[: self._count])

    def append(self, block: Array) -> None:
        if self._count + len(block) > len(self._rows):
            grown = np.empty((2 * (self._count + len(block)) + 8, block.shape[1]))
            grown[: self._count] = self._rows[: self._count]
            self._rows = grown
        self._rows[self._count : self._count + len(block)] = block
        self._count += len(block)

    def next_block(self) -> Array:
        """The rows to apply A to next. None are left once V is invariant."""
        return orthonormal(self.deflate(self.remainder), 1e-10 * np.abs(self.matrix).max(initial=1.0))

    def extend(self, apply: Callable[[Array], Array]) -> bool:
        if len(block := self.next_block()):
            self.take(block, apply(block))
        return len(block) > 0

    def take(self, block: Array, products: Array) -> None:
        if not np.isfinite(products).all():
            raise np.linalg.LinAlgError("a Hessian product overflowed")
        self.append(block)
        known = self._rows[: self._count]
        overlaps = products @ known.T
        old = len(self.matrix)
        self.remainder = products - overlaps @ known
        earlier = self.matrix
        self.matrix = np.empty((old + len(block), old + len(block)))
        self.matrix[:old, :old] = earlier
        self.matrix[old:] = overlaps[:, self._excluded :]
        self.matrix[:, old:] = overlaps[:, self._excluded :].T
