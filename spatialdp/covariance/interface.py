"""What the sampler and the results ask of any form of the covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spatialdp._jit import leaf
from spatialdp._types import Array, Generator


class Parameters(NamedTuple):
    """The arguments of a covariance, or the derivatives of a log density in them."""

    noise: Any
    """The variance of the noise: one for each site, or one for each row of the data."""
    amplitude: Any
    """`sigma_w²`, or the matrix `T` of the varying-coefficient model."""
    phi: float


class Precision(NamedTuple):
    """`Q = S⁻¹` in compressed rows, each sorted. Empty `columns` mean that every row is full."""

    start: Array
    columns: Array
    values: Array
    diagonal: Array


class Factor(ABC):
    """`S` at given parameters, factorised."""

    log_determinant: float

    @property
    @abstractmethod
    def precision(self) -> Precision:
        """The inverse of `S`, computed on first use."""

    @abstractmethod
    def solve(self, residual: Array) -> Array:
        """`S⁻¹ residual`."""

    @abstractmethod
    def gradient(self, residual: Array) -> Parameters:
        """The derivatives of `log N(residual; 0, S)` in the parameters."""

    def effect(self, residual: Array, noise: Array) -> tuple[Array, Array]:
        """The mean and variance of the spatial effect at each site, given the residuals."""
        variance = np.maximum(noise - noise**2 * self.precision.diagonal, 0)
        return residual - noise * self.solve(residual), variance

    def log_density(self, residual: Array) -> float:
        """`log N(residual; 0, S)`."""
        constant = len(residual) * np.log(2 * np.pi)
        return -0.5 * float(constant + self.log_determinant + residual @ self.solve(residual))


class ScaledFactor(Factor):
    """The factor of `c S`, which costs nothing once `S` is factorised."""

    def __init__(self, factor: Factor, c: float, size: int) -> None:
        if isinstance(factor, ScaledFactor):
            c *= factor._c
            factor = factor._factor
        self._factor: Factor = factor
        self._c: float = c
        self.log_determinant = factor.log_determinant + size * np.log(c)

    @cached_property
    def precision(self) -> Precision:
        start, columns, values, diagonal = self._factor.precision
        return Precision(start, columns, values * (1 / self._c), diagonal * (1 / self._c))

    def solve(self, residual: Array) -> Array:
        return self._factor.solve(residual) / self._c

    def gradient(self, residual: Array) -> Parameters:
        noise, amplitude, phi = self._factor.gradient(residual / np.sqrt(self._c))
        return Parameters(noise / self._c, amplitude / self._c, phi)


Kriging = Callable[[Parameters, Array], tuple[Array, Array]]
"""From parameters and the sites' residuals to the effect's mean and variance at new places."""


class Covariance(ABC):
    """A family of covariance matrices on fixed sites."""

    name = "exact covariance"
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


def kept_factors(size: int) -> int:
    """How many factorisations a chain keeps. NUTS returns to one of its latest four."""
    return 5 if size < 2000 else 3


@leaf
def add_column(precision: Precision, site: int, scale: float, vector: Array) -> None:
    """`vector += scale * Q[:, site]`."""
    first, last = precision.start[site], precision.start[site + 1]
    values = precision.values[first:last]
    if precision.columns.size == 0:
        for j in range(values.size):
            vector[j] += scale * values[j]
    else:
        columns = precision.columns[first:last]
        for j in range(values.size):
            vector[columns[j]] += scale * values[j]
