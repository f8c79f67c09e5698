"""The spatial effect as a variable of the PyMC model, for families that cannot integrate it out."""

from typing import Any

import numpy as np
import pymc as pm

from spatialdp._density import Density
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Covariance, ExplicitFactor, Parameters
from spatialdp.sampling.target import EFFECT


class EffectPrior(Density):
    """The inputs are the effect, the amplitude and the range."""

    def __init__(self, covariance: Covariance) -> None:
        self.covariance = covariance

    def evaluate(self, inputs: list[Any]) -> list[Any]:
        effect, amplitude, phi = inputs
        parameters = Parameters(np.ones(len(effect)), float(amplitude), float(phi))
        factor = self.covariance.factor(parameters)
        assert isinstance(factor, ExplicitFactor)
        return list(factor.prior_density(effect))


def declare_effect(covariance: Covariance, parameters: Parameters) -> Any:
    """Add the effect at the sites to the open PyMC model."""
    density = EffectPrior(covariance)

    def random(zeros: Array, amplitude: Any, phi: Any, rng: Generator, size: Any) -> Array:
        draws = np.empty((*(size or ()), covariance.size))
        for draw in draws.reshape(-1, covariance.size):
            draw[:] = covariance.draw_effect(Parameters(1.0, float(amplitude), float(phi)), rng)
        return draws

    return pm.CustomDist(
        EFFECT,
        np.zeros(covariance.size),
        *parameters[1:],
        logp=lambda value, zeros, *rest: density(value, *rest)[0],
        random=random,
        signature="(n),(),()->(n)",
        dims="site",
    )
