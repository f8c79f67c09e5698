"""The model to start with: compact regions, robust noise and a drift."""

from functools import partialmethod
from typing import Any

from spatialdp import thresholds
from spatialdp.models.clustered import ClusteredRegression
from spatialdp.results.clustered import ClusteredFit


class RegionalRegression(ClusteredRegression):
    """Find where a regression changes gradually, and where it has borders.

    It is a `ClusteredRegression`, and takes the same arguments, with the defaults
    `clustering="regions"`, `family="t"` and `drift=True`.
    """

    _kind = "regional"
    __init__: Any = partialmethod(
        ClusteredRegression.__init__, clustering="regions", family="t", drift=True
    )

    def fit(
        self,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        *more: Any,
        **options: Any,
    ) -> ClusteredFit:
        """Sample the posterior. The arguments are those of `ClusteredRegression.fit`.

        Without `draws`, several chains run until they converge or `max_seconds` are up: by default
        10 minutes, or an hour above 20,000 rows.
        """
        if draws is None and chains != 1:
            large = len(self.description.data.index) > thresholds.SHORT_CHAINS_ROWS
            usual = {"until": "converged", "max_seconds": thresholds.REGIONAL_SECONDS[large]}
            options |= {name: value for name, value in usual.items() if options.get(name) is None}
        return super().fit(draws, tune, chains, *more, **options)
