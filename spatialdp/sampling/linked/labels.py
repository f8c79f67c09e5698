"""Categorical Gibbs updates of the labels, by the true likelihood.

A new cluster is offered with coefficients from the base measure, or with the site's own if it is
alone (Neal 2000, algorithm 8).
"""

import math

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import effect_given_others, move_effect
from spatialdp.priors.base_measure import BaseState
from spatialdp.priors.votes import Votes, add_log_odds_of_votes
from spatialdp.sampling.beliefs import dot
from spatialdp.sampling.labels import choose_label, draw_empty_component, list_components
from spatialdp.sampling.linked.sites import SiteRows, log_fit
from spatialdp.sampling.memory import LabelMemory, Mixture


@inlined
def _offer(spare: Array, beta: Array, own: int, base: BaseState, rng: Generator) -> None:
    """Fill in a new cluster's coefficients: those of the component `own`, unless that is -1."""
    for a in range(base.mu.size):
        if own >= 0:
            spare[0, a] = beta[own, a]
        else:
            spare[0, a] = base.mu[a] + rng.standard_normal() / math.sqrt(base.precision[a])


@compiled_in_place
def sweep_labels(
    rows: SiteRows,
    mixture: Mixture,
    base: BaseState,
    votes: Votes,
    memory: LabelMemory,
    collapse: bool,
    rng: Generator,
) -> None:
    """Draw each site's label in turn, given the others, the weights and the coefficients.

    Its effect follows. With `collapse` the empty components' coefficients are integrated out, and
    are stale afterwards.
    """
    labels, beta, _, counts = mixture
    spare, log_odds = memory.belief.covariance, memory.log_odds
    offer = list_components(mixture, memory.components, collapse)
    for site in range(labels.size):
        counts[labels[site]] -= 1
        alone = collapse and counts[labels[site]] == 0
        if alone:
            offer = list_components(mixture, memory.components, collapse)
        _offer(spare, beta, labels[site] if alone else -1, base, rng)
        own, listed = dot(rows.guide, site, beta, labels[site]), offer.listed
        expected = effect_given_others(rows.effect, site)
        for option in range(listed):
            k = memory.components[option]
            fit = log_fit(rows, site, beta, k, own - dot(rows.guide, site, beta, k), expected)
            log_odds[option] = mixture.log_weights[k] + fit
        if votes.fresh.size:
            components = memory.components[:listed]
            add_log_odds_of_votes(site, labels, votes, memory.tally, components, log_odds)
        fit = log_fit(rows, site, spare, 0, own - dot(rows.guide, site, spare, 0), expected)
        log_odds[listed] = best = offer.log_rest + fit
        for option in range(listed):
            best = max(best, log_odds[option])
        option = choose_label(memory, listed, best, labels[site], rng)
        if option == listed:
            labels[site] = draw_empty_component(mixture, offer.log_rest, rng)
            for a in range(base.mu.size):
                beta[labels[site], a] = spare[0, a]
        else:
            labels[site] = memory.components[option]
        counts[labels[site]] += 1
        if option == listed:
            offer = list_components(mixture, memory.components, collapse)
        change = own - dot(rows.guide, site, beta, labels[site])
        if change != 0:
            move_effect(rows.effect, site, change)
