"""The predictive distribution of new rows: in each draw, a mixture of normals over clusters."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from spatialdp._jit import kernel
from spatialdp._types import Array, Generator
from spatialdp.errors import FitWarning, listing
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.new_rows import NewRows
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import blocks

_STRATA = 4
_GOLDEN = (math.sqrt(5) - 1) / 2


class Predictive(NamedTuple):
    """One draw's mixture for each row. `weights` and `means` are rows × components."""

    weights: Array
    means: Array
    variance: Array

    def pick(self, u: Array | float) -> Array:
        """The mean of the component at which each row's weights add up to `u`."""
        chosen = (np.cumsum(self.weights[:, :-1], axis=1) <= u).sum(axis=1)
        return self.means[np.arange(len(self.means)), chosen]


def warn_if_far(data: Dataset, new: NewRows, index: pd.Index) -> None:
    """Name the rows that are farther from every fitted site than the map is wide."""
    fresh = new.site < 0
    if (
        new.places[fresh].size
        and (far := data.sites.nearest_to(new.places[fresh], 1)[0][:, 0] > 1).any()
    ):
        warnings.warn(
            f"Rows {listing(index[fresh][far])} lie farther from every fitted site than the map is "
            "wide, so the fit says little about them. Check their coordinates and CRS.",
            FitWarning,
            stacklevel=4,
        )


def mixtures(posterior: Posterior, new: NewRows, draws: Array) -> Iterator[Predictive]:
    """Each draw's predictive distribution, in the user's units."""
    model, target = posterior.model, posterior.model._target
    scale, known, fresh = model._scaling.y_scale, new.site >= 0, new.site < 0
    sites, places = new.site[known], new.places[fresh]
    if fresh.any():
        krige = target.covariance.kriging(places, new.x[fresh] @ model._scaling.basis)
        weigh = target.partition.forecast(places) if target.partition else None
    for draw in draws:
        given = posterior.given(draw, with_effect=not posterior.stale_effects or len(sites) > 0)
        beta = np.atleast_2d(posterior["beta"][draw])
        means, weights = new.x @ beta.T, np.ones((len(new.x), len(beta)))
        effect, variance = np.zeros((2, len(new.x)))
        if fresh.any():
            effect[fresh], variance[fresh] = krige(
                given._replace(effect=None) if posterior.stale_effects else given
            )
            if weigh is not None:
                weights[fresh] = weigh(posterior.at(draw))
        if known.any() and "beta_local" in posterior:
            means[known, 0] = (new.x[known] * posterior["beta_local"][draw, sites]).sum(axis=1)
        elif known.any():
            moments = target.covariance.effect_at_sites(given)
            effect[known], variance[known] = (moment[sites] for moment in moments)
            if "labels" in posterior:
                weights[known] = np.eye(len(beta))[posterior["labels"][draw, sites]]
        variance = scale**2 * np.maximum(variance, 0) + posterior["sigma_y"][draw] ** 2
        yield Predictive(weights, means + scale * effect[:, None], variance)


def summarise(posterior: Posterior, new: NewRows, draws: Array, prob: float) -> Array:
    """Rows × (mean, sd, lower, upper). Nothing is random, so a row's result is its own.

    The moments are exact sums over components. For the interval, each draw's mixture is
    represented by a few of its components, taken at evenly spread quantiles of the weights.
    """
    strata = _STRATA if "labels" in posterior else 1
    result = np.empty((len(new.x), 4))
    for rows in blocks(
        len(new.x), max(strata * len(draws), posterior.model._target.covariance.width)
    ):
        size = rows.stop - rows.start
        centres, sds = np.empty((size, len(draws), strata)), np.empty((size, len(draws)))
        means, variances = np.empty((2, size, len(draws)))
        with threadpool_limits(1):
            for i, mixture in enumerate(mixtures(posterior, new.take(rows), draws)):
                means[:, i] = (mixture.weights * mixture.means).sum(axis=1)
                spread = (mixture.weights * (mixture.means - means[:, i, None]) ** 2).sum(axis=1)
                variances[:, i], sds[:, i] = mixture.variance + spread, np.sqrt(mixture.variance)
                for stratum in range(strata):
                    centres[:, i, stratum] = mixture.pick(
                        (stratum + (i + 1) * _GOLDEN % 1) / strata
                    )
        mean, sd = means.mean(axis=1), np.sqrt(variances.mean(axis=1) + means.var(axis=1))
        ends = [_quantiles(centres, sds, mean, sd, (1 + side * prob) / 2) for side in (-1, 1)]
        result[rows] = np.column_stack([mean, sd, *ends])
    return result


def sample(posterior: Posterior, new: NewRows, draws: Array, rng: Generator) -> Array:
    """Draws × rows: a new observation of each row, independently given the draw."""
    result = np.empty((len(draws), len(new.x)))
    for rows in blocks(len(new.x), max(2000, posterior.model._target.covariance.width)):
        size = rows.stop - rows.start
        with threadpool_limits(1):
            for i, mixture in enumerate(mixtures(posterior, new.take(rows), draws)):
                noise = np.sqrt(mixture.variance) * rng.standard_normal(size)
                result[i, rows] = mixture.pick(rng.random((size, 1))) + noise
    return result


@kernel
def _quantiles(centres: Array, sds: Array, mean: Array, sd: Array, level: float) -> Array:
    """A quantile of each row's equal mixture of normals, by Newton's method within a bracket."""
    rows, draws, strata = centres.shape
    result = np.empty(rows)
    for row in range(rows):
        low, high = np.inf, -np.inf
        for d in range(draws):
            for s in range(strata):
                low = min(low, centres[row, d, s] - 9 * sds[row, d])
                high = max(high, centres[row, d, s] + 9 * sds[row, d])
        y = min(max(mean[row] + 0.55 * sd[row] * math.log(level / (1 - level)), low), high)
        for _ in range(100):
            gap, slope = -level * draws * strata, 0.0
            for d in range(draws):
                for s in range(strata):
                    z = (y - centres[row, d, s]) / sds[row, d]
                    gap += 0.5 * math.erfc(-z / math.sqrt(2))
                    slope += math.exp(-z * z / 2) / (sds[row, d] * math.sqrt(2 * math.pi))
            low, high = (y, high) if gap < 0 else (low, y)
            step = -gap / slope
            if not low <= y + step <= high:
                step = (low + high) / 2 - y
            y += step
            if abs(step) < 1e-5 * sd[row]:
                break
        result[row] = y
    return result
