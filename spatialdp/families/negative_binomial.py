"""Poisson counts whose rate has a gamma factor for each row, of mean 1 and variance `dispersion`.

So a count has the variance `mean + dispersion * mean²`. With `r = 1 / dispersion`, its likelihood
is that of `y` successes in `y + r` trials at the log odds `log(mean / r)`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from spatialdp._types import Array, Generator, Point
from spatialdp.families.canonical import Counts
from spatialdp.families.interface import Draw, Statement
from spatialdp.families.link import Law
from spatialdp.families.poisson import Poisson, log_exposure
from spatialdp.inputs.dataset import Dataset, Observations
from spatialdp.priors.calibration import Calibration


class NegativeBinomial(Poisson):
    name, prior_names = "negative binomial counts", ("dispersion",)

    def __init__(self, data: Dataset, calibration: Calibration) -> None:
        super().__init__(data, calibration)
        self._prior = self.priors.dispersion
        self.keys = (self._prior.key("dispersion"),)

    def declare(self, statement: Statement) -> None:
        dispersion = pm.Deterministic("dispersion", self._prior.declare("dispersion"))
        pm.CustomDist(
            "y",
            self._declare_log_mean(statement),
            1 / dispersion,
            logp=_logp,
            random=_random,
            dtype="int64",
            observed=self.data.design.y,
            dims="row",
        )

    def start(self, rng: Generator) -> Point:
        return {self.keys[0]: np.array(self._prior.value_near(0.1, rng))}

    def log_prior(self, latent: Point) -> float:
        return self._prior.log_density(float(latent[self.keys[0]]))[0]

    def information(self, predictor: Array, latent: Point) -> Array:
        mean = self.expected(self.data.observations, self.scaling.y_shift + predictor)
        return mean / (1 + self.report(latent)["dispersion"] * mean)

    def report(self, latent: Point) -> dict[str, Any]:
        return {"dispersion": self._prior.quantity(float(latent[self.keys[0]]))[0]}

    def counts(self, rows: Observations, draw: Draw) -> Counts:
        r = 1 / draw["dispersion"]
        return Counts(rows.y, (rows.size > 0) * (rows.y + r), log_exposure(rows) - np.log(r), True)

    def log_constant(self, rows: Observations, draw: Draw) -> Array:
        r = 1 / draw["dispersion"]
        return -special.betaln(rows.y + 1, r) - np.log(rows.y + r)

    def law(self, rows: Observations, predictor: Array, draw: Draw) -> Law:
        r = np.minimum(1 / draw["dispersion"], 1e9)  # Beyond it, the chance would round to 1.
        return Law(stats.nbinom, (r, r / (r + self.expected(rows, predictor))))


def _logp(y: Any, log_mean: Any, r: Any) -> Any:
    """PyMC's own goes by way of a chance, which rounds to 1 where the mean is tiny."""
    log_odds = log_mean - pt.log(r)
    constant = pt.gammaln(y + r) - pt.gammaln(r) - pt.gammaln(y + 1.0)
    return constant + y * log_odds - (y + r) * pt.softplus(log_odds)


def _random(log_mean: Array, r: Array, rng: Generator, size: Any) -> Array:
    return rng.poisson(np.exp(log_mean) * rng.gamma(r, 1 / r, size or log_mean.shape))
