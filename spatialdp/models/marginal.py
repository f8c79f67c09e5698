"""The working normal model in PyMC, with the spatial effect integrated out."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from spatialdp._density import Density
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Covariance, Parameters
from spatialdp.covariance.varying import Varying
from spatialdp.description import Description
from spatialdp.sampling.likelihood import Grouping


class MarginalDensity(Density):
    """The inputs are the rows' residuals, their weights, and the covariance's `Parameters`.

    The differenced covariates of a `Varying` covariance may follow.
    """

    def __init__(self, covariance: Covariance, site_of_row: Array) -> None:
        self.covariance, self.site_of_row = covariance, site_of_row

    def evaluate(self, inputs: list[Any]) -> list[Any]:
        grouping = Grouping(self.site_of_row, inputs[1])
        parameters = Parameters(*(i[()] for i in inputs[2:5]))
        form = self.covariance.differenced(lambda x: inputs[5]) if inputs[5:] else self.covariance
        factor: Any = form.factor(grouping.at_sites(parameters))
        at = grouping.split(inputs[0]), factor, parameters.noise
        by_variance, *rest = grouping.gradient(*at)
        by_noise = by_variance / inputs[1]
        by_weight = -parameters.noise * by_noise / inputs[1]
        rest += [factor.gradient_in_x(at[0].sites)] if inputs[5:] else []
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

    autoregression = description.autoregression

    def logp(value: Any, mean: Any, weights: Any, *rest: Any) -> Any:
        residual, jacobian = (value - shift) / scale - mean, len(site_of_row) * np.log(scale)
        if autoregression is None:
            return density(residual, weights, *rest)[0] - jacobian
        rows = autoregression.differences(rest[-1], pt)
        x = [rows.of(pt.constant(covariance.x))] if isinstance(covariance, Varying) else []
        found = density(rows.of(residual), weights * rows.factors, *rest[:-1], *x)[0]
        return found - jacobian - pt.log1p(-rows.a).sum()

    def random(mean: Array, weights: Array, *rest: Any, rng: Generator, size: Any) -> Array:
        noise, amplitude, phi, *rho = rest
        at, sd = Parameters(float(noise), amplitude, float(phi)), np.sqrt(noise / weights)
        draws = np.empty((*(size or ()), len(site_of_row)))
        for draw in draws.reshape(-1, len(site_of_row)):
            effect = covariance.draw_effect(at, rng)[site_of_row]
            errors = sd * rng.standard_normal(len(site_of_row))
            if autoregression is not None:
                a = autoregression.differences(float(*rho)).a
                errors = autoregression.accumulate(np.sqrt(1 - a**2) * errors, float(*rho))
            draw[:] = mean + effect + errors
        return shift + scale * draws

    serial = [] if autoregression is None else [autoregression.declare()]
    amplitude = "(p,p)" if parameters.amplitude.ndim else "()"
    return pm.CustomDist(
        name,
        working_mean,
        row_weights,
        *parameters,
        *serial,
        logp=logp,
        random=random,
        signature=f"(n),(n),(),{amplitude},(){',()' * len(serial)}->(n)",
        observed=observed,
        dims="row",
    )
