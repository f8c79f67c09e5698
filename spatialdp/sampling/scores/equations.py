"""The normal equations of all coefficients given the labels, with the effect integrated out.

The *unknowns* are the modes of any fields, `mu`, each cluster's `p` coefficients, and the shared
ones. With `Z` their design over the units, their system is `Z' Q [Z y]` beside their prior's. The
coefficients are measured from a state's `mu` and shared ones, which keeps rounding error small.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from spatialdp._types import Array, Generator
from spatialdp.covariance.car import LerouxFactor
from spatialdp.covariance.interface import MarginalFactor, Sparse
from spatialdp.covariance.vecchia_factor import VecchiaFactor
from spatialdp.sampling.algebra import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.state import State


class Unknowns:
    """The coefficients under some labels. Sites outside the mask `free` keep theirs."""

    def __init__(self, origin: State, labels: Array, free: Any = slice(None)) -> None:
        self.origin, self.labels, self.p = origin, labels, origin.beta.shape[1]
        used = np.bincount(labels[free], minlength=len(origin.beta)) > 0
        self.occupied, self._slots = np.flatnonzero(used), np.maximum(used.cumsum() - 1, 0)[labels]
        self._held = origin.beta[(np.bincount(labels, minlength=len(used)) > 0) & ~used]
        self._end = (len(self.occupied) + 1) * self.p
        """Where the clusters' coefficients end."""

    def design(self, columns: Array, site: Array) -> Array:
        """`columns` with the clustered ones spread over the clusters. No row bears on `mu`."""
        p, lines = self.p, np.arange(len(columns))[:, None]
        z = np.zeros((len(columns), self._end - 2 * p + columns.shape[1]))
        z[lines, p * self._slots[site, None] + np.arange(p)] = columns[:, :p]
        z[:, self._end - p :] = columns[:, p:]
        return z

    def gram(self, columns: Array, site: Array) -> Array:
        """`Z' Z` for the `design` `Z`, which need not be made."""
        clustered = np.arange(self._end - self.p).reshape(len(self.occupied), self.p)
        slots, common = self._slots[site], clustered.size + np.arange(columns.shape[1] - self.p)
        products = np.zeros((common[-1] + 1,) * 2)
        for slot in range(len(clustered) if len(columns) else 0):
            own, lines = columns[slots == slot], np.append(clustered[slot], common)
            products[lines[:, None], lines] += own.T @ own
        return products

    def prior(self) -> Array:
        """The system of the base measure."""
        (mu, precision, mean, common_precision), p = self.origin.base, self.p
        size, own = self._end + len(self.origin.shared), np.arange(p, self._end)
        system, terms = np.zeros((size + 1, size + 1)), own % max(p, 1)
        system[own, own] = precision[terms]
        system[own, terms] = system[terms, own] = -precision[terms]
        diagonal = common_precision.copy()
        diagonal[:p] += (len(self.occupied) + len(self._held)) * precision
        linear = common_precision * (mean - np.append(mu, self.origin.shared))
        linear[:p] += precision * (self._held - mu).sum(axis=0)
        common = np.append(np.arange(p), np.arange(self._end, size))
        system[common, common], system[-1, common], system[common, -1] = diagonal, linear, linear
        return system

    def values_of(self, state: State) -> Array:
        own = np.vstack([state.base.mu, state.beta[self.occupied]]) - self.origin.base.mu
        return np.append(own, state.shared - self.origin.shared)

    def place(self, state: State, values: Array) -> State:
        """A copy of a state with these labels, and with `values` as `values_of` gives them."""
        own = values[: self._end].reshape(len(self.occupied) + 1, self.p) + self.origin.base.mu
        beta, shared = state.beta.copy(), self.origin.shared + values[self._end :]
        beta[self.occupied], base = own[1:], state.base._replace(mu=own[0])
        return replace(state, labels=self.labels, beta=beta, shared=shared, base=base)


class Regression:
    """Units whose sites' residuals `r` have the log density `pull' r − r' precision r / 2`."""

    modes, free = 0, slice(None)
    """How many the fields have together, and the sites whose coefficients are unknown."""

    def __init__(self, chain: Chain, precision: Sparse | None, pull: Any = 0.0) -> None:
        state = self.origin = replace(chain.state)
        self.pull, self.sites = pull, len(state.labels)
        self.columns, self.site = chain.likelihood.units(chain.noise), chain.likelihood.site_of_unit
        self.start, common = chain.likelihood.start, np.append(state.base.mu, state.shared)
        self.columns[:, -1] -= self.columns[:, :-1] @ common
        if precision is not None:
            self.precision, values, shape = precision, precision.values, (self.sites, self.sites)
            dense = isinstance(chain.factor, MarginalFactor) and len(values) > self.sites
            self._q = values.reshape(shape) if dense else csr_array(precision[::-1], shape)

    def multiply(self, design: Array) -> Array:
        """`Q design`, less the `pull` in the last column."""
        weighted = np.concatenate([self._q @ design[: self.sites], design[self.sites :]])
        weighted[: self.sites, -1] -= self.pull
        return weighted

    def products(self, unknowns: Unknowns) -> Array:
        """`Z' Q [Z y]`, as a symmetric matrix."""
        products = self._of_means(unknowns, self.columns[: self.sites], self.site[: self.sites])
        products[-1] = products[:, -1]
        return products + unknowns.gram(self.columns[self.sites :], self.site[self.sites :])

    def _of_means(self, unknowns: Unknowns, means: Array, site: Array) -> Array:
        if len(self.precision.values) == self.sites and not np.any(self.pull):
            return unknowns.gram(means * np.sqrt(self.precision.values)[:, None], site)
        return (design := unknowns.design(means, site)).T @ self.multiply(design)


class _GuidedRegression(Regression):
    """Under a sparse prior, the effect's departure from its guide is drawn and held.

    Each column of `Z` then costs a solve, so only the `free` sites' coefficients are unknown.
    """

    def __init__(self, chain: Chain, factor: VecchiaFactor | LerouxFactor, free: Any) -> None:
        super().__init__(chain, None)
        self._factor, self.free, state = factor, free, chain.state
        self._departure = chain.draw_effect() - factor.guide(chain.residual().sites)
        held, p = np.ones(self.sites, dtype=bool), state.beta.shape[1]
        held[free] = False
        units = np.flatnonzero(held[self.site])
        departures = state.beta[state.labels[self.site[units]]] - state.base.mu
        self.columns[units, -1] -= np.einsum("ij,ij->i", self.columns[units, :p], departures)
        self.columns[units, :p] = 0.0

    def _of_means(self, unknowns: Unknowns, means: Array, site: Array) -> Array:
        whitened = self._factor.whiten(unknowns.design(means, site), self._departure)
        return whitened.T @ whitened


def regression_of(chain: Chain, free: Any = slice(None)) -> Regression:
    """One that is exact for the chain's normal rows. At least the `free` sites are unknown."""
    if isinstance(factor := chain.factor, VecchiaFactor | LerouxFactor):
        return _GuidedRegression(chain, factor, free)
    return Regression(chain, factor.sparse)


class Equations(Unknowns):
    """A regression under some labels. The `system` lacks the fields' prior."""

    def __init__(self, regression: Regression, labels: Array) -> None:
        super().__init__(regression.origin, labels, regression.free)
        self.regression, modes = regression, regression.modes
        self.products = regression.products(self)
        size, rest = len(self.products) + self.p, modes + self.p
        self.system = system = np.zeros((size, size))
        system[modes:, modes:] = self.prior()
        system[rest:, rest:] += self.products[modes:, modes:]
        system[:modes, :modes] = self.products[:modes, :modes]
        system[rest:, :modes] = self.products[modes:, :modes]
        system[:modes, rest:] = self.products[:modes, modes:]
        system[-1, -1] = 0.0
        self.log_root_of_prior = len(self.occupied) * np.log(self.origin.base.precision).sum() / 2
        """Half the log determinant of the coefficients' prior precision, up to a constant."""


class Solution:
    """The normal posterior of the unknowns. Fields need their `spectra`, and the prior `sds`."""

    def __init__(
        self,
        equations: Equations,
        spectra: Any = None,
        sds: Any = (),
        law: Callable[[Array], Normal] = Normal,
    ) -> None:
        self.equations, self.spectra, self._modes = equations, spectra, equations.regression.modes
        system, modes = equations.system.copy(), np.arange(self._modes)
        system[modes, modes] += np.ravel(sds) ** -2.0
        self.normal = law(system)
        self.log_evidence = self.normal.log_evidence + equations.log_root_of_prior
        """Without fields, the log density of the response given the labels, up to a constant."""

    def at(self, state: State, normals: Array | float = 0.0) -> State:
        """A copy of a state with these labels, and the unknowns for some standard normals."""
        values = self.normal.colour(normals)
        state = self.equations.place(state, values[self._modes :])
        if self.spectra is not None:
            state.spectra = self.spectra
            state.fields = values[: self._modes].reshape(state.fields.shape)
        return state

    def draw(self, state: State, rng: Generator) -> State:
        return self.at(state, rng.standard_normal(len(self.equations.system) - 1))

    def whiten(self, state: State) -> Array:
        """The inverse of `at`."""
        fields = () if self.spectra is None else state.fields
        return self.normal.whiten(np.append(fields, self.equations.values_of(state)))
