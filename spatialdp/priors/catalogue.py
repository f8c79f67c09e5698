"""The priors on partitions that a user can name, and what each comes to on given sites."""

from collections.abc import Callable
from typing import Any, NamedTuple

from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.dirichlet import DirichletProcess, StickBreaking
from spatialdp.priors.finite import FiniteComponents, FiniteMixture
from spatialdp.priors.partition import Clustering, PartitionPrior
from spatialdp.priors.regions import Regions, RegionVoting
from spatialdp.priors.spatial import NeighborVoting, SpatialClusters


class Entry(NamedTuple):
    choice: type[Clustering]
    prior: Callable[[Any, WorkingPriors, Sites], PartitionPrior]
    has_alpha: bool = True
    heeds_places: bool = False


CLUSTERINGS = {
    "dp": Entry(DirichletProcess, StickBreaking),
    "regions": Entry(Regions, RegionVoting, heeds_places=True),
    "spatial": Entry(SpatialClusters, NeighborVoting, heeds_places=True),
    "mfm": Entry(FiniteMixture, FiniteComponents, has_alpha=False),
}


def name_of(clustering: Clustering) -> str:
    return next(name for name, entry in CLUSTERINGS.items() if isinstance(clustering, entry.choice))
