"""The posterior of the extension's term, with the coefficients giving way to it.

A term such as an effect of year trades off with the intercept and the slopes, so given them it
could hardly move. With `Z` the design of all coefficients, `P` the rows' precision and `Λ` that of
their prior, a change `d` of the term therefore takes them along by

    Δ = −(Z' P Z + Λ)⁻¹ Z' P d.

That is a change of variables with a Jacobian of 1. For normal rows it comes to integrating the
coefficients out; under a link, `P` is the surrogate's and the true likelihood still decides.
"""

import numpy as np
from scipy import linalg

from spatialdp._types import Array, Generator
from spatialdp.families.canonical import slopes_and_curvatures, total_log_likelihood
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Shear:
    """Unknowns are in the order of `joint.py`. A latent covariance's effect is drawn and held."""

    def __init__(self, target: Target, state: State, rng: Generator) -> None:
        self._target, self._state, self._start = target, state, target.offset
        self._drift = target.drift.whole_term(state.drift) if target.drift else 0.0
        (x, p, site_of_row), base = target.design, state.base
        self._occupied, slots = np.unique(state.labels, return_inverse=True)
        clusters, shared = len(self._occupied), len(state.shared)
        self._design = z = np.zeros((len(x), (clusters + 1) * p + shared))
        np.put_along_axis(z, p * (slots[site_of_row, None] + 1) + np.arange(p), x[:, :p], axis=1)
        z[:, (clusters + 1) * p :] = x[:, p:]
        values = np.concatenate([base.mu, state.beta[self._occupied].ravel(), state.shared])

        self._noise = target.hyperparameters.noise(state.theta)
        self._holds_effect = target.covariance.latent or isinstance(target, LinkedTarget)
        self._predictor = z @ values
        if self._holds_effect:
            self._predictor += target.draw_effect(state, rng)[site_of_row]

        # The prior makes `rule @ values` independent normals: each departure, `mu` and the shared.
        rule, common = np.eye(len(values)), np.r_[:p, (clusters + 1) * p : len(values)]
        rule[p : (clusters + 1) * p, :p] = -np.tile(np.eye(p), (clusters, 1))
        gaps, precision = rule @ values, np.empty(len(values))
        gaps[common] -= base.common_mean
        precision[common] = base.common_precision
        precision[p : (clusters + 1) * p] = np.tile(base.precision, clusters)
        self._prior, self._prior_slope = (rule.T * precision) @ rule, -rule.T @ (precision * gaps)
        weighted = np.reshape([self._weigh(column) for column in z.T], z.T.shape)
        self._gain = -linalg.cho_solve(linalg.cho_factor(weighted @ z + self._prior), weighted)

    def log_density(self, offset: Array) -> tuple[float, Array]:
        """That of a term on the working scale, up to a constant, and its gradient."""
        change = offset + self._drift - self._start
        shift = self._gain @ change
        density, slope = self._log_likelihood(self._predictor + change + self._design @ shift)
        pull = self._prior @ shift
        density += (self._prior_slope - pull / 2) @ shift
        return density, slope + (slope @ self._design + self._prior_slope - pull) @ self._gain

    def move(self, offset: Array) -> None:
        """Shift the state's coefficients for a new term. The empty components follow `mu`."""
        state, shift = self._state, self._gain @ (offset - self._start)
        clusters, p = len(self._occupied), len(state.base.mu)
        mu, own, shared = np.split(shift, [p, (clusters + 1) * p])
        beta = state.beta + mu
        beta[self._occupied] = state.beta[self._occupied] + own.reshape(clusters, p)
        state.beta, state.shared = beta, state.shared + shared
        state.base = state.base._replace(mu=state.base.mu + mu)

    def _weigh(self, values: Array) -> Array:
        """`P values`."""
        likelihood = self._target.likelihood
        if self._holds_effect:
            return likelihood.row_weights * values / self._noise
        factor = self._target.factor(self._state.theta)
        return likelihood.score(likelihood.split(values), factor, self._noise)

    def _log_likelihood(self, predictor: Array) -> tuple[float, Array]:
        """And its gradient. The target's rows have the starting term taken off."""
        if isinstance(target := self._target, LinkedTarget):
            slope = slopes_and_curvatures(target.counts, predictor)[0]
            return total_log_likelihood(target.counts, predictor), slope
        score = self._weigh(residual := target.rows.response - predictor)
        return -float(residual @ score) / 2, score
