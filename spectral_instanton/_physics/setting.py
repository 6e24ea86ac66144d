"""An equation with all that is random in it and what is observed, on any grid."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from .._core.errors import InputError
from .._core.portable import Portable
from .equation import Form
from .forcing import Forcing
from .measurement import OnFirstPart
from .noise_factor import NoiseFactor, joined, shared
from .observables import Observable
from .space import Space


class Source(NamedTuple):
    """A covariance of the user's space, moved to the amplitudes from `first` on; or with None, one of the whole."""

    forcing: Forcing
    first: int | None = 0
    scale: float = 1.0


@dataclass(frozen=True)
class Setting(Portable):
    """The `whole` form may have more unknowns than the user's, which is `shown`.

    Time integrals come next, and end the part that is `measured`. Then come fields of noise: those with a correlation
    time, or else the last `multiplicative` amplitudes, which hold a white noise for the length of one step.
    """

    shown: Form
    measured: Form
    whole: Form
    observable: Observable
    forcings: tuple[Source, ...]
    starts: tuple[Source, ...]
    multiplicative: int = 0
    ito: bool = False

    def on(self, shown: Form) -> "Setting":
        """On the grid of another form of the user's equation."""
        if shown is self.shown:
            return self
        space: Any = shown.space

        def moved(form: Any) -> Form:
            form = form.with_resolution(space.grid.shape).shared_by(space.team)
            if space.team.size > 1 and space.dimension == 2 and form.space.points != space.points:
                raise InputError("fields cannot be split where added unknowns need a finer grid for their products")
            return form

        measured = shown if self.measured is self.shown else moved(self.measured)
        whole = measured if self.whole is self.measured else moved(self.whole)
        return replace(self, shown=shown, measured=measured, whole=whole)

    @property
    def tied_to_grid(self) -> bool:
        return any(source.forcing.tied_to_grid for source in (*self.forcings, *self.starts))

    def _factor(self, sources: tuple[Source, ...]) -> NoiseFactor:
        space = self.whole.space
        width = space.size // space.amplitudes
        parts = []
        for forcing, first, scale in sources:
            own = space if first is None else self.shown.space
            parts.append((shared(forcing.factorise(own), own), width * (first or 0), scale))
        return joined(space, parts)

    def factors(self) -> tuple[NoiseFactor, NoiseFactor]:
        """σ of the forcing, and that of the initial state."""
        return self._factor(self.forcings), self._factor(self.starts)

    def bound(self, observable: Observable, space: Space) -> Any:
        """An observable of the shown or the measured space, on the whole state."""
        measurement = observable.bind(space)
        return measurement if space is self.whole.space else OnFirstPart(measurement, space)
