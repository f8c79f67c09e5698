"""A basis for fields that change gradually: values at knots, and interpolation between them.

The knots are sites. A field's values there are a sum of *modes*, the eigenvectors of the
doubly centred matrix of minus the distances, much as in Murakami and Griffith (2019). They run from
gradients across the map to ripples between neighbouring knots. Any other place is kriged from its
nearest knots, so a design in the knots' values is sparse.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialdp._types import Array
from spatialdp.inputs.ordering import order_sites, territories
from spatialdp.inputs.sites import Sites

_NEAREST = 6
_LOWEST_FREQUENCY = 4.0
"""In radians over the map's extent: about half a wave across the side of a square."""


class Interpolation(NamedTuple):
    """Places × a few: their nearest knots, and weights that sum to 1."""

    knots: Array
    weights: Array

    def matrix(self, count: int) -> sparse.csr_array:
        """Places × all `count` knots."""
        places, width = self.knots.shape
        entries = self.weights.ravel(), self.knots.ravel(), width * np.arange(places + 1)
        return sparse.csr_array(entries, shape=(places, count), copy=True)


class Knots:
    """At most `count` knots, which lie closer together where the sites do."""

    def __init__(self, sites: Sites, count: int) -> None:
        self.sites = _choose(sites, count)
        """The site of each knot."""
        if sites.matrix is None:
            self._own = replace(sites, points=sites.coordinates[self.sites])
        else:
            self._own = replace(sites, matrix=sites.matrix[np.ix_(self.sites, self.sites)])
        self.at_sites = self.interpolate(
            sites.coordinates if sites.matrix is None else sites.matrix
        )
        self.to_sites = self.at_sites.matrix(len(self))

        values, modes = _eigenvectors(self._own.distances(arc=False))
        modes -= self.to_sites.mean(axis=0) @ modes
        self.modes: Array = np.ascontiguousarray(modes)
        """Knots × modes. Over the sites, each has a mean of 0."""
        self.squares: Array = (modes * (self.to_sites.T @ self.to_sites @ modes)).sum(axis=0) / len(
            sites
        )
        """Each mode's mean square over the sites."""
        self.projection = np.linalg.pinv(self.modes)
        """From a field's values at the knots to its modes."""
        self.frequencies: Array = _LOWEST_FREQUENCY * (values[0] / values) ** (1 / 3)
        """In the plane, the spectrum of minus the distance falls as the cube of the frequency."""

    def __len__(self) -> int:
        return len(self.sites)

    def smoothest(self, count: int) -> Array:
        """Knots × the first modes, scaled so that their mean squares over the sites sum to 1.

        Their spectrum is Matérn's, with a smoothness of 1 and a range of half the map.
        """
        shares = (1 + self.frequencies[:count] ** 2 / 8) ** -2
        return self.modes[:, :count] * np.sqrt(shares / (shares @ self.squares[:count]))

    def weighted_products(self, weights: Array, values: Array) -> Array:
        """`[Φ v]' diag(weights) [Φ v]`, for the modes `Φ` at the sites and their `values` `v`."""
        (near, shares), count = self.at_sites, len(self)
        pairs, weighted = count * near[:, :, None] + near[:, None], shares * weights[:, None]
        among = np.bincount(
            pairs.ravel(), (weighted[:, :, None] * shares[:, None]).ravel(), count**2
        )
        across = np.bincount(near.ravel(), (weighted * values[:, None]).ravel(), count) @ self.modes
        products = np.empty((count, count))
        products[:-1, :-1] = self.modes.T @ among.reshape(count, count) @ self.modes
        products[-1, :-1], products[:-1, -1], products[-1, -1] = across, across, weights @ values**2
        return products

    def interpolate(self, places: Array) -> Interpolation:
        """Ordinary kriging under a linear variogram, for points or rows of distances to sites."""
        own = self._own
        distances, near = own.nearest_to(
            places if own.matrix is None else places[:, self.sites], _NEAREST
        )
        count = near.shape[1]
        system = np.ones((len(near), count + 1, count + 1))
        system[:, :count, :count] = own.between(near[:, :, None], near[:, None, :])
        system[:, count, count] = 0.0
        right = np.column_stack([distances, np.ones(len(near))])
        if own.matrix is None:
            weights = np.linalg.solve(system, right[:, :, None])[:, :count, 0]
        else:  # Distances along a grid or a graph can make the system singular.
            weights = (np.linalg.pinv(system, 1e-6, hermitian=True) @ right[:, :, None])[
                :, :count, 0
            ]
            weights[distances[:, 0] == 0] = np.eye(count)[0]
            weights += (1 - weights.sum(axis=1, keepdims=True)) / count
        return Interpolation(np.ascontiguousarray(near), np.ascontiguousarray(weights))


def _choose(sites: Sites, count: int) -> Array:
    """Those whose territories in the max-min order have the greatest sites × width.

    The knots' density is then that of the sites to the power 2/3, so sparse parts keep some.
    """
    order, nearest = order_sites(sites, 1)
    gaps = sites.between(np.arange(len(sites)), nearest[:, 0])
    gaps[order[0]] = 1.0
    claims = (territories(sites, order) * gaps)[order]
    return order[np.sort(np.argsort(-claims, kind="stable")[: min(count, (claims > 0).sum())])]


def _eigenvectors(distances: Array) -> tuple[Array, Array]:
    """Those of the doubly centred `-distances` but the constant one, by falling eigenvalue."""
    centred = distances - distances.mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    # Distances from no flat space can give negative eigenvalues. The constant goes below those.
    # An uneven diagonal breaks the ties of a regular grid, which LAPACK would break by chance.
    uneven = np.diag(1e-6 * np.sin(np.arange(len(centred)) ** 2))
    values, vectors = np.linalg.eigh(uneven - centred - 2.0)
    values, vectors = values[:0:-1], vectors[:, :0:-1]
    signs = np.sign(np.sqrt(np.arange(1, len(vectors) + 1)) @ vectors + 1e-12)  # LAPACK's vary.
    return np.maximum(values, 1e-6 * values[0]), vectors * signs
