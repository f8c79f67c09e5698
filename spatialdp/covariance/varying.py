"""The covariance of rows when the coefficients are a Gaussian process, `H(phi) ⊗ T`.

Integrating the coefficients out leaves `S[i, j] = H[i, j] * x[i] @ T @ x[j]` plus noise, which is
no larger than the covariance of a model with constant coefficients.
"""

from collections.abc import Callable
from copy import copy

import numpy as np

from spatialdp._types import Array, Generator
from spatialdp.covariance.dense import Dense, DenseFactor, square_root
from spatialdp.covariance.interface import Factor, Given, Kriging, Parameters
from spatialdp.covariance.kernels import UNITY, Kernel
from spatialdp.inputs.sites import Sites


class VaryingFactor(DenseFactor):
    def __init__(self, form: "Varying", parameters: Parameters) -> None:
        self._x, self._weighted = form.x, form.x @ parameters.amplitude
        self._products = self._weighted @ form.x.T
        super().__init__(form, parameters._replace(amplitude=self._products))

    def gradient(self, residual: Array, auxiliary: Array | None = None) -> Parameters:
        g = self.inverse @ residual
        weight = 0.5 * (np.outer(g, g) - self.inverse)
        phi = np.vdot(weight * self._products, self.slope()) / self._parameters.phi
        amplitude = self._x.T @ (weight * self.correlation) @ self._x
        return Parameters(weight.diagonal().copy(), amplitude, float(phi))

    def gradient_in_x(self, residual: Array) -> Array:
        g = self.inverse @ residual
        return ((np.outer(g, g) - self.inverse) * self.correlation) @ self._weighted


class Varying(Dense):
    """Has a row for each row of the data, because rows of one site have different covariates."""

    def __init__(self, sites: Sites, kernel: Kernel, x: Array, site_of_row: Array) -> None:
        super().__init__(sites, kernel)
        self.x, self.site_of_row, self.size = x, site_of_row, len(x)
        self.site_distances, self.width = self.distances, len(x)
        self.distances = self.site_distances[np.ix_(site_of_row, site_of_row)]

    def differenced(self, difference: Callable[[Array], Array]) -> "Varying":
        other = copy(self)
        other.x = difference(self.x)
        return other

    def factor(self, parameters: Parameters) -> VaryingFactor:
        return VaryingFactor(self, parameters)

    def kriging(self, places: Array, x: Array) -> Kriging:
        distances = np.ones((len(x), self.size))
        if self.kernel is not UNITY:
            distances = self.sites.distances_from(places, self.kernel.arc)[:, self.site_of_row]

        def krige(given: Given) -> tuple[Array, Array]:
            parameters, residual, _ = given
            weighted = x @ parameters.amplitude
            across = (weighted @ self.x.T) * self.kernel.correlation(distances, parameters.phi)
            return self.factor(parameters).condition(across, (weighted * x).sum(axis=1), residual)

        return krige

    def draw_effect(self, parameters: Parameters, rng: Generator) -> Array:
        return (self.x * self._prior_surface(parameters, rng)[self.site_of_row]).sum(axis=1)

    def draw_surface(
        self, parameters: Parameters, factor: Factor, residual: Array, rng: Generator
    ) -> Array:
        """An exact joint draw of each site's departure from the mean coefficients.

        By Matheron's rule, it is a prior draw plus the kriging of that draw's misfit to the data.
        """
        surface = self._prior_surface(parameters, rng)
        noise = np.sqrt(parameters.noise) * rng.standard_normal(self.size)
        g = factor.solve(residual - (self.x * surface[self.site_of_row]).sum(axis=1) - noise)
        across = self.kernel.correlation(self.site_distances[:, self.site_of_row], parameters.phi)
        return surface + across @ (g[:, None] * self.x) @ parameters.amplitude

    def _prior_surface(self, parameters: Parameters, rng: Generator) -> Array:
        left = square_root(self.kernel.correlation(self.site_distances, parameters.phi))
        right = square_root(parameters.amplitude)
        return left @ rng.standard_normal((left.shape[1], right.shape[1])) @ right.T
