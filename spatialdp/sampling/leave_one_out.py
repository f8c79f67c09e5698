"""What all other rows say of each row's linear predictor, in one draw. Nothing here is an update.

If the rows are normal with precision `P` and score `P r`, row `i` given the others has the mean
`y[i] - score[i] / P[i, i]` and the variance `1 / P[i, i]`. With `q` the precision of its site's
mean, `share` its part of its site's weight and `d` its own noise's precision,

    P[i, i] = d (1 - share) + q share²,   score[i] = q share (site's residual) + d (own deviation).

Coefficients that are integrated out, with covariance `C` given all rows, take `z' C z` off
`P[i, i]`, where `z` is the score of the covariates. The family adds the noise, by its own law.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Effect, Factor
from spatialdp.priors.base_measure import BaseState
from spatialdp.priors.votes import Tally, Votes, add_log_odds_of_votes, tally_for
from spatialdp.sampling import beliefs
from spatialdp.sampling.beliefs import Belief, SiteMean, dot
from spatialdp.sampling.labels import list_components, site_given_others, weigh_labels
from spatialdp.sampling.likelihood import Likelihood, Residual, Rows
from spatialdp.sampling.memory import LabelMemory, Model, unpack
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Predictor(NamedTuple):
    """A mixture of normals for each row, over its site's labels. Arrays are labels × rows."""

    log_weights: Array
    """Up to a constant for each row."""
    mean: Array
    variance: Array


class RowTerms(NamedTuple):
    """Labels × rows: each label's log odds given all rows, and the row's `P[i, i]` and score."""

    log_odds: Array
    precision: Array
    score: Array


class _Row(NamedTuple):
    """Its place among the deviations (-1: it has none), its `share`, and the root of its `d`."""

    deviation: int
    share: float
    root: float


def predictor_given_others(target: Target, state: State, rng: Generator) -> Predictor:
    """On the working scale, in the user's order of rows.

    The site's label and spatial effect are integrated out. So are the coefficients of a new
    cluster, and without clusters all of them: given those, rows of high leverage would make the
    harmonic mean over draws unstable.
    """
    likelihood, noise = target.likelihood, target.hyperparameters.noise(state.theta)
    factor, own = target.factor(state.theta), likelihood.row_weights / noise
    if target.partition is not None:
        model, memory = unpack(target, state, rng)
        shape = np.count_nonzero(model.mixture.counts) + 1, len(own)
        found = RowTerms(np.full(shape, -np.inf), np.ones(shape), np.zeros(shape))
        _over_labels(model, memory, likelihood.order, likelihood.shares, np.sqrt(own), found)
    elif target.covariance.latent:
        effect = factor.condition_on_effect(target.residual(state).sites, rng)
        found = _given_other_effects(likelihood, effect, noise, state.base)
    else:
        found = _over_coefficients(likelihood, factor, noise, state.base)
    return as_predictor(target, state, found)


def as_predictor(target: Target, state: State, found: RowTerms) -> Predictor:
    own = target.likelihood.row_weights / target.hyperparameters.noise(state.theta)
    precision = np.maximum(found.precision, 1e-300)
    error, y = found.score / precision, target.family.working_rows(state.latent).response
    # Dividing by the row's own density takes it out of the odds.
    log_weights = found.log_odds + (found.score * error - np.log(precision)) / 2
    return Predictor(log_weights, y - error, np.maximum(1 / precision - 1 / own, 0))


def odds_given_others(target: Target, state: State) -> tuple[Array, Array]:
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


@compiled_in_place
def _add_votes(labels: Array, votes: Votes, tally: Tally, occupied: Array, log_odds: Array) -> None:
    for site in range(labels.size):
        add_log_odds_of_votes(site, labels, votes, tally, occupied, log_odds[site])


def _over_coefficients(
    likelihood: Likelihood, factor: Factor, noise: float, base: BaseState
) -> RowTerms:
    site, shares, own = likelihood.site_of_row, likelihood.shares, likelihood.row_weights / noise
    columns = map(Residual, likelihood.means.T.copy(), likelihood.within.T)
    scores = np.array([likelihood.score(column, factor, noise) for column in columns])
    values, rows = likelihood.means[site], likelihood.deviating
    values[rows] += likelihood.within / np.sqrt(likelihood.row_weights[rows, None])
    products, z = scores @ values, scores[:-1]
    gain = np.linalg.solve(products[:-1, :-1] + np.diag(base.common_precision), z)
    score = scores[-1] - (products[:-1, -1] + base.common_mean * base.common_precision) @ gain
    precision = own * (1 - shares) + factor.precision.diagonal[site] * shares**2
    return RowTerms(np.zeros((1, 1)), (precision - (z * gain).sum(axis=0))[None], score[None])


def _given_other_effects(
    likelihood: Likelihood, effect: Effect, noise: float, base: BaseState
) -> RowTerms:
    """Given the whole effect, the coefficients are `N(b, C)`.

    Freeing it at one site changes that site's mean from an observation of precision `d` to another
    of precision `q`, which is a change of rank one in `C`.
    """
    means, y, within, within_y, _ = likelihood.columns(noise)
    x, within_x, d = means[:, :-1], within[:, :-1], likelihood.site_weights / noise
    covariance = np.linalg.inv(
        (x.T * d) @ x + within_x.T @ within_x + np.diag(base.common_precision)
    )
    linear = x.T @ (d * (y - effect.values)) + within_x.T @ within_y
    b = covariance @ (linear + base.common_mean * base.common_precision)
    prior_score = np.add.reduceat(
        effect.entries * effect.innovations[effect.rows], effect.start[:-1]
    )
    held = y - effect.values - x @ b
    freed, q = held + prior_score * effect.variance, 1 / (1 / d + effect.variance)
    towards = x @ covariance
    damping = 1 / (1 + (q - d) * (towards * x).sum(axis=1))
    step, shrink = damping * (q * freed - d * held), damping * (q - d)

    site, shares, rows = likelihood.site_of_row, likelihood.shares, likelihood.deviating
    own = likelihood.row_weights / noise
    z, score = (q[site] * shares)[:, None] * x[site], q[site] * shares * freed[site]
    z[rows] += np.sqrt(own[rows, None]) * within_x
    score[rows] += np.sqrt(own[rows]) * (within_y - within_x @ b)
    along = (z * towards[site]).sum(axis=1)
    precision = own * (1 - shares) + q[site] * shares**2
    precision -= ((z @ covariance) * z).sum(axis=1) - shrink[site] * along**2
    return RowTerms(np.zeros((1, 1)), precision[None], (score - along * step[site])[None])


@compiled_in_place
def _over_labels(
    model: Model, memory: LabelMemory, order: Array, shares: Array, roots: Array, out: RowTerms
) -> None:
    """Fill in `out` for each cluster that another site has, and in its last line for a new one."""
    rows, mixture, belief = model.rows, model.mixture, memory.belief
    labels, counts, last = mixture.labels, mixture.counts, len(out.score) - 1
    offer = list_components(mixture, memory.components, True)
    for site in range(labels.size):
        seen = site_given_others(
            site, dot(rows.x, site, mixture.beta, labels[site]), model.residuals
        )
        counts[labels[site]] -= 1
        alone = counts[labels[site]] == 0
        if alone:
            offer = list_components(mixture, memory.components, True)
        best = weigh_labels(site, seen, model, memory, offer)
        beliefs.reset(belief, model.base)
        beliefs.absorb_site(belief, rows, site, seen)
        first, stop = rows.start[site], rows.start[site + 1]
        for place in range(first, stop) if first < stop else range(site, site + 1):
            i = order[place]
            row = _Row(place if first < stop else -1, shares[i], roots[i])
            precision = row.root**2 * (1 - row.share) + row.share**2 / seen.variance
            for option in range(offer.listed):
                beta = mixture.beta[memory.components[option]]
                out.log_odds[option, i] = memory.log_odds[option] - best
                out.precision[option, i] = precision
                out.score[option, i] = _score(site, row, seen, rows, beta)
            out.log_odds[last, i] = memory.log_odds[offer.listed] - best
            out.precision[last, i] = _precision_if_new(
                site, row, seen, rows, model.base, belief, precision
            )
            out.score[last, i] = _score(site, row, seen, rows, belief.mean)
        counts[labels[site]] += 1
        if alone:
            offer = list_components(mixture, memory.components, True)


@compiled_in_place
def _score(site: int, row: _Row, seen: SiteMean, rows: Rows, beta: Array) -> float:
    residual, deviation = seen.y, 0.0
    for a in range(beta.size):
        residual -= rows.x[site, a] * beta[a]
    if row.deviation >= 0:
        deviation = rows.within_y[row.deviation]
        for a in range(beta.size):
            deviation -= rows.within_x[row.deviation, a] * beta[a]
    return row.share * residual / seen.variance + row.root * deviation


@compiled_in_place
def _precision_if_new(
    site: int, row: _Row, seen: SiteMean, rows: Rows, base: BaseState, belief: Belief, known: float
) -> float:
    """`P[i, i]` with coefficients from `belief`, where it is `known` for fixed coefficients."""
    z, prior_variance, explained = belief.gain, 0.0, 0.0
    for a in range(z.size):
        z[a] = row.share * rows.x[site, a] / seen.variance
        if row.deviation >= 0:
            z[a] += row.root * rows.within_x[row.deviation, a]
        prior_variance += z[a] ** 2 / base.precision[a]
    # With covariates in the thousands the subtraction can lose every digit. What the base measure
    # alone would give is a lower bound, and is exact for a site of one row.
    least = known / (1 + prior_variance / known)
    if rows.start[site + 1] - rows.start[site] < 2:
        return least
    for a in range(z.size):
        for b in range(z.size):
            explained += z[a] * belief.covariance[a, b] * z[b]
    return max(known - explained, least)
