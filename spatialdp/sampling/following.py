"""Propose a new label for a whole patch of sites, under a prior in which neighbours vote.

A site that comes early in the vote is held in place by the many later ones that follow it, so one
label at a time moves a long border very slowly. Here one site changes its label, and each later
site follows by `follow_change`. Their prior then cancels against the proposal, whatever the size of
the patch. A change to an empty component founds a region, and its reverse dissolves one.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, chance_of_label, follow_change

_BLOCK = 64


class Queue(NamedTuple):
    """The sites that have yet to follow, in the `order` of the vote."""

    order: Array
    waiting: Array
    blocks: Array
    """A mask by rank, and how many of each `_BLOCK` ranks it has."""


class Patch(NamedTuple):
    """Working memory for a proposal. Between proposals, its labels equal the state's."""

    labels: Array
    moved: Array
    """The sites whose labels differ from the state's, in its leading entries."""
    queue: Queue


def patch_for(labels: Array, votes: Votes) -> Patch:
    sites = len(labels)
    queue = Queue(np.argsort(votes.rank), np.zeros(sites, bool), np.zeros(sites // _BLOCK + 1, int))
    return Patch(labels.copy(), np.empty(sites, np.int64), queue)


@inlined
def follow(
    labels: Array, patch: Patch, founder: int, votes: Votes, tally: Tally, rng: Generator
) -> int:
    """Let the later sites follow the label proposed for `founder`. Returns how many sites moved."""
    moved, site = 0, founder if patch.labels[founder] != labels[founder] else -1
    while site >= 0:
        if patch.labels[site] != labels[site]:
            patch.moved[moved], moved = site, moved + 1
            for link in range(votes.start[site], votes.start[site + 1]):
                _enqueue(patch.queue, votes.rank[votes.links[link] // votes.neighbors.shape[1]])
        site = _take_earliest(patch.queue, votes.rank[site])
        if site >= 0:
            patch.labels[site] = follow_change(labels, patch.labels, votes, site, tally, rng)
    return moved


@inlined
def settle(labels: Array, patch: Patch, moved: int, accepted: bool) -> None:
    """Make the state's labels and the proposal's equal again."""
    for site in patch.moved[:moved]:
        label = patch.labels[site] if accepted else labels[site]
        patch.labels[site] = labels[site] = label


@inlined
def _enqueue(queue: Queue, rank: int) -> None:
    queue.blocks[rank // _BLOCK] += not queue.waiting[rank]
    queue.waiting[rank] = True


@inlined
def _take_earliest(queue: Queue, after: int) -> int:
    """The first waiting site, or -1. All come `after` a rank."""
    for block in range(after // _BLOCK, queue.blocks.size):
        if queue.blocks[block]:
            rank = max(block * _BLOCK, after)
            while not queue.waiting[rank]:
                rank += 1
            queue.waiting[rank] = False
            queue.blocks[block] -= 1
            return queue.order[rank]
    return -1


@inlined
def propose_label(
    labels: Array, proposal: Array, site: int, votes: Votes, tally: Tally, rng: Generator
) -> float:
    """Offer a site an earlier neighbour's label, or one from the weights.

    Returns the log of its prior ratio over the proposal's ratio.
    """
    near, fresh = min(votes.rank[site], votes.neighbors.shape[1]), votes.fresh[site] ** (1 / 3)
    fresh = min(max(fresh, 0.02), 0.7) if near else 1.0
    if rng.random() < fresh:
        u = rng.random()
        for k in range(tally.weights.size):
            if u >= 0:
                proposal[site], u = k, u - tally.weights[k]
    else:
        proposal[site] = labels[votes.neighbors[site, int(near * rng.random())]]
    if proposal[site] == labels[site]:
        return 0.0
    there, back = fresh * tally.weights[proposal[site]], fresh * tally.weights[labels[site]]
    for a in range(near):
        there += (1 - fresh) / near * (labels[votes.neighbors[site, a]] == proposal[site])
        back += (1 - fresh) / near * (labels[votes.neighbors[site, a]] == labels[site])
    old = chance_of_label(labels, votes, site, tally)
    return math.log(chance_of_label(proposal, votes, site, tally) / there * back / old)
