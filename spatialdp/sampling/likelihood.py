"""The working normal likelihood, reduced from rows to sites.

Rows of one site share a spatial effect, so they split into two independent parts: their weighted
mean, which is correlated between sites and has the noise variance `noise / sum(row_weights)`, and
their deviations from it, which are pure noise. Only the means need the spatial covariance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array
from spatialdp.covariance.interface import Factor, Parameters
from spatialdp.sampling.kalman import Filter, filter_columns


class Residual(NamedTuple):
    """What the coefficients leave of the response."""

    sites: Array
    within: Array
    """The rows' deviations from their site's residual, each times the root of its weight."""


class Derivatives(NamedTuple):
    """Those of the rows' log density."""

    parameters: Parameters
    by_error: Array
    by_products: Array
    """`G z`, where `G` is the derivative in the covariance among each site's rows."""


class Grouping:
    """Weighted rows, gathered by site. Site `s` has the rows `order[first[s]:first[s + 1]]`."""

    def __init__(
        self, site_of_row: Array, row_weights: Array, like: "Grouping | None" = None
    ) -> None:
        """One of the same rows, if it is given as `like`, saves sorting them again."""
        self.site_of_row, self.row_weights = site_of_row, row_weights
        self.site_weights = np.bincount(site_of_row, row_weights)
        self.spare_rows = len(site_of_row) - len(self.site_weights)
        self.order: Array = like.order if like else np.argsort(site_of_row, kind="stable")
        self.first: Array = like.first if like else np.append(0, np.bincount(site_of_row).cumsum())
        self.start: Array = like.start if like else self.first * bool(self.spare_rows)
        """Site `s` has the deviations `start[s]:start[s + 1]`; none if every site has one row."""
        self.deviating = self.order[: self.start[-1]]
        """The row of each deviation."""

    @property
    def shares(self) -> Array:
        """Each row's part of its site's weight."""
        return self.row_weights / self.site_weights.take(self.site_of_row)

    def split(self, values: Array) -> Residual:
        """Values by row as means by site, and deviations."""
        means, deviations = self.split_columns(np.array(values, dtype=float)[:, None])
        return Residual(means[:, 0], deviations[:, 0])

    def split_columns(self, columns: Array) -> tuple[Array, Array]:
        """Rows × columns as means by site, and deviations."""
        if not self.spare_rows:  # Sites are numbered in the order of their first rows.
            return columns, columns[:0]
        whitened, ones = self._whiten(columns)
        means, within = np.zeros((len(self.first) - 1, columns.shape[1])), whitened[self.order]
        _centre(within, ones[self.order], self.first, self.site_weights, means)
        return means, within

    def _whiten(self, columns: Array) -> tuple[Array, Array]:
        """The columns, and a column of ones, as rows of independent noise with a weight of 1."""
        roots = np.sqrt(self.row_weights)
        return columns * roots[:, None], roots

    def at_sites(self, parameters: Parameters) -> Parameters:
        """The parameters of the covariance of the sites' means."""
        return parameters._replace(noise=parameters.noise / self.site_weights)

    def log_density(
        self, residual: Residual, factor: Factor, noise: float, auxiliary: Array | None = None
    ) -> float:
        """The joint log density of all rows."""
        density = factor.log_density(residual.sites, auxiliary)
        if self.spare_rows:
            constant = np.log(self.site_weights).sum() + self._log_determinant()
            constant += self.spare_rows * np.log(2 * np.pi * noise)
            density -= 0.5 * (constant + residual.within @ residual.within / noise)
        return density

    def _log_determinant(self) -> float:
        """That of the rows' covariance, in units of `noise` and without the effect."""
        return -np.log(self.row_weights).sum()

    def _weigh(self, columns: Array) -> tuple[Array, Array]:
        """The inverse of that covariance times some columns, and its diagonal."""
        return self.row_weights[:, None] * columns, self.row_weights

    def derivatives(
        self, errors: Array, z: Array, factor: Factor, noise: float, auxiliary: Array | None
    ) -> Derivatives:
        """`gradient` and more, from the rows' residuals.

        With `P` their precision and `α = P errors`, `G` is a site's block of `(α α' − P) / 2`.
        """
        site = self.site_of_row
        weighted, diagonal = self._weigh(np.column_stack([np.ones(len(errors)), errors, z]))
        means = self._sums(weighted)[:, 1:] / self.site_weights[:, None]
        shares, residual = weighted[:, 0] / self.site_weights[site], means[:, 0].copy()
        means = means.take(site, axis=0)
        parts = (weighted[:, 1:] - weighted[:, :1] * means) / noise
        by_site, solved = factor.gradient(residual, auxiliary), factor.solve(residual)[site]
        own, across = parts[:, 0], shares * by_site.noise[site] + parts[:, 0] * solved / 2
        alpha = shares * solved + own
        by_row = shares * across + (own * alpha - (diagonal - shares * weighted[:, 0]) / noise) / 2
        sums = self._sums(own[:, None] * z).take(site, axis=0)
        products = across[:, None] * means[:, 1:] + (alpha[:, None] * sums - parts[:, 1:]) / 2
        return Derivatives(by_site._replace(noise=by_row), -alpha, products)

    def _sums(self, columns: Array) -> Array:
        shape = len(self.site_weights), len(self.order)
        return csr_array((np.ones(shape[1]), self.order, self.first), shape) @ columns

    def gradient(
        self, residual: Residual, factor: Factor, noise: float, auxiliary: Array | None = None
    ) -> Parameters:
        """The derivatives of `log_density` in each row's variance, the amplitude and the range.

        A row's variance moves that of its site's mean, that mean itself, and its own deviation.
        """
        by_site = factor.gradient(residual.sites, auxiliary)
        if not self.spare_rows:
            return by_site
        site, shares, own = self.site_of_row, self.shares, self._own_part(residual, noise)
        by_row = shares * (shares * by_site.noise[site] + own * factor.solve(residual.sites)[site])
        by_row += (own**2 - (1 - shares) * self.row_weights / noise) / 2
        return by_site._replace(noise=by_row)

    def solve(self, residual: Residual, factor: Factor, noise: float) -> Array:
        """The rows' precision matrix times their residuals, in the user's order."""
        by_site = factor.solve(residual.sites)[self.site_of_row]
        return by_site * self.shares + self._own_part(residual, noise)

    def _own_part(self, residual: Residual, noise: float) -> Array:
        """Each row's deviation times the precision of its noise."""
        part = np.zeros(len(self.order))
        part[self.deviating] = residual.within
        return part * np.sqrt(self.row_weights) / noise


class Likelihood(Grouping):
    """`y = x beta[labels] + x_shared shared + w + noise`, for the `columns` `[x x_shared y]`."""

    def __init__(self, columns: Array, row_weights: Array, like: Grouping) -> None:
        super().__init__(like.site_of_row, row_weights, like)
        self.means, self.within = self.split_columns(columns)

    def units(self, noise: float) -> Array:
        """The sites' means and then the deviations, each of which has a variance of 1."""
        return np.concatenate([self.means, self.within / math.sqrt(noise)])

    @property
    def site_of_unit(self) -> Array:
        return np.append(np.arange(len(self.means)), self.site_of_row[self.deviating])

    def residual(self, labels: Array, beta: Array, shared: Array) -> Residual:
        found = np.empty(len(labels)), np.empty(len(self.within))
        _subtract(self.means, labels, beta, shared, found[0])
        if self.spare_rows:
            _subtract(self.within, labels[self.site_of_row[self.order]], beta, shared, found[1])
        return Residual(*found)


class FilteredLikelihood(Likelihood):
    """That of rows which are correlated within a site. A Kalman filter whitens them.

    It has `derivatives`, but neither `gradient` nor `solve`.
    """

    def __init__(self, columns: Array, kalman: Filter, like: Grouping) -> None:
        self._kalman, self._columns = kalman, columns
        self._whitened = self._filter(np.column_stack([np.ones(len(columns)), columns]))
        self._ones = self._whitened[:, 0]
        super().__init__(columns, self._ones**2, like)

    def _whiten(self, columns: Array) -> tuple[Array, Array]:
        own = columns is self._columns
        return self._whitened[:, 1:] if own else self._filter(columns), self._ones

    def _filter(self, columns: Array) -> Array:
        found = filter_columns(self._kalman, columns, leaves_out=False).innovations
        found *= self._kalman.variances[:, None] ** -0.5
        return found

    def _log_determinant(self) -> float:
        return np.log(self._kalman.variances).sum()

    def _weigh(self, columns: Array) -> tuple[Array, Array]:
        diagonal = 1 / self._kalman.left_out
        return filter_columns(self._kalman, columns).errors * diagonal[:, None], diagonal


@compiled_in_place
def _centre(rows: Array, ones: Array, first: Array, weights: Array, means: Array) -> None:
    """Regress each site's `rows` on its `ones`. Leaves the residuals, and adds to the `means`."""
    for site in range(len(means)):
        for row in range(first[site], first[site + 1]):
            for a in range(rows.shape[1]):
                means[site, a] += ones[row] / weights[site] * rows[row, a]
        for row in range(first[site], first[site + 1]):
            for a in range(rows.shape[1]):
                rows[row, a] -= ones[row] * means[site, a]


@compiled_in_place
def _subtract(columns: Array, labels: Array, beta: Array, shared: Array, out: Array) -> None:
    """The last column less the regression on the others."""
    for i in range(out.size):
        out[i] = columns[i, -1]
        for a in range(beta.shape[1]):
            out[i] -= columns[i, a] * beta[labels[i], a]
        for a in range(shared.size):
            out[i] -= columns[i, beta.shape[1] + a] * shared[a]
