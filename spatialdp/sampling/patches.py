"""Move a whole patch of sites to another cluster, under a prior in which neighbours vote.

A site that comes early in the vote is held in place by the many later ones that follow it, so one
label at a time moves a long border very slowly. Here one site changes its label, and each later
site follows by `follow_change`. Their prior then cancels against the proposal, whatever the size of
the patch. A change to an empty component founds a region, and its reverse dissolves one.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.votes import Tally, Votes, chance_of_label, follow_change, tally_for
from spatialdp.sampling.beliefs import cholesky
from spatialdp.sampling.likelihood import Rows
from spatialdp.sampling.target import State, Target

_BLOCK = 64


class Sums(NamedTuple):
    """For each component, its sites' normal equations in `beta - mu`, with the base measure's."""

    system: Array
    """Components × (p + 1) × (p + 1): the lower triangle of `[X y]' [X y]`, plus the precisions."""
    counts: Array
    log_evidence: Array


class Queue(NamedTuple):
    """The sites that have yet to follow, in the `order` of the vote."""

    order: Array
    waiting: Array
    blocks: Array
    """A mask by rank, and how many of each `_BLOCK` ranks it has."""


class Clustered(NamedTuple):
    """The state's own labels, which the moves change in place, and the regression on them."""

    labels: Array
    sums: Sums
    prior: Array
    """The `system` of a component without sites."""
    rows: Rows


class Patch(NamedTuple):
    """Working memory for a proposal. Between proposals, it equals the state."""

    labels: Array
    sums: Sums
    queue: Queue
    moved: Array
    """The sites whose labels differ from the state's, in its leading entries."""
    touched: Array
    """A mask of the components whose sums differ."""
    lower: Array


def move_patches(target: Target, state: State, founders: Array, rng: Generator) -> None:
    """Try a new label at each of `founders`, given the weights, the base measure and the effect.

    The effect is drawn first. The clusters' coefficients (each p) are integrated out and then
    drawn, and those of the empty components are left stale.
    """
    assert target.partition is not None
    rows, (size, p) = _independent_rows(target, state, rng), state.beta.shape
    prior = np.diag(np.append(state.base.precision, 0.0))
    sums = Sums(np.tile(prior, (size, 1, 1)), np.zeros(size, np.int64), np.zeros(size))
    copy, sites = Sums(*(part.copy() for part in sums)), len(state.labels)
    votes, tally = target.partition.votes(state.partition), tally_for(state.partition.log_weights)
    queue = Queue(np.argsort(votes.rank), np.zeros(sites, bool), np.zeros(sites // _BLOCK + 1, int))
    changes = np.empty(sites, np.int64), np.zeros(size, bool)
    patch = Patch(state.labels.copy(), copy, queue, *changes, np.empty((p + 1, p + 1)))
    _move(Clustered(state.labels, sums, prior, rows), patch, founders, votes, tally, rng)

    occupied = sums.counts > 0
    lower = np.linalg.cholesky(sums.system[occupied, :p, :p])
    whitened = np.linalg.solve(lower, sums.system[occupied, p, :p, None])
    whitened += rng.standard_normal(whitened.shape)
    state.beta[occupied] = state.base.mu + np.linalg.solve(lower.mT, whitened)[..., 0]


def _independent_rows(target: Target, state: State, rng: Generator) -> Rows:
    """Given a draw of the effect. All have variance 1, and `y - x mu` as a last column of `x`."""
    noise = target.hyperparameters.noise(state.theta)
    x, y, within_x, within_y, start = target.likelihood.rows(state.shared, noise)
    y = y - target.draw_effect(state, rng) - x @ state.base.mu
    means = np.column_stack([x, y]) * np.sqrt(target.likelihood.site_weights / noise)[:, None]
    within = np.column_stack([within_x, within_y - within_x @ state.base.mu])
    return Rows(means, y, within, within_y, start)


@compiled_in_place
def _move(
    mixture: Clustered, patch: Patch, founders: Array, votes: Votes, tally: Tally, rng: Generator
) -> None:
    labels, width = mixture.labels, votes.neighbors.shape[1]
    for site in range(labels.size):
        _add_site(patch, mixture.rows, site, labels[site], 1)
    _settle(mixture, patch, 0, _gain_in_evidence(mixture, patch) > -np.inf)
    for founder in founders:
        gain = _propose_label(labels, patch.labels, founder, votes, tally, rng)
        moved, site = 0, founder if patch.labels[founder] != labels[founder] else -1
        while site >= 0:
            if patch.labels[site] != labels[site]:
                patch.moved[moved], moved = site, moved + 1
                _add_site(patch, mixture.rows, site, labels[site], -1)
                _add_site(patch, mixture.rows, site, patch.labels[site], 1)
                for link in range(votes.start[site], votes.start[site + 1]):
                    _enqueue(patch.queue, votes.rank[votes.links[link] // width])
            site = _take_earliest(patch.queue, votes.rank[site])
            if site >= 0:
                patch.labels[site] = follow_change(labels, patch.labels, votes, site, tally, rng)
        if moved:
            gain += _gain_in_evidence(mixture, patch)
            _settle(mixture, patch, moved, -rng.standard_exponential() < gain)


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
def _propose_label(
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


@inlined
def _add_site(patch: Patch, rows: Rows, site: int, k: int, sign: int) -> None:
    system = patch.sums.system
    patch.sums.counts[k] += sign
    patch.touched[k] = True
    for a in range(system.shape[1]):
        for b in range(a + 1):
            product = rows.x[site, a] * rows.x[site, b]
            for row in range(rows.start[site], rows.start[site + 1]):
                product += rows.within_x[row, a] * rows.within_x[row, b]
            system[k, a, b] += sign * product


@compiled_in_place
def _gain_in_evidence(mixture: Clustered, patch: Patch) -> float:
    """With `A = X' X + precision`, a cluster has `(y' X A⁻¹ X' y + log |precision / A|) / 2`."""
    sums, lower, gain, p = patch.sums, patch.lower, 0.0, len(patch.lower) - 1
    for k in range(sums.counts.size):
        if patch.touched[k]:
            for a in range(p + 1):
                for b in range(a + 1):
                    if sums.counts[k] == 0:  # Clears what rounding has left.
                        sums.system[k, a, b] = mixture.prior[a, b]
                    lower[a, b] = sums.system[k, a, b]
            cholesky(lower)
            sums.log_evidence[k] = 0.0
            for a in range(p):
                shrinkage = mixture.prior[a, a] / lower[a, a] ** 2
                sums.log_evidence[k] += (lower[p, a] ** 2 + math.log(shrinkage)) / 2
            gain += sums.log_evidence[k] - mixture.sums.log_evidence[k]
    return gain


@compiled_in_place
def _settle(mixture: Clustered, patch: Patch, moved: int, accepted: bool) -> None:
    """Make the state and the proposal equal again."""
    won, lost = (patch.sums, mixture.sums) if accepted else (mixture.sums, patch.sums)
    for site in patch.moved[:moved]:
        label = patch.labels[site] if accepted else mixture.labels[site]
        patch.labels[site] = mixture.labels[site] = label
    for k in range(won.counts.size):
        if patch.touched[k]:
            lost.counts[k], lost.log_evidence[k] = won.counts[k], won.log_evidence[k]
            patch.touched[k] = False
            for a in range(len(patch.lower)):
                for b in range(a + 1):
                    lost.system[k, a, b] = won.system[k, a, b]
