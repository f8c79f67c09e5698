"""Updates given a draw of the spatial effect, under which the sites are independent.

A row's latent variable suits the cluster that the row has, and so holds it there: an outlier that
has a cluster to itself gets a full weight, with which no other cluster will take it. So the labels
are also drawn with those variables integrated out.
"""

import math

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, add_log_odds_of_votes, tally_for
from spatialdp.sampling.base import draw_empty_components
from spatialdp.sampling.labels import choose_option
from spatialdp.sampling.target import State, Target


def draw_latent_variables(target: Target, state: State, rng: Generator) -> None:
    """Draw the effect, then the labels, then the family's variables given each row's predictor."""
    if not target.family.keys:
        return
    x, clustered, site_of_row = target.design
    effect, noise = target.draw_effect(state, rng), target.hyperparameters.noise(state.theta)
    predictor = x[:, clustered:] @ state.shared + effect[site_of_row]
    if target.partition is not None and target.family.has_latent_rows:
        _draw_labels(target, state, predictor, rng)
    predictor += np.einsum("ij,ij->i", x[:, :clustered], state.beta[state.labels[site_of_row]])
    state.latent = target.family.update(state.latent, predictor, noise, rng)
    target.condition_on(state.latent)


def _draw_labels(target: Target, state: State, common: Array, rng: Generator) -> None:
    """Draw each label given the weights, all components' coefficients and the `common` predictor.

    That is the part, by row, that no label changes. The rows' latent variables are left stale.
    """
    assert target.partition is not None
    draw_empty_components(state, rng)
    (x, clustered, site_of_row), log_weights = target.design, state.partition.log_weights
    predictors = state.beta @ x[:, :clustered].T + common
    noise = target.hyperparameters.noise(state.theta)
    by_row = target.family.log_kernel(state.latent, predictors, noise)
    log_odds = np.column_stack([np.bincount(site_of_row, values) for values in by_row])
    votes, tally = target.partition.votes(state.partition), tally_for(log_weights)
    _sweep(state.labels, log_odds + log_weights, votes, tally, np.arange(len(log_weights)), rng)


@compiled_in_place
def _sweep(
    labels: Array, log_odds: Array, votes: Votes, tally: Tally, components: Array, rng: Generator
) -> None:
    """`log_odds` is sites × components, without the votes, and is overwritten."""
    for site in range(labels.size):
        odds, best = log_odds[site], -np.inf
        if votes.fresh.size:
            add_log_odds_of_votes(site, labels, votes, tally, components, odds)
        for k in components:
            best = max(best, odds[k])
        for k in components:
            odds[k] = math.exp(odds[k] - best) if odds[k] - best > -40 else 0.0
        labels[site] = choose_option(odds, components.size, labels[site], rng)
