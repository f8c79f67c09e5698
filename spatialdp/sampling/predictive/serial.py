"""Rows whose errors follow an autoregression, given all else and their site's other rows.

A row's error enters its own innovation `u` and the next row's, `v`, of which `v + a u` is free. So

    p(row | all other rows) = p(u) p(v) / p(v + a u).
"""

from typing import cast

import numpy as np

from spatialdp._types import Array
from spatialdp.families.interface import Draw
from spatialdp.families.normal import Normal
from spatialdp.sampling.chain import Chain


def log_densities_given_neighbours(chain: Chain, draw: Draw) -> Array:
    """In the user's units."""
    family, (a, previous) = cast(Normal, chain.target.family), chain.differences
    rows, later = family.data.observations, np.flatnonzero(previous != np.arange(len(a)))
    errors = chain.rows.response - chain.predictor(chain.draw_effect())
    innovations = family.scaling.y_scale * (1 - a) * errors
    logs = family.log_density(rows, rows.y - innovations, 0.0, draw)
    scales, a, earlier = family.noise.scale(rows, draw), a[later], previous[later]
    sums = innovations[later] + a * innovations[earlier]
    of_sums = family.log_density_of_sum(sums, scales[later], a * scales[earlier], draw)
    logs[earlier] += logs[later] - of_sums
    return logs
