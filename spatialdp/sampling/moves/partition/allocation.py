"""Allocate sites one by one to either of two clusters: the proposal of a split."""

import math

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Votes
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.mixture import Mixture
from spatialdp.sampling.scores import collapsed


def allocate(merged: Chain, members: Array, sides: Array, drawn: bool) -> float:
    """The log probability of the members' `sides` (sites), which are `drawn` or else given.

    The first two found sides 0 and 1. Each site is taken as it is given all others at the `merged`
    fit, so that a split and its merge see the same. The coefficients are integrated out.
    """
    factor, residual, p = merged.factor, merged.residual().sites, merged.design.clustered
    units, likelihood = merged.likelihood.units(merged.noise), merged.likelihood
    variance = factor.site_variance
    y, precisions = units[:, -1] - units[:, p:-1] @ merged.state.shared, np.ones(len(units))
    y[: len(sides)] += variance * factor.solve(residual) - residual
    precisions[: len(sides)] = 1 / variance
    order = np.argsort(likelihood.site_of_unit, kind="stable")
    rows = units[:, :p].copy(), y, precisions, order, likelihood.start + np.arange(len(sides) + 1)
    score = collapsed.collapsed_score(mixture := merged.mixture())
    collapsed.fill(score, collapsed.Rows(*rows), mixture)
    return _allocate(score, mixture, members, sides, drawn, np.full(len(sides), -1), merged.rng)


@compiled_in_place
def _allocate(
    score: collapsed.Collapsed,
    mixture: Mixture,
    members: Array,
    sides: Array,
    drawn: bool,
    placed: Array,
    rng: Generator,
) -> float:
    """The score's slots have the two sides, and each of those with the next site."""
    sums, first, log_probability, on_second = score.sums, mixture.counts.size, 0.0, 0
    precision = mixture.base.precision
    score.logs[first + 1] = collapsed.log_evidence(score, first, precision)
    for turn in range(members.size):
        site, log_odds = members[turn], score.logs[first] - score.logs[first + 1]
        for k in range(2):
            for entry in range(sums.shape[1]):
                sums[first + 2 + k, entry] = sums[first + k, entry] + score.of_sites[site, entry]
            log_odds += (2 * k - 1) * collapsed.log_evidence(score, first + 2 + k, precision)
        if turn < 2:
            sides[site] = turn
        else:
            chance = on_second / turn
            if mixture.votes.fresh.size:
                chance = _voted_chance(mixture.votes, site, placed, chance, 2 / (2 + turn))
            log_odds += math.log(chance / (1 - chance))
            if drawn:
                sides[site] = rng.random() * (1 + math.exp(-log_odds)) < 1
            log_probability -= np.logaddexp(0.0, -log_odds if sides[site] else log_odds)
        k = placed[site] = sides[site]
        collapsed.copy_row(sums, first + 2 + k, first + k)
        score.logs[first + k], on_second = score.logs[first + 2 + k], on_second + k
    return log_probability


@inlined
def _voted_chance(votes: Votes, site: int, placed: Array, chance: float, least: float) -> float:
    """The second side's chance, as the spatial prior would have it among the sites so far.

    A site draws afresh, by the `chance` that it is given, with at `least` this probability.
    """
    first, second = 1.0, 1.0
    for a in range(votes.neighbors.shape[1]):
        if votes.neighbors[site, a] >= 0:
            first *= votes.factors[site, a] if placed[votes.neighbors[site, a]] == 0 else 1.0
            second *= votes.factors[site, a] if placed[votes.neighbors[site, a]] == 1 else 1.0
    if first + second == 2:
        return chance
    fresh = max(votes.fresh[site], least)
    return fresh * chance + (1 - fresh) * (second - 1) / (first + second - 2)
