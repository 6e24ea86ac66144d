"""The one place that decides what fits and what is quickest. Each method tells it its cost, from sizes alone."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from .._core.arrays import REAL
from .._core.errors import TooLarge
from .._core.memory import GIB

# The part of the budget that recorded fields may take before paths are recomputed in segments.
_TAPE_SHARE = 0.4
# Noise histories that an optimiser or the test of the second variation holds at once.
_NOISE_COPIES = 90
_INTERPRETER_BYTES = 0.25 * GIB
_LEAST_SLAB = 2**16
_SLAB_EFFICIENCY = 0.7
# For each step: about 12 gradients, and 12 Hessian products for the test of the minimum.
SEARCH_STAGES = 12 * 4 + 12 * 6


class Cost(NamedTuple):
    """Rough bytes a rank beyond those of finding an instanton, and rough microseconds a step."""

    memory: float
    time: float


# From the sizes and the number of ranks that share the work.
Estimator = Callable[["Planner", int], Cost]


@dataclass(frozen=True)
class Planner:
    """The sizes of a discretised problem, and the `budget` of a rank in bytes.

    A state has `size` numbers, of which `rank` are forced, and the observable has `values`. The nonlinearity takes
    `inputs` fields of `points` numbers to `outputs` fields. `stiffness` is the largest damping in a mean step.
    `multiplicative` says that the noise is part of the state.
    """

    budget: float
    size: int
    dimension: int
    points: int
    inputs: int
    outputs: int
    steps: int
    rank: int = 0
    values: int = 1
    stiffness: float = 0.0
    multiplicative: bool = False
    # The ranks that share every field. `size` and `points` are then those of one.
    slabs: int = 1
    # What a prefactor can expect: its sectors, and the forced directions that are not too weak to matter.
    sectors: int = 1
    strong: int = 0

    @property
    def whole_size(self) -> int:
        return self.size * self.slabs

    def scaled(self, factor: float) -> "Planner":
        """With so many times as many grid points."""
        return dataclasses.replace(self, size=round(self.size * factor), points=round(self.points * factor))

    @property
    def lanes(self) -> int:
        """Rows that a step works on at a time: as many as stay in the first-level cache."""
        widest = max(self.inputs, self.outputs) * self.points
        return max(1, 256 // widest) if self.points == 1 else 8 if widest <= 256 else 1

    @property
    def _tape_bytes_a_step(self) -> int:
        return 2 * REAL * self.points * (self.inputs + self.outputs)

    @property
    def _fixed_bytes(self) -> float:
        """The interpreter, scratch, weights and multipliers."""
        fields = max(self.inputs, self.outputs)
        return _INTERPRETER_BYTES + REAL * ((3 * fields + 2) * self.points + (8 + 6 * fields) * self.size)

    @property
    def segment_steps(self) -> int:
        """Steps that are recorded at a time. If they are not all, segments are recomputed from checkpoints."""
        fitting = int(_TAPE_SHARE * (self.budget - self._fixed_bytes) / self._tape_bytes_a_step)
        leanest = math.ceil(math.sqrt(self.steps * REAL * self.size / self._tape_bytes_a_step))
        return math.ceil(self.steps / math.ceil(self.steps / max(fitting, leanest)))

    @property
    def segments(self) -> int:
        return math.ceil(self.steps / self.segment_steps)

    @property
    def noise_bytes(self) -> int:
        return REAL * self.steps * self.rank

    @property
    def search_bytes(self) -> float:
        """The memory of finding an instanton. Three paths can be alive at once, each with its checkpoints."""
        paths = self.segment_steps * self._tape_bytes_a_step + 3 * (self.segments + 1) * REAL * self.size
        return self._fixed_bytes + paths + _NOISE_COPIES * self.noise_bytes

    @property
    def momenta_bytes(self) -> int:
        """Memory of p in two segments, and between all of them."""
        return 2 * REAL * (self.segment_steps + self.segments) * self.size

    @property
    def product_bytes(self) -> int:
        """Memory of the sources of one Hessian-vector product."""
        return 2 * REAL * self.steps * self.size

    @property
    def stage_time(self) -> float:
        """Microseconds for one evaluation of n, or of a derivative, on one column."""
        return 1e-3 * (self.inputs + self.outputs) * self.points * (1.0 + 0.15 * math.log2(self.points))

    @property
    def flop_time(self) -> float:
        """Microseconds for an operation in dense algebra on matrices of the size of the state."""
        return 7e-5 * (1 + 200 / self.size)

    @property
    def sample_time(self) -> float:
        """Microseconds for one random path."""
        return self.steps * (2 * self.stage_time + 0.004 * self.rank)

    def fits(self, extra: float) -> bool:
        return self.search_bytes + extra <= self.budget

    def require(self, extra: float, what: str, remedy: str) -> None:
        """Refuse work that needs more than there is, beside the search."""
        if not self.fits(extra):
            raise TooLarge(
                f"{what} needs about {(self.search_bytes + extra) / GIB:.3g} GiB of memory a rank, but the budget "
                f"(resources.memory) is {self.budget / GIB:.3g} GiB: {remedy}"
            )

    def quickest(self, methods: Mapping[str, Estimator], ranks: int, sharing: int) -> str:
        """Of the methods that fit on `ranks`, the quickest on `sharing` ranks. If none fits, the leanest."""
        fitting = [name for name, cost in methods.items() if self.fits(cost(self, ranks).memory)]
        if not fitting:
            return min(methods, key=lambda name: methods[name](self, ranks).memory)
        return min(fitting, key=lambda name: methods[name](self, sharing).time)

    def prefers_slabs(self, prefactor: Estimator | None, targets: int, ranks: int) -> bool:
        """Slabs divide the search too, but lose more to messages than columns do, and small ones lose most."""
        search = SEARCH_STAGES * self.stage_time
        times = [prefactor(self, n).time if prefactor else 0 for n in (1, ranks)]
        quicker = (search + times[0]) / (_SLAB_EFFICIENCY * ranks) < search + times[1]
        return self.dimension > 1 and targets < ranks and self.points >= _LEAST_SLAB * ranks and quicker

    def shares_columns(self, cost: Estimator, targets: int, ranks: int) -> bool:
        """Whether the ranks had better work on one target at a time than each on its own."""
        alone = cost(self, 1)
        together = cost(self, ranks)
        if not self.fits(alone.memory):
            return together.memory < alone.memory
        uneven = targets < ranks or (targets < 2 * ranks and targets % ranks > 0 and alone.time > 5000)
        # Small matrices are quicker on one rank than the messages between several.
        return uneven and together.time < 0.7 * alone.time
