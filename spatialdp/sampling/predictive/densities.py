"""Each row's log density given all other rows, in one draw of any model."""

from typing import cast

import numpy as np

from spatialdp._types import Array
from spatialdp.covariance.interface import effect_means
from spatialdp.families.interface import Draw
from spatialdp.families.link import LinkFamily
from spatialdp.families.quadrature import integrate_sites
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.predictive.constant import errors_given_others
from spatialdp.sampling.predictive.local import errors_by_label, fitted_by_label, odds_given_others
from spatialdp.sampling.predictive.serial import log_densities_given_neighbours
from spatialdp.sampling.scores.link import link_score


def log_densities_given_others(chain: Chain) -> Array:
    """In the user's units and order of rows. The family integrates out a row's latent variable."""
    target, state, family = chain.target, chain.state, chain.target.family
    draw = target.hyperparameters.report(state.theta) | family.report(state.latent)
    if target.linked:
        rows = family.data.observations
        return _log_chances(chain) + cast(LinkFamily, family).log_constant(rows, draw)
    if state.serial is None:
        return _of_independent_rows(chain, draw)
    logs = log_densities_given_neighbours(chain, draw := draw | {"rho": chain.rho})
    alone = np.bincount(family.data.site_of_row)[family.data.site_of_row] == 1
    return np.where(alone, _of_independent_rows(chain, draw), logs) if alone.any() else logs


def _of_independent_rows(chain: Chain, draw: Draw) -> Array:
    target, family = chain.target, chain.target.family
    rows, scaling = family.data.observations, family.scaling
    if target.partition is None and target.known is None and target.drift is None:
        chain = chain.at(target.join(chain.state))
        log_weights, (errors, variances) = np.zeros((1, 1)), errors_given_others(chain)
    else:
        log_weights, errors, variances = errors_by_label(chain)
    mean = scaling.y_shift + scaling.y_scale * (chain.rows.response + chain.offset - errors)
    variances = scaling.y_scale**2 * np.maximum(variances - chain.noise / chain.rows.row_weights, 0)
    densities = family.log_density(rows, mean, variances, draw)
    return _log_sum(log_weights + densities) - _log_sum(log_weights)


def _log_sum(values: Array) -> Array:
    """`logsumexp` down the first axis. On a small map, SciPy's checks cost more than the sum."""
    top = values.max(axis=0)
    return top + np.log(np.exp(values - top).sum(axis=0))


def _log_chances(chain: Chain) -> Array:
    """Under a link, and without the family's `log_constant`.

    A row's site has its label and effect integrated out, given the coefficients and the other
    sites' effects. So are its own slopes, if it has one row; the rest of a drift is given.
    """
    score, state, order = link_score(chain), chain.state, chain.target.grouping.order
    site, base = chain.design.site_of_row[order], state.base
    mean, variance = effect_means(score.effect)[site], score.effect.variance
    if chain.target.drift is not None and len(site) == len(variance):
        mean -= chain.drift.by_row(state.own_slopes)
        variance = variance + chain.drift.squares @ np.exp(2 * state.log_nuggets)
    occupied, log_odds = odds_given_others(chain)
    options = [(own, variance) for own in fitted_by_label(chain, score.x, site, occupied).T]
    if chain.target.moves_sites and len(site) == len(variance):
        # For one row, a new cluster's coefficients only widen the law of the predictor.
        options.append((score.x @ base.mu, variance + score.x**2 @ (1 / base.precision)))
    elif chain.target.moves_sites:  # They are offered as a sweep would offer them.
        own, alone = state.beta[state.labels], np.bincount(state.labels)[state.labels, None] == 1
        drawn = base.mu + chain.rng.standard_normal(own.shape) / np.sqrt(base.precision)
        options.append(((score.x * np.where(alone, own, drawn)[site]).sum(axis=1), variance))
    found = [integrate_sites(score.counts, score.start, mean + x, v) for x, v in options]
    whole, without = np.logaddexp.reduce(found + log_odds.T[:, None, site], axis=0)
    result = np.empty(len(site))
    result[order] = whole - without
    return result
