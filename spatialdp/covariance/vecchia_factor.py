"""The posterior of a spatial effect whose prior precision is sparse.

With the prior `U w ~ N(0, I)` and residuals `r = w + noise` of precision `D`, it is normal with
precision `A = U' U + D` and mean `A⁻¹ D r`. Factorising `A` would cost more than linear time, but
its incomplete Cholesky factor `V`, with `V' V ≈ A`, is very close. `V` only ever guides:

- Conjugate gradients, preconditioned by `V`, solve with `A` in about five iterations.
- A move of the parameters holds the *auxiliary* variables `V (w - A⁻¹ D r)` fixed, and a move of
  the regression holds `w - (V' V)⁻¹ D r`. Each is judged by the exact joint density of `w` and `r`,
  and mixes as if `w` were integrated out, as it would be were `V` exact.

Public methods take and give vectors in the order of sites; the others, in that of the rows of `U`.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialdp._types import Array, Generator
from spatialdp.covariance import triangular
from spatialdp.covariance.diagonal import DiagonalFactor
from spatialdp.covariance.interface import (
    Effect,
    EffectDensity,
    ExplicitFactor,
    Parameters,
    Precision,
    Sparse,
)

_TOLERANCE = 1e-5
"""Conjugate gradients stop when the whole vector is within about this many posterior sds."""
_MOST_ITERATIONS = 1000


class Layout(NamedTuple):
    """Where the entries of `U` stand, by rows and by columns."""

    site_of_row: Array
    row_of_site: Array
    pattern: triangular.Pattern
    start: Array
    entries: Array
    """The column of site `s` has the flat entries `entries[start[s]:start[s + 1]]`."""
    rows: Array
    """The row of each of `entries`."""


def lay_out(site_of_row: Array, members: Array) -> Layout:
    """`members` is rows × width, rising along each row, with -1 for padding."""
    sites = np.append(site_of_row, -1)[members.ravel()]
    entries = np.argsort(sites, kind="stable")[(sites < 0).sum() :]
    start = np.searchsorted(sites[entries], np.arange(len(members) + 1))
    rows = (entries // members.shape[1]).astype(np.uint32)
    pattern = triangular.pattern_of(members)
    return Layout(site_of_row, np.argsort(site_of_row), pattern, start, entries, rows)


class Prior(Protocol):
    """`U` at an amplitude of 1, and its derivative in `phi`."""

    values: Array

    @property
    def slope(self) -> Array: ...


class VecchiaFactor(ExplicitFactor):
    """`S = (U' U)⁻¹ + D⁻¹`, whose inverse is not sparse."""

    def __init__(
        self,
        layout: Layout,
        prior: Prior,
        parameters: Parameters,
        approximate: Callable[[Parameters], Sparse],
    ) -> None:
        """`approximate` gives a sparse matrix that is close to `S⁻¹`."""
        self._approximate = approximate
        self._layout, self._prior, self._parameters = layout, prior, parameters
        self._members = layout.pattern.members
        self._u = prior.values / math.sqrt(parameters.amplitude)
        self._d = 1 / parameters.noise[layout.site_of_row]
        self._v, self._forgot = triangular.incomplete_cholesky(layout.pattern, self._u, self._d)
        self._solved: tuple[Array, Array] = np.empty(0), np.empty(0)

    @cached_property
    def precision(self) -> Precision:
        """`D`, the precision of the residuals given the effect."""
        return DiagonalFactor(self._parameters.noise).precision

    @cached_property
    def sparse(self) -> Sparse:
        return self._approximate(self._parameters)

    @property
    def site_variance(self) -> Array:
        """Given the effect at all other sites."""
        return self._parameters.noise + self._columns[1]

    def solve(self, residual: Array) -> Array:
        r = residual[self._layout.site_of_row]
        return (self._d * (r - self._mean(r)))[self._layout.row_of_site]

    def draw_effect(self, residual: Array, rng: Generator) -> Array:
        """An exact joint draw: the mean under perturbed data and a perturbed prior."""
        r = residual[self._layout.site_of_row]
        return self._solve(self._d * r + self._perturbation(rng))[self._layout.row_of_site]

    def condition_on_effect(self, residual: Array, rng: Generator) -> Effect:
        return self.conditionals(self.draw_effect(residual, rng))

    def conditionals(self, effect: Array) -> Effect:
        layout = self._layout
        innovations = triangular.multiply(self._members, self._u, effect[layout.site_of_row])
        return Effect(effect, innovations, layout.start, layout.rows, *self._columns)

    def draw_auxiliary(self, rng: Generator) -> Array:
        return triangular.multiply(self._members, self._v, self._solve(self._perturbation(rng)))

    def auxiliary_for(self, residual: Array, effect: Array, rng: Generator) -> Array:
        order = self._layout.site_of_row
        departure = effect[order] - self._mean(residual[order])
        return triangular.multiply(self._members, self._v, departure)

    def effect_at(self, residual: Array, auxiliary: Array) -> Array:
        departure = triangular.solve(self._members, self._v, auxiliary)
        return (self._mean(residual[self._layout.site_of_row]) + departure)[
            self._layout.row_of_site
        ]

    def prior_density(self, effect: Array) -> EffectDensity:
        members, u, w = self._members, self._u, effect[self._layout.site_of_row]
        innovations = triangular.multiply(members, u, w)
        value = np.log(u[:, -1] / math.sqrt(2 * math.pi)).sum() - innovations @ innovations / 2
        by_effect = -triangular.multiply_transposed(members, u, innovations)
        by_u = -innovations[:, None] * w[members]
        by_u[:, -1] += 1 / u[:, -1]
        return EffectDensity(value, by_effect[self._layout.row_of_site], *self._through_u(by_u))

    def log_density(self, residual: Array, auxiliary: Array | None = None) -> float:
        """`log p(r, w) - log |V|` at the `w` of `auxiliary`; else `log N(r; 0, S)`, slowly."""
        r = residual[self._layout.site_of_row]
        effect = self._mean(r)
        if auxiliary is None:
            log_root = self._exact_log_root()
        else:
            effect = effect + triangular.solve(self._members, self._v, auxiliary)
            log_root = np.log(self._v[:, -1]).sum() - auxiliary @ auxiliary / 2
        innovations = triangular.multiply(self._members, self._u, effect)
        constant = np.log(self._u[:, -1] * np.sqrt(self._d / (2 * np.pi))).sum() - log_root
        return float(constant - (innovations @ innovations + self._d @ (r - effect) ** 2) / 2)

    def gradient(self, residual: Array, auxiliary: Array | None = None) -> Parameters:
        """With `w = m + δ`, the squares split into those of `m`, which are least, and `δ' A δ`.

        So `m` can be held fixed, while `δ = V⁻¹ auxiliary` moves with `V`. By default `δ` is 0, so
        that the log determinant's part is `V`'s: close enough to steer an exact sampler.
        """
        members, u, v, d = self._members, self._u, self._v, self._d
        r = residual[self._layout.site_of_row]
        mean = self._mean(r)
        by_u = -triangular.multiply(members, u, mean)[:, None] * mean[members]
        by_u[:, -1] += 1 / u[:, -1]
        by_d = (1 / d - (r - mean) ** 2) / 2
        delta = np.zeros_like(d) if auxiliary is None else triangular.solve(members, v, auxiliary)
        among = delta[members]
        by_u -= triangular.multiply(members, u, delta)[:, None] * among
        by_v = triangular.solve_transposed(members, v, self._times(delta))[:, None] * among
        by_v[:, -1] -= 1 / v[:, -1]
        by_d += triangular.pull_back_cholesky(self._layout.pattern, u, v, self._forgot, by_u, by_v)
        by_d -= delta**2 / 2
        return Parameters((-by_d * d * d)[self._layout.row_of_site], *self._through_u(by_u))

    def whiten(self, columns: Array, effect: Array) -> Array:
        """`[√D (x - e); U e]` for each column `x`, where `e = (V' V)⁻¹ D x` is its guided effect.

        The last column has `effect` added to its `e`. Products of these columns are the normal
        equations of a regression on which the effect moves along as `e` does.
        """
        size, root = len(self._d), np.sqrt(self._d)[:, None]
        out = np.empty((2 * size, columns.shape[1]))
        noise, guided = out[:size], out[size:]
        columns.take(self._layout.site_of_row, axis=0, out=noise, mode="clip")
        np.multiply(noise, self._d[:, None], out=guided)
        triangular.solve_columns(self._members, self._v, guided)
        guided[:, -1] += effect[self._layout.site_of_row]
        noise -= guided
        noise *= root
        triangular.multiply_columns(self._members, self._u, guided)
        return out

    def guide(self, residual: Array) -> Array:
        """The guided effect, `(V' V)⁻¹ D r`."""
        guided = self._precondition(self._d * residual[self._layout.site_of_row])
        return guided[self._layout.row_of_site]

    def _through_u(self, by_u: Array) -> tuple[float, float]:
        """Derivatives in the amplitude and the range, from those in the entries of `U`."""
        amplitude = self._parameters.amplitude
        by_phi = float(np.vdot(by_u, self._prior.slope)) / math.sqrt(amplitude)
        return -float(np.vdot(by_u, self._u)) / (2 * amplitude), by_phi

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        """The entries of `U` by columns, and each site's prior variance given all others."""
        values = self._u.take(self._layout.entries)
        return values, 1 / np.add.reduceat(values * values, self._layout.start[:-1])

    def _mean(self, r: Array) -> Array:
        """The density and its gradient ask for the same one in turn, so the last is kept."""
        if not np.array_equal(r, self._solved[0]):
            self._solved = r, self._solve(self._d * r)
        return self._solved[1]

    def _perturbation(self, rng: Generator) -> Array:
        """A draw from `N(0, A)`."""
        first, second = rng.standard_normal((2, len(self._d)))
        return np.sqrt(self._d) * first + triangular.multiply_transposed(
            self._members, self._u, second
        )

    def _times(self, x: Array) -> Array:
        """`A x`."""
        innovations = triangular.multiply(self._members, self._u, x)
        return self._d * x + triangular.multiply_transposed(self._members, self._u, innovations)

    def _precondition(self, b: Array) -> Array:
        """`(V' V)⁻¹ b`."""
        half = triangular.solve_transposed(self._members, self._v, b)
        return triangular.solve(self._members, self._v, half)

    def _solve(self, b: Array) -> Array:
        """`A⁻¹ b` by conjugate gradients. SciPy's cannot stop on the error in posterior sds."""
        x, left, direction = np.zeros_like(b), b.copy(), self._precondition(b)
        error = left @ direction
        for _ in range(_MOST_ITERATIONS):
            if error < _TOLERANCE**2:
                return x
            image = self._times(direction)
            step = error / (direction @ image)
            if not math.isfinite(step):
                break
            x += step * direction
            left -= step * image
            guided, previous = self._precondition(left), error
            error = left @ guided
            direction = guided + (error / previous) * direction
        raise np.linalg.LinAlgError("The spatial effect's posterior could not be solved for.")

    def _exact_log_root(self) -> float:
        """`log |A| / 2`, by a complete sparse factorisation."""
        size, width = self._u.shape
        where = np.arange(size).repeat(width), self._members.ravel()
        u = sparse.csr_array((self._u.ravel(), where), (size, size))
        matrix = sparse.csc_array(u.T @ u + sparse.diags_array(self._d))
        factors = splu(
            matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        return float(np.log(np.abs(factors.U.diagonal())).sum() / 2)
