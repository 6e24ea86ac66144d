"""Transforms of split fields against those of whole ones. Run under mpiexec, with a folder for shared memory."""

import sys
from pathlib import Path

import numpy as np

from spectral_instanton._core import node_memory
from spectral_instanton._core.parallel import team_for
from spectral_instanton._spectral.grid import Modes
from spectral_instanton._spectral.transform import Collocation, fields_of, states_of

team = team_for()
if team.leads and sys.argv[1:]:
    node_memory._FOLDER = Path(sys.argv[1])
sharing = set()
for shape in ((14, 24), (256, 192), (8, 8, 6), (40, 32, 24)):
    modes = Modes(shape, (2.0,) * len(shape), (0.0,) * len(shape))
    whole, part = Collocation(modes), Collocation(modes, team=team)
    index = {tuple(numbers): i for i, numbers in enumerate(modes.numbers.T)}
    mine = [index[tuple(numbers)] for numbers in part.modes.numbers.T]
    random = np.random.default_rng(0)
    matrix = random.normal(size=(3, 2, modes.count, 2)).view(complex)[..., 0]
    on_whole = whole.transform(1), whole.multiplier(matrix)
    on_part = part.transform(1), part.multiplier(matrix[..., mine])
    sharing.add(len(on_part[0].exchange.memory) // (4 * on_part[0].exchange.buffer))
    # Changes of direction after any number of fields, so that every buffer meets every use.
    for rows in (1, 2, 3, 1):
        states = random.normal(size=(rows, 2, modes.count, 2))
        expected = fields_of(*on_whole, states.reshape(rows, -1)).reshape(rows, 3, *whole.shape)
        found = fields_of(*on_part, states[:, :, mine].reshape(rows, -1))
        np.testing.assert_allclose(found.ravel(), expected[:, :, part.planes].ravel(), atol=1e-9)
        back = states_of(*on_whole, (expected**2).reshape(rows, 3, -1), states[0].size).reshape(states.shape)
        found = states_of(*on_part, found**2, states[0][:, mine].size)
        # Every rank has a place for the mean, but only one uses it.
        back = back[:, :, mine] * (part.modes.weights > 0)[:, None]
        np.testing.assert_allclose(found.ravel(), back.ravel(), atol=1e-11 * np.abs(back).max())
counts = team.collect(*sharing)
if team.leads:
    print(*counts)
