"""Far tails of probability densities in stochastic equations, from instantons and their fluctuations.

The public names are listed in __init__.pyi. They load on first use, which keeps `--help` quick.
"""

from typing import Any

import lazy_loader

from ._core.display import Shown as _Shown
from ._core.memory import collector_paused as _collector_paused
from ._core.version import __version__ as __version__

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _plot(subject: Any, axes: Any, **options: Any) -> Any:
    from ._output.plots import plot

    return plot(subject, axes, **options)


def _dataset(subject: Any) -> Any:
    from ._output.datasets import dataset

    return dataset(subject)


_Shown.plotter = _plot
_Shown.converter = _dataset


def __getattr__(name: str) -> Any:
    with _collector_paused():
        value = _load(name)
    # From a script's first use on, since one rank can fail long before the first message is sent.
    from ._core.parallel import abort_on_uncaught_exception

    abort_on_uncaught_exception()
    return value
