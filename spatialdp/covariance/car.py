"""Leroux's (2000) conditional autoregression on a graph, with the Laplacian `R`:

    w ~ N(0, amplitude Q⁻¹),      Q = phi R + (1 − phi) I,      0 < phi < 1.

An island has a 1 on the diagonal of `R`, so its variance is the amplitude. Given residuals `r` of
precision `D`, the effect has the precision `A = Q / amplitude + D`. Both are factorised exactly.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import eigvalsh
from scipy.sparse import csc_array, csr_array, eye_array, vstack
from threadpoolctl import threadpool_limits

from spatialdp import thresholds
from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.covariance import cholesky, conditionals
from spatialdp.covariance.diagonal import DiagonalFactor
from spatialdp.covariance.interface import (
    Covariance,
    Effect,
    EffectDensity,
    ExplicitFactor,
    Factor,
    Given,
    Kriging,
    Parameters,
    Precision,
    Sparse,
)
from spatialdp.covariance.recent import Recent
from spatialdp.covariance.vecchia import Conditioning
from spatialdp.inputs.graph import Graph, order_along

_NEIGHBORS, _BATCHES, _BATCH = 12, 24, 64
"""For the approximation of `S⁻¹`: each site's neighbours, and the draws that it is made from."""
_MOST_LOG_ODDS = 14


class _Cholesky:
    """That of `scale Q + diag(added)`. Its methods take and give the order of the sites."""

    def __init__(self, form: "Leroux", phi: float, scale: float, added: Array | float) -> None:
        self._order, self._pattern, self._back = form.order, form.pattern, form.row_of_site
        self._lower, self._diagonal = scale * phi * form.laplacian, form.pattern.start[:-1]
        self._lower[self._diagonal] += (scale * (1 - phi) + added + np.zeros(form.size))[form.order]
        if not (0 < phi < 1 and cholesky.factorise(self._pattern, self._lower)):
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.log_determinant = 2 * float(np.log(self._lower[self._diagonal]).sum())

    def solve(self, values: Array) -> Array:
        x = values.reshape(len(values), -1).take(self._order, axis=0)
        cholesky.solve(self._pattern, self._lower, x)
        return self.colour(x).reshape(values.shape)

    def colour(self, normals: Array) -> Array:
        """`L'⁻¹ normals`, which are used up."""
        cholesky.solve_transposed(self._pattern, self._lower, normals.reshape(len(normals), -1))
        return normals.take(self._back, axis=0)

    def whiten(self, values: Array) -> Array:
        """The inverse of `colour`."""
        return np.add.reduceat(
            self._lower * values[self._order][self._pattern.rows], self._diagonal
        )

    @cached_property
    def variances(self) -> Array:
        """The diagonal of the inverse."""
        cholesky.invert(self._pattern, self._lower, inverse := np.zeros(len(self._lower)))
        return inverse[self._diagonal][self._back]


class Leroux(Covariance):
    name, draws_effect = "Leroux's model on the graph", True

    def __init__(self, graph: Graph) -> None:
        self.size, self.width, self._graph = graph.size, 1, graph
        edges, islands = np.arange(len(graph.pairs)), np.flatnonzero(graph.islands)
        ends = np.append(edges.repeat(2), len(edges) + np.arange(len(islands)))
        signs = np.append(np.tile([1.0, -1.0], len(edges)), np.ones(len(islands)))
        steps = csr_array((signs, (ends, np.append(graph.pairs, islands))))
        steps.resize(steps.shape[0], self.size)
        unit = eye_array(self.size)
        self.order, self.pattern, self.laplacian = cholesky.analyse(steps.T @ steps + unit)
        self.laplacian[self.pattern.start[:-1]] -= 1
        self.row_of_site = np.argsort(self.order)
        self._root = csc_array(vstack([steps, unit]))
        self._of_edges = self._root.indices < steps.shape[0]
        self._priors, self._tables = Recent[_Cholesky](), dict[int, Array]()

    def factor(self, parameters: Parameters) -> "LerouxFactor":
        return LerouxFactor(self, parameters)

    def prior(self, phi: float) -> _Cholesky:
        """That of `Q`."""
        return self._priors.get(phi, lambda phi: _Cholesky(self, phi, 1.0, 0.0))

    def log_determinant(self, phi: float) -> float:
        """That of `Q`."""
        if self.size > thresholds.SPECTRAL_SITES:
            return self.prior(phi).log_determinant
        return float(np.log(phi * self._eigenvalues + (1 - phi)).sum())

    def trace_of_inverse(self, phi: float) -> float:
        if self.size > thresholds.SPECTRAL_SITES:
            return float(self.prior(phi).variances.sum())
        return float((1 / (phi * self._eigenvalues + (1 - phi))).sum())

    @cached_property
    def _eigenvalues(self) -> Array:
        """Those of `R`."""
        dense = (self._root.T @ self._root).toarray()
        with threadpool_limits(1):  # Their last bits would depend on the threads.
            return np.maximum(eigvalsh(dense, overwrite_a=True, check_finite=False) - 1, 0)

    def forget(self) -> None:
        self._priors.clear()

    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        normals = math.sqrt(parameters.amplitude) * rng.standard_normal(self.size)
        return self.prior(parameters.phi).colour(normals)

    def precision_root(self, parameters: Parameters) -> csc_array:
        """It has a row for each edge, and one for each site."""
        root, (_, amplitude, phi) = self._root, parameters
        values = root.data * np.sqrt(np.where(self._of_edges, phi, 1 - phi) / amplitude)
        return csc_array((values, root.indices, root.indptr), root.shape)

    def draw_posterior(self, given: Given, factor: Factor, rng: Generator) -> Array:
        assert isinstance(factor, LerouxFactor)
        return factor.draw_effect(given.residual, rng)

    def kriging(self, places: Array, x: Array) -> Kriging:
        raise ValueError("A place outside the graph has no conditional autoregression.")

    def approximate_precision(self, parameters: Parameters) -> Sparse:
        """Vecchia's approximation of `S⁻¹`. It only guides, so a rough table gives it `Q⁻¹`."""
        (noise, amplitude, phi), (conditioning, sets) = parameters, self._sets
        place = float(np.clip(special.logit(phi), -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
        share, below = place % 1, math.floor(place)
        table = amplitude * ((1 - share) * self._table(below) + share * self._table(below + 1))
        variance = table[: self.size] + noise[conditioning.layout.site_of_row]
        found = conditionals.factorise(
            sets, np.append(table[self.size :], 0), np.append(variance, 1)
        )
        return conditioning.product(conditionals.by_set(found.whitening, self.size))

    @cached_property
    def _sets(self) -> tuple[Conditioning, conditionals.Sets]:
        near = order_along(self._graph.lengths(None), min(_NEIGHBORS, self.size - 1))[0].neighbors
        conditioning = Conditioning(near, self.order)
        return conditioning, conditionals.arrange(conditioning.members)

    def _table(self, log_odds: int) -> Array:
        """The variances, and the covariances of the sets' pairs, among the same draws each time."""
        if log_odds not in self._tables:
            (conditioning, sets), rng = self._sets, np.random.default_rng(0)
            prior, own = _Cholesky(self, special.expit(log_odds), 1.0, 0.0), np.arange(self.size)
            first, second = np.append(own, sets.first), np.append(own, sets.second)
            self._tables[log_odds] = table = np.zeros(len(first))
            for _ in range(_BATCHES):
                draws = prior.colour(rng.standard_normal((self.size, _BATCH)))
                _add_products(draws[conditioning.layout.site_of_row], first, second, table)
            table /= _BATCHES * _BATCH
        return self._tables[log_odds]


class LerouxFactor(ExplicitFactor):
    """Its auxiliary variables, `L' (w − A⁻¹ D r)`, are standard normal at any parameters."""

    def __init__(self, form: Leroux, parameters: Parameters) -> None:
        self._form, self._parameters, self._d = form, parameters, 1 / parameters.noise
        self._posterior = _Cholesky(form, parameters.phi, 1 / parameters.amplitude, self._d)

    @cached_property
    def precision(self) -> Precision:
        """`D`, the precision of the residuals given the effect."""
        return DiagonalFactor(self._parameters.noise).precision

    @cached_property
    def sparse(self) -> Sparse:
        return self._form.approximate_precision(self._parameters)

    @property
    def site_variance(self) -> Array:
        """Given the effect at all other sites."""
        return self._parameters.noise + self._columns[-1]

    def guide(self, residual: Array) -> Array:
        return self._posterior.solve((self._d * residual.T).T)

    def solve(self, residual: Array) -> Array:
        effect = self.guide(residual)
        if np.max(self._d) * self._parameters.amplitude > 1e6:  # The difference would lose digits.
            return self._root.T @ (self._root @ effect)
        return self._d * (residual - effect)

    def effect_at(self, residual: Array, auxiliary: Array) -> Array:
        return self.guide(residual) + self._posterior.colour(auxiliary.copy())

    def auxiliary_for(self, residual: Array, effect: Array, rng: Generator) -> Array:
        return self._posterior.whiten(effect - self.guide(residual))

    def draw_effect(self, residual: Array, rng: Generator) -> Array:
        return self.effect_at(residual, rng.standard_normal(len(residual)))

    def condition_on_effect(self, residual: Array, rng: Generator) -> Effect:
        return self.conditionals(self.draw_effect(residual, rng))

    def conditionals(self, effect: Array) -> Effect:
        return Effect(effect, self._root @ effect, *self._columns)

    def whiten(self, columns: Array, effect: Array) -> Array:
        """As `VecchiaFactor.whiten`."""
        guided = self.guide(columns)
        guided[:, -1] += effect
        return np.vstack([np.sqrt(self._d)[:, None] * (columns - guided), self._root @ guided])

    def prior_density(self, effect: Array) -> EffectDensity:
        innovations, size = self._root @ effect, len(effect)
        squares = innovations @ innovations
        value = self._form.log_determinant(self._parameters.phi) - size * math.log(
            2 * math.pi * self._parameters.amplitude
        )
        slopes = self._slopes(squares, effect @ effect)
        return EffectDensity((value - squares) / 2, -(self._root.T @ innovations), *slopes)

    def log_density(self, residual: Array, auxiliary: Array | None = None) -> float:
        log = self._posterior.log_determinant - self._form.log_determinant(self._parameters.phi)
        log += np.log(2 * math.pi * self._parameters.amplitude / self._d).sum()
        return -float(log + residual @ self.solve(residual)) / 2

    def gradient(self, residual: Array, auxiliary: Array | None = None) -> Parameters:
        """The mean, given the residuals, of the gradient of their joint density with the effect."""
        mean, variances, d = self.guide(residual), self._posterior.variances, self._d
        innovations = self._root @ mean
        squares = innovations @ innovations + len(d) - d @ variances
        by_noise = (d * d * ((residual - mean) ** 2 + variances) - d) / 2
        return Parameters(by_noise, *self._slopes(squares, mean @ mean + variances.sum()))

    def _slopes(self, squares: Any, norm: Any) -> tuple[float, float]:
        """Those of the effect's log prior, from `w' Q w / amplitude` and `w' w`.

        The derivative of `Q` is `(Q − I) / phi`.
        """
        (_, amplitude, phi), excess = self._parameters, squares - len(self._d)
        by_phi = (norm / amplitude - self._form.trace_of_inverse(phi) - excess) / (2 * phi)
        return excess / (2 * amplitude), by_phi

    @cached_property
    def _root(self) -> csc_array:
        return self._form.precision_root(self._parameters)

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array, Array]:
        start, rows = self._root.indptr.astype(np.int64), self._root.indices.astype(np.uint32)
        return start, rows, self._root.data, 1 / np.add.reduceat(self._root.data**2, start[:-1])


@compiled_in_place
def _add_products(draws: Array, first: Array, second: Array, out: Array) -> None:
    for pair in range(out.size):
        total = 0.0
        for draw in range(draws.shape[1]):
            total += draws[first[pair], draw] * draws[second[pair], draw]
        out[pair] += total
