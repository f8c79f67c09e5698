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
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target

_LEAST_SHARE = 0.05
"""Components are on offer down to this share of the weight that one site would give them."""


def draw_latent_variables(target: Target, state: State, rng: Generator) -> None:
    """Draw the effect, then the labels, then the family's variables given each row's predictor."""
    if not target.family.keys:
        return
    x, clustered, site_of_row = target.design
    effect, noise = target.draw_effect(state, rng), target.hyperparameters.noise(state.theta)
    predictor = x[:, clustered:] @ state.shared + effect.take(site_of_row) + target.offset
    if target.partition is not None and target.family.has_latent_rows:
        _draw_labels(target, state, predictor, rng)
    local = state.beta.take(state.labels.take(site_of_row), axis=0)
    predictor += np.einsum("ij,ij->i", x[:, :clustered], local)
    state.latent, drawn = target.family.update(state.latent, predictor, noise, rng)
    if drawn != noise:
        state.theta = target.hyperparameters.with_noise(state.theta, drawn)
    target.condition_on(state.latent)


def _draw_labels(target: Target, state: State, common: Array, rng: Generator) -> None:
    """Draw each label given the weights, all components' coefficients and the `common` predictor.

    That is the part, by row, that no label changes. The rows' latent variables are left stale.
    The weights alone say which components take part, and the others keep their sites.
    """
    assert target.partition is not None
    draw_empty_components(state, rng)
    (x, clustered, _), log_weights = target.design, state.partition.log_weights
    votes, tally = target.partition.votes(state.partition), tally_for(log_weights)
    drawing = votes.fresh.sum() if votes.fresh.size else len(state.labels)
    offered = np.flatnonzero(tally.weights >= min(_LEAST_SHARE / drawing, tally.weights.max()))
    predictors = state.beta[offered] @ x[:, :clustered].T + common
    by_row = target.family.log_kernel(
        state.latent, predictors, target.hyperparameters.noise(state.theta)
    )
    grouping = target.likelihood
    if grouping.spare_rows:
        by_row = np.add.reduceat(by_row[:, grouping.order], grouping.first[:-1], axis=1)
    log_odds = np.add(by_row.T, log_weights[offered], order="C")
    _sweep(state.labels, log_odds, votes, tally, offered, rng)


@compiled_in_place
def _sweep(
    labels: Array, log_odds: Array, votes: Votes, tally: Tally, components: Array, rng: Generator
) -> None:
    """`log_odds` is sites × components, without the votes, and is overwritten."""
    for site in range(labels.size):
        odds, best, current = log_odds[site], -np.inf, -1
        for option in range(components.size):
            current = option if components[option] == labels[site] else current
        if current < 0:
            continue
        if votes.fresh.size:
            add_log_odds_of_votes(site, labels, votes, tally, components, odds)
            for k in range(tally.weights.size):  # A neighbour's label may not be on offer.
                tally.product[k], tally.odds[k], tally.log_odds[k] = 1.0, 1.0, 0.0
        for value in odds:
            best = max(best, value)
        for option in range(components.size):
            odds[option] = math.exp(odds[option] - best) if odds[option] - best > -40 else 0.0
        labels[site] = components[choose_option(odds, components.size, current, rng)]
