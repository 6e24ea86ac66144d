"""From nodes of an algebra to a pointwise function of as few fields as will do."""

import functools
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._physics.graph import Node
from .._physics.nested import Layer
from .._physics.tracing import Trace
from .algebra import MEAN, Algebra, Combination
from .limits import with_limits
from .transforms import independent


def _is_given(algebra: Algebra, node: Node) -> bool:
    """Whether a leaf depends on the position alone."""
    leaves = algebra.leaves_of(algebra.flattened([node])).values()
    return all(leaf.kind in ("axis", "array", "probe") for leaf in leaves)


def fields_of(algebra: Algebra, nodes: list[Node]) -> tuple[list[Combination], dict[Node, dict[int, float]]]:
    """Independent fields, and for each field among the ancestors of these nodes its coefficients on them."""
    fields = {node: leaf.detail for node, leaf in algebra.leaves_of(nodes).items() if leaf.kind == "field"}
    ordered = sorted(fields, key=lambda node: (len(fields[node]), fields[node]))
    basis, made_of = independent([dict(fields[node]) for node in ordered])
    weights = {
        node: {basis.index(i): c for i, c in parts.items()} for node, parts in zip(ordered, made_of, strict=True)
    }
    return [fields[ordered[i]] for i in basis], weights


def given_nodes(algebra: Algebra, nodes: list[Node], inputs: Container[Node] = ()) -> list[Node]:
    """The largest parts that depend on the position alone, and on none of the `inputs`. They are worked out once."""
    graph = algebra.graph
    kinds = dict[Node, frozenset[str]]()
    given = set[Node]()
    for node in graph.ancestors(nodes):
        leaf = algebra.leaf_at(node)
        own = {"position" if node not in inputs and _is_given(algebra, node) else "other"} if leaf else set()
        kinds[node] = frozenset(own.union(*(kinds[operand] for operand in graph.operands(node))))
        if "other" in kinds[node]:
            given.update(graph.operands(node))
    return [node for node in sorted(given | set(nodes)) if kinds[node] == {"position"}]


def traced(
    algebra: Algebra, nodes: list[Node], inputs: int, weights: dict[Node, dict[int, float]], given: list[Node]
) -> Trace:
    """`weights` says how each leaf that is not given or the time is made of the inputs."""
    trace = Trace(inputs)
    graph = algebra.graph
    known = {node: trace.graph.leaf("given", i) for i, node in enumerate(given)}
    for node in graph.ancestors(nodes, known):
        if graph.operations[node][0] == "parameter":
            known[node] = trace.node(algebra.trace.parameters[graph.operations[node][1]])
        elif node in weights:
            known[node] = trace.graph.zero
            for index, weight in weights[node].items():
                term = trace.graph.mul(trace.node(1 if weight == 1 else weight), trace.graph.leaf("source", index))
                known[node] = trace.graph.add(known[node], term)
        elif node not in known and algebra.leaf_at(node):
            known[node] = trace.graph.leaf("time", 0)
    trace.outputs = trace.graph.copy_from(graph, nodes, known)
    return trace


class Kernel(NamedTuple):
    """A traced function of the `fields` and of those that are `given`. See `Nested` for the `layers`."""

    trace: Trace
    fields: list[Combination]
    given: list[Node]
    layers: list[Layer]
    degree: int


def kernel_of(algebra: Algebra, nodes: list[Node]) -> Kernel:
    """For nodes on a grid. The trace has at least one input and one output, as the time loops need."""
    nested = {node: leaf.detail for node, leaf in algebra.nested_in(nodes).items() if not _is_given(algebra, node)}
    outputs = [*(nodes or [algebra.graph.zero]), *(inside for _, inside in nested.values())]
    fields, weights = fields_of(algebra, outputs)
    given = given_nodes(algebra, outputs)
    inputs = max(len(fields), 1)
    depths: dict[Node, int] = {}
    layers: list[Layer] = []
    for node, (operator, inside) in nested.items():
        weights[node] = {inputs + len(layers): 1.0}
        depths[node] = 1 + max((depths.get(leaf, 0) for leaf in algebra.leaves_of([inside])), default=0)
        layers.append(Layer(depths[node], None if operator == MEAN else functools.partial(algebra.symbol, operator)))
    trace = traced(algebra, outputs, inputs + len(layers), weights, given)
    flat = algebra.flattened(nodes)
    plain = traced(algebra, flat, inputs, fields_of(algebra, flat)[1], given_nodes(algebra, flat)) if nested else trace
    return Kernel(trace, fields, given, layers, plain.graph.degree(plain.outputs))


def values_at(algebra: Algebra, node: Node, points: Array, time: float = 0.0) -> Array:
    """A formula of the position and the time alone, at points (dimension, count)."""
    leaves = algebra.leaves_of([node]).items()

    def function(at: Array) -> Array:
        return algebra.values([node], {n: time if leaf.kind == "time" else at[leaf.detail] for n, leaf in leaves})[0]

    return with_limits(function, points)


def is_formula(algebra: Algebra, node: Node) -> bool:
    return all(leaf.kind in ("axis", "time") for leaf in algebra.leaves_of([node]).values())


def on_points(
    algebra: Algebra, nodes: list[Node], arrays: dict[str, Any], axes: list[Array], grid: Any, time: float = 0.0
) -> Array:
    """Functions of the position at the points that these axes span in the box of a grid, as (nodes, *points)."""
    shape = tuple(map(len, axes))
    leaves = dict[Node, Any]()
    for node, (kind, detail) in algebra.leaves_of(nodes).items():
        if kind == "array":
            name, operator = detail
            if arrays[name].ndim != len(shape):
                raise InputError(
                    f"the parameter {name} must have {len(shape)} axes, not the shape {arrays[name].shape}: "
                    "on a grid an array is a field, so give a vector or a matrix as a list"
                )
            values = grid.resampled(arrays[name], shape)
            leaves[node] = grid.multiplied(values, functools.partial(algebra.symbol, operator))
        elif kind == "nested":
            (inside,) = on_points(algebra, [detail[1]], arrays, axes, grid, time)
            leaves[node] = grid.multiplied(inside, functools.partial(algebra.symbol, detail[0]))
        elif kind == "probe":
            leaves[node] = grid.delta(detail, shape)
        else:
            leaves[node] = time if kind == "time" else np.meshgrid(*axes, indexing="ij", sparse=True)[detail]
    values = np.empty((len(nodes), *shape))
    for i, (node, value) in enumerate(zip(nodes, algebra.values(nodes, leaves), strict=True)):
        values[i] = value
        if shape and np.isnan(values[i]).any() and is_formula(algebra, node):
            points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(shape), -1))
            values[i] = values_at(algebra, node, points, time).reshape(shape)
    if not np.isfinite(values).all():
        raise InputError("a function of the position or the time in the text is not finite at every point")
    return values
