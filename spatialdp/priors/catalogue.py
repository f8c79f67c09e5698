"""The priors on partitions that a user can name, and what each comes to on given sites."""

from collections.abc import Callable
from typing import Any, NamedTuple

from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.dirichlet import DirichletProcess, StickBreaking
from spatialdp.priors.finite import FiniteComponents, FiniteMixture
from spatialdp.priors.known import Known
from spatialdp.priors.partition import Clustering, PartitionPrior
from spatialdp.priors.regions import Regions, RegionVoting
from spatialdp.priors.spatial import NeighborVoting, SpatialClusters


class Entry(NamedTuple):
    choice: type[Clustering]
    prior: Callable[[Any, WorkingPriors, Sites], PartitionPrior]


CLUSTERINGS = {
    "dp": Entry(DirichletProcess, StickBreaking),
    "regions": Entry(Regions, RegionVoting),
    "spatial": Entry(SpatialClusters, NeighborVoting),
    "mfm": Entry(FiniteMixture, FiniteComponents),
}


KNOWN = "known"


def name_of(clustering: Clustering) -> str:
    if isinstance(clustering, Known):
        return KNOWN
    return next(name for name, entry in CLUSTERINGS.items() if isinstance(clustering, entry.choice))


def groups_asked(clustering: Clustering | None) -> tuple[Any, bool] | None:
    """The column of groups that it names, and whether those are the regions."""
    if isinstance(clustering, Known):
        return clustering.column, True
    units = clustering.units if isinstance(clustering, Regions) else None
    return None if units is None else (units, False)
