"""Tests of residuals that should be independent and normal. None depends on their scale."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from spatialdp._types import Array


class Test(NamedTuple):
    figure: float
    p_value: float


def kurtosis(draws: Array) -> Test:
    """The median over draws (× rows) of the excess kurtosis, and Anscombe and Glynn's test."""
    p_values = stats.kurtosistest(draws, axis=1, alternative="greater").pvalue
    return Test(np.median(stats.kurtosis(draws, axis=1)), np.median(p_values))


def skew(z: Array) -> Test:
    """The skewness without the outer 1% on each side, so that no one row decides it.

    The test replaces the distances from the centre with their normal scores, and keeps the signs.
    So tails that are heavy on both sides do not set it off.
    """
    centred = z - stats.trim_mean(z, 0.1)
    scores = np.sign(centred) * stats.halfnorm.ppf(stats.rankdata(np.abs(centred)) / (len(z) + 1))
    return Test(
        stats.skew(np.clip(z, *np.quantile(z, [0.01, 0.99]))), stats.skewtest(scores).pvalue
    )


def spread_along(draws: Array, candidates: list[Array]) -> list[Test]:
    """The rank correlation of the residuals' size with each candidate, averaged over draws."""
    size = np.abs(draws - np.median(draws, axis=1, keepdims=True))
    ranks = stats.zscore(stats.rankdata(size, axis=1), axis=1).mean(axis=0)
    found = [float(np.mean(ranks * stats.zscore(stats.rankdata(v)))) for v in candidates]
    return [Test(rho, 2 * stats.norm.sf(abs(rho) * np.sqrt(len(ranks) - 1))) for rho in found]


def curvature(z: Array, values: Array, fitted: Array) -> Test:
    """The partial correlation with the square of `values`, given orthonormal `fitted` columns.

    The slope's variance is the greater of the classical one and the robust one (HC3), so that
    neither unequal variances nor a few extreme rows pass for a curve.
    """
    square = (values - values.mean()) ** 2
    q, z = (v - fitted @ (fitted.T @ v) for v in (square, z))
    if q @ q < 1e-12 * square @ square:
        return Test(0.0, 1.0)
    q = q / np.linalg.norm(q)
    left, free = z - q * (q @ z), np.maximum(1 - (fitted**2).sum(axis=1) - q**2, 1e-9)
    variance = max(left @ left / free.sum(), ((q * left / free) ** 2).sum())
    p_value = 2 * stats.t.sf(abs(q @ z) / np.sqrt(variance), free.sum())
    return Test(q @ z / np.linalg.norm(z), p_value)


def trend(z: Array, values: Array, trends: Array, fitted: Array, group: Array) -> Test:
    """The partial correlation with `values` times `trends`, given orthonormal `fitted` columns.

    The trends themselves are partialled out too. It is a score test whose variance is robust to
    unequal variances and to correlation within a `group`. The figure is net of what chance gives.
    """

    def beyond(columns: Array, known: Array) -> Array:
        left, sizes, _ = np.linalg.svd(columns - known @ (known.T @ columns), full_matrices=False)
        return left[:, sizes > 1e-7 * np.linalg.norm(columns)]

    fitted = np.hstack([fitted, beyond(trends, fitted)])
    q, z = beyond((values - values.mean())[:, None] * trends, fitted), z - fitted @ (fitted.T @ z)
    if not q.size:
        return Test(0.0, 1.0)
    scores = np.column_stack([np.bincount(group, column * z) for column in q.T])
    statistic = scores.sum(axis=0) @ np.linalg.lstsq(scores, np.ones(len(scores)))[0]
    explained = (q.T @ z) @ (q.T @ z) / (z @ z) - q.shape[1] / len(z)
    return Test(np.sqrt(max(explained, 0.0)), stats.chi2.sf(statistic, q.shape[1]))


def share_of_gain(y: Array, common: Array, full: Array, rivals: list[Array]) -> list[float]:
    """What each rival's columns gain over the `common` ones, as a share of what the `full` ones do.

    Gains are in the leave-one-out squared error of least squares (PRESS).
    """

    def press(*columns: Array) -> float:
        q = linalg.orth(np.hstack([common, *columns]))
        return float(np.sum(((y - q @ (q.T @ y)) / np.maximum(1 - (q**2).sum(axis=1), 0.05)) ** 2))

    gain = (before := press()) - press(full)
    return [(before - press(rival)) / gain if gain > 0 else 0.0 for rival in rivals]


def agreement_of_neighbors(labels: Array, near: Array) -> float:
    """Cohen's kappa between each item's label and those of the items `near` it (items × some)."""
    counts = np.bincount(labels)
    chance = counts @ (counts - 1) / (len(labels) * (len(labels) - 1))
    return float((np.mean(labels[near] == labels[:, None]) - chance) / (1 - chance))


def neighbors_in_rank(values: Array, count: int) -> Array:
    """Items × `count`: the others that are nearest in the order of `values`."""
    order = np.lexsort((np.random.default_rng(0).random(len(values)), values))
    rank = np.argsort(order)[:, None]
    window = np.clip(rank - count // 2, 0, len(values) - count - 1) + np.arange(count)
    return order[window + (window >= rank)]
