"""Each row's probability given all other rows, in one draw. Nothing here is an update.

Its site's label and effect are integrated out, given the coefficients and the other sites' effects.
So is its nugget, if it has one row; the rest of a drift is given.
"""

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import effect_means
from spatialdp.families.quadrature import integrate_sites
from spatialdp.sampling.leave_one_out import odds_given_others
from spatialdp.sampling.linked.sites import site_rows
from spatialdp.sampling.linked.target import LinkedTarget
from spatialdp.sampling.state import State


def log_chances_given_others(target: LinkedTarget, state: State, rng: Generator) -> Array:
    """In the user's order of rows, and without the family's `log_constant`."""
    rows, site = site_rows(target, state), target.design.site_of_row[target.likelihood.order]
    mean, variance, options = effect_means(rows.effect)[site], rows.effect.variance, []
    if target.drift is not None and len(site) == len(variance):
        mean -= target.drift.nugget_term(state.drift)
        variance = variance + target.drift.z**2 @ np.exp(
            2 * target.drift.read_nugget(state.drift)[0]
        )
    occupied, log_odds = odds_given_others(target, state)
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


def _spare(state: State, rng: Generator) -> Array:
    """Sites × terms: a new cluster's coefficients, as the sweep of the labels would offer them."""
    own = state.beta[state.labels]
    drawn = state.base.mu + rng.standard_normal(own.shape) / np.sqrt(state.base.precision)
    return np.where(np.bincount(state.labels)[state.labels, None] == 1, own, drawn)
