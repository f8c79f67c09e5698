"""The rival models whose coefficients are the same everywhere."""

from typing import Any

import pandas as pd

from spatialdp.inputs.dataset import prepare
from spatialdp.models.base import Regression
from spatialdp.priors.specification import Priors


class SpatialRegression(Regression):
    """`y = x @ beta + w + noise`, with a Gaussian process `w`: the paper's equation 1.

    The arguments are those of `ClusteredRegression`.
    """

    _title = "Spatial regression"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        kernel: str = "exponential",
        priors: Priors | None = None,
        coords: tuple[str, str] | None = None,
        crs: Any = None,
        distance: Any = None,
        site: str | None = None,
        missing: str = "raise",
        approximation: str = "auto",
        neighbors: int | None = None,
    ) -> None:
        dataset = prepare(
            formula, data, coords=coords, crs=crs, distance=distance, site=site, missing=missing
        )
        self._set_up(dataset, priors, kernel, approximation, neighbors)


class LinearRegression(Regression):
    """`y = x @ beta + noise`. Locations are optional, and serve for maps and Moran's I.

    The arguments are those of `ClusteredRegression`.
    """

    _title = "Linear regression"
    _has_kernel = False

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        priors: Priors | None = None,
        coords: tuple[str, str] | None = None,
        crs: Any = None,
        missing: str = "raise",
    ) -> None:
        dataset = prepare(
            formula, data, coords=coords, crs=crs, missing=missing, needs_locations=False
        )
        self._set_up(dataset, priors)
