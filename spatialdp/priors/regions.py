"""A prior on partitions under which every cluster is made of compact regions.

In the vote of `voting.py`, a site whose territory holds `m` of the `n` sites draws afresh with
probability

    1 / (1 + (n / (seeds m))³).

A region of `m` sites can be founded only by a site with about that territory, so it needs a Bayes
factor of about `(n / (seeds m))³`. Nothing here is learned: given the chance, data with skewed or
unequal noise would choose scattered clusters, which fit such noise well.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.errors import check_positive
from spatialdp.inputs.ordering import territories
from spatialdp.inputs.sites import Sites
from spatialdp.priors.calibration import WorkingPriors
from spatialdp.priors.partition import Clustering, PartitionState
from spatialdp.priors.votes import Votes
from spatialdp.priors.voting import Voting

_COHESION, _STEEPNESS = 7.0, 3
_GROWTH = 4
"""From one scale of patches to the next."""


@dataclass(frozen=True)
class Regions(Clustering):
    """A prior under which clusters are compact regions, with no scattered members.

    A cluster may have distant parts. Regions of about one in `seeds` of the sites need little
    evidence, and smaller ones steeply more.
    """

    seeds: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "seeds", check_positive("seeds", self.seeds))


class RegionVoting(Voting):
    cycles, rounds, split_merges, scattered = 3, 12, 1.0, False

    def __init__(self, choice: Regions, priors: WorkingPriors, sites: Sites) -> None:
        super().__init__(choice, priors, sites)
        self._typical = len(sites) / choice.seeds
        territory = territories(sites, self._order)
        self._fixed = self._votes(np.where(self._rank == 0, 1.0, self._fresh(territory)), _COHESION)
        self._by_territory = np.argsort(-territory, kind="stable")
        self._limits, self._founders, self._tries = _scales(territory)

    def declare_labels(self, weights: Any) -> Any:
        return self._declare_labels(weights, self._fixed.fresh, np.array(_COHESION))

    def votes(self, state: PartitionState) -> Votes:
        return self._fixed

    def tries(self, effort: float, rng: Generator) -> Array:
        count = math.ceil(effort * self._tries[-1])
        scale = np.searchsorted(self._tries, self._tries[-1] * rng.random(count))
        founders = (self._founders[scale] * rng.random(count)).astype(np.int64)
        return np.column_stack([self._by_territory[founders], self._limits[scale]])

    def _at_a_new_site(self, draw: dict[str, Any]) -> tuple[float, float]:
        return float(self._fresh(np.array(1.0))), _COHESION

    def _fresh(self, territory: Array) -> Array:
        return 1 / (1 + (self._typical / territory) ** _STEEPNESS)


def _scales(territory: Array) -> tuple[Array, Array, Array]:
    """For each scale of patches: its limit, how many sites can found one, and its tries, cumulated.

    A patch is about as large as its founder's territory, or smaller. The scales share the time
    about equally, the smallest a little less. A try costs next to nothing unless its founder is
    near a border, and on a large map few are near on a small scale.
    """
    sites = len(territory)
    limits = np.minimum(_GROWTH ** np.arange(1, math.ceil(math.log(sites + 1, _GROWTH)) + 1), sites)
    founders = np.maximum((territory >= limits[:, None] / _GROWTH).sum(axis=1), min(sites, 8))
    founders[0] = sites
    time, near = np.minimum(limits, 256) ** 0.3, np.clip(3 * np.sqrt(limits / sites), 0.05, 1)
    return limits, founders, np.cumsum(sites * time / (time.sum() * limits * near))
