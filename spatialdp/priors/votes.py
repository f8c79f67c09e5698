"""The compiled arithmetic of the spatial prior, in which earlier neighbours vote on a label.

Site `s` takes label `k` with probability

    fresh[s] * weights[k] + (1 - fresh[s]) * vote[k] / sum(vote),

where `vote[k]` is one less than the product of `pull` over its earlier neighbours labelled `k`.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator


class Votes(NamedTuple):
    fresh: Array
    neighbors: Array
    pull: Array
    """Sites × neighbours, like `neighbors`."""
    start: Array
    links: Array
    """Site `s` votes at the flat positions `links[start[s]:start[s + 1]]` of `neighbors`."""
    rank: Array


_NONE = np.empty(0, dtype=np.int64)
NO_VOTES = Votes(np.empty(0), _NONE.reshape(0, 0), np.empty((0, 0)), _NONE, _NONE, _NONE)
"""For a prior under which every site draws its label from the weights."""


def workspace(size: int) -> Array:
    """Rows of: a tally of pulls and a running product, both 1 at rest; its log; the weights."""
    work = np.ones((4, size))
    work[2] = 0
    return work


@leaf
def _tally(labels: Array, votes: Votes, site: int, skip: int, work: Array) -> float:
    """Multiply the neighbours' pulls into the tally, and return the sum of the votes."""
    total = 0.0
    for a in range(votes.neighbors.shape[1]):
        if a != skip and votes.neighbors[site, a] >= 0:
            label = labels[votes.neighbors[site, a]]
            total += work[0, label] * (votes.pull[site, a] - 1)
            work[0, label] *= votes.pull[site, a]
    return total


@leaf
def copy_chance(labels: Array, votes: Votes, site: int, work: Array) -> float:
    """The share of the votes that goes to the site's own label."""
    total = _tally(labels, votes, site, -1, work)
    own = work[0, labels[site]] - 1
    for a in range(votes.neighbors.shape[1]):
        work[0, labels[votes.neighbors[site, a]]] = 1.0
    return own / total if own > 0 else 0.0


@leaf
def copy_chances(labels: Array, votes: Votes, work: Array, out: Array) -> None:
    for site in range(labels.size):
        out[site] = copy_chance(labels, votes, site, work)


@leaf
def draw_fresh_counts(
    labels: Array, log_weights: Array, votes: Votes, work: Array, counts: Array, rng: Generator
) -> None:
    """Draw which sites took their label from the weights, and count them by label."""
    for k in range(counts.size):
        counts[k], work[3, k] = 0, math.exp(log_weights[k])
    for site in range(labels.size):
        drawn = votes.fresh[site] * work[3, labels[site]]
        copied = (1 - votes.fresh[site]) * copy_chance(labels, votes, site, work)
        counts[labels[site]] += rng.random() * (drawn + copied) <= drawn


@leaf
def _multiply(work: Array, label: int, factor: float) -> None:
    work[1, label] *= factor
    if not 1e-100 < work[1, label] < 1e100:
        work[2, label] += math.log(work[1, label])
        work[1, label] = 1.0


@leaf
def add_vote_scores(
    site: int, labels: Array, votes: Votes, work: Array, options: Array, listed: int, scores: Array
) -> None:
    """Add the votes' part of the log conditional of a site's label. `work[3]` has the weights.

    A label bears on the site's own vote and on those of the later sites that it votes at. All is
    relative to a label that none of them has, so a new component's score stays as it is.
    """
    width = votes.neighbors.shape[1]
    for link in range(votes.start[site], votes.start[site + 1]):
        later, slot = divmod(votes.links[link], width)
        total, pull, own = (
            _tally(labels, votes, later, slot, work),
            votes.pull[later, slot],
            labels[later],
        )
        drawn, rest, held = votes.fresh[later] * work[3, own], 1 - votes.fresh[later], work[0, own]
        inverse = 1 / (drawn + rest * (held - 1) / (total + pull - 1))
        _multiply(
            work, own, (drawn + rest * (held * pull - 1) / (total + held * (pull - 1))) * inverse
        )
        work[0, own] = 1.0
        for a in range(width):
            label = labels[votes.neighbors[later, a]]
            if work[0, label] != 1:
                share = (held - 1) / (total + work[0, label] * (pull - 1))
                _multiply(work, label, (drawn + rest * share) * inverse)
                work[0, label] = 1.0
    total, odds = _tally(labels, votes, site, -1, work), 1 / votes.fresh[site] - 1
    for option in range(listed):
        k = options[option]
        if work[0, k] != 1:
            work[1, k] *= 1 + odds * (work[0, k] - 1) / (total * max(work[3, k], 1e-150))
        if work[1, k] != 1 or work[2, k] != 0:
            scores[option] += math.log(work[1, k]) + work[2, k]
        work[0, k], work[1, k], work[2, k] = 1.0, 1.0, 0.0
