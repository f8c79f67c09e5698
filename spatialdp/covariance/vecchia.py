"""Vecchia's (1988) approximation: each site given only its nearest earlier sites.

It is applied to the response, noise included (Finley and others 2019), so the spatial effect stays
integrated out. The result is a proper normal distribution with a sparse precision, at a cost linear
in the sites. With every earlier site as a neighbour it is exact.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spatialdp._types import Array, Generator
from spatialdp.covariance import conditionals
from spatialdp.covariance.conditionals import Sets
from spatialdp.covariance.interface import Covariance, Factor, Kriging, Parameters, Precision
from spatialdp.covariance.kernels import Kernel
from spatialdp.inputs.ordering import order_sites
from spatialdp.inputs.sites import Sites

_JITTER = 1e-7


class VecchiaFactor(Factor):
    def __init__(self, form: "Vecchia", parameters: Parameters) -> None:
        self._form, self._parameters = form, parameters
        self._correlation = form.kernel.correlation(form.distances, parameters.phi)
        self.parts = _factorise(form.sets, self._correlation, parameters, form.threads)
        self.log_determinant = -2 * float(np.log(self.parts.inverse_diagonal[:, -1]).sum())

    @cached_property
    def precision(self) -> Precision:
        form, pairs = self._form, len(self._correlation)
        entries = np.zeros(pairs + form.size + 1)
        conditionals.add_precision(form.sets, self.parts, entries[:pairs], entries[pairs:])
        return Precision(
            form.start, form.columns, entries.take(form.source), entries[pairs:-1].copy()
        )

    def solve(self, residual: Array) -> Array:
        return conditionals.solve(self._form.sets, self.parts, np.append(residual, 0.0))[:-1]

    def gradient(self, residual: Array) -> Parameters:
        form, (_, amplitude, phi) = self._form, self._parameters
        changes = self._correlation, form.kernel.slope(form.distances, phi, self._correlation)
        changes[1][-1] = 0
        padded = np.append(residual, 0.0)
        by_member, along = conditionals.gradients(
            form.sets, self.parts, padded, *changes, form.threads
        )
        noise = np.bincount(form.sets.members.ravel() + 1, by_member.ravel())[1:]
        return Parameters(noise, along[0] + noise.sum(), amplitude * along[1] / phi)


class Vecchia(Covariance):
    """`S = amplitude * H(phi) + diag(noise)`, as a product of small conditionals."""

    def __init__(self, sites: Sites, kernel: Kernel, neighbors: int) -> None:
        self.sites, self.kernel, self.size = sites, kernel, len(sites)
        self.neighbors = min(neighbors, self.size - 1)
        self.name = f"Vecchia covariance with {self.neighbors} neighbours"
        self.width = 3 * self.neighbors**2
        order, near = order_sites(sites, self.neighbors)
        # The sets may be stored in any order. A k-d tree's keeps their pairs close in memory.
        stored = KDTree(sites.coordinates).indices
        self.sets = conditionals.arrange(np.column_stack([near[stored], stored]))
        self._sequence = np.argsort(stored)[order]
        self.distances = self._distances(sites, self.sets)

        first, second, own = self.sets.first, self.sets.second, np.arange(self.size, dtype=np.int32)
        pairs = np.arange(len(first), dtype=np.int32)
        where = np.concatenate([first, second, own]), np.concatenate([second, first, own])
        pattern = sparse.csr_array(
            (np.concatenate([pairs, pairs, len(self.distances) + own]), where)
        )
        pattern.sort_indices()
        self.start, self.columns = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32)
        self.source = pattern.data
        """Where each entry of the sparse precision stands, among the pairs and then the sites."""

    def factor(self, parameters: Parameters) -> VecchiaFactor:
        return VecchiaFactor(self, parameters)

    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        noiseless = Parameters(np.full(self.size, _JITTER), 1.0, parameters.phi)
        values = np.append(rng.standard_normal(self.size), 0.0)
        conditionals.colour(self.sets, self.factor(noiseless).parts, self._sequence, values)
        return np.sqrt(parameters.amplitude) * values[:-1]

    def kriging(self, places: Array, x: Array) -> Kriging:
        """Each new place comes last in the order, and has one neighbour more than a site."""
        near = self.sites.nearest_to(places, self.neighbors + 1)[1]
        sets = conditionals.arrange(np.column_stack([near, self.size + np.arange(len(places))]))
        joined = replace(self.sites, points=np.vstack([self.sites.coordinates, places]))
        distances = self._distances(joined, sets)

        def krige(parameters: Parameters, residual: Array) -> tuple[Array, Array]:
            # New places get a variance of noise, taken off again, to keep their pivots positive.
            spare = parameters.noise[0]
            noise = np.concatenate([parameters.noise, np.full(len(places), spare)])
            correlation = self.kernel.correlation(distances, parameters.phi)
            whitening = _factorise(sets, correlation, parameters._replace(noise=noise)).whitening
            u = whitening.transpose(0, 2, 1).reshape(-1, whitening.shape[1])[: len(places)]
            return -(u[:, :-1] * residual[near]).sum(axis=1) / u[:, -1], u[:, -1] ** -2 - spare

        return krige

    def _distances(self, sites: Sites, sets: Sets) -> Array:
        """Those of the distinct pairs, and a last one for the padding."""
        return np.append(
            sites.measure(sites.between(sets.first, sets.second), self.kernel.arc), 0.0
        )


def _factorise(
    sets: Sets, correlation: Array, parameters: Parameters, threads: int = 1
) -> conditionals.Factored:
    correlation[-1] = 0
    variance = np.append(parameters.amplitude + parameters.noise, 1.0)
    return conditionals.factorise(sets, parameters.amplitude * correlation, variance, threads)
