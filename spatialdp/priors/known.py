"""Regions that are given, and not found."""

from dataclasses import dataclass, field
from typing import Any

from spatialdp.priors.partition import Clustering


@dataclass(frozen=True)
class Known(Clustering):
    """Your own regions, held fixed: the values of a `column`, which each site has one of.

    Their coefficients have the same hierarchical prior as those of found clusters.
    """

    max_clusters: int = field(default=500, init=False, repr=False)
    column: Any
