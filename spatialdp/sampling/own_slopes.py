"""The working normal likelihood, with each site's own slopes `e ~ N(0, T)` integrated out.

A site's rows then have the covariance `noise (D⁻¹ + Z T Z')`, for `T` in units of `noise`. Kalman's
filter whitens them: each row is replaced by its error when predicted from the site's earlier rows.
Those errors are independent, and split into a mean and deviations as in `likelihood.py`.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled
from spatialdp._types import Array, Generator
from spatialdp.sampling.likelihood import Likelihood


class _Filter(NamedTuple):
    order: Array
    first: Array
    z: Array
    gains: Array
    """Rows × slopes: what each row's error adds to the mean of `e`."""
    roots: Array
    """Rows: the roots of the errors' precisions."""


class OwnSlopesLikelihood(Likelihood):
    """With several rows a site, it serves only for `split_columns` and what follows from that."""

    def __init__(
        self, like: Likelihood, x: Array, y: Array, row_weights: Array, z: Array, variances: Array
    ) -> None:
        self.variances = variances
        self._filter = _Filter(like.order, like.first, z, np.empty(z.shape), np.empty(len(z)))
        _run_filter(self._filter, row_weights, variances)
        super().__init__(x, y, like.site_of_row, row_weights, like.clustered, like)

    def split_columns(self, x: Array, y: Array) -> tuple[Array, Array]:
        columns = np.column_stack([x, y, np.ones(len(y))])
        means, within, self.site_weights = _split(self._filter, columns)
        return means, within

    def draw_slopes(self, errors: Array, noise: float, rng: Generator) -> Array:
        """Sites × slopes, given what all else leaves of each row, by Matheron's rule."""
        shape = len(self.site_weights), len(self.variances)
        slopes = np.sqrt(noise * self.variances) * rng.standard_normal(shape)
        errors = errors - np.sqrt(noise / self.row_weights) * rng.standard_normal(len(errors))
        _condition(self._filter, errors, slopes)
        return slopes


@compiled
def _run_filter(kalman: _Filter, row_weights: Array, variances: Array) -> None:
    """Fill in the gains and the roots."""
    (order, first, z, gains, roots), size = kalman, variances.size
    covariance = np.empty((size, size))
    for site in range(first.size - 1):
        covariance[:] = 0.0
        for a in range(size):
            covariance[a, a] = variances[a]
        for row in order[first[site] : first[site + 1]]:
            variance = 1 / row_weights[row]
            for a in range(size):
                gains[row, a] = 0.0
                for b in range(size):
                    gains[row, a] += covariance[a, b] * z[row, b]
                variance += z[row, a] * gains[row, a]
            for a in range(size):
                for b in range(size):
                    covariance[a, b] -= gains[row, a] * gains[row, b] / variance
            for a in range(size):
                gains[row, a] /= variance
            roots[row] = 1 / math.sqrt(variance)


@compiled
def _split(kalman: _Filter, columns: Array) -> tuple[Array, Array, Array]:
    """The means, deviations and sites' weights of `columns`, whose last is ones."""
    (order, first, z, gains, roots), last = kalman, columns.shape[1] - 1
    sites = first.size - 1
    means, weights = np.zeros((sites, last)), np.zeros(sites)
    within, slopes = np.empty((order.size, last)), np.empty((z.shape[1], last + 1))
    ones, errors = np.empty(order.size), np.empty(last + 1)
    for site in range(sites):
        for place in range(first[site], first[site + 1]):
            row, later = order[place], place > first[site]
            for c in range(last + 1):
                errors[c] = columns[row, c]
            for a in range(z.shape[1] if later else 0):
                for c in range(last + 1):
                    errors[c] -= z[row, a] * slopes[a, c]
            for a in range(z.shape[1] if place + 1 < first[site + 1] else 0):
                for c in range(last + 1):
                    slopes[a, c] = (slopes[a, c] if later else 0.0) + gains[row, a] * errors[c]
            ones[place] = roots[row] * errors[last]
            weights[site] += ones[place] ** 2
            for c in range(last):
                within[place, c] = roots[row] * errors[c]
                means[site, c] += ones[place] * within[place, c]
        for c in range(last):
            means[site, c] /= weights[site]
            for place in range(first[site], first[site + 1]):
                within[place, c] -= ones[place] * means[site, c]
    return means, within[: order.size if order.size > sites else 0], weights


@compiled
def _condition(kalman: _Filter, errors: Array, slopes: Array) -> None:
    """Filter each site's `slopes` through its rows."""
    order, first, z, gains, _ = kalman
    for site in range(len(slopes)):
        for row in order[first[site] : first[site + 1]]:
            error = errors[row]
            for a in range(z.shape[1]):
                error -= z[row, a] * slopes[site, a]
            for a in range(z.shape[1]):
                slopes[site, a] += gains[row, a] * error
