"""What kind of point a search has found: an isolated minimum, or one of the ways of not being that."""

import math

import numpy as np

from .._core.arrays import Array, norm
from .._core.findings import Finding, failure, not_checked, passed, warning
from .._dynamics.doubts import doubts_about
from .._dynamics.path import Expansion
from .instanton import Instanton
from .orbit import Orbit
from .resolution import action_of_drift, local_errors, tail_of
from .search import Iterate
from .second_variation import NEAR_BIFURCATION, ZERO_MODE_MARGIN

# A shift in time whose eigenvalue is this near to 1 is free. Steps break that symmetry more than they do others.
_FREE_TIME = 0.01
# It takes so many steps to tell a shift in time from other modes.
_FEWEST_STEPS = 8
# A shift changes the strength of the forcing by at least this share of the mode, and has this cosine with the time
# derivative of the forcing, up to the time that holds this share of its square.
_CHANGE_OF_STRENGTH = 0.03
_LIKE_A_SHIFT = 0.8
_NEARLY_ALL = 0.995
# A mode moves the final state if a field keeps this share of its largest response, which is sought at so many nodes.
_STILL_MOVED = 0.3
_NODES = 33
# A path waits once its forcing has fallen to this share of its peak.
_WAITING = 0.02
# A fold is looked for if the noise moves the observable by less than this share of its size. It is one if the gradient
# changes by this share within what is left of the miss.
_WEAK_RESPONSE = 1e-3
_UNCERTAIN_GRADIENT = 0.05
_ROUND_OFF = 4e-15
_SMALL_NOISE = "the Gaussian approximation needs a very small noise here; check it with ibis sampling"


def _is_time_shift(iterate: Iterate, mode: Array) -> bool:
    """Whether a unit direction in the noise mostly moves the forcing, or its first part, to another time.

    That changes its strength at each time. A mere turn, as along a circular orbit, does not.
    """
    discrete = iterate.path.discrete
    mesh = iterate.level.mesh
    if mesh.steps < _FEWEST_STEPS:
        return False
    noise = discrete.by_step(iterate.noise)
    mode = discrete.by_step(mode)
    change_of_strength = (mode * noise).sum(axis=1) / np.maximum(np.linalg.norm(noise, axis=1), 1e-300)
    if norm(change_of_strength) < _CHANGE_OF_STRENGTH:
        return False
    roots = np.sqrt(mesh.lengths)[:, None]
    part = slice(np.searchsorted((mode**2).sum(axis=1).cumsum(), _NEARLY_ALL) + 1)
    shift = (roots * np.gradient(noise / roots, mesh.middles, axis=0))[part]
    return bool(abs(np.vdot(mode[part], shift)) > _LIKE_A_SHIFT * norm(shift))


def _strengths(iterate: Iterate, noise: Array) -> Array:
    """Of the forcing in each step."""
    discrete = iterate.path.discrete
    forcing = discrete.by_step(noise)[:, : discrete.model.noise.rank]
    return np.linalg.norm(forcing, axis=1) / np.sqrt(discrete.mesh.lengths)


def _climbs_to_the_end(iterate: Iterate) -> bool:
    """For a stationary density, whose target is known to lie before any barrier: whether the path never waits."""
    if not iterate.level.accuracy.stationary:
        return False
    strengths = _strengths(iterate, iterate.noise)
    return bool(strengths[strengths.argmax() :].min() >= _WAITING * strengths.max())


def _moves_the_end(iterate: Iterate, mode: Array) -> bool:
    """Whether a mode still forces the path at its end, and leads to another final state.

    A crossing at another time does neither: the path waits beyond the barrier, and forgets when it came.
    """
    discrete = iterate.path.discrete
    mesh = discrete.mesh
    strengths = _strengths(iterate, mode)
    # An oscillating forcing may pass through zero just at the end, so look as far back as its own peak is wide.
    width = (strengths**2 @ mesh.lengths) / strengths.max() ** 2
    if strengths[mesh.times[1:] >= -width].max() < _STILL_MOVED * strengths.max():
        return False
    space = discrete.space
    responses = iterate.path.fluctuations(mesh.spread(_NODES), noise=mode)
    shown = slice(discrete.model.shown.fields)
    sizes = np.sqrt(space.total(space.by_field(responses**2).sum(axis=-1)))[:, shown]
    return bool((sizes[-1] > _STILL_MOVED * sizes.max(axis=0)).any())


def _is_on_a_fold(iterate: Iterate) -> bool:
    """Whether ∇F changes much within what is left of the miss, as it does where the target is a critical value."""
    discrete = iterate.path.discrete
    sizes = np.sqrt(iterate.gram.diagonal())
    scales = np.abs(iterate.target) + np.abs(discrete.observable.values(discrete.model.initial[None])[0])
    if (sizes * iterate.length > _WEAK_RESPONSE * scales).all() or not iterate.length:
        return False
    doubts = (np.abs(iterate.miss) + _ROUND_OFF * np.abs(iterate.target)) / sizes / iterate.length
    curvatures = Expansion(iterate.path, iterate.slope).curvature(iterate.gradient / sizes[:, None])
    return bool((np.abs(curvatures) * doubts > _UNCERTAIN_GRADIENT).any())


def _of_a_phase(eigenvalue: float) -> Finding:
    if eigenvalue > 1 - _FREE_TIME:
        message = (
            f"the path can end at any phase of its motion for the same action (eigenvalue {eigenvalue:.4f}). The "
            "action holds, but this zero mode leaves no Gaussian prefactor"
        )
        remedy = (
            "observe a second quantity that fixes the phase, such as position and velocity in place of their energy, "
            "and integrate that density; or sample the density"
        )
        return failure("minimum", "zero-mode", message, remedy, eigenvalue)
    message = f"the phase at which the path ends is nearly free (eigenvalue {eigenvalue:.4f})"
    return warning("minimum", message, _SMALL_NOISE, eigenvalue)


def _of_a_time_shift(eigenvalue: float) -> Finding:
    if eigenvalue > 1 - _FREE_TIME:
        message = (
            f"the path crosses a barrier at a time that is almost free (eigenvalue {eigenvalue:.4f}), so there is an "
            "action and a path but no Gaussian prefactor"
        )
        return failure("free-time", "free-time", message, "`transition` gives the rate of such crossings", eigenvalue)
    remedy = (
        "the Gaussian approximation needs a very small noise here. If the path crosses a barrier, `transition` gives "
        "the rate"
    )
    return warning(
        "minimum", f"the time of the forcing is nearly free (eigenvalue {eigenvalue:.4f})", remedy, eigenvalue
    )


def _of_a_turn(eigenvalue: float, axis: str) -> Finding:
    message = f"turning the instanton about the {axis} axis costs almost nothing (eigenvalue {eigenvalue:.4f})"
    if eigenvalue > 1 - ZERO_MODE_MARGIN:
        remedy = "only the box breaks that symmetry, too weakly for a Gaussian prefactor"
        return failure("minimum", "zero-mode", message, remedy, eigenvalue)
    remedy = (
        "only the box breaks that symmetry. The prefactor holds while the noise is too weak to turn it far, and is too "
        "large beyond that; check it with ibis sampling"
    )
    return warning("minimum", message, remedy, eigenvalue)


def _of_the_second_variation(iterate: Iterate, orbit: Orbit, eigenvalue: float, mode: Array) -> Finding:
    if _is_on_a_fold(iterate):
        message = "the observable is stationary at this target, so its density diverges"
        return failure("target", "degenerate", message, "move the target")
    if math.isnan(eigenvalue):
        return not_checked("minimum", "the second variation was not tested", "this may be a saddle", "warning")
    if eigenvalue <= NEAR_BIFURCATION:
        return passed("minimum", eigenvalue)
    if eigenvalue < 1 + _FREE_TIME and _is_time_shift(iterate, mode):
        if _moves_the_end(iterate, mode):
            return _of_a_phase(eigenvalue)
        if _climbs_to_the_end(iterate):
            message = f"the path climbs so slowly that its timing is nearly free (eigenvalue {eigenvalue:.4f})"
            return warning("minimum", message, _SMALL_NOISE, eigenvalue)
        return _of_a_time_shift(eigenvalue)
    if eigenvalue > 1 + ZERO_MODE_MARGIN:
        message = f"this is a saddle (eigenvalue {eigenvalue:.4g}), and no minimum was found below it"
        return failure("minimum", "saddle", message, "raise instanton.starts or instanton.max_iterations", eigenvalue)
    if axis := orbit.turning_axis(mode):
        return _of_a_turn(eigenvalue, axis)
    if eigenvalue > 1 - ZERO_MODE_MARGIN:
        message = (
            f"the second variation has a zero mode (eigenvalue {eigenvalue:.6f}) that no known symmetry explains, so "
            "there is no Gaussian prefactor"
        )
        remedy = (
            "declare the symmetry in the equation's `symmetries`, or in text write a pair that turns as one complex "
            "unknown. If this is a bifurcation, move the target"
        )
        return failure("minimum", "zero-mode", message, remedy, eigenvalue)
    message = f"near a bifurcation or a weakly broken symmetry (eigenvalue {eigenvalue:.4f})"
    return warning("minimum", message, _SMALL_NOISE, eigenvalue)


def _of_the_copies(orbit: Orbit) -> list[Finding]:
    if orbit.is_counted_whole:
        return []
    message = f"the instanton has more mirror images than the {len(orbit.images)} that are counted"
    return [warning("copies", message, "the density is too low by their ratio", len(orbit.images))]


def describe(iterate: Iterate, orbit: Orbit, eigenvalue: float, mode: Array) -> Instanton:
    """A stationary point as a branch. `mode` is the softest direction of its second variation."""
    discrete = iterate.path.discrete
    return Instanton(
        iterate.level,
        iterate.target,
        iterate.action,
        iterate.slope,
        discrete.by_step(iterate.noise),
        iterate.residual,
        iterate.constraint_residual,
        findings=(
            passed("convergence", iterate.error),
            *doubts_about(discrete),
            _of_the_second_variation(iterate, orbit, eigenvalue, mode),
            *_of_the_copies(orbit),
        ),
        eigenvalue=eigenvalue,
        zero_modes=len(orbit.gauges),
        copies=len(orbit.images),
        spectral_tail=tail_of(iterate),
        drift_action=action_of_drift(iterate.path, iterate.inverse_gram),
        local_errors=None if iterate.level.accuracy.auto_steps else local_errors(iterate),
    )
