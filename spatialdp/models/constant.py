"""The rival models whose coefficients are the same everywhere."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from spatialdp.description import Choices
from spatialdp.inputs.dataset import Arguments
from spatialdp.models.base import Regression
from spatialdp.priors.specification import Priors


class SpatialRegression(Regression):
    """`y = x @ beta + w + noise`, with a Gaussian process `w`: the paper's equation 1.

    The arguments are those of `ClusteredRegression`. With `drift=`, `beta` is each coefficient's
    mean over the sites, and `local_coefficients()` maps it.
    """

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
        weights: str | None = None,
        family: str | None = None,
        noise: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        select: bool = False,
        keep: str | None = None,
        extend: Callable[[pd.DataFrame], Any] | None = None,
        drift: bool | str = False,
        time: str | None = None,
        adjacency: Any = None,
    ) -> None:
        arguments = Arguments(
            coords, crs, distance, site, missing, weights, noise, exposure, trials, time, adjacency
        )
        choices = Choices(
            "spatial",
            priors or Priors(),
            kernel,
            None,
            None,
            approximation,
            neighbors,
            family or "gaussian",
            select,
            keep,
            drift=drift,
        )
        self._declare(formula, data, arguments, choices, extend, family is not None)


class LinearRegression(Regression):
    """`y = x @ beta + noise`. Locations are optional, and serve for maps and Moran's I.

    The arguments are those of `ClusteredRegression`.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        priors: Priors | None = None,
        coords: tuple[str, str] | None = None,
        crs: Any = None,
        missing: str = "raise",
        weights: str | None = None,
        family: str | None = None,
        noise: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        select: bool = False,
        keep: str | None = None,
        extend: Callable[[pd.DataFrame], Any] | None = None,
        adjacency: Any = None,
    ) -> None:
        arguments = Arguments(coords, crs, None, None, missing, weights, noise, exposure, trials)
        arguments = arguments._replace(adjacency=adjacency)
        choices = Choices(
            "linear", priors or Priors(), family=family or "gaussian", select=select, keep=keep
        )
        self._declare(formula, data, arguments, choices, extend, family is not None)
