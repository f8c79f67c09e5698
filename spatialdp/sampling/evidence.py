"""Each cluster's evidence, where the clusters are independent: given the spatial effect.

Let `e = y - X mu` in a cluster's rows, `W` their precisions and `P` the base measure's. With
`H = X' W X + P` and `g = X' W e`, its coefficients are `N(mu + H⁻¹ g, H⁻¹)`, and up to a constant

    log evidence = -(e' W e - g' H⁻¹ g + log |H|) / 2.

All of that comes from the Cholesky factor of `[X e]' W [X e] + P`. Such *sums* are kept as their
lower triangles, row after row, and a patch changes them by those of its sites.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array, Generator
from spatialdp.priors.base_measure import BaseState
from spatialdp.sampling.following import MOST_TOUCHED
from spatialdp.sampling.likelihood import Rows


class Evidence(NamedTuple):
    of_sites: Array
    of_clusters: Array
    """Sites or components × their sums."""
    counts: Array
    logs: Array
    """By component: its sites, and its log evidence."""
    stale: Array
    """Whether a component's sites have changed since its coefficients were drawn."""
    prior_precision: Array
    lower: Array
    """Working memory: a factor, with the inverses of its diagonal."""


class Trial(NamedTuple):
    """Working memory: what a proposal would give the components that it touches, by slot."""

    component: Array
    sums: Array
    counts: Array
    logs: Array


def evidence_for(sites: int, size: int, base: BaseState) -> tuple[Evidence, Trial]:
    width, slots = math.comb(len(base.mu) + 2, 2), MOST_TOUCHED
    clusters = np.empty((size, width)), np.empty(size, np.int64), np.empty(size)
    trial = np.empty((slots, width)), np.empty(slots, np.int64), np.empty(slots)
    rest = np.zeros(size, bool), base.precision, np.empty(width)
    found = Evidence(np.empty((sites, width)), *clusters, *rest)
    return found, Trial(np.empty(slots, np.int64), *trial)


@compiled_in_place
def fill(evidence: Evidence, rows: Rows, precisions: Array, mu: Array, labels: Array) -> None:
    """Work it all out from the deviations of `rows`, which have these `precisions`."""
    of_sites, of_clusters, x, p = evidence.of_sites, evidence.of_clusters, rows.within_x, mu.size
    for k in range(len(of_clusters)):
        evidence.counts[k] = 0
        for entry in range(of_clusters.shape[1]):
            of_clusters[k, entry] = 0.0
    empty = _factorise(of_clusters, 0, evidence.prior_precision, evidence.lower)
    for site in range(labels.size):
        for entry in range(of_sites.shape[1]):
            of_sites[site, entry] = 0.0
        for row in range(rows.start[site], rows.start[site + 1]):
            error, last = rows.within_y[row], p * (p + 1) // 2
            for a in range(p):
                error -= x[row, a] * mu[a]
            for a in range(p):
                weighted, first = precisions[row] * x[row, a], a * (a + 1) // 2
                of_sites[site, last + a] += weighted * error
                for b in range(a + 1):
                    of_sites[site, first + b] += weighted * x[row, b]
            of_sites[site, last + p] += precisions[row] * error**2
        evidence.counts[labels[site]] += 1
        for entry in range(of_sites.shape[1]):
            of_clusters[labels[site], entry] += of_sites[site, entry]
    for k in range(len(of_clusters)):
        evidence.logs[k] = empty
        if evidence.counts[k]:
            evidence.logs[k] = _factorise(of_clusters, k, evidence.prior_precision, evidence.lower)


@compiled_in_place
def _factorise(sums: Array, k: int, prior_precision: Array, lower: Array) -> float:
    """The log evidence of `sums[k]`; NaN if rounding has spoilt them."""
    p, log, product, value = prior_precision.size, 0.0, 1.0, 0.0
    for i in range(p + 1):
        own = i * (i + 1) // 2
        for j in range(i + 1):
            theirs, value = j * (j + 1) // 2, sums[k, own + j]
            for c in range(j):
                value -= lower[np.uint64(own + c)] * lower[np.uint64(theirs + c)]
            lower[own + j] = value * lower[theirs + j] if j < i else value
        if i < p:
            lower[own + i] = 1 / math.sqrt(value + prior_precision[i])
            product *= lower[own + i]
            if not 1e-100 < product < 1e100:
                log, product = log + math.log(product), 1.0
    log += math.log(product) - value / 2
    return log if log < np.inf else np.nan


@inlined
def _slot_of(k: int, taken: int, evidence: Evidence, trial: Trial) -> int:
    """The component's slot. A new one, after those `taken`, starts as the component is now."""
    for slot in range(min(taken, MOST_TOUCHED)):
        if trial.component[slot] == k:
            return slot
    if taken < MOST_TOUCHED:
        trial.component[taken], trial.counts[taken] = k, evidence.counts[k]
        for entry in range(trial.sums.shape[1]):
            trial.sums[taken, entry] = evidence.of_clusters[k, entry]
    return taken


@inlined
def relabel_if_likely(
    evidence: Evidence, trial: Trial, moved: Array, old: Array, new: Array, least: float
) -> bool:
    """Give the sites that `moved` their `new` labels, if the log evidence gains over `least`."""
    taken, width, gain = 0, trial.sums.shape[1], 0.0
    for site in moved:
        source = _slot_of(old[site], taken, evidence, trial)
        taken += source == taken
        destination = _slot_of(new[site], taken, evidence, trial)
        taken += destination == taken
        if taken > MOST_TOUCHED:
            return False
        trial.counts[source] -= 1
        trial.counts[destination] += 1
        for entry in range(width):
            trial.sums[source, entry] -= evidence.of_sites[site, entry]
        for entry in range(width):
            trial.sums[destination, entry] += evidence.of_sites[site, entry]
    for slot in range(taken):
        for entry in range(0 if trial.counts[slot] else width):  # No rounding is left behind.
            trial.sums[slot, entry] = 0.0
        trial.logs[slot] = _factorise(trial.sums, slot, evidence.prior_precision, evidence.lower)
        gain += trial.logs[slot] - evidence.logs[trial.component[slot]]
    for slot in range(taken if gain > least else 0):
        k = trial.component[slot]
        evidence.counts[k], evidence.logs[k] = trial.counts[slot], trial.logs[slot]
        evidence.stale[k] = True
        for entry in range(width):
            evidence.of_clusters[k, entry] = trial.sums[slot, entry]
    return gain > least


@compiled_in_place
def draw_coefficients(
    evidence: Evidence, mu: Array, beta: Array, every: bool, rng: Generator
) -> None:
    """Draw those of `every` cluster, or only of the stale ones."""
    p, lower = mu.size, evidence.lower
    last = p * (p + 1) // 2
    for k in range(len(beta)):
        due = evidence.counts[k] > 0 and (every or evidence.stale[k])
        evidence.stale[k] = False
        if due and _factorise(evidence.of_clusters, k, evidence.prior_precision, lower) > -np.inf:
            for i in range(p - 1, -1, -1):
                value = lower[last + i] + rng.standard_normal()
                for j in range(i + 1, p):
                    value -= lower[j * (j + 1) // 2 + i] * lower[last + j]
                lower[last + i] = value * lower[i * (i + 3) // 2]
                beta[k, i] = mu[i] + lower[last + i]
