"""Propose regions by minimum cuts (Greig, Porteous and Seheult 1989).

A region `z`, which is 0 or 1 by place, whose units jump by `a = X delta` gains about

    (a z)' G y − (a z)' G (a z) / 2 − toll · (the pairs of neighbours that it parts)

in log density. Between neighbours the *link* `−a[i] Q[i, j] a[j] / 2` is mostly positive, so that
part is a cut too. The rest of `G` is linearised at the last `z`, which starts at one half. Each cut
is a global optimum, so no region has to grow from a seed.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialdp._types import Array
from spatialdp.sampling.scores.jumps import Jumps
from spatialdp.sampling.search.atlas import Atlas
from spatialdp.sampling.search.flows import Graph
from spatialdp.sampling.search.pieces import FAIR_TOLL, Pieces

_SIZES = 0.7, 1.5, 3.0
"""Of the first jump, in sds of a place given all others."""
_TOLLS = 0.3, 0.5, 0.7
_TURNS, _BEST_PIECES, _MOST_PIECES = 6, 3, 1000
"""The most cuts from one start; the pieces of each that are kept; and those that are scored."""


class Cut(NamedTuple):
    score: float
    region: Array
    """A mask of the sites."""


class Cuts:
    """Regions within the clusters of some `jumps`."""

    def __init__(self, jumps: Jumps, atlas: Atlas, least: int) -> None:
        """A region has at `least` so many sites."""
        self._jumps, self._atlas, self._least = jumps, atlas, least
        self._labels, self._place = jumps.labels[atlas.leaders], atlas.of_site[jumps.site]
        within = self._labels[atlas.pairs[:, 0]] == self._labels[atlas.pairs[:, 1]]
        self._pairs = atlas.pairs[within]
        self._first, self._second = self._pairs.T
        self._graph = Graph(len(atlas), self._first, self._second)
        self._scored: dict[bytes, Cut] = {}
        self._visited: set[tuple[bytes, float]] = set()

        # Each entry of `Q` within a place, or between neighbours, counts towards a slot.
        own, entries = np.arange(len(atlas)), jumps.q.tocoo()
        where = np.append(own, self._first), np.append(own, self._second)
        slots = sparse.csr_array((1 + np.arange(len(where[0])), where), (len(own),) * 2)
        slot = slots[self._place[entries.row], self._place[entries.col]] - 1
        self._entries = [part[slot >= 0] for part in (entries.row, entries.col, entries.data, slot)]

    def along(self, directions: Array) -> list[Cut]:
        """Start from jumps in each of some directions. Returns all found so far, best first."""
        for direction in directions:
            information = self._quadratic(self._jumps.x @ direction)[0].mean()
            for size, toll in product(_SIZES, _TOLLS):
                self._follow(size * direction / np.sqrt(information), toll)
        return sorted(self._scored.values(), key=lambda cut: -cut.score)

    def _follow(self, jump: Array, toll: float) -> None:
        """Cut again and again, until that finds nothing new."""
        z = np.full(len(self._atlas), 0.5)
        for turn in range(_TURNS):
            gains, links = self._linearise(a := self._jumps.x @ jump, z)
            costs = links + toll * (1 if turn else 0.5)
            cut = self._graph.minimum_cut(gains, costs)
            key = np.packbits(cut).tobytes(), toll
            if turn > 2 and key in self._visited:
                return
            self._visited.add(key)
            if turn and not self._keep_best_pieces(cut, a):
                return
            z = cut.astype(float)
            if turn >= 2:
                jump = self._jumps.jump(cut[self._atlas.of_site]).mean

    def _quadratic(self, a: Array) -> tuple[Array, Array]:
        """`a' Q a` within each place, and between each pair."""
        row, column, q, slot = self._entries
        sums = np.bincount(slot, a[row] * q * a[column], len(self._atlas) + len(self._first))
        return sums[: len(self._atlas)], sums[len(self._atlas) :]

    def _linearise(self, a: Array, z: Array) -> tuple[Array, Array]:
        """What each place gains by being in the region, and each pair's link."""
        first, second, size = self._first, self._second, len(z)
        own, between = self._quadratic(a)
        links = np.maximum(-between, 0) / 2
        slope = np.bincount(
            self._place, a * (self._jumps.pull - self._jumps.times(a * z[self._place]))
        )

        # The links are kept whole, so their own slope comes off.
        strain = 2 * links * (z[first] - z[second])
        slope += np.bincount(first, strain, size) - np.bincount(second, strain, size)
        # What they leave of the diagonal holds each place to where it is.
        rest = own / 2 - np.bincount(first, links, size) - np.bincount(second, links, size)
        return slope + np.maximum(rest, 0) * (2 * z - 1), links

    def _keep_best_pieces(self, cut: Array, a: Array) -> bool:
        """Keep each alone and with the neighbours that improve it. False if the cut has none."""
        piece = self._large_pieces(cut)
        sizes, ends = np.bincount(piece, self._atlas.sizes), piece[self._pairs]
        pieces = Pieces(self._jumps, a, piece[self._atlas.of_site], ends)
        able = np.flatnonzero(np.isin(np.arange(len(sizes)), ends[ends[:, 0] != ends[:, 1]]))
        able = able[sizes[able] >= self._least]
        for k in able[np.argsort(-pieces.scores[able], kind="stable")[:_BEST_PIECES]]:
            self._keep(piece == k)
            self._keep(pieces.grown(k)[piece])
        return len(able) > 0

    def _large_pieces(self, cut: Array) -> Array:
        """Number the places by piece, once the smallest have joined those around them."""
        piece = self._atlas.pieces(2 * self._labels + cut)
        sizes = np.bincount(piece, self._atlas.sizes)
        least = max(self._least, np.sort(sizes)[-_MOST_PIECES:][0])
        return self._atlas.pieces(2 * self._labels + (cut ^ (sizes[piece] < least)))

    def _keep(self, places: Array) -> None:
        """A region is its border's smaller side."""
        cluster = self._labels == self._labels[places.argmax()]
        if 2 * self._atlas.sizes[places].sum() > self._atlas.sizes[cluster].sum():
            places = cluster & ~places
        key, region = np.packbits(places).tobytes(), places[self._atlas.of_site]
        if key not in self._scored and region.sum() >= self._least:
            length = np.count_nonzero(places[self._first] != places[self._second])
            score = self._jumps.jump(region).log_evidence - FAIR_TOLL * length
            self._scored[key] = Cut(score, region)
