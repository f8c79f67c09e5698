"""The log densities of priors on one quantity, for compiled code.

A family without a formula here is a *table*: a piecewise cubic for the log density of a coordinate
`t`, which runs over the whole line as the quantity `q` runs over its support.

| Support | `t` |
| --- | --- |
| Above `a` | `log((q - a) / b)` |
| From `a` to `greatest` | `log((q - a) / (greatest - q))` |
| The line | `asinh((q - a) / b)` |
"""

import math
from typing import NamedTuple

import numpy as np

from spatialdp._jit import compiled_in_place, inner
from spatialdp._types import Array

DISTRIBUTIONS = "HalfNormal", "HalfCauchy", "Gamma", "InverseGamma", "LogNormal", "Uniform", "Table"
_HALF_NORMAL, _HALF_CAUCHY, _GAMMA, _INVERSE_GAMMA, _LOG_NORMAL, _UNIFORM, _TABLE = range(7)


class CompiledPrior(NamedTuple):
    """A `ScalarPrior` as compiled code takes it."""

    distribution: int
    a: float
    b: float
    power: float
    least: float
    greatest: float
    pieces: Array
    """Of a table: where each starts, then its four coefficients. The first runs backwards too."""


@inner
def log_density_of_log_quantity(prior: CompiledPrior, quantity: float) -> float:
    """The log density of a quantity's logarithm, up to a constant."""
    if not prior.least <= quantity <= prior.greatest:
        return -np.inf
    if prior.distribution == _TABLE:
        return log_density_by_table(prior, quantity)[0] + math.log(quantity)
    log = prior.power * math.log(quantity)
    return log_density_of_log(prior.distribution, prior.a, prior.b, log)[0]


@compiled_in_place
def log_density_of_log(distribution: int, a: float, b: float, value: float) -> tuple[float, float]:
    """The log density of a variable's logarithm, `value`, within its bounds, and its derivative."""
    if distribution == _UNIFORM:
        return value, 1.0
    if distribution == _LOG_NORMAL:
        return -0.5 * ((value - a) / b) ** 2, (a - value) / b**2
    x = math.exp(value)
    if distribution == _GAMMA:
        return a * value - b * x, a - b * x
    if distribution == _INVERSE_GAMMA:
        return -a * value - b / x, b / x - a
    square = (x / a) ** 2
    if distribution == _HALF_NORMAL:
        return value - square / 2, 1 - square
    return value - math.log1p(square), (1 - square) / (1 + square)


@compiled_in_place
def log_density_by_table(prior: CompiledPrior, quantity: float) -> tuple[float, float]:
    """The log density of the quantity itself, up to a constant, and its derivative.

    `rate` is the derivative of `t`, and `bend` that of `log(rate)`.
    """
    above, below = quantity - prior.a, prior.greatest - quantity
    if prior.least == -np.inf:
        rate = 1 / math.hypot(above, prior.b)
        t, bend = math.asinh(above / prior.b), -above * rate**2
    elif not (above > 0 and below > 0):
        return -np.inf, 0.0
    else:
        t = math.log(above / (below if below < np.inf else prior.b))
        rate, bend = 1 / above + 1 / below, 1 / below - 1 / above
    low, high = 0, len(prior.pieces)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if prior.pieces[middle, 0] <= t else (low, middle)
    piece = prior.pieces[low]
    u = t - piece[0]
    density = piece[1] + u * (piece[2] + u * (piece[3] + u * piece[4]))
    slope = piece[2] + u * (2 * piece[3] + 3 * u * piece[4])
    return density + math.log(rate), slope * rate + bend
