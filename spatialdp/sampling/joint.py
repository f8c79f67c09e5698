"""All coefficients at once, given the labels; and the evidence for those labels.

The unknowns are `mu`, then each cluster's `p` coefficients, then the shared ones. With `Z` their
design, the posterior has the precision `Z' Q Z + prior` and the linear term `Z' Q y + prior`.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from spatialdp._jit import compiled, compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Precision
from spatialdp.covariance.latent import LatentFactor
from spatialdp.priors.base_measure import BaseState
from spatialdp.priors.centred import CentredBase
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class NormalEquations:
    """`[Z y]' Q [Z y]` for the design `Z` of any labels, with the spatial effect integrated out.

    Under a latent covariance, the effect's departure from its guide is drawn once and held. Each
    column of `Z` then costs a solve, so the sites outside the mask `free` keep their coefficients.
    """

    def __init__(
        self, target: Target, state: State, rng: Generator, free: Array | None = None
    ) -> None:
        self.pinned = isinstance(target.base, CentredBase)
        """Whether the common coefficients' prior may be far narrower than they are large."""
        self._factor, self._p = target.factor(state.theta), state.beta.shape[1]
        self.free, held = np.ones(len(state.labels), dtype=bool), None
        if isinstance(self._factor, LatentFactor):
            guided = self._factor.guide(target.residual(state).sites)
            self._departure = target.draw_effect(state, rng) - guided
            if free is not None:
                self.free, held = free, np.where(free[:, None], np.nan, state.beta[state.labels])
        self._columns = target.likelihood.columns(target.hyperparameters.noise(state.theta), held)

    def __call__(self, slots: Array, size: int) -> Array:
        """A site's clustered terms go in its slot, counting from 1, among `size` unknowns."""
        columns, p, precision = self._columns, self._p, self._factor.precision
        half = np.zeros((size + 1, size + 1))
        if isinstance(self._factor, LatentFactor):
            design = np.zeros((len(slots), size + 1 - p))
            places = p * (slots[:, None] - 1) + np.arange(p)
            np.put_along_axis(design, places, columns.x[:, :p], axis=1)
            design[:, p - columns.x.shape[1] :] = columns.x[:, p:]
            whitened = self._factor.whiten(design, self._departure)
            half[p:, p:] = whitened.T @ whitened / 2
            if not len(columns.within_y):
                return half + half.T
            precision = precision._replace(diagonal=np.zeros(len(slots)))
        _add_half_products(columns, precision, slots, p, half)
        return half + half.T


class JointPosterior:
    """The normal posterior of the free clusters' coefficients, the shared ones and `mu`."""

    def __init__(self, state: State, labels: Array, equations: NormalEquations) -> None:
        base, free = state.base, equations.free
        self._labels, self._occupied = labels, np.flatnonzero(np.bincount(labels[free]))
        clusters, p = len(self._occupied), len(base.mu)
        size = (clusters + 1) * p + len(state.shared)
        system = equations(np.searchsorted(self._occupied, labels) * free + 1, size)
        # Measured from 0, a pinned prior's constant would swamp the evidence in rounding error.
        self._origin: Any = 0.0
        mean: Any = 0.0
        fit = 0.0
        if equations.pinned:
            mean, common = np.split(base.common_mean, [p])
            self._origin = origin = np.append(np.tile(mean, clusters + 1), common)
            pull = system[:size, :size] @ origin
            fit = origin @ (2 * system[size, :size] - pull)
            system[size, :size] -= pull
            base = base._replace(common_mean=np.zeros_like(base.common_mean))
        _add_prior(system, clusters, base)
        if not free.all():
            held = state.beta[np.unique(labels[~free])]
            system[range(p), range(p)] += base.precision * len(held)
            system[size, :p] += base.precision * (held - mean).sum(axis=0)
        if size == 0:  # No term is in use. An unknown that no row bears on keeps LAPACK content.
            system, size = np.diag([1.0, 0.0]), 1
        self._lower, failed = lapack.dpotrf(system[:size, :size], lower=1)
        if failed:
            raise np.linalg.LinAlgError("The coefficients' posterior is degenerate.")
        self._whitened = blas.dtrsv(self._lower, system[size, :size], lower=1)
        fit += self._whitened @ self._whitened + clusters * np.log(base.precision).sum()
        self.log_evidence = float(fit / 2 - np.log(self._lower.diagonal()).sum())
        """The log density of the response given the labels, up to a constant."""

    def place(self, state: State, rng: Generator | None) -> None:
        """Put the labels and a draw into the state; without `rng`, the posterior mean."""
        whitened = self._whitened
        if rng is not None:
            whitened = whitened + rng.standard_normal(len(whitened))
        flat = blas.dtrsv(self._lower, whitened, lower=1, trans=1) + self._origin
        clusters, p = len(self._occupied), state.beta.shape[1]
        state.labels, state.shared = self._labels, flat[(clusters + 1) * p :][: len(state.shared)]
        state.base, state.beta = state.base._replace(mu=flat[:p]), state.beta.copy()
        state.beta[self._occupied] = flat[p : (clusters + 1) * p].reshape(clusters, p)


def draw_jointly(target: Target, state: State, rng: Generator) -> None:
    """Draw the clusters' coefficients, the shared ones and `mu`, given labels and precisions.

    The spatial effect and the empty components are integrated out. One draw of them all moves
    along the directions in which they trade off, such as the common level of the intercepts.
    """
    JointPosterior(state, state.labels, NormalEquations(target, state, rng)).place(state, rng)


@compiled_in_place
def _add_prior(system: Array, clusters: int, base: BaseState) -> None:
    """Add the base measure to the lower triangle, whose last row is the linear term."""
    size, p = system.shape[0] - 1, base.mu.size
    for i in range(size):
        if p <= i < (clusters + 1) * p:
            term = i % p
            system[i, i] += base.precision[term]
            system[term, term] += base.precision[term]
            system[i, term] -= base.precision[term]
        else:
            term = i if i < p else i - clusters * p
            system[i, i] += base.common_precision[term]
            system[size, i] += base.common_precision[term] * base.common_mean[term]


@compiled
def _add_half_products(
    columns: Rows, precision: Precision, slots: Array, p: int, out: Array
) -> None:
    """Add `M` to `out`, where `M + M'` is `[Z y]' Q [Z y]` plus the products within sites.

    A site's `p` clustered terms go in its cluster's slot of `Z`, and the rest at the end.
    """
    x, width, full = columns.x, columns.x.shape[1], precision.full.size > 0
    q_z, shift = np.empty(len(out)), len(out) - width
    for site in range(slots.size):
        for b in range(q_z.size):
            q_z[b] = 0.0
        own = slots[site] * p
        for other in range(0 if full else site, site + 1):
            q = precision.diagonal[site] / 2 if other == site else precision.full[site, other]
            theirs = slots[other] * p
            for a in range(width):
                q_z[a + (theirs if a < p else shift)] += q * x[other, a]
        for a in range(width):
            line, value = a + (own if a < p else shift), x[site, a]
            for b in range(q_z.size):
                out[line, b] += value * q_z[b]
            for row in range(columns.start[site], columns.start[site + 1]):
                for b in range(width):
                    product = columns.within_x[row, a] * columns.within_x[row, b]
                    out[line, b + (own if b < p else shift)] += product / 2
