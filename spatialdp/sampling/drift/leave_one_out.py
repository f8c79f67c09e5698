"""What all other rows say of each row, with the drift integrated out. Nothing here is an update.

Given the effect, the fields' values at a site are normal. Taking the site's own rows out of that
law, and freeing its effect and its own slopes, leaves a prior `a ~ N(a₀, V)` under which those rows
are a small regression. With covariates `u`, precisions `d`, residuals `r` and `J = Σ d u u'`,

    C = (I + V J)⁻¹ V,      P[i, i] = d − d² u' C u,      score[i] = d (r − u' C Σ d u r).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialdp._jit import compiled
from spatialdp._types import Array, Generator
from spatialdp.covariance.diagonal import DiagonalFactor
from spatialdp.sampling.drift.equations import Equations, Solution
from spatialdp.sampling.leave_one_out import Predictor, RowTerms, as_predictor, odds_given_others
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class _Rows(NamedTuple):
    """In the user's order."""

    site: Array
    precisions: Array
    sums: sparse.csr_array
    """Sites × rows: their precisions again."""


def predictor_under_drift(target: Target, state: State, rng: Generator) -> Predictor:
    """On the working scale, in the user's order of rows. A site's label is integrated out too."""
    assert target.drift is not None
    (x, p, site), base, effect = target.design, state.base, target.draw_effect(state, rng)
    parameters = target.hyperparameters.parameters(state.theta)
    d = target.rows.row_weights / parameters.noise
    rows = _Rows(site, d, sparse.csr_array((d, (site, np.arange(len(d))))))
    left = target.rows.response + target.drift.term(state.drift) - effect[site]
    left -= x[:, p:] @ state.shared
    own = left - np.einsum("ij,ij->i", x[:, :p], state.beta[state.labels[site]])
    u, mean, covariance = _without_own_rows(
        rows, target.drift.z, own, *_at_sites(target, state, effect)
    )

    root = sparse.csr_array(target.covariance.precision_root(parameters))
    variance = 1 / (root * root).sum(axis=0)
    left += (variance * (root.T @ (root @ effect)))[site] - np.einsum("ij,ij->i", u, mean[site])
    u, covariance = _joined(u, covariance, np.ones((len(d), 1)), variance[:, None])
    left += target.drift.nugget_term(state.drift)
    u, covariance = _joined(
        u, covariance, target.drift.z, np.exp(2 * target.drift.read_nugget(state.drift)[0])
    )
    occupied, log_odds = odds_given_others(target, state)
    found = [_terms(rows, u, covariance, left - state.beta[occupied] @ x[:, :p].T)]
    if target.partition is not None:  # A new cluster's coefficients join the site's unknowns.
        u, covariance = _joined(u, covariance, x[:, :p], 1 / base.precision)
        found.append(_terms(rows, u, covariance, (left - x[:, :p] @ base.mu)[None]))
    evidence, precision, score = (np.vstack(parts) for parts in zip(*found, strict=True))
    return as_predictor(target, state, RowTerms(evidence + log_odds.T[:, site], precision, score))


def _at_sites(target: Target, state: State, effect: Array) -> tuple[Array, Array]:
    """The mean and covariance of the fields at each site, given all else."""
    noise = target.hyperparameters.noise(state.theta) / target.likelihood.site_weights
    equations = Equations(target, state, DiagonalFactor(noise).sparse, effect / noise)
    system, size, knots = equations.system, equations.size, equations.drift.knots
    on_modes, at_places = Solution(equations, equations.drift.read(state.drift)[0]).of_fields()
    linear = system[-1, :size] - equations.values_of(state)[size:] @ system[size:-1, :size]
    mean = knots.to_sites @ (knots.modes @ (on_modes @ linear).reshape(equations.fields, -1).T)
    return mean, _interpolate(*knots.at_sites, at_places, equations.fields)


def _without_own_rows(
    rows: _Rows, z: Array, residual: Array, mean: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """`u`, and each site's `a₀` and `V`. If each site has one row, `a` is only its `z' a`."""
    if len(z) == len(mean):  # Sites are numbered in the order of their first rows.
        covariance = np.einsum("ij,ijk,ik->i", z, covariance, z)[:, None, None]
        mean, z = (z * mean).sum(axis=1)[:, None], np.ones((len(z), 1))
    lift = np.eye(z.shape[1]) - covariance @ _by_site(rows, z, z)
    mean = mean[:, :, None] - covariance @ _by_site(rows, z, residual[:, None])
    solved = _solve(lift, np.concatenate([mean, covariance], axis=2))
    return z, solved[:, :, 0], solved[:, :, 1:]


def _joined(u: Array, covariance: Array, more: Array, variances: Array) -> tuple[Array, Array]:
    """With more covariates, whose coefficients are independent of the rest."""
    new = np.arange(u.shape[1], u.shape[1] + more.shape[1])
    if len(u) == len(covariance):
        return u, covariance + (more**2 * variances).sum(axis=1)[:, None, None]
    covariance = np.pad(covariance, [(0, 0), (0, len(new)), (0, len(new))])
    covariance[:, new, new] = variances
    return np.hstack([u, more]), covariance


def _terms(rows: _Rows, u: Array, covariance: Array, residuals: Array) -> RowTerms:
    """For labels × rows of `residuals`. The log odds are the evidence of each row's whole site."""
    (site, d, sums), lift = rows, np.eye(u.shape[1]) + covariance @ _by_site(rows, u, u)
    towards = np.einsum("ij,ijk->ik", u, _solve(lift, covariance)[site])
    errors = residuals - np.einsum("ij,ijk->ki", towards, _by_site(rows, u, residuals.T)[site])
    evidence = sums @ (residuals * errors).T + np.linalg.slogdet(lift)[1][:, None]
    precision = d - d**2 * np.einsum("ij,ij->i", towards, u)
    return RowTerms(-evidence.T[:, site] / 2, np.broadcast_to(precision, errors.shape), d * errors)


def _by_site(rows: _Rows, first: Array, second: Array) -> Array:
    """`Σ d first second'` over each site's rows."""
    outer = first[:, :, None] * second[:, None]
    return (rows.sums @ outer.reshape(len(outer), -1)).reshape(-1, *outer.shape[1:])


def _solve(matrices: Array, right: Array) -> Array:
    return right / matrices if matrices.shape[1] == 1 else np.linalg.solve(matrices, right)


@compiled
def _interpolate(knots: Array, weights: Array, covariance: Array, fields: int) -> Array:
    """Sites × fields × fields, from places × places."""
    out = np.zeros((len(knots), fields, fields))
    for site in range(len(knots)):
        for a in range(knots.shape[1]):
            for b in range(knots.shape[1]):
                weight, first = weights[site, a] * weights[site, b], knots[site, b] * fields
                for i in range(fields):
                    line = covariance[knots[site, a] * fields + i, first:]
                    for j in range(fields):
                        out[site, i, j] += weight * line[j]
    return out
