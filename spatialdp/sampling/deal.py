"""Deal sites out, one by one, between two clusters: the proposal of a split."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.priors.base_measure import BaseState
from spatialdp.priors.votes import Votes
from spatialdp.sampling import beliefs
from spatialdp.sampling.beliefs import Belief, SiteMean, belief_for
from spatialdp.sampling.likelihood import Rows


class Deal(NamedTuple):
    members: Array
    """The sites in their turn. The first two found sides 0 and 1."""
    side: Array
    """Sites: the side of each member."""
    drawn: bool
    """Whether the sides are to be drawn, or are given."""


class Separate(NamedTuple):
    """A regression in which the sites are independent, each with its own `variance`."""

    rows: Rows
    variance: Array
    base: BaseState


def deal_sites(deal: Deal, model: Separate, votes: Votes, rng: Generator) -> float:
    """The log probability of the members' sides, each given those before it.

    Each side's coefficients are integrated over the base measure.
    """
    sides, trials = ((belief_for(len(model.base.mu)), belief_for(len(model.base.mu))) for _ in "ab")
    return _deal(deal, model, votes, sides, trials, np.full(len(deal.side), -1), rng)


@compiled_in_place
def _deal(
    deal: Deal,
    model: Separate,
    votes: Votes,
    sides: tuple[Belief, Belief],
    trials: tuple[Belief, Belief],
    dealt: Array,
    rng: Generator,
) -> float:
    rows, log_probability, on_second = model.rows, 0.0, 0
    for k in range(2):
        beliefs.reset(sides[k], model.base)
    for turn in range(deal.members.size):
        site, log_odds = deal.members[turn], 0.0
        seen = SiteMean(rows.y[site], model.variance[site], 1.0)
        for k in range(2):  # Try the site in a copy of each side's belief.
            beliefs.copy(sides[k], trials[k])
            log_odds += (2 * k - 1) * beliefs.absorb_site(trials[k], rows, site, seen)
        if turn < 2:
            deal.side[site] = turn
        else:
            chance = on_second / turn
            if votes.fresh.size:
                chance = _voted_chance(votes, site, dealt, chance, 2 / (2 + turn))
            log_odds += math.log(chance / (1 - chance))
            if deal.drawn:
                deal.side[site] = rng.random() * (1 + math.exp(-log_odds)) < 1
            log_probability -= np.logaddexp(0.0, -log_odds if deal.side[site] else log_odds)
        k = dealt[site] = deal.side[site]
        beliefs.copy(trials[k], sides[k])
        on_second += k
    return log_probability


@compiled_in_place
def _voted_chance(
    votes: Votes, site: int, dealt: Array, chance: float, least_fresh: float
) -> float:
    """The second side's chance, as the spatial prior would have it among the sites dealt so far."""
    first, second = 1.0, 1.0
    for a in range(votes.neighbors.shape[1]):
        if votes.neighbors[site, a] >= 0:
            first *= votes.factors[site, a] if dealt[votes.neighbors[site, a]] == 0 else 1.0
            second *= votes.factors[site, a] if dealt[votes.neighbors[site, a]] == 1 else 1.0
    if first + second == 2:
        return chance
    fresh = max(votes.fresh[site], least_fresh)
    return fresh * chance + (1 - fresh) * (second - 1) / (first + second - 2)
