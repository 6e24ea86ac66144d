"""An equation, its forcing, observable and initial state as numbers on one space. Never changed, so freely shared."""

import copy
import functools
import hashlib
import math
from typing import Any

import numpy as np

from .._core.arrays import Array, padded
from .._core.errors import InputError
from .._core.portable import Portable
from .._physics.equation import Equation
from .._physics.measurement import Measurement
from .._physics.noise_factor import NoiseFactor
from .._physics.setting import Setting
from .._physics.smoothing import kinks_of, with_widths
from .._spectral.transform import Multiplier
from .linear_part import LinearPart
from .stiffness import stiffness_bound


class Model(Portable):
    """A row of noise has the directions of the forcing, σ = `noise`, and then those of the initial state, `start`.

    The latter count in the first row only. The last `multiplicative` coordinates of a state are a noise; see `Setting`.
    """

    def __init__(
        self, setting: Setting, factors: tuple[NoiseFactor, NoiseFactor], initial: Any, time: float = 0.0
    ) -> None:
        """`initial` has the physical values at this `time`."""
        self.initial_time = time
        form = setting.whole
        self.setting = setting
        noise, self.start = factors
        self.space = form.space
        self.shown = setting.shown.space
        self.noise = noise
        self.given = form.given()
        self.rank = noise.rank + self.start.rank
        self.multiplicative = setting.multiplicative * self.space.size // self.space.amplitudes
        self.pointwise = form.pointwise
        if len(self.given):
            self.pointwise = form.pointwise.given(self.space.for_kernels(self.given))
        self.initial = padded(np.zeros(1) if initial is None else self.shown.to_state(initial, time), self.space.size)
        self.observable = setting.bound(setting.observable, setting.measured.space)
        rates, blocks = form.rates()
        self.inner, self.outer = form.multipliers()
        bound = stiffness_bound(form, self.pointwise, self.inner, self.initial, rates)
        self.linear = LinearPart(rates, blocks, self.space, noise, bound, bool(self.multiplicative))
        # One for each kink, in the units of its argument. Zero keeps it sharp.
        self.widths: tuple[float, ...] = (0.0,) * len(kinks_of(self.pointwise, self.observable))
        source = getattr(self.observable, "source", None)
        function = getattr(self.observable, "function", None)
        parts: list[Any] = [
            rates,
            *(matrices for _, matrices in blocks),
            self.inner.maps.a,
            self.outer.maps.a,
            noise.scales,
            self.initial,
        ]
        parts += [source.maps.a if isinstance(source, Multiplier) else source, function and function.parameters]
        self.digest = hashlib.sha1(b"".join(part.tobytes() for part in parts if part is not None)).digest()

    def starting_from(self, state: Array) -> "Model":
        other = copy.copy(self)
        other.initial = state
        vars(other).pop("probe", None)
        return other

    def smoothed(self, widths: tuple[float, ...]) -> "Model":
        """With these widths for its kinks."""
        if widths == self.widths:
            return self
        other = copy.copy(self)
        other.pointwise, other.observable = with_widths(self.pointwise, self.observable, widths)
        other.widths = widths
        return other

    def observing(self, observable: Measurement) -> "Model":
        other = copy.copy(self)
        other.observable = observable
        other.widths = self.widths[: len(self.pointwise.kinks)]
        return other

    @functools.cached_property
    def parts(self) -> list[tuple[NoiseFactor, slice]]:
        """The factors that have any directions, with their places in a row of noise."""
        places = slice(self.noise.rank), slice(self.noise.rank, self.rank)
        return [part for part in zip((self.noise, self.start), places, strict=True) if part[0].rank]

    @functools.cached_property
    def labels(self) -> Array:
        """Those of the initial state have −1 − the amplitude."""
        start = self.start.labels.copy()
        start[:, 0] = -1 - start[:, 0]
        return np.vstack([self.noise.labels, start])

    def powers(self) -> list[Array]:
        return [factor.power() for factor, _ in self.parts]

    @functools.cached_property
    def strengths(self) -> Array:
        """Of each direction, relative to the strongest that has the same unit."""
        strengths = []
        for factor, _ in self.parts:
            fields = self.space.owners[factor.labels[:, 0]]
            strongest = np.zeros(self.space.fields)
            np.maximum.at(strongest, fields, factor.scales)
            strengths.append(factor.scales / strongest[fields])
        return np.concatenate(strengths)

    def generic_rows(self, most: int) -> Array:
        """Independent states without any symmetry: so many, or as many as there are at the nodes."""
        used = self.space.used_coordinates()
        used = used[used < self.space.size - self.multiplicative]
        rows = np.zeros((min(most, len(used)), self.space.size))
        rows[:, used] = np.random.default_rng(0).standard_normal((len(rows), len(used)))
        return rows

    def kicks(self, noises: Array) -> Array:
        """What whole noises, or their first rows, add to the initial state."""
        if not self.start.rank:
            return np.zeros((len(noises), self.space.size))
        return self.start.force(noises[:, self.noise.rank : self.rank])

    def to_physical(self, states: Array, times: Any = 0.0) -> Array:
        """Of the user's unknowns."""
        return self.shown.to_physical(states[..., : self.shown.size], times)

    def variations(self, vectors: Array) -> Array:
        """The same of momenta, or of differences of states."""
        return self.shown.variations(vectors[..., : self.shown.size])

    @functools.cached_property
    def probe(self) -> Array:
        """A state near the initial one that has no symmetry."""
        size = self.space.size
        return self.initial + 0.5 * np.sin(np.arange(1.0, size + 1) ** 1.5) / math.sqrt(size)


class Models(Portable):
    """The models of one problem on its `first` grid and on others. The last few are kept."""

    def __init__(self, equation: Equation, first: Model, initial: Any) -> None:
        self.equation = equation
        self.first = first
        self.initial = initial
        self._others: dict[int, tuple[Equation, Model]] = {}
        # See `unsplit`.
        self.small: Models | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_others": {}, "small": None}

    def _model(self, equation: Equation) -> Model:
        setting = self.first.setting.on(equation.form)
        return Model(setting, setting.factors(), self.initial, self.first.initial_time)

    def at(self, points: int) -> tuple[Equation, Model]:
        if points == self.first.space.resolution:
            return self.equation, self.first
        if (found := self._others.get(points)) is None:
            if not self._others and self._model(self.equation).digest != self.first.digest:
                raise InputError(
                    "a function of this problem gives other values than when the problem was made, as happens if it "
                    "reads the variable of a loop. Bind the value, as in `lambda k, nu=nu: nu * k**2`"
                )
            equation = self.equation.replace(points=points)
            found = equation, self._model(equation)
            self._others = dict(
                [*self._others.items(), (points, found)][-(3 if found[1].space.whole_size > 2**16 else 24) :]
            )
        return found
