"""Scattered clusters, which unlike regions can stand for the shape of the noise."""

import numpy as np

from spatialdp._advice import argument
from spatialdp.inputs.dataset import Dataset
from spatialdp.results.clusters import Clusters
from spatialdp.results.posterior import Posterior
from spatialdp.results.verdicts import UNTESTED, Outcome
from spatialdp.summaries.residuals import agreement_of_neighbors

_NEIGHBORS, _COMPACT = 4, 0.6
"""Clusters are compact from this kappa with so many of the nearest sites."""
_MOSTLY = 0.7


def lie_scattered(data: Dataset, clusters: Clusters) -> bool:
    """For two clusters or more."""
    near = data.sites.nearest(min(_NEIGHBORS, len(data.sites) - 1))
    return agreement_of_neighbors(clusters.by_site, near) < _COMPACT


def levels_alone(posterior: Posterior, clusters: Clusters) -> Outcome:
    """The share of the supported clusters' differences that is in their levels.

    With one row a site, scattered levels are only a skewed or lumpy noise.
    """
    data, rows = posterior.data, clusters.supported[clusters.by_row]
    if clusters.supported.sum() < 2 or data.often_repeats or not lie_scattered(data, clusters):
        return UNTESTED
    coefficients, x = clusters.levels.mean(axis=0)[clusters.by_row[rows]], data.design.x[rows]
    coefficients -= coefficients.mean(axis=0)
    levels = np.sum((coefficients @ x.mean(axis=0)) ** 2)
    slopes = np.sum((coefficients * (x - x.mean(axis=0))).sum(axis=1) ** 2)
    if not (share := levels / (levels + slopes or 1.0)) > _MOSTLY:
        return Outcome(share, "pass")
    finding = (
        f"The clusters are scattered, and {share:.0%} of their difference is in level, which "
        "skewed noise or a missing term would also give."
    )
    return Outcome(share, "fail", finding, f"Pass {argument('clustering', 'regions')}.")
