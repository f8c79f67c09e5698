"""The prior on the matrix `T` of the varying-coefficient model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.interface import Parameters
from spatialdp.priors.hyperparameters import Hyperparameters
from spatialdp.priors.scalars import ScalarPrior


class Coregional(Hyperparameters):
    """`T = diag(sd) R diag(sd)`. Each `sd` has the prior of `sigma_w`, and `R ~ LKJ(2)`.

    `R` is the correlation matrix of a Wishart with `terms + 3` degrees of freedom, built from its
    Bartlett factor: chi variables on the diagonal and normal ones below. `theta` is
    the scalars, then the `sd`, the log of the squared diagonal, and the entries below it.
    """

    def __init__(
        self,
        priors: dict[str, ScalarPrior],
        units: dict[str, float],
        noise_name: str | None,
        sd: ScalarPrior,
        basis: Array,
    ) -> None:
        super().__init__(priors, units, noise_name)
        self._sd, self._basis, terms = sd, basis, len(basis)
        self._below, self._freedom = np.tril_indices(terms, -1), terms + 3.0 - np.arange(terms)
        self._cuts = len(priors) + terms * np.arange(3)
        self.size += 2 * terms + len(self._below[0])
        self.keys += (sd.key("sigma_w"), "chi_square_log__", "below")[: 3 if terms > 1 else 2]
        self.ridge = np.zeros(self.size)
        self.ridge[self._cuts[0] : self._cuts[1]] = sd.power

    def declare(self) -> Parameters:
        scalars, terms = super().declare(), len(self._basis)
        sd = self._sd.declare("sigma_w", dims="term")
        factor = pt.diag(pt.sqrt(pm.ChiSquared("chi_square", self._freedom, dims="term")))
        if terms > 1:
            pm.modelcontext(None).add_coord("pair", range(len(self._below[0])))
            below = pm.Normal("below", dims="pair")
            factor = pt.set_subtensor(factor[self._below], below)
        root = factor * (sd / pt.sqrt((factor**2).sum(axis=1)))[:, None]
        pm.Deterministic(
            "T", self._basis @ root @ root.T @ self._basis.T, dims=("term", "other_term")
        )
        return scalars._replace(amplitude=root @ root.T)

    def read(self, point: Point) -> Array:
        return np.concatenate([np.ravel(point[key]) for key in self.keys])

    def write(self, theta: Array) -> Point:
        vectors = zip(self.keys[len(self.priors) :], np.split(theta, self._cuts)[1:], strict=False)
        return super().write(theta) | dict(vectors)

    def start(self, scale: float, rng: Generator) -> Array:
        sd = [self._sd.value_near(scale / 4, rng) for _ in self._basis]
        below = rng.normal(scale=0.5, size=len(self._below[0]))
        return np.concatenate([super().start(scale, rng), sd, np.log(self._freedom), below])

    def parameters(self, theta: Array) -> Parameters:
        sd, _, factor = self._unpack(theta)
        root = factor * (sd / np.linalg.norm(factor, axis=1))[:, None]
        return super().parameters(theta)._replace(amplitude=root @ root.T)

    def report(self, theta: Array) -> dict[str, Any]:
        matrix = self._basis @ self.parameters(theta).amplitude @ self._basis.T
        return super().report(theta) | {"T": matrix}

    def recall(self, reported: Mapping[str, Any]) -> Parameters:
        inverse = np.linalg.inv(self._basis)
        return super().recall(reported)._replace(amplitude=inverse @ reported["T"] @ inverse.T)

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        _, sd, log_square, below = np.split(theta, self._cuts)
        density, gradient = super().log_prior(theta)
        terms, slopes = np.array([self._sd.log_density(value) for value in sd]).T
        square = np.exp(log_square)
        density += terms.sum() + (self._freedom @ log_square - square.sum() - below @ below) / 2
        return density, np.concatenate([gradient, slopes, (self._freedom - square) / 2, -below])

    def pullback(self, theta: Array, gradient: Parameters) -> Array:
        sd, slope, factor = self._unpack(theta)
        length = np.linalg.norm(factor, axis=1)[:, None]
        unit = factor / length
        by_root = 2 * gradient.amplitude @ (sd[:, None] * unit)
        by_sd = (by_root * unit).sum(axis=1)
        by_factor = (by_root - by_sd[:, None] * unit) * sd[:, None] / length
        parts = by_sd * slope, by_factor.diagonal() * factor.diagonal() / 2, by_factor[self._below]
        return np.concatenate([super().pullback(theta, gradient), *parts])

    def _unpack(self, theta: Array) -> tuple[Array, Array, Array]:
        """The standard deviations, their derivatives in their values, and the Bartlett factor."""
        first, second, third = self._cuts
        sd, slope = np.array([self._sd.quantity(value) for value in theta[first:second]]).T
        factor = np.diag(np.exp(theta[second:third] / 2))
        factor[self._below] = theta[third:]
        return sd, slope, factor
