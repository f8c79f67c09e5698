"""The evidence for a jump in a region, with every other normal unknown integrated out.

Let `B` be the design of the fields and of the present clusters' coefficients, and `L L'` their
posterior precision. The units then have the precision

    G = Q − W' W,      W = L⁻¹ B' Q.

A region whose units have the design `Z` gets a jump with the system `Z' G [Z y]`, beside its
prior's. Unless the covariance is dense or diagonal `Q` is only close to `S⁻¹`, so all this guides.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from spatialdp._types import Array
from spatialdp.sampling.algebra import Normal
from spatialdp.sampling.chain import Chain
from spatialdp.sampling.scores.equations import Equations, Regression, Solution
from spatialdp.sampling.scores.fields import DriftRegression, precision_of_units


class Jump(NamedTuple):
    log_evidence: float
    mean: Array


def regression_at(chain: Chain) -> Regression:
    """That of all the chain's normal unknowns, under the sparse precision."""
    kind = Regression if chain.target.drift is None else DriftRegression
    return kind(chain, chain.factor.sparse, 0.0)


def solve(chain: Chain, equations: Equations, law: Callable[[Array], Normal] = Normal) -> Solution:
    """At the chain's spectra, if it has any."""
    if (spectra := chain.state.spectra) is None:
        return Solution(equations, law=law)
    return Solution(equations, spectra, chain.drift.sds(spectra), law)


class Jumps:
    """At a chain's variances, and given the labels of a `solution`."""

    def __init__(self, solution: Solution) -> None:
        equations = solution.equations
        self._regression = regression = equations.regression
        self.labels, self.site = equations.labels, regression.site
        self.x = regression.columns[:, : equations.p]
        """Units × clustered terms."""
        self.q = sparse.csr_array(precision_of_units(regression)[::-1], (len(self.x),) * 2)
        self.prior = regression.origin.base.precision / 2
        """The precisions of a jump, which is the difference of two clusters' coefficients."""
        design = equations.design(regression.columns, self.site)
        self._design, self._lower = design[:, :-1], np.array(solution.normal.lower[:-1, :-1])
        if isinstance(regression, DriftRegression):
            self._fields = sparse.csr_array(regression.transposed.T)
        self.pull = self.q @ (design[:, -1] - self._fitted(solution.normal.colour(0.0)))
        """`G y`."""

    def times(self, values: Array) -> Array:
        """`G values`."""
        weighted = self.q @ values
        unknowns = self._solve(self._whiten(weighted[None]), transposed=True)
        return weighted - self.q @ self._fitted(unknowns[:, 0])

    def gram(self, lines: sparse.csr_array) -> Array:
        """`lines G lines'`."""
        weighted = lines @ self.q
        whitened = self._whiten(weighted)
        return (weighted @ lines.T).toarray() - whitened.T @ whitened

    def lines_of(self, region: Array) -> sparse.csr_array:
        """`Z'`, for a mask of sites."""
        units, p = np.flatnonzero(region[self.site]), self.x.shape[1]
        entries = self.x[units].T.ravel(), np.tile(units, p), len(units) * np.arange(p + 1)
        return sparse.csr_array(entries, (p, len(self.x)))

    def jump(self, region: Array) -> Jump:
        lines = self.lines_of(region)
        precision, pull = self.gram(lines) + np.diag(self.prior), lines @ self.pull
        mean = np.linalg.solve(precision, pull)
        log_volume = np.linalg.slogdet(precision / self.prior)[1]
        return Jump(float(pull @ mean - log_volume) / 2, mean)

    def _whiten(self, weighted: Array | sparse.csr_array) -> Array:
        """`L⁻¹ B' weighted'`. No unit bears on `mu`."""
        parts = [np.zeros((self.x.shape[1], weighted.shape[0])), (weighted @ self._design).T]
        if isinstance(self._regression, DriftRegression):
            at_places = weighted @ self._fields
            at_places = at_places.toarray() if sparse.issparse(at_places) else at_places
            parts.insert(0, self._regression.to_modes(at_places.T))
        return self._solve(np.vstack(parts), transposed=False)

    def _solve(self, values: Array, transposed: bool) -> Array:
        return solve_triangular(self._lower, values, int(transposed), True, check_finite=False)

    def _fitted(self, unknowns: Array) -> Array:
        """`B unknowns`."""
        modes = self._regression.modes
        fitted = self._design @ unknowns[modes + self.x.shape[1] :]
        if isinstance(self._regression, DriftRegression):
            fitted += self._fields @ self._regression.to_places(unknowns[:modes, None])[:, 0]
        return fitted


def jumps_at(chain: Chain, labels: Array) -> Jumps:
    return Jumps(solve(chain, Equations(regression_at(chain), labels)))
