"""How much the relationship varies over the map, in all terms together and in any way.

In each draw, a row's *departure* is what its site's coefficients add to its predictor beyond one
regression for all. Borders and gradual change both count, so it does not matter how the posterior
divides itself between those, or between collinear terms. The spatial effect does not count, nor do
the sites' own slopes or the levels of scattered clusters, which with one row a site are only noise.
"""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.priors.drift import NUGGET
from spatialdp.results.posterior import Posterior
from spatialdp.summaries.draws import evenly

_DRAWS, _SURE = 200, 0.95
_MATTERS = 0.05
"""As a share of the description's `typical`."""
_CLIPPED = 0.025
"""This share of the rows is drawn in, so that a stray cluster of outliers is no variation."""


class Spread(NamedTuple):
    sure: bool
    gradual: bool
    """Whether some pattern is surely there, and whether one is in the drift alone."""
    bound: float
    """The 95% quantile of the departures' root mean square, with a panel's own slopes."""


def departures(posterior: Posterior, draws: Array) -> tuple[Array, Array]:
    """Draws × rows: those by the clusters, and those by the drift."""
    data, drift = posterior.data, posterior.description.drift
    by_clusters, by_drift = np.zeros((2, len(draws), len(data.index)))
    x, site = data.design.x, data.site_of_row
    of_clusters = x
    if posterior.description.scattered and not data.often_repeats:
        of_clusters = x - x.mean(axis=0)
    z = None if drift is None else x @ drift.to_coefficients.T
    for i, draw in enumerate(draws):
        if "labels" in posterior:
            own = posterior["beta"][draw][posterior["labels"][draw][site]]
            by_clusters[i] = _beyond_median(of_clusters, own)
        if z is not None:
            by_drift[i] = _beyond_median(z, posterior.fields(slice(None), [draw])[0][site])
    return by_clusters, by_drift


def spread(posterior: Posterior) -> Spread:
    draws, description = evenly(posterior.draws, _DRAWS), posterior.description
    both, by_drift = departures(posterior, draws)
    both += by_drift
    most = np.quantile(np.abs(both), 1 - _CLIPPED, axis=1, keepdims=True)
    x = posterior.data.design.x
    common = np.linalg.qr(x / np.linalg.norm(x, axis=0))[0]
    both, by_drift = (v - v @ common @ common.T for v in (np.clip(both, -most, most), by_drift))
    squares, least = np.mean(both**2, axis=1), _MATTERS * description.typical
    if (drift := description.drift) is not None and drift.has_levels:
        nuggets = posterior[NUGGET][draws] / drift.unit * description.scaling.y_scale
        squares += (nuggets**2).sum(axis=1)
    bound = float(np.sqrt(np.quantile(squares, _SURE)))
    return Spread(_has_pattern(both, least), _has_pattern(by_drift, least), bound)


def _beyond_median(x: Array, coefficients: Array) -> Array:
    return np.einsum("ij,ij->i", x, coefficients - np.median(coefficients, axis=0))


def _has_pattern(values: Array, least: float) -> bool:
    """Whether nearly all draws have at least so much of their mean's pattern.

    Their size alone would not tell, as the prior gives every draw some. Each half of the draws is
    held against the other's mean, so that no draw meets itself.
    """
    if len(values) < 4:
        return False
    halves, amounts = np.array_split(values, 2), []
    for own, other in zip(halves, halves[::-1], strict=True):
        pattern = other.mean(axis=0)
        size = np.sqrt(np.mean(pattern**2)) or np.inf
        amounts.append(own @ (pattern / size) / len(pattern))
    return bool(np.mean(np.concatenate(amounts) > least) >= _SURE)
