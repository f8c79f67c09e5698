"""The predictive distribution of new rows: in each draw, a mixture of normals over clusters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from spatialdp._progress import tracked
from spatialdp._types import Array, Generator
from spatialdp.covariance.knots import Interpolation, Knots
from spatialdp.errors import FitWarning, listing, warn
from spatialdp.families.interface import Forecast
from spatialdp.families.serial import correlations
from spatialdp.inputs.dataset import Dataset
from spatialdp.inputs.new_rows import NewRows
from spatialdp.inputs.placement import first_rows
from spatialdp.priors.drift import LEVEL_SD, NUGGET, SITE_NORMALS
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import GOLDEN, blocks
from spatialdp.thresholds import NOISE_MODES

_STRATA = 4


class Predictive(NamedTuple):
    """One draw's mixture for each row. `weights` and `means` are rows × components."""

    weights: Array
    means: Array
    variance: Array

    def pick(self, u: Array | float) -> Array:
        """The mean of the component at which each row's weights add up to `u`."""
        chosen = (np.cumsum(self.weights[:, :-1], axis=1) <= u).sum(axis=1)
        return self.means[np.arange(len(self.means)), chosen]

    def draw(self, rng: Generator) -> Array:
        """Each row's linear predictor, independently."""
        size = len(self.means)
        return self.pick(rng.random((size, 1))) + np.sqrt(self.variance) * rng.standard_normal(size)


def warn_if_far(data: Dataset, new: NewRows, index: pd.Index) -> None:
    """Name the rows that are farther from every fitted site than the map is wide."""
    fresh = new.site < 0
    if (
        new.places[fresh].size
        and (far := data.sites.nearest_to(new.places[fresh], 1)[0][:, 0] > 1).any()
    ):
        warn(
            f"Rows {listing(index[fresh][far])} lie farther from every fitted site than the map is "
            "wide, so the fit says little about them. Check their coordinates and CRS.",
            FitWarning,
        )


def warn_if_not_later(data: Dataset, new: NewRows, index: pd.Index) -> None:
    """Name the rows of a panel that come before one of their site's fitted rows."""
    if data.times is None or new.previous is None or new.observations.gap is None:
        return
    followed = np.isin(new.previous, data.times.previous[data.times.later])
    if (early := (new.site >= 0) & (followed | np.isinf(new.observations.gap))).any():
        warn(
            f"Rows {listing(index[early])} do not come after their site's last fitted time. Each "
            "is forecast from the error before it and not the one after, so its interval is wide.",
            FitWarning,
        )


def mixtures(posterior: Posterior, new: NewRows, draws: Array) -> Iterator[Predictive]:
    """Each draw's distribution of the new rows' linear predictor, in the user's units.

    Under `time=`, it includes what lasts of the site's last error.
    """
    if new.previous is None or new.observations.gap is None:
        yield from _predictors(posterior, new, draws)
        return
    data, last, size = posterior.data, new.previous, len(new.x)
    both = with_last_rows(posterior, new, draws)
    for draw, (weights, means, variance) in zip(
        draws, _predictors(posterior, both, draws), strict=True
    ):
        a = correlations(posterior["rho"][draw], new.observations.gap)
        carried = a[:, None] * (data.design.y[last, None] - means[size:])
        # Both rows have the one spatial effect, which is all that is unknown at a fitted site.
        yield Predictive(weights[:size], means[:size] + carried, (1 - a) ** 2 * variance[:size])


def with_last_rows(posterior: Posterior, new: NewRows, draws: Array) -> NewRows:
    """The new rows, and then the fitted row from which each has its gap in time."""
    data, last, extension = posterior.data, new.previous, new.extension
    if extension is not None:
        extension = np.vstack([extension, posterior.extension(draws, last).T])
    return new._replace(
        x=np.vstack([new.x, data.design.x[last]]),
        site=np.append(new.site, data.site_of_row[last]),
        group=None if new.group is None else np.append(new.group, np.full(len(new.x), -1)),
        places=np.vstack([new.places] * 2),
        twin=np.tile(new.twin, 2),
        extension=extension,
    )


def _predictors(posterior: Posterior, new: NewRows, draws: Array) -> Iterator[Predictive]:
    covariance, scaling = posterior.description.covariance, posterior.description.scaling
    known, fresh, stale = new.site >= 0, new.site < 0, posterior.stale_effects
    sites, places, x = new.site[known], new.places[fresh], new.x[fresh] @ scaling.basis
    if fresh.any():
        krige = covariance.kriging(places, x)
    for draw, (weights, means, own) in zip(draws, regressions(posterior, new, draws), strict=True):
        with_effect = covariance.draws_effect and (len(sites) > 0 or not stale)
        given, (effect, variance) = posterior.given(draw, with_effect), np.zeros((2, len(new.x)))
        if fresh.any():
            if (differenced := posterior.covariance(draw)) is not covariance:
                krige = differenced.kriging(places, x)
            effect[fresh], variance[fresh] = krige(given._replace(effect=None) if stale else given)
        if known.any() and "beta_local" not in posterior:
            effect[known], variance[known] = (m[sites] for m in covariance.effect_at_sites(given))
        variance = np.maximum(scaling.y_scale**2 * variance + own, 0)
        yield Predictive(weights, means + scaling.y_scale * effect[:, None], variance)


def regressions(posterior: Posterior, new: NewRows, draws: Array) -> Iterator[Predictive]:
    """Without the spatial effect. The variance is that of the new sites' own slopes."""
    description, known, fresh = posterior.description, new.site >= 0, new.site < 0
    sites, partition, groups = new.site[known], description.partition, description.data.groups
    weigh = partition.forecast(new.places[fresh]) if partition and fresh.any() else None
    leaders = np.empty(0, int) if groups is None else first_rows(groups.of_site)
    drifts = None if description.drift is None else _drifts(posterior, new, draws)
    for place, draw in enumerate(draws):
        beta, variance = np.atleast_2d(posterior["beta"][draw]), np.zeros(len(new.x))
        means, weights = new.x @ beta.T, np.ones((len(new.x), len(beta)))
        if weigh is not None:
            weights[fresh] = weigh(posterior.at(draw))
        if "beta_local" in posterior:
            means[known, 0] = (new.x[known] * posterior["beta_local"][draw, sites]).sum(axis=1)
        elif "labels" in posterior:
            weights[known] = np.eye(len(beta))[posterior["labels"][draw, sites]]
        if new.group is not None and len(grouped := np.flatnonzero(new.group >= 0)):
            labels = posterior["labels"][draw, leaders[new.group[grouped]]]
            weights[grouped] = np.eye(len(beta))[labels]
        if drifts is not None:
            added, variance = next(drifts)
            means = means + added[:, None]
        if new.extension is not None:
            means += new.extension[:, place, None]
        yield Predictive(weights, means, variance)


def with_noise_modes(posterior: Posterior, new: NewRows) -> NewRows:
    """Give the rows what the noise's scale follows over the map, if it does."""
    if (drift := posterior.description.drift) is None or posterior.data.noise_modes is None:
        return new
    modes = _from_knots(drift.knots, new) @ drift.knots.smoothest(NOISE_MODES)
    return new._replace(observations=new.observations._replace(noise_modes=modes))


def _from_knots(knots: Knots, new: NewRows) -> csr_array:
    near, shares = (part[new.site] for part in knots.at_sites)
    if (fresh := new.site < 0).any():
        near[fresh], shares[fresh] = knots.interpolate(new.places[fresh])
    return Interpolation(near, shares).matrix(len(knots))


def _drifts(posterior: Posterior, new: NewRows, draws: Array) -> Iterator[tuple[Array, Array]]:
    """The mean and variance of the drift's term in each draw. A new site's nugget is unknown."""
    drift, fresh = posterior.description.drift, new.site < 0
    assert drift is not None
    to_rows, z = _from_knots(drift.knots, new), new.x @ drift.to_coefficients.T
    for draw in draws:
        nugget = posterior[NUGGET][draw]
        own = nugget * posterior[SITE_NORMALS][draw, new.site] * ~fresh[:, None]
        mean, variance = (
            (z * (to_rows @ posterior["drift"][draw] + own)).sum(axis=1),
            z**2 @ nugget**2,
        )
        if drift.has_levels:
            mean += posterior.own_levels(new.site, [draw])[0] * ~fresh
            variance += posterior[LEVEL_SD][draw] ** 2
        yield mean, fresh * variance


def summarise(posterior: Posterior, new: NewRows, draws: Array, prob: float, kind: str) -> Array:
    """Rows × (mean, sd, lower, upper). Nothing is random, so a row's result is its own.

    The predictor's moments are exact sums over components. For all else, each draw's mixture is
    represented by a few of its components, taken at evenly spread quantiles of the weights.
    """
    description, strata = posterior.description, _STRATA if "labels" in posterior else 1
    result = np.empty((len(new.x), 4))
    parts = blocks(len(new.x), max(8 * len(draws), 4000, description.covariance.width))
    for rows in tracked(parts, "Predicting"):
        some, shape = new.take(rows), (rows.stop - rows.start, len(draws))
        forecast = Forecast(
            np.empty(shape), np.empty(shape), np.empty((*shape, strata)), np.empty(shape)
        )
        with threadpool_limits(1):
            for i, mixture in enumerate(mixtures(posterior, some, draws)):
                mean = (mixture.weights * mixture.means).sum(axis=1)
                between = (mixture.weights * (mixture.means - mean[:, None]) ** 2).sum(axis=1)
                forecast.mean[:, i], forecast.variance[:, i] = mean, mixture.variance + between
                forecast.centre_variance[:, i] = mixture.variance
                for stratum in range(strata):
                    level = (stratum + (i + 1) * GOLDEN % 1) / strata
                    forecast.centres[:, i, stratum] = mixture.pick(level)
        family, parameters = description.family, posterior.parameters(draws)
        if kind == "mean":
            result[rows] = family.describe_mean(some.observations, forecast, prob)
        else:
            result[rows] = family.describe(some.observations, forecast, parameters, prob)
    return result
