"""Many small normal conditionals at once: each set's last member, given the others.

Sets lie side by side in the last axis of every array, `LANES` at a time, so that one vector
instruction advances many small Cholesky factorisations. A missing member has the index -1, which
points at a last, padding entry of each table: unit variance, no covariance, zero residual.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialdp import thresholds
from spatialdp._jit import compiled, compiled_in_place
from spatialdp._types import Array

LANES = 32


class Sets(NamedTuple):
    members: Array
    """Batches × members × lanes."""
    pairs: Array
    """Batches × pairs of members, by rows of the lower triangle × lanes: which distinct pair."""
    first: Array
    second: Array
    """The two points of each distinct pair."""


class Factored(NamedTuple):
    lower: Array
    """The Cholesky factors below the diagonal, laid out like `Sets.pairs`."""
    inverse_diagonal: Array
    whitening: Array
    """Like `Sets.members`: dotted with their values, the last one's standardised innovation."""


def arrange(members: Array) -> Sets:
    """Lay out sets × members. Nearby sets share most pairs, so each pair is listed once."""
    count, width = members.shape
    padded = np.full((-(-count // LANES) * LANES, width), -1, dtype=np.int32)
    padded[:count] = members
    laid = np.ascontiguousarray(padded.reshape(-1, LANES, width).transpose(0, 2, 1))
    a, b = (laid[:, index] for index in np.tril_indices(width, -1))
    low, base = np.minimum(a, b), int(members.max()) + 1
    real = low >= 0
    codes, keys = pd.factorize(low[real].astype(np.int64) * base + np.maximum(a, b)[real])
    pairs = np.full(low.shape, -1, dtype=np.int32)
    pairs[real] = codes
    return Sets(laid, pairs, *(part.astype(np.int32) for part in np.divmod(keys, base)))


def factorise(sets: Sets, covariance: Array, variance: Array, threads: int = 1) -> Factored:
    """From each distinct pair's covariance and each point's variance, both already padded."""
    parts = Factored(np.empty(sets.pairs.shape), *np.empty((2, *sets.members.shape)))
    _in_parts(lambda a, b: _factorise(sets, covariance, variance, parts, a, b), sets, threads)
    if not (parts.inverse_diagonal < np.inf).all():
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return parts


def derivative(sets: Sets, parts: Factored, change: Array, threads: int) -> Array:
    """How `parts.whitening` changes along a `change` in each distinct pair's covariance."""
    out = np.empty(sets.members.shape)
    _in_parts(lambda a, b: _differentiate(sets, parts, change, out, a, b), sets, threads)
    return out


def by_set(laid: Array, count: int) -> Array:
    """An array that is laid out like `Sets.members`, as sets × members."""
    return np.ascontiguousarray(laid.transpose(0, 2, 1).reshape(-1, laid.shape[1])[:count])


def _in_parts(work: Callable[[int, int], None], sets: Sets, threads: int) -> None:
    """Batches are independent, so the result does not depend on the threads."""
    batches = len(sets.members)
    if threads == 1 or batches < thresholds.THREADED_BATCHES:
        return work(0, batches)
    ends = [batches * part // threads for part in range(threads + 1)]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, ends[:-1], ends[1:]))
    return None


@compiled_in_place
def _solve_backward(parts: Factored, batch: int, size: int, values: Array) -> None:
    """Solve `L' x = values` in place, with the leading `size` rows of a batch's factors."""
    lower, inverse = parts.lower[batch], parts.inverse_diagonal[batch]
    for a in range(size - 1, -1, -1):
        for lane in range(LANES):
            values[a, lane] *= inverse[a, lane]
        for b in range(a):
            _subtract_product(values[b], lower[a * (a - 1) // 2 + b], values[a])


@compiled_in_place
def _subtract_product(total: Array, first: Array, second: Array) -> None:
    for lane in range(total.size):
        total[lane] -= first[lane] * second[lane]


@compiled_in_place
def _factorise(
    sets: Sets, covariance: Array, variance: Array, parts: Factored, start: int, stop: int
) -> None:
    width = sets.members.shape[1]
    for batch in range(start, stop):
        lower, inverse = parts.lower[batch], parts.inverse_diagonal[batch]
        for a in range(width):
            row = a * (a - 1) // 2
            for lane in range(LANES):
                inverse[a, lane] = variance[sets.members[batch, a, lane]]
            for b in range(a):
                entry = lower[row + b]
                for lane in range(LANES):
                    entry[lane] = covariance[sets.pairs[batch, row + b, lane]]
                for c in range(b):
                    _subtract_product(entry, lower[row + c], lower[b * (b - 1) // 2 + c])
                for lane in range(entry.size):
                    entry[lane] *= inverse[b, lane]
                _subtract_product(inverse[a], entry, entry)
            for lane in range(LANES):
                inverse[a, lane] = 1 / math.sqrt(inverse[a, lane])
                parts.whitening[batch, a, lane] = a == width - 1
        _solve_backward(parts, batch, width, parts.whitening[batch])


@compiled
def _differentiate(
    sets: Sets, parts: Factored, change: Array, out: Array, start: int, stop: int
) -> None:
    """`du = -C⁻¹ dC u - (u' dC u) u / 2`, with `C⁻¹` taken among the neighbours alone."""
    width = sets.members.shape[1]
    entry, square = np.empty(LANES), np.empty(LANES)
    for batch in range(start, stop):
        u, lower, du = parts.whitening[batch], parts.lower[batch], out[batch]
        du[:] = 0.0
        for a in range(width):
            for b in range(a):
                for lane in range(LANES):
                    entry[lane] = change[sets.pairs[batch, a * (a - 1) // 2 + b, lane]]
                _subtract_product(du[a], entry, u[b])
                _subtract_product(du[b], entry, u[a])
        square[:] = 0.0
        for a in range(width):
            _subtract_product(square, du[a], u[a])
        for a in range(width - 1):
            for b in range(a):
                _subtract_product(du[a], lower[a * (a - 1) // 2 + b], du[b])
            for lane in range(LANES):
                du[a, lane] *= parts.inverse_diagonal[batch, a, lane]
        du[width - 1] = 0.0
        _solve_backward(parts, batch, width - 1, du)
        for a in range(width):
            for lane in range(LANES):
                du[a, lane] -= square[lane] * u[a, lane] / 2
