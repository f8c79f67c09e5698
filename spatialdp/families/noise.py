"""A regression for the log of the noise's scale:

    scale[i] = sigma_y exp(z[i] @ gamma) / √weight[i],      gamma ~ N(0, I),

where `z` holds the terms of `noise=`, centred and made orthonormal. So `sigma_y` is the scale at
their mean, and the prior depends on no covariate's unit or origin. Beside a drift, the scale also
has the factor of `noise_drift.py`.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._types import Array, Generator, Point
from spatialdp.families.interface import Draw
from spatialdp.families.noise_drift import COEFFICIENTS, NoiseDrift
from spatialdp.families.scales import MOST_LOG_SCALE
from spatialdp.families.serial import correlations
from spatialdp.inputs.dataset import Dataset, Observations
from spatialdp.inputs.scaling import nearest_orthonormal
from spatialdp.priors.calibration import Calibration

_KEY = "noise_scaled"


class NoiseRegression:
    """Without `noise=` it has no terms, and no `keys`."""

    def __init__(self, data: Dataset, calibration: Calibration) -> None:
        scaling, priors = calibration
        self.drift: NoiseDrift | None = None
        if data.noise_modes is not None and priors.noise_drift_sd is not None:
            self.drift = NoiseDrift(data.noise_modes, priors.noise_drift_sd)
        x = data.observations.noise_x
        self._terms = () if data.noise is None else data.noise.terms[1:]
        self._centre = x.mean(axis=0)
        self._basis = nearest_orthonormal(x - self._centre) if self._terms else np.empty((0, 0))
        self.z = np.ascontiguousarray(scaling.round((x - self._centre) @ self._basis))
        self.keys = (_KEY,) if self._terms else ()

    def declare(self) -> Any:
        """Add the coefficients to the open PyMC model, and return `precisions`."""
        precisions = 1.0 if self.drift is None else _precisions(self.drift.declare(), pt)
        if not self.keys:
            return precisions
        pm.modelcontext(None).add_coord("noise_term", self._terms)
        gamma = pm.Normal(_KEY, dims="noise_term")
        pm.Deterministic("noise_beta", pt.dot(self._basis, gamma), dims="noise_term")
        return precisions * _precisions(pt.dot(self.z, gamma), pt)

    def start(self, rng: Generator) -> Point:
        own = {key: rng.normal(scale=0.1, size=len(self._terms)) for key in self.keys}
        return own | (self.drift.start(rng) if self.drift else {})

    def precisions(self, latent: Point) -> Any:
        """What each row's weight is multiplied by."""
        return self.by_terms(latent) * self.by_drift(latent)

    def by_terms(self, latent: Point) -> Any:
        return _precisions(self.z @ latent[_KEY]) if self.keys else 1.0

    def by_drift(self, latent: Point) -> Any:
        return _precisions(self.drift.log_factors(latent)) if self.drift else 1.0

    def gamma(self, latent: Point) -> Array:
        return latent.get(_KEY, np.empty(0))

    def report(self, latent: Point) -> dict[str, Array]:
        own = {"noise_beta": self._basis @ latent[_KEY]} if self.keys else {}
        return own | (self.drift.report(latent) if self.drift else {})

    def recall(self, draw: Draw) -> Point:
        own = {key: draw[key] for key in self.keys}
        return own | (self.drift.recall(draw) if self.drift else {})

    def scale(self, rows: Observations, draw: Draw) -> Array:
        """Each row's scale in the user's units; under `time=`, that of its innovation."""
        scale = draw["sigma_y"] / np.sqrt(rows.weights)
        if rows.gap is not None:
            scale = scale * np.sqrt(1 - correlations(draw["rho"], rows.gap) ** 2)
        if rows.noise_modes is not None:
            log_factor = np.einsum("...k,...k->...", rows.noise_modes, draw[COEFFICIENTS])
            scale = scale * np.exp(_clip(log_factor))
        if not self.keys:
            return scale
        log_factor = ((rows.noise_x - self._centre) * draw["noise_beta"]).sum(axis=-1)
        return scale * np.exp(_clip(log_factor))


def _precisions(log_factors: Any, xp: Any = np) -> Any:
    """`xp` is NumPy or PyTensor's."""
    return xp.exp(-2 * _clip(log_factors, xp))


def _clip(values: Any, xp: Any = np) -> Any:
    return xp.minimum(xp.maximum(values, -MOST_LOG_SCALE), MOST_LOG_SCALE)
