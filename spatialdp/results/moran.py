"""Moran's I: whether the residuals of neighbouring sites are alike."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from spatialdp._types import Array
from spatialdp.inputs.dataset import Dataset


def moran(data: Dataset, residuals: Array, neighbors: int) -> pd.Series:
    """Moran's I of the sites' mean residuals, with equal weights on each site's nearest others.

    Its variance is that over all permutations of the sites (Cliff and Ord 1981).
    """
    near = data.sites.nearest(min(neighbors, len(data.sites) - 1))
    n, count = near.shape
    w = sparse.csr_array(
        (np.ones(near.size) / count, near.ravel(), np.arange(n + 1) * count), (n, n)
    )
    # Each site's weighted mean, scaled to the variance that it would have with weights of 1.
    total, rows = np.bincount(data.site_of_row, data.weights), np.bincount(data.site_of_row)
    means = np.bincount(data.site_of_row, data.weights * residuals) / np.sqrt(total * rows)
    z = (means - means.mean()) / means.std()
    s1, s2 = ((w + w.T) ** 2).sum() / 2, ((1 + w.sum(axis=0)) ** 2).sum()
    square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * n**2)
    square -= np.mean(z**4) * ((n**2 - n) * s1 - 2 * n * s2 + 6 * n**2)
    found, expected = z @ (w @ z) / n, -1 / (n - 1)
    score = (found - expected) / np.sqrt(
        square / ((n - 1) * (n - 2) * (n - 3) * n**2) - expected**2
    )
    values = {
        "I": found,
        "expected": expected,
        "z": score,
        "p_value": 2 * special.ndtr(-abs(score)),
    }
    return pd.Series(values, name="moran", dtype=float)
