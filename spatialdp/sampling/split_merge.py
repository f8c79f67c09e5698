"""Split one cluster or merge two, by sequential allocation (Dahl and Newcomb 2022).

Two sites are picked. If they share a cluster, its sites are dealt out one by one between two new
ones that those two found; if not, their clusters merge. The Metropolis ratio is exact.
"""

import math
from dataclasses import replace

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.sampling.deal import Deal, Separate, deal_sites
from spatialdp.sampling.joint import JointPosterior, NormalEquations
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


def split_or_merge(target: Target, state: State, counts: Array, rng: Generator) -> Array:
    """Draw the labels of one or two clusters' sites, given the covariance and the precisions.

    Coefficients, `mu`, weights and the spatial effect are integrated out. The first two are then
    drawn, and the weights are left stale. Takes and returns the partition prior's `counts`.
    """
    prior, labels = target.partition, state.labels
    assert prior is not None
    sizes = np.bincount(labels, minlength=prior.size)
    first, second = _pick_pair(labels, sizes, rng)
    involved = (labels == labels[first]) | (labels == labels[second])
    equations = NormalEquations(target, state, rng, involved)
    current = JointPosterior(state, labels, equations)
    splitting = bool(labels[first] == labels[second])
    other = int(np.argmin(sizes)) if splitting else labels[second]
    if first == second or (splitting and sizes[other] > 0):
        current.place(state, rng)
        return counts

    votes, members = prior.votes(state.partition), np.flatnonzero(involved)
    rest = members[(members != first) & (members != second)]
    # Under a spatial prior, the deal follows the order in which that prior hands out labels.
    rest = rest[np.argsort(votes.rank[rest])] if votes.rank.size else rng.permutation(rest)
    deal = Deal(
        np.concatenate([[first, second], rest]), (labels == other).astype(np.int64), splitting
    )
    proposal = np.where(involved, labels[first], labels)
    merged = current if splitting else JointPosterior(state, proposal, equations)
    log_deal = deal_sites(deal, _separate(target, state, merged), votes, rng)
    if splitting:
        proposal[deal.side == 1] = other
    proposed = JointPosterior(state, proposal, equations) if splitting else merged

    new_counts = prior.guess_counts(proposal, state.partition, rng)
    new_label = prior.arrange(new_counts, state.partition, rng)
    if new_label is not None:
        placed = new_counts[np.argsort(new_label)]
        gain = proposed.log_evidence - current.log_evidence + (-log_deal if splitting else log_deal)
        gain += prior.log_mass(placed, state.partition) - prior.log_mass(counts, state.partition)
        gain += prior.log_remainder(proposal, new_counts, state.partition)
        gain -= prior.log_remainder(labels, counts, state.partition)
        gain += _log_pair(proposal, second) - _log_pair(labels, second)
        if -rng.standard_exponential() < gain:
            proposed.place(state, rng)
            state.relabel(new_label)
            return placed
    current.place(state, rng)
    return counts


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


def _separate(target: Target, state: State, merged: JointPosterior) -> Separate:
    """Each site given all others, at the merged fit, so that both directions see the same."""
    fit = replace(state)
    merged.place(fit, None)
    factor, residual = target.factor(state.theta), target.residual(fit).sites
    rows = target.likelihood.rows(fit.shared, target.hyperparameters.noise(state.theta))
    variance = factor.site_variance
    rows = rows._replace(y=rows.y - residual + variance * factor.solve(residual))
    return Separate(rows, variance, fit.base)
