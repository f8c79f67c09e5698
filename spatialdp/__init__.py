"""Which places share a regression relationship, how many groups are there, and how sure are we?

Names are imported on first use, because PyMC and GeoPandas take seconds to load.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spatialdp._version import __version__

if TYPE_CHECKING:
    from spatialdp import datasets
    from spatialdp.errors import FitWarning, InputError
    from spatialdp.models.clustered import ClusteredRegression
    from spatialdp.priors.dirichlet import DirichletProcess
    from spatialdp.priors.specification import Priors
    from spatialdp.results.fit import Fit
    from spatialdp.summaries.agreement import adjusted_rand_index, rand_index
    from spatialdp.summaries.criteria import lpml
    from spatialdp.summaries.partitions import dahl

_MODULES = ("datasets",)
_HOMES = {
    "ClusteredRegression": "models.clustered",
    "DirichletProcess": "priors.dirichlet",
    "Fit": "results.fit",
    "FitWarning": "errors",
    "InputError": "errors",
    "Priors": "priors.specification",
    "adjusted_rand_index": "summaries.agreement",
    "dahl": "summaries.partitions",
    "lpml": "summaries.criteria",
    "rand_index": "summaries.agreement",
}
__all__ = [
    "ClusteredRegression",
    "DirichletProcess",
    "Fit",
    "FitWarning",
    "InputError",
    "Priors",
    "__version__",
    "adjusted_rand_index",
    "dahl",
    "datasets",
    "lpml",
    "rand_index",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"spatialdp.{name}")
    if name in _HOMES:
        return getattr(import_module(f"spatialdp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'spatialdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
