"""Split a region as the prior would, or merge two whole.

Two regions with one relationship have a border that wanders freely, and that seldom reaches the
edge of a large map. A merge removes it at once. Its reverse gives a founder an empty component, and
allocates the cluster's later sites to that or their old one, by the prior's own odds. So the prior
all but cancels, however long the border, and the evidence decides.
"""

import math

from spatialdp._jit import inlined, inner
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, chance_of_label
from spatialdp.sampling.mixture import Mixture, pick_empty_component
from spatialdp.sampling.proposals.following import Patch

_FOUNDERS = 128
"""A founder is among this many first sites, with a chance that is about inverse to its rank."""


@inner
def propose_regrouping(mixture: Mixture, patch: Patch, rng: Generator) -> tuple[int, float]:
    """Fill in the patch. Returns its size, and the log of its prior ratio over the proposal's."""
    labels, _, log_weights, counts, _, votes, tally, _, _ = mixture
    ranks, clusters, spare = min(labels.size, _FOUNDERS), 0, 0.0
    for k in range(counts.size):
        clusters, spare = clusters + (counts[k] > 0), spare + tally.weights[k] * (counts[k] == 0)
    splitting = rng.random() < 0.5
    if splitting:
        rank = min(int((ranks + 1) ** rng.random()), ranks) - 1
        kept, clusters = labels[patch.order[rank]], clusters + 1
        child = pick_empty_component(counts, log_weights, math.log(spare), rng.random())
    else:
        child, kept = _nth(counts, clusters * rng.random()), _nth(counts, clusters * rng.random())
        rank, spare = 0, spare + tally.weights[child]
        while labels[patch.order[rank]] != child:
            rank += 1
    if child < 0 or child == kept or rank >= ranks:
        return 0, 0.0

    # Allocate the later sites as a split would, or find the chance that it would do as they are.
    new, members, moved = patch.labels, patch.moved, 1
    members[0], new[patch.order[rank]] = patch.order[rank], child
    log_split = math.log(math.log1p(1 / (rank + 1)) / math.log(ranks + 1))
    log_split += math.log(tally.weights[child] / spare * clusters**2)
    for site in patch.order[rank + 1 :]:
        if labels[site] == kept or labels[site] == child:
            new[site] = kept
            stays = chance_of_label(new, votes, site, tally)
            new[site] = child
            goes = chance_of_label(new, votes, site, tally)
            if rng.random() * (stays + goes) < goes if splitting else labels[site] == child:
                members[moved], moved = site, moved + 1
            else:
                new[site] = kept
            log_split += math.log((goes if new[site] == child else stays) / (stays + goes))
    for site in members[: 0 if splitting else moved]:
        new[site] = kept
    gain = _prior_ratio(labels, new, patch.order[rank:], votes, tally)
    gain += -log_split if splitting else log_split
    return moved, -math.inf if splitting and moved == counts[kept] else gain


@inlined
def _nth(counts: Array, place: float) -> int:
    for k in range(counts.size):
        place -= counts[k] > 0
        if place < 0:
            return k
    return -1


@inlined
def _prior_ratio(old: Array, new: Array, sites: Array, votes: Votes, tally: Tally) -> float:
    """The log prior of the `new` labels of some sites over that of their `old` ones."""
    total = 0.0
    for site in sites:
        now = chance_of_label(new, votes, site, tally)
        was = chance_of_label(old, votes, site, tally)
        total += math.log(now / was) if now != was else 0.0
    return total
