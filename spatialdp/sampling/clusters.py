"""The coefficients of one cluster at a time, which is where the rounds spend most."""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.sampling.beliefs import cholesky, dot
from spatialdp.sampling.memory import Mixture, Model

_OVERSHOOT = 0.85


class ClusterMemory(NamedTuple):
    """Working memory for a cluster whose sites have the covariates `X`."""

    sites: Array
    end: Array
    """All sites by label, and where each component's end among them."""
    hessian: Array
    """p × p: the precision of the cluster's coefficients, and then its Cholesky factor."""
    gradient: Array
    change: Array
    q_x: Array
    """p × sites: `(Q X)'`, if `Q` is full."""


def cluster_memory(mixture: Mixture) -> ClusterMemory:
    sites, (size, p) = len(mixture.labels), mixture.beta.shape
    by_label = np.empty(sites, np.int64), np.empty(size, np.int64)
    return ClusterMemory(
        *by_label, np.empty((p, p)), np.empty(p), np.empty(p), np.empty((p, sites))
    )


@compiled_in_place
def sort_by_label(mixture: Mixture, sites: Array, end: Array) -> None:
    """Fill in all `sites` by label, and where each component's `end` among them."""
    filled = 0
    for k in range(mixture.counts.size):
        end[k] = filled
        filled += mixture.counts[k]
    for site in range(mixture.labels.size):
        sites[end[mixture.labels[site]]] = site
        end[mixture.labels[site]] += 1


@compiled_in_place
def draw_clusters(model: Model, memory: ClusterMemory, rng: Generator) -> None:
    """Draw each cluster's `p` coefficients in turn, given the labels, the others' and the base.

    The spatial effect is integrated out, unless it was drawn.
    """
    counts = model.mixture.counts
    sort_by_label(model.mixture, memory.sites, memory.end)
    for k in range(counts.size):
        if counts[k] > 0:
            members = memory.sites[memory.end[k] - counts[k] : memory.end[k]]
            _expand_log_density(k, members, model, memory)
            _draw_change(memory, model.residuals.inflation[0], rng)
            _apply_change(k, members, model, memory)


@compiled_in_place
def _expand_log_density(k: int, members: Array, model: Model, memory: ClusterMemory) -> None:
    """Its gradient in `beta[k]` and the lower triangle of its Hessian, both times the inflation:

    gradient = X' score + W' (deviations left) + inflation * precision * (mu - beta[k]),
    hessian = X' Q X + W' W + inflation * diag(precision),

    where `W` holds the covariates' deviations within sites.
    """
    rows, base, beta = model.rows, model.base, model.mixture.beta
    full, diagonal = model.residuals.precision
    hessian, gradient, p = memory.hessian, memory.gradient, base.mu.size
    for a in range(p):
        prior = model.residuals.inflation[0] * base.precision[a]
        gradient[a] = prior * (base.mu[a] - beta[k, a])
        for b in range(p):
            hessian[a, b] = prior * (a == b)
    if full.size:
        _multiply(rows.x, full, members, memory.q_x)
    for site in members:
        for a in range(p):
            gradient[a] += rows.x[site, a] * model.residuals.score[site]
            q_x = memory.q_x[a, site] if full.size else diagonal[site] * rows.x[site, a]
            for b in range(a + 1):
                hessian[a, b] += q_x * rows.x[site, b]
        for row in range(rows.start[site], rows.start[site + 1]):
            error = rows.within_y[row] - dot(rows.within_x, row, beta, k)
            for a in range(p):
                gradient[a] += rows.within_x[row, a] * error
                for b in range(a + 1):
                    hessian[a, b] += rows.within_x[row, a] * rows.within_x[row, b]


@compiled_in_place
def _draw_change(memory: ClusterMemory, inflation: float, rng: Generator) -> None:
    """A Newton step that overshoots the conditional mean, plus its noise (Adler 1981).

    With `hessian = L L'`, `change = L'⁻¹ ((1 + o) L⁻¹ gradient + √(inflation (1 - o²)) normal)`.
    That leaves the conditional invariant, and about halves the time that coefficients and labels
    take to drift together.
    """
    lower, change, p = memory.hessian, memory.change, memory.change.size
    cholesky(lower)
    for a in range(p):
        change[a] = memory.gradient[a]
        for b in range(a):
            change[a] -= lower[a, b] * change[b]
        change[a] /= lower[a, a]
    sd = math.sqrt(inflation * (1 - _OVERSHOOT**2))
    for a in range(p - 1, -1, -1):
        change[a] = (1 + _OVERSHOOT) * change[a] + sd * rng.standard_normal()
        for b in range(a + 1, p):
            change[a] -= lower[b, a] * change[b]
        change[a] /= lower[a, a]


@compiled_in_place
def _apply_change(k: int, members: Array, model: Model, memory: ClusterMemory) -> None:
    """`beta[k] += change`, and so `score -= Q X change`."""
    (full, diagonal), score = model.residuals.precision, model.residuals.score
    for a in range(memory.change.size):
        change = memory.change[a]
        model.mixture.beta[k, a] += change
        if full.size:
            for site in range(score.size):
                score[site] -= change * memory.q_x[a, site]
        else:
            for site in members:
                score[site] -= change * diagonal[site] * model.rows.x[site, a]


@compiled_in_place
def _multiply(x: Array, q: Array, members: Array, out: Array) -> None:
    """`out = (Q X)'`. Four columns of `Q` at a time save three quarters of the loads and stores."""
    p, sites = out.shape
    for a in range(p):
        for n in range(sites):
            out[a, n] = 0.0
    for first in range(0, members.size - 3, 4):
        i, j, k, m = members[first], members[first + 1], members[first + 2], members[first + 3]
        for a in range(p):
            xi, xj, xk, xm = x[i, a], x[j, a], x[k, a], x[m, a]
            for n in range(sites):
                out[a, n] += xi * q[i, n] + xj * q[j, n] + xk * q[k, n] + xm * q[m, n]
    for i in members[members.size - members.size % 4 :]:
        for a in range(p):
            xi = x[i, a]
            for n in range(sites):
                out[a, n] += xi * q[i, n]
