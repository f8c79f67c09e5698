"""Exact draws of the coefficients and their base measure, given the labels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Precision, add_column
from spatialdp.sampling import gaussian
from spatialdp.sampling.labels import Mixture
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.target import State, Target

_OVERSHOOT = 0.85


class BasePrior(NamedTuple):
    """`mu ~ N(mean, 1 / precision)` and `tau ~ Gamma(shape, rate)`; shape 0 holds `tau` fixed."""

    mean: float
    precision: float
    shape: float
    rate: float

    @classmethod
    def of(cls, target: Target) -> "BasePrior":
        mean, sd = target.priors.mu.parameters
        shape, rate = target.priors.sigma_beta.parameters if target.spread_is_conjugate else (0, 0)
        return cls(float(mean), float(sd**-2), float(shape), float(rate))


class JointPosterior:
    """The normal posterior of all occupied clusters' coefficients, the shared ones and `mu`.

    One draw of them all moves along the directions in which they trade off, such as the common
    level of the intercepts.
    """

    def __init__(self, target: Target, state: State, labels: Array) -> None:
        p, q = target.likelihood.clustered, target.likelihood.shared
        self._occupied = np.flatnonzero(np.bincount(labels))
        self._labels, self._ends = labels, (len(self._occupied) * p, len(self._occupied) * p + q)
        size = self._ends[1] + p
        system, spread = np.zeros((size + 1, size + 1)), np.empty((max(p, 1), len(labels)))
        precision, noise = target.factor(state.values).precision, target.noise(state.values)
        columns = target.likelihood.columns
        _normal_equations(columns, precision, noise, labels, self._occupied, p, spread, system)
        _add_prior(system, len(self._occupied), p, state.tau, BasePrior.of(target))
        self._lower, failed = lapack.dpotrf(system[:size, :size], lower=1)
        if failed:
            raise np.linalg.LinAlgError("The coefficients' posterior is degenerate.")
        self._whitened = blas.dtrsv(self._lower, system[size, :size], lower=1)
        self.log_evidence: float = 0.5 * (
            self._whitened @ self._whitened + self._ends[0] * math.log(state.tau)
        ) - float(np.log(self._lower.diagonal()).sum())
        """The log density of the response given the labels, up to a constant."""

    def place(self, state: State, rng: Generator | None) -> None:
        """Put the labels and a draw into the state; without `rng`, the posterior mean."""
        whitened = self._whitened
        if rng is not None:
            whitened = whitened + rng.standard_normal(len(whitened))
        flat = blas.dtrsv(self._lower, whitened, lower=1, trans=1)
        first, second = self._ends
        state.labels, state.shared, state.mu = self._labels, flat[first:second], flat[second:]
        state.beta = np.zeros_like(state.beta)
        state.beta[self._occupied] = flat[:first].reshape(len(self._occupied), len(state.mu))


def draw_empty_components(state: State, rng: Generator) -> None:
    """Components without sites take their coefficients from the base measure."""
    empty = np.bincount(state.labels, minlength=len(state.beta)) == 0
    deviations = rng.standard_normal((int(empty.sum()), len(state.mu)))
    state.beta[empty] = state.mu + deviations / math.sqrt(state.tau)


@leaf
def _spread(
    x: Array, first: int, terms: int, precision: Precision, labels: Array, k: int, out: Array
) -> None:
    """`out[a] = Q @ x[:, first + a]`, with zeros for sites outside component `k` (-1: none)."""
    for a in range(terms):
        for site in range(labels.size):
            out[a, site] = 0.0
    held, first_site, second_site, third_site = 0, 0, 0, 0
    for site in range(labels.size):
        if k >= 0 and labels[site] != k:
            continue
        if precision.columns.size:
            for a in range(terms):
                add_column(precision, site, x[site, first + a], out[a])
        elif held < 3:
            held, first_site, second_site, third_site = held + 1, site, first_site, second_site
        else:  # Four full columns at a time save three quarters of the loads and stores.
            held, sites = 0, (site, first_site, second_site, third_site)
            _add_four_columns(precision, sites, x, first, terms, out)
    for position in range(held):
        site = (first_site, second_site, third_site)[position]
        for a in range(terms):
            add_column(precision, site, x[site, first + a], out[a])


@leaf
def _add_four_columns(
    precision: Precision, sites: tuple[int, ...], x: Array, first: int, terms: int, out: Array
) -> None:
    q, start, (i, j, k, m) = precision.values, precision.start, sites
    qi, qj, qk, qm = q[start[i] :], q[start[j] :], q[start[k] :], q[start[m] :]
    for a in range(terms):
        xi, xj, xk, xm = x[i, first + a], x[j, first + a], x[k, first + a], x[m, first + a]
        for n in range(out.shape[1]):
            out[a, n] += xi * qi[n] + xj * qj[n] + xk * qk[n] + xm * qm[n]


@leaf
def _normal_equations(
    columns: Rows,
    precision: Precision,
    noise: float,
    labels: Array,
    occupied: Array,
    p: int,
    spread: Array,
    system: Array,
) -> None:
    """The lower triangle of `Z' Q Z`, where `Z` is [each cluster's terms, shared, 0 for mu, y]."""
    x, width = columns.x, columns.x.shape[1]
    common = occupied.size * p
    for block in range(occupied.size + width - p):
        clustered = block < occupied.size
        k, terms = (occupied[block], p) if clustered else (-1, 1)
        first = 0 if clustered else p + block - occupied.size
        top = block * p if clustered else common + first - p + p * (first == width - 1)
        _spread(x, first, terms, precision, labels, k, spread)
        for site in range(labels.size):
            left = 0
            while occupied[left] != labels[site]:
                left += 1
            if clustered and left > block:
                continue
            for a in range(terms):
                for b in range(p if clustered else width - 1):
                    column = left * p + b if b < p else common + b - p
                    system[top + a, column] += spread[a, site] * x[site, b]
                    if left == block or not clustered:
                        for row in range(columns.start[site], columns.start[site + 1]):
                            product = columns.within_x[row, first + a] * columns.within_x[row, b]
                            system[top + a, column] += product / noise


@leaf
def _add_prior(system: Array, clusters: int, p: int, tau: float, prior: BasePrior) -> None:
    size = system.shape[0] - 1
    for i in range(clusters * p):
        centre = size - p + i % p
        system[i, i] += tau
        system[centre, centre] += tau
        system[centre, i] -= tau
    for i in range(clusters * p, size):
        system[i, i] += prior.precision
        system[size, i] += prior.precision * prior.mean


@leaf
def draw_cluster(
    k: int,
    rows: Rows,
    precision: Precision,
    noise: float,
    mixture: Mixture,
    tau: float,
    inflation: float,
    system: Array,
    spread: Array,
    rng: Generator,
) -> None:
    """Draw one cluster's coefficients given the others', as a Newton step plus its noise.

    The step overshoots the conditional mean (Adler 1981). That leaves the same distribution
    invariant, and about halves the time that coefficients and labels take to drift together.
    The covariance is `inflation` times the one behind `precision`, `noise` and `g`.
    """
    tau *= inflation
    p, beta, g = mixture.mu.size, mixture.beta, mixture.g
    _spread(rows.x, 0, p, precision, mixture.labels, k, spread)
    for a in range(p):
        for b in range(p):
            system[a, b] = tau * (a == b)
        system[p, a] = tau * (mixture.mu[a] - beta[k, a])
    for site in range(g.size):
        if mixture.labels[site] != k:
            continue
        for a in range(p):
            system[p, a] += rows.x[site, a] * g[site]
            for b in range(a + 1):
                system[a, b] += spread[a, site] * rows.x[site, b]
        for row in range(rows.start[site], rows.start[site + 1]):
            error = rows.within_y[row] - gaussian.dot(rows.within_x, row, beta, k)
            for a in range(p):
                system[p, a] += rows.within_x[row, a] * error / noise
                for b in range(a + 1):
                    system[a, b] += rows.within_x[row, a] * rows.within_x[row, b] / noise
    gaussian.cholesky(system, p)
    for a in range(p):
        for b in range(a):
            system[p, a] -= system[a, b] * system[p, b]
        system[p, a] /= system[a, a]
    for a in range(p - 1, -1, -1):
        change = (1 + _OVERSHOOT) * system[p, a]
        change += math.sqrt(inflation * (1 - _OVERSHOOT**2)) * rng.standard_normal()
        for b in range(a + 1, p):
            change -= system[b, a] * system[p, b]
        change /= system[a, a]
        system[p, a] = change
        beta[k, a] += change
        for site in range(g.size):
            g[site] -= change * spread[a, site]


@leaf
def draw_base(mixture: Mixture, tau: float, prior: BasePrior, rng: Generator) -> float:
    """Draw `mu` in place and return a draw of `tau`, given the occupied components alone."""
    shape, rate = prior.shape, prior.rate
    for a in range(mixture.mu.size):
        precision, weighted = prior.precision, prior.precision * prior.mean
        for k in range(mixture.counts.size):
            if mixture.counts[k] > 0:
                precision += tau
                weighted += tau * mixture.beta[k, a]
        mixture.mu[a] = weighted / precision + rng.standard_normal() / math.sqrt(precision)
        for k in range(mixture.counts.size):
            if mixture.counts[k] > 0:
                shape += 0.5
                rate += 0.5 * (mixture.beta[k, a] - mixture.mu[a]) ** 2
    return rng.standard_gamma(shape) / rate if prior.shape > 0 else tau
