"""Exact draws of the coefficients and their base measure, given the labels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Precision
from spatialdp.covariance.latent import LatentFactor
from spatialdp.sampling import gaussian
from spatialdp.sampling.labels import Mixture
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.products import cluster_gram, half_normal_equations, shift_cluster
from spatialdp.sampling.target import State, Target

_OVERSHOOT = 0.85


class BasePrior(NamedTuple):
    """`N(mean, 1 / precision)` on `mu` and then the shared terms, and `tau ~ Gamma(shape, rate)`.

    A shape of 0 holds `tau` fixed.
    """

    mean: Array
    precision: Array
    shape: float
    rate: float

    @classmethod
    def of(cls, target: Target) -> "BasePrior":
        mean, sd = target.common_prior
        shape, rate = target.priors.sigma_beta.parameters if target.spread_is_conjugate else (0, 0)
        return cls(mean, sd**-2, float(shape), float(rate))


class NormalEquations:
    """`[Z y]' Q [Z y]` for the design `Z` of any labels, with the spatial effect integrated out.

    Under a latent covariance, the effect's departure from its guide is drawn once and held. Each
    column of `Z` then costs a solve, so the sites outside the mask `free` keep their coefficients.
    """

    def __init__(
        self, target: Target, state: State, rng: Generator, free: Array | None = None
    ) -> None:
        self._likelihood, self._noise = target.likelihood, target.noise(state.values)
        self._factor, self._columns = target.factor(state.values), target.likelihood.columns
        self.free = np.ones(len(state.labels), dtype=bool)
        if isinstance(self._factor, LatentFactor):
            self._departure = self._factor.draw_departure(target.residual(state).sites, rng)
            if free is not None:
                self.free = free
                self._columns = target.likelihood.holding(~free, state.beta[state.labels])

    def __call__(self, slots: Array, size: int) -> Array:
        """A site's clustered terms go in its slot, counting from 1, among `size` unknowns."""
        columns, p, precision = self._columns, self._likelihood.clustered, self._factor.precision
        half = np.zeros((size + 1, size + 1))
        if isinstance(self._factor, LatentFactor):
            design = np.zeros((len(slots), size + 1 - p))
            places = p * (slots[:, None] - 1) + np.arange(p)
            np.put_along_axis(design, places, columns.x[:, :p], axis=1)
            design[:, p - columns.x.shape[1] :] = columns.x[:, p:]
            whitened = self._factor.whiten(design, self._departure)
            half[p:, p:] = whitened.T @ whitened / 2
            if not self._likelihood.spare_rows:
                return half + half.T
            precision = precision._replace(diagonal=np.zeros(len(slots)))
        half_normal_equations(columns, precision, self._noise, slots, p, np.empty(size + 1), half)
        return half + half.T


class JointPosterior:
    """The normal posterior of the free clusters' coefficients, the shared ones and `mu`.

    One draw of them all moves along the directions in which they trade off, such as the common
    level of the intercepts.
    """

    def __init__(
        self, target: Target, state: State, labels: Array, equations: NormalEquations
    ) -> None:
        p, q, free = target.likelihood.clustered, target.likelihood.shared, equations.free
        self._occupied = np.flatnonzero(np.bincount(labels[free]))
        self._labels, self._clusters = labels, len(self._occupied)
        # The unknowns are `mu`, each cluster's coefficients, then the shared ones; `y` comes last.
        size = (self._clusters + 1) * p + q
        system = equations(np.searchsorted(self._occupied, labels) * free + 1, size)
        _add_prior(system, self._clusters, p, state.tau, BasePrior.of(target))
        if not free.all():
            held = state.beta[np.unique(labels[~free])]
            system[range(p), range(p)] += state.tau * len(held)
            system[size, :p] += state.tau * held.sum(axis=0)
        self._lower, failed = lapack.dpotrf(system[:size, :size], lower=1)
        if failed:
            raise np.linalg.LinAlgError("The coefficients' posterior is degenerate.")
        self._whitened = blas.dtrsv(self._lower, system[size, :size], lower=1)
        self.log_evidence: float = 0.5 * (
            self._whitened @ self._whitened + self._clusters * p * math.log(state.tau)
        ) - float(np.log(self._lower.diagonal()).sum())
        """The log density of the response given the labels, up to a constant."""

    def place(self, state: State, rng: Generator | None) -> None:
        """Put the labels and a draw into the state; without `rng`, the posterior mean."""
        whitened = self._whitened
        if rng is not None:
            whitened = whitened + rng.standard_normal(len(whitened))
        flat = blas.dtrsv(self._lower, whitened, lower=1, trans=1)
        p, end = len(state.mu), (self._clusters + 1) * len(state.mu)
        state.labels, state.mu, state.shared = self._labels, flat[:p], flat[end:]
        state.beta = state.beta.copy()
        state.beta[self._occupied] = flat[p:end].reshape(self._clusters, p)


def draw_jointly(target: Target, state: State, rng: Generator) -> None:
    """Draw all occupied components' coefficients, the shared ones and `mu`, given the labels."""
    equations = NormalEquations(target, state, rng)
    JointPosterior(target, state, state.labels, equations).place(state, rng)


def draw_empty_components(state: State, rng: Generator) -> None:
    """Components without sites take their coefficients from the base measure."""
    empty = np.bincount(state.labels, minlength=len(state.beta)) == 0
    deviations = rng.standard_normal((int(empty.sum()), len(state.mu)))
    state.beta[empty] = state.mu + deviations / math.sqrt(state.tau)


@leaf
def _add_prior(system: Array, clusters: int, p: int, tau: float, prior: BasePrior) -> None:
    size = system.shape[0] - 1
    for i in range(size):
        if p <= i < (clusters + 1) * p:
            system[i, i] += tau
            system[i % p, i % p] += tau
            system[i, i % p] -= tau
        else:
            term = i if i < p else i - clusters * p
            system[i, i] += prior.precision[term]
            system[size, i] += prior.precision[term] * prior.mean[term]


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
    for a in range(p):
        for b in range(p):
            system[a, b] = tau * (a == b)
        system[p, a] = tau * (mixture.mu[a] - beta[k, a])
    cluster_gram(rows.x, precision, mixture.labels, k, spread, system)
    for site in range(g.size):
        if mixture.labels[site] != k:
            continue
        for a in range(p):
            system[p, a] += rows.x[site, a] * g[site]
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
    shift_cluster(rows.x, precision, mixture.labels, k, spread, system, g)


@leaf
def draw_base(mixture: Mixture, tau: float, prior: BasePrior, rng: Generator) -> float:
    """Draw `mu` in place and return a draw of `tau`, given the occupied components alone."""
    shape, rate = prior.shape, prior.rate
    for a in range(mixture.mu.size):
        precision, weighted = prior.precision[a], prior.precision[a] * prior.mean[a]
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
