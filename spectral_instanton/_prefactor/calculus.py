"""The factor between the prefactors of the two calculi."""

import numpy as np

from .._core.jit import dot, entry, keep_loops_rolled
from .._core.jit_types import Array3, Rows, Vector
from .._dynamics.nonlinear_part import evaluate, hessian
from .._dynamics.path import Expansion
from .._dynamics.step import Step, set_time


@entry
def _drift_terms(
    step: Step, start: int, tape: Array3, momenta: Rows, noises: Rows, work: Array3, terms: Vector
) -> None:
    """Adds p · Σⱼ (∇σⱼ) σⱼ at the start of each step to `terms`. The rows of `noises` hold one noise each."""
    keep_loops_rolled()
    g = step.nonlinear
    for n in range(len(tape)):
        set_time(step, start + n)
        row = 0
        while row < len(noises):
            held = noises[row : row + step.lanes]
            forces = work[0][: len(held)]
            changes = work[1][: len(held)]
            evaluate(g, g.tangent, held, tape[n, 0], step.fields[0], forces)
            hessian(g, held, tape[n, 0], momenta[n : n + 1], step.fields, changes)
            for lane in range(len(held)):
                terms[start + n] += dot(forces[lane], changes[lane])
            row += step.lanes


def calculus_correction(expansion: Expansion, from_ito: bool) -> float:
    """What to add to a log_prefactor of one calculus to get that of the problem's own.

    Stratonovich's exceeds Itô's by ½ ∫ p · Σⱼ (∇σⱼ) σⱼ dt, since his drift has ε/2 times that sum in addition.
    """
    discrete = expansion.discrete
    mesh = expansion.discrete.mesh
    model = expansion.discrete.model
    if not model.multiplicative or from_ito == model.setting.ito:
        return 0.0
    noises = model.noise.force(np.eye(model.noise.rank))
    work = np.zeros((2, discrete.step.lanes, discrete.size))
    terms = np.zeros(mesh.steps)
    for steps, tape in expansion.stretches(0, mesh.steps):
        _drift_terms(discrete.step, steps.start, tape, expansion.momenta.since(steps.start), noises, work, terms)
    total = discrete.space.total(np.array([mesh.lengths @ terms]))[0]
    return float(total / 2 if from_ito else -total / 2)
