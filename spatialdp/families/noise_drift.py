"""A gradual change over the map in the log of the noise's scale:

    log factor[i] = sd modes[i] @ e,      e ~ N(0, I),

where `modes` are the drift's smoothest, scaled so that `sd²` is the expected mean square over the
sites. The prior of `sd` piles up at 0, so that even noise stays even.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator, Point
from spatialdp.families.interface import Draw
from spatialdp.families.slices import draw_by_slice
from spatialdp.priors.scalars import ScalarPrior

SD, COEFFICIENTS, NORMALS = "noise_drift_sd", "noise_drift", "noise_drift_scaled"
_WIDTH = 4.0
"""Of a slice in the unconstrained value of `sd`."""


class NoiseDrift:
    def __init__(self, modes: Array, prior: ScalarPrior) -> None:
        self._modes, self._prior, self._sd_key = modes, prior, prior.key(SD)
        self.keys = self._sd_key, NORMALS

    def declare(self) -> Any:
        """Add its variables to the open PyMC model, and return each row's log factor."""
        pm.modelcontext(None).add_coord("noise_mode", range(self._modes.shape[1]))
        sd = pm.Deterministic(SD, self._prior.declare(SD))
        coefficients = sd * pm.Normal(NORMALS, dims="noise_mode")
        return pt.dot(self._modes, pm.Deterministic(COEFFICIENTS, coefficients, dims="noise_mode"))

    def start(self, rng: Generator) -> Point:
        """Even noise."""
        value = self._prior.value_near(self._prior.typical, rng)
        return {self._sd_key: np.array(value), NORMALS: np.zeros(self._modes.shape[1])}

    def design(self, latent: Point) -> Array:
        """Rows × modes: the covariates whose coefficients are `e`."""
        return self._sd(latent[self._sd_key]) * self._modes

    def log_factors(self, latent: Point) -> Array:
        return self._modes @ (self._sd(latent[self._sd_key]) * latent[NORMALS])

    def report(self, latent: Point) -> dict[str, Any]:
        sd = self._sd(latent[self._sd_key])
        return {SD: sd, COEFFICIENTS: sd * latent[NORMALS]}

    def recall(self, draw: Draw) -> Point:
        return {self._sd_key: np.array(self._prior.value(draw[SD])), NORMALS: draw[NORMALS]}

    def draw_sd(
        self, latent: Point, log_likelihood: Callable[[Point], float], rng: Generator
    ) -> Point:
        """Draw `sd` given `e`, and then given `sd e` (Yu and Meng 2011).

        The first moves well if the noise is even, and the second if it is not.
        """

        def given_normals(value: float) -> float:
            changed = latent | {self._sd_key: np.array(value)}
            return self._prior.log_density(value)[0] + log_likelihood(changed)

        value = draw_by_slice(given_normals, float(latent[self._sd_key]), _WIDTH, rng)
        coefficients = self._sd(value) * latent[NORMALS]
        if not (squares := float(coefficients @ coefficients)):  # As at the start.
            return latent | {self._sd_key: np.array(value)}

        def given_coefficients(value: float) -> float:
            sd = self._sd(value)
            of_coefficients = -len(coefficients) * math.log(sd) - squares / (2 * sd**2)
            return self._prior.log_density(value)[0] + of_coefficients

        value = draw_by_slice(given_coefficients, value, _WIDTH, rng)
        return latent | {self._sd_key: np.array(value), NORMALS: coefficients / self._sd(value)}

    def _sd(self, value: Any) -> float:
        return self._prior.quantity(float(value))[0]
