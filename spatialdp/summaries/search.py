"""Search for the partition of least expected loss (Dahl, Johnson and Müller 2022).

Items are allocated one by one, then moved while that helps; whole clusters are dissolved or merged
to leave a local minimum. Every step is scored from each draw's contingency table with the current
partition, so nothing is items × items.
"""

from typing import NamedTuple

import numpy as np

from spatialdp import thresholds
from spatialdp._jit import compiled_in_place
from spatialdp._types import Array
from spatialdp.summaries.losses import cell_costs, losses_to, mean_losses

_RESTARTS = 6
_MOST_CLUSTERS = 100


def minimise(draws: Array, loss: str, max_clusters: int | None = None) -> Array:
    """The best partition found for canonical draws. No draw within the cap is better."""
    items, sizes = draws.shape[1], draws.max(axis=1) + 1
    room = min(
        items, max_clusters or max(int(sizes.max()), min(2 * int(sizes.max()) + 10, _MOST_CLUSTERS))
    )
    search, rng = _Search(draws, loss, room), np.random.default_rng(0)
    starts = [np.zeros(items, dtype=np.int64)]
    if (sizes <= room).any():
        starts.append(draws[np.argmin(np.where(sizes <= room, mean_losses(draws, loss), np.inf))])
    starts += [np.full(items, -1)] * (_RESTARTS if items < thresholds.RESTARTED_SEARCH_SITES else 1)
    found = [search.improve(start.astype(np.int64), rng) for start in starts]
    return min(found, key=lambda labels: losses_to(labels, draws, loss).mean())


class _Partition(NamedTuple):
    labels: Array
    sizes: Array
    tables: Array


class _Search:
    """A partition being improved, with its contingency tables: draws × their clusters × ours."""

    def __init__(self, draws: Array, loss: str, room: int) -> None:
        self._by_item, self._costs = (
            np.ascontiguousarray(draws.T),
            cell_costs(loss, draws.shape[1] + 1),
        )
        self._tables = np.zeros((len(draws), int(draws.max()) + 1, room), dtype=np.int32)
        self._labels, self._sizes = np.full(draws.shape[1], -1), np.zeros(room, dtype=np.int64)

    def improve(self, start: Array, rng: np.random.Generator) -> Array:
        everything = np.arange(len(start))
        self._assign(everything, start)
        for _ in range(20):
            for _ in range(50):
                if self._assign(rng.permutation(everything), _BEST) > -1e-9:
                    break
            clusters = np.flatnonzero(self._sizes)
            if not sum(self._reshape(k, rng) for k in rng.permutation(clusters)):
                break
        return self._labels.copy()

    def _reshape(self, cluster: int, rng: np.random.Generator) -> bool:
        """Try a cluster's items afresh, then merged into another cluster. Keep the first gain."""
        members = rng.permutation(np.flatnonzero(self._labels == cluster))
        if self._assign(members, -1) + self._assign(members, _BEST) < -1e-9:
            return True
        self._assign(members, cluster)
        costs, own = self._costs, self._tables[:, :, cluster]
        draws, rows = np.nonzero(own)
        shared, theirs = own[draws, rows, None], self._tables[draws, rows]
        gain = 2 * (
            costs[np.minimum(shared + theirs, len(costs) - 1)] - costs[shared] - costs[theirs]
        )
        joined = np.minimum(self._sizes + len(members), len(costs) - 1)
        change = (
            costs[joined] - costs[self._sizes] - costs[len(members)] - gain.sum(axis=0) / len(own)
        )
        change[cluster] = 0
        if change.min() < -1e-6:
            self._assign(members, int(change.argmin()))
        return bool(change.min() < -1e-6)

    def _assign(self, items: Array, targets: Array | int) -> float:
        wanted = np.array(np.broadcast_to(targets, items.shape), dtype=np.int64)
        partition = _Partition(self._labels, self._sizes, self._tables)
        return _move(
            items,
            wanted,
            self._by_item,
            partition,
            np.diff(self._costs),
            np.empty(len(self._sizes)),
        )


_BEST = -2


@compiled_in_place
def _move(
    items: Array,
    wanted: Array,
    by_item: Array,
    partition: _Partition,
    steps: Array,
    changes: Array,
) -> float:
    """Put each item in the cluster wanted, none (-1) or the best. Returns the change in loss."""
    labels, sizes, tables = partition
    total, draws = 0.0, tables.shape[0]
    for position in range(items.size):
        item, new = items[position], wanted[position]
        old = labels[item]
        if old == new:
            continue
        if old >= 0:
            sizes[old] -= 1
        used = sizes.size
        while used > max(old, new, 0) + 1 and sizes[used - 1] == 0 and sizes[used - 2] == 0:
            used -= 1
        for k in range(used):
            changes[k] = 0.0
        for d in range(draws):
            row = by_item[item, d]
            if old >= 0:
                tables[d, row, old] -= 1
            for k in range(used):
                changes[k] += steps[tables[d, row, k]]
        for k in range(used):
            changes[k] = steps[sizes[k]] - 2 * changes[k] / draws
        if new == _BEST:
            new = max(old, 0)
            for k in range(used):
                if changes[k] < changes[new] - 1e-9:
                    new = k
        if old >= 0:
            total -= changes[old]
        if new >= 0:
            total += changes[new]
            sizes[new] += 1
            for d in range(draws):
                tables[d, by_item[item, d], new] += 1
        labels[item] = new
    return total
