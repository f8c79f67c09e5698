"""A regression whose unknowns include the drift's fields.

A field's value at a knot has the *place* `knot * fields + field`. The design `F` of the places is
sparse, so sums over the units are taken there, and then turned to the modes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from spatialdp._jit import compiled, compiled_in_place
from spatialdp._types import Array
from spatialdp.covariance.interface import Sparse
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.scores.equations import Equations, Regression, Solution, Unknowns


class Weighted(NamedTuple):
    """`Q F`. Unit `u` has the fields `values[start[u]:start[u + 1]]` at those `knots`."""

    start: Array
    knots: Array
    values: Array


class DriftRegression(Regression):
    def __init__(self, chain: Chain, precision: Sparse, pull: Any) -> None:
        super().__init__(chain, precision, pull)
        self.drift, knots, site = chain.drift, chain.drift.knots, self.site
        means, within = chain.likelihood.split_columns(self.drift.z)
        z = np.concatenate([means, within / math.sqrt(chain.noise)])
        self.columns[:, -1] += (z * self.drift.at_sites(chain.state.fields)[site]).sum(axis=1)
        self.modes, self._basis, fields = chain.state.fields.size, knots.modes, z.shape[1]
        near, weights = (part[site] for part in knots.at_sites)
        places = near[:, :, None] * fields + np.arange(fields)
        values = weights[:, :, None] * z[:, None]
        entries = values.ravel(), places.ravel(), values[0].size * np.arange(len(z) + 1)
        self.transposed = sparse.csc_array(entries, (len(knots) * fields, len(z)))
        """`F'`."""
        if isinstance(self._q, np.ndarray) and not len(within):
            dense = (self._q @ self.transposed.toarray().T).reshape(-1, fields)
            start, every = np.arange(len(z) + 1), np.tile(np.arange(len(knots)), len(z))
            self.weighted = Weighted(len(knots) * start, every, dense)
        else:
            self.weighted = _weigh(precision_of_units(self), near, values, len(knots))
        blocks = np.zeros((len(knots), len(knots), fields * fields))
        _add_gram(near, weights, z, self.weighted, blocks, np.empty(fields * fields))
        blocks = (self._basis.T @ blocks.reshape(len(knots), -1)).reshape(-1, *blocks.shape[1:])
        blocks = (self._basis.T @ blocks).reshape(len(blocks), -1, fields, fields)
        self._gram = blocks.transpose(2, 0, 3, 1).reshape(self.modes, self.modes)

    def products(self, unknowns: Unknowns) -> Array:
        weighted = self.multiply(design := unknowns.design(self.columns, self.site))
        own, at_places = design.T @ weighted, self.transposed @ weighted
        own[-1] = own[:, -1]
        across = self.to_modes(at_places)
        return np.concatenate([np.hstack([self._gram, across]), np.hstack([across.T, own])])

    def solve(self, equations: Equations, spectra: Array) -> Solution:
        return Solution(equations, spectra, self.drift.sds(spectra))

    def to_modes(self, at_places: Array) -> Array:
        """The transpose of `to_places`."""
        by_mode = self._basis.T @ at_places.reshape(len(self._basis), -1)
        by_mode = by_mode.reshape(len(by_mode), -1, at_places.shape[1])
        return np.concatenate(by_mode.transpose(1, 0, 2))

    def to_places(self, on_modes: Array) -> Array:
        """(Fields × modes) × some, as places × some."""
        by_field = self._basis @ on_modes.reshape(-1, self._basis.shape[1], on_modes.shape[1])
        return by_field.transpose(1, 0, 2).reshape(-1, on_modes.shape[1])

    def covariance(self, solution: Solution) -> tuple[Array, Array]:
        """That of the fields given the coefficients: on the modes, and at the places."""
        half = lapack.dpotri(solution.normal.lower[: self.modes, : self.modes], lower=1)[0]
        half.ravel("F")[:: self.modes + 1] /= 2  # Its upper triangle is 0.
        on_modes = half + half.T
        return on_modes, np.ascontiguousarray(self.to_places(self.to_places(on_modes).T))


def precision_of_units(regression: Regression) -> Sparse:
    """The sites' means have the regression's `precision`, and each deviation one of 1."""
    start, others, values = regression.precision
    own = np.arange(regression.sites, len(regression.site))
    if not len(own):
        return regression.precision
    more: Any = start[-1] + 1 + np.arange(len(own)), own.astype(others.dtype), np.ones(len(own))
    return Sparse(*map(np.append, (start, others, values), more))


@compiled
def _weigh(precision: Sparse, knots: Array, design: Array, count: int) -> Weighted:
    """`F` is `design`, units × a few × fields, at those of `count` `knots`."""
    first, others, q = precision
    start, seen = np.zeros(len(knots) + 1, np.int64), np.full(count, -1)
    for unit in range(len(knots)):
        start[unit + 1] = start[unit]
        for other in others[first[unit] : first[unit + 1]]:
            for knot in knots[other]:
                start[unit + 1] += seen[knot] != unit
                seen[knot] = unit
    found = Weighted(start, np.zeros(start[-1], np.int64), np.zeros((start[-1], design.shape[2])))
    slot, used = np.full(count, -1), 0
    for unit in range(len(knots)):
        for entry in range(first[unit], first[unit + 1]):
            other = others[entry]
            for a in range(knots.shape[1]):
                knot = knots[other, a]
                if slot[knot] < start[unit]:
                    slot[knot], found.knots[used], used = used, knot, used + 1
                line = np.uint64(slot[knot])
                for j in range(design.shape[2]):
                    found.values[line, j] += q[entry] * design[other, a, j]
    return found


@compiled_in_place
def _add_gram(
    knots: Array, weights: Array, z: Array, weighted: Weighted, blocks: Array, outer: Array
) -> None:
    """Add `F' Q F` to `blocks`, knots × knots × (fields × fields)."""
    fields = z.shape[1]
    for unit in range(len(z)):
        for entry in range(weighted.start[unit], weighted.start[unit + 1]):
            for i in range(fields):
                for j in range(fields):
                    outer[i * fields + j] = z[unit, i] * weighted.values[entry, j]
            for a in range(knots.shape[1]):
                block, weight = blocks[knots[unit, a], weighted.knots[entry]], weights[unit, a]
                for pair in range(outer.size):
                    block[pair] += weight * outer[pair]
