"""What a fit can tell its user."""

from typing import Any

from spatialdp.models.base import Regression
from spatialdp.models.clustered import ClusteredRegression
from spatialdp.results.clustered import ClusteredFit
from spatialdp.results.fit import Fit


def fit_of(model: Regression, idata: Any) -> Fit:
    """The kind of `Fit` that suits a model."""
    return (ClusteredFit if isinstance(model, ClusteredRegression) else Fit)(model, idata)
