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
from spatialdp.sampling import gaussian
from spatialdp.sampling.coefficients import JointPosterior
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.target import State, Target


def split_or_merge(target: Target, state: State, rng: Generator) -> None:
    """One attempt, followed by a joint draw of the coefficients. Leaves the weights stale."""
    law = target.partition
    assert law is not None
    labels, current = state.labels, JointPosterior(target, state, state.labels)
    counts = np.bincount(labels, minlength=law.size)
    first, second = _pick_pair(labels, counts, rng)
    splitting = labels[first] == labels[second]
    other = int(np.argmin(counts)) if splitting else labels[second]
    if first == second or (splitting and counts[other] > 0):
        current.place(state, rng)
        return

    members = np.flatnonzero((labels == labels[first]) | (labels == labels[second]))
    members = rng.permutation(members[(members != first) & (members != second)])
    members = np.concatenate([[first, second], members])
    proposal = labels.copy()
    proposal[members] = labels[first]
    merged = current if splitting else JointPosterior(target, state, proposal)
    side = (labels[members] == other).astype(np.int64)
    log_deal = _deal(target, state, merged, members, side, bool(splitting), rng)
    if splitting:
        proposal[members[side == 1]] = other
    proposed = JointPosterior(target, state, proposal) if splitting else merged

    new_counts = np.bincount(proposal, minlength=law.size)
    new_label = law.arrange(new_counts, state.mixing, rng)
    if new_label is not None:
        placed = np.bincount(new_label[proposal], minlength=law.size)
        gain = proposed.log_evidence - current.log_evidence
        gain += law.log_mass(placed, state.mixing) - law.log_mass(counts, state.mixing)
        gain += _log_pair(proposal, new_counts, first, second)
        gain -= _log_pair(labels, counts, first, second)
        if -rng.standard_exponential() < gain + (-log_deal if splitting else log_deal):
            proposed.place(state, rng)
            state.relabel(new_label)
            return
    current.place(state, rng)


def _pick_pair(labels: Array, counts: Array, rng: Generator) -> tuple[int, int]:
    """Any site, then a site of any cluster, so that small clusters get their turn."""
    first, cluster, place = rng.random(3)
    occupied = np.flatnonzero(counts)
    members = np.flatnonzero(labels == occupied[int(cluster * len(occupied))])
    return int(first * len(labels)), int(members[int(place * len(members))])


def _log_pair(labels: Array, counts: Array, first: int, second: int) -> float:
    return -math.log(len(labels) * np.count_nonzero(counts) * counts[labels[second]])


def _deal(
    target: Target,
    state: State,
    merged: JointPosterior,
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
    rows, spread = target.likelihood.rows(fit.shared), 1 / factor.precision.diagonal
    rows = rows._replace(y=rows.y - residual + spread * factor.solve(residual))
    beliefs = np.empty((4, len(fit.mu) + 2, len(fit.mu)))
    noise = target.noise(state.values)
    return _allocate(rows, spread, noise, fit.mu, state.tau, members, side, draw, beliefs, rng)


@leaf
def _allocate(
    rows: Rows,
    spread: Array,
    noise: float,
    mu: Array,
    tau: float,
    members: Array,
    side: Array,
    draw: bool,
    beliefs: Array,
    rng: Generator,
) -> float:
    for k in range(2):
        site, side[k] = members[k], k
        gaussian.reset(beliefs[k], mu, tau)
        gaussian.absorb_site(beliefs[k], rows, site, rows.y[site], spread[site], noise)
    log_probability, on_second = 0.0, 1
    for position in range(2, members.size):
        site = members[position]
        odds = math.log(on_second / (position - on_second))
        for k in range(2):  # Try the site in a copy of each belief.
            _copy(beliefs[k], beliefs[k + 2])
            fit = gaussian.absorb_site(
                beliefs[k + 2], rows, site, rows.y[site], spread[site], noise
            )
            odds += fit if k else -fit
        if draw:
            side[position] = rng.random() * (1 + math.exp(-odds)) < 1
        k = side[position]
        log_probability -= np.logaddexp(0.0, -odds if k else odds)
        _copy(beliefs[k + 2], beliefs[k])
        on_second += k
    return log_probability


@leaf
def _copy(source: Array, destination: Array) -> None:
    for a in range(source.shape[0] - 1):
        for b in range(source.shape[1]):
            destination[a, b] = source[a, b]
