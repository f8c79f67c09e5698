"""Propose a new label for a whole patch of sites, under a prior in which neighbours vote.

A site that comes early in the vote is held in place by the many later ones that follow it, so one
label at a time moves a long border very slowly. Here one site changes its label, and each later
site follows by `follow_change`. Their prior then cancels against the proposal, whatever the size of
the patch. A change to an empty component founds a region, and its reverse dissolves one.

Most large patches are refused, so each attempt has a limit at which it gives up. The reverse
proposal moves the same sites, and so meets the same limit.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, chance_of_label, follow_change
from spatialdp.sampling.mixture import Mixture

_MOST_FRESH, _FRESH_SITES = 0.5, 80
_DE_BRUIJN = 0x077CB531
_LOWEST_BIT = np.argsort([(_DE_BRUIJN << bit) % 2**32 >> 27 for bit in range(32)])
"""A word's lowest bit, times that number, has five leading bits that look up its place here."""


class Patch(NamedTuple):
    """Working memory for a proposal. Between proposals, its labels equal the state's."""

    labels: Array
    moved: Array
    """The sites whose labels differ from the state's, in its leading entries."""
    order: Array
    """The site of each rank."""
    words: Array
    used: Array
    """The ranks that have yet to follow, as bits: 32 to a word, and a bit for each word in use."""
    outcomes: Array
    """How many were accepted and proposed, for patches and then for regroupings."""

    def acceptance(self) -> tuple[float, ...]:
        return tuple(taken / made if made else math.nan for taken, made in self.outcomes.tolist())


def patch_for(mixture: Mixture) -> Patch:
    sites, order = len(mixture.labels), np.empty_like(mixture.votes.rank)
    order[mixture.votes.rank] = np.arange(sites)
    bits = np.zeros(sites // 32 + 1, np.int64), np.zeros(sites // 1024 + 1, np.int64)
    return Patch(mixture.labels.copy(), np.empty(sites, np.int64), order, *bits, np.zeros((2, 2)))


@inlined
def chance_of_fresh_offer(prior_chance: float, sites: int) -> float:
    """How often a founder is offered a label from the weights, and not a neighbour's.

    It has a floor, as a town may belong to a distant cluster against long prior odds, and can leave
    that only as often as it is offered it.
    """
    return min(max(math.sqrt(prior_chance), _FRESH_SITES / sites), _MOST_FRESH)


@inlined
def propose_label(
    labels: Array, proposal: Array, site: int, votes: Votes, tally: Tally, rng: Generator
) -> float:
    """Offer a site an earlier neighbour's label, or one from the weights.

    Returns the log of its prior ratio over the proposal's ratio.
    """
    near = min(votes.rank[site], votes.neighbors.shape[1])
    fresh = chance_of_fresh_offer(votes.fresh[site], labels.size) if near else 1.0
    u = rng.random()
    if u < fresh:
        u /= fresh
        for k in range(tally.weights.size):
            proposal[site], u = k, u - tally.weights[k]
            if u < 0:
                break
    else:
        slot = min(int(near * (u - fresh) / (1 - fresh)), near - 1)
        proposal[site] = labels[votes.neighbors[site, slot]]
    if proposal[site] == labels[site]:
        return 0.0
    there, back = fresh * tally.weights[proposal[site]], fresh * tally.weights[labels[site]]
    for a in range(near):
        there += (1 - fresh) / near * (labels[votes.neighbors[site, a]] == proposal[site])
        back += (1 - fresh) / near * (labels[votes.neighbors[site, a]] == labels[site])
    old = chance_of_label(labels, votes, site, tally)
    return math.log(chance_of_label(proposal, votes, site, tally) / there * back / old)


@inlined
def follow(mixture: Mixture, patch: Patch, founder: int, limit: int, rng: Generator) -> int:
    """Let the later sites follow the label proposed for `founder`. Returns how many sites moved.

    It gives up once that is more than the `limit`.
    """
    labels, votes, tally = mixture.labels, mixture.votes, mixture.tally
    moved, site = 0, founder if patch.labels[founder] != labels[founder] else -1
    while site >= 0:
        if patch.labels[site] != labels[site]:
            patch.moved[moved], moved = site, moved + 1
            if moved > limit:
                break
            for link in range(votes.start[site], votes.start[site + 1]):
                rank = votes.followers[link]
                patch.words[rank >> 5] |= 1 << (rank & 31)
                patch.used[rank >> 10] |= 1 << (rank >> 5 & 31)
        site = _take_earliest(patch, votes.rank[site])
        if site >= 0:
            patch.labels[site] = follow_change(labels, patch.labels, votes, site, tally, rng)
    for group in range(patch.used.size if moved > limit else 0):
        while patch.used[group]:
            patch.words[32 * group + _lowest(patch.used[group])] = 0
            patch.used[group] &= patch.used[group] - 1
    return moved


@inlined
def _lowest(word: int) -> int:
    return _LOWEST_BIT[((word & -word) * _DE_BRUIJN >> 27) & 31]


@inlined
def _take_earliest(patch: Patch, after: int) -> int:
    """The first waiting site, or -1. All come `after` a rank."""
    for group in range(after >> 10, patch.used.size):
        if patch.used[group]:
            word = 32 * group + _lowest(patch.used[group])
            rank = 32 * word + _lowest(patch.words[word])
            patch.words[word] &= patch.words[word] - 1
            if not patch.words[word]:
                patch.used[group] &= patch.used[group] - 1
            return patch.order[rank]
    return -1
