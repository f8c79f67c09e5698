"""Match each draw's components to the clusters of a reported partition."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from spatialdp._types import Array
from spatialdp.summaries.partitions import canonical


class Matching(NamedTuple):
    """How the draws bear on each reported cluster."""

    component: Array
    """Draws × clusters: the label of the component that stands for the cluster."""
    membership: Array
    """Items × clusters: the share of draws in which the item's component counts as the cluster."""
    presence: Array
    """For each cluster, the share of draws in which it and its component have over half of their
    items, taken together, in common."""
    holder: Array
    """Draws × clusters: the label of the component with over half of the cluster's items, or -1."""


def match(draws: Array, partition: Array) -> Matching:
    """Pair components with clusters so that they share as many items as possible.

    A cluster left without a partner takes the component that holds most of its items, and a
    component left over counts as the cluster that holds most of its own. Components are taken in
    order of first appearance, so that not even ties depend on their labels.
    """
    clusters, items = int(partition.max()) + 1, np.arange(len(partition))
    component, holder = np.empty((2, len(draws), clusters), dtype=np.int64)
    membership, presence = np.zeros((len(partition), clusters)), np.zeros(clusters)
    for draw, (labels, codes) in enumerate(zip(draws, canonical(draws), strict=True)):
        size = int(codes.max()) + 1
        shared = np.bincount(partition * size + codes, minlength=clusters * size)
        shared = shared.reshape(clusters, size)
        rows, columns = linear_sum_assignment(shared, maximize=True)
        real = shared[rows, columns] > 0
        rows, columns = rows[real], columns[real]
        partner, cluster = shared.argmax(axis=1), shared.argmax(axis=0)
        partner[rows], cluster[columns] = columns, rows
        label = np.empty(size, dtype=np.int64)
        label[codes] = labels
        component[draw], most = label[partner], 2 * shared.max(axis=1) > shared.sum(axis=1)
        holder[draw] = np.where(most, label[shared.argmax(axis=1)], -1)
        membership[items, cluster[codes]] += 1
        common = shared[rows, columns]
        presence[rows] += (
            2 * common > shared.sum(axis=1)[rows] + shared.sum(axis=0)[columns] - common
        )
    return Matching(component, membership / len(draws), presence / len(draws), holder)
