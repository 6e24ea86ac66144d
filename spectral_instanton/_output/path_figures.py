"""Figures of one instanton: in space and time, and its energy spectrum."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._analysis.point import Point
from .._core.arrays import Array
from .._core.spill import stretches
from .._spectral import legendre
from .._spectral.bounded import BoundedGrid
from .._spectral.grid import Grid
from .fields import AXES, as_shown, axes_of, grid_of, grid_shape, has_walls, names_of
from .figures import label_powers, new_figure, store

# A box that is this many times as wide as high has its colour bar below it.
_FLAT = 1.5


def _image(axes: Any, values: Array, horizontal: Array, vertical: Array, title: str, limit: float = 0.0) -> None:
    limit = limit or np.abs(values).max() or 1.0
    # Cells about uneven points would reach beyond the walls.
    shading = "gouraud" if has_walls(horizontal) or has_walls(vertical) else "nearest"
    mesh = axes.pcolormesh(horizontal, vertical, values, cmap="RdBu_r", vmin=-limit, vmax=limit, shading=shading)
    is_flat = axes.get_aspect() == 1 and np.ptp(horizontal) > _FLAT * np.ptp(vertical)
    bar = axes.figure.colorbar(mesh, ax=axes, location="bottom" if is_flat else "right")
    for ticked in (axes, bar.ax) if is_flat else ():
        ticked.locator_params(axis="x", nbins=5)
    axes.set_title(title, y=1)


def _band(axes: Any, arrays: dict[str, Array], noise: float) -> None:
    spreads = np.sqrt(noise * np.maximum(arrays["band_variance"], 0))
    for value, spread in zip(arrays["band"].T, spreads.T, strict=True):
        axes.plot(arrays["band_time"], value)
        axes.fill_between(arrays["band_time"], value - spread, value + spread, alpha=0.3, lw=0)
    axes.set(xlabel="t", title=f"O(u(t)) ± one standard deviation at ε = {noise:g}")


def _components(arrays: dict[str, Array], name: str) -> Array:
    """As (time, component, space…)."""
    return arrays[name].reshape(len(arrays["time"]), -1, *grid_shape(arrays))


def panels_of(arrays: dict[str, Array]) -> int:
    return min(len(names_of(arrays)), 4) if arrays.get("dimension", 0) > 1 else 2


def _draw_lines(panels: Any, arrays: dict[str, Array]) -> None:
    for axes, name in zip(panels, ("u", "p"), strict=False):
        lines = axes.plot(arrays["time"], arrays[name][:, :10])
        axes.legend(lines, names_of(arrays)[: len(lines)], fontsize="small")
        axes.set(xlabel="t", title="path" if name == "u" else "momentum p")


def _draw_history(panels: Any, arrays: dict[str, Array]) -> None:
    order, x = as_shown(arrays["x"])
    for axes, name, title in zip(panels, ("u", "p"), (names_of(arrays)[0], "p"), strict=False):
        field = _components(arrays, name)[:, 0, order]
        # p ends as a δ function or its derivative, which would drown all the rest.
        limit = np.abs(field[: int(0.9 * len(field))]).max(initial=0) if name == "p" else 0.0
        _image(axes, field, x, arrays["time"], f"{title}(x, t)", limit)
        axes.set(xlabel="x", ylabel="t")


def _draw_final_plane(panels: Any, arrays: dict[str, Array]) -> None:
    """In three dimensions a plane that shows the gap between any walls, as close to the origin as the grid allows."""
    names = names_of(arrays)
    final = _components(arrays, "u")[-1]
    coordinates = axes_of(arrays)
    shown = list(range(len(coordinates)))
    place = ""
    if len(shown) == 3:
        cut = shown.pop(2 if has_walls(coordinates[1]) else 1)
        index = int(np.abs(coordinates[cut]).argmin())
        final = final.take(index, 1 + cut)
        place = f", {AXES[cut]} = {coordinates[cut][index]:.3g}"
    (columns, horizontal), (rows, vertical) = (as_shown(coordinates[axis]) for axis in shown)
    for axes, name, field in zip(panels[: panels_of(arrays)], names, final, strict=False):
        alike = [other.split("[")[0] == name.split("[")[0] for other in names]
        axes.set(xlabel=AXES[shown[0]], ylabel=AXES[shown[1]], aspect="equal")
        title = f"{name} at t = 0{place}"
        _image(axes, field[np.ix_(columns, rows)].T, horizontal, vertical, title, np.abs(final[alike]).max())


def draw_path(panels: Any, arrays: dict[str, Array]) -> None:
    """On as many of the panels as there are, up to `panels_of`."""
    draw = (_draw_lines, _draw_history, _draw_final_plane, _draw_final_plane)[int(arrays.get("dimension", 0))]
    draw(panels, arrays)


def instanton_figure(point: Point, noise: float, path: Path) -> None:
    arrays = point.arrays
    figure, panels = new_figure(panels_of(arrays) + ("band" in arrays))
    draw_path(panels := np.atleast_1d(panels), arrays)
    if "band" in arrays:
        _band(panels[-1], arrays, noise)
    figure.suptitle("Instanton for a = " + ", ".join(f"{value:g}" for value in np.atleast_1d(point.target)))
    store(figure, path)


def _along_x(field: Array) -> Iterator[tuple[Array, Array]]:
    """Mode numbers and coefficients of the real transform along the first axis, a few at a time."""
    rows = field.reshape(len(field), -1)
    numbers = np.arange(len(field) // 2 + 1)
    for some in stretches(len(numbers), rows.shape[1]):
        parts = (rows[:, columns] for columns in stretches(rows.shape[1], len(rows)))
        spectrum = np.hstack([np.fft.rfft(part, axis=0, norm="forward")[some].copy() for part in parts])
        yield numbers[some], spectrum.reshape(-1, *field.shape[1:])


def energy_spectrum(fields: Array, lengths: list[float]) -> Array:
    """Energy in shells as thick as the widest spacing of wavenumbers, for (component, space…).

    The shells sum to the mean of |u|²/2.
    """
    shape = fields.shape[1:]
    energies = []
    axes = [np.fft.fftfreq(n, 1 / n) * min(lengths) / length for n, length in zip(shape, lengths, strict=True)]
    across = sum((j**2 for j in np.meshgrid(*axes[1:], indexing="ij", sparse=True)), np.zeros(shape[1:]))
    count = int(np.sqrt(across.max() + (axes[0] ** 2).max())) + 2
    for field in fields:
        for numbers, spectrum in _along_x(field):
            power = np.abs(np.fft.fftn(spectrum, axes=range(1, len(shape)), norm="forward")) ** 2
            weights = np.where(2 * numbers % shape[0] == 0, 0.5, 1.0).reshape(-1, *[1] * across.ndim)
            shells = np.rint(np.sqrt(np.add.outer(axes[0][numbers] ** 2, across))).astype(int)
            energies.append(np.bincount(shells.ravel(), (weights * power).ravel(), count))
    return np.sum(energies, axis=0)


def _in_shells(fields: Array, lengths: list[float]) -> tuple[Array, Array]:
    """Wavenumbers and energies of the shells that dealiasing keeps whole, without the mean."""
    widest = max(length / points for length, points in zip(lengths, fields.shape[1:], strict=True))
    energy = energy_spectrum(fields, lengths)[1 : int(min(lengths) / widest + 2.5) // 3]
    return 2 * np.pi / min(lengths) * np.arange(1, len(energy) + 1), energy


def _spectra(fields: Array, grid: Grid) -> dict[tuple[str, str], tuple[Array, Array]]:
    """By the labels of both axes. Between walls, the energy is shared out once across them and once along them."""
    if not isinstance(grid, BoundedGrid):
        return {("k", "energy in the shell"): _in_shells(fields, list(grid.lengths))}
    count = grid.polynomials
    coefficients = legendre.along(legendre.from_nodes(count), np.moveaxis(fields, 1 + grid.normal, 1), 1)
    by_degree = (coefficients**2).reshape(len(fields), count, -1).mean(axis=2).sum(axis=0) / 2
    spectra = {("degree across the walls", "energy in the polynomial"): (np.arange(count), by_degree)}
    if grid.periodic:
        planes = coefficients.reshape(-1, *coefficients.shape[2:])
        lengths = [grid.lengths[i] for i in grid.periodic]
        spectra["k along the walls", "energy in the shell"] = _in_shells(planes, lengths)
    return spectra


def spectrum_figure(point: Point, path: Path) -> None:
    arrays = point.arrays
    u = _components(arrays, "u")
    grid = grid_of(arrays)
    by_time = {arrays["time"][index]: _spectra(u[index], grid) for index in sorted({len(u) // 2, len(u) - 1})}
    labels = list(next(iter(by_time.values())))
    figure, panels = new_figure(len(labels))
    for axes, (xlabel, ylabel) in zip(np.atleast_1d(panels), labels, strict=True):
        for time, spectra in by_time.items():
            places, energy = spectra[xlabel, ylabel]
            if energy.any():
                shown = np.log10(np.where(energy > 1e-30 * energy.max(), energy, np.nan))
                axes.plot(places, shown, ".-", label=f"t = {time:.3g}")
                axes.legend()
        label_powers(axes.yaxis)
        axes.set(xlabel=xlabel, ylabel=ylabel, title="Spectrum of the instanton")
        axes.grid(alpha=0.25)
    store(figure, path)
