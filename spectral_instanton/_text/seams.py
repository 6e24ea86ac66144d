"""Formulas of the position that do not fit a periodic box, such as a bump that was written about x = 0."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._physics.equation import Form
from .._physics.graph import Node
from .._physics.observables import Observable
from .._spectral.grid import Grid
from .algebra import Algebra
from .expressions import Expressed, system_of
from .kernel import is_formula, values_at
from .reader import AXES
from .syntax import parse
from .values import scalars

# A jump counts if it is this share of the range of the values, of the slopes, or of the curvatures.
_NOTICEABLE = {"value": 0.01, "slope": 0.1, "curvature": 0.3}
_ALONG = 2048
_ACROSS = 9


def _jump(algebra: Algebra, node: Node, grid: Grid, axis: int) -> str | None:
    """What of a formula differs between the two ends of an axis."""
    shares = [np.arange(_ACROSS) / _ACROSS] * grid.dimension
    shares[axis] = np.arange(-1, _ALONG + 2) / _ALONG
    axes = [origin + length * share for origin, length, share in zip(grid.origins, grid.lengths, shares, strict=True)]
    points = np.array(np.meshgrid(*axes, indexing="ij"))
    values = np.moveaxis(values_at(algebra, node, points.reshape(len(points), -1)).reshape(points.shape[1:]), axis, 0)
    round_off = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)
    with np.errstate(all="ignore"):
        orders = values[1:-1], values[2:] - values[:-2], np.diff(values, 2, axis=0)
        for (name, noticeable), part in zip(_NOTICEABLE.items(), orders, strict=True):
            size = np.ptp(part) if name == "value" else np.abs(part).max()
            if np.abs(part[-1] - part[0]).max() > noticeable * size + round_off:
                return name
    return None


def _coefficients(algebra: Algebra, nodes: list[Node]) -> list[Node]:
    """The largest formulas of the position in these nodes. Any other leaf counts as zero inside a sine or cosine."""
    graph = algebra.graph
    nodes = algebra.flattened(nodes)
    leaves = algebra.leaves_of(nodes)
    others = {node: graph.zero for node, leaf in leaves.items() if leaf.kind not in ("axis", "time")}
    found = []
    seen = set()
    pending = list(nodes) * any(leaf.kind == "axis" for leaf in leaves.values())
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            if is_formula(algebra, node) or graph.operations[node][0] in ("sin", "cos", "tan"):
                found += graph.copy_from(graph, [node], others)
            else:
                pending += graph.operands(node)
    return found


def _in_the_equation(form: Form) -> tuple[Algebra, list[Node]]:
    system = system_of(form)
    algebra = system.algebra
    nodes = []
    for side in system.sides():
        # Terms are judged together where they differ by a function of the position alone, as in x*u − x**2*u.
        groups: dict[Any, list[tuple[float, Node]]] = {}
        for (operator, atom), coefficient in side.items():
            if not isinstance(atom, int):
                formula = tuple(factor for factor in atom if is_formula(algebra, factor[0]))
                others = tuple(factor for factor in atom if factor not in formula)
                groups.setdefault((operator, others), []).append((coefficient, algebra.product_node(formula)))
        for (_, others), terms in groups.items():
            nodes += [algebra.combined(terms), algebra.product_node(others)]
    return algebra, nodes


def _texts(initial: Any) -> Iterator[str]:
    if isinstance(initial, str):
        yield initial
    elif isinstance(initial, Mapping | list | tuple):
        for part in initial.values() if isinstance(initial, Mapping) else initial:
            yield from _texts(part)


def _in_the_initial_state(form: Form, initial: Any) -> tuple[Algebra, list[Node]]:
    system = system_of(form)
    lines = [parse("the initial state", text) for text in _texts(initial)]
    values = [system.reader.read(line, line.sides[0]) for line in lines]
    return system.algebra, [system.algebra.node(part) for scalar in scalars(values) for part in scalar]


def jumps_at_the_seam(form: Form, observable: Observable, initial: Any) -> list[str]:
    """A sentence for each of the equation, the observable and the initial state that has a formula with a jump."""
    grid = getattr(form.space, "grid", None)
    if grid is None:
        return []
    formulas = {"the initial state": _in_the_initial_state(form, initial)}
    if form.text is not None:
        formulas["a coefficient of the equation"] = _in_the_equation(form)
    if isinstance(observable, Expressed):
        formulas["a weight in the observable"] = observable.inside_means()
    sentences = []
    for what, (algebra, nodes) in formulas.items():
        jumps = (
            (axis, _jump(algebra, node, grid, axis)) for node in _coefficients(algebra, nodes) for axis in grid.periodic
        )
        axis, jump = next((found for found in jumps if found[1]), (0, None))
        if jump:
            lower = grid.origins[axis]
            length = grid.lengths[axis]
            sentences.append(
                f"{what} is not periodic: {AXES[axis]} runs from {lower:g} to {lower + length:g}, and the {jump} jumps "
                f"where these ends meet. A shape that is written about {AXES[axis]} = 0 needs "
                f"origin = {-length / 2:g}, and a box that holds all of it"
            )
    return sentences
