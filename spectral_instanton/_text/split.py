"""The terms of a system, sorted into N(u) = Λu + C g(B u) and the noise."""

import functools
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._physics.equation import Form
from .._physics.field_space import FieldSpace
from .._physics.graph import Node
from .._physics.grid_space import GridSpace
from .._physics.nested import Nested
from .._physics.noises import Noises
from .._physics.pointwise import Pointwise
from .._physics.space import Space, Unknown, coupled_groups
from .._physics.spde import FieldForm
from .._spectral.grid import Grid
from .algebra import IDENTITY, Algebra, Operator, Product, Sum, scaled
from .kernel import Kernel, fields_of, kernel_of, on_points, traced
from .offsets import Offsets
from .reader import AXES
from .syntax import FormError
from .system import System
from .transforms import conservative, gradients, independent

# Larger groups of unknowns that are coupled linearly keep only their diagonal in Λ, whose functions are dense.
_LARGEST_BLOCK = 16


def _shown(terms: Sum, names: list[str]) -> str:
    def shown(operator: Operator, name: str) -> str:
        calls = [f"d{axis}" for axis, order in zip(AXES, operator.derivatives, strict=True) for _ in range(order)]
        calls += ["lap"] * operator.laplacians + ["invlap"] * operator.inverses
        calls += ["multiplier" if other else "mean" for other in operator.others]
        return "".join(f"{call}(" for call in calls) + name + ")" * len(calls)

    parts = [
        f"{c:+.6g}*{shown(operator, names[atom])}".replace("1*", "", int(abs(c) == 1))
        for (operator, atom), c in sorted(terms.items())
    ]
    return " ".join(parts).removeprefix("+") or "0"


class Split:
    """`linear`, `nonlinear` and `noise` hold the terms of N, and those of the right-hand side, for each component.

    `multiplied` holds the products that have a noise in them. `by_state` says that one has an unknown in it too.
    """

    def __init__(self, system: System, sides: list[Sum], multiplicative: Container[int] = ()) -> None:
        """The `multiplicative` components are white noises, which the step must always treat as products."""
        self.system = system
        self.algebra = system.algebra
        size = system.size
        self.linear, self.noise, self.nonlinear, self.multiplied = ([Sum() for _ in sides] for _ in range(4))
        self.by_state = False
        offsets = Offsets(self.algebra, system.text.near)
        for row, side in enumerate(sides):
            for (operator, atom), c in self.algebra.mended(offsets.with_true_linear_part(side)).items():
                if not isinstance(atom, int):
                    noisy = system.noises and self._has_noise(atom)
                    terms = (self.multiplied if noisy else self.nonlinear)[row]
                    terms[operator, atom] = terms.get((operator, atom), 0.0) + c
                elif atom in multiplicative:
                    product = ((self.algebra.field({(IDENTITY, atom): 1.0})[1], 1),)
                    self.nonlinear[row] = self.algebra.add([self.nonlinear[row], {(operator, product): c}])
                elif atom < size:
                    self.linear[row][operator, atom] = c
                else:
                    self.noise[row][operator, atom] = -c
        self.names = [name for unknown in system.unknowns for name in unknown.component_names]
        self.names += [name if entry is None else f"{name}[{entry}]" for name, entry in system.noises]

    def _has_noise(self, product: Product) -> bool:
        algebra = self.algebra
        size = self.system.size

        def fields(node: Node) -> dict[Node, list[int]]:
            leaves = algebra.leaves_of([node]).items()
            return {n: [c for (_, c), _ in leaf.detail] for n, leaf in leaves if leaf.kind == "field"}

        (node,) = algebra.flattened([algebra.product_node(product)])
        if noisy := {n: algebra.graph.one for n, components in fields(node).items() if max(components) >= size}:
            amplitude = fields(algebra.graph.tangent([node], noisy)[0])
            if amplitude.keys() & noisy.keys():
                raise InputError("white noise may only enter linearly: no power or function of it has a meaning")
            self.by_state |= bool(amplitude)
        return bool(noisy)

    def noises(self) -> Noises:
        columns = range(self.system.size, len(self.names))
        matrix = functools.partial(self.algebra.matrix, [list(terms.items()) for terms in self.noise], columns)
        plain = self.noise == [{(IDENTITY, column): 1.0} for column in columns]
        entries = [
            (row, c - columns.start, value) for row, terms in enumerate(self.noise) for (_, c), value in terms.items()
        ]
        return Noises([name for name, _ in self.system.noises], matrix, entries, plain, any(self.multiplied))

    def summary(self, work: str, exact: list[Sum], pointwise: list[Sum]) -> list[str]:
        rows = [
            f"dt({name}) = {_shown(scaled(linear, -1), self.names)}  (exactly)  + {len(rest)} pointwise terms  "
            f"+ noise {_shown(noise, self.names)}"
            for name, linear, rest, noise in zip(self.names[:12], exact, pointwise, self.noise, strict=False)
        ]
        products = [f"and {sum(map(len, self.multiplied))} terms in which a noise is a factor"] * any(self.multiplied)
        return [*rows, *["…"] * (self.system.size > 12), *products, work]


def rotations_of(unknowns: list[Unknown]) -> list[Array]:
    """The phase of each complex unknown, and of all together, may be a symmetry. That is tested before it is used."""
    rotations = []
    start = 0
    fields = sum(1 if unknown.solenoidal else unknown.components for unknown in unknowns)
    for unknown in unknowns if fields <= 128 else ():
        if unknown.is_complex:
            rotations.append(np.zeros((fields, fields)))
            stop = start + unknown.components
            rotations[-1][start:stop, start:stop] = np.kron(np.eye(unknown.components // 2), [[0, -1], [1, 0]])
        start += 1 if unknown.solenoidal else unknown.components
    return rotations if len(rotations) < 2 else [*rotations[:3], np.sum(rotations, axis=0)]


def without_a_grid(split: Split) -> Form:
    system = split.system
    algebra = split.algebra
    size = split.system.size
    for group in coupled_groups(size, [(row, c) for row, terms in enumerate(split.linear) for _, c in terms]):
        for row in group if len(group) > _LARGEST_BLOCK else ():
            split.nonlinear[row] |= {key: c for key, c in split.linear[row].items() if key[1] != row}
            split.linear[row] = {key: c for key, c in split.linear[row].items() if key[1] == row}
    nodes = [algebra.node(terms) for terms in split.nonlinear]
    weights = {
        node: {leaf.detail[0][0][1]: 1.0} for node, leaf in algebra.leaves_of(nodes).items() if leaf.kind == "field"
    }
    linear = {(row, c): value for row, terms in enumerate(split.linear) for (_, c), value in terms.items()}
    space = Space(size, rotations_of(system.unknowns), system.unknowns)
    function = Pointwise(traced(algebra, nodes, size, weights, []), on_grid=False)
    summary = split.summary("no transforms", split.linear, split.nonlinear)
    return Form(space, function, linear, {}, split.noises(), system.text, summary)


def _outputs(algebra: Algebra, sides: list[Sum], solenoidal: list[range]) -> tuple[list[Node], list[dict[Any, float]]]:
    """As few pointwise results as will do, and the multipliers that take each to the components."""
    columns: dict[Any, dict[Any, float]] = {}
    for component, terms in enumerate(sides):
        for (operator, product), coefficient in terms.items():
            columns.setdefault(product, {})[operator, component] = coefficient
    algebra.spend(len(columns) * len(sides))
    products = list(columns)
    vectors = list(columns.values())
    basis, made_of = independent(vectors, gradients((op for vector in vectors for op, _ in vector), solenoidal))
    nodes = [
        algebra.combined(
            (parts[i], algebra.product_node(p)) for p, parts in zip(products, made_of, strict=True) if i in parts
        )
        for i in basis
    ]
    return nodes, [vectors[i] for i in basis]


class Products(NamedTuple):
    """C g(B u): g as a `kernel`, the terms of each row of B and of each column of C, and the given fields."""

    kernel: Kernel
    inner: list[Any]
    outer: list[Any]
    coefficients: Callable[[list[Array], Grid], Array] | None
    work: str

    def function_on(self, space: GridSpace) -> Any:
        function = Pointwise(self.kernel.trace, on_grid=True)
        return Nested(function, self.kernel.layers, space) if self.kernel.layers else function


def products_of(system: System, nonlinear: list[Sum], rewritten: Callable[[list[Node]], list[Node]] = list) -> Products:
    """With as few transforms as will do. The results of g may then be `rewritten` in the same fields."""
    algebra = system.algebra
    starts = np.cumsum([0, *(unknown.components for unknown in system.unknowns)]).tolist()
    solenoidal = [
        range(start, start + algebra.dimension)
        for start, unknown in zip(starts, system.unknowns, strict=False)
        if unknown.solenoidal
    ]
    forms = [
        _outputs(algebra, sides, solenoidal) for sides in (nonlinear, conservative(algebra, nonlinear, solenoidal))
    ]
    nodes, outer = min(forms, key=lambda form: len(form[0]) + len(fields_of(algebra, form[0])[0]))
    kernel = kernel_of(algebra, rewritten(nodes))
    inner = kernel.fields
    given = kernel.given
    layers = kernel.layers
    if len(inner) + len(outer) + len(given) + len(layers) > 400:
        raise FormError("a step would need more than the limit of 400 fields")
    work = f"{len(inner) + len(outer)} transforms a stage: {len(inner)} to the grid and {len(outer)} back"
    work += f", and {len(layers)} operators inside products" * bool(layers)
    # The engine has at least one of each.
    rows = [[list(terms) for terms in inner] or [[]], [list(terms.items()) for terms in outer] or [[]]]
    coefficients = functools.partial(on_points, algebra, given, system.text.parameters) if given else None
    return Products(kernel, rows[0], rows[1], coefficients, work)


def in_a_periodic_box(split: Split, grid: Grid) -> FieldForm:
    system = split.system
    algebra = split.algebra
    components = range(split.system.size)
    products = products_of(system, split.nonlinear)
    space = FieldSpace(grid, system.unknowns, rotations_of(system.unknowns), products.kernel.degree)

    def matrix(combinations: list[Any], k: Array) -> Array:
        return algebra.matrix(combinations, components, np.atleast_2d(k))

    return FieldForm(
        space,
        products.function_on(space),
        functools.partial(matrix, [list(terms.items()) for terms in split.linear]),
        {},
        split.noises(),
        system.text,
        split.summary(products.work, split.linear, split.nonlinear),
        inner=functools.partial(matrix, products.inner),
        outer=lambda k: matrix(products.outer, k).transpose(1, 0, 2),
        coefficients=products.coefficients,
    )
