"""Split a region as the prior would, or merge two whole.

Two regions with one relationship have a border that wanders freely, and that seldom reaches the
edge of a large map. A merge removes it at once. Its reverse gives a *founder* an empty component,
and deals the cluster's later sites between that and their old one, by the prior's own odds. So the
prior all but cancels, however long the border, and the evidence decides.
"""

import math
from typing import NamedTuple

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, chance_of_label
from spatialdp.sampling.following import Patch
from spatialdp.sampling.labels import draw_empty_component
from spatialdp.sampling.memory import Mixture
from spatialdp.sampling.patches import Patches, judge_patch

_FOUNDERS = 128
"""A founder is among this many first sites, with a chance that is about inverse to its rank."""


class Proposals(NamedTuple):
    """The prior by which labels are proposed, and the patch that holds them."""

    votes: Votes
    tally: Tally
    patch: Patch


@compiled_in_place
def regroup(patches: Patches, mixture: Mixture, rng: Generator) -> None:
    """Try a split or a merge, given the weights. The evidence must be up to date."""
    moved, gain = propose_regrouping(
        mixture, Proposals(patches.votes, patches.tally, patches.patch), rng
    )
    if moved:
        judge_patch(patches, moved, gain, rng)


@compiled_in_place
def propose_regrouping(mixture: Mixture, proposals: Proposals, rng: Generator) -> tuple[int, float]:
    """Fill in the patch. Returns its size, and the log of its prior ratio over the proposal's."""
    labels, order, counts = mixture.labels, proposals.patch.queue.order, mixture.counts
    weights, ranks = proposals.tally.weights, min(labels.size, _FOUNDERS)
    clusters, spare = 0, 0.0
    for k in range(counts.size):
        clusters, spare = clusters + (counts[k] > 0), spare + weights[k] * (counts[k] == 0)
    splitting = rng.random() < 0.5
    if splitting:
        rank = min(int((ranks + 1) ** rng.random()), ranks) - 1
        kept = labels[order[rank]]
        child = draw_empty_component(mixture, math.log(spare), rng) if spare > 0 else -1
        clusters += 1
    else:
        child, kept = _nth(counts, clusters * rng.random()), _nth(counts, clusters * rng.random())
        rank, spare = 0, spare + weights[child]
        while labels[order[rank]] != child:
            rank += 1
    if child < 0 or child == kept or rank >= ranks:
        return 0, 0.0
    moved, log_deal = _deal(labels, proposals, rank, kept, child, splitting, rng)
    log_deal += math.log(math.log1p(1 / (rank + 1)) / math.log(ranks + 1) * weights[child] / spare)
    ratio = -2 * math.log(clusters) - log_deal
    gain = _prior_ratio(labels, proposals, rank) + (ratio if splitting else -ratio)
    return moved, -math.inf if splitting and moved == counts[kept] else gain


@compiled_in_place
def _nth(counts: Array, place: float) -> int:
    for k in range(counts.size):
        place -= counts[k] > 0
        if place < 0:
            return k
    return -1


@compiled_in_place
def _deal(
    labels: Array,
    proposals: Proposals,
    rank: int,
    kept: int,
    child: int,
    splitting: bool,
    rng: Generator,
) -> tuple[int, float]:
    """Fill in the patch. Returns its size, and the log chance that a split deals the sites so."""
    votes, tally, patch = proposals
    (dealt, members, queue), log_chance, moved = patch, 0.0, 1
    members[0] = queue.order[rank]
    dealt[members[0]] = child
    for site in queue.order[rank + 1 :]:
        if labels[site] == kept or labels[site] == child:
            dealt[site] = kept
            stays = chance_of_label(dealt, votes, site, tally)
            dealt[site] = child
            goes = chance_of_label(dealt, votes, site, tally)
            if rng.random() * (stays + goes) < goes if splitting else labels[site] == child:
                members[moved], moved = site, moved + 1
            else:
                dealt[site] = kept
            log_chance += math.log((goes if dealt[site] == child else stays) / (stays + goes))
    for site in members[: 0 if splitting else moved]:
        dealt[site] = kept
    return moved, log_chance


@compiled_in_place
def _prior_ratio(labels: Array, proposals: Proposals, rank: int) -> float:
    """The log prior of the patch's labels over the state's, which agree before `rank`."""
    total, (votes, tally, patch) = 0.0, proposals
    for site in patch.queue.order[rank:]:
        new = chance_of_label(patch.labels, votes, site, tally)
        old = chance_of_label(labels, votes, site, tally)
        total += math.log(new / old) if new != old else 0.0
    return total
