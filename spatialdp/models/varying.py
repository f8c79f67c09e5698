"""The rival model whose coefficients change smoothly over the map."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from spatialdp.description import Choices
from spatialdp.errors import check_choice
from spatialdp.inputs.dataset import Arguments
from spatialdp.models.base import Regression
from spatialdp.priors.specification import Priors


class VaryingRegression(Regression):
    """Spatially varying coefficients (Gelfand and others 2003).

    `y[i] = x[i] @ beta(s) + noise`, where `beta(s)` is a Gaussian process with a constant mean and
    covariance `H(phi) ⊗ T`. The posterior has that mean as `beta`, and the surface as `beta_local`.
    The arguments are those of `ClusteredRegression`. It takes at most 2,500 rows, and
    refuses counts and yes-or-no outcomes.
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
        weights: str | None = None,
        family: str | None = None,
        noise: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        extend: Callable[[pd.DataFrame], Any] | None = None,
        time: str | None = None,
    ) -> None:
        check_choice("approximation", approximation, ("auto", "exact"))
        arguments = Arguments(
            coords, crs, distance, site, missing, weights, noise, exposure, trials, time
        )
        choices = Choices("varying", priors or Priors(), kernel, family=family or "gaussian")
        self._declare(formula, data, arguments, choices, extend, family is not None)
