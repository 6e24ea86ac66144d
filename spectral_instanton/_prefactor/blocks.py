"""Dense matrices that have no entries between sectors.

Row j of a packed matrix is the sum of the rows j of all its blocks, as a state. So an operator that commutes with the
reflections acts on all blocks at once. With one sector, the packed matrix is the matrix.
"""

from collections.abc import Sequence

import numpy as np

from .._core.arrays import Array
from .._core.jit import clear, inner, leaf
from .._core.jit_types import Rows
from .._core.parallel import ALONE, Team
from .._physics.sectors import Orbits, Sectors, change


@leaf
def separate(orbits: Orbits, packed: Rows, scratch: Rows) -> Rows:
    """The blocks side by side, in `scratch` unless there is only one."""
    if not len(orbits.members):
        return packed
    change(orbits, packed, scratch, False)
    return scratch


@leaf
def join(orbits: Orbits, blocks: Rows, packed: Rows) -> None:
    if len(orbits.members):
        change(orbits, blocks, packed, True)


@inner
def transpose(orbits: Orbits, blocks: Rows) -> None:
    for sector in range(len(orbits.bounds) - 1):
        first = orbits.bounds[sector]
        stop = orbits.bounds[sector + 1]
        for i in range(stop - first):
            for j in range(i):
                blocks[i, first + j], blocks[j, first + i] = blocks[j, first + i], blocks[i, first + j]
        for i in range(stop - first, len(blocks)):
            clear(blocks[i][first:stop])


class Blocks:
    """Packs and unpacks. A packed matrix has `count` rows, of which each rank of the team holds its share."""

    def __init__(self, sectors: Sectors, team: Team = ALONE) -> None:
        self.sectors = sectors
        self.team = team
        self.sizes = [part.stop - part.start for part in sectors.parts]
        self.count = max(self.sizes)
        self.mine = team.share(self.count)

    def of(self, packed: Array) -> list[Array]:
        """The blocks of a packed matrix with all its rows."""
        separated = self.sectors.separated(packed)
        return [separated[:size, part] for size, part in zip(self.sizes, self.sectors.parts, strict=True)]

    def packed(self, blocks: Sequence[Array]) -> Array:
        """From this rank's rows of each block."""
        rows = np.zeros((self.mine.stop - self.mine.start, sum(self.sizes)))
        for block, part in zip(blocks, self.sectors.parts, strict=True):
            rows[: len(block), part] = block
        return self.sectors.joined(rows)

    def identity(self) -> Array:
        return self.packed([np.eye(len(range(size)[self.mine]), size, self.mine.start) for size in self.sizes])

    def columns(self, packed: Array) -> list[Array]:
        """From this rank's rows of a packed matrix to its columns of each block."""
        separated = self.sectors.separated(packed)
        found = []
        for size, part in zip(self.sizes, self.sectors.parts, strict=True):
            square = np.pad(separated[:, part], [(0, 0), (0, self.count - size)])
            found.append(self.team.to_slices(square, self.count)[:size, : len(range(size)[self.mine])])
        return found

    def transposed(self, packed: Array) -> Array:
        return self.packed([columns.T for columns in self.columns(packed)])
