"""A site's likelihood with its effect integrated out: `∫ N(e; 0, v) ∏ L[i](predictor[i] + e) de`.

The integrand is smooth and log-concave, so the trapezoidal rule converges exponentially. It starts
from the mode, in steps that suit the curvature there, and goes each way until nothing is left.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled, inner
from spatialdp._types import Array
from spatialdp.families.canonical import Counts, derivatives, log_likelihood

_STEP, _LONGEST_STEP, _NEGLIGIBLE = 1.1, 0.6, 1e-6
"""In sds at the mode; on the scale of the link, where `exp` sets the limit; and of the sum."""
_SHORTEST_STEP, _MOST_NODES = 0.001, 20_000
"""In the prior's sds: if that is very wide, the likelihood's edge is little of the integral."""


class _Site(NamedTuple):
    """Its rows are `first:stop`, but for `skipped`."""

    first: int
    stop: int
    skipped: int
    variance: float


class _Memory(NamedTuple):
    """For each row: its log likelihood at the mode and at a node, and the sum without it."""

    at_mode: Array
    at_node: Array
    sums: Array
    minor: Array
    """Whether its site's nodes also suit the integrand without it."""


@compiled
def integrate_sites(
    counts: Counts, start: Array, predictor: Array, variance: Array
) -> tuple[Array, Array]:
    """For each row, the log of its site's integral, and of that integral without the row.

    Site `s` has the rows `start[s]:start[s + 1]`, and its effect has the `variance[s]`.
    """
    rows = predictor.size
    whole, without = np.empty(rows), np.zeros(rows)
    memory = _Memory(np.empty(rows), np.empty(rows), np.empty(rows), np.zeros(rows, np.bool_))
    for s in range(variance.size):
        first, stop, v = start[s], start[s + 1], max(variance[s], 1e-16)
        whole[first:stop] = _integrate(counts, predictor, _Site(first, stop, -1, v), memory)
        if stop - first == 1:
            continue
        for row in range(first, stop):
            if memory.minor[row]:
                without[row] = whole[row] - memory.at_mode[row] + math.log(memory.sums[row])
        for row in range(first, stop):
            if not memory.minor[row]:
                without[row] = _integrate(counts, predictor, _Site(first, stop, row, v), memory)
    return whole, without


@inner
def _find_mode(counts: Counts, predictor: Array, site: _Site) -> tuple[float, float]:
    """The mode, roughly, and the curvature there.

    Strides double until the mode is bracketed. Newton's steps are taken where they are short.
    """
    mode, curvature, low, high, stride = 0.0, 0.0, -np.inf, np.inf, 1.5
    for _ in range(300):
        slope, curvature = -mode / site.variance, 1 / site.variance
        for row in range(site.first, site.stop):
            if row != site.skipped:
                own = derivatives(counts, row, predictor[row] + mode)
                slope, curvature = slope + own[0], curvature + own[1]
        if slope**2 < 0.01 * curvature and abs(slope) < 0.3 * curvature:
            break
        low, high = (mode, high) if slope > 0 else (low, mode)
        if abs(slope) < 0.7 * curvature and low < mode + slope / curvature < high:
            mode += slope / curvature
        elif high - low < np.inf:
            mode = (low + high) / 2
        else:
            mode, stride = mode + math.copysign(stride, slope), 2 * stride
    return mode, curvature


@inner
def _integrate(counts: Counts, predictor: Array, site: _Site, memory: _Memory) -> float:
    """The log integral. For a whole site, it also fills in the sums of its minor rows.

    Each is the mean, under the integrand, of the row's likelihood at the mode over that at a node.
    """
    mode, curvature = _find_mode(counts, predictor, site)
    sd, top = 1 / math.sqrt(curvature), -(mode**2) / (2 * site.variance)
    step = min(_STEP * sd, _LONGEST_STEP)
    if sd > 3:  # The likelihood is then flat on one side, as far as the prior reaches.
        step = max(step, _SHORTEST_STEP * math.sqrt(site.variance))
    tallying = site.skipped < 0 and site.stop - site.first > 1
    for row in range(site.first, site.stop):
        if row != site.skipped:
            memory.at_mode[row] = log_likelihood(counts, row, predictor[row] + mode)
            top += memory.at_mode[row]
        if tallying:
            slope, own = derivatives(counts, row, predictor[row] + mode)
            memory.minor[row], memory.sums[row] = (
                own < curvature / 2 and slope**2 < 9 * curvature,
                1.0,
            )
    total = 1.0
    for stride in -step, step:
        for count in range(1, _MOST_NODES):
            node = mode + count * stride
            log_term = -(node**2) / (2 * site.variance) - top
            for row in range(site.first, site.stop):
                if row != site.skipped:
                    memory.at_node[row] = log_likelihood(counts, row, predictor[row] + node)
                    log_term += memory.at_node[row]
            largest = math.exp(min(log_term, 50.0))  # Rounding can do this, far from the data.
            total += largest
            for row in range(site.first, site.stop if tallying else site.first):
                if memory.minor[row]:
                    term = math.exp(log_term + memory.at_mode[row] - memory.at_node[row])
                    memory.sums[row] += term
                    largest = max(largest, term)
            if not largest > _NEGLIGIBLE:
                break
    for row in range(site.first, site.stop if tallying else site.first):
        memory.sums[row] /= total
    return top + math.log(total * step / math.sqrt(2 * math.pi * site.variance))
