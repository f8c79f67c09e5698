"""Which places share a regression relationship, how many groups are there, and how sure are we?

Names are imported on first use, because PyMC and GeoPandas take seconds to load.
"""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from spatialdp._version import __version__

if TYPE_CHECKING:
    from spatialdp import datasets, simulation
    from spatialdp.errors import FitWarning, InputError, InputWarning
    from spatialdp.inputs.files.reader import read
    from spatialdp.models.clustered import ClusteredRegression
    from spatialdp.models.constant import LinearRegression, SpatialRegression
    from spatialdp.models.loading import load
    from spatialdp.models.regional import RegionalRegression
    from spatialdp.models.validation import cross_validate
    from spatialdp.models.varying import VaryingRegression
    from spatialdp.plots.comparison import plot_comparison
    from spatialdp.priors.dirichlet import DirichletProcess
    from spatialdp.priors.finite import FiniteMixture
    from spatialdp.priors.known import Known
    from spatialdp.priors.regions import Regions
    from spatialdp.priors.spatial import SpatialClusters
    from spatialdp.priors.specification import Priors
    from spatialdp.results.clustered import ClusteredFit
    from spatialdp.results.comparison import compare
    from spatialdp.results.fit import Fit
    from spatialdp.summaries.agreement import adjusted_rand_index, rand_index
    from spatialdp.summaries.criteria import lpml
    from spatialdp.summaries.partitions import dahl

# ArviZ 0.x announces version 1 when it is imported. Both work here, so there is nothing to act on.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)

_MODULES = ("datasets", "simulation")
_HOMES = {
    "ClusteredFit": "results.clustered",
    "ClusteredRegression": "models.clustered",
    "DirichletProcess": "priors.dirichlet",
    "FiniteMixture": "priors.finite",
    "Fit": "results.fit",
    "FitWarning": "errors",
    "InputError": "errors",
    "InputWarning": "errors",
    "Known": "priors.known",
    "LinearRegression": "models.constant",
    "Priors": "priors.specification",
    "RegionalRegression": "models.regional",
    "Regions": "priors.regions",
    "SpatialClusters": "priors.spatial",
    "SpatialRegression": "models.constant",
    "VaryingRegression": "models.varying",
    "adjusted_rand_index": "summaries.agreement",
    "compare": "results.comparison",
    "cross_validate": "models.validation",
    "dahl": "summaries.partitions",
    "load": "models.loading",
    "lpml": "summaries.criteria",
    "plot_comparison": "plots.comparison",
    "rand_index": "summaries.agreement",
    "read": "inputs.files.reader",
}
__all__ = [
    "ClusteredFit",
    "ClusteredRegression",
    "DirichletProcess",
    "FiniteMixture",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "Known",
    "LinearRegression",
    "Priors",
    "RegionalRegression",
    "Regions",
    "SpatialClusters",
    "SpatialRegression",
    "VaryingRegression",
    "__version__",
    "adjusted_rand_index",
    "compare",
    "cross_validate",
    "dahl",
    "datasets",
    "load",
    "lpml",
    "plot_comparison",
    "rand_index",
    "read",
    "simulation",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"spatialdp.{name}")
    if name in _HOMES:
        return getattr(import_module(f"spatialdp.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'spatialdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
