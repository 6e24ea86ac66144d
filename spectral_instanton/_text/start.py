"""An equation, sorted anew for the state from which its paths start."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from .._core.errors import InputError
from .._physics.equation import Equation, equation_of
from .._physics.spde import GridForm
from .forms import sorted_form
from .offsets import Offsets
from .split import Split
from .system import System


def _means(equation: Equation, initial: Any) -> tuple[float, ...]:
    """Of each component. A tiny grid is enough to tell an offset."""
    form = equation.form
    space = (form.tiny() if isinstance(form, GridForm) else form).space
    # A function may return values on one grid only, and a faulty state is refused later.
    with contextlib.suppress(InputError):
        values = space.sampled(initial)
        return tuple(np.reshape(values, (len(equation.names), -1)).mean(axis=1).tolist())
    return ()


def sorted_for(equation: Equation, initial: Any) -> Equation:
    """The same equation, with a linear part that is true near this state; see `offsets`."""
    form = equation.form
    if form.text is None or initial is None or not any(near := _means(equation, initial)):
        return equation
    system = System(dataclasses.replace(form.text, near=near))
    sides = system.sides()
    offsets = Offsets(system.algebra, near)
    before = list(map(Offsets(system.algebra, form.text.near).with_true_linear_part, sides))
    after = list(map(offsets.with_true_linear_part, sides))
    rests_at_an_offset = any(map(offsets.rests_at_an_offset, after))
    if before == after and rests_at_an_offset == form.text.rests_at_an_offset:
        return equation
    system.text = dataclasses.replace(system.text, rests_at_an_offset=rests_at_an_offset)
    other = sorted_form(Split(system, sides), getattr(form.space, "grid", None))
    return equation_of(type(equation), dataclasses.replace(other, observables=form.observables))
