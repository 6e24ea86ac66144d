"""The Chernykh–Stepanov iteration, with a multiplier that meets the target, and Anderson acceleration."""

import numpy as np
from scipy.linalg import lapack

from .._core.arrays import norm
from .search import Goal, Iterate, Search

_DEPTH = 30
_PATIENCE = 15


def chernykh_stepanov(search: Search, goal: Goal) -> Iterate:
    """Find a fixed point of ξ → image(ξ).

    Each step combines the recent images with weights that sum to one and make the same combination of
    their residuals smallest. This converges to saddles as readily as to minima.
    """
    noise = goal.start
    best = np.inf
    since_best = 0
    images, directions = np.empty((2, _DEPTH, noise.size))
    correlations = np.zeros((_DEPTH, _DEPTH))
    lengths = np.zeros(_DEPTH)
    for iteration in range(search.options.max_iterations + 1):
        iterate = search.evaluate(goal, noise)
        if iterate.error <= goal.tolerance:
            return search.accepted(goal, iterate)
        best, since_best = (iterate.error, 0) if iterate.error < 0.9 * best else (best, since_best + 1)
        if since_best > _PATIENCE:
            break
        search.iterations += 1
        slot = iteration % _DEPTH
        held = min(iteration + 1, _DEPTH)
        images[slot] = iterate.image
        residual = iterate.image - noise
        lengths[slot] = norm(residual)
        if not lengths[slot] > 0:
            break
        directions[slot] = residual / lengths[slot]
        correlations[slot, :held] = correlations[:held, slot] = directions[:held] @ directions[slot]
        correlations[slot, slot] += 1e-12
        scales = lengths[slot] / lengths[:held]
        weights = lapack.dgesv(correlations[:held, :held], scales)[2] * scales
        noise = weights / weights.sum() @ images[:held]
        goal.check(noise)
    raise search.not_converged(iterate)
