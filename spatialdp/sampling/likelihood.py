"""The working normal likelihood, reduced from rows to sites.

Rows of one site share a spatial effect, so they split into two independent parts: their weighted
mean, which is correlated between sites and has the noise variance `noise / sum(row_weights)`, and
their deviations from it, which are pure noise. Only the means need the spatial covariance.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled
from spatialdp._types import Array
from spatialdp.covariance.interface import Factor, Parameters


class Rows(NamedTuple):
    """A regression's data, as the compiled updates take them."""

    x: Array
    y: Array
    """The weighted means of each site's rows: `x` is sites × terms."""
    within_x: Array
    within_y: Array
    """The rows' deviations from those means, each divided by the sd of its noise."""
    start: Array
    """Site `s` has the deviations `start[s]:start[s + 1]`; none if every site has one row."""


class Residual(NamedTuple):
    """What the coefficients leave of the response."""

    sites: Array
    within: Array
    """The rows' deviations from their site's residual, each times the root of its weight."""


class Grouping:
    """Weighted rows, gathered by site. `order` lists the rows site by site."""

    def __init__(
        self, site_of_row: Array, row_weights: Array, like: "Grouping | None" = None
    ) -> None:
        """One of the same rows, if it is given as `like`, saves sorting them again."""
        self.site_of_row, self.row_weights = site_of_row, row_weights
        self.site_weights = np.bincount(site_of_row, row_weights)
        self.shares = row_weights / self.site_weights.take(site_of_row)
        self.spare_rows = len(site_of_row) - len(self.site_weights)
        self.order: Array = like.order if like else np.argsort(site_of_row, kind="stable")
        self.first: Array = like.first if like else np.append(0, np.bincount(site_of_row).cumsum())
        """Site `s` has the rows `order[first[s]:first[s + 1]]`."""
        self.start: Array = like.start if like else self.first * bool(self.spare_rows)
        self.deviating = self.order[: self.start[-1]]
        """The rows of `Rows.within_y`."""

    def split(self, values: Array) -> Residual:
        """Values by row as means by site, and deviations."""
        means, deviations = self.split_columns(
            np.empty((len(values), 0)), np.array(values, dtype=float)
        )
        return Residual(means[:, 0], deviations[:, 0])

    def split_columns(self, x: Array, y: Array) -> tuple[Array, Array]:
        """The same of the columns `[x y]`."""
        return _split(x, y, self.order, self.first, self.shares, self.row_weights)

    def at_sites(self, parameters: Parameters) -> Parameters:
        """The parameters of the covariance of the sites' means."""
        return parameters._replace(noise=parameters.noise / self.site_weights)

    def log_density(
        self, residual: Residual, factor: Factor, noise: float, probe: Array | None = None
    ) -> float:
        """The joint log density of all rows."""
        density = factor.log_density(residual.sites, probe)
        if self.spare_rows:
            constant = np.log(self.site_weights).sum() - np.log(self.row_weights).sum()
            constant += self.spare_rows * np.log(2 * np.pi * noise)
            density -= 0.5 * (constant + residual.within @ residual.within / noise)
        return density

    def gradient(
        self,
        residual: Residual,
        factor: Factor,
        noise: float,
        probe: Array | None = None,
        by_sites: Parameters | None = None,
    ) -> Parameters:
        """The derivatives of `log_density` in `noise`, the amplitude and the range.

        `by_sites` is the factor's gradient, if that is already known.
        """
        by_site, amplitude, phi = by_sites or factor.gradient(residual.sites, probe)
        within = (residual.within @ residual.within / noise - self.spare_rows) / (2 * noise)
        return Parameters(float((by_site / self.site_weights).sum() + within), amplitude, phi)

    def score(self, residual: Residual, factor: Factor, noise: float) -> Array:
        """The rows' precision matrix times their residuals, in the user's order."""
        score, rows = factor.solve(residual.sites)[self.site_of_row] * self.shares, self.deviating
        score[rows] += residual.within * np.sqrt(self.row_weights[rows]) / noise
        return score

    def gradient_in_weights(
        self, residual: Residual, factor: Factor, noise: float, by_sites: Parameters | None = None
    ) -> Array:
        """The derivatives of `log_density` in the rows' weights.

        A row's weight moves its site's noise variance, its site's mean, and its own deviation.
        """
        site, total = self.site_of_row, self.site_weights[self.site_of_row]
        deviation = np.zeros(len(site))
        deviation[self.deviating] = residual.within / np.sqrt(self.row_weights[self.deviating])
        through_site = (by_sites or factor.gradient(residual.sites)).noise[site] * noise / total
        through_site += factor.solve(residual.sites)[site] * deviation
        return (1 / self.row_weights - 1 / total - deviation**2 / noise) / 2 - through_site / total


class Likelihood(Grouping):
    """`y = x beta[labels] + x_shared shared + w + noise`.

    `x` is rows × terms, with the `clustered` terms first and then the shared ones.
    """

    variances: Array = np.empty(0)
    """Those of the sites' own slopes, if any are integrated out."""

    def __init__(
        self,
        x: Array,
        y: Array,
        site_of_row: Array,
        row_weights: Array,
        clustered: int,
        like: Grouping | None = None,
    ) -> None:
        super().__init__(site_of_row, row_weights, like)
        self.clustered = clustered
        self.means, self.within = self.split_columns(
            np.ascontiguousarray(x), np.array(y, dtype=float)
        )
        """All terms, with the response as a last column."""

    def rows(self, shared: Array, noise: float) -> Rows:
        """The clustered terms, and in new arrays the response less the shared terms."""
        p, root = self.clustered, 1 / math.sqrt(noise)
        y, within_y = _less(self.means, p, shared), root * _less(self.within, p, shared)
        return Rows(self.means[:, :p].copy(), y, root * self.within[:, :p], within_y, self.start)

    def columns(self, noise: float, held: Array | None = None) -> Rows:
        """All terms, with the response as a last column of `x` too.

        `held` is sites × clustered terms. Where it is not NaN, those terms move into the response.
        """
        means, within, p = self.means, self.within / math.sqrt(noise), self.clustered
        if held is not None:
            means = means.copy()
            for array, beta in (means, held), (within, held[self.site_of_row[self.deviating]]):
                fixed = ~np.isnan(beta).any(axis=1)
                array[fixed, -1] -= np.einsum("ij,ij->i", array[fixed, :p], beta[fixed])
                array[fixed, :p] = 0
        return Rows(means, means[:, -1].copy(), within, within[:, -1].copy(), self.start)

    def residual(self, labels: Array, beta: Array, shared: Array) -> Residual:
        return Residual(*_residual(self.means, self.within, self.start, labels, beta, shared))


@compiled
def _split(
    x: Array, y: Array, order: Array, first: Array, shares: Array, weights: Array
) -> tuple[Array, Array]:
    """The columns `[x y]` as means by site and, if any site has several rows, deviations."""
    sites, last = first.size - 1, x.shape[1]
    means = np.zeros((sites, last + 1))
    within = np.empty((y.size if y.size > sites else 0, last + 1))
    for site in range(sites):
        for row in order[first[site] : first[site + 1]]:
            for a in range(last):
                means[site, a] += shares[row] * x[row, a]
            means[site, last] += shares[row] * y[row]
        for place in range(first[site], first[site + 1] if len(within) else 0):
            row = order[place]
            root = math.sqrt(weights[row])
            for a in range(last):
                within[place, a] = root * (x[row, a] - means[site, a])
            within[place, last] = root * (y[row] - means[site, last])
    return means, within


@compiled
def _less(columns: Array, clustered: int, shared: Array) -> Array:
    """The last column less the shared terms."""
    left = np.empty(len(columns))
    for i in range(left.size):
        left[i] = columns[i, -1]
        for a in range(shared.size):
            left[i] -= columns[i, clustered + a] * shared[a]
    return left


@compiled
def _residual(
    means: Array, within: Array, start: Array, labels: Array, beta: Array, shared: Array
) -> tuple[Array, Array]:
    p = beta.shape[1]
    sites, deviations = _less(means, p, shared), _less(within, p, shared)
    for site in range(sites.size):
        for a in range(p):
            sites[site] -= means[site, a] * beta[labels[site], a]
            for row in range(start[site], start[site + 1]):
                deviations[row] -= within[row, a] * beta[labels[site], a]
    return sites, deviations
