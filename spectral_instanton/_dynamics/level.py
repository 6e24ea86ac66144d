"""Where a problem is computed: on which time steps, on which grid, and over which duration."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.memory import GIB, default_budget
from .._core.portable import Portable
from .._physics.equation import Equation
from .._physics.measurement import Measurement
from .._physics.setting import Setting
from .mesh import Mesh
from .model import Model, Models
from .planner import Planner

# Automatic steps are fitted to a path from a mesh of so many.
FIRST_STEPS = 8


@dataclass(frozen=True)
class Accuracy:
    """Which axes of error are left to us, and how far to refine them.

    `tolerance` is relative for the action, and `log_tolerance` is absolute for log_prefactor.
    """

    auto_steps: bool
    auto_points: bool
    stationary: bool
    tolerance: float
    log_tolerance: float

    @property
    def automatic(self) -> bool:
        """Whether results are refined to the tolerance, so that each has a level of its own."""
        return self.auto_steps or self.auto_points or self.stationary


@dataclass(frozen=True)
class Resources:
    """`memory` is the user's budget for one rank, in GiB. Ranks that split the fields agree on a `shared_budget`."""

    memory: float | None
    threads: int
    sectors: bool | None
    shared_budget: float = 0.0

    @property
    def own_budget(self) -> float:
        """In bytes."""
        return self.memory * GIB if self.memory else default_budget()

    def plan(self, setting: Setting, steps: int, **known: Any) -> Planner:
        """All ranks must plan alike, so each reckons with an equal share of the fields."""
        space = setting.whole.space
        function = setting.whole.pointwise
        slabs = space.team.size
        return Planner(
            budget=self.shared_budget if slabs > 1 else self.own_budget,
            size=-(-space.whole_size // slabs),
            dimension=space.dimension,
            points=-(-space.points // slabs),
            inputs=function.inputs,
            outputs=function.outputs,
            steps=steps,
            multiplicative=bool(setting.multiplicative),
            slabs=slabs,
            **known,
        )


@dataclass(frozen=True, eq=False, repr=False)
class Level(Portable):
    """A `model`, which is the problem on one grid, with a `mesh` of time steps. It costs next to nothing to make.

    All levels of one problem share the user's arguments as they were `given`, and the `models` on other grids.
    """

    given: Mapping[str, Any]
    accuracy: Accuracy
    resources: Resources
    models: Models
    equation: Equation
    model: Model
    mesh: Mesh
    # The equation's own time at the end of the mesh.
    clock: float = 0.0

    def __repr__(self) -> str:
        return f"Level({self.steps} steps, {self.points} points, duration {self.duration:g})"

    def __getstate__(self) -> dict[str, Any]:
        """Another machine has its own memory, and so its own plan."""
        return {name: value for name, value in vars(self).items() if name != "planner"}

    @property
    def steps(self) -> int:
        return self.mesh.steps

    @property
    def duration(self) -> float:
        return self.mesh.duration

    @property
    def points(self) -> int:
        """Along the first axis of the grid; 0 if there is none."""
        return self.model.space.resolution

    @property
    def rank(self) -> int:
        return self.model.rank

    @functools.cached_property
    def planner(self) -> Planner:
        model = self.model
        stiffness = model.linear.fastest * self.duration / self.steps
        return self.resources.plan(
            model.setting, self.steps, rank=model.rank, values=model.observable.size, stiffness=stiffness
        )

    def with_mesh(self, mesh: Mesh) -> "Level":
        if self.model.setting.shown.needs_exponential_steps and not mesh.exponential:
            mesh = dataclasses.replace(mesh, exponential=True)
        return dataclasses.replace(self, mesh=mesh)

    def with_clock(self, clock: float) -> "Level":
        return dataclasses.replace(self, clock=clock)

    def with_half_steps(self) -> "Level":
        return self.with_mesh(self.mesh.halved)

    def with_points(self, points: int) -> "Level":
        if points == self.points:
            return self
        equation, model = self.models.at(points)
        return dataclasses.replace(self, equation=equation, model=model).with_widths(self.model.widths)

    def with_widths(self, widths: Iterable[float]) -> "Level":
        """Of the kinks. Those that are left out are sharp."""
        count = len(self.model.widths)
        model = self.model.smoothed((*map(float, widths), *[0.0] * count)[:count])
        return self if model is self.model else dataclasses.replace(self, model=model)

    def starting_from(self, state: Array) -> "Level":
        """With another initial state, on this grid only."""
        return dataclasses.replace(self, model=self.model.starting_from(state))

    def observing(self, direction: Array) -> "Level":
        """With a linear function of the state as the observable, on this grid only."""
        observable = Measurement(len(direction), direction[None].copy())
        return dataclasses.replace(self, model=self.model.observing(observable))

    def like(self, other: "Level") -> "Level":
        """With the widths of another level, and with its mesh and its grid as far as they are automatic."""
        level = self.with_widths(other.model.widths)
        if self.accuracy.auto_steps:
            level = level.with_mesh(other.mesh)
        if self.accuracy.auto_points:
            level = level.with_points(max(other.points, self.models.first.space.resolution))
        return level

    def layout(self) -> dict[str, Any]:
        """What tells this level from the others of its problem. It is all that a file or another rank is given."""
        return {
            "steps": self.mesh.lengths,
            "exponential": self.mesh.exponential,
            "duration": self.duration,
            "points": self.points,
            "clock": self.clock,
            "widths": list(self.model.widths),
        }

    def with_layout(self, layout: Mapping[str, Any]) -> "Level":
        """The level of the same problem that has this layout. What the layout does not say stays as it is here."""
        own = self.layout()
        wanted = {name: layout.get(name, value) for name, value in own.items()}
        if all(np.array_equal(wanted[name], own[name]) for name in own):
            return self
        mesh = Mesh(wanted["duration"], wanted["steps"], wanted["exponential"])
        level = self.with_mesh(mesh).with_clock(wanted["clock"])
        return level.with_points(wanted["points"]).with_widths(wanted["widths"])
