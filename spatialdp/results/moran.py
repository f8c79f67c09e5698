"""Moran's I: whether the residuals of neighbouring sites are alike."""

import numpy as np
import pandas as pd
from scipy import sparse

from spatialdp._types import Array
from spatialdp.inputs.dataset import Dataset


def moran(data: Dataset, residuals: Array, neighbors: int) -> pd.Series:
    """Moran's I of the sites' mean residuals, with equal weights on each site's nearest others."""
    # These take seconds to import, and nothing else needs them.
    from esda import Moran
    from libpysal.weights import WSP

    near = data.sites.nearest(min(neighbors, len(data.sites) - 1))
    size, count = near.shape
    links = sparse.csr_matrix(
        (np.ones(near.size), near.ravel(), np.arange(size + 1) * count), (size, size)
    )
    # Each site's weighted mean, scaled to the variance that it would have with weights of 1.
    total, rows = np.bincount(data.site_of_row, data.weights), np.bincount(data.site_of_row)
    means = np.bincount(data.site_of_row, data.weights * residuals) / np.sqrt(total * rows)
    test = Moran(means, WSP(links).to_W(silence_warnings=True), permutations=0)
    values = {"I": test.I, "expected": test.EI, "z": test.z_rand, "p_value": test.p_rand}
    return pd.Series(values, name="moran", dtype=float)
