"""Minimum cuts, by Boykov and Kolmogorov's (2004) maximum flow.

A tree of unsaturated arcs grows from the source, and one from the sink. Where they touch, flow is
pushed along the path, and the nodes that this cuts off look for new parents. On maps the paths are
short and many. SciPy's algorithm passes over the whole graph for each length of path, which
takes three to five times as long.
"""

from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inlined
from spatialdp._types import Array

_ROOT, _ORPHAN = -1, -2
"""In place of the arc to a node's parent."""
_FAR = 1 << 60


class _Network(NamedTuple):
    """Arcs `2 e` and `2 e + 1` run both ways along edge `e`, so `arc ^ 1` is an arc's reverse."""

    start: Array
    arcs: Array
    """Node `v` is the tail of `arcs[start[v]:start[v + 1]]`."""
    head: Array
    spare: Array
    """By arc."""
    supply: Array
    """What the source can still send a node; or minus what that can still send the sink."""


class _Forest(NamedTuple):
    tree: Array
    """1 for the source's, −1 for the sink's, and 0 for a free node."""
    parent: Array
    depth: Array
    checked: Array
    """The number of the last path after which a node's `depth` was known to be right."""
    waiting: Array
    queue: Array
    orphans: Array
    counts: Array
    """How many have joined the circular `queue` of nodes that may grow; and the `orphans`."""


class Graph:
    """`size` nodes, with an edge between each `first` and its `second`."""

    def __init__(self, size: int, first: Array, second: Array) -> None:
        tails, self._head = np.ravel([first, second], "F"), np.ravel([second, first], "F")
        self._arcs = np.argsort(tails, kind="stable")
        self._start = np.searchsorted(tails[self._arcs], np.arange(size + 1))

    def minimum_cut(self, gains: Array, costs: Array) -> Array:
        """The mask `z` that maximises `gains' z − Σ costs · [z[first] != z[second]]`."""
        network = _Network(self._start, self._arcs, self._head, costs.repeat(2), gains.copy())
        forest = _Forest(*np.zeros((len(_Forest._fields), len(gains) + 1), np.int64))
        _saturate(network, forest)
        return forest.tree[:-1] > 0


@compiled_in_place
def _saturate(network: _Network, forest: _Forest) -> None:
    size, taken, paths = forest.queue.size, 0, 0
    for node in range(network.supply.size):
        forest.tree[node], forest.parent[node] = np.sign(network.supply[node]), _ROOT
        _wake(forest, node)
    while taken < forest.counts[0]:
        active = forest.queue[taken % size]
        bridge = _grow(network, forest, active)
        if bridge < 0:
            forest.waiting[active] = 0
            taken += 1
        else:
            _push(network, forest, bridge)
            paths += 1
        while forest.counts[1]:
            forest.counts[1] -= 1
            _adopt(network, forest, forest.orphans[forest.counts[1]], paths)


@inlined
def _wake(forest: _Forest, node: int) -> None:
    if not forest.waiting[node]:
        forest.waiting[node], forest.queue[forest.counts[0] % forest.queue.size] = 1, node
        forest.counts[0] += 1


@inlined
def _abandon(forest: _Forest, node: int) -> None:
    forest.parent[node], forest.orphans[forest.counts[1]] = _ORPHAN, node
    forest.counts[1] += 1


@inlined
def _grow(network: _Network, forest: _Forest, node: int) -> int:
    """Take in its free neighbours. Returns any arc from the source's tree to the sink's, or −1."""
    own = forest.tree[node]
    for place in range(network.start[node], network.start[node + 1] if own else 0):
        arc = network.arcs[place]
        other, outward = network.head[arc], arc ^ int(own < 0)
        if network.spare[outward] > 0 and forest.tree[other] == -own:
            return outward
        if network.spare[outward] > 0 and forest.tree[other] == 0:
            forest.tree[other], forest.parent[other] = own, arc ^ 1
            forest.depth[other], forest.checked[other] = (
                forest.depth[node] + 1,
                forest.checked[node],
            )
            _wake(forest, other)
    return -1


@inlined
def _push(network: _Network, forest: _Forest, bridge: int) -> None:
    """All that the path through a bridge can take. A node under a saturated arc is orphaned."""
    spare, parent, flow = network.spare, forest.parent, network.spare[bridge]
    for from_source in range(2):
        node = network.head[bridge ^ from_source]
        while parent[node] != _ROOT:
            flow, node = min(flow, spare[parent[node] ^ from_source]), network.head[parent[node]]
        flow = min(flow, abs(network.supply[node]))
    spare[bridge] -= flow
    spare[bridge ^ 1] += flow
    for from_source in range(2):
        node = network.head[bridge ^ from_source]
        while parent[node] != _ROOT:
            arc, above = parent[node] ^ from_source, network.head[parent[node]]
            spare[arc] -= flow
            spare[arc ^ 1] += flow
            if spare[arc] <= 0:
                _abandon(forest, node)
            node = above
        network.supply[node] -= forest.tree[node] * flow
        if network.supply[node] == 0:
            _abandon(forest, node)


@inlined
def _adopt(network: _Network, forest: _Forest, orphan: int, paths: int) -> None:
    """Give it the parent nearest to a root. Without one it is freed, and its children orphaned."""
    own, least = forest.tree[orphan], _FAR
    arcs = network.arcs[network.start[orphan] : network.start[orphan + 1]]
    chosen = _ORPHAN
    for arc in arcs:
        if forest.tree[network.head[arc]] == own and network.spare[arc ^ int(own > 0)] > 0:
            depth = _depth(network, forest, network.head[arc], paths)
            if depth < least:
                chosen, least = arc, depth
    if chosen != _ORPHAN:
        forest.parent[orphan], forest.depth[orphan], forest.checked[orphan] = (
            chosen,
            least + 1,
            paths,
        )
        return
    forest.tree[orphan] = 0
    for arc in arcs:
        other = network.head[arc]
        if forest.tree[other] == own and network.spare[arc ^ int(own > 0)] > 0:
            _wake(forest, other)
        if forest.tree[other] == own and forest.parent[other] == arc ^ 1:
            _abandon(forest, other)


@inlined
def _depth(network: _Network, forest: _Forest, node: int, paths: int) -> int:
    """Its steps from a root, which are noted along the way; `_FAR` if it hangs from an orphan."""
    steps, top = 0, node
    while forest.checked[top] != paths and forest.parent[top] >= 0:
        steps, top = steps + 1, network.head[forest.parent[top]]
    if forest.parent[top] == _ORPHAN:
        return _FAR
    total = steps + (forest.depth[top] if forest.parent[top] != _ROOT else 0)
    for step in range(steps):
        forest.depth[node], forest.checked[node] = total - step, paths
        node = network.head[forest.parent[node]]
    return total
