"""One time step, its tangent and its exact transpose, compiled, on up to `lanes` rows of states at a time.

`linear_part` defines the scheme. Arguments about both stages, at u and at u*, have the stage as their first axis.
An empty array stands for "none".
"""

from typing import NamedTuple

from .._core.jit import assign, clear, inner, keep_loops_rolled, leaf
from .._core.jit_types import (
    Array3,
    Rows,
    Vector,
    by_reference,
)
from .nonlinear_part import Nonlinearity, add_transposed_jacobian, evaluate
from .weights import A, B, C, E, Injection, Weights, add_rebate, couple, extract, inject, load


@by_reference
class Step(NamedTuple):
    """Scratch is `states`, as (3, lanes, size), and `fields`, as (2, numbers).

    The last `multiplicative` numbers of a state are a white noise: zero at the nodes, and σξ/√Δt in both stages.
    """

    nonlinear: Nonlinearity
    weights: Weights
    noise: Injection
    times: Vector
    lanes: int
    multiplicative: int
    states: Array3
    fields: Rows


@leaf
def set_time(step: Step, node: int) -> None:
    step.nonlinear.parameters[0] = step.times[node]


@inner
def _release(step: Step, states: Rows) -> None:
    for row in range(len(states)):
        clear(states[row][states.shape[1] - step.multiplicative :])


@inner
def _hold(step: Step, n: int, noise: Rows, first: int, states: Rows) -> None:
    inject(step.noise, step.weights.kinds[n], noise, first, states)


@inner
def _collect(step: Step, n: int, gradient: Rows, first: int, momenta: Rows) -> None:
    """The transpose of `_hold`."""
    if len(gradient):
        extract(step.noise, step.weights.kinds[n], gradient, first, momenta)
    _release(step, momenta)


@inner
def advance(step: Step, n: int, u: Rows, noise: Rows, first: int, base: Rows, fields: Rows) -> None:
    """Step n in place: of the equation, or of its tangent if there is a `base`. Leaves the stages' `fields`.

    The step's ξ starts at `first` in each row of `noise`.
    """
    keep_loops_rolled()
    w = step.weights
    g = step.nonlinear
    rows = len(u)
    star = step.states[0][:rows]
    slope = step.states[1][:rows]
    slope_star = step.states[2][:rows]
    kernel, about = (g.tangent, base) if len(base) else (g.value, fields)
    load(w, n, u.size)
    if step.multiplicative and len(noise):
        _hold(step, n, noise, first, u)

    # u* = E u + A n(u) + Wξ
    set_time(step, n)
    evaluate(g, kernel, u, about[0], fields[0], slope)
    add_rebate(w, u, slope)
    assign(star, ((w.now[E], u), (w.now[A], slope)))
    couple(w, E, False, u, star)
    couple(w, A, False, slope, star)
    if len(noise) and not step.multiplicative:
        inject(step.noise, w.kinds[n], noise, first, star)

    # u′ = u* + B n(u) + C n(u*)
    set_time(step, n + 1)
    evaluate(g, kernel, star, about[1], fields[1], slope_star)
    add_rebate(w, star, slope_star)
    assign(u, (star, (w.now[B], slope), (w.now[C], slope_star)))
    couple(w, B, False, slope, u)
    couple(w, C, False, slope_star, u)
    if step.multiplicative:
        _release(step, u)


@inner
def retreat(step: Step, n: int, p: Rows, gradient: Rows, first: int, base: Rows, fields: Rows, sources: Array3) -> None:
    """The transpose of the tangent step, in place. Adds the derivative by ξ to `gradient`, from `first` on.

    The weights on n(u) and n(u*) are left in `step.states[1:]`, and their fields in `fields`. The `sources` are added
    to the derivatives by u and u*: they turn this into the second-order adjoint.
    """
    keep_loops_rolled()
    w = step.weights
    g = step.nonlinear
    rows = len(p)
    star = step.states[0][:rows]
    weight = step.states[1][:rows]
    weight_star = step.states[2][:rows]
    load(w, n, p.size)

    # p* = p′ + ∇n(u*)ᵀ Cᵀp′, and the derivative by ξ is Wᵀp*
    assign(star, (p,))
    assign(weight_star, ((w.now[C], p),))
    couple(w, C, True, p, weight_star)
    set_time(step, n + 1)
    add_transposed_jacobian(g, weight_star, base[1], fields[1], star)
    add_rebate(w, weight_star, star)
    if len(sources):
        assign(star, (star, sources[1]))
    if len(gradient) and not step.multiplicative:
        extract(step.noise, w.kinds[n], gradient, first, star)

    # p = Eᵀp* + ∇n(u)ᵀ (Bᵀp′ + Aᵀp*)
    assign(weight, ((w.now[B], p), (w.now[A], star)))
    couple(w, B, True, p, weight)
    couple(w, A, True, star, weight)
    assign(p, ((w.now[E], star),))
    couple(w, E, True, star, p)
    set_time(step, n)
    add_transposed_jacobian(g, weight, base[0], fields[0], p)
    add_rebate(w, weight, p)
    if len(sources):
        assign(p, (p, sources[0]))
    if step.multiplicative:
        _collect(step, n, gradient, first, p)


@inner
def transport(step: Step, n: int, columns: Rows, base: Rows) -> None:
    """The tangent of step n without noise, on any number of rows."""
    row = 0
    while row < len(columns):
        advance(step, n, columns[row : row + step.lanes], columns[:0], 0, base, step.fields)
        row += step.lanes
