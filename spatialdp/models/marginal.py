"""The working normal model in PyMC, with the spatial effect integrated out."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from spatialdp._compat import Pullback
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Covariance, Parameters
from spatialdp.description import Description
from spatialdp.sampling.likelihood import Grouping


class MarginalDensity(Pullback, Op):
    """The log density of the rows' residuals, then its gradient in each input.

    The inputs are the residuals, the rows' weights, and the covariance's `Parameters`.
    """

    def __init__(self, covariance: Covariance, site_of_row: Array, weights_vary: bool) -> None:
        self.covariance, self.site_of_row, self.weights_vary = covariance, site_of_row, weights_vary

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor_variable(argument).astype("float64") for argument in arguments]
        return Apply(self, inputs, [pt.dscalar(), *(variable.type() for variable in inputs)])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        grouping, parameters = (
            Grouping(self.site_of_row, inputs[1]),
            Parameters(*(i[()] for i in inputs[2:])),
        )
        try:
            factor = self.covariance.factor(grouping.at_sites(parameters))
            at = grouping.split(inputs[0]), factor, parameters.noise
            by_weight = grouping.gradient_in_weights(*at) if self.weights_vary else 0 * inputs[1]
            results = [
                grouping.log_density(*at),
                -grouping.score(*at),
                by_weight,
                *grouping.gradient(*at),
            ]
        except (np.linalg.LinAlgError, ArithmeticError):
            results = [-np.inf, *map(np.zeros_like, inputs)]
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result, dtype=float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [grad_not_implemented(self, i, variable) for i, variable in enumerate(inputs)]
        return [cotangents[0] * gradient for gradient in outputs[1:]]


@dataclass(frozen=True)
class MarginalNormal:
    """Each row's working `mean` and the covariance's `parameters`, as PyMC variables."""

    description: Description
    mean: Any
    parameters: Parameters

    def declare(self, name: str, row_weights: Any, observed: Array | None = None) -> Any:
        """Add the working response in the user's units, as data or else as a latent variable."""
        covariance, site_of_row = self.description.covariance, self.description.unit_of_row
        shift, scale = self.description.scaling.y_shift, self.description.scaling.y_scale
        density = MarginalDensity(covariance, site_of_row, not isinstance(row_weights, np.ndarray))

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
            parameters, sd = (
                Parameters(float(noise), amplitude, float(phi)),
                np.sqrt(noise / weights),
            )
            draws = np.empty((*(size or ()), len(site_of_row)))
            for draw in draws.reshape(-1, len(site_of_row)):
                effect = covariance.draw_effect(parameters, rng)[site_of_row]
                draw[:] = mean + effect + sd * rng.standard_normal(len(site_of_row))
            return shift + scale * draws

        amplitude = "(p,p)" if self.parameters.amplitude.ndim else "()"
        return pm.CustomDist(
            name,
            self.mean,
            row_weights,
            *self.parameters,
            logp=logp,
            random=random,
            signature=f"(n),(n),(),{amplitude},()->(n)",
            observed=observed,
            dims="row",
        )
