"""How results show themselves."""

import html
from collections.abc import Callable, Sequence
from typing import Any

_MOST_ROWS = 60


class Shown:
    """The drawing is done in a higher layer, which the package puts here when it is imported."""

    plotter: Callable[..., Any]
    converter: Callable[..., Any]

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw on Matplotlib axes, by default those of a new figure, and return them. See docs/api.md."""
        return Shown.plotter(self, ax, **options)

    def to_xarray(self) -> Any:
        """The same numbers as an `xarray.Dataset`."""
        return Shown.converter(self)


def html_table(captions: Sequence[str], titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Of a long table, the ends and the rows that have something in their last column."""
    import numpy as np  # not at the top: `--help` imports this file

    def line(cells: Sequence[Any], tag: str) -> str:
        texts = (cell if isinstance(cell, str) else ", ".join(f"{x:.7g}" for x in np.ravel(cell)) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts) + "</tr>"

    flagged = [i for i, row in enumerate(rows) if row[-1]][:_MOST_ROWS]
    kept = range(len(rows)) if len(rows) <= _MOST_ROWS else sorted({*range(10), *range(len(rows))[-10:], *flagged})
    notes = [*captions, *[f"{len(rows) - len(kept)} rows are not shown"] * (len(kept) < len(rows))]
    body = "".join(line(rows[i], "td") for i in kept)
    return f"<table><caption>{html.escape('; '.join(notes))}</caption>{line(titles, 'th')}{body}</table>"
