"""Quantiles of mixtures of normal distributions."""

import math

import numpy as np

from spatialdp._jit import compiled
from spatialdp._types import Array


@compiled
def normal_mixture_quantiles(
    centres: Array, sds: Array, mean: Array, sd: Array, level: float
) -> Array:
    """A quantile of each row's equal mixture of normals, by Newton's method within a bracket.

    `centres` and `sds` are rows × draws × components, and the one with fewer components repeats.
    `mean` and `sd` are the mixtures' own.
    """
    (rows, draws, places), widths = centres.shape, sds.shape[2]
    strata = max(places, widths)
    result = np.empty(rows)
    for row in range(rows):
        low, high = np.inf, -np.inf
        for d in range(draws):
            for s in range(strata):
                low = min(low, centres[row, d, s % places] - 9 * sds[row, d, s % widths])
                high = max(high, centres[row, d, s % places] + 9 * sds[row, d, s % widths])
        y = min(max(mean[row] + 0.55 * sd[row] * math.log(level / (1 - level)), low), high)
        for _ in range(100):
            gap, slope = -level * draws * strata, 0.0
            for d in range(draws):
                for s in range(strata):
                    z = (y - centres[row, d, s % places]) / sds[row, d, s % widths]
                    gap += 0.5 * math.erfc(-z / math.sqrt(2))
                    slope += math.exp(-z * z / 2) / (
                        sds[row, d, s % widths] * math.sqrt(2 * math.pi)
                    )
            low, high = (y, high) if gap < 0 else (low, y)
            step = -gap / slope
            if not low <= y + step <= high:
                step = (low + high) / 2 - y
            y += step
            if abs(step) < 1e-5 * sd[row]:
                break
        result[row] = y
    return result
