"""Observables, initial states and spectra that are given as expressions."""

import dataclasses
import functools
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.arrays import Array, finite_array
from .._core.errors import InputError
from .._physics import observables
from .._physics.equation import Equation, Form
from .._physics.forcing import Forcing, either_form, homogeneous, tabulated
from .._physics.graph import Node
from .._physics.grid_space import GridSpace
from .._physics.measurement import Composition, Measurement
from .._physics.nested import Nested
from .._physics.observables import Observable, named_observables
from .._physics.pointwise import Pointwise
from .._physics.space import Space, Unknown
from .algebra import MEAN, Algebra
from .kernel import fields_of, given_nodes, kernel_of, on_points, traced
from .reader import AXES, Reader
from .syntax import FormError, Line, by_plain_names, parse, plain_name, unknown_name
from .system import System, Text
from .values import Value, describe, scalars, shape_of


def system_of(form: Form) -> System:
    """A reader for expressions of the unknowns of an equation, which need not be text itself."""
    return System(form.text or Text((), form.space.dimension), form.space.unknowns)


def _nodes(algebra: Algebra, line: Line, value: Value, parts: int) -> list[Node]:
    """The real part of each entry, or both parts."""
    try:
        if parts == 1 and any(scalar.imaginary for scalar in scalars(value)):
            raise FormError("this is complex: take its abs, real or imag")
        return [algebra.node(part) for scalar in scalars(value) for part in scalar[:parts]]
    except FormError as error:
        raise line.error(str(error)) from None


class Expressed(Observable):
    """f(values at a position, means over the box)."""

    def __init__(self, form: Form, texts: Sequence[str], at: Any) -> None:
        system = system_of(form)
        self._algebra = system.algebra
        self._arrays = system.text.parameters
        self._components = range(system.size)
        lines = [parse("the observable", text) for text in texts]
        nodes = [n for line in lines for n in _nodes(system.algebra, line, system.reader.read(line, line.sides[0]), 1)]
        self._at = None if at is None else finite_array("at", at)
        if self._at is not None and self._at.size != form.space.dimension:
            raise InputError(f"at must be one position with {form.space.dimension} coordinates")
        self._position = np.zeros(form.space.dimension) if self._at is None else self._at.ravel()
        self._nodes = self._with_probes(nodes)

    def _with_probes(self, nodes: list[Node]) -> list[Node]:
        """What needs the whole grid for its value at the position, such as invlap(u**2), is found as a mean."""
        algebra = self._algebra
        means = {}
        for node, leaf in algebra.leaves_of(nodes).items():
            if leaf.kind == "array" or (leaf.kind == "nested" and leaf.detail[0] != MEAN):
                probe = algebra.leaf("probe", tuple(self._position.tolist()))
                means[node] = algebra.leaf("nested", (MEAN, algebra.graph.mul(probe, node)))
        return algebra.graph.copy_from(algebra.graph, nodes, means) if means else nodes

    def inside_means(self) -> tuple[Algebra, list[Node]]:
        """What is averaged over the box."""
        return self._algebra, [leaf.detail[1] for leaf in self._algebra.nested_in(self._nodes).values()]

    def _linear(self, space: Space, combinations: list[Any], mean: bool) -> Measurement:
        algebra = self._algebra
        rows = [list(terms) for terms in combinations] or [[]]
        if not isinstance(space, GridSpace):
            return Observable(inner=algebra.matrix(rows, self._components, np.zeros((0, 1)))[..., 0].real).bind(space)
        return Observable(
            inner=lambda k: algebra.matrix(rows, self._components, np.atleast_2d(k)),
            at=None if mean else self._at,
            mean=mean,
        ).bind(space)

    def _means(self, space: Space, nodes: list[Node]) -> Measurement:
        assert isinstance(space, GridSpace)
        trace, combinations, given, layers, _ = kernel_of(self._algebra, nodes)
        fields = on_points(self._algebra, given, self._arrays, space.product_axes(), space.grid)
        fields = space.for_kernels(fields) if len(fields) else fields
        function: Any = Pointwise(trace, True).given(fields)
        function = Nested(function, layers, space) if layers else function
        return dataclasses.replace(self._linear(space, combinations, True), function=function)

    def bind(self, space: Space) -> Any:
        algebra = self._algebra
        nodes = self._nodes
        position = self._position
        leaves = algebra.leaves_of(nodes)
        if not any(leaf.kind == "field" for leaf in algebra.leaves_of(algebra.flattened(nodes)).values()):
            raise InputError("the observable does not depend on the unknowns")
        means = [node for node, leaf in leaves.items() if leaf.kind == "nested"]
        combinations, weights = fields_of(algebra, nodes)
        weights |= {node: {len(combinations) + i: 1.0} for i, node in enumerate(means)}
        given = given_nodes(algebra, nodes, means)
        trace = traced(algebra, nodes, len(combinations) + len(means), weights, given)
        function = Pointwise(trace, False).given(on_points(algebra, given, {}, list(position[:, None]), ()))
        parts = [self._linear(space, combinations, False)] if combinations else []
        if parts and all(0 in operator.others for terms in combinations for (operator, _), _ in terms):
            parts = [dataclasses.replace(parts[0], positions=None)]
        if not means:
            return dataclasses.replace(parts[0], function=function)
        return Composition(function, [*parts, self._means(space, [leaves[node].detail[1] for node in means])])


class Integrated(Observable):
    """Expressions with time integrals. A problem turns those into unknowns, and so these into `Expressed`."""

    def __init__(self, texts: Sequence[str], at: Any) -> None:
        self.texts = tuple(texts)
        self.at = at
        self.label = ", ".join(map(repr, texts))

    def bind(self, space: Space) -> Any:
        raise InputError("a time integral can only be the observable of a Problem")


def _is_a_label(equation: Equation, name: str, after: str | None = None) -> bool:
    """Whether this names an observable, and is no expression. The user's own names come before ours.

    What the equation lists under the name `after` cannot be another entry of that list, lest they go in a circle.
    """
    form = equation.form
    if name in form.observables:
        return after is None
    words = set(plain_name(name).strip().split("-"))
    if words & observables.own_names(form):
        return False
    constants = {*(form.text.parameters if form.text else ()), "t", "pi", *AXES[: form.space.dimension]}
    return name in named_observables(equation) or (
        name.replace("-", "_").strip().isidentifier() and not words & constants
    )


def observable(equation: Equation, name: str | Sequence[str], **options: Any) -> Observable:
    """An observable with options, such as `observable(equation, "increment", separation=0.5)`.

    Args:
        equation: The equation whose state is observed.
        name: A built-in observable; or an expression of the unknowns, such as "dx(u)" or "mean(u**2)", or a list of
            them.
        options: Those of a built-in observable are listed in docs/run-file.md. An expression has only `at`, the
            position at which it is taken.
    """
    if isinstance(name, str) and _is_a_label(equation, name):
        label = ", ".join([repr(name), *(f"{key}={value!r}" for key, value in options.items())])
        named = observables.by_name(equation, name, options)
        is_text = isinstance(named, str) and not _is_a_label(equation, named, after=name)
        return observables.labelled(expressed(equation, named) if is_text else as_observable(equation, named), label)
    if options.keys() - {"at"}:
        raise InputError(f"an observable that is an expression has no option {min(options.keys() - {'at'})}")
    return expressed(equation, name, options.get("at"))


def expressed(equation: Equation, expression: Any, at: Any = None) -> Observable:
    if not isinstance(expression, str | list | tuple) or not expression:
        raise InputError(f"the observable must be an expression in quotes, or a list of them, not {expression!r}")
    texts = [expression] if isinstance(expression, str) else expression
    if any(re.search(r"\bintegral\s*\(", str(text)) for text in texts):
        return Integrated(texts, at)
    try:
        found = Expressed(equation.form, texts, at)
    except FormError as error:
        raise InputError(f"the observable: {error}") from None
    found.label = ", ".join(map(repr, texts)) + f", at={at!r}" * (at is not None)
    return found


def as_observable(equation: Equation, given: Any) -> Observable:
    """An Observable from itself, a name, expressions or a function."""
    if isinstance(given, str | list | tuple):
        return observable(equation, given)
    if isinstance(given, Observable):
        return given
    if callable(given):
        return Observable(given)
    raise InputError(f"an observable must be a name, an expression, a function or an Observable, not {given!r}")


def _initial_part(system: System, unknown: Unknown, given: Any, time: float) -> Callable[[list[Array], Any], Array]:
    """From some axes and the grid of their box to the components of this unknown."""
    what = f"the initial {unknown.name}"
    parts = 1 + unknown.is_complex
    algebra = system.algebra
    if (
        unknown.entries
        and isinstance(given, list | tuple)
        and (algebra.dimension or any(isinstance(g, str) for g in given))
    ):
        if len(given) != unknown.entries:
            raise InputError(f"{what} needs {unknown.entries} entries, not {len(given)}")
        entries = [_initial_part(system, unknown._replace(entries=0), entry, time) for entry in given]
        return lambda *grid: np.concatenate([entry(*grid) for entry in entries])
    if isinstance(given, str):
        line = parse(what, given)
        value = system.reader.read(line, line.sides[0])
        if shape_of(value) != (unknown.entries,) * bool(unknown.entries):
            raise line.error(f"this is {describe(value)}, and {unknown.name} is not")
        nodes = _nodes(algebra, line, value, parts)
        if any(leaf.kind == "field" for leaf in algebra.leaves_of(algebra.flattened(nodes)).values()):
            raise line.error("an initial state cannot depend on the unknowns")
        return functools.partial(on_points, algebra, nodes, system.text.parameters, time=time)

    def values(axes: list[Array], grid: Any) -> Array:
        shape = tuple(map(len, axes))
        array = np.asarray(given(*np.meshgrid(*axes, indexing="ij")) if callable(given) else given)
        both = [finite_array(what, part) for part in ((array.real, array.imag) if unknown.is_complex else (array,))]
        leading = (unknown.entries,) * bool(unknown.entries)
        if array.ndim and (array.shape[: len(leading)] != leading or array.ndim != len(leading) + len(shape)):
            raise InputError(f"{what} must be a number or have a shape like {(*leading, *shape)}, not {array.shape}")
        if array.ndim and shape:
            both = [grid.resampled(part, shape) for part in both]
        fields = [np.broadcast_to(part, (*leading, *shape)) for part in both]
        return np.stack([field.reshape(-1, *shape) for field in fields], axis=1).reshape(-1, *shape)

    return values


def as_initial(equation: Equation, given: Any, time: float) -> Any:
    """What `Equation.to_state` takes, from an expression or from a table by unknown. Anything else stays as it is."""
    space = equation.form.space
    if given is None and space.has_fixed_part:
        given = {}  # zero is then not the state zero
    uniform = space.dimension and isinstance(given, numbers.Number)
    if not (uniform or isinstance(given, str | Mapping)):
        return given
    if not isinstance(given, Mapping):
        if len(space.unknowns) > 1:
            raise InputError("with several unknowns, the initial state is a table by their names")
        given = {space.unknowns[0].name: given}
    system = system_of(equation.form)
    names = [unknown.name for unknown in space.unknowns]
    given = by_plain_names("the initial state", given)
    for name in given:
        if name not in names:
            raise InputError(
                f"the initial state: {unknown_name(str(name), names)} The unknowns are {', '.join(names[:20])}"
            )
    parts = [_initial_part(system, unknown, given.get(unknown.name, 0), time) for unknown in space.unknowns]
    grid = space.grid if isinstance(space, GridSpace) else None

    def initial(*coordinates: Array) -> Array:
        axes = [np.unique(coordinate) for coordinate in coordinates]
        return np.concatenate([part(axes, grid) for part in parts])

    return initial if space.dimension else initial()


def _spectrum_of(text: str, parameters: Mapping[str, Any]) -> Callable[[Array], Array]:
    """From an expression of k, kx, ky and kz to a function of wavevectors."""
    line = parse("the spectrum", text)

    def read(dimension: int) -> tuple[Algebra, list[Node]]:
        algebra = Algebra(dimension)
        value = Reader(algebra, {}, dict(parameters)).with_wavevector().read(line, line.sides[0])
        if isinstance(value, list):
            raise line.error("a spectrum must be a scalar")
        return algebra, _nodes(algebra, line, value, 1)

    def function(k: Array) -> Array:
        algebra, nodes = read(len(k))
        values, mirrored = (algebra.of_wavevectors(nodes[0], sign * k) for sign in (1, -1))
        if not np.allclose(values, mirrored, rtol=1e-9, atol=0, equal_nan=True):
            raise line.error("a real forcing has the same spectrum at the wavevectors k and −k")
        return values

    read(3)
    return function


def spectrum(
    values: Callable[[Array], ArrayLike] | ArrayLike | str,
    *,
    amplitude: float = 1.0,
    k_min: float = 0.0,
    k_max: float | None = None,
    fields: Sequence[int] | None = None,
    mean: bool | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Forcing:
    """The forcing with a spectrum χ̂ of your own.

    Args:
        values: An expression of k, kx, ky and kz; a function of |k|, or of the wavevector if it uses the components
            k[0], k[1], …; or rows (|k|, χ̂), between which the spectrum is linear and outside which it is zero.
        parameters: The values of further names in an expression.

    The other arguments are those of `mexican_hat`.
    """
    if isinstance(values, str):
        shape = _spectrum_of(
            values,
            {name: checks.real(name, value) for name, value in by_plain_names("parameters", parameters or {}).items()},
        )
    else:
        shape = functools.partial(either_form, values) if callable(values) else tabulated(values)
    name = repr(values) if isinstance(values, str) else getattr(values, "__name__", "a table")
    return homogeneous(shape, amplitude, k_min, k_max, fields, mean, name)
