"""Distances between partitions, from their contingency tables.

Both losses are `sum f(row totals) + sum f(column totals) - 2 sum f(cells)`. With `f(n) = n² / 2`
that counts the pairs of items on which they disagree (Binder). With `f(n) = n log2 n` it is the
number of items times the variation of information, in bits (Meilă 2007).
"""

import numpy as np

from spatialdp._jit import compiled, compiled_in_place
from spatialdp._types import Array


def cell_costs(loss: str, most: int) -> Array:
    """`f(0), ..., f(most)`."""
    n = np.arange(most + 1.0)
    return n * n / 2 if loss == "binder" else n * np.log2(np.maximum(n, 1))


def mean_losses(draws: Array, loss: str) -> Array:
    """For canonical draws, each one's mean loss against them all."""
    count, items = draws.shape
    if loss == "binder" and items < 8 * count:  # Then pairs of items are the less work.
        return _binder_by_pairs(np.ascontiguousarray(draws.T)) / count
    return _by_tables(draws, draws, cell_costs(loss, items), True) / count


def losses_to(labels: Array, draws: Array, loss: str) -> Array:
    """The loss between one partition, numbered from 0, and each canonical draw."""
    return _by_tables(draws, labels.astype(draws.dtype)[None], cell_costs(loss, len(labels)), False)


@compiled_in_place
def _shared(
    first: Array, second: Array, width: int, costs: Array, table: Array, cells: int
) -> float:
    """`sum f(cells)`. Leaves the table as it found it, empty."""
    for i in range(first.size):
        table[first[i] * width + second[i]] += 1
    total = 0.0
    for i in range(min(cells, first.size)):
        cell = i if cells < first.size else first[i] * width + second[i]
        total += costs[table[cell]]
        table[cell] = 0
    return total


@compiled
def _by_tables(these: Array, those: Array, costs: Array, same: bool) -> Array:
    """For each of `these` partitions, its total loss against `those`."""
    count = these.shape[0]
    sizes, own = np.zeros(count + those.shape[0], np.int64), np.zeros(count + those.shape[0])
    table, largest = np.zeros(these.shape[1] + 1, np.int32), 0
    for d in range(sizes.size):
        labels = these[d] if d < count else those[d - count]
        for label in labels:
            sizes[d] = max(sizes[d], label + 1)
        if sizes[d] > table.size:
            table = np.zeros(sizes[d], np.int32)
        own[d], largest = _shared(labels, labels, 0, costs, table, sizes[d]), max(largest, sizes[d])
    table, losses = np.zeros(largest * largest, np.int32), np.zeros(count)
    for a in range(count):
        for b in range(a if same else those.shape[0]):
            width = sizes[count + b]
            both = _shared(these[a], those[b], width, costs, table, sizes[a] * width)
            loss = own[a] + own[count + b] - 2 * both
            losses[a] += loss
            if same:
                losses[b] += loss
    return losses


@compiled
def _binder_by_pairs(items: Array) -> Array:
    count = items.shape[1]
    losses = np.zeros(count, np.int64)
    for i in range(items.shape[0]):
        for j in range(i):
            same = 0
            for d in range(count):
                same += items[i, d] == items[j, d]
            if 0 < same < count:
                for d in range(count):
                    losses[d] += count - same if items[i, d] == items[j, d] else same
    return losses
