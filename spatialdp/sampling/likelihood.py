"""The working normal likelihood, reduced from rows to sites.

Rows of one site share a spatial effect, so they split into two independent parts: their weighted
mean, which is correlated between sites and has the noise variance `noise / sum(row_weights)`, and
their deviations from it, which are pure noise. Only the means need the spatial covariance.
"""

import math
from typing import NamedTuple

import numpy as np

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

    def __init__(self, site_of_row: Array, row_weights: Array) -> None:
        self.site_of_row, self.row_weights = site_of_row, row_weights
        self.site_weights = np.bincount(site_of_row, row_weights)
        self.shares = row_weights / self.site_weights[site_of_row]
        self.order = np.argsort(site_of_row, kind="stable")
        self.spare_rows = len(site_of_row) - len(self.site_weights)
        self.first = np.concatenate([[0], np.cumsum(np.bincount(site_of_row))])
        """Site `s` has the rows `order[first[s]:first[s + 1]]`."""
        self.start = self.first * bool(self.spare_rows)
        self.deviating = self.order[: self.start[-1]]
        """The rows of `Rows.within_y`."""

    def split(self, values: Array) -> Residual:
        """Values by row (rows, or rows × columns) as means by site, and deviations."""
        weighted = (values.T * self.shares).T[self.order]
        means, rows = np.add.reduceat(weighted, self.first[:-1]), self.deviating
        deviations = values[rows] - means[self.site_of_row[rows]]
        return Residual(means, (deviations.T * np.sqrt(self.row_weights[rows])).T)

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
        self, residual: Residual, factor: Factor, noise: float, probe: Array | None = None
    ) -> Parameters:
        """The derivatives of `log_density` in `noise`, the amplitude and the range."""
        by_site, amplitude, phi = factor.gradient(residual.sites, probe)
        within = (residual.within @ residual.within / noise - self.spare_rows) / (2 * noise)
        return Parameters(float((by_site / self.site_weights).sum() + within), amplitude, phi)

    def score(self, residual: Residual, factor: Factor, noise: float) -> Array:
        """The rows' precision matrix times their residuals, in the user's order."""
        score, rows = factor.solve(residual.sites)[self.site_of_row] * self.shares, self.deviating
        score[rows] += residual.within * np.sqrt(self.row_weights[rows]) / noise
        return score

    def gradient_in_weights(self, residual: Residual, factor: Factor, noise: float) -> Array:
        """The derivatives of `log_density` in the rows' weights.

        A row's weight moves its site's noise variance, its site's mean, and its own deviation.
        """
        site, total = self.site_of_row, self.site_weights[self.site_of_row]
        deviation = np.zeros(len(site))
        deviation[self.deviating] = residual.within / np.sqrt(self.row_weights[self.deviating])
        through_site = factor.gradient(residual.sites).noise[site] * noise / total
        through_site += factor.solve(residual.sites)[site] * deviation
        return (1 / self.row_weights - 1 / total - deviation**2 / noise) / 2 - through_site / total


class Likelihood(Grouping):
    """`y = x beta[labels] + x_shared shared + w + noise`.

    `x` is rows × terms, with the `clustered` terms first and then the shared ones.
    """

    def __init__(
        self, x: Array, y: Array, site_of_row: Array, row_weights: Array, clustered: int
    ) -> None:
        super().__init__(site_of_row, row_weights)
        self.clustered, self.shared = clustered, x.shape[1] - clustered
        self.means, self.within = map(np.ascontiguousarray, self.split(np.column_stack([x, y])))
        """All terms, with the response as a last column."""
        self._x, self._within_x = (
            self.means[:, :clustered].copy(),
            self.within[:, :clustered].copy(),
        )
        self._within_site = site_of_row[self.deviating]

    def rows(self, shared: Array, noise: float) -> Rows:
        """The clustered terms, and in new arrays the response less the shared terms."""
        y, within_y = self._less(shared)
        sd = math.sqrt(noise)
        return Rows(self._x, y, self._within_x / sd, within_y / sd, self.start)

    def columns(self, noise: float, held: Array | None = None) -> Rows:
        """All terms, with the response as a last column of `x` too.

        `held` is sites × clustered terms. Where it is not NaN, those terms move into the response.
        """
        means, within, p = self.means, self.within / math.sqrt(noise), self.clustered
        if held is not None:
            means = means.copy()
            for array, beta in (means, held), (within, held[self._within_site]):
                fixed = ~np.isnan(beta).any(axis=1)
                array[fixed, -1] -= np.einsum("ij,ij->i", array[fixed, :p], beta[fixed])
                array[fixed, :p] = 0
        return Rows(means, means[:, -1].copy(), within, within[:, -1].copy(), self.start)

    def residual(self, labels: Array, beta: Array, shared: Array) -> Residual:
        (y, within_y), local = self._less(shared), beta.take(labels, axis=0)
        if self.spare_rows:
            within_y -= np.einsum("ij,ij->i", self._within_x, local[self._within_site])
        return Residual(y - np.einsum("ij,ij->i", self._x, local), within_y)

    def _less(self, shared: Array) -> tuple[Array, Array]:
        y, within_y = self.means[:, -1].copy(), self.within[:, -1].copy()
        if self.shared:
            y -= self.means[:, self.clustered : -1] @ shared
            within_y -= self.within[:, self.clustered : -1] @ shared
        return y, within_y
