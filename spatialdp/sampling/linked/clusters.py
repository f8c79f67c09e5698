"""Each cluster's coefficients, by iterated least squares (Gamerman 1997).

They change by `d`, and the effect at the cluster's sites follows by `-guide @ d`. With the gradient
`g` and the curvature `H = L L'` of the log density in `d`, and a random `h` below 2,

    d = h H⁻¹ g + √(h (2 - h)) L'⁻¹ normal.

That would always be accepted if the density were normal. A small `h` serves where it is far from
normal, and a large one overrelaxes.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import add_innovations
from spatialdp.families.canonical import derivatives, log_likelihood
from spatialdp.priors.base_measure import BaseState
from spatialdp.sampling.beliefs import cholesky, dot
from spatialdp.sampling.clusters import sort_by_label
from spatialdp.sampling.linked.sites import SiteRows
from spatialdp.sampling.memory import Mixture


class Expansion(NamedTuple):
    """At some `change` (1 × p) of the coefficients: `L` and `L⁻¹ g`."""

    change: Array
    lower: Array
    whitened: Array


class Memory(NamedTuple):
    sites: Array
    end: Array
    """All sites by label, and where each component's end among them."""
    moved: Array
    """p × sites: how the effect's innovations move with each coefficient."""
    prior: Expansion
    """The priors' part of `H` and `g`, which is exactly quadratic. Neither is yet factorised."""
    now: Expansion
    proposed: Expansion


def memory_for(mixture: Mixture) -> Memory:
    sites, (size, p) = len(mixture.labels), mixture.beta.shape
    prior, now, proposed = (
        Expansion(np.zeros((1, p)), np.empty((p, p)), np.empty(p)) for _ in range(3)
    )
    by_label = np.empty(sites, np.int64), np.empty(size, np.int64)
    return Memory(*by_label, np.empty((p, sites)), prior, now, proposed)


@compiled_in_place
def move_clusters(
    rows: SiteRows, mixture: Mixture, base: BaseState, memory: Memory, rng: Generator
) -> None:
    """Move each cluster's `p` coefficients in turn, given the labels, the others' and the base."""
    now, new, p = memory.now, memory.proposed, base.mu.size
    sort_by_label(mixture, memory.sites, memory.end)
    for k in range(mixture.counts.size):
        if mixture.counts[k] == 0:
            continue
        members = memory.sites[memory.end[k] - mixture.counts[k] : memory.end[k]]
        h = 1e-3 + 1.7 * math.sqrt(rng.random())
        _expand_prior(rows, members, mixture.beta[k], base, memory)
        gain = -_expand(rows, members, mixture.beta, k, memory.prior, now)
        for a in range(p - 1, -1, -1):
            step = h * now.whitened[a] + math.sqrt(h * (2 - h)) * rng.standard_normal()
            for b in range(a + 1, p):
                step -= now.lower[b, a] * new.change[0, b]
            new.change[0, a] = step / now.lower[a, a]
        gain += _expand(rows, members, mixture.beta, k, memory.prior, new)
        gain += _log_proposal(new, now, h) - _log_proposal(now, new, h)
        if -rng.standard_exponential() < gain:
            for site in members:
                rows.effect.values[site] -= dot(rows.guide, site, new.change, 0)
            for a in range(p):
                mixture.beta[k, a] += new.change[0, a]
                for i in range(mixture.labels.size):
                    rows.effect.innovations[i] += new.change[0, a] * memory.moved[a, i]


@compiled_in_place
def _log_proposal(start: Expansion, end: Expansion, h: float) -> float:
    total, p = 0.0, start.whitened.size
    for a in range(p):
        noise = -h * start.whitened[a]
        for b in range(a, p):
            noise += start.lower[b, a] * (end.change[0, b] - start.change[0, b])
        total += math.log(start.lower[a, a]) - noise**2 / (2 * h * (2 - h))
    return total


@compiled_in_place
def _expand_prior(
    rows: SiteRows, members: Array, beta: Array, base: BaseState, memory: Memory
) -> None:
    """Of the base measure and of the effect, whose log density is `-|innovations|² / 2 c`."""
    precision = 1 / rows.inflation[0]
    effect, moved, (_, hessian, gradient) = rows.effect, memory.moved, memory.prior
    for a in range(beta.size):
        for i in range(moved.shape[1]):
            moved[a, i] = 0.0
        for site in members:
            add_innovations(effect, site, -rows.guide[site, a], moved[a])
        gradient[a] = base.precision[a] * (base.mu[a] - beta[a])
        for i in range(moved.shape[1]):
            gradient[a] -= precision * moved[a, i] * effect.innovations[i]
        for b in range(a + 1):
            hessian[a, b] = base.precision[a] * (a == b) + precision * dot(moved, a, moved, b)


@compiled_in_place
def _expand(
    rows: SiteRows, members: Array, beta: Array, k: int, prior: Expansion, at: Expansion
) -> float:
    """Fill in an expansion at its `change`, and return the log density there."""
    (change, hessian, gradient), p, log_density = at, at.whitened.size, 0.0
    for a in range(p):
        gradient[a] = prior.whitened[a]
        for b in range(p):
            hessian[a, b] = prior.lower[max(a, b), min(a, b)]
            gradient[a] -= hessian[a, b] * change[0, b]
        log_density += change[0, a] * (prior.whitened[a] + gradient[a]) / 2
    for site in members:
        effect = rows.effect.values[site] - dot(rows.guide, site, change, 0)
        for row in range(rows.start[site], rows.start[site + 1]):
            predictor = dot(rows.x, row, beta, k) + dot(rows.x, row, change, 0) + effect
            log_density += log_likelihood(rows.counts, row, predictor)
            slope, curvature = derivatives(rows.counts, row, predictor)
            for a in range(p):
                x = rows.x[row, a] - rows.guide[site, a]
                gradient[a] += slope * x
                for b in range(a + 1):
                    hessian[a, b] += curvature * x * (rows.x[row, b] - rows.guide[site, b])
    cholesky(hessian)
    for a in range(p):
        for b in range(a):
            gradient[a] -= hessian[a, b] * gradient[b]
        gradient[a] /= hessian[a, a]
    return log_density
