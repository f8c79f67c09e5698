"""The working normal model in PyMC, with the spatial effect integrated out."""

from typing import Any

import numpy as np
import pymc as pm

from spatialdp._density import Density
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Covariance, Parameters
from spatialdp.description import Description
from spatialdp.sampling.likelihood import Grouping


class MarginalDensity(Density):
    """The inputs are the rows' residuals, their weights, and the covariance's `Parameters`."""

    def __init__(self, covariance: Covariance, site_of_row: Array) -> None:
        self.covariance, self.site_of_row = covariance, site_of_row

    def evaluate(self, inputs: list[Any]) -> list[Any]:
        grouping = Grouping(self.site_of_row, inputs[1])
        parameters = Parameters(*(i[()] for i in inputs[2:]))
        factor = self.covariance.factor(grouping.at_sites(parameters))
        at = grouping.split(inputs[0]), factor, parameters.noise
        by_variance, *rest = grouping.gradient(*at)
        by_noise = by_variance / inputs[1]
        by_weight = -parameters.noise * by_noise / inputs[1]
        return [grouping.log_density(*at), -grouping.solve(*at), by_weight, by_noise.sum(), *rest]


def declare_marginal(
    description: Description,
    working_mean: Any,
    parameters: Parameters,
    name: str,
    row_weights: Any,
    observed: Array | None,
) -> Any:
    """Add the working response in the user's units, as data or else as a latent variable."""
    covariance, site_of_row = description.covariance, description.unit_of_row
    shift, scale = description.scaling.y_shift, description.scaling.y_scale
    density = MarginalDensity(covariance, site_of_row)

    def logp(value: Any, mean: Any, *rest: Any) -> Any:
        jacobian = len(site_of_row) * np.log(scale)
        return density((value - shift) / scale - mean, *rest)[0] - jacobian

    def random(
        mean: Array,
        weights: Array,
        noise: Any,
        amplitude: Any,
        phi: Any,
        rng: Generator,
        size: Any,
    ) -> Array:
        at, sd = (
            Parameters(float(noise), amplitude, float(phi)),
            np.sqrt(noise / weights),
        )
        draws = np.empty((*(size or ()), len(site_of_row)))
        for draw in draws.reshape(-1, len(site_of_row)):
            effect = covariance.draw_effect(at, rng)[site_of_row]
            draw[:] = mean + effect + sd * rng.standard_normal(len(site_of_row))
        return shift + scale * draws

    amplitude = "(p,p)" if parameters.amplitude.ndim else "()"
    return pm.CustomDist(
        name,
        working_mean,
        row_weights,
        *parameters,
        logp=logp,
        random=random,
        signature=f"(n),(n),(),{amplitude},()->(n)",
        observed=observed,
        dims="row",
    )
