"""Whether a curve in a covariate, or a product of two, could stand for the regions and the drift.

If `x` trends over the map, a kink in it gives each part of the map another slope. Within each part
the residuals are then straight, so the curve has to be set against the parts. Each row is compared
with those of its nearest sites, which takes out the spatial effect.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy import linalg, sparse, stats

from spatialdp._types import Array
from spatialdp.results.posterior import Posterior
from spatialdp.results.spread import departures
from spatialdp.results.verdicts import UNTESTED, Outcome, judge
from spatialdp.summaries.residuals import Test

_NEIGHBORS, _MOST_CROSSED, _SPARE_ROWS = 8, 8, 10
_KNOTS = 0.2, 0.4, 0.6, 0.8
_AS_GOOD = 0.7
"""The fitted regions also follow some noise, so a rival need gain only this share of theirs."""


def mimicry(
    posterior: Posterior,
    draws: Array,
    predictor: Array,
    covariates: dict[str, Array],
    curve_remedy: Callable[[str], str],
) -> Outcome:
    """The figure is the share of what varies that the best rival takes away.

    `predictor` is each row's fitted one.
    """
    design = posterior.data.design
    if not covariates or len(design.y) < design.x.shape[1] + len(_KNOTS) + _SPARE_ROWS:
        return UNTESTED
    local, y = _local_contrasts(posterior, predictor)
    common = linalg.orth(local(design.x / np.linalg.norm(design.x, axis=0)), 1e-9)
    y -= common @ (common.T @ y)

    def beyond(columns: Array) -> Array:
        columns = local(columns / (np.linalg.norm(columns, axis=0) + 1e-300))
        left, sizes, _ = np.linalg.svd(columns - common @ (common.T @ columns), full_matrices=False)
        return left[:, sizes > 1e-7 * np.linalg.norm(columns)]

    def gain(*bases: Array) -> float:
        return float(np.sum((linalg.orth(np.hstack(bases)).T @ y) ** 2))

    geography = beyond(np.add(*departures(posterior, draws)).mean(axis=0)[:, None])
    if not geography.size:
        return Outcome(0.0, "pass")
    rivals, best, of_geography = _rivals(covariates), Outcome(0.0, "pass"), gain(geography)
    for names, columns in rivals.items():
        if not (rival := beyond(columns)).size or (own := gain(rival)) < _AS_GOOD * of_geography:
            continue
        share = min(1 - (gain(rival, geography) - own) / of_geography, 1.0)
        # A score test, whose variance is robust to unequal noise.
        scores = rival * y[:, None]
        statistic = scores.sum(axis=0) @ np.linalg.lstsq(scores, np.ones(len(y)))[0]
        test = Test(max(share, 0.0), len(rivals) * stats.chi2.sf(statistic, rival.shape[1]))
        what, remedy = f"A curve in {names[0]}", curve_remedy(names[0])
        if len(names) > 1:
            what = f"An interaction of {names[0]} and {names[1]}"
            remedy = f"Add {':'.join(names)} to the formula."
        finding = (
            f"{what}, the same everywhere, explains {share:.0%} of how the relationship seems to "
            "vary over the map."
        )
        outcome = judge(test, "share", finding, remedy)
        best = max(best, outcome, key=lambda each: (each.verdict == "fail", each.figure))
    return best


def _rivals(covariates: dict[str, Array]) -> dict[tuple[str, ...], Array]:
    """The columns of each covariate's linear spline, and of each pair's product."""
    rivals: dict[tuple[str, ...], Array] = {
        (name,): np.maximum(values[:, None] - np.quantile(values, _KNOTS), 0)
        for name, values in covariates.items()
    }
    for pair in combinations(list(covariates)[:_MOST_CROSSED], 2):
        first, second = (stats.zscore(covariates[name]) for name in pair)
        rivals[pair] = (first * second)[:, None]
    return rivals


def _local_contrasts(
    posterior: Posterior, predictor: Array
) -> tuple[Callable[[Array], Array], Array]:
    """A function that whitens columns and takes out their local means, and the response so treated.

    Near the fitted predictor, a row's normal score is about `slope (response − predictor)`. That
    defines a working response for any family, in which outliers count for little.
    """
    description, data = posterior.description, posterior.data
    step, parameters = 0.1 * description.typical, posterior.mean_parameters()
    below, scores, above = (
        description.family.normal_scores(data.observations, predictor + shift, parameters)
        for shift in (-step, 0.0, step)
    )
    slopes = np.maximum((below - above) / (2 * step), 0)[:, None]
    sites, site = len(data.sites), data.site_of_row
    near = np.column_stack([np.arange(sites), data.sites.nearest(min(_NEIGHBORS, sites - 1))])
    ends = near.shape[1] * np.arange(sites + 1)
    around = sparse.csr_array((np.ones(near.size), near.ravel(), ends))
    around = around @ sparse.csr_array((slopes[:, 0], (site, np.arange(len(site)))))

    def without_local_means(whitened: Array) -> Array:
        return whitened - slopes * (around @ whitened / (around @ slopes + 1e-300))[site]

    response = without_local_means(scores[:, None] + slopes * predictor[:, None])[:, 0]
    return lambda columns: without_local_means(slopes * columns), response
