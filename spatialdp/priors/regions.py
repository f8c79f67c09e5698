"""A prior on partitions under which every cluster is made of compact regions.

In the vote of `voting.py`, a site whose territory holds `m` of the `n` sites draws afresh with
probability

    1 / (1 + (n / (seeds m))³).

A region of `m` sites can be founded only by a site with about that territory, so it needs a Bayes
factor of about `(n / (seeds m))³`. Nothing here is learned: given the chance, data with skewed or
unequal noise would choose scattered clusters, which fit such noise well.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialdp._types import Array
from spatialdp.errors import check_positive
from spatialdp.inputs.graph import Graph
from spatialdp.inputs.placement import first_rows
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.nearness import nearness_of, sites_of_units, through_leaders
from spatialdp.priors.partition import Clustering, PartitionState
from spatialdp.priors.votes import Votes
from spatialdp.priors.voting import Voting

_COHESION, _STEEPNESS = 7.0, 3


@dataclass(frozen=True, repr=False)
class Regions(Clustering):
    """A prior under which clusters are compact regions, with no scattered members.

    A cluster may have distant parts. Regions of about one in `seeds` of the sites need little
    evidence, and smaller ones steeply more. With `units`, the name of a column, borders run only
    between its values, and those count in place of the sites.
    """

    seeds: float = 5.0
    units: Any = None

    def __repr__(self) -> str:
        units = "" if self.units is None else f", units={self.units!r}"
        return f"Regions(max_clusters={self.max_clusters}, seeds={self.seeds}{units})"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "seeds", check_positive("seeds", self.seeds))


class RegionVoting(Voting):
    cycles, rounds, split_merges, scattered = 3, 12, 1.0, False

    def __init__(
        self,
        choice: Regions,
        priors: WorkingPriors,
        sites: Sites,
        graph: Graph | None = None,
        unit: Array | None = None,
    ) -> None:
        """`unit` has each site's."""
        self._least_territory = 1.0 if unit is None else len(sites) / (unit.max() + 1)
        if unit is None:
            nearness = nearness_of(sites, graph)
        else:
            among = sites_of_units(sites, unit), graph and graph.merged(unit, unit.max() + 1)
            nearness, self.leader = (
                through_leaders(nearness_of(*among), unit),
                first_rows(unit)[unit],
            )
        super().__init__(choice, priors, sites, nearness)
        self._typical, self.territory = len(sites) / choice.seeds, nearness.territory
        self.graph = graph
        fresh = np.where(nearness.apart, 1.0, _fresh(self._typical, self.territory))
        self.fixed_votes = self._votes(fresh, _COHESION)

    def declare_labels(self, weights: Any) -> Any:
        return self._declare_labels(weights, self.fixed_votes.fresh, np.array(_COHESION))

    def votes(self, state: PartitionState) -> Votes:
        return self.fixed_votes

    def _at_a_new_site(self, draw: dict[str, Any]) -> tuple[float, float]:
        return float(_fresh(self._typical, np.array(self._least_territory))), _COHESION


def _fresh(typical: float, territory: Array) -> Array:
    with np.errstate(divide="ignore"):  # A site that follows its unit's leader has no territory.
        return 1 / (1 + (typical / territory) ** _STEEPNESS)
