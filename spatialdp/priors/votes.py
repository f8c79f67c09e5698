"""The compiled arithmetic of the spatial prior, in which earlier neighbours vote on a label.

Site `s` takes label `k` with probability

    fresh[s] * weights[k] + (1 - fresh[s]) * vote[k] / sum(vote),

where `vote[k]` is one less than the product of `factors` over its earlier neighbours labelled `k`.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined, inner
from spatialdp._types import Array, Generator

NEIGHBORS = 6


class Votes(NamedTuple):
    fresh: Array
    """Each site's chance of drawing its label from the weights."""
    neighbors: Array
    factors: Array
    """Sites × neighbours, like `neighbors`: `exp(cohesion * influence)`."""
    start: Array
    links: Array
    """Site `s` votes at the flat positions `links[start[s]:start[s + 1]]` of `neighbors`."""
    followers: Array
    """The rank of the site that each of `links` belongs to."""
    rank: Array
    """Each site's place in the order in which labels are taken."""


_NONE = np.empty(0, dtype=np.int64)
NO_VOTES = Votes(np.empty(0), _NONE.reshape(0, 0), np.empty((0, 0)), _NONE, _NONE, _NONE, _NONE)
"""For a prior under which every site draws its label from the weights."""


class Tally(NamedTuple):
    """Working memory, with an entry for each component. Each function leaves it as it was."""

    product: Array
    """Of the factors of the neighbours that have this label; 1 at rest."""
    odds: Array
    log_odds: Array
    """What later sites' votes make of a label is `odds * exp(log_odds)`; 1 and 0 at rest."""
    weights: Array
    """The components' weights, which the caller keeps up to date."""


def tally_for(log_weights: Array) -> Tally:
    size = len(log_weights)
    return Tally(np.ones(size), np.ones(size), np.zeros(size), np.exp(log_weights))


@inner
def _count_votes(labels: Array, votes: Votes, site: int, skip: int, product: Array) -> float:
    """Multiply all factors but that of neighbour `skip` into `product`. Returns `sum(vote)`."""
    total = 0.0
    for a in range(NEIGHBORS):
        if a != skip and votes.neighbors[site, a] >= 0:
            label = labels[votes.neighbors[site, a]]
            total += product[label] * (votes.factors[site, a] - 1)
            product[label] *= votes.factors[site, a]
    return total


@inlined
def _sides(labels: Array, votes: Votes, site: int, label: int) -> tuple[float, float, int, int]:
    """The votes for a label and for all others as one, and the least and greatest of those.

    Most sites have at most two labels around them, and this then serves without a tally.
    """
    own, rest, least, greatest = 1.0, 1.0, 1 << 30, -1
    for a in range(NEIGHBORS):
        theirs, factor = labels[votes.neighbors[site, a]], votes.factors[site, a]
        same = theirs == label
        own, rest = own * (factor if same else 1.0), rest * (1.0 if same else factor)
        least = least if same else min(least, theirs)
        greatest = greatest if same else max(greatest, theirs)
    return own - 1, rest - 1, least, greatest


@inlined
def _copy_chance(labels: Array, votes: Votes, site: int, product: Array) -> float:
    """The share of the votes that goes to the site's own label."""
    own, rest, least, greatest = _sides(labels, votes, site, labels[site])
    if least >= greatest or own == 0:
        return own / (own + rest) if own > 0 else 0.0
    total = _count_votes(labels, votes, site, -1, product)
    for a in range(NEIGHBORS):
        product[labels[votes.neighbors[site, a]]] = 1.0
    return own / total


@compiled_in_place
def copy_chances(labels: Array, votes: Votes, tally: Tally, out: Array) -> None:
    for site in range(labels.size):
        out[site] = _copy_chance(labels, votes, site, tally.product)


@compiled_in_place
def draw_fresh_counts(
    labels: Array, votes: Votes, tally: Tally, counts: Array, rng: Generator
) -> None:
    """Draw which sites took their label from the weights, given the labels and the weights.

    Fills in `counts` (components) with the number of such sites by label.
    """
    for k in range(counts.size):
        counts[k] = 0
    for site in range(labels.size):
        drawn = votes.fresh[site] * tally.weights[labels[site]]
        copied = (1 - votes.fresh[site]) * _copy_chance(labels, votes, site, tally.product)
        counts[labels[site]] += rng.random() * (drawn + copied) <= drawn


@inner
def _multiply_odds(tally: Tally, label: int, factor: float) -> None:
    tally.odds[label] *= factor
    if not 1e-100 < tally.odds[label] < 1e100:
        tally.log_odds[label] += math.log(tally.odds[label])
        tally.odds[label] = 1.0


@inner
def add_log_odds_of_votes(
    site: int, labels: Array, votes: Votes, tally: Tally, components: Array, log_odds: Array
) -> None:
    """Add the votes' part of the log conditional of a site's label, for each of `components`.

    A label bears on the site's own vote and on those of the later sites that it votes at. All is
    relative to a label that none of them has, so a new component's odds stay as they are. The
    tally is left at rest only for the `components`.
    """
    product = tally.product
    for link in range(votes.start[site], votes.start[site + 1]):
        later, slot = divmod(votes.links[link], NEIGHBORS)
        total = _count_votes(labels, votes, later, slot, product)
        factor, own = votes.factors[later, slot], labels[later]
        drawn, follows = votes.fresh[later] * tally.weights[own], 1 - votes.fresh[later]
        backing = product[own]
        inverse = 1 / (drawn + follows * (backing - 1) / (total + factor - 1))
        share = (backing * factor - 1) / (total + backing * (factor - 1))
        _multiply_odds(tally, own, (drawn + follows * share) * inverse)
        product[own] = 1.0
        for a in range(NEIGHBORS):
            label = labels[votes.neighbors[later, a]]
            if product[label] != 1:
                share = (backing - 1) / (total + product[label] * (factor - 1))
                _multiply_odds(tally, label, (drawn + follows * share) * inverse)
                product[label] = 1.0
    total, following = _count_votes(labels, votes, site, -1, product), 1 / votes.fresh[site] - 1
    for option in range(components.size):
        k = components[option]
        if product[k] != 1:
            weight = max(tally.weights[k], 1e-150)
            tally.odds[k] *= 1 + following * (product[k] - 1) / (total * weight)
        if tally.odds[k] != 1 or tally.log_odds[k] != 0:
            log_odds[option] += math.log(tally.odds[k]) + tally.log_odds[k]
        product[k], tally.odds[k], tally.log_odds[k] = 1.0, 1.0, 0.0


@inlined
def chance_of_label(labels: Array, votes: Votes, site: int, tally: Tally) -> float:
    """The prior probability of a site's label, given those before it."""
    copied = _copy_chance(labels, votes, site, tally.product)
    return votes.fresh[site] * tally.weights[labels[site]] + (1 - votes.fresh[site]) * copied


@inlined
def follow_change(
    old: Array, new: Array, votes: Votes, site: int, tally: Tally, rng: Generator
) -> int:
    """A site's label once its earlier neighbours have changed from `old` to `new`.

    With `p` and `p'` its prior before and after, it keeps the label `k` with probability
    `min(1, p'[k] / p[k])`, and else draws in proportion to `max(p' - p, 0)`. That maximal coupling
    gives `p[k] P(k → j) = p'[j] P(j → k)`.
    """
    label = old[site]
    own, rest, least, greatest = _sides(old, votes, site, label)
    new_own, new_rest, new_least, new_greatest = _sides(new, votes, site, label)
    other = max(greatest, new_greatest)
    if min(least, new_least) < other:
        return _follow_among_many(old, new, votes, site, tally, rng)
    if new_own >= own:
        return label
    drawn, follows = votes.fresh[site] * tally.weights[label], 1 - votes.fresh[site]
    was = drawn + follows * own / (own + rest)
    now = drawn + follows * new_own / (new_own + new_rest)
    return other if rng.random() * was > now else label


@inlined
def _follow_among_many(
    old: Array, new: Array, votes: Votes, site: int, tally: Tally, rng: Generator
) -> int:
    before, after, label = tally.product, tally.odds, old[site]
    per_old = (1 - votes.fresh[site]) / _count_votes(old, votes, site, -1, before)
    per_new = (1 - votes.fresh[site]) / _count_votes(new, votes, site, -1, after)
    drawn, gains = votes.fresh[site] * tally.weights[label], 0.0
    was, now = drawn + per_old * (before[label] - 1), drawn + per_new * (after[label] - 1)
    leaves = now < was and rng.random() * was > now
    for a in range(NEIGHBORS):
        k = new[votes.neighbors[site, a]]
        gain = per_new * (after[k] - 1) - per_old * (before[k] - 1)
        if leaves and gain > 0:
            gains += gain
            label = k if rng.random() * gains < gain else label
        after[k] = 1.0
    for a in range(NEIGHBORS):
        before[old[votes.neighbors[site, a]]] = 1.0
    return label
