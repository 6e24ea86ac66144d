"""A noise together with what is needed to read it without its problem."""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.errors import InputError
from .._dynamics.level import Level
from .._dynamics.mesh import Mesh


def columns_by_label(known: Array, wanted: Array) -> Array:
    """For each wanted label its row among the known ones, or −1."""
    columns = {label: i for i, label in enumerate(map(tuple, known.tolist()))}
    return np.array([columns.get(tuple(label), -1) for label in wanted.tolist()])


@dataclass(frozen=True)
class NoiseHistory:
    """`values` has the shape (steps, rank). `format_1` says that a matrix χ was factored by its eigenvectors."""

    values: Array
    labels: Array
    mesh: Mesh
    format_1: bool = False

    def for_level(self, level: Level) -> Array | None:
        """The same forcing history on another grid or mesh. None if it is not known what the numbers meant."""
        sigma = level.model.noise
        labels = level.model.labels
        if self.format_1 and self.labels.shape[1] == 1 and sigma.matrix is not None:
            values = sigma.from_eigenvectors(self.values)
        elif self.labels.shape[1] != labels.shape[1]:
            raise InputError("the start belongs to a problem of another dimension or kind of forcing")
        elif np.array_equal(self.labels, labels):
            values = self.values
        else:
            source = columns_by_label(self.labels, labels)
            values = self.values[:, source] * (source >= 0)
        return None if values is None else self.mesh.resample(values, level.mesh, level.model.start.rank)


def history_arrays(level: Level, noises: list[Array]) -> dict[str, Array]:
    """How a point stores the noises of its branches."""
    mesh = level.mesh
    steps = {
        "xi_steps": mesh.lengths,
        "xi_exponential": np.array(mesh.exponential),
        "xi_duration": np.array(mesh.duration),
    }
    if any(level.model.widths):
        steps["xi_widths"] = np.array(level.model.widths)
    return {
        "xi": np.array(noises),
        "labels": level.model.labels,
        "xi_points": np.array(level.points),
        **steps,
    }


def stored_histories(arrays: dict[str, Array]) -> list[NoiseHistory]:
    """Those of a point's branches, the lowest first."""
    if "xi" not in arrays:
        return []
    duration = float(arrays["xi_duration"])
    format_1 = "xi_steps" not in arrays
    mesh = (
        Mesh.even(duration, arrays["xi"].shape[1])
        if format_1
        else Mesh(duration, arrays["xi_steps"], bool(arrays["xi_exponential"]))
    )
    return [NoiseHistory(noise, arrays["labels"], mesh, format_1) for noise in arrays["xi"]]
