"""The normal equations of the fields and the coefficients, given the labels and `mu`.

The unknowns are each field's modes, the clusters' departures from `mu` and the shared coefficients.
Sums over the units are taken at the knots, where they are sparse, and then turned to the modes.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from spatialdp._types import Array
from spatialdp.covariance.interface import Sparse
from spatialdp.sampling.drift.units import gram, project, units_of, weigh
from spatialdp.sampling.state import State
from spatialdp.sampling.target import Target


class Equations:
    """`system` is `[[A, b], [b', 0]]` for the precision `A` and the linear term `b`.

    It lacks the drift's prior, which depends on the spectra.
    """

    def __init__(self, target: Target, state: State, precision: Sparse, pull: Array) -> None:
        """The sites' residuals `r` are to have the log density `pull' r − r' precision r / 2`."""
        assert target.drift is not None
        self.drift, self.modes, self._base = target.drift, target.drift.knots.modes, state.base
        self.units, response = units_of(target, state, precision)
        (count, modes), p = self.modes.shape, len(state.base.mu)
        self.weighted, self.fields = weigh(self.units, count), self.units.z.shape[1]
        self.size = self.fields * modes
        """How many modes the fields have together."""
        blocks = self.modes.T @ gram(self.units, self.weighted, count).reshape(count, -1)
        blocks = (self.modes.T @ blocks.reshape(modes, count, -1)).reshape(
            modes, modes, self.fields, -1
        )
        self._gram = blocks.transpose(2, 0, 3, 1).reshape(self.size, self.size)

        self._precision, x = sparse.csr_array(self.units.precision[::-1]), self.units.x
        self._common = np.column_stack([x[:, p:], response - x[:, :p] @ state.base.mu])
        self.scores = self._precision @ self._common
        """`Q` times the shared terms, and times what `mu` leaves of the response."""
        self.scores[: len(pull), -1] -= pull
        self.set_labels(state.labels)

    def relabelled(self, labels: Array) -> "Equations":
        other = copy(self)
        other.set_labels(labels)
        return other

    def set_labels(self, labels: Array) -> None:
        self.labels, (self.occupied, slots) = labels, np.unique(labels, return_inverse=True)
        (count, modes), size, base, units = self.modes.shape, self.size, self._base, self.units
        p, clusters = len(base.mu), len(self.occupied)
        own = np.zeros((len(units.x), clusters * p))
        np.put_along_axis(own, p * slots[units.site, None] + np.arange(p), units.x[:, :p], axis=1)
        scores = np.hstack([self._precision @ own, self.scores])
        self.products = np.hstack([own, self._common]).T @ scores
        """Among the columns of the coefficients and of the response."""
        self.products[-1, :-1] = self.products[:-1, -1]
        across = self.modes.T @ project(units, scores, count).reshape(count, -1)
        across = across.reshape(modes, self.fields, -1).transpose(1, 0, 2).reshape(size, -1)

        self.system = system = np.block([[self._gram, across], [across.T, self.products]])
        prior = np.append(np.tile(base.precision, clusters), base.common_precision[p:])
        self.log_root_of_prior = np.log(prior).sum() / 2
        """Half the log determinant of the coefficients' prior precision."""
        system[size:-1, size:-1] += np.diag(prior)
        system[size + clusters * p : -1, -1] += (base.common_precision * base.common_mean)[p:]
        system[-1], system[-1, -1] = system[:, -1], 0.0

    def to_knots(self, on_modes: Array) -> Array:
        """(Fields × modes) × some, as places × some."""
        out = np.empty((len(self.modes), self.fields, on_modes.shape[1]))
        for field, part in enumerate(np.split(on_modes, self.fields)):
            out[:, field] = self.modes @ part
        return out.reshape(-1, on_modes.shape[1])

    def values_of(self, state: State) -> Array:
        """The unknowns in a state that has these labels."""
        parts = self.drift.read(state.drift)[1], state.beta[self.occupied] - state.base.mu
        return np.concatenate([*map(np.ravel, parts), state.shared])


class Solution:
    """The normal posterior of the unknowns under given spectra."""

    def __init__(self, equations: Equations, spectra: Array) -> None:
        self.spectra, self.equations, system = spectra, equations, equations.system
        precision, prior = system[:-1, :-1].copy(), equations.drift.sds(spectra).ravel() ** -2
        precision[range(len(prior)), range(len(prior))] += prior
        self.lower = cholesky(precision)
        self._centre = blas.dtrsv(self.lower, system[-1, :-1], lower=1)

    def colour(self, state: State, normals: Array) -> State:
        """A copy of a state with these labels and spectra, and the unknowns for some normals."""
        equations, mu = self.equations, state.base.mu
        values = blas.dtrsv(self.lower, self._centre + normals, lower=1, trans=1)
        fields, departures = np.split(values[: len(values) - len(state.shared)], [equations.size])
        drift = equations.drift.write(self.spectra, fields.reshape(equations.fields, -1))
        beta, shared = state.beta.copy(), values[len(values) - len(state.shared) :]
        beta[equations.occupied] = mu + departures.reshape(len(equations.occupied), len(mu))
        return replace(
            state, labels=equations.labels, beta=beta, shared=shared, drift=state.drift | drift
        )

    def whiten(self, state: State) -> Array:
        """The inverse of `colour`."""
        return (
            blas.dtrmv(self.lower, self.equations.values_of(state), lower=1, trans=1) - self._centre
        )

    def of_fields(self) -> tuple[Array, Array]:
        """Their covariance given the coefficients: on the modes, and at the places."""
        size, to_knots = self.equations.size, self.equations.to_knots
        half = lapack.dpotri(self.lower[:size, :size], lower=1)[0]
        half.ravel("F")[:: size + 1] /= 2  # Its upper triangle is 0.
        on_modes = half + half.T
        return on_modes, to_knots(to_knots(on_modes).T)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is used up."""
    lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("The drift's posterior is degenerate.")
    return lower
