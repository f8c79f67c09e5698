"""Who neighbours whom, and nearness along that graph."""

import heapq
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatialdp._types import Array
from spatialdp.inputs.ordering import Ordering
from spatialdp.inputs.sites import Sites, sites_from_points

_LANDMARKS = 40


@dataclass(frozen=True)
class Graph:
    size: int
    pairs: Array
    """Pairs × 2 of neighbouring sites, each once with its lower site first."""
    source: str
    """In words, for the summary."""

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return _symmetric(self.size, self.pairs, np.ones(len(self.pairs)))

    @cached_property
    def parts(self) -> Array:
        """Each site's connected component. They are numbered from the largest."""
        found = csgraph.connected_components(self.matrix, directed=False)[1]
        return np.argsort(np.argsort(-np.bincount(found), kind="stable"))[found]

    @property
    def islands(self) -> Array:
        """A mask of the sites that have no neighbour."""
        return np.diff(self.matrix.indptr) == 0

    def merged(self, group: Array, size: int) -> "Graph":
        """That between groups of its sites. Those of group -1 are left out."""
        return graph_of(size, group[self.pairs], self.source)

    def lengths(self, sites: Sites | None, remote: bool = False) -> sparse.csr_array:
        """A connected graph, in which an edge is one step long, and no two paths are quite equal.

        Each other part has one bridge to a larger part, at the narrowest gap if the `sites` are
        known. It is about as long as the part is wide, so that its two ends are not near; or
        if the parts are `remote`, longer than any path within one.
        """
        bridges, sizes = np.zeros((self.parts.max(), 2), dtype=int), np.bincount(self.parts)
        for part, bridge in enumerate(bridges, 1):
            own, larger = np.flatnonzero(self.parts == part), np.flatnonzero(self.parts < part)
            bridge[:] = own[0], larger[0]
            for _ in range(0 if sites is None else 3):
                bridge[1] = larger[sites.between(bridge[:1], larger).argmin()]  # type: ignore[union-attr]
                bridge[0] = own[sites.between(bridge[1:], own).argmin()]  # type: ignore[union-attr]
        steps = np.append(np.ones(len(self.pairs)), 1 + np.sqrt(sizes[1:]) + remote * 2 * self.size)
        steps += 1e-3 * np.sin(np.arange(len(steps)) ** 2)
        return _symmetric(self.size, np.vstack([self.pairs, bridges]), steps)

    def layout(self) -> Sites:
        """Points whose distances are like those along the graph, by Brandes and Pich's scaling."""
        lengths, squares = self.lengths(None), [np.zeros(self.size)]
        for turn in range(min(_LANDMARKS, self.size)):
            farthest = np.min(squares[min(turn, 1) :], axis=0).argmax()
            squares.append(csgraph.dijkstra(lengths, indices=farthest) ** 2)
        centred = np.transpose(squares[1:]) - np.mean(squares[1:], axis=1)
        left, sizes, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), False)
        xy = left[:, :2] * np.sqrt(sizes[:2])
        xy *= np.sqrt(np.max(squares)) / np.ptp(xy[:, 0])
        found = sites_from_points(xy, False, np.arange(self.size))
        return Sites(found.extent, found.points)


def graph_of(size: int, pairs: Array, source: str) -> Graph:
    """From pairs in any order, with repeats. Those of a site with itself or -1 are left out."""
    pairs = np.sort(pairs.reshape(-1, 2), axis=1).astype(np.int64)
    return Graph(
        size, np.unique(pairs[(pairs[:, 0] >= 0) & (np.ptp(pairs, 1) > 0)], axis=0), source
    )


def order_along(lengths: sparse.csr_array, count: int) -> tuple[Ordering, Array, Array]:
    """`order_sites` on a connected graph; the neighbours' distances; and `territories`."""
    size, edges = lengths.shape[0], _edges(lengths)
    ends = csgraph.dijkstra(lengths, indices=int(csgraph.dijkstra(lengths, indices=0).argmax()))
    first = int(np.maximum(ends, csgraph.dijkstra(lengths, indices=int(ends.argmax()))).argmin())
    gap, placed = [np.inf] * size, [False] * size
    order, waiting, territory = list[int](), [(-np.inf, first)], np.zeros(size)
    neighbors, distances = np.full((size, count), -1), np.zeros((size, count))
    while waiting:
        listed, site = heapq.heappop(waiting)
        if placed[site] or gap[site] != -listed:
            continue
        # One search from the site takes its territory, and goes on to its nearest earlier sites.
        frontier, seen, found, wanted = [(0.0, site)], {site: 0.0}, 0, min(count, len(order))
        while frontier and (found < wanted or frontier[0][0] < -listed):
            distance, here = heapq.heappop(frontier)
            if distance > seen[here]:
                continue
            if placed[here] and found < wanted:
                neighbors[site, found], distances[site, found], found = here, distance, found + 1
            if distance < gap[here]:
                gap[here], territory[site] = distance, territory[site] + 1
                heapq.heappush(waiting, (-distance, here))
            for there, length in edges[here]:
                if distance + length < seen.get(there, np.inf):
                    seen[there] = distance + length
                    heapq.heappush(frontier, (distance + length, there))
        order.append(site)
        placed[site] = True
    return Ordering(np.array(order), neighbors), distances, territory


def _edges(lengths: sparse.csr_array) -> list[list[tuple[int, float]]]:
    edges = list(zip(lengths.indices.tolist(), lengths.data.tolist(), strict=True))
    return [edges[start:stop] for start, stop in pairwise(lengths.indptr.tolist())]


def _symmetric(size: int, pairs: Array, values: Array) -> sparse.csr_array:
    half = sparse.csr_array((values, tuple(pairs.T.astype(np.int32))), (size, size))
    return sparse.csr_array(half + half.T)
