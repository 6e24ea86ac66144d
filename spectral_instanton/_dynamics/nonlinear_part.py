"""n(u) = C g(B u) and its derivatives, compiled, on up to `lanes` rows of states at a time.

B u are the fields of a state, and Cᵀp those of a momentum; without a grid they are the vectors themselves. Fields are
held in flat arrays. Those of the path about which a derivative is taken are called `base`.
"""

from typing import NamedTuple

from .._core.jit import assign, call, clear, flat, holds, inner, keep_loops_rolled, leaf
from .._core.jit_types import (
    Rows,
    Vector,
)
from .._spectral.transform import Multiplier, Transform, analyse, synthesise


class Nonlinearity(NamedTuple):
    """`inner` is B and `outer` is Cᵀ. g takes `inputs` numbers a row to `outputs`. `products` is scratch."""

    transform: Transform
    inner: Multiplier
    outer: Multiplier
    inputs: int
    outputs: int
    value: int
    tangent: int
    adjoint: int
    hessian: int
    parameters: Vector
    products: Vector


@leaf
def lift(n: Nonlinearity, multiplier: Multiplier, states: Rows, fields: Vector) -> None:
    if multiplier.fields:
        synthesise(n.transform, multiplier, states, fields)
    else:
        assign(fields[: states.size], (states,))


@leaf
def pointwise(
    n: Nonlinearity, kernel: int, fields: Vector, base: Vector, weight: Vector, rows: int, out: Vector
) -> None:
    holds(fields, rows * (n.outputs if kernel == n.adjoint else n.inputs))
    holds(base, n.inputs)
    holds(weight, n.outputs if kernel == n.hessian else 0)
    call(kernel, (fields, out, base, weight, n.parameters, rows, n.transform.points))


@leaf
def finish(
    n: Nonlinearity, kernel: int, fields: Vector, base: Vector, weight: Vector, back: Multiplier, out: Rows
) -> None:
    """Apply a pointwise kernel to fields, and bring the result back to states."""
    pointwise(n, kernel, fields, base, weight, len(out), n.products if back.fields else flat(out))
    if back.fields:
        clear(out)
        analyse(n.transform, back, n.products, out)


@leaf
def evaluate(n: Nonlinearity, kernel: int, states: Rows, base: Vector, fields: Vector, out: Rows) -> None:
    """n or ∇n, as the kernel says, on states. Their fields are left in `fields`."""
    lift(n, n.inner, states, fields)
    finish(n, kernel, fields, base, base, n.outer, out)


@leaf
def add_transposed_jacobian(n: Nonlinearity, momenta: Rows, base: Vector, fields: Vector, total: Rows) -> None:
    """Add ∇nᵀ of momenta to `total`. Their fields are left in `fields`."""
    lift(n, n.outer, momenta, fields)
    pointwise(n, n.adjoint, fields, base, base, len(momenta), n.products)
    if n.inner.fields:
        analyse(n.transform, n.inner, n.products, total)
    else:
        assign(total, (total, n.products))


@inner
def hessian(n: Nonlinearity, states: Rows, base: Vector, momentum: Rows, fields: Rows, out: Rows) -> None:
    """H = (∇∇n, p) on any number of states, where p is the one row of `momentum`. Both rows of `fields` are scratch."""
    keep_loops_rolled()
    lanes = fields.shape[1] // (n.inputs if n.inputs > n.outputs else n.outputs)
    row = 0
    lift(n, n.outer, momentum, fields[1])
    while row < len(states):
        lift(n, n.inner, states[row : row + lanes], fields[0])
        finish(n, n.hessian, fields[0], base, fields[1], n.inner, out[row : row + lanes])
        row += lanes
