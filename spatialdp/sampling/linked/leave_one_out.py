"""Each row's probability given all other rows, in one draw. Nothing here is an update.

Its site's label and effect are integrated out, given the coefficients and the other sites' effects.
"""

import numpy as np
from scipy import special

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import effect_means
from spatialdp.families.quadrature import integrate_sites
from spatialdp.priors.votes import Tally, Votes, add_log_odds_of_votes, tally_for
from spatialdp.sampling.linked.sites import site_rows
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.target import State


def log_chances_given_others(target: LinkedTarget, state: State, rng: Generator) -> Array:
    """In the user's order of rows, and without the family's `log_constant`."""
    rows, site = site_rows(target, state), target.design.site_of_row[target.likelihood.order]
    mean, variance, options = effect_means(rows.effect)[site], rows.effect.variance, []
    occupied, log_odds = _log_odds(target, state)
    for k in occupied:
        options.append((rows.x @ state.beta[k], variance))
    if target.partition is not None and len(site) == len(variance):
        # For one row, a new cluster's coefficients only widen the law of the predictor.
        options.append((rows.x @ state.base.mu, variance + rows.x**2 @ (1 / state.base.precision)))
    elif target.partition is not None:
        options.append(((rows.x * _spare(state, rng)[site]).sum(axis=1), variance))
    found = [integrate_sites(rows.counts, rows.start, mean + x, v) for x, v in options]
    whole, without = np.logaddexp.reduce(found + log_odds.T[:, None, site], axis=0)
    result = np.empty(len(site))
    result[target.likelihood.order] = whole - without
    return result


def _log_odds(target: LinkedTarget, state: State) -> tuple[Array, Array]:
    """The clusters; and for each site, their prior log odds given all others and a new one's."""
    if target.partition is None:
        return np.zeros(1, dtype=int), np.zeros((len(state.labels), 1))
    labels, log_weights = state.labels, state.partition.log_weights
    counts = np.bincount(labels, minlength=len(log_weights))
    occupied, alone = np.flatnonzero(counts), np.flatnonzero(counts[labels] == 1)
    rest = special.logsumexp(np.append(log_weights[counts == 0], -np.inf))
    log_odds = np.tile(np.append(log_weights[occupied], rest), (len(labels), 1))
    if (votes := target.partition.votes(state.partition)).fresh.size:
        _add_votes(labels, votes, tally_for(log_weights), occupied, log_odds)
    log_odds[alone, np.searchsorted(occupied, labels[alone])] = -np.inf
    log_odds[alone, -1] = np.logaddexp(rest, log_weights[labels[alone]])
    return occupied, log_odds


def _spare(state: State, rng: Generator) -> Array:
    """Sites × terms: a new cluster's coefficients, as the sweep of the labels would offer them."""
    own = state.beta[state.labels]
    drawn = state.base.mu + rng.standard_normal(own.shape) / np.sqrt(state.base.precision)
    return np.where(np.bincount(state.labels)[state.labels, None] == 1, own, drawn)


@compiled_in_place
def _add_votes(labels: Array, votes: Votes, tally: Tally, occupied: Array, log_odds: Array) -> None:
    for site in range(labels.size):
        add_log_odds_of_votes(site, labels, votes, tally, occupied, log_odds[site])
