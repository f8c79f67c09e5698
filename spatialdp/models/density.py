"""The marginal likelihood as a PyTensor operation, and the response that uses it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from spatialdp._compat import Pullback
from spatialdp._types import Array, Generator
from spatialdp.covariance.interface import Parameters
from spatialdp.inputs.scaling import Scaling
from spatialdp.sampling.target import Target


class MarginalDensity(Pullback, Op):
    """`log N(residual; 0, S(noise, amplitude, phi))`, then its gradient in each input."""

    def __init__(self, target: Target) -> None:
        self.likelihood, self.covariance = target.likelihood, target.covariance

    def make_node(self, *arguments: Any) -> Apply:
        inputs = [pt.as_tensor_variable(argument).astype("float64") for argument in arguments]
        return Apply(self, inputs, [pt.dscalar(), *(variable.type() for variable in inputs)])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        likelihood, noise = self.likelihood, inputs[1][()]
        residual = likelihood.split(inputs[0])
        try:
            parameters = Parameters(noise, inputs[2][()], inputs[3][()])
            factor = self.covariance.factor(likelihood.at_sites(parameters))
            results = [
                likelihood.log_density(residual, factor, noise),
                -likelihood.score(residual, factor, noise),
                *likelihood.gradient(residual, factor, noise),
            ]
        except (np.linalg.LinAlgError, ArithmeticError):
            results = [-np.inf, *map(np.zeros_like, inputs)]
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result, dtype=float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not all(isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            return [grad_not_implemented(self, i, variable) for i, variable in enumerate(inputs)]
        return [cotangents[0] * gradient for gradient in outputs[1:]]


def declare_response(
    target: Target, scaling: Scaling, mean: Any, parameters: Parameters, observed: Array
) -> None:
    """Add `y`, in the user's units, given its mean and covariance on the working scale."""
    density, covariance = MarginalDensity(target), target.covariance
    likelihood, shift, scale = target.likelihood, scaling.y_shift, scaling.y_scale

    def logp(value: Any, mean: Any, *parameters: Any) -> Any:
        return density((value - shift) / scale - mean, *parameters)[0] - len(observed) * np.log(
            scale
        )

    def random(
        mean: Array, noise: Any, amplitude: Any, phi: Any, rng: Generator, size: Any
    ) -> Array:
        at_sites = likelihood.at_sites(Parameters(float(noise), amplitude, float(phi)))
        draws = np.empty((*(size or ()), len(observed)))
        for draw in draws.reshape(-1, len(observed)):
            effect = covariance.draw_effect(at_sites, rng)[likelihood.site_of_row]
            draw[:] = mean + effect + np.sqrt(noise) * rng.standard_normal(len(observed))
        return shift + scale * draws

    amplitude = "(p,p)" if parameters.amplitude.ndim else "()"
    pm.CustomDist(
        "y",
        mean,
        *parameters,
        logp=logp,
        random=random,
        signature=f"(n),(),{amplitude},()->(n)",
        observed=observed,
        dims="row",
    )
