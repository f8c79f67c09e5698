"""From the forecast of a linear predictor to that of an expected value or of a count."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special

from spatialdp._types import Array
from spatialdp.families.interface import Draw, Forecast
from spatialdp.inputs.dataset import Observations
from spatialdp.summaries.draws import GOLDEN
from spatialdp.summaries.mixtures import normal_mixture_quantiles

_NODES, _WEIGHTS = hermegauss(20)
_VALUES, _KEPT = 4000, 400
"""About how many values of a row's predictor stand for its law, and how many of those are used."""


def describe_expected(expected: Callable[[Array], Array], forecast: Forecast, prob: float) -> Array:
    """Rows × (mean, sd, lower, upper) of `expected(predictor)`, which rises with the predictor."""
    mean, sd = _moments(lambda predictor: (expected(predictor), 0.0), forecast)
    centre = forecast.mean.mean(axis=1)
    width = np.sqrt(forecast.variance.mean(axis=1) + forecast.mean.var(axis=1)) + 1e-150
    sds = np.sqrt(forecast.centre_variance[:, :, None]) + 1e-6 * width[:, None, None]
    ends = (
        normal_mixture_quantiles(forecast.centres, sds, centre, width, (1 + side * prob) / 2)
        for side in (-1, 1)
    )
    return np.column_stack([mean, sd, *map(expected, ends)])


def describe_counts(
    law: Callable[[Observations, Array, Draw], Any],
    rows: Observations,
    forecast: Forecast,
    draws: Draw,
    prob: float,
) -> Array:
    """Rows × (mean, sd, lower, upper) of a count. The ends are the quantiles, and so counts."""
    mean, sd = _moments(lambda predictor: law(rows, predictor, draws)("stats"), forecast)
    predictors, origin, shares = _representatives(forecast)
    parameters = {name: values[origin, 0] for name, values in draws.items()}
    means, variances = law(rows, predictors, parameters)("stats")
    centre = shares @ means
    width = np.sqrt(shares @ (variances + (means - centre) ** 2))
    ends = []
    for level in (1 - prob) / 2, (1 + prob) / 2:
        # Cantelli's inequality brackets the quantile, and bisection finds it.
        odds = math.sqrt(level / (1 - level))
        low, high = np.maximum(np.floor(centre - width / odds), 0), np.ceil(centre + width * odds)
        while (open_ := np.flatnonzero(high - low > 1e-12 * high)).size:
            middle = (low + high)[open_] // 2
            some = {name: values[:, open_] for name, values in parameters.items()}
            below = shares @ law(rows.take(open_), predictors[:, open_], some)("cdf", middle)
            high[open_] = np.where(below >= level, middle, high[open_])
            low[open_] = np.where(below >= level, low[open_], middle + 1)
        ends.append(high)
    return np.column_stack([mean, sd, *ends])


def _moments(given: Callable[[Array], Any], forecast: Forecast) -> tuple[Array, Array]:
    """The mean and sd of something whose mean and variance are `given` the predictor.

    That takes draws × rows. Each normal component is integrated by Gauss and Hermite's rule.
    """
    sd, first, second = np.sqrt(forecast.centre_variance.T), 0.0, 0.0
    for centres in forecast.centres.T:
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            mean, variance = given(centres + node * sd)
            first += weight * mean.mean(axis=0) / forecast.centres.shape[2]
            second += weight * (variance + mean**2).mean(axis=0) / forecast.centres.shape[2]
    return np.asarray(first), np.sqrt(np.maximum(second - first**2, 0))


def _representatives(forecast: Forecast) -> tuple[Array, Array, Array]:
    """Values × rows: quantiles of each row's predictor, and the draw behind each. And shares.

    They lie closer in the tails, where an interval ends.
    """
    rows, draws, places = forecast.centres.shape
    each = math.ceil(_VALUES / (draws * places))
    shifts = np.argsort(np.arange(draws * places) * GOLDEN % 1).argsort() + 0.5
    levels = (np.arange(each) + shifts.reshape(draws, places, 1) / (draws * places)) / each
    sd = np.sqrt(forecast.centre_variance)[:, :, None, None]
    values = (forecast.centres[..., None] + sd * special.ndtri(levels)).reshape(rows, -1)
    edges = np.unique(np.round(values.shape[1] * np.sin(np.linspace(0, np.pi / 2, _KEPT)) ** 2))
    chosen = np.argsort(values, axis=1)[:, ((edges[1:] + edges[:-1]) / 2).astype(int)]
    shares = np.diff(edges) / values.shape[1]
    return np.take_along_axis(values, chosen, axis=1).T, chosen.T // (places * each), shares
