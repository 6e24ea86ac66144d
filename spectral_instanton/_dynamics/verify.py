"""Taylor, adjoint and symmetry tests of an equation's operators."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array, norm, padded
from .._core.errors import InputError
from . import sweeps
from .discretisation import Discretisation
from .level import Level
from .problem import Problem


def _mismatch(a: Array, b: Array) -> float:
    return norm(a - b) / max(norm(a), norm(b), 1e-300)


def _taylor_error(function: Callable[[float], Array], derivative: Array) -> float:
    """The best agreement of central differences with `derivative`, over a range of step sizes."""
    return min(_mismatch((function(h) - function(-h)) / (2 * h), derivative) for h in 10.0 ** -np.arange(1, 8))


def check_derivatives(
    problem: Problem, state: ArrayLike | None = None, *, tolerance: float = 1e-6, seed: int = 0
) -> dict[str, float]:
    """Test ∇N, ∇Nᵀ and (∇∇N, p), and return the relative errors of `tangent`, `adjoint`, `hessian` and `symmetry`.

    Args:
        problem: The problem whose equation is tested.
        state: The state vector at which to test, by default a random one near the initial state.
        tolerance: If an error exceeds this, InputError is raised with the names of the tests that failed.
        seed: The seed of the random vectors.
    """
    return _derivative_errors(problem.level, state, tolerance, seed)


def _derivative_errors(level: Level, state: ArrayLike | None, tolerance: float, seed: int) -> dict[str, float]:
    space = level.model.space
    random = np.random.default_rng(seed)
    directions = random.standard_normal((4, space.size))
    shift, v, w, p = (space.project(space.variations(x / norm(x))[None])[0] for x in directions)
    u = level.model.initial + shift if state is None else padded(level.model.shown.checked(np.ravel(state)), space.size)
    discrete = Discretisation(level)
    apply = discrete.operator
    base = discrete.base_at(u)
    tangent = apply(sweeps.TANGENT, v, base)
    curved = discrete.hessian(v, base, p)
    errors = {
        "tangent": _taylor_error(lambda h: apply(sweeps.VALUE, u + h * v), tangent),
        "adjoint": _mismatch(p @ tangent, v @ apply(sweeps.ADJOINT, p, base)),
        "hessian": _taylor_error(lambda h: apply(sweeps.ADJOINT, p, discrete.base_at(u + h * v)), curved),
        "symmetry": _mismatch(w @ curved, v @ discrete.hessian(w, base, p)),
    }
    failed = [f"{name} (relative error {error:.2g})" for name, error in errors.items() if not error <= tolerance]
    if failed:
        raise InputError(f"the equation's operators fail these tests: {', '.join(failed)}")
    return errors


def check_if_hand_written(level: Level) -> None:
    """A slip in an adjoint would give wrong numbers that look right, so hand-written ones are always tested."""
    if level.model.pointwise.hand_written:
        _derivative_errors(level, None, 1e-4, 0)
