"""The Gaussian likelihood, reduced from rows to sites.

Rows of one site share a spatial effect, so they split into two independent parts: their mean,
which is correlated between sites and has noise variance `sigma_y² / rows`, and their deviations
from it, which are pure noise. Only the means need the spatial covariance.
"""

from typing import NamedTuple

import numpy as np

from spatialdp._types import Array
from spatialdp.covariance.interface import Effect, Factor, Parameters


class Rows(NamedTuple):
    """A regression's data, as the compiled updates take them."""

    x: Array
    y: Array
    """The means of each site's rows: `x` is sites × terms."""
    within_x: Array
    within_y: Array
    start: Array
    """Site `s` has the deviations `start[s]:start[s + 1]`; none if every site has one row."""


class Residual(NamedTuple):
    """What the coefficients leave of the response, between and within sites."""

    sites: Array
    within: Array
    probe: Array | None = None
    """See `Factor.draw_probe`."""


class Likelihood:
    """`y = x beta[labels] + x_shared shared + w + noise`, with `w` integrated out.

    `x` has the `clustered` terms first, then the shared ones.
    """

    def __init__(self, x: Array, y: Array, site_of_row: Array, clustered: int) -> None:
        self.clustered, self.shared = clustered, x.shape[1] - clustered
        self.site_of_row, self.sizes = site_of_row, np.bincount(site_of_row)
        self.order = np.argsort(site_of_row, kind="stable")
        self.spare_rows = len(y) - len(self.sizes)
        start = np.concatenate([[0], np.cumsum(self.sizes)])
        both = np.column_stack([x, y])[self.order]
        means = np.add.reduceat(both, start[:-1]) / self.sizes[:, None]
        self._within_site = site_of_row[self.order] if self.spare_rows else site_of_row[:0]
        within = both[: len(self._within_site)] - means[self._within_site]
        start = start * bool(self.spare_rows)
        self.columns = Rows(means, means[:, -1].copy(), within, within[:, -1].copy(), start)
        """All terms, with the response as a last column."""
        self._x, self._within_x = means[:, :clustered].copy(), within[:, :clustered].copy()

    def rows(self, shared: Array) -> Rows:
        """The clustered terms, and the response less the shared terms."""
        means, y, within, within_y, start = self.columns
        if self.shared:
            y = y - means[:, self.clustered : -1] @ shared
            within_y = within_y - within[:, self.clustered : -1] @ shared
        return Rows(self._x, y, self._within_x, within_y, start)

    def holding(self, sites: Array, local: Array) -> Rows:
        """`columns`, with the clustered terms of a mask of sites moved into the response.

        `local` is sites × clustered terms: their coefficients.
        """
        means, _, within, _, start = self.columns
        means, within, p = means.copy(), within.copy(), self.clustered
        for array, site in (means, np.arange(len(means))), (within, self._within_site):
            array[:, -1] -= sites[site] * np.einsum("ij,ij->i", array[:, :p], local[site])
            array[sites[site], :p] = 0
        return Rows(means, means[:, -1].copy(), within, within[:, -1].copy(), start)

    def residual(self, labels: Array, beta: Array, shared: Array) -> Residual:
        x, y, within_x, within_y, _ = self.rows(shared)
        local = beta.take(labels, axis=0)
        if self.spare_rows:
            within_y = within_y - np.einsum("ij,ij->i", within_x, local[self._within_site])
        return Residual(y - np.einsum("ij,ij->i", x, local), within_y)

    def split(self, residual: Array) -> Residual:
        """A residual for each row, as a `Residual`."""
        means = np.bincount(self.site_of_row, residual) / self.sizes
        within = residual[self.order[: len(self._within_site)]] - means[self._within_site]
        return Residual(means, within)

    def at_sites(self, parameters: Parameters) -> Parameters:
        """The parameters of the covariance of the sites' means."""
        return Parameters(parameters.noise / self.sizes, parameters.amplitude, parameters.phi)

    def log_density(self, residual: Residual, factor: Factor, noise: float) -> float:
        """The joint log density of all rows."""
        density = factor.log_density(residual.sites, residual.probe)
        if self.spare_rows:
            constant = self.spare_rows * np.log(2 * np.pi * noise) + np.log(self.sizes).sum()
            density -= 0.5 * (constant + residual.within @ residual.within / noise)
        return density

    def gradient(self, residual: Residual, factor: Factor, noise: float) -> Parameters:
        """The derivatives of `log_density` in the rows' noise variance, amplitude and range."""
        by_site, amplitude, phi = factor.gradient(residual.sites, residual.probe)
        within = (residual.within @ residual.within / noise - self.spare_rows) / (2 * noise)
        return Parameters(float((by_site / self.sizes).sum() + within), amplitude, phi)

    def score(self, residual: Residual, factor: Factor, noise: float) -> Array:
        """The rows' precision matrix times their residuals, in the user's order."""
        score = (factor.solve(residual.sites) / self.sizes)[self.site_of_row]
        if self.spare_rows:
            score[self.order] += residual.within / noise
        return score

    def leave_one_out(self, factor: Factor, noise: float, mean: Array, sd: Array) -> Array:
        """Each row's log density given the others, for a model without clusters.

        The coefficients, with prior `N(mean, sd²)`, are integrated out. Conditioning on them would
        make the harmonic mean over draws unstable for rows of high leverage.
        """
        means, _, within, _, _ = self.columns
        columns = [Residual(*pair) for pair in zip(means.T.copy(), within.T, strict=True)]
        scores = np.array([self.score(column, factor, noise) for column in columns])
        values = means[self.site_of_row]
        values[self.order[: len(within)]] += within
        products, by_term = scores @ values, scores[:-1]
        gain = np.linalg.solve(products[:-1, :-1] + np.diag(sd**-2), by_term)
        score = scores[-1] - (products[:-1, -1] + mean / sd**2) @ gain
        precision = (1 - 1 / self.sizes) / noise + factor.precision.diagonal / self.sizes**2
        precision = np.maximum(precision[self.site_of_row] - (by_term * gain).sum(axis=0), 1e-300)
        return 0.5 * (np.log(precision / (2 * np.pi)) - score**2 / precision)

    def leave_one_out_given(self, effect: Effect, noise: float, mean: Array, sd: Array) -> Array:
        """`leave_one_out`, given also the spatial effect at all other sites.

        Given the whole effect the coefficients are `N(b, C)`. Freeing it at one site changes that
        site's mean from an observation of precision `d` to another of precision `q`, which is a
        change of rank one in `C`.
        """
        means, y, within, within_y, _ = self.columns
        x, within_x, d = means[:, :-1], within[:, :-1], self.sizes / noise
        gram = (x.T * d) @ x + within_x.T @ within_x / noise + np.diag(sd**-2)
        covariance = np.linalg.inv(gram)
        b = covariance @ (
            x.T @ (d * (y - effect.values)) + within_x.T @ within_y / noise + mean / sd**2
        )
        pull = np.add.reduceat(effect.entries * effect.innovations[effect.rows], effect.start[:-1])
        held = y - effect.values - x @ b
        freed, q = held + pull * effect.variance, 1 / (1 / d + effect.variance)
        towards = x @ covariance
        damping = 1 / (1 + (q - d) * (towards * x).sum(axis=1))
        step, shrink = damping * (q * freed - d * held), damping * (q - d)

        site = self.site_of_row[self.order]
        share = q[site] / self.sizes[site]
        z, score = share[:, None] * x[site], share * freed[site]
        if self.spare_rows:
            z, score = z + within_x / noise, score + (within_y - within_x @ b) / noise
        along = (z * towards[site]).sum(axis=1)
        precision = (1 - 1 / self.sizes[site]) / noise + share / self.sizes[site]
        precision -= ((z @ covariance) * z).sum(axis=1) - shrink[site] * along**2
        precision, score = np.maximum(precision, 1e-300), score - along * step[site]
        density = np.empty(len(site))
        density[self.order] = 0.5 * (np.log(precision / (2 * np.pi)) - score**2 / precision)
        return density
