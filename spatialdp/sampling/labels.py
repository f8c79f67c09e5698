"""Categorical Gibbs updates of the labels.

Site `s` given all others is normal with mean `y[s] - score[s] / Q[s, s]` and variance
`1 / Q[s, s]`. A changed label changes the score by one column of `Q`, so a sweep needs no
factorisation. Where the spatial effect is drawn, a site's own is integrated out given the others'.

The components that no other site uses can be taken together, with their coefficients integrated
over the base measure (Neal 2000, algorithm 2). That is faster, and new clusters are born with
coefficients that suit their site.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import add_column, effect_given_others, move_effect
from spatialdp.priors.base_measure import BaseState
from spatialdp.priors.votes import add_log_odds_of_votes
from spatialdp.sampling import beliefs
from spatialdp.sampling.beliefs import Belief, SiteMean, dot
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.memory import LabelMemory, Mixture, Model, Residuals


class Offer(NamedTuple):
    """How many components are listed one by one, and the log of the others' total weight."""

    listed: int
    log_rest: float


@compiled_in_place
def list_components(mixture: Mixture, components: Array, collapse: bool) -> Offer:
    """List the occupied components or, unless the empty ones `collapse` into one, all."""
    listed, rest = 0, 0.0
    for k in range(mixture.counts.size):
        if mixture.counts[k] > 0 or not collapse:
            components[listed] = k
            listed += 1
        elif mixture.log_weights[k] > -700:
            rest += math.exp(mixture.log_weights[k])
    return Offer(listed, math.log(rest) if rest > 0 else -np.inf)


@inlined
def site_given_others(site: int, fitted: float, residuals: Residuals) -> SiteMean:
    """A site's response less the effect that the other sites predict there, and its variance."""
    inverse, inflation = 1 / residuals.precision.diagonal[site], residuals.inflation[0]
    y, variance = fitted + residuals.score[site] * inverse, inflation * inverse
    if residuals.effect.values.size:
        y -= effect_given_others(residuals.effect, site)
        variance += residuals.effect.variance[site]
    return SiteMean(y, variance, inflation)


@inlined
def _log_fit_if_new(
    site: int, seen: SiteMean, rows: Rows, base: BaseState, belief: Belief
) -> float:
    """`absorb_site` from the base measure, which for a site of one row has a closed form."""
    if rows.start[site] < rows.start[site + 1]:
        beliefs.reset(belief, base)
        return beliefs.absorb_site(belief, rows, site, seen)
    error, total = seen.y, seen.variance
    for a in range(base.mu.size):
        error -= rows.x[site, a] * base.mu[a]
        total += rows.x[site, a] ** 2 / base.precision[a]
    return -0.5 * (math.log(total / seen.variance) + error**2 / total)


@inlined
def weigh_labels(
    site: int, seen: SiteMean, model: Model, memory: LabelMemory, offer: Offer
) -> float:
    """Fill in the log odds of each listed component and of a new one. Returns the highest."""
    rows, mixture, log_odds, listed = model.rows, model.mixture, memory.log_odds, offer.listed
    precision, within_precision = 1 / seen.variance, 1 / seen.within_variance
    for option in range(listed):
        k = memory.components[option]
        squares = precision * (seen.y - dot(rows.x, site, mixture.beta, k)) ** 2
        for row in range(rows.start[site], rows.start[site + 1]):
            error = rows.within_y[row] - dot(rows.within_x, row, mixture.beta, k)
            squares += within_precision * error**2
        log_odds[option] = mixture.log_weights[k] - 0.5 * squares
    if model.votes.fresh.size:
        components = memory.components[:listed]
        add_log_odds_of_votes(site, mixture.labels, model.votes, memory.tally, components, log_odds)
    best = offer.log_rest + _log_fit_if_new(site, seen, rows, model.base, memory.belief)
    log_odds[listed] = best
    for option in range(listed):
        best = max(best, log_odds[option])
    return best


@compiled_in_place
def draw_empty_component(mixture: Mixture, log_rest: float, rng: Generator) -> int:
    u, chosen = rng.random(), -1
    for k in range(mixture.counts.size):
        if mixture.counts[k] == 0 and mixture.log_weights[k] > -700 and u >= 0:
            u -= math.exp(mixture.log_weights[k] - log_rest)
            chosen = k
    return chosen


@compiled_in_place
def choose_option(odds: Array, count: int, current: int, rng: Generator) -> int:
    """Metropolised Gibbs (Liu 1996): it keeps the law of a plain draw, and moves more often."""
    others = 0.0
    for option in range(count):
        others += odds[option] if option != current else 0.0
    u = rng.random() * others
    for option in range(count):
        if option != current and odds[option] > 0:
            u -= odds[option]
            if u < 0:
                back = others - odds[option] + odds[current]
                return option if -u * back < odds[option] * others else current
    return current


@inlined
def choose_label(memory: LabelMemory, listed: int, best: float, label: int, rng: Generator) -> int:
    """One of the `listed` components or, after them, a new one. The highest log odds are `best`."""
    current = listed
    for option in range(listed + 1):
        gap = memory.log_odds[option] - best
        memory.odds[option] = math.exp(gap) if gap > -40 else 0.0  # Less is lost in rounding.
        if option < listed and memory.components[option] == label:
            current = option
    return choose_option(memory.odds, listed + 1, current, rng)


@inlined
def _draw_own_effect(
    site: int, seen: SiteMean, fitted: float, y: Array, residuals: Residuals, rng: Generator
) -> None:
    """Draw the effect at a site, given its label and the effect at all others.

    It is its prior mean given those, plus the share `prior variance / seen.variance` of the error.
    """
    share = residuals.effect.variance[site] / seen.variance
    sd = math.sqrt(share * seen.within_variance / residuals.precision.diagonal[site])
    change = y[site] - seen.y + share * (seen.y - fitted) + sd * rng.standard_normal()
    move_effect(residuals.effect, site, change)
    y[site] -= change
    residuals.score[site] -= change * residuals.precision.diagonal[site]


@compiled_in_place
def sweep_labels(model: Model, memory: LabelMemory, collapse: bool, rng: Generator) -> None:
    """Draw each site's label in turn, given the others, the weights and the coefficients.

    The site's spatial effect is integrated out. With `collapse` so are the coefficients of empty
    components, which are stale afterwards; a cluster that is born draws its own given its site.
    """
    rows, residuals, mixture = model.rows, model.residuals, model.mixture
    labels, counts = mixture.labels, mixture.counts
    offer = list_components(mixture, memory.components, collapse)
    for site in range(labels.size):
        before = dot(rows.x, site, mixture.beta, labels[site])
        seen = site_given_others(site, before, residuals)
        counts[labels[site]] -= 1
        if collapse and counts[labels[site]] == 0:
            offer = list_components(mixture, memory.components, collapse)
        best, old = weigh_labels(site, seen, model, memory, offer), labels[site]
        option = choose_label(memory, offer.listed, best, old, rng)
        born, after = option == offer.listed, before
        if born:
            labels[site] = draw_empty_component(mixture, offer.log_rest, rng)
            beliefs.reset(memory.belief, model.base)
            beliefs.absorb_site(memory.belief, rows, site, seen)
            beliefs.draw(memory.belief, mixture.beta, labels[site], rng)
        else:
            labels[site] = memory.components[option]
        counts[labels[site]] += 1
        if born:
            offer = list_components(mixture, memory.components, collapse)
        if born or labels[site] != old:
            after = dot(rows.x, site, mixture.beta, labels[site])
            add_column(residuals.precision, site, before - after, residuals.score)
        if residuals.effect.values.size:
            _draw_own_effect(site, seen, after, rows.y, residuals, rng)
