"""Means, standard deviations and highest-posterior-density intervals."""

import numpy as np

from spatialdp._types import Array
from spatialdp.errors import check_probability

STATISTICS = ("mean", "sd", "lower", "upper")


def describe(draws: Array, prob: float) -> Array:
    """The `STATISTICS` along a new last axis, for draws along the last axis.

    The interval is the shortest that holds a share `prob` of the draws (Chen and Shao 1999).
    """
    check_probability(prob)
    ordered = np.sort(np.ascontiguousarray(draws, dtype=float))
    count = ordered.shape[-1]
    span = int(prob * count)
    start = np.argmin(ordered[..., span:] - ordered[..., : count - span], axis=-1)[..., None]
    ends = [np.take_along_axis(ordered, start + shift, -1)[..., 0] for shift in (0, span)]
    return np.stack([ordered.mean(-1), ordered.std(-1, ddof=min(1, count - 1)), *ends], axis=-1)
