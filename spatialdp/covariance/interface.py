"""What the sampler and the results ask of any form of the covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from spatialdp import thresholds
from spatialdp._jit import compiled, inlined
from spatialdp._types import Array, Generator


class Parameters(NamedTuple):
    """The arguments of a covariance, or the derivatives of a log density in them."""

    noise: Any
    """The variance of the noise: one for each site, or one for each row of the data."""
    amplitude: Any
    """`sigma_w²`, or the matrix `T` of the varying-coefficient model."""
    phi: float


class Precision(NamedTuple):
    """A precision matrix `Q`. If `full` has no rows, it is diagonal."""

    full: Array
    diagonal: Array


class Sparse(NamedTuple):
    """A symmetric matrix. Row `s` has `values[start[s]:start[s + 1]]` in those `columns`."""

    start: Array
    columns: Array
    values: Array


class Effect(NamedTuple):
    """A draw of the spatial effect `w` under the prior `U w ~ N(0, I)`, for sweeps that move it."""

    values: Array
    innovations: Array
    """`U w`."""
    start: Array
    rows: Array
    entries: Array
    """Site `s` has `entries[start[s]:start[s + 1]]` in those `rows` of `U`. If none are
    listed, they run down from the diagonal."""
    variance: Array
    """Each site's prior variance given the effect at all others."""


_NONE = np.empty(0)
INTEGRATED_OUT = Effect(_NONE, _NONE, _NONE.astype(np.int64), _NONE.astype(np.uint32), _NONE, _NONE)


class Factor(ABC):
    """`S` at given parameters, ready for the sampler.

    Where `S⁻¹` is at hand, the spatial effect is integrated out. Where it is not, each update
    draws the effect, or `auxiliary` variables that stand for it, and conditions on that.
    """

    @property
    @abstractmethod
    def precision(self) -> Precision:
        """The precision of the residuals, given what `condition_on_effect` draws."""

    @abstractmethod
    def solve(self, residual: Array) -> Array:
        """`S⁻¹ residual`."""

    @abstractmethod
    def log_density(self, residual: Array, auxiliary: Array | None = None) -> float:
        """`log N(residual; 0, S)`; given `auxiliary`, the joint density up to a constant."""

    @abstractmethod
    def gradient(self, residual: Array, auxiliary: Array | None = None) -> Parameters:
        """The derivatives of `log_density` in the parameters."""

    @property
    @abstractmethod
    def sparse(self) -> Sparse:
        """`S⁻¹`. Unless this is a `MarginalFactor`, it is only close to that."""

    @property
    def site_variance(self) -> Array:
        """The variance of each site's residual given all other sites."""
        return 1 / self.precision.diagonal

    def condition_on_effect(self, residual: Array, rng: Generator) -> Effect:
        return INTEGRATED_OUT

    def draw_auxiliary(self, rng: Generator) -> Array | None:
        return None


class MarginalFactor(Factor):
    """A factor whose `precision` is `S⁻¹`."""

    log_determinant: float

    @property
    def sparse(self) -> Sparse:
        full, diagonal = self.precision
        values = full.ravel() if full.size else diagonal
        return Sparse(*_whole_pattern(len(diagonal), full.size > 0), values)

    def effect(self, residual: Array, noise: Array) -> tuple[Array, Array]:
        """The mean and variance of the spatial effect at each site, given the residuals."""
        variance = np.maximum(noise - noise**2 * self.precision.diagonal, 0)
        return residual - noise * self.solve(residual), variance

    def log_density(self, residual: Array, auxiliary: Array | None = None) -> float:
        constant = len(residual) * np.log(2 * np.pi)
        return -0.5 * float(constant + self.log_determinant + residual @ self.solve(residual))


class ScaledFactor(MarginalFactor):
    """The factor of `c S`, which costs nothing once `S` is factorised."""

    def __init__(self, factor: MarginalFactor, c: float, size: int) -> None:
        self._factor, self._c = factor, c
        self.log_determinant = factor.log_determinant + size * np.log(c)

    @cached_property
    def precision(self) -> Precision:
        return Precision(*(part * (1 / self._c) for part in self._factor.precision))

    def solve(self, residual: Array) -> Array:
        return self._factor.solve(residual) / self._c

    def gradient(self, residual: Array, auxiliary: Array | None = None) -> Parameters:
        noise, amplitude, phi = self._factor.gradient(residual / np.sqrt(self._c))
        return Parameters(noise / self._c, amplitude / self._c, phi)


class EffectDensity(NamedTuple):
    """The log prior density of a spatial effect, and its derivatives."""

    value: float
    by_effect: Array
    by_amplitude: float
    by_phi: float


class ExplicitFactor(Factor):
    """A factor for a chain that holds the spatial effect, because it cannot be integrated out.

    *Auxiliary* variables stand for the effect, and have about the same law whatever the parameters.
    """

    @abstractmethod
    def draw_effect(self, residual: Array, rng: Generator) -> Array:
        """An exact joint draw of the effect, given the residuals."""

    @abstractmethod
    def guide(self, residual: Array) -> Array:
        """A linear function of the residuals that is close to the effect's mean given them."""

    @abstractmethod
    def auxiliary_for(self, residual: Array, effect: Array, rng: Generator) -> Array:
        """A draw of the auxiliary variables, given that `effect_at` is to give this effect."""

    @abstractmethod
    def effect_at(self, residual: Array, auxiliary: Array) -> Array: ...

    @abstractmethod
    def conditionals(self, effect: Array) -> Effect:
        """The effect with its prior, for sweeps that move it in place."""

    @abstractmethod
    def prior_density(self, effect: Array) -> EffectDensity: ...


class Given(NamedTuple):
    """What a posterior draw tells of the spatial effect, on the working scale."""

    parameters: Parameters
    residual: Array
    effect: Array | None = None
    """A joint draw of it, which a covariance that `draws_effect` keeps."""


Kriging = Callable[[Given], tuple[Array, Array]]
"""From a posterior draw to the effect's mean and variance at new places."""


class Covariance(ABC):
    """A family of covariance matrices on fixed sites."""

    name = "exact covariance"
    draws_effect = False
    """Whether the sampler draws the spatial effect, and does not integrate it out."""
    threads = 1
    size: int
    width: int
    """How many numbers kriging holds for each new place."""

    @abstractmethod
    def kriging(self, places: Array, x: Array) -> Kriging:
        """Prepare to predict the spatial effect at new places, whose working covariates are `x`."""

    @abstractmethod
    def factor(self, parameters: Parameters) -> Factor:
        """Factorise `S`. Raises `LinAlgError` if it is not positive definite."""

    @abstractmethod
    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        """A draw of the spatial effect from its prior."""

    @abstractmethod
    def precision_root(self, parameters: Parameters) -> Any:
        """A dense or sparse matrix `U` for which the effect's prior is `U w ~ N(0, I)`."""

    def differenced(self, difference: Callable[[Array], Array]) -> "Covariance":
        """That of rows which are differenced in time. A site's effect is left as it was."""
        return self

    def forget(self) -> None:
        """Free whatever it keeps from one factor to the next."""
        return

    def draw_posterior(self, given: Given, factor: Factor, rng: Generator) -> Array:
        """A joint draw of the effect given the residuals, by Matheron's rule.

        A draw from the prior is corrected by kriging its misfit to the data.
        """
        parameters, noise = given.parameters, given.parameters.noise
        signal = given.residual - np.sqrt(noise) * rng.standard_normal(self.size)
        misfit = signal - self.draw_effect(parameters, rng)
        return signal - noise * factor.solve(misfit)

    def effect_at_sites(self, given: Given) -> tuple[Array, Array]:
        """The mean and variance of the effect at each site, in a posterior draw."""
        if given.effect is not None:
            return given.effect, np.zeros(self.size)
        factor = self.factor(given.parameters)
        assert isinstance(factor, MarginalFactor)
        return factor.effect(given.residual, given.parameters.noise)


def kept_factors(size: int) -> int:
    """How many factorisations a chain keeps."""
    return 5 if size < thresholds.MANY_FACTORS_SITES else 3


@lru_cache(maxsize=2)
def _whole_pattern(size: int, full: bool) -> tuple[Array, Array]:
    width = size if full else 1
    return width * np.arange(size + 1), np.tile(np.arange(size, dtype=np.uint32), width)


@compiled
def times(matrix: Sparse, vector: Array) -> Array:
    out = np.zeros(vector.size)
    for site in range(vector.size):
        for entry in range(matrix.start[site], matrix.start[site + 1]):
            out[site] += matrix.values[entry] * vector[matrix.columns[entry]]
    return out


@inlined
def add_column(precision: Precision, site: int, scale: float, vector: Array) -> None:
    """`vector += scale * Q[:, site]`."""
    if precision.full.size == 0:
        vector[site] += scale * precision.diagonal[site]
        return
    for j in range(vector.size):
        vector[j] += scale * precision.full[site, j]


@inlined
def effect_given_others(effect: Effect, site: int) -> float:
    """How far the effect's prior mean at a site, given all others, lies from its value there."""
    entries, total = effect.entries[effect.start[site] : effect.start[site + 1]], 0.0
    if effect.rows.size:
        for i in range(entries.size):
            total += entries[i] * effect.innovations[effect.rows[effect.start[site] + i]]
    else:
        below = effect.innovations[site:]
        for i in range(entries.size):
            total += entries[i] * below[i]
    return -total * effect.variance[site]


@inlined
def add_innovations(effect: Effect, site: int, scale: float, vector: Array) -> None:
    """`vector += scale * U[:, site]`."""
    entries = effect.entries[effect.start[site] : effect.start[site + 1]]
    if effect.rows.size:
        for i in range(entries.size):
            vector[effect.rows[effect.start[site] + i]] += scale * entries[i]
    else:
        below = vector[site:]
        for i in range(entries.size):
            below[i] += scale * entries[i]


@inlined
def move_effect(effect: Effect, site: int, change: float) -> None:
    effect.values[site] += change
    add_innovations(effect, site, change, effect.innovations)


@compiled
def effect_means(effect: Effect) -> Array:
    """The effect's prior mean at each site, given all others."""
    means = effect.values.copy()
    for site in range(means.size):
        means[site] += effect_given_others(effect, site)
    return means
