"""Split one cluster or merge two, by sequential allocation (Dahl and Newcomb 2022).

Two sites are picked. If they share a cluster, its sites are dealt out one by one between two new
ones that those two found; if not, their clusters merge. The deal treats sites as independent given
the spatial effect of the merged fit. The Metropolis ratio is exact, with coefficients integrated
out.
"""

import math
from dataclasses import replace

import numpy as np

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Votes
from spatialdp.sampling import gaussian
from spatialdp.sampling.coefficients import JointPosterior, NormalEquations
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.target import State, Target


def split_or_merge(target: Target, state: State, counts: Array, rng: Generator) -> Array:
    """One attempt, then a joint draw of the coefficients. Returns the prior's new `counts`.

    The weights are integrated out, so the prior's `update` must follow.
    """
    law, mixing = target.partition, state.mixing
    assert law is not None
    labels = state.labels
    sizes = np.bincount(labels, minlength=law.size)
    first, second = _pick_pair(labels, sizes, rng)
    involved = (labels == labels[first]) | (labels == labels[second])
    equations = NormalEquations(target, state, rng, involved)
    current = JointPosterior(target, state, labels, equations)
    splitting = labels[first] == labels[second]
    other = int(np.argmin(sizes)) if splitting else labels[second]
    if first == second or (splitting and sizes[other] > 0):
        current.place(state, rng)
        return counts

    votes = law.votes(mixing)
    members = np.flatnonzero(involved)
    members = members[(members != first) & (members != second)]
    # Under a spatial prior, the deal follows the order in which that prior hands out labels.
    members = (
        members[np.argsort(votes.rank[members])] if votes.rank.size else rng.permutation(members)
    )
    members = np.concatenate([[first, second], members])
    proposal = labels.copy()
    proposal[members] = labels[first]
    merged = current if splitting else JointPosterior(target, state, proposal, equations)
    side = (labels[members] == other).astype(np.int64)
    log_deal = _deal(target, state, merged, votes, members, side, bool(splitting), rng)
    if splitting:
        proposal[members[side == 1]] = other
    proposed = JointPosterior(target, state, proposal, equations) if splitting else merged

    new_counts = law.guess_counts(proposal, mixing, rng)
    new_label = law.arrange(new_counts, mixing, rng)
    if new_label is not None:
        placed = new_counts[np.argsort(new_label)]
        gain = proposed.log_evidence - current.log_evidence + (-log_deal if splitting else log_deal)
        gain += law.log_mass(placed, mixing) - law.log_mass(counts, mixing)
        gain += law.log_remainder(proposal, new_counts, mixing) - law.log_remainder(
            labels, counts, mixing
        )
        gain += _log_pair(proposal, second) - _log_pair(labels, second)
        if -rng.standard_exponential() < gain:
            proposed.place(state, rng)
            state.relabel(new_label)
            return placed
    current.place(state, rng)
    return counts


def _pick_pair(labels: Array, counts: Array, rng: Generator) -> tuple[int, int]:
    """Any site, then a site of any cluster, so that small clusters get their turn."""
    first, cluster, place = rng.random(3)
    occupied = np.flatnonzero(counts)
    members = np.flatnonzero(labels == occupied[int(cluster * len(occupied))])
    return int(first * len(labels)), int(members[int(place * len(members))])


def _log_pair(labels: Array, second: int) -> float:
    sizes = np.bincount(labels)
    return -math.log(len(labels) * np.count_nonzero(sizes) * sizes[labels[second]])


def _deal(
    target: Target,
    state: State,
    merged: JointPosterior,
    votes: Votes,
    members: Array,
    side: Array,
    draw: bool,
    rng: Generator,
) -> float:
    """The log probability of dealing `members` to `side`, which is filled in if `draw`.

    All that guides the deal comes from the merged partition, so it is the same in both directions.
    """
    fit = replace(state)
    merged.place(fit, None)
    factor, residual = target.factor(state.values), target.residual(fit).sites
    rows, spread = target.likelihood.rows(fit.shared), factor.site_variance
    rows = rows._replace(y=rows.y - residual + spread * factor.solve(residual))
    beliefs = np.empty((4, len(fit.mu) + 2, len(fit.mu)))
    noise = target.noise(state.values)
    dealt = np.full(len(spread), -1)
    return _allocate(
        rows, spread, noise, fit.mu, state.tau, votes, members, side, draw, dealt, beliefs, rng
    )


@leaf
def _allocate(
    rows: Rows,
    spread: Array,
    noise: float,
    mu: Array,
    tau: float,
    votes: Votes,
    members: Array,
    side: Array,
    draw: bool,
    dealt: Array,
    beliefs: Array,
    rng: Generator,
) -> float:
    for k in range(2):
        site, side[k], dealt[members[k]] = members[k], k, k
        gaussian.reset(beliefs[k], mu, tau)
        gaussian.absorb_site(beliefs[k], rows, site, rows.y[site], spread[site], noise)
    log_probability, on_second = 0.0, 1
    for position in range(2, members.size):
        site = members[position]
        share = on_second / position
        if votes.fresh.size:
            share = _voted_share(votes, site, dealt, share, 2 / (2 + position))
        odds = math.log(share / (1 - share))
        for k in range(2):  # Try the site in a copy of each belief.
            _copy(beliefs[k], beliefs[k + 2])
            fit = gaussian.absorb_site(
                beliefs[k + 2], rows, site, rows.y[site], spread[site], noise
            )
            odds += fit if k else -fit
        if draw:
            side[position] = rng.random() * (1 + math.exp(-odds)) < 1
        k = dealt[site] = side[position]
        log_probability -= np.logaddexp(0.0, -odds if k else odds)
        _copy(beliefs[k + 2], beliefs[k])
        on_second += k
    return log_probability


@leaf
def _voted_share(votes: Votes, site: int, dealt: Array, share: float, least_fresh: float) -> float:
    """The second side's chance, as the spatial prior would have it among the sites dealt so far."""
    first, second = 1.0, 1.0
    for a in range(votes.neighbors.shape[1]):
        if votes.neighbors[site, a] >= 0:
            first *= votes.pull[site, a] if dealt[votes.neighbors[site, a]] == 0 else 1.0
            second *= votes.pull[site, a] if dealt[votes.neighbors[site, a]] == 1 else 1.0
    if first + second == 2:
        return share
    fresh = max(votes.fresh[site], least_fresh)
    return fresh * share + (1 - fresh) * (second - 1) / (first + second - 2)


@leaf
def _copy(source: Array, destination: Array) -> None:
    for a in range(source.shape[0] - 1):
        for b in range(source.shape[1]):
            destination[a, b] = source[a, b]
