"""The places that can change label alone, which are sites or units, and their neighbours."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatialdp._types import Array
from spatialdp.priors.regions import RegionVoting

_NEAREST = 6


class Atlas:
    def __init__(self, prior: RegionVoting) -> None:
        sites = np.arange(len(prior.sites))
        leader = sites if prior.leader is None else prior.leader
        self.leaders, self.of_site = np.unique(leader, return_inverse=True)
        """Each place's first site, and each site's place."""
        self.sizes = np.bincount(self.of_site)

        if prior.graph is None:
            near = prior.sites.nearest(min(_NEAREST, len(sites) - 1))
            pairs = np.column_stack([sites.repeat(near.shape[1]), near.ravel()])
        else:
            pairs = prior.graph.pairs
        # Parts that lie apart are joined where one votes in another.
        part = csgraph.connected_components(_adjacency(pairs, len(sites)), directed=False)[1]
        voter = prior.fixed_votes.neighbors[:, 0]
        bridges = np.column_stack([sites, voter])[(voter >= 0) & (part != part[voter])]

        pairs = np.sort(self.of_site[np.vstack([pairs, bridges])], axis=1)
        self.pairs = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
        linked = _adjacency(self.pairs, len(self))
        self._near = linked + linked.T + sparse.eye_array(len(self))

    def __len__(self) -> int:
        return len(self.leaders)

    def spread(self, values: Array, among: Array) -> Array:
        """Each place's mean of `values` over itself and its neighbours in a mask; 0 if none is."""
        return self._near @ (values * among) / np.maximum(self._near @ among.astype(float), 1)

    def pieces(self, kinds: Array) -> Array:
        """Number the connected sets of places that are of one kind."""
        alike = self.pairs[kinds[self.pairs[:, 0]] == kinds[self.pairs[:, 1]]]
        return csgraph.connected_components(_adjacency(alike, len(self)), directed=False)[1]


def _adjacency(pairs: Array, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))


def overlap(first: Array, second: Array) -> float:
    """Jaccard's index of two masks."""
    return int(np.count_nonzero(first & second)) / max(int(np.count_nonzero(first | second)), 1)
