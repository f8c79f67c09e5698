"""Tied responses, which a cluster of their own would fit with no noise at all."""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.inputs.design import Design
from spatialdp.inputs.scaling import residual_sd

_RESOLUTION, _LEAST_FLOOR = 1e-5, 1e-3
"""In residual standard deviations: how close tied responses are, and the floor without ties."""


class Ties(NamedTuple):
    value: float
    rows: int
    """The commonest value of the response, and how many rows have it."""
    floor: float
    """The least `sigma_y`, in the response's units."""


def find_ties(design: Design, weights: Array) -> Ties:
    """With `k` tied rows the likelihood grows like `sigma_y ** -k`, so `sigma_y` needs a floor.

    If a share `p` of the rows is tied, and `s` is the residual sd of least squares, the floor is
    `p s`. There a cluster of those rows gives each the density `p / (p s √2π)`, which is the most
    that least squares gives a row, so it gains nothing by the tie. Any two rows can be fitted
    exactly, tied or not, so two do not count.

    Strong clusters make `s` far larger than the noise. So the floor is at most half the radius
    round the tied value that holds as many other rows, at which scale the tie is no spike.
    """
    y = np.sort(design.y)
    scale = max(residual_sd(design.x, design.y, weights), 1e-12 * np.abs(y).max()) or 1.0
    counts = np.searchsorted(y, y + _RESOLUTION * scale, side="right") - np.arange(len(y))
    first, rows = int(counts.argmax()), int(counts.max())
    value = float(y[first + rows // 2])
    gaps = np.sort(np.abs(np.delete(y, slice(first, first + rows)) - value))
    radius = gaps[:rows].max(initial=0) or np.inf
    floor = max(min((rows - 2) / len(y) * scale, radius / 2), _LEAST_FLOOR * scale)
    return Ties(value, rows, float(floor * np.sqrt(np.median(weights))))
