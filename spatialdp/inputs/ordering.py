"""An order of the sites from coarse to fine, and each site's nearest earlier sites.

A joint distribution written as a product of conditionals on those neighbours is normalised, and
costs time linear in the sites. The Vecchia covariance and the spatial prior both build on it.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spatialdp._types import Array
from spatialdp.inputs.sites import Sites


class Ordering(NamedTuple):
    order: Array
    """The sites, first to last."""
    neighbors: Array
    """Sites × count: the nearest earlier sites, nearest first, and -1 where there are too few."""


def order_sites(sites: Sites, count: int) -> Ordering:
    """Max-min order (Guinness 2018): each site is the farthest from all that come before it."""
    order = _max_min(sites)
    ranked = np.full((len(order), count), -1)
    if sites.matrix is not None:
        for rank, site in enumerate(order):
            near = np.argsort(sites.matrix[site, order[:rank]], kind="stable")[:count]
            ranked[rank, : len(near)] = near
    else:
        _fill_neighbors(sites.coordinates[order], ranked)
    neighbors = np.empty_like(ranked)
    neighbors[order] = np.where(ranked >= 0, order[ranked], -1)
    return Ordering(order, neighbors)


def territories(sites: Sites, order: Array) -> Array:
    """For each site, how many sites are nearer to it than to any before it in a max-min `order`.

    It counts itself. On an even map, the site of rank `i` has about `n / i`.
    """
    everyone, found = np.arange(len(order)), np.ones(len(order))
    gap, found[order[0]] = sites.between(order[:1], everyone), len(order)
    tree = None if sites.points is None else KDTree(sites.points)
    for site in order[1:].tolist():
        if (radius := gap[site]) == 0:
            break
        near = (
            everyone if tree is None else np.array(tree.query_ball_point(tree.data[site], radius))
        )
        distance = sites.between(np.array([site]), near)
        found[site], gap[near] = (distance < gap[near]).sum(), np.minimum(gap[near], distance)
    return found


def _max_min(sites: Sites) -> Array:
    points, matrix = sites.points, sites.matrix
    if matrix is not None:
        first = int(np.argmin(matrix.sum(axis=0)))
        gap = matrix[first].copy()
    else:
        points = sites.coordinates
        tree, first = KDTree(points), int(np.argmin((points**2).sum(axis=1)))
        gap = np.linalg.norm(points - points[first], axis=1)
    order = [first]
    heap = [(-distance, site) for site, distance in enumerate(gap.tolist()) if site != first]
    heapq.heapify(heap)
    while heap:
        # Gaps only shrink, so an entry that is out of date can wait until it reaches the top.
        listed, site = heapq.heappop(heap)
        radius = float(gap[site])
        if radius < -listed:
            heapq.heappush(heap, (-radius, site))
            continue
        order.append(site)
        if matrix is not None:
            np.minimum(gap, matrix[site], out=gap)
        elif radius > 0 and points is not None:
            near = np.array(tree.query_ball_point(points[site], radius))
            offsets = points[near] - points[site]
            gap[near] = np.minimum(gap[near], np.sqrt((offsets * offsets).sum(axis=1)))
    return np.array(order)


def _fill_neighbors(points: Array, ranked: Array) -> None:
    """For points in order. Each doubling of the ranks searches a tree of the points up to it."""
    count, start = ranked.shape[1], 1
    while start < len(points):
        stop = min(2 * start, len(points))
        tree, waiting, asked = KDTree(points[:stop]), np.arange(start, stop), 2 * count + 2
        while len(waiting):
            near = tree.query(points[waiting], min(asked, stop))[1]
            earlier = near < waiting[:, None]
            place = np.cumsum(earlier, axis=1) - 1
            done = place[:, -1] + 1 >= np.minimum(count, waiting)
            rows, columns = np.nonzero(earlier & (place < count) & done[:, None])
            ranked[waiting[rows], place[rows, columns]] = near[rows, columns]
            waiting, asked = waiting[~done], 2 * asked
        start = stop
