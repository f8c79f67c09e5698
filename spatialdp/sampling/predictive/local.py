"""Normal rows under clusters or a drift. Whatever belongs to a row's site is integrated out.

That is its label, its effect, its fields and own slopes, and a new cluster's coefficients. Given
the label, all other sites leave those a normal prior, under which the site's rows are a small
regression. Kalman's filter then takes each row out of it.
"""

from typing import Any

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array
from spatialdp.covariance.diagonal import DiagonalFactor
from spatialdp.priors.votes import add_log_odds_of_votes
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.kalman import filter_columns, filter_rows
from spatialdp.sampling.mixture import Mixture
from spatialdp.sampling.scores.equations import Equations
from spatialdp.sampling.scores.fields import DriftRegression


def errors_by_label(chain: Chain) -> tuple[Array, Array, Array]:
    """Labels × rows, given the other rows: log odds, and errors with their variances."""
    (x, p, site), state, grouping = chain.design, chain.state, chain.target.grouping
    noise = chain.noise / chain.rows.row_weights
    left = chain.rows.response - x[:, p:] @ state.shared
    effect, mean, variance = _effect_given_others(chain)
    u, diagonal, blocks, left = [np.ones((len(x), 1))], [variance[:, None]], None, left - mean[site]
    if chain.target.drift is not None:
        drift, (slopes, blocks) = chain.drift, _fields_given_others(chain, effect)
        u, own = [drift.z, drift.own_z, *u], np.exp(2 * state.log_nuggets)
        diagonal = [np.broadcast_to(own, (len(slopes), len(own))), *diagonal]
        left += drift.term(state.fields, state.own_slopes) - drift.by_row(slopes)

    def leave_out(residuals: Array) -> tuple[Array, Array, Array]:
        """The evidence of each row's site without it, its error and its variance."""
        prior = np.hstack(diagonal), None if blocks is None else blocks.copy()
        kalman = filter_rows(grouping.order, grouping.first, np.hstack(u), noise, *prior)
        innovations, errors, _ = filter_columns(kalman, residuals)
        left_out = kalman.left_out[:, None]
        logs = np.zeros_like(errors)
        if grouping.spare_rows:
            logs = innovations**2 / kalman.variances[:, None] + np.log(kalman.variances[:, None])
            logs = np.add.reduceat(logs[grouping.order], grouping.first[:-1])[site]
            logs = (errors**2 / left_out + np.log(left_out) - logs) / 2
        return logs, errors, np.broadcast_to(left_out, errors.shape)

    occupied, log_odds = odds_given_others(chain)
    found = [leave_out(left[:, None] - fitted_by_label(chain, x[:, :p], site, occupied))]
    if chain.target.moves_sites:
        u.append(x[:, :p])
        diagonal.append(np.broadcast_to(1 / state.base.precision, (len(mean), p)))
        found.append(leave_out((left - x[:, :p] @ state.base.mu)[:, None]))
    logs, errors, variances = (np.hstack(parts).T for parts in zip(*found, strict=True))
    return logs + log_odds[site].T, errors, variances


def fitted_by_label(chain: Chain, x: Array, site: Array, occupied: Array) -> Array:
    """Rows × the `occupied` components. A site that cannot move alone has only its own."""
    beta, labels = chain.state.beta, chain.state.labels
    if chain.target.moves_sites:
        return x @ beta[occupied].T
    return np.einsum("ij,ij->i", x, beta[labels[site]])[:, None]


def odds_given_others(chain: Chain) -> tuple[Array, Array]:
    """The clusters; and for each site, their prior log odds given all others and a new one's."""
    if not chain.target.moves_sites:
        return np.zeros(1, dtype=int), np.zeros((len(chain.state.labels), 1))
    labels, _, log_weights, counts, *_ = mixture = chain.mixture()
    occupied, alone = np.flatnonzero(counts), np.flatnonzero(counts[labels] == 1)
    rest = np.logaddexp.reduce(log_weights[counts == 0], initial=-np.inf)
    log_odds = np.tile(np.append(log_weights[occupied], rest), (len(labels), 1))
    if mixture.votes.fresh.size:
        _add_votes(mixture, occupied, log_odds)
    log_odds[alone, np.searchsorted(occupied, labels[alone])] = -np.inf
    log_odds[alone, -1] = np.logaddexp(rest, log_weights[labels[alone]])
    return occupied, log_odds


@compiled_in_place
def _add_votes(mixture: Mixture, occupied: Array, log_odds: Array) -> None:
    labels, votes, tally = mixture.labels, mixture.votes, mixture.tally
    for site in range(labels.size):
        add_log_odds_of_votes(site, labels, votes, tally, occupied, log_odds[site])


def _effect_given_others(chain: Chain) -> tuple[Any, Array, Array]:
    """A draw of the effect, if one is needed; and its mean and variance at each site.

    Those are given the draw at the other sites, or else their residuals.
    """
    factor, residual = chain.factor, chain.residual().sites
    if chain.target.drift is None and not chain.target.covariance.draws_effect:
        variance = factor.site_variance
        mean = residual - variance * factor.solve(residual)
        return None, mean, np.maximum(variance - chain.parameters.noise, 0)
    root, drawn = chain.target.covariance.precision_root(chain.parameters), chain.draw_effect()
    variance = 1 / (root * root).sum(axis=0)
    return drawn, drawn - variance * (root.T @ (root @ drawn)), variance


def _fields_given_others(chain: Chain, effect: Array) -> tuple[Array, Array]:
    """The mean and covariance of the fields at each site, given all else but its own rows."""
    state, drift, noise = chain.state, chain.drift, chain.parameters.noise
    grouping = chain.target.grouping
    regression = DriftRegression(chain, DiagonalFactor(noise).sparse, effect / noise)
    equations, modes = Equations(regression, state.labels), regression.modes
    on_modes, at_places = regression.covariance(regression.solve(equations, state.spectra))
    linear = np.append(-equations.values_of(state), 1) @ equations.system[modes:, :modes]
    fields = (on_modes @ linear).reshape(state.fields.shape)
    blocks = np.zeros((len(noise), len(fields), len(fields)))
    _interpolate(*drift.knots.at_sites, at_places, blocks)
    errors = chain.rows.response - chain.predictor(effect) + drift.term(state.fields - fields)
    removal = drift.z, -chain.noise / chain.rows.row_weights, np.empty(0), blocks
    kalman = filter_rows(grouping.order, grouping.first, *removal)
    return drift.at_sites(fields) + filter_columns(kalman, errors[:, None]).means, blocks


@compiled_in_place
def _interpolate(knots: Array, weights: Array, covariance: Array, out: Array) -> None:
    """Add sites × fields × fields to `out`, from places × places."""
    fields = out.shape[1]
    for site in range(len(knots)):
        for a in range(knots.shape[1]):
            for b in range(knots.shape[1]):
                weight, first = weights[site, a] * weights[site, b], knots[site, b] * fields
                for i in range(fields):
                    line = covariance[knots[site, a] * fields + i, first:]
                    for j in range(fields):
                        out[site, i, j] += weight * line[j]
