"""Far tails of probability densities in stochastic equations, from instantons and their fluctuations.

The names in `__all__` are the public interface. They load on first use, which keeps `--help` quick.
"""

import importlib
from typing import Any

from ._core.version import __version__ as __version__

_MODULES = {
    "_core.errors": "ComputationError InputError StorageError",
    "_core.parallel": "is_root",
    "_spectral.grid": "Grid",
    "_physics.equation": "CustomEquation Equation SDE",
    "_physics.spde": "SPDE",
    "_physics.forcing": "Forcing covariance flat_band mexican_hat spectrum",
    "_physics.observables": "Observable observable",
    "_models.ordinary": "gradient_system ornstein_uhlenbeck two_mode",
    "_models.scalar": "allen_cahn burgers heat kdv kpz kuramoto_sivashinsky",
    "_models.fluid": "navier_stokes",
    "_models.magnetohydrodynamics": "mhd",
    "_dynamics.problem": "Problem",
    "_dynamics.verify": "check_derivatives",
    "_instanton.instanton": "Instanton",
    "_instanton.finder": "find_instanton",
    "_prefactor.common": "Covariance Prefactor",
    "_prefactor.methods": "prefactor",
    "_prefactor.dirichlet": "DirichletFactor block_tridiagonal gelfand_yaglom radon_matrices",
    "_prefactor.variance": "fluctuation_variance",
    "_sampling.direct": "Histogram sample_direct",
    "_sampling.estimate": "Estimate",
    "_sampling.linear": "sample_linear",
    "_sampling.ibis": "sample_ibis",
    "_sampling.filtering": "FilteredPath filter_direct filter_ibis",
    "_analysis.point": "Point",
    "_analysis.refinement": "Refinement",
    "_analysis.density": "Density Moments",
    "_analysis.results": "Results solve",
    "_output.write": "save",
    "_runs.store": "load",
    "_runs.setup": "read_problem",
    "_runs.study": "load_study",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    # From a script's first use on, since one rank can fail long before the first message is sent.
    importlib.import_module("._core.parallel", __name__).abort_on_uncaught_exception()
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
