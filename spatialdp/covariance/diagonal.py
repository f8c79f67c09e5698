"""Independent sites: the unity kernel, and plain regression when the amplitude is 0."""

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Covariance, Factor, Kriging, Parameters, Precision


class DiagonalFactor(Factor):
    def __init__(self, variance: Array) -> None:
        self._inverse = 1 / variance
        self.log_determinant = float(np.log(variance).sum())

    @property
    def precision(self) -> Precision:
        size = len(self._inverse)
        columns = np.arange(size, dtype=np.int32)
        return Precision(np.arange(size + 1), columns, self._inverse, self._inverse)

    def solve(self, residual: Array) -> Array:
        return self._inverse * residual

    def gradient(self, residual: Array) -> Parameters:
        noise = 0.5 * (self.solve(residual) ** 2 - self._inverse)
        return Parameters(noise, noise.sum(), 0.0)


class Diagonal(Covariance):
    """`S = diag(amplitude + noise)`."""

    def __init__(self, size: int) -> None:
        self.size, self.width = size, 1

    def kriging(self, places: Array, x: Array) -> Kriging:
        return lambda parameters, _: (np.zeros(len(x)), np.full(len(x), parameters.amplitude))

    def factor(self, parameters: Parameters) -> Factor:
        return DiagonalFactor(parameters.noise + parameters.amplitude)

    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        return np.sqrt(parameters.amplitude) * rng.standard_normal(self.size)
