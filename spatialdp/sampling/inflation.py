"""Multiply the covariance `Q⁻¹` by one number, which needs no new factorisation.

Small noise and labels that fit closely hold each other in place. This move is cheap enough to
follow every sweep of the labels, so the two can drift together.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place
from spatialdp._types import Array, Generator
from spatialdp.priors.densities import CompiledPrior, log_density_of_log_quantity
from spatialdp.priors.scalars import ScalarPrior
from spatialdp.sampling.beliefs import dot
from spatialdp.sampling.memory import Model

_UNREAD = ScalarPrior("Uniform", (0.0, 1.0))


class InflatedSds(NamedTuple):
    """For each standard deviation that the move multiplies: its value at first, and its prior."""

    sd: Array
    priors: tuple[CompiledPrior, CompiledPrior]
    """Always two, so that one compiled function serves. Those beyond the sds are not read."""


def inflated_sds(priors: list[ScalarPrior], theta: Array) -> InflatedSds:
    """The priors are those of the leading entries of `theta`."""
    sds = [prior.quantity(value)[0] for prior, value in zip(priors, theta.tolist(), strict=False)]
    first, second, *_ = (*priors, _UNREAD, _UNREAD)
    return InflatedSds(np.array(sds, dtype=float), (first.compiled, second.compiled))


@compiled_in_place
def _log_prior(sds: InflatedSds, inflation: float) -> float:
    """The log prior density of `log(inflation)`."""
    total = 0.0
    for i in range(sds.sd.size):
        total += log_density_of_log_quantity(sds.priors[i], sds.sd[i] * math.sqrt(inflation))
    return total


@compiled_in_place
def draw_inflation(model: Model, sds: InflatedSds, rng: Generator) -> None:
    """Draw the inflation given the labels and the coefficients, and the effect if it was drawn."""
    rows, mixture, residuals = model.rows, model.mixture, model.residuals
    if sds.sd.size == 0:
        return
    squares = 0.0
    for site in range(mixture.labels.size):
        k = mixture.labels[site]
        squares += (rows.y[site] - dot(rows.x, site, mixture.beta, k)) * residuals.score[site]
        for row in range(rows.start[site], rows.start[site + 1]):
            squares += (rows.within_y[row] - dot(rows.within_x, row, mixture.beta, k)) ** 2
    count = max(rows.y.size, rows.within_y.size)
    residuals.inflation[0] = next_inflation(residuals.inflation[0], squares, count, sds, rng)


@compiled_in_place
def next_inflation(
    inflation: float, squares: float, count: int, sds: InflatedSds, rng: Generator
) -> float:
    """A move of the variance of `count` normals, given their sum of `squares`.

    The proposal is its likelihood, `squares / chi-square(count)`, so the prior alone accepts it.
    """
    proposed = squares / (2 * rng.standard_gamma(count / 2))
    gain = _log_prior(sds, proposed) - _log_prior(sds, inflation)
    return proposed if -rng.standard_exponential() < gain else inflation
