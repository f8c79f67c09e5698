"""The covariance's parameters: their priors, and the map from PyMC's values to them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator, Point
from spatialdp.covariance.interface import Parameters
from spatialdp.priors.laws import Law


class Hyperparameters:
    """`sigma_y`, and `sigma_w` and `phi` where the model has them, as one unconstrained vector."""

    def __init__(self, laws: dict[str, Law], units: dict[str, float]) -> None:
        self.laws, self.units = laws, units
        self.keys = tuple(law.key(name) for name, law in laws.items())
        self.size = len(laws)
        self.ridge = np.array([law.power * (name == "sigma_w") for name, law in laws.items()])
        """How each value moves with the log of the spatial effect's standard deviation."""

    def declare(self) -> Parameters:
        """Add the parameters to the open PyMC model, and return them on the working scale."""
        working = {name: law.declare(name) for name, law in self.laws.items()}
        for name, quantity in working.items():
            pm.Deterministic(name, quantity * self.units[name])
        zero = pt.constant(0.0, dtype="float64")
        amplitude = working.get("sigma_w", zero) ** 2
        return Parameters(working["sigma_y"] ** 2, amplitude, working.get("phi", zero + 1))

    def read(self, point: Point) -> Array:
        return np.array([point[key] for key in self.keys], dtype=float)

    def write(self, values: Array) -> Point:
        return {
            key: np.array(value)
            for key, value in zip(self.keys[: len(self.laws)], values, strict=False)
        }

    def start(self, scale: float, rng: Generator) -> Array:
        """Dispersed starting values, for residuals with standard deviation `scale`."""
        near = {"sigma_y": scale / 2, "sigma_w": scale / 2, "phi": 0.2}
        return np.array([law.value_near(near[name], rng) for name, law in self.laws.items()])

    def quantities(self, values: Array) -> dict[str, tuple[float, float]]:
        """Each scalar on the working scale, and its derivative in its own value."""
        pairs = zip(self.laws.items(), values.tolist(), strict=False)
        return {name: law.quantity(value) for (name, law), value in pairs}

    def parameters(self, values: Array) -> Parameters:
        return self._from_scalars({k: v[0] for k, v in self.quantities(values).items()})

    def report(self, values: Array) -> dict[str, Any]:
        """The parameters in the user's units."""
        return {k: v[0] * self.units[k] for k, v in self.quantities(values).items()}

    def recall(self, reported: dict[str, Any]) -> Parameters:
        """The working parameters behind what `report` gave."""
        return self._from_scalars({k: float(reported[k]) / self.units[k] for k in self.laws})

    def log_prior(self, values: Array) -> tuple[float, Array]:
        """The log prior of the values, up to a constant, and its gradient."""
        pairs = zip(self.laws.values(), values.tolist(), strict=False)
        terms, slopes = zip(*(law.log_density(value) for law, value in pairs), strict=True)
        return sum(terms), np.array(slopes)

    def pullback(self, values: Array, gradient: Parameters) -> Array:
        """Turn a gradient in the parameters into one in the values."""
        variances = {"sigma_y": gradient.noise, "sigma_w": gradient.amplitude}
        return np.array(
            [
                slope * (gradient.phi if name == "phi" else 2 * quantity * variances[name])
                for name, (quantity, slope) in self.quantities(values).items()
            ]
        )

    @staticmethod
    def _from_scalars(scalars: dict[str, float]) -> Parameters:
        amplitude = scalars.get("sigma_w", 0.0) ** 2
        return Parameters(scalars["sigma_y"] ** 2, amplitude, scalars.get("phi", 1.0))
