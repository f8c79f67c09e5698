"""Independent sites: the unity kernel, and plain regression when the amplitude is 0."""

import numpy as np
from scipy import sparse

from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import (
    Covariance,
    Factor,
    Kriging,
    MarginalFactor,
    Parameters,
    Precision,
)


class DiagonalFactor(MarginalFactor):
    def __init__(self, variance: Array) -> None:
        self._inverse = 1 / variance
        self.log_determinant = float(np.log(variance).sum())

    @property
    def precision(self) -> Precision:
        return Precision(np.empty((0, 0)), self._inverse)

    def solve(self, residual: Array) -> Array:
        return self._inverse * residual

    def gradient(self, residual: Array, auxiliary: Array | None = None) -> Parameters:
        noise = 0.5 * (self.solve(residual) ** 2 - self._inverse)
        return Parameters(noise, noise.sum(), 0.0)


class Diagonal(Covariance):
    """`S = diag(amplitude + noise)`."""

    def __init__(self, size: int) -> None:
        self.size, self.width = size, 1

    def kriging(self, places: Array, x: Array) -> Kriging:
        return lambda given: (np.zeros(len(x)), np.full(len(x), given.parameters.amplitude))

    def factor(self, parameters: Parameters) -> Factor:
        return DiagonalFactor(parameters.noise + parameters.amplitude)

    def precision_root(self, parameters: Parameters) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr") / np.sqrt(parameters.amplitude)

    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        return np.sqrt(parameters.amplitude) * rng.standard_normal(self.size)
