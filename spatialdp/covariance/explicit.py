"""The dense and diagonal covariances, for a model whose spatial effect cannot be integrated out.

Vecchia's form always has its effect, and serves such a model as it is.
"""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from spatialdp._types import Array, Generator
from spatialdp.covariance.dense import Dense, DenseFactor, invert_lower
from spatialdp.covariance.diagonal import Diagonal, DiagonalFactor
from spatialdp.covariance.interface import (
    INTEGRATED_OUT,
    Effect,
    EffectDensity,
    ExplicitFactor,
    Given,
    Kriging,
    MarginalFactor,
    Parameters,
)
from spatialdp.covariance.kernels import JITTER, Kernel
from spatialdp.covariance.recent import Recent
from spatialdp.inputs.sites import Sites


class RootedFactor(MarginalFactor, ExplicitFactor):
    """Has `S⁻¹`, and a root `L` of the effect's prior covariance.

    By Matheron's rule, with `a` and `b` standard normal, the effect given the residuals is

        w = L a + guide(r - L a - √noise b).

    So the auxiliary variables are `(a, b)`, which are independent of the parameters.
    """

    _parameters: Parameters

    @abstractmethod
    def _colour(self, normals: Array) -> Array:
        """`L normals`."""

    @abstractmethod
    def _whiten(self, effect: Array) -> Array:
        """`L⁻¹ effect`."""

    @abstractmethod
    def _without_noise(self) -> MarginalFactor: ...

    def guide(self, residual: Array) -> Array:
        return residual - self._parameters.noise * self.solve(residual)

    def effect_at(self, residual: Array, auxiliary: Array) -> Array:
        prior = self._colour(auxiliary[0])
        return prior + self.guide(residual - prior - np.sqrt(self._parameters.noise) * auxiliary[1])

    def draw_effect(self, residual: Array, rng: Generator) -> Array:
        return self.effect_at(residual, rng.standard_normal((2, len(residual))))

    def auxiliary_for(self, residual: Array, effect: Array, rng: Generator) -> Array:
        """Fresh ones, moved by the least that makes them give the effect."""
        auxiliary = rng.standard_normal((2, len(residual)))
        gap = effect - self.effect_at(residual, auxiliary)
        auxiliary[0] += self._whiten(gap)
        auxiliary[1] -= gap / np.sqrt(self._parameters.noise)
        return auxiliary

    def prior_density(self, effect: Array) -> EffectDensity:
        prior = self._without_noise()
        return EffectDensity(
            prior.log_density(effect), -prior.solve(effect), *prior.gradient(effect)[1:]
        )


class _Root:
    """`H` with its jitter, and its Cholesky factor."""

    def __init__(self, correlation: Array) -> None:
        self.correlation = correlation
        correlation.ravel()[:: len(correlation) + 1] += JITTER

    @cached_property
    def lower(self) -> Array:
        lower, failed = lapack.dpotrf(self.correlation.T, lower=1, clean=0)
        if failed:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        return lower

    @cached_property
    def inverse_columns(self) -> Array:
        """The lower triangle of its inverse, column after column."""
        return invert_lower(self.lower).T[~np.tri(len(self.lower), k=-1, dtype=bool)]


class ExplicitDenseFactor(DenseFactor, RootedFactor):
    def __init__(self, form: "ExplicitDense", parameters: Parameters) -> None:
        super().__init__(form, parameters)
        self._root, self._sd = form.root(parameters.phi), math.sqrt(parameters.amplitude)

    def conditionals(self, effect: Array) -> Effect:
        return Effect(effect, self._whiten(effect), *self._columns)

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array, Array]:
        start = np.concatenate([[0], np.cumsum(np.arange(len(self.lower), 0, -1))])
        entries = self._root.inverse_columns / self._sd
        return start, INTEGRATED_OUT.rows, entries, 1 / np.add.reduceat(entries**2, start[:-1])

    def _colour(self, normals: Array) -> Array:
        return self._sd * blas.dtrmv(self._root.lower, normals, lower=1)

    def _whiten(self, effect: Array) -> Array:
        return blas.dtrsv(self._root.lower, effect, lower=1) / self._sd

    def _without_noise(self) -> MarginalFactor:
        return DenseFactor(self._form, self._parameters._replace(noise=0.0))


class ExplicitDense(Dense):
    draws_effect = True

    def __init__(self, sites: Sites, kernel: Kernel) -> None:
        super().__init__(sites, kernel, JITTER)
        self._jittered = Recent[_Root]()

    def forget(self) -> None:
        super().forget()
        self._jittered.clear()

    def root(self, phi: float) -> _Root:
        return self._jittered.get(
            phi, lambda at: _Root(self.kernel.correlation(self.distances, at))
        )

    def correlation(self, phi: float) -> Array:
        return self.root(phi).correlation

    def factor(self, parameters: Parameters) -> ExplicitDenseFactor:
        return ExplicitDenseFactor(self, parameters)

    def kriging(self, places: Array, x: Array) -> Kriging:
        """From the drawn effect, which has no noise."""
        distances = self.sites.distances_from(places, self.kernel.arc)

        def krige(given: Given) -> tuple[Array, Array]:
            assert given.effect is not None
            _, amplitude, phi = given.parameters
            across = amplitude * self.kernel.correlation(distances, phi)
            prior = DenseFactor(self, Parameters(0.0, amplitude, phi))
            return prior.condition(across, amplitude, given.effect)

        return krige


class ExplicitDiagonalFactor(DiagonalFactor, RootedFactor):
    """With an amplitude of 0 there is no effect, and every method keeps it at 0."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters.noise + parameters.amplitude)
        self._parameters, self._sd = parameters, math.sqrt(parameters.amplitude)

    def guide(self, residual: Array) -> Array:
        return self._parameters.amplitude * self.solve(residual)

    def conditionals(self, effect: Array) -> Effect:
        size = len(effect)
        layout = np.arange(size + 1), INTEGRATED_OUT.rows
        variance = np.full(size, self._parameters.amplitude)
        return Effect(effect, self._whiten(effect), *layout, self._whiten(np.ones(size)), variance)

    def _colour(self, normals: Array) -> Array:
        return self._sd * normals

    def _whiten(self, effect: Array) -> Array:
        return effect / (self._sd or np.inf)

    def _without_noise(self) -> MarginalFactor:
        return DiagonalFactor(np.full(len(self._inverse), self._parameters.amplitude))


class ExplicitDiagonal(Diagonal):
    draws_effect = True

    def factor(self, parameters: Parameters) -> ExplicitDiagonalFactor:
        return ExplicitDiagonalFactor(parameters)
