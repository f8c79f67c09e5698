"""The covariance's parameters: their priors, and the map from PyMC's values to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.interface import Parameters
from spatialdp.priors.scalars import ScalarPrior


class Hyperparameters:
    """The noise's sd, `sigma_w` and `phi`, where the model has them, as one vector `theta`.

    Its entries are PyMC's unconstrained values. `noise_name` is the family's name for the first.
    """

    def __init__(
        self, priors: dict[str, ScalarPrior], units: dict[str, float], noise_name: str | None
    ) -> None:
        self.priors, self.units, self.noise_name = priors, units, noise_name
        self.keys = tuple(prior.key(name) for name, prior in priors.items())
        self.size = len(priors)
        self.ridge = np.array([prior.power * (name == "sigma_w") for name, prior in priors.items()])
        """How each value moves with the log of the spatial effect's standard deviation."""

    def declare(self) -> Parameters:
        """Add the parameters to the open PyMC model, and return them on the working scale."""
        working = {name: prior.declare(name) for name, prior in self.priors.items()}
        for name, quantity in working.items():
            pm.Deterministic(name, quantity * self.units[name])
        found = self._from_scalars(working)
        return Parameters(*(pt.as_tensor(value).astype("float64") for value in found))

    def read(self, point: Point) -> Array:
        return np.array([point[key] for key in self.keys], dtype=float)

    def write(self, theta: Array) -> Point:
        return {
            key: np.array(value)
            for key, value in zip(self.keys[: len(self.priors)], theta, strict=False)
        }

    def start(self, scale: float, rng: Generator) -> Array:
        """A dispersed start, for residuals with standard deviation `scale`."""
        pairs = self.priors.items()
        return np.array(
            [p.value_near(0.2 if name == "phi" else scale / 2, rng) for name, p in pairs]
        )

    def noise(self, theta: Array) -> float:
        """The variance of a row of weight 1."""
        return self.priors[self.noise_name].quantity(theta[0])[0] ** 2 if self.noise_name else 1.0

    def with_noise(self, theta: Array, noise: float) -> Array:
        assert self.noise_name is not None
        theta = theta.copy()
        theta[0] = self.priors[self.noise_name].value(noise**0.5)
        return theta

    def quantities(self, theta: Array) -> dict[str, tuple[float, float]]:
        """Each scalar on the working scale, and its derivative in its own value."""
        pairs = zip(self.priors.items(), theta.tolist(), strict=False)
        return {name: prior.quantity(value) for (name, prior), value in pairs}

    def parameters(self, theta: Array) -> Parameters:
        return self._from_scalars({k: v[0] for k, v in self.quantities(theta).items()})

    def report(self, theta: Array) -> dict[str, Any]:
        """The parameters in the user's units."""
        return {k: v[0] * self.units[k] for k, v in self.quantities(theta).items()}

    def recall(self, reported: Mapping[str, Any]) -> Parameters:
        """The working parameters behind what `report` gave."""
        return self._from_scalars({k: float(reported[k]) / self.units[k] for k in self.priors})

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """The log prior of the theta, up to a constant, and its gradient."""
        pairs = zip(self.priors.values(), theta.tolist(), strict=False)
        found = [prior.log_density(value) for prior, value in pairs]
        return sum(density for density, _ in found), np.array([slope for _, slope in found])

    def pullback(self, theta: Array, gradient: Parameters) -> Array:
        """Turn a gradient in the parameters into one in the theta."""
        variances = {self.noise_name: gradient.noise, "sigma_w": gradient.amplitude}
        return np.array(
            [
                slope * (gradient.phi if name == "phi" else 2 * quantity * variances[name])
                for name, (quantity, slope) in self.quantities(theta).items()
            ]
        )

    def _from_scalars(self, scalars: dict[str, Any]) -> Parameters:
        noise = scalars[self.noise_name] ** 2 if self.noise_name else 1.0
        return Parameters(noise, scalars.get("sigma_w", 0.0) ** 2, scalars.get("phi", 1.0))
