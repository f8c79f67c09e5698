"""A regression for the log of the noise's scale:

    scale[i] = sigma_y exp(z[i] @ gamma) / √weight[i],      gamma ~ N(0, I),

where `z` holds the terms of `noise=`, centred and made orthonormal. So `sigma_y` is the scale at
their mean, and the prior depends on no covariate's unit or origin.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator, Point
from spatialdp.families.interface import Draw
from spatialdp.families.scales import MOST_LOG_SCALE
from spatialdp.families.serial import correlations
from spatialdp.inputs.dataset import Dataset, Observations
from spatialdp.inputs.scaling import Scaling, nearest_orthonormal

_KEY = "noise_scaled"


class NoiseRegression:
    """Without `noise=` it has no terms and no variables."""

    def __init__(self, data: Dataset, scaling: Scaling) -> None:
        x = data.observations.noise_x
        self._terms = () if data.noise is None else data.noise.terms[1:]
        self._centre = x.mean(axis=0)
        self._basis = nearest_orthonormal(x - self._centre) if self._terms else np.empty((0, 0))
        self.z = np.ascontiguousarray(scaling.round((x - self._centre) @ self._basis))
        self.keys = (_KEY,) if self._terms else ()

    def declare(self) -> Any:
        """Add the coefficients to the open PyMC model, and return `precisions`."""
        if not self.keys:
            return 1.0
        pm.modelcontext(None).add_coord("noise_term", self._terms)
        gamma = pm.Normal(_KEY, dims="noise_term")
        pm.Deterministic("noise_beta", pt.dot(self._basis, gamma), dims="noise_term")
        return pt.exp(-2 * pt.clip(pt.dot(self.z, gamma), -MOST_LOG_SCALE, MOST_LOG_SCALE))

    def start(self, rng: Generator) -> Point:
        return {key: rng.normal(scale=0.1, size=len(self._terms)) for key in self.keys}

    def precisions(self, latent: Point) -> Array:
        """What each row's weight is multiplied by."""
        return np.exp(-2 * _clip(self.z @ self.gamma(latent)))

    def gamma(self, latent: Point) -> Array:
        return latent.get(_KEY, np.empty(0))

    def report(self, latent: Point) -> dict[str, Array]:
        return {"noise_beta": self._basis @ latent[_KEY]} if self.keys else {}

    def recall(self, draw: Draw) -> Point:
        return {key: draw[key] for key in self.keys}

    def scale(self, rows: Observations, draw: Draw) -> Array:
        """Each row's scale in the user's units; under `time=`, that of its innovation."""
        scale = draw["sigma_y"] / np.sqrt(rows.weights)
        if rows.gap is not None:
            scale = scale * np.sqrt(1 - correlations(draw["rho"], rows.gap) ** 2)
        if not self.keys:
            return scale
        log_factor = ((rows.noise_x - self._centre) * draw["noise_beta"]).sum(axis=-1)
        return scale * np.exp(_clip(log_factor))


def _clip(values: Array) -> Array:
    return np.minimum(np.maximum(values, -MOST_LOG_SCALE), MOST_LOG_SCALE)
