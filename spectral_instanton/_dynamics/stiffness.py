"""A constant bound Λ₀ on a damping of small scales that depends on the state or the position, as in a thin film.

A term such as ∂ₓ(h³ ∂ₓ³h) belongs to n(u), and would limit an explicit step to about 1/(h³k⁴) at the cut-off. The
exponential scheme therefore splits N = (Λ + Λ₀)u + (n(u) − Λ₀u), which is the same equation. Its step multiplies a very
stiff mode by (1 − r)², where r is the true rate over that of Λ + Λ₀, so it is stable at any length while r < 2. See
Duchemin and Eggers, "The explicit–implicit–null method: removing the numerical instability of PDEs".
"""

from typing import Any

import numpy as np

from .._core.arrays import Array
from .._physics.equation import Form
from .._physics.spde import GridForm
from .._spectral.transform import Multiplier, fields_of

# Λ + Λ₀ is this multiple of the largest rate in the given state, so that a path may raise the rate fourfold.
_MARGIN = 2.0
# A diffusion grows at least by this factor from the largest scale to the cut-off. A reaction does not.
_GROWTH_WITH_K = 3.0
# Where the true rate is far below the bound, long steps freeze the field. Beyond this ratio, halving them would
# hardly show that.
_WIDEST_CONTRAST = 1e4
# The share of the box that may lie beyond that ratio, as about the zeros of a mobility.
_THIN_SHARE = 0.1
# The local rates are compared at so many points, and at the extremes of each coefficient.
_SAMPLED_POINTS = 61


def _dampings(form: GridForm) -> dict[tuple[int, int], Array]:
    """For an output and an input of g, the real rates that ∂g = 1 gives, as (amplitudes, modes). Waves have none."""
    inner, outer = form.matrices()
    found = {}
    for output, back in enumerate(outer):
        for source, forth in enumerate(inner):
            symbol = back.conj() * forth
            real, whole = form.space.largest(np.array([np.abs(symbol.real).max(), np.abs(symbol).max()]))
            if real > 1e-9 * whole:
                found[output, source] = symbol.real
    return found


def _coefficients(form: GridForm, pointwise: Any, inner: Multiplier, state: Array, pairs: list[Any]) -> Array:
    """∂g for these pairs of an output and an input, as (points, pairs): the extreme points, then evenly spread ones."""
    base = fields_of(form.space.transform(1), inner, state[None])
    slopes = {}
    for source in {source for _, source in pairs}:
        unit = np.zeros_like(base)
        unit[0, source] = 1
        slopes[source] = pointwise.apply("tangent", unit, base)[0]
    values = np.array([slopes[source][output] for output, source in pairs]).T
    values = np.concatenate(form.space.team.collect(values))
    spread = np.linspace(0, len(values) - 1, _SAMPLED_POINTS).astype(int)
    return values[np.concatenate([values.argmax(axis=0), values.argmin(axis=0), spread])]


def stiffness_bound(form: Form, pointwise: Any, inner: Multiplier, state: Array, rates: Array) -> Array | None:
    """Λ₀ about a state, as (amplitudes, modes) like the `rates` of Λ, or None if there is no such stiffness.

    The local rate of a mode is the real part of C ∂g(x) B, with ∂g frozen at the point x.
    """
    if not isinstance(form, GridForm):
        return None
    space = form.space
    large_scales = space.large_scales

    def grows_with_k(damping: Array) -> bool:
        sizes = np.abs(damping)
        highest, lowest = space.largest(np.array([sizes.max(), sizes[:, large_scales].max(initial=0)]))
        return bool(highest > _GROWTH_WITH_K * lowest)

    dampings = {pair: damping for pair, damping in _dampings(form).items() if grows_with_k(damping)}
    if not dampings:
        return None
    coefficients = _coefficients(form, pointwise, inner, state, list(dampings))
    if not np.isfinite(coefficients).all():
        return None
    symbols = np.array(list(dampings.values()))
    largest = np.zeros(rates.shape)
    at_the_cut_off = []
    for at_point in coefficients:
        local = np.tensordot(at_point, symbols, 1)
        largest = np.maximum(largest, local)
        at_the_cut_off.append((local + rates.real).max(axis=1))
    bound = np.maximum(_MARGIN * largest - np.maximum(rates.real, 0), 0)
    slow_part = np.quantile(space.largest(np.array(at_the_cut_off))[-_SAMPLED_POINTS:], _THIN_SHARE, axis=0)
    bound[space.largest(largest.max(axis=1)) > _WIDEST_CONTRAST * slow_part] = 0
    return bound if space.largest(np.array([bound.max()]))[0] > 0 else None
