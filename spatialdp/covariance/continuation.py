"""Carry a draw of a Gaussian process on from the fitted sites to new places, jointly."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spatialdp._memory import check_memory
from spatialdp._types import Array
from spatialdp.covariance.kernels import JITTER, Kernel
from spatialdp.covariance.vecchia import Conditionals, Whitening
from spatialdp.inputs.sites import Sites

Continuation: TypeAlias = Callable[[Array, Array, float], Array]
"""From sites × fields, independent draws of those at the places, and `phi`, to places × fields."""

_FITTED, _EARLIER = 20, 10
"""How many neighbours of each kind a new place has."""


def continuation(sites: Sites, places: Array, kernel: Kernel) -> Continuation:
    """As in Vecchia's approximation: each place is drawn given its nearest, fitted and earlier."""
    if sites.matrix is not None:
        return _from_distances(sites.matrix, places, kernel)
    size, count = len(sites), len(places)
    order = np.random.default_rng(0).permutation(count)
    joined = replace(sites, points=np.vstack([sites.coordinates, places[order]]))
    earlier = _nearest_earlier(places[order])
    members = np.column_stack(
        [
            np.where(earlier < 0, -1, size + earlier),
            sites.nearest_to(places[order], _FITTED)[1],
            size + np.arange(count),
        ]
    )
    sets, present = Conditionals(joined, kernel, members), members >= 0

    def carry_on(fitted: Array, fresh: Array, phi: float) -> Array:
        weights = Whitening(sets, phi).values[present]
        whitening = sparse.csr_array((weights, (present.nonzero()[0], members[present])))
        drawn = spsolve_triangular(whitening[:, size:], fresh - whitening[:, :size] @ fitted)
        return drawn[np.argsort(order)]

    return carry_on


def _nearest_earlier(places: Array) -> Array:
    """Places × a few: the nearest that come before each, or -1."""
    found, end = np.full((len(places), _EARLIER), -1), len(places)
    while end > 1:  # Of those in the tree, at least half come before each of these.
        own = np.arange(end // 2, end)
        ranks = list(range(1, min(4 * _EARLIER, end) + 1))
        near = KDTree(places[:end]).query(places[own], ranks)[1]
        near = np.take_along_axis(near, np.argsort(near >= own[:, None], 1, kind="stable"), 1)
        near = np.where(near < own[:, None], near, -1)[:, :_EARLIER]
        found[own, : near.shape[1]], end = near, end // 2
    return found


def _from_distances(among: Array, across: Array, kernel: Kernel) -> Continuation:
    """No distance between two new places is given.

    The largest difference in their distances to a fitted site stands for it. That is a lower bound,
    and a close one where sites lie all round.
    """
    task = f"Drawing {len(across):,} places jointly from distances"
    check_memory(40 * len(across) ** 2, task, "Ask for fewer at once.")
    between = cdist(across, across, "chebyshev")

    def carry_on(fitted: Array, fresh: Array, phi: float) -> Array:
        own = kernel.correlation(among, phi) + JITTER * np.eye(len(among))
        cross = kernel.correlation(across, phi)
        weights = linalg.solve(own, cross.T, assume_a="sym").T
        values, vectors = np.linalg.eigh(kernel.correlation(between, phi) - weights @ cross.T)
        return weights @ fitted + vectors * np.sqrt(values.clip(0)) @ fresh

    return carry_on
