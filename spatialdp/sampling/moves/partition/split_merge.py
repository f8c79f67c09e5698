"""Split one cluster or merge two, by sequential allocation (Dahl and Newcomb 2022).

Two sites are picked. If they share a cluster, its sites are allocated one by one to two new ones
that those two found; if not, their clusters merge. The Metropolis ratio is exact.
"""

import math

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.move import EMPTY, NOTHING, STICKS, move
from spatialdp.sampling.moves.partition.allocation import allocate
from spatialdp.sampling.moves.partition.weights import arrange, update_partition_prior
from spatialdp.sampling.scores.correction import Correction
from spatialdp.sampling.scores.equations import Equations, Solution, regression_of


@move("split_merge", given=NOTHING, integrates=EMPTY, draws=STICKS)
def split_or_merge(chain: Chain) -> float:
    """The coefficients, `mu`, the weights and the spatial effect are integrated out."""
    prior, state, labels, rng = chain.partition, chain.state, chain.state.labels, chain.rng
    counts = prior.counts(labels, state.partition, rng)
    sizes = np.bincount(labels, minlength=prior.size)
    first, second = _pick_pair(labels, sizes, rng)
    splitting = bool(labels[first] == labels[second])
    other = int(np.argmin(sizes)) if splitting else labels[second]
    if first == second or (splitting and sizes[other] > 0):
        update_partition_prior(chain, counts)
        return math.nan

    involved = (labels == labels[first]) | (labels == labels[second])
    regression, rank = regression_of(chain, involved), prior.votes(state.partition).rank
    current = Solution(Equations(regression, labels))
    proposal = np.where(involved, labels[first], labels)
    merged = current if splitting else Solution(Equations(regression, proposal))
    rest = np.setdiff1d(np.flatnonzero(involved), [first, second], assume_unique=True)
    # Under a spatial prior, they follow the order in which that prior hands out labels.
    rest = rest[np.argsort(rank[rest])] if rank.size else rng.permutation(rest)
    members, sides = np.append([first, second], rest), (labels == other).astype(np.int64)
    log_allocation = allocate(chain.at(merged.at(state)), members, sides, splitting)
    if splitting:
        proposal[sides == 1] = other
    proposed = Solution(Equations(regression, proposal)) if splitting else merged

    accepted, arranged = False, arrange(chain, counts, proposal)
    if arranged is not None:
        gain = proposed.log_evidence - current.log_evidence + arranged.gain
        gain += -log_allocation if splitting else log_allocation
        if chain.accepts(gain + _log_pair(proposal, second) - _log_pair(labels, second)):
            (drawn := proposed.draw(state, rng)).relabel(arranged.new_label)
            accepted = Correction(chain).accepts(drawn)
            counts = arranged.counts if accepted else counts
    update_partition_prior(chain, counts)
    return accepted


def _pick_pair(labels: Array, sizes: Array, rng: Generator) -> tuple[int, int]:
    """Any site, then a site of any cluster, so that small clusters get their turn."""
    first, cluster, place = rng.random(3)
    occupied = np.flatnonzero(sizes)
    members = np.flatnonzero(labels == occupied[int(cluster * len(occupied))])
    return int(first * len(labels)), int(members[int(place * len(members))])


def _log_pair(labels: Array, second: int) -> float:
    """The log probability that `_pick_pair` gives a pair with this second site."""
    sizes = np.bincount(labels)
    return -math.log(len(labels) * np.count_nonzero(sizes) * sizes[labels[second]])
