"""Moran's I: whether the residuals of neighbouring sites are alike."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from spatialdp._types import Array
from spatialdp.inputs.dataset import Dataset


def moran(data: Dataset, residuals: Array, neighbors: int) -> pd.Series:
    """Moran's I of the sites' mean residuals, with equal weights on each site's neighbours.

    Its variance is that over all permutations of the sites (Cliff and Ord 1981).
    """
    if data.graph is None:
        near = data.sites.nearest(min(neighbors, len(data.sites) - 1))
        starts = np.arange(len(near) + 1) * near.shape[1]
        w = sparse.csr_array((np.ones(near.size), near.ravel(), starts), (len(near),) * 2)
    else:
        w = data.graph.matrix
    w = sparse.diags_array(1 / np.maximum(w.sum(axis=1), 1)) @ w
    n, s0 = w.shape[0], w.sum()
    # Each site's weighted mean, scaled to the variance that it would have with weights of 1.
    total, rows = np.bincount(data.site_of_row, data.weights), np.bincount(data.site_of_row)
    means = np.bincount(data.site_of_row, data.weights * residuals) / np.sqrt(total * rows)
    z = (means - means.mean()) / means.std()
    s1, s2 = ((w + w.T) ** 2).sum() / 2, ((w.sum(axis=1) + w.sum(axis=0)) ** 2).sum()
    square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    square -= np.mean(z**4) * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    found, expected = z @ (w @ z) / s0, -1 / (n - 1)
    score = (found - expected) / np.sqrt(
        square / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    )
    values = {
        "I": found,
        "expected": expected,
        "z": score,
        "p_value": 2 * special.ndtr(-abs(score)),
    }
    return pd.Series(values, name="moran", dtype=float)
