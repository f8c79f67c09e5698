"""Score the connected pieces of a cut, alone and in unions.

Far from a border, a drift takes up the jump and only noise guides a cut. On a large map it then
gives a strip along the border, with other pieces behind that. Their union is the true region.

Let the lines `U` hold each piece's part of a jump `a`, with `H = U G U'` and `b = U G y`. With the
best multiple of that jump, the union `z` scores

    (b' z)² / (2 z' H z) − toll · (the pairs of neighbours that it parts).
"""

import numpy as np
from scipy import sparse

from spatialdp._types import Array
from spatialdp.sampling.scores.jumps import Jumps

FAIR_TOLL = 0.5
"""Noise alone lends the best of all borders about this much for each pair that it parts."""
_RIDGE = 1e-6
"""The prior precision of the multiple, for a piece in which the covariate is 0."""


class Pieces:
    def __init__(self, jumps: Jumps, a: Array, of_site: Array, ends: Array) -> None:
        """`of_site` has each site's piece, and `ends` those of each pair of neighbours."""
        count, units = of_site.max() + 1, np.arange(len(a))
        lines = sparse.csr_array((a, (of_site[jumps.site], units)), (count, len(a)))
        self._h, self._b = jumps.gram(lines), lines @ jumps.pull
        parted = ends[ends[:, 0] != ends[:, 1]]
        shared = np.bincount(parted @ [count, 1], minlength=count**2).reshape(count, count)
        self._shared = shared + shared.T
        """How many pairs lie between two pieces."""
        self._lengths = self._shared.sum(axis=1)
        self.scores = _score(self._b, self._h.diagonal(), self._lengths)
        """Each one's alone."""

    def grown(self, first: int) -> Array:
        """A mask of pieces. From the first, it takes in the best neighbour while that pays."""
        z, best = np.arange(len(self._b)) == first, self.scores[first]
        while True:
            across, shared = self._h[z].sum(axis=0), self._shared[z].sum(axis=0)
            pulls = self._b[z].sum() + self._b
            precisions = across[z].sum() + 2 * across + self._h.diagonal()
            lengths = shared[~z].sum() + self._lengths - 2 * shared
            open_ = ~z & (shared > 0) & (lengths > 0)
            scores = np.where(open_, _score(pulls, precisions, lengths), -np.inf)
            if not scores.max() > best:
                return z
            z[scores.argmax()], best = True, scores.max()


def _score(pulls: Array, precisions: Array, lengths: Array) -> Array:
    return pulls**2 / (2 * (np.maximum(precisions, 0) + _RIDGE)) - FAIR_TOLL * lengths
