"""Vecchia's (1988) approximation of the spatial effect: each site given its nearest earlier sites.

It is a proper normal prior, `U w ~ N(0, amplitude I)` with `U` sparse and triangular, at a cost
linear in the sites. With every earlier site as a neighbour it is exact. The noise is no part of it,
so the effect exists in the model and has an exact posterior: see `vecchia_factor.py`.
"""

from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spatialdp._types import Array, Generator
from spatialdp.covariance import conditionals, triangular
from spatialdp.covariance.interface import Covariance, Factor, Given, Kriging, Parameters, Sparse
from spatialdp.covariance.kernels import JITTER, Kernel
from spatialdp.covariance.recent import Recent
from spatialdp.covariance.vecchia_factor import Layout, VecchiaFactor, lay_out
from spatialdp.inputs.ordering import order_sites
from spatialdp.inputs.sites import Sites


class Conditionals:
    """Sets of points, each to have its last member conditioned on the others."""

    def __init__(self, sites: Sites, kernel: Kernel, members: Array) -> None:
        self.kernel, self.count, self.points = kernel, len(members), len(sites)
        self.sets = conditionals.arrange(members)
        between = sites.between(self.sets.first, self.sets.second)
        self.distances = np.append(sites.measure(between, kernel.arc), 0.0)
        """Those of the distinct pairs, and a last one for the padding."""


class Whitening:
    """Sets × members: dotted with their values, the last member's standardised innovation.

    The covariance is the kernel's correlation plus `nugget` on the diagonal.
    """

    def __init__(
        self, of: Conditionals, phi: float, nugget: Array | float = JITTER, threads: int = 1
    ) -> None:
        self._of, self._phi, self._threads = of, phi, threads
        self._correlation = of.kernel.correlation(of.distances, phi)
        self._correlation[-1] = 0
        variance = np.append(np.broadcast_to(1 + nugget, of.points), 1.0)
        self._parts = conditionals.factorise(of.sets, self._correlation, variance, threads)
        self.values = conditionals.by_set(self._parts.whitening, of.count)

    @cached_property
    def slope(self) -> Array:
        """The derivative of `values` in `phi`."""
        of = self._of
        change = of.kernel.slope(of.distances, self._phi, self._correlation) / self._phi
        change[-1] = 0
        found = conditionals.derivative(of.sets, self._parts, change, self._threads)
        return conditionals.by_set(found, of.count)


class Conditioning:
    """The layout of `U` for sites with these earlier neighbours, in an order near `preferred`."""

    def __init__(self, near: Array, preferred: Array) -> None:
        order = triangular.local_order(near, preferred)
        row_of_site = np.append(np.argsort(order), -1)
        self.members = np.sort(row_of_site[np.column_stack([near[order], order])], axis=1)
        self.layout: Layout = lay_out(order, self.members)

    def product(self, u: Array) -> Sparse:
        """`U' U`, in the order of the sites."""
        layout, (sites, start, columns) = self.layout, self._pattern
        values = triangular.product(layout.start, layout.entries, sites, u, start, columns)
        return Sparse(start, columns, values)

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """The site of each entry of `U`, and the rows and columns of `U' U`."""
        sites = self.layout.site_of_row[self.layout.pattern.members].astype(np.uint32)
        start = sites.shape[1] * np.arange(len(sites) + 1)
        u = sparse.csr_array((np.ones(sites.size, np.float32), sites.ravel(), start))
        found = sparse.csr_array(u.T @ u)
        found.sort_indices()
        return sites, found.indptr.astype(np.int64), found.indices.astype(np.uint32)


class Vecchia(Covariance):
    """`S = amplitude (U' U)⁻¹ + diag(noise)`, where `(U' U)⁻¹` is close to `H(phi)`."""

    draws_effect = True

    def __init__(self, sites: Sites, kernel: Kernel, neighbors: int) -> None:
        self.sites, self.kernel, self.size = sites, kernel, len(sites)
        self.neighbors = min(neighbors, self.size - 1)
        self.name = f"Vecchia covariance with {self.neighbors} neighbours"
        self.width = 3 * self.neighbors**2
        near = order_sites(sites, self.neighbors).neighbors
        # Any order in which neighbours come first will do. A k-d tree's keeps them close in memory.
        self._conditioning = Conditioning(near, KDTree(sites.coordinates).indices)
        self.layout = self._conditioning.layout
        in_order = replace(sites, points=sites.coordinates[self.layout.site_of_row])
        self._conditionals = Conditionals(in_order, kernel, self._conditioning.members)
        self._priors = Recent[Whitening]()

    def factor(self, parameters: Parameters) -> VecchiaFactor:
        prior = self._prior(parameters.phi)
        return VecchiaFactor(self.layout, prior, parameters, self._approximate_precision)

    def _prior(self, phi: float) -> Whitening:
        return self._priors.get(phi, partial(Whitening, self._conditionals, threads=self.threads))

    def _approximate_precision(self, parameters: Parameters) -> Sparse:
        """Vecchia's approximation of the residuals themselves, noise and all."""
        (noise, amplitude, phi), layout = parameters, self.layout
        nugget = JITTER + noise[layout.site_of_row] / amplitude
        u = Whitening(self._conditionals, phi, nugget, self.threads).values / np.sqrt(amplitude)
        return self._conditioning.product(u)

    def forget(self) -> None:
        self._priors.clear()

    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        u, members = (
            Whitening(self._conditionals, parameters.phi).values,
            self.layout.pattern.members,
        )
        effect = triangular.solve(members, u, rng.standard_normal(self.size))
        return np.sqrt(parameters.amplitude) * effect[self.layout.row_of_site]

    def precision_root(self, parameters: Parameters) -> sparse.csr_array:
        u = self._prior(parameters.phi).values / np.sqrt(parameters.amplitude)
        sites = self.layout.site_of_row[self.layout.pattern.members]
        return sparse.csr_array((u.ravel(), sites.ravel(), u.shape[1] * np.arange(self.size + 1)))

    def draw_posterior(self, given: Given, factor: Factor, rng: Generator) -> Array:
        return factor.condition_on_effect(given.residual, rng).values

    def kriging(self, places: Array, x: Array) -> Kriging:
        """Each new place comes last in the order, and has one neighbour more than a site.

        Without a draw of the effect, it is kriged from those neighbours' noisy residuals.
        """
        joined = replace(self.sites, points=np.vstack([self.sites.coordinates, places]))

        @cache
        def neighborhoods(distinct: bool) -> tuple[Array, Conditionals]:
            # Sites at one point have one effect, and would crowd out the neighbours that tell more.
            known, among = self._distinct if distinct else (self.sites, np.arange(self.size))
            near = among[known.nearest_to(places, self.neighbors + 1)[1]]
            members = np.column_stack([near, self.size + np.arange(len(places))])
            return near, Conditionals(joined, self.kernel, members)

        def krige(given: Given) -> tuple[Array, Array]:
            noise, amplitude, phi = given.parameters
            nugget, known = np.full(len(joined), JITTER), given.effect
            near, sets = neighborhoods(known is not None)
            if known is None:
                nugget[: self.size], known = noise / amplitude, given.residual
            u = Whitening(sets, phi, nugget).values
            return -(u[:, :-1] * known[near]).sum(axis=1) / u[:, -1], amplitude / u[:, -1] ** 2

        return krige

    @cached_property
    def _distinct(self) -> tuple[Sites, Array]:
        """One site for each point, and which."""
        points, among = np.unique(self.sites.coordinates, axis=0, return_index=True)
        return replace(self.sites, points=points), among
