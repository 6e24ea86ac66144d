"""The variance of the fluctuations along an instanton, given that the path ends on the target.

This is not Q(t), which knows only the past and can even be negative. For a functional with the gradient g
by the noise, it is gᵀΠ(1 − A)⁻¹Πg, with A as in the Fredholm determinant.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.arrays import Array
from .._core.findings import require_ok
from .._core.lanczos import Lanczos, without
from .._core.threads import limited_to
from .._dynamics.path import Expansion
from .._instanton.instanton import Instanton, expansion_of
from .._instanton.orbit import Orbit
from .._instanton.second_variation import constraint_gradients, unit_rows
from .._instanton.transfer import moved
from .._text.expressions import as_observable

_BATCH = 8


def _inverse_form(expansion: Expansion, normals: Array, gradients: Array) -> Array:
    """gᵀΠ(1 − A)⁻¹Πg for each row, by Galerkin projection on their Krylov space."""
    lengths = np.maximum(np.linalg.norm(gradients, axis=1), 1e-300)
    rows = without(gradients / lengths[:, None], normals)
    lanczos = Lanczos(normals, rows)
    forms = np.zeros(len(rows))
    while lanczos.extend(expansion.hessian):
        parts = lanczos.basis @ rows.T
        before = forms
        forms = np.sum(parts * np.linalg.solve(np.eye(len(parts)) - lanczos.matrix, parts), axis=0)
        if np.allclose(forms, before, rtol=1e-4, atol=1e-12):
            break
    return forms * lengths**2


def fluctuation_variance(instanton: Instanton, times: ArrayLike, observable: Any = None) -> Array:
    """Var O(u(t)) / ε among the paths that reach the target, as (times, values), for small ε.

    Motion along zero modes is not counted.

    Args:
        instanton: A minimum whose status is "ok".
        times: The times t in [−T, 0]. Given steps round each to the nearest.
        observable: O, in any form that a `Problem` takes. By default it is the problem's own.
    """
    require_ok(instanton)
    level = instanton.level
    if level.accuracy.auto_steps and (mesh := level.mesh.including(times)) is not level.mesh:
        instanton = moved(instanton, level.with_mesh(mesh))
    expansion = expansion_of(instanton)
    discrete = expansion.discrete
    measurement = expansion.discrete.observable
    if observable is not None:
        measurement = discrete.model.setting.bound(
            as_observable(level.equation, observable), discrete.model.shown
        ).using(discrete.step.nonlinear.transform)
    nodes, places = np.unique(discrete.mesh.nearest(times), return_inverse=True)
    states = discrete.states(instanton.noise, nodes)
    gradients = [measurement.at_time(t).gradient(u) for t, u in zip(discrete.mesh.times[nodes], states, strict=True)]
    functionals = [(node, row) for node, rows in zip(nodes, gradients, strict=True) for row in rows]
    variances = []
    with limited_to(level.resources.threads):
        normals = unit_rows(constraint_gradients(expansion, Orbit(expansion.path).gauges))
        for start in range(0, len(functionals), _BATCH):
            batch = functionals[start : start + _BATCH]
            sources = np.zeros((discrete.steps + 1, 2, len(batch), discrete.size))
            for i, (node, row) in enumerate(batch):
                sources[node, 0, i] = row
            variances.append(_inverse_form(expansion, normals, expansion.path.pull_back(sources[-1, 0], sources)))
    return np.concatenate([*variances, []]).reshape(len(nodes), measurement.size)[places]
