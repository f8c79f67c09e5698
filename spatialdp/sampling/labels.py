"""Categorical Gibbs updates of the labels, and the leave-one-out densities they imply.

With `Q = S⁻¹` and `g = Q (y - m)`, site `s` given all others is normal with mean
`y[s] - g[s] / Q[s, s]` and variance `1 / Q[s, s]`. A changed label changes `g` by one column of
`Q`, so a sweep needs no factorisation.

The components that no other site uses can be taken together, with their coefficients integrated
over the base measure (Neal 2000, algorithm 2). That is faster, and new clusters are born with
coefficients that suit their site.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import (
    Effect,
    Precision,
    add_column,
    effect_given_others,
    move_effect,
)
from spatialdp.priors.votes import Votes, add_vote_scores, workspace
from spatialdp.sampling import gaussian
from spatialdp.sampling.gaussian import dot
from spatialdp.sampling.likelihood import Rows


class Mixture(NamedTuple):
    """The arrays that the compiled updates change in place."""

    labels: Array
    beta: Array
    mu: Array
    log_weights: Array
    counts: Array
    g: Array
    votes: Votes
    effect: Effect


class Scratch(NamedTuple):
    """Working space: the components on offer to a site, their scores, and so on."""

    options: Array
    scores: Array
    belief: Array
    work: Array
    fresh_counts: Array


def scratch_for(mixture: Mixture) -> Scratch:
    size, terms = mixture.beta.shape
    options, scores, belief = (
        np.empty(size + 1, np.int64),
        np.empty(size + 1),
        np.empty((terms + 2, terms)),
    )
    work = workspace(size)
    work[3] = np.exp(mixture.log_weights)
    return Scratch(options, scores, belief, work, np.empty(size, np.int64))


@leaf
def _list_options(mixture: Mixture, options: Array, collapse: bool) -> tuple[int, float]:
    """List the components to score one by one. Returns their number and the rest's log weight."""
    listed, rest = 0, 0.0
    for k in range(mixture.counts.size):
        if mixture.counts[k] > 0 or not collapse:
            options[listed] = k
            listed += 1
        elif mixture.log_weights[k] > -700:
            rest += math.exp(mixture.log_weights[k])
    options[listed] = -1
    return listed, math.log(rest) if rest > 0 else -np.inf


@leaf
def _score_options(
    site: int,
    y: float,
    q: float,
    rows: Rows,
    noise: float,
    mixture: Mixture,
    tau: float,
    scratch: Scratch,
    listed: int,
    log_rest: float,
) -> float:
    """Score each listed component, then a new one, for a site whose mean is `N(y, 1 / q)`.

    Returns the highest score.
    """
    first, last = rows.start[site], rows.start[site + 1]
    if first < last:
        gaussian.reset(scratch.belief, mixture.mu, tau)
        best = log_rest + gaussian.absorb_site(scratch.belief, rows, site, y, 1 / q, noise)
    else:
        error, length = y, 0.0
        for a in range(mixture.mu.size):
            error -= rows.x[site, a] * mixture.mu[a]
            length += rows.x[site, a] ** 2
        inflation = 1 + q * length / tau
        best = log_rest - 0.5 * (math.log(inflation) + q * error**2 / inflation)
    scratch.scores[listed] = best
    for option in range(listed):
        k = scratch.options[option]
        squares = q * (y - dot(rows.x, site, mixture.beta, k)) ** 2
        for row in range(first, last):
            squares += (rows.within_y[row] - dot(rows.within_x, row, mixture.beta, k)) ** 2 / noise
        scratch.scores[option] = mixture.log_weights[k] - 0.5 * squares
    if mixture.votes.fresh.size:
        add_vote_scores(
            site,
            mixture.labels,
            mixture.votes,
            scratch.work,
            scratch.options,
            listed,
            scratch.scores,
        )
    for option in range(listed):
        best = max(best, scratch.scores[option])
    return best


@leaf
def _empty_component(mixture: Mixture, log_rest: float, rng: Generator) -> int:
    u, chosen = rng.random(), -1
    for k in range(mixture.counts.size):
        if mixture.counts[k] == 0 and mixture.log_weights[k] > -700 and u >= 0:
            u -= math.exp(mixture.log_weights[k] - log_rest)
            chosen = k
    return chosen


@leaf
def _choose(weights: Array, count: int, current: int, rng: Generator) -> int:
    """Metropolised Gibbs (Liu 1996): it keeps the law of a plain draw, and moves more often."""
    others = 0.0
    for option in range(count):
        others += weights[option] if option != current else 0.0
    u = rng.random() * others
    for option in range(count):
        if option != current and weights[option] > 0:
            u -= weights[option]
            if u < 0:
                back = others - weights[option] + weights[current]
                return option if -u * back < weights[option] * others else current
    return current


@leaf
def _site_given_others(
    site: int, fitted: float, precision: Precision, mixture: Mixture, inflation: float
) -> tuple[float, float]:
    """A site's response less the effect that the others predict there, and its precision."""
    q = precision.diagonal[site]
    y = fitted + mixture.g[site] / q
    if mixture.effect.values.size == 0:
        return y, q / inflation
    variance = inflation / q + mixture.effect.variance[site]
    return y - effect_given_others(mixture.effect, site), 1 / variance


@leaf
def sweep_labels(
    rows: Rows,
    precision: Precision,
    noise: float,
    mixture: Mixture,
    tau: float,
    scratch: Scratch,
    collapse: bool,
    inflation: float,
    rng: Generator,
) -> None:
    """Draw each site's label in turn from its conditional distribution.

    The covariance is `inflation` times the one behind `precision`, `noise` and `g`.
    With `collapse`, the coefficients of empty components are stale afterwards.
    """
    labels, counts, scores = mixture.labels, mixture.counts, scratch.scores
    listed, log_rest = _list_options(mixture, scratch.options, collapse)
    noise *= inflation
    for site in range(labels.size):
        fitted = dot(rows.x, site, mixture.beta, labels[site])
        y, q = _site_given_others(site, fitted, precision, mixture, inflation)
        counts[labels[site]] -= 1
        if collapse and counts[labels[site]] == 0:
            listed, log_rest = _list_options(mixture, scratch.options, collapse)
        best = _score_options(site, y, q, rows, noise, mixture, tau, scratch, listed, log_rest)
        current = listed
        for option in range(listed + 1):
            # Anything below exp(-40) of the best is lost in rounding.
            scores[option] = math.exp(scores[option] - best) if scores[option] > best - 40 else 0.0
            if scratch.options[option] == labels[site]:
                current = option
        option = _choose(scores, listed + 1, current, rng)
        born = option == listed
        label = _empty_component(mixture, log_rest, rng) if born else scratch.options[option]
        counts[label] += 1
        if born:
            gaussian.reset(scratch.belief, mixture.mu, tau)
            gaussian.absorb_site(scratch.belief, rows, site, y, 1 / q, noise)
            gaussian.draw(scratch.belief, mixture.beta, label, rng)
            listed, log_rest = _list_options(mixture, scratch.options, collapse)
        if born or label != labels[site]:
            labels[site] = label
            add_column(precision, site, fitted - dot(rows.x, site, mixture.beta, label), mixture.g)
        if mixture.effect.values.size:
            variance, error = (
                mixture.effect.variance[site],
                y - dot(rows.x, site, mixture.beta, label),
            )
            sd = math.sqrt(variance * q * inflation / precision.diagonal[site])
            change = rows.y[site] - y + variance * q * error + sd * rng.standard_normal()
            move_effect(mixture.effect, site, change)
            rows.y[site] -= change
            add_column(precision, site, -change, mixture.g)


@leaf
def _row_density(
    site: int,
    row: int,
    y: float,
    q: float,
    rows: Rows,
    noise: float,
    coefficients: Array,
    k: int,
    tau: float,
    uncertain: bool,
) -> float:
    """A row's log density given all other rows, if its site has `coefficients[k]`.

    If `uncertain`, `coefficients` is the belief given the whole site, and is integrated over.
    """
    repeated = rows.start[site + 1] - rows.start[site]
    share = 1 / max(repeated, 1)
    precision = (1 - share) / noise + q * share**2
    score = q * share * (y - dot(rows.x, site, coefficients, k))
    if repeated:
        score += (rows.within_y[row] - dot(rows.within_x, row, coefficients, k)) / noise
    if uncertain:
        p = rows.x.shape[1]
        for a in range(p):
            within = rows.within_x[row, a] / noise if repeated else 0.0
            coefficients[p + 1, a] = q * share * rows.x[site, a] + within
        # With covariates in the thousands the subtraction can lose every digit. What the base
        # measure alone would give is a lower bound, and is exact for a site of one row.
        least = precision / (1 + dot(coefficients, p + 1, coefficients, p + 1) / (tau * precision))
        for a in range(p):
            precision -= coefficients[p + 1, a] * dot(coefficients, a, coefficients, p + 1)
        precision = max(precision, least) if repeated > 1 else least
    return 0.5 * (math.log(precision / (2 * math.pi)) - score**2 / precision)


@leaf
def leave_one_out(
    rows: Rows,
    precision: Precision,
    noise: float,
    mixture: Mixture,
    tau: float,
    scratch: Scratch,
    out: Array,
) -> None:
    """Each row's log density given the other rows, with its site's label summed out.

    The inverse of that density is the mean, over the label's conditional distribution, of the
    inverse of the density given the label. Rows come out sorted by site.
    """
    labels, counts, scores = mixture.labels, mixture.counts, scratch.scores
    listed, log_rest = _list_options(mixture, scratch.options, True)
    for site in range(labels.size):
        fitted = dot(rows.x, site, mixture.beta, labels[site])
        y, q = _site_given_others(site, fitted, precision, mixture, 1.0)
        counts[labels[site]] -= 1
        alone = counts[labels[site]] == 0
        if alone:
            listed, log_rest = _list_options(mixture, scratch.options, True)
        best = _score_options(site, y, q, rows, noise, mixture, tau, scratch, listed, log_rest)
        total = 0.0
        for option in range(listed + 1):
            total += math.exp(scores[option] - best)
        gaussian.reset(scratch.belief, mixture.mu, tau)
        gaussian.absorb_site(scratch.belief, rows, site, y, 1 / q, noise)
        first, last = rows.start[site], rows.start[site + 1]
        if first == last:
            first, last = site, site + 1
        for row in range(first, last):
            inverse = -np.inf
            for option in range(listed + 1):
                new = option == listed
                source = scratch.belief if new else mixture.beta
                k = mixture.mu.size if new else scratch.options[option]
                density = _row_density(site, row, y, q, rows, noise, source, k, tau, new)
                inverse = np.logaddexp(inverse, scores[option] - density)
            out[row] = best + math.log(total) - inverse
        counts[labels[site]] += 1
        if alone:
            listed, log_rest = _list_options(mixture, scratch.options, True)
