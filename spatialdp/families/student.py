"""Student's t noise, as normal noise whose precision has a factor for each row:

    tails[i] ~ Gamma(nu / 2, rate nu / 2),      nu - 2 ~ Gamma(2, rate 0.1).

An outlier gets a small factor, and so counts for little. With `nu` above 2 the noise has a
variance, and with this prior so has a prediction.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from spatialdp._jit import compiled
from spatialdp._types import Array, Generator, Point
from spatialdp.families.interface import Draw, Forecast, Statement, WorkingRows
from spatialdp.families.normal import Normal, describe_mixture
from spatialdp.families.scales import LEAST_NU, Scales
from spatialdp.inputs.dataset import Dataset, Observations
from spatialdp.inputs.scaling import winsorised
from spatialdp.inputs.ties import Ties, find_ties
from spatialdp.priors.calibration import Calibration, calibrate
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.priors.specification import Priors
from spatialdp.summaries.draws import GOLDEN

_EXCESS_PRIOR = ScalarPrior("Gamma", (2.0, 0.1))
_EXCESS, _TAILS = _EXCESS_PRIOR.key("nu"), "tails_log__"
_NODES = 4000
"""About how many values of `tails`, over all draws, stand for its law in a row's interval."""


class StudentT(Normal):
    name, keys, has_latent_rows = "Student t noise", (_EXCESS, _TAILS), True

    @classmethod
    def calibrate(cls, priors: Priors, data: Dataset, varying: Array) -> Calibration:
        """Gross outliers must not set the scale of the priors."""
        return calibrate(priors, _tamed(data), varying)

    def declare(self, statement: Statement) -> None:
        nu = pm.Deterministic("nu", LEAST_NU + _EXCESS_PRIOR.declare("nu"))
        tails = pm.Gamma("tails", nu / 2, nu / 2, dims="row")
        row_weights = self._rows.row_weights * self.noise.declare() * tails
        statement.marginal("y", row_weights, self.data.design.y)

    def start(self, rng: Generator) -> Point:
        """Gross outliers start with little weight, or the first draws would be on their scale."""
        excess = np.array(_EXCESS_PRIOR.value_near(8.0, rng))
        beyond = (self.data.design.y - _tamed(self.data).design.y) / self.scaling.y_scale
        tails = -np.log1p(self._rows.row_weights * self.scaling.round(beyond) ** 2)
        return super().start(rng) | {_EXCESS: excess, _TAILS: tails}

    def working_rows(self, latent: Point) -> WorkingRows:
        response, row_weights = super().working_rows(latent)
        return WorkingRows(response, row_weights * np.exp(latent[_TAILS]))

    def scales(self, latent: Point, noise: float) -> Scales:
        scales, excess = super().scales(latent, noise), float(latent[_EXCESS])
        scales.values[0] += math.log1p(1 / _nu(excess))
        scales.values[1] = excess
        return scales._replace(tails=np.exp(latent[_TAILS]), excess_prior=_EXCESS_PRIOR.compiled)

    def read_scales(self, scales: Scales, latent: Point) -> tuple[Point, float]:
        latent, noise = super().read_scales(scales, latent)
        return latent | {_EXCESS: np.array(scales.values[1]), _TAILS: np.log(scales.tails)}, noise

    def log_kernel(self, latent: Point, predictors: Array, noise: float) -> Array:
        squares = self._squares(predictors, noise) * self.noise.precisions(latent)
        return _log_kernel(squares, _nu(latent[_EXCESS]))

    def log_mean_factors(self, latent: Point, squares: Array) -> Array:
        nu = _nu(latent[_EXCESS])
        return np.log((nu + 1) / (nu + squares))

    def reweighted(self, latent: Point, logs: Array) -> tuple[Point, float]:
        gain = _nu(latent[_EXCESS]) / 2 * np.sum(logs - np.exp(latent[_TAILS]) * np.expm1(logs))
        return latent | {_TAILS: latent[_TAILS] + logs}, float(gain)

    def log_factors(self, latent: Point) -> Array:
        return latent[_TAILS]

    def report(self, latent: Point) -> dict[str, Any]:
        return super().report(latent) | {"nu": _nu(latent[_EXCESS])}

    def recall(self, draw: Draw) -> Point:
        own = {_EXCESS: np.log(draw["nu_scaled"]), _TAILS: np.log(draw["tails"], dtype=float)}
        return super().recall(draw) | own

    def log_density(self, rows: Observations, mean: Array, variance: Any, draw: Draw) -> Array:
        scale, nu = self.noise.scale(rows, draw), draw["nu"]
        squares = ((rows.y - mean) / scale) ** 2
        if not np.any(variance):
            return _log_constant(nu) + _log_kernel(squares, nu) - np.log(scale)
        ratios = np.broadcast_to(variance / scale**2, squares.shape)
        found = _log_convolution(squares.ravel(), ratios.flatten(), float(nu))
        return found.reshape(squares.shape) - np.log(scale)

    def log_density_of_sum(self, values: Array, first: Array, second: Array, draw: Draw) -> Array:
        """The two `tails` have a gamma sum, and the first one's share `b` of it is beta.

        Given `b`, this is a t with `2 nu` degrees of freedom, whose squared scale is
        `(first² / b + second² / (1 − b)) / 2`. The trapezoidal rule then sums over `logit(b)`.
        """
        nu, sizes = float(draw["nu"]), np.hypot(first, second)
        values, first, second = (part / sizes for part in (values, first, second))
        step = 0.75 * math.sqrt(4 / (nu + 2))
        reach = 7 / math.sqrt(nu) + 22 / nu + math.log1p(np.max(values**2, initial=0) / nu)
        b = special.expit(step * np.arange(-(nodes := int(reach / step)), nodes + 1))
        weights = (4 * b * b[::-1]) ** (nu / 2)
        inverses = 2 / (first[:, None] ** 2 / b + second[:, None] ** 2 / b[::-1])
        logs = _log_kernel(values[:, None] ** 2 * inverses, 2 * nu)
        top = logs.max(axis=1, keepdims=True)
        total = (np.exp(logs - top) * np.sqrt(inverses)) @ weights / weights.sum()
        return _log_constant(2 * nu) + top[:, 0] + np.log(total / sizes)

    def draw(self, rows: Observations, predictor: Array, draw: Draw, rng: Generator) -> Array:
        standard = rng.standard_t(draw["nu"], predictor.shape)
        return predictor + self.noise.scale(rows, draw) * standard

    def describe(self, rows: Observations, forecast: Forecast, draws: Draw, prob: float) -> Array:
        """The moments are exact. For the interval, each draw takes a few quantiles of `tails`."""
        squares, nu = self.noise.scale(rows, draws).T ** 2, draws["nu"]
        places = forecast.centres.shape[2]
        each = places * math.ceil(_NODES / (places * len(nu)))
        shifts = np.arange(1, len(nu) + 1)[:, None] * GOLDEN % 1
        # Each draw starts from another node, so that no component is tied to one part of the law.
        nodes = (np.arange(each) + np.arange(len(nu))[:, None]) % each
        levels = (nodes + (shifts.argsort(axis=0).argsort(axis=0) + 0.5) / len(nu)) / each
        tails = special.gammaincinv(nu / 2, levels) / (nu / 2)
        noise = squares * (nu / (nu - 2)).T
        return describe_mixture(forecast, noise, squares[:, :, None] / tails, prob)

    def normal_scores(self, rows: Observations, predictor: Array, draw: Draw) -> Array:
        standardised = self.standardise(rows, predictor, draw)
        tail = np.maximum(special.stdtr(draw["nu"], -np.abs(standardised)), 1e-300)
        return -np.sign(standardised) * special.ndtri(tail)

    def _ties(self) -> Ties:
        return find_ties(_tamed(self.data).design, self.data.weights)


def _tamed(data: Dataset) -> Dataset:
    y = winsorised(data.design.x, data.design.y, data.weights)
    return replace(data, design=replace(data.design, y=y))


def _nu(excess: Any) -> float:
    return LEAST_NU + math.exp(excess)


def _log_kernel(squares: Array, nu: Any) -> Array:
    return -(nu + 1) / 2 * np.log1p(squares / nu)


def _log_constant(nu: Any) -> Any:
    return special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(np.pi * nu) / 2


@compiled
def _log_convolution(squares: Array, ratios: Array, nu: float) -> Array:
    """The log density at `√squares` of a standard t plus a normal of variance `ratios`:

        ∫ N(√squares; 0, ratios + exp(-u)) p(u) du,      u = log(tails).

    The trapezoidal rule converges exponentially here. It starts from `u = 0`, and goes each way
    until it is past the mode that the t alone would have and its terms are negligible.
    """
    a, result = nu / 2, np.empty(squares.size)
    step = 0.9 / math.sqrt(a + 1)
    constant = a * math.log(a) - math.lgamma(a) + math.log(step) - math.log(2 * math.pi) / 2
    for i in range(squares.size):
        mode, top, total = math.log((nu + 1) / (nu + squares[i])), -np.inf, 0.0
        for stride in -step, step:
            u, factor = max(stride, 0.0), math.exp(stride)
            tails = math.exp(u)
            while u > -700:
                inverse = tails / (1 + ratios[i] * tails)
                exponent = a * (u - tails) - squares[i] * inverse / 2
                if exponent > top:
                    top, total = exponent, total * math.exp(top - exponent)
                term = math.exp(exponent - top) * math.sqrt(inverse)
                total += term
                if (stride > 0 or u < mode) and not term > 1e-6 * total:
                    break
                u, tails = u + stride, tails * factor
        result[i] = constant + top + math.log(total)
    return result
