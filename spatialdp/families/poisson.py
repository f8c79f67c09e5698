"""Poisson counts with the mean `exposure * exp(predictor)`. A row has no effect of its own."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from spatialdp._advice import argument
from spatialdp._types import Array
from spatialdp.families.canonical import Counts
from spatialdp.families.interface import Draw, Statement
from spatialdp.families.link import Law, LinkFamily, refusal, refuse_constant
from spatialdp.inputs.dataset import Dataset, Observations

_MOST = 35.0
"""The log of the highest mean that is drawn from. Priors reach beyond it, and NumPy does not."""


class Poisson(LinkFamily):
    name, link, ratio, typical = "Poisson counts", "log rate", "rate ratio", 0.5
    arguments = ("exposure",)

    def overdispersion_remedy(self) -> str:
        return f"Pass {argument('family', 'negativebinomial')}."

    @staticmethod
    def rate(predictor: Array) -> Array:
        return np.exp(predictor)

    @staticmethod
    def level(data: Dataset) -> float:
        y, _, _, size, offset, *_ = data.observations
        if (wrong := (size == 0) & (y > 0)).any():
            remedy = "Correct the exposure, or leave those rows out."
            raise refusal(data, "has cases but an exposure of 0", wrong, remedy)
        if not y.any():
            raise refuse_constant(data, "no cases")
        return float(np.log(y.sum()) - special.logsumexp(offset, b=size))

    def declare(self, statement: Statement) -> None:
        mean = pt.exp(self._declare_log_mean(statement))
        pm.Poisson("y", mean, observed=self.data.design.y, dims="row")

    def counts(self, rows: Observations, draw: Draw) -> Counts:
        return Counts(rows.y, 1.0 * (rows.size > 0), log_exposure(rows), False)

    def log_constant(self, rows: Observations, draw: Draw) -> Array:
        return -special.gammaln(rows.y + 1)

    def law(self, rows: Observations, predictor: Array, draw: Draw) -> Law:
        return Law(stats.poisson, (self.expected(rows, predictor),))

    def expected(self, rows: Observations, predictor: Array) -> Array:
        return (rows.size > 0) * np.exp(np.minimum(predictor + log_exposure(rows), _MOST))

    def _declare_log_mean(self, statement: Statement) -> Any:
        """A row without exposure has a mean too small to tell from 0, so that it has a gradient."""
        rows = self.data.observations
        shift = np.where(rows.size > 0, log_exposure(rows), -100)
        return pt.minimum(statement.predictor() + shift, _MOST)


def log_exposure(rows: Observations) -> Array:
    """With the offset. It is finite, and means nothing, in a row without exposure."""
    return np.log(np.where(rows.size > 0, rows.size, 1)) + rows.offset
