"""All the files of one set of results."""

import contextlib
import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._analysis.band import add_band
from .._analysis.results import Results, featured_point
from .._core import checks
from .._core.errors import InputError
from .._core.memory import collector_paused
from .._core.parallel import team_for
from .._core.progress import waiting_for
from .._transition.result import Transition
from .._verification.check import check_row
from .._verification.verify import stored_checks
from . import tables, transition
from .hdf5 import new_file, opened, read_points, write_results
from .xdmf import write_xdmf

RESULTS_FILE = "results.h5"
STORE = "store"
_FIGURES = ("pdf", "action", "prefactor", "instanton", "spectrum", "sampling", "moments", "verify")
_TABLES = ("instantons", "pdf", "sampling", "moments", "verify")
FILES = (RESULTS_FILE, "fields.h5", "fields.xdmf", *(f"{n}.csv" for n in _TABLES), *(f"{n}.png" for n in _FIGURES))
FILES += (*transition.TABLES, *transition.FIGURES)


def _remove(directory: Path, names: Any) -> None:
    for name in names:
        with contextlib.suppress(OSError):
            (directory / name).unlink()


def read_results(path: Path) -> tuple[Results | Transition, Any]:
    """The results, and the fingerprint of the run that wrote them, if any."""
    with opened(path) as file:
        results = transition.read_transition(file) if "kind" in file.attrs else read_points(file, path)
        return results, json.loads(file.attrs.get("fingerprint", "null"))


def write_data(results: Results | Transition, directory: Path, provenance: dict[str, Any]) -> None:
    if isinstance(results, Transition):
        transition.write_transition(results, directory, RESULTS_FILE, provenance)
        return
    derived = {"sampling": tables.sampling_rows(results), "moments": tables.moment_rows(results)}
    derived["verify"] = [check_row(check) for check in stored_checks(results)]
    for name, rows in {
        "instantons": tables.instanton_rows(results),
        "pdf": tables.pdf_rows(results),
        **derived,
    }.items():
        if rows:
            tables.write_csv(directory / f"{name}.csv", rows)
        else:
            _remove(directory, [f"{name}.csv"])
    with new_file(directory / RESULTS_FILE) as file:
        write_results(file, results, derived, provenance)
    write_xdmf(directory, results)


def write_figures(results: Results | Transition, directory: Path) -> None:
    with waiting_for("drawing the figures"), collector_paused():
        _draw_figures(results, directory)


def _draw_figures(results: Results | Transition, directory: Path) -> None:
    from . import figures, path_figures, sampled_figures, transition_figures  # matplotlib is slow to import

    if isinstance(results, Transition):
        _remove(directory, transition.FIGURES)
        if results.arrays:
            transition_figures.path_figure(results, directory / transition.FIGURES[0])
            transition_figures.arrhenius_figure({"": results}, directory / transition.FIGURES[1])
        return
    _remove(directory, (f"{name}.png" for name in _FIGURES))
    figures.single_figure(directory / "action.png", figures.draw_quantity, results, "action")
    if np.isfinite(results.log_prefactor).any():
        figures.single_figure(directory / "prefactor.png", figures.draw_quantity, results, "log_prefactor")
        if results.noise:
            figures.single_figure(directory / "pdf.png", figures.draw_pdf, results, results.noise)
    # A path is worth seeing even where it has no prefactor.
    featured = featured_point(results) or next((point for point in results if len(point.branches)), None)
    if featured is not None and "u" in (arrays := featured.arrays):
        path_figures.instanton_figure(featured, max(results.noise, default=1.0), directory / "instanton.png")
        if "dimension" in arrays:
            path_figures.spectrum_figure(featured, directory / "spectrum.png")
    if rows := tables.sampling_rows(results):
        figures.sampling_figure(results, rows, directory / "sampling.png")
    if found := stored_checks(results):
        figures.single_figure(directory / "verify.png", sampled_figures.draw_checks, found)
    rows = tables.moment_rows(results) if results.target.ndim == 1 else []
    if len({row["noise"] for row in rows if not row["warnings"]}) > 1:
        figures.moments_figure(rows, directory / "moments.png")


def save(
    results: Results | Transition,
    directory: str | Path,
    noise: ArrayLike | None = None,
    *,
    samples: Sequence[Any] = (),
    figures: bool = True,
    overwrite: bool = False,
    comm: Any = None,
) -> None:
    """Write results.h5, the tables and the figures, as a run does.

    Args:
        results: What `solve`, `transition` or `load` returned.
        directory: Where to write. It must not be the directory of a run.
        noise: The noise strengths ε for the densities or rates; by default those of the results, or 1.
        samples: Monte Carlo results to write and draw with them.
        figures: Whether to draw the figures.
        overwrite: Whether earlier results in the directory may be replaced.
        comm: The MPI communicator, by default all ranks that the launcher started. Its first rank writes.
    """
    strengths = results.noise or [1.0] if noise is None else np.ravel(noise).tolist()
    strengths = [checks.positive("noise", value) for value in strengths]
    place = Path(directory).expanduser()
    measured = [*results.samples, *samples]
    whole = (
        dataclasses.replace(results, noise=strengths, samples=measured)
        if isinstance(results, Transition)
        else Results(results.points, strengths, measured, results.settings)
    )

    def write() -> None:
        if (place / STORE).exists():
            raise InputError(f"{place} is the directory of a run: save somewhere else")
        if (place / RESULTS_FILE).exists() and not overwrite:
            raise InputError(f"{place} already holds results: pass overwrite=True, or save somewhere else")
        featured = featured_point(whole) if isinstance(whole, Results) else None
        if figures and featured is not None and featured.instanton is not None:
            add_band(featured.instanton.level, featured)
        write_data(whole, place, {})
        if figures:
            write_figures(whole, place)

    team_for(comm).leader(write)
