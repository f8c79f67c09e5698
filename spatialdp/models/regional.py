"""The model to start with: compact regions, robust noise and a drift."""

from functools import partialmethod
from typing import Any

from spatialdp.models.clustered import ClusteredRegression
from spatialdp.priors.specification import Priors


class RegionalRegression(ClusteredRegression):
    """Find where a regression changes gradually, and where it has borders.

    It is a `ClusteredRegression`, and takes the same arguments, with `clustering="regions"`. Its
    noise is Student's t and its coefficients drift, whatever the priors.
    """

    _kind = "regional"
    __init__: Any = partialmethod(ClusteredRegression.__init__, clustering="regions")

    @staticmethod
    def _is_the_papers(priors: Priors | None) -> bool:
        return False
