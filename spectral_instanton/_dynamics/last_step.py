"""The fluctuations of unknowns that are far faster than the step.

A step has one noise in each direction. A fast unknown that is coupled to a slow one follows the mean of that noise,
which is what the slow one feels, and lacks most of its own variance. Halving a step that is still long brings back
next to nothing, so that test does not show the loss. It matters in two ways:

- The observable reads the fast unknown. It is forgotten within a step, so it is enough to grade the last one.
- A nonlinear term rectifies it at all times, as in the kinetic energy of a light particle. Only short steps mend that.

Both are measured here, from the covariance that one step builds up, whole and cut into graded parts.
"""

import dataclasses
import math

import numpy as np

from .._core.arrays import Array
from .._core.findings import Finding, not_checked, passed, warning
from . import sweeps
from .discretisation import Discretisation
from .mesh import Mesh
from .path import Momenta, Path

# Graded steps shrink by this factor, which loses about a thousandth of a fast variance.
_RATIO = 1.2
# They end at this multiple of the shortest time.
_SHORTEST = 0.1
# Up to this product of rate and step, halving the step shows what is lost.
_VISIBLE = 4.0
# A loss warns above this share of the observable's variance, or this shift in standard deviations.
_LIMIT = 1e-3
# The responses are differences for a noise that is weaker by this factor, so that they are linear.
_WEAKER = 1e-3
# The loss is taken from a step that is shorter by up to this factor.
_SHORTER = 64
# The rectified part is summed at so many times.
_NODES = 9
# The measurement may take so many steps of single coordinates, which is about a second.
_MOST_WORK = 2e8
_KIND = "fast-unknowns"


def _graded(length: float, rate: float) -> Array:
    """The parts of a step, the shortest last."""
    count = math.ceil(math.log(max(rate * length / _SHORTEST, 1)) / math.log(_RATIO))
    ages = length / _RATIO ** np.arange(count + 1)
    return np.append(-np.diff(ages), ages[-1])


def with_graded_end(mesh: Mesh, rate: float) -> Mesh:
    """With last steps that shrink until they resolve this rate, unless they do so already."""
    if rate * mesh.lengths[-1] <= 1:
        return mesh
    # The first graded step is then as long as the one before it.
    replaced = round(_RATIO / (_RATIO - 1))
    graded = _graded(mesh.lengths[-replaced:].sum(), rate)
    return dataclasses.replace(mesh, lengths=np.append(mesh.lengths[:-replaced], graded))


def _responses(path: Path, lengths: Array, noise: float) -> Array:
    """Rows d for which Σ d dᵀ is the covariance that these steps build up from the path's end, at this ε."""
    discrete = Discretisation(path.discrete.level.with_mesh(Mesh(lengths.sum(), lengths, exponential=True)))
    kicks = _WEAKER * math.sqrt(noise) * np.eye(discrete.noise_size)
    ends = np.tile(path.final, (2 * len(kicks), 1))
    sweeps.forward(discrete.step, ends, np.vstack([kicks, -kicks]), 0, discrete.steps, sweeps.NO_TAPE)
    return (ends[: len(kicks)] - ends[len(kicks) :]) / (2 * _WEAKER)


def _lost_covariance(path: Path, length: float, noise: float) -> tuple[Array, Array]:
    """What a step of this length lacks, as rows d and signs of Σ ± d dᵀ."""
    rate = path.discrete.model.linear.gap
    # A shorter step that is still long for the fast unknowns loses as much, without the error of the slow ones.
    length = max(length / _SHORTER, min(length, _SHORTER / rate))
    parts = _responses(path, _graded(length, rate), noise)
    whole = _responses(path, np.array([length]), noise)
    return np.vstack([parts, whole]), np.repeat([1.0, -1.0], [len(parts), len(whole)])


def _lost_at_the_end(path: Path, slope: Array, noise: float) -> float:
    """The variance and the mean that slope·O lacks."""
    rows, signs = _lost_covariance(path, path.discrete.mesh.lengths[-1], noise)
    variance = signs @ (rows @ (slope @ path.observable_gradient)) ** 2
    shift = signs @ (rows * path.discrete.observable.hessian(path.final, slope, rows)).sum(axis=1) / 2
    return abs(variance) + abs(shift)


def _lost_on_the_way(path: Path, slope: Array, noise: float) -> float:
    """The mean that slope·O lacks: ½ ∫ tr(H D) dt, for the lost covariance D."""
    discrete = path.discrete
    mesh = discrete.mesh
    rows, signs = _lost_covariance(path, mesh.lengths.max(), noise)
    nodes = mesh.nearest(-mesh.duration * ((np.arange(_NODES, 0, -1) - 0.5) / _NODES) ** 2)
    momenta = Momenta(path, slope, mean=True).at(nodes)
    traces = []
    for node, state, momentum in zip(nodes, discrete.states(path.noise, nodes), momenta, strict=True):
        curved = discrete.hessian(rows, discrete.base_at(state), momentum, mesh.times[node])
        traces.append(abs(signs @ (rows * curved).sum(axis=1)))
    # The nodes crowd towards the end, which the observable remembers best.
    spans = mesh.duration * (2 * np.arange(_NODES, 0, -1) - 1) / _NODES**2
    return float(spans @ traces) / 2


def fast_fluctuations(discrete: Discretisation, xi: Array, noise: float) -> Finding:
    """Whether the observable misses fluctuations that the steps leave out, about the path of ξ and at ε = `noise`.

    For an instanton take ε = 2·action: the loss is then about the error of the action, or of log_prefactor.
    """
    mesh = discrete.mesh
    accuracy = discrete.level.accuracy
    rate = discrete.model.linear.gap
    stiffness = rate * mesh.lengths.max()
    if stiffness <= _VISIBLE:
        return passed(_KIND, 0.0)
    parts = len(_graded(mesh.lengths.max(), rate))
    if discrete.space.team.size > 1 or parts**2 * discrete.rank * (discrete.size + discrete.rank) > _MOST_WORK:
        return not_checked(_KIND, "the fluctuations of unknowns that are faster than the step were not measured")
    path = Path(discrete, xi)
    losses = [0.0]
    with np.errstate(all="ignore"):
        spreads = math.sqrt(noise) * np.linalg.norm(path.gradient, axis=1)
        for slope in np.diag(1 / np.maximum(spreads, 1e-150)):
            if rate * mesh.lengths[-1] > _VISIBLE:
                losses.append(_lost_at_the_end(path, slope, noise))
            rectified = _lost_on_the_way(path, slope, noise)
            # Halving brings back a share 1/stiffness. If that exceeds the tolerance, automatic steps go on to the end.
            if not (accuracy.auto_steps and rectified / stiffness > 3 * accuracy.log_tolerance):
                losses.append(rectified)
    loss = float(np.nanmax(losses))
    if loss <= _LIMIT:
        return passed(_KIND, loss)
    message = (
        f"the observable feels the fluctuations of an unknown that is {stiffness:.0e} times faster than the step, "
        f"which leaves most of them out (by about {loss:.1e} of its spread)"
    )
    remedy = f"take steps shorter than {1 / rate:.0e}, or eliminate that unknown from the equations"
    return warning(_KIND, message, remedy, loss)
