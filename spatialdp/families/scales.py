"""Draw the parameters of the noise's law given the noise, by slice sampling (Neal 2003).

They are one vector of `values`, in which normal noise has `nu = ∞` and leaves the second alone:

    log(sigma_y (1 + 1 / nu)),      log(nu - 2),      the coefficients `gamma` of `noise=`.

The data tell of the first two all but independently, as they do not of `sigma_y` and `nu`.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inner
from spatialdp._types import Array, Generator
from spatialdp.priors.densities import CompiledPrior, log_density_of_log_quantity

LEAST_NU = 2.0
MOST_LOG_SCALE = 7.0
"""`z @ gamma` is clipped at ± this. Else a level whose rows are tied would have no noise at all."""
GAMMA = 2
"""Where `gamma` starts among the values."""


class Scales(NamedTuple):
    """The law of the rows' noise, as the compiled update takes it and changes it in place."""

    values: Array
    tails: Array
    """Under Student's t, each row's factor of precision. Otherwise empty."""
    weights: Array
    z: Array
    """The rows' known weights, and rows × the terms of `noise=`."""
    sd_prior: CompiledPrior
    excess_prior: CompiledPrior
    precisions: Array
    """After an update, that of each row's noise."""


@compiled_in_place
def draw_scales(scales: Scales, errors: Array, rng: Generator) -> None:
    """Draw each value in turn given the rows' noise, with `tails` integrated out. Then those."""
    values = scales.values
    _weigh(scales)
    for entry in range(values.size):
        if entry == 1 and not scales.tails.size:
            continue
        old, width = values[entry], _width(scales, entry)
        level = _log_density(scales, errors, entry) - rng.standard_exponential()
        low = old - width * rng.random()
        high = low + width
        while True:
            values[entry] = new = low + (high - low) * rng.random() if high - low > 1e-12 else old
            if _log_density(scales, errors, entry) > level or new == old:
                break
            low, high = (new, high) if new < old else (low, new)
    nu, inverse = LEAST_NU + math.exp(values[1]), 1 / variance_of(values)
    for row in range(errors.size):
        scales.precisions[row] *= inverse
        if scales.tails.size:
            square = scales.precisions[row] * errors[row] ** 2
            scales.tails[row] = rng.standard_gamma((nu + 1) / 2) * 2 / (nu + square)
            scales.precisions[row] *= scales.tails[row]


@compiled_in_place
def variance_of(values: Array) -> float:
    """`sigma_y²`."""
    return (math.exp(values[0]) / (1 + 1 / (LEAST_NU + math.exp(values[1])))) ** 2


@inner
def _width(scales: Scales, entry: int) -> float:
    """That of an entry's slice: several of its posterior sds."""
    if entry < GAMMA:
        return 4.0 if entry else 8 / math.sqrt(scales.weights.size)
    information = 1.0
    for row in range(scales.weights.size):
        information += scales.z[row, entry - GAMMA] ** 2
    return 8 / math.sqrt(information)


@inner
def _weigh(scales: Scales) -> float:
    """Make `precisions` the weights over `exp(2 z @ gamma)`. Returns the sum of `z @ gamma`."""
    total, last, factor = 0.0, 0.0, 1.0
    for row in range(scales.weights.size):
        log_scale = 0.0
        for term in range(scales.z.shape[1]):
            log_scale += scales.z[row, term] * scales.values[GAMMA + term]
        log_scale = min(max(log_scale, -MOST_LOG_SCALE), MOST_LOG_SCALE)
        if log_scale != last:
            last, factor = log_scale, math.exp(-2 * log_scale)
        scales.precisions[row], total = scales.weights[row] * factor, total + log_scale
    return total


@inner
def _log_density(scales: Scales, errors: Array, entry: int) -> float:
    """Up to a term that does not depend on this entry."""
    values, variance = scales.values, variance_of(scales.values)
    density = -_weigh(scales) - values[entry] ** 2 / 2 if entry >= GAMMA else 0.0
    density += log_density_of_log_quantity(scales.sd_prior, math.sqrt(variance))
    density -= errors.size * math.log(variance) / 2
    if not scales.tails.size:
        for row in range(errors.size):
            density -= scales.precisions[row] * errors[row] ** 2 / (2 * variance)
        return density
    nu = LEAST_NU + math.exp(values[1])
    density += log_density_of_log_quantity(scales.excess_prior, math.exp(values[1]))
    density += errors.size * (math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu) / 2)
    inverse, logs, product = 1 / (nu * variance), 0.0, 1.0
    for row in range(errors.size):  # One logarithm serves many rows.
        product *= 1 + scales.precisions[row] * errors[row] ** 2 * inverse
        if product > 1e100:
            logs, product = logs + math.log(product), 1.0
    density -= (nu + 1) / 2 * (logs + math.log(product))
    return density if density < np.inf else -np.inf
